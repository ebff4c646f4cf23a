"""Whether values are constant within groups of rows. Groups are codes of shape (n_rows,)."""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array


def one_value_by_group(values: Array, groups: Array) -> Array:
    """The value of some row of each group, shape (n_groups, ...); 0 for a group without rows."""
    by_group = np.zeros((int(groups.max()) + 1, *values.shape[1:]), dtype=values.dtype)
    by_group[groups] = values
    return by_group


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether ``outer``, which may be any values, is constant within every inner group."""
    return np.array_equal(one_value_by_group(outer, inner)[inner], outer)


def is_constant_within(values: Array, groups: Array, tolerance: float = 0.0) -> Array:
    """For each group, whether it has rows, all with the same value or the same row of values."""
    gaps = np.abs(values - one_value_by_group(values, groups)[groups])
    differs = (gaps > tolerance).reshape(len(groups), -1).any(axis=1)
    sizes = np.bincount(groups)
    return (sizes > 0) & (np.bincount(groups[differs], minlength=len(sizes)) == 0)
