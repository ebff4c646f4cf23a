"""How the numbers of a summary are written."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

# Columns of floats that have one format whatever their values, by the column's name.
_FIXED_FORMATS = {
    "z": "{:.3f}",
    "chi2": "{:.3f}",
    "df": "{:.0f}",
    "time": "{:.10g}",
    "at time": "{:.10g}",
    "groups": "{:,.0f}",
    "fewest rows": "{:,.0f}",
    "mean rows": "{:,.1f}",
    "most rows": "{:,.0f}",
}


def column_formatter(name: Hashable, column: pd.Series) -> Callable[[Any], str]:
    """The function that writes each value of a summary's column as text."""
    # A state may be numbered, but it is a label and takes no separator of thousands.
    is_count = column.dtype.kind in "iu" and name != "state"
    if is_count:
        return "{:,}".format
    if column.dtype.kind != "f":
        return str

    if str(name).startswith("P>") or name == "pvalue":
        return _p_value_in_table
    if name in _FIXED_FORMATS:
        return _FIXED_FORMATS[str(name)].format
    return _format_by_magnitude(column).format


def six_digits(value: float) -> str:
    """An integer in full, and any other number to six significant digits."""
    if isinstance(value, int):
        return str(value)
    return f"{value:.6g}"


def _p_value_in_table(value: float) -> str:
    if value < 0.001:
        return "<0.001"
    return f"{value:.3f}"


def _format_by_magnitude(column: pd.Series) -> str:
    """One format for all the values: four to six decimals, or else scientific notation."""
    magnitudes = np.abs(np.asarray(column, dtype=float))
    magnitudes = magnitudes[np.isfinite(magnitudes) & (magnitudes > 0)]
    smallest = magnitudes.min(initial=1)
    largest = magnitudes.max(initial=0)
    if smallest < 1e-5 or largest >= 1e7:
        return "{:.3e}"

    decimals_for_two_digits = 1 - np.floor(np.log10(smallest))
    n_decimals = int(np.clip(decimals_for_two_digits, 4, 6))
    return "{:." + str(n_decimals) + "f}"
