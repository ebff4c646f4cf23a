"""Sorting and ranking of floats and 64-bit integers, by the fastest way that their values allow."""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.numerics.arrays import chunks

_FEW = 4096
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # times 2^64: spreads regular keys evenly


def sorting_order(values: Array) -> Array:
    """An order that sorts floats or 64-bit integers; ties come in any order.

    NumPy sorts values far faster than it finds their order. So each position goes into the low
    bits of a key, under the value's leading bits. A merge sort finishes the little that is left.
    """
    if len(values) < 20_000:
        return np.argsort(values)
    if values.dtype.kind == "f":  # as integers in the same order; halved, so that the range fits
        keys = np.abs(values).view(np.int64)
        keys >>= 1
        np.negative(keys, out=keys, where=values < 0)
    else:
        keys = values.astype(np.int64)
    keys -= keys.min()
    n_position_bits = len(values).bit_length()
    n_unsorted_bits = max(int(keys.max()).bit_length() + n_position_bits - 63, 0)
    keys >>= n_unsorted_bits
    keys <<= n_position_bits
    keys |= np.arange(len(values))
    keys.sort()
    order = np.bitwise_and(keys, (1 << n_position_bits) - 1, out=keys)
    if n_unsorted_bits or values.dtype.kind == "f":
        order = order.take(np.argsort(values.take(order), kind="stable"))
    return order


def repeats_often(values: Array) -> bool:
    """Whether there are many values, and few enough distinct ones to stay in cache."""
    if len(values) <= _FEW:
        return False
    probe = values[:: len(values) // _FEW + 1]
    return len(pd.unique(probe)) < 0.95 * len(probe)


def is_compact(values: Array) -> bool:
    """Whether these are integers, whose whole range fits in a table of about their size."""
    if values.dtype.kind not in "iu" or len(values) == 0:
        return False
    return int(values.max()) - int(values.min()) < 2 * len(values)


def ranked(values: Array) -> tuple[Array, Array]:
    """The sorted distinct values, and each value's place among them."""
    if is_compact(values):
        return _by_counting(values)
    return _by_hashing(values) if repeats_often(values) else _by_sorting(values)


def count_at_most(ordered: Array, values: Array) -> Array:
    """``np.searchsorted(ordered, values, "right")``, without a cache miss for each probe."""
    if len(values) <= _FEW or len(ordered) <= 16:
        return np.searchsorted(ordered, values, "right")
    distinct, ranks = ranked(values)
    return np.searchsorted(ordered, distinct, "right")[ranks]


def _by_counting(values: Array) -> tuple[Array, Array]:
    low = values.min()
    places = (values - low).astype(np.intp, copy=False)
    present = np.bincount(places) > 0
    ranks = places if present.all() else (np.cumsum(present) - 1).take(places)
    return np.flatnonzero(present).astype(values.dtype) + low, ranks


def _by_sorting(values: Array) -> tuple[Array, Array]:
    order = sorting_order(values)
    ordered = values[order]
    is_new = np.ones(len(values), dtype=bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    ranks = np.empty(len(values), dtype=np.intp)
    ranks[order] = np.cumsum(is_new) - 1
    return ordered[is_new], ranks


def _by_hashing(values: Array) -> tuple[Array, Array]:
    """Look each value up among those of a sample. Rare values and collisions are then sorted."""
    known = np.unique(values[::16])
    n_bits = (32 * len(known)).bit_length()

    def hashed(keys: Array) -> Array:
        product = keys.view(np.uint64) * _GOLDEN_RATIO
        return np.right_shift(product, np.uint64(64 - n_bits), out=product).view(np.int64)

    table = np.zeros(1 << n_bits, dtype=np.intp)
    table[hashed(known)] = np.arange(len(known))
    ranks, is_missed = np.empty(len(values), dtype=np.intp), np.empty(len(values), dtype=bool)
    for rows in chunks(len(values), cells=16_384):
        found = table.take(hashed(values[rows]), out=ranks[rows], mode="wrap")  # "raise" copies
        np.not_equal(known.take(found, mode="wrap"), values[rows], out=is_missed[rows])
    missed = np.flatnonzero(is_missed)
    if len(missed) == 0:
        return known, ranks
    others, other_ranks = _by_sorting(values[missed])
    distinct = np.union1d(known, others)
    places = np.searchsorted(distinct, known)
    for rows in chunks(len(values), cells=16_384):
        ranks[rows] = places.take(ranks[rows], mode="wrap")
    ranks[missed] = np.searchsorted(distinct, others)[other_ranks]
    return distinct, ranks
