"""Start-stop rows from cutting every subject's follow-up at the same times."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from coxformula.common.messages import as_names, format_values, rows
from coxformula.common.types import Array, Data, Times
from coxformula.episodes.event_coding import no_event_values_of_spells
from coxformula.episodes.events import is_event, mark_codes_one_and_two
from coxformula.episodes.pieces import Pieces, SpellTimes
from coxformula.episodes.record import EpisodeRecord, write_record
from coxformula.exceptions import DataError
from coxformula.frames import roles
from coxformula.frames.table import Table
from coxformula.frames.times import as_times
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL, TimeGrid


def split_episodes(
    data: Data,
    at: Times | str,
    time: str,
    event: str | Sequence[str],
    start: str | None = None,
    *,
    episode: str = "episode",
    id: str | None = None,
    origin: float = 0,
    censored: Hashable = None,
) -> pd.DataFrame:
    """Cut each row's follow-up at given times, as R's ``survSplit``.

    The pieces can then take time-dependent covariates, or a coefficient for each interval.

    Parameters
    ----------
    data : DataFrame
        A row for each spell of follow-up.
    at : array_like or "events"
        The times at which to cut, or every event time.
    time : str
        The column of the stop time.
    event : str or list of str
        The column of the event, or several. The event columns of an earlier `merge_episodes` or
        split are remembered, and need not be listed.
    start : str, optional
        The column of the start time. By default it is that of an earlier merge or split, or else
        one called "start" is added.
    episode : str, default "episode"
        The name of the added column that numbers the intervals between the cuts: 1 up to and
        at the first cut, 2 up to and at the second, and so on.
    id : str, optional
        Add a column of this name that numbers the input's rows from 1, for an estimator's ``id=``.
    origin : float, default 0
        The time at which follow-up begins, where there is no column of start times.
    censored : label, optional
        For an event with several causes, the value that is no event. It must occur in the data.

    Returns
    -------
    DataFrame
        The pieces of each row in turn, under the row's label. Only the last piece keeps the
        event. Durations become days, and dates days since the earliest start. A row with a
        missing time or event stays whole. Without ``censored``, an event coded 1 and 2 becomes an
        ordered category of those values, so that any slice of the pieces is still read in that
        coding.

    See Also
    --------
    merge_episodes : Cut each subject's follow-up at the times of that subject's changes.
    """
    table = Table(data)
    spells = table.to_frame()
    record = EpisodeRecord.read(spells)

    # Settle the names of the columns.
    if start is None and time == record.stop:
        start = record.start
    has_start = start is not None
    start_name = start or "start"
    _check_added_columns(table, adds_start=not has_start, episode=episode, id=id)
    if has_start and origin != 0:
        raise ValueError("origin has no effect where start names a column.")
    event_names = as_names(event)
    record.warn_of_copied_events(in_use=[*event_names, start_name, time])

    # Read the times and the events.
    times = SpellTimes.read(table, start=start, stop=time, record=record, default_start=origin)
    _check_event_columns(table, event_names, censored, record)
    no_event_values = no_event_values_of_spells(
        spells, event_names, censored=censored, recorded_values=record.no_event_values
    )
    _check_stop_follows_start(table, time, times, has_start=has_start)

    # Cut the spells that have no missing time or event.
    is_complete = ~np.isnan(times.start + times.stop)
    is_complete &= spells[event_names].notna().all(axis=1).to_numpy()
    if isinstance(at, str):
        if at != "events":
            raise ValueError(f"at must be a list of times, or 'events'; got {at!r}.")
        at = times.stop[is_complete & _has_any_event(spells, event_names, no_event_values)]
    cuts = TimeGrid.of(as_times(at, "at"), strata=None, n_strata=1, tolerance=DEFAULT_TIME_TOL)
    pieces = Pieces.cut(
        times,
        cuts,
        subjects=None,
        can_be_cut=is_complete,
        n_columns=len(table.names) + 2,  # with the start and the episode
        remedy="Cut `at` fewer times, or pass fewer columns.",
    )

    episodes = pieces.to_frame(spells, start=start_name, stop=time, no_event_values=no_event_values)
    if censored is None:
        mark_codes_one_and_two(episodes, no_event_values)
    episodes[episode] = pieces.next_cut + 1
    if id is not None:
        episodes[id] = pieces.spell_index + 1

    write_record(
        episodes,
        start=start_name,
        stop=time,
        no_event_values=no_event_values,
        origin=times.origin,
        has_zone=times.has_zone,
    )
    return episodes


def _has_any_event(
    spells: pd.DataFrame, event_names: list[str], no_event_values: Mapping[str, Hashable]
) -> Array:
    """Whether each spell has an event in any of the named columns, shape (n_spells,)."""
    has_event = np.zeros(len(spells), dtype=bool)
    for name in event_names:
        has_event |= is_event(spells[name], no_event_values[name])
    return has_event


def _check_added_columns(table: Table, *, adds_start: bool, episode: str, id: str | None) -> None:
    """Raise if a column that will be added has the name of another column."""
    added_names = [name for name in (episode, id) if name]
    if adds_start:
        added_names.insert(0, "start")

    for name in added_names:
        if name in table or added_names.count(name) > 1:
            raise DataError(
                f"The data already have a column {name!r}. Pass it as start= if it holds the "
                "start times; otherwise rename it, or choose another name with episode= or id=."
            )


def _check_event_columns(
    table: Table, event_names: list[str], censored: Hashable, record: EpisodeRecord
) -> None:
    """Raise if an event column is absent, or holds numbered causes and ``censored`` is not set."""
    for name in event_names:
        column = table.column(name).without_missing()
        is_numeric = column.levels is None or column.levels.dtype.kind in "iufb"
        is_coding_known = censored is not None or name in record.no_event_values
        if is_coding_known or not is_numeric:
            continue

        codes = np.unique(roles.event_values(column, name))
        is_binary = set(codes) <= {0, 1} or set(codes) <= {1, 2}
        if not is_binary:
            raise DataError(
                f"The event {name!r} must be 0 (censored) or 1 (event), and has the values "
                f"{format_values(codes, 8)}. If these are causes, name the one that is no event, "
                "as in censored=0."
            )


def _check_stop_follows_start(
    table: Table, time: str, times: SpellTimes, *, has_start: bool
) -> None:
    """Raise if a spell stops before its start; or at the origin, if there are no start times."""
    if has_start:
        is_too_early = times.stop < times.start
        remedy = "Correct them."
    else:
        is_too_early = times.stop <= times.start
        remedy = "Pass an earlier origin, such as origin=-1."

    if is_too_early.any():
        raise DataError(
            f"{time!r} is not after the start in {rows(table.index, is_too_early)}. {remedy}"
        )
