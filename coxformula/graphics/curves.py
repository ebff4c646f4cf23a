"""Survival curves, on their own scale or on one that makes a law straight."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.transforms import blended_transform_factory
from scipy.special import ndtri

from coxformula.common.messages import choice
from coxformula.curves.base import SurvivalCurves, as_times
from coxformula.graphics.axes import add_legend, chosen_labels, label_log_axis, new_figure
from coxformula.numerics.arrays import Array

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


def plot_curves(
    curves: SurvivalCurves,
    ax: Any,
    kind: str,
    ci: bool | None,
    alpha: float,
    conf_type: str,
    censor_marks: bool | None,
    at_risk: Any,
    labels: Any,
    legend: bool,
    line_options: dict[str, Any],
) -> Any:
    kind = choice("kind", kind, _SCALES)
    if isinstance(ax, str):
        raise TypeError(f"The first argument is the Axes. Write plot(kind={ax!r}).")
    if len(curves) > _MOST_CURVES:
        raise ValueError(f"A plot takes up to {_MOST_CURVES:,} curves; got {len(curves):,}.")
    names = chosen_labels(line_options.pop("label", labels), curves.labels.tolist())
    in_log_time, wants_table = kind in _IN_LOG_TIME, at_risk is not False and at_risk is not None
    if (wants_table or censor_marks) and curves._risk_counts() is None:
        raise ValueError(
            "These curves have no numbers at risk or censoring times: they follow covariate "
            "paths, or their fit's rows are not in memory."
        )
    ci = len(curves) <= 6 and not in_log_time if ci is None else ci
    times = _times_to_draw(curves, in_log_time)
    bands = [curves._bands(np.full(len(t), i), t, alpha, conf_type) for i, t in enumerate(times)]
    if ax is None:
        ax = new_figure(size=(6.0, 4.0 + wants_table * 0.2 * (len(curves) + 1)))
    colors = line_options.pop("color", None)
    lines = []
    for place, (x, band) in enumerate(zip(times, bands)):
        style = {"drawstyle": "default" if curves._is_smooth else "steps-post", "linewidth": 1.6}
        style["color"] = colors[place % len(colors)] if isinstance(colors, list) else colors
        if "lw" in line_options:
            del style["linewidth"]
        y = band["cumhaz"] if kind == "cumhaz" else _scaled(kind, band["survival"])
        lines += ax.plot(x, _finite(y), label=names[place], **style | line_options)
        color = lines[-1].get_color()
        if ci:
            lower, upper = (_scaled(kind, band[limit]) for limit in ("lower", "upper"))
            _draw_band(ax, x, lower, upper, color, curves._is_smooth)
        if censor_marks or (censor_marks is None and curves._marks_censoring):
            _mark_censoring(ax, curves, place, kind, color, np.inf if censor_marks else 500)
    _label_axes(ax, kind, min((x[0] for x in times if len(x)), default=0))
    is_named = labels is not None or len(ax.get_legend_handles_labels()[0]) > 1
    if legend and (len(curves) > 1 or is_named) and len(curves) <= 20:
        add_legend(ax, lines, curves.labels.name if labels is None else None)
    if wants_table:
        _draw_numbers_at_risk(ax, curves, at_risk, lines)
    return ax


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _scaled(kind: str, survival: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return _finite(_SCALES[kind][1](survival))


def _times_to_draw(curves: Any, in_log_time: bool) -> list[Array]:
    if curves._is_smooth:
        first, last = curves._follow_up
        grid = np.geomspace(first, last, 200) if in_log_time else np.linspace(0, last, 400)
        return [grid] * len(curves)
    owner, steps = curves._own_times()
    each = np.split(steps, np.searchsorted(owner, np.arange(1, len(curves))))
    every = []
    for own, last in zip(each, curves._last_times()):
        times = np.append(own, last) if not len(own) or last > own[-1] else own
        # Just before 0, so that the curve starts from 1 even with an event at 0.
        opening = min(times[0] - 1e-9 * abs(times[0]), 0) - (times[0] == 0) * 1e-300
        every.append(times[times > 0] if in_log_time else np.append(opening, times))
    return every


def _draw_band(ax: Any, x: Array, lower: Array, upper: Array, color: Any, smooth: bool) -> None:
    if not smooth:  # corners of our own, so that a band runs right up to a time with no limits
        x, lower, upper = np.repeat(x, 2)[1:], np.repeat(lower, 2)[:-1], np.repeat(upper, 2)[:-1]
    ax.fill_between(x, lower, upper, color=color, alpha=0.15, linewidth=0)


def _mark_censoring(ax: Any, curves: Any, place: int, kind: str, color: Any, most: float) -> None:
    times = curves._risk_counts().censoring_times(curves._strata[place])
    times = times[times > 0] if kind in _IN_LOG_TIME else times
    times = times[times > getattr(curves, "_landmark", -np.inf)]
    if 0 < len(times) <= most:
        cumhaz = curves._evaluate(np.full(len(times), place), times, False)[0]
        ax.scatter(
            times, _scaled(kind, np.exp(-cumhaz)), 40, color=color, marker="|", linewidths=1.2
        )


def _label_axes(ax: Any, kind: str, first_time: float) -> None:
    ax.set_ylabel(_SCALES[kind][0])
    ax.set_xlabel(ax.get_xlabel() or ("Time (log scale)" if kind in _IN_LOG_TIME else "Time"))
    if kind in _IN_LOG_TIME:
        ax.set_xscale("log")
        label_log_axis(ax.xaxis)
        return
    ax.autoscale(axis="x")
    ax.set_xlim(left=first_time if first_time < -1e-200 else 0)
    if kind == "cumhaz":
        ax.autoscale(axis="y")
        ax.set_ylim(bottom=0)
    else:
        ax.set_ylim(0, 1.02)


def _draw_numbers_at_risk(ax: Any, curves: Any, at_risk: Any, lines: list[Any]) -> None:
    if at_risk is not True:
        ax.set_xticks(as_times(at_risk, "at_risk"))
    low, high = ax.get_xlim()
    times = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(times)  # fixed, or resizing would move the ticks away from the numbers
    size = 0.9 * rcParams["font.size"]
    under_axis = blended_transform_factory(ax.transData, ax.transAxes)

    def write(text: str, row: int, time: float | None, **style: Any) -> None:
        ax.annotate(
            text,
            (0 if time is None else time, 0),
            (-2.2 * size if time is None else 0, -size * (4.6 + 1.45 * row)),
            xycoords=ax.transAxes if time is None else under_axis,
            textcoords="offset points",
            ha="right" if time is None else "center",
            va="center",
            fontsize=size,
            annotation_clip=False,
            **style,
        )

    write("At risk", 0, None, fontweight="bold")
    for place, line in enumerate(lines):
        write(line.get_label(), place + 1, None, color=line.get_color())
        # Rows that start at 0 are at risk only after it, but a reader expects them there.
        strata = np.full(len(times), curves._strata[place])
        at, after = (curves._risk_counts().at(t, strata)["n_risk"] for t in (times, times + 1e-300))
        for time, number in zip(times, np.where((times == 0) & (at == 0), after, at)):
            write(f"{number:,.0f}" if number % 1 == 0 else f"{number:,.1f}", place + 1, time)
