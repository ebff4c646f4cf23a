"""Type aliases, most of them for the kinds of argument that users pass."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, BinaryIO, TypeAlias, TypeVar

import pandas as pd
from numpy.typing import ArrayLike, NDArray

# A NumPy array of any shape and dtype. Docstrings give the shapes.
Array: TypeAlias = NDArray[Any]

# A pandas, Polars or Dask frame, an Arrow table, a dict of columns or a list of records.
Data: TypeAlias = Any

# A column's name, or its values in any storage.
Values: TypeAlias = Any

# The columns that are passed by keyword and not in the formula, such as weights=, by that keyword.
KeywordColumns: TypeAlias = Mapping[str, Values]

# What a formula's code computes with: a column, a number, text, or an object of the caller's.
Operand: TypeAlias = Any

# A linear hypothesis R b = q: terms, coefficients or constraints as text; a dict of values; the
# matrix R; or the pair (R, q).
Hypothesis: TypeAlias = Any

# One time or several, as numbers or durations.
Times: TypeAlias = ArrayLike | pd.Timedelta | Sequence[pd.Timedelta]

# New labels, either in order or by the old label.
Labels: TypeAlias = Sequence[object] | Mapping[Hashable, object] | pd.Series

# A path, or a file that is open in binary mode.
Destination: TypeAlias = str | os.PathLike[str] | BinaryIO

# Any result that can be added up over the partitions of the data.
Sum = TypeVar("Sum")
