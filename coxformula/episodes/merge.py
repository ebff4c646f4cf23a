"""Start-stop rows from spells and a table of dated changes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import as_list, few, rows, warn
from coxformula.common.types import Array, Data, Values
from coxformula.episodes.split import read_event, start_and_stop
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames import roles
from coxformula.frames.levels import find_levels
from coxformula.frames.table import Table
from coxformula.numerics.arrays import ranges
from coxformula.numerics.ranking import ranked
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL, TimeGrid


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
        A row a spell. It may be the result of an earlier merge.
    changes : DataFrame
        A row a change: the subject, the time, and the new values in any other columns. A value
        holds from just after its time until the next one that is not missing. Before the first,
        it is that of the spells' column of the same name, or else missing.
    id, time : str
        The columns of the subject, in both tables, and of the time of a change.
    start, stop : str, optional
        The spells' columns. By default "start", which is added as 0 if it is absent; and "stop", or
        else the one called as ``time``.
    event : str or list of str, optional
        The spells' columns that belong to their last piece only. By default "event" or "status";
        pass ``[]`` if there is none.
    events : list of str, optional
        Columns of ``changes`` that are events: they mark the piece that ends at their time.
    censored : label, optional
        The value that is no event, if that is not 0.

    Returns
    -------
    DataFrame
        The pieces of each spell in turn, under its label. Durations become days, and dates days
        since the earliest start.
    """
    table, dated = Table(spells), Table(changes)
    stop = stop or ("stop" if "stop" in table else time)
    start = start or ("start" if "start" in table else None)
    endings = (
        as_list(event)
        if event is not None
        else [name for name in ("event", "status") if name in table]
    )
    if event is None and not endings:
        raise DataError(
            "Name the spells' event with event=, so that only their last piece keeps it; or pass "
            "event=[]."
        )
    begin, end = start_and_stop(table, start, stop, 0)
    if np.isnan(begin + end).any() or np.any(end <= begin):
        raise DataError(
            f"{stop!r} is missing or not after the start in {rows(table.index, ~(end > begin))}. "
            f"Correct them."
        )
    subject, owner = _shared_subjects(table, dated, id)
    when = _times_of_changes(table, dated, start, stop, time)
    grid, indices = TimeGrid.locating(
        when[owner >= 0], owner[owner >= 0], int(subject.max()) + 1, DEFAULT_TIME_TOL
    )
    first = grid.count_until(begin, subject)
    pieces = np.maximum(grid.count_until(end, subject, strict=True) - first, 0) + 1
    source, following = np.repeat(np.arange(len(table)), pieces), ranges(first, pieces)
    is_first, is_last = following == first[source], following == (first + pieces - 1)[source]
    cuts, out = np.append(grid.stratum_times, np.nan), table.to_frame().take(source).copy()
    out[start or "start"] = np.where(is_first, begin[source], cuts[following - 1])
    out[stop] = np.where(is_last, end[source], cuts[following])
    for name in map(str, endings or ()):
        has_causes = censored is None and table.column(name).as_category().levels.size > 2
        out[name] = read_event(table, name, 0 if has_causes else censored)[2](source, is_last)
    # Each piece's latest change, and the change at which it ends; or -1.
    latest = np.where(following > grid.segments.bounds[subject[source]], following - 1, -1)
    ends_at = np.where(
        grid.count_until(out[stop].to_numpy(), subject[source]) > following, following, -1
    )
    by_time = _by_time(dated.to_frame()[owner >= 0].drop(columns=[id, time]), indices - 1, id)
    events = [events] if isinstance(events, str) else events
    no_event: Any = 0 if censored is None else censored
    for name in set(events) - set(by_time):
        raise dated.unknown_column(str(name))
    for name in by_time.columns:
        if name in events:
            found, default = by_time[name].reindex(ends_at), no_event
        else:
            found, default = (
                by_time[name].groupby(grid.segments.codes).ffill().reindex(latest),
                None,
            )
        out[name] = _filled(found, out[name].array if name in out else default, by_time[name].dtype)
    if missed := [
        name
        for name in events
        if by_time[name].drop(ends_at, errors="ignore").dropna().ne(no_event).any()
    ]:
        warn(
            f"Some events of {few(missed)} lie outside their subject's spells, and are left out.",
            DataWarning,
        )
    return out


def _filled(found: pd.Series, default: Any, dtype: Any) -> Values:
    """With the default for what is missing; whole numbers stay whole."""
    if default is None:
        return found.array
    found = found.astype(object).where(found.notna().to_numpy(), default).infer_objects()
    is_whole = dtype.kind in "biu" and found.notna().all() and np.all(found % 1 == 0)
    return (found.astype(dtype) if is_whole else found).array


def _shared_subjects(table: Table, dated: Table, id: str) -> tuple[Array, Array]:
    """A code for the subject of each spell, and of each change; -1 where a change has no spell."""
    mine, theirs = (part.column(id).as_category() for part in (table, dated))
    for part, column in ((table, mine), (dated, theirs)):
        if column.missing is not None:
            raise DataError(
                f"{id!r} is missing in {rows(part.index, column.missing)}. Fill or drop them."
            )
    used, subject = ranked(mine.values)
    owner = find_levels(mine.levels[used], theirs.levels)[theirs.values]
    if np.any(owner < 0):
        strangers = theirs.levels[np.unique(theirs.values[owner < 0])]
        warn(
            f"The changes of {id!r} {few(strangers)} match no spell, and are left out.", DataWarning
        )
    return subject, owner


def _times_of_changes(table: Table, dated: Table, start: str | None, stop: str, time: str) -> Array:
    if start is not None and table.column(stop).kind == "date" == dated.column(time).kind:
        begin, when = roles.as_dates(table.column(start), dated.column(time), [start, time])
        when = when - begin.min()
    elif table.column(stop).kind == "date":
        raise DataError(f"The spells have dates, so {time!r} must hold dates too.")
    else:
        when = dated.numbers(time, "a time")
    if np.isnan(when).any():
        raise DataError(
            f"{time!r} is missing in {rows(dated.index, np.isnan(when))} of the changes. Fill or "
            f"drop them."
        )
    return when


def _by_time(changes: pd.DataFrame, indices: Array, id: str) -> pd.DataFrame:
    """One row for each subject and time."""
    groups = changes.set_axis(indices).groupby(level=0)
    for name, counts in groups.nunique().items():
        if counts.max() > 1:
            where = rows(changes.index, counts.to_numpy()[indices] > 1)
            raise DataError(
                f"{name!r} has two values for one {id!r} and time, in {where} of the changes. "
                f"Keep one."
            )
    return groups.first()
