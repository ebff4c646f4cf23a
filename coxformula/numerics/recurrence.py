"""Products of many small matrices, without a loop over them.

Neighbours are merged in pairs, and those again, so that the work is linear and the depth is a
logarithm. Nothing is inverted: a matrix of transition probabilities may be singular.
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array


def recur(steps: Array, terms: Array, both_sides: bool = False) -> Array:
    """``x[k] = x[k - 1] @ steps[k] + terms[k]``; with ``both_sides``, ``steps[k].T`` acts too."""

    def moved(values: Array, by: Array) -> Array:
        return np.asarray(by.swapaxes(1, 2) @ values @ by if both_sides else values @ by)

    out = np.array(terms, dtype=float)
    if len(steps) > 1:
        first, second = slice(0, len(steps) - 1, 2), slice(1, None, 2)
        pairs = moved(terms[first], steps[second]) + terms[second]
        out[second] = recur(steps[first] @ steps[second], pairs, both_sides)
        out[2::2] += moved(out[1:-1:2], steps[2::2])
    return out


def recur_backwards(steps: Array, weights: Array) -> Array:
    """``R[k] = weights[k] I + steps[k + 1] @ R[k + 1]``: how the sum of ``weights[j] x[j]`` follows
    a change in ``x[k]``."""
    following = np.roll(steps, -1, axis=0)[::-1].swapaxes(1, 2)
    return recur(following, weights[::-1, None, None] * np.eye(steps.shape[1]))[::-1].swapaxes(1, 2)


def products_between(steps: Array, first: Array, end: Array) -> Array:
    """``steps[first] @ ... @ steps[end - 1]``, for each pair of bounds."""
    left, right = np.tile(np.eye(steps.shape[1]), (2, len(first), 1, 1))
    while (is_open := first < end).any():
        at = np.flatnonzero(is_open & (first % 2 == 1))
        left[at] = left[at] @ steps[first[at]]
        at = np.flatnonzero(is_open & (end % 2 == 1))
        right[at] = steps[end[at] - 1] @ right[at]
        first, end, steps = (first + 1) // 2, end // 2, steps[0:-1:2] @ steps[1::2]
    return np.asarray(left @ right)


def exponential(matrices: Array) -> Array:
    """Of each matrix along the first axis, by Taylor's series after halving."""
    size = np.abs(matrices).sum(axis=2).max(axis=1)
    n_halvings = np.maximum(np.frexp(4 * size)[1], 0)
    small, identity = matrices / 2.0 ** n_halvings[:, None, None], np.eye(matrices.shape[1])
    growth = small / 12  # exp - 1, which keeps its digits while it is small
    for order in range(11, 0, -1):
        growth = small @ (identity + growth) / order
    for done in range(n_halvings.max(initial=0)):
        at = np.flatnonzero(n_halvings > done)
        growth[at] = growth[at] @ growth[at] + 2 * growth[at]
    return np.asarray(identity + growth)
