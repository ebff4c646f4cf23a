"""Combining a column of the spells with one of the changes, without altering any value.

The two may have different dtypes. Left to itself, pandas would round large integers to floats,
and drop the order of categories.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values
from coxformula.common.types import Array
from coxformula.exceptions import DataError
from coxformula.frames.column import EXACT_IN_FLOAT
from coxformula.frames.widening import widen_floats


def take_changes(
    change_values: pd.Series, change_index: Array, fallback: pd.Series | None
) -> pd.Series:
    """For each piece, the value of its change, or else its value in ``fallback``.

    Parameters
    ----------
    change_values : Series, length n_changes
    change_index : ndarray, shape (n_pieces,)
        The position of each piece's change, or -1 if it has none.
    fallback : Series of length n_pieces, or None
        If it is None, a piece without a change gets a missing value.
    """
    has_change = change_index >= 0
    if fallback is None:
        if not has_change.all() and _has_large_integers(change_values):
            change_values = change_values.convert_dtypes()  # NaN would turn them into floats
        return pd.Series(change_values.array.take(change_index, allow_fill=True))

    n_pieces = len(change_index)
    stacked = pd.concat(_in_common_dtype(fallback, change_values), ignore_index=True)
    stacked_index = np.where(has_change, n_pieces + change_index, np.arange(n_pieces))
    return stacked.take(stacked_index)


def _has_large_integers(values: pd.Series) -> bool:
    """Whether a column has integers that a float cannot hold exactly."""
    if values.dtype.kind not in "iu" or values.count() == 0:
        return False
    largest_magnitude = max(int(values.max()), -int(values.min()))
    return largest_magnitude >= EXACT_IN_FLOAT


def _in_common_dtype(spell_values: pd.Series, change_values: pd.Series) -> list[pd.Series]:
    """Both columns, in dtypes that ``pd.concat`` joins without altering a value."""
    columns = [spell_values, change_values]

    if any(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
        dtype = _common_categories(spell_values, change_values)
        return [pd.Series(pd.Categorical(column.astype(object), dtype=dtype)) for column in columns]
    if spell_values.dtype == change_values.dtype:
        return columns

    kinds = {column.dtype.kind for column in columns}
    are_numbers = kinds <= set("biuf")
    if len(kinds) == 1:
        if are_numbers:
            return [widen_floats(column) for column in columns]
        return columns  # dates or durations in two units, or two dtypes of text

    if are_numbers and not any(_has_large_integers(column) for column in columns):
        return [_as_numbers(column) for column in columns]
    return [column.astype(object) for column in columns]


def _as_numbers(values: pd.Series) -> pd.Series:
    """A numeric column with short floats widened, and with True and False as 1 and 0."""
    if values.dtype.kind == "b":
        # pandas would hold True beside 2 as objects. Unlike astype(int), this keeps missing values.
        return values * 1
    return widen_floats(values)


def _common_categories(spell_values: pd.Series, change_values: pd.Series) -> pd.CategoricalDtype:
    """A categorical dtype with the levels of both columns, of which at least one is categorical.

    An ordered category must list every level of the other column, in an order that agrees.
    """
    columns = [spell_values, change_values]
    dtypes = [column.dtype for column in columns if isinstance(column.dtype, pd.CategoricalDtype)]

    # An ordered category sets the order; among equals, the one that lists more levels.
    leading = max(dtypes, key=lambda dtype: (bool(dtype.ordered), len(dtype.categories)))
    leading_levels = leading.categories.tolist()

    all_levels: list[object] = []
    for dtype in dtypes:
        all_levels.extend(dtype.categories)
    for column in columns:
        all_levels.extend(column.dropna().unique())
    new_levels = [level for level in dict.fromkeys(all_levels) if level not in leading.categories]

    if leading.ordered:
        uncovered_levels = new_levels
        if not uncovered_levels:
            uncovered_levels = _conflicting_order(leading_levels, dtypes)
        if uncovered_levels:
            raise DataError(
                f"{change_values.name!r} is an ordered category of "
                f"{format_values(leading_levels, 8)}, and the order does not cover "
                f"{format_values(uncovered_levels, 8)}. Give the column the same categories in the "
                "spells and in the changes."
            )
    return pd.CategoricalDtype([*leading_levels, *new_levels], ordered=leading.ordered)


def _conflicting_order(order: list[object], dtypes: list[pd.CategoricalDtype]) -> list[object]:
    """The levels of the first ordered dtype that disagrees with ``order``; empty if none does."""
    for dtype in dtypes:
        if not dtype.ordered:
            continue
        levels = dtype.categories.tolist()
        level_set = set(levels)
        levels_in_order = [level for level in order if level in level_set]
        if levels_in_order != levels:
            return levels
    return []
