"""Running totals that restart at each stratum.

Subtracting each stratum's opening total from one long cumulative sum would let a large
stratum wipe out the digits of a small one. Strata of similar length are therefore laid
side by side, and accumulated together.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import chunks


def accumulate_in_place(values: Array, ufunc: np.ufunc = np.add) -> Array:
    """Accumulate along the first axis."""
    if len(values) <= 64 and values.size > 64 * len(values):
        # NumPy would start an inner loop for each of the many short lanes.
        for position in range(1, len(values)):
            ufunc(values[position - 1], values[position], out=values[position])
        return values
    if ufunc is np.add and values.ndim == 2 and values.size > 65_536:
        _running_sums_in_cache(values)
        return values
    return ufunc.accumulate(values, axis=0, out=values)


def _running_sums_in_cache(values: Array) -> None:
    """NumPy runs down one column at a time. As complex numbers, it takes two at once."""
    if values.shape[1] % 2 == 0 and values.strides[1] == values.itemsize:
        values = values.view(complex)
    for rows in chunks(len(values), values.shape[1], cells=16_384):
        part = values[max(rows.start - 1, 0) : rows.stop]  # from the last finished row
        np.cumsum(part, axis=0, out=part)


class _Packing(NamedTuple):
    """Runs of similar length as the columns of padded tables, laid end to end."""

    positions: Array  # where each cell of the tables comes from
    shapes: list[tuple[int, int]]
    cells: Array  # where each position is in the tables


class Segments:
    """Consecutive runs of an array: run ``s`` is ``bounds[s]:bounds[s + 1]``."""

    def __init__(self, bounds: Array) -> None:
        self.bounds = bounds
        self.lengths = np.diff(bounds)

    @classmethod
    def from_sorted(cls, codes: Array, n_segments: int) -> Segments:
        return cls(np.concatenate([[0], np.cumsum(np.bincount(codes, minlength=n_segments))]))

    @cached_property
    def codes(self) -> Array:
        """The run of each position."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def accumulate(self, values: Array, reverse: bool = False, ufunc: np.ufunc = np.add) -> Array:
        """Running totals within each run, as a new array."""
        return self.accumulate_in_place(np.array(values, dtype=float), reverse, ufunc)

    def accumulate_in_place(
        self, values: Array, reverse: bool = False, ufunc: np.ufunc = np.add
    ) -> Array:
        if len(self.lengths) <= 4:
            for first, end in zip(self.bounds[:-1], self.bounds[1:]):
                accumulate_in_place(values[first:end][:: -1 if reverse else 1], ufunc)
            return values
        positions, shapes, cells = self._reverse_packing if reverse else self._forward_packing
        tables, first = values.take(positions, axis=0), 0
        for length, n_runs in shapes:
            table = tables[first : (first := first + length * n_runs)]
            accumulate_in_place(table.reshape(length, n_runs, *values.shape[1:]), ufunc)
        return tables.take(cells, axis=0, out=values, mode="clip")

    def previous(self, values: Array, opening: float) -> Array:
        """Each position's predecessor in its run, and ``opening`` for the first."""
        out = np.roll(values, 1)
        out[self.bounds[:-1][self.lengths > 0]] = opening
        return out

    @cached_property
    def _forward_packing(self) -> _Packing:
        return self._packing(self.bounds[:-1], 1)

    @cached_property
    def _reverse_packing(self) -> _Packing:
        return self._packing(self.bounds[1:] - 1, -1)

    def _packing(self, first: Array, direction: int) -> _Packing:
        size_class = np.where(self.lengths > 0, np.frexp(self.lengths - 1)[1], -1)
        positions, shapes, n_cells = [np.zeros(0, dtype=np.intp)], [], 0
        cells = np.empty(self.bounds[-1], dtype=np.intp)
        for size in np.flatnonzero(np.bincount(size_class + 1)[1:]):
            runs = np.flatnonzero(size_class == size)
            steps = np.arange(self.lengths[runs].max())[:, None]
            table = first[runs] + direction * np.minimum(steps, self.lengths[runs] - 1)
            real = np.flatnonzero(steps < self.lengths[runs])
            cells[table.ravel()[real]] = n_cells + real
            positions.append(table.ravel())
            shapes.append(table.shape)
            n_cells += table.size
        return _Packing(np.concatenate(positions), shapes, cells)
