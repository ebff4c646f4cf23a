"""The levels of a categorical variable: found in each part of the data, merged, and matched."""

from __future__ import annotations

import numbers
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import few, rows, warn
from coxformula.common.types import Array
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames.column import Column, level_order

# Dask's threads share levels. pandas 2 fills an index's lookup table on first use, and meanwhile
# gives other threads errors or wrong positions.
_LOOKUP_LOCK = threading.Lock()


def _look_up(levels: pd.Index, wanted: Any) -> Array:
    with _LOOKUP_LOCK:
        return np.asarray(levels.get_indexer(wanted))


@dataclass
class LevelCounts:
    """How often each level occurs. ``column`` holds the levels and their options, and no rows."""

    column: Column
    counts: Array

    @classmethod
    def of(cls, column: Column) -> LevelCounts:
        present = column.values if column.missing is None else column.values[~column.missing]
        counts = np.bincount(present, minlength=len(column.levels))
        return cls(replace(column, values=np.zeros(0, np.intp), missing=None), counts)

    def __add__(self, other: LevelCounts) -> LevelCounts:
        mine, theirs = self.column.levels, other.column.levels
        if mine.equals(theirs):
            return LevelCounts(self.column, self.counts + other.counts)
        levels = mine.append(theirs[_look_up(mine, theirs) < 0])
        counts = np.zeros(len(levels), dtype=np.intp)
        counts[: len(mine)] = self.counts
        counts[_look_up(levels, theirs)] += other.counts
        # PartitionedFrame that each sorted their own categories imply no other order.
        has_order = any(
            part.has_order and not part.levels.is_monotonic_increasing
            for part in (self.column, other.column)
        )
        return LevelCounts(replace(self.column, levels=levels, has_order=has_order), counts)

    def final_levels(self, label: str, keep_unused: bool = True) -> pd.Index:
        """The levels in use, in order, with the reference level first."""
        column = self.column
        keep_unused = keep_unused and column.keeps_unused
        levels = column.levels if keep_unused else column.levels[self.counts > 0]
        if not column.has_order:
            levels = levels[level_order(levels)]
        if column.reference is None:
            return levels
        first = _reference_position(levels, column.reference, label)
        return levels[np.r_[first, :first, first + 1 : len(levels)]]


def _reference_position(levels: pd.Index, reference: Any, label: str) -> int:
    found = int(find_levels(levels, pd.Index([reference]), by_text=True)[0])
    is_position = isinstance(reference, numbers.Integral) and 1 <= int(reference) <= len(levels)
    if found < 0 and is_position:
        return int(reference) - 1
    if found < 0:
        raise DataError(f"In {label}, {reference!r} is not among the levels {few(levels, 10)}.")
    if is_position and found != reference - 1 and not isinstance(reference, bool):
        warn(
            f"In {label}, the reference is the level {reference}; R would read the number as a "
            f"position, and take {few(levels[[reference - 1]])}. Quote it to mean the level.",
            DataWarning,
        )
    return found


def find_levels(levels: pd.Index, wanted: Any, by_text: bool = False) -> Array:
    """The position of each wanted value among the levels, or -1."""
    found = _look_up(levels, wanted)
    if (found >= 0).all():
        return found
    # A dict takes True for 1, which pandas does not. R writes numeric levels as text.
    positions = {level: position for position, level in enumerate(levels.tolist())}
    texts = {_as_text(level): place for level, place in positions.items()} if by_text else {}
    for place in np.flatnonzero(found < 0):
        found[place] = positions.get(wanted[place], texts.get(_as_text(wanted[place]), -1))
    return found


def _as_text(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)


def fitted_codes(column: Column, levels: pd.Index, label: str, index: pd.Index) -> Array:
    """Each row's position among the fitted levels."""
    column = column.as_category()
    codes = find_levels(levels, column.levels)[column.values]
    if codes.min(initial=0) < 0:
        unseen = column.levels[np.unique(column.values[codes < 0])]
        raise DataError(
            f"{label!r} has the value {few(unseen)} in {rows(index, codes < 0)}, which the fit "
            f"never saw. Use one of its levels: {few(levels, 10)}."
        )
    return codes
