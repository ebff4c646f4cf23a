"""The names that every formula knows: patsy's, and the common ones of R.

Users type the names of the parameters, and saved formulas hold the keys of ``FUNCTIONS`` and
``VALUES``, so neither may change. A message that a function raises is quoted within a longer one,
and so has no capital and no full stop.
"""

from __future__ import annotations

import builtins
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np
import pandas as pd
import patsy

from coxformula.common.messages import format_values
from coxformula.common.types import Array, Labels, Operand
from coxformula.formula.transforms import TRANSFORMS
from coxformula.frames.column import Column, cross_categories
from coxformula.frames.dtypes import read_column
from coxformula.frames.levels import find_levels

# The names of functions that only the parser writes into a variable's code.
TRUTH = "_truth"
INTERVAL = "_interval"
INDICATOR = "_indicator"

OPEN_END = -1e308  # the lower end of a left-censored time, which must pass as finite
BAR_IS_OR = (
    "Here | is a logical OR, and needs a truth value on each side. For a fixed effect of each "
    "group write absorb(g), and for a random one frailty(g)"
)


# Categories


def categorical(data: Operand, contrast: Operand = None, levels: Operand = None) -> Column:
    """patsy's ``C``: the data as a category, with a contrast and a list of levels if given."""
    column = read_column(data, "C()").as_category()
    if contrast is not None:
        column = replace(column, contrast=contrast)
    if levels is None:
        return column

    levels = pd.Index(list(levels), tupleize_cols=False)
    if not levels.is_unique:
        raise ValueError("a level is listed twice")

    # The code -1 of a missing value selects the -1 at the end.
    new_code_of_old = np.append(find_levels(levels, column.levels, by_text=True), -1)
    codes = new_code_of_old[column.values]
    unlisted_codes = np.unique(column.values[(codes < 0) & (column.values >= 0)])
    if len(unlisted_codes) > 0:
        unlisted_levels = column.levels[unlisted_codes]
        raise ValueError(
            f"{format_values(unlisted_levels)} is not among the levels {format_values(levels)}"
        )
    return replace(
        column, values=codes, levels=levels, has_level_order=True, keeps_unused_levels=True
    )


def factor(
    x: Operand,
    levels: Operand = None,
    labels: Labels | None = None,
    ordered: bool = False,
) -> Column:
    """R's ``factor``: a category whose levels may be relabelled. Unused levels are dropped."""
    if ordered:
        raise ValueError("for the polynomial contrasts of an ordered factor, write C(x, Poly)")
    column = replace(categorical(x, levels=levels), keeps_unused_levels=False)
    if labels is None:
        return column

    if levels is None:  # new data with some levels only would get the wrong labels
        raise ValueError(
            "labels needs the levels too, as in factor(x, levels=1:2, labels=c('a', 'b'))"
        )
    if len(set(labels)) != len(levels) or len(labels) != len(levels):
        raise ValueError("labels needs a distinct label for each level")
    return replace(column, levels=pd.Index(list(labels)))


def relevel(x: Operand, ref: Operand) -> Column:
    """R's ``relevel``: a category with ``ref`` as its reference level."""
    if np.ndim(ref) > 0 or isinstance(ref, Column) or not isinstance(ref, Hashable):
        raise ValueError("ref must be one level")
    return replace(categorical(x), reference=ref)


def strata(*columns: Operand) -> Column:
    """R's ``strata``: a category with a level for each combination of the columns' values."""
    return cross_categories([read_column(column, "strata()") for column in columns])


def cut(x: Operand, breaks: Operand, right: bool = True) -> Operand:
    """R's ``cut``, with its labels, such as "(0,90]". A value outside the breaks is missing."""
    if np.ndim(breaks) != 1 or len(breaks) < 2 or np.any(np.diff(breaks) <= 0):
        raise ValueError(
            "breaks must list the increasing ends of the intervals, as in c(0, 90, Inf)"
        )

    ends = [f"{end:.12g}".replace("inf", "Inf") for end in breaks]
    template = "({},{}]" if right else "[{},{})"
    labels = [template.format(lower, upper) for lower, upper in pairwise(ends)]
    return pd.cut(pd.Series(x), breaks, right=bool(right), labels=labels, ordered=False)


# Numbers


def as_numeric(x: Operand) -> pd.Series:
    """R's ``as.numeric``, for numbers, Booleans and durations, which are given in days."""
    column = read_column(x, "as.numeric()")
    if column.kind == "duration":
        return pd.Series(column.days())

    # split_episodes writes an event that is coded 1 and 2 as an ordered category.
    is_event_code = column.is_ordinal and column.levels.tolist() == [1, 2]
    if not column.is_numeric and not is_event_code:
        raise ValueError(
            "as.numeric takes numbers, Booleans and durations, not text, categories or dates"
        )
    return pd.Series(x).astype(float)


def log(x: Operand, base: float | None = None) -> Operand:
    """R's ``log``, whose second argument is the base."""
    if base is None:
        return np.log(x)
    return np.log(x) / np.log(base)


def sequence(first: float, last: float) -> Array:
    """R's ``first:last``, in steps of 1 or -1 and with both ends."""
    if not abs(last - first) < 1e6:  # also true for NaN
        raise ValueError("a range may have up to a million values")
    step = 1 if last >= first else -1
    n_values = int(abs(last - first)) + 1
    return first + step * np.arange(n_values)


def _parallel(extreme: np.ufunc, alternative: str) -> Callable[..., Operand]:
    """R's ``pmin`` or ``pmax``. ``alternative`` names a function that skips missing values."""

    def function(*values: Operand, na_rm: bool = False) -> Operand:
        if na_rm:
            raise ValueError(f"to skip missing values, write {alternative}(a, b)")
        return reduce(extreme, values)

    return function


def _as_is(x: Operand) -> Operand:
    """``I``, within which operators have their meaning in arithmetic."""
    return x


# Conditions


def as_logical(x: Operand) -> Operand:
    """R's ``as.logical``: True where a number is not 0. A missing value stays missing."""
    if not isinstance(x, Column) and np.ndim(x) == 0:
        return bool(x)
    column = read_column(x, "a condition")
    if not column.is_numeric:
        raise TypeError("a condition needs Booleans. Compare the column with a value")
    return Column("boolean", column.values != 0, column.missing).for_expression()


def truth(x: Operand) -> Operand:
    """One side of a ``|`` between terms, unchanged, after a check that it holds only 0 and 1."""
    column = read_column(x, "a side of |").without_missing()
    if not column.is_numeric or not np.isin(column.values, (0, 1)).all():
        raise ValueError(BAR_IS_OR)
    return x


def ifelse(test: Operand, yes: Operand, no: Operand) -> pd.Series:
    """R's ``ifelse``. The result is missing where the test is, or the branch that it picks."""
    # As objects, so that a missing value beside text or Booleans stays missing.
    has_objects = any(np.asarray(branch).dtype.kind in "UO" for branch in (yes, no))
    dtype = object if has_objects else None
    yes = np.asarray(yes, dtype=dtype)
    no = np.asarray(no, dtype=dtype)

    test = pd.Series(as_logical(test))
    result = pd.Series(np.where(test.to_numpy(dtype=bool, na_value=False), yes, no))
    if test.hasnans:
        return result.mask(test.isna())
    return result


# Left- and interval-censored times


def _interval_part(part: str, left: Operand, right: Operand) -> pd.Series:
    """One role of an event time that lies in (left, right]. A missing or infinite end is open.

    The ``part`` "event" is 1 if the right end is closed, and 0 for a right-censored time. "stop" is
    the right end, or the left one for a right-censored time. "lower" is the left end, or
    ``OPEN_END``. All three are missing if both ends are open.
    """
    left_end = as_numeric(left).to_numpy(dtype=float, na_value=np.nan)
    right_end = as_numeric(right).to_numpy(dtype=float, na_value=np.nan)
    is_left_open = np.isnan(left_end) | (left_end == -np.inf)
    is_right_open = np.isnan(right_end) | (right_end == np.inf)

    values: Array
    if part == "stop":
        values = np.where(is_right_open, left_end, right_end)
    elif part == "lower":
        values = np.where(is_left_open, OPEN_END, left_end)
    else:
        values = ~is_right_open
    return pd.Series(np.where(is_left_open & is_right_open, np.nan, values))


def _indicator(x: Operand, highest: int) -> pd.Series:
    """An event code as floats, after a check that it is one of 0, 1, ..., ``highest``."""
    values = as_numeric(x)
    if not values.dropna().isin(range(highest + 1)).all():
        raise ValueError(f"the event of this type of Surv() takes the codes 0 to {highest}")
    return values


# The tables of names

_CONTRASTS = {
    "Treatment": patsy.Treatment,
    "Sum": patsy.Sum,
    "Poly": patsy.Poly,
    "Helmert": patsy.Helmert,
    "Diff": patsy.Diff,
}
_PYTHON_BUILTINS = {
    name: value for name, value in vars(builtins).items() if not name.startswith("_")
}

# The functions that make a category of their argument.
CATEGORY_FUNCTIONS: dict[str, Callable[..., Column]] = {
    "C": categorical,
    "factor": factor,
    "as_character": factor,
    "as_factor": factor,
    "relevel": relevel,
    "strata": strata,
}

# The functions that give each row a value from that row alone, once any state has been learned.
ROW_BY_ROW: dict[str, Operand] = {
    **CATEGORY_FUNCTIONS,
    **TRANSFORMS,
    **_CONTRASTS,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "floor": np.floor,
    "sign": np.sign,
    "sin": np.sin,
    "cos": np.cos,
    "ContrastMatrix": patsy.ContrastMatrix,
    "I": _as_is,
    "abs": abs,
    "as_double": as_numeric,
    "as_integer": lambda x: np.trunc(as_numeric(x)),
    "as_logical": as_logical,
    "as_numeric": as_numeric,
    "c": lambda *values: list(values),
    "ceiling": np.ceil,
    "cut": cut,
    "ifelse": ifelse,
    "is_na": pd.isna,
    "log": log,
    "pmax": _parallel(np.maximum, alternative="np.fmax"),
    "pmin": _parallel(np.minimum, alternative="np.fmin"),
    "seq": sequence,
    TRUTH: truth,
    INDICATOR: _indicator,
    INTERVAL: _interval_part,
}

# Every name that can be called.
FUNCTIONS: dict[str, Operand] = {
    **_PYTHON_BUILTINS,
    **ROW_BY_ROW,
    # Rows with a missing value are gone by now, so na.rm changes nothing.
    "mean": lambda x, na_rm=True: np.mean(x),
    "median": lambda x, na_rm=True: np.median(x),
    "quantile": lambda x, probs, na_rm=True: np.quantile(x, probs),
    "sd": lambda x, na_rm=True: np.std(x, ddof=1),
}

# Every name that can be used without being called, as in C(g, Sum) or x.astype(int).
VALUES: dict[str, Operand] = {
    **_CONTRASTS,
    "bool": bool,
    "float": float,
    "int": int,
    "str": str,
    "len": len,
    "abs": abs,
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NA": np.nan,
    "Inf": np.inf,
    "pi": np.pi,
    "np": np,
    "pd": pd,
}

# R's functions that learn from the rows. As in R, they do so before incomplete rows are dropped.
LEARN_AS_R = {"ns", "poly", "scale", "mean", "median", "quantile", "sd"}
