"""The names that every formula knows: patsy's, and the common ones of R."""

from __future__ import annotations

import builtins
from collections.abc import Hashable
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import patsy

from coxformula.common.messages import few
from coxformula.common.types import Labels, Operand
from coxformula.formula.transforms import TRANSFORMS
from coxformula.frames.column import Column, combine
from coxformula.frames.dtypes import read_column
from coxformula.frames.levels import find_levels

TRUTH, INTERVAL, INDICATOR = "_truth", "_interval", "_indicator"
OPEN_END = -1e308  # the lower end of a left-censored time, which must pass as finite
BAR_IS_OR = (
    "Here | is a logical OR, and needs a truth value on each side. For a fixed effect of each "
    "group write absorb(g), and for a random one frailty(g)"
)


def categorical(data: Operand, contrast: Operand = None, levels: Operand = None) -> Column:
    """patsy's ``C``, without its loop over the rows."""
    column = read_column(data, "C()").as_category()
    if contrast is not None:
        column = replace(column, contrast=contrast)
    if levels is None:
        return column
    levels = pd.Index(list(levels), tupleize_cols=False)
    if not levels.is_unique:
        raise ValueError("a level is listed twice")
    codes = np.append(find_levels(levels, column.levels, by_text=True), -1)[column.values]
    unlisted = np.unique(column.values[(codes < 0) & (column.values >= 0)])
    if len(unlisted):
        raise ValueError(f"{few(column.levels[unlisted])} is not among the levels {few(levels)}")
    return replace(column, values=codes, levels=levels, has_order=True, keeps_unused=True)


def factor(
    x: Operand, levels: Operand = None, labels: Labels | None = None, ordered: bool = False
) -> Column:
    if ordered:
        raise ValueError("for the polynomial contrasts of an ordered factor, write C(x, Poly)")
    column = replace(categorical(x, levels=levels), keeps_unused=False)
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
    if np.ndim(ref) or isinstance(ref, Column) or not isinstance(ref, Hashable):
        raise ValueError("ref must be one level")
    return replace(categorical(x), reference=ref)


def strata(*columns: Operand) -> Column:
    return combine([read_column(column, "strata()") for column in columns])


def as_numeric(x: Operand) -> Operand:
    column = read_column(x, "as.numeric()")
    if column.kind == "duration":
        return pd.Series(column.days())
    if column.is_ordinal and column.levels.tolist() == [1, 2]:  # an event from split_episodes
        return pd.Series(x).astype(float)
    if column.kind not in ("number", "integer", "boolean"):
        raise ValueError(
            "as.numeric takes numbers, Booleans and durations, not text, categories or dates"
        )
    return pd.Series(x).astype(float)


def as_logical(x: Operand) -> Operand:
    if not isinstance(x, Column) and np.ndim(x) == 0:
        return bool(x)
    column = read_column(x, "a condition")
    if column.kind not in ("boolean", "number", "integer"):
        raise TypeError("a condition needs Booleans. Compare the column with a value")
    return Column("boolean", column.values != 0, column.missing).for_expression()


def truth(x: Operand) -> Operand:
    """One side of a bare ``|``."""
    column = read_column(x, "a side of |").known()
    if (
        column.kind not in ("boolean", "number", "integer")
        or not np.isin(column.values, (0, 1)).all()
    ):
        raise ValueError(BAR_IS_OR)
    return x


def ifelse(test: Operand, yes: Operand, no: Operand) -> Operand:
    """Missing where the test is, or the branch that it picks."""
    # As objects, so that a missing value beside text or Booleans stays missing.
    has_objects = any(np.asarray(branch).dtype.kind in "UO" for branch in (yes, no))
    yes, no = (np.asarray(branch, object if has_objects else None) for branch in (yes, no))
    test = pd.Series(as_logical(test))
    chosen = pd.Series(np.where(test.to_numpy(dtype=bool, na_value=False), yes, no))
    return chosen.mask(test.isna()) if test.hasnans else chosen


def _parallel(extreme: np.ufunc, skipping: str) -> Operand:
    def function(*values: Operand, na_rm: bool = False) -> Operand:
        if na_rm:
            raise ValueError(f"to skip missing values, write {skipping}(a, b)")
        return reduce(extreme, values)

    return function


def sequence(first: float, last: float) -> Operand:
    if not abs(last - first) < 1e6:
        raise ValueError("a range may have up to a million values")
    step = 1 if last >= first else -1
    return first + step * np.arange(int(abs(last - first)) + 1)


def log(x: Operand, base: float | None = None) -> Operand:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def cut(x: Operand, breaks: Operand, right: bool = True) -> Operand:
    """R's ``cut``, with its labels. A value outside the breaks is missing."""
    if np.ndim(breaks) != 1 or len(breaks) < 2 or np.any(np.diff(breaks) <= 0):
        raise ValueError("breaks must list the rising ends of the intervals, as in c(0, 90, Inf)")
    ends, shape = (
        [f"{end:.12g}".replace("inf", "Inf") for end in breaks],
        "({},{}]" if right else "[{},{})",
    )
    labels = [shape.format(*pair) for pair in pairwise(ends)]
    return pd.cut(pd.Series(x), breaks, bool(right), labels, ordered=False)


def _interval_part(part: str, left: Operand, right: Operand) -> Operand:
    """For ``type='interval2'``. An end that is missing or infinite is open."""
    ends = [as_numeric(end).to_numpy(dtype=float, na_value=np.nan) for end in (left, right)]
    low, high = (np.where(end == side, np.nan, end) for end, side in zip(ends, (-np.inf, np.inf)))
    stop = np.where(np.isnan(high), low, high)
    values = {
        "stop": stop,
        "event": ~np.isnan(high),
        "lower": np.where(np.isnan(low), OPEN_END, low),
    }
    return pd.Series(np.where(np.isnan(stop), np.nan, values[part]))


def _indicator(x: Operand, highest: int) -> Operand:
    values = as_numeric(x)
    if not values.dropna().isin(range(highest + 1)).all():
        raise ValueError(f"the event of this type of Surv() takes the codes 0 to {highest}")
    return values


def _as_is(x: Operand) -> Operand:
    return x


CATEGORY_FUNCTIONS: dict[str, Any] = {
    "C": categorical,
    "factor": factor,
    "as_character": factor,
    "as_factor": factor,
    "relevel": relevel,
    "strata": strata,
}
ROW_BY_ROW: dict[str, Any] = {
    **CATEGORY_FUNCTIONS,
    **TRANSFORMS,
    **{name: getattr(patsy, name) for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")},
    **{name: getattr(np, name) for name in ("exp", "sqrt", "log2", "log10", "log1p", "expm1")},
    **{name: getattr(np, name) for name in ("floor", "sign", "sin", "cos")},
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
    "pmax": _parallel(np.maximum, "np.fmax"),
    "pmin": _parallel(np.minimum, "np.fmin"),
    "seq": sequence,
    TRUTH: truth,
    INDICATOR: _indicator,
    INTERVAL: _interval_part,
}
FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in vars(builtins).items() if not name.startswith("_")},
    **ROW_BY_ROW,
    # Rows with a missing value are gone by now, so na.rm changes nothing.
    "mean": lambda x, na_rm=True: np.mean(x),
    "median": lambda x, na_rm=True: np.median(x),
    "quantile": lambda x, probs, na_rm=True: np.quantile(x, probs),
    "sd": lambda x, na_rm=True: np.std(x, ddof=1),
}
VALUES: dict[str, Any] = {
    **{name: FUNCTIONS[name] for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")},
    **{name: FUNCTIONS[name] for name in ("bool", "float", "int", "str", "len", "abs")},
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
# A column passed to one of these keeps its incomplete rows: the formula deals with them.
HANDLES_MISSING = {
    "is_na", "isna", "isnull", "isnan", "notna", "notnull", "fillna", "nan_to_num", "combine_first",
    "ffill", "bfill", "interpolate", INTERVAL,
}  # fmt: skip
# A few rows, tried alone, may not show that these look at other rows.
ACROSS_ROWS = {
    "bfill", "cummax", "cummin", "cumprod", "cumsum", "diff", "duplicated", "ewm", "expanding",
    "factorize", "ffill", "get_dummies", "groupby", "index", "interpolate", "pct_change", "rank",
    "roll", "rolling", "shape", "shift", "size",
}  # fmt: skip
CHOOSERS = {"ifelse", "where", "fmin", "fmax"}
KEEPS_MISSING = {*ROW_BY_ROW, *CHOOSERS, "minimum", "maximum"}
LEARN_AS_R = {"ns", "poly", "scale", "mean", "median", "quantile", "sd"}
