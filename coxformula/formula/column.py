"""One column in one of a few plain forms, whatever dtype it arrived in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from coxformula._arrays import Array
from coxformula._ranking import is_compact, ranked
from coxformula.exceptions import DataError

_NUMBER_OBJECTS = {"floating", "mixed-integer-float", "decimal", "empty", "integer-na"}


@dataclass(eq=False)
class Column:
    """Values by position. Missing ones are marked apart, and hold a filler."""

    kind: str  # number, integer, boolean, text, category, date or duration
    values: Any  # codes into `levels` for text and categories; a pandas array for times
    missing: Array | None = None
    levels: Any = None
    has_order: bool = False  # the levels came in an order of their own, and are not to be sorted
    keeps_unused: bool = False  # the user listed the levels
    contrast: Any = None
    reference: Any = None
    single_precision: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array | slice) -> Column:
        missing = None if self.missing is None else _mask(self.missing[rows])
        return replace(self, values=self.values[rows], missing=missing)

    def for_expression(self, exact: bool = False) -> Any:
        """What a formula's code sees. Integers become floats, which never wrap round."""
        values = self.values
        if self.kind == "text":
            values = np.append(np.asarray(self.levels, dtype=object), np.nan)[values]
            return pd.Series(values, dtype=object, copy=False)
        if self.kind == "category":
            values = pd.Categorical.from_codes(values, self.levels, ordered=True)
        elif self.kind == "boolean" and self.missing is not None:
            values = pd.arrays.BooleanArray(values, self.missing)
        elif self.kind == "integer" and not (exact and self.missing is None):
            values = values.astype(float)
            if self.missing is not None:
                values[self.missing] = np.nan
        # A copy, so that a function which writes to its argument cannot reach the user's frame.
        return pd.Series(values, copy=True) if values.ndim == 1 else values.copy()

    def as_category(self) -> Column:
        if self.levels is not None:
            return replace(self, kind="category")
        if self.values.ndim > 1:
            raise DataError("A category is one column, not a matrix.")
        if self.kind == "boolean":
            codes, levels = self.values.astype(np.intp), pd.Index([False, True])
        elif is_compact(self.values) or (self.kind == "number" and self.missing is None):
            levels, codes = ranked(self.values)
        else:
            codes, levels = pd.factorize(self.values)
        if self.kind == "number":
            levels = levels + 0.0  # rounding leaves -0.0, which is the level 0.0
        if self.single_precision:  # the level is 0.1 as typed, not 0.10000000149
            levels = levels.astype(np.float32).astype(str).astype(float)
        if self.missing is not None:
            codes[self.missing] = -1
        return Column("category", codes, self.missing, pd.Index(levels))


def clean(values: Any, label: str) -> Column:
    """Read any array-like, without changing it."""
    if isinstance(values, Column):
        return values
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
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        series = series.astype(object)
    return _from_pandas(series, label)


def _as_array(values: Any) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    if isinstance(values, list | tuple) and len(values) and np.ndim(values[0]) == 0:
        return np.array(values, dtype=object)  # NumPy would turn [1, "."] or ["a", nan] into text
    array = np.asarray(values)
    return array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array


def _mask(flags: Array) -> Array | None:
    return flags if flags.any() else None


def _plain(values: Array) -> Column:
    if values.dtype.kind == "b":
        return Column("boolean", values)
    if values.dtype.kind in "iu":
        return Column("integer", values if values.dtype == np.uint64 else _int64(values))
    single = values.dtype.itemsize < 8
    values = values.astype(float, copy=False)
    missing = _mask(np.isnan(values))
    if missing is not None and values.ndim == 2:
        missing = np.asarray(missing.any(axis=1))
    return Column("number", values, missing, single_precision=single)


def _int64(values: Array) -> Array:
    return values.astype(np.int64, copy=False)


def _matrix(values: Array, label: str) -> Column:
    try:
        if values.dtype.kind == "O":
            values = np.where(pd.isna(values), np.nan, values)
        return _plain(values.astype(float, copy=False))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{label!r} must hold numbers only ({error}). Use a formula to code text."
        ) from None


def _from_pandas(series: Any, label: str) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = np.asarray(series.array.codes, dtype=np.intp)
        return Column("category", codes, _mask(codes < 0), dtype.categories, has_order=True)
    inferred = types.infer_dtype(series, skipna=True) if dtype == "O" else ""
    if dtype.kind in "biufmM" or inferred not in ("", "string"):
        column = _typed(series, dtype.kind, inferred)
        if column is not None:
            return column
    if dtype.kind == "c" or inferred == "complex":
        raise DataError(f"Column {label!r} holds complex numbers. Take their real part.")
    try:
        codes, levels = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {label!r} holds lists or other compound values. Give one value a row."
        ) from None
    if dtype != "O" and types.infer_dtype(np.asarray(levels, dtype=object)) == "decimal":
        return _from_pandas(series.astype(object), label)
    if len(levels) == 0:
        return _plain(np.full(len(series), np.nan))
    levels = pd.Index(np.asarray(levels, dtype=object), dtype=object, tupleize_cols=False)
    return Column("text", codes, _mask(codes < 0), levels)


def _typed(series: Any, kind: str, inferred: str) -> Column | None:
    """The column as numbers or times, or None if its values are of no one such type."""
    missing = np.asarray(series.isna())
    if inferred.startswith("mixed") and all(
        isinstance(value, (int, float, np.number)) or hasattr(value, "is_finite")
        for value in series[~missing].head(1000)
    ):
        inferred = "floating"
    try:
        if missing.all() and kind == "O":
            return _plain(np.full(len(series), np.nan))
        if kind == "f" or inferred in _NUMBER_OBJECTS:
            numbers = _filled(series, missing, float, np.nan)
            return replace(_plain(numbers), single_precision="32" in str(series.dtype))
        if kind in "iu" or inferred == "integer":
            return Column("integer", _filled(series, missing, np.int64, 0), _mask(missing))
        if kind == "b" or inferred == "boolean":
            return Column("boolean", _filled(series, missing, bool, False), _mask(missing))
        if kind == "M" or inferred.startswith("date"):
            if isinstance(series.dtype, pd.ArrowDtype):
                series = series.astype(object)
            return Column("date", pd.to_datetime(series).array, _mask(missing))
        if kind == "m" or inferred.startswith("timedelta"):
            durations = pd.to_timedelta(np.asarray(series))
            return Column("duration", durations.array, _mask(missing))
    except (TypeError, ValueError, OverflowError):
        return None
    return None


def _filled(series: Any, missing: Array, dtype: Any, filler: Any) -> Array:
    out = np.full(len(series), filler, dtype=dtype)
    out[~missing] = series[~missing].to_numpy(dtype=dtype)
    return out


def combine(columns: list[Column]) -> Column:
    """One category for each combination of values that occurs, in the parts' order."""
    parts = [column.as_category() for column in columns]
    if len(parts) == 1:
        return parts[0]
    codes = np.zeros(len(parts[0]), dtype=np.intp)
    for part in parts:
        rank = np.arange(len(part.levels))
        if not part.has_order:
            rank[level_order(part.levels)] = rank.copy()
        digit = np.append(rank, len(rank))[part.values]
        codes = pd.factorize(codes * (len(rank) + 1) + digit, sort=True)[0]
    missing = np.logical_or.reduce([part.values < 0 for part in parts])
    codes[~missing] = pd.factorize(codes[~missing], sort=True)[0]
    codes[missing] = -1
    example = np.zeros(codes.max(initial=-1) + 1, dtype=np.intp)
    example[codes[~missing]] = np.flatnonzero(~missing)
    levels = pd.MultiIndex.from_arrays([part.levels[part.values[example]] for part in parts])
    return Column("category", codes, _mask(missing), levels, has_order=True)


def level_order(levels: Any) -> Array:
    try:
        return np.asarray(levels.argsort())
    except TypeError:  # numbers beside text
        return np.argsort([f"{type(level).__name__}:{level}" for level in levels])
