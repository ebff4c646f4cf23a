"""Polars and Arrow columns as pandas arrays, with nothing lost on the way.

Their own ``to_pandas`` turns integers with a null into floats, and gives a dictionary's levels
the order in which they happened to appear. Neither library is imported here: if the user has one
of its objects, it is in ``sys.modules`` already.
"""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd

from coxformula.common.types import Data, Values


def library_of(value: object) -> str:
    """The name of the package that defines the value's type, such as "polars"."""
    return type(value).__module__.partition(".")[0]


def as_pandas(values: Values) -> Values:
    """A Polars, Arrow or Arrow-backed column as a NumPy or pandas array; any other unchanged."""
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        pandas_array = getattr(values, "array", values)
        return _from_arrow(sys.modules["pyarrow"].array(pandas_array))
    if library_of(values) == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values)
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars(values)
    return values


def _from_arrow(values: Values) -> Values:
    arrow = sys.modules["pyarrow"]
    dtype = values.type

    if arrow.types.is_dictionary(dtype) and not dtype.ordered:
        if "view" in str(dtype.value_type):  # Polars' text, which Arrow cannot decode at once
            values = values.cast(arrow.dictionary(dtype.index_type, arrow.large_string()))
        return _from_arrow(values.cast(values.type.value_type))

    if arrow.types.is_integer(dtype) and values.null_count:
        return pd.arrays.IntegerArray(np.array(values.fill_null(0)), np.array(values.is_null()))

    try:
        return _array_of(values.to_pandas(date_as_object=False))
    except (ValueError, NotImplementedError):  # no pandas type holds it, as for a time of day
        return np.array(values.cast("string"))


def _array_of(series: pd.Series) -> Values:
    """The NumPy or pandas array that holds the Series' values."""
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def _from_polars(values: Values) -> Values:
    polars = sys.modules["polars"]
    dtype = values.dtype

    if dtype == polars.Enum:
        codes = values.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if dtype == polars.Datetime and dtype.time_zone:
        utc_dates = pd.Series(values.to_numpy()).dt.tz_localize("UTC")
        return utc_dates.dt.tz_convert(dtype.time_zone).array
    if dtype.is_nested() or "128" in str(dtype):  # NumPy has no lists and no 128-bit integers
        return np.fromiter(values.to_list(), dtype=object, count=len(values))
    if dtype.is_integer() and values.null_count():
        return pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), values.is_null().to_numpy())
    return values.to_numpy()


def frame_columns(data: Data) -> tuple[dict[str, Values], pd.Index] | None:
    """The unconverted columns, by name, and the row labels of a Polars frame or an Arrow table.

    None for any other data, and for an Arrow table that repeats a name.
    """
    if library_of(data) == "polars" and hasattr(data, "get_columns"):
        columns = {column.name: column for column in data.clone().get_columns()}
        return columns, pd.RangeIndex(data.height)

    if library_of(data) != "pyarrow" or not hasattr(data, "schema"):
        return None
    names = data.schema.names
    if len(set(names)) < len(names):
        return None
    if data.schema.pandas_metadata:
        return _columns_with_pandas_metadata(data)
    return dict(zip(names, data.columns)), pd.RangeIndex(data.num_rows)


def _columns_with_pandas_metadata(table: Data) -> tuple[dict[str, Values], pd.Index]:
    """The columns and row labels of an Arrow table that was made from a pandas frame.

    Its metadata record the row labels and the order of the categories, which pandas restores.
    """
    names = table.schema.names
    metadata = table.schema.pandas_metadata
    index_names = [name for name in metadata["index_columns"] if name in names]
    categorical_names = [
        column["field_name"]
        for column in metadata["columns"]
        if column["pandas_type"] == "categorical"
    ]
    names_to_restore = [name for name in names if name in categorical_names or name in index_names]
    restored_frame = table.select(names_to_restore).to_pandas()

    columns = {}
    for name, column in zip(names, table.columns):
        if name not in index_names:
            columns[name] = restored_frame.get(name, column)
    return columns, restored_frame.index
