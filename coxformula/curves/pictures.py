"""The contents of a plot of curves: the lines, bands, censor marks and numbers at risk.

The numbers are computed here, and ``coxformula.graphics`` draws them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from coxformula.common.messages import check_choice
from coxformula.common.pictures import Picture, RiskTable, Trace
from coxformula.common.types import Array, Times
from coxformula.curves.base import CurveSet, prepend_plot_start
from coxformula.curves.stateset import StateSet
from coxformula.frames.times import as_times
from coxformula.risksets.counts import RiskCounts

_MAX_CURVES = 1000
_MAX_DEFAULT_BANDS = 6
_MAX_DEFAULT_CENSOR_MARKS = 500  # on one curve
_N_HAZARD_POINTS = 400
_MIN_AT_RISK_FOR_HAZARD = 10


@dataclass(frozen=True)
class _Scale:
    """A scale on which survival can be plotted.

    Attributes
    ----------
    axis_label : str
    transform : callable
        Takes survival probabilities to this scale.
    value_range : pair or None
        The ends of the vertical axis. None leaves them, or one of them, to matplotlib.
    in_log_time : bool
        Whether it is drawn against log time, which makes one family of distributions straight.
    """

    axis_label: str
    transform: Callable[[Array], Array]
    value_range: tuple[float, float | None] | None = None
    in_log_time: bool = False

    def apply(self, survival: Array) -> Array:
        """Survival on this scale, with NaN in place of infinite values."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return _nan_unless_finite(self.transform(survival))


_SCALES = {
    "survival": _Scale("Survival probability", lambda s: s, value_range=(0, 1.02)),
    "failure": _Scale("Probability of failure", lambda s: 1 - s, value_range=(0, 1.02)),
    "cumhaz": _Scale("Cumulative hazard", lambda s: -np.log(s), value_range=(0, None)),
    "loglog": _Scale("log(-log S)", lambda s: np.log(-np.log(s)), in_log_time=True),
    "logodds": _Scale("Log-odds of failure", lambda s: np.log((1 - s) / s), in_log_time=True),
    "probit": _Scale("Probit of failure", lambda s: -ndtri(s), in_log_time=True),
}


def _nan_unless_finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def survival_picture(
    curves: CurveSet,
    *,
    kind: str,
    ci: bool | None,
    z: float,
    conf_type: str,
    censor_marks: bool | None,
) -> Picture:
    """Survival curves on the scale ``kind``. The options are as in `SurvivalCurves.plot`."""
    kind = check_choice("kind", kind, [*_SCALES, "hazard"])
    if len(curves) > _MAX_CURVES:
        raise ValueError(f"A plot takes up to {_MAX_CURVES:,} curves; got {len(curves):,}.")
    scale = _SCALES[kind]
    if ci is None:
        ci = len(curves) <= _MAX_DEFAULT_BANDS and not scale.in_log_time

    traces = []
    for curve, times in enumerate(curves.times_to_draw(scale.in_log_time)):
        columns = curves.survival_columns(np.full(len(times), curve), times, z, conf_type)
        if kind == "cumhaz":  # read directly, since survival underflows where it is large
            values = _nan_unless_finite(columns["cumhaz"])
        else:
            values = scale.apply(columns["survival"])

        band = None
        if ci:
            band = (scale.apply(columns["lower"]), scale.apply(columns["upper"]))

        marks = None
        if censor_marks:
            marks = _censor_marks(curves, curve, scale, max_marks=np.inf)
        elif censor_marks is None and curves.is_from_counts:
            marks = _censor_marks(curves, curve, scale, max_marks=_MAX_DEFAULT_CENSOR_MARKS)
        traces.append(Trace(times, values, confidence_band=band, censor_marks=marks))

    return Picture(
        labels=curves.labels,
        traces=traces,
        ylabel=scale.axis_label,
        ylim=scale.value_range,
        is_smooth=curves.is_smooth,
        in_log_time=scale.in_log_time,
    )


def _censor_marks(
    curves: CurveSet,
    curve: int,
    scale: _Scale,
    max_marks: float,
) -> tuple[Array, Array] | None:
    """The times and heights of a curve's censor marks; None if there are none, or too many."""
    counts = _require_counts(curves.risk_counts())
    times = counts.censoring_times(curves.strata[curve])
    plot_start = max(curves.landmark, 0) if scale.in_log_time else curves.landmark
    times = times[times > plot_start]
    if not 0 < len(times) <= max_marks:
        return None

    cumhaz, _ = curves.cumhaz_at(np.full(len(times), curve), times, with_se=False)
    return times, scale.apply(np.exp(-cumhaz))


def hazard_picture(curves: CurveSet, bandwidth: float | None, wants_band_or_marks: bool) -> Picture:
    """The hazard rates of survival curves, over their follow-up."""
    if wants_band_or_marks or len(curves) > _MAX_CURVES:
        raise ValueError(
            "A plot of hazards takes no confidence band or censor marks, and up to "
            f"{_MAX_CURVES:,} curves."
        )
    first_time = max(curves.first_time(), curves.landmark)
    times = np.linspace(first_time, np.nanmax(curves.last_times()), _N_HAZARD_POINTS)
    hazards = curves.hazard_table(times, bandwidth)

    # A smoothed hazard is left out where few are at risk, or its noise would dominate the plot.
    counts = curves.risk_counts()
    if counts is not None and not curves.is_smooth:
        n_risk = counts.n_risk_for_plot(curves.strata, times)
        least_n_risk = np.minimum(_MIN_AT_RISK_FOR_HAZARD, n_risk.max(axis=1, keepdims=True) / 4)
        hazards[n_risk < least_n_risk] = np.nan

    return Picture(
        labels=curves.labels,
        traces=[
            Trace(times, _nan_unless_finite(hazard), confidence_band=None) for hazard in hazards
        ],
        ylabel="Hazard" if curves.is_smooth else "Smoothed hazard",
        ylim=(0, None),
        is_smooth=True,
    )


def states_picture(
    curves: StateSet,
    state_codes: Array,
    *,
    stacked: bool,
    ci: bool | None,
    z: float,
    conf_type: str,
) -> Picture:
    """The probabilities of some states, with the traces in order of curve and then of state.

    The options are those of `StateCurves.plot`.
    """
    n_curves = len(curves.labels)
    if ci is None:
        ci = not stacked and n_curves * len(state_codes) <= _MAX_DEFAULT_BANDS

    traces = []
    for curve in range(n_curves):
        times = prepend_plot_start(curves.default_times(curve), curves.first_time(curve))
        columns = curves.probability_columns(curve, times, z, conf_type)
        for code in state_codes:
            band = (columns["lower"][:, code], columns["upper"][:, code]) if ci else None
            traces.append(Trace(times, columns["probability"][:, code], confidence_band=band))

    return Picture(
        labels=curves.labels,
        traces=traces,
        ylabel="Probability",
        ylim=(0, 1) if stacked else (0, None),
    )


def _require_counts(counts: RiskCounts | None) -> RiskCounts:
    if counts is None:
        raise ValueError(
            "These curves have no numbers at risk or censoring times: they are predicted "
            "states, or follow covariate paths, or their fit's rows are not in memory."
        )
    return counts


def risk_table(
    counts: RiskCounts | None,
    strata: Array,
    at_risk: bool | Times | None,
) -> RiskTable | None:
    """The numbers at risk, with a row for each of ``strata``; None if they are not asked for.

    ``at_risk`` is True for the ticks of the axis, or holds the times.
    """
    if at_risk is False or at_risk is None:
        return None
    times = None if at_risk is True else as_times(at_risk, "at_risk")
    return RiskTable(times, numbers=partial(_require_counts(counts).n_risk_for_plot, strata))


def survival_risk_table(curves: CurveSet, at_risk: bool | Times) -> RiskTable | None:
    """The numbers at risk under survival curves; None if they are not asked for.

    A Kaplan-Meier curve has its own row. A model's curve has no subjects of its own, so each
    stratum is counted once, in a row that is named to say so.
    """
    if at_risk is False:
        return None
    counts = curves.risk_counts()
    by_curve = risk_table(counts, curves.strata, at_risk)
    if by_curve is None or curves.is_from_counts:
        return by_curve

    assert counts is not None
    strata, first_curves = np.unique(curves.strata, return_index=True)
    if counts.grid.n_strata == 1:
        names = ["All rows"]
    else:
        names = [f"Stratum of {label}" for label in curves.labels[first_curves]]
    return RiskTable(by_curve.times, numbers=partial(counts.n_risk_for_plot, strata), names=names)
