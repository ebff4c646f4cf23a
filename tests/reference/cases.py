"""The questions that R is asked, and its stored answers. ``regenerate`` writes those."""

import json
from functools import cache
from itertools import product
from pathlib import Path

from reference.data import STUDIES

ANSWERS = Path(__file__).parent / "answers"
# R is also asked about cgd's recurrent infections without their starts, which we rightly report.
CGD_WITHOUT_START = "ignore:The rows of each 'id' look like a panel"
_LIGHT_TIES = ("lung", "veteran", "pbc", "ovarian", "kidney", "heart", "cgd")
_DIAGNOSED = ("lung", "veteran", "cgd", "unemployment")
_NO_YES = (False, True)


def _case(study, right, strata=False, entry=False, weights=False, offset=False, **options):
    left = "Surv(entry, time, status)" if entry else "Surv(time, status)"
    flags = {"strata": strata, "entry": entry, "weights": weights, "offset": offset}
    words = [study, *(str(value) for value in options.values() if not isinstance(value, bool))]
    return {
        "name": "-".join([*words, *(flag for flag, is_set in flags.items() if is_set)]),
        "study": study,
        "formula": f"{left} ~ {right}{' + strata(g)' * strata}{' + offset(off)' * offset}",
        "weights": "w" if weights else None,
        **options,
    }


def _grid(**choices):
    cases = [dict(zip(choices, values)) for values in product(*choices.values())]
    return [case | {"name": "-".join(f"{k}={v}" for k, v in case.items())} for case in cases]


def _cox(studies, methods):
    return [
        _case(name, STUDIES[name].covariates, *flags, ties=ties)
        for name, ties, *flags in product(studies, methods, *[_NO_YES] * 4)
        if ties != "exact" or (name in _LIGHT_TIES and not flags[2])
    ]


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

CASES = {
    "cox": _cox(STUDIES, ("breslow", "efron", "exact")),
    "diagnostics": _cox(_DIAGNOSED, ("breslow", "efron")),
    "formulas": [_case("lung", right, ties="efron") | {"name": right} for right in _R_FORMULAS],
    "paths": [
        _case(name, STUDIES[name].covariates, strata, True, weights, ties=ties)
        for name, ties, strata, weights in product(
            ("heart", "cgd"), ("breslow", "efron"), _NO_YES, _NO_YES
        )
    ],
    "curves": [
        _case(name, "g", False, entry, weights, estimator=estimator)
        for name, estimator, entry, weights in product(
            STUDIES, ("kaplan_meier", "nelson_aalen"), _NO_YES, _NO_YES
        )
        if STUDIES[name].whole_weights or not weights
    ],
    "robust_curves": [
        _case(name, "g", False, entry, weights, estimator=estimator, units=units)
        for name, estimator, entry, weights, units in product(
            ("lung", "kidney", "cgd"),
            ("kaplan_meier", "nelson_aalen"),
            _NO_YES,
            _NO_YES,
            ("rows", "clusters"),
        )
        if weights or units == "clusters"
    ],
    "frailty": [
        _case(
            name,
            f"{STUDIES[name].covariates} + frailty(id, dist='{dist}', theta=0.6, sparse=FALSE)",
            *flags,
            ties=ties,
            dist=dist,
        )
        for name, dist, ties, *flags in product(
            ("kidney", "cgd"), ("gamma", "gaussian"), ("breslow", "efron"), *[_NO_YES] * 4
        )
        # R's penalised code leaves its own likelihood under Efron's ties with weights and entry.
        if sum(flags) <= 1 or (all(flags) and ties == "breslow")
    ],
    "states": _grid(
        study=("tied_causes", "illness"), late=_NO_YES, weights=(None, "w"), ties=("breslow",)
    ),
    "transitions": _grid(
        study=("tied_causes", "illness"),
        late=(True,),
        weights=(None, "w"),
        ties=("breslow", "efron"),
        strata=_NO_YES,
        shared=_NO_YES,
    ),
    "tt": _grid(study=("tied_causes", "untied_causes"), ties=("breslow", "efron", "crr")),
    "glmnet": _grid(study=("untied_causes",), mixing=(0, 0.5, 1)),
    "intervals": _grid(
        study=("tied_causes",),
        weights=("w",),
        dist=("weibull", "lognormal", "loglogistic", "gaussian", "logistic"),
        scale=(0, 9),
    ),
    "glm": _grid(study=("tied_causes",), link=("cloglog", "logit"), baseline=("pieces", "log")),
    "tmerge": _grid(study=[f"histories{seed}" for seed in range(6)]),
    "ate": _grid(study=("untied_causes",)),
    "gray": _grid(study=("tied_causes", "untied_causes"), rho=(0, 1), strata=_NO_YES),
    "crr": _grid(study=("tied_causes", "untied_causes"), groups=(None, "arm"), cause=(1, 2)),
    "finegray": _grid(study=("untied_causes",), late=_NO_YES, strata=_NO_YES),
    "tied_finegray": _grid(study=("tied_causes",), late=_NO_YES, strata=_NO_YES),
    "logrank": [
        _case(name, groups, strata, rho=rho)
        for (name, groups), rho, strata in product(
            [
                ("lung", "ph.ecog"),
                ("veteran", "celltype"),
                ("rossi", "fin"),
                ("unemployment", "ui"),
            ],
            (0, 1, 0.5),
            _NO_YES,
        )
    ],
    "survreg": [
        _case(name, STUDIES[name].covariates, strata, False, weights, offset, dist=dist)
        for name, dist, strata, weights, offset in product(
            ("lung", "veteran", "kidney"),
            ("exponential", "weibull", "lognormal", "loglogistic"),
            *[_NO_YES] * 3,
        )
        if not (strata and dist == "exponential")
    ],
}


@cache
def _answers(kind):
    lines = (ANSWERS / f"{kind}.jsonl").read_text().splitlines()
    return {answer["name"]: answer for answer in map(json.loads, lines)}


def answer(kind, case):
    return _answers(kind)[case["name"]]


def name_of(case):
    return case["name"]
