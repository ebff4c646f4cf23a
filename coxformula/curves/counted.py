"""Kaplan-Meier and Nelson-Aalen curves, from the numbers at risk and of events."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from coxformula.common.messages import few, show, warn
from coxformula.common.types import Array
from coxformula.curves.base import Loadings
from coxformula.curves.jackknife import Jackknife
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.exceptions import InferenceWarning
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable


@storable("group curves")
@dataclass(eq=False, repr=False)
class GroupCurves(StepCurves):
    """Step curves that are each estimated from their own group's counts."""

    jackknife: Jackknife | None = None  # for robust errors
    marks_censoring = True

    @cached_property
    def _robust_se(self) -> Array:
        """Of the log cumulative hazard, at each event time."""
        assert self.jackknife is not None
        variance = self.jackknife.cumhaz_variance(self.table.grid, self.landmark)
        return np.append(np.sqrt(variance) / np.exp(self.table.log_cumhaz[:-1]), 0)

    def at_indices(self, curves: Array, indices: Array, with_se: bool) -> tuple[Array, Array]:
        log_cumhaz, se = super().at_indices(curves, indices, with_se)
        if with_se and self.jackknife is not None:
            se = self._robust_se[indices] + 0 * se  # no error where the curve is 0
        return log_cumhaz, se

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        mean, se = super().restricted_means(tau)
        if self.jackknife is None:
            return mean, se
        grid = self.table.grid
        times = np.clip(grid.stratum_times, 0, tau)
        following = np.roll(times, -1)
        following[grid.segments.bounds[1:][grid.segments.lengths > 0] - 1] = tau
        areas = np.exp(-np.exp(self.table.log_cumhaz[:-1])) * (following - times)
        after = grid.segments.accumulate(areas, reverse=True)
        return mean, np.sqrt(self.jackknife.area_variance(grid, self.landmark, after)) + 0 * mean

    def covariance(self, loadings: Loadings) -> Array:
        if self.jackknife is None:
            return super().covariance(loadings)
        own = np.zeros((len(self.table.grid), len(loadings.jumps)))
        own[:] = loadings.jumps.T[self.table.sources()] * np.exp(-self.table.log_jump)[:, None]
        return self.jackknife.covariance(self.table.grid, self.landmark, own)

    @property
    def _own_counts(self) -> RiskCounts:
        assert isinstance(self.counts, RiskCounts)
        return self.counts

    def _display_grid(self) -> TimeGrid:
        return self._own_counts.observed

    def count_columns(self, curves: Array, times: Array, own: bool) -> dict[str, Array]:
        return self._own_counts.at_observed() if own else self._own_counts.at(times, curves)

    def _area_log_variance(self) -> Array:
        """Greenwood's terms, which R uses for the mean of a Nelson-Aalen curve too."""
        grid = self.table.grid
        counts = self._own_counts.at(grid.stratum_times, grid.segments.codes)
        terms = _greenwood(counts["n_risk"], counts["n_event"])
        return np.where(np.isinf(terms), -np.inf, terms)

    def totals(self) -> pd.DataFrame:
        return pd.DataFrame(self._own_counts.totals(self.landmark)).head(len(self))


def survivors(n_risk: Array, n_event: Array) -> Array:
    left = np.asarray(n_risk - n_event, dtype=float)
    # Fractional weights leave rounding where no one is left.
    return left if n_risk.dtype.kind == "i" else np.where(left > 1e-13 * n_risk, left, 0)


def _greenwood(n_risk: Array, n_event: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(n_event / n_risk / survivors(n_risk, n_event))


def curves_of(
    counts: RiskCounts, labels: pd.Index, product_limit: bool, notes: list[str]
) -> GroupCurves:
    has_event = counts.n_event > 0
    n_risk, n_event = counts.n_risk[has_event], counts.n_event[has_event]
    if product_limit:
        with np.errstate(divide="ignore"):
            log_jump = np.log(np.log1p(n_event / survivors(n_risk, n_event)))
        log_variance = _greenwood(n_risk, n_event)
    else:
        log_jump = np.log(n_event / n_risk)
        log_variance = log_jump - np.log(n_risk)
    no_covariates = np.zeros((len(n_risk), 0)), np.zeros((0, 0))
    table = StepTable(
        counts.grid.select(has_event), log_jump, log_variance, *no_covariates, counts.last_time
    )
    n_curves, title = len(labels), "Kaplan-Meier" if product_limit else "Nelson-Aalen"
    no_risk = np.zeros(n_curves), np.zeros((n_curves, 0))
    return GroupCurves(labels, table, np.arange(n_curves), *no_risk, counts, title, notes)


def warn_of_flat_curves(counts: RiskCounts, labels: pd.Index, can_condition: bool = True) -> None:
    grid = counts.grid
    if not (has_event := counts.totals(-np.inf)["events"] > 0).all():
        warn(
            f"There is no event in {few(labels[~has_event])}, so that curve stays flat, with "
            "limits that show none of its uncertainty. Check the coding of the event.",
            InferenceWarning,
        )
    strata = grid.segments.codes
    all_fail = (counts.n_event > 0) & (survivors(counts.n_risk, counts.n_event) == 0)
    ending = counts.n_event + counts.n_censor
    most_follow = grid.segments.accumulate(
        ending, reverse=True
    ) - ending >= grid.segments.accumulate(ending)
    early = np.flatnonzero(all_fail & most_follow)
    if len(early):
        time = show(grid.stratum_times[early].max())
        remedy = f".given({time})" if can_condition else f"the rows that end after {time}"
        warn(
            f"In {few(labels[np.unique(strata[early])])}, all who are at risk fail by time {time}, "
            "before most enter. Those few then decide the whole curve, which Kaplan-Meier puts "
            f"at 0. Read it from that time on, with {remedy}, or from a later one.",
            InferenceWarning,
        )
