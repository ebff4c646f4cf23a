"""Polars and Arrow columns as pandas arrays, with nothing lost on the way.

Their own ``to_pandas`` turns integers with a null into floats, and gives a dictionary's levels
the order in which they happened to appear. Neither library is imported here.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.types import Data, Values


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def as_pandas(values: Values) -> Any:
    """A column of Polars or Arrow, or one backed by Arrow, converted. Others are left alone."""
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        return _from_arrow(sys.modules["pyarrow"].array(getattr(values, "array", values)))
    if library_of(values) == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values)
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars(values)
    return values


def _from_arrow(values: Values) -> Any:
    types, kind = sys.modules["pyarrow"].types, values.type
    if types.is_dictionary(kind) and not kind.ordered:
        if "view" in str(kind.value_type):  # Polars' text, which Arrow cannot decode at once
            arrow = sys.modules["pyarrow"]
            values = values.cast(arrow.dictionary(kind.index_type, arrow.large_string()))
        return _from_arrow(values.cast(values.type.value_type))
    if types.is_integer(kind) and values.null_count:
        return pd.arrays.IntegerArray(np.array(values.fill_null(0)), np.array(values.is_null()))
    try:
        return _bare_array(values.to_pandas(date_as_object=False))
    except (ValueError, NotImplementedError):  # no pandas type holds it, as for a time of day
        return np.array(values.cast("string"))


def _from_polars(values: Values) -> Any:
    polars, kind = sys.modules["polars"], values.dtype
    if kind == polars.Enum:
        codes = values.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, kind.categories.to_list(), ordered=True)
    if kind == polars.Datetime and kind.time_zone:
        utc = pd.Series(values.to_numpy()).dt.tz_localize("UTC")
        return utc.dt.tz_convert(kind.time_zone).array
    if kind.is_nested() or "128" in str(kind):
        return np.fromiter(values.to_list(), dtype=object, count=len(values))
    if kind.is_integer() and values.null_count():
        return pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), values.is_null().to_numpy())
    return values.to_numpy()


def _bare_array(series: pd.Series) -> Any:
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def frame_columns(data: Data) -> tuple[dict[str, Any], pd.Index] | None:
    """The unconverted columns and the row labels of a Polars frame or an Arrow table."""
    if library_of(data) == "polars" and hasattr(data, "get_columns"):
        return {c.name: c for c in data.clone().get_columns()}, pd.RangeIndex(data.height)
    if library_of(data) != "pyarrow" or not hasattr(data, "schema"):
        return None
    names, from_pandas = data.schema.names, data.schema.pandas_metadata
    if len(set(names)) < len(names):
        return None
    columns = dict(zip(names, data.columns))
    if not from_pandas:
        return columns, pd.RangeIndex(data.num_rows)
    # pandas noted its row labels, and the order of its categories.
    noted = [c["field_name"] for c in from_pandas["columns"] if c["pandas_type"] == "categorical"]
    labels = [name for name in from_pandas["index_columns"] if name in names]
    restored = data.select([name for name in names if name in noted + labels]).to_pandas()
    columns = {name: restored.get(name, c) for name, c in columns.items() if name not in labels}
    return columns, restored.index
