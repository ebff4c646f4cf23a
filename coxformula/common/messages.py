"""Wording and argument checks that many errors and warnings share."""

from __future__ import annotations

import difflib
import inspect
import numbers
import re
import warnings
from collections.abc import Collection, Container, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri


class HeldWarning(NamedTuple):
    message: str
    category: type[Warning]


_HELD_WARNINGS: ContextVar[list[HeldWarning] | None] = ContextVar("held_warnings", default=None)


@contextmanager
def holding_warnings() -> Iterator[list[HeldWarning]]:
    """Collect this package's warnings in a list, and do not show them.

    It acts on the calling thread alone. ``warnings.catch_warnings`` would change the filters of
    the whole process, and two threads that overlap in it can switch all warnings off for good.
    """
    held: list[HeldWarning] = []
    token = _HELD_WARNINGS.set(held)
    try:
        yield held
    finally:
        _HELD_WARNINGS.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    held = _HELD_WARNINGS.get()
    if held is not None:
        held.append(HeldWarning(message, category))
        return
    frame, level = inspect.currentframe(), 1
    inside = ("coxformula.", "statsmodels.base.", "functools.")
    while frame and frame.f_back and f"{frame.f_globals.get('__name__')}.".startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def show(value: Any) -> str:
    """A value as a user would type it."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if isinstance(value, float):
        return f"{value:.12g}"
    return repr(value) if isinstance(value, str) else str(value)


def few(values: Any, most: int = 5) -> str:
    """The first values of a sequence, and how many more there are."""
    text = ", ".join(show(value) for value in values[:most])
    return text if len(values) <= most else f"{text} and {len(values) - most:,} more"


def rows(index: pd.Index, where: Any) -> str:
    """The labels of the rows that a mask picks."""
    labels = index[where]
    return f"row{'s' if len(labels) > 1 else ''} {few(labels)}"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(name: object, candidates: Iterable[object]) -> str:
    """A sentence that offers the closest of the known names."""
    known = [str(candidate) for candidate in candidates]
    folded = {candidate.lower().strip(): candidate for candidate in known}
    wanted = str(name).lower().strip()
    close = [folded[match] for match in difflib.get_close_matches(wanted, folded, 3, 0.6)]
    if close:
        return f"Did you mean {' or '.join(map(repr, close))}?"
    return f"The names are {few(known, 12)}." if known else "There are none."


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """The option in lower case, or an error that lists the choices."""
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value.lower()


def check_share(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number strictly between 0 and 1; got {value!r}.")
    return float(value)


def critical_value(alpha: float) -> float:
    """The normal quantile of a two-sided interval at level 1 - alpha."""
    return float(-ndtri(check_share("alpha", alpha) / 2))


def quoted(label: str, columns: Container[str]) -> str:
    """A variable as it must be typed within a longer expression."""
    if re.fullmatch(r"[^\W\d][\w.]*", label):
        return label
    if label in columns:
        return f"`{label}`"
    return label if re.fullmatch(r"[\w.]+\([^()]*\)", label) else f"({label})"


def as_list(values: Iterable[Hashable] | None) -> list[Hashable] | None:
    """One name may stand for a list of one."""
    if values is None:
        return None
    return [values] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
