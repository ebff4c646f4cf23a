"""What a column must hold to be a time, an event, a weight or a covariate, and the remedies.

Three arguments serve only the messages: ``label`` is the column's name, ``role`` is a phrase such
as "a time", and ``index`` has the row labels.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from itertools import compress

import numpy as np
import pandas as pd

from coxformula.common.messages import format_value, format_values, quoted, rows, warn
from coxformula.common.types import Array, Values
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames.column import Column
from coxformula.frames.labels import normalized_text
from coxformula.frames.text import (
    date_conversion,
    describe_numeric_text,
    is_mostly_dates,
    is_mostly_numbers,
    looks_like_date,
)

# Text that reads as numbers or dates is refused as a covariate if it has more levels than this.
_MOST_NUMERIC_LEVELS = 10
# A message lists at most this many of an event column's values.
_MOST_EVENT_CHOICES = 8


# Numbers and times


def as_numbers(column: Column, label: str, role: str, index: pd.Index) -> Array:
    """A column without missing values as finite floats, with durations in days.

    The shape is (n_rows,), or (n_rows, n_columns) for a matrix. Dates and text are refused.
    """
    values = column.values
    if column.kind == "date":
        raise DataError(
            f"Column {label!r} holds dates ({format_values(values, 2)}), which cannot be {role}. "
            f"Subtract an origin, as in df[{label!r}] - df['entry_date'], or for a covariate "
            f"I({label} - pd.Timestamp('2000-01-01'))."
        )

    if column.kind == "duration":
        values = column.days()
    elif _is_numeric_category(column):
        values = _level_values(column)
    elif column.levels is not None and len(values) > 0:
        raise _text_is_not_a_number(column, label, role, index)

    values = np.asarray(values, dtype=float)
    check_finite(values, label, index)
    return values


def _is_numeric_category(column: Column) -> bool:
    return column.kind == "category" and column.levels.dtype.kind in "iufb"


def _level_values(category: Column) -> Array:
    """Each row's level as a float, shape (n_rows,)."""
    return np.asarray(category.levels, dtype=float)[category.values]


def _text_is_not_a_number(column: Column, label: str, role: str, index: pd.Index) -> DataError:
    """The error for a column of text that must hold numbers."""
    counts = np.bincount(column.values, minlength=len(column.levels))
    if is_mostly_numbers(column.levels, counts):
        return DataError(
            describe_numeric_text(label, column.levels, counts, codes=column.values, index=index)
        )

    levels_in_use = column.levels[counts > 0]
    if looks_like_date(levels_in_use[0]):
        conversion = date_conversion(label, levels_in_use)
    else:
        conversion = f"pd.to_numeric(df[{label!r}])"
    return DataError(
        f"Column {label!r} is text ({format_values(levels_in_use)}), but {role} must be a number. "
        f"Convert it with {conversion}, or check that it is the right column."
    )


def as_vector(column: Column, label: str, role: str, index: pd.Index) -> Array:
    """A column without missing values as finite floats, shape (n_rows,). A matrix is refused."""
    values = as_numbers(column, label, role, index)
    if values.ndim > 1:
        raise DataError(f"{label!r} has {values.shape[1]} columns, but {role} is one column.")
    return values


def as_dates(start: Column, stop: Column, labels: list[str]) -> tuple[Array, Array]:
    """Start and stop dates as days since 1970. Both must have a time zone, or neither."""
    if has_time_zone(start) == has_time_zone(stop):
        return start.days(), stop.days()

    if has_time_zone(start):
        zoned_label, naive_label = labels
        zone = str(start.values.tz)
    else:
        naive_label, zoned_label = labels
        zone = str(stop.values.tz)
    raise DataError(
        f"{zoned_label!r} has a time zone and {naive_label!r} has none, so the time between them "
        f"is unknown. Give its time zone, as in df[{naive_label!r}].dt.tz_localize({zone!r})."
    )


def has_time_zone(column: Column) -> bool:
    """Whether the column holds dates with a time zone."""
    return column.kind == "date" and column.values.tz is not None


def check_finite(values: Array, label: str, index: pd.Index) -> None:
    """Refuse a vector or a matrix with an infinite value. NaN passes."""
    is_infinite = np.isinf(values)
    if not is_infinite.any():
        return
    has_infinity = is_infinite if values.ndim == 1 else is_infinite.any(axis=1)
    raise DataError(
        f"{label!r} is infinite in {rows(index, has_infinity)}. Drop those rows, or give them a "
        "finite value."
    )


def check_not_negative(values: Array, label: str, role: str, index: pd.Index) -> None:
    """Refuse a vector with a negative value."""
    if values.min(initial=0) < 0:
        is_negative = values < 0
        raise DataError(
            f"{label!r} is negative ({format_values(values[is_negative])}) in "
            f"{rows(index, is_negative)}, but {role} cannot be. Correct or drop those rows; if it "
            "is a code for missing, replace it with NaN."
        )


def warn_if_time_is_indicator(times: Array, label: str) -> None:
    """Warn if a time that came without an event indicator looks like the indicator itself."""
    if len(times) > 2 and times.max() == 1 and np.all((times == 0) | (times == 1)):
        warn(
            f"The time {label!r} holds only 0 and 1, and every row counts as an event. If it is "
            f"the event, write Surv(time, {label}).",
            DataWarning,
        )


# Event indicators


def event_values(column: Column, label: str) -> Array:
    """An event column as numbers, shape (n_rows,), not yet checked against a coding."""
    values = column.values
    if _is_numeric_category(column):
        return _level_values(column)
    if column.is_numeric and values.ndim == 1:
        return np.asarray(values)
    if len(values) == 0:
        return np.zeros(0)
    if column.levels is None:  # dates, durations or a matrix
        raise _bad_event(label, values[:3], choices=[])

    levels_in_use = column.levels[np.unique(values)]
    counts = np.bincount(values, minlength=len(column.levels))
    if column.kind == "text" and is_mostly_numbers(column.levels, counts):
        numeric_levels = pd.to_numeric(levels_in_use, errors="coerce").dropna()
        raise DataError(
            f"The event {label!r} is text, with the values "
            f"{format_values(levels_in_use, _MOST_EVENT_CHOICES)}. Convert it with "
            f"pd.to_numeric(df[{label!r}], errors='coerce'), then give 0 and 1, or say which "
            f"is the event: {_event_choices(label, numeric_levels)}."
        )
    raise _bad_event(label, levels_in_use, choices=levels_in_use)


def event_codes_of(column: Column, label: str) -> set[float]:
    """The codes that an event column is known to use, up to 100 of them."""
    if column.kind == "category" and set(column.levels) == {1, 2}:
        return {1, 2}  # a category keeps its levels in any slice of the rows
    distinct_codes = pd.unique(event_values(column.without_missing(), label))
    return set(distinct_codes[:100])


def event_code(label: str, used: set[float], anywhere: set[float]) -> int:
    """The value that marks an event: 1 in the coding 0/1, and 2 in R's coding 1/2.

    ``used`` has the codes of the rows in use, and ``anywhere`` those of the whole column. The
    latter count too, because a subset of a column coded 1 and 2 may hold only 1s.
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

    # If the rows in use could be coded 1/2, it is the other rows that show the fault.
    codes = sorted(used | anywhere) if used <= {1, 2} else sorted(used)
    raise _bad_event(label, codes, choices=codes)


def _bad_event(label: str, values: Values, choices: Values) -> DataError:
    """The error for an event column with these values, of which ``choices`` may be the event."""
    sentences = [
        f"The event {label!r} must be 0 (censored) or 1 (event), or Boolean, but has the values "
        f"{format_values(values, _MOST_EVENT_CHOICES)}."
    ]
    if 0 < len(choices) <= _MOST_EVENT_CHOICES:
        sentences.append(f"Say which is the event: {_event_choices(label, choices)}.")
    if 2 < len(choices) <= _MOST_EVENT_CHOICES:
        sentences.append(
            "If these are competing causes, use aalen_johansen, CompetingRisksModel or "
            "FineGrayModel: with one cause as the event, 1 - survival is not its cumulative "
            "incidence."
        )
    sentences.append(
        "If it is a time, note the order of the arguments: Surv(time, event) or "
        "Surv(start, stop, event)."
    )
    return DataError(" ".join(sentences))


def _event_choices(label: str, values: Values) -> str:
    """A ``Surv()`` call for each value, since only the user knows which is the event."""
    is_expression = re.search(r"[()]| [-+*/%<>=!&|^]+ ", label) is not None
    column_names = [] if is_expression else [label]
    variable = quoted(label, column_names)
    calls = [
        f"Surv(time, {variable} == {format_value(value)})" for value in values[:_MOST_EVENT_CHOICES]
    ]
    return " or ".join(calls)


# Text as a covariate or a label


def check_text_covariate(
    label: str,
    levels: pd.Index,
    counts: Array,
    codes: Array | None,
    index: pd.Index | None,
) -> None:
    """Keep a column of numbers or dates with a stray mark from becoming a factor unnoticed.

    ``counts`` has the number of rows with each level, and ``codes`` each row's level, if the rows
    are at hand.
    """
    has_many_levels = np.count_nonzero(counts) > _MOST_NUMERIC_LEVELS
    if is_mostly_numbers(levels, counts):
        message = describe_numeric_text(label, levels, counts, codes=codes, index=index)
        if has_many_levels:
            raise DataError(f"{message} Write C({label}) if it is a category.")
        warn(f"{message} It is used as a category; write C({label}) to confirm that.", DataWarning)
    elif has_many_levels and is_mostly_dates(levels):
        raise DataError(
            f"Column {label!r} holds dates as text ({format_values(levels, 3)}). Convert it with "
            f"{date_conversion(label, levels)} and subtract an origin, or write C({label}) if it "
            "is a category."
        )


def check_spellings(label: str, levels: pd.Index, no_event: Hashable = None) -> None:
    """Warn of levels that were probably meant to be one, or to be missing.

    In a column of causes, ``no_event`` is the value that marks a censoring.
    """
    texts = [level for level in levels.tolist() if isinstance(level, str)]
    spellings = [normalized_text(text) for text in texts]

    if len(set(spellings)) < len(spellings):
        is_repeated = pd.Index(spellings).duplicated(keep=False)
        repeated_pairs = compress(zip(spellings, texts), is_repeated)
        similar_texts = [text for _, text in sorted(repeated_pairs)]
        warn(
            f"Column {label!r} has values that differ only in letter case, surrounding spaces or "
            f"the like: {format_values(similar_texts, 8)}. They are kept apart. To merge them, use "
            f"df[{label!r}].str.strip().str.lower(), or .replace().",
            DataWarning,
        )
        return

    blanks = [text for text, spelling in zip(texts, spellings) if not spelling and text != no_event]
    if not blanks:
        return
    meaning = "missing" if no_event is None else "no event"
    warn(
        f"Column {label!r} has the value {format_values(blanks)}, which is kept as a value of its "
        f"own. If it means {meaning}, use df[{label!r}].replace({blanks[0]!r}, {no_event!r}).",
        DataWarning,
    )
