"""Start-stop rows by cutting follow-up."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import rows
from coxformula.common.types import Array, Data, Values
from coxformula.curves.base import as_time, as_times
from coxformula.exceptions import DataError
from coxformula.frames import roles
from coxformula.frames.table import Table
from coxformula.numerics.arrays import ranges
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL, TimeGrid


def split_episodes(
    data: Data,
    at: Any,
    time: str,
    event: str,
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
    time, event : str
        The columns of the stop time and of the event.
    start : str, optional
        The column of the start time. By default one called "start" is added.
    episode : str, default "episode"
        The name of the added column that numbers the intervals between the cuts: 1 up to and
        at the first cut, 2 up to and at the second, and so on.
    id : str, optional
        Add a column of this name that numbers the input's rows from 1, for ``cluster()``.
    origin : float, default 0
        Where follow-up begins, without ``start``.
    censored : label, optional
        For an event with several causes, the value that is no event.

    Returns
    -------
    DataFrame
        The pieces of each row in turn, under the row's label. Only the last piece keeps the
        event. Durations become days, and dates days since the earliest start. A row with a
        missing time or event stays whole. An event coded 1 and 2 becomes an ordered category
        of those values, so that any slice of the pieces is still read in that coding.
    """
    table = Table(data)
    added = [name for name in ("start" if start is None else None, episode, id) if name is not None]
    for name in added:
        if name in table or added.count(name) > 1:
            raise DataError(
                f"The data already have a column {name!r}. Pass it as start= if it holds the "
                "start times; otherwise rename it, or choose another name with episode= or id=."
            )
    if start is not None and origin != 0:
        raise ValueError("origin has no effect where start names a column.")
    begin, stop = start_and_stop(table, start, time, origin)
    is_known, is_event, ending = read_event(table, event, censored)
    early = stop <= begin if start is None else stop < begin
    if early.any():
        remedy = "Pass an earlier origin, such as origin=-1." if start is None else "Correct them."
        raise DataError(f"{time!r} is not after the start in {rows(table.index, early)}. {remedy}")
    known = ~np.isnan(stop + begin) & is_known
    if isinstance(at, str):
        if at != "events":
            raise ValueError(f"at must be a list of times, or 'events'; got {at!r}.")
        at = stop[known & is_event]
    grid = TimeGrid.of(as_times(at, "at"), None, 1, DEFAULT_TIME_TOL)
    first = grid.count_until(np.nan_to_num(begin), None)
    inner = grid.count_until(np.nan_to_num(stop), None, strict=True) - first
    pieces = np.maximum(inner, 0) * known + 1
    check_size(
        "table_cells",
        int(pieces.sum()) * (len(table.names) + 2),
        "Cells in the split data",
        "Cut `at` fewer times, or pass fewer columns.",
    )
    source, interval = np.repeat(np.arange(len(table)), pieces), ranges(first, pieces)
    is_first, is_last = interval == first[source], interval == (first + pieces - 1)[source]
    cuts = np.append(grid.times, np.nan)
    out = table.to_frame().take(source).copy()
    out[start or "start"] = np.where(is_first, begin[source], cuts[interval - 1])
    out[time] = np.where(is_last, stop[source], cuts[interval])
    out[event] = ending(source, is_last)
    out[episode] = interval + 1
    if id is not None:
        out[id] = source + 1
    return out


def read_event(
    table: Table, event: str, censored: Hashable
) -> tuple[Array, Array, Callable[[Array, Array], Values]]:
    """Where it is known, where it happens, and what gives the column for pieces of the rows."""
    column = table.column(event)
    if censored is not None:
        values = table.to_frame()[event]
        if (
            isinstance(values.dtype, pd.CategoricalDtype)
            and censored not in values.dtype.categories
        ):
            values = values.cat.add_categories([censored])
        is_event = (values != censored).to_numpy(dtype=bool, na_value=False)
        return (
            values.notna().to_numpy(),
            is_event,
            lambda source, is_last: values.take(source).where(is_last, censored).array,
        )
    status = table.numbers(event, "event")
    used = set(pd.unique(status[~np.isnan(status)])[:100])
    no_event = roles.event_code(event, used, roles.event_codes_of(column, event)) - 1

    def ending(source: Array, is_last: Array) -> Values:
        flags = np.where(is_last, status[source], no_event)
        if no_event == 1:  # a slice with no 2 left in it must not be read as all events
            return pd.Categorical(flags, [1, 2], ordered=True)
        return (
            flags
            if np.isnan(flags).any()
            else flags.astype({"boolean": bool, "integer": np.int64}.get(column.kind, float))
        )

    return ~np.isnan(status), status > no_event, ending


def start_and_stop(
    table: Table, start: str | None, stop: str, origin: float
) -> tuple[Array, Array]:
    if start is None:
        return np.full(len(table), as_time(origin, "origin")), table.numbers(stop, "a time")
    if table.column(start).kind == table.column(stop).kind == "date":
        begin, end = roles.as_dates(table.column(start), table.column(stop), [start, stop])
        return begin - np.nanmin(begin), end - np.nanmin(begin)
    return table.numbers(start, "a time"), table.numbers(stop, "a time")
