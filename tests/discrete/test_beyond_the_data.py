"""Curves outside the observed periods, paths that start late, and very many periods."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import assert_close, gradient, random_frame

import coxformula as cf
from coxformula.exceptions import DataError, InferenceWarning, SizeLimitError


@pytest.fixture(scope="module")
def late():
    """All enter after period 3, and are followed to period 10."""
    rng = np.random.default_rng(2)
    period = np.ceil(rng.exponential(size=1500) / 0.15)
    columns = {"entry": 3, "time": period.clip(max=10), "event": period <= 10}
    return (
        pd.DataFrame(columns)
        .assign(x=rng.normal(size=1500), z=np.arange(1500) % 2)
        .query("time > 3")
    )


def fit(data, right="x", **options):
    return cf.DiscreteTimeModel.from_formula(
        f"Surv(entry, time, event) ~ {right}", data, **options
    ).fit()


@pytest.mark.parametrize(
    ("link", "right"), [("cloglog", "x"), ("logit", "x"), ("cloglog", "x + frailty(variance=1e-9)")]
)
def test_a_formula_holds_before_and_after_the_observed_periods(link, right, late):
    results, times = fit(late, right, link=link, baseline="log(t)"), np.array([2, 10, 30, 1000])

    def survival(params, periods=times):
        z = params[0] * 0.5 + params[1] + params[2] * np.log(np.arange(1, 1001))
        return np.cumprod(expit(-z) if link == "logit" else np.exp(-np.exp(z)))[periods - 1]

    slopes = gradient(survival, results.params)
    expected = survival(results.params.to_numpy())
    se = np.sqrt(np.diag(slopes @ results.cov_params().to_numpy() @ slopes.T))
    curves = pickle.loads(pickle.dumps(results.conditional_survival({"x": 0.5})))
    assert_close(curves.summary_frame(times)[["survival", "se"]].T, [expected, se], 1e-6)
    assert_close(results.predict({"x": 0.5, "entry": 0, "time": times}, "survival"), expected, 1e-6)
    assert_close(curves.given(2).survival([30]), expected[2] / expected[0], 1e-6)
    area = 1 + survival(results.params.to_numpy(), np.arange(1, 30)).sum()
    assert_close(curves.rmst(30).estimate, area, 1e-6)
    path = {"id": 1, "entry": [0, 20], "time": [20, 30], "x": 0.5}
    assert_close(results.conditional_survival(path, id="id").survival([30]), expected[2], 1e-6)
    assert curves.survival([1000.5, 1001]).isna().to_numpy().ravel().tolist() == [False, True]


def test_adjusted_curves_and_pieces_go_on_too(late):
    results = fit(late, "z", baseline=[6])
    rates = np.exp(results.params.iloc[1:].to_numpy())
    expected = np.exp(-np.exp([0, results.params["z"]]) * (6 * rates[0] + 24 * rates[1]))
    assert_close(results.adjusted_survival("z").survival([30]), expected)
    assert_close(results.get_margeff("survival", 30, dummy=True).margeff, np.diff(expected))


@pytest.mark.filterwarnings("ignore:No one was at risk")
@pytest.mark.parametrize("baseline", [None, [2, 6], "C(t)"])
def test_a_baseline_that_says_nothing_of_other_periods(baseline, late):
    curves = fit(late, baseline=baseline).conditional_survival({"x": 0})
    assert curves.survival([3]).iloc[0, 0] == 1
    assert "Conditional on survival through period 3" in repr(curves)
    assert np.isnan(curves.survival([30]).iloc[0, 0]) == (baseline == "C(t)")


@pytest.fixture(scope="module")
def frail():
    rng, n = np.random.default_rng(2), 1000
    data = pd.DataFrame({"entry": 0, "x": rng.normal(size=n), "g": np.arange(n) // 4})
    time = rng.exponential(size=n) / (rng.gamma(1, 1, n)[data.g] * 0.3 * np.exp(data.x))
    return data.assign(time=np.ceil(time).clip(upper=8), event=time <= 8)


@pytest.mark.parametrize(
    ("model", "term"),
    [
        (cf.DiscreteTimeModel, "frailty(g)"),
        (cf.DiscreteTimeModel, "frailty(g, dist='discrete')"),
        (cf.CoxPHModel, "frailty(g)"),
    ],
)
def test_a_path_that_starts_late_is_conditional_on_survival(model, term, frail):
    results = model.from_formula(f"Surv(entry, time, event) ~ x + {term}", frail).fit()
    paths = {"id": [1, 1, 2], "entry": [4, 6, 0], "time": [6, 8, 8], "x": 1.0}
    along, whole = (
        results.conditional_survival(paths, id="id"),
        results.conditional_survival({"x": 1}),
    )
    for curve, expected in ((1, whole.given(4)), (2, whole)):
        found = along.summary_frame([3, 7]).query(f"curve == {curve}")
        assert_close(
            *(table[["survival", "se"]] for table in (found, expected.summary_frame([3, 7]))), 1e-6
        )
        assert_close(along.rmst(8).loc[curve], expected.rmst(8), 1e-6)


@pytest.mark.filterwarnings("ignore:The likelihood has several maxima")
@pytest.mark.parametrize("model", [cf.DiscreteTimeModel, cf.ParametricPHModel])
def test_mass_points_have_no_typical_frailty(model, frail):
    results = model.from_formula("Surv(time, event) ~ x + frailty(g, dist='discrete')", frail).fit()
    marginal = results.conditional_survival({"x": 0}).survival([2])
    assert_close(results.baseline_survival().survival([2]), marginal)
    if model is cf.DiscreteTimeModel:
        assert_close(results.baseline_hazard().survival[1], marginal)
    with pytest.warns(InferenceWarning, match="gives the first type"):
        results.conditional_survival({"x": 0}, frailty="none")
    with pytest.raises(DataError, match="does not know its type"):
        results.conditional_survival({"x": 0, "g": 9999}, frailty="own")


@pytest.mark.filterwarnings("ignore:The likelihood has several maxima")
@pytest.mark.parametrize("baseline", ["log(t)", [3, 9]])
@pytest.mark.parametrize(
    ("link", "right"),
    [
        ("cloglog", "x + offset(off) + strata(g) + cluster(id)"),
        ("cloglog", "x + absorb(arm)"),
        ("cloglog", "x + frailty(id, dist='discrete')"),
        ("cloglog", "x + frailty(variance=0.5)"),
        ("logit", "x + offset(off) + strata(g) + cluster(id)"),
        ("logit", "x + absorb(arm)"),
        ("logit", "x + frailty(id, dist='discrete')"),
    ],
)
@pytest.mark.filterwarnings("ignore:Some rows start where others stop")
def test_both_ways_to_sum_over_the_periods_agree(link, right, baseline, monkeypatch):
    data = random_frame(n=120).assign(time=lambda rows: rows.time.clip(upper=30))
    data["entry"] = 0 if "discrete" in right else data.entry.clip(upper=20)
    found = []
    for is_long in (False, True):
        monkeypatch.setattr("coxformula.discrete.baseline._is_long", lambda *_, flag=is_long: flag)
        formula = f"Surv(entry, time, event) ~ {right}"
        model = cf.DiscreteTimeModel.from_formula(
            formula, data, link=link, baseline=baseline, weights="k"
        )
        point = np.linspace(0.3, -0.6, len(model.exog_names))
        parts = [
            model.loglike(point),
            model.score(point),
            model.hessian(point),
            model.score_obs(point),
        ]
        found.append(np.hstack([np.ravel(part) for part in parts]))
    assert_close(*found)


@pytest.mark.parametrize("link", ["cloglog", "logit"])
def test_ten_thousand_periods(link):
    rng = np.random.default_rng(0)
    period = np.ceil(rng.exponential(4000, 150))
    data = pd.DataFrame({"entry": 0, "time": period.clip(max=10_000), "event": period <= 10_000})
    hazard = data.event.sum() / data.time.sum()
    expected = np.log(hazard / (1 - hazard) if link == "logit" else -np.log1p(-hazard))
    assert_close(fit(data, "1", link=link, baseline="1").params, expected)
    in_memory = fit(data, "1", link=link, baseline="log(t)")
    on_dask = fit(dd.from_pandas(data, npartitions=2), "1", link=link, baseline="log(t)")
    assert_close([on_dask.params, on_dask.bse], [in_memory.params, in_memory.bse], 1e-7)
    with pytest.raises(SizeLimitError, match="a baseline with few terms"):
        fit(data, "1", link=link, baseline=range(1, 9000, 20))


@pytest.mark.parametrize("link", ["cloglog", "logit"])
def test_quantiles_after_the_last_period(link, late):
    results = fit(late, "z", link=link, baseline="log(t)")
    curves = results.conditional_survival({"z": [0, 1]})
    survival = curves.survival(range(1, 200))
    assert_close(curves.quantile(0.99).estimate, (survival <= 0.01).idxmax())
    assert_close(
        results.adjusted_survival("z").quantile(0.99).estimate, (survival <= 0.01).idxmax()
    )
    assert_close(
        curves.given(12).quantile().estimate, (survival / survival.loc[12] <= 0.5).idxmax()
    )


def test_a_piece_in_which_a_stratum_was_never_at_risk(late):
    short = late.assign(time=late.time.mask(late.z == 1, late.time.clip(upper=5)))
    results = fit(short, "x + strata(z)", baseline=[6])
    with pytest.warns(InferenceWarning, match=r"No one was at risk in 'period\(6, inf\]\[1\]'"):
        results.predict({"x": 0, "z": 1}, "survival", 8)
    with pytest.warns(InferenceWarning, match="No one was at risk"):
        results.predict(short[:3].assign(z=1, time=8), "cumhaz")


@pytest.mark.parametrize("right", ["x", "x + frailty(variance=1)", "x + absorb(z)"])
@pytest.mark.parametrize("baseline", [None, "log(t)"])
def test_predictions_equal_the_curves(baseline, right, late):
    results, times = fit(late, right, baseline=baseline), [0, 2, 4.5, 10, 30, 5000]
    new = {"x": [0, np.nan, 1], "z": 1}
    assert_close(
        results.predict(new, "survival", times).T, results.conditional_survival(new).survival(times)
    )


def test_millions_of_periods_are_refused(late):
    with pytest.raises(SizeLimitError):
        fit(late.assign(time=late.time * 900_000), baseline="log(t)")


def test_a_long_extrapolation_back_to_period_one_is_reported(late):
    near = fit(late, baseline="1").conditional_survival({"x": 0})
    assert "extrapolated back to period 1" in repr(near)
    by_age = fit(late.assign(entry=53, time=late.time + 50), baseline="1")
    far = by_age.conditional_survival({"x": 0})
    with pytest.warns(InferenceWarning, match=r"first 53 periods.*given\(53\)"):
        far.quantile(0.5)
    with pytest.warns(InferenceWarning, match="first 53 periods"):
        by_age.predict(which="survival")
    assert_close(far.given(53).survival([56]), near.given(3).survival([6]))
    with pytest.warns(InferenceWarning, match="first 53 periods"):
        by_age.predict({"x": 0}, which="survival", times=56)
