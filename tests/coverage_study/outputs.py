"""Each output of a fit, beside its true value."""

from collections.abc import Callable
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

import coxformula as cf
from coverage_study.checks import ALPHA, Coverage, Interval, Size
from coverage_study.population import PREDICTED_X, TIME, Population, median, restricted_mean
from coverage_study.processes import ARM_EFFECT

# A subject in each arm. Every set of curves is then labelled 0 and 1, by arm.
NEW_SUBJECTS = {"x": [PREDICTED_X, PREDICTED_X], "arm": [0, 1], "z": [0, 0]}

# Gray's test and the prediction scores need one row a subject, followed from time 0.
DESIGNS_WITH_A_START = ("entry", "start-stop")


class Analysis:
    """One sample, and what is estimated from it. The outputs share the fit and the curves."""

    def __init__(self, family, design, rows):
        self.family = family
        self.design = design
        self.rows = rows

    def call(self, estimator, covariates, **family_options):
        """Call a function of a formula and data, with all that the design asks for."""
        options = self.family.process.options | self.design.options() | family_options
        response = "Surv(start, stop, event)" if "id" in options else "Surv(stop, event)"
        terms = " + ".join([covariates, *self.design.terms])
        return estimator(f"{response} ~ {terms}", self.rows, **options)

    @cached_property
    def fit(self):
        model = self.call(self.family.estimator.from_formula, "x + arm + z", **self.family.options)
        fit = model.fit()
        if not fit.converged:
            raise RuntimeError("The fit did not converge.")
        return fit

    @cached_property
    def group_curves(self):
        return self.call(self.family.estimator, "arm", **self.family.options)

    @cached_property
    def survival(self):
        return self.fit.conditional_survival(NEW_SUBJECTS)

    @cached_property
    def incidence(self):
        return self.fit.cumulative_incidence(NEW_SUBJECTS)

    @cached_property
    def state_probabilities(self):
        return self.fit.state_probabilities(NEW_SUBJECTS)

    @cached_property
    def adjusted_survival(self):
        return self.fit.adjusted_survival("arm")

    @cached_property
    def adjusted_incidence(self):
        return self.fit.adjusted_incidence("arm")

    @cached_property
    def prediction_scores(self):
        return self.fit.prediction_scores(None, [TIME]).iloc[0]

    def row_of_treated(self, table):
        """The row of a table of curves that is for arm 1, and for the process's state."""
        is_wanted = table["curve"] == 1
        if self.family.process.state is not None:
            is_wanted &= table["state"] == self.family.process.state
        return table[is_wanted].iloc[0]


# Curves


class Curves(NamedTuple):
    """A curve for each arm: how to estimate the pair, and what each truly is."""

    estimate: Callable  # from an Analysis to the curves
    truth: Callable  # from a Population and an arm to a function of time


GROUPS = Curves(attrgetter("group_curves"), Population.group_curve)
SURVIVAL = Curves(attrgetter("survival"), Population.predicted_curve)
INCIDENCE = Curves(attrgetter("incidence"), Population.predicted_curve)
STATES = Curves(attrgetter("state_probabilities"), Population.predicted_curve)
ADJUSTED_SURVIVAL = Curves(attrgetter("adjusted_survival"), Population.standardised_curve)
ADJUSTED_INCIDENCE = Curves(attrgetter("adjusted_incidence"), Population.standardised_curve)


def curve_at_time(curves, label="curve"):
    def compute(analysis):
        row = analysis.row_of_treated(curves.estimate(analysis).summary_frame([TIME]))
        column = "survival" if analysis.family.process.state is None else "probability"
        return Interval(row[column], row.lower, row.upper)

    return Coverage(label, compute, lambda population: curves.truth(population, 1)(TIME))


def median_time(curves, note=""):
    def compute(analysis):
        row = curves.estimate(analysis).quantile().loc[1]
        # If the band never falls to one half, the interval has no upper end.
        upper = np.inf if np.isnan(row.upper) else row.upper
        return Interval(row.estimate, row.lower, upper)

    def truth(population):
        return median(curves.truth(population, 1))

    return Coverage("median", compute, truth, note=note)


def restricted_mean_time(curves):
    def compute(analysis):
        return curves.estimate(analysis).rmst(TIME).loc[1]

    def truth(population):
        return restricted_mean(curves.truth(population, 1))

    return Coverage("restricted mean", compute, truth)


def time_in_state(curves):
    def compute(analysis):
        return analysis.row_of_treated(curves.estimate(analysis).time_in_state(TIME))

    def truth(population):
        return restricted_mean(curves.truth(population, 1))

    return Coverage("time in the state", compute, truth)


def difference(curves, label="difference of curves"):
    def compute(analysis):
        return analysis.row_of_treated(curves.estimate(analysis).compare([TIME]))

    def truth(population):
        treated = curves.truth(population, 1)
        control = curves.truth(population, 0)
        return treated(TIME) - control(TIME)

    return Coverage(label, compute, truth)


def difference_of_restricted_means(curves, label):
    def compute(analysis):
        return analysis.row_of_treated(curves.estimate(analysis).compare(tau=TIME))

    def truth(population):
        treated = curves.truth(population, 1)
        control = curves.truth(population, 0)
        return restricted_mean(treated) - restricted_mean(control)

    return Coverage(label, compute, truth)


def survival_outputs(curves, note_on_median=""):
    return [
        curve_at_time(curves),
        median_time(curves, note_on_median),
        restricted_mean_time(curves),
        difference(curves),
    ]


def state_outputs(curves):
    return [curve_at_time(curves), time_in_state(curves), difference(curves)]


def standardised_outputs(curves):
    return [
        curve_at_time(curves, "standardised curve"),
        difference(curves, "standardised difference"),
    ]


STANDARDISED_RESTRICTED_MEANS = difference_of_restricted_means(
    ADJUSTED_SURVIVAL, "standardised difference of restricted means"
)


# Coefficients and marginal effects


def coefficient(name="arm", truth=ARM_EFFECT):
    return Coverage("coefficient", lambda analysis: analysis.fit.summary_frame().loc[name], truth)


def marginal_effect(which):
    def compute(analysis):
        return analysis.fit.get_margeff(which, TIME).summary_frame().loc["x"]

    return Coverage("marginal effect", compute, Population.effect_on_curve)


def _effect_on_median(analysis):
    return analysis.fit.get_margeff("median").summary_frame().loc["x"]


EFFECT_ON_MEDIAN = Coverage(
    "marginal effect on the median", _effect_on_median, Population.effect_on_median
)


# Measures of prediction. Their true values are those of the true model. The estimates come from
# the fitted rows, which flatters them by a term of order 1 / n.


def normal_interval(estimate, se):
    margin = ndtri(1 - ALPHA / 2) * se
    return Interval(estimate, estimate - margin, estimate + margin)


def _concordance(analysis):
    concordance = analysis.fit.concordance()
    return normal_interval(concordance.estimate, concordance.se)


def prediction_score(label, column, truth):
    def compute(analysis):
        scores = analysis.prediction_scores
        return normal_interval(scores[column], scores[f"{column}_se"])

    note = "scores of the fitted rows are optimistic"
    return Coverage(label, compute, truth, refused_under=DESIGNS_WITH_A_START, note=note)


PREDICTION_MEASURES = [
    Coverage("concordance", _concordance, Population.concordance),
    prediction_score("Brier score", "brier", Population.brier_score),
    prediction_score("AUC", "auc", Population.auc),
]


# Tests of true hypotheses: z has no effect, and the hazards are proportional.


def ph_test(transition=None):
    def compute(analysis):
        fit = analysis.fit if transition is None else analysis.fit.transition(transition)
        return fit.ph_test().loc["GLOBAL", "pvalue"]

    return Size("size of `ph_test`", compute)


COEFFICIENT_TESTS = [
    Size("size of the Wald test", lambda analysis: analysis.fit.wald_test("z").pvalue),
    Size("size of the score test", lambda analysis: analysis.fit.score_test("z").pvalue),
]
LOGRANK_TEST = Size(
    "size of the log-rank test", lambda analysis: analysis.call(cf.logrank_test, "z").pvalue
)
GRAY_TEST = Size(
    "size of Gray's test",
    lambda analysis: analysis.call(cf.gray_test, "z", cause=1).pvalue,
    refused_under=DESIGNS_WITH_A_START,
)
