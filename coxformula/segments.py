"""Running totals that restart at each stratum.

Subtracting each stratum's opening total from one long cumulative sum would let a large
stratum wipe out the digits of a small one. Strata of similar length are therefore laid
side by side, and accumulated together.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from coxformula._arrays import Array


def accumulate_in_place(values: Array, ufunc: np.ufunc = np.add) -> Array:
    """Accumulate along the first axis."""
    if len(values) <= 64 and values.size > 64 * len(values):
        # NumPy would start an inner loop for each of the many short lanes.
        for position in range(1, len(values)):
            ufunc(values[position - 1], values[position], out=values[position])
        return values
    return ufunc.accumulate(values, axis=0, out=values)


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
        for positions, real in self._reverse_layout if reverse else self._forward_layout:
            totals = accumulate_in_place(values.take(positions, axis=0), ufunc)
            flat = totals.reshape(positions.size, *values.shape[1:])
            values[positions.ravel()[real]] = flat[real]
        return values

    def previous(self, values: Array, opening: float) -> Array:
        """Each position's predecessor in its run, and ``opening`` for the first."""
        out = np.roll(values, 1)
        out[self.bounds[:-1][self.lengths > 0]] = opening
        return out

    @cached_property
    def _forward_layout(self) -> list[tuple[Array, Array]]:
        return self._layout(self.bounds[:-1], 1)

    @cached_property
    def _reverse_layout(self) -> list[tuple[Array, Array]]:
        return self._layout(self.bounds[1:] - 1, -1)

    def _layout(self, first: Array, direction: int) -> list[tuple[Array, Array]]:
        """For each class of lengths, positions with a column a run, and which are not padding."""
        size_class = np.where(self.lengths > 1, np.frexp(self.lengths - 1)[1], 0)
        layout = []
        for size in np.unique(size_class[size_class > 0]):
            runs = np.flatnonzero(size_class == size)
            steps = np.arange(self.lengths[runs].max())[:, None]
            positions = first[runs] + direction * np.minimum(steps, self.lengths[runs] - 1)
            layout.append((positions, np.flatnonzero(steps < self.lengths[runs])))
        return layout
