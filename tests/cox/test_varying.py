"""tvc() equals the fit to rows that are split at every event."""

import numpy as np
import pandas as pd
import pytest
from reference.cases import CASES, answer, name_of
from reference.data import load
from support import assert_close, cox, random_frame

import coxformula as cf
from coxformula.exceptions import DataError, FormulaError

SPLINE = "ns(log({0}), knots=c(1, 2), Boundary_knots=c(0, 3))"
TERMS = {
    "tvc(x)": "I(x * time)",
    "tvc(x, log(t)) + tvc(age, sqrt(t))": "I(x * log(time)) + I(age * sqrt(time))",
    "tvc(z, t > 5)": "I(z * (time > 5))",
    "tvc(x, cut(t, c(0, 3, 8, Inf)))": "I(x * (time > 3) * (time <= 8)) + I(x * (time > 8))",
    f"tvc(x, {SPLINE.format('t')})": f"x:{SPLINE.format('time')}",
    f"tvc(arm, {SPLINE.format('t')})": " + ".join(
        f"I(1 * (arm == '{a}')):{SPLINE.format('time')}" for a in "bc"
    ),
}


@pytest.mark.filterwarnings("ignore:A test is NaN")  # that of x, whose trend is tvc(x)
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(("ties", "tied"), [("breslow", False), ("efron", True)])
def test_split_rows(term, ties, tied):
    data = random_frame(3, 200, tied).query("time > 0.3").reset_index(names="row")
    data["time"] = np.where(data.event, data.time.clip(upper=30), data.time)
    data = data.query("entry < time")
    pieces = cf.split_episodes(data, "events", "time", "event", "entry")
    formula = "Surv(entry, time, event) ~ arm + x + strata(g) + offset(off) + cluster(row) + "
    ours, split = (
        cox(formula + right, rows, ties=ties, weights="w")
        for right, rows in ((term, data), (TERMS[term], pieces))
    )
    mine, theirs = (
        np.argsort(fit.params.to_numpy()) for fit in (ours, split)
    )  # factors come first
    assert_close(ours.summary_frame().iloc[mine], split.summary_frame().iloc[theirs], 1e-6)
    assert_close([ours.llf, ours.score_test().statistic], [split.llf, split.score_test().statistic])
    assert_close(ours.resid_martingale, split.resid_martingale.groupby(level=0).sum(), 1e-7)
    assert_close(ours.resid_schoenfeld.iloc[:, mine], split.resid_schoenfeld.iloc[:, theirs], 1e-7)
    assert_close(ours.ph_test("identity").iloc[0], split.ph_test("identity").iloc[0], 1e-5)
    assert_close(ours.baseline_hazard().cumhaz, split.baseline_hazard().cumhaz, 1e-7)
    new = data[:2].assign(entry=0, time=30)
    path = cf.split_episodes(new, data.time[data.event == 1], "time", "event", "entry")
    found, expected = (
        c.summary_frame([2, 9])[["survival", "se"]]
        for c in (ours.conditional_survival(new), split.conditional_survival(path, id="row"))
    )
    assert_close(found, expected, 1e-7)
    assert_close(ours.predict(new.assign(time=9), "survival"), expected.survival[1::2], 1e-7)


@pytest.mark.parametrize("case", CASES["tt"], ids=name_of)
def test_against_r(case):
    formula, data = "Surv(time, {}) ~ x + z + tvc(x, log(t)) + tvc(z)", load(case["study"])
    if case["ties"] == "crr":
        results = cf.FineGrayModel.from_formula(formula.format("cause"), data).fit()
    else:
        results = cox(formula.format("cause == 1"), data, ties=case["ties"])
    assert_close(
        [results.params, results.bse], [answer("tt", case)[k] for k in ("params", "se")], 1e-6
    )


def test_the_curve_of_a_coefficient():
    results = cox(
        "Surv(time, event) ~ arm + tvc(arm, log(t)) + x + tvc(x, cut(t, c(0, 4, Inf)))",
        random_frame(0, 200),
    )
    curve, test = (
        results.coefficient_curve("arm[T.b]", [np.e]),
        results.t_test(np.array([[1, 0, 1, 0, 0, 0]])),
    )
    assert_close([curve.estimate[0], curve.se[0]], [test.effect[0], test.sd.item()])
    assert results.coefficient_curve("arm", [1]).coefficient.tolist() == ["arm[T.b]", "arm[T.c]"]
    steps = cox(
        "Surv(time, event) ~ arm + tvc(arm, log(t)) + tvc(x, cut(t, c(0, 4, Inf)))",
        random_frame(0, 200),
    )
    assert_close(results.coefficient_curve("x", [4, 5]).estimate, steps.params[-2:], 1e-7)
    pytest.importorskip("matplotlib")
    assert_close(
        steps.plot_coefficient("x").get_lines()[-1].get_ydata()[[0, -1]], steps.params[-2:]
    )


@pytest.mark.parametrize(
    ("right", "error", "words"),
    [
        ("tvc(x, t > age)", FormulaError, "'age' is a column"),
        ("tvc(x + z, t)", FormulaError, "one variable"),
        ("tvc(x, log(t - 1))", DataError, "no finite"),
        ("tvc(x, cut(t, c(0, 3, 5)))", DataError, "covers every time"),
        ("tvc(x) + frailty(id)", NotImplementedError, "frailty"),
        ("tt(x)", FormulaError, "tvc"),
    ],
)
def test_refusals(right, error, words):
    with pytest.raises(error, match=words):
        cox(f"Surv(time, event) ~ {right}", random_frame())


def test_other_estimators_refuse_it_and_a_function_of_that_name_wins():
    for call in (cf.AFTModel.from_formula, cf.kaplan_meier, cf.CompetingRisksModel.from_formula):
        with pytest.raises(FormulaError, match="does not take tvc"):
            call("Surv(time, event) ~ tvc(z)", random_frame())
    own = cf.CoxPHModel.from_formula(
        "Surv(time, event) ~ tvc(x)", random_frame(), eval_env={"tvc": pd.Series.abs}
    )
    assert_close(own.fit().params, cox("Surv(time, event) ~ abs(x)", random_frame()).params)
