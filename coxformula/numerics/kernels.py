"""The matrix exp(z c'), for many rows z and times c, as a sum of a few products.

Where z c varies little, the matrix has a low rank: a few *nodes* among the times give all others,

    exp(z c[k]) = sum over the nodes m of  exp(z c[m]) * shares[m, k].

Steps in time, or a z with few values, need one node for each. Otherwise about fifteen give all
digits. The times are halved into blocks until that holds, which is checked on rows held out.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array

_WIDEST = 3.0  # of z c about a block's middle; the kernel's range then costs under three digits
_N_PROBES = 96


class Block(NamedTuple):
    times: slice
    nodes: Array  # a row a node: its c
    shares: Array


def probe_rows(z: Array) -> Array:
    """Distinct rows that stand for all: across each column's range, far out, and typical."""
    scaled = z / np.maximum(np.abs(z).max(axis=0), 1e-300)
    chosen = [np.linspace(0, len(z) - 1, _N_PROBES * z.shape[1]).astype(np.intp)]
    for column in [*scaled.T, (scaled**2).sum(axis=1)]:
        cells = (_N_PROBES * (column - column.min()) / (np.ptp(column) or 1)).astype(np.intp)
        one_each = np.zeros(_N_PROBES + 1, dtype=np.intp)
        one_each[cells] = np.arange(len(z))
        chosen.append(one_each)
    return np.unique(z[np.concatenate(chosen)], axis=0)


def kernel_blocks(probes: Array, c: Array) -> Iterator[Block]:
    pending = [slice(0, len(c))]
    while pending:
        times = pending.pop()
        if (found := _interpolation(probes, c[times])) is not None:
            yield Block(times, *found)
        else:
            middle = (times.start + times.stop) // 2
            pending += [slice(middle, times.stop), slice(times.start, middle)]


def _interpolation(probes: Array, c: Array) -> tuple[Array, Array] | None:
    changes = np.append(True, (c[1:] != c[:-1]).any(axis=1))
    if changes.sum() <= 8:
        return c[changes], 1.0 * (np.cumsum(changes) - 1 == np.arange(changes.sum())[:, None])
    gaps = c - (c.max(axis=0) + c.min(axis=0)) / 2
    path = np.append(0, np.cumsum(np.abs(np.diff(c, axis=0)) @ np.abs(probes).max(axis=0)))
    shares = np.linspace(0, 1, 2 * _N_PROBES)
    tried = np.unique(
        np.append(path.searchsorted(shares * path[-1]), shares * (len(c) - 1)).astype(int)
    )
    exponents = probes @ gaps[tried].T
    if not np.abs(exponents).max() <= _WIDEST:
        return None
    rows, columns = _pivots(np.exp(exponents))
    nodes = gaps[tried[columns]]
    shares = np.linalg.solve(np.exp(probes[rows] @ nodes.T), np.exp(probes[rows] @ gaps.T))
    held_out = probes[1 :: len(probes) // 8 + 1]
    errors = np.exp(held_out @ nodes.T) @ shares * np.exp(-held_out @ gaps.T) - 1
    is_exact = len(rows) <= _N_PROBES // 2 and np.abs(errors).max(initial=0) < 1e-12
    return (c[tried[columns]], shares) if is_exact else None


def _pivots(matrix: Array) -> tuple[list[int], list[int]]:
    """Gaussian elimination with full pivoting, until only rounding is left."""
    rows, columns, floor = [], [], 3e-15 * matrix.max()
    for _ in range(min(*matrix.shape, _N_PROBES)):
        row, column = divmod(int(np.abs(matrix).argmax()), matrix.shape[1])
        if abs(matrix[row, column]) < floor:
            break
        rows.append(row)
        columns.append(column)
        matrix = matrix - np.outer(matrix[:, column], matrix[row] / matrix[row, column])
    return rows, columns
