"""What our models inherit from statsmodels, and the statsmodels tools that take them."""

import inspect

import numpy as np
import pandas as pd
import pytest
from estimators import every_model
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.imputation import mice
from statsmodels.iolib import summary, summary2
from support import assert_close, cox, formula_with, random_frame

import coxformula
from coxformula import CoxPHModel, GraduationModel

TESTED = {
    LikelihoodModel: """endog_names exog_names fit from_formula hessian information initialize
        loglike predict score""",
    LikelihoodModelResults: """bse conf_int cov_params f_test initialize llf load
        normalized_cov_params predict pvalues remove_data save summary t_test t_test_pairwise
        tvalues use_t wald_test wald_test_terms""",
}


@pytest.mark.parametrize("base", TESTED)
def test_statsmodels_has_no_public_member_that_these_tests_miss(base):
    assert {name for name in dir(base) if name[0] != "_"} <= set(TESTED[base].split())


@pytest.fixture(params=["CoxPHModel", "AFTModel", "ParametricPHModel", "GraduationModel"])
def results(request, frame):
    if request.param == "GraduationModel":
        return GraduationModel.from_formula("k ~ age", frame, exposure="w").fit()
    kind = getattr(coxformula, request.param)
    return kind.from_formula(formula_with("arm + x"), frame).fit()


def test_labelled_estimates(results):
    model, params, cov = results.model, results.params, results.cov_params()
    assert isinstance(model, LikelihoodModel)
    assert isinstance(results._results, LikelihoodModelResults)
    for part in (params, results.bse, results.tvalues, results.pvalues, results.conf_int(), cov):
        assert part.index.tolist() == model.exog_names
    assert_close(cov, np.linalg.inv(-model.hessian(params)), rtol=1e-7)
    assert_close(results.normalized_cov_params, cov)
    assert_close(results.pvalues, 2 * stats.norm.sf(abs(params) / np.sqrt(np.diag(cov))))
    assert_close(results.conf_int(0.1)[1], params + stats.norm.isf(0.05) * results.bse)
    assert_close(results.summary_frame()[["estimate", "se"]].T, [params, results.bse])
    assert_close(results.llf, model.loglike(params[::-1]))
    assert results.use_t is False
    assert model.endog_names in ("Surv(time, event)", "k")


def test_cov_params_options(results):
    cov, row = results.cov_params().to_numpy(), np.arange(len(results.params))[None]
    assert_close(results.cov_params(r_matrix=row), row @ cov @ row.T)
    assert_close(results.cov_params(column=results.params.index[:2]), cov[:2, :2])
    assert_close(results.cov_params(column=1, scale=3), 3 * cov[1, 1])


def test_t_f_and_wald_tests(results):
    first, second = results.params.index[:2]
    cov, gap = results.cov_params().to_numpy(), results.params[first] - results.params[second] - 0.1
    z = gap / np.sqrt(cov[0, 0] + cov[1, 1] - 2 * cov[0, 1])
    hypothesis = f"{first} - {second} = 0.1"
    assert_close(results.t_test(hypothesis).tvalue, z)
    assert "P>|z|" in str(results.t_test(hypothesis))
    assert_close(results.wald_test(hypothesis).statistic, z**2)
    assert_close(results.wald_test(hypothesis, cov_p=4 * cov).statistic, z**2 / 4)
    f_test = results.f_test(hypothesis)
    assert_close([f_test.fvalue, f_test.pvalue], [z**2, stats.f.sf(z**2, 1, results.df_resid)])


def test_the_hooks_of_the_constructors(results):
    before = results.model.loglike(results.params)
    results.model.initialize()
    assert results.model.loglike(results.params) == before
    with pytest.raises(NotImplementedError, match="maxiter=0"):
        results.initialize(results.model, results.params)
    if not isinstance(results.model, coxformula.CoxPHModel):
        with pytest.raises(NotImplementedError, match="no penalised fits"):
            results.model.fit_regularized(alpha=1)
    assert_close(results.model.predict(results.params), results.predict())


@every_model
def test_tests_by_term_and_by_pair(frame, kind):
    results = kind.from_formula(formula_with("arm * x"), frame).fit()
    terms = results.wald_test_terms(combine_terms=["x"])
    assert_close(
        terms.table.loc[["arm", "x", "arm:x"]].iloc[0, 0], results.wald_test("arm").statistic
    )
    assert_close(terms.table.iloc[-1, 0], results.wald_test("x, arm:x").statistic)
    assert "P>chi2" in str(terms)
    assert "x" not in results.wald_test_terms(skip_single=True).table.index
    pairs = results.t_test_pairwise("arm").result_frame
    b, c = results.params[["arm[T.b]", "arm[T.c]"]]
    assert pairs.index.tolist() == ["b-a", "c-a", "c-b"]
    assert_close(pairs["coef"], [b, c, c - b])


def test_summaries_are_statsmodels_own_kinds(results):
    assert isinstance(results.summary(), summary.Summary)
    assert isinstance(results.summary2(), summary2.Summary)
    assert_close(results.summary2().tables[1]["Coef."], results.params)
    names = [f"name {i}" for i in range(len(results.params))]
    text = results.summary("outcome", names, "My title", alpha=0.1).as_text()
    assert all(part in text for part in ("outcome", "name 1", "My title", "[0.05"))


@pytest.mark.parametrize("tabulate", [summary2.summary_col, coxformula.summary_col])
def test_summary_col(frame, tabulate):
    fits = [
        cox(formula_with("x"), frame),
        coxformula.AFTModel.from_formula(formula_with(), frame[:60]).fit(),
    ]
    table = tabulate(fits, stars=True, model_names=["Cox", "Weibull"]).tables[0]
    assert table.loc["Observations"].tolist() == ["80", "60"]
    assert table.loc["Events"].tolist() == [str(frame.event.sum()), str(frame.event[:60].sum())]
    assert table.loc["x", "Cox"].startswith(f"{fits[0].params['x']:.4f}")


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_mice():
    data = random_frame(n=200)[["time", "event", "x", "z"]].astype(float)
    complete = cox(formula_with(), data)
    data.loc[::10, "x"] = np.nan
    np.random.seed(0)  # noqa: NPY002 (older versions of MICE draw from the global state)
    seeded = {"rng": 0} if "rng" in inspect.signature(mice.MICEData).parameters else {}
    imputer = mice.MICE(formula_with(), CoxPHModel, mice.MICEData(data, **seeded), n_skip=1)
    pooled = imputer.fit(n_burnin=1, n_imputations=4)
    assert_close(pooled.params, np.mean([fit.params for fit in imputer.results_list], axis=0))
    assert np.abs((pooled.params - complete.params) / complete.bse).max() < 1
    assert "CoxPHModel" in str(pooled.summary())


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_a_script_for_phreg_runs_unchanged(ties):
    data = random_frame(n=150, tied=False)
    side = [data[name].to_numpy() for name in ("event", "entry", "g", "off")]

    def script(kind):
        by_arrays = kind(data.time.values, data[["x", "z"]].values, *side, ties).fit()
        by_formula = kind.from_formula("time ~ x + z", data, status="event", ties=ties).fit()
        clustered = kind(data.time, data[["x", "z"]], data.event.values).fit(groups=data.id.values)
        fits = (by_arrays, by_formula)
        assert all("x" in str(fit.summary()) for fit in fits)
        parts = [np.r_[f.params, f.bse, np.ravel(f.cov_params()), f.llf] for f in fits]
        return np.hstack([*parts, clustered.params])  # PHReg's clustered errors are NaN here

    assert_close(script(CoxPHModel), script(PHReg), rtol=1e-6)


def test_phregs_other_names_point_to_ours(frame):
    with pytest.raises(AttributeError, match="Use resid_martingale"):
        _ = cox(formula_with(), frame).martingale_residuals


def test_predictions_of_a_model_from_arrays(frame):
    expected = cox(formula_with(strata=True, offset=True), frame).predict(frame[:3], "survival", 4)
    side = {"strata": frame.g[:3].values, "offset": frame.off[:3].values}
    for exog, kind in ((frame[["x", "z"]], pd.Series), (frame[["x", "z"]].values, np.ndarray)):
        model = CoxPHModel(frame.time.values, exog, frame.event, None, frame.g, frame.off)
        found = model.fit().predict(exog[:3], "survival", 4, **side)
        assert isinstance(found, kind)
        assert_close(found, expected)
        with pytest.raises(ValueError, match="new data need offset="):
            model.fit().predict(exog[:3])
