"""The families of models: an estimator, a process under which it is right, and its outputs."""

from collections.abc import Callable
from typing import NamedTuple

import coxformula as cf
from coverage_study import outputs, processes
from coverage_study.checks import Check


class Family(NamedTuple):
    title: str
    estimator: Callable  # a class of model, or a function that gives curves
    process: processes.Process
    checks: list[Check]
    options: dict = {}  # for the estimator


WEIBULL = processes.Weibull()
GOMPERTZ = processes.Gompertz()
PERIODS = processes.WeibullInPeriods()
CAUSES = processes.CauseSpecificHazards()
SUBDISTRIBUTION = processes.SubdistributionHazards()
ILLNESS_DEATH = processes.IllnessDeath()


def regression_outputs(true_coefficient=processes.ARM_EFFECT, note_on_median=""):
    """What every regression for one kind of event has."""
    return [
        outputs.coefficient("arm", true_coefficient),
        *outputs.survival_outputs(outputs.SURVIVAL, note_on_median),
        *outputs.standardised_outputs(outputs.ADJUSTED_SURVIVAL),
        outputs.marginal_effect("survival"),
        *outputs.COEFFICIENT_TESTS,
    ]


KAPLAN_MEIER = [*outputs.survival_outputs(outputs.GROUPS), outputs.LOGRANK_TEST]
AALEN_JOHANSEN = [*outputs.state_outputs(outputs.GROUPS), outputs.GRAY_TEST]
COX = [
    *regression_outputs(),
    outputs.ph_test(),
    outputs.STANDARDISED_RESTRICTED_MEANS,
    *outputs.PREDICTION_MEASURES,
]
# A Weibull's log time ratio is minus its log hazard ratio, divided by the shape.
AFT = [*regression_outputs(-processes.ARM_EFFECT / WEIBULL.shape), outputs.EFFECT_ON_MEDIAN]
PH = regression_outputs()
DISCRETE = regression_outputs(note_on_median="an interval of whole periods is conservative")
CAUSE_SPECIFIC = [
    outputs.coefficient("arm[1]"),
    *outputs.state_outputs(outputs.INCIDENCE),
    *outputs.standardised_outputs(outputs.ADJUSTED_INCIDENCE),
    *outputs.COEFFICIENT_TESTS,
    outputs.ph_test(transition=1),
]
FINE_GRAY = [
    outputs.coefficient("arm"),
    *outputs.state_outputs(outputs.INCIDENCE),
    *outputs.standardised_outputs(outputs.ADJUSTED_INCIDENCE),
    outputs.marginal_effect("incidence"),
    *outputs.COEFFICIENT_TESTS,
    outputs.ph_test(),
]
MULTI_STATE = [
    outputs.coefficient("arm[healthy->ill]"),
    *outputs.state_outputs(outputs.STATES),
    *outputs.COEFFICIENT_TESTS,
    outputs.ph_test(transition="healthy->ill"),
]

FAMILIES = {
    "kaplan-meier": Family("Kaplan-Meier", cf.kaplan_meier, WEIBULL, KAPLAN_MEIER),
    "aalen-johansen": Family("Aalen-Johansen", cf.aalen_johansen, CAUSES, AALEN_JOHANSEN),
    "cox": Family("Cox", cf.CoxPHModel, WEIBULL, COX),
    "weibull": Family("Weibull AFT", cf.AFTModel, WEIBULL, AFT),
    "gompertz": Family("Gompertz PH", cf.ParametricPHModel, GOMPERTZ, PH, {"dist": "gompertz"}),
    "discrete": Family("Discrete time", cf.DiscreteTimeModel, PERIODS, DISCRETE),
    "cause-specific": Family("Cause-specific Cox", cf.CompetingRisksModel, CAUSES, CAUSE_SPECIFIC),
    "fine-gray": Family("Fine-Gray", cf.FineGrayModel, SUBDISTRIBUTION, FINE_GRAY),
    "multi-state": Family("Multi-state Cox", cf.MultiStateModel, ILLNESS_DEATH, MULTI_STATE),
}
