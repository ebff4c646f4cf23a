"""Crude and graduated hazards against age."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import gammaincinv

from coxformula.common.messages import check_share
from coxformula.graphics.axes import label_log_axis, new_figure


def plot_life_table(table: Any, ax: Axes | None, alpha: float, log: bool) -> Axes:
    tail = check_share("alpha", alpha) / 2
    table = table.sort_values("age")
    age, deaths, exposure = (table[name].to_numpy() for name in ("age", "deaths", "exposure"))
    lower = np.nan_to_num(gammaincinv(deaths, tail)) / exposure
    upper = gammaincinv(deaths + 1, 1 - tail) / exposure
    ax = new_figure() if ax is None else ax
    shown = (deaths > 0) | (not log)
    ax.vlines(age[shown], lower[shown], upper[shown], color="0.7", linewidth=1)
    label = f"Crude, with {100 * (1 - alpha):g}% interval"
    ax.plot(age[shown], (deaths / exposure)[shown], "o", color="0.15", markersize=3.5, label=label)
    if not shown.all():
        ax.plot(
            age[~shown],
            upper[~shown],
            "v",
            color="0.6",
            markersize=4,
            label="No death: upper limit",
        )
    ax.plot(age, table["graduated"].to_numpy(), linewidth=1.6, label="Graduated")
    if log:
        ax.set_yscale("log")
        label_log_axis(ax.yaxis)
    ax.set(xlabel="Age", ylabel="Hazard (log scale)" if log else "Hazard")
    ax.legend(frameon=False)
    return ax
