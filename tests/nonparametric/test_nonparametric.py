"""Kaplan-Meier, the risk table and the log-rank test."""

from itertools import product

import brute_force
import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import survdiff
from support import assert_close, cox, formula_with, random_frame

from coxformula import kaplan_meier, logrank_test, nelson_aalen, risk_table
from coxformula.exceptions import DataError, FormulaError, InferenceWarning

WEIGHTINGS = [
    ("logrank", 0, 0),
    ("gehan", 0, 0),
    ("tarone-ware", 0, 0),
    ("peto", 0, 0),
    ("fleming-harrington", 0.5, 2),
]


def test_without_censoring_the_curve_is_the_share_left():
    curve = kaplan_meier("Surv(time) ~ 1", {"time": [1, 2, 3, 4]})
    table, left = curve.summary_frame(conf_type="plain"), np.array([0.75, 0.5, 0.25, 0])
    assert_close(table["survival"], left)
    assert_close(table["se"][:3], np.sqrt(left * (1 - left) / 4)[:3])
    assert (table["upper"][0], table["lower"][2]) == (1, 0)
    assert curve.quantile()["estimate"].item() == 2.5
    assert_close(curve.rmst(10)["estimate"], 2.5)
    assert_close(curve.given(1).survival([2, 3]), [2 / 3, 1 / 3])


def test_counts_of_millions_do_not_overflow():
    data = {"time": [1, 2], "event": [1, 0], "n": np.array([2e9, 2e9], dtype=np.int32), "a": [0, 1]}
    table = kaplan_meier("Surv(time, event) ~ 1", data, weights="n").summary_frame(1)
    assert_close(table[["survival", "se"]], [0.5, np.sqrt(0.25 / 4e9)])
    assert table["n_risk"].item() == 4_000_000_000
    assert_close(logrank_test("Surv(time, event) ~ a", data, weights="n").statistic, 4e9 - 1)


def test_groups_come_in_sorted_or_category_order(frame):
    labels = kaplan_meier(formula_with("z + arm"), frame).labels
    assert labels[:4].tolist() == ["z=0, arm=a", "z=0, arm=b", "z=0, arm=c", "z=1, arm=a"]
    assert kaplan_meier(formula_with("strata(z, arm)"), frame).labels.equals(labels)
    frame["arm"] = pd.Categorical(frame.arm, ["c", "empty", "a", "b"])
    curves = kaplan_meier(formula_with("arm"), frame)
    assert curves.labels.tolist() == ["c", "a", "b"]
    alone = kaplan_meier(formula_with("1"), frame, subset=frame.arm == "a")
    assert_close(curves.survival([2, 6])["a"], alone.survival([2, 6]))


def test_printing_shows_counts_and_medians(gehan):
    lines = repr(kaplan_meier("Surv(time, cens) ~ treat", gehan)).splitlines()
    assert lines[1].split() == ["n", "events", "median", "lower", "95%", "upper", "95%"]
    assert lines[3].split() == ["6-MP", "21", "9", "23", "13", "NaN"]
    assert lines[4].split() == ["control", "21", "21", "8", "4", "11"]


def test_a_group_without_events_stays_at_one(frame):
    with pytest.warns(InferenceWarning, match="no event"):
        curves = nelson_aalen(formula_with("z"), frame.assign(event=0))
    assert (curves.survival() == 1).all().all()
    assert curves.quantile().isna().all().all()
    assert_close(curves.rmst(5)[["estimate", "se"]], [[5, 0], [5, 0]])


@pytest.mark.parametrize("times", [None, [0, 0.5, 3, 2, 7.25, 1000]])
@pytest.mark.parametrize("cumulative", [False, True])
def test_risk_table_counts_the_rows(frame, times, cumulative):
    formula = formula_with("arm", entry=True)
    table = risk_table(formula, frame, times, "k", cumulative=cumulative)
    assert len(table) == (18 if times else len(frame.groupby(["arm", "time"])))
    for row in table.itertuples():
        own = frame[frame.arm == row.curve]
        ends = own.time <= row.time if cumulative else own.time == row.time
        assert row.n_risk == own.k[(own.entry < row.time) & (row.time <= own.time)].sum()
        assert (row.n_event, row.n_censor) == tuple(
            own.k[ends & (own.event == e)].sum() for e in (1, 0)
        )


def test_late_entry_lets_the_risk_set_grow():
    data = {"start": [0, 2, 2], "stop": [1, 3, 4]}
    assert risk_table("Surv(start, stop, stop > 0) ~ 1", data)["n_risk"].tolist() == [1, 2, 1]


@pytest.mark.parametrize("weighting", WEIGHTINGS, ids=lambda w: w[0])
@pytest.mark.parametrize(
    ("strata", "entry", "weights"), list(product((False, True), (False, True), (None, "k")))
)
def test_logrank_against_its_definition(frame, weighting, strata, entry, weights):
    rows = brute_force.columns(frame, strata, entry, weights)
    excess, variance = brute_force.logrank(rows, frame.arm.to_numpy(dtype=str), *weighting)
    formula = formula_with("arm", strata, entry)
    test = logrank_test(formula, frame, *weighting, weights=weights)
    assert_close(test.table["observed"] - test.table["expected"], excess)
    assert_close(test.statistic, excess[1:] @ np.linalg.solve(variance[1:, 1:], excess[1:]))
    assert (test.df, test.z) == (2, None)
    scores = np.array([0, 1, 5])
    trend = logrank_test(formula, frame, *weighting, {"c": 5, "a": 0, "b": 1}, weights)
    assert_close(trend.z, scores @ excess / np.sqrt(scores @ variance @ scores))
    assert trend.df == 1


@pytest.mark.parametrize(("ours", "theirs"), [("gehan", "gb"), ("tarone-ware", "tw")])
def test_weightings_against_statsmodels(frame, ours, theirs):
    expected = survdiff(frame.time, frame.event, frame.z, theirs, strata=frame.g)
    test = logrank_test(formula_with("z", strata=True), frame, ours)
    assert_close([test.statistic, test.pvalue], expected)


def test_logrank_is_the_score_test_of_the_exact_likelihood():
    data = random_frame(4)
    formula = formula_with("arm", strata=True, entry=True)
    expected = cox(formula, data, ties="exact").score_test().statistic
    assert_close(logrank_test(formula, data).statistic, expected)


def test_a_group_that_is_never_at_risk_costs_a_degree_of_freedom(frame):
    frame.loc[frame.arm == "c", ["time", "event"]] = [0.5, 0]
    test = logrank_test(formula_with("arm"), frame)
    without = logrank_test(formula_with("arm"), frame[frame.arm != "c"])
    assert_close([test.statistic, test.df], [without.statistic, 1])


@pytest.mark.parametrize(
    ("right", "options", "error", "message"),
    [
        ("1", {}, DataError, "two or more groups"),
        ("g + strata(g)", {}, DataError, "cannot be compared"),
        ("z + cluster(id, g)", {}, FormulaError, "CoxPHModel takes those"),
        ("z", {"weighting": "wilcoxon"}, ValueError, "weighting must be one of"),
        ("z", {"rho": 1}, ValueError, "need weighting='fleming-harrington'"),
        ("z", {"weighting": "fleming-harrington", "gamma": -1}, ValueError, "0 or more"),
        ("arm", {"trend": [1, 2]}, ValueError, "a number for each of the groups"),
    ],
)
def test_bad_logrank_input(frame, right, options, error, message):
    with pytest.raises(error, match=message):
        logrank_test(formula_with(right), frame, **options)


@pytest.mark.parametrize("right", ["arm", "arm + strata(site)", "dose + arm"])
@pytest.mark.parametrize("weights", [None, "count"])
def test_merging_equal_rows_changes_nothing(right, weights):
    """Many rows with few times are merged, unless they have a start."""
    rng, n = np.random.default_rng(0), 9_000
    data = pd.DataFrame(
        {
            "start": 0,
            "time": 0.1 * rng.geometric(0.1, n) * rng.choice([1, 1 + 1e-13], n),
            "event": rng.integers(0, 2, n),
            "arm": pd.Categorical(rng.choice(["b", "a", None], n), ["b", "unused", "a"]),
            "dose": rng.choice([2.5, 0.1], n),
            "site": rng.choice(["y", "x", "z"], n),
            "count": rng.integers(0, 4, n),
        }
    )
    formulas = [f"Surv({start}time, event) ~ {right}" for start in ("", "start, ")]
    merged, plain = (kaplan_meier(formula, data, weights) for formula in formulas)
    pd.testing.assert_frame_equal(merged.summary_frame(), plain.summary_frame(), rtol=1e-12)
    assert repr(merged) == repr(plain)
    merged, plain = (logrank_test(formula, data, "peto", weights=weights) for formula in formulas)
    pd.testing.assert_frame_equal(merged.table, plain.table, rtol=1e-12)
    assert_close(merged.statistic, plain.statistic)
