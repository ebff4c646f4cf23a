"""The questions that R is asked, and its stored answers. ``regenerate`` writes those.

A case is a dict of options, which ``answers.R`` reads as JSON. Its "study" names a data set of
``reference.data``, and its "name" is the key of R's answer in ``answers/<kind>.jsonl``.
"""

import json
from functools import cache
from itertools import product
from pathlib import Path

from reference.data import STUDIES

ANSWERS = Path(__file__).parent / "answers"
# R is also asked about cgd's recurrent infections without their starts, which we rightly report.
CGD_WITHOUT_START = "ignore:The rows of each 'id' look like a panel"

_NO_YES = (False, True)
_CURVE_ESTIMATORS = ("kaplan_meier", "nelson_aalen")
# The exact likelihood is asked for only where few events are tied.
_STUDIES_WITH_FEW_TIES = ("lung", "veteran", "pbc", "ovarian", "kidney", "heart", "cgd")

# Right sides that use R's functions and operators, for the lung data.
_R_FORMULAS = [
    "factor(ph.ecog) + as.factor(sex)",
    "relevel(factor(ph.ecog), ref = '1') + age",
    "ns(age, df = 3) + wt.loss",
    "ns(age, 4) * sex",
    "ns(age, knots = c(55, 65), Boundary.knots = c(45, 75))",
    "bs(age, df = 5) + sex",
    "poly(age, 3) + sex",
    "scale(age) + I(age^2)",
    "(age + sex + ph.karno)^2",
    "log(age) + sqrt(meal.cal) + exp(sex)",
    "pmin(age, 65) + pmax(age, 65)",
    "I(age > 60 & sex == 1) + I(!(age %in% c(60, 70)))",
    "ifelse(age > 60, 'old', 'young') + I(age %% 10) + I(age %/% 10)",
    "ifelse(sex == 1, wt.loss, 0) + I(age > 60 | meal.cal > 1000)",
    "I(!is.na(wt.loss) & meal.cal > 1000) + ifelse(is.na(ph.ecog), FALSE, ph.ecog > 0)",
    "I(age > median(age)) + I(age > quantile(age, 0.8, na.rm = T)) + meal.cal",
    "poly(age, 2) + scale(wt.loss) + meal.cal",
    "I(2 * age %% 7) + I(age * 10 %/% 3) + I(-age %% 4^2 %% 3) + I(sex + age %in% 60:70 * 2)",
    "factor(sex, levels = 1:2, labels = c('m', 'f')) + as.character(ph.ecog > 1)",
    "age:strata(sex) + strata(sex)",
    "age * strata(sex) + wt.loss",
    "age + strata(sex, g) + offset(0.01 * ph.karno)",
    "factor(sex) / age",
    "factor(sex) * factor(ph.ecog > 0) - 1",
]


def answer(kind, case):
    """R's stored answer to one of ``CASES[kind]``."""
    return _answers_by_name(kind)[case["name"]]


def name_of(case):
    return case["name"]


@cache
def _answers_by_name(kind):
    lines = (ANSWERS / f"{kind}.jsonl").read_text().splitlines()
    records = [json.loads(line) for line in lines]
    return {record["name"]: record for record in records}


def _grid(**choices):
    """A dict for each combination of the choices. The last keyword varies fastest."""
    return [dict(zip(choices, values)) for values in product(*choices.values())]


def _named_grid(**choices):
    """A case for each combination of the choices, with a name like "study=illness-late=True"."""
    cases = []
    for options in _grid(**choices):
        name = "-".join(f"{key}={value}" for key, value in options.items())
        cases.append(options | {"name": name})
    return cases


def _case(study, right=None, *, strata=False, entry=False, weights=False, offset=False, **options):
    """A case with a formula, and a name like "lung-efron-strata-weights".

    ``right`` is the formula's right side, by default the study's covariates. The four flags switch
    on the roles of the same names. The options are passed on, and their values enter the name.
    """
    if right is None:
        right = STUDIES[study].covariates
    left = "Surv(entry, time, status)" if entry else "Surv(time, status)"
    formula = f"{left} ~ {right}"
    if strata:
        formula += " + strata(g)"
    if offset:
        formula += " + offset(off)"

    roles = {"strata": strata, "entry": entry, "weights": weights, "offset": offset}
    roles_in_use = [role for role, is_used in roles.items() if is_used]
    option_values = [str(value) for value in options.values()]
    return {
        "name": "-".join([study, *option_values, *roles_in_use]),
        "study": study,
        "formula": formula,
        "weights": "w" if weights else None,
        **options,
    }


_EVERY_ROLE = {"strata": _NO_YES, "entry": _NO_YES, "weights": _NO_YES, "offset": _NO_YES}


def _cox_cases(studies, ties):
    cases = []
    for options in _grid(study=studies, ties=ties, **_EVERY_ROLE):
        allows_exact_ties = options["study"] in _STUDIES_WITH_FEW_TIES and not options["weights"]
        if options["ties"] != "exact" or allows_exact_ties:
            cases.append(_case(**options))
    return cases


def _formula_cases():
    return [_case("lung", right, ties="efron") | {"name": right} for right in _R_FORMULAS]


def _covariate_path_cases():
    grid = _grid(study=("heart", "cgd"), ties=("breslow", "efron"), strata=_NO_YES, weights=_NO_YES)
    return [_case(entry=True, **options) for options in grid]


def _curve_cases():
    """Curves without weights, or with frequency weights."""
    cases = []
    for options in _grid(
        study=STUDIES, estimator=_CURVE_ESTIMATORS, entry=_NO_YES, weights=_NO_YES
    ):
        if STUDIES[options["study"]].has_frequency_weights or not options["weights"]:
            cases.append(_case(right="g", **options))
    return cases


def _robust_curve_cases():
    """Curves with sampling weights or clusters, whose standard errors are robust."""
    grid = _grid(
        study=("lung", "kidney", "cgd"),
        estimator=_CURVE_ESTIMATORS,
        entry=_NO_YES,
        weights=_NO_YES,
        units=("rows", "clusters"),
    )
    cases = []
    for options in grid:
        if options["weights"] or options["units"] == "clusters":
            cases.append(_case(right="g", **options))
    return cases


def _frailty_cases():
    """Frailties of a known variance: with no other role, with one, or with all."""
    cases = []
    for study, dist, ties in product(
        ("kidney", "cgd"), ("gamma", "gaussian"), ("breslow", "efron")
    ):
        frailty = f"frailty(id, dist='{dist}', theta=0.6, sparse=FALSE)"
        right = f"{STUDIES[study].covariates} + {frailty}"
        for roles in _grid(**_EVERY_ROLE):
            n_roles = sum(roles.values())
            # R's penalised code leaves its own likelihood under Efron's ties with weights and
            # delayed entry.
            if n_roles <= 1 or (n_roles == len(roles) and ties == "breslow"):
                cases.append(_case(study, right, ties=ties, dist=dist, **roles))
    return cases


def _logrank_cases():
    groups = {"lung": "ph.ecog", "veteran": "celltype", "rossi": "fin", "unemployment": "ui"}
    grid = _grid(study=groups, rho=(0, 1, 0.5), strata=_NO_YES)
    return [_case(right=groups[options["study"]], **options) for options in grid]


def _survreg_cases():
    grid = _grid(
        study=("lung", "veteran", "kidney"),
        dist=("exponential", "weibull", "lognormal", "loglogistic"),
        strata=_NO_YES,
        weights=_NO_YES,
        offset=_NO_YES,
    )
    cases = []
    for options in grid:
        # Each stratum has a scale of its own, and the exponential distribution has no scale.
        if options["strata"] and options["dist"] == "exponential":
            continue
        cases.append(_case(**options))
    return cases


_LINEARISED_SURVEYS = (
    "psus",
    "rows",
    "unstratified",
    "fpc",
    "fractions",
    "remove",
    "adjust",
    "average",
)

CASES = {
    "cox": _cox_cases(STUDIES, ties=("breslow", "efron", "exact")),
    "diagnostics": _cox_cases(
        ("lung", "veteran", "cgd", "unemployment"), ties=("breslow", "efron")
    ),
    "formulas": _formula_cases(),
    "paths": _covariate_path_cases(),
    "curves": _curve_cases(),
    "robust_curves": _robust_curve_cases(),
    "frailty": _frailty_cases(),
    "states": _named_grid(
        study=("tied_causes", "illness"), late=_NO_YES, weights=(None, "w"), ties=("breslow",)
    ),
    "transitions": _named_grid(
        study=("tied_causes", "illness"),
        late=(True,),
        weights=(None, "w"),
        ties=("breslow", "efron"),
        strata=_NO_YES,
        shared=_NO_YES,
    ),
    "tt": _named_grid(study=("tied_causes", "untied_causes"), ties=("breslow", "efron", "crr")),
    "glmnet": _named_grid(study=("untied_causes",), mixing=(0, 0.5, 1)),
    "intervals": _named_grid(
        study=("tied_causes",),
        weights=("w",),
        dist=("weibull", "lognormal", "loglogistic", "gaussian", "logistic"),
        scale=(0, 9),
    ),
    "glm": _named_grid(
        study=("tied_causes",), link=("cloglog", "logit"), baseline=("pieces", "log")
    ),
    "tmerge": _named_grid(study=[f"histories{seed}" for seed in range(6)]),
    "ate": _named_grid(study=("untied_causes",)),
    "gray": _named_grid(study=("tied_causes", "untied_causes"), rho=(0, 1), strata=_NO_YES),
    "crr": _named_grid(study=("tied_causes", "untied_causes"), groups=(None, "arm"), cause=(1, 2)),
    "finegray": _named_grid(study=("untied_causes",), late=_NO_YES, strata=_NO_YES),
    "tied_finegray": _named_grid(study=("tied_causes",), late=_NO_YES, strata=_NO_YES),
    "logrank": _logrank_cases(),
    "svycoxph": _named_grid(
        study=("survey",),
        design=(*_LINEARISED_SURVEYS, "jk1", "jkn", "jkn_mse", "brr", "fay", "bootstrap", "sdr"),
        subpopulation=_NO_YES,
        ties=("breslow", "efron"),
    ),
    "survey_others": _named_grid(
        study=("survey",), design=("psus", "fpc", "adjust", "fay"), subpopulation=_NO_YES
    ),
    "survreg": _survreg_cases(),
}
