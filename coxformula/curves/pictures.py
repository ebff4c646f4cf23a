"""What a plot of curves shows: on their own scale, or on one that makes a law straight."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from coxformula.common.messages import choice
from coxformula.common.pictures import Picture, RiskTable, Trace
from coxformula.common.types import Array, Times
from coxformula.curves.base import CurveSet, as_times
from coxformula.risksets.counts import RiskCounts

_SCALES: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "survival": ("Survival probability", lambda s: s),
    "failure": ("Probability of failure", lambda s: 1 - s),
    "cumhaz": ("Cumulative hazard", lambda s: -np.log(s)),
    "loglog": ("log(-log S)", lambda s: np.log(-np.log(s))),
    "logodds": ("Log-odds of failure", lambda s: np.log((1 - s) / s)),
    "probit": ("Probit of failure", lambda s: -ndtri(s)),
}
_IN_LOG_TIME = ("loglog", "logodds", "probit")
_MOST_CURVES = 1000


def picture_of(
    curves: CurveSet,
    kind: str,
    ci: bool | None,
    alpha: float,
    conf_type: str,
    censor_marks: bool | None,
) -> Picture:
    kind = choice("kind", kind, [*_SCALES, "hazard"])
    if len(curves) > _MOST_CURVES:
        raise ValueError(f"A plot takes up to {_MOST_CURVES:,} curves; got {len(curves):,}.")
    in_log_time, traces = kind in _IN_LOG_TIME, []
    ci = len(curves) <= 6 and not in_log_time if ci is None else ci
    for place, times in enumerate(curves.times_to_draw(in_log_time)):
        band = curves.bands(np.full(len(times), place), times, alpha, conf_type)
        values = _finite(band["cumhaz"]) if kind == "cumhaz" else _scaled(kind, band["survival"])
        limits = (_scaled(kind, band["lower"]), _scaled(kind, band["upper"])) if ci else None
        traces.append(Trace(times, values, limits))
        if censor_marks or (censor_marks is None and curves.marks_censoring):
            traces[-1].marks = _censor_marks(curves, place, kind, np.inf if censor_marks else 500)
    value_range = None if in_log_time else (0, None) if kind == "cumhaz" else (0, 1.02)
    return Picture(
        curves.labels, traces, _SCALES[kind][0], value_range, curves.is_smooth, in_log_time
    )


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _scaled(kind: str, survival: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return _finite(_SCALES[kind][1](survival))


def _checked_counts(counts: RiskCounts | None) -> RiskCounts:
    if counts is None:
        raise ValueError(
            "These curves have no numbers at risk or censoring times: they are predicted "
            "states, or follow covariate paths, or their fit's rows are not in memory."
        )
    return counts


def _censor_marks(
    curves: CurveSet, place: int, kind: str, most: float
) -> tuple[Array, Array] | None:
    times = _checked_counts(curves.risk_counts()).censoring_times(curves.strata[place])
    times = times[times > max(curves.landmark, 0 if kind in _IN_LOG_TIME else -np.inf)]
    if not 0 < len(times) <= most:
        return None
    cumhaz = curves.evaluate(np.full(len(times), place), times, False)[0]
    return times, _scaled(kind, np.exp(-cumhaz))


def risk_table_of(
    counts: RiskCounts | None, strata: Array, at_risk: bool | Times | None
) -> RiskTable | None:
    if at_risk is False or at_risk is None:
        return None
    times = None if at_risk is True else as_times(at_risk, "at_risk")
    return RiskTable(times, partial(_checked_counts(counts).as_displayed, strata))


def pooled_risk_table(curves: CurveSet, at_risk: bool | Times) -> RiskTable | None:
    """A model's curve has no rows of its own. Count each stratum once, and say so."""
    strata, first = np.unique(curves.strata, return_index=True)
    counts = _checked_counts(curves.risk_counts())
    names = (
        ["All rows"]
        if counts.grid.n_strata == 1
        else [f"Stratum of {label}" for label in curves.labels[first]]
    )
    table = risk_table_of(counts, strata, at_risk)
    return table and replace(table, names=names)


def hazard_picture(curves: CurveSet, bandwidth: float | None, has_extras: bool) -> Picture:
    if has_extras or len(curves) > _MOST_CURVES:
        raise ValueError(
            f"A plot of hazards takes no band or censor marks, and up to {_MOST_CURVES:,} curves."
        )
    first = max(curves.first_time(), curves.landmark)
    times = np.linspace(first, np.nanmax(curves.last_times()), 400)
    table, counts = curves.hazard_table(times, bandwidth), curves.risk_counts()
    if counts is not None and not curves.is_smooth:  # the last few rows would dominate the plot
        n_risk = counts.as_displayed(curves.strata, times)
        table[n_risk < np.minimum(10, n_risk.max(axis=1, keepdims=True) / 4)] = np.nan
    traces = [Trace(times, _finite(row), None) for row in table]
    return Picture(
        curves.labels, traces, "Hazard" if curves.is_smooth else "Smoothed hazard", (0, None), True
    )
