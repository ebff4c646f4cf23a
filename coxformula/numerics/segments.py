"""Running totals that restart at each segment of an array, such as the times of each stratum.

Subtracting each segment's opening total from one long cumulative sum would let a large segment
wipe out the digits of a small one. Segments of similar length are therefore laid side by side, as
the columns of a table, and accumulated together.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import chunks

_MOST_SEGMENTS_IN_A_LOOP = 4


def accumulate_in_place(values: Array, ufunc: np.ufunc = np.add) -> Array:
    """Overwrite the values with their running totals down the first axis, and return them."""
    is_short_and_wide = len(values) <= 64 and values.size > 64 * len(values)
    if is_short_and_wide:
        # NumPy would start an inner loop for each of the many short columns.
        for row in range(1, len(values)):
            ufunc(values[row - 1], values[row], out=values[row])
        return values
    if ufunc is np.add and values.ndim == 2 and values.size > 65_536:
        _cumsum_in_blocks(values)
        return values
    return ufunc.accumulate(values, axis=0, out=values)


def _cumsum_in_blocks(values: Array) -> None:
    """Overwrite a matrix with the cumulative sums of its columns, in blocks that stay in cache."""
    # NumPy runs down one column at a time. As complex numbers, it takes two at once.
    has_adjacent_columns = values.strides[1] == values.itemsize
    if has_adjacent_columns and values.shape[1] % 2 == 0:
        values = values.view(complex)
    for rows in chunks(len(values), values.shape[1], cells=16_384):
        last_finished_row = max(rows.start - 1, 0)
        block = values[last_finished_row : rows.stop]
        np.cumsum(block, axis=0, out=block)


class _Packing(NamedTuple):
    """An arrangement of the segments as the columns of padded tables, which lie end to end.

    Attributes
    ----------
    position_of_cell : ndarray, shape (n_cells,)
        The position in the array from which each cell of the tables is filled.
    cell_of_position : ndarray, shape (n_positions,)
        The cell that holds each position of the array.
    table_shapes : list of tuple
        For each table, the length of its longest segment and its number of segments.
    """

    position_of_cell: Array
    cell_of_position: Array
    table_shapes: list[tuple[int, int]]


class Segments:
    """A division of an array's first axis into consecutive segments, which may be empty.

    Attributes
    ----------
    bounds : ndarray, shape (n_segments + 1,)
        Segment s is ``bounds[s]:bounds[s + 1]``.
    lengths : ndarray, shape (n_segments,)
    """

    def __init__(self, bounds: Array) -> None:
        self.bounds = bounds
        self.lengths = np.diff(bounds)

    @classmethod
    def from_sorted(cls, codes: Array, n_segments: int) -> Segments:
        """The segments of equal codes, for sorted codes from 0 to ``n_segments - 1``."""
        ends = np.cumsum(np.bincount(codes, minlength=n_segments))
        return cls(np.concatenate([[0], ends]))

    @cached_property
    def codes(self) -> Array:
        """The segment of each position."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def slice_of(self, segment: int) -> slice:
        """The positions of one segment."""
        return slice(self.bounds[segment], self.bounds[segment + 1])

    def accumulate(self, values: Array, reverse: bool = False, ufunc: np.ufunc = np.add) -> Array:
        """The running totals within each segment, as a new array of floats.

        With ``reverse`` they run from each segment's end to its start. Another ``ufunc`` gives
        running products or maxima, for example.
        """
        return self.accumulate_in_place(np.array(values, dtype=float), reverse, ufunc)

    def accumulate_in_place(
        self, values: Array, reverse: bool = False, ufunc: np.ufunc = np.add
    ) -> Array:
        """Overwrite the values with the result of `accumulate`, and return them."""
        if len(self.lengths) <= _MOST_SEGMENTS_IN_A_LOOP:
            direction = -1 if reverse else 1
            for first, end in zip(self.bounds[:-1], self.bounds[1:]):
                accumulate_in_place(values[first:end][::direction], ufunc)
            return values

        packing = self._reverse_packing if reverse else self._forward_packing
        cells = values.take(packing.position_of_cell, axis=0)
        first = 0
        for length, n_segments in packing.table_shapes:
            end = first + length * n_segments
            table = cells[first:end].reshape(length, n_segments, *values.shape[1:])
            accumulate_in_place(table, ufunc)
            first = end
        return cells.take(packing.cell_of_position, axis=0, out=values, mode="clip")

    def previous(self, values: Array, opening: float) -> Array:
        """The value before each position in its segment, and ``opening`` at a segment's start."""
        lagged = np.roll(values, 1, axis=0)
        segment_starts = self.bounds[:-1][self.lengths > 0]
        lagged[segment_starts] = opening
        return lagged

    @cached_property
    def _forward_packing(self) -> _Packing:
        return self._pack(self.bounds[:-1], direction=1)

    @cached_property
    def _reverse_packing(self) -> _Packing:
        return self._pack(self.bounds[1:] - 1, direction=-1)

    def _pack(self, first: Array, direction: int) -> _Packing:
        """Arrange the segments in tables, reading each from its position in ``first``."""
        # A table holds the segments whose lengths round up to the same power of two, so that less
        # than half of it is padding. Empty segments get -1, and are in no table.
        exponents = np.where(self.lengths > 0, np.frexp(self.lengths - 1)[1], -1)
        exponents_in_use = np.flatnonzero(np.bincount(exponents + 1)[1:])

        flat_tables = [np.zeros(0, dtype=np.intp)]
        table_shapes = []
        cell_of_position = np.empty(self.bounds[-1], dtype=np.intp)
        n_cells = 0
        for exponent in exponents_in_use:
            segments = np.flatnonzero(exponents == exponent)
            lengths = self.lengths[segments]
            depth = np.arange(lengths.max())[:, None]
            # A shorter segment is padded with its final position.
            table = first[segments] + direction * np.minimum(depth, lengths - 1)
            unpadded_cells = np.flatnonzero(depth < lengths)

            cell_of_position[table.ravel()[unpadded_cells]] = n_cells + unpadded_cells
            flat_tables.append(table.ravel())
            table_shapes.append(table.shape)
            n_cells += table.size
        return _Packing(np.concatenate(flat_tables), cell_of_position, table_shapes)
