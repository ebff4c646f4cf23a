"""One column of the data, as one of a few plain kinds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from coxformula.common.types import Array, Operand, Values
from coxformula.exceptions import DataError
from coxformula.numerics.ranking import is_compact, unique_and_ranks

EXACT_IN_FLOAT = 2**53  # from here on, floats skip whole numbers

Kind = Literal["number", "integer", "boolean", "text", "category", "date", "duration"]


@dataclass(eq=False)
class Column:
    """The values of one variable, by position, with a separate mask for the missing ones.

    Attributes
    ----------
    kind : str
        "number", "integer", "boolean", "text", "category", "date" or "duration".
    values : array, shape (n_rows,)
        For text and categories, the codes into ``levels``, with -1 for a missing value. For dates
        and durations, a pandas array. Numbers may also be a matrix, shape (n_rows, n_columns).
        A missing integer or Boolean holds a filler.
    missing : ndarray of bool, shape (n_rows,), or None
        The rows whose value is missing. None if there are none.
    levels : pandas.Index or None
        The distinct values of text or of a category. None for the other kinds.
    has_level_order : bool
        Whether the levels came in an order of their own, and so are not to be sorted.
    is_ordinal : bool
        Whether that order also says which level is the greater.
    keeps_unused_levels : bool
        Whether levels that never occur are retained, because the user listed them.
    contrast : object or None
        The patsy contrast that was passed to ``C()``.
    reference : object or None
        The reference level that was passed to ``relevel()``.
    exact_below : float
        The magnitude from which the column's floats skip whole numbers. It is lower for numbers
        that came in single precision.
    """

    kind: Kind
    values: Any
    missing: Array | None = None
    levels: Any = None
    has_level_order: bool = False
    is_ordinal: bool = False
    keeps_unused_levels: bool = False
    contrast: Any = None
    reference: Any = None
    exact_below: float = EXACT_IN_FLOAT

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_numeric(self) -> bool:
        """Whether the values are floats, integers or Booleans."""
        return self.kind in ("number", "integer", "boolean")

    def take(self, rows: Array | slice) -> Column:
        """The rows that a Boolean mask, an array of positions or a slice selects."""
        missing = None if self.missing is None else mask_or_none(self.missing[rows])
        return replace(self, values=self.values[rows], missing=missing)

    def without_missing(self) -> Column:
        """The column without its missing values."""
        return self if self.missing is None else self.take(~self.missing)

    def has_inexact_integers(self) -> bool:
        """Whether some values are floats so large that not every whole number has one."""
        if self.kind != "number":
            return False
        is_large = np.abs(self.values) >= self.exact_below
        return bool(np.any(is_large & np.isfinite(self.values)))

    def for_expression(self, exact: bool = False) -> Operand:
        """A copy of the values for a formula's code: a Series, or an array for a matrix.

        Integers become floats, so that arithmetic never wraps round, or Python's own integers
        where floats would merge them. With ``exact``, integers stay as they are if none is missing.
        """
        if self.kind == "text":
            # The code -1 of a missing value selects the NaN at the end.
            texts = np.append(np.asarray(self.levels, dtype=object), np.nan)
            return pd.Series(texts[self.values], dtype=object, copy=False)

        values = self.values
        if self.kind == "category":
            values = pd.Categorical.from_codes(values, self.levels, ordered=self.is_ordinal)
        elif self.kind == "boolean" and self.missing is not None:
            values = pd.arrays.BooleanArray(values, self.missing)
        elif self.kind == "integer" and (self.missing is not None or not exact):
            values = self._integers_for_arithmetic()

        # A copy, so that a function which writes to its argument cannot reach the user's frame.
        if values.ndim > 1:
            return values.copy()
        return pd.Series(values, copy=True)

    def _integers_for_arithmetic(self) -> Array:
        """The integers as floats, or as Python objects if any is too large; NaN where missing."""
        lowest = int(self.values.min(initial=0))
        highest = self.values.max(initial=0)
        is_large = max(-lowest, highest) >= EXACT_IN_FLOAT

        values = self.values.astype(object if is_large else float)
        if self.missing is not None:
            values[self.missing] = np.nan
        return values

    def days(self) -> Array:
        """Durations in days, or dates in days since 1970, with NaN where missing."""
        ticks_per_day = np.timedelta64(1, "D") / np.timedelta64(1, self.values.unit)
        return np.where(self.values.isna(), np.nan, self.values.asi8 / ticks_per_day)

    def as_category(self) -> Column:
        """The column as a category, with a level for each distinct value."""
        if self.levels is not None:
            return replace(self, kind="category")
        if self.values.ndim > 1:
            raise DataError("A category is one column, not a matrix.")

        levels: Values
        if self.kind == "boolean":
            codes = self.values.astype(np.intp)
            levels = pd.Index([False, True])
        elif is_compact(self.values) or (self.kind == "number" and self.missing is None):
            levels, codes = unique_and_ranks(self.values)
        else:
            codes, levels = pd.factorize(self.values)

        if self.kind == "number":
            levels = levels + 0.0  # rounding leaves -0.0, which is the level 0.0
        if self.missing is not None:
            codes[self.missing] = -1
        return Column("category", codes, self.missing, pd.Index(levels))


def mask_or_none(flags: Array) -> Array | None:
    """The Boolean mask, or None if it selects no row."""
    return flags if flags.any() else None


def cross_categories(columns: list[Column]) -> Column:
    """A category with a level for each combination of the columns' values that occurs.

    The combinations are sorted by the first column's levels, then by the second's, and so on.
    A row is missing if it is missing in any of the columns.
    """
    categories = [column.as_category() for column in columns]
    if len(categories) == 1:
        return categories[0]

    # Each category adds one digit to a row's code. Renumbering after each prevents overflow.
    codes = np.zeros(len(categories[0]), dtype=np.intp)
    for category in categories:
        n_levels = len(category.levels)
        digit_of_level = np.append(_level_ranks(category), n_levels)  # the last is for missing
        digits = digit_of_level[category.values]
        codes = pd.factorize(codes * (n_levels + 1) + digits, sort=True)[0]

    missing = np.logical_or.reduce([category.values < 0 for category in categories])
    codes[~missing] = pd.factorize(codes[~missing], sort=True)[0]
    codes[missing] = -1

    # Any row of a combination gives its label.
    n_combinations = codes.max(initial=-1) + 1
    example_rows = np.zeros(n_combinations, dtype=np.intp)
    example_rows[codes[~missing]] = np.flatnonzero(~missing)
    labels = [category.levels[category.values[example_rows]] for category in categories]
    levels = pd.MultiIndex.from_arrays(labels)
    return Column("category", codes, mask_or_none(missing), levels, has_level_order=True)


def _level_ranks(category: Column) -> Array:
    """Each level's position in the category's own order, or else in sorted order."""
    n_levels = len(category.levels)
    ranks = np.arange(n_levels)
    if not category.has_level_order:
        ranks[level_order(category.levels)] = np.arange(n_levels)
    return ranks


def level_order(levels: pd.Index) -> Array:
    """The positions that sort the levels. Levels of mixed types are sorted by type, then text."""
    try:
        return np.asarray(levels.argsort())
    except TypeError:  # numbers beside text
        return np.argsort([f"{type(level).__name__}:{level}" for level in levels])
