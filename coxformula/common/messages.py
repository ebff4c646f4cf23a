"""Warnings, and the wording and argument checks that many errors and warnings share."""

from __future__ import annotations

import difflib
import inspect
import numbers
import re
import warnings
from collections.abc import Collection, Container, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from coxformula.common.types import Array

# A warning points at the first caller outside these packages.
_LIBRARY_PREFIXES = ("coxformula.", "statsmodels.base.", "functools.")

_PLAIN_NAME = re.compile(r"[^\W\d][\w.]*")  # such as age or ph.ecog
_SIMPLE_CALL = re.compile(r"[\w.]+\([^()]*\)")  # such as log(age)


class HeldWarning(NamedTuple):
    """A warning that `holding_warnings` collected, and did not show.

    Attributes
    ----------
    message : str
    category : type
        The class of the warning.
    """

    message: str
    category: type[Warning]


_HELD_WARNINGS: ContextVar[list[HeldWarning] | None] = ContextVar("held_warnings", default=None)


@contextmanager
def holding_warnings() -> Iterator[list[HeldWarning]]:
    """Collect this package's warnings in a list, and do not show them.

    It acts on the calling thread alone. ``warnings.catch_warnings`` would change the filters of
    the whole process, and two threads that overlap in it can switch all warnings off for good.
    """
    held_warnings: list[HeldWarning] = []
    token = _HELD_WARNINGS.set(held_warnings)
    try:
        yield held_warnings
    finally:
        _HELD_WARNINGS.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    held_warnings = _HELD_WARNINGS.get()
    if held_warnings is not None:
        held_warnings.append(HeldWarning(message, category))
        return

    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_back is not None and _is_library_code(frame):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def _is_library_code(frame: FrameType) -> bool:
    module_name = frame.f_globals.get("__name__")
    return f"{module_name}.".startswith(_LIBRARY_PREFIXES)


def format_value(value: object) -> str:
    """A value as a user would type it: text in quotes, and NumPy's numbers as plain ones."""
    # item() may turn a date or a duration into an integer.
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()

    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str):
        return repr(value)
    return str(value)


def format_values(
    values: Sequence[object] | Array | pd.Index | pd.Series, max_shown: int = 5
) -> str:
    """The first ``max_shown`` values, and how many more there are: "1, 2, 3, 4, 5 and 7 more"."""
    first_values = ", ".join(format_value(value) for value in values[:max_shown])
    n_omitted = len(values) - max_shown
    if n_omitted <= 0:
        return first_values
    return f"{first_values} and {n_omitted:,} more"


def rows(index: pd.Index, where: ArrayLike) -> str:
    """The labels of some rows, such as "rows 7, 9". ``where`` is a mask, or their positions."""
    labels = index[np.asarray(where)]
    noun = "rows" if len(labels) > 1 else "row"
    return f"{noun} {format_values(labels)}"


def count(number: int, noun: str) -> str:
    """A number and its noun: "1 event", or "1,200 events"."""
    if number != 1:
        noun += "s"
    return f"{number:,} {noun}"


def suggest_names(name: object, candidates: Iterable[object]) -> str:
    """A sentence that suggests the candidates nearest to an unknown name, or else lists them."""
    known_names = [str(candidate) for candidate in candidates]
    if not known_names:
        return "There are none."

    # Letter case and surrounding spaces do not count as differences.
    name_by_folded = {known.lower().strip(): known for known in known_names}
    folded_name = str(name).lower().strip()
    matches = difflib.get_close_matches(folded_name, name_by_folded, n=3, cutoff=0.6)
    if not matches:
        return f"The names are {format_values(known_names, 12)}."

    suggestions = " or ".join(repr(name_by_folded[match]) for match in matches)
    return f"Did you mean {suggestions}?"


def quoted(label: str, columns: Container[str]) -> str:
    """A variable as it must be typed within a longer expression of a formula.

    A plain name or a simple call stands as it is. Any other name among ``columns`` gets backticks,
    and any other expression gets parentheses.
    """
    if _PLAIN_NAME.fullmatch(label):
        return label
    if label in columns:
        return f"`{label}`"
    if _SIMPLE_CALL.fullmatch(label):
        return label
    return f"({label})"


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """The value of the option ``name`` in lower case. Raises if it is none of the choices."""
    if not isinstance(value, str) or value.lower() not in choices:
        listing = ", ".join(repr(option) for option in choices)
        raise ValueError(f"{name} must be one of {listing}; got {value!r}.")
    return value.lower()


def check_proportion(name: str, value: object) -> float:
    """The value of the argument ``name`` as a float. Raises unless 0 < value < 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number strictly between 0 and 1; got {value!r}.")
    return float(value)


def critical_value(alpha: float, df: float = np.inf) -> float:
    """The quantile 1 - alpha / 2 of the normal distribution, or of t on finite ``df``."""
    alpha = check_proportion("alpha", alpha)
    # The lower tail keeps its precision when alpha is tiny.
    if np.isinf(df):
        return float(-ndtri(alpha / 2))
    return float(-stdtrit(df, alpha / 2))


def two_sided_pvalue(statistic: Array, df: float = np.inf) -> Array:
    """The p-values of z statistics, or of t statistics on finite ``df``."""
    if np.isinf(df):
        return np.asarray(2 * ndtr(-np.abs(statistic)))
    return np.asarray(2 * stdtr(df, -np.abs(statistic)))


def as_list(values: Iterable[Hashable] | None) -> list[Hashable] | None:
    """An argument that takes one label or several, as a list. None stays None."""
    if values is None:
        return None
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    return list(values)


def as_names(names: Iterable[Hashable] | None) -> list[str]:
    """An argument that takes one column's name or several, as a list of text. None is empty."""
    labels = as_list(names)
    if labels is None:
        return []
    return [str(label) for label in labels]
