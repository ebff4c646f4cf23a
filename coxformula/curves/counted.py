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
from coxformula.curves.errors import CurveErrors
from coxformula.curves.gradient import RunningGradient
from coxformula.curves.jackknife import CountedRows, cumhaz_jumps, n_survivors
from coxformula.curves.steps import JumpBatch, StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.exceptions import InferenceWarning
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid
from coxformula.sampling.design import SamplingDesign
from coxformula.storage import storable

_CURVES_WORTH_A_PASS = 8  # a pass over all times costs about as much as so many restricted means


@storable("group curves")
@dataclass(eq=False, repr=False)
class GroupCurves(StepCurves):
    """Step curves that are each estimated from their own group's counts."""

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
    def _log_variance_for_means(self) -> Array:
        """Greenwood's terms, which R uses for the mean of a Nelson-Aalen curve too.

        A time at which all at risk fail adds nothing.
        """
        grid = self.table.grid
        counts = self._group_counts.at(grid.stratum_times, grid.segments.codes)
        log_terms = _log_greenwood_terms(counts["n_risk"], counts["n_event"])
        return np.where(np.isinf(log_terms), -np.inf, log_terms)

    def _design_errors_for_means(self) -> CurveErrors | None:
        return self.table.design_errors()

    def _design_variances(
        self, batch: JumpBatch, in_params: Array, in_log_jumps: Array, errors: CurveErrors
    ) -> Array:
        """No two curves share a jump, so one pass over the rows serves all of them."""
        if len(self) <= _CURVES_WORTH_A_PASS:
            return super()._design_variances(batch, in_params, in_log_jumps, errors)
        sources = self.table.sources()[batch.indices]
        gradient = RunningGradient.of_sums(batch.segments, sources, effects=in_log_jumps)
        moments = errors.running_moments(gradient)
        assert moments is not None
        last_positions = gradient.curves.bounds[1:] - 1
        return errors.checked(moments.variances[last_positions, 0])


def _log_greenwood_terms(n_risk: Array, n_event: Array) -> Array:
    """log(d / (n (n - d))), which is infinite where all at risk fail."""
    with np.errstate(divide="ignore"):
        return np.log(n_event / n_risk / n_survivors(n_risk, n_event))


def curves_from_counts(
    counts: RiskCounts,
    labels: pd.Index,
    *,
    product_limit: bool,
    notes: Sequence[str] = (),
    robust_rows: tuple[Sample, SamplingDesign] | None = None,
) -> GroupCurves:
    """A curve for each stratum: Kaplan-Meier if ``product_limit``, and otherwise Nelson-Aalen.

    Given the counted rows with their sampling design, the standard errors are robust.
    """
    has_event = counts.n_event > 0
    n_risk = counts.n_risk[has_event]
    n_event = counts.n_event[has_event]
    log_jump = np.log(cumhaz_jumps(n_risk, n_event, product_limit))
    if product_limit:
        log_variance = _log_greenwood_terms(n_risk, n_event)
    else:
        log_variance = log_jump - np.log(n_risk)

    grid = counts.grid.select(has_event)
    error_source = None
    if robust_rows is not None:
        sample, sampling = robust_rows
        error_source = CountedRows(sample, product_limit, grid, sampling)
    table = StepTable(
        grid=grid,
        log_jump=log_jump,
        log_jump_variance=log_variance,
        risk_set_mean=np.zeros((len(n_risk), 0)),
        cov=np.zeros((0, 0)),
        last_time=counts.last_time,
        error_source=error_source,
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
    do_all_fail = (counts.n_event > 0) & (n_survivors(counts.n_risk, counts.n_event) == 0)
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
