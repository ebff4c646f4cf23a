"""The user's data as named columns, read by position and never changed."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from coxformula._arrays import Array
from coxformula._messages import few, nearest
from coxformula.exceptions import DataError
from coxformula.formula import roles
from coxformula.formula.column import Column, clean


def is_dask(data: object) -> bool:
    return type(data).__module__.startswith("dask")


def as_frame(data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)  # a later sort in place must not move our rows
    if is_dask(data):
        raise NotImplementedError(
            "This needs the data in memory: only CoxPHModel fits a Dask frame. "
            "Select the columns and rows that you need, and call .compute() on them."
        )
    if isinstance(data, pd.Series):  # one row of a frame
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if isinstance(data, Mapping):
        return _frame_of_mapping(data)
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # Polars converts through pyarrow, which may be absent
            return pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data)
    raise DataError(
        "The data must be a pandas or Polars frame, an Arrow table or a dict of columns; "
        f"got {type(data).__name__}."
    )


def _frame_of_mapping(data: Mapping[Any, Any]) -> Any:
    lengths = {name: len(values) for name, values in data.items() if np.ndim(values)}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns must have one length; they have {lengths}.")
    labelled = [(name, values) for name, values in data.items() if isinstance(values, pd.Series)]
    index = labelled[0][1].index if labelled else pd.RangeIndex(max(lengths.values(), default=1))
    for name, values in labelled:
        _check_alignment(str(name), values.index, index)
    columns = {
        name: values.array if isinstance(values, pd.Series) else values
        for name, values in data.items()
    }
    for name, values in columns.items():
        if np.ndim(values) > 1:
            raise DataError(f"Column {name!r} must hold one value a row, and is a matrix.")
    return pd.DataFrame(columns, index=index)


def _check_alignment(name: str, labels: Any, index: Any) -> None:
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

    def __init__(self, data: Any, subset: Any = None) -> None:
        self.frame = as_frame(data)
        self._labels = self.frame.columns.tolist()
        self.names = tuple(map(str, self._labels))
        self.positions: Array | None = None  # in the frame; None for all rows
        self.index = self.frame.index
        self._whole: dict[str, Column] = {}
        self._side: dict[str, Column] = {}
        if subset is not None:
            self.positions = self._subset_positions(subset)
            self.index = self.index[self.positions]

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._side or name in self.names

    def take(self, keep: Array) -> Table:
        """The rows that a Boolean mask or an array of positions picks."""
        rows = np.flatnonzero(keep) if keep.dtype == bool else keep
        return self.at(rows if self.positions is None else self.positions[rows])

    def at(self, positions: Array | None) -> Table:
        """The rows at these positions of the frame, or all of them."""
        part = copy.copy(self)
        part.positions = positions
        part.index = self.frame.index if positions is None else self.frame.index[positions]
        return part

    def column(self, name: str) -> Column:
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
                raise unknown_column(name, self.names)
            if self.names.count(name) > 1:
                raise DataError(f"The data have several columns called {name!r}. Rename them.")
            values = self.frame[self._labels[self.names.index(name)]]
            self._whole[name] = clean(values, name)
        return self._whole[name]

    def fits(self, values: Any) -> bool:
        """Whether an array has a value for each row of the frame, or of the rows in use."""
        return len(values) in (len(self.frame), len(self))

    def add(self, name: str, values: Any) -> None:
        """Add a side array, which then hides any column of that name."""
        if np.ndim(values) == 0 or not self.fits(values):
            size = f"{len(values):,} values" if np.ndim(values) else repr(values)
            raise DataError(
                f"{name.removesuffix('=')!r} must be a column's name, or have one value for each "
                f"of the {len(self.frame):,} rows; got {size}."
            )
        is_whole = len(values) == len(self.frame)
        if isinstance(values, pd.Series | pd.DataFrame):
            _check_alignment(name, values.index, self.frame.index if is_whole else self.index)
        column = clean(values, name)
        if not is_whole:
            source = np.zeros(len(self.frame), dtype=np.intp)
            source[self.positions] = np.arange(len(self))
            column = column.take(source)
        self._side = self._side | {name: column}

    def _subset_positions(self, subset: Any) -> Array:
        every = np.arange(len(self.frame))
        if not isinstance(subset, slice):
            if np.ndim(subset) != 1:
                raise DataError("subset must be a Boolean mask or a list of row labels.")
            column = clean(subset, "subset")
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
            return pd.Series(every, index=self.frame.index).loc[subset].to_numpy()
        except (KeyError, TypeError):
            raise DataError(
                "subset must be a Boolean mask or labels of the data's rows, "
                f"which are {few(self.frame.index)}."
            ) from None


def unknown_column(name: str, names: tuple[str, ...]) -> DataError:
    if not names:
        return DataError(
            f"There is no column {name!r}: results from arrays or from a saved file keep no "
            "frame. Pass the values as an array."
        )
    message = f"The data have no column {name!r}. {nearest(name, names)}"
    within = [known for known in names if name in known and not known.isidentifier()]
    if len(names) == 1 and within and any(mark in names[0] for mark in ";\t|, "):
        message += " All names seem to sit in one column: pass the file's separator to read_csv."
    elif any(known != known.strip() and known.strip() == name for known in names):
        message += " Trim the names with df.columns = df.columns.str.strip()."
    elif within:
        message += f" A name with spaces or signs goes in backticks: `{within[0]}`."
    return DataError(message)
