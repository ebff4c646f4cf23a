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
