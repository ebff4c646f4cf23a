"""Ratios and their limits, on a log axis."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from coxformula.common.types import Labels
from coxformula.graphics.axes import chosen_labels, label_log_axis, new_figure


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
