"""Arithmetic, comparisons and calls, where the rules of NumPy and pandas are not a statistician's.

A number beside a duration or a date is that many days. Booleans count as 0 and 1. Integers never
wrap round or merge. Rows pair up by position, whatever their labels.

An operator is named as in Python's ``ast`` module: "Add", "Lt" and so on.
"""

from __future__ import annotations

import datetime
import operator
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from coxformula.common.types import Operand
from coxformula.frames.column import Column
from coxformula.frames.dtypes import read_column

_ARITHMETIC = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "MatMult": operator.matmul,
}
_COMPARISONS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "Is": operator.is_,
    "IsNot": operator.is_not,
}

# The following sets hold the names of functions and methods.
# The result is one of the arguments, and so has their unit.
_SELECTS = {
    "clip", "fillna", "fmax", "fmin", "ifelse", "mask", "maximum", "minimum", "pmax", "pmin",
    "where",
}  # fmt: skip
# The first argument is a condition, and so has no unit.
_TAKES_CONDITION = {"ifelse", "mask", "where"}
# The arguments are compared with each other, or stand in for each other.
_SELECTS_OR_COMPARES = {*_SELECTS, "between", "eq", "ge", "gt", "isin", "le", "lt", "ne"}
# The argument must be a number, so a duration is taken in days.
_NEEDS_NUMBERS = {
    "ceil", "ceiling", "cos", "exp", "expm1", "floor", "log", "log10", "log1p", "log2", "rint",
    "round", "sin", "sqrt", "square", "trunc",
}  # fmt: skip
# Integers that are too large for floats can be passed as they are.
_TAKES_LARGE_INTEGERS = {*_SELECTS, "I", "abs", "is_na", "isin", "max", "min", "select"}

_DAY = pd.Timedelta(days=1)
_MICROSECONDS_PER_DAY = 86_400e6
_MOST_DAYS = 1e8  # about the longest duration that 64 bits hold in microseconds


# Kinds of value


def _kind_of(value: Operand) -> str:
    """What a scalar, a list or an array holds. A list is judged by its first item.

    The result is "number", "text", "duration", "date", "zoned date" or "other".
    """
    if isinstance(value, list | tuple) and len(value) > 0:
        return _kind_of(value[0])
    if isinstance(value, pd.Series | pd.Index | np.ndarray | np.generic):
        return _kind_of_array(value)
    if isinstance(value, datetime.date):
        return "zoned date" if getattr(value, "tzinfo", None) else "date"
    if isinstance(value, str):
        return "text"
    if isinstance(value, datetime.timedelta):
        return "duration"
    if isinstance(value, int | float):
        return "number"
    return "other"


def _kind_of_array(array: Operand) -> str:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _kind_of(dtype.categories)
    if dtype.kind == "M":
        return "zoned date" if getattr(dtype, "tz", None) else "date"
    if dtype.kind == "m":
        return "duration"
    if dtype.kind in "biuf":
        return "number"

    object_type = infer_dtype(np.ravel(array), skipna=True)
    if object_type in ("integer", "integer-na", "mixed-integer-float", "floating"):
        return "number"
    if object_type == "string" or object_type.startswith("mixed"):
        return "text"
    return "other"


def is_ordinal(value: Operand) -> bool:
    """Whether the value is an ordered category."""
    dtype = getattr(value, "dtype", None)
    return bool(getattr(dtype, "ordered", False))


def _holds_large_integers(value: Operand) -> bool:
    """Whether the value is a column of Python's own numbers, as integers past 2^53 are kept."""
    return isinstance(value, pd.Series) and value.dtype == "O" and _kind_of(value) == "number"


# Conversions. Each returns a value of any other kind as it is.


def _in_days(value: Operand) -> Operand:
    """A duration as a number of days."""
    if _kind_of(value) != "duration":
        return value
    if np.ndim(value) == 0:
        return pd.Timedelta(value) / _DAY
    days = read_column(value, "a duration").days()
    return pd.Series(days) if isinstance(value, pd.Series) else days


def as_duration(days: Operand) -> Operand:
    """A number of days as a duration, if it fits in one."""
    if _kind_of(days) != "number":
        return days
    longest = np.nanmax(np.abs(np.append(days, 0)))  # the 0 serves where all are missing
    if longest >= _MOST_DAYS:
        return days

    durations = np.rint(np.asarray(days) * _MICROSECONDS_PER_DAY).astype("m8[us]")
    if np.ndim(days) == 0:
        return pd.Timedelta(durations[()])
    return pd.Series(durations)


def _as_floats(value: Operand) -> Operand:
    """A column of large integers as floats."""
    return value.astype(float) if _holds_large_integers(value) else value


def _unlabelled(value: Operand) -> Operand:
    """A column without its row labels, and a category as its values unless its order says more."""
    if isinstance(value, Column):
        value = value.for_expression()
    if not isinstance(value, pd.Series):
        return value

    if isinstance(value.dtype, pd.CategoricalDtype):
        if not value.dtype.ordered:
            return _values_of_category(value)
        levels = value.dtype.categories
        if _kind_of(levels) == "number" and levels.is_monotonic_increasing:
            return _values_of_category(value)
    return pd.Series(value.array, dtype=value.dtype, copy=False)


def _values_of_category(category: pd.Series) -> pd.Series:
    """Each row's level, as a column that is not categorical."""
    levels = read_column(category.cat.categories, "levels").for_expression()
    values = levels.reindex(category.cat.codes)  # the code -1 gives a missing value
    return pd.Series(values.array, dtype=levels.dtype)


# Arithmetic


def operand(value: Operand) -> Operand:
    """A value made ready for arithmetic: Booleans and integers become floats; text is refused."""
    value = _unlabelled(value)
    if not isinstance(value, pd.Series | np.ndarray):
        return value

    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        value = _values_of_category(value)
    if value.dtype.kind in "biu":
        return value.astype(float)
    if _kind_of(value) == "text":
        raise TypeError("arithmetic needs numbers, not text")
    return value


def arithmetic(name: str, left: Operand, right: Operand) -> Operand:
    """Apply the named arithmetic operator."""
    left = operand(left)
    right = operand(right)
    function = _ARITHMETIC[name]
    left_kind = _kind_of(left)
    right_kind = _kind_of(right)

    # A duration beside a number, or in a product, counts in days. A sum is a duration again.
    kinds = {left_kind, right_kind}
    if "duration" in kinds and ("number" in kinds or name in ("Mult", "Pow")):
        days = function(_in_days(left), _in_days(right))
        return as_duration(days) if name in ("Add", "Sub") else days
    if left_kind in ("date", "zoned date") and right_kind == "number":
        return function(left, as_duration(right))

    # Large integers stay exact for as long as the result is an integer.
    if _holds_large_integers(left) or _holds_large_integers(right):
        left_integers = _as_python_integers(left)
        right_integers = _as_python_integers(right)
        if name not in ("Div", "Pow") and left_integers is not None and right_integers is not None:
            result = function(left_integers, right_integers)
            return read_column(result, "the result").for_expression()
        left = _as_floats(left)
        right = _as_floats(right)

    if name == "Pow" and isinstance(left, int):
        left = float(left)  # an exact 9^9^9 would have 370 million digits
    return function(left, right)


def _as_python_integers(value: Operand) -> Operand:
    """Whole numbers as Python's integers, with NaN where missing. None if any is not whole."""
    has_fraction = np.any(np.nan_to_num(np.asarray(value, dtype=float) % 1))
    if has_fraction:
        return None
    integers = np.frompyfunc(_integer_or_nan, 1, 1)(value)
    if np.ndim(value) == 0:
        return integers
    return pd.Series(integers, dtype=object)


def _integer_or_nan(number: float) -> float:
    is_nan = number != number
    return number if is_nan else int(number)


# Comparisons


def compare(name: str, left: Operand, right: Operand) -> Operand:
    """Apply the named comparison. The caller must make the result missing where a side is."""
    is_membership = name in ("In", "NotIn")
    if is_membership:
        right = _as_list_of_values(right)
    left = _unlabelled(left)
    right = _unlabelled(right)

    # Such sides are never equal, so the comparison would be false throughout, unnoticed.
    kinds = {_kind_of(left), _kind_of(right)}
    if kinds == {"text", "number"}:
        raise TypeError("it compares text with a number")
    if kinds == {"date", "zoned date"}:
        raise TypeError("only one side has a time zone. Give the other one too, with tz_localize")

    if kinds == {"duration", "number"}:
        left = _in_days(left)
        right = _in_days(right)
    if is_membership:
        is_member = pd.Series(left).isin(right)
        return is_member if name == "In" else ~is_member
    if kinds == {"text"} and not is_ordinal(left) and not is_ordinal(right):
        left = _with_blanks_for_missing(left)
        right = _with_blanks_for_missing(right)
    return _COMPARISONS[name](left, right)


def _as_list_of_values(value: Operand) -> list[Operand]:
    """The right side of ``%in%`` as a list."""
    if isinstance(value, pd.Series):
        raise TypeError("%in% takes a list of values; for nesting, write a/b")
    if np.ndim(value) > 0 or isinstance(value, set):
        return list(value)
    return [value]


def _with_blanks_for_missing(text: Operand) -> Operand:
    """Text with "" in place of NaN, which cannot be ordered against text."""
    return text.fillna("") if isinstance(text, pd.Series) else text


# Calls


def call(
    name: str,
    function: Callable[..., Operand],
    args: Sequence[Operand],
    options: dict[str, Operand],
) -> Operand:
    """Call a function of ours, NumPy's or pandas', or a method of a column, by the rules above."""
    owner = getattr(function, "__self__", None)
    is_method = isinstance(owner, pd.Series)
    if name not in _TAKES_LARGE_INTEGERS and not is_method:
        args = [_as_floats(arg) for arg in args]

    args_with_unit = args[1:] if name in _TAKES_CONDITION else args
    kinds = _kinds_among([owner, *args_with_unit, *options.values()])
    counts_in_days = _counts_in_days(name, kinds, is_method)
    if not counts_in_days and name not in _SELECTS_OR_COMPARES:
        return function(*args, **options)

    convert = _argument_in_days if counts_in_days else _unlabelled
    if is_method:
        function = getattr(convert(owner), name)
    result = function(
        *[convert(arg) for arg in args],
        **{keyword: convert(value) for keyword, value in options.items()},
    )
    if counts_in_days and name in _SELECTS:
        return as_duration(result)
    return result


def _kinds_among(values: list[Operand]) -> set[str]:
    """The kinds of the values. A list counts with those of its first 20 items."""
    kinds: set[str] = set()
    for value in values:
        if isinstance(value, list):
            kinds.update(_kind_of(item) for item in value[:20])
        else:
            kinds.add(_kind_of(value))
    return kinds


def _counts_in_days(name: str, kinds: set[str], is_method: bool) -> bool:
    """Whether a call with arguments of these kinds takes its durations as numbers of days."""
    if "duration" not in kinds:
        return False
    if name in _NEEDS_NUMBERS and "text" not in kinds:  # in round("D"), the text is the unit
        return True
    if is_method and name not in _SELECTS_OR_COMPARES:  # the 1 in x.shift(1) is no day
        return False
    return "number" in kinds


def _argument_in_days(value: Operand) -> Operand:
    if isinstance(value, list):
        return [_in_days(item) for item in value]
    return _in_days(value)
