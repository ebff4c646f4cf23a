"""Plots that check a fit: residuals, time-varying coefficients, and fitted against observed."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from coxformula.common.types import Array
from coxformula.graphics.axes import (
    REFERENCE_LINE,
    add_legend,
    as_panels,
    draw_band,
    escape_text,
    new_axes,
    new_panels,
)

_MAX_PANEL_COLUMNS = 3
_MAX_VECTOR_POINTS = 5000  # more are rasterized, to keep PDF and SVG files small
_N_TIME_TICKS = 7
_TIME_LABELS = {
    "km": "Time (Kaplan-Meier spacing)",
    "rank": "Time (rank spacing)",
    "log": "Time (log scale)",
}


class TimeAxis(NamedTuple):
    """A time axis on which the time t is drawn at the position g(t).

    Attributes
    ----------
    times : ndarray, shape (n_times,)
        The event times.
    positions : ndarray, shape (n_times,)
        Their positions g(t).
    transform : str
        The name of g: "km", "rank", "log" or "identity".
    """

    times: Array
    positions: Array
    transform: str


def draw_schoenfeld(
    ax: Axes | Sequence[Axes] | None,
    bands: Mapping[str, pd.DataFrame],
    constants: Array,
    residuals: tuple[Array, Array] | None,
    time_axis: TimeAxis,
) -> Axes | Array:
    """Draw each coefficient against time in its own panel, to check proportional hazards.

    Parameters
    ----------
    ax : Axes, one Axes for each coefficient, or None
    bands : mapping
        For each coefficient's name, its smoothed ``estimate``, ``lower`` and ``upper``, indexed by
        position on the time axis.
    constants : ndarray, shape (n_coefficients,)
        The fitted constant coefficients, which are drawn as reference lines.
    residuals : pair of ndarray, or None
        The events' positions on the time axis, shape (n_events,), and their scaled Schoenfeld
        residuals, shape (n_events, n_coefficients).
    clock : TimeAxis
    """
    panels = _new_panel_grid(len(bands)) if ax is None else as_panels(ax)
    if len(panels) != len(bands):
        raise ValueError(f"ax needs one Axes for each of the {len(bands)} coefficients drawn.")

    for column, (name, band) in enumerate(bands.items()):
        panel = panels[column]
        if residuals is not None:
            event_positions, scaled_residuals = residuals
            _draw_points(panel, event_positions, scaled_residuals[:, column])
        panel.axhline(constants[column], **REFERENCE_LINE)
        draw_band(panel, band)
        _label_time_axis(panel, time_axis)
        panel.set_ylabel(f"Coefficient of {escape_text(name)}")
    return panels[0] if len(panels) == 1 else panels


def _new_panel_grid(n_panels: int) -> Array:
    """The Axes of a new figure, in a grid that is about square and at most three wide."""
    n_columns = min(math.ceil(math.sqrt(n_panels)), _MAX_PANEL_COLUMNS)
    n_rows = math.ceil(n_panels / n_columns)
    size = (6.0, 4.0) if n_panels == 1 else (3.6 * n_columns, 2.9 * n_rows)
    panels = new_panels(n_rows, n_columns, size)
    for spare_panel in panels[n_panels:]:
        spare_panel.remove()
    return panels[:n_panels]


def _draw_points(ax: Axes, x: Array, y: Array) -> None:
    """Draw a scatter of residuals, fainter the more there are."""
    opacity = float(np.clip(8 / np.sqrt(len(x)), 0.05, 0.6))
    ax.scatter(
        x,
        y,
        s=9,
        color="0.35",
        alpha=opacity,
        linewidths=0,
        rasterized=len(x) > _MAX_VECTOR_POINTS,
    )


def _label_time_axis(ax: Axes, time_axis: TimeAxis) -> None:
    """Label a transformed axis with round times that are about evenly spaced along it."""
    ax.set_xlabel(_TIME_LABELS.get(time_axis.transform, "Time"))
    if time_axis.transform == "identity":
        return

    times, first_occurrences = np.unique(time_axis.times, return_index=True)
    positions = time_axis.positions[first_occurrences]
    even_positions = np.linspace(
        time_axis.positions.min(), time_axis.positions.max(), _N_TIME_TICKS
    )
    even_times = np.interp(even_positions, positions, times)

    round_times = np.unique([float(f"{time:.2g}") for time in even_times])
    round_times = round_times[(round_times >= times[0]) & (round_times <= times[-1])]
    tick_times = round_times if len(round_times) > 2 else np.unique(even_times)

    tick_positions = np.interp(tick_times, times, positions)
    ax.xaxis.set_major_locator(ticker.FixedLocator(tick_positions.tolist()))
    ax.xaxis.set_major_formatter(ticker.FixedFormatter([f"{time:g}" for time in tick_times]))


def draw_residuals(
    ax: Axes | None,
    points: tuple[Array, Array],
    trend: tuple[Array, Array],
    is_by_level: bool,
    xlabel: str,
    ylabel: str,
) -> Axes:
    """Draw residuals against a variable, with their trend and a reference line at 0.

    ``points`` and ``trend`` are pairs (x, y). With ``is_by_level`` the trend holds a mean for each
    value of the variable, and those are marked.
    """
    if ax is None:
        ax = new_axes()
    _draw_points(ax, *points)
    ax.axhline(0, **REFERENCE_LINE)
    ax.plot(*trend, "o-" if is_by_level else "-", linewidth=1.8)
    ax.set(xlabel=escape_text(xlabel), ylabel=ylabel)
    return ax


def draw_coxsnell(ax: Axes) -> Axes:
    """Add the diagonal and the labels to a plot of the Cox-Snell residuals' cumulative hazard."""
    ax.axline((0, 0), slope=1, **REFERENCE_LINE)
    ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals")
    return ax


def label_fit(ax: Axes, n_groups: int, distribution_name: str, observed: str) -> Axes:
    """Match the colours of fitted and observed curves, and add their legend.

    The Axes' last ``n_groups`` lines are the fitted curves, and as many before them are the
    nonparametric ones. ``distribution_name`` names the fitted distribution, and ``observed``
    the nonparametric estimator.
    """
    lines = ax.get_lines()
    observed_lines = lines[-2 * n_groups : -n_groups]
    fitted_lines = lines[-n_groups:]
    for observed_line, fitted_line in zip(observed_lines, fitted_lines):
        # The underscore keeps the line out of the legend, where one entry stands for them all.
        fitted_line.set(label="_fitted", color=observed_line.get_color())
    if n_groups == 1:
        observed_lines[0].set_label(observed)

    fitted_entry = Line2D([], [], color="0.3", linestyle="--", label=f"{distribution_name} fit")
    add_legend(ax, [*observed_lines, fitted_entry])
    return ax
