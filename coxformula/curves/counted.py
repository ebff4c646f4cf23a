"""Kaplan-Meier and Nelson-Aalen curves, from the numbers at risk and of events.

At an event time with n at risk and d events, the cumulative hazard H = -log S has

                      the jump                 with the variance
    Kaplan-Meier      log(1 + d / (n - d))     d / (n (n - d))      (Greenwood, 1926)
    Nelson-Aalen      d / n                    d / n^2

These are step curves with one stratum for each group, and with no covariates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from coxformula.common.messages import format_value, format_values, warn
from coxformula.common.types import Array
from coxformula.curves.gradient import Gradient
from coxformula.curves.jackknife import WEIGHT_ROUNDING, Jackknife
from coxformula.curves.steps import StepCurves, step_widths
from coxformula.curves.steptable import StepTable
from coxformula.exceptions import InferenceWarning
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable


@storable("group curves")
@dataclass(eq=False, repr=False)
class GroupCurves(StepCurves):
    """Step curves that are each estimated from their own group's counts.

    Attributes
    ----------
    jackknife : Jackknife or None
        If present, the standard errors are robust.
    """

    jackknife: Jackknife | None = None

    is_from_counts = True

    @property
    def _group_counts(self) -> RiskCounts:
        assert isinstance(self.counts, RiskCounts)
        return self.counts

    def _default_grid(self) -> TimeGrid:
        """The censoring times as well as the event times."""
        return self._group_counts.exit_times

    def count_columns(self, curves: Array, times: Array, is_default: bool) -> dict[str, Array]:
        if is_default:
            return self._group_counts.at_exit_times()
        return self._group_counts.at(times, curves)

    def totals(self) -> pd.DataFrame:
        return pd.DataFrame(self._group_counts.totals(self.landmark)).head(len(self))

    @cached_property
    def _robust_se(self) -> Array:
        """The robust standard error of log H after each jump, shape (n_jumps + 1,)."""
        assert self.jackknife is not None
        variance = self.jackknife.cumhaz_variance(self.table.grid, self.landmark)
        return np.append(np.sqrt(variance) / np.exp(self.table.log_cumhaz[:-1]), 0)

    def log_cumhaz_at(self, curves: Array, indices: Array, with_se: bool) -> tuple[Array, Array]:
        log_cumhaz, se = super().log_cumhaz_at(curves, indices, with_se)
        if with_se and self.jackknife is not None:
            # 0 * se carries over the NaN where the curve has fallen to 0.
            se = self._robust_se[indices] + 0 * se
        return log_cumhaz, se

    def covariance(self, gradient: Gradient) -> Array:
        if self.jackknife is None:
            return super().covariance(gradient)
        table = self.table
        # The jackknife takes the gradient in the jumps, and not in their logarithms.
        in_jumps = gradient.log_jumps.T[table.sources()] * np.exp(-table.log_jump)[:, None]
        return self.jackknife.covariance(table.grid, self.landmark, in_jumps)

    def _log_variance_for_means(self) -> Array:
        """Greenwood's terms, which R uses for the mean of a Nelson-Aalen curve too.

        A time at which all at risk fail adds nothing.
        """
        grid = self.table.grid
        counts = self._group_counts.at(grid.stratum_times, grid.segments.codes)
        log_terms = _log_greenwood_terms(counts["n_risk"], counts["n_event"])
        return np.where(np.isinf(log_terms), -np.inf, log_terms)

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        mean, se = super().restricted_means(tau)
        if self.jackknife is None:
            return mean, se

        grid = self.table.grid
        step_times = np.clip(grid.stratum_times, 0, tau)
        survival = np.exp(-np.exp(self.table.log_cumhaz[:-1]))
        areas = survival * step_widths(step_times, grid.segments, tau)
        area_after = grid.segments.accumulate(areas, reverse=True)
        variance = self.jackknife.area_variance(grid, self.landmark, area_after)
        nan_if_no_mean = 0 * mean
        return mean, np.sqrt(variance) + nan_if_no_mean


def _n_survivors(n_risk: Array, n_event: Array) -> Array:
    """n - d as floats, and exactly 0 where only the rounding of fractional weights is left."""
    n_survivors = np.asarray(n_risk - n_event, dtype=float)
    if n_risk.dtype.kind == "i":
        return n_survivors
    return np.where(n_survivors > WEIGHT_ROUNDING * n_risk, n_survivors, 0)


def _log_greenwood_terms(n_risk: Array, n_event: Array) -> Array:
    """log(d / (n (n - d))), which is infinite where all at risk fail."""
    with np.errstate(divide="ignore"):
        return np.log(n_event / n_risk / _n_survivors(n_risk, n_event))


def curves_from_counts(
    counts: RiskCounts,
    labels: pd.Index,
    *,
    product_limit: bool,
    notes: Sequence[str] = (),
    jackknife: Jackknife | None = None,
) -> GroupCurves:
    """A curve for each stratum: Kaplan-Meier if ``product_limit``, and otherwise Nelson-Aalen."""
    has_event = counts.n_event > 0
    n_risk = counts.n_risk[has_event]
    n_event = counts.n_event[has_event]
    if product_limit:
        with np.errstate(divide="ignore"):
            log_jump = np.log(np.log1p(n_event / _n_survivors(n_risk, n_event)))
        log_variance = _log_greenwood_terms(n_risk, n_event)
    else:
        log_jump = np.log(n_event / n_risk)
        log_variance = log_jump - np.log(n_risk)

    table = StepTable(
        grid=counts.grid.select(has_event),
        log_jump=log_jump,
        log_jump_variance=log_variance,
        risk_set_mean=np.zeros((len(n_risk), 0)),
        cov=np.zeros((0, 0)),
        last_time=counts.last_time,
    )
    n_curves = len(labels)
    return GroupCurves(
        labels=labels,
        table=table,
        strata=np.arange(n_curves),
        log_risk_score=np.zeros(n_curves),
        exog=np.zeros((n_curves, 0)),
        counts=counts,
        title="Kaplan-Meier" if product_limit else "Nelson-Aalen",
        notes=list(notes),
        jackknife=jackknife,
    )


def warn_of_degenerate_curves(
    counts: RiskCounts, labels: pd.Index, can_condition: bool = True
) -> None:
    """Warn of a curve that has no event, or that falls to 0 before most subjects enter.

    ``can_condition`` says whether the curves have a ``given`` method to offer as the remedy.
    """
    _warn_of_no_events(counts, labels)
    _warn_of_early_zero(counts, labels, can_condition)


def _warn_of_no_events(counts: RiskCounts, labels: pd.Index) -> None:
    has_event = counts.totals(-np.inf)["events"] > 0
    if not has_event.all():
        warn(
            f"There is no event in {format_values(labels[~has_event])}, so that curve stays flat, "
            "with a confidence interval that shows none of its uncertainty. Check the coding of "
            "the event.",
            InferenceWarning,
        )


def _warn_of_early_zero(counts: RiskCounts, labels: pd.Index, can_condition: bool) -> None:
    """Warn if, under delayed entry, a risk set fails whole while most exits are still to come."""
    grid = counts.grid
    do_all_fail = (counts.n_event > 0) & (_n_survivors(counts.n_risk, counts.n_event) == 0)
    n_exits = counts.n_event + counts.n_censor
    n_exits_later = grid.segments.accumulate(n_exits, reverse=True) - n_exits
    n_exits_so_far = grid.segments.accumulate(n_exits)
    early_indices = np.flatnonzero(do_all_fail & (n_exits_later >= n_exits_so_far))
    if not len(early_indices):
        return

    curves = np.unique(grid.segments.codes[early_indices])
    time = format_value(grid.stratum_times[early_indices].max())
    remedy = f".given({time})" if can_condition else f"the rows that end after {time}"
    warn(
        f"In {format_values(labels[curves])}, all who are at risk fail by time {time}, "
        "before most enter. Those few then decide the whole curve, which Kaplan-Meier puts "
        f"at 0. Read it from that time on, with {remedy}, or from a later one.",
        InferenceWarning,
    )
