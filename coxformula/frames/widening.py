"""Single-precision numbers as their user typed them: 0.1, and not 0.10000000149."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.types import Array, Values
from coxformula.numerics.arrays import chunks

_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])  # all that are exact


def as_typed(value: Values) -> Any:
    """A value with any short floats in it widened. Anything else is returned as it is."""
    if isinstance(value, list | tuple) and any(isinstance(item, np.floating) for item in value):
        return [as_typed(item) for item in value]
    dtype = getattr(value, "dtype", None)
    if not (isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8):
        return value
    narrow = np.ravel(value)
    wide = narrow.astype(float)
    for part in chunks(len(wide), cells=16_384):
        _shorten(wide[part], narrow[part])
    if isinstance(value, pd.Series):
        return pd.Series(wide, value.index, name=value.name)
    return wide.reshape(np.shape(value))[()]


def _shorten(wide: Array, narrow: Array) -> None:
    """Replace each fraction by the shortest decimal that rounds to it, in place."""
    size = np.abs(wide)
    extreme = np.flatnonzero(((size > 0) & (size < 1e-13)) | (size > 1e15))
    wide[extreme] = narrow[extreme].astype(str).astype(float)
    pending = np.flatnonzero((size >= 1e-13) & (size <= 1e15) & (wide != np.rint(wide)))
    fewest_digits = np.finfo(narrow.dtype).precision
    decimals = fewest_digits - 1 - np.floor(np.log10(size[pending])).astype(np.intp)
    while len(pending):
        scale = _POWERS_OF_TEN.take(decimals, mode="clip")
        rounded = np.rint(wide[pending] * scale) / scale
        fits = rounded.astype(narrow.dtype) == narrow[pending]
        wide[pending[fits]] = rounded[fits]
        pending, decimals = pending[~fits], decimals[~fits] + 1
