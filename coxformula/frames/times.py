"""The times that a user passes as arguments, such as ``times=`` and ``tau=``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values
from coxformula.common.types import Array, Times
from coxformula.frames.widening import widen_floats


def as_times(times: Times, name: str = "times") -> Array:
    """A user's times as floats, shape (n_times,). Durations are converted to days.

    ``name`` is the argument's name, for the error message.
    """
    values = np.asarray(widen_floats(times))
    values = np.atleast_1d(widen_floats(values))
    if values.dtype.kind == "m" or pd.api.types.infer_dtype(values.ravel()) == "timedelta":
        values = np.asarray(pd.to_timedelta(values) / pd.Timedelta(days=1))

    is_numeric_vector = values.dtype.kind in "iuf" and values.ndim == 1
    invalid = values[~np.isfinite(values)] if is_numeric_vector else values.ravel()
    if len(invalid) or not is_numeric_vector:
        raise ValueError(
            f"{name} must be finite numbers or durations, in a flat list; got "
            f"{format_values(invalid)}."
        )
    return values.astype(float)


def as_time(time: Any, name: str) -> float:
    """A user's single time as a float. ``name`` is the argument's name, for the error message."""
    if np.ndim(time):
        raise ValueError(f"{name} must be one time; got {len(time)}.")
    return float(as_times(time, name)[0])


def as_horizon(tau: Times | None) -> float:
    """The upper end ``tau`` of a restricted mean, as a positive float."""
    horizon = as_time(tau, "tau")
    if horizon <= 0:
        raise ValueError(f"tau must be positive; got {horizon:g}.")
    return horizon
