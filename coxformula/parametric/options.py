"""The options of a law, checked, and with any knots placed among the event times."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from coxformula.common.messages import choice, few, warn
from coxformula.common.types import Array, Times
from coxformula.curves.base import as_times
from coxformula.design.frame import ModelFrame
from coxformula.exceptions import DataError, DataWarning
from coxformula.parametric.flexible import SPLINE_SCALES, Piecewise
from coxformula.risksets.sample import Sample

_OWNERS = {
    "breaks": "dist='piecewise'",
    "df": "dist='spline'",
    "knots": "dist='spline'",
    "scale": "an AFT law with a scale, or dist='spline'",
}


def law_options(
    family: str, dist: str, frame: ModelFrame, given: Mapping[str, Any]
) -> tuple[Any, ...]:
    given = {name: value for name, value in given.items() if value is not None}
    taken = {"piecewise": ["breaks"], "spline": ["df", "knots", "scale"]}.get(
        dist, ["scale"] * (family == "aft" and dist != "exponential")
    )
    for name in given.keys() - taken:
        raise ValueError(f"{name} has no effect on dist={dist!r}; it goes with {_OWNERS[name]}.")
    if dist == "piecewise":
        if "breaks" not in given:
            raise ValueError(
                "dist='piecewise' needs the times at which the hazard changes, as breaks=[30, 90]."
            )
        return (_checked_breaks(frame, given["breaks"]),)
    if dist == "spline":
        scale = choice("scale", given.get("scale", "hazard"), SPLINE_SCALES)
        return _knots(frame.rows_in_memory(), given.get("df"), given.get("knots")), scale
    if "scale" in given and not (
        isinstance(given["scale"], numbers.Real) and 0 < float(given["scale"]) < np.inf
    ):
        raise ValueError(f"scale must be a positive number; got {given['scale']!r}.")
    return tuple(map(float, given.values()))


def _rising(times: Times, name: str) -> Array:
    values = as_times(times, name)
    if np.any(np.diff(values, prepend=0) <= 0):
        raise ValueError(
            f"{name} must be positive and rising, without 0 or infinity; got {few(values)}."
        )
    return values


def _events_by_piece(sample: Sample, breaks: Array) -> Array:
    pieces = breaks.searchsorted(sample.stop[sample.event] * (1 - 1e-12))
    return np.bincount(pieces, minlength=len(breaks) + 1) + (sample.lower is not None)


def _checked_breaks(frame: ModelFrame, breaks: Times) -> tuple[float, ...]:
    values = _rising(breaks, "breaks")
    if empty := list(
        compress(Piecewise(values.tolist()).labels, frame.total(_events_by_piece, values) == 0)
    ):
        raise DataError(
            f"No event falls in the piece {few(empty)}, whose hazard would be zero. Drop one of "
            f"its breaks."
        )
    return tuple(values.tolist())


def _knots(sample: Sample, df: int | None, knots: Times | None) -> tuple[float, ...]:
    """In log time. An interval counts by its middle, and a weight as repeated rows."""
    times = sample.stop if sample.lower is None else (np.maximum(sample.lower, 0) + sample.stop) / 2
    rows = np.flatnonzero(sample.event & (times > 0))
    rows = rows[np.argsort(times[rows])]
    logs, weights = np.log(times[rows]), sample.case_weights()[rows]
    if len(rows) == 0 or logs[0] == logs[-1]:
        raise DataError("A spline needs events at two or more positive times.")
    if knots is not None:
        inner = np.log(_rising(knots, "knots"))
        if df not in (None, len(inner) + 1) or np.any((inner <= logs[0]) | (inner >= logs[-1])):
            raise ValueError(
                "knots must lie between the first and last event time, and take the place of df."
            )
        return (logs[0].item(), *inner.tolist(), logs[-1].item())
    df = 3 if df is None else df
    if not isinstance(df, numbers.Integral) or not 1 <= df <= 30:
        raise ValueError(f"df must be a whole number from 1 to 30; got {df!r}.")
    ends = np.cumsum(weights / weights.mean() if np.any(weights % 1) else weights)
    whole, share = np.divmod(np.linspace(0, ends[-1] - 1, df + 1), 1)
    below, above = (logs.take(ends.searchsorted(whole + k, "right"), mode="clip") for k in (0, 1))
    found = np.unique([logs[0], *(below + share * (above - below))[1:-1], logs[-1]])
    if len(found) <= df:
        warn(
            f"Tied event times make some knots coincide. They are merged, which leaves "
            f"df={len(found) - 1}.",
            DataWarning,
        )
    return tuple(found.tolist())
