"""Cox curves, predictions, and what all step curves share."""

import brute_force
import numpy as np
import pandas as pd
import pytest
from support import assert_close, cox, formula_with, gradient, random_frame

from coxformula import datasets, kaplan_meier, nelson_aalen, split_episodes
from coxformula.exceptions import DataError

NEW = pd.DataFrame({"x": [0.5, -1], "z": [1, 0], "g": [2, 0], "off": [0.1, 0]}, index=["p", "q"])
PATH = pd.DataFrame({"id": 7, "entry": [0, 3, 6], "time": [3, 6, 12], "x": [1, -1, 2], "z": 1})


def test_baseline_is_at_covariates_and_offset_zero(frame):
    formula = formula_with(strata=True, entry=True, offset=True)
    results = cox(formula, frame, weights="k")
    table = results.baseline_hazard()
    assert list(table) == ["time", "n_risk", "n_event", "hazard", "cumhaz", "survival", "stratum"]
    for stratum, part in frame.groupby("g"):
        rows = brute_force.columns(part, entry=True, weights="k", offset=True)
        times, jumps, _ = brute_force.breslow_jumps(rows, part[["x", "z"]].values @ results.params)
        own = table[table.stratum == stratum]
        assert_close(own[["time", "hazard", "cumhaz"]].T, [times, jumps, jumps.cumsum()])
        assert own.n_risk.tolist() == [part.k[at].sum() for _, at, _ in brute_force.risk_sets(rows)]
        assert_close(results.baseline_survival().survival(times)[stratum], own["survival"])


def delta_method(results, frame, exposure, statistic):
    """The value and error of a function of the jumps along a curve whose covariates are given."""
    rows, exog = brute_force.columns(frame, entry=True), frame[["x", "z"]].to_numpy()
    params = results.params.to_numpy()
    times, jumps, variances = brute_force.breslow_jumps(rows, exog @ params)

    def value(params, jumps):
        return statistic(times, np.cumsum(jumps * np.exp(exposure(times) @ params)))

    by_params = gradient(lambda b: value(b, brute_force.breslow_jumps(rows, exog @ b)[1]), params)
    by_jumps = gradient(lambda h: value(params, h), jumps)
    variance = by_jumps**2 @ variances + by_params @ results.cov_params() @ by_params
    return [value(params, jumps), np.sqrt(variance)]


def area(times, cumhaz, tau=10):
    return np.diff(np.minimum([0, *times, np.inf], tau)) @ np.exp(-np.r_[0, cumhaz])


def test_path_curve_and_restricted_mean_follow_the_delta_method(frame):
    results = cox(formula_with(entry=True), frame)
    curve = results.conditional_survival(PATH.iloc[::-1], id="id")

    def along(times):
        return PATH[["x", "z"]].to_numpy()[np.searchsorted([3, 6], times)]

    expected = delta_method(results, frame, along, lambda t, h: np.exp(-h[t <= 9][-1]))
    assert_close(curve.summary_frame(9)[["survival", "se"]], expected, rtol=1e-7)
    expected = delta_method(results, frame, along, area)
    assert_close(curve.rmst(10)[["estimate", "se"]], expected, rtol=1e-7)
    assert curve.labels.tolist() == [7]
    assert curve.survival([12, 12.5])[7].isna().tolist() == [False, True]


def test_restricted_mean_and_given_follow_the_delta_method(frame):
    results = cox(formula_with(entry=True), frame)
    curves = results.conditional_survival(NEW)

    def fixed(times):
        return np.tile([0.5, 1], (len(times), 1))

    expected = delta_method(results, frame, fixed, area)
    assert_close(curves.rmst(10).loc["p", ["estimate", "se"]], expected, rtol=1e-7)
    expected = delta_method(
        results, frame, fixed, lambda t, h: np.exp(h[t <= 3][-1] - h[t <= 9][-1])
    )
    assert_close(curves.given(3).summary_frame(9).loc[0, ["survival", "se"]], expected, rtol=1e-7)
    assert (curves.given(3).survival([0, 3]) == 1).all().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entry": [0, 4, 6]}, "a gap"),
        ({"entry": [0, 2, 6]}, "an overlap"),
        ({"x": [1, None, 1]}, "missing"),
    ],
)
def test_broken_paths_are_refused(frame, change, message):
    with pytest.raises(DataError, match=message):
        cox(formula_with(entry=True), frame).conditional_survival(PATH.assign(**change), id="id")


def test_a_path_may_cross_strata(frame):
    pieces = split_episodes(frame, [4], "time", "event")
    results = cox("Surv(start, time, event) ~ x:strata(episode)", pieces)
    path = {"id": 1, "start": [0, 4], "time": [4, 20], "episode": [1, 2], "x": 0.5}
    apart = results.conditional_survival(path).cumhaz([4, 10])
    expected = apart.loc[4, 0] + apart.loc[10, 1]
    assert_close(results.conditional_survival(path, id="id").cumhaz(10), expected)


def test_predictions_agree_with_the_curves(frame):
    results = cox(formula_with(strata=True, offset=True), frame)
    linear = NEW[["x", "z"]] @ results.params + NEW.off
    assert_close(results.predict(NEW), linear)
    assert_close(results.predict(NEW, "hazard_ratio"), np.exp(linear))
    baseline = results.baseline_survival().survival([2, 7])[NEW.g].to_numpy()
    survival = results.predict(NEW, "survival", [2, 7])
    assert_close(survival, (baseline ** np.exp(linear.values)).T)
    assert_close(results.conditional_survival(NEW).survival([2, 7]).T, survival)
    assert_close(results.predict(NEW, "cumhaz", 7), -np.log(survival[7]))
    assert_close(results.predict(frame, "expected"), results.resid_coxsnell)
    late = cox(formula_with(strata=True, entry=True, offset=True), frame)
    assert_close(late.predict(frame, "expected"), late.resid_coxsnell)
    assert_close(results.predict(which="survival"), np.exp(-results.resid_coxsnell))
    assert survival.index.tolist() == ["p", "q"]
    with pytest.raises(ValueError, match="times has no effect"):
        results.predict(NEW, times=3)


def test_the_model_without_covariates_gives_nelson_aalen(frame):
    found = cox(formula_with("1", True, True), frame).baseline_survival().summary_frame([1, 5, 9])
    expected = nelson_aalen(formula_with("g", entry=True), frame).summary_frame([1, 5, 9])
    assert_close(found, expected[found.columns])


@pytest.fixture(params=["cox", "kaplan_meier"])
def curves(request, frame):
    if request.param == "cox":
        return cox(formula_with(strata=True), frame).conditional_survival(NEW)
    return kaplan_meier(formula_with("z"), frame)


def test_steps_are_right_continuous_and_keep_their_last_value(curves):
    values = curves.survival([-1, 0, 2 - 1e-6, 2, 2 + 1e-6, 1e3, 1e9]).to_numpy()
    assert (values[:2] == 1).all()
    assert (values[2] > values[3]).any()
    assert (values[3] == values[4]).all()
    assert (values[5:] == curves.survival().to_numpy()[-1]).all()


def test_a_value_does_not_depend_on_the_other_times(curves):
    alone = curves.summary_frame(5)
    among = curves.summary_frame([9, 5, 1.5, 5.5]).query("time == 5").reset_index(drop=True)
    pd.testing.assert_frame_equal(alone, among)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda c: c.summary_frame(alpha=1), "alpha must be"),
        (lambda c: c.summary_frame(conf_type="logit"), "conf_type must be one of"),
        (lambda c: c.quantile(50), "q must be"),
        (lambda c: c.rmst(0), "tau must be positive"),
        (lambda c: c.survival([*range(9), np.nan]), "times must be finite.*got nan"),
        (lambda c: c.survival("soon"), "times must be finite"),
        (lambda c: c.given([1, 2]), "must be one time"),
    ],
)
def test_bad_curve_arguments(curves, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(curves)


@pytest.mark.parametrize("q", [0.02, 0.5, 0.97])
def test_the_search_for_many_quantiles_finds_the_first_crossings(q):
    data = random_frame(2, 1500, tied=False)
    curves = cox(formula_with(strata=True, entry=True), data).conditional_survival(data[:700])
    table, found = curves.summary_frame(), curves.quantile(q)
    for name, column in {"estimate": "survival", "lower": "lower", "upper": "upper"}.items():
        first = table[table[column] <= 1 - q].groupby("curve")["time"].first()
        assert_close(found[name], first.reindex(found.index))


def test_one_horizon_for_many_rows_builds_no_table():
    data = datasets.simulate(60_000)
    results = cox("Surv(time, event) ~ x1 + x2", data)
    curves = results.conditional_survival(data)
    expected = results.baseline_survival().survival(1.0).iloc[0, 0] ** np.exp(results.predict())
    assert_close(curves.survival(1.0), expected)
    with pytest.raises(ValueError, match="Pass fewer `times`"):
        curves.survival()
