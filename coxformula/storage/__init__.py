"""Results as versioned plain data, so that saved files outlive changes to the code.

A pickle of a result is one call, ``coxformula.storage.restore(format, state)``. That name must
never move. The state holds only None, numbers, text, bytes, lists and dicts: no NumPy, pandas or
patsy object, whose pickles change between versions. Each dict in it has one of two forms:

    {"record": tag, "fields": {name: state}}    an object of a ``storable`` class
    {"type": kind, "value": [state, ...]}       a value that ``library_types`` knows

To rename or change a field, raise ``FORMAT``, upgrade the older states in ``migrations``, and add
saved files to the tests.
"""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from coxformula.exceptions import StorageError
from coxformula.storage.library_types import REBUILDERS, take_apart
from coxformula.storage.migrations import upgrade

FORMAT = 3

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, Any] = {}
_TAGS: dict[type, str] = {}
# Saving fills the results' caches, from solvers that keep their last solution.
SAVING_LOCK = threading.RLock()


def storable(tag: str) -> Callable[[_Class], _Class]:
    """Register a class under a tag that never changes, so that the class can move or be renamed.

    A dataclass is stored by its fields. Another class defines ``__saved__``, which returns its
    fields as a dict, and the class method ``__restored__``, which takes them as keywords.
    """

    def register(cls: _Class) -> _Class:
        _CLASSES[tag] = cls
        _TAGS[cls] = tag
        return cls

    return register


def as_plain_pickle(value: object) -> tuple[Any, ...]:
    """The ``__reduce__`` of a ``storable`` object: a call of ``restore`` on plain data."""
    with SAVING_LOCK:
        return restore, (FORMAT, encode(value))


class Saved:
    """Makes pickle store an object of a ``storable`` class as plain data."""

    __reduce__ = as_plain_pickle


def restore(format: int, state: Any) -> Any:
    """The object that a saved state describes. Every saved file calls this function."""
    if format > FORMAT:
        raise StorageError(
            f"This file has format {format}, and this coxformula reads formats up to {FORMAT}. "
            "Upgrade coxformula to open it."
        )
    return decode(upgrade(state, format))


def encode(value: Any) -> Any:
    """The plain state of a value."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if type(value) is list:
        return [encode(item) for item in value]

    for cls in type(value).__mro__:
        if cls in _TAGS:
            fields = {name: encode(item) for name, item in _fields_of(value).items()}
            return {"record": _TAGS[cls], "fields": fields}

    kind, parts = take_apart(value)
    return {"type": kind, "value": [encode(part) for part in parts]}


def _fields_of(record: Any) -> dict[str, object]:
    if hasattr(record, "__saved__"):
        return dict(record.__saved__())
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def decode(state: Any) -> Any:
    """The value that a plain state of the current format describes."""
    if isinstance(state, list):
        return [decode(item) for item in state]
    if not isinstance(state, dict):
        return state
    if "record" in state:
        cls = _CLASSES[state["record"]]
        construct = getattr(cls, "__restored__", cls)
        fields = {name: decode(item) for name, item in state["fields"].items()}
        return construct(**fields)
    rebuild = REBUILDERS[state["type"]]
    return rebuild(*decode(state["value"]))
