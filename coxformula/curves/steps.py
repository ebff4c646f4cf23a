"""Step curves that share a baseline hazard: Cox, and with no covariates Kaplan-Meier and others.

In the symbols of ``steptable``, a curve with the covariates x and the risk score r has

    H(t) = r H0(t),        S(t) = exp(-H(t)),

    var log H(t) = rv(t) + (x - mbar(t))' V (x - mbar(t)),

for the covariance V of the coefficients (Tsiatis, 1981). Multiplied by H(t)^2, this is the
variance of H(t) in docs/methods.md. Under a sampling design it is that of ``pointwise``.

Any other estimate has a gradient in the coefficients and in the log jumps, from which ``errors``
finds its variance. The coefficients act directly through log r, and through each log h[k], whose
gradient is -m[k].
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.curves.base import SUMMARY_FRAME_WIDTH, CurveSet, prepend_plot_start
from coxformula.curves.crossings import crossing_times
from coxformula.curves.errors import CurveErrors
from coxformula.curves.gradient import Gradient
from coxformula.curves.steptable import StepTable
from coxformula.exceptions import InferenceWarning
from coxformula.numerics.arrays import (
    bin_sums,
    chunks,
    concatenated_ranges,
    quadratic_forms,
    scale_rows,
)
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.numerics.segments import Segments
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable

_MAX_LOG_CUMHAZ = 7  # exp(-exp(7)) is already 0, and the cap keeps H S from being inf * 0
_MIN_CELLS_PER_BLOCK = 65_536
_CELLS_PER_BATCH = 1_000_000


class JumpBatch(NamedTuple):
    """The jumps of several curves laid end to end, so that one array operation serves them all.

    Attributes
    ----------
    positions : ndarray, shape (n_curves,)
        Which of the requested curves are in this batch.
    indices : ndarray, shape (n_pairs,)
        The table's index for each pair of a curve and one of its jumps.
    segments : Segments
        The pairs of each curve.
    """

    positions: Array
    indices: Array
    segments: Segments


def step_widths(step_times: Array, segments: Segments, tau: float) -> Array:
    """The time from each step to the next in its segment, and from the last one to ``tau``."""
    next_times = np.roll(step_times, -1)
    last_steps = segments.bounds[1:][segments.lengths > 0] - 1
    next_times[last_steps] = tau
    return np.subtract(next_times, step_times, out=next_times)


@storable("step curves")
@dataclass(eq=False, repr=False)
class StepCurves(CurveSet):
    """Right-continuous step curves with proportional hazards within each stratum.

    Attributes
    ----------
    labels, strata, counts, title, notes, landmark
        As in `CurveSet`.
    table : StepTable
        The baseline hazard of each stratum.
    log_risk_score : ndarray, shape (n_curves,)
        log r. It is NaN for a row with missing values, whose curve is then NaN.
    exog : ndarray, shape (n_curves, n_params)
        x, centred in the same way as the table's means.
    ends_with_follow_up : bool
        Whether the curves are NaN after the table's ``last_time``, as along a covariate path.
        Otherwise they keep their last value.
    why_no_standard_errors : str or None
        The warning to give if the standard errors are all NaN.
    """

    labels: pd.Index
    table: StepTable
    strata: Array
    log_risk_score: Array
    exog: Array
    counts: RiskCounts | Callable[[], RiskCounts] | None
    title: str
    notes: list[str]
    ends_with_follow_up: bool = False
    landmark: float = -np.inf
    why_no_standard_errors: str | None = None

    # Whether log H is log r + log H0, which the fast search in ``crossings`` relies on.
    has_proportional_hazards = True

    def constructor_arguments(self) -> dict[str, Any]:
        """The constructor arguments of plain `StepCurves` like these, to build a subclass from."""
        return {field.name: getattr(self, field.name) for field in fields(StepCurves)}

    def head(self, n_curves: int) -> StepCurves:
        return replace(
            self,
            labels=self.labels[:n_curves],
            strata=self.strata[:n_curves],
            log_risk_score=self.log_risk_score[:n_curves],
            exog=self.exog[:n_curves],
        )

    def given(self, time: float) -> StepCurves:
        """Drop the jumps up to ``time``. A curve whose follow-up has ended by then becomes NaN."""
        last_times = self.last_times()
        is_still_followed = time < last_times - self.table.grid.tolerance * np.abs(last_times)
        return replace(
            self,
            table=self.table.after(time),
            log_risk_score=np.where(is_still_followed, self.log_risk_score, np.nan),
            notes=[*self.notes, f"Conditional on survival beyond time {time:g}."],
            landmark=max(time, self.landmark),
        )

    def warn_of_no_standard_errors(self) -> None:
        if self.why_no_standard_errors is not None:
            warn(self.why_no_standard_errors, InferenceWarning)

    # Times.

    def _default_grid(self) -> TimeGrid:
        """Each stratum's times at which its curves are tabulated and drawn by default."""
        return self.table.grid

    def default_times(self) -> Array:
        grid = self._default_grid()
        has_curve = np.bincount(self.strata, minlength=grid.n_strata) > 0
        return np.unique(grid.stratum_times[has_curve[grid.segments.codes]])

    def default_pairs(self) -> tuple[Array, Array]:
        """Every curve paired with the times of its own stratum."""
        grid = self._default_grid()
        n_times = grid.segments.lengths[self.strata]
        self.check_table_size(SUMMARY_FRAME_WIDTH * int(n_times.sum()))
        indices = concatenated_ranges(grid.segments.bounds[self.strata], n_times)
        return np.repeat(np.arange(len(self)), n_times), grid.stratum_times[indices]

    def last_times(self) -> Array:
        return self.table.last_time[self.strata]

    def times_to_draw(self, log_axis: bool) -> list[Array]:
        """Each curve's steps, from the start of follow-up to its end."""
        curves, step_times = self.default_pairs()
        curve_starts = np.searchsorted(curves, np.arange(1, len(self)))
        first_time = self.first_time()

        times_by_curve = []
        for times, last_time in zip(np.split(step_times, curve_starts), self.last_times()):
            if np.isneginf(last_time):  # no one was at risk in this stratum
                times_by_curve.append(np.zeros(0))
                continue
            if not len(times) or last_time > times[-1]:
                times = np.append(times, last_time)
            if log_axis:
                times_by_curve.append(times[times > 0])
            else:
                times_by_curve.append(prepend_plot_start(times, first_time))
        return times_by_curve

    def _is_after_follow_up(self, times: Array | float, strata: Array) -> Array:
        last_time = self.table.last_time[strata]
        return times > last_time + self.table.grid.tolerance * np.abs(last_time)

    def jump_batches(self, curves: Array, ends: Array) -> Iterator[JumpBatch]:
        """The jumps of some curves, each up to but not including its index in ``ends``."""
        starts = self.table.grid.segments.bounds[self.strata[curves]]
        n_jumps = ends - starts
        self.check_table_size(int(n_jumps.sum()))

        n_params = len(self.table.cov)
        pairs_per_batch = max(_CELLS_PER_BATCH // max(n_params, 1), 1)
        batch_numbers = np.cumsum(n_jumps) // pairs_per_batch
        batch_starts = np.flatnonzero(np.diff(batch_numbers)) + 1
        for positions in np.split(np.arange(len(curves)), batch_starts):
            bounds = np.concatenate([[0], np.cumsum(n_jumps[positions])])
            indices = concatenated_ranges(starts[positions], n_jumps[positions])
            yield JumpBatch(positions, indices, Segments(bounds))

    # The curves and their quantiles.

    def log_cumhaz_at(self, curves: Array, indices: Array, with_se: bool) -> tuple[Array, Array]:
        """log H and its standard error, for pairs of a curve and an index into the table.

        ``curves`` and ``indices`` are broadcast together. Without ``with_se`` the second is 0.
        """
        table = self.table
        log_cumhaz = table.log_cumhaz[indices] + self.log_risk_score[curves]
        if not with_se:
            return log_cumhaz, np.zeros(())

        moments = table.design_moments(indices)
        variance = table.relative_variance[indices] if moments is None else moments.variances
        if len(table.cov):
            gradient = self.exog.take(curves, axis=0) - table.running_mean.take(indices, axis=0)
            variance = variance + quadratic_forms(gradient, table.cov)
            if moments is not None:
                variance += 2 * np.sum(gradient * moments.with_params, axis=-1)
        if moments is not None:
            variance = table.errors().checked(np.where(indices >= 0, variance, 0))
        with np.errstate(invalid="ignore"):
            return log_cumhaz, np.sqrt(variance)

    def cumhaz_at(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        strata = self.strata[curves]
        indices = self.table.last_index(times, strata)
        log_cumhaz, log_cumhaz_se = self.log_cumhaz_at(curves, indices, with_se)
        with np.errstate(over="ignore", invalid="ignore"):
            cumhaz = np.exp(log_cumhaz)
            if self.ends_with_follow_up:
                cumhaz = np.where(self._is_after_follow_up(times, strata), np.nan, cumhaz)
            return cumhaz, cumhaz * log_cumhaz_se

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        estimate = crossing_times(self, q, 0.0, conf_type)
        lower = crossing_times(self, q, z, conf_type)
        upper = crossing_times(self, q, -z, conf_type)
        return np.column_stack([estimate, lower, upper])

    # The delta method, for weighted sums of curves.

    def _survival_and_slope(self, curves: Array, indices: Array) -> tuple[Array, Array]:
        """S, and -dS / d log H0 = H S, for pairs of a curve and an index into the table."""
        log_cumhaz = self.table.log_cumhaz[indices] + self.log_risk_score[curves]
        np.minimum(log_cumhaz, _MAX_LOG_CUMHAZ, out=log_cumhaz)
        cumhaz = np.exp(log_cumhaz, out=log_cumhaz)
        survival = np.exp(-cumhaz)
        return survival, np.multiply(cumhaz, survival, out=cumhaz)

    def _area_rectangles(self, strata: Array, tau: float) -> tuple[Array, Array]:
        """The rectangles that make up the area from 0 to ``tau`` under any curve of these strata.

        Returns their left ends, shape (n_times,), and their widths, shape (n_times, 1).
        """
        grid = self.table.grid
        step_times = grid.stratum_times[np.isin(grid.segments.codes, strata)]
        left_ends = np.unique(np.append(0, step_times[step_times < tau].clip(0)))
        return left_ends, np.diff(left_ends, append=tau)[:, None]

    def estimates_and_gradient(
        self,
        curves: Array,
        weights: Array,
        times: Array,
        is_area: bool,
    ) -> tuple[Array, Gradient]:
        """As in `CurveSet`. An area is a sum of survival times the widths of the steps.

        With the slope s = H S of each curve, the weighted sum at a time has the derivative
        -sum(w s) in log H0, and through the risk scores the gradient -sum(w s x).
        """
        table = self.table
        latest_time = times.max()
        strata, stratum_codes = unique_and_ranks(self.strata[curves])
        widths = None
        if is_area:
            times, widths = self._area_rectangles(strata, latest_time)
        self.check_table_size(len(strata) * len(times))
        indices = table.last_index(times, strata[:, None])  # (n_strata, n_times)

        n_estimates = 1 if is_area else len(times)
        estimates = np.empty((len(curves), n_estimates))
        stratum_slopes = np.zeros(indices.shape)
        direct_gradient = np.zeros((n_estimates, len(table.cov)))
        for block in chunks(len(curves), len(times), max(_MIN_CELLS_PER_BLOCK, indices.size)):
            block_curves = curves[block]
            block_weights = weights[block]
            if len(strata) == 1:
                survival, slope = self._survival_and_slope(block_curves[:, None], indices)
                stratum_slopes += block_weights @ slope
            else:
                codes = stratum_codes[block]
                survival, slope = self._survival_and_slope(block_curves[:, None], indices[codes])
                stratum_slopes += bin_sums(codes, len(strata), block_weights, slope)

            estimates[block] = survival if widths is None else survival @ widths
            estimate_slope = slope if widths is None else slope @ widths
            direct_gradient -= estimate_slope.T @ scale_rows(self.exog[block_curves], block_weights)
        if self.ends_with_follow_up:
            estimates[self._is_after_follow_up(latest_time, self.strata[curves])] = np.nan

        jump_gradient = table.log_jump_gradient(indices, stratum_slopes, widths)
        param_gradient = direct_gradient - jump_gradient.T @ table.risk_set_mean

        # Jumps that come from one jump of the baseline move together, so their gradients add.
        sources = table.sources()
        source_gradient = bin_sums(sources, table.n_sources, np.ones(len(sources)), jump_gradient)
        return estimates, Gradient(params=param_gradient, log_jumps=source_gradient.T)

    def covariance(self, gradient: Gradient) -> Array:
        return self.table.errors().covariance(gradient)

    def variances(self, gradient: Gradient) -> Array:
        return self.table.errors().variances(gradient)

    # The delta method, for the restricted mean of each curve on its own.

    @property
    def _log_variance_for_means(self) -> Array:
        """log v of each jump as it enters the variance of a restricted mean, shape (n_jumps,)."""
        return self.table.log_jump_variance

    def _design_errors_for_means(self) -> CurveErrors | None:
        return self.table.design_errors(n_estimates=len(self))

    def _area_slopes(self, curves: Array, batch: JumpBatch, areas: Array) -> Array:
        """A[k]: minus the derivative of the restricted mean in each jump r h[k] of a curve.

        A jump lowers all later survival in proportion, so A[k] is the area after it. ``curves``,
        the ``areas`` under the steps, and the result have the batch's shape (n_pairs,).
        """
        return batch.segments.accumulate(areas, reverse=True)

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        """The area under each curve up to ``tau``, and its standard error.

        With A[k] from `_area_slopes`, minus its gradient is A[k] r h[k] in log h[k], and

            g = sum of A[k] r h[k] (x - m[k])

        in the coefficients. By the model, its variance is the sum of (A[k] r)^2 v[k], plus g' V g.
        """
        grid = self.table.grid
        ends = grid.count_until(np.full(len(self), tau), self.strata)
        jump_times = np.clip(grid.stratum_times, 0, tau)
        errors = self._design_errors_for_means()

        mean, variance = np.empty((2, len(self)))
        for batch in self.jump_batches(np.arange(len(self)), ends):
            mean[batch.positions], area_slopes = self._batch_means(batch, jump_times, tau)
            variance[batch.positions] = self._batch_variances(batch, area_slopes, errors)

        if self.ends_with_follow_up:
            mean[self._is_after_follow_up(tau, self.strata)] = np.nan
        return mean, np.sqrt(np.where(np.isnan(mean), np.nan, variance))

    def _batch_means(self, batch: JumpBatch, jump_times: Array, tau: float) -> tuple[Array, Array]:
        """The restricted means of a batch, shape (n_curves,), and its A[k], shape (n_pairs,)."""
        segments = batch.segments
        curves = batch.positions[segments.codes]
        step_times = jump_times[batch.indices]
        with np.errstate(all="ignore"):
            log_cumhaz, _ = self.log_cumhaz_at(curves, batch.indices, with_se=False)
            areas = np.exp(-np.exp(log_cumhaz)) * step_widths(step_times, segments, tau)
            area_slopes = self._area_slopes(curves, batch, areas)

        # Survival is 1 until the first step, or until tau if there is none.
        first_step_times = np.append(step_times, 0)[segments.bounds[:-1]]
        area_before_steps = np.where(segments.lengths > 0, first_step_times, tau)
        means = area_before_steps + bin_sums(segments.codes, len(batch.positions), areas)
        nan_if_missing = 0 * self.log_risk_score[batch.positions]
        return means + nan_if_missing, area_slopes

    def _batch_variances(
        self, batch: JumpBatch, area_slopes: Array, errors: CurveErrors | None
    ) -> Array:
        """The variances of a batch's restricted means, shape (n_curves,)."""
        table = self.table
        indices = batch.indices
        codes = batch.segments.codes
        n_curves = len(batch.positions)

        # The products are taken on the log scale, since r and h can each be out of range.
        has_no_effect = area_slopes == 0
        with np.errstate(all="ignore"):
            log_slopes = np.log(np.abs(area_slopes)) + self.log_risk_score[batch.positions][codes]
            in_log_jumps = np.sign(area_slopes) * np.exp(log_slopes + table.log_jump[indices])
        in_log_jumps[has_no_effect] = 0
        in_params = self.exog[batch.positions] * bin_sums(codes, n_curves, in_log_jumps)[:, None]
        in_params -= bin_sums(codes, n_curves, in_log_jumps, table.risk_set_mean[indices])
        if errors is not None:
            return self._design_variances(batch, in_params, in_log_jumps, errors)

        with np.errstate(all="ignore"):
            variance_terms = np.exp(2 * log_slopes + self._log_variance_for_means[indices])
        variance_terms[has_no_effect] = 0
        return bin_sums(codes, n_curves, variance_terms) + quadratic_forms(in_params, table.cov)

    def _design_variances(
        self, batch: JumpBatch, in_params: Array, in_log_jumps: Array, errors: CurveErrors
    ) -> Array:
        """From each curve's gradient in the coefficients, and in each of its jumps in the batch."""
        variances = np.empty(len(batch.positions))
        for block in self.table.blocks_of_estimates(len(variances)):
            pairs = slice(batch.segments.bounds[block.start], batch.segments.bounds[block.stop])
            in_sources = self.table.gradient_in_sources(
                estimates=batch.segments.codes[pairs] - block.start,
                indices=batch.indices[pairs],
                derivatives=in_log_jumps[pairs],
                n_estimates=block.stop - block.start,
            )
            variances[block] = errors.variances(Gradient(in_params[block], in_sources))
        return variances
