"""Each library's way from a formula and a frame to estimates and their standard errors.

A contender takes a `Workload` and its data, does its imports and set-up, and returns the call to
time. The estimates that this call returns are the same for every library:

    cox, full       the coefficients
    weibull         the coefficients of the covariates, without the intercept and the scale
    kaplan_meier    the first group's survival at its first N_TIMES times
    logrank         the statistic
    ph_test         the statistic of each covariate, and the global one
"""

import numpy as np
import pandas as pd

from benchmarks.measure import Output

N_TIMES = 100  # as in peers.R


class Unsupported(Exception):
    """A library cannot do a workload."""


def require(is_supported):
    if not is_supported:
        raise Unsupported


def coxformula(workload, data):
    import coxformula as cf

    def fit_cox():
        return cf.CoxPHModel.from_formula(workload.formula, data, ties=workload.ties).fit()

    def cox():
        results = fit_cox()
        return Output(results.params, results.bse)

    def full():
        results = fit_cox()
        diagnostics = [results.resid_martingale, results.concordance()]
        return Output(results.params, [results.bse, diagnostics])

    def weibull():
        results = cf.AFTModel.from_formula(workload.formula, data).fit()
        return Output(results.params[1:-1], results.bse)

    def kaplan_meier():
        table = cf.kaplan_meier(workload.formula, data).summary_frame()
        return Output(table["survival"][:N_TIMES], table)

    def logrank():
        return Output(cf.logrank_test(workload.formula, data).statistic)

    if workload.task == "ph_test":
        untimed_fit = fit_cox()
        return lambda: Output(untimed_fit.ph_test()["statistic"])

    calls = {
        "cox": cox,
        "full": full,
        "weibull": weibull,
        "kaplan_meier": kaplan_meier,
        "logrank": logrank,
    }
    return calls[workload.task]


def rust_survival(workload, data):
    import survival

    def fit_cox():
        return survival.coxph(workload.formula, data, ties=workload.ties)

    def standard_errors(results):
        return np.sqrt(np.diag(survival.vcov(results)))

    def cox():
        results = fit_cox()
        return Output(survival.coef(results), standard_errors(results))

    def weibull():
        results = survival.survreg(workload.formula, data)
        return Output(survival.coef(results)[1:], standard_errors(results))

    def kaplan_meier():
        return Output(survival.survfit(workload.formula, data).surv[:N_TIMES])

    def logrank():
        return Output(survival.survdiff(workload.formula, data).chisq)

    if workload.task == "ph_test":
        untimed_fit = fit_cox()
        return lambda: Output([row["chisq"] for row in survival.cox_zph(untimed_fit).table])

    calls = {
        "cox": cox,
        "full": cox,
        "weibull": weibull,
        "kaplan_meier": kaplan_meier,
        "logrank": logrank,
    }
    return calls[workload.task]


def lifelines(workload, data):
    import lifelines as ll
    from lifelines.statistics import multivariate_logrank_test

    require(workload.ties == "efron")
    # Its test of proportional hazards is the older approximation, and so another statistic.
    require(workload.task != "ph_test")
    formula = " + ".join(workload.covariates)

    def fit_cox():
        roles = {}
        if workload.n_clusters:
            roles = {"entry_col": "start", "cluster_col": "id"}
        elif workload.n_strata:
            roles = {"strata": "stratum"}
        return ll.CoxPHFitter().fit(data, "time", "event", formula=formula, **roles)

    def cox():
        results = fit_cox()
        return Output(results.params_, results.standard_errors_)

    def full():
        results = fit_cox()
        diagnostics = [results.concordance_index_, results.compute_residuals(data, "martingale")]
        return Output(results.params_, diagnostics)

    def weibull():
        results = ll.WeibullAFTFitter().fit(data, "time", "event", formula=formula)
        return Output(results.params_["lambda_"][workload.covariates], results.standard_errors_)

    def kaplan_meier():
        fits = [ll.KaplanMeierFitter().fit(rows.time, rows.event) for _, rows in data.groupby("x0")]
        # Its first row is for the time 0.
        return Output(fits[0].survival_function_.iloc[1 : N_TIMES + 1, 0])

    def logrank():
        return Output(multivariate_logrank_test(data.time, data.x0, data.event).test_statistic)

    calls = {
        "cox": cox,
        "full": full,
        "weibull": weibull,
        "kaplan_meier": kaplan_meier,
        "logrank": logrank,
    }
    return calls[workload.task]


def statsmodels(workload, data):
    from statsmodels.duration.hazard_regression import PHReg
    from statsmodels.duration.survfunc import SurvfuncRight, survdiff

    def cox():
        roles = {}
        clusters = None
        if workload.n_clusters:
            # PHReg counts a row as at risk at its start.
            roles = {"entry": data.start.to_numpy() + 0.5}
            clusters = data.id.to_numpy()
        elif workload.n_strata:
            roles = {"strata": "stratum"}

        formula = f"time ~ {' + '.join(workload.covariates)}"
        model = PHReg.from_formula(formula, data, status="event", ties="efron", **roles)
        results = model.fit(groups=clusters)
        return Output(results.params, results.bse)

    def kaplan_meier():
        fits = [SurvfuncRight(rows.time, rows.event) for _, rows in data.groupby("x0")]
        return Output(fits[0].surv_prob[:N_TIMES], [fit.surv_prob_se for fit in fits])

    def logrank():
        statistic, _ = survdiff(data.time, data.event, data.x0)
        return Output(statistic)

    calls = {"cox": cox, "kaplan_meier": kaplan_meier, "logrank": logrank}
    require(workload.ties == "efron" and workload.task in calls)
    return calls[workload.task]


def scikit_survival(workload, data):
    """scikit-survival has no formulas and gives no standard errors, so it is timed without them."""
    from sksurv import compare, linear_model, nonparametric, util

    def outcome():
        return util.Surv.from_arrays(data.event == 1, data.time)

    def cox():
        exog = pd.get_dummies(data[workload.covariates], drop_first=True, dtype=float)
        # get_dummies puts the dummies last, and the other libraries have them first.
        exog = exog[sorted(exog, key=lambda name: not name.startswith("text"))]
        model = linear_model.CoxPHSurvivalAnalysis(ties="efron").fit(exog, outcome())
        return Output(model.coef_)

    def kaplan_meier():
        curves = [
            nonparametric.kaplan_meier_estimator(rows.event == 1, rows.time, conf_type="log-log")
            for _, rows in data.groupby("x0")
        ]
        _times, survival, _intervals = curves[0]
        return Output(survival[:N_TIMES])

    def logrank():
        statistic, _ = compare.compare_survival(outcome(), data.x0)
        return Output(statistic)

    calls = {"cox": cox, "kaplan_meier": kaplan_meier, "logrank": logrank}
    require(workload.ties == "efron" and workload.task in calls)
    require(not workload.n_strata and not workload.n_clusters)
    return calls[workload.task]


CONTENDERS = {
    "coxformula": coxformula,
    "survival (Rust)": rust_survival,
    "lifelines": lifelines,
    "statsmodels": statsmodels,
    "scikit-survival": scikit_survival,
}
