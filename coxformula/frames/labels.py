"""Labels of causes, states and groups: those that are spelt in two ways, or that never occur."""

from __future__ import annotations

import difflib
import re
from collections.abc import Hashable, Iterable
from unicodedata import normalize

from coxformula.common.messages import format_values, warn
from coxformula.exceptions import DataError, DataWarning

_SOUNDS_CENSORED = re.compile(
    r"cens|alive|active|none|no[ _]?event|ongoing|open|current|^\s*(no)?\s*$", re.IGNORECASE
)
_WHOLE_DECIMAL = re.compile(r"(-?\d+)\.0*")


def normalized_text(text: str) -> str:
    """The text apart from letter case, surrounding spaces and trailing dots."""
    return normalize("NFKC", text).strip().rstrip(".\0").casefold()


def normalized_label(label: object) -> str:
    """The label as text, apart from letter case, surrounding spaces and a trailing ".0"."""
    if isinstance(label, tuple):  # a combination of several variables
        return ", ".join(map(normalized_label, label))
    text = normalized_text(str(label))
    number = _WHOLE_DECIMAL.fullmatch(text)
    return text if number is None else number[1]


def other_spellings(label: object, levels: Iterable[object]) -> list[object]:
    """The levels that read as the label does, and yet are not equal to it."""
    spelling = normalized_label(label)
    return [level for level in levels if level != label and normalized_label(level) == spelling]


def sounds_censored(label: object) -> bool:
    """Whether the label is blank, or is a word for no event such as "censored" or "alive"."""
    return isinstance(label, str) and _SOUNDS_CENSORED.search(label) is not None


def report_absent_censored(
    column: str,
    values: list[Hashable],
    censored: Hashable,
    if_none_censored: str,
) -> None:
    """Report that ``censored`` is none of the column's values.

    It is an error if another value seems to have been meant, and otherwise a warning.
    ``if_none_censored`` tells the user what to do if every row does end in an event.
    """
    message = (
        f"censored={censored!r} is not among the values of {column!r}: "
        f"{format_values(values, 12)}. Pass the one that means no event, or {if_none_censored}."
    )
    texts = [normalized_label(value) for value in values if isinstance(value, str)]
    close_matches = difflib.get_close_matches(normalized_label(censored), texts, cutoff=0.8)
    if close_matches or any(map(sounds_censored, values)):
        raise DataError(message)
    warn(message, DataWarning)
