"""Subjects, robust curves, and curves from a landmark or along a path."""

import pickle

import numpy as np
import pandas as pd
import pytest
from estimators import every_estimator, every_model
from reference.cases import CASES, CGD_WITHOUT_START, answer, name_of
from reference.data import load
from support import assert_close, cox, formula_with, gradient, random_frame

import coxformula
from coxformula import (
    AFTModel,
    ParametricPHModel,
    kaplan_meier,
    logrank_test,
    nelson_aalen,
    risk_table,
    split_episodes,
)
from coxformula.exceptions import DataError, InferenceWarning

CUT = "Surv(start, time, event)"


@pytest.fixture
def pieces(frame):
    return split_episodes(frame, [1.5, 4, 9], "time", "event", id="person")


@pytest.mark.parametrize("weights", [None, "k", "w"])
@pytest.mark.parametrize("estimator", [kaplan_meier, nelson_aalen])
def test_curves_count_subjects_and_not_rows(frame, pieces, estimator, weights):
    whole = estimator("Surv(time, event) ~ arm", frame, weights)
    cut = estimator(f"{CUT} ~ arm", pieces.sample(frac=1, random_state=0), weights, id="person")
    for a, b in ((cut, whole), (cut.given(2), whole.given(2))):
        assert repr(a).splitlines()[:6] == repr(b).splitlines()[:6]
        pd.testing.assert_frame_equal(a.summary_frame(), b.summary_frame())
        pd.testing.assert_frame_equal(a.rmst(8), b.rmst(8))
    marks = [[c.get_offsets().tolist() for c in x.plot(ci=False).collections] for x in (cut, whole)]
    assert_close(np.concatenate(marks[0]), np.concatenate(marks[1]))


def test_tables_and_tests_count_subjects(frame, pieces):
    found = risk_table(f"{CUT} ~ arm", pieces, [4, 9], cumulative=True, id="person")
    assert found.equals(risk_table("Surv(time, event) ~ arm", frame, [4, 9], cumulative=True))
    expected = logrank_test("Surv(time, event) ~ arm", frame)
    assert repr(logrank_test(f"{CUT} ~ arm", pieces, id="person")) == repr(expected)


@every_model
@pytest.mark.parametrize("weights", [None, "w"])
def test_models_count_subjects(frame, pieces, kind, weights):
    cut = kind.from_formula(f"{CUT} ~ x", pieces, id="person", weights=weights).fit()
    whole = kind.from_formula("Surv(time, event) ~ x", frame, weights=weights).fit()
    assert_close(cut.bse, whole.bse)
    if weights is None:  # sampling weights have no BIC
        assert_close(cut.bic, whole.bic)
    assert pickle.loads(pickle.dumps(cut)).n_subjects == 80
    assert "No. Subjects: 80" in " ".join(cut.summary().as_text().split())


@every_model
def test_repeated_events_are_clustered_by_subject(kind):
    data, formula = load("cgd"), "Surv(entry, time, status) ~ treat"
    results = kind.from_formula(formula, data, id="id").fit()
    assert_close(results.bse, kind.from_formula(f"{formula} + cluster(id)", data).fit().bse)
    assert results.model.fit(cov_type="nonrobust").cov_type == "nonrobust"
    curves = kaplan_meier(formula, data, id="id"), kaplan_meier(f"{formula} + cluster(id)", data)
    assert_close(*(curve.summary_frame([100, 200]).se for curve in curves))


def test_a_clustered_logrank_test_is_the_robust_score_test():
    data, formula = load("cgd"), "Surv(entry, time, status) ~ treat + strata(g)"
    expected = cox(formula, data, id="id", weights="w").score_test().statistic
    assert_close(logrank_test(formula, data, weights="w", id="id").statistic, expected)


@every_estimator
@pytest.mark.parametrize("left", ["Surv(time, event)", "Surv(entry, time, event)"])
def test_overlapping_rows_are_refused(frame, run, left):
    remedies = r"'id' overlap.*\(rows \d+, \d+\).*Surv\(start, stop, event\).*cluster\(id\)"
    with pytest.raises(DataError, match=remedies):
        run(frame, left, id="id")


def test_subjects_on_dask():
    dd, data = pytest.importorskip("dask.dataframe"), load("cgd").sample(frac=1, random_state=0)
    lazy = dd.from_pandas(data, npartitions=3, sort=False)
    found, expected = (cox("Surv(entry, time, status) ~ treat", d, id="id") for d in (lazy, data))
    assert found.n_subjects == expected.n_subjects == 128
    assert_close(found.bse, expected.bse)
    with pytest.raises(DataError, match="overlap"):
        cox("Surv(time, status) ~ treat", lazy, id="id")


@pytest.mark.parametrize("case", CASES["robust_curves"], ids=name_of)
@pytest.mark.filterwarnings(CGD_WITHOUT_START)
def test_robust_curves_equal_rs(case):
    expected = answer("robust_curves", case)
    formula = case["formula"] + " + cluster(id)" * (case["units"] == "clusters")
    curves = getattr(coxformula, case["estimator"])(formula, load(case["study"]), case["weights"])
    table = curves.summary_frame(expected["times"])
    assert_close(table.survival, expected["survival"], rtol=1e-6)
    if case["estimator"] == "kaplan_meier":
        assert_close(table.se, expected["se"], rtol=1e-6)
    else:
        assert_close(table.se / table.survival, expected["cumhaz_se"], rtol=1e-6)


@pytest.mark.parametrize("estimator", [kaplan_meier, nelson_aalen])
def test_robust_errors_are_the_derivatives_in_the_clusters_weights(estimator):
    data = random_frame(n=100)

    def curves(factors):
        formula = formula_with("z + cluster(id)", entry=True)
        return estimator(formula, data, data.w * factors[data.id]).given(2)

    def estimates(factors):
        return np.r_[
            curves(factors).summary_frame([4, 9]).survival, curves(factors).rmst(9).estimate
        ]

    ones = np.ones(25)
    found = np.r_[curves(ones).summary_frame([4, 9]).se, curves(ones).rmst(9).se]
    assert_close(found, np.linalg.norm(gradient(estimates, ones), axis=1), rtol=1e-6)


def test_a_landmark_past_the_follow_up():
    data = {"t": [1, 2, 3, 2, 5, 6, 7], "d": [1, 1, 0, 1, 1, 0, 1], "g": list("aaabbbb")}
    curves = kaplan_meier("Surv(t, d) ~ g", data).given(4)
    table = curves.summary_frame(5).set_index("curve")
    assert table.loc["a", ["survival", "se", "lower", "upper"]].isna().all()
    assert_close(table.survival["b"], 2 / 3)
    assert np.isnan([curves.rmst(6).estimate["a"], curves.quantile().estimate["a"]]).all()
    assert [line.split()[:3] for line in repr(curves).splitlines()[3:5]] == [
        ["a", "0", "0"],
        ["b", "3", "2"],
    ]
    assert (
        cox("Surv(t, d) ~ strata(g)", data)
        .baseline_survival()
        .given(4)
        .survival(5)["a"]
        .isna()
        .all()
    )


@pytest.mark.parametrize("estimator", [kaplan_meier, nelson_aalen])
def test_curves_that_say_nothing_warn(estimator):
    data = {"a": [0, 2, 2, 2], "b": [1, 3, 4, 5], "d": [1, 1, 0, 1], "g": [1, 1, 2, 1]}
    with pytest.warns(InferenceWarning, match=r"\.given\(1\)"):
        curve = estimator("Surv(a, b, d) ~ 1", data)
    assert_close(curve.given(1).survival(3), 2 / 3 if estimator is kaplan_meier else np.exp(-1 / 3))
    with pytest.warns(InferenceWarning, match="no event in 2"):
        estimator("Surv(b, d) ~ g", data)


@pytest.mark.parametrize(
    ("kind", "dist"), [(AFTModel, "lognormal"), (ParametricPHModel, "gompertz")]
)
def test_parametric_curves_along_a_path(frame, kind, dist):
    model = kind.from_formula(formula_with("x", strata=True, entry=True), frame, dist=dist)
    results = model.fit()
    path = pd.DataFrame(
        {
            "who": list("aba"),
            "entry": [3, 0, 1],
            "time": [20, 30, 3],
            "x": [1, 0.5, -1],
            "g": [0, 1, 2],
        }
    )
    curves = pickle.loads(pickle.dumps(results.conditional_survival(path, id="who")))

    def cumhaz(params):
        pieces = path.assign(time=[7, 7, 3])
        return model.fit(params, maxiter=0).predict(pieces, "expected").groupby(path.who).sum()

    slopes, table = gradient(cumhaz, results.params, 1e-5), curves.summary_frame(7)
    assert_close(table.cumhaz, cumhaz(results.params))
    assert_close(
        table.se / table.survival, np.sqrt(np.diag(slopes @ results.cov_params() @ slopes.T)), 1e-6
    )
    assert curves.survival([0.5, 25])["a"].isna().tolist() == [False, True]
    steady = results.conditional_survival(path[1:2]).given(2)
    for method, argument in (("rmst", 9), ("quantile", 0.4)):
        assert_close(
            getattr(curves.given(2), method)(argument)[1:], getattr(steady, method)(argument)
        )
    grid = np.linspace(0, 9, 9001)
    survival = curves.survival(grid)["a"].to_numpy()
    assert_close(curves.rmst(9).estimate["a"], (survival[1:] + survival[:-1]).sum() / 2000, 1e-6)
    assert_close(curves.survival(curves.quantile().estimate["a"])["a"], 0.5)
