"""Start-stop rows from spells and a table of dated changes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from coxformula.common.messages import as_list, few, rows, warn
from coxformula.common.types import Array, Data
from coxformula.design.labels import warn_of_rounded_identifiers
from coxformula.episodes.changes import Changes
from coxformula.episodes.events import (
    USUAL_EVENT_NAMES,
    change_no_event_value,
    guess_event_columns,
    mark_codes_one_and_two,
    spell_no_event_values,
    warn_of_other_events,
)
from coxformula.episodes.pieces import Pieces, SpellTimes
from coxformula.episodes.record import EpisodeRecord, remember
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames import roles
from coxformula.frames.levels import find_levels
from coxformula.frames.table import Table
from coxformula.numerics.ranking import ranked
from coxformula.risksets.histories import Histories
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL


def merge_episodes(
    spells: Data,
    changes: Data,
    id: str = "id",
    time: str = "time",
    *,
    start: str | None = None,
    stop: str | None = None,
    event: str | Sequence[str] | None = None,
    events: Sequence[str] = (),
    censored: Hashable = None,
) -> pd.DataFrame:
    """Cut spells where a subject's covariates change or an event happens, as R's ``tmerge``.

    Parameters
    ----------
    spells : DataFrame
        A row a spell. It may be the result of an earlier merge or split, which remembers its
        times, its events and the origin of its dates in ``attrs``. A file does not keep those, so
        list all the event columns of a table that was read back.
    changes : DataFrame
        A row a change: the subject, the time, and the new values in any other columns. A value
        holds from just after its time until the next one that is not missing. Before the first,
        it is that of the spells' column of the same name, or else missing. No column may have
        the name of the spells' start or stop; nor of their event, unless it is in ``events``.
    id, time : str
        The columns of the subject, in both tables, and of the time of a change.
    start, stop : str, optional
        The spells' columns. By default "start", which is added as 0 if it is absent; and "stop", or
        else the one called as ``time``.
    event : str or list of str, optional
        The spells' columns that belong to their last piece only. By default "event", or else
        "status", with a warning if another column could be an event. Pass ``[]`` if there is none.
    events : list of str, optional
        Columns of ``changes`` that are events: they mark the piece that ends at their time. They
        add to the events of the spells, and never erase one.
    censored : label, optional
        The value that is no event, if that is not 0. A column of 0 and 1 beside a column of text
        keeps its own coding.

    Returns
    -------
    DataFrame
        The pieces of each spell in turn, under its label. Durations become days, and dates days
        since the earliest start. An event coded 1 and 2 is returned as by `split_episodes`.
    """
    spell_table = Table(spells)
    change_table = Table(changes)
    if len(spell_table) == 0:
        raise DataError("The spells have no rows, so there is nothing to cut.")
    spell_frame = spell_table.to_frame()
    change_events = [str(name) for name in as_list(events) or ()]
    record = EpisodeRecord.read(spell_frame)
    stop = stop or record.stop or ("stop" if "stop" in spell_table else time)
    start = start or record.start or ("start" if "start" in spell_table else None)

    times = SpellTimes.read(spell_table, start, stop, record)
    is_invalid = ~(times.stop > times.start)
    if is_invalid.any():
        where = rows(spell_table.index, is_invalid)
        raise DataError(f"{stop!r} is missing or not after the start in {where}. Correct them.")
    subjects, subjects_of_changes = _subject_codes(spell_table, change_table, id)
    change_times = _times_of_changes(change_table, time, times, record)
    dated = Changes.of(
        change_table, [id, time], subjects_of_changes, change_times, int(subjects.max()) + 1
    )
    for name in change_events:
        if name not in dated.values:
            raise change_table.unknown_column(name)

    pieces = Pieces.cut(
        times,
        dated.grid,
        subjects=subjects,
        can_be_cut=True,
        n_columns=len(spell_table.names) + len(dated.values.columns) + 1,
        remedy=f"Check that {id!r} names the subjects, or merge fewer of them at a time.",
    )
    _check_overlaps(spell_table, id, subjects, times, start is not None, bool(change_events))

    if event is None:
        spell_events = _unrecorded_events(spell_table, record)
    else:
        spell_events = [str(name) for name in as_list(event) or ()]
    spell_events += [name for name in change_events if name in spell_table]
    for name in spell_events:
        if name not in spell_table:
            raise spell_table.unknown_column(name)
    start = start or "start"
    _check_no_replacement(
        dated.values, [start, stop], [*spell_events, *record.no_event], change_events
    )
    no_event = spell_no_event_values(
        spell_frame,
        list(dict.fromkeys(spell_events)),
        censored,
        record.no_event,
        others=[dated.values[name] for name in change_events],
    )

    reported = record.warn_of_copied_events([*no_event, id, start, stop])
    if event is None:
        warn_of_other_events(
            spell_table,
            no_event=no_event,
            accounted_for=[
                id,
                start,
                stop,
                *change_events,
                *record.covariates,
                *record.no_event,
                *reported,
            ],
            has_several_spells=subjects.max() + 1 < len(subjects),
        )

    newly_coded = no_event.keys() - record.no_event.keys()
    spells_use_censored = any(no_event[name] == censored for name in newly_coded)
    out = pieces.frame(spell_frame, start, stop, no_event)
    for name in dated.values.columns:
        given = out.get(name)
        if name not in change_events:
            out[name] = dated.covariate(name, pieces, subjects[pieces.spell], given).array
            continue
        if name not in no_event:
            no_event[name] = change_no_event_value(
                dated.values[name], censored, spells_use_censored
            )
        out[name] = dated.event(name, pieces, subjects[pieces.spell], given, no_event[name]).array
    if censored is None:
        mark_codes_one_and_two(out, no_event)
    remember(
        out, start=start, stop=stop, no_event=no_event, origin=times.origin, has_zone=times.has_zone
    )
    return out


def _unrecorded_events(spells: Table, record: EpisodeRecord) -> list[str]:
    """Without ``event=``: the event columns other than those that the record vouches for."""
    is_recoded = any(name in record.changed_events for name in USUAL_EVENT_NAMES)
    if record.no_event and not is_recoded:
        return []
    names = guess_event_columns(spells)
    former_covariates = [name for name in names if name in record.covariates]
    if former_covariates:
        warn(
            f"{few(former_covariates)} was a covariate when these rows were made, and is now taken "
            f"to be their event. Confirm that with event={names!r}, or pass event=[] to keep it a "
            "covariate.",
            DataWarning,
        )
    return names


def _subject_codes(spells: Table, changes: Table, id: str) -> tuple[Array, Array]:
    """A code for the subject of each spell, and of each change; -1 where a change has no spell."""
    for table in (spells, changes):
        column = table.column(id)
        if column.missing is not None:
            where = rows(table.index, column.missing)
            raise DataError(f"{id!r} is missing in {where}. Fill or drop them.")
    if spells.column(id).skips_whole_numbers() or changes.column(id).skips_whole_numbers():
        warn_of_rounded_identifiers([id])
    of_spells = spells.column(id).as_category()
    of_changes = changes.column(id).as_category()
    used, subjects = ranked(of_spells.values)
    if len(changes) == 0:
        return subjects, np.zeros(0, dtype=np.intp)
    owners = find_levels(of_spells.levels[used], of_changes.levels)[of_changes.values]
    if np.any(owners < 0):
        strangers = of_changes.levels[np.unique(of_changes.values[owners < 0])]
        warn(
            f"The changes of {id!r} {few(strangers)} match no spell, and are left out.", DataWarning
        )
    return subjects, owners


def _times_of_changes(
    changes: Table, time: str, spells: SpellTimes, record: EpisodeRecord
) -> Array:
    """On the clock of the spells."""
    column = changes.column(time)
    if column.missing is not None:
        where = rows(changes.index, column.missing)
        raise DataError(f"{time!r} is missing in {where} of the changes. Fill or drop them.")
    if len(changes) == 0:
        return np.zeros(0)
    if column.kind != "date":
        if spells.origin is not None and record.origin is None:
            raise DataError(f"The spells have dates, so {time!r} must hold dates too.")
        return changes.numbers(time, "a time")
    if spells.origin is None:
        advice = "Subtract the date that is time 0 of the spells."
        if record.origin is not None:
            origin = pd.Timestamp(round(record.origin * 86_400), unit="s")
            advice = (
                f"They were days since {origin}{' UTC' if record.has_zone else ''} when they were "
                "made, but their rows or times have changed since. Subtract their time 0."
            )
        raise DataError(f"{time!r} holds dates, and the spells' times are numbers. {advice}")
    if roles.has_zone(column) != spells.has_zone:
        raise DataError(
            f"Only one of {time!r} and the spells' dates has a time zone, so the time between "
            "them is unknown. Say where the other's clock stood, with .dt.tz_localize."
        )
    return column.days() - spells.origin


def _check_overlaps(
    spells: Table, id: str, subjects: Array, times: SpellTimes, has_start: bool, adds_events: bool
) -> None:
    histories = Histories(subjects, times.start, times.stop, DEFAULT_TIME_TOL)
    overlapping = histories.pairs[1][histories.gaps < 0]
    if len(overlapping) == 0:
        return
    problem = f"The spells of one {id!r} overlap in time, at {rows(spells.index, overlapping)}"
    if not has_start:
        raise DataError(
            f"{problem}: with no start, each begins at 0. Name the column of their starts with "
            "start=. If they do all begin at 0, add a column 'start' of zeros."
        )
    if adds_events:
        raise DataError(
            f"{problem}, so an event of the changes would be counted in each. Give every subject "
            f"its own {id!r}."
        )
    warn(
        f"{problem}, and each gets the same changes. If they are one subject's, correct their "
        "times.",
        DataWarning,
    )


def _check_no_replacement(
    changes: pd.DataFrame, times: list[str], events: list[str], change_events: list[str]
) -> None:
    for name in changes:
        remedy = f"Drop it with changes.drop(columns={name!r}), or rename it."
        if name in times:
            raise DataError(
                f"The changes have a column {name!r}, which would replace the spells' own times. "
                f"{remedy} A value that holds for a period needs one change at each end."
            )
        if name in events and name not in change_events:
            raise DataError(
                f"The changes have a column {name!r}, which would replace the spells' event. "
                f"{remedy} If it marks events at the times of the changes, pass events=[{name!r}]."
            )
