"""Each library's way from a formula and a frame to estimates and their standard errors.

A contender does its imports and set-up, and returns the call to time. That call returns the
estimates to check, then whatever else was asked for.
"""

import numpy as np
import pandas as pd


class Unsupported(Exception):
    pass


def require(condition):
    if not condition:
        raise Unsupported


def coxformula(work, data):
    import coxformula as cf

    def fit():
        return cf.CoxPHModel.from_formula(work.formula, data, ties=work.ties).fit()

    def cox():
        results = fit()
        more = (results.resid_martingale, results.concordance()) if work.task == "full" else ()
        return results.params, results.bse, more

    def weibull():
        results = cf.AFTModel.from_formula(work.formula, data).fit()
        return results.params[1:-1], results.bse

    def kaplan_meier():
        table = cf.kaplan_meier(work.formula, data).summary_frame()
        return table["survival"][:100], table

    if work.task == "ph_test":
        fitted = [fit()]
        return lambda: (fitted[0].ph_test()["statistic"],)
    if work.task == "logrank":
        return lambda: ([cf.logrank_test(work.formula, data).statistic],)
    return {"weibull": weibull, "kaplan_meier": kaplan_meier}.get(work.task, cox)


def rust_survival(work, data):
    import survival

    def fit():
        return survival.coxph(work.formula, data, ties=work.ties)

    def cox():
        results = fit()
        return survival.coef(results), np.sqrt(np.diag(survival.vcov(results)))

    def weibull():
        results = survival.survreg(work.formula, data)
        return survival.coef(results)[1:], np.sqrt(np.diag(survival.vcov(results)))

    if work.task == "ph_test":
        fitted = fit()
        return lambda: ([row["chisq"] for row in survival.cox_zph(fitted).table],)
    if work.task == "logrank":
        return lambda: ([survival.survdiff(work.formula, data).chisq],)
    if work.task == "kaplan_meier":
        return lambda: (survival.survfit(work.formula, data).surv[:100],)
    return weibull if work.task == "weibull" else cox


def lifelines(work, data):
    import lifelines as ll
    from lifelines.statistics import multivariate_logrank_test

    # Its test of proportional hazards is the older approximation, and so another statistic.
    require(work.ties == "efron" and work.task != "ph_test")
    options = {"formula": " + ".join(work.covariates)}

    def cox():
        specials = {"strata": "stratum"} if work.n_strata else {}
        if work.n_clusters:
            specials = {"entry_col": "start", "cluster_col": "id"}
        results = ll.CoxPHFitter().fit(data, "time", "event", **options, **specials)
        if work.task == "full":
            return (
                results.params_,
                results.concordance_index_,
                results.compute_residuals(data, "martingale"),
            )
        return results.params_, results.standard_errors_

    def weibull():
        results = ll.WeibullAFTFitter().fit(data, "time", "event", **options)
        return results.params_["lambda_"][work.covariates], results.standard_errors_

    def kaplan_meier():
        fits = [ll.KaplanMeierFitter().fit(g.time, g.event) for _, g in data.groupby("x0")]
        return (fits[0].survival_function_.iloc[1:101, 0],)

    if work.task == "logrank":
        return lambda: ([multivariate_logrank_test(data.time, data.x0, data.event).test_statistic],)
    return {"weibull": weibull, "kaplan_meier": kaplan_meier}.get(work.task, cox)


def statsmodels(work, data):
    from statsmodels.duration.hazard_regression import PHReg
    from statsmodels.duration.survfunc import SurvfuncRight, survdiff

    require(work.ties == "efron" and work.task in ("cox", "kaplan_meier", "logrank"))

    def cox():
        side = {"strata": "stratum"} if work.n_strata else {}
        if work.n_clusters:  # PHReg counts a row as at risk at its start
            side = {"entry": data.start.to_numpy() + 0.5}
        formula = f"time ~ {' + '.join(work.covariates)}"
        model = PHReg.from_formula(formula, data, status="event", ties="efron", **side)
        results = model.fit(groups=data.id.to_numpy() if work.n_clusters else None)
        return results.params, results.bse

    def kaplan_meier():
        fits = [SurvfuncRight(g.time, g.event) for _, g in data.groupby("x0")]
        return fits[0].surv_prob[:100], [fit.surv_prob_se for fit in fits]

    if work.task == "logrank":
        return lambda: (survdiff(data.time, data.event, data.x0)[:1],)
    return kaplan_meier if work.task == "kaplan_meier" else cox


def scikit_survival(work, data):
    """It has no formulas and gives no standard errors, so it is timed without them."""
    from sksurv import compare, linear_model, nonparametric, util

    require(work.ties == "efron" and work.task in ("cox", "kaplan_meier", "logrank"))
    require(not work.n_strata and not work.n_clusters)

    def outcome():
        return util.Surv.from_arrays(data.event == 1, data.time)

    def cox():
        exog = pd.get_dummies(data[work.covariates], drop_first=True, dtype=float)
        exog = exog[sorted(exog, key=lambda name: not name.startswith("text"))]
        return (linear_model.CoxPHSurvivalAnalysis(ties="efron").fit(exog, outcome()).coef_,)

    def kaplan_meier():
        fits = [
            nonparametric.kaplan_meier_estimator(g.event == 1, g.time, conf_type="log-log")
            for _, g in data.groupby("x0")
        ]
        return (fits[0][1][:100],)

    if work.task == "logrank":
        return lambda: (compare.compare_survival(outcome(), data.x0)[:1],)
    return kaplan_meier if work.task == "kaplan_meier" else cox


CONTENDERS = {
    "coxformula": coxformula,
    "survival (Rust)": rust_survival,
    "lifelines": lifelines,
    "statsmodels": statsmodels,
    "scikit-survival": scikit_survival,
}
