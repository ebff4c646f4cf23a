"""Formulas that their author did not mean. Any warning that a test does not expect fails it."""

import re

import numpy as np
import pandas as pd
import pytest
from estimators import every_estimator, every_model
from support import assert_close, cox, formula_with, random_frame

from coxformula import AFTModel, CoxPHModel, kaplan_meier, split_episodes
from coxformula.exceptions import DataError, DataWarning, FormulaError, FormulaWarning


@every_estimator
@pytest.mark.parametrize("right", ["age | g", "x + z | arm", "z + (x | g)", "z || age"])
def test_a_bar_between_other_things_than_truth_values(frame, run, right):
    with pytest.raises(FormulaError, match=r"absorb\(g\).*frailty\(g\)"):
        run(frame, right=right)


@pytest.mark.parametrize("right", ["(1 + z | g)", "(0 + z | event)"])
def test_random_slopes_are_refused(frame, right):
    with pytest.raises(FormulaError, match="no random slopes"):
        cox(formula_with(right), frame)


def test_a_bar_between_truth_values_is_an_or(frame):
    expected = cox(formula_with("v"), frame.assign(v=(frame.age > 60) | (frame.z == 1))).params
    for right in ("age > 60 | z", "I((age > 60) * 5 | z)"):
        assert_close(cox(formula_with(right), frame).params, expected)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age + age^2", r"I\(age\^2\)"),
        ("age + age**3", r"I\(age\^3\)"),
        ("age * age", r"I\(age\^2\)"),
        ("age + age:age", r"I\(age\^2\)"),
        (". - stage - Diagyr - diagyr", "removes nothing.*Did you mean 'diagyr'"),
        ("age - stage", r"removes nothing.*I\(a - b\)"),
    ],
)
def test_an_operator_that_changes_nothing(larynx, right, message):
    for _ in range(2):  # the second time, the formula comes from the cache
        with pytest.warns(FormulaWarning, match=message):
            results = cox(f"Surv(time, delta) ~ {right}", larynx)
    assert results.params.index.tolist() == ["age"]


@pytest.mark.parametrize(
    ("right", "n_params"),
    [("(age + stage)^2", 3), ("age * stage - stage:age", 2), (". - diagyr - time", 2)],
)
def test_operators_that_work_are_silent(larynx, right, n_params):
    assert len(cox(f"Surv(time, delta) ~ {right}", larynx).params) == n_params


@pytest.mark.parametrize("right", ["age + -1", "age + (-1)", "age + (0)", "-1 + age"])
def test_spellings_of_no_intercept(larynx, right):
    assert AFTModel.from_formula(f"Surv(time, delta) ~ {right}", larynx).exog_names[0] == "age"


@every_model
@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("time", "age + age:log(time)"),
        ("time / 12", "age:I(time > 3)"),
        ("time", "age + offset(log(time))"),
        ("time", "time.rank()"),
    ],
)
def test_a_covariate_that_knows_the_future(larynx, kind, left, right):
    with pytest.warns(FormulaWarning, match="computed from the stop time.*split_episodes"):
        kind.from_formula(f"Surv({left}, delta) ~ {right}", larynx)


def test_groups_that_know_the_future(larynx):
    with pytest.warns(FormulaWarning, match="computed from the stop time"):
        kaplan_meier("Surv(time, delta) ~ I(time > 3)", larynx)


def test_rows_that_are_cut_finely_enough_do_not_know_the_future(larynx):
    formula = "Surv(start, time, delta) ~ age + age:log(time)"
    results = cox(formula, split_episodes(larynx, "events", "time", "delta"))
    assert round(results.pvalues.iloc[1], 2) == 0.85
    halves = split_episodes(larynx, [2], "time", "delta")
    cox("Surv(start, time, delta) ~ age:I(time > 2) + stage:log(start + 1)", halves)
    cox("Surv(end - age, delta) ~ age", larynx.assign(end=larynx.age + larynx.time))
    with pytest.warns(FormulaWarning):
        cox(formula, halves)


@pytest.fixture
def panel():
    spells = random_frame(n=60)[["time", "event", "x"]]
    return split_episodes(spells, range(1, 99), "time", "event", id="firm")


@every_model
def test_a_panel_without_its_start(panel, kind):
    remedy = r"Surv\(time - 1, time, event\)"
    with pytest.warns(FormulaWarning, match=remedy):
        kind.from_formula("Surv(time, event) ~ x + cluster(firm)", panel)
    with pytest.warns(FormulaWarning, match=remedy):
        kind.from_formula("Surv(time, event) ~ x", panel).fit(groups="firm")
    kind.from_formula("Surv(time - 1, time, event) ~ x + cluster(firm)", panel).fit()


def test_both_warnings_on_dask(panel):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(panel.reset_index(), npartitions=2)
    for right, message in (("cluster(firm)", "like a panel"), ("x:time", "from the stop time")):
        with pytest.warns(FormulaWarning, match=message):
            CoxPHModel.from_formula(f"Surv(time, event) ~ x + {right}", lazy)


def test_two_eyes_of_a_patient_are_no_panel():
    for seed in range(20):
        eyes = random_frame(seed, 60).assign(patient=np.arange(60) // 2)
        eyes["event"] *= eyes.index % 2  # at most one for each patient, at either time
        cox("Surv(time, event) ~ x + cluster(patient)", eyes)


@pytest.mark.parametrize("event", ["`vital status`", "1 - st"])
def test_every_choice_of_event_is_listed_and_works(frame, event):
    frame["vital status"], frame["st"] = np.where(frame.event, "Dead", "Alive"), frame.event + 1
    with pytest.raises(DataError) as caught:
        cox(f"Surv(time, {event}) ~ x", frame)
    choices = re.findall(r"Surv\(time, [^,]*? == \S+\)", str(caught.value))
    counts = {cox(f"{choice} ~ x", frame).n_events for choice in choices}
    assert counts == {frame.event.sum(), len(frame) - frame.event.sum()}


def test_pieces_of_events_coded_1_and_2_cannot_be_misread():
    spells = pd.DataFrame({"time": [5, 7, 9], "status": [2, 1, 2]})
    with pytest.warns(DataWarning, match="coded 1 and 2"):
        pieces = split_episodes(spells, [3], "time", "status")
    early = pieces[pieces.episode == 1].merge(pd.DataFrame({"episode": [1]}))
    with pytest.warns(DataWarning), pytest.raises(DataError, match="no events"):
        cox("Surv(start, time, status) ~ 1", early)
    for event in ("status == 2", "status - 1"):
        assert cox(f"Surv(start, time, {event}) ~ 1", pieces).n_events == 2
