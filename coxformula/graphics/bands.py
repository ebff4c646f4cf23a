"""Estimates against one variable, each within its band."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from coxformula.common.types import Array
from coxformula.graphics.axes import (
    GUIDE,
    add_legend,
    draw_band,
    label_log_axis,
    new_figure,
    new_panels,
    plain,
)


def draw_bands(
    ax: Axes | None,
    bands: Mapping[Any, pd.DataFrame],
    xlabel: str,
    ylabel: str,
    is_ratio: bool = False,
    title: object = None,
) -> Axes:
    """Each band's index is its x. A guide marks no effect."""
    ax = new_figure() if ax is None else ax
    ax.axhline(float(is_ratio), **GUIDE)
    lines = [draw_band(ax, band, label=plain(name)) for name, band in bands.items()]
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    if is_ratio:
        ax.set_yscale("log")
        label_log_axis(ax.yaxis)
    if len(lines) > 1:
        add_legend(ax, lines, title)
    return ax


def draw_path(
    ax: Axes | Sequence[Axes] | None,
    params: pd.DataFrame,
    scores: tuple[Array, Array] | None,
    chosen: Mapping[str, float],
) -> Axes | Array:
    """Coefficients against the penalty, the largest of them named; and a deviance with its
    errors."""
    n_panels = 1 if scores is None else 2
    axes = (
        new_panels(1, n_panels, (5.0 * n_panels + 1.5, 4.0))
        if ax is None
        else np.ravel(np.array(ax))
    )
    if len(axes) != n_panels:
        raise ValueError(f"ax needs {n_panels} Axes; got {len(axes)}.")
    largest = params.abs().max().nlargest(8).index
    axes[0].plot(params.index, params.drop(columns=largest).to_numpy(), color="0.7", linewidth=0.7)
    add_legend(
        axes[0], [axes[0].plot(params[name], label=plain(name))[0] for name in largest], beside=True
    )
    if scores is not None:
        axes[1].errorbar(params.index, *scores, fmt="o", markersize=3, color="0.15", ecolor="0.7")
        marks = [
            axes[1].axvline(alpha, label=name, **GUIDE | {"linestyle": style})
            for (name, alpha), style in zip(chosen.items(), ("--", ":"))
        ]
        add_legend(axes[1], marks)
    for panel, label in zip(axes, ("Coefficient", "Cross-validated deviance for an event")):
        panel.set(xscale="log", xlabel="alpha (log scale)", ylabel=label)
        label_log_axis(panel.xaxis)
    return axes[0] if n_panels == 1 else axes


def draw_calibration(ax: Axes | None, table: pd.DataFrame, time: float) -> Axes:
    ax = new_figure((4.6, 4.4)) if ax is None else ax
    ax.axline((0, 0), slope=1, **GUIDE)
    errors = np.abs(table[["lower", "upper"]].to_numpy().T - table["observed"].to_numpy())
    ax.errorbar(table["predicted"], table["observed"], errors, fmt="o", color="0.15", ecolor="0.6")
    top = min(1.02, 1.08 * float(table[["predicted", "upper"]].max().max()))
    ax.set(
        xlim=(0, top),
        ylim=(0, top),
        xlabel=f"Predicted risk by time {time:g}",
        ylabel="Observed risk",
    )
    return ax
