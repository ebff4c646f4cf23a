"""Plots that check a fit."""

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
from coxformula.graphics.axes import GUIDE, add_legend, draw_band, new_figure, new_panels, plain


class TimeAxis(NamedTuple):
    times: Array
    places: Array  # of those times on the axis
    transform: str


def _scatter(ax: Axes, x: Array, y: Array) -> None:
    opacity = float(np.clip(8 / np.sqrt(len(x)), 0.05, 0.6))
    ax.scatter(x, y, 9, color="0.35", alpha=opacity, linewidths=0, rasterized=len(x) > 5000)


def draw_coefficients(
    ax: Axes | Sequence[Axes] | None,
    bands: Mapping[str, pd.DataFrame],
    constants: Array,
    residuals: tuple[Array, Array] | None,
    clock: TimeAxis,
) -> Axes | Array:
    """A panel for each band, whose index is the place on the time axis."""
    axes = _panels(len(bands)) if ax is None else np.ravel(np.array(ax))
    if len(axes) != len(bands):
        raise ValueError(f"ax needs one Axes for each of the {len(bands)} coefficients drawn.")
    for place, (panel, (name, band)) in enumerate(zip(axes, bands.items())):
        if residuals is not None:
            _scatter(panel, residuals[0], residuals[1][:, place])
        panel.axhline(constants[place], **GUIDE)
        draw_band(panel, band)
        _label_with_times(panel, *clock)
        panel.set_ylabel(f"Coefficient of {plain(name)}")
    return axes[0] if len(axes) == 1 else axes


def _panels(count: int) -> Array:
    n_columns = min(math.ceil(math.sqrt(count)), 3)
    n_rows = math.ceil(count / n_columns)
    size = (6.0, 4.0) if count == 1 else (3.6 * n_columns, 2.9 * n_rows)
    axes = new_panels(n_rows, n_columns, size)
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _label_with_times(ax: Axes, times: Array, values: Array, transform: str) -> None:
    spacing = {"km": " (Kaplan-Meier spacing)", "rank": " (rank spacing)", "log": " (log scale)"}
    ax.set_xlabel("Time" + spacing.get(transform, ""))
    if transform == "identity":
        return
    times, first = np.unique(times, return_index=True)
    evenly = np.interp(np.linspace(values.min(), values.max(), 7), values[first], times)
    rounded = np.unique([float(f"{time:.2g}") for time in evenly])
    rounded = rounded[(rounded >= times[0]) & (rounded <= times[-1])]
    ticks = rounded if len(rounded) > 2 else np.unique(evenly)
    ax.xaxis.set_major_locator(ticker.FixedLocator(np.interp(ticks, times, values[first]).tolist()))
    ax.xaxis.set_major_formatter(ticker.FixedFormatter([f"{time:g}" for time in ticks]))


def draw_residuals(
    ax: Axes | None,
    points: tuple[Array, Array],
    trend: tuple[Array, Array],
    is_by_level: bool,
    xlabel: str,
    ylabel: str,
) -> Axes:
    ax = new_figure() if ax is None else ax
    _scatter(ax, *points)
    ax.axhline(0, **GUIDE)
    ax.plot(*trend, "o-" if is_by_level else "-", linewidth=1.8)
    ax.set(xlabel=plain(xlabel), ylabel=ylabel)
    return ax


def draw_coxsnell(ax: Axes) -> Axes:
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals")
    return ax


def label_fit(ax: Axes, n_groups: int, law: str, observed: str) -> Axes:
    """The last lines are the fitted curves, and those before them Kaplan-Meier's."""
    steps, fitted = ax.get_lines()[-2 * n_groups : -n_groups], ax.get_lines()[-n_groups:]
    for step, line in zip(steps, fitted):
        line.set(label="_fitted", color=step.get_color())
    if n_groups == 1:
        steps[0].set_label(observed)
    add_legend(ax, [*steps, Line2D([], [], color="0.3", linestyle="--", label=f"{law} fit")])
    return ax
