"""The estimators and their options, a line each; and the data that they are fitted to."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from support import random_frame

import coxformula as cf


@dataclass
class Case:
    """An estimator with its options.

    Attributes
    ----------
    kind : class or function
        A model, or an estimator without one, whose groups are those of ``arm``.
    options : dict
    terms : str
        Those of the formula besides ``arm + x`` and the clusters.
    event : str
        The column of the events.
    response : str
        The arguments of ``Surv``, with a slot for the events.
    cluster : str
        The column of the clusters. A shared frailty's groups must lie within them.
    usual_design : str
        The design of the tests that do not go through the designs.
    waived : str
        The families of invariances that its definition rules out. A comment gives the reason.
    refuses : str
        A pattern for the designs under which it must refuse to be fitted.
    transition : label, optional
        The transition of the fit whose results are tested.
    reshape : callable, optional
        Gives the data what this model needs to have a maximum.
    rtol : float
    """

    kind: Callable
    options: dict = field(default_factory=dict)
    terms: str = "strata(g) + offset(off)"
    event: str = "event"
    response: str = "entry, time, {event}"
    cluster: str = "id"
    usual_design: str = "clusters"
    waived: str = ""
    refuses: str = ""
    transition: int | None = None
    reshape: Callable | None = None
    rtol: float = 1e-7

    @property
    def is_model(self):
        return hasattr(self.kind, "from_formula")

    def takes(self, design):
        return self.is_model or design.cov_type is None

    def refuses_design(self, name):
        return re.fullmatch(self.refuses, name) is not None

    def waives(self, family):
        return family in self.waived.split()

    def data(self, n_rows=160):
        """The columns of `random_frame`, with causes, teams and a survey's units."""
        data = simulated_rows(n_rows).copy()
        data["psu"] = data[self.cluster] % 12
        data["region"] = data.psu % 2
        return data if self.reshape is None else self.reshape(data)


@cache
def simulated_rows(n_rows):
    data = random_frame(1, n_rows)
    data["entry"] = data.entry.clip(upper=4)  # so that no risk set runs empty
    data["row"] = data.index
    data["cause"] = data.event * (1 + data.age % 2)
    data["state"] = "well"
    data["b"] = data.age // 2 % 2
    # The teams differ in their times, so that a frailty's variance is not zero.
    quarter = data.time.rank() // (n_rows / 4)
    data["team"] = (quarter + data.index % 8).astype(int)
    data["is_scored"] = data.entry == 0  # the scores of predictions allow no delayed entry
    data.loc[::7, "k"] = 0
    return data


def with_intervals(data):
    """Each event is known to lie in one of several overlapping intervals."""
    lower = (data.time.clip(upper=9) - 1 - data.b).clip(lower=0)
    upper = np.where((data.event == 1) & (data.time <= 9), data.time, np.inf)
    return data.assign(entry=lower, time=upper)


def with_cured(data):
    """A quarter of the subjects outlast all events."""
    is_cured = data.index % 4 == 0
    return data.assign(time=data.time.mask(is_cured, 90), event=data.event.mask(is_cured, 0))


def with_team_effects(data):
    """Every other team lasts four times as long."""
    return data.assign(time=data.time * (1 + 3 * (data.team % 2)))


def with_two_types(data):
    """Many small teams, of two types."""
    return with_team_effects(data.assign(team=data.id))


# A frailty's variance would depend on the scale of sampling weights.
SAMPLED = "sampling weights|survey"
TEAMS = {"cluster": "team", "usual_design": "model-based", "refuses": SAMPLED}
CAUSES = {"event": "cause"}

CASES = {
    "breslow": Case(cf.CoxPHModel),
    # Efron's method counts a weighted row as one of the tied events, as R does.
    "efron": Case(cf.CoxPHModel, {"ties": "efron"}, waived="repeats doubling"),
    # A repeated row is one more in the set of tied events.
    "exact": Case(
        cf.CoxPHModel,
        {"ties": "exact"},
        usual_design="model-based",
        waived="repeats doubling",
        refuses=f"{SAMPLED}|.*frequenc.*|robust rows|clusters",
    ),
    "absorbed": Case(cf.CoxPHModel, {}, "absorb(g, z) + offset(off)"),
    # The Hessian treats an estimated variance as known.
    "gamma": Case(
        cf.CoxPHModel,
        {},
        "strata(g) + frailty(team)",
        waived="derivatives",
        reshape=with_team_effects,
        rtol=1e-6,
        **TEAMS,
    ),
    "known gamma": Case(
        cf.CoxPHModel, {}, "absorb(z) + frailty(id, variance=0.5)", refuses=SAMPLED
    ),
    "gaussian": Case(
        cf.CoxPHModel, {}, "offset(off) + (1 | team)", waived="derivatives", rtol=1e-6, **TEAMS
    ),
    "tvc": Case(cf.CoxPHModel, {}, "tvc(z, log(t)) + z + strata(g)"),
    "causes": Case(cf.CompetingRisksModel, **CAUSES),
    "shared causes": Case(cf.CompetingRisksModel, {"shared": ["z"]}, "z + strata(g)", **CAUSES),
    "transition": Case(
        cf.CompetingRisksModel, {"shared": ["z"]}, "z + strata(g)", transition=1, **CAUSES
    ),
    "states": Case(cf.MultiStateModel, {"state": "state"}, **CAUSES),
    # Without id=, a cut would be a censoring and an entry.
    "fine-gray": Case(
        cf.FineGrayModel,
        {"censoring_groups": "z", "tied_censoring": "together"},
        waived="unlinked-cuts",
        **CAUSES,
    ),
    "fine-gray, after": Case(
        cf.FineGrayModel, {"tied_censoring": "after"}, waived="unlinked-cuts", **CAUSES
    ),
    "weibull aft": Case(cf.AFTModel),
    "lognormal": Case(cf.AFTModel, {"dist": "lognormal"}),
    "loglogistic": Case(cf.AFTModel, {"dist": "loglogistic"}),
    "exponential": Case(cf.ParametricPHModel, {"dist": "exponential"}),
    "gengamma": Case(cf.AFTModel, {"dist": "gengamma"}, "offset(off)", rtol=1e-6),
    "fixed scale": Case(cf.AFTModel, {"scale": 0.8}, "offset(off)"),
    # The breaks are times.
    "piecewise": Case(cf.ParametricPHModel, {"dist": "piecewise", "breaks": [4]}, waived="units"),
    "spline": Case(cf.ParametricPHModel, {"dist": "spline", "df": 2}),
    "weibull ph": Case(cf.ParametricPHModel),
    "gompertz": Case(cf.ParametricPHModel, {"dist": "gompertz"}),
    "cure": Case(cf.AFTModel, {"cure": "~ z"}, "", reshape=with_cured),
    "own gamma": Case(cf.AFTModel, {}, "offset(off) + frailty(variance=0.5)"),
    "shared gamma": Case(
        cf.ParametricPHModel,
        {"id": "row"},
        "frailty(team)",
        **TEAMS,
    ),
    "shared invgauss": Case(
        cf.AFTModel,
        {"id": "row"},
        "frailty(team, dist='invgauss')",
        **TEAMS,
    ),
    "mass points": Case(
        cf.ParametricPHModel,
        {"id": "row", "dist": "exponential"},
        "frailty(team, dist='discrete', points=2)",
        refuses=SAMPLED,
        reshape=with_two_types,
        rtol=1e-6,
    ),
    # In discrete time, the unit is the period.
    "cloglog": Case(
        cf.DiscreteTimeModel, {}, "strata(z) + offset(off)", cluster="row", waived="units"
    ),
    "logit": Case(cf.DiscreteTimeModel, {"link": "logit", "baseline": "log(t)"}, waived="units"),
    "absorbed periods": Case(
        cf.DiscreteTimeModel, {"baseline": [3, 9]}, "absorb(g, z)", waived="units"
    ),
    "meyer": Case(cf.DiscreteTimeModel, {"baseline": [4]}, "frailty(variance=0.5)", waived="units"),
    "kaplan-meier": Case(cf.kaplan_meier, terms=""),
    "nelson-aalen": Case(cf.nelson_aalen, terms=""),
    "aalen-johansen": Case(cf.aalen_johansen, terms="", **CAUSES),
    "log-rank": Case(cf.logrank_test, terms="strata(g)"),
    # These two take one row for each subject, and no id=.
    "turnbull": Case(
        cf.turnbull,
        terms="",
        response="entry, time, type='interval2'",
        reshape=with_intervals,
        waived="id",
        rtol=1e-6,
    ),
    "gray": Case(cf.gray_test, {"cause": 1}, "strata(g)", response="time, cause", waived="id"),
}
