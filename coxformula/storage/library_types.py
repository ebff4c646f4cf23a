"""Values of Python, NumPy and pandas, taken apart into plain data and rebuilt from it."""

from __future__ import annotations

import datetime
import decimal
import fractions
import re
import uuid
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from coxformula.common.types import Array
from coxformula.exceptions import StorageError

_NULLABLE_ARRAYS = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)

# pandas 2.2 renamed these frequencies, and pandas 3 no longer reads the old names.
_NEW_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_OLD_FREQUENCIES = {new: old for old, new in _NEW_FREQUENCIES.items()}


def take_apart(value: Any) -> tuple[str, Iterable[Any]]:
    """The name of the value's entry in ``REBUILDERS``, and the arguments that rebuild it."""
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return "array", [value.dtype.str, list(value.shape), value.tobytes()]
    if isinstance(value, np.ndarray):
        return "objects", [value.shape, value.ravel().tolist()]
    if isinstance(value, tuple):
        return "tuple", value
    if isinstance(value, dict):
        return "dict", value.items()

    # Indexes, extension arrays and frames. A subclass comes before its base class.
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        levels = [value.get_level_values(level) for level in range(value.nlevels)]
        return "multiindex", levels
    if isinstance(value, pd.Index) and _needs_pandas_dtype(value):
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
            column.array if _needs_pandas_dtype(column) else column.to_numpy()
            for _, column in value.items()
        ]
        return "frame", [value.index, value.columns, columns]

    # Single values, which occur as levels and as labels of rows.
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


def _needs_pandas_dtype(values: pd.Index | pd.Series) -> bool:
    """Whether a NumPy array would lose the time zone, the missing values or the categories."""
    if isinstance(values.dtype, pd.CategoricalDtype | pd.DatetimeTZDtype):
        return True
    return isinstance(values.array, _NULLABLE_ARRAYS)


def _zone_name(zone: datetime.tzinfo | None) -> str | float | None:
    """A name such as "Europe/Oslo", or the offset in seconds of a zone that has no name."""
    if zone is None:
        return None
    name = getattr(zone, "key", None)  # zoneinfo
    if not name:
        name = getattr(zone, "zone", None)  # pytz
    if name is not None:
        return str(name)
    offset = zone.utcoffset(None)
    return "UTC" if offset is None else offset.total_seconds()


def _zone(name: str | float) -> str | datetime.tzinfo:
    """The time zone for a result of `_zone_name`, in a form that pandas takes."""
    if isinstance(name, str):
        return name
    return datetime.timezone(datetime.timedelta(seconds=name))


def _timestamp(text: str, zone: str | float | None = None) -> pd.Timestamp:
    timestamp = pd.Timestamp(text)
    if zone is None:
        return timestamp
    return timestamp.tz_convert(_zone(zone))


def _zoned_times(utc: Array, zone: str | float) -> ExtensionArray:
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(_zone(zone)).array


def _nullable(filled: Array, is_missing: Array) -> ExtensionArray:
    if filled.dtype.kind == "b":
        return pd.arrays.BooleanArray(filled, is_missing)
    if filled.dtype.kind == "f":
        return pd.arrays.FloatingArray(filled, is_missing)
    return pd.arrays.IntegerArray(filled, is_missing)


def _period(text: str, frequency: str) -> pd.Period:
    """A period, with its frequency respelt for the running pandas, whichever version saved it."""
    has_new_names = pd.offsets.Hour().freqstr == "h"
    names = _NEW_FREQUENCIES if has_new_names else _OLD_FREQUENCIES

    def respell(match: re.Match[str]) -> str:
        unit = match.group()
        return names.get(unit, unit)

    # The unit is the first run of letters, as in "2H" or "A-DEC".
    return pd.Period(text, re.sub("[A-Za-z]+", respell, frequency, count=1))


def _objects(shape: tuple[int, ...], items: list[Any]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _index(values: Array, name: Hashable) -> pd.Index:
    # From a list, pandas infers the labels' type. Tuples must not turn into a MultiIndex.
    labels = list(values) if values.dtype == object else values
    return pd.Index(labels, name=name, tupleize_cols=False)


def _frame(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    # The columns are numbered at first, because their names may repeat.
    frame = pd.DataFrame(dict(enumerate(values)), index=index)
    return frame.set_axis(columns, axis=1)


# The keys are part of the saved format.
REBUILDERS: dict[str, Callable[..., Any]] = {
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "objects": _objects,
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multiindex": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": _index,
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
