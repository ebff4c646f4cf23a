"""Sums and products over the rows of tall, narrow matrices.

Most of these functions equal a short NumPy expression, which their docstrings give. They are faster
or use less memory, because they work in blocks that stay in cache and share the rows among threads.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from coxformula.common.types import Array
from coxformula.numerics.threads import map_row_slices

_Result = TypeVar("_Result")

_CHUNK_CELLS = 65_536
_SMALL_CELLS = 8_192  # too little work to pay for blocks, or for building a sparse matrix
_WIDEST_FOR_THREADS = 48  # on a wider matrix, BLAS starts threads of its own

# NumPy starts an inner loop for each row, which is slow on a narrow matrix. So a tall matrix is
# *folded*: it is reshaped so that this many rows lie side by side in one.
_ROWS_PER_FOLD = 128
_FEWEST_ROWS_TO_FOLD = 1024


def chunks(
    n_rows: int, width: int = 1, cells: int = _CHUNK_CELLS, start: int = 0
) -> Iterator[slice]:
    """Consecutive slices of ``range(start, n_rows)``, each of about ``cells / width`` rows."""
    step = max(cells // max(width, 1), 1)
    return (slice(first, min(first + step, n_rows)) for first in range(start, n_rows, step))


def gram(matrix: Array, weights: Array, other: Array | None = None) -> Array:
    """The weighted cross product X' diag(w) Y, with no temporary of the size of X.

    X is ``matrix``, shape (n_rows, p). Y is ``other``, shape (n_rows, q), and by default X.
    """
    right = matrix if other is None else other
    if matrix.size < _SMALL_CELLS:
        return (matrix.T * weights) @ right

    n_rows, width = matrix.shape
    is_symmetric = right is matrix

    def gram_of(rows: slice) -> Array:
        return _gram_in_blocks(matrix[rows], weights[rows], right[rows], is_symmetric)

    if width > _WIDEST_FOR_THREADS:
        return gram_of(slice(0, n_rows))
    return np.asarray(sum(map_row_slices(gram_of, n_rows, width)))


def _gram_in_blocks(left: Array, weights: Array, right: Array, is_symmetric: bool) -> Array:
    n_rows, width = left.shape
    blocks = chunks(n_rows, min(width, 32), cells=32_768)
    if is_symmetric and width > 16 and weights.min() >= 0:
        # BLAS computes only half of a matrix's product with itself.
        scaled_blocks = (left[rows] * np.sqrt(weights[rows, None]) for rows in blocks)
        products = (block.T @ block for block in scaled_blocks)
    else:
        products = (scale_rows(left[rows], weights[rows]).T @ right[rows] for rows in blocks)
    return np.asarray(sum(products))


def scale_rows(matrix: Array, factors: Array) -> Array:
    """Each row times its factor: ``matrix * factors[:, None]``, but faster on a narrow matrix."""
    width = matrix.shape[1]
    if width == 1:
        return matrix * factors[:, None]
    out = np.repeat(factors, width).reshape(matrix.shape)
    return np.multiply(out, matrix, out=out)


def take_rows(matrix: Array, order: Array) -> Array:
    """The rows in a new order: ``matrix[order]``, copied by several threads."""
    out = np.empty((len(order), *matrix.shape[1:]), matrix.dtype)

    def fill(rows: slice) -> None:
        # The default mode, "raise", would write to a buffer first.
        matrix.take(order[rows], axis=0, out=out[rows], mode="wrap")

    map_row_slices(fill, len(out), width=out[:1].size)
    return out


def pick_rows(matrix: Array, rows: Array | slice) -> Array:
    """Some rows: ``matrix[rows]``, but faster for an array of indices. A slice gives a view."""
    if isinstance(rows, slice):
        return matrix[rows]
    return matrix.take(rows, axis=0)


def matrix_vector_product(matrix: Array, vector: Array) -> Array:
    """The product ``matrix @ vector``, shape (n_rows,).

    The blocks are too small for BLAS to start threads, which would go on spinning beside ours.
    """
    n_rows, width = matrix.shape
    out = np.empty(n_rows)

    def fill(part: slice) -> None:
        for rows in chunks(part.stop, width, start=part.start):
            np.matmul(matrix[rows], vector, out=out[rows])

    map_row_slices(fill, n_rows, width)
    return out


def row_products(matrix: Array, coefficients: Array) -> Array:
    """The product ``matrix @ coefficients``, in which equal rows give exactly equal results.

    BLAS does not promise that: its rounding depends on where in the matrix a row stands.
    """
    n_rows, width = matrix.shape
    out = np.zeros(n_rows)

    def fill(part: slice) -> None:
        for rows in chunks(part.stop, min(width, 16), start=part.start):
            for column, coefficient in zip(matrix[rows].T, coefficients):
                out[rows] += column * coefficient

    map_row_slices(fill, n_rows, width)
    return out


def quadratic_forms(vectors: Array, matrix: Array) -> Array:
    """The quadratic form v' M v for each vector v along the last axis of ``vectors``."""
    return np.einsum("...i,...i->...", vectors @ matrix, vectors)


def bin_sums(bins: Array, n_bins: int, weights: Array, values: Array | None = None) -> Array:
    """For each bin, the sum of its rows' weights, or the weighted sum of their ``values``.

    ``bins`` and ``weights`` have the shape (n_rows,), and ``values`` has (n_rows, width). The
    result has the shape (n_bins,) without ``values``, and (n_bins, width) with them.
    """
    if values is None:
        return np.bincount(bins, weights, minlength=n_bins).astype(float, copy=False)

    n_rows, width = values.shape
    if values.size == 0:
        return np.zeros((n_bins, width))
    if width == 1:
        return np.bincount(bins, weights * values[:, 0], minlength=n_bins)[:, None]
    if values.size < _SMALL_CELLS:
        cells = np.arange(width)[:, None] + bins * width
        weighted_columns = np.multiply(values.T, weights, order="C")
        sums = np.bincount(cells.ravel(), weighted_columns.ravel(), minlength=n_bins * width)
        return sums.reshape(n_bins, width)

    def sums_of(rows: slice) -> Array:
        # A sparse matrix with a column for each row, which holds the row's weight at its bin.
        n_columns = rows.stop - rows.start
        column_starts = np.arange(n_columns + 1, dtype=bins.dtype)
        membership = sparse.csc_array(
            (weights[rows], bins[rows], column_starts), shape=(n_bins, n_columns)
        )
        return np.asarray(membership @ values[rows])

    if 16 * n_bins > n_rows:  # a table for each thread would cost more than it saves
        return sums_of(slice(0, n_rows))
    return reduce(np.add, map_row_slices(sums_of, n_rows, width))


class ColumnSummary(NamedTuple):
    """Three statistics of each column of a matrix.

    Attributes
    ----------
    total, low, high : ndarray, shape (n_columns,)
        The sum, the minimum and the maximum.
    """

    total: Array
    low: Array
    high: Array


def column_summary(exog: Array) -> ColumnSummary:
    """Each column's sum, minimum and maximum."""

    def summary_of(rows: slice) -> ColumnSummary:
        return ColumnSummary(
            total=_reduce_columns(np.add, exog[rows], initial=0.0),
            low=_reduce_columns(np.minimum, exog[rows], initial=np.inf),
            high=_reduce_columns(np.maximum, exog[rows], initial=-np.inf),
        )

    parts = map_row_slices(summary_of, *exog.shape)
    return ColumnSummary(
        total=np.add.reduce([part.total for part in parts]),
        low=np.minimum.reduce([part.low for part in parts]),
        high=np.maximum.reduce([part.high for part in parts]),
    )


def _reduce_columns(ufunc: np.ufunc, matrix: Array, initial: float) -> Array:
    """One value a column: ``ufunc.reduce(matrix, axis=0)``, with a tall matrix folded first."""
    n_rows, width = matrix.shape
    n_folded = n_rows - n_rows % _ROWS_PER_FOLD
    if n_folded > _FEWEST_ROWS_TO_FOLD and width > 0:
        folded = matrix[:n_folded].reshape(-1, _ROWS_PER_FOLD * width)
        partial_results = ufunc.reduce(folded, axis=0).reshape(_ROWS_PER_FOLD, width)
        matrix = np.concatenate([partial_results, matrix[n_folded:]])
    return ufunc.reduce(matrix, axis=0, initial=initial)


def subtract_row(matrix: Array, row: Array, out: Array | None = None) -> Array:
    """The difference ``matrix - row``. If ``out`` is passed, it must be in C order."""
    difference = np.empty(matrix.shape) if out is None else out

    def fill(rows: slice) -> None:
        _subtract_folded(matrix[rows], row, out=difference[rows])

    map_row_slices(fill, *matrix.shape)
    return difference


def _subtract_folded(matrix: Array, row: Array, out: Array) -> None:
    n_rows, width = matrix.shape
    n_folded = 0
    if n_rows > _FEWEST_ROWS_TO_FOLD and width > 0:
        n_folded = n_rows - n_rows % _ROWS_PER_FOLD
        folded_shape = (-1, _ROWS_PER_FOLD * width)
        np.subtract(
            matrix[:n_folded].reshape(folded_shape),
            np.tile(row, _ROWS_PER_FOLD),
            out=out[:n_folded].reshape(folded_shape),
        )
    np.subtract(matrix[n_folded:], row, out=out[n_folded:])


def concatenated_ranges(first: Array, counts: Array) -> Array:
    """The ranges ``arange(first[i], first[i] + counts[i])`` for all i, end to end."""
    # Range i begins in the result after the counts of all earlier ranges.
    shifts = first - (np.cumsum(counts) - counts)
    return np.arange(counts.sum()) + np.repeat(shifts, counts)


class LastResult(Generic[_Result]):
    """A cache of one large result, which lasts as long as the parameters stay the same."""

    def __init__(self) -> None:
        # One attribute, so that no thread sees the key of one result beside another result.
        self._entry: tuple[bytes, _Result] | None = None

    def get(self, params: Array, compute: Callable[[], _Result]) -> _Result:
        """The cached result if it belongs to ``params``, and otherwise ``compute()``."""
        key = params.tobytes()
        result = self._lookup(key)
        if result is None:
            self._entry = None  # free the old arrays before the new ones are made
            result = compute()
            self._entry = (key, result)
        return result

    def _lookup(self, key: bytes) -> _Result | None:
        entry = self._entry
        if entry is None:
            return None
        cached_key, result = entry
        return result if cached_key == key else None


def quotient_or_zero(numerator: Array, denominator: Array) -> Array:
    """The quotient, with zero where the denominator is zero."""
    return np.asarray(numerator / np.where(denominator == 0, np.inf, denominator))
