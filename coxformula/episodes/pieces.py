"""The times of spells as numbers, and the pieces into which a grid of times cuts them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.episodes.events import events_of_pieces
from coxformula.episodes.record import EpisodeRecord
from coxformula.frames import roles
from coxformula.frames.table import Table
from coxformula.frames.times import as_time
from coxformula.numerics.arrays import concatenated_ranges
from coxformula.risksets.timegrid import TimeGrid


@dataclass(frozen=True)
class SpellTimes:
    """Each spell's interval (start, stop], as numbers.

    Attributes
    ----------
    start, stop : ndarray, shape (n_spells,)
        Durations are in days, and dates in days since the earliest start. NaN if missing.
    origin : float or None
        The date of time 0, in days since 1970. None if the times do not come from dates.
    has_zone : bool
        Whether those dates had a time zone.
    """

    start: Array
    stop: Array
    origin: float | None = None
    has_zone: bool = False

    @classmethod
    def read(
        cls,
        table: Table,
        *,
        start: str | None,
        stop: str,
        record: EpisodeRecord,
        default_start: float = 0,
    ) -> SpellTimes:
        """The times in the columns ``start`` and ``stop``.

        If ``start`` is None, every spell begins at ``default_start``.
        """
        if start is None:
            start_times = np.full(len(table), as_time(default_start, "origin"))
            return cls(start_times, table.numbers(stop, "a time"))

        start_column = table.column(start)
        stop_column = table.column(stop)
        if start_column.kind == "date" and stop_column.kind == "date":
            start_days, stop_days = roles.as_dates(start_column, stop_column, [start, stop])
            origin = float(np.nanmin(start_days))
            return cls(
                start=start_days - origin,
                stop=stop_days - origin,
                origin=origin,
                has_zone=roles.has_time_zone(start_column),
            )

        start_times = table.numbers(start, "a time")
        stop_times = table.numbers(stop, "a time")
        # Numbers that an earlier call made from dates keep their origin, unless they were edited.
        are_recorded_columns = start == record.start and stop == record.stop
        if are_recorded_columns and record.has_same_times(stop_times):
            return cls(start_times, stop_times, origin=record.origin, has_zone=record.has_zone)
        return cls(start_times, stop_times)


@dataclass(frozen=True)
class Pieces:
    """The pieces of all spells: those of the first spell in order of time, then the next spell's.

    The cuts c1 < ... < ck that lie strictly inside a spell (start, stop] divide it into the k + 1
    pieces (start, c1], (c1, c2], ..., (ck, stop].

    Attributes
    ----------
    spell_index : ndarray, shape (n_pieces,)
        The position of the spell that each piece is a part of.
    next_cut : ndarray, shape (n_pieces,)
        The index, in the grid of cuts, of the first cut after the piece's start. If there is no
        such cut, it is one past the index of the subject's last cut.
    is_last : ndarray, shape (n_pieces,)
        Whether the piece is the last of its spell.
    start, stop : ndarray, shape (n_pieces,)
    """

    spell_index: Array
    next_cut: Array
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
        """Cut the spells at the times of a grid.

        Parameters
        ----------
        times : SpellTimes
        cuts : TimeGrid
            It has a stratum for each subject, or else one stratum that applies to all spells.
        subjects : ndarray of shape (n_spells,), or None
            Each spell's stratum in that grid.
        can_be_cut : ndarray of shape (n_spells,), or bool
            False for a spell that must stay whole. It must be False where a time is missing.
        n_columns : int
            The width of the table that will be built, to check its size beforehand.
        remedy : str
            The advice to give if that table would be too large.
        """
        # The cuts inside a spell are those of the grid from first_cut up to, but without, end_cut.
        first_cut = cuts.count_until(np.nan_to_num(times.start), subjects)
        end_cut = cuts.count_until(np.nan_to_num(times.stop), subjects, strict=True)
        pieces_per_spell = 1 + np.where(can_be_cut, np.maximum(end_cut - first_cut, 0), 0)

        n_cells = int(pieces_per_spell.sum()) * n_columns
        check_size("table_cells", n_cells, "Cells in the episodes", remedy)

        spell_index = np.repeat(np.arange(len(pieces_per_spell)), pieces_per_spell)
        next_cut = concatenated_ranges(first_cut, pieces_per_spell)
        is_first = next_cut == first_cut[spell_index]
        is_last = next_cut == (first_cut + pieces_per_spell - 1)[spell_index]

        # The NaN is never chosen. It keeps next_cut in range for a piece after the last cut.
        cut_times = np.append(cuts.stratum_times, np.nan)
        start = np.where(is_first, times.start[spell_index], cut_times[next_cut - 1])
        stop = np.where(is_last, times.stop[spell_index], cut_times[next_cut])
        return cls(
            spell_index=spell_index,
            next_cut=next_cut,
            is_last=is_last,
            start=start,
            stop=stop,
        )

    def to_frame(
        self,
        spells: pd.DataFrame,
        *,
        start: str,
        stop: str,
        no_event_values: Mapping[str, Hashable],
    ) -> pd.DataFrame:
        """A row for each piece, with the label and the columns of its spell.

        The columns ``start`` and ``stop`` get the piece's times. ``no_event_values`` names the
        event columns, and gives the value that each has in all but a spell's last piece.
        """
        episodes = spells.take(self.spell_index).copy()
        episodes[start] = self.start
        episodes[stop] = self.stop
        for name, no_event in no_event_values.items():
            # A Series would be aligned on the labels, which repeat.
            episodes[name] = events_of_pieces(
                spells[name], no_event, self.spell_index, self.is_last
            ).array
        return episodes
