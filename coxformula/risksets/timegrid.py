"""The distinct times of each stratum, and where any other time falls among them.

The grid lists each stratum's times in order, one stratum after another. An *index* is a position in
that list. Times within a relative tolerance of each other are one time, so that 0.1 + 0.2 ties with
0.3.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.ranking import count_at_most, unique_and_ranks
from coxformula.numerics.segments import Segments
from coxformula.storage import storable

DEFAULT_TIME_TOL = 1e-10


def check_time_tol(time_tol: float) -> float:
    """The user's ``time_tol`` as a float. Raises ValueError if it is out of range."""
    if not 0 <= time_tol <= 1e-3:
        raise ValueError(f"time_tol must lie between 0 and 0.001; got {time_tol!r}.")
    return float(time_tol)


@storable("time grid")
@dataclass(eq=False)
class TimeGrid:
    """The distinct times of each stratum.

    Attributes
    ----------
    times : ndarray, shape (n_distinct,)
        The sorted distinct times of all strata together. The smallest of some near-equal times
        stands for them.
    keys : ndarray, shape (len(grid),)
        For each index, ``stratum * (n_distinct + 1) + rank``, where ``rank`` is the position of its
        time in ``times``, counted from 1. So the keys increase, by stratum and then by time.
    n_strata : int
    tolerance : float
        The relative difference within which two times are equal.
    """

    times: Array
    keys: Array
    n_strata: int
    tolerance: float

    @classmethod
    def of(cls, times: Array, strata: Array | None, n_strata: int, tolerance: float) -> TimeGrid:
        """The grid of some rows' times. ``strata`` holds the rows' codes, or is None."""
        grid, _ = cls.with_indices(times, strata, n_strata, tolerance)
        return grid

    @classmethod
    def with_indices(
        cls,
        times: Array,
        strata: Array | None,
        n_strata: int,
        tolerance: float,
        marked: Array | None = None,
    ) -> tuple[TimeGrid, Array]:
        """A grid, and its `count_until` for every row, from one sort of the times.

        ``marked`` is a mask of the rows whose times make up the grid, such as those with an event.
        By default all rows do.
        """
        distinct_times, ranks = unique_and_ranks(times)
        is_marked = _marked_values(ranks, len(distinct_times), marked)

        # A marked time enters the grid, unless it is within the tolerance of the one before it.
        marked_times = distinct_times[is_marked]
        is_apart = np.ones(len(marked_times), dtype=bool)
        is_apart[1:] = _lower_edge(marked_times[1:], tolerance) > marked_times[:-1]
        grid = cls(marked_times[is_apart], np.arange(1, is_apart.sum() + 1), n_strata, tolerance)

        # Count the grid's times up to each distinct time, and the next one too if it is near.
        is_in_grid = np.zeros(len(distinct_times), dtype=bool)
        is_in_grid[is_marked] = is_apart
        counts = np.cumsum(is_in_grid)
        counts += distinct_times >= np.append(_lower_edge(grid.times, tolerance), np.inf)[counts]
        counts = counts[ranks]  # now one for each row
        if strata is None or n_strata == 1:
            return grid, counts

        # With strata, rank the rows again, by the keys that join a stratum and a time.
        distinct_keys, ranks = unique_and_ranks(grid._keys_of(counts, strata))
        is_marked = _marked_values(ranks, len(distinct_keys), marked)
        stratified_grid = replace(grid, keys=distinct_keys[is_marked])
        return stratified_grid, np.cumsum(is_marked)[ranks]

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def segments(self) -> Segments:
        """The division of the indices into strata."""
        if self.n_strata == 1:
            return Segments(np.array([0, len(self)]))
        return Segments.from_sorted(self.keys // self._keys_per_stratum, self.n_strata)

    @cached_property
    def stratum_times(self) -> Array:
        """The time at each index, shape (len(grid),)."""
        if self.n_strata == 1:
            return self.times
        return self.times[self.keys % self._keys_per_stratum - 1]

    def select(self, mask: Array) -> TimeGrid:
        """The grid of the times that a Boolean mask picks."""
        if self.n_strata > 1:
            return replace(self, keys=self.keys[mask])
        times = self.times[mask]
        return replace(self, times=times, keys=np.arange(1, len(times) + 1))

    def count_until(self, times: Array, strata: Array | None, strict: bool = False) -> Array:
        """For each pair of a time and a stratum, the number of the grid's indices up to it.

        That counts all times of the earlier strata, and those of its stratum at or before the
        time; with ``strict``, only those before it. So it is one more than the last such index.
        """
        keys = self._count_distinct_times(times, strict)
        if strata is not None:
            keys = self._keys_of(keys, strata)
        if self.n_strata == 1:
            return keys
        return count_at_most(self.keys, keys.ravel()).reshape(keys.shape)

    def _count_distinct_times(self, times: Array, strict: bool) -> Array:
        """How many of ``self.times`` are at or before each time; with ``strict``, before it."""
        edges = _lower_edge(self.times, self.tolerance)
        if strict:
            # Just past the upper edge, which is as far above a time as the lower edge is below.
            edges = np.nextafter(self.times + (self.times - edges), np.inf)
        return count_at_most(edges, times.ravel()).reshape(times.shape)

    @property
    def _keys_per_stratum(self) -> int:
        return len(self.times) + 1

    def _keys_of(self, ranks: Array, strata: Array) -> Array:
        return strata.astype(np.int64, copy=False) * self._keys_per_stratum + ranks


def _marked_values(ranks: Array, n_distinct: int, marked: Array | None) -> Array:
    """A mask of the distinct values that some marked row has, given the rows' ranks."""
    if marked is None:
        return np.ones(n_distinct, dtype=bool)
    is_marked = np.zeros(n_distinct, dtype=bool)
    is_marked[ranks.compress(marked)] = True
    return is_marked


def _lower_edge(times: Array, tolerance: float) -> Array:
    """For each time, the smallest number that counts as equal to it."""
    return times - tolerance * np.abs(times)
