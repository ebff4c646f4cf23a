"""The containers that data may come in: frames, tables, dicts and lists of records."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from coxformula.common.types import Data, Values
from coxformula.exceptions import DataError
from coxformula.frames.column import Column
from coxformula.frames.foreign import frame_columns, library_of
from coxformula.frames.widening import widen_floats


def is_dask(data: object) -> bool:
    """Whether the data are a Dask frame, Series or array."""
    return library_of(data).startswith("dask")


def is_frame(data: object) -> bool:
    """Whether the data are columns with names: a frame, a table or a structured array."""
    if hasattr(data, "columns"):
        return True
    dtype = getattr(data, "dtype", None)
    return bool(getattr(dtype, "names", None))


def n_dimensions(values: Values) -> int:
    """``np.ndim``, without converting a column of Polars or Arrow to learn it."""
    if isinstance(values, Column):
        return int(values.values.ndim)
    if library_of(values) in ("polars", "pyarrow") and hasattr(values, "__len__"):
        return 2 if is_frame(values) else 1
    return np.ndim(values)


def has_rows(values: Values) -> bool:
    """Whether the values are an array of any kind, and not a scalar."""
    return n_dimensions(values) > 0


def open_data(data: Data) -> tuple[Data, pd.Index]:
    """The user's data as a pandas frame or a dict of unconverted columns, and the row labels."""
    if is_dask(data):
        raise NotImplementedError(
            "This needs the data in memory, and was given a Dask frame. "
            "Select the columns and rows that you need, and call .compute() on them."
        )
    if type(data).__name__ == "LazyFrame":
        raise DataError("The data are a LazyFrame. Call .collect() on it.")

    columns_and_index = frame_columns(data)
    if columns_and_index is not None:
        return columns_and_index
    if isinstance(data, Mapping):
        return _open_mapping(data)
    frame = _as_pandas_frame(data)
    return frame, frame.index


def _as_pandas_frame(data: Data) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)  # a later sort in place must not move our rows
    if isinstance(data, pd.Series):  # one row of a frame
        row = {name: widen_floats(value) for name, value in widen_floats(data).items()}
        row_label = 0 if data.name is None else data.name
        return pd.DataFrame([row], index=[row_label])
    if hasattr(data, "to_pandas") and is_frame(data):
        return data.to_pandas()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data, dtype=object)  # or a None would turn integers into floats
    raise DataError(
        "The data must be a pandas or Polars frame, an Arrow table or a dict of columns; "
        f"got {type(data).__name__}."
    )


def _open_mapping(data: Mapping[Hashable, Values]) -> tuple[dict[Hashable, Values], pd.Index]:
    """The columns of a dict, with each scalar repeated for every row, and the row labels."""
    arrays = {name: values for name, values in data.items() if has_rows(values)}
    lengths = {name: len(values) for name, values in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns must have one length; they have {lengths}.")

    # The first Series, if there is one, gives the row labels.
    series_names = [name for name, values in arrays.items() if isinstance(values, pd.Series)]
    if series_names:
        index = arrays[series_names[0]].index
    else:
        index = pd.RangeIndex(max(lengths.values(), default=1))
    for name in series_names:
        check_alignment(str(name), arrays[name].index, index)

    columns = {}
    for name, values in data.items():
        if name not in arrays:
            columns[name] = [values] * len(index)
        elif n_dimensions(values) > 1:
            raise DataError(f"Column {name!r} must hold one value a row, and is a matrix.")
        else:
            columns[name] = values
    return columns, index


def check_alignment(name: str, labels: pd.Index, index: pd.Index) -> None:
    """Refuse an array whose row labels are the data's ``index`` in another order.

    Rows are matched by position. This is the one case in which matching them by label would seem
    just as right, and would give another result.
    """
    if labels.equals(index) or labels.nlevels != index.nlevels:
        return
    if labels.isin(index).all() and index.isin(labels).all():
        raise DataError(
            f"{name!r} has the data's row labels in another order, so its rows are ambiguous. "
            "Pass .loc[data.index] of it to match by label, or .to_numpy() to match by position."
        )
