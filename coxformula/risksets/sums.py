"""Sums over risk sets, with strata, delayed entry and ties, for every estimator.

Number the times of a grid by k. Row i is at risk for one run of them, entry[i] <= k < exit[i].
Two sums follow, each the transpose of the other:

    sum_at_risk(w)[k]        = sum of w[i] over the rows i that are at risk at time k
    sum_while_at_risk(v)[i]  = sum of v[k] over the times k at which row i is at risk.

Neither is found by subtraction, so a huge value never costs digits in a risk set that it is not in.

Without delayed entry, every run begins with its stratum, and both sums are running totals.

With it, a run is cut where the binary digits of its first and last time first differ. That leaves
the tail of one aligned block of times and the head of the next. For example, the run 5 to 10 is the
tail 5 to 7 of the block 0 to 7, and the head 8 to 10 of the block 8 to 15. For all rows with one
size of block, both sums are then running totals within the blocks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import bin_sums, pick_rows
from coxformula.numerics.ranking import sorting_order
from coxformula.numerics.segments import accumulate_in_place
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid


class RiskSets:
    """The times of a grid at which each row is at risk: those with ``start < time <= stop``.

    Attributes
    ----------
    grid : TimeGrid
    exit : ndarray, shape (n_rows,)
        One more than the index of each row's last time at risk.
    entry : ndarray, shape (n_rows,)
        The index of each row's first time at risk. Pass None if no entry is delayed.
    strata : ndarray of shape (n_rows,), or None
    """

    def __init__(
        self, grid: TimeGrid, exit: Array, entry: Array | None, strata: Array | None
    ) -> None:
        self.grid = grid
        self.exit = exit
        self.strata = strata
        if entry is not None and np.array_equal(entry, self._stratum_starts()):
            entry = None
        self._delayed_entry = entry

    @classmethod
    def from_exits(cls, grid: TimeGrid, exit: Array, sample: Sample) -> RiskSets:
        """The risk sets of a sample whose exits are known. The entries come from its starts."""
        if sample.start is None:
            return cls(grid, exit, entry=None, strata=sample.strata)
        entry = grid.count_until(sample.start, sample.strata)
        # Near-equal times can chain a start to its own event, at which the row must be at risk.
        entry = np.minimum(entry, exit - sample.event)
        return cls(grid, exit, entry, sample.strata)

    @property
    def has_delayed_entry(self) -> bool:
        """Whether some row enters after the first time of its stratum."""
        return self._delayed_entry is not None

    @property
    def holds_later_sets(self) -> bool:
        """Whether each risk set holds all later ones, so that `accumulate_exits` applies."""
        return not self.has_delayed_entry

    @property
    def entry(self) -> Array:
        if self._delayed_entry is None:
            return self._stratum_starts()
        return self._delayed_entry

    @cached_property
    def last_index(self) -> Array:
        """The index of each row's last time, shape (n_rows,).

        A row that ends before the first time of its stratum gets the spare index ``len(grid)``.
        """
        last = self.exit - 1
        first = 0 if self.strata is None else self._stratum_starts()
        last[last < first] = len(self.grid)
        return last

    def take(self, rows: Array) -> RiskSets:
        """The risk sets of some rows, on the same grid."""
        entry = None if self._delayed_entry is None else self._delayed_entry[rows]
        strata = None if self.strata is None else self.strata[rows]
        return RiskSets(self.grid, self.exit[rows], entry, strata)

    def fast_order(self, by_exit: bool) -> Array | None:
        """An order of the rows in which the sums read memory in sequence; None to leave them.

        Under delayed entry the rows are sorted by their size of block. With ``by_exit`` they are
        also sorted by exit, which pays if a table of all times is too large for the cache.
        """
        if not self.has_delayed_entry:
            return sorting_order(self.exit) if by_exit else None
        if not by_exit:
            return np.argsort(self._cut_digits(), kind="stable")
        order = sorting_order(self.exit)
        return order[np.argsort(self._cut_digits()[order], kind="stable")]

    def sum_at_risk(self, weights: Array, values: Array | None = None) -> Array:
        """For each time, the sum over its risk set of the weights, or of the weighted ``values``.

        ``weights`` has the shape (n_rows,), and ``values`` has (n_rows, width). The result has the
        shape (n_times,) without ``values``, and (n_times, width) with them.
        """
        return self._sum_over_risk_sets(_WeightedValues(weights, values))

    def sum_at_risk_by_group(self, weights: Array, groups: Array, n_groups: int) -> Array:
        """The weight at risk at each time in each group, shape (n_times, n_groups)."""
        return self._sum_over_risk_sets(_GroupWeights(weights, groups, n_groups))

    def accumulate_exits(self, leaving: Array) -> Array:
        """Turn sums over the rows with each `last_index` into sums over risk sets, in place.

        This is right only without delayed entry.
        """
        n_times = len(self.grid)
        return self.grid.segments.accumulate_in_place(leaving[:n_times], reverse=True)

    def sum_while_at_risk(self, values: Array) -> Array:
        """For each row, the sum of ``values`` over the times at which it is at risk.

        ``values`` has the shape (n_times, ...), and the result has (n_rows, ...).
        """
        n_times = len(self.grid)
        if not self.has_delayed_entry:
            table = _pad_with_zeros(values, n_times + 1)  # a zero for the spare index
            self.grid.segments.accumulate_in_place(table[:n_times])
            return table.take(self.last_index, axis=0)

        sums = np.zeros((len(self.exit), *values.shape[1:]))
        for level in self._levels:
            if level.block_size == 0:
                sums[level.rows] = values.take(level.first, axis=0)
                continue
            table = _pad_with_zeros(values, _round_up(n_times, 2 * level.block_size))
            _accumulate_blocks(table, level.block_size, towards_cut=False)
            sums[level.rows] = table.take(level.first, axis=0) + table.take(level.last, axis=0)
        return sums

    def _sum_over_risk_sets(self, summands: _WeightedValues | _GroupWeights) -> Array:
        n_times = len(self.grid)
        if not self.has_delayed_entry:
            return self.accumulate_exits(summands.sum_by_bin(self.last_index, n_times + 1))

        sums = np.zeros((n_times, *summands.shape))
        for level in self._levels:
            level_summands = summands.take(level.rows)
            if level.block_size == 0:
                sums += level_summands.sum_by_bin(level.first, n_times)
                continue
            # A row is put at both ends of its run, and is carried from each to the cut.
            n_bins = _round_up(n_times, 2 * level.block_size)
            table = level_summands.sum_by_bin(level.first, n_bins)
            table += level_summands.sum_by_bin(level.last, n_bins)
            _accumulate_blocks(table, level.block_size, towards_cut=True)
            sums += table[:n_times]
        return sums

    def _stratum_starts(self) -> Array:
        """For each row, the index of its stratum's first time."""
        if self.strata is None:
            return np.zeros(len(self.exit), dtype=np.intp)
        return self.grid.segments.bounds[self.strata]

    def _cut_digits(self) -> Array:
        """For each row, the highest binary digit in which its first and last time differ.

        Digits count from 1. A run of one time gets 0, and a row that is never at risk gets -1.
        """
        first = self.entry
        last = self.exit - 1
        bit_length = np.frexp(first ^ last)[1]
        return np.where(last >= first, bit_length, -1).astype(np.int8)

    @cached_property
    def _levels(self) -> list[_Level]:
        """The rows that are ever at risk, divided by their size of block."""
        digits = self._cut_digits()
        is_sorted = np.all(digits[1:] >= digits[:-1])  # as after `fast_order`
        order = None if is_sorted else np.argsort(digits, kind="stable")
        bounds = np.cumsum(np.bincount(digits + 1))

        levels = []
        for digit in np.flatnonzero(np.diff(bounds)).tolist():
            sorted_rows = slice(bounds[digit], bounds[digit + 1])
            rows = sorted_rows if order is None else order[sorted_rows]
            block_size = 0 if digit == 0 else 2 ** (digit - 1)
            levels.append(
                _Level(block_size, rows, first=self.entry[rows], last=self.exit[rows] - 1)
            )
        return levels


@dataclass(eq=False)
class Events:
    """The event times of each stratum, and the events at each.

    Attributes
    ----------
    grid : TimeGrid
    count : ndarray, shape (n_times,)
        The number of rows with an event.
    weight : ndarray, shape (n_times,)
        Their total weight.
    """

    grid: TimeGrid
    count: Array
    weight: Array


def event_risk_sets(sample: Sample, time_tol: float) -> tuple[Events, RiskSets]:
    """A sample's events, and its risk sets at the event times."""
    grid, exit = TimeGrid.with_indices(
        sample.stop,
        sample.strata,
        sample.n_strata,
        tolerance=time_tol,
        marked=sample.event,
    )
    event_indices = exit.compress(sample.event) - 1
    count = np.bincount(event_indices, minlength=len(grid))
    if sample.weights is None:
        weight = count.astype(float)
    else:
        weight = bin_sums(event_indices, len(grid), sample.weights[sample.event])
    return Events(grid, count, weight), RiskSets.from_exits(grid, exit, sample)


class _Level(NamedTuple):
    """The rows whose runs of times are cut between two blocks of one size.

    Attributes
    ----------
    block_size : int
        A power of two; or 0 for runs of one time, which need no cut.
    rows : ndarray or slice
    first, last : ndarray
        The indices of each of those rows' first and last time at risk.
    """

    block_size: int
    rows: Array | slice
    first: Array
    last: Array


class _WeightedValues(NamedTuple):
    """Summands that are each row's weight, or its weight times its row of ``values``."""

    weights: Array
    values: Array | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's summand."""
        return () if self.values is None else self.values.shape[1:]

    def take(self, rows: Array | slice) -> _WeightedValues:
        values = None if self.values is None else pick_rows(self.values, rows)
        return _WeightedValues(self.weights[rows], values)

    def sum_by_bin(self, bins: Array, n_bins: int) -> Array:
        return bin_sums(bins, n_bins, self.weights, self.values)


class _GroupWeights(NamedTuple):
    """Summands that are each row's weight in the column of its group, and zero in the others.

    Only the ``rows`` count. They are picked anew for each sum, so that no copy stays in memory.
    """

    weights: Array
    groups: Array
    n_groups: int
    rows: Array | slice = slice(None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's summand."""
        return (self.n_groups,)

    def take(self, rows: Array | slice) -> _GroupWeights:
        return self._replace(rows=rows)

    def sum_by_bin(self, bins: Array, n_bins: int) -> Array:
        cells = bins * self.n_groups + self.groups[self.rows]
        sums = bin_sums(cells, n_bins * self.n_groups, self.weights[self.rows])
        return sums.reshape(n_bins, self.n_groups)


def _round_up(number: int, multiple: int) -> int:
    return math.ceil(number / multiple) * multiple


def _pad_with_zeros(values: Array, length: int) -> Array:
    table = np.zeros((length, *values.shape[1:]))
    table[: len(values)] = values
    return table


def _accumulate_blocks(table: Array, block_size: int, towards_cut: bool) -> None:
    """In each pair of blocks, take running totals towards or away from the cut between the two."""
    n_pairs = len(table) // (2 * block_size)
    pairs = table.reshape(n_pairs, 2, block_size, *table.shape[1:])
    direction = 1 if towards_cut else -1
    before_cut = pairs[:, 0, ::direction]
    after_cut = pairs[:, 1, ::-direction]
    accumulate_in_place(before_cut.swapaxes(0, 1))
    accumulate_in_place(after_cut.swapaxes(0, 1))
