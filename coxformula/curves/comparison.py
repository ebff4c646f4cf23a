"""Differences and ratios between curves, with Wald tests and confidence intervals.

For the estimates e of the curves, their covariance V, and the reference curve r,

    var(e[c] - e[r]) = V[c, c] - 2 V[c, r] + V[r, r].

A ratio is the difference of log e, whose covariance by the delta method is V[c, d] / (e[c] e[d]).
"""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import check_choice, critical_value, format_values, two_sided_pvalue
from coxformula.common.types import Array, Times
from coxformula.curves.base import wald_columns
from coxformula.frames.times import as_horizon, as_times
from coxformula.sampling.clusters import without_negative_variances

# Takes a time and ``is_area``. Returns each curve's value at that time, or its area up to it,
# shape (n_curves,); and the covariance of those, shape (n_curves, n_curves).
JointEstimator = Callable[[float, bool], tuple[Array, Array]]


def compare_curves(
    labels: pd.Index,
    joint_estimator: JointEstimator,
    *,
    times: Times | None,
    tau: float | None,
    reference: Hashable,
    measure: str,
    alpha: float,
    df: float,
) -> pd.DataFrame:
    """Each curve against the reference, with a row for each other curve and each time.

    The keyword arguments and the columns are those of `SurvivalCurves.compare`. ``df`` are the
    degrees of freedom of t.
    """
    is_ratio = check_choice("measure", measure, ("difference", "ratio")) == "ratio"
    z = critical_value(alpha, df)
    if (times is None) == (tau is None):
        raise ValueError(
            "Give times, to compare the curves there; or tau, for the restricted means up to it."
        )
    if len(labels) < 2:
        raise ValueError("A comparison needs two or more curves.")
    check_size("table_cells", len(labels) ** 2, "Pairs of curves", "Compare fewer curves.")

    reference_curve = _reference_position(labels, reference)
    other_labels = labels.to_flat_index()[np.delete(np.arange(len(labels)), reference_curve)]
    is_area = times is None
    comparison_times = [as_horizon(tau)] if times is None else as_times(times)
    contrast = _ratios if is_ratio else _differences

    frames = []
    for time in comparison_times:
        estimates, cov = joint_estimator(time, is_area)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = contrast(estimates, cov, reference_curve, z, df)
        frames.append(pd.DataFrame({"curve": other_labels, "time": time, **columns}))

    # The frames are by time and then curve. The result is by curve and then time.
    row_numbers = np.arange(len(frames) * len(other_labels)).reshape(len(frames), -1)
    return pd.concat(frames).take(row_numbers.T.ravel()).reset_index(drop=True)


def _reference_position(labels: pd.Index, reference: Hashable) -> int:
    """The position of the curve that has this label; 0 if the label is None."""
    if reference is None:
        return 0
    names = labels.tolist()
    if names.count(reference) != 1:
        raise ValueError(
            f"reference must be the label of one curve: {format_values(labels, 10)}; got "
            f"{reference!r}."
        )
    return names.index(reference)


def _differences(
    estimates: Array, cov: Array, reference: int, z: float, df: float
) -> dict[str, Array]:
    """Each other estimate minus the reference, as the columns of a frame of estimates."""
    others = np.delete(np.arange(len(estimates)), reference)
    difference = estimates[others] - estimates[reference]
    variance = cov[others, others] - 2 * cov[others, reference] + cov[reference, reference]
    rounding = 1e-9 * (cov[others, others] + cov[reference, reference])
    se = np.sqrt(
        without_negative_variances(np.where(variance < -rounding, variance, variance.clip(0)))
    )

    statistic = np.abs(difference) / np.where(se > 0, se, np.nan)
    return wald_columns(difference, se, z) | {"pvalue": two_sided_pvalue(statistic, df)}


def _ratios(estimates: Array, cov: Array, reference: int, z: float, df: float) -> dict[str, Array]:
    """Each other estimate over the reference. The interval and the test are on the log scale."""
    cov_of_logs = cov / estimates / estimates[:, None]
    log_ratio = _differences(np.log(estimates), cov_of_logs, reference, z, df)
    ratio = np.exp(log_ratio["estimate"])
    return {
        "estimate": ratio,
        "se": log_ratio["se"] * ratio,
        "lower": np.exp(log_ratio["lower"]),
        "upper": np.exp(log_ratio["upper"]),
        "pvalue": log_ratio["pvalue"],
    }
