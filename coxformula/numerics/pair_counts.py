"""Weighted counts of the pairs of items whose keys are in order, in n log n steps.

An item has an integer key and two weights: one as the *event* of a pair, which has the smaller key,
and one as its *survivor*. A table of *partners* has shape (2, n_items). For each item it holds the
weight of the events of smaller key, and then the weight of the survivors of larger key.

Among the items that precede each one, a pair is counted at the highest binary digit in which its
keys differ. ``_count_digit_by_digit`` does that. The other functions only cut the work into parts.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import bin_sums, chunks
from coxformula.numerics.threads import map_in_threads

_CACHED_ITEMS = 32_768  # so many items can be counted without leaving the processor's cache


def partners_of_sorted_keys(groups: Array, events: Array, survivors: Array) -> tuple[Array, Array]:
    """The events before each key, and the survivors after it, within its group.

    The arguments have an entry for each distinct key, in order of group and then of key.
    """
    runs = Runs.of(groups)
    group_survivors = runs.repeat(np.add.reduceat(survivors, runs.starts))
    later_survivors = group_survivors - survivors - runs.sum_of_preceding(survivors)
    return runs.sum_of_preceding(events), later_survivors


class Runs(NamedTuple):
    """Runs of consecutive positions. Each field has shape (n_runs,)."""

    starts: Array
    lengths: Array

    @classmethod
    def of(cls, *columns: Array) -> Runs:
        """The runs in which none of the columns changes."""
        starts = np.flatnonzero(starts_run(*columns))
        return cls(starts, np.diff(starts, append=len(columns[0])))

    def repeat(self, values: Array) -> Array:
        """Each run's value at all of its positions."""
        return np.repeat(values, self.lengths)

    def sum_of_preceding(self, values: Array) -> Array:
        """For each position, the sum of the values before it in its run."""
        sums = np.cumsum(values)
        sums -= values
        sums -= self.repeat(sums[self.starts])
        return sums


def starts_run(*columns: Array) -> Array:
    """Whether each position is the first, or differs from the one before in some column."""
    is_start = np.zeros(len(columns[0]), dtype=bool)
    is_start[0] = True
    for values in columns:
        is_start[1:] |= values[1:] != values[:-1]
    return is_start


class CodedItems(NamedTuple):
    """Items in order of risk, each with a code. Each field has shape (n_items,).

    The lowest ``n_digits`` binary digits of a code are compared. The higher ones name a *block*
    of consecutive items, at first a stratum, and only items of one block are partners.
    """

    code: Array
    event_weight: Array
    survivor_weight: Array

    def select(self, part: Array | slice) -> CodedItems:
        return CodedItems(self.code[part], self.event_weight[part], self.survivor_weight[part])


def partners_among_preceding(items: CodedItems, n_digits: int) -> Array:
    """The table of partners among preceding items, counted in parts that stay in cache."""
    if len(items.code) <= _CACHED_ITEMS:
        return _count_digit_by_digit(items, n_digits)
    has_several_blocks = items.code[0] >> n_digits != items.code[-1] >> n_digits
    if has_several_blocks:
        return _count_by_blocks(items, n_digits)
    if 1 << n_digits <= _CACHED_ITEMS:
        return _count_by_chunks(items, n_digits)
    return _count_by_highest_digit(items, n_digits)


def _count_within(
    items: CodedItems,
    parts: Sequence[Array | slice],
    n_digits: int,
) -> list[Array]:
    """A table for each part, of the partners within that part."""

    def count(part: Array | slice) -> Array:
        return partners_among_preceding(items.select(part), n_digits)

    return map_in_threads(count, parts)


def _count_by_blocks(items: CodedItems, n_digits: int) -> Array:
    """Count on each side of the middle boundary between blocks, which no pair crosses."""
    block_starts = Runs.of(items.code >> n_digits).starts
    cut = block_starts[len(block_starts) // 2]
    tables = _count_within(items, [slice(cut), slice(cut, None)], n_digits)
    return np.concatenate(tables, axis=1)


def _count_by_chunks(items: CodedItems, n_digits: int) -> Array:
    """Count in consecutive chunks, where keys are so few that totals by key sum up earlier ones."""
    n_keys = 1 << n_digits
    one_group = np.zeros(n_keys)
    events_by_key = np.zeros(n_keys)
    survivors_by_key = np.zeros(n_keys)

    partners = np.empty((2, len(items.code)))
    parts = list(chunks(len(items.code), cells=_CACHED_ITEMS))
    for part, within_chunk in zip(parts, _count_within(items, parts, n_digits)):
        key = items.code[part] & (n_keys - 1)
        earlier_chunks = partners_of_sorted_keys(one_group, events_by_key, survivors_by_key)
        partners[:, part] = within_chunk + np.array(earlier_chunks).take(key, axis=1)
        events_by_key += bin_sums(key, n_keys, items.event_weight[part])
        survivors_by_key += bin_sums(key, n_keys, items.survivor_weight[part])
    return partners


def _count_by_highest_digit(items: CodedItems, n_digits: int) -> Array:
    """Count the pairs that differ in the highest digit, and then those within each half."""
    halves, across_halves = _split_by_digit(items, n_digits - 1)
    halves = [half for half in halves if len(half)]

    partners = np.empty((2, len(items.code)))
    for half, within_half in zip(halves, _count_within(items, halves, n_digits - 1)):
        partners[0, half], partners[1, half] = within_half
    partners += across_halves
    return partners


def _count_digit_by_digit(items: CodedItems, n_digits: int) -> Array:
    """The table of partners among preceding items, in one pass for each digit from the highest."""
    partners = np.zeros((2, len(items.code)))
    positions = np.arange(len(items.code))
    for digit in reversed(range(n_digits)):
        halves, across_halves = _split_by_digit(items, digit)
        partners += across_halves

        # A stable split keeps together, and in order, the items that agree so far.
        order = np.concatenate(halves)
        items = CodedItems(*(field.take(order) for field in items))
        positions = positions.take(order)
        partners = partners.take(order, axis=1)

    in_given_order = np.empty_like(partners)
    in_given_order[0, positions], in_given_order[1, positions] = partners
    return in_given_order


def _split_by_digit(items: CodedItems, digit: int) -> tuple[list[Array], Array]:
    """The positions of the items with 0 and with 1 in a digit; and a table of partners.

    It counts the preceding items that agree with each item above the digit, and differ in it.
    """
    is_high = (items.code & (1 << digit)) > 0
    is_low = ~is_high
    blocks = Runs.of(items.code >> (digit + 1))

    partners = np.empty((2, len(items.code)))
    np.multiply(is_high, blocks.sum_of_preceding(items.event_weight * is_low), out=partners[0])
    np.multiply(is_low, blocks.sum_of_preceding(items.survivor_weight * is_high), out=partners[1])
    return [np.flatnonzero(is_low), np.flatnonzero(is_high)], partners
