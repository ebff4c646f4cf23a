"""Start-stop rows from spells and a table of dated changes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from coxformula.common.messages import as_names, format_values, rows, warn
from coxformula.common.types import Array, Data
from coxformula.design.labels import warn_of_rounded_identifiers
from coxformula.episodes.changes import Changes
from coxformula.episodes.event_coding import no_event_value_of_changes, no_event_values_of_spells
from coxformula.episodes.event_columns import (
    USUAL_EVENT_NAMES,
    guess_event_columns,
    warn_of_other_events,
)
from coxformula.episodes.events import mark_codes_one_and_two
from coxformula.episodes.pieces import Pieces, SpellTimes
from coxformula.episodes.record import EpisodeRecord, write_record
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames import roles
from coxformula.frames.levels import find_levels
from coxformula.frames.table import Table
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.risksets.histories import Histories
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL

_SECONDS_PER_DAY = 86_400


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
    """Add time-dependent covariates and recurrent events to spells, as R's ``tmerge``.

    Each spell is cut at the times at which its subject's covariates change or an event happens.

    Parameters
    ----------
    spells : DataFrame
        A row for each spell of follow-up. It may be the result of an earlier merge or split, which
        remembers its times, its events and the origin of its dates in ``attrs``. A file does not
        keep those, so list all the event columns of a table that was read back.
    changes : DataFrame
        A row for each change: the subject, the time, and the new values in any other columns. A
        value holds from just after its time until the next one that is not missing. Before the
        first, it is that of the spells' column of the same name, or else missing. No column may
        have the name of the spells' start or stop; nor of their event, unless it is in ``events``.
    id : str, default "id"
        The column of the subject, in both tables.
    time : str, default "time"
        The column of the time of a change.
    start : str, optional
        The spells' column of start times. By default "start", which is added as 0 if it is absent.
    stop : str, optional
        The spells' column of stop times. By default "stop", or else the one that ``time`` names.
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

    See Also
    --------
    split_episodes : Cut every subject's follow-up at the same times.
    """
    spell_table = Table(spells)
    change_table = Table(changes)
    if len(spell_table) == 0:
        raise DataError("The spells have no rows, so there is nothing to cut.")
    spell_frame = spell_table.to_frame()
    change_event_names = as_names(events)
    record = EpisodeRecord.read(spell_frame)

    # Read the times of the spells.
    if not start:
        start = _default_start_column(spell_table, record)
    if not stop:
        stop = _default_stop_column(spell_table, record, time)
    has_start = start is not None
    start_name = "start" if start is None else start
    times = SpellTimes.read(spell_table, start=start, stop=stop, record=record)
    _check_stop_follows_start(spell_table, stop, times)

    # Match the changes with the spells' subjects, and put them on the same time scale.
    spell_subjects, change_subjects = _subject_codes(spell_table, change_table, id)
    n_subjects = int(spell_subjects.max()) + 1
    dated_changes = Changes.read(
        change_table,
        id=id,
        time=time,
        subjects=change_subjects,
        times=_times_of_changes(change_table, time, times, record),
        n_subjects=n_subjects,
    )
    for name in change_event_names:
        if name not in dated_changes.values:
            raise change_table.unknown_column(name)

    # Cut each spell at the times of its subject's changes.
    pieces = Pieces.cut(
        times,
        dated_changes.cuts,
        subjects=spell_subjects,
        can_be_cut=True,
        n_columns=len(spell_table.names) + len(dated_changes.values.columns) + 1,
        remedy=f"Check that {id!r} names the subjects, or merge fewer of them at a time.",
    )
    _check_overlaps(
        spell_table,
        id=id,
        subjects=spell_subjects,
        times=times,
        has_start=has_start,
        adds_events=bool(change_event_names),
    )

    # Decide which columns of the spells are events, and how each is coded.
    spell_event_names = _spell_event_columns(spell_table, event, change_event_names, record)
    _check_no_replacement(
        dated_changes.values,
        time_names=[start_name, stop],
        spell_event_names=[*spell_event_names, *record.no_event_values],
        change_event_names=change_event_names,
    )
    no_event_values = no_event_values_of_spells(
        spell_frame,
        spell_event_names,
        censored=censored,
        recorded_values=record.no_event_values,
        change_events=[dated_changes.values[name] for name in change_event_names],
    )

    # Warn of any other column that may be an event.
    key_names = [id, start_name, stop]
    warned_names = record.warn_of_copied_events(in_use=[*no_event_values, *key_names])
    if event is None:
        recorded_names = [*record.covariates, *record.no_event_values]
        warn_of_other_events(
            spell_table,
            no_event_values=no_event_values,
            accounted_for=[*key_names, *change_event_names, *recorded_names, *warned_names],
            has_several_spells=n_subjects < len(spell_table),
        )

    # Give the pieces the columns of their spells, and then those of the changes.
    spells_use_censored = _uses_censored(no_event_values, censored, record)
    episodes = pieces.to_frame(
        spell_frame, start=start_name, stop=stop, no_event_values=no_event_values
    )
    for name in dated_changes.values.columns:
        if name in change_event_names:
            if name not in no_event_values:
                no_event_values[name] = no_event_value_of_changes(
                    dated_changes.values[name], censored, spells_use_censored
                )
            episodes[name] = dated_changes.event_column(
                name,
                pieces,
                subjects=spell_subjects[pieces.spell_index],
                spell_events=episodes.get(name),
                no_event=no_event_values[name],
            ).array
        else:
            episodes[name] = dated_changes.covariate_column(
                name,
                pieces,
                subjects=spell_subjects[pieces.spell_index],
                spell_values=episodes.get(name),
            ).array
    if censored is None:
        mark_codes_one_and_two(episodes, no_event_values)

    write_record(
        episodes,
        start=start_name,
        stop=stop,
        no_event_values=no_event_values,
        origin=times.origin,
        has_zone=times.has_zone,
    )
    return episodes


def _default_start_column(spells: Table, record: EpisodeRecord) -> str | None:
    """The recorded column of start times, or else "start"; None if the spells have neither."""
    if record.start:
        return record.start
    return "start" if "start" in spells else None


def _default_stop_column(spells: Table, record: EpisodeRecord, time: str) -> str:
    """The recorded column of stop times, or else "stop", or else the name of the changes' time."""
    if record.stop:
        return record.stop
    return "stop" if "stop" in spells else time


def _spell_event_columns(
    spells: Table,
    event: str | Sequence[str] | None,
    change_event_names: list[str],
    record: EpisodeRecord,
) -> list[str]:
    """The spells' event columns, each once. Those that the record knows need not be among them."""
    names = _guess_unrecorded_events(spells, record) if event is None else as_names(event)
    names += [name for name in change_event_names if name in spells]

    for name in names:
        if name not in spells:
            raise spells.unknown_column(name)
    return list(dict.fromkeys(names))


def _guess_unrecorded_events(spells: Table, record: EpisodeRecord) -> list[str]:
    """The event columns where ``event=`` is not given; none if the record still has them."""
    is_recoded = any(name in record.changed_events for name in USUAL_EVENT_NAMES)
    if record.no_event_values and not is_recoded:
        return []

    names = guess_event_columns(spells)
    former_covariates = [name for name in names if name in record.covariates]
    if former_covariates:
        warn(
            f"{format_values(former_covariates)} was a covariate when these rows were made, and "
            f"is now taken to be their event. Confirm that with event={names!r}, or pass event=[] "
            "to keep it a covariate.",
            DataWarning,
        )
    return names


def _uses_censored(
    no_event_values: Mapping[str, Hashable], censored: Hashable, record: EpisodeRecord
) -> bool:
    """Whether this call, and not an earlier one, coded an event column with ``censored``."""
    newly_coded_names = no_event_values.keys() - record.no_event_values.keys()
    return any(no_event_values[name] == censored for name in newly_coded_names)


def _subject_codes(spells: Table, changes: Table, id: str) -> tuple[Array, Array]:
    """The subject of each spell and of each change, as codes 0 .. n_subjects - 1.

    The shapes are (n_spells,) and (n_changes,). A change whose subject has no spell gets -1.
    """
    for table in (spells, changes):
        is_missing = table.column(id).missing
        if is_missing is not None:
            raise DataError(
                f"{id!r} is missing in {rows(table.index, is_missing)}. Fill or drop them."
            )
    if spells.column(id).has_inexact_integers() or changes.column(id).has_inexact_integers():
        warn_of_rounded_identifiers([id])

    spell_ids = spells.column(id).as_category()
    change_ids = changes.column(id).as_category()
    # A categorical column may list levels that no spell has.
    used_levels, spell_subjects = unique_and_ranks(spell_ids.values)
    if len(changes) == 0:
        return spell_subjects, np.zeros(0, dtype=np.intp)

    subject_of_change_level = find_levels(spell_ids.levels[used_levels], change_ids.levels)
    change_subjects = subject_of_change_level[change_ids.values]
    is_unmatched = change_subjects < 0
    if is_unmatched.any():
        unmatched_ids = change_ids.levels[np.unique(change_ids.values[is_unmatched])]
        warn(
            f"The changes of {id!r} {format_values(unmatched_ids)} match no spell, and are left "
            "out.",
            DataWarning,
        )
    return spell_subjects, change_subjects


def _times_of_changes(
    changes: Table, time: str, spell_times: SpellTimes, record: EpisodeRecord
) -> Array:
    """The time of each change on the time scale of the spells, shape (n_changes,)."""
    column = changes.column(time)
    if column.missing is not None:
        raise DataError(
            f"{time!r} is missing in {rows(changes.index, column.missing)} of the changes. Fill or "
            "drop them."
        )
    if len(changes) == 0:
        return np.zeros(0)

    if column.kind != "date":
        # Spells whose dates an earlier call turned into days take either days or dates.
        spells_hold_dates = spell_times.origin is not None and record.origin is None
        if spells_hold_dates:
            raise DataError(f"The spells have dates, so {time!r} must hold dates too.")
        return changes.numbers(time, "a time")

    if spell_times.origin is None:
        raise DataError(
            f"{time!r} holds dates, and the spells' times are numbers. {_advice_on_origin(record)}"
        )
    if roles.has_time_zone(column) != spell_times.has_zone:
        raise DataError(
            f"Only one of {time!r} and the spells' dates has a time zone, so the time between them "
            "is unknown. Give the other its time zone, with .dt.tz_localize."
        )
    return column.days() - spell_times.origin


def _advice_on_origin(record: EpisodeRecord) -> str:
    """What to tell a user whose changes have dates, where the date of time 0 is not known."""
    if record.origin is None:
        return "Subtract the date that is time 0 of the spells."

    former_origin = pd.Timestamp(round(record.origin * _SECONDS_PER_DAY), unit="s")
    zone = " UTC" if record.has_zone else ""
    return (
        f"They were days since {former_origin}{zone} when they were made, but their rows or times "
        "have changed since. Subtract their time 0."
    )


def _check_stop_follows_start(spells: Table, stop: str, times: SpellTimes) -> None:
    is_invalid = ~(times.stop > times.start)  # unlike <=, this is true for a missing time
    if is_invalid.any():
        raise DataError(
            f"{stop!r} is missing or not after the start in {rows(spells.index, is_invalid)}. "
            "Correct them."
        )


def _check_overlaps(
    spells: Table,
    *,
    id: str,
    subjects: Array,
    times: SpellTimes,
    has_start: bool,
    adds_events: bool,
) -> None:
    """Warn if two spells of one subject overlap; raise where the result could not be right."""
    histories = Histories(subjects, times.start, times.stop, DEFAULT_TIME_TOL)
    _, later_spells = histories.pairs
    overlapping_spells = later_spells[histories.gaps < 0]
    if len(overlapping_spells) == 0:
        return

    row_labels = rows(spells.index, overlapping_spells)
    problem = f"The spells of one {id!r} overlap in time, at {row_labels}"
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
    change_values: pd.DataFrame,
    *,
    time_names: list[str],
    spell_event_names: list[str],
    change_event_names: list[str],
) -> None:
    """Raise if a covariate of the changes would overwrite a time or an event of the spells."""
    for name in change_values:
        remedy = f"Drop it with changes.drop(columns={name!r}), or rename it."
        if name in time_names:
            raise DataError(
                f"The changes have a column {name!r}, which would replace the spells' own times. "
                f"{remedy} A value that holds for a period needs one change at each end."
            )
        if name in spell_event_names and name not in change_event_names:
            raise DataError(
                f"The changes have a column {name!r}, which would replace the spells' event. "
                f"{remedy} If it marks events at the times of the changes, pass events=[{name!r}]."
            )
