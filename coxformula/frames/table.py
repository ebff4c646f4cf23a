"""The user's data as named columns, read by position and never changed."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values, suggest_names
from coxformula.common.types import Array, Data, Values
from coxformula.exceptions import DataError
from coxformula.frames import roles
from coxformula.frames.column import Column
from coxformula.frames.dtypes import read_column
from coxformula.frames.foreign import as_pandas, library_of
from coxformula.frames.sources import (
    check_alignment,
    has_rows,
    n_dimensions,
    open_data,
)

_PANDAS_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class Table:
    """Some rows of the user's frame, with any arrays that were passed beside it.

    A column is converted when it is first asked for, and then cached.

    Parameters
    ----------
    data : frame, dict of columns or list of records
        Any container that ``sources.open_data`` takes.
    subset : array_like or slice, optional
        The rows in use, as a Boolean mask or as row labels. By default, all rows.

    Attributes
    ----------
    names : tuple of str
        The names of the frame's columns.
    frame_index : pandas.Index
        The labels of all the frame's rows.
    positions : ndarray of int, shape (n_rows,), or None
        The positions in the frame of the rows in use. None stands for all rows.
    index : pandas.Index
        The labels of the rows in use.
    """

    def __init__(self, data: Data, subset: Values = None) -> None:
        self._data, self.frame_index = open_data(data)
        self._column_keys = list(self._data.keys())  # these need not be text
        self.names = tuple(map(str, self._column_keys))

        # The first two cover all the frame's rows, and the third the rows in use.
        self._cached_columns: dict[str, Column] = {}
        self._added_columns: dict[str, Column] = {}
        self._substituted_columns: dict[str, Column] = {}

        self.positions: Array | None = None
        self.index = self.frame_index
        if subset is not None:
            self.positions = self._subset_positions(subset)
            self.index = self.frame_index[self.positions]

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._added_columns or name in self.names

    # Rows

    def take(self, keep: Array) -> Table:
        """A table of those rows in use that a Boolean mask or an array of positions selects."""
        rows = np.flatnonzero(keep) if keep.dtype == bool else keep
        if self.positions is None:
            return self.at(rows)
        return self.at(self.positions[rows])

    def at(self, positions: Array | None) -> Table:
        """A table of the rows at these positions of the whole frame; for None, of all its rows."""
        index = self.frame_index if positions is None else self.frame_index[positions]
        return self._view(positions, index, self._substituted_columns)

    def with_columns_from(self, names: list[str], source: Table) -> Table:
        """A table of the same rows, with the named columns taken from another of equal length.

        The substitution is seen only by ``column``.
        """
        substitutes = {name: source.column(name) for name in names}
        return self._view(self.positions, self.index, self._substituted_columns | substitutes)

    def _view(
        self,
        positions: Array | None,
        index: pd.Index,
        substituted_columns: dict[str, Column],
    ) -> Table:
        """Another table on the same data, which shares the cache of converted columns."""
        view: Table = copy.copy(self)
        view.positions = positions
        view.index = index
        view._substituted_columns = substituted_columns
        return view

    def _subset_positions(self, subset: Values) -> Array:
        """The positions of the rows that a Boolean mask, row labels or a slice of them selects."""
        n_rows = len(self.frame_index)
        all_positions = np.arange(n_rows)

        if not isinstance(subset, slice):
            if n_dimensions(subset) != 1:
                raise DataError("subset must be a Boolean mask or a list of row labels.")
            column = read_column(subset, "subset")
            if column.kind == "boolean":
                self._check_matches_rows("subset", subset)
                return all_positions[column.values]
            if len(column) == n_rows and n_rows > 2 and _holds_only_0_and_1(column):
                raise DataError(
                    "subset holds only 0 and 1, which would be read as the labels of two rows. "
                    "Make it a Boolean mask, as in subset=df['flag'] == 1."
                )

        try:
            return pd.Series(all_positions, index=self.frame_index).loc[subset].to_numpy()
        except (KeyError, TypeError):
            raise DataError(
                "subset must be a Boolean mask or labels of the data's rows, "
                f"which are {format_values(self.frame_index)}."
            ) from None

    # Columns

    def column(self, name: str) -> Column:
        """The named column, for the rows in use."""
        if name in self._substituted_columns:
            return self._substituted_columns[name]
        column = self.frame_column(name)
        return column if self.positions is None else column.take(self.positions)

    def frame_column(self, name: str) -> Column:
        """The named column, for all the frame's rows."""
        if name in self._added_columns:
            return self._added_columns[name]
        if name in self._cached_columns:
            return self._cached_columns[name]

        if name not in self.names:
            raise self.unknown_column(name)
        if self.names.count(name) > 1:
            raise DataError(f"The data have several columns called {name!r}. Rename them.")
        key = self._column_keys[self.names.index(name)]
        column = read_column(self._data[key], name)
        self._cached_columns[name] = column
        return column

    def missing(self, name: str) -> Array | None:
        """Where the column is missing, shape (n_rows,). None if it is complete in the frame."""
        mask = self.frame_column(name).missing
        if mask is None or self.positions is None:
            return mask
        return mask[self.positions]

    def numbers(self, name: str, role: str) -> Array:
        """A column as floats, shape (n_rows,), with NaN where it is missing.

        ``role`` is a phrase for messages, such as "a time".
        """
        missing = self.missing(name)
        is_observed = np.ones(len(self), dtype=bool) if missing is None else ~missing
        column = self.take(is_observed).column(name)

        values = np.full(len(self), np.nan)
        values[is_observed] = roles.as_vector(column, name, role, self.index[is_observed])
        return values

    def to_frame(self) -> pd.DataFrame:
        """All the frame's rows and columns, as a pandas frame."""
        if isinstance(self._data, pd.DataFrame):
            return self._data
        arrays = {key: pd.Series(as_pandas(values)).array for key, values in self._data.items()}
        return pd.DataFrame(arrays, index=self.frame_index)

    # Arrays that are passed beside the frame

    def matches_length(self, values: Values) -> bool:
        """Whether an array has a value for each row of the frame, or for each row in use."""
        return len(values) in (len(self.frame_index), len(self))

    def add(self, name: str, values: Values) -> None:
        """Add an array as a column, which then hides any column of that name in the frame."""
        self._check_matches_rows(name, values)
        column = read_column(values, name)

        if len(values) != len(self.frame_index):
            # The rows that are not in use get the first value, as a filler.
            source_rows = np.zeros(len(self.frame_index), dtype=np.intp)
            source_rows[self.positions] = np.arange(len(self))
            column = column.take(source_rows)

        # A new dict, because views of this table share the old one.
        self._added_columns = self._added_columns | {name: column}

    def _check_matches_rows(self, name: str, values: Values) -> None:
        """Refuse an array of the wrong length, or with the row labels in another order."""
        if not has_rows(values) or not self.matches_length(values):
            description = f"{len(values):,} values" if has_rows(values) else repr(values)
            raise DataError(
                f"{name.removesuffix('=')!r} must be a column's name, or have one value for each "
                f"of the {len(self.frame_index):,} rows; got {description}."
            )
        if isinstance(values, pd.Series | pd.DataFrame):
            covers_frame = len(values) == len(self.frame_index)
            check_alignment(name, values.index, self.frame_index if covers_frame else self.index)

    def detach_from_user_data(self, copied: Mapping[str, Array]) -> None:
        """Make sure that no later edit of the user's data reaches this table.

        ``copied`` has the values of columns of which the caller holds a copy already.
        """
        if isinstance(self._data, dict):
            self._data = {key: _copy_of(values) for key, values in self._data.items()}
        elif not _PANDAS_COPIES_ON_WRITE:
            copies = {}
            for key, series in self._data.items():
                is_copied = str(key) in copied and series.dtype == np.float64
                copies[key] = copied[str(key)] if is_copied else series.copy()
            self._data = copies

        # Converted columns may be views of the user's arrays. Taking every row makes a copy.
        self._cached_columns = {}
        self._added_columns = {
            name: column.take(np.arange(len(column)))
            for name, column in self._added_columns.items()
        }

    # A name that is not a column

    def unknown_column(self, name: str) -> DataError:
        """The error for a name that is not a column, with the likely cause."""
        if not self.names:
            return DataError(
                f"There is no column {name!r}: results from arrays or from a saved file keep no "
                "frame. Pass the values as an array."
            )
        message = f"The data have no column {name!r}. {suggest_names(name, self.names)}"
        hint = self._unknown_column_hint(name)
        return DataError(message if hint is None else f"{message} {hint}")

    def _unknown_column_hint(self, name: str) -> str | None:
        """A sentence on how a file may have been misread, or the name mistyped."""
        if any(column != name and column.strip() == name for column in self.names):
            return "Trim the names with df.columns = df.columns.str.strip()."

        separator = _unsplit_separator(name, self.names)
        if separator is not None:
            return (
                "All names seem to sit in one column: pass the file's separator to read_csv, "
                f"as sep={separator!r}."
            )

        if self._occurs_in_first_rows(name):
            return (
                "It stands in one of the first rows. If the file has a title above its names, "
                "read it with skiprows= and the number of those lines."
            )

        for column in self.names:
            if name in column and not column.isidentifier():
                return f"A name with spaces or signs goes in backticks: `{column}`."
        return None

    def _occurs_in_first_rows(self, word: str) -> bool:
        """Whether the word is in the first ten rows, among the labels or the first 200 columns."""
        heads = [self._data[key][:10] for key in self._column_keys[:200]]
        for head in [self.frame_index[:10], *heads]:
            for cell in np.asarray(as_pandas(head), dtype=object).ravel():
                if word in re.split(r"[\s;|,'\"()]+", str(cell)):
                    return True
        return False


def _unsplit_separator(name: str, column_names: tuple[str, ...]) -> str | None:
    """The separator, if ``name`` is part of a header that was not split, such as "id;time;x"."""
    for separator in ";\t|, ":
        for header in column_names:
            # Commas and spaces are common within a name, so they count only in a lone column.
            has_several = separator in ";\t|" and header.count(separator) > 1
            is_unsplit = separator in header and (len(column_names) == 1 or has_several)
            if is_unsplit and name in re.split(f'[{separator}"]', header):
                return separator
    return None


def _holds_only_0_and_1(column: Column) -> bool:
    values = pd.Series(column.for_expression())
    return bool(values.dropna().isin([0, 1]).all())


def _copy_of(values: Values) -> Values:
    """A copy of a column in any storage. One that cannot be changed, as in Arrow, needs none."""
    if library_of(values) == "polars":
        return values.clone()
    return values.copy() if hasattr(values, "copy") else values
