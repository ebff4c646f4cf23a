"""The interface of a set of survival curves, and the tables that follow from it.

A curve is S(t) = exp(-H(t)) for its cumulative hazard H. Each kind of curve computes H and its
standard error. Survival, confidence intervals and smoothed hazards follow from those two.

Restricted means of averaged curves, and contrasts between curves, need covariances too. They come
from the delta method in two steps: ``CurveSet.estimates_and_gradient`` gives the gradient of an
estimate, and ``CurveSet.covariance`` turns gradients into a covariance matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import check_choice, count
from coxformula.common.types import Array
from coxformula.curves.gradient import Gradient
from coxformula.curves.smoothing import smoothed_hazard
from coxformula.numerics.arrays import chunks
from coxformula.risksets.counts import RiskCounts

CONF_TYPES = ("log-log", "log", "plain")
SUMMARY_FRAME_WIDTH = 7  # the columns of summary_frame(), for the check of its size

# Pairs of a curve and a time that are evaluated at once, to bound the temporary arrays.
_PAIRS_PER_BLOCK = 500_000
_PAIRS_PER_BLOCK_WITH_SE = 250_000


def prepend_plot_start(times: Array, first: float) -> Array:
    """The times of a curve's steps, preceded by the time at which its plot starts.

    That is ``first``, the start of follow-up. If the curve steps there, the plot starts just
    before, so that the step is seen.
    """
    first_step = times[0]
    plot_start = min(first_step - 1e-9 * abs(first_step), first)
    if first_step == 0:
        plot_start -= 1e-300
    return np.append(plot_start, times)


def survival_interval_end(cumhaz: Array, se: Array, z: float, conf_type: str) -> Array:
    """One end of the pointwise confidence interval of survival, S = exp(-H).

    ``se`` is the standard error of H. A positive normal quantile ``z`` gives the lower end, and
    a negative one the upper. The result is clipped to [0, 1].

        plain      S (1 - z se)              symmetric in S
        log        exp(-H - z se)            symmetric in log S
        log-log    exp(-H exp(z se / H))     symmetric in log H
    """
    with np.errstate(all="ignore"):
        if conf_type == "plain":
            return np.clip(np.exp(-cumhaz) * (1 - z * se), 0, 1)
        if conf_type == "log":
            return np.minimum(np.exp(-cumhaz - z * se), 1)
        factor = np.exp(z * np.where(cumhaz == 0, 0, se / cumhaz))
        return np.exp(-cumhaz * factor)


def wald_columns(estimate: Array, se: Array, z: float) -> dict[str, Array]:
    """The columns of a frame of estimates, with the confidence interval estimate +- z se."""
    return {"estimate": estimate, "se": se, "lower": estimate - z * se, "upper": estimate + z * se}


def field_values(record: Any) -> dict[str, object]:
    """The fields of a dataclass by name. Unlike ``dataclasses.asdict``, this copies nothing."""
    return {field.name: getattr(record, field.name) for field in fields(record)}


class CurveSet:
    """Some survival curves, which are evaluated on request. Subclasses are dataclasses.

    An argument called ``curves`` holds positions of curves in the set, from 0 to ``len(self)``.

    Attributes
    ----------
    labels : Index, shape (n_curves,)
    strata : ndarray, shape (n_curves,)
        The code of each curve's stratum or group.
    counts : RiskCounts, a function that computes them, or None
        The numbers at risk in each stratum. Read them through `risk_counts`.
    notes : list of str
        Sentences to print below a summary.
    title : str
        The name of the estimator.
    is_smooth : bool
        False for step functions.
    is_from_counts : bool
        Whether each curve is estimated from its own group's counts, so that the numbers at risk
        and the censoring times belong to that curve.
    landmark : float
        The curves are conditional on survival beyond this time.
    """

    labels: pd.Index
    strata: Array
    counts: RiskCounts | Callable[[], RiskCounts] | None
    notes: list[str]
    title: str
    is_smooth = False
    is_from_counts = False
    landmark: float = -np.inf

    def __len__(self) -> int:
        return len(self.labels)

    def __saved__(self) -> dict[str, object]:
        return field_values(self) | {"counts": self.risk_counts()}

    # What each kind of curve must supply.

    def cumhaz_at(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        """The cumulative hazard and its standard error, for pairs of a curve and a time.

        ``curves`` and ``times`` are broadcast together. Unless ``with_se`` is true, the second
        array means nothing.
        """
        raise NotImplementedError

    def estimates_and_gradient(
        self,
        curves: Array,
        weights: Array,
        times: Array,
        is_area: bool,
    ) -> tuple[Array, Gradient]:
        """Estimates for some curves, and the gradient of their weighted sum over those curves.

        Parameters
        ----------
        curves, weights : ndarray, shape (n_curves,)
        times : ndarray, shape (n_times,)
        is_area : bool
            If false, the estimates are survival at each time. If true, ``times`` holds one time,
            and the one estimate is the restricted mean up to it.

        Returns
        -------
        estimates : ndarray, shape (n_curves, n_times)
        gradient : Gradient
            Of ``weights @ estimates``, with a row for each time.
        """
        raise NotImplementedError

    def covariance(self, gradient: Gradient) -> Array:
        """The covariance of estimates with these gradients, shape (n_estimates, n_estimates)."""
        raise NotImplementedError

    def variances(self, gradient: Gradient) -> Array:
        """The diagonal of `covariance`, shape (n_estimates,)."""
        return self.covariance(gradient).diagonal()

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        """The time at which survival falls to 1 - q, with its confidence interval.

        The shape is (n_curves, 3): the estimate, the lower end and the upper end. ``z`` is the
        normal quantile of the interval.
        """
        raise NotImplementedError

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        """The area under each curve from 0 to ``tau``, and its standard error; (n_curves,) each."""
        raise NotImplementedError

    def given(self, time: float) -> CurveSet:
        """The curves conditional on survival beyond ``time``."""
        raise NotImplementedError

    def head(self, n_curves: int) -> CurveSet:
        """The set of the first ``n_curves`` curves."""
        raise NotImplementedError

    def default_times(self) -> Array:
        """The sorted times at which all the curves are tabulated if the user names none."""
        raise NotImplementedError

    def last_times(self) -> Array:
        """The end of follow-up for each curve, shape (n_curves,)."""
        raise NotImplementedError

    def times_to_draw(self, log_axis: bool) -> list[Array]:
        """For each curve, the times at which to plot it; only positive ones ``log_axis``."""
        raise NotImplementedError

    # What only some kinds of curve have.

    def medians_and_gradient(self, curves: Array, weights: Array) -> tuple[Array, Gradient]:
        """The curves' medians, shape (n_curves, 1), and the gradient of their weighted sum."""
        raise NotImplementedError(
            "The median of a step curve is not differentiable, so it has no marginal effect. Use "
            "which='rmst'."
        )

    def extrapolated_step_times(self) -> Array:
        """The times after `default_times` at which an extrapolated step curve goes on stepping."""
        return np.zeros(0)

    def warn_of_no_standard_errors(self) -> None:
        """If the standard errors are all NaN, warn and say why."""

    def totals(self) -> pd.DataFrame:
        """The numbers of subjects and of events behind each curve, with a row per curve."""
        return pd.DataFrame()

    def count_columns(self, curves: Array, times: Array, is_default: bool) -> dict[str, Array]:
        """The numbers at risk, of events and of censorings, for pairs of a curve and a time.

        ``is_default`` says that the pairs are those of `default_pairs`.
        """
        return {}

    # What follows from the above.

    def risk_counts(self) -> RiskCounts | None:
        """The numbers at risk in each stratum, computed on first use; None if there are none."""
        if callable(self.counts):
            self.counts = self.counts()
        return self.counts

    def first_time(self) -> float:
        """The start of follow-up: 0, or under delayed entry the earliest entry."""
        counts = self.risk_counts()
        if counts is None:
            return 0.0

        # With entry times, a stratum's first time is an entry, at which no one is yet at risk.
        first_indices = counts.grid.segments.bounds[:-1]
        if counts.n_risk[first_indices].any():
            return 0.0
        first_entries = counts.grid.stratum_times[first_indices[np.unique(self.strata)]]
        return float(first_entries.min())

    def check_table_size(self, n_cells: int) -> None:
        """Refuse a table with more cells than ``coxformula.limits.table_cells``."""
        check_size(
            "table_cells",
            n_cells,
            f"Cells in a table of {count(len(self), 'curve')}",
            "Pass fewer `times`, or fewer rows of new data.",
        )

    def all_pairs(self, times: Array) -> tuple[Array, Array]:
        """Every curve paired with every time: the curves and the times, each shape (n_pairs,)."""
        self.check_table_size(SUMMARY_FRAME_WIDTH * len(self) * len(times))
        return np.repeat(np.arange(len(self)), len(times)), np.tile(times, len(self))

    def default_pairs(self) -> tuple[Array, Array]:
        """Every curve paired with each of its default times, in the form of `all_pairs`."""
        return self.all_pairs(self.default_times())

    def cumhaz_table(self, times: Array) -> Array:
        """The cumulative hazard of every curve at every time, shape (n_curves, n_times)."""
        self.check_table_size(len(self) * len(times))
        table = np.empty((len(self), len(times)))
        for block in chunks(len(self), len(times), _PAIRS_PER_BLOCK):
            curves = np.arange(block.start, block.stop)
            table[block] = self.cumhaz_at(curves[:, None], times[None, :], with_se=False)[0]
        return table

    def hazard_table(self, times: Array, bandwidth: float | None = None) -> Array:
        """The hazard rate of every curve at every time, shape (n_curves, n_times).

        Unless a subclass knows it exactly, it is a kernel smooth of the cumulative hazard's jumps.
        """
        jump_times = self.default_times()
        with np.errstate(invalid="ignore"):
            jumps = np.diff(self.cumhaz_table(jump_times), prepend=0)
        return smoothed_hazard(
            jump_times=jump_times,
            jumps=jumps,
            first_time=max(self.first_time(), self.landmark),
            last_times=self.last_times(),
            times=times,
            bandwidth=bandwidth,
        )

    def survival_columns(
        self,
        curves: Array,
        times: Array,
        z: float,
        conf_type: str,
    ) -> dict[str, Array]:
        """Survival with its pointwise confidence interval, for pairs of a curve and a time.

        The keys are ``survival``, its ``se``, ``lower`` and ``upper``, and ``cumhaz``. The
        arrays and the values all have the shape (n_pairs,). ``z`` is the interval's critical value.
        """
        conf_type = check_choice("conf_type", conf_type, CONF_TYPES)

        cumhaz, cumhaz_se = np.empty((2, len(times)))
        for block in chunks(len(times), cells=_PAIRS_PER_BLOCK_WITH_SE):
            cumhaz[block], cumhaz_se[block] = self.cumhaz_at(
                curves[block],
                times[block],
                with_se=True,
            )
        cumhaz_se[np.isinf(cumhaz)] = np.nan  # a curve that has reached 0 has no interval

        survival = np.exp(-cumhaz)
        return {
            "survival": survival,
            "se": np.where(np.isinf(cumhaz_se), np.nan, cumhaz_se) * survival,
            "lower": survival_interval_end(cumhaz, cumhaz_se, z, conf_type),
            "upper": survival_interval_end(cumhaz, cumhaz_se, -z, conf_type),
            "cumhaz": cumhaz,
        }

    def restricted_mean_columns(self, tau: float, z: float) -> dict[str, Array]:
        """Each curve's restricted mean: its ``estimate``, ``se``, ``lower`` and ``upper``."""
        mean, se = self.restricted_means(tau)
        return wald_columns(mean, se, z)

    def joint_estimates(self, time: float, is_area: bool) -> tuple[Array, Array]:
        """Each curve's survival at ``time``, or its restricted mean, and their covariance.

        The shapes are (n_curves,) and (n_curves, n_curves).
        """
        estimates = []
        gradients = []
        for curve in range(len(self)):
            estimate, gradient = self.estimates_and_gradient(
                np.array([curve]),
                weights=np.ones(1),
                times=np.array([time]),
                is_area=is_area,
            )
            estimates.append(estimate)
            gradients.append(gradient)
        return np.ravel(estimates), self.covariance(Gradient.stack(gradients))
