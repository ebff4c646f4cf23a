"""Crude and graduated hazards against age."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import gammaincinv

from coxformula.common.messages import check_proportion
from coxformula.common.types import Array
from coxformula.graphics.axes import interval_label, label_log_axis, new_axes


def plot_life_table(table: pd.DataFrame, ax: Axes | None, alpha: float, log: bool) -> Axes:
    """Draw the crude hazards with exact confidence intervals, and the graduated hazard as a line.

    The table has the columns ``age``, ``deaths``, ``exposure`` and ``graduated``. With ``log`` the
    hazard is on a log axis, where an age with no death shows only its interval's upper end.
    """
    tail_probability = check_proportion("alpha", alpha) / 2
    table = table.sort_values("age")
    age = table["age"].to_numpy()
    deaths = table["deaths"].to_numpy()
    exposure = table["exposure"].to_numpy()
    lower, upper = _exact_poisson_interval(deaths, exposure, tail_probability)
    crude_hazard = deaths / exposure

    if ax is None:
        ax = new_axes()
    has_point = deaths > 0 if log else np.ones(len(age), dtype=bool)
    ax.vlines(age[has_point], lower[has_point], upper[has_point], color="0.7", linewidth=1)
    ax.plot(
        age[has_point],
        crude_hazard[has_point],
        "o",
        color="0.15",
        markersize=3.5,
        label=f"Crude, with {interval_label(alpha)}",
    )
    if not has_point.all():
        ax.plot(
            age[~has_point],
            upper[~has_point],
            "v",
            color="0.6",
            markersize=4,
            label="No death: upper confidence limit",
        )
    ax.plot(age, table["graduated"].to_numpy(), linewidth=1.6, label="Graduated")

    if log:
        ax.set_yscale("log")
        label_log_axis(ax.yaxis)
    ax.set(xlabel="Age", ylabel="Hazard (log scale)" if log else "Hazard")
    ax.legend(frameon=False)
    return ax


def _exact_poisson_interval(
    deaths: Array,
    exposure: Array,
    tail_probability: float,
) -> tuple[Array, Array]:
    """The exact confidence interval of a Poisson rate, from gamma quantiles (Garwood, 1936)."""
    lower_count = np.nan_to_num(gammaincinv(deaths, tail_probability))  # 0 if there is no death
    upper_count = gammaincinv(deaths + 1, 1 - tail_probability)
    return lower_count / exposure, upper_count / exposure
