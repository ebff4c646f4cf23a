"""Reading a column: any storage goes in, and a ``Column`` of a plain kind comes out.

Every column of the user's comes through ``read_column``, so its storage cannot change a result.
"""

from __future__ import annotations

import datetime
import numbers
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from pandas.api.types import infer_dtype

from coxformula.common.types import Array, Values
from coxformula.exceptions import DataError
from coxformula.frames.column import EXACT_IN_FLOAT, Column, mask_or_none
from coxformula.frames.foreign import as_pandas
from coxformula.frames.widening import widen_floats

# What pandas' infer_dtype calls a column of objects that are all numbers.
_NUMBER_OBJECTS = {"floating", "mixed-integer-float", "decimal", "integer", "integer-na"}


def read_column(values: Values, label: str) -> Column:
    """Read any array-like as a ``Column``, without changing it. Errors call it ``label``."""
    if isinstance(values, Column):
        return values

    values = as_pandas(values)
    if not isinstance(values, pd.Series | pd.Index | ExtensionArray):
        values = _as_array(values)
        if values.ndim == 2:
            return _read_matrix(values, label)
        if values.ndim != 1:
            raise DataError(f"{label!r} must hold one value a row; it has shape {values.shape}.")

    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        array = values.to_numpy() if isinstance(values, pd.Series) else np.asarray(values)
        return _read_numeric_array(array)

    series = pd.Series(values, dtype=object if dtype == "O" else None, copy=False)
    return _read_series(series, label)


def _as_array(values: Values) -> Array:
    """A list or any other array-like as a NumPy array. A matrix of one column becomes a vector."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), widen_floats(values.data))
    if isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) == 0:
        return np.array(values, dtype=object)  # NumPy would turn [1, "."] or ["a", nan] into text

    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    return array


def _read_numeric_array(values: Array) -> Column:
    """Read a NumPy array of Booleans, integers or floats."""
    if values.dtype.kind == "b":
        return Column("boolean", values)
    if values.dtype == np.uint64:  # it may not fit in int64
        return Column("integer", values)
    if values.dtype.kind in "iu":
        return Column("integer", values.astype(np.int64, copy=False))

    significant_bits = np.finfo(values.dtype).nmant + 1
    exact_below = min(2.0**significant_bits, EXACT_IN_FLOAT)
    values = widen_floats(values).astype(float, copy=False)
    missing = np.isnan(values)
    if values.ndim == 2:
        missing = missing.any(axis=1)
    return Column("number", values, mask_or_none(missing), exact_below=exact_below)


def _read_matrix(values: Array, label: str) -> Column:
    """Read an array of shape (n_rows, n_columns) as floats."""
    try:
        if values.dtype.kind == "O":
            values = np.where(pd.isna(values), np.nan, values)
        return _read_numeric_array(widen_floats(values).astype(float, copy=False))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{label!r} must hold numbers only ({error}). Use a formula to code text."
        ) from None


def _read_series(series: pd.Series, label: str) -> Column:
    """Read a Series of categories, nullable numbers, dates, durations, text or objects."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _read_categorical(series.array)

    object_type = infer_dtype(series, skipna=True) if series.dtype == "O" else ""
    if series.dtype.kind == "c" or object_type == "complex":
        raise DataError(f"Column {label!r} holds complex numbers. Take their real part.")

    may_be_numbers_or_times = series.dtype.kind in "biufmM" or object_type not in ("", "string")
    if may_be_numbers_or_times:
        column = _read_numbers_or_times(series, object_type)
        if column is not None:
            return column
    return _read_text(series, label)


def _read_categorical(categorical: Values) -> Column:
    codes = np.asarray(categorical.codes, dtype=np.intp)
    levels = categorical.categories
    if levels.dtype.kind == "f":  # they may be in single precision
        levels = pd.Index(read_column(levels, "levels").values)
    return Column(
        kind="category",
        values=codes,
        missing=mask_or_none(codes < 0),
        levels=levels,
        has_level_order=True,
        is_ordinal=bool(categorical.ordered),
    )


def _read_text(series: pd.Series, label: str) -> Column:
    """Read text, or any other hashable objects, as codes into the distinct values."""
    try:
        codes, levels = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {label!r} holds lists or other compound values. Give one value a row."
        ) from None
    if len(levels) == 0:
        return _all_missing(len(series))

    levels = pd.Index(np.asarray(levels, dtype=object), dtype=object, tupleize_cols=False)
    return Column("text", codes, mask_or_none(codes < 0), levels)


def _all_missing(n_rows: int) -> Column:
    return _read_numeric_array(np.full(n_rows, np.nan))


def _read_numbers_or_times(series: pd.Series, object_type: str) -> Column | None:
    """Read numbers, Booleans, dates or durations. None if the values are of no one such type.

    ``object_type`` is what ``infer_dtype`` says of a Series of objects, and "" for any other.
    """
    kind = series.dtype.kind
    missing = np.asarray(series.isna())
    observed = series[~missing] if missing.any() else series
    if object_type.startswith("mixed") and _starts_with_numbers(observed):
        object_type = "floating"

    try:
        if kind == "O" and observed.empty:
            return _all_missing(len(series))
        if object_type in _NUMBER_OBJECTS:
            column = _read_number_objects(observed.to_numpy(), object_type)
            return _insert_missing(column, missing)
        if kind in "iuf":  # nullable or sparse
            numpy_dtype = getattr(series.dtype, "numpy_dtype", None)
            column = _read_numeric_array(observed.to_numpy(dtype=numpy_dtype))
            return _insert_missing(column, missing)
        if kind == "b" or object_type == "boolean":
            column = _read_numeric_array(observed.to_numpy(dtype=bool))
            return _insert_missing(column, missing)
        if kind == "M" or object_type.startswith("date"):
            dates = _as_date_array(series, observed)
            return Column("date", _in_standard_unit(dates), mask_or_none(missing))
        if kind == "m" or object_type.startswith("timedelta"):
            durations = pd.to_timedelta(np.asarray(series)).array
            return Column("duration", _in_standard_unit(durations), mask_or_none(missing))
    except (TypeError, ValueError, OverflowError):
        return None
    return None


def _starts_with_numbers(series: pd.Series) -> bool:
    """Whether the first thousand objects are all numbers, of whatever types."""
    return all(isinstance(value, numbers.Real | Decimal) for value in series.head(1000))


def _read_number_objects(objects: Array, object_type: str) -> Column:
    """Read number objects, none missing. Integers and whole Decimals stay exact at any size."""
    floats = objects.astype(float)

    # NumPy's scalars keep their precision, which may be single.
    first_type = type(objects[0])
    if issubclass(first_type, np.floating) and np.all(floats.astype(first_type) == floats):
        return _read_numeric_array(floats.astype(first_type))

    magnitude = np.abs(floats).max()
    is_large = magnitude >= EXACT_IN_FLOAT
    is_whole = np.isfinite(floats).all() and np.all(floats % 1 == 0)
    is_small_mixture = object_type.startswith("mixed") and not is_large
    if not is_whole or object_type == "floating" or is_small_mixture:
        return _read_numeric_array(floats)
    if not is_large:
        return _read_numeric_array(floats.astype(np.int64))

    to_python_int = np.frompyfunc(int, 1, 1)
    integers = np.asarray(to_python_int(objects))
    if magnitude < 2**63:
        integers = integers.astype(np.int64)
    return Column("integer", integers)


def _insert_missing(observed: Column, missing: Array) -> Column:
    """A column for all rows, from the values of the rows that are not ``missing``."""
    if not missing.any():
        return observed

    filler = np.nan if observed.kind == "number" else 0
    values = np.full(len(missing), filler, dtype=observed.values.dtype)
    values[~missing] = observed.values
    if observed.kind == "number":
        missing = np.isnan(values)  # a nullable column may hold NaN as well as NA
    return replace(observed, values=values, missing=missing)


def _as_date_array(series: pd.Series, observed: pd.Series) -> Values:
    """Dates as a pandas array; in UTC if their time zones differ.

    ``observed`` is the Series without its missing values.
    """
    if series.dtype.kind == "M":
        return series.array

    zones = set(observed.map(lambda date: getattr(date, "tzinfo", None)))
    if None in zones and len(zones) > 1:
        raise ValueError("some dates have a time zone")
    try:
        return pd.to_datetime(series, utc=len(zones) > 1).array
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 parses into nanoseconds, which end in 2262
        return _as_microsecond_dates(series, observed, zones.pop())


def _as_microsecond_dates(
    series: pd.Series,
    observed: pd.Series,
    zone: datetime.tzinfo | None,
) -> Values:
    """Date objects as a pandas array in microseconds, converted by NumPy."""
    if zone is not None:  # NumPy knows no time zones, so go through UTC
        observed = observed.map(lambda date: (date - date.utcoffset()).replace(tzinfo=None))
    dates = np.full(len(series), np.datetime64("NaT", "us"))
    dates[np.asarray(series.notna())] = observed.to_numpy().astype("M8[us]")

    naive_dates = pd.Series(dates).array
    if zone is None:
        return naive_dates
    return naive_dates.tz_localize("UTC").tz_convert(zone)


def _in_standard_unit(times: Values) -> Values:
    """Dates or durations in microseconds, which reach past the year 9999.

    Nanoseconds are retained only where some value needs them.
    """
    needs_nanoseconds = times.unit == "ns" and np.any(times.asi8[~times.isna()] % 1000)
    if needs_nanoseconds or times.unit == "us":
        return times
    return times.as_unit("us")
