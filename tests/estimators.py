"""Every estimator behind one call, so that a property can be asked of all of them."""

import warnings

import numpy as np
import pytest

import coxformula

LEFT = "Surv(entry, time, event)"


def _regression(kind, **options):
    def run(data, left=LEFT, right="arm + x + z", roles=True, **keywords):
        formula = f"{left} ~ {right}{' + strata(g) + offset(off) + cluster(id)' * roles}"
        results = kind.from_formula(formula, data, **options, **keywords).fit()
        return np.r_[results.params, results.bse, results.llf]

    return run


def _curves(estimator):
    def run(data, left=LEFT, right="arm", roles=True, **keywords):
        with warnings.catch_warnings():  # some of these groups are tiny
            warnings.filterwarnings("ignore", "There is no event in|In .* all who are at risk fail")
            curves = estimator(f"{left} ~ {right}{' + strata(g)' * roles}", data, **keywords)
        return curves.summary_frame([2.5, 7.5])[["survival", "se"]].to_numpy().ravel()

    return run


def _risk_table(data, left=LEFT, right="arm", roles=True, **keywords):
    formula = f"{left} ~ {right}{' + strata(g)' * roles}"
    table = coxformula.risk_table(formula, data, [2.5, 7.5], cumulative=True, **keywords)
    return table[["n_risk", "n_event"]].to_numpy().ravel()


def _logrank(data, left=LEFT, right="arm", roles=True, **keywords):
    test = coxformula.logrank_test(f"{left} ~ {right}{' + strata(g)' * roles}", data, **keywords)
    return np.r_[test.statistic, test.table["expected"]]


# Each returns its main numbers. With ``roles``, it also uses the strata, offset and clusters.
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
