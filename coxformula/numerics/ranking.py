"""Sorting and ranking of floats and 64-bit integers, by the fastest way that their values allow.

A value's *rank* is its index among the sorted distinct values. So ranks start at 0, have no gaps,
and are equal for tied values.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.numerics.arrays import chunks

_FEW_VALUES = 4096  # so few that the simplest method is the fastest
_CHUNK_SIZE = 16_384
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # its fractional part, times 2^64


def sorting_order(values: Array) -> Array:
    """The indices that sort the values, as from ``np.argsort``. Ties come in any order.

    NumPy sorts values far faster than it finds their order. So each value's index goes into the low
    bits of an integer key, under the value's leading bits, and the keys are sorted.
    """
    if len(values) < 20_000:
        return np.argsort(values)

    is_float = values.dtype.kind == "f"
    keys = _as_ordered_integers(values) if is_float else values.astype(np.int64)
    keys -= keys.min()

    n_value_bits = int(keys.max()).bit_length()
    n_index_bits = len(values).bit_length()
    n_dropped_bits = max(n_value_bits + n_index_bits - 63, 0)
    keys >>= n_dropped_bits
    keys <<= n_index_bits
    keys |= np.arange(len(values))
    keys.sort()

    index_mask = (1 << n_index_bits) - 1
    order = np.bitwise_and(keys, index_mask, out=keys)
    if is_float or n_dropped_bits > 0:
        # Only values that share their leading bits are out of order, which suits a merge sort.
        correction = np.argsort(values.take(order), kind="stable")
        order = order.take(correction)
    return order


def _as_ordered_integers(floats: Array) -> Array:
    """Integers in the same order as the floats, apart from the floats' last bit."""
    integers = np.abs(floats).view(np.int64)
    integers >>= 1  # so that the largest minus the smallest cannot overflow
    np.negative(integers, out=integers, where=floats < 0)
    return integers


def repeats_often(values: Array) -> bool:
    """Whether there are many values, and few enough distinct ones to stay in cache."""
    if len(values) <= _FEW_VALUES:
        return False
    subsample = values[:: len(values) // _FEW_VALUES + 1]
    return len(pd.unique(subsample)) < 0.95 * len(subsample)


def is_compact(values: Array) -> bool:
    """Whether the values are integers whose range is less than twice their number."""
    if values.dtype.kind not in "iu" or len(values) == 0:
        return False
    return int(values.max()) - int(values.min()) < 2 * len(values)


def unique_and_ranks(values: Array) -> tuple[Array, Array]:
    """The sorted distinct values, and each value's rank.

    The result is that of ``np.unique(values, return_inverse=True)``.
    """
    if is_compact(values):
        return _rank_by_counting(values)
    if repeats_often(values):
        return _rank_by_hashing(values)
    return _rank_by_sorting(values)


def count_at_most(ordered: Array, values: Array) -> Array:
    """For each value, how many entries of the sorted array ``ordered`` do not exceed it.

    The result is that of ``np.searchsorted(ordered, values, "right")``. Many values are looked up
    in increasing order, which avoids a cache miss for each.
    """
    if len(values) <= _FEW_VALUES or len(ordered) <= 16:
        return np.searchsorted(ordered, values, side="right")
    distinct, ranks = unique_and_ranks(values)
    return np.searchsorted(ordered, distinct, side="right")[ranks]


def _rank_by_counting(values: Array) -> tuple[Array, Array]:
    """Rank compact integers, with a table of their whole range."""
    smallest = values.min()
    offsets = (values - smallest).astype(np.intp, copy=False)
    is_present = np.bincount(offsets) > 0
    ranks = offsets
    if not is_present.all():
        ranks = (np.cumsum(is_present) - 1).take(offsets)
    distinct = np.flatnonzero(is_present).astype(values.dtype) + smallest
    return distinct, ranks


def _rank_by_sorting(values: Array) -> tuple[Array, Array]:
    order = sorting_order(values)
    sorted_values = values[order]
    is_new = np.ones(len(values), dtype=bool)
    is_new[1:] = sorted_values[1:] != sorted_values[:-1]

    ranks = np.empty(len(values), dtype=np.intp)
    ranks[order] = np.cumsum(is_new) - 1
    return sorted_values[is_new], ranks


def _rank_by_hashing(values: Array) -> tuple[Array, Array]:
    """Rank values that repeat often, with a hash table of the values in a subsample.

    The table misses rare values, and those that collide in it. Only those are sorted.
    """
    common_values = np.unique(values[::16])
    n_bits = (32 * len(common_values)).bit_length()
    table = np.zeros(1 << n_bits, dtype=np.intp)
    table[_hash(common_values, n_bits)] = np.arange(len(common_values))

    # Rank among the common values. The default mode of `take`, "raise", would copy.
    ranks = np.empty(len(values), dtype=np.intp)
    is_missed = np.empty(len(values), dtype=bool)
    for rows in chunks(len(values), cells=_CHUNK_SIZE):
        table.take(_hash(values[rows], n_bits), out=ranks[rows], mode="wrap")
        matches = common_values.take(ranks[rows], mode="wrap")
        np.not_equal(matches, values[rows], out=is_missed[rows])
    missed_rows = np.flatnonzero(is_missed)
    if len(missed_rows) == 0:
        return common_values, ranks

    # Merge the missed values in, and turn both kinds of rank into ranks among all values.
    missed_values, ranks_among_missed = _rank_by_sorting(values[missed_rows])
    distinct = np.union1d(common_values, missed_values)
    rank_of_common = np.searchsorted(distinct, common_values)
    for rows in chunks(len(values), cells=_CHUNK_SIZE):
        ranks[rows] = rank_of_common.take(ranks[rows], mode="wrap")
    ranks[missed_rows] = np.searchsorted(distinct, missed_values)[ranks_among_missed]
    return distinct, ranks


def _hash(values: Array, n_bits: int) -> Array:
    """Fibonacci hashing: codes below ``2**n_bits``, evenly scattered even for regular values."""
    product = values.view(np.uint64) * _GOLDEN_RATIO
    np.right_shift(product, np.uint64(64 - n_bits), out=product)
    return product.view(np.int64)
