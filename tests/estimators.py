"""Every estimator behind one call, so that a property can be asked of all of them.

The call is ``run(data, left, right, roles, **keywords)``, for data like ``random_frame``'s. It
returns the estimator's main numbers as a flat array. ``left`` and ``right`` are the two sides of
the formula. Unless ``roles`` is False, the formula also has the strata, and in a regression the
offset and the clusters. The keywords go to the estimator.
"""

import warnings

import numpy as np
import pytest

import coxformula

LEFT = "Surv(entry, time, event)"
_TIMES = [2.5, 7.5]


def _regression(model_class, **model_options):
    """The call for a model: its estimates, standard errors and log-likelihood."""

    def run(data, left=LEFT, right="arm + x + z", roles=True, **keywords):
        formula = f"{left} ~ {right}"
        if roles:
            formula += " + strata(g) + offset(off) + cluster(id)"
        results = model_class.from_formula(formula, data, **model_options, **keywords).fit()
        return np.r_[results.params, results.bse, results.llf]

    return run


def _nonparametric_formula(left, right, roles):
    if roles:
        return f"{left} ~ {right} + strata(g)"
    return f"{left} ~ {right}"


def _curves(estimator):
    """The call for an estimator of curves: survival and its standard error at two times."""

    def run(data, left=LEFT, right="arm", roles=True, **keywords):
        formula = _nonparametric_formula(left, right, roles)
        with warnings.catch_warnings():  # some of these groups are tiny
            warnings.filterwarnings("ignore", "There is no event in|In .* all who are at risk fail")
            curves = estimator(formula, data, **keywords)
        table = curves.summary_frame(_TIMES)
        return table[["survival", "se"]].to_numpy().ravel()

    return run


def _risk_table(data, left=LEFT, right="arm", roles=True, **keywords):
    formula = _nonparametric_formula(left, right, roles)
    table = coxformula.risk_table(formula, data, _TIMES, cumulative=True, **keywords)
    return table[["n_risk", "n_event"]].to_numpy().ravel()


def _logrank(data, left=LEFT, right="arm", roles=True, **keywords):
    formula = _nonparametric_formula(left, right, roles)
    test = coxformula.logrank_test(formula, data, **keywords)
    return np.r_[test.statistic, test.table["expected"]]


REGRESSIONS = {
    "breslow": _regression(coxformula.CoxPHModel),
    "efron": _regression(coxformula.CoxPHModel, ties="efron"),
    "aft": _regression(coxformula.AFTModel, dist="loglogistic"),
    "ph": _regression(coxformula.ParametricPHModel, dist="gompertz"),
}
ESTIMATORS = REGRESSIONS | {
    "kaplan_meier": _curves(coxformula.kaplan_meier),
    "nelson_aalen": _curves(coxformula.nelson_aalen),
    "risk_table": _risk_table,
    "logrank": _logrank,
}
MODELS = [coxformula.CoxPHModel, coxformula.AFTModel, coxformula.ParametricPHModel]

every_estimator = pytest.mark.parametrize("run", ESTIMATORS.values(), ids=list(ESTIMATORS))
every_regression = pytest.mark.parametrize("run", REGRESSIONS.values(), ids=list(REGRESSIONS))
every_model = pytest.mark.parametrize("kind", MODELS)
