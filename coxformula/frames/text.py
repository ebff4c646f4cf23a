"""Numbers and dates that were read as text: recognising them, and saying how to convert them.

The functions take a text column as its ``levels``, the distinct texts, and its ``counts``, the
number of rows with each, shape (n_levels,).
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values, rows
from coxformula.common.types import Array

_SIGNS = "$\u20ac\u00a3\u00a5\u20b9%"  # of currencies, and per cent
# A number as a spreadsheet may print it, such as $1,200.50, (35), 1'000 or 12 %.
_NUMBER_LIKE = re.compile(
    rf"[-+\u2212(\s{_SIGNS}]*(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?(?:[\s{_SIGNS}]|\)\s*$)*"
)
# A number that pd.to_numeric reads as it stands.
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# Three numbers with one kind of separator, and perhaps a time of day.
_DATE_LIKE = re.compile(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?")
# The end of a time of day such as 12:30:00Z or 12:30+01:00.
_UTC_OFFSET = re.compile(r":\d\d(\.\d+)?\s*(Z|[-+]\d\d(:?\d\d)?)\s*$")


def _matches(pattern: re.Pattern[str], levels: pd.Index) -> Array:
    """Whether each level, as text, matches the pattern in full; shape (n_levels,)."""
    return np.array([bool(pattern.fullmatch(str(level))) for level in levels.tolist()], dtype=bool)


def looks_like_date(level: object) -> bool:
    """Whether the level reads as a date, such as "2020-01-31" or "31/1/20"."""
    return _DATE_LIKE.fullmatch(str(level)) is not None


def is_mostly_dates(levels: pd.Index) -> bool:
    """Whether more than half of the levels read as dates."""
    return bool(_matches(_DATE_LIKE, levels).mean() > 0.5)


def date_conversion(label: str, levels: pd.Index) -> str:
    """The call, as text, that converts a column of these texts to dates."""
    if _UTC_OFFSET.search(str(levels[0])):  # offsets change between summer and winter
        return f"pd.to_datetime(df[{label!r}], utc=True)"
    return f"pd.to_datetime(df[{label!r}])"


def is_mostly_numbers(levels: pd.Index, counts: Array) -> bool:
    """Whether more than half of the rows, or of the levels in use, read as numbers."""
    is_number = _matches(_NUMBER_LIKE, levels) & ~_matches(_DATE_LIKE, levels)

    # A column that is mostly "." is still a column of numbers.
    is_in_use = counts > 0
    if is_in_use.any() and is_number[is_in_use].mean() > 0.5:
        return True
    return bool(2 * counts[is_number].sum() > counts.sum())


def describe_numeric_text(
    label: str,
    levels: pd.Index,
    counts: Array,
    codes: Array | None = None,
    index: pd.Index | None = None,
) -> str:
    """A message that says why a column of numbers is text, and how to convert it.

    With each row's code into ``levels`` and the row labels ``index``, it names the rows at fault.
    """
    is_plain = _matches(_PLAIN_NUMBER, levels)
    odd_levels = levels[~is_plain & (counts > 0)]
    formatted_numbers = [
        str(level) for level in odd_levels[:1000] if _NUMBER_LIKE.fullmatch(str(level))
    ]
    remedy = _conversion_remedy(label, formatted_numbers)

    if len(odd_levels) == 0:
        examples = format_values(levels[counts > 0])
        return f"Column {label!r} holds numbers stored as text ({examples}). {remedy}."

    n_plain = counts[is_plain].sum()
    if n_plain == 0 and _signs_in(formatted_numbers):
        examples = format_values(odd_levels)
        return f"Column {label!r} is text, as its numbers carry signs ({examples}). {remedy}."

    odd_rows = ""
    if codes is not None and index is not None:
        odd_rows = f" ({rows(index, ~is_plain[codes])})"
    return (
        f"Column {label!r} is text, but {n_plain:,} of its {counts.sum():,} values "
        f"are numbers; the others are {format_values(odd_levels)}{odd_rows}. {remedy}."
    )


def _signs_in(texts: list[str]) -> str:
    """The currency and per cent signs that occur in any of the texts."""
    characters = set("".join(texts))
    return "".join(sign for sign in _SIGNS if sign in characters)


def _conversion_remedy(label: str, formatted_numbers: list[str]) -> str:
    """How to convert a column to numbers, given its numbers that ``pd.to_numeric`` cannot read."""
    characters = set("".join(formatted_numbers))
    signs = _signs_in(formatted_numbers)

    if signs:
        remedy = f"Remove the signs with df[{label!r}].str.replace('[{signs}]', '', regex=True)"
        if "," in characters:
            remedy += "; remove commas that mark thousands, and turn decimal commas into points"
        return f"{remedy}; then convert it with pd.to_numeric"
    if characters & {"(", "\u2212", "'"}:
        return "Write a negative number with '-' and no other marks, then use pd.to_numeric"
    if "," in characters:
        return (
            "Read the file with decimal=',' or thousands=',', and na_values for any other "
            "marks; pd.to_numeric would lose the values with commas"
        )
    return f"Convert it with pd.to_numeric(df[{label!r}], errors='coerce')"
