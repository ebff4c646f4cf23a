"""Start-stop rows by cutting follow-up."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import as_list, few, rows
from coxformula.common.types import Data
from coxformula.curves.base import as_times
from coxformula.episodes.events import is_event, mark_codes_one_and_two, spell_no_event_values
from coxformula.episodes.pieces import Pieces, SpellTimes
from coxformula.episodes.record import EpisodeRecord, remember
from coxformula.exceptions import DataError
from coxformula.frames import roles
from coxformula.frames.table import Table
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL, TimeGrid


def split_episodes(
    data: Data,
    at: Any,
    time: str,
    event: str | Sequence[str],
    start: str | None = None,
    *,
    episode: str = "episode",
    id: str | None = None,
    origin: float = 0,
    censored: Hashable = None,
) -> pd.DataFrame:
    """Cut each row's follow-up at given times, so that an effect can change over time.

    Parameters
    ----------
    data : DataFrame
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
        Where follow-up begins, without ``start``.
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
    """
    table = Table(data)
    frame = table.to_frame()
    record = EpisodeRecord.read(frame)
    if start is None and time == record.stop:
        start = record.start
    _check_new_names(table, ["start" if start is None else None, episode, id])
    if start is not None and origin != 0:
        raise ValueError("origin has no effect where start names a column.")
    events = [str(name) for name in as_list(event) or ()]
    record.warn_of_copied_events([*events, start or "start", time])
    times = SpellTimes.read(table, start, time, record, origin)
    no_event = _no_event_values(table, events, censored, record)
    is_early = times.stop <= times.start if start is None else times.stop < times.start
    if is_early.any():
        remedy = "Pass an earlier origin, such as origin=-1." if start is None else "Correct them."
        where = rows(table.index, is_early)
        raise DataError(f"{time!r} is not after the start in {where}. {remedy}")

    is_known = ~np.isnan(times.start + times.stop) & frame[events].notna().all(axis=1).to_numpy()
    if isinstance(at, str):
        if at != "events":
            raise ValueError(f"at must be a list of times, or 'events'; got {at!r}.")
        has_event = np.any([is_event(frame[name], no_event[name]) for name in events], axis=0)
        at = times.stop[is_known & has_event]
    pieces = Pieces.cut(
        times,
        TimeGrid.of(as_times(at, "at"), None, 1, DEFAULT_TIME_TOL),
        subjects=None,
        can_be_cut=is_known,
        n_columns=len(table.names) + 2,
        remedy="Cut `at` fewer times, or pass fewer columns.",
    )

    start = start or "start"
    out = pieces.frame(frame, start, time, no_event)
    if censored is None:
        mark_codes_one_and_two(out, no_event)
    out[episode] = pieces.next_cut + 1
    if id is not None:
        out[id] = pieces.spell + 1
    remember(
        out, start=start, stop=time, no_event=no_event, origin=times.origin, has_zone=times.has_zone
    )
    return out


def _check_new_names(table: Table, names: list[str | None]) -> None:
    for name in filter(None, names):
        if name in table or names.count(name) > 1:
            raise DataError(
                f"The data already have a column {name!r}. Pass it as start= if it holds the "
                "start times; otherwise rename it, or choose another name with episode= or id=."
            )


def _no_event_values(
    table: Table, events: list[str], censored: Hashable, record: EpisodeRecord
) -> dict[str, Hashable]:
    for name in events:
        column = table.column(name).known()
        is_numeric = column.levels is None or column.levels.dtype.kind in "iufb"
        if censored is None and is_numeric and name not in record.no_event:
            codes = np.unique(roles.event_values(column, name))
            if not set(codes) <= {0, 1} and not set(codes) <= {1, 2}:
                raise DataError(
                    f"The event {name!r} must be 0 (censored) or 1 (event), and has the values "
                    f"{few(codes, 8)}. If these are causes, name the one that is no event, as in "
                    "censored=0."
                )
    return spell_no_event_values(table.to_frame(), events, censored, record.no_event)
