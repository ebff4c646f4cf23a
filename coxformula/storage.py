"""Results as versioned plain data, so that saved files outlive changes to the code.

A pickle of a result is one call, ``coxformula.storage.restore(format, state)``. That name
must never move. The state holds only None, numbers, text, bytes, lists and dicts: no NumPy,
pandas or patsy object, whose pickles change between versions.

A record is stored under its tag, with its fields by name. To rename or change a field, raise
``FORMAT``, upgrade older states in ``restore``, and add a saved file to the tests.
"""

from __future__ import annotations

import dataclasses
import datetime
import decimal
import os
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.exceptions import StorageError

FORMAT = 2

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, Any] = {}
_TAGS: dict[type, str] = {}


def storable(tag: str) -> Callable[[_Class], _Class]:
    """Register a dataclass, or a class with ``__saved__``, under a fixed tag."""

    def register(cls: _Class) -> _Class:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


class Saved:
    """Makes pickle store an object of a ``storable`` class as plain data."""

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, encode(self))


def restore(format: int, state: Any) -> Any:
    if format > FORMAT:
        raise StorageError(
            f"This file has format {format}, and this coxformula reads formats up to {FORMAT}. "
            "Upgrade coxformula to open it."
        )
    return decode(_from_format_1(state) if format == 1 else state)


_RENAMED_IN_FORMAT_2 = {("estimate", "reach"): "spans", ("coding", "blocks"): "subterms"}


def _from_format_1(state: Any) -> Any:
    if isinstance(state, list):
        return [_from_format_1(item) for item in state]
    if not isinstance(state, dict):
        return state
    if "record" not in state:
        return state | {"value": _from_format_1(state["value"])}
    tag = state["record"]
    fields = {
        _RENAMED_IN_FORMAT_2.get((tag, name), name): _from_format_1(item)
        for name, item in state["fields"].items()
    }
    if tag in ("step curves", "group curves", "smooth curves"):  # now within SurvivalCurves
        fields = {name.lstrip("_"): item for name, item in fields.items() if name != "_sizes"}
        return {
            "record": "survival curves",
            "fields": {"curves": {"record": tag, "fields": fields}},
        }
    return {"record": tag, "fields": fields}


def save(value: object, target: Any) -> None:
    """Pickle to a path or open file. A failure leaves an existing file as it was."""
    content = pickle.dumps(value, protocol=4)
    if hasattr(target, "write"):
        target.write(content)
        return
    path = os.path.realpath(target)
    partial = f"{path}.{os.getpid()}.partial"
    try:
        with open(partial, "wb") as file:
            file.write(content)
        os.replace(partial, path)
    finally:
        if os.path.exists(partial):
            os.remove(partial)


def encode(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if type(value) is list:
        return [encode(item) for item in value]
    tag = next((_TAGS[cls] for cls in type(value).__mro__ if cls in _TAGS), None)
    if tag is None:
        kind, content = _encode_builtin(value)
        return {"type": kind, "value": content}
    if hasattr(value, "__saved__"):
        state = value.__saved__()
    else:
        state = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {"record": tag, "fields": {name: encode(item) for name, item in state.items()}}


def decode(state: Any) -> Any:
    if isinstance(state, list):
        return [decode(item) for item in state]
    if not isinstance(state, dict):
        return state
    if "record" in state:
        cls = _CLASSES[state["record"]]
        fields = {name: decode(item) for name, item in state["fields"].items()}
        return getattr(cls, "__restored__", cls)(**fields)
    return _DECODERS[state["type"]](*decode(state["value"]))


def _encode_builtin(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return "array", [value.dtype.str, list(value.shape), value.tobytes()]
    parts: Any
    if isinstance(value, np.ndarray):
        kind, parts = "objects", [value.shape, value.ravel().tolist()]
    elif isinstance(value, tuple):
        kind, parts = "tuple", value
    elif isinstance(value, dict):
        kind, parts = "dict", value.items()
    elif isinstance(value, pd.RangeIndex):
        kind, parts = "range", [value.start, value.stop, value.step, value.name]
    elif isinstance(value, pd.MultiIndex):
        levels = [value.get_level_values(level) for level in range(value.nlevels)]
        kind, parts = "multiindex", levels
    elif isinstance(value, pd.Index):
        kind, parts = "index", [np.asarray(value), value.name]
    elif isinstance(value, pd.DataFrame):
        columns = [column.to_numpy() for _, column in value.items()]
        kind, parts = "frame", [value.index, value.columns, columns]
    elif isinstance(value, pd.Interval):
        kind, parts = "interval", [value.left, value.right, value.closed]
    elif value is pd.NA or value is pd.NaT:
        kind, parts = "missing", []
    elif isinstance(value, datetime.datetime):
        kind, parts = "timestamp", [value.isoformat()]
    elif isinstance(value, datetime.date):
        kind, parts = "date", [value.isoformat()]
    elif isinstance(value, datetime.timedelta):
        kind, parts = "timedelta", [pd.Timedelta(value).value]
    elif isinstance(value, pd.Period):
        kind, parts = "period", [str(value), value.freqstr]
    elif isinstance(value, decimal.Decimal):
        kind, parts = "decimal", [str(value)]
    else:
        raise StorageError(f"Cannot save a value of type {type(value).__name__}: {value!r:.60}.")
    return kind, [encode(part) for part in parts]


def _objects(shape: tuple[int, ...], items: list[Any]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _frame(index: pd.Index, columns: Any, values: list[Any]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(values)), index=index).set_axis(columns, axis=1)


_DECODERS: dict[str, Callable[..., Any]] = {
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "objects": _objects,
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multiindex": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, name: pd.Index(
        list(values) if values.dtype == object else values, name=name, tupleize_cols=False
    ),
    "frame": _frame,
    "interval": pd.Interval,
    "missing": lambda: None,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": pd.Period,
    "decimal": decimal.Decimal,
}
