"""The one door for columns: any storage goes in, and a ``Column`` of a plain kind comes out.

No other code looks at a dtype, so storage cannot change a result.
"""

from __future__ import annotations

import numbers
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from coxformula.common.types import Array, Values
from coxformula.exceptions import DataError
from coxformula.frames.column import EXACT_IN_FLOAT, Column, mask_or_none
from coxformula.frames.foreign import as_pandas
from coxformula.frames.widening import as_typed

_NUMBER_OBJECTS = {"floating", "mixed-integer-float", "decimal", "integer", "integer-na"}


def read_column(values: Values, label: str) -> Column:
    """Read any array-like, without changing it."""
    if isinstance(values, Column):
        return values
    values = as_pandas(values)
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = _as_array(values)
        if values.ndim == 2:
            return _matrix(values, label)
        if values.ndim != 1:
            raise DataError(f"{label!r} must hold one value a row; it has shape {values.shape}.")
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return _plain(values.to_numpy() if isinstance(values, pd.Series) else np.asarray(values))
    series = pd.Series(values, dtype=object if dtype == "O" else None, copy=False)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _category(series.array)
    inferred = infer_dtype(series, skipna=True) if series.dtype == "O" else ""
    if series.dtype.kind == "c" or inferred == "complex":
        raise DataError(f"Column {label!r} holds complex numbers. Take their real part.")
    column = None
    if series.dtype.kind in "biufmM" or inferred not in ("", "string"):
        column = _typed(series, inferred)
    return _text(series, label) if column is None else column


def _as_array(values: Values) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), as_typed(values.data))
    if isinstance(values, list | tuple) and len(values) and np.ndim(values[0]) == 0:
        return np.array(values, dtype=object)  # NumPy would turn [1, "."] or ["a", nan] into text
    array = np.asarray(values)
    return array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array


def _plain(values: Array) -> Column:
    if values.dtype.kind == "b":
        return Column("boolean", values)
    if values.dtype.kind in "iu":
        is_unsigned = values.dtype == np.uint64
        return Column("integer", values if is_unsigned else values.astype(np.int64, copy=False))
    exact_below = min(2.0 ** (np.finfo(values.dtype).nmant + 1), EXACT_IN_FLOAT)
    values = as_typed(values).astype(float, copy=False)
    missing = np.isnan(values)
    if values.ndim == 2:
        missing = missing.any(axis=1)
    return Column("number", values, mask_or_none(missing), exact_below=exact_below)


def _matrix(values: Array, label: str) -> Column:
    try:
        if values.dtype.kind == "O":
            values = np.where(pd.isna(values), np.nan, values)
        return _plain(as_typed(values).astype(float, copy=False))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{label!r} must hold numbers only ({error}). Use a formula to code text."
        ) from None


def _category(values: Values) -> Column:
    codes, levels = np.asarray(values.codes, dtype=np.intp), values.categories
    if levels.dtype.kind == "f":
        levels = pd.Index(read_column(levels, "levels").values)
    column = Column("category", codes, mask_or_none(codes < 0), levels, has_order=True)
    return replace(column, is_ordinal=bool(values.ordered))


def _text(series: pd.Series, label: str) -> Column:
    try:
        codes, levels = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {label!r} holds lists or other compound values. Give one value a row."
        ) from None
    if len(levels) == 0:
        return _plain(np.full(len(series), np.nan))
    levels = pd.Index(np.asarray(levels, dtype=object), dtype=object, tupleize_cols=False)
    return Column("text", codes, mask_or_none(codes < 0), levels)


def _typed(series: pd.Series, inferred: str) -> Column | None:
    """The column as numbers or times, or None if its values are of no one such type."""
    kind, missing = series.dtype.kind, np.asarray(series.isna())
    known = series[~missing] if missing.any() else series
    if inferred.startswith("mixed") and all(
        isinstance(value, numbers.Real | Decimal) for value in known.head(1000)
    ):
        inferred = "floating"
    try:
        if kind == "O" and known.empty:
            return _plain(np.full(len(series), np.nan))
        if inferred in _NUMBER_OBJECTS:
            return _spread(_numbers_of_objects(known.to_numpy(), inferred), missing)
        if kind in "iuf":  # nullable or sparse
            plain = getattr(series.dtype, "numpy_dtype", None)
            return _spread(_plain(known.to_numpy(dtype=plain)), missing)
        if kind == "b" or inferred == "boolean":
            return _spread(_plain(known.to_numpy(dtype=bool)), missing)
        if kind == "M" or inferred.startswith("date"):
            return Column("date", _in_one_unit(_dates(series, known)), mask_or_none(missing))
        if kind == "m" or inferred.startswith("timedelta"):
            durations = pd.to_timedelta(np.asarray(series)).array
            return Column("duration", _in_one_unit(durations), mask_or_none(missing))
    except (TypeError, ValueError, OverflowError):
        return None
    return None


def _numbers_of_objects(objects: Array, inferred: str) -> Column:
    """Python's integers and whole Decimals stay exact, whatever their size."""
    floats = objects.astype(float)
    if isinstance(objects[0], np.floating) and np.all(floats.astype(type(objects[0])) == floats):
        return _plain(floats.astype(type(objects[0])))
    is_large = np.abs(floats).max() >= EXACT_IN_FLOAT
    is_whole = np.isfinite(floats).all() and np.all(floats % 1 == 0)
    if not is_whole or inferred == "floating" or (inferred.startswith("mixed") and not is_large):
        return _plain(floats)
    if not is_large:
        return _plain(floats.astype(np.int64))
    exact = np.asarray(np.frompyfunc(int, 1, 1)(objects))
    return Column("integer", exact.astype(np.int64) if np.abs(floats).max() < 2**63 else exact)


def _spread(known: Column, missing: Array) -> Column:
    """The known values laid out over all rows."""
    if not missing.any():
        return known
    values = np.full(len(missing), np.nan if known.kind == "number" else 0, known.values.dtype)
    values[~missing] = known.values
    if known.kind == "number":
        missing = np.isnan(values)
    return replace(known, values=values, missing=missing)


def _dates(series: pd.Series, known: pd.Series) -> Any:
    if series.dtype.kind == "M":
        return series.array
    zones = set(known.map(lambda date: getattr(date, "tzinfo", None)))
    if None in zones and len(zones) > 1:
        raise ValueError("some dates have a time zone")
    try:
        return pd.to_datetime(series, utc=len(zones) > 1).array
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 parses into nanoseconds, which end in 2262
        zone = zones.pop()
        if zone is not None:
            known = known.map(lambda date: (date - date.utcoffset()).replace(tzinfo=None))
        dates = np.full(len(series), np.datetime64("NaT", "us"))
        dates[np.asarray(series.notna())] = known.to_numpy().astype("M8[us]")
        naive = pd.Series(dates).array
        return naive if zone is None else naive.tz_localize("UTC").tz_convert(zone)


def _in_one_unit(times: Values) -> Values:
    """Microseconds, which reach past the year 9999; nanoseconds only where some are in use."""
    is_finer = times.unit == "ns" and np.any(times.asi8[~times.isna()] % 1000)
    return times if is_finer or times.unit == "us" else times.as_unit("us")
