"""Estimates against one variable: confidence bands, regularization paths and calibration plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from coxformula.common.types import Array
from coxformula.graphics.axes import (
    REFERENCE_LINE,
    add_legend,
    as_panels,
    check_panel_count,
    draw_band,
    escape_text,
    label_log_axis,
    new_axes,
    new_panels,
)

_MAX_NAMED_COEFFICIENTS = 8


def draw_bands(
    ax: Axes | None,
    bands: Mapping[Any, pd.DataFrame],
    xlabel: str,
    ylabel: str,
    is_ratio: bool = False,
    title: object = None,
) -> Axes:
    """Draw named estimates with their confidence bands, and a reference line at no effect.

    Each frame has the columns ``estimate``, ``lower`` and ``upper``, and its index is the
    horizontal position. Ratios go on a log axis. ``title`` is the legend's.
    """
    if ax is None:
        ax = new_axes()
    no_effect = 1.0 if is_ratio else 0.0
    ax.axhline(no_effect, **REFERENCE_LINE)
    lines = [draw_band(ax, band, label=escape_text(name)) for name, band in bands.items()]

    ax.set(xlabel=escape_text(xlabel), ylabel=escape_text(ylabel))
    if is_ratio:
        ax.set_yscale("log")
        label_log_axis(ax.yaxis)
    if len(lines) > 1:
        add_legend(ax, lines, title)
    return ax


def draw_regularization_path(
    ax: Axes | Sequence[Axes] | None,
    params: pd.DataFrame,
    scores: tuple[Array, Array] | None,
    chosen: Mapping[str, float],
) -> Axes | Array:
    """Draw a regularization path, and in a second panel any cross-validated deviance.

    Parameters
    ----------
    ax : Axes, two Axes, or None
    params : DataFrame, shape (n_alphas, n_params)
        The coefficients, indexed by the penalty alpha.
    scores : pair of ndarray, each shape (n_alphas,), or None
        The cross-validated deviance and its standard error.
    chosen : mapping
        Up to two named values of alpha to mark beside the deviance.
    """
    n_panels = 1 if scores is None else 2
    if ax is None:
        panels = new_panels(1, n_panels, size=(5.0 * n_panels + 1.5, 4.0))
    else:
        panels = as_panels(ax)
    check_panel_count(panels, n_panels)

    _draw_coefficient_paths(panels[0], params)
    if scores is not None:
        _draw_deviance(panels[1], params.index, scores, chosen)
    for panel, ylabel in zip(panels, ("Coefficient", "Cross-validated deviance per event")):
        panel.set(xscale="log", xlabel="alpha (log scale)", ylabel=ylabel)
        label_log_axis(panel.xaxis)
    return panels[0] if n_panels == 1 else panels


def _draw_coefficient_paths(ax: Axes, params: pd.DataFrame) -> None:
    """Draw the largest coefficients in colour and name them, and the others in grey."""
    largest = params.abs().max().nlargest(_MAX_NAMED_COEFFICIENTS).index
    ax.plot(params.index, params.drop(columns=largest).to_numpy(), color="0.7", linewidth=0.7)
    lines = []
    for name in largest:
        (line,) = ax.plot(params[name], label=escape_text(name))
        lines.append(line)
    add_legend(ax, lines, beside=True)


def _draw_deviance(
    ax: Axes,
    alphas: pd.Index,
    scores: tuple[Array, Array],
    marked_alphas: Mapping[str, float],
) -> None:
    """Draw the deviance with bars of one standard error, and a line at each marked alpha."""
    deviance, se = scores
    ax.errorbar(alphas, deviance, yerr=se, fmt="o", markersize=3, color="0.15", ecolor="0.7")
    lines = []
    for (name, alpha), linestyle in zip(marked_alphas.items(), ("--", ":")):
        style: dict[str, Any] = REFERENCE_LINE | {"linestyle": linestyle}
        lines.append(ax.axvline(alpha, label=name, **style))
    add_legend(ax, lines)


def draw_calibration(ax: Axes | None, table: pd.DataFrame, time: float) -> Axes:
    """Draw observed against predicted risk by ``time``, with the line of perfect calibration.

    The table has a row for each group: ``predicted``, ``observed``, and the ``lower`` and
    ``upper`` end of the observed risk's confidence interval.
    """
    if ax is None:
        ax = new_axes(size=(4.6, 4.4))
    ax.axline((0, 0), slope=1, **REFERENCE_LINE)

    interval_ends = table[["lower", "upper"]].to_numpy().T
    bar_lengths = np.abs(interval_ends - table["observed"].to_numpy())
    ax.errorbar(
        table["predicted"],
        table["observed"],
        yerr=bar_lengths,
        fmt="o",
        color="0.15",
        ecolor="0.6",
    )

    largest_risk = float(table[["predicted", "upper"]].max().max())
    axis_end = min(1.02, 1.08 * largest_risk)
    ax.set(
        xlim=(0, axis_end),
        ylim=(0, axis_end),
        xlabel=f"Predicted risk by time {time:g}",
        ylabel="Observed risk",
    )
    return ax
