"""Who is at risk when. Strata, late entry and ties live here, for every estimator.

Each row is at risk for one run of times, ``entry <= time < exit``. Two sums follow, each the
transpose of the other: over the rows at risk in each time, and over the times of each row.
Neither subtracts, so a huge value never costs digits in a risk set that it is not in.

Without late entry a run begins with its stratum, and both sums are running totals. With it,
a run is cut where the binary digits of its ends first differ. That leaves the tail of one
aligned block and the head of the next, and both sums are running totals within blocks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import bin_sums, pick_rows
from coxformula.numerics.ranking import sorting_order
from coxformula.numerics.segments import accumulate_in_place
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid

_Rows = Array | slice
_Binner = Callable[[_Rows], Callable[[Array, int], Array]]  # picks rows, then sums them by bin


class _Level(NamedTuple):
    """The rows whose runs are cut at a boundary between blocks of one size."""

    block: int  # 0 for runs of one time, which need no cut
    rows: _Rows
    first: Array
    last: Array


class RiskSets:
    """The times for which each row is at risk: those with ``start < time <= stop``."""

    def __init__(
        self, grid: TimeGrid, exit: Array, entry: Array | None, strata: Array | None
    ) -> None:
        self.grid = grid
        self.exit = exit
        self.strata = strata
        if entry is not None and np.array_equal(entry, self._first_index()):
            entry = None
        self._late_entry = entry

    @classmethod
    def entering(cls, grid: TimeGrid, exit: Array, sample: Sample) -> RiskSets:
        if sample.start is None:
            return cls(grid, exit, None, sample.strata)
        # Near-equal times can chain a start to its own event, which must stay at risk.
        entry = np.minimum(grid.count_until(sample.start, sample.strata), exit - sample.event)
        return cls(grid, exit, entry, sample.strata)

    @property
    def has_late_entry(self) -> bool:
        return self._late_entry is not None

    @property
    def is_nested(self) -> bool:
        """Whether each risk set holds all later ones, so that ``sum_of_leaving`` applies."""
        return not self.has_late_entry

    @property
    def entry(self) -> Array:
        return self._first_index() if self._late_entry is None else self._late_entry

    def take(self, rows: Array) -> RiskSets:
        entry, strata = (None if a is None else a[rows] for a in (self._late_entry, self.strata))
        return RiskSets(self.grid, self.exit[rows], entry, strata)

    def fast_order(self, by_exit: bool) -> Array | None:
        """An order of the rows in which the sums read memory in sequence; None for their own."""
        order = sorting_order(self.exit) if by_exit else None
        if not self.has_late_entry:
            return order
        if order is None:
            return np.argsort(self._digits(), kind="stable")
        return order[np.argsort(self._digits()[order], kind="stable")]

    def sum_at_risk(self, weights: Array, values: Array | None = None) -> Array:
        """For each time, the sum over its risk set of the weights, or of weighted rows."""

        def binner(rows: _Rows) -> Callable[[Array, int], Array]:
            picked = None if values is None else pick_rows(values, rows)
            return partial(bin_sums, weights=weights[rows], values=picked)

        return self._sum_bins(binner)

    def sum_at_risk_by_group(self, weights: Array, groups: Array, n_groups: int) -> Array:
        """For each time and group, the weight at risk."""

        def by_cell(rows: _Rows, bins: Array, n_bins: int) -> Array:
            cells = bin_sums(bins * n_groups + groups[rows], n_bins * n_groups, weights[rows])
            return cells.reshape(n_bins, n_groups)

        return self._sum_bins(lambda rows: partial(by_cell, rows))

    def sum_while_at_risk(self, values: Array) -> Array:
        """For each row, the sum of ``values`` over the times for which it is at risk."""
        n_times, trailing = len(self.grid), values.shape[1:]
        if not self.has_late_entry:
            table = _padded(values, n_times + 1)
            self.grid.segments.accumulate_in_place(table[:n_times])
            return table.take(self.last_index, axis=0)
        out = np.zeros((len(self.exit), *trailing))
        for block, rows, first, last in self._levels:
            if block == 0:
                out[rows] = values.take(first, axis=0)
                continue
            table = _padded(values, _round_up(n_times, 2 * block))
            _accumulate_blocks(table, block, towards_cut=False)
            out[rows] = table.take(first, axis=0) + table.take(last, axis=0)
        return out

    def sum_of_leaving(self, leaving: Array) -> Array:
        """Without late entry: turn sums by ``last_index`` into sums over risk sets, in place."""
        return self.grid.segments.accumulate_in_place(leaving[: len(self.grid)], reverse=True)

    def _sum_bins(self, binner: _Binner) -> Array:
        n_times = len(self.grid)
        if not self.has_late_entry:
            return self.sum_of_leaving(binner(slice(None))(self.last_index, n_times + 1))
        total = binner(slice(0))(self.exit[:0], n_times)
        for block, rows, first, last in self._levels:
            by_bin = binner(rows)
            if block == 0:
                total += by_bin(first, n_times)
                continue
            n_bins = _round_up(n_times, 2 * block)
            table = by_bin(first, n_bins)
            table += by_bin(last, n_bins)
            _accumulate_blocks(table, block, towards_cut=True)
            total += table[:n_times]
        return total

    def _first_index(self) -> Array:
        if self.strata is None:
            return np.zeros(len(self.exit), dtype=np.intp)
        return self.grid.segments.bounds[self.strata]

    @cached_property
    def last_index(self) -> Array:
        """Each row's last time. Rows that are never at risk get a spare one past the end."""
        last = self.exit - 1
        last[last < (0 if self.strata is None else self._first_index())] = len(self.grid)
        return last

    def _digits(self) -> Array:
        """The highest binary digit in which a run's ends differ; -1 for an empty run."""
        first, last = self.entry, self.exit - 1
        return np.where(last >= first, np.frexp(first ^ last)[1], -1).astype(np.int8)

    @cached_property
    def _levels(self) -> list[_Level]:
        digits = self._digits()
        order = np.argsort(digits, kind="stable") if np.any(digits[1:] < digits[:-1]) else None
        bounds = np.cumsum(np.bincount(digits + 1))
        levels = []
        for digit in np.flatnonzero(np.diff(bounds)).tolist():
            run = slice(bounds[digit], bounds[digit + 1])
            rows = run if order is None else order[run]
            levels.append(_Level((1 << digit) >> 1, rows, self.entry[rows], self.exit[rows] - 1))
        return levels


@dataclass(eq=False)
class Events:
    grid: TimeGrid
    count: Array  # rows with an event, for each time
    weight: Array


def event_risk_sets(sample: Sample, time_tol: float) -> tuple[Events, RiskSets]:
    grid, exit = TimeGrid.locating(
        sample.stop, sample.strata, sample.n_strata, time_tol, sample.event
    )
    indices = exit.compress(sample.event) - 1
    count = np.bincount(indices, minlength=len(grid))
    weight = count.astype(float)
    if sample.weights is not None:
        weight = bin_sums(indices, len(grid), sample.weights[sample.event])
    return Events(grid, count, weight), RiskSets.entering(grid, exit, sample)


def _round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


def _padded(values: Array, length: int) -> Array:
    table = np.zeros((length, *values.shape[1:]))
    table[: len(values)] = values
    return table


def _accumulate_blocks(table: Array, block: int, towards_cut: bool) -> None:
    """In each pair of blocks, accumulate towards or away from the boundary between the two."""
    pairs = table.reshape(len(table) // (2 * block), 2, block, *table.shape[1:])
    step = 1 if towards_cut else -1
    accumulate_in_place(pairs[:, 0, ::step].swapaxes(0, 1))
    accumulate_in_place(pairs[:, 1, ::-step].swapaxes(0, 1))
