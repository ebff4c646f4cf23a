"""Spells on one clock, and the pieces into which some times cut them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.curves.base import as_time
from coxformula.episodes.events import on_last_pieces
from coxformula.episodes.record import EpisodeRecord
from coxformula.frames import roles
from coxformula.frames.table import Table
from coxformula.numerics.arrays import ranges
from coxformula.risksets.timegrid import TimeGrid


@dataclass
class SpellTimes:
    """Each spell's start and stop as numbers. Durations and dates are in days."""

    start: Array
    stop: Array
    origin: float | None = None  # days from 1970 to time 0, where that is known
    has_zone: bool = False

    @classmethod
    def read(
        cls, table: Table, start: str | None, stop: str, record: EpisodeRecord, first: float = 0
    ) -> SpellTimes:
        """Without a column of starts, every spell begins at the time ``first``."""
        if start is None:
            starts = np.full(len(table), as_time(first, "origin"))
            return cls(starts, table.numbers(stop, "a time"))
        columns = table.column(start), table.column(stop)
        if all(column.kind == "date" for column in columns):
            starts, stops = roles.as_dates(*columns, [start, stop])
            origin = float(np.nanmin(starts))
            return cls(starts - origin, stops - origin, origin, roles.has_zone(columns[0]))
        times = cls(table.numbers(start, "a time"), table.numbers(stop, "a time"))
        if (start, stop) == (record.start, record.stop) and record.has_same_times(times.stop):
            times.origin = record.origin
            times.has_zone = record.has_zone
        return times


@dataclass
class Pieces:
    """The pieces of each spell in turn. Each array has one entry for each piece."""

    spell: Array  # the position of the spell that it is a part of
    next_cut: Array  # the index in the grid of the first cut after its start
    is_last: Array
    start: Array
    stop: Array

    @classmethod
    def cut(
        cls,
        times: SpellTimes,
        cuts: TimeGrid,
        *,
        subjects: Array | None,
        can_be_cut: Array | bool,
        n_columns: int,
        remedy: str,
    ) -> Pieces:
        """With ``subjects``, the grid has each subject's own cuts. ``remedy`` is for too many."""
        first_cut = cuts.count_until(np.nan_to_num(times.start), subjects)
        end_of_cuts = cuts.count_until(np.nan_to_num(times.stop), subjects, strict=True)
        n_pieces = 1 + np.where(can_be_cut, np.maximum(end_of_cuts - first_cut, 0), 0)
        check_size("table_cells", int(n_pieces.sum()) * n_columns, "Cells in the episodes", remedy)

        spell = np.repeat(np.arange(len(n_pieces)), n_pieces)
        next_cut = ranges(first_cut, n_pieces)
        is_first = next_cut == first_cut[spell]
        is_last = next_cut == (first_cut + n_pieces - 1)[spell]
        cut_times = np.append(cuts.stratum_times, np.nan)
        start = np.where(is_first, times.start[spell], cut_times[next_cut - 1])
        stop = np.where(is_last, times.stop[spell], cut_times[next_cut])
        return cls(spell, next_cut, is_last, start, stop)

    def frame(
        self, spells: pd.DataFrame, start: str, stop: str, no_event: Mapping[str, Hashable]
    ) -> pd.DataFrame:
        """The spells' columns for the pieces. ``no_event`` has an entry for each event column."""
        out = spells.take(self.spell).copy()
        out[start] = self.start
        out[stop] = self.stop
        for name, value in no_event.items():
            out[name] = on_last_pieces(spells[name], value, self.spell, self.is_last).array
        return out
