"""The user's data as named columns, read by position and never changed."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import few, nearest
from coxformula.common.types import Array, Data, Values
from coxformula.exceptions import DataError
from coxformula.frames import roles
from coxformula.frames.column import Column
from coxformula.frames.dtypes import read_column
from coxformula.frames.foreign import as_pandas, frame_columns, library_of
from coxformula.frames.widening import as_typed

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def is_dask(data: object) -> bool:
    return library_of(data).startswith("dask")


def is_frame(data: object) -> bool:
    """Whether the data are columns with names."""
    return hasattr(data, "columns") or bool(getattr(getattr(data, "dtype", None), "names", None))


def _open(data: Data) -> tuple[Any, pd.Index]:
    """Something that gives each column by its label, and the labels of the rows."""
    if is_dask(data):
        raise NotImplementedError(
            "This needs the data in memory, and was given a Dask frame. "
            "Select the columns and rows that you need, and call .compute() on them."
        )
    if type(data).__name__ == "LazyFrame":
        raise DataError("The data are a LazyFrame. Call .collect() on it.")
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)  # a later sort in place must not move our rows
    elif found := frame_columns(data):
        return found
    elif isinstance(data, pd.Series):  # one row of a frame
        row = {name: as_typed(value) for name, value in as_typed(data).items()}
        frame = pd.DataFrame([row], index=[0 if data.name is None else data.name])
    elif isinstance(data, Mapping):
        return _columns_of_mapping(data)
    elif hasattr(data, "to_pandas") and is_frame(data):
        frame = data.to_pandas()
    elif isinstance(data, np.ndarray) and data.dtype.names:
        frame = pd.DataFrame(data)
    elif isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        frame = pd.DataFrame(data, dtype=object)  # or a None would turn integers into floats
    else:
        raise DataError(
            "The data must be a pandas or Polars frame, an Arrow table or a dict of columns; "
            f"got {type(data).__name__}."
        )
    return frame, frame.index


def _columns_of_mapping(data: Mapping[Any, Any]) -> tuple[dict[Any, Any], pd.Index]:
    sized = {name: values for name, values in data.items() if has_rows(values)}
    lengths = {name: len(values) for name, values in sized.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns must have one length; they have {lengths}.")
    labelled = [(name, values) for name, values in data.items() if isinstance(values, pd.Series)]
    index = labelled[0][1].index if labelled else pd.RangeIndex(max(lengths.values(), default=1))
    for name, values in labelled:
        _check_alignment(str(name), values.index, index)
    for name, values in sized.items():
        if n_dimensions(values) > 1:
            raise DataError(f"Column {name!r} must hold one value a row, and is a matrix.")
    return {name: sized.get(name, [value] * len(index)) for name, value in data.items()}, index


def n_dimensions(values: Values) -> int:
    """``np.ndim``, without converting a column of Polars or Arrow to learn it."""
    if isinstance(values, Column):
        return int(values.values.ndim)
    if library_of(values) in ("polars", "pyarrow") and hasattr(values, "__len__"):
        return 2 if is_frame(values) else 1
    return np.ndim(values)


def has_rows(values: Values) -> bool:
    return n_dimensions(values) > 0


def _check_alignment(name: str, labels: pd.Index, index: pd.Index) -> None:
    """Refuse the one case in which position and label would both seem right, and disagree."""
    if labels.equals(index) or labels.nlevels != index.nlevels:
        return
    if labels.isin(index).all() and index.isin(labels).all():
        raise DataError(
            f"{name!r} has the data's row labels in another order, so its rows are ambiguous. "
            "Pass .loc[data.index] of it to match by label, or .to_numpy() to match by position."
        )


class Table:
    """Some rows of a frame, with side arrays of the same length."""

    def __init__(self, data: Data, subset: Values = None) -> None:
        self._data, self.whole_index = _open(data)
        self._labels = list(self._data.keys())
        self.names = tuple(map(str, self._labels))
        self.positions: Array | None = None  # in the frame; None for all rows
        self.index = self.whole_index
        self._whole: dict[str, Column] = {}
        self._side: dict[str, Column] = {}
        self._borrowed: dict[str, Column] = {}
        if subset is not None:
            self.positions = self._subset_positions(subset)
            self.index = self.index[self.positions]

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._side or name in self.names

    def freeze(self, copied: Mapping[str, Array]) -> None:
        """Make sure that no later edit of the user's data reaches this table.

        ``copied`` has the values of columns of which the caller holds a copy already.
        """
        if isinstance(self._data, dict):
            self._data = {label: _snapshot(values) for label, values in self._data.items()}
        elif not _COPIES_ON_WRITE:
            self._data = {
                label: copied[str(label)]
                if str(label) in copied and values.dtype == np.float64
                else values.copy()
                for label, values in self._data.items()
            }
        self._whole = {}
        self._side = {
            name: column.take(np.arange(len(column))) for name, column in self._side.items()
        }

    def to_frame(self) -> pd.DataFrame:
        """Every row and column, for pandas."""
        if isinstance(self._data, pd.DataFrame):
            return self._data
        columns = {label: as_pandas(values) for label, values in self._data.items()}
        return pd.DataFrame({k: pd.Series(v).array for k, v in columns.items()}, self.whole_index)

    def take(self, keep: Array) -> Table:
        """The rows that a Boolean mask or an array of positions picks."""
        rows = np.flatnonzero(keep) if keep.dtype == bool else keep
        return self.at(rows if self.positions is None else self.positions[rows])

    def at(self, positions: Array | None) -> Table:
        """The rows at these positions of the frame, or all of them."""
        part = copy.copy(self)
        part.positions = positions
        part.index = self.whole_index if positions is None else self.whole_index[positions]
        return part

    def borrowing(self, names: list[str], lender: Table) -> Table:
        """These rows, with some columns taken from as many rows of another table."""
        mixed: Table = copy.copy(self)
        mixed._borrowed = self._borrowed | {name: lender.column(name) for name in names}
        return mixed

    def column(self, name: str) -> Column:
        if name in self._borrowed:
            return self._borrowed[name]
        whole = self.whole_column(name)
        return whole if self.positions is None else whole.take(self.positions)

    def missing(self, name: str) -> Array | None:
        mask = self.whole_column(name).missing
        return mask if mask is None or self.positions is None else mask[self.positions]

    def numbers(self, name: str, role: str) -> Array:
        """A column as floats, with NaN where it is missing. The role "event" allows any coding."""
        missing = self.missing(name)
        known = np.ones(len(self), dtype=bool) if missing is None else ~missing
        column, values = self.take(known).column(name), np.full(len(self), np.nan)
        if role == "event":
            values[known] = roles.event_values(column, name)
        else:
            values[known] = roles.as_vector(column, name, role, self.index[known])
        return values

    def whole_column(self, name: str) -> Column:
        """The column over every row of the frame."""
        if name in self._side:
            return self._side[name]
        if name not in self._whole:
            if name not in self.names:
                raise self.unknown_column(name)
            if self.names.count(name) > 1:
                raise DataError(f"The data have several columns called {name!r}. Rename them.")
            values = self._data[self._labels[self.names.index(name)]]
            self._whole[name] = read_column(values, name)
        return self._whole[name]

    def fits(self, values: Values) -> bool:
        """Whether an array has a value for each row of the frame, or of the rows in use."""
        return len(values) in (len(self.whole_index), len(self))

    def add(self, name: str, values: Values) -> None:
        """Add a side array, which then hides any column of that name."""
        if not has_rows(values) or not self.fits(values):
            size = f"{len(values):,} values" if has_rows(values) else repr(values)
            raise DataError(
                f"{name.removesuffix('=')!r} must be a column's name, or have one value for each "
                f"of the {len(self.whole_index):,} rows; got {size}."
            )
        is_whole = len(values) == len(self.whole_index)
        if isinstance(values, pd.Series | pd.DataFrame):
            _check_alignment(name, values.index, self.whole_index if is_whole else self.index)
        column = read_column(values, name)
        if not is_whole:
            source = np.zeros(len(self.whole_index), dtype=np.intp)
            source[self.positions] = np.arange(len(self))
            column = column.take(source)
        self._side = self._side | {name: column}

    def _subset_positions(self, subset: Values) -> Array:
        every = np.arange(len(self.whole_index))
        if not isinstance(subset, slice):
            if n_dimensions(subset) != 1:
                raise DataError("subset must be a Boolean mask or a list of row labels.")
            column = read_column(subset, "subset")
            if column.kind == "boolean":
                self.add("subset", subset)
                self._side = {}
                return every[column.values]
            if (
                len(column) == len(every) > 2
                and pd.Series(column.for_expression()).dropna().isin([0, 1]).all()
            ):
                raise DataError(
                    "subset holds only 0 and 1, which would be read as the labels of two rows. "
                    "Make it a Boolean mask, as in subset=df['flag'] == 1."
                )
        try:
            return pd.Series(every, index=self.whole_index).loc[subset].to_numpy()
        except (KeyError, TypeError):
            raise DataError(
                "subset must be a Boolean mask or labels of the data's rows, "
                f"which are {few(self.whole_index)}."
            ) from None

    def unknown_column(self, name: str) -> DataError:
        if not self.names:
            return DataError(
                f"There is no column {name!r}: results from arrays or from a saved file keep no "
                "frame. Pass the values as an array."
            )
        return DataError(
            f"The data have no column {name!r}. {nearest(name, self.names)}{self._hint(name)}"
        )

    def _hint(self, name: str) -> str:
        """How a file may have been misread, or a name mistyped."""
        if any(known != known.strip() and known.strip() == name for known in self.names):
            return " Trim the names with df.columns = df.columns.str.strip()."
        for mark, known in product(";\t|, ", self.names):
            is_joined = len(self.names) == 1 or (mark in ";\t|" and known.count(mark) > 1)
            if is_joined and mark in known and name in re.split(f'[{mark}"]', known):
                return (
                    " All names seem to sit in one column: pass the file's separator to read_csv, "
                    f"as sep={mark!r}."
                )
        top = [self.whole_index[:10], *(self._data[label][:10] for label in self._labels[:200])]
        cells = (str(cell) for part in top for cell in np.asarray(as_pandas(part), object).ravel())
        if any(name in re.split(r"[\s;|,'\"()]+", cell) for cell in cells):
            return (
                " It stands in one of the first rows. If the file has a title above its names, "
                "read it with skiprows= and the number of those lines."
            )
        within = [known for known in self.names if name in known and not known.isidentifier()]
        return f" A name with spaces or signs goes in backticks: `{within[0]}`." if within else ""


def _snapshot(values: Values) -> Any:
    if library_of(values) == "polars":
        return values.clone()
    return values.copy() if hasattr(values, "copy") else values
