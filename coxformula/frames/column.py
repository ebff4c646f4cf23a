"""One column, as one of a few plain kinds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.types import Array, Values
from coxformula.exceptions import DataError
from coxformula.numerics.ranking import is_compact, ranked

EXACT_IN_FLOAT = 2**53  # from here on, floats skip whole numbers


@dataclass(eq=False)
class Column:
    """Values by position. Missing ones are marked apart, and hold a filler."""

    kind: str  # number, integer, boolean, text, category, date or duration
    values: Any  # codes into `levels` for text and categories; a pandas array for times
    missing: Array | None = None
    levels: Any = None
    has_order: bool = False  # the levels came in an order of their own, and are not to be sorted
    is_ordinal: bool = False  # and that order says which level is the greater
    keeps_unused: bool = False  # the user listed the levels
    contrast: Any = None
    reference: Any = None
    exact_below: float = EXACT_IN_FLOAT  # lower for numbers that came in single precision

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array | slice) -> Column:
        missing = None if self.missing is None else mask_or_none(self.missing[rows])
        return replace(self, values=self.values[rows], missing=missing)

    def known(self) -> Column:
        """Without the missing values."""
        return self if self.missing is None else self.take(~self.missing)

    def skips_whole_numbers(self) -> bool:
        """Whether some values are floats so large that not every whole number has one."""
        if self.kind != "number":
            return False
        return bool(np.any(np.isfinite(self.values) & (np.abs(self.values) >= self.exact_below)))

    def for_expression(self, exact: bool = False) -> Any:
        """What a formula's code sees. Integers never wrap round: they become floats, or Python's
        own integers where floats would merge them."""
        values = self.values
        if self.kind == "text":
            values = np.append(np.asarray(self.levels, dtype=object), np.nan)[values]
            return pd.Series(values, dtype=object, copy=False)
        if self.kind == "category":
            values = pd.Categorical.from_codes(values, self.levels, ordered=self.is_ordinal)
        elif self.kind == "boolean" and self.missing is not None:
            values = pd.arrays.BooleanArray(values, self.missing)
        elif self.kind == "integer" and not (exact and self.missing is None):
            is_large = max(-int(values.min(initial=0)), values.max(initial=0)) >= EXACT_IN_FLOAT
            values = values.astype(object if is_large else float)
            if self.missing is not None:
                values[self.missing] = np.nan
        # A copy, so that a function which writes to its argument cannot reach the user's frame.
        return pd.Series(values, copy=True) if values.ndim == 1 else values.copy()

    def days(self) -> Array:
        """Durations in days, or dates in days since 1970."""
        per_day = np.timedelta64(1, "D") / np.timedelta64(1, self.values.unit)
        return np.where(self.values.isna(), np.nan, self.values.asi8 / per_day)

    def as_category(self) -> Column:
        if self.levels is not None:
            return replace(self, kind="category")
        if self.values.ndim > 1:
            raise DataError("A category is one column, not a matrix.")
        levels: Values
        if self.kind == "boolean":
            codes, levels = self.values.astype(np.intp), pd.Index([False, True])
        elif is_compact(self.values) or (self.kind == "number" and self.missing is None):
            levels, codes = ranked(self.values)
        else:
            codes, levels = pd.factorize(self.values)
        if self.kind == "number":
            levels = levels + 0.0  # rounding leaves -0.0, which is the level 0.0
        if self.missing is not None:
            codes[self.missing] = -1
        return Column("category", codes, self.missing, pd.Index(levels))


def mask_or_none(flags: Array) -> Array | None:
    return flags if flags.any() else None


def combine(columns: list[Column]) -> Column:
    """One category for each combination of values that occurs, in the parts' order."""
    parts = [column.as_category() for column in columns]
    if len(parts) == 1:
        return parts[0]
    codes = np.zeros(len(parts[0]), dtype=np.intp)
    for part in parts:
        rank = np.arange(len(part.levels))
        if not part.has_order:
            rank[level_order(part.levels)] = rank.copy()
        digit = np.append(rank, len(rank))[part.values]
        codes = pd.factorize(codes * (len(rank) + 1) + digit, sort=True)[0]
    missing = np.logical_or.reduce([part.values < 0 for part in parts])
    codes[~missing] = pd.factorize(codes[~missing], sort=True)[0]
    codes[missing] = -1
    example = np.zeros(codes.max(initial=-1) + 1, dtype=np.intp)
    example[codes[~missing]] = np.flatnonzero(~missing)
    levels = pd.MultiIndex.from_arrays([part.levels[part.values[example]] for part in parts])
    return Column("category", codes, mask_or_none(missing), levels, has_order=True)


def level_order(levels: pd.Index) -> Array:
    try:
        return np.asarray(levels.argsort())
    except TypeError:  # numbers beside text
        return np.argsort([f"{type(level).__name__}:{level}" for level in levels])
