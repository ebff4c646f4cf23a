"""Results as versioned plain data, so that saved files outlive changes to the code.

A pickle of a result is one call, ``coxformula.storage.restore(format, state)``. That name
must never move. The state holds only None, numbers, text, bytes, lists and dicts: no NumPy,
pandas or patsy object, whose pickles change between versions.

A record is stored under its tag, with its fields by name. To add, rename or change a field, raise
``FORMAT``, upgrade older states in ``restore``, and add a saved file to the tests. Format 3 only
adds records, types, and fields with defaults, so a state of format 2 needs no upgrade.
"""

from __future__ import annotations

import dataclasses
import datetime
import decimal
import fractions
import os
import pickle
import re
import stat
import threading
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.exceptions import StorageError

FORMAT = 3

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, Any] = {}
_TAGS: dict[type, str] = {}
# Saving fills the results' caches, from solvers that keep their last solution.
SAVING_LOCK = threading.RLock()


def storable(tag: str) -> Callable[[_Class], _Class]:
    """Register a dataclass, or a class with ``__saved__``, under a fixed tag."""

    def register(cls: _Class) -> _Class:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


class Saved:
    """Makes pickle store an object of a ``storable`` class as plain data."""

    def __reduce__(self) -> tuple[Any, ...]:
        with SAVING_LOCK:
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
    else:
        _replace_file(os.path.realpath(target), content)


def _replace_file(path: str, content: bytes) -> None:
    """Write beside the file and then rename, so that no reader ever sees a part of it."""
    old = os.stat(path) if os.path.exists(path) else None
    if old is not None and not stat.S_ISREG(old.st_mode):  # a pipe or device must stay one
        with open(path, "wb") as file:
            file.write(content)
        return
    # The name is this call's own, so that threads and processes do not collide.
    partial = os.path.join(os.path.dirname(path), f".{uuid.uuid4().hex}.partial")
    # The rows of a private file must not be readable even for a moment.
    mode = 0o666 if old is None else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
        if old is not None:
            _copy_permissions(old, partial)
        os.replace(partial, path)
    except FileNotFoundError as error:
        raise FileNotFoundError(error.errno, error.strerror, path) from None
    finally:
        if os.path.exists(partial):
            os.remove(partial)


def _copy_permissions(old: os.stat_result, path: str) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):  # only a member of the group may give it a file
            os.chown(path, -1, old.st_gid)
    os.chmod(path, stat.S_IMODE(old.st_mode))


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
    kind, parts = _taken_apart(value)
    return kind, [encode(part) for part in parts]


def _taken_apart(value: Any) -> tuple[str, Iterable[Any]]:
    """The name of the value's entry in ``_DECODERS``, and the arguments that rebuild it."""
    if isinstance(value, np.ndarray):
        return "objects", [value.shape, value.ravel().tolist()]
    if isinstance(value, tuple):
        return "tuple", value
    if isinstance(value, dict):
        return "dict", value.items()
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        levels = [value.get_level_values(level) for level in range(value.nlevels)]
        return "multiindex", levels
    if isinstance(value, pd.Index) and _has_own_dtype(value):
        return "typed index", [value.array, value.name]
    if isinstance(value, pd.Index):
        return "index", [np.asarray(value), value.name]
    if isinstance(value, pd.Categorical):
        return "categorical", [value.codes, value.categories, value.ordered]
    if isinstance(value, pd.arrays.DatetimeArray) and value.tz is not None:
        return "zoned times", [np.asarray(value.tz_convert(None)), _zone_name(value.tz)]
    if isinstance(value, _NULLABLE_ARRAYS):
        filled = value.to_numpy(dtype=value.dtype.type, na_value=0)
        return "nullable", [filled, np.asarray(value.isna())]
    if isinstance(value, pd.DataFrame):
        columns = [
            column.array if _has_own_dtype(column) else column.to_numpy()
            for _, column in value.items()
        ]
        return "frame", [value.index, value.columns, columns]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if value is pd.NA or value is pd.NaT:
        return "missing", []
    if isinstance(value, datetime.datetime):
        return "timestamp", [value.isoformat(), _zone_name(value.tzinfo)]
    if isinstance(value, np.datetime64 | np.timedelta64):
        return "scalar", [np.array([value])]
    if isinstance(value, datetime.time):
        return "time of day", [value.isoformat()]
    if isinstance(value, datetime.date):
        return "date", [value.isoformat()]
    if isinstance(value, datetime.timedelta):
        return "timedelta", [pd.Timedelta(value).value]
    if isinstance(value, pd.Period):
        return "period", [str(value), value.freqstr]
    if isinstance(value, decimal.Decimal):
        return "decimal", [str(value)]
    if isinstance(value, fractions.Fraction):
        return "fraction", [value.numerator, value.denominator]
    if isinstance(value, uuid.UUID):
        return "uuid", [value.hex]
    raise StorageError(
        f"Cannot save a value of type {type(value).__name__}: {value!r:.60}. If it is a level "
        "or a row's label, convert those with .astype(str), and fit again."
    )


_NULLABLE_ARRAYS = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def _has_own_dtype(values: pd.Index | pd.Series) -> bool:
    """Whether a NumPy array would lose the time zone, the missing values or the categories."""
    if isinstance(values.dtype, pd.CategoricalDtype | pd.DatetimeTZDtype):
        return True
    return isinstance(values.array, _NULLABLE_ARRAYS)


def _zone_name(zone: datetime.tzinfo | None) -> str | float | None:
    """A name such as "Europe/Oslo", or the offset in seconds of a zone that has no name."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo, pytz
    if name is not None:
        return str(name)
    offset = zone.utcoffset(None)
    return "UTC" if offset is None else offset.total_seconds()


def _zone(name: str | float) -> str | datetime.tzinfo:
    return name if isinstance(name, str) else datetime.timezone(datetime.timedelta(seconds=name))


def _timestamp(text: str, zone: str | float | None = None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(_zone(zone))


def _zoned_times(utc: Array, zone: str | float) -> Any:
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(_zone(zone)).array


def _nullable(filled: Array, is_missing: Array) -> Any:
    if filled.dtype.kind == "b":
        return pd.arrays.BooleanArray(filled, is_missing)
    if filled.dtype.kind == "f":
        return pd.arrays.FloatingArray(filled, is_missing)
    return pd.arrays.IntegerArray(filled, is_missing)


# pandas 2.2 renamed these frequencies, and pandas 3 no longer reads the old names.
_NEW_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_OLD_FREQUENCIES = {new: old for old, new in _NEW_FREQUENCIES.items()}


def _period(text: str, frequency: str) -> pd.Period:
    """In the spelling of the pandas that is running, whichever wrote it."""
    has_new_names = pd.offsets.Hour().freqstr == "h"
    names = _NEW_FREQUENCIES if has_new_names else _OLD_FREQUENCIES
    respelt = re.sub("[A-Za-z]+", lambda unit: names.get(unit[0], unit[0]), frequency, count=1)
    return pd.Period(text, respelt)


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
    "typed index": lambda values, name: pd.Index(values, name=name),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned times": _zoned_times,
    "nullable": _nullable,
    "timestamp": _timestamp,
    "scalar": lambda array: array[0],
    "time of day": datetime.time.fromisoformat,
    "fraction": fractions.Fraction,
    "uuid": uuid.UUID,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": _period,
    "decimal": decimal.Decimal,
}
