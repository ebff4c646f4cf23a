"""The distinct times of each stratum, and where any other time falls among them.

The grid lists each stratum's times in order, one stratum after another.
An *index* is a place in it.
Times within a relative tolerance of each other are one time, so that 0.1 + 0.2 ties with 0.3.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.ranking import count_at_most, ranked
from coxformula.numerics.segments import Segments
from coxformula.storage import storable

DEFAULT_TIME_TOL = 1e-10


def check_time_tol(time_tol: float) -> float:
    if not 0 <= time_tol <= 1e-3:
        raise ValueError(f"time_tol must lie between 0 and 0.001; got {time_tol!r}.")
    return float(time_tol)


def _ranked_and_marked(values: Array, marked: Array | None) -> tuple[Array, Array, Array]:
    """The sorted distinct values, each value's place among them, and which are marked."""
    distinct, ranks = ranked(values)
    if marked is None:
        return distinct, ranks, np.ones(len(distinct), dtype=bool)
    is_marked = np.zeros(len(distinct), dtype=bool)
    is_marked[ranks.compress(marked)] = True
    return distinct, ranks, is_marked


@storable("time grid")
@dataclass(eq=False)
class TimeGrid:
    """The distinct times of each stratum."""

    times: Array  # distinct over all strata; the smallest of each group of near-equal times
    keys: Array  # a time's stratum * (len(times) + 1) + the rank of its time, counted from 1
    n_strata: int
    tolerance: float

    @classmethod
    def of(cls, times: Array, strata: Array | None, n_strata: int, tolerance: float) -> TimeGrid:
        return cls.locating(times, strata, n_strata, tolerance)[0]

    @classmethod
    def locating(
        cls,
        times: Array,
        strata: Array | None,
        n_strata: int,
        tolerance: float,
        marked: Array | None = None,
    ) -> tuple[TimeGrid, Array]:
        """The grid of the marked rows' times, and ``count_until`` for all rows, from one sort."""
        values, ranks, is_used = _ranked_and_marked(times, marked)
        used = values[is_used]
        apart = np.ones(len(used), dtype=bool)
        apart[1:] = _lower_edge(used[1:], tolerance) > used[:-1]
        grid = cls(used[apart], np.arange(1, apart.sum() + 1), n_strata, tolerance)
        # Count the grid's times up to each value, and the next one if the value is near it.
        opens_time = np.zeros(len(values), dtype=bool)
        opens_time[is_used] = apart
        ends = np.cumsum(opens_time)
        ends += values >= np.append(_lower_edge(grid.times, tolerance), np.inf)[ends]
        ends = ends[ranks]
        if strata is None or n_strata == 1:
            return grid, ends
        keys, ranks, is_used = _ranked_and_marked(grid._with_strata(ends, strata), marked)
        return replace(grid, keys=keys[is_used]), np.cumsum(is_used)[ranks]

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def segments(self) -> Segments:
        """The times of each stratum."""
        if self.n_strata == 1:
            return Segments(np.array([0, len(self)]))
        return Segments.from_sorted(self.keys // (len(self.times) + 1), self.n_strata)

    @cached_property
    def stratum_times(self) -> Array:
        if self.n_strata == 1:
            return self.times
        return self.times[self.keys % (len(self.times) + 1) - 1]

    def select(self, indices: Array) -> TimeGrid:
        """The grid of the times that a Boolean mask picks."""
        if self.n_strata > 1:
            return replace(self, keys=self.keys[indices])
        times = self.times[indices]
        return replace(self, times=times, keys=np.arange(1, len(times) + 1))

    def count_until(self, times: Array, strata: Array | None, strict: bool = False) -> Array:
        """One past the stratum's last time at or before each time; before it, if ``strict``."""
        keys = self._key(times, strata, strict)
        if self.n_strata == 1:
            return keys
        return count_at_most(self.keys, keys.ravel()).reshape(keys.shape)

    def _key(self, times: Array, strata: Array | None, strict: bool = False) -> Array:
        edges = _lower_edge(self.times, self.tolerance)
        if strict:
            edges = np.nextafter(self.times + (self.times - edges), np.inf)
        rank = count_at_most(edges, times.ravel()).reshape(times.shape)
        return rank if strata is None else self._with_strata(rank, strata)

    def _with_strata(self, rank: Array, strata: Array) -> Array:
        return strata.astype(np.int64, copy=False) * (len(self.times) + 1) + rank


def _lower_edge(times: Array, tolerance: float) -> Array:
    return times - tolerance * np.abs(times)
