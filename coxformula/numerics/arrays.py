"""Array kernels that work through the rows in blocks small enough to stay in cache."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse

from coxformula.common.types import Array
from coxformula.numerics.threads import over_rows

_Result = TypeVar("_Result")

_CHUNK_CELLS = 65_536
_SMALL_CELLS = 8_192  # too little work to pay for blocks, or for building a sparse matrix


def chunks(
    n_rows: int, width: int = 1, cells: int = _CHUNK_CELLS, start: int = 0
) -> Iterator[slice]:
    step = max(cells // max(width, 1), 1)
    return (slice(first, min(first + step, n_rows)) for first in range(start, n_rows, step))


def gram(matrix: Array, weights: Array, other: Array | None = None) -> Array:
    """``matrix.T @ diag(weights) @ other``, with no temporary of the matrix's size."""
    other = matrix if other is None else other
    if matrix.size < _SMALL_CELLS:
        return (matrix.T * weights) @ other
    is_square = other is matrix
    if matrix.shape[1] > 48:  # BLAS then uses its own threads
        return _gram(matrix, weights, other, is_square)
    return np.asarray(
        sum(
            over_rows(
                lambda rows: _gram(matrix[rows], weights[rows], other[rows], is_square),
                *matrix.shape,
            )
        )
    )


def _gram(matrix: Array, weights: Array, other: Array, is_square: bool) -> Array:
    n_rows, width = matrix.shape
    parts = chunks(n_rows, min(width, 32), cells=32_768)
    if is_square and width > 16 and weights.min() >= 0:
        # BLAS computes only half of a matrix's product with itself.
        scaled = (matrix[rows] * np.sqrt(weights[rows, None]) for rows in parts)
        return np.asarray(sum(part.T @ part for part in scaled))
    return np.asarray(
        sum(scale_rows(matrix[rows], weights[rows]).T @ other[rows] for rows in parts)
    )


def scale_rows(matrix: Array, factors: Array) -> Array:
    """``matrix * factors[:, None]``, which is slower on a narrow matrix."""
    if matrix.shape[1] == 1:
        return matrix * factors[:, None]
    out = np.repeat(factors, matrix.shape[1]).reshape(matrix.shape)
    return np.multiply(out, matrix, out=out)


def take_rows(matrix: Array, order: Array) -> Array:
    out = np.empty((len(order), *matrix.shape[1:]), matrix.dtype)
    over_rows(lambda rows: matrix.take(order[rows], 0, out[rows], "wrap"), len(out), out[:1].size)
    return out


def matrix_times(matrix: Array, vector: Array) -> Array:
    """In blocks too small for BLAS to start threads, which would go on spinning beside ours."""
    out = np.empty(len(matrix))

    def fill(part: slice) -> None:
        for rows in chunks(part.stop, len(vector), start=part.start):
            np.matmul(matrix[rows], vector, out[rows])

    over_rows(fill, *matrix.shape)
    return out


def pick_rows(matrix: Array, rows: Array | slice) -> Array:
    """``matrix[rows]``, which is slower for an array of positions."""
    return matrix[rows] if isinstance(rows, slice) else matrix.take(rows, axis=0)


def bin_sums(bins: Array, n_bins: int, weights: Array, values: Array | None = None) -> Array:
    """Sums by bin of the weights, or of the rows of ``values`` times the weights."""
    if values is None:
        return np.bincount(bins, weights, n_bins).astype(float, copy=False)
    n_rows, width = values.shape
    if n_rows * width == 0:
        return np.zeros((n_bins, width))
    if width == 1:
        return np.bincount(bins, weights * values[:, 0], n_bins)[:, None]
    if n_rows * width < _SMALL_CELLS:
        cells = (np.arange(width)[:, None] + bins * width).ravel()
        sums = np.bincount(cells, np.multiply(values.T, weights, order="C").ravel(), n_bins * width)
        return sums.reshape(n_bins, width)

    def part(rows: slice) -> Array:
        pointers = np.arange(rows.stop - rows.start + 1, dtype=bins.dtype)
        shape = (n_bins, len(pointers) - 1)
        return np.asarray(
            sparse.csc_array((weights[rows], bins[rows], pointers), shape=shape) @ values[rows]
        )

    if 16 * n_bins > n_rows:  # a table for each part would cost more than it saves
        return part(slice(0, n_rows))
    return reduce(np.add, over_rows(part, n_rows, width))


def _column_reduce(ufunc: np.ufunc, matrix: Array, initial: float) -> Array:
    """``ufunc.reduce`` down the rows, folded first because NumPy is slow on narrow matrices."""
    n_rows, width = matrix.shape
    whole = n_rows // 128 * 128
    if whole > 1024 and width:
        folded = ufunc.reduce(matrix[:whole].reshape(-1, 128 * width), axis=0)
        matrix = np.concatenate([folded.reshape(128, width), matrix[whole:]])
    return ufunc.reduce(matrix, axis=0, initial=initial)


def column_summary(exog: Array) -> tuple[Array, Array, Array]:
    """Each column's sum, minimum and maximum."""
    reductions = ((np.add, 0.0), (np.minimum, np.inf), (np.maximum, -np.inf))
    parts = np.array(
        over_rows(
            lambda rows: [_column_reduce(f, exog[rows], start) for f, start in reductions],
            *exog.shape,
        )
    )
    total, low, high = (ufunc.reduce(parts[:, k]) for k, (ufunc, _) in enumerate(reductions))
    return total, low, high


def subtract_row(matrix: Array, row: Array, out: Array | None = None) -> Array:
    """``matrix - row`` for a C-ordered matrix, folded like ``_column_reduce``."""
    found = np.empty(matrix.shape) if out is None else out
    over_rows(lambda rows: _subtract_row(matrix[rows], row, found[rows]), *matrix.shape)
    return found


def _subtract_row(matrix: Array, row: Array, out: Array) -> None:
    n_rows, width = matrix.shape
    whole = n_rows // 128 * 128 if n_rows > 1024 and width else 0
    if whole:
        shape = (-1, 128 * width)
        np.subtract(matrix[:whole].reshape(shape), np.tile(row, 128), out[:whole].reshape(shape))
    np.subtract(matrix[whole:], row, out[whole:])


def row_products(matrix: Array, coefficients: Array) -> Array:
    """``matrix @ coefficients`` with the same rounding in every row, which BLAS lacks."""
    out = np.zeros(len(matrix))

    def fill(part: slice) -> None:
        for rows in chunks(part.stop, min(matrix.shape[1], 16), start=part.start):
            for column, coefficient in zip(matrix[rows].T, coefficients):
                out[rows] += column * coefficient

    over_rows(fill, *matrix.shape)
    return out


def quadratic_forms(vectors: Array, matrix: Array) -> Array:
    """``v' matrix v`` for each vector along the last axis."""
    return np.einsum("...i,...i->...", vectors @ matrix, vectors)


def ranges(first: Array, counts: Array) -> Array:
    """The runs ``first[i], first[i] + 1, ...`` of ``counts[i]`` numbers, end to end."""
    return np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)


class LastResult(Generic[_Result]):
    """Keeps one large result, for as long as the parameters stay the same."""

    def __init__(self) -> None:
        self._kept: tuple[bytes, _Result] | None = None

    def get(self, params: Array, compute: Callable[[], _Result]) -> _Result:
        kept = self._kept
        if kept is None or kept[0] != params.tobytes():
            kept = self._kept = None  # free the old arrays first
            kept = self._kept = params.tobytes(), compute()
        return kept[1]
