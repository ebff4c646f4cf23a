"""Ratios and their limits, on a log axis."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from coxformula.common.types import Labels
from coxformula.graphics.axes import GUIDE, chosen_labels, label_log_axis, new_figure, plain


def draw_ratios(
    table: pd.DataFrame, name: str, ax: Axes | None, alpha: float, labels: Labels | None
) -> Axes:
    if table.empty:
        raise ValueError("This model has no covariate, and so no ratio to draw.")
    names = chosen_labels(labels, table.index.tolist())
    if ax is None:
        ax = new_figure(size=(6.5, 1.0 + 0.34 * len(table)))
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    shown, places = (lower > 0) & np.isfinite(upper), np.arange(len(table))
    ax.set_xscale("log")
    ax.axvline(1, color="0.6", linewidth=0.8, linestyle="--")
    ax.hlines(places[shown], lower[shown], upper[shown], color="0.15", linewidth=1.3)
    ax.plot(estimate[shown], places[shown], "s", color="0.15", markersize=5)
    ax.set_yticks(places, names)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    label_log_axis(ax.xaxis)
    ax.set_xlabel(f"{name.capitalize()} with {100 * (1 - alpha):g}% interval (log scale)")
    for place, values in enumerate(zip(estimate, lower, upper)):
        # Enough decimals to tell a ratio near 1 from its limits.
        decimals = int(np.clip(1 - np.log10(values[2] - values[1]), 2, 6)) if shown[place] else 0
        text = "{} ({}, {})".format(*(f"{value:.{decimals}f}" for value in values))
        ax.annotate(
            text if shown[place] else "not finite",
            (1, place),
            (8, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )
    return ax


def draw_ranked_effects(table: pd.DataFrame, ax: Axes | None, alpha: float) -> Axes:
    """The groups in the table's order, named if they are few."""
    is_named, places = len(table) <= 40, np.arange(1, len(table) + 1)
    ax = new_figure((6.0, 1.5 + 0.18 * len(table) if is_named else 4.5)) if ax is None else ax
    ax.axvline(0, **GUIDE)
    ax.hlines(places, table["lower"], table["upper"], color="0.65", linewidth=1)
    ax.plot(table["estimate"], places, "o", color="0.15", markersize=3.5 if is_named else 1.5)
    if is_named:
        ax.set_yticks(places, [plain(level) for level in table.index])
    ax.set_ylabel(plain(table.index.name) + ("" if is_named else ", by rank"))
    ax.set_xlabel(f"Effect on the log hazard, with {100 * (1 - alpha):g}% interval")
    return ax
