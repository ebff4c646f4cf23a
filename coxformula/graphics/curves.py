"""Curves against time, with bands, censor marks and numbers at risk."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator
from matplotlib.transforms import blended_transform_factory

from coxformula.common.pictures import Picture, RiskTable
from coxformula.common.types import Array, Labels
from coxformula.graphics.axes import (
    add_legend,
    chosen_labels,
    label_log_axis,
    new_figure,
    plain,
    style_of,
)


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
        n_rows = 0 if at_risk is None else len(at_risk.names or names) + 1
        ax = new_figure(size=(6.0 + 2.5 * (legend and _is_crowded(names)), 4.0 + 0.2 * n_rows))
    lines = []
    for place, trace in enumerate(picture.traces):
        style: dict[str, Any] = {
            "drawstyle": "default" if picture.is_smooth else "steps-post",
            "linewidth": 1.6,
        }
        if place >= (n_colors := len(rcParams["axes.prop_cycle"])):  # the colours repeat
            style["linestyle"] = ["--", ":", "-."][(place // n_colors - 1) % 3]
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
        add_legend(ax, lines, picture.labels.name if labels is None else None, _is_crowded(names))
    if at_risk is not None:
        draw_numbers_at_risk(ax, at_risk, names, [line.get_color() for line in lines])
    return ax


def _is_crowded(names: list[str]) -> bool:
    """Whether the legend would hide the curves."""
    return len(names) <= 20 and (len(names) > 6 or max(map(len, names), default=0) > 30)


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
    first_time = min(
        [first_time, *(np.min(line.get_xdata(), initial=np.inf) for line in ax.get_lines())]
    )
    ax.set_xlim(left=first_time if abs(first_time) > 1e-200 else 0)
    ax.set_ylim(*picture.value_range or ())


def draw_numbers_at_risk(ax: Axes, at_risk: RiskTable, names: list[str], colors: list[Any]) -> None:
    """Under the axis, at its ticks. They are written anew whenever its limits change."""
    if at_risk.times is not None:
        ax.set_xticks(at_risk.times)
    if at_risk.names is not None:
        names, colors = (
            [plain(name) for name in at_risk.names],
            [rcParams["text.color"]] * len(at_risk.names),
        )
    size, locator = 0.9 * rcParams["font.size"], ax.xaxis.get_major_locator()
    under_axis = blended_transform_factory(ax.transData, ax.transAxes)
    numbers: list[Text] = []

    def write(text: str, row: int, time: float | None, **style: Any) -> Text:
        return ax.annotate(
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

    def write_numbers(ax: Axes) -> None:
        while numbers:
            numbers.pop().remove()
        low, high = sorted(ax.get_xlim())
        times = np.array([tick for tick in locator.tick_values(low, high) if low <= tick <= high])
        # Fixed, or resizing would move the ticks away from the numbers.
        ax.xaxis.set_major_locator(FixedLocator(times.tolist()))
        for place, row in enumerate(at_risk.numbers(times)):
            numbers.extend(
                write(f"{n:,.0f}" if n % 1 == 0 else f"{n:,.1f}", place + 1, time)
                for time, n in zip(times, row)
            )

    write("At risk", 0, None, fontweight="bold")
    for place, (name, color) in enumerate(zip(names, colors)):
        write(
            name if len(name) <= 24 or "\\" in name else f"{name[:11]}...{name[-10:]}",
            place + 1,
            None,
            color=color,
        )
    write_numbers(ax)
    ax.callbacks.connect("xlim_changed", write_numbers)
    _make_room(ax, size * (2.2 + 1.45 * len(names)))


def _make_room(ax: Axes, points: float) -> None:
    """Where no layout engine does so, raise the axis, or the numbers would fall off the figure."""
    figure: Any = ax.figure
    if figure.figure.get_layout_engine() is None:
        box = ax.get_position()
        height = min(points / 72 * figure.dpi / figure.bbox.height, 0.6 * box.height)
        ax.set_position((box.x0, box.y0 + height, box.width, box.height - height))
        ax.set_in_layout(True)
