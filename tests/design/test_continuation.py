"""Rows that continue each other are one subject's, or else the user is asked for id=."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from reference.data import competing, illness, load
from support import assert_close, cox, random_frame

import coxformula as cf
from coxformula.exceptions import DataError, FormulaWarning, InferenceWarning
from coxformula.risksets.continuation import Verdict, find_continuation
from coxformula.risksets.sample import Sample

STAYS = "Surv(entry, time, to)"
ASKS_FOR_ID = "may continue each other.*id="


def shuffled(data):
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


def cohort(seed, n, tick, late):
    """One row a subject. A proportion enters late, and the times are rounded to the tick."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0, 10, n) * (rng.random(n) < late)
    time = entry + rng.exponential(8, n)
    if tick:
        entry, time = np.floor(entry / tick) * tick, np.ceil(time / tick) * tick
    return pd.DataFrame({"id": range(n), "entry": entry, "time": time}).assign(
        event=rng.random(n) < 0.6
    )


def verdict(data):
    times = (data[name].to_numpy() for name in ("time", "event", "entry"))
    stop, event, start = times
    sample = Sample(stop, event.astype(bool), np.zeros((len(data), 0)), start)
    return find_continuation(sample, None, 1e-10).verdict


@pytest.mark.parametrize("n", [100, 3000])
@pytest.mark.parametrize("late", [0, 0.5, 1])
@pytest.mark.parametrize("tick", [0, 0.01, 1])
def test_cuts_are_told_from_delayed_entry(tick, late, n):
    for seed in range(3):
        whole = cohort(seed, n, tick, late)
        # Where half enter at 0 and times are whole, each late entry can be another row's exit.
        if (tick, late) != (1, 0.5):
            assert verdict(whole) is Verdict.SEPARATE
        # Among a hundred rows that all enter at whole times, a few cuts look like more entries.
        few_cuts = [] if (tick, late, n) == (1, 1, 100) else [[5], [2, 7, 13]]
        for cuts in [*few_cuts, range(1, 200)]:
            pieces = cf.split_episodes(whole, cuts, "time", "event", "entry")
            assert verdict(shuffled(pieces)) is Verdict.POSSIBLE


@pytest.mark.parametrize(("tick", "late"), [(0, 0), (0, 1), (0.01, 0), (0.01, 1), (1, 0)])
def test_cuts_at_each_subjects_own_time_are_found(tick, late):
    whole = cohort(0, 500, tick, late)
    middle = (whole.entry + whole.time) / 2
    changes = whole[["id"]].assign(time=np.ceil(middle / tick) * tick if tick else middle, x=1)
    assert verdict(shuffled(cf.merge_episodes(whole, changes, start="entry"))) is Verdict.POSSIBLE


@pytest.fixture(scope="module")
def stays():
    """All start well at time 0."""
    data = illness(n=400)
    first = data.groupby("id")[["entry", "state"]].transform("first")
    return shuffled(data[(first.entry == 0) & (first.state == "well")]).replace("well", "initial")


def test_aalen_johansen_finds_the_subjects_or_asks_for_them(stays):
    expected = cf.aalen_johansen(f"{STAYS} ~ 1", stays, "none", id="id")
    clustered = cf.aalen_johansen(f"{STAYS} ~ cluster(id)", stays, "none")
    pd.testing.assert_frame_equal(clustered.summary_frame([5]), expected.summary_frame([5]))
    assert "The rows of each 'id' follow each other" in repr(clustered)
    assert "Markov" in repr(expected)
    for options in ({}, {"state": "state"}):
        with pytest.warns(InferenceWarning, match=ASKS_FOR_ID):
            cf.aalen_johansen(f"{STAYS} ~ 1", stays, "none", **options)
    with pytest.warns(InferenceWarning, match=ASKS_FOR_ID):
        cf.aalen_johansen(f"{STAYS} ~ cluster(site)", stays.assign(site=stays.id % 50), "none")


def test_fine_gray_finds_the_subjects_or_asks_for_them():
    data = competing(1).assign(person=lambda rows: rows.index)
    pieces = shuffled(cf.split_episodes(data, [2, 5], "time", "cause", censored=0))
    expected = cf.FineGrayModel.from_formula("Surv(time, cause) ~ x", data).fit()
    formula = "Surv(start, time, cause) ~ x"
    clustered = cf.FineGrayModel.from_formula(f"{formula} + cluster(person)", pieces).fit()
    assert_close([clustered.params, clustered.bse], [expected.params, expected.bse])
    with pytest.warns(InferenceWarning, match=ASKS_FOR_ID), pytest.raises(DataError, match="id="):
        cf.FineGrayModel.from_formula(formula, pieces).fit()
    for right in ("x:C(episode)", "x:strata(episode)", "x + x:I(start >= 2)"):
        with pytest.warns(FormulaWarning, match=r"follows time.*tvc\(x, t > 2\)"):
            cf.FineGrayModel.from_formula(
                f"Surv(start, time, cause) ~ {right}", pieces, id="person"
            )


@pytest.fixture(scope="module")
def panel():
    """Person-periods with a frailty, and a covariate that changes in each."""
    rng, n = np.random.default_rng(0), 500
    rows = pd.DataFrame({"id": np.repeat(np.arange(n), 6), "t": np.tile(np.arange(1, 7), n)})
    rows["x"] = rng.normal(size=len(rows))
    frailty = np.where(rng.random(n) < 0.3, 0, rng.gamma(2, 0.5, n))[rows.id]
    rows["e"] = rng.random(len(rows)) < -np.expm1(-0.8 * frailty * np.exp(rows.x))
    return shuffled(rows[rows.groupby("id").e.cumsum() <= rows.e])


@pytest.mark.parametrize(
    ("model", "term", "options"),
    [
        (cf.DiscreteTimeModel, " + frailty()", {"baseline": "log(t)"}),
        (cf.ParametricPHModel, " + frailty(variance=1)", {}),
        (cf.ParametricPHModel, "", {"cure": "~ 1"}),
    ],
)
def test_a_frailty_or_cure_finds_the_subjects_or_asks_for_them(model, term, options, panel):
    formula = f"Surv(t - 1, t, e) ~ x{term}"
    expected = model.from_formula(formula, panel, id="id", **options).fit(cov_type="cluster")
    clustered = model.from_formula(f"{formula} + cluster(id)", panel, **options).fit()
    assert_close([clustered.params, clustered.bse], [expected.params, expected.bse])
    with pytest.warns(InferenceWarning, match=ASKS_FOR_ID):
        model.from_formula(formula, panel, **options).fit()


def test_averages_count_each_subject_once():
    data = random_frame(n=200).assign(person=lambda rows: rows.index)
    pieces = shuffled(cf.split_episodes(data, [1, 2, 4, 8], "time", "event"))
    expected = cox("Surv(time, event) ~ x + z + cluster(person)", data).adjusted_survival("z")
    clustered = cox("Surv(start, time, event) ~ x + z + cluster(person)", pieces)
    assert_close(
        *(
            curves.summary_frame([5])[["survival", "se"]]
            for curves in (clustered.adjusted_survival("z"), expected)
        )
    )
    unnamed = cox("Surv(start, time, event) ~ x + z", pieces)
    with pytest.warns(InferenceWarning, match=ASKS_FOR_ID):
        unnamed.adjusted_survival("z")
    with pytest.warns(InferenceWarning, match=ASKS_FOR_ID):
        unnamed.get_margeff("survival", 5)
    with pytest.warns(InferenceWarning, match="name it with id=.$"):
        unnamed.model.fit(cov_type="bootstrap", cov_kwds={"reps": 2})


@pytest.mark.parametrize("term", ["cluster(person)", "frailty(person, variance=1)"])
def test_rows_cut_at_uneven_times_without_a_start(term):
    data = random_frame(tied=False).assign(person=lambda rows: rows.index)
    pieces = shuffled(cf.split_episodes(data, [0.7, 3, 4.5], "time", "event"))
    with pytest.warns(FormulaWarning, match="look like a panel.*Surv\\(start, time, event\\)"):
        cf.CoxPHModel.from_formula(f"Surv(time, event) ~ x + {term}", pieces)
    with pytest.raises(DataError, match="look like a panel") as caught:
        cox("Surv(time, event) ~ x", pieces, id="person")
    assert "cluster" not in str(caught.value)


def test_a_panel_of_visits():
    times = np.random.default_rng(1).weibull(1.5, 100) * 4
    visits = pd.DataFrame(
        [
            (person, visit - 1, visit) if time <= visit else (person, visit, np.nan)
            for person, time in enumerate(times)
            for visit in range(1, 7)
            if time > visit - 1
        ],
        columns=["id", "left", "right"],
    )
    formula = "Surv(left, right, type='interval2') ~ 1"
    with pytest.warns(FormulaWarning, match="visits of one subject.*last row"):
        cf.AFTModel.from_formula(f"{formula} + cluster(id)", shuffled(visits))
    with pytest.raises(DataError, match="visits of one subject") as caught:
        cf.AFTModel.from_formula(formula, visits, id="id")
    assert "cluster" not in str(caught.value)
    # Both remedies give one fit.
    last = cf.AFTModel.from_formula(formula, visits.groupby("id").tail(1)).fit()
    entered = visits.assign(before=visits.groupby("id").cumcount())
    assert_close(
        cf.AFTModel.from_formula(formula, entered, entry="before", id="id").fit().params,
        last.params,
    )


def test_dask_reads_every_partition(panel):
    by_wave = dd.from_pandas(panel.sort_values("t", ignore_index=True), chunksize=500)
    with pytest.warns(FormulaWarning, match="rises in steps of 1"):
        cf.CoxPHModel.from_formula("Surv(t, e) ~ x + cluster(id)", by_wave)
    with pytest.raises(DataError, match="rises in steps of 1"):
        cf.CoxPHModel.from_formula("Surv(t, e) ~ x", by_wave, id="id")
    with pytest.warns(FormulaWarning, match="computed from the stop time"):
        cf.CoxPHModel.from_formula("Surv(t, e) ~ x:log(t)", by_wave, subset=by_wave.t > 1)


def test_a_smooth_hazard_cannot_read_the_end_of_rows_cut_at_the_events():
    data = random_frame(tied=False)
    formula = "Surv(start, time, event) ~ x + x:log(time)"
    pieces = cf.split_episodes(data, "events", "time", "event")
    cf.CoxPHModel.from_formula(formula, pieces)
    with pytest.warns(FormulaWarning, match="computed from the stop time"):
        cf.ParametricPHModel.from_formula(formula, pieces)
    halves = cf.split_episodes(data, [4], "time", "event")
    cf.ParametricPHModel.from_formula("Surv(start, time, event) ~ x + x:I(time > 4)", halves)


def test_cutting_rows_from_zero_truncates_a_gaussian_distribution(frame):
    def fit(left, data):
        return cf.AFTModel.from_formula(f"Surv({left}, event) ~ x", data, dist="gaussian").fit()

    with pytest.warns(InferenceWarning, match=r"split_episodes\(origin=-1e9\)"):
        fit("start, time", cf.split_episodes(frame, [3], "time", "event"))
    advised = fit("start, time", cf.split_episodes(frame, [3], "time", "event", origin=-1e9))
    assert_close(advised.params, fit("time", frame).params)


def transitions(data, right="x", **options):
    formula = f"{STAYS} ~ {right}"
    return cf.MultiStateModel.from_formula(formula, data, censored="none", **options).fit()


@pytest.mark.parametrize("way", ["missing", "weight", "subset"])
def test_a_row_that_is_not_in_use_still_moves_its_subject(way, stays):
    is_used = (stays.entry > 0) | (stays.id % 3 > 0)
    data, options = stays.assign(x=stays.x.where(is_used)), {}
    if way != "missing":
        data, options = stays, {"weights": 1 * is_used} if way == "weight" else {"subset": is_used}
    inferred, named = (
        transitions(data, id="id", **options, **more) for more in ({}, {"state": "state"})
    )
    assert_close(inferred.params[named.params.index], named.params)


@pytest.mark.filterwarnings("ignore:'to' is blank")
@pytest.mark.parametrize("column", ["to", "time"])
def test_a_state_after_an_unreadable_row_is_not_guessed(column, stays):
    first = stays.index[(stays.entry == 0) & (stays.to == "ill")][0]
    with pytest.raises(DataError, match="is not known.*state="):
        transitions(stays.assign(**{column: stays[column].drop(first)}), id="id")


def test_cuts_are_no_censorings(stays):
    pieces = cf.split_episodes(stays, [1, 2, 3], "time", "to", "entry", censored="none")
    expected = transitions(stays, id="id").transition_counts()
    assert expected.censored.sum() == (stays.to == "none").sum()
    results = transitions(pieces, id="id")
    results.remove_data()
    assert pickle.loads(pickle.dumps(results)).transition_counts().to_dict() == expected.to_dict()
    clustered = transitions(pieces, "x + cluster(id)", state="state").transition_counts()
    assert clustered.censored.to_dict() == expected.censored.to_dict()
    with pytest.warns(InferenceWarning, match="counted as censored.*id="):
        transitions(pieces, state="state").transition_counts()


@pytest.mark.parametrize("right", ["x", "x + cluster(id)"])
@pytest.mark.parametrize("is_cut", [False, True])
def test_a_clock_that_resets_gives_no_state_probabilities(right, is_cut, stays):
    reset = stays.assign(entry=0, time=stays.time - stays.entry)
    if is_cut:
        reset = cf.split_episodes(reset, [2.5], "time", "to", "entry", censored="none")
    results = transitions(reset, right, state="state")
    results.remove_data()
    with pytest.raises(DataError, match="the clock resets.*Markov"):
        results.state_probabilities({"x": 0})
    with pytest.raises(DataError, match="the clock resets"):
        cf.aalen_johansen(f"{STAYS} ~ 1", reset, "none", state="state")
    with pytest.raises(DataError, match="a clock that runs on") as caught:
        transitions(reset, id="id")
    assert "cluster" not in str(caught.value)


def test_a_clock_that_may_reset_is_reported(stays):
    reset = stays.assign(entry=0, time=stays.time - stays.entry).iloc[40:]
    with pytest.warns(InferenceWarning, match="as if the clock were reset"):
        cf.aalen_johansen(f"{STAYS} ~ 1", reset, "none", state="state")
    assert "Markov" in repr(transitions(stays, state="state").state_probabilities({"x": 0}))


def test_one_junction_by_chance_makes_no_subject():
    people = {
        "entry": [40, 45, 50, 60, 42, 55, 48, 52],
        "time": [60, 70, 66, 75, 58, 72, 64, 69],
        "to": [1, 2, 0, 1, 1, 0, 2, 1],
        "family": [1, 2, 3, 1, 4, 5, 6, 7],
    }
    with pytest.warns(InferenceWarning, match="clusters"):
        curves = cf.aalen_johansen(f"{STAYS} ~ cluster(family)", people)
    assert_close(curves.probability("initial", [65]), 6 / 7 * 5 / 6 * 5 / 6)


def test_a_fixed_follow_up_from_whole_ages_is_no_panel():
    rng = np.random.default_rng(0)
    entry, duration = rng.integers(50, 90, 3000), rng.exponential(60, 3000)
    people = {
        "entry": entry,
        "time": entry + np.ceil(duration).clip(max=10),
        "event": duration < 10,
    }
    assert verdict(pd.DataFrame(people)) is Verdict.SEPARATE


def test_clusters_that_are_subjects_may_have_gaps():
    data = competing(1).assign(person=lambda rows: rows.index)
    pieces = cf.split_episodes(data, [2, 3, 5], "time", "cause", censored=0)
    pieces = pieces[(pieces.episode != 2) | (pieces.person % 3 > 0)].assign(
        row=lambda d: range(len(d))
    )
    formula = "Surv(start, time, cause) ~ "
    clustered = cf.aalen_johansen(formula + "cluster(person)", pieces)
    by_row = cf.aalen_johansen(formula + "1", pieces, id="row")
    assert_close(clustered.probability(1, [6]), by_row.probability(1, [6]))


def test_a_state_that_only_rows_outside_the_subset_enter(stays):
    is_ill = (stays.state == "ill") & (stays.groupby("id").entry.rank() == 2)
    inferred, named = (
        transitions(stays, id="id", subset=is_ill, **more) for more in ({}, {"state": "state"})
    )
    assert_close(inferred.params[named.params.index], named.params)


def test_a_clock_that_resets_in_a_panel(stays):
    reset = stays.assign(entry=0, time=stays.time - stays.entry)
    yearly = cf.split_episodes(reset, range(1, 200), "time", "to", "entry", censored="none")
    with pytest.raises(DataError, match="the clock resets"):
        cf.aalen_johansen(f"{STAYS} ~ cluster(id)", yearly, "none", state="state")
    forward = cf.split_episodes(stays, range(1, 500), "time", "to", "entry", censored="none")
    cf.aalen_johansen(f"{STAYS} ~ cluster(id)", forward, "none", state="state")


def test_a_few_cuts_among_whole_months_are_reported():
    whole = cohort(0, 1000, tick=1, late=0)
    treated = whole[["id"]][:300].assign(time=np.arange(300) % 6 + 1, x=1)
    assert verdict(cf.merge_episodes(whole, treated, start="entry")) is Verdict.POSSIBLE


def test_rare_cuts_among_exact_delayed_entries_are_reported():
    whole = cohort(0, 1000, tick=0, late=1)
    ill = whole[:30].assign(time=(whole.entry + whole.time) / 2, x=1)[["id", "time", "x"]]
    assert verdict(cf.merge_episodes(whole, ill, start="entry")) is Verdict.POSSIBLE


@pytest.mark.parametrize("right", ["x", "x + cluster(id)"])
def test_a_cumulative_incidence_from_rows_after_an_event_is_reported(right, stays):
    def fit(data):
        return cf.CompetingRisksModel.from_formula(
            f"{STAYS} ~ {right}", data, censored="none"
        ).fit()

    stays = stays.replace("initial", "well")
    results = fit(stays)
    results.remove_data()
    with pytest.warns(InferenceWarning, match="as if a subject went on after it"):
        pickle.loads(pickle.dumps(results)).cumulative_incidence({"x": 0})
    first_stays = stays[stays.entry == 0]
    cut = cf.split_episodes(first_stays, [1, 2], "time", "to", "entry", censored="none")
    assert_close(
        fit(cut).cumulative_incidence({"x": 0}).probability("ill", [3]),
        fit(first_stays).cumulative_incidence({"x": 0}).probability("ill", [3]),
    )
    with pytest.raises(DataError, match="a row after an absorbing state.*MultiStateModel"):
        cf.CompetingRisksModel.from_formula(f"{STAYS} ~ x", stays, censored="none", id="id")


@pytest.mark.parametrize("on_dask", [False, True])
def test_histories_of_several_events_without_a_start(on_dask, stays):
    def given(data):
        return dd.from_pandas(data, npartitions=3) if on_dask else data

    stays = stays.replace("initial", "well")
    formula = "Surv(time, to) ~ x + cluster(id)"
    with pytest.warns(FormulaWarning, match="look like a panel"):
        cf.CompetingRisksModel.from_formula(formula, given(stays), censored="none")
    recurrent = load("cgd")[["time", "status", "age", "id"]]
    with pytest.warns(FormulaWarning, match="look like a panel"):
        cf.CoxPHModel.from_formula("Surv(time, status) ~ age + cluster(id)", given(recurrent))


@pytest.mark.parametrize("end_of_study", [0.5, 2, 4])
@pytest.mark.parametrize("size", [2, 3])
def test_separate_spells_that_outlast_the_study_are_no_panel(size, end_of_study):
    groups = np.repeat(np.arange(60), size)
    for seed in range(50):
        time = np.random.default_rng(seed).exponential(size=len(groups))
        sample = Sample(time.clip(max=end_of_study), time < end_of_study, np.zeros((len(time), 0)))
        assert find_continuation(sample, groups, 1e-10).verdict is Verdict.SEPARATE


def test_dask_cannot_rule_out_rows_after_an_event(stays):
    lazy = dd.from_pandas(stays.replace("initial", "well"), npartitions=3)
    results = cf.CompetingRisksModel.from_formula(f"{STAYS} ~ x", lazy, censored="none").fit()
    with pytest.warns(InferenceWarning, match="not in memory to check.*id="):
        results.cumulative_incidence({"x": 0})
