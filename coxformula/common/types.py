"""Names for the kinds of argument that users pass."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, BinaryIO, TypeAlias, TypeVar

import pandas as pd
from numpy.typing import ArrayLike, NDArray

# A pandas, Polars or Dask frame, an Arrow table, a dict of columns or a list of records.
Data: TypeAlias = Any
# A column's name, or its values in any storage.
Values: TypeAlias = Any
# What a formula's code computes with: a column, a number, text, or an object of the caller's.
Operand: TypeAlias = Any
# Terms, coefficients or constraints as text; a dict of values; a matrix R; or (R, q).
Hypothesis: TypeAlias = Any

Times: TypeAlias = ArrayLike | pd.Timedelta | Sequence[pd.Timedelta]
Labels: TypeAlias = Sequence[object] | Mapping[Hashable, object] | pd.Series
Side: TypeAlias = Mapping[str, Values]  # the columns that are passed by keyword

Sum = TypeVar("Sum")  # anything that can be added up over the parts of the data
Array: TypeAlias = NDArray[Any]
Destination: TypeAlias = str | os.PathLike[str] | BinaryIO
