"""Single-precision numbers as their user typed them: 0.1, and not 0.10000000149."""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.common.types import Array, Values
from coxformula.numerics.arrays import chunks

_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])  # all that are exact

# Between these magnitudes, rounding needs only those powers. Outside them it goes through text.
_SMALLEST_ROUNDED = 1e-13
_LARGEST_ROUNDED = 1e15


def widen_floats(value: Values) -> Values:
    """Floats of single or half precision as the doubles with the same shortest decimals.

    The value may be a scalar, a list, an array or a Series. Anything else is returned as it is.
    """
    if isinstance(value, list | tuple) and any(isinstance(item, np.floating) for item in value):
        return [widen_floats(item) for item in value]

    dtype = getattr(value, "dtype", None)
    is_narrow_float = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8
    if not is_narrow_float:
        return value

    narrow = np.ravel(value)
    wide = narrow.astype(float)
    for chunk in chunks(len(wide), cells=16_384):
        _round_to_shortest_decimal(wide[chunk], narrow[chunk])

    if isinstance(value, pd.Series):
        return pd.Series(wide, index=value.index, name=value.name)
    return wide.reshape(np.shape(value))[()]  # [()] makes a scalar of an array without axes


def _round_to_shortest_decimal(wide: Array, narrow: Array) -> None:
    """Replace each double in ``wide`` by the shortest decimal that rounds to its ``narrow`` float.

    Both have the shape (n_values,), and ``wide`` is changed in place.
    """
    magnitude = np.abs(wide)
    is_tiny = (magnitude > 0) & (magnitude < _SMALLEST_ROUNDED)
    extreme = np.flatnonzero(is_tiny | (magnitude > _LARGEST_ROUNDED))
    wide[extreme] = narrow[extreme].astype(str).astype(float)

    is_moderate = (magnitude >= _SMALLEST_ROUNDED) & (magnitude <= _LARGEST_ROUNDED)
    pending = np.flatnonzero(is_moderate & (wide != np.rint(wide)))

    # Start with the digits that the narrow type always holds, and add one until the value returns.
    n_digits = np.finfo(narrow.dtype).precision
    exponent = np.floor(np.log10(magnitude[pending])).astype(np.intp)
    n_decimals = n_digits - 1 - exponent
    while len(pending) > 0:
        scale = _POWERS_OF_TEN.take(n_decimals, mode="clip")
        rounded = np.rint(wide[pending] * scale) / scale
        is_recovered = rounded.astype(narrow.dtype) == narrow[pending]
        wide[pending[is_recovered]] = rounded[is_recovered]
        pending = pending[~is_recovered]
        n_decimals = n_decimals[~is_recovered] + 1
