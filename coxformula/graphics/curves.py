"""Curves against time, with bands, censor marks and numbers at risk."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.transforms import blended_transform_factory

from coxformula.common.pictures import Picture, RiskTable
from coxformula.common.types import Array, Labels
from coxformula.graphics.axes import add_legend, chosen_labels, label_log_axis, new_figure, style_of


def draw_curves(
    picture: Picture,
    ax: Axes | None,
    at_risk: RiskTable | None,
    labels: Labels | None,
    legend: bool,
    line_options: dict[str, Any],
) -> Axes:
    names = chosen_labels(line_options.pop("label", labels), picture.labels.tolist())
    if ax is None:
        ax = new_figure(size=(6.0, 4.0 + (at_risk is not None) * 0.2 * (len(names) + 1)))
    lines = []
    for place, trace in enumerate(picture.traces):
        style: dict[str, Any] = {
            "drawstyle": "default" if picture.is_smooth else "steps-post",
            "linewidth": 1.6,
        }
        lines += ax.plot(
            trace.times, trace.values, label=names[place], **style | style_of(line_options, place)
        )
        color = lines[-1].get_color()
        if trace.limits is not None:
            _draw_band(ax, trace.times, *trace.limits, color, picture.is_smooth)
        if trace.marks is not None:
            ax.scatter(*trace.marks, 40, color=color, marker="|", linewidths=1.2)
    label_axes(ax, picture)
    is_named = labels is not None or len(ax.get_legend_handles_labels()[0]) > 1
    if legend and (len(names) > 1 or is_named) and len(names) <= 20:
        add_legend(ax, lines, picture.labels.name if labels is None else None)
    if at_risk is not None:
        draw_numbers_at_risk(ax, at_risk, names, [line.get_color() for line in lines])
    return ax


def _draw_band(ax: Axes, x: Array, lower: Array, upper: Array, color: Any, smooth: bool) -> None:
    if not smooth:  # corners of our own, so that a band runs right up to a time with no limits
        x, lower, upper = np.repeat(x, 2)[1:], np.repeat(lower, 2)[:-1], np.repeat(upper, 2)[:-1]
    ax.fill_between(x, lower, upper, color=color, alpha=0.15, linewidth=0)


def label_axes(ax: Axes, picture: Picture) -> None:
    ax.set_ylabel(picture.value_name)
    ax.set_xlabel(ax.get_xlabel() or ("Time (log scale)" if picture.in_log_time else "Time"))
    if picture.in_log_time:
        ax.set_xscale("log")
        label_log_axis(ax.xaxis)
        return
    first_time = min((trace.times[0] for trace in picture.traces if len(trace.times)), default=0)
    ax.autoscale()
    ax.set_xlim(left=first_time if first_time < -1e-200 else 0)
    ax.set_ylim(*picture.value_range or ())


def draw_numbers_at_risk(ax: Axes, at_risk: RiskTable, names: list[str], colors: list[Any]) -> None:
    if at_risk.times is not None:
        ax.set_xticks(at_risk.times)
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
    for place, (name, color, row) in enumerate(zip(names, colors, at_risk.numbers(times))):
        write(name, place + 1, None, color=color)
        for time, number in zip(times, row):
            write(f"{number:,.0f}" if number % 1 == 0 else f"{number:,.1f}", place + 1, time)
