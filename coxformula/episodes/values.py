"""One column from the values of the spells and of the changes, with none of them altered."""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.common.messages import few
from coxformula.common.types import Array
from coxformula.exceptions import DataError
from coxformula.frames.column import EXACT_IN_FLOAT
from coxformula.frames.widening import as_typed


def picked(changes: pd.Series, source: Array, otherwise: pd.Series | None) -> pd.Series:
    """For each piece, the change at the position ``source``.

    Where that is -1, the piece has its entry of ``otherwise``, or a missing value.
    """
    has_change = source >= 0
    if otherwise is None:
        if not has_change.all() and changes.dtype.kind in "iu" and _has_large_integers(changes):
            changes = changes.convert_dtypes()  # NaN would turn them into floats
        return pd.Series(changes.array.take(source, allow_fill=True))
    both = pd.concat(_in_one_dtype(otherwise, changes), ignore_index=True)
    return both.take(np.where(has_change, len(otherwise) + source, np.arange(len(source))))


def _has_large_integers(values: pd.Series) -> bool:
    if values.dtype.kind not in "iu" or values.count() == 0:
        return False
    return max(int(values.max()), -int(values.min())) >= EXACT_IN_FLOAT


def _in_one_dtype(first: pd.Series, second: pd.Series) -> list[pd.Series]:
    """Both columns in a dtype that holds all their values exactly."""
    both = [first, second]
    if any(isinstance(values.dtype, pd.CategoricalDtype) for values in both):
        dtype = _common_categories(first, second)
        return [pd.Series(pd.Categorical(values.astype(object), dtype=dtype)) for values in both]
    if first.dtype == second.dtype:
        return both
    kinds = {values.dtype.kind for values in both}
    if len(kinds) > 1 and any(map(_has_large_integers, both)):
        return [values.astype(object) for values in both]
    if kinds <= set("biuf"):  # pandas would hold True beside 2 as objects
        widened = [as_typed(values) for values in both]
        if len(kinds) == 1:
            return widened
        return [values * 1 if values.dtype.kind == "b" else values for values in widened]
    if len(kinds) == 1:  # dates or durations in two units, or two kinds of text
        return both
    return [values.astype(object) for values in both]


def _common_categories(first: pd.Series, second: pd.Series) -> pd.CategoricalDtype:
    """The levels of both, in an order that agrees with each that is a category."""
    dtypes = [part.dtype for part in (first, second) if isinstance(part.dtype, pd.CategoricalDtype)]
    # An ordered category sets the order; among equals, the one that lists more levels.
    leading = max(dtypes, key=lambda dtype: (bool(dtype.ordered), len(dtype.categories)))
    levels = leading.categories.tolist()
    listed = [level for dtype in dtypes for level in dtype.categories]
    present = dict.fromkeys([*listed, *first.dropna().unique(), *second.dropna().unique()])
    added = [level for level in present if level not in leading.categories]

    other_orders = [
        dtype.categories.tolist()
        for dtype in dtypes
        if dtype.ordered and not _keeps_order(levels, dtype.categories.tolist())
    ]
    if leading.ordered and (added or other_orders):
        raise DataError(
            f"{second.name!r} is an ordered category of {few(levels, 8)}, and the order does not "
            f"cover {few(added or other_orders[0], 8)}. Give the column the same categories in "
            "the spells and in the changes."
        )
    return pd.CategoricalDtype([*levels, *added], ordered=leading.ordered)


def _keeps_order(longer: list[object], shorter: list[object]) -> bool:
    wanted = set(shorter)
    return [level for level in longer if level in wanted] == shorter
