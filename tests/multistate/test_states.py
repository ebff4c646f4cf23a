"""Several states: closed forms, reductions, errors against derivatives, and faults."""

import numpy as np
import pandas as pd
import pytest
from reference.data import competing, illness
from support import assert_close, cox, gradient

import coxformula as cf
from coxformula.exceptions import DataError, DataWarning

TIMES, NEW = [2, 6], {"x": [0.5, -1], "z": [1, 0], "g": [0, 1]}
ILLNESS = {"id": "id", "state": "state", "censored": "none"}


def test_tied_causes_and_a_censoring_in_closed_form():
    data = pd.DataFrame({"time": [1, 2, 2, 2, 3, 4], "cause": [1, 1, 2, 0, 2, 0]})
    curves = cf.aalen_johansen("Surv(time, cause) ~ 1", data.sample(frac=1, random_state=0))
    assert_close(curves.probability(1, [1, 2, 3]), [1 / 6, 1 / 3, 1 / 3])
    assert_close(curves.probability(2, [1, 2, 3]), [0, 1 / 6, 5 / 12])
    assert_close(curves.time_in_state(4).estimate, [31 / 12, 5 / 6, 7 / 12])
    assert_close(curves.summary_frame(1).se, [np.sqrt(5 / 216)] * 2 + [0])
    assert repr(curves).splitlines()[1].split()[:5] == ["n", "to", "1", "to", "2"]


def test_a_state_that_all_have_left_is_empty():
    data = {"state": ["well"] * 7 + ["ill"] * 3, "to": ["ill"] * 4 + ["dead"] * 6}
    data["time"] = [1] * 7 + [2, 3, 4]
    curves = cf.aalen_johansen("Surv(time, to) ~ 1", data, None, id=range(10), state="state")
    assert_close([curves.probability(s, 0) for s in ("well", "ill", "dead")], [0.7, 0.3, 0])
    assert (curves.probability("well", [1, 2, 9]) == 0).all(axis=None)


def test_one_and_two_are_causes_where_nobody_is_censored():
    data = {"entry": [0, 0, 0, 1], "time": [1, 2, 3, 4], "cause": [1, 2, 1, 2]}
    with pytest.warns(DataWarning, match="censored=0 is not among"):
        curves = cf.aalen_johansen("Surv(entry, time, cause) ~ 1", data)
    assert_close(curves.probability(1, 4), 1 / 3 + 2 / 9)
    with pytest.raises(DataError, match="censored=0 is not among"):
        cf.aalen_johansen("Surv(time, cause) ~ 1", data | {"cause": ["a", "alive", "b", "a"]})


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_one_cause_is_kaplan_meier_and_cox(ties):
    data = competing().eval("cause = cause > 0").astype({"cause": int})
    left = "Surv(entry, time, cause) ~ "
    plain = cox(left + "x + z + strata(g)", data, ties=ties)
    causes, fine_gray = (
        kind.from_formula(left + "x + z + strata(g)", data, ties=ties).fit(cov_type="nonrobust")
        for kind in (cf.CompetingRisksModel, cf.FineGrayModel)
    )
    pairs = [
        (
            cf.aalen_johansen(left + "g", data),
            cf.kaplan_meier(left + "g + cluster(index)", data.reset_index()),
        )
    ]
    for results in (causes, fine_gray):
        assert_close([results.params, results.bse], [plain.params, plain.bse])
        pairs.append((results.cumulative_incidence(NEW), plain.conditional_survival(NEW)))
    for ours, theirs in pairs:
        found, expected = ours.summary_frame(TIMES).query("state == 1"), theirs.summary_frame(TIMES)
        assert_close([found.probability, found.se], [1 - expected.survival, expected.se])


def test_jackknife_errors_are_derivatives_in_the_weights():
    data = illness(n=25)

    def areas(weights):
        options = ILLNESS | {"weights": weights[data.id] * data.w}
        return cf.aalen_johansen("Surv(entry, time, to) ~ 1", data, **options).time_in_state(9)

    slopes = gradient(lambda weights: areas(weights).estimate.to_numpy(), np.ones(25))
    assert_close(areas(np.ones(25)).se, np.linalg.norm(slopes, axis=1), 1e-6)


def test_fine_gray_errors_with_late_entry_are_near_the_derivatives_in_the_weights():
    """Only near: the censoring's share follows cmprsk, which linearises log G."""
    data, groups = competing(1), np.arange(len(competing(1))) % 30

    def fit(weights):
        formula, own = "Surv(entry, time, cause) ~ x + z", weights[groups] * data.w
        return cf.FineGrayModel.from_formula(formula, data, weights=own).fit(groups=groups)

    slopes = gradient(lambda weights: fit(weights).params.to_numpy(), np.ones(30))
    assert_close(fit(np.ones(30)).bse, np.linalg.norm(slopes, axis=1), 5e-3)


def test_fine_gray_rows_of_one_subject_can_be_cut():
    data = competing().reset_index(names="who")
    pieces = cf.split_episodes(data, [1, 3, 5], "time", "cause", "entry", censored=0)
    whole, cut = (
        cf.FineGrayModel.from_formula("Surv(entry, time, cause) ~ x + z", rows, id="who").fit()
        for rows in (data, pieces)
    )
    assert_close([cut.params, cut.bse], [whole.params, whole.bse])
    assert "subdistribution hazard ratio" in cut.summary().as_text().lower()


def test_predictions_far_out_stay_probabilities():
    data = competing()[:40]
    data = data[(data.g == 0) | (data.cause != 2)]
    results = cf.CompetingRisksModel.from_formula("Surv(time, cause) ~ x + strata(g)", data).fit()
    new, times = pd.DataFrame({"x": [4, -4, 40, 0], "g": [0, 0, 0, 1]}), np.arange(30)
    curves = results.cumulative_incidence(new)
    table = np.array([curves.probability(state, times) for state in curves.states])
    assert table.min() >= 0 and np.diff(table[1:], axis=1).min() > -1e-12
    assert_close(table.sum(axis=0), np.ones((30, 4)))
    assert not table[2, :, 3].any()
    assert_close(results.cumulative_incidence(new[1:2]).probability(1, times), table[1, :, 1])


def test_the_test_of_equal_effects_is_the_fit_with_a_shared_one():
    free, shared = (
        cf.CompetingRisksModel.from_formula(
            "Surv(time, cause) ~ x + z", competing(), shared=s
        ).fit()
        for s in (None, ["x"])
    )
    test = free.equality_test("x", "lr")
    assert_close([test.statistic, test.df], [2 * (free.llf - shared.llf), 2])
    assert_close(free.equality_test("x").statistic, test.statistic, 0.1)
    plain = cox("Surv(time, cause == 2) ~ x + z", competing())
    assert_close(free.transition(2).ph_test(), plain.ph_test(), 1e-6)


def test_independent_curves_differ_with_the_sum_of_their_variances():
    curves = cf.aalen_johansen("Surv(time, cause) ~ z", competing())
    table, found = curves.summary_frame(6).query("state == 1"), curves.compare(6, state=1)
    assert_close([found.estimate, found.se], [np.diff(table.probability), [np.hypot(*table.se)]])


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ((3, 5, "ill", "dead"), "a gap"),
        ((1, 5, "ill", "dead"), "overlap"),
        ((2, 5, "well", "dead"), "a jump of state"),
        ((2, 5, "dead", "none"), "a row after an absorbing state"),
        ((2, 2, "ill", "dead"), "two transitions at one time"),
    ],
)
@pytest.mark.parametrize("call", [cf.aalen_johansen, cf.MultiStateModel.from_formula])
def test_a_fault_in_a_history_is_named(call, row, fault):
    columns, first = ["entry", "time", "state", "to"], "dead" if row[2] == "dead" else "ill"
    faulty = pd.DataFrame([(0, 2, "well", first), row], columns=columns).assign(id=777, g=0)
    with pytest.raises(DataError, match=fault) as caught:
        call(
            "Surv(entry, time, to) ~ g",
            pd.concat([illness(), faulty], ignore_index=True),
            **ILLNESS,
        )
    assert "777" in str(caught.value)


def test_plots_draw_the_probabilities():
    pytest.importorskip("matplotlib")
    curves = cf.aalen_johansen("Surv(time, cause) ~ z", competing())
    ends = [line.get_ydata()[-1] for line in curves.plot(states=[2], at_risk=True).get_lines()[:2]]
    assert_close(ends, curves.probability(2).iloc[-1])
    assert [len(ax.collections) for ax in curves.plot(stacked=True)] == [3, 3]
