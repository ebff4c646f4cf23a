"""Firth's correction, and the elastic net."""

import pickle

import numpy as np
import pandas as pd
import pytest
from reference.cases import CASES, answer, name_of
from reference.data import load
from support import assert_close, assert_printed, gradient, random_frame

from coxformula import AFTModel, CoxPHModel
from coxformula.exceptions import InferenceWarning, RedundantColumnWarning

FULL = "Surv(entry, time, event) ~ x + arm + I(1000 * z) + age + strata(g) + offset(off)"


def firth(formula, data, **options):
    return CoxPHModel.from_formula(formula, data, **options).fit(firth=True)


def test_firth_published_cases():
    one = {"x": [1] * 58 + [0] * 58, "time": [26] + [28] * 115, "event": [1] + [0] * 115}
    results = firth("Surv(time, event) ~ x", one)
    assert_printed([results.params, results.bse], "1.098612 2.309401")
    assert_printed(results.hazard_ratios().iloc[0, 1:], "0.1600409 437.7607 0.4694594")
    assert_printed(results.lr_test().statistic, "0.5232481")
    assert "0.469" in pickle.loads(pickle.dumps(results)).summary().tables[1].as_text()
    two = {"start": [1, 2, 5, 2, 1, 7, 3, 4, 8, 8], "stop": [2, 3, 6, 7, 8, 9, 9, 9, 14, 17]}
    two |= {"event": [1] * 7 + [0] * 3, "x": [1, 0, 0, 1, 0, 1, 1, 1, 0, 0]}
    results = firth("Surv(start, stop, event) ~ x", two)
    assert_printed(np.exp(results.conf_int()), "0.187568 4.182844")
    assert_printed(results.hazard_ratios().iloc[0, :3], "0.885758 0.203108 4.212940")


def test_firth_on_the_ovarian_trial():
    results = firth("Surv(futime, fustat) ~ rx + I(age > 50)", load("ovarian"))
    assert_printed([results.params, results.bse], "1.867629 -1.213451 0.963810 0.616037")
    assert_printed(
        results.hazard_ratios()[["lower", "upper"]], "1.353295 62.97454 0.089458 0.943838"
    )
    assert_printed(results.llr, "6.847056")


def test_a_firth_contrast_has_the_profile_interval():
    data = load("ovarian").assign(old=lambda d: 1.0 * (d.age > 50), off=0.0)
    results = firth("Surv(futime, fustat) ~ rx + old + offset(off)", data)
    reference = {"rx": 1, "old": 0, "off": 0}
    rows = {"rx": [1, 2, 1, np.nan, 1, 1], "old": [1, 1, 0, 0, 1, 1], "off": [0, 0, 0, 0, 0, 0.5]}
    table = results.contrast(rows, reference, alpha=0.1)

    assert_close(table.iloc[0], results.hazard_ratios(alpha=0.1).loc["old"])
    assert_close(table.iloc[4], table.iloc[0])
    # Here the coefficient of rx is the sum of the two above.
    of_sum = firth("Surv(futime, fustat) ~ rx + I(old - rx)", data)
    assert_close(table.iloc[1], of_sum.hazard_ratios(alpha=0.1).loc["rx"])
    assert_close(table.iloc[2, :3], [1, 1, 1])
    assert table.iloc[3].isna().all()
    assert_close(table.iloc[5, :3], table.iloc[0, :3] * np.exp(0.5))
    assert_close(table.pvalue.iloc[5], results.lr_test("old = -0.5").pvalue)


def test_firth_contrasts_say_when_they_are_wald():
    results = firth("Surv(futime, fustat) ~ age", load("ovarian"))
    profile = results.contrast({"age": 51 + np.arange(20)}, {"age": 50})
    assert_close(profile.iloc[0], results.hazard_ratios().loc["age"])

    with pytest.warns(InferenceWarning, match="are Wald's"):
        wald = results.contrast({"age": 51 + np.arange(21)}, {"age": 50})
    assert_close(wald.iloc[0, 1:3], np.exp(results.conf_int().iloc[0]))
    results.remove_data()
    with pytest.warns(InferenceWarning, match="are Wald's"):
        results.contrast({"age": 51}, {"age": 50})


def test_firth_is_finite_where_the_data_separate():
    assert_close(firth("Surv(time) ~ x", {"time": [2, 3], "x": [1, 0]}).params, np.log(3))
    data = random_frame(0, 500)
    data["carrier"] = ((data.event == 0) & ((data.event == 0).cumsum() <= 3)).astype(int)
    results = firth("Surv(time, event) ~ carrier + x", data)
    assert results.converged and np.isfinite(results.summary_frame()).all(axis=None)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_firth_maximises_its_definition(ties):
    model = CoxPHModel.from_formula(
        FULL.replace("1000", "1"), random_frame(), ties=ties, weights="k"
    )
    results = model.fit(firth=True)

    def penalised(b):
        return model.loglike(b) + np.linalg.slogdet(model.information(b))[1] / 2

    assert_close(results.llf, penalised(results.params))
    assert np.abs(gradient(penalised, results.params) * results.bse).max() < 1e-7


def test_what_firth_refuses():
    with pytest.raises(NotImplementedError, match="CoxPHModel"):
        AFTModel.from_formula("Surv(time, event) ~ x", random_frame()).fit(firth=True)
    with pytest.raises(ValueError, match="nonrobust"):
        firth("Surv(time, event) ~ x + cluster(id)", random_frame())


def assert_optimal(model, params, alpha, mixing, size):
    slope = -model.score(params) / size + alpha * (1 - mixing) * params
    gaps = np.where(
        params == 0,
        np.abs(slope) - alpha * mixing,
        np.abs(slope + alpha * mixing * np.sign(params)),
    )
    assert gaps.max() < 1e-8


@pytest.mark.parametrize("mixing", [0, 0.5, 1])
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_optimality_conditions(mixing, ties):
    data, alpha = random_frame(2, 120), np.array([0.05, 0.05, 0, 0.05, 0.05])
    model = CoxPHModel.from_formula(FULL, data, ties=ties, weights="w")
    results = model.fit_regularized(alpha=alpha, L1_wt=mixing)
    assert_optimal(model, results.params, alpha, mixing, data.w.sum())
    assert (results.params == 0).any() == (mixing > 0)
    assert "P>|z|" not in results.summary().as_text()  # fractional weights would need robust errors
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.summary().as_text() == results.summary().as_text()
    assert_close(loaded.predict(data, "survival", 5), results.predict(data, "survival", 5))


def test_stacked_data_and_a_refit():
    data = random_frame()
    once, stacked = (CoxPHModel.from_formula(FULL, pd.concat([data] * k)) for k in (1, 5))
    assert_close(
        once.fit_regularized(alpha=0.1).params, stacked.fit_regularized(alpha=0.1).params, 1e-7
    )
    refit = once.fit_regularized(alpha=0.1, refit=True)
    kept = refit.params != 0
    plain = CoxPHModel.from_formula(FULL, data, drop_cols=refit.params.index[~kept]).fit()
    assert_close([refit.params[kept], refit.bse[kept]], [plain.params, plain.bse])
    assert not kept.all()


@pytest.mark.parametrize("case", CASES["glmnet"], ids=name_of)
def test_glmnets_path(case):
    model = CoxPHModel.from_formula(
        "Surv(time, cause > 0) ~ x + z + k + I(1000 * age)", load(case["study"])
    )
    path = model.regularization_path(case["mixing"], [0.2, 0.05, 0.02, 0.005])
    assert_close(path.params, answer("glmnet", case)["params"], 1e-6)
    assert_close(path.results(0.05).params, path.params.loc[0.05], 1e-6)


def test_more_columns_than_rows():
    data, exog = random_frame(0, 40), np.random.default_rng(0).normal(size=(40, 150))
    model = CoxPHModel(data.time, np.column_stack([data.x, exog]), data.event)
    path = model.regularization_path(standardize=False, unpenalized="x1")
    assert len(path.alphas) == 60 and np.flatnonzero(path.params.iloc[0]).tolist() == [0]
    for alpha in path.alphas[[1, 30, -1]]:
        assert_optimal(model, path.params.loc[alpha], alpha * (np.arange(151) > 0), 1, 40)


def test_cross_validation_by_its_definition():
    data = random_frame(0, 120).eval("fold = id % 3")

    def model(rows):
        return CoxPHModel.from_formula(FULL + " + cluster(id)", rows, ties="efron")

    path, expected = model(data).regularization_path(0.5, [0.3, 0.05, 0.01], False, "fold"), 0
    for fold in range(3):
        rest = model(data[data.fold != fold])
        params = rest.fit_regularized(alpha=0.05, L1_wt=0.5).params
        expected += 2 * (rest.loglike(params) - model(data).loglike(params)) / data.event.sum()
    assert_close(pickle.loads(pickle.dumps(path)).deviance[0.05], expected, 1e-7)
    assert path.alpha_1se >= path.alpha_min == path.deviance.idxmin()
    first, second = (model(data).regularization_path(cv=4, seed=1, alphas=[0.1]) for _ in range(2))
    assert first.deviance.equals(second.deviance)
    with pytest.raises(ValueError, match="whole"):
        model(data).regularization_path(cv=data.index % 3)
    pytest.importorskip("matplotlib")
    assert_close(path.plot()[1].get_lines()[0].get_ydata(), path.deviance)


def test_an_empty_level_and_a_duplicate_keep_their_names():
    data = random_frame().eval("twin = x")
    with pytest.warns(RedundantColumnWarning, match=r"\[T.d\]"):
        results = CoxPHModel.from_formula(
            "Surv(time, event) ~ C(arm, levels=list('abcd')) + x + twin", data
        ).fit_regularized(alpha={"x": 0.1, "twin": 0.1}, L1_wt=0)
    assert results.params.iloc[2] == 0 and 2.5 < results.df_model < 3
    assert_close(results.summary_frame().loc["x"], results.summary_frame().loc["twin"], 1e-6)
    assert results.ph_test().df.tolist() == [2, 1, 1, 3]
