"""Cutting follow-up."""

import numpy as np
import pandas as pd
import pytest
from reference.cases import CASES, answer, name_of
from reference.data import load, original

import coxformula as cf
from coxformula import merge_episodes, split_episodes
from coxformula.exceptions import DataError, DataWarning, SizeLimitError

SPELLS = pd.DataFrame({"time": [5, 2, 9], "died": [1, 1, 0], "x": list("abc")}, index=[7, 8, 9])


def test_pieces_tile_each_row():
    pieces = split_episodes(SPELLS, [6, 2], "time", "died", id="subject")
    assert pieces.index.tolist() == [7, 7, 8, 9, 9, 9]
    assert pieces.to_dict("list") == {
        "time": [2, 5, 2, 2, 6, 9],
        "died": [0, 1, 1, 0, 0, 0],
        "x": list("aabccc"),
        "start": [0, 2, 0, 0, 2, 6],
        "episode": [1, 2, 1, 1, 2, 3],
        "subject": [1, 1, 2, 3, 3, 3],
    }


def test_cuts_at_every_event_after_late_entry():
    pieces = split_episodes(SPELLS.assign(t0=[1, 0, 3]), "events", "time", "died", "t0")
    expected = [[1, 2, 1], [2, 5, 2], [0, 2, 1], [3, 5, 2], [5, 9, 3]]
    assert pieces[["t0", "time", "episode"]].to_numpy().tolist() == expected


def test_dates_become_days_since_the_earliest_start():
    spells = SPELLS.assign(t0=[1, 0, 3])
    dates = spells.assign(**{c: pd.to_datetime(spells[c] + 9000, unit="D") for c in ("t0", "time")})
    pd.testing.assert_frame_equal(
        *(split_episodes(d, [4], "time", "died", "t0") for d in (dates, spells))
    )


def test_a_row_with_a_missing_time_stays_whole():
    pieces = split_episodes(SPELLS.assign(time=[5, np.nan, 1]), [2], "time", "died")
    assert pieces.index.tolist() == [7, 7, 8, 9]


def test_an_event_at_time_zero_needs_an_earlier_origin():
    spells = SPELLS.assign(time=[0, 2, 9])
    with pytest.raises(ValueError, match="row 7. Pass an earlier origin"):
        split_episodes(spells, [3], "time", "died")
    assert split_episodes(spells, [3], "time", "died", origin=-1).died.sum() == 2


@pytest.mark.parametrize(
    ("data", "at", "message"),
    [
        (SPELLS.assign(start=0), [1], "already have a column 'start'"),
        (SPELLS, "deaths", "at must be a list of times"),
        (SPELLS, [np.inf], "at must be finite"),
        (SPELLS.assign(died=[0, 1, 2]), [1], "'died' must be 0"),
        (SPELLS.rename(columns={"time": "Time"}), [1], "Did you mean 'Time'"),
    ],
)
def test_bad_input(data, at, message):
    with pytest.raises(ValueError, match=message):
        split_episodes(data, at, "time", "died")


def test_merging_dated_changes_and_events():
    spells = pd.DataFrame(
        {"id": ["a", "b", "c"], "time": [10, 6, 4], "event": [1, 0, 1], "rate": 1}
    )
    changes = pd.DataFrame(
        {"id": list("abaaa"), "time": [7, 0, 3, 10, 12], "rate": [5, 2, 4, 8, 9]}
    )
    merged = cf.merge_episodes(spells, changes)
    expected = [[0, 3, 0, 1], [3, 7, 0, 4], [7, 10, 1, 5], [0, 6, 0, 2], [0, 4, 1, 1]]
    assert merged[["start", "time", "event", "rate"]].to_numpy().tolist() == expected
    claims = pd.DataFrame({"id": ["a", "b"], "time": [7, 2], "claim": 1})
    again = cf.merge_episodes(merged, claims, events=["claim"])
    assert again.claim.tolist() == [0, 1, 0, 1, 0, 0] and again.event.sum() == 2
    with pytest.raises(DataError, match="two values for one 'id' and time"):
        cf.merge_episodes(spells, changes.assign(time=3))
    with pytest.warns(DataWarning, match="match no spell"):
        cf.merge_episodes(spells[:1], changes)


def one_spell(**columns):
    return pd.DataFrame({"id": [1], "time": [10], **columns})


def changes_at(*times, **columns):
    return pd.DataFrame({"id": 1, "time": list(times), **columns})


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("case", CASES["tmerge"], ids=name_of)
def test_three_merges_equal_tmerge(case, dated):
    data = load(case["study"])
    origin = data.start.min()
    if dated:
        for name in ("start", "time"):
            data[name] = pd.Timestamp("2020-02-20") + pd.to_timedelta(data[name], "D")
    tables = {name: part.rename(columns={"value": name}) for name, part in data.groupby("g")}
    spells = tables["spells"][["id", "start", "time", "spells"]].rename(columns={"spells": "cause"})
    lab, infect, dose = (tables[name][["id", "time", name]] for name in ("lab", "infect", "dose"))

    merged = merge_episodes(spells, lab, event="cause")
    with pytest.warns(DataWarning, match="events of 'infect' lie outside"):
        merged = merge_episodes(merged, infect, events="infect")
    merged = merge_episodes(merged, dose)

    expected = answer("tmerge", case)
    assert origin == 0
    for name in merged:
        in_r = expected[{"start": "tstart", "time": "tstop"}.get(name, name)]
        np.testing.assert_array_equal(merged[name].astype(float), np.array(in_r, dtype=float))


def test_pbcseq_keeps_its_140_deaths():
    visits = original("survival/pbcseq")
    spells = visits.drop_duplicates("id")[["id", "futime", "status"]]
    options = {"time": "day", "stop": "futime"}
    with pytest.raises(DataError, match="'status', which would replace the spells' event"):
        merge_episodes(spells, visits[["id", "day", "status", "bili"]], **options)
    with pytest.raises(DataError, match="'futime', which would replace the spells' own times"):
        merge_episodes(spells, visits, **options)
    merged = merge_episodes(spells, visits[["id", "day", "bili"]], **options)
    assert (len(merged), (merged.status == 2).sum()) == (1945, 140)


def test_a_split_remembers_the_events_of_a_merge():
    merged = merge_episodes(one_spell(event=1), changes_at(6, infect=1), events="infect")
    pieces = split_episodes(merged, [2, 8], "time", "event", "start")
    assert pieces.infect.tolist() == [0, 1, 0, 0]
    assert pieces.event.tolist() == [0, 0, 0, 1]


def test_a_split_takes_several_event_columns():
    pieces = split_episodes(one_spell(why="job", left=1), [4], "time", ["left"])
    assert pieces.why.tolist() == ["job", "job"]
    spells = pd.DataFrame({"time": [10, 3], "why": ["job", "none"], "left": [1, 0]})
    pieces = split_episodes(spells, [4], "time", ["why", "left"], censored="none")
    assert pieces[["why", "left"]].to_numpy().tolist() == [["none", 0], ["job", 1], ["none", 0]]


def test_a_table_that_lost_or_outlived_its_record_is_reported():
    merged = merge_episodes(one_spell(event=1), changes_at(6, infect=1), events="infect")
    later = changes_at(2, lab=1.0)
    with pytest.warns(DataWarning, match="'infect' is copied to every piece.*event="):
        merge_episodes(pd.DataFrame(merged.to_dict("list")), later)
    with pytest.warns(DataWarning, match="'death' is copied to every piece.*event="):
        merge_episodes(merged.rename(columns={"event": "death"}), later)
    with pytest.warns(DataWarning, match="'infect' held events.*changed since"):
        recoded = merge_episodes(merged.assign(infect=merged.infect.cumsum()), later)
    assert recoded.infect.tolist() == [1, 1, 1]


def test_dates_are_not_merged_into_times_that_were_rescaled():
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 10, 3], "D")
    merged = merge_episodes(
        one_spell(start=day[0], time=day[1], event=1), changes_at(day[2], x=1.0)
    )
    in_weeks = merged.assign(start=merged.start / 7, time=merged.time / 7)
    with pytest.raises(DataError, match="days since 2020-01-01.*changed since"):
        merge_episodes(in_weeks, changes_at(day[2], y=1.0))
    with pytest.raises(DataError, match="time zone"):
        merge_episodes(merged, changes_at(day[2].tz_localize("UTC"), y=1.0))


def test_an_event_of_the_spells_is_never_erased_or_replaced():
    visits = changes_at(5, 10, status=0)
    assert merge_episodes(one_spell(status=1), visits, events="status").status.tolist() == [0, 1]
    spells = pd.DataFrame({"id": [1, 2], "time": [10, 8], "status": ["dead", "none"]})
    with pytest.raises(DataError, match="two events at one time: 'dead'.*'ill'"):
        merge_episodes(spells, changes_at(10, status="ill"), events="status", censored="none")
    merged = merge_episodes(spells, changes_at(4, status="ill"), events="status", censored="none")
    assert merged.status.tolist() == ["ill", "dead", "none"]


def test_a_guessed_event_is_reported_where_another_column_could_be_it():
    change = changes_at(3, x=1)
    with pytest.warns(DataWarning, match=r"'status' is copied.*event=\['event'\]"):
        assert merge_episodes(one_spell(event=1, status=1), change).status.tolist() == [1, 1]
    with pytest.warns(DataWarning, match="'dead' is copied.*event="):
        merge_episodes(one_spell(dead=1, status=1), change)
    assert merge_episodes(one_spell(dead=1, status=1), change, event="dead").dead.tolist() == [0, 1]
    both = pd.DataFrame({"id": [1, 2], "time": 9, "event": [1, 0], "status": [2, 0]})
    with pytest.warns(DataWarning, match="Both 'event' and 'status'"):
        assert merge_episodes(both, change).status.tolist() == [0, 2, 0]


merge_and_split = pytest.mark.parametrize(
    "cut",
    [
        lambda spells, **options: merge_episodes(spells, changes_at(3, x=1), **options),
        lambda spells, **options: split_episodes(spells, [3], "time", "event", **options),
    ],
    ids=["merge", "split"],
)


@merge_and_split
def test_no_cause_is_invented(cut):
    def spells(*events):
        return pd.DataFrame({"id": [1, 2], "time": [10, 2], "event": events})

    with pytest.raises(DataError, match="censored="):
        cut(spells("job", "none"))
    with pytest.raises(DataError, match="censored='None' is not among the values"):
        cut(spells("job", "none"), censored="None")
    assert cut(spells("job", "none"), censored="none").event.tolist() == ["none", "job", "none"]
    with pytest.warns(DataWarning, match="censored='stays' is not among the values"):
        assert cut(spells("job", "quit"), censored="stays").event.tolist()[0] == "stays"
    with pytest.warns(DataWarning, match="censored=0 if 1 and 2 are both causes"):
        assert cut(spells(2, 1)).event.tolist() == [1, 2, 1]
    assert cut(spells(2, 1), censored=0).event.tolist() == [0, 2, 1]
    assert cut(spells(np.nan, 0)).event.dropna().tolist() == [0]


def test_each_event_column_keeps_its_own_coding():
    spells = pd.DataFrame({"id": [1, 2], "time": [10, 8], "event": ["dead", "none"]})
    infection = changes_at(3, infect=1)
    merged = merge_episodes(spells, infection, events="infect", censored="none")
    assert merged.infect.tolist() == [1, 0, 0]
    merged = merge_episodes(spells.assign(event=[2, 1]), infection, events="infect", censored=1)
    assert merged[["event", "infect"]].to_numpy().tolist() == [[1, 1], [2, 0], [1, 0]]


LEVELS = ["low", "mid", "high"]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (np.array([300]), np.array([50], "int8")),
        (np.array([2.5]), np.array([1])),
        (np.array([2**60 + 1]), np.array([0.5])),
        (np.array([7]), np.array([True])),
        (pd.array([2**60 + 1], "Int64"), np.array([2**60 + 3])),
        (np.array(["a"]), np.array([1])),
        (pd.Categorical(["low"], LEVELS), pd.Categorical(["high"], LEVELS)),
        (pd.Categorical(["low"], LEVELS, ordered=True), np.array(["high"])),
        (np.array(["low"]), pd.Categorical(["high"], LEVELS)),
        (pd.Categorical(["low"]), pd.Categorical(["high"], LEVELS)),
    ],
)
def test_values_and_category_orders_are_kept(before, after):
    merged = merge_episodes(one_spell(event=1, v=before), changes_at(3, v=after))
    assert merged.v.tolist() == [before.tolist()[0], after.tolist()[0]]
    if isinstance(before, pd.Categorical) or isinstance(after, pd.Categorical):
        assert merged.v.cat.categories.tolist() == LEVELS


def test_a_large_integer_stays_exact_beside_a_missing_value():
    assert merge_episodes(one_spell(event=1), changes_at(3, v=2**60 + 1)).v.iloc[1] == 2**60 + 1


def test_orders_that_disagree_are_refused():
    spells = one_spell(event=1, v=pd.Categorical(["low"], LEVELS, ordered=True))
    for value in (["top"], pd.Categorical(["high"], LEVELS[::-1], ordered=True)):
        with pytest.raises(DataError, match="'v' is an ordered category"):
            merge_episodes(spells, changes_at(3, v=value))


@pytest.mark.parametrize("dtype", [bool, "int8", "Int64", "boolean", pd.CategoricalDtype([1, 0])])
def test_the_event_keeps_its_dtype(dtype):
    spells = SPELLS.astype({"died": dtype})
    pieces = split_episodes(spells, [3], "time", "died")
    assert pieces.died.tolist() == [0, 1, 1, 0, 0]
    assert repr(pieces.died.dtype) == repr(spells.died.dtype)


def test_overlapping_spells():
    spells = pd.DataFrame({"id": 1, "tstart": [0, 5], "time": [5, 10], "event": [0, 1]})
    change = changes_at(3, x=1)
    with pytest.raises(DataError, match="overlap in time.*start="):
        merge_episodes(spells, change)
    assert merge_episodes(spells, change, start="tstart").eval("time - tstart").sum() == 10
    with pytest.warns(DataWarning, match="each gets the same changes"):
        assert len(merge_episodes(spells.assign(start=0), change)) == 4
    with pytest.raises(DataError, match="would be counted in each"):
        merge_episodes(spells.assign(start=0), change, events="x")


def test_empty_tables():
    with pytest.raises(DataError, match="no rows"):
        merge_episodes(one_spell(event=1)[:0], changes_at(3, x=1))
    merged = merge_episodes(one_spell(event=1), changes_at(3, x=1, y=1)[:0], events="y")
    assert merged.fillna(-1).to_numpy().tolist() == [[1, 10, 1, 0, -1, 0]]


def test_a_merge_has_a_size_limit(monkeypatch):
    monkeypatch.setattr(cf.limits, "table_cells", 10)
    with pytest.raises(SizeLimitError, match="Cells in the episodes"):
        merge_episodes(one_spell(event=1), changes_at(2, 4, 6, x=1))


def test_an_event_that_has_become_a_covariate_is_left_alone():
    spells = pd.DataFrame({"id": [1, 2], "time": [10, 8], "death": [1, 0]})
    rows = merge_episodes(spells, changes_at(4, tx=1), event="death", events="tx")
    rows["tx"] = rows.groupby("id").tx.shift(fill_value=0).to_numpy()
    with pytest.warns(DataWarning, match="'tx' held events"):
        assert split_episodes(rows, [6], "time", "death", "start").tx.tolist() == [0, 1, 1, 0, 0]


def test_a_recoded_and_subset_event_gets_its_new_coding():
    lung = load("lung")[["time", "status", "sex"]].assign(status=lambda rows: rows.status + 1)
    rows = split_episodes(lung, [365], "time", "status", censored=1)
    women = rows.assign(status=(rows.status == 2) * 1).query("sex == 2")
    assert split_episodes(women, [100], "time", "status", "start", episode="e").status.sum() == 53


def test_events_that_a_subset_or_a_censoring_leaves_are_still_events():
    rng = np.random.default_rng(0)
    spells = pd.DataFrame({"id": range(9000), "time": 5 + rng.random(9000), "death": 1})
    rows = merge_episodes(spells, spells[["id"]].assign(time=2, flu=1), event="death", events="flu")
    rows = rows[rows.id % 2 == 0].astype({"flu": bool})
    rows["death"] *= rows.time < 5.5
    pieces = split_episodes(rows, [1, 3], "time", "flu", "start")
    assert (pieces.flu.sum(), pieces.death.sum()) == (4500, rows.death.sum())


def test_censored_is_not_applied_to_a_flag_beside_its_column():
    spells = pd.DataFrame({"id": [1, 2], "time": 10, "status": [2, 1], "relapse": [1, 0]})
    merged = merge_episodes(spells, changes_at(3, x=1), event=["status", "relapse"], censored=1)
    assert (merged.relapse.tolist(), (merged.status - 1).tolist()) == ([0, 1, 0], [0, 1, 0])


def test_a_column_derived_from_the_event_is_reported():
    spells = pd.DataFrame({"id": range(15), "time": 10, "event": [1, 2, 0] * 5})
    rows = merge_episodes(spells, changes_at(3, x=1))
    rows["to"] = rows.event.map({0: "no", 1: "job", 2: "quit"})
    with pytest.warns(DataWarning, match="'to' is copied to every piece"):
        merge_episodes(rows, changes_at(5, y=1))


@merge_and_split
def test_a_slice_of_pieces_coded_one_and_two_has_no_events(cut):
    spells = pd.DataFrame({"id": [1, 2], "time": [10, 2], "event": [2, 1]})
    with pytest.warns(DataWarning, match="coded 1 and 2"):
        early = cut(spells).query("time <= 3")
    with pytest.raises(DataError, match="There are no events"), pytest.warns(DataWarning):
        cf.CoxPHModel.from_formula("Surv(start, time, event) ~ id", early)
    assert (cut(spells, censored=1).event - 1).tolist() == [0, 1, 0]


def test_a_covariate_called_status_is_not_silently_taken_for_the_event():
    rows = merge_episodes(one_spell(), changes_at(0, 7, status=[1, 0]), event=[])
    infection = changes_at(6, infect=1)
    with pytest.warns(DataWarning, match=r"'status' was a covariate.*event=\[\]"):
        merge_episodes(rows, infection, events="infect")
    rows = merge_episodes(rows, infection, event=[], events="infect")
    assert rows[["status", "infect"]].to_numpy().tolist() == [[1, 1], [1, 0], [0, 0]]
    assert merge_episodes(rows, changes_at(2, x=1)).status.tolist() == [1, 1, 1, 0]


def test_the_spells_code_for_censoring_may_be_a_grade_of_the_changes():
    spells = pd.DataFrame({"id": [1, 2], "time": 10, "event": [2, 1]})
    grades = changes_at(2, 4, grade=[1, 3])
    with pytest.warns(DataWarning, match="also to 'grade'.*second call"):
        merge_episodes(spells, grades, events="grade", censored=1)
    rows = merge_episodes(spells, grades[["id", "time"]], censored=1)
    assert merge_episodes(rows, grades, events="grade").grade.tolist() == [1, 3, 0, 0]


def test_a_split_uses_the_start_of_an_earlier_merge():
    rows = merge_episodes(one_spell(entry=1, event=1), changes_at(4, x=1), start="entry")
    pieces = split_episodes(rows, [5], "time", "event")
    assert pieces[["entry", "time"]].to_numpy().tolist() == [[1, 4], [4, 5], [5, 10]]
    assert "start" not in pieces


def test_labels_of_the_changes_that_seem_to_be_no_event_are_reported():
    def merge(labels, **options):
        changes = changes_at(2, 4, 6, ill=labels)
        return merge_episodes(one_spell(event=1), changes, events="ill", **options)

    with pytest.raises(DataError, match="not among the values of 'ill': 'no', 'yes'"):
        merge(["no", "yes", "no"])
    assert merge(["no", "yes", "no"], censored="no").ill.tolist() == ["no", "yes", "no", "no"]
    with pytest.warns(DataWarning, match="differ only in letter case"):
        merge(["none", "flu", "None"], censored="none")
    with pytest.warns(DataWarning, match=r"If it means no event.*replace\('', 'none'\)"):
        merge(["none", "flu", ""], censored="none")


@pytest.mark.parametrize("dtype", [int, "Int64", "float32"])
def test_times_of_another_dtype_are_the_same_times(dtype):
    rows = merge_episodes(one_spell(event=1), changes_at(6, infect=1), events="infect")
    rows = rows.astype({"start": dtype, "time": dtype})
    assert merge_episodes(rows, changes_at(2, x=1)).infect.tolist() == [0, 1, 0]


def test_a_split_reports_an_event_column_that_was_renamed():
    rows = merge_episodes(one_spell(event=1), changes_at(6, infect=1), events="infect")
    rows = rows.rename(columns={"infect": "flu"}).assign(x=1)
    with pytest.warns(DataWarning, match="'infect' held events.*is gone.*'flu'"):
        split_episodes(rows, [2], "time", "event")
    assert split_episodes(rows, [2], "time", ["event", "flu"]).flu.tolist() == [0, 1, 0]
