"""Estimates with confidence intervals, one to a row: forest plots and caterpillar plots.

Each table has the columns ``estimate``, ``lower`` and ``upper``, and its index names the rows.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from coxformula.common.types import Labels
from coxformula.graphics.axes import (
    REFERENCE_LINE,
    display_names,
    escape_text,
    interval_label,
    label_log_axis,
    new_axes,
)

_MAX_NAMED_GROUPS = 40


def draw_forest(
    table: pd.DataFrame,
    name: str,
    ax: Axes | None,
    alpha: float,
    labels: Labels | None,
) -> Axes:
    """Draw a forest plot of ratios on a log axis, with their values written on the right.

    ``name`` is the kind of ratio, such as "hazard ratio".
    """
    if table.empty:
        raise ValueError("This model has no covariate, and so no ratio to draw.")
    row_names = display_names(labels, table.index.tolist())
    if ax is None:
        ax = new_axes(size=(6.5, 1.0 + 0.34 * len(table)))

    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    is_finite = (lower > 0) & np.isfinite(upper)  # on the log scale
    rows = np.arange(len(table))
    ax.set_xscale("log")
    ax.axvline(1, color="0.6", linewidth=0.8, linestyle="--")
    ax.hlines(rows[is_finite], lower[is_finite], upper[is_finite], color="0.15", linewidth=1.3)
    ax.plot(estimate[is_finite], rows[is_finite], "s", color="0.15", markersize=5)

    ax.set_yticks(rows, row_names)
    ax.set_ylim(len(table) - 0.4, -0.6)  # the first row at the top
    ax.tick_params(axis="y", length=0)
    label_log_axis(ax.xaxis)
    ax.set_xlabel(f"{name.capitalize()} with {interval_label(alpha)} (log scale)")

    for row in range(len(table)):
        text = "not finite"
        if is_finite[row]:
            text = _ratio_text(estimate[row], lower[row], upper[row])
        ax.annotate(
            text,
            xy=(1, row),
            xytext=(8, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )
    return ax


def _ratio_text(estimate: float, lower: float, upper: float) -> str:
    """A ratio and its confidence interval, with enough decimals to tell the three apart."""
    decimals = int(np.clip(1 - np.log10(upper - lower), 2, 6))
    return f"{estimate:.{decimals}f} ({lower:.{decimals}f}, {upper:.{decimals}f})"


def draw_caterpillar(table: pd.DataFrame, ax: Axes | None, alpha: float) -> Axes:
    """Draw a caterpillar plot of group effects in the table's order, named if they are few."""
    is_named = len(table) <= _MAX_NAMED_GROUPS
    if ax is None:
        height = 1.5 + 0.18 * len(table) if is_named else 4.5
        ax = new_axes(size=(6.0, height))

    ranks = np.arange(1, len(table) + 1)
    ax.axvline(0, **REFERENCE_LINE)
    ax.hlines(ranks, table["lower"], table["upper"], color="0.65", linewidth=1)
    ax.plot(table["estimate"], ranks, "o", color="0.15", markersize=3.5 if is_named else 1.5)

    grouping = escape_text(table.index.name)
    if is_named:
        ax.set_yticks(ranks, [escape_text(level) for level in table.index])
        ax.set_ylabel(grouping)
    else:
        ax.set_ylabel(f"{grouping}, by rank")
    ax.set_xlabel(f"Effect on the log hazard, with {interval_label(alpha)}")
    return ax
