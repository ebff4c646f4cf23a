"""Arithmetic, comparisons and calls, where the rules of NumPy and pandas are not a statistician's.

A number beside a duration or a date is that many days. Booleans count as 0 and 1. Integers never
wrap round or merge. A comparison with a missing value is missing.
"""

from __future__ import annotations

import datetime
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from coxformula.common.types import Operand
from coxformula.frames.column import Column
from coxformula.frames.dtypes import read_column

_ARITHMETIC = {
    "Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Div": operator.truediv,
    "FloorDiv": operator.floordiv, "Mod": operator.mod, "Pow": operator.pow,
    "MatMult": operator.matmul,
}  # fmt: skip
_COMPARISONS = {
    "Eq": operator.eq, "NotEq": operator.ne, "Lt": operator.lt, "LtE": operator.le,
    "Gt": operator.gt, "GtE": operator.ge, "Is": operator.is_, "IsNot": operator.is_not,
}  # fmt: skip
# Functions and methods, by name, whose result is one of their arguments.
_SELECTING = {
    "clip", "fillna", "fmax", "fmin", "ifelse", "mask", "maximum", "minimum", "pmax", "pmin",
    "where",
}  # fmt: skip
_METHODS_ON_DAYS = {*_SELECTING, "between", "eq", "ge", "gt", "isin", "le", "lt", "ne"}
_OF_NUMBERS = {
    "ceil", "ceiling", "cos", "exp", "expm1", "floor", "log", "log10", "log1p", "log2", "rint",
    "round", "sin", "sqrt", "square", "trunc",
}  # fmt: skip
_KEEP_INTEGERS = {*_SELECTING, "I", "abs", "is_na", "isin", "max", "min", "select"}
_DAY = pd.Timedelta(days=1)


def sort_of(value: Operand) -> str:
    """One of number, text, duration, date, zoned date, and other."""
    if isinstance(value, list | tuple) and len(value):
        return sort_of(value[0])
    if isinstance(value, pd.Series | pd.Index | np.ndarray | np.generic):
        if isinstance(value.dtype, pd.CategoricalDtype):
            return sort_of(value.dtype.categories)
        if value.dtype.kind == "M":
            return "zoned date" if getattr(value.dtype, "tz", None) else "date"
        if value.dtype.kind in "biufm":
            return "duration" if value.dtype.kind == "m" else "number"
        inferred = infer_dtype(np.ravel(value), skipna=True)
        if inferred in ("integer", "integer-na", "mixed-integer-float", "floating"):
            return "number"
        return "text" if inferred == "string" or inferred.startswith("mixed") else "other"
    if isinstance(value, datetime.date):
        return "zoned date" if getattr(value, "tzinfo", None) else "date"
    sorts = ((str, "text"), (datetime.timedelta, "duration"), (int | float, "number"))
    return next((sort for kind, sort in sorts if isinstance(value, kind)), "other")


def in_days(value: Operand) -> Operand:
    """A duration as a number. Anything else is returned as it is."""
    if sort_of(value) != "duration":
        return value
    if np.ndim(value) == 0:
        return pd.Timedelta(value) / _DAY
    days = read_column(value, "a duration").days()
    return pd.Series(days) if isinstance(value, pd.Series) else days


def as_duration(days: Operand) -> Operand:
    """Days as a duration, where they fit in one. Anything else is returned as it is."""
    if sort_of(days) != "number" or not np.nanmax(np.abs(np.append(days, 0))) < 1e8:
        return days
    durations = np.rint(np.asarray(days) * 86_400e6).astype("m8[us]")
    return pd.Series(durations) if np.ndim(days) else pd.Timedelta(durations[()])


def _holds_large_integers(value: Operand) -> bool:
    return isinstance(value, pd.Series) and value.dtype == "O" and sort_of(value) == "number"


def _as_floats(value: Operand) -> Operand:
    return value.astype(float) if _holds_large_integers(value) else value


def _unlabelled(value: Operand) -> Operand:
    """Rows pair up by position, and a category without an order is just its values."""
    if isinstance(value, Column):
        value = value.for_expression()
    if not isinstance(value, pd.Series):
        return value
    if isinstance(value.dtype, pd.CategoricalDtype):
        levels = value.dtype.categories
        if not value.dtype.ordered or (
            sort_of(levels) == "number" and levels.is_monotonic_increasing
        ):
            return _values_of_levels(value)
    return pd.Series(value.array, dtype=value.dtype, copy=False)


def _values_of_levels(category: pd.Series) -> pd.Series:
    levels = read_column(category.cat.categories, "levels").for_expression()
    return pd.Series(levels.reindex(category.cat.codes).array, dtype=levels.dtype)


def operand(value: Operand) -> Operand:
    value = _unlabelled(value)
    if isinstance(value, pd.Series | np.ndarray):
        if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
            value = _values_of_levels(value)
        if value.dtype.kind in "biu":
            return value.astype(float)
        if sort_of(value) == "text":
            raise TypeError("arithmetic needs numbers, not text")
    return value


def arithmetic(name: str, left: Operand, right: Operand) -> Operand:
    left, right, function = operand(left), operand(right), _ARITHMETIC[name]
    sorts = sort_of(left), sort_of(right)
    if "duration" in sorts and ("number" in sorts or name in ("Mult", "Pow")):
        days = function(in_days(left), in_days(right))
        return as_duration(days) if name in ("Add", "Sub") else days
    if sorts[0].endswith("date") and sorts[1] == "number":
        return function(left, as_duration(right))
    if _holds_large_integers(left) or _holds_large_integers(right):
        exact = [_as_integers(side) for side in (left, right)]
        if name not in ("Div", "Pow") and all(side is not None for side in exact):
            return read_column(function(*exact), "the result").for_expression()
        left, right = _as_floats(left), _as_floats(right)
    return function(float(left) if name == "Pow" and isinstance(left, int) else left, right)


def _as_integers(value: Operand) -> Operand:
    """Python's integers, or None if there is a fraction."""
    if np.any(np.nan_to_num(np.asarray(value, dtype=float) % 1)):
        return None
    exact = np.frompyfunc(lambda number: number if number != number else int(number), 1, 1)(value)
    return pd.Series(exact, dtype=object) if np.ndim(value) else exact


def compare(name: str, left: Operand, right: Operand) -> Operand:
    """Flags that still have to be made missing where a side is."""
    is_membership = name in ("In", "NotIn")
    if is_membership:
        if isinstance(right, pd.Series):
            raise TypeError("%in% takes a list of values; for nesting, write a/b")
        right = list(right) if np.ndim(right) or isinstance(right, set) else [right]
    left, right = _unlabelled(left), _unlabelled(right)
    sorts = {sort_of(left), sort_of(right)}
    # Such sides are never equal, so the comparison would be false throughout, unnoticed.
    if sorts == {"text", "number"}:
        raise TypeError("it compares text with a number")
    if sorts == {"date", "zoned date"}:
        raise TypeError("only one side has a time zone. Give the other one too, with tz_localize")
    if sorts == {"duration", "number"}:
        left, right = in_days(left), in_days(right)
    if is_membership:
        return pd.Series(left).isin(right) ^ (name == "NotIn")
    if sorts == {"text"} and not is_ordinal(left) and not is_ordinal(right):
        left, right = (s.fillna("") if isinstance(s, pd.Series) else s for s in (left, right))
    return _COMPARISONS[name](left, right)


def is_ordinal(value: Operand) -> bool:
    return bool(getattr(getattr(value, "dtype", None), "ordered", False))


def call(
    name: str, function: Callable[..., Any], args: Operand, options: dict[str, Any]
) -> Operand:
    """Call a function of ours, NumPy's or pandas', or a method of a column."""
    owner = getattr(function, "__self__", None)
    is_method = isinstance(owner, pd.Series)
    if name not in _KEEP_INTEGERS and not is_method:
        args = [_as_floats(arg) for arg in args]
    given = [owner, *args[name in ("ifelse", "where", "mask") :], *options.values()]
    sorts = {sort_of(part) for value in given for part in _parts(value)}
    is_mixed = "number" in sorts and (name in _METHODS_ON_DAYS or not is_method)
    uses_days = "duration" in sorts and (is_mixed or (name in _OF_NUMBERS and "text" not in sorts))
    if not uses_days and name not in _METHODS_ON_DAYS:
        return function(*args, **options)

    def prepared(value: Operand) -> Operand:
        if uses_days and isinstance(value, list):
            return [in_days(part) for part in value]
        return in_days(value) if uses_days else _unlabelled(value)

    if is_method:
        function = getattr(prepared(owner), name)
    result = function(*map(prepared, args), **{key: prepared(v) for key, v in options.items()})
    return as_duration(result) if uses_days and name in _SELECTING else result


def _parts(value: Operand) -> list[Operand]:
    return value[:20] if isinstance(value, list) else [value]
