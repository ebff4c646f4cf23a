"""What a column must hold to be a time, an event, a weight or a covariate, and the remedies."""

from __future__ import annotations

import re
from collections.abc import Hashable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import few, quoted, rows, show, warn
from coxformula.common.types import Array, Values
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames.column import Column
from coxformula.frames.labels import folded

_SIGNS = "$\u20ac\u00a3\u00a5\u20b9%"  # of currencies, and per cent
_NUMBER_LIKE = re.compile(
    rf"[-+\u2212(\s{_SIGNS}]*(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?(?:[\s{_SIGNS}]|\)\s*$)*"
)
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DATE_LIKE = re.compile(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?")
_UTC_OFFSET = re.compile(r":\d\d(\.\d+)?\s*(Z|[-+]\d\d(:?\d\d)?)\s*$")
_MOST_NUMERIC_LEVELS = 10


def as_numbers(column: Column, label: str, role: str, index: pd.Index) -> Array:
    """Finite floats; durations in days. The column has no missing values."""
    values = column.values
    if column.kind == "date":
        raise DataError(
            f"Column {label!r} holds dates ({few(values, 2)}), which cannot be {role}. Subtract an "
            f"origin, as in df[{label!r}] - df['entry_date'], or for a covariate "
            f"I({label} - pd.Timestamp('2000-01-01'))."
        )
    if column.kind == "duration":
        values = column.days()
    elif column.kind == "category" and column.levels.dtype.kind in "iufb":
        values = np.asarray(column.levels, dtype=float)[values]
    elif column.levels is not None and len(values):
        counts = np.bincount(values, minlength=len(column.levels))
        if is_mostly_numbers(column.levels, counts):
            raise DataError(describe_numeric_text(label, column.levels, counts, values, index))
        found = column.levels[counts > 0]
        is_date = _DATE_LIKE.fullmatch(str(found[0]))
        conversion = _to_datetime(label, found) if is_date else f"pd.to_numeric(df[{label!r}])"
        raise DataError(
            f"Column {label!r} is text ({few(found)}), but {role} must be a number. "
            f"Convert it with {conversion}, or check that it is the right column."
        )
    values = np.asarray(values, dtype=float)
    check_finite(values, label, index)
    return values


def _to_datetime(label: str, texts: pd.Index) -> str:
    """The call that converts them. Offsets change between summer and winter, so they need UTC."""
    if _UTC_OFFSET.search(str(texts[0])):
        return f"pd.to_datetime(df[{label!r}], utc=True)"
    return f"pd.to_datetime(df[{label!r}])"


def as_vector(column: Column, label: str, role: str, index: pd.Index) -> Array:
    values = as_numbers(column, label, role, index)
    if values.ndim > 1:
        raise DataError(f"{label!r} has {values.shape[1]} columns, but {role} is one column.")
    return values


def as_dates(start: Column, stop: Column, labels: list[str]) -> tuple[Array, Array]:
    """Both as days since 1970."""
    if has_zone(start) != has_zone(stop):
        zoned, naive = labels if has_zone(start) else labels[::-1]
        zone = str(start.values.tz or stop.values.tz)
        raise DataError(
            f"{zoned!r} has a time zone and {naive!r} has none, so the time between them is "
            f"unknown. Say where its clock stood, as in df[{naive!r}].dt.tz_localize({zone!r})."
        )
    return start.days(), stop.days()


def has_zone(column: Column) -> bool:
    return column.kind == "date" and column.values.tz is not None


def check_finite(values: Array, label: str, index: pd.Index) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        where = infinite if values.ndim == 1 else infinite.any(axis=1)
        raise DataError(
            f"{label!r} is infinite in {rows(index, where)}. Drop those rows, or give them a "
            "finite value."
        )


def check_not_negative(values: Array, label: str, role: str, index: pd.Index) -> None:
    if values.min(initial=0) < 0:
        raise DataError(
            f"{label!r} is negative ({few(values[values < 0])}) in {rows(index, values < 0)}, "
            f"but {role} cannot be. Correct or drop those rows; if it is a code for missing, "
            "replace it with NaN."
        )


def check_not_an_event(times: Array, label: str) -> None:
    if len(times) > 2 and times.max() == 1 and np.all((times == 0) | (times == 1)):
        warn(
            f"The time {label!r} holds only 0 and 1, and every row counts as an event. If it is "
            f"the event, write Surv(time, {label}).",
            DataWarning,
        )


def event_values(column: Column, label: str) -> Array:
    """The event column as numbers, not yet checked against a coding."""
    values = column.values
    if column.kind == "category" and column.levels.dtype.kind in "iufb":
        return np.asarray(column.levels, dtype=float)[values]
    if column.kind in ("number", "integer", "boolean") and values.ndim == 1:
        return np.asarray(values)
    if len(values) == 0:
        return np.zeros(0)
    if column.levels is None:
        raise bad_event(label, values[:3], [])
    found = column.levels[np.unique(values)]
    counts = np.bincount(values, minlength=len(column.levels))
    if column.kind == "text" and is_mostly_numbers(column.levels, counts):
        raise DataError(
            f"The event {label!r} is text, with the values {few(found, 8)}. Convert it with "
            f"pd.to_numeric(df[{label!r}], errors='coerce'), then give 0 and 1, or say which "
            f"is the event: {_comparisons(label, pd.to_numeric(found, errors='coerce').dropna())}."
        )
    raise bad_event(label, found, found)


def event_codes_of(column: Column, label: str) -> set[float]:
    """The codes that the column is known to use: a category keeps them in any slice."""
    if column.kind == "category" and set(column.levels) == {1, 2}:
        return {1, 2}
    return set(pd.unique(event_values(column.known(), label))[:100])


def bad_event(label: str, found: Any, choices: Any) -> DataError:
    advice = (
        "If it is a time, note the order of the arguments: Surv(time, event) or "
        "Surv(start, stop, event)."
    )
    if 2 < len(choices) <= 8:
        advice = (
            "If these are competing causes, use aalen_johansen, CompetingRisksModel or "
            f"FineGrayModel: with one cause as the event, 1 - survival is not its probability. "
            f"{advice}"
        )
    if 0 < len(choices) <= 8:
        advice = f"Say which is the event: {_comparisons(label, choices)}. {advice}"
    return DataError(
        f"The event {label!r} must be 0 (censored) or 1 (event), or Boolean, but has the values "
        f"{few(found, 8)}. {advice}"
    )


def _comparisons(label: str, values: Values) -> str:
    """Every choice: only the user knows which value is the event."""
    is_name = not re.search(r"[()]| [-+*/%<>=!&|^]+ ", label)
    variable = quoted(label, [label] * is_name)
    return " or ".join(f"Surv(time, {variable} == {show(value)})" for value in values[:8])


def event_code(label: str, used: set[float], anywhere: set[float]) -> int:
    """The value that marks an event.

    Rows that are not in use count too: a subset of a column coded 1 and 2 may hold only 1s.
    """
    if used <= {0, 1} and anywhere != {1, 2}:
        return 1
    if used <= {1, 2} and 0 not in anywhere:
        warn(
            f"The event {label!r} is coded 1 and 2, and is read as R does: 2 is an event and 1 is "
            f"censored. Write Surv(..., {label} == 2) to confirm it, or == 1 for the opposite.",
            DataWarning,
        )
        return 2
    found = sorted(used | anywhere if used <= {1, 2} else used)
    raise bad_event(label, found, found)


def is_mostly_numbers(levels: pd.Index, counts: Array) -> bool:
    numeric = _matches(_NUMBER_LIKE, levels) & ~_matches(_DATE_LIKE, levels)
    present = counts > 0
    # A column that is mostly "." is still a column of numbers.
    by_level = numeric[present].mean() > 0.5 if present.any() else False
    return bool(by_level or 2 * counts[numeric].sum() > counts.sum())


def describe_numeric_text(
    label: str,
    levels: pd.Index,
    counts: Array,
    codes: Array | None = None,
    index: pd.Index | None = None,
) -> str:
    plain = _matches(_PLAIN_NUMBER, levels)
    odd = levels[~plain & (counts > 0)]
    remedy = f"Convert it with pd.to_numeric(df[{label!r}], errors='coerce')"
    if len(odd) == 0:
        return (
            f"Column {label!r} holds numbers stored as text ({few(levels[counts > 0])}). {remedy}."
        )
    dressed = [str(value) for value in odd[:1000] if _NUMBER_LIKE.fullmatch(str(value))]
    if signs := "".join(sign for sign in _SIGNS if any(sign in value for value in dressed)):
        remedy = f"Remove the signs with df[{label!r}].str.replace('[{signs}]', '', regex=True)"
        if any("," in value for value in dressed):
            remedy += "; remove commas that mark thousands, and turn decimal commas into points"
        remedy += "; then convert it with pd.to_numeric"
    elif any(mark in value for value in dressed for mark in "(\u2212'"):
        remedy = "Write a negative number with '-' and no other marks, then use pd.to_numeric"
    elif any("," in value for value in dressed):
        remedy = (
            "Read the file with decimal=',' or thousands=',', and na_values for any other "
            "marks; pd.to_numeric would lose the values with commas"
        )
    if signs and not counts[plain].any():
        return f"Column {label!r} is text, as its numbers carry signs ({few(odd)}). {remedy}."
    where = "" if codes is None or index is None else f" ({rows(index, ~plain[codes])})"
    return (
        f"Column {label!r} is text, but {counts[plain].sum():,} of its {counts.sum():,} values "
        f"are numbers; the others are {few(odd)}{where}. {remedy}."
    )


def check_text_covariate(
    label: str, levels: pd.Index, counts: Array, codes: Array | None, index: pd.Index | None
) -> None:
    """Keep a column of numbers or dates with a stray mark from becoming a factor unnoticed."""
    many = np.count_nonzero(counts) > _MOST_NUMERIC_LEVELS
    if is_mostly_numbers(levels, counts):
        message = describe_numeric_text(label, levels, counts, codes, index)
        if many:
            raise DataError(f"{message} Write C({label}) if it is a category.")
        warn(f"{message} It is used as a category; write C({label}) to confirm that.", DataWarning)
    elif many and _matches(_DATE_LIKE, levels).mean() > 0.5:
        raise DataError(
            f"Column {label!r} holds dates as text ({few(levels, 3)}). Convert it with "
            f"{_to_datetime(label, levels)} and subtract an origin, or write C({label}) if it is "
            "a category."
        )


def check_spellings(label: str, levels: pd.Index, no_event: Hashable = None) -> None:
    """Warn of levels that were probably meant to be one, or to be missing.

    In a column of causes, ``no_event`` is the value that marks a censoring.
    """
    texts = [level for level in levels.tolist() if isinstance(level, str)]
    spellings = [folded(text) for text in texts]
    if len(set(spellings)) < len(spellings):
        repeated = pd.Index(spellings).duplicated(keep=False)
        alike = [text for _, text in sorted(compress(zip(spellings, texts), repeated))]
        warn(
            f"Column {label!r} has values that differ only in letter case, surrounding spaces or "
            f"the like: {few(alike, 8)}. They are kept apart. To merge them, use "
            f"df[{label!r}].str.strip().str.lower(), or .replace().",
            DataWarning,
        )
        return
    blanks = [text for text, fold in zip(texts, spellings) if not fold and text != no_event]
    if not blanks:
        return
    remedy = f"If it means missing, use df[{label!r}].replace({blanks[0]!r}, None)."
    if no_event is not None:
        remedy = f"If it means no event, use df[{label!r}].replace({blanks[0]!r}, {no_event!r})."
    warn(
        f"Column {label!r} has the value {few(blanks)}, which is kept as a value of its own. "
        f"{remedy}",
        DataWarning,
    )


def _matches(pattern: re.Pattern[str], levels: pd.Index) -> Array:
    return np.array([bool(pattern.fullmatch(str(level))) for level in levels.tolist()], dtype=bool)
