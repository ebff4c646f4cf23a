"""A low-rank form of the matrix exp(z'c), for many rows z and many times with the vectors c.

With time-varying coefficients, the relative risk of a row at time k has the factor exp(z'c[k]).
Where z'c varies little, a few of the times, the *nodes*, give that factor at all the others:

    exp(z'c[k]) = sum over the nodes m of  exp(z'c[m]) * a[m, k].

The interpolation weights a do not depend on z. So a sum over a risk set at every time needs only
one ordinary risk-set sum for each node.

A c that moves in steps, or a z with few values, needs one node for each step or value. Otherwise
about fifteen nodes give all digits. The times are halved into blocks until the equation holds in
each. The nodes are chosen, and the equation is checked, on a few representative rows: the *probes*.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array

_N_PROBES = 96  # for each column of z
_MOST_NODES = _N_PROBES // 2
_MOST_STEPS = 8  # of c within a block, for each step to be a node
# The most that z'c may differ from its value at the middle of a block. The range of exp(z'c) then
# costs fewer than three digits.
_LARGEST_EXPONENT = 3.0
_RELATIVE_TOLERANCE = 1e-12


class InterpolationBlock(NamedTuple):
    """A run of times, with the nodes that give exp(z'c) at all of them.

    Attributes
    ----------
    times : slice
        The block's rows of c.
    nodes : ndarray, shape (n_nodes, n_columns)
        The vector c at each node.
    weights : ndarray, shape (n_nodes, n_times_in_block)
        The interpolation weights a.
    """

    times: slice
    nodes: Array
    weights: Array


def probe_rows(z: Array) -> Array:
    """Distinct rows of z that stand for all of them, shape (n_probes, n_columns).

    Some are evenly spaced in the data, and so are typical. The others cover the range of each
    column, and the range of the distance from zero.
    """
    n_rows, n_columns = z.shape
    scaled = z / np.maximum(np.abs(z).max(axis=0), 1e-300)
    squared_distance = (scaled**2).sum(axis=1)

    rows = [np.linspace(0, n_rows - 1, _N_PROBES * n_columns).astype(np.intp)]
    for values in [*scaled.T, squared_distance]:
        rows.append(_rows_across_range(values))
    return np.unique(z[np.concatenate(rows)], axis=0)


def _rows_across_range(values: Array) -> Array:
    """One row from each of some equally wide bins of the values; row 0 for an empty bin."""
    value_range = np.ptp(values)
    if value_range == 0:
        value_range = 1
    bins = (_N_PROBES * (values - values.min()) / value_range).astype(np.intp)
    row_of_bin = np.zeros(_N_PROBES + 1, dtype=np.intp)
    row_of_bin[bins] = np.arange(len(values))
    return row_of_bin


def kernel_blocks(probes: Array, c: Array) -> Iterator[InterpolationBlock]:
    """Blocks that cover all times, in order. ``c`` has the shape (n_times, n_columns)."""
    pending = [slice(0, len(c))]
    while pending:
        times = pending.pop()
        interpolation = _interpolate_steps(c[times])
        if interpolation is None:
            interpolation = _interpolate_smoothly(probes, c[times])

        if interpolation is None:
            middle = (times.start + times.stop) // 2
            pending.append(slice(middle, times.stop))
            pending.append(slice(times.start, middle))
        else:
            nodes, weights = interpolation
            yield InterpolationBlock(times, nodes, weights)


def _interpolate_steps(c: Array) -> tuple[Array, Array] | None:
    """A node for each step of c, with weights of 0 and 1; None if c has too many steps."""
    opens_step = np.append(True, (c[1:] != c[:-1]).any(axis=1))
    n_steps = opens_step.sum()
    if n_steps > _MOST_STEPS:
        return None
    step_of_time = np.cumsum(opens_step) - 1
    is_in_step = step_of_time == np.arange(n_steps)[:, None]
    return c[opens_step], is_in_step.astype(float)


def _interpolate_smoothly(probes: Array, c: Array) -> tuple[Array, Array] | None:
    """The nodes and weights of a cross approximation; None if it is not accurate enough."""
    # Centring c multiplies each row of exp(z'c) by a constant, which leaves the weights the same.
    centred = c - (c.max(axis=0) + c.min(axis=0)) / 2
    candidates = _candidate_times(probes, c)
    exponents = probes @ centred[candidates].T
    is_in_range = np.abs(exponents).max() <= _LARGEST_EXPONENT  # false for NaN too
    if not is_in_range:
        return None

    # The weights make the equation exact for the probes that are pivots.
    pivot_rows, pivot_columns = _pivots(np.exp(exponents))
    node_times = candidates[pivot_columns]
    centred_nodes = centred[node_times]
    pivot_probes = probes[pivot_rows]
    weights = np.linalg.solve(
        np.exp(pivot_probes @ centred_nodes.T), np.exp(pivot_probes @ centred.T)
    )

    test_probes = probes[1 :: len(probes) // 8 + 1]
    at_nodes = np.exp(test_probes @ centred_nodes.T)
    relative_errors = at_nodes @ weights * np.exp(-test_probes @ centred.T) - 1
    is_accurate = np.abs(relative_errors).max(initial=0) < _RELATIVE_TOLERANCE
    if is_accurate and len(node_times) <= _MOST_NODES:
        return c[node_times], weights
    return None


def _candidate_times(probes: Array, c: Array) -> Array:
    """The times that may be nodes: evenly spaced along the path of z'c, and evenly by number."""
    step_lengths = np.abs(np.diff(c, axis=0)) @ np.abs(probes).max(axis=0)
    path_length = np.append(0, np.cumsum(step_lengths))
    fractions = np.linspace(0, 1, 2 * _N_PROBES)
    along_path = path_length.searchsorted(fractions * path_length[-1])
    by_number = fractions * (len(c) - 1)
    return np.unique(np.append(along_path, by_number).astype(int))


def _pivots(matrix: Array) -> tuple[list[int], list[int]]:
    """The pivot rows and columns of Gaussian elimination with full pivoting.

    The elimination stops when only rounding error is left.
    """
    rows = []
    columns = []
    rounding_error = 3e-15 * matrix.max()
    for _ in range(min(*matrix.shape, _N_PROBES)):
        row, column = divmod(int(np.abs(matrix).argmax()), matrix.shape[1])
        pivot = matrix[row, column]
        if abs(pivot) < rounding_error:
            break
        rows.append(row)
        columns.append(column)
        matrix = matrix - np.outer(matrix[:, column], matrix[row] / pivot)
    return rows, columns
