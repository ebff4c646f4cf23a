"""Changes to the data that must change no result."""

import numpy as np
import pandas as pd
import pytest
from estimators import ESTIMATORS, REGRESSIONS, every_estimator, every_model
from support import assert_close, cox, formula_with, random_frame

from coxformula import kaplan_meier, logrank_test, split_episodes


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name not in REGRESSIONS])
@pytest.mark.parametrize("seed", range(3))
def test_order_cuts_and_weights_without_a_model(name, seed):
    """The regressions have these in their contract."""
    run, data = ESTIMATORS[name], random_frame(seed, 120)
    data.loc[::7, ["k", "arm"]] = [0, "only here"]
    expected = run(data.loc[data.index.repeat(data.k)])
    pieces = split_episodes(data, [1, 2.7, 5, 11], "time", "event", "entry")
    for same in (data.sample(frac=1, random_state=seed), pieces):
        assert_close(run(same, weights="k"), expected)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_cutting_rows_keeps_curves_and_diagnostics(frame, ties):
    def numbers(data):
        results = cox(formula_with("x + z + cluster(id)", True, True), data, ties=ties, weights="w")
        curves = results.conditional_survival(frame[:3]).summary_frame([2, 6])
        by_subject, found = results.resid_martingale.groupby(level=0).sum(), results.concordance()
        tests = results.ph_test()["statistic"]
        return np.r_[curves.survival, curves.se, by_subject, tests, found.estimate, found.se]

    assert_close(numbers(split_episodes(frame, "events", "time", "event", "entry")), numbers(frame))


@every_estimator
def test_weight_zero_is_no_row(frame, run):
    frame.loc[::7, ["k", "arm"]] = [0, "only here"]
    assert_close(run(frame, weights="k"), run(frame[frame.k > 0], weights="k"))


@pytest.mark.parametrize("ties", ["breslow", "efron", "exact"])
@pytest.mark.parametrize("unit", [1e-9, 1 / 365.25, 0.1, 86_400e3])
def test_time_units_and_rounding(frame, ties, unit):
    """Half the times are built by addition, so that equal ones differ in the last digit."""
    time = np.where(frame.index % 2, frame.time * unit, (frame.time - 1) * unit + unit)
    other, formula = (
        frame.assign(time=time, entry=frame.entry * unit),
        formula_with("z", True, True),
    )
    assert_close(cox(formula, other, ties=ties).params, cox(formula, frame, ties=ties).params)
    assert_close(logrank_test(formula, other).z, logrank_test(formula, frame).z)
    survival = kaplan_meier(formula, other).survival(np.array([3, 6]) * unit)
    assert_close(survival, kaplan_meier(formula, frame).survival([3, 6]))


def test_near_equal_times_are_tied_unless_that_is_turned_off():
    data = {"time": [0.1 + 0.2, 0.3, 1, 2], "x": [1, 0, 1, 0]}
    assert len(cox("Surv(time) ~ x", data).baseline_hazard()) == 3
    assert len(cox("Surv(time) ~ x", data, time_tol=0).baseline_hazard()) == 4


@every_model
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (2000, 1), (0, 1e-9), (0, 1e9)])
def test_shifted_and_scaled_covariates(frame, kind, shift, scale):
    def numbers(data):
        results = kind.from_formula(formula_with("age + z", True, True), data).fit()
        curves = results.conditional_survival(data[:3])
        tests = [results.hypothesis_tests(h)["statistic"] for h in (None, "age")]
        parts = [*tests, curves.summary_frame([2, 6])[["survival", "se"]], curves.rmst(5)]
        assert results.converged and results.summary().as_text()
        return np.hstack([*map(np.ravel, parts), results.wald_test("age, z").statistic])

    assert_close(numbers(frame.assign(age=frame.age * scale + shift)), numbers(frame), rtol=1e-7)


@pytest.mark.parametrize("ties", ["breslow", "efron", "exact"])
def test_strata_with_no_event_or_one_row_add_nothing(frame, ties):
    extra = frame[:4].assign(g=[7, 7, 7, 8], event=[0, 0, 0, 1])
    results = cox(formula_with(strata=True), pd.concat([frame, extra]), ties=ties)
    expected = cox(formula_with(strata=True), frame, ties=ties)
    assert_close([results.params, results.bse], [expected.params, expected.bse])
    assert results.baseline_survival().survival(100)[7].item() == 1


def test_time_zero_is_at_risk(frame):
    earlier = frame.assign(time=frame.time - 1)
    assert (earlier.time[earlier.event == 1] == 0).any()
    assert_close(cox(formula_with(), earlier).params, cox(formula_with(), frame).params)
    survival = kaplan_meier(formula_with("1"), earlier).survival(0)
    assert_close(survival, kaplan_meier(formula_with("1"), frame).survival(1))
