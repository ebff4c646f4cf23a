"""Curves against time, with confidence bands and censor marks."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from coxformula.common.pictures import Picture, RiskTable, Trace
from coxformula.common.types import Labels
from coxformula.graphics.at_risk import ROW_INCHES, draw_numbers_at_risk
from coxformula.graphics.axes import (
    add_legend,
    display_names,
    label_log_axis,
    line_style,
    new_axes,
)

_MAX_LEGEND_ENTRIES = 20
_LINESTYLES_AFTER_SOLID = ["--", ":", "-."]


def draw_curves(
    picture: Picture,
    *,
    ax: Axes | None,
    risk_table: RiskTable | None,
    labels: Labels | None,
    legend: bool,
    line_options: dict[str, Any],
) -> Axes:
    """Draw a line for each trace of the picture. The options are those of `SurvivalCurves.plot`."""
    # matplotlib's keyword ``label`` does the work of ``labels``.
    names = display_names(line_options.pop("label", labels), picture.labels.tolist())
    is_legend_beside = _is_legend_too_large(names)
    if ax is None:
        width = 8.5 if legend and is_legend_beside else 6.0
        height = 4.0 + ROW_INCHES * _n_table_rows(risk_table, len(names))
        ax = new_axes(size=(width, height))

    lines = []
    for number, trace in enumerate(picture.traces):
        style = _default_style(number, picture.is_smooth) | line_style(line_options, number)
        lines.append(_draw_trace(ax, trace, names[number], style, is_smooth=picture.is_smooth))
    label_axes(ax, picture)

    labelled_handles, _ = ax.get_legend_handles_labels()
    needs_legend = len(names) > 1 or labels is not None or len(labelled_handles) > 1
    if legend and needs_legend and len(names) <= _MAX_LEGEND_ENTRIES:
        title = picture.labels.name if labels is None else None
        add_legend(ax, lines, title, beside=is_legend_beside)

    if risk_table is not None:
        draw_numbers_at_risk(ax, risk_table, names, colors=[line.get_color() for line in lines])
    return ax


def _is_legend_too_large(names: list[str]) -> bool:
    """Whether these names get a legend that would hide the curves if it were inside the Axes."""
    if len(names) > _MAX_LEGEND_ENTRIES:
        return False
    return len(names) > 6 or any(len(name) > 30 for name in names)


def _n_table_rows(risk_table: RiskTable | None, n_curves: int) -> int:
    """The rows of text in the table of numbers at risk, including its heading."""
    if risk_table is None:
        return 0
    if risk_table.names:
        return len(risk_table.names) + 1
    return n_curves + 1


def _default_style(line_number: int, is_smooth: bool) -> dict[str, Any]:
    """A line's style before the user's options. Once the colours repeat, the dashes change."""
    style = {"drawstyle": "default" if is_smooth else "steps-post", "linewidth": 1.6}
    n_color_cycles = line_number // len(rcParams["axes.prop_cycle"])
    if n_color_cycles > 0:
        choice = (n_color_cycles - 1) % len(_LINESTYLES_AFTER_SOLID)
        style["linestyle"] = _LINESTYLES_AFTER_SOLID[choice]
    return style


def _draw_trace(
    ax: Axes,
    trace: Trace,
    name: str,
    style: dict[str, Any],
    is_smooth: bool,
) -> Line2D:
    """Draw one curve, and in its colour any confidence band and censor marks."""
    (line,) = ax.plot(trace.times, trace.values, label=name, **style)
    color = line.get_color()

    if trace.confidence_band is not None:
        times = trace.times
        lower, upper = trace.confidence_band
        if not is_smooth:
            # With explicit corners, the band runs right up to a time at which it is NaN.
            times = np.repeat(times, 2)[1:]
            lower = np.repeat(lower, 2)[:-1]
            upper = np.repeat(upper, 2)[:-1]
        ax.fill_between(times, lower, upper, color=color, alpha=0.15, linewidth=0)

    if trace.censor_marks is not None:
        mark_times, mark_heights = trace.censor_marks
        ax.scatter(mark_times, mark_heights, s=40, color=color, marker="|", linewidths=1.2)
    return line


def label_axes(ax: Axes, picture: Picture) -> None:
    """Set the labels, scales and ranges of both axes. A time label that is already there stays."""
    ax.set_ylabel(picture.ylabel)
    time_label = ax.get_xlabel()
    if not time_label:
        time_label = "Time (log scale)" if picture.in_log_time else "Time"
    ax.set_xlabel(time_label)

    if picture.in_log_time:
        ax.set_xscale("log")
        label_log_axis(ax.xaxis)
        return

    ax.autoscale()
    ax.set_xlim(left=_earliest_time(ax, picture))
    if picture.ylim is not None:
        ax.set_ylim(*picture.ylim)


def _earliest_time(ax: Axes, picture: Picture) -> float:
    """Where the time axis starts: the first time of the picture, or of any line on the Axes."""
    trace_starts = [trace.times[0] for trace in picture.traces if len(trace.times)]
    earliest = min(trace_starts, default=0)
    for line in ax.get_lines():
        earliest = min(earliest, np.min(line.get_xdata(), initial=np.inf))
    # A curve that steps at time 0 is drawn from a tiny negative time.
    return earliest if abs(earliest) > 1e-200 else 0
