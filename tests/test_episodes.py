"""Cutting follow-up."""

import numpy as np
import pandas as pd
import pytest

import coxformula as cf
from coxformula import split_episodes
from coxformula.exceptions import DataError, DataWarning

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
