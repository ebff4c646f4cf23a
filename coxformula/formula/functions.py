"""The names that every formula knows: patsy's, and the common ones of R."""

from __future__ import annotations

import builtins
from collections.abc import Hashable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy

from coxformula._messages import few
from coxformula.formula.column import Column, clean, combine
from coxformula.formula.levels import find_levels
from coxformula.formula.transforms import TRANSFORMS


def categorical(data: Any, contrast: Any = None, levels: Any = None) -> Column:
    """patsy's ``C``, without its loop over the rows."""
    column = clean(data, "C()").as_category()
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


def factor(x: Any, levels: Any = None, labels: Any = None) -> Column:
    column = replace(categorical(x, levels=levels), keeps_unused=False)
    if labels is None:
        return column
    if levels is None or len(set(labels)) != len(levels) or len(labels) != len(levels):
        raise ValueError("labels needs levels, and a distinct label for each level")
    return replace(column, levels=pd.Index(list(labels)))


def relevel(x: Any, ref: Any) -> Column:
    if np.ndim(ref) or isinstance(ref, Column) or not isinstance(ref, Hashable):
        raise ValueError("ref must be one level")
    return replace(categorical(x), reference=ref)


def strata(*columns: Any) -> Column:
    return combine([clean(column, "strata()") for column in columns])


def as_numeric(x: Any) -> Any:
    column = clean(x, "as.numeric()")
    if column.kind == "duration":
        return x / pd.Timedelta(days=1)
    if column.kind not in ("number", "integer", "boolean"):
        raise ValueError("as.numeric takes numbers, Booleans and durations, not text or dates")
    return pd.Series(x).astype(float)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    # As objects, so that a missing value beside text stays missing.
    has_text = any(np.asarray(branch).dtype.kind in "UO" for branch in (yes, no))
    dtype = object if has_text else None
    return pd.Series(np.where(test, np.asarray(yes, dtype), np.asarray(no, dtype)))


def log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _as_is(x: Any) -> Any:
    return x


CATEGORY_FUNCTIONS: dict[str, Any] = {
    "C": categorical,
    "factor": factor,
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
    "as_numeric": as_numeric,
    "c": lambda *values: list(values),
    "ceiling": np.ceil,
    "ifelse": ifelse,
    "is_na": pd.isna,
    "log": log,
    "pmax": lambda *values: reduce(np.maximum, values),
    "pmin": lambda *values: reduce(np.minimum, values),
}
FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in vars(builtins).items() if not name.startswith("_")},
    **ROW_BY_ROW,
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=1),
}
VALUES: dict[str, Any] = {
    **{name: FUNCTIONS[name] for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")},
    **{name: FUNCTIONS[name] for name in ("bool", "float", "int", "str", "len", "abs")},
    "TRUE": True,
    "FALSE": False,
    "NA": np.nan,
    "Inf": np.inf,
    "pi": np.pi,
    "np": np,
    "pd": pd,
}
# A column passed to one of these keeps its incomplete rows: the formula deals with them.
HANDLES_MISSING = frozenset(
    [
        "is_na",
        "isna",
        "isnull",
        "isnan",
        "notna",
        "notnull",
        "fillna",
        "nan_to_num",
        "combine_first",
    ]
)
