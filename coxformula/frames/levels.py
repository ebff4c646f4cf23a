"""The levels of a categorical variable: counting them, ordering them, and matching values."""

from __future__ import annotations

import numbers
import threading
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values, rows, warn
from coxformula.common.types import Array, Values
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames.column import Column, level_order

# Dask's threads share levels. pandas 2 fills an index's lookup table on first use, and meanwhile
# gives other threads errors or wrong positions.
_LOOKUP_LOCK = threading.Lock()


def _look_up(levels: pd.Index, values: Values) -> Array:
    """The position of each value among the levels, or -1, by pandas' rules of equality."""
    with _LOOKUP_LOCK:
        return np.asarray(levels.get_indexer(values))


@dataclass
class LevelCounts:
    """How often each level of a column occurs. The counts of two partitions can be added.

    Attributes
    ----------
    column : Column
        The levels and their options, such as the reference level. It has no rows.
    counts : ndarray, shape (n_levels,)
        The number of rows with each level.
    """

    column: Column
    counts: Array

    @classmethod
    def of(cls, column: Column) -> LevelCounts:
        """Count the levels of text or of a category, leaving out missing values."""
        codes = column.values if column.missing is None else column.values[~column.missing]
        counts = np.bincount(codes, minlength=len(column.levels))
        empty_column = replace(column, values=np.zeros(0, np.intp), missing=None)
        return cls(empty_column, counts)

    def __add__(self, other: LevelCounts) -> LevelCounts:
        first_levels = self.column.levels
        second_levels = other.column.levels
        if first_levels.equals(second_levels):
            return LevelCounts(self.column, self.counts + other.counts)

        is_new = _look_up(first_levels, second_levels) < 0
        levels = first_levels.append(second_levels[is_new])
        counts = np.zeros(len(levels), dtype=np.intp)
        counts[: len(first_levels)] = self.counts
        counts[_look_up(levels, second_levels)] += other.counts

        # Partitions that each sorted their own categories imply no other order.
        has_order = any(
            column.has_level_order and not column.levels.is_monotonic_increasing
            for column in (self.column, other.column)
        )
        return LevelCounts(replace(self.column, levels=levels, has_level_order=has_order), counts)

    def final_levels(self, label: str, keep_unused: bool = True) -> pd.Index:
        """The levels in use, in order, with the reference level first.

        With ``keep_unused``, levels that the user listed are retained even if they never occur.
        """
        column = self.column
        levels = column.levels
        if not (keep_unused and column.keeps_unused_levels):
            levels = levels[self.counts > 0]
        if not column.has_level_order:
            levels = levels[level_order(levels)]
        if column.reference is None:
            return levels

        reference_position = _reference_position(levels, column.reference, label)
        other_positions = np.delete(np.arange(len(levels)), reference_position)
        return levels[np.append(reference_position, other_positions)]


def _reference_position(levels: pd.Index, reference: Hashable, label: str) -> int:
    """The position of the reference level.

    An integer that is not itself a level is a position that counts from 1, as in R's ``relevel``.
    """
    position_in_r = None
    if isinstance(reference, numbers.Integral) and 1 <= int(reference) <= len(levels):
        position_in_r = int(reference) - 1

    position = int(find_levels(levels, pd.Index([reference]), by_text=True)[0])
    if position < 0:
        if position_in_r is None:
            raise DataError(
                f"In {label}, {reference!r} is not among the levels {format_values(levels, 10)}."
            )
        return position_in_r

    if position_in_r is not None and position != position_in_r and not isinstance(reference, bool):
        warn(
            f"In {label}, the reference is the level {reference}; R would read the number as a "
            f"position, and take {format_values(levels[[position_in_r]])}. Quote it to mean the "
            "level.",
            DataWarning,
        )
    return position


def find_levels(levels: pd.Index, wanted: Values, by_text: bool = False) -> Array:
    """The position of each wanted value among the levels, or -1; shape (n_wanted,).

    With ``by_text``, a value also matches a level that prints as it does, such as "1" and 1.0,
    because R writes numeric levels as text.
    """
    positions = _look_up(levels, wanted)
    if (positions >= 0).all():
        return positions

    # A dict takes True for 1, which pandas does not.
    position_of_level = {level: position for position, level in enumerate(levels.tolist())}
    position_of_text = {}
    if by_text:
        for level, position in position_of_level.items():
            position_of_text[_as_text(level)] = position

    for index in np.flatnonzero(positions < 0):
        value = wanted[index]
        position_by_text = position_of_text.get(_as_text(value), -1)
        positions[index] = position_of_level.get(value, position_by_text)
    return positions


def _as_text(level: object) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)


def fitted_codes(column: Column, levels: pd.Index, label: str, index: pd.Index) -> Array:
    """Each row's position among the fitted levels, shape (n_rows,). A new level is an error.

    The column has no missing values. ``index`` has its row labels, for the message.
    """
    column = column.as_category()
    code_of_level = find_levels(levels, column.levels)
    codes = code_of_level[column.values]
    if codes.min(initial=0) < 0:
        is_new = codes < 0
        new_levels = column.levels[np.unique(column.values[is_new])]
        raise DataError(
            f"{label!r} has the value {format_values(new_levels)} in {rows(index, is_new)}, which "
            f"the fit never saw. Use one of its levels: {format_values(levels, 10)}."
        )
    return codes
