"""State probabilities give no number where the data give none; and many causes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from reference.data import competing, illness
from support import assert_close

import coxformula as cf
from coxformula.exceptions import InferenceWarning, SizeLimitError
from coxformula.multistate.predicted import PredictedStates

STAYS = "Surv(entry, time, to)"
VALUES = ["probability", "se"]


def fit(data, right="x", **options):
    return cf.MultiStateModel.from_formula(
        f"{STAYS} ~ {right}", data, id="id", state="state", censored="none", **options
    ).fit()


def estimate(data, right="1"):
    return cf.aalen_johansen(f"{STAYS} ~ {right}", data, "none", id="id", state="state")


@pytest.fixture(scope="module")
def never_ill():
    """No one of arm a is seen while ill."""
    data = illness(n=300)
    data["arm"] = np.array(list("abc"))[data.id % 3]
    has_been_ill = (data.state == "ill").groupby(data.id).cummax()
    return data[~(has_been_ill & (data.arm == "a"))]


NEW = pd.DataFrame({"x": 0.0, "arm": list("abc")})


@pytest.mark.filterwarnings("ignore:Omitted as redundant")
@pytest.mark.parametrize("right", ["arm", "x + strata(arm)", "x + arm + I(2 * x)"])
def test_a_level_never_seen_in_a_state(right, never_ill):
    results = pickle.loads(pickle.dumps(fit(never_ill, right)))
    for state in ("well", "ill"):
        with pytest.warns(InferenceWarning, match="NaN for row 0.*at risk of 'ill->"):
            curves = results.state_probabilities(NEW, state)
        assert curves.probability("dead", [5]).isna().to_numpy().tolist() == [[True, False, False]]
        assert curves.summary_frame([5]).query("curve == 0")[VALUES].isna().all(axis=None)
        assert curves.time_in_state(5).query("curve == 0").estimate.isna().all()
    if "strata" not in right:
        with pytest.warns(InferenceWarning, match="NaN for row 0"):
            assert results.predict(NEW).isna().loc[0].to_dict() == {
                label: label.startswith("ill") for label in results.predict().columns
            }
        with pytest.warns(InferenceWarning, match="NaN for row 0"):
            linear = results.transition("ill->dead").predict(NEW)
        assert linear.isna().tolist() == [True, False, False]


def test_a_shared_coefficient_or_a_state_out_of_reach_gives_a_prediction(never_ill):
    shared = fit(never_ill, "arm", shared="arm").state_probabilities(NEW, "ill")
    assert shared.probability("dead", [5]).notna().all(axis=None)
    data = never_ill.assign(
        to=never_ill.to.mask((never_ill.arm == "a") & (never_ill.to == "ill"), "none")
    )
    curves = fit(data, "x + strata(arm)").state_probabilities(NEW[:1], "well")
    assert curves.probability("ill", [5]).iloc[0, 0] == 0
    assert curves.probability("dead", [5]).iloc[0, 0] > 0


def test_a_start_after_all_follow_up_gives_no_prediction():
    with pytest.warns(InferenceWarning, match="NaN for row 0"):
        fit(illness()).state_probabilities({"x": 0}, "ill", start=1000)


@pytest.mark.parametrize(
    "curves_of",
    [
        lambda data: estimate(data, "g"),
        lambda data: fit(data).state_probabilities({"x": [0, 1]}, "ill"),
    ],
    ids=["aalen-johansen", "predicted"],
)
def test_time_in_state_counts_from_the_earliest_entry(curves_of):
    data = illness()
    at_zero = curves_of(data)
    by_age = curves_of(data.assign(entry=data.entry + 62, time=data.time + 62))
    columns = ["estimate", "se"]
    assert_close(by_age.time_in_state(70)[columns], at_zero.time_in_state(8)[columns])
    assert_close(by_age.compare(tau=70)[columns], at_zero.compare(tau=8)[columns])
    assert by_age.probability("ill", [30, 62]).notna().sum(axis=1).tolist() == [0, 2]
    assert "counts from 62" in repr(by_age)
    assert_close(by_age.time_in_state(62)[columns], np.zeros((6, 2)))
    with pytest.raises(ValueError, match="tau cannot be before time 62"):
        by_age.time_in_state(60)


def test_time_in_state_counts_from_the_start_of_a_prediction():
    curves = fit(illness()).state_probabilities({"x": 0}, "ill", start=5)
    steps = curves.probability("ill", [5, 6, 7]).sum().item()  # the times are whole
    times = curves.time_in_state(8).set_index("state").estimate
    assert_close([times["ill"], times.sum()], [steps, 3])


def test_a_group_that_enters_much_later_is_reported():
    data = illness()
    late = data.assign(entry=data.entry + 4 * data.g, time=data.time + 4 * data.g)
    with pytest.warns(InferenceWarning, match="no one in 1 was observed before time 4"):
        estimate(late, "g").time_in_state(10)


def test_one_early_entrant_is_reported():
    data = illness()
    early = pd.DataFrame([{"id": -1, "entry": -2, "time": -1, "state": "well", "to": "dead"}])
    with pytest.warns(InferenceWarning, match="by time -1, before most enter"):
        estimate(pd.concat([early, data]))


def test_a_move_into_the_state_itself():
    data = competing(1).assign(state="alive")
    data["to"] = np.array(["alive", "a", "b", "b"])[data.cause]
    model = cf.MultiStateModel.from_formula(
        "Surv(time, to) ~ x", data, state="state", censored=None
    )
    curves = model.fit().state_probabilities({"x": 0})
    censored = cf.CompetingRisksModel.from_formula("Surv(time, to) ~ x", data, censored="alive")
    expected = censored.fit().cumulative_incidence({"x": 0})
    assert_close(curves.probability("alive", [3]), expected.probability("initial", [3]))
    assert_close(curves.probability("a", [3]), expected.probability("a", [3]))


def test_state_probabilities_along_a_path():
    results = fit(illness())
    path = pd.DataFrame({"who": 1, "entry": [2, 5], "time": [5, 9], "x": [-1.0, 1.0]})
    curves = results.state_probabilities(path, "well", id="who")
    first = results.state_probabilities({"x": -1}, "well", start=2)
    assert_close(*(own.summary_frame([4])[VALUES] for own in (curves, first)))
    assert_close(*(own.time_in_state(5)[["estimate", "se"]] for own in (curves, first)))
    chained = sum(  # Chapman and Kolmogorov
        first.probability(state, [5]).iloc[0, 0]
        * results.state_probabilities({"x": 1}, state, start=5).probability("ill", [9]).iloc[0, 0]
        for state in ("well", "ill")
    )
    assert_close(curves.probability("ill", [1, 9, 10]), [np.nan, chained, np.nan])
    assert "counts from 2." in repr(curves)
    two_starts = results.state_probabilities(path.assign(who=[1, 2]), "well", id="who")
    assert "counts from the start of each path" in repr(two_starts)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_closed_form_for_causes_equals_the_matrix_products(seed, monkeypatch):
    model = cf.CompetingRisksModel.from_formula(
        "Surv(entry, time, cause) ~ x + z + strata(g)", competing(seed), shared="z"
    )
    results, new = model.fit(), {"x": [0, 1, 25], "z": 1, "g": [0, 0, 1]}

    def numbers():
        curves = results.cumulative_incidence(new)
        return [
            curves.summary_frame([9, 0, 2, 500])[VALUES],
            curves.time_in_state(9)[["estimate", "se"]],
            curves.compare([4])[["estimate", "se"]],
        ]

    closed = numbers()
    monkeypatch.setattr(PredictedStates, "_is_competing", False)
    for found, expected in zip(closed, numbers()):
        assert_close(found, expected, 1e-7)


@pytest.mark.parametrize("several_states", [False, True])
def test_many_causes_in_parts_equal_all_at_once(several_states, monkeypatch):
    data = illness().assign(
        to=lambda rows: rows.to.mask(rows.to == "dead", "d" + (rows.id % 11).astype(str))
    )
    if not several_states:
        data = data[data.state == "well"].drop_duplicates("id")

    def numbers():
        curves = pickle.loads(pickle.dumps(estimate(data, "g")))
        tables = [curves.summary_frame(), curves.time_in_state(9), curves.compare([4])]
        return repr(curves), [table.select_dtypes(float) for table in tables]

    text, in_parts = numbers()
    monkeypatch.setattr("coxformula.multistate.estimators._MOST_FINAL_STATES", 99)
    expected_text, at_once = numbers()
    assert text == expected_text
    for found, expected in zip(in_parts, at_once):
        assert_close(found, expected)


def test_matrices_and_curves_have_size_limits(monkeypatch):
    data = illness()
    results = fit(data)
    monkeypatch.setattr(cf.limits, "table_cells", 1000)
    for request in (
        lambda: estimate(data),
        lambda: results.state_probabilities({"x": 0}).summary_frame([5]),
        lambda: results.state_probabilities(data).time_in_state(5),
    ):
        with pytest.raises(SizeLimitError):
            request()


@pytest.mark.filterwarnings("ignore:These standard errors are approximate")
def test_a_stratum_that_enters_much_later_is_reported():
    data = illness()
    late = data.assign(entry=data.entry + 4 * data.g, time=data.time + 4 * data.g)
    results = fit(late, "x + strata(g)")
    results.remove_data()
    new = {"x": 0, "g": [0, 1]}
    predicted = pickle.loads(pickle.dumps(results)).state_probabilities(new, "well")
    with pytest.warns(InferenceWarning, match="no one in 1 was observed before time 4"):
        predicted.time_in_state(10)
    paths = new | {"entry": 0, "time": 10, "id": [0, 1]}
    along_paths = results.state_probabilities(paths, "well", id="id")
    causes = cf.CompetingRisksModel.from_formula(
        f"{STAYS} ~ x + strata(g)",
        late.sort_values("entry").groupby("id").head(1),
        censored="none",
        id="id",
    )
    adjusted = causes.fit().adjusted_incidence("g")
    for curves in (predicted, along_paths, adjusted, estimate(late, "g")):
        with pytest.warns(InferenceWarning, match="At time 3 that curve only repeats"):
            curves.compare([3, 6])
        curves.compare([6])
    results.state_probabilities(new, "well", start=5).time_in_state(10)


def test_one_transition_has_no_curve_for_a_stratum_never_at_risk(never_ill):
    results = pickle.loads(pickle.dumps(fit(never_ill, "x + strata(arm)").transition("ill->dead")))
    with pytest.warns(InferenceWarning, match="NaN in the stratum 'a'"):
        rows = NEW.assign(entry=0, time=5, id=[1, 2, 3])
        predictions = [
            results.conditional_survival(NEW).survival([5]),
            results.conditional_survival(rows, id="id").survival([5]),
            results.baseline_survival().survival([5]),
            results.predict(NEW, which="survival", times=5),
            results.predict(rows, which="expected"),
        ]
    for values in predictions:
        assert np.isnan(np.ravel(values)).tolist() == [True, False, False]
    assert results.predict(NEW).notna().all()


@pytest.mark.filterwarnings("ignore:The prediction is NaN in the stratum")
@pytest.mark.parametrize("options", [{}, {"at_risk": True}, {"kind": "loglog"}, {"ci": True}])
def test_a_stratum_never_at_risk_is_drawn_as_nothing(options, never_ill):
    curves = fit(never_ill, "x + strata(arm)").transition("ill->dead").baseline_survival()
    lines = {line.get_label(): line for line in curves.plot(**options).get_lines()}
    assert [len(lines[arm].get_xdata()) > 0 for arm in "abc"] == [False, True, True]
