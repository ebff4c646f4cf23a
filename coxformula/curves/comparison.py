"""Differences and ratios between curves."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from coxformula.common.limits import check_size
from coxformula.common.messages import choice, critical_value, few
from coxformula.common.types import Array, Times
from coxformula.curves.base import as_horizon, as_times

# At a time, or with True up to it: each curve's value, and the covariance of those.
Functional = Callable[[float, bool], tuple[Array, Array]]


def compare_curves(
    labels: pd.Index,
    functional: Functional,
    times: Times | None,
    tau: float | None,
    reference: Hashable,
    measure: str,
    alpha: float,
) -> pd.DataFrame:
    is_ratio, z = (
        choice("measure", measure, ("difference", "ratio")) == "ratio",
        critical_value(alpha),
    )
    if (times is None) == (tau is None):
        raise ValueError("Give times, to compare the curves there; or tau, for the areas up to it.")
    if len(labels) < 2:
        raise ValueError("A comparison needs two or more curves.")
    check_size("table_cells", len(labels) ** 2, "Pairs of curves", "Compare fewer curves.")
    names = labels.tolist()
    if reference is not None and names.count(reference) != 1:
        raise ValueError(
            f"reference must be the label of one curve: {few(labels, 10)}; got {reference!r}."
        )
    base = 0 if reference is None else names.index(reference)
    others, frames = np.delete(np.arange(len(names)), base), []
    for time in as_times(times) if times is not None else [as_horizon(tau)]:
        values, cov = functional(time, times is None)
        with np.errstate(divide="ignore", invalid="ignore"):
            if is_ratio:  # limits and tests are for its logarithm
                values, cov = np.log(values), cov / values / values[:, None]
            gap = values[others] - values[base]
            se = np.sqrt(
                np.maximum(cov[others, others] - 2 * cov[others, base] + cov[base, base], 0)
            )
            shown = np.exp if is_ratio else np.asarray
            columns = {"estimate": shown(gap), "se": se * shown(gap) if is_ratio else se}
            columns |= {"lower": shown(gap - z * se), "upper": shown(gap + z * se)}
            columns["pvalue"] = 2 * ndtr(-np.abs(gap) / np.where(se > 0, se, np.nan))
        frames.append(
            pd.DataFrame({"curve": labels.to_flat_index()[others], "time": time, **columns})
        )
    by_curve = np.arange(len(frames) * len(others)).reshape(len(frames), -1).T.ravel()
    return pd.concat(frames).take(by_curve).reset_index(drop=True)
