"""Agreement with R's survival package on real data, over combinations of the options."""

import numpy as np
import pytest
from reference.cases import CASES, CGD_WITHOUT_START, answer, name_of
from reference.data import load
from scipy.special import ndtri
from support import assert_close, cox, digest

import coxformula
from coxformula import AFTModel, logrank_test


def cases(kind):
    return pytest.mark.parametrize("case", CASES[kind], ids=name_of)


def agree(actual, expected):
    assert_close(actual, expected, rtol=1e-6)


def fit(case, **options):
    options.setdefault("cov_type", "nonrobust")
    data = load(case["study"])
    return cox(case["formula"], data, ties=case["ties"], weights=case["weights"], **options)


def check_digest(values, expected):
    agree(digest(values)[:5], expected[:5])
    agree(digest(values)[5], expected[5])


def check_curve(results, case, expected):
    curve = results.conditional_survival(load(case["study"]).iloc[[1]])
    table = curve.summary_frame(expected["times"])
    for column in ("survival", "se", "lower", "upper"):
        agree(table[column], expected[column])
    agree(curve.quantile(0.25), expected["quantile"])
    agree(curve.rmst(expected["times"][-1])["estimate"], expected["rmst"])


@cases("cox")
def test_cox_fit_tests_and_curve(case):
    results, r = fit(case), answer("cox", case)
    assert results.nobs == r["n"]
    agree(results.params, r["params"])
    agree(results.cov_params(), r["cov"])
    assert_close([results.llnull, results.llf], r["loglik"], rtol=1e-9)
    tests = results.hypothesis_tests()["statistic"]
    agree(tests, [2 * np.diff(r["loglik"])[0], r["wald"], r["score"]])
    if not (case["ties"] == "exact" and "entry" in case["formula"]):  # R has no curve for these
        check_curve(results, case, r["curve"])


@cases("diagnostics")
def test_residuals(case):
    results, r = fit(case), answer("diagnostics", case)
    for kind in ("martingale", "deviance", "score", "schoenfeld", "scaled_schoenfeld"):
        check_digest(getattr(results, f"resid_{kind}"), r[kind])
    check_digest(results.dfbeta, r["dfbeta"])
    check_digest(results.predict(which="expected"), r["expected"])
    check_digest(results.resid_coxsnell, r["expected"])


@cases("diagnostics")
def test_proportional_hazards_test(case):
    results = fit(case)
    for transform, statistics in answer("diagnostics", case)["zph"].items():
        agree(results.ph_test(transform)["statistic"], statistics)


@cases("diagnostics")
@pytest.mark.filterwarnings("ignore:These robust standard errors treat the start-stop rows")
@pytest.mark.filterwarnings(CGD_WITHOUT_START)
def test_concordance(case):
    found, r = fit(case).concordance(), answer("diagnostics", case)["concordance"]
    agree(found.estimate, r["estimate"])
    # R's standard error takes even whole weights as sampling weights.
    as_in_r = fit(case, cov_type="robust") if case["weights"] else fit(case)
    agree(as_in_r.concordance().se, r["se"])
    pairs = [found.concordant, found.discordant, found.tied_risk, found.tied_time, found.tied_both]
    agree(pairs, r["counts"])
    agree(fit(case, cov_type="cluster", groups="id").concordance().se, r["clustered_se"])


@cases("diagnostics")
@pytest.mark.filterwarnings("ignore:These robust standard errors treat the start-stop rows")
@pytest.mark.filterwarnings(CGD_WITHOUT_START)
def test_robust_and_clustered_inference(case):
    r = answer("diagnostics", case)
    agree(fit(case, cov_type="robust").cov_params(), r["robust"])
    results = fit(case, cov_type="cluster", groups="id")
    agree(results.cov_params(), r["clustered"])
    agree(results.wald_test().statistic, r["wald"])
    agree(results.score_test().statistic, r["robust_score"])
    # R's curve keeps the model's variance for the baseline, so only the estimates are the same.
    curve = results.conditional_survival(load(case["study"]).iloc[[1]])
    agree(curve.survival(r["curve"]["times"]), r["curve"]["survival"])


@cases("formulas")
def test_formula_pasted_from_r(case):
    results, r = fit(case), answer("formulas", case)
    assert results.nobs == r["n"]
    assert_close([results.llnull, results.llf], r["loglik"], rtol=1e-9)
    agree(np.sort(results.params), np.sort(r["params"]))  # patsy orders the terms its own way


@cases("paths")
def test_curve_along_a_covariate_path(case):
    r = answer("paths", case)
    path = load(case["study"]).query(f"id == {r['subject']}").copy()
    steady = path.iloc[[0] * len(path)].assign(entry=path.entry.values, time=path.time.values)
    path["age"] += 5 * np.arange(1, len(path) + 1)
    curve = fit(case).conditional_survival
    agree(curve(path, id="id").survival(r["times"]), r["survival"])
    agree(curve(steady, id="id").summary_frame(r["times"])["se"], r["steady_se"])


@cases("curves")
def test_kaplan_meier_and_nelson_aalen(case):
    r = answer("curves", case)
    estimator = getattr(coxformula, case["estimator"])
    curves = estimator(case["formula"], load(case["study"]), weights=case["weights"])
    table = curves.summary_frame(r["times"])
    agree(table["survival"], r["survival"])
    agree(table["se"], r["se"])
    for conf_type, limits in r["limits"].items():
        table = curves.summary_frame(r["times"], conf_type=conf_type)
        agree(table[["lower", "upper"]].T, [limits["lower"], limits["upper"]])
        agree(curves.quantile(0.3, conf_type=conf_type), limits["quantile"])
    steps = curves.summary_frame().query("n_event > 0")
    check_digest(steps[["time", "n_risk", "n_event"]], r["counts"])
    agree(curves.rmst(r["times"][-1])[["estimate", "se"]], r["rmst"])


@cases("logrank")
def test_logrank(case):
    r = answer("logrank", case)
    test = logrank_test(case["formula"], load(case["study"]), "fleming-harrington", case["rho"])
    agree(test.statistic, r["statistic"])
    agree(test.table[["observed", "expected"]].T, [r["observed"], r["expected"]])
    agree(test.variance, r["variance"])


@cases("survreg")
def test_accelerated_failure_time(case):
    r, data = answer("survreg", case), load(case["study"])
    model = AFTModel.from_formula(case["formula"], data, dist=case["dist"], weights=case["weights"])
    results = model.fit(cov_type="nonrobust")
    agree(results.params, r["params"])
    agree(results.cov_params(), r["cov"])
    agree([results.llnull, results.llf], r["loglik"])
    agree(model.fit(cov_type="robust").bse, r["robust"])
    agree(model.fit(groups="id").bse, r["clustered"])
    first = data.loc[results.predict().index[:1]]
    median, _, upper = results.conditional_survival(first).quantile(conf_type="plain").iloc[0]
    agree([median, (upper - median) / ndtri(0.975)], r["median"])
