"""The jumps of a baseline cumulative hazard, by stratum. Many curves can share one table.

At event time k of a stratum the baseline jumps by h[k]. By the model, the jumps at fixed
coefficients are independent, with the variances v[k]. The gradient of log h[k] in the coefficients
is -m[k]; in a Cox model, m[k] is the mean of the covariates over the risk set. With sums over the
stratum's event times up to t,

    H0(t)   = sum of h[k]                  log_cumhaz is its logarithm
    rv(t)   = sum of v[k] / H0(t)^2        relative_variance
    mbar(t) = sum of h[k] m[k] / H0(t)     running_mean

Everything is kept on the log scale, so that a covariate far from the data's centre, or risk scores
far apart, can neither overflow nor lose a curve's first steps.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.curves.errors import (
    TOO_COSTLY,
    CurveErrors,
    ErrorSource,
    IndependentJumps,
    JumpMoments,
    TabulatedErrors,
    errors_to_use,
)
from coxformula.curves.pointwise import PointwiseErrors
from coxformula.exceptions import InferenceWarning
from coxformula.numerics.arrays import chunks
from coxformula.numerics.segments import Segments
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable

# exp() overflows at about 709, so logarithms further apart than this have no safe common shift.
_MAX_LOG_RANGE = 600
_MAX_UNSHIFTED_LOG = 50
_CELLS_PER_BLOCK = 4_000_000


def log_running_sum(segments: Segments, logs: Array) -> Array:
    """``log(cumsum(exp(logs)))`` within each segment, along the first axis, without overflow."""
    finite_logs = logs[np.isfinite(logs)]
    shift = 0.0
    if finite_logs.size:
        largest = finite_logs.max()
        if largest - finite_logs.min() > _MAX_LOG_RANGE:
            return segments.accumulate(logs, ufunc=np.logaddexp)  # safe, but much slower
        if abs(largest) >= _MAX_UNSHIFTED_LOG:
            shift = largest

    with np.errstate(divide="ignore"):
        return np.log(segments.accumulate_in_place(np.exp(logs - shift))) + shift


@storable("step table")
@dataclass(eq=False)
class StepTable:
    """A baseline hazard's jumps, with what the delta method needs to know of them.

    An *index* is a position among the jumps, which are listed stratum by stratum in order of time.
    The running sums have one more entry at the end, so that the index -1 reads the value before a
    stratum's first jump.

    Attributes
    ----------
    grid : TimeGrid
        The time and the stratum of each jump.
    log_jump : ndarray, shape (n_jumps,)
        log h. A curve with the risk score r jumps by r h.
    log_jump_variance : ndarray, shape (n_jumps,)
        log v, for the variance of each jump at fixed coefficients.
    risk_set_mean : ndarray, shape (n_jumps, n_params)
        m. For a curve with the covariates x, the gradient of log(r h) in the coefficients is x - m.
    cov : ndarray, shape (n_params, n_params)
        The covariance of the coefficients.
    last_time : ndarray, shape (n_strata,)
        The end of each stratum's follow-up.
    source : ndarray, shape (n_jumps,), or None
        For a table that is derived from another, by `select` or along covariate paths: the index
        of each jump in the original table. Jumps with one source have the same random error.
    is_by_curve : bool
        Whether each stratum is one curve's own selection from the original table.
    error_source : ErrorSource or None
        Under a sampling design, what gives the errors in place of v.
    caveat : str or None
        The warning that is due if v is used after all.
    """

    grid: TimeGrid
    log_jump: Array
    log_jump_variance: Array
    risk_set_mean: Array
    cov: Array
    last_time: Array
    source: Array | None = None
    is_by_curve: bool = False
    error_source: ErrorSource | None = None
    caveat: str | None = None

    def after(self, time: float) -> StepTable:
        """The table of the jumps strictly after ``time``."""
        grid = self.grid
        first_later = grid.count_until(np.full(grid.n_strata, time), np.arange(grid.n_strata))
        is_later = np.arange(len(grid)) >= first_later[grid.segments.codes]
        return self.select(is_later)

    def select(self, mask: Array) -> StepTable:
        """The table of the jumps that a Boolean mask picks."""
        return replace(
            self,
            grid=self.grid.select(mask),
            log_jump=self.log_jump[mask],
            log_jump_variance=self.log_jump_variance[mask],
            risk_set_mean=self.risk_set_mean[mask],
            source=self.sources()[mask],
        )

    def sources(self) -> Array:
        """The index of each jump in the original table, shape (n_jumps,)."""
        return np.arange(len(self.grid)) if self.source is None else self.source

    def last_index(self, times: Array, strata: Array) -> Array:
        """The index of the stratum's last jump at or before each time; -1 where there is none."""
        ends = self.grid.count_until(times, strata)
        has_jumped = ends > self.grid.segments.bounds[strata]
        return np.where(has_jumped, ends - 1, -1)

    @cached_property
    def log_cumhaz(self) -> Array:
        """The log baseline cumulative hazard after each jump, shape (n_jumps + 1,)."""
        return np.append(log_running_sum(self.grid.segments, self.log_jump), -np.inf)

    @cached_property
    def relative_variance(self) -> Array:
        """The variance of log H0 after each jump, at fixed coefficients; shape (n_jumps + 1,)."""
        log_cumhaz_variance = log_running_sum(self.grid.segments, self.log_jump_variance)
        with np.errstate(invalid="ignore"):
            return np.append(np.exp(log_cumhaz_variance - 2 * self.log_cumhaz[:-1]), 0)

    @cached_property
    def running_mean(self) -> Array:
        """The mean of m up to each jump, weighted by the jumps; shape (n_jumps + 1, n_params).

        It is minus the gradient of log H0 in the coefficients.
        """
        running_mean = np.zeros((len(self.grid) + 1, self.risk_set_mean.shape[1]))
        if not self.risk_set_mean.size:
            return running_mean

        # Measured from its minimum, m is never negative, and can be summed on the log scale.
        minimum = self.risk_set_mean.min(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):  # a jump to S = 0 is infinite
            log_terms = np.log(self.risk_set_mean - minimum) + self.log_jump[:, None]
            log_sums = log_running_sum(self.grid.segments, log_terms)
            running_mean[:-1] = np.exp(log_sums - self.log_cumhaz[:-1, None]) + minimum
        return running_mean

    # The errors

    def design_errors(self, n_estimates: int = 0) -> CurveErrors | None:
        """Those of the sampling design, for so many estimates; None where the model's hold."""
        errors = errors_to_use(self.error_source, self.caveat, n_estimates)
        is_selection = self.source is not None
        if errors is not None and errors.needs_all_jumps and is_selection:
            return errors_to_use(None, self.caveat)
        return errors

    def errors(self) -> CurveErrors:
        """Those of the sampling design, or else the model's."""
        errors = self.design_errors()
        if errors is None:
            return IndependentJumps(self.cov, self.variances_of_log_sources())
        return errors

    def variances_of_log_sources(self, n_sources: int | None = None) -> Array:
        """v / h^2 for each jump of the original table; 0 for those that this one lacks."""
        variances = np.zeros(self.n_sources if n_sources is None else n_sources)
        with np.errstate(invalid="ignore"):
            relative_variances = np.exp(self.log_jump_variance - 2 * self.log_jump)
        variances[self.sources()] = np.nan_to_num(relative_variances)
        return variances

    @cached_property
    def _pointwise_errors(self) -> PointwiseErrors | None:
        errors = None if self.error_source is None else self.error_source.errors
        return None if errors is None else PointwiseErrors(self, errors)

    def design_moments(self, indices: Array) -> JumpMoments | None:
        """rv and c of ``pointwise`` at some indices; None where the model's errors hold."""
        if self.design_errors() is None:
            return None
        assert self._pointwise_errors is not None
        moments = self._pointwise_errors.at(indices)
        if moments is None:
            warn(TOO_COSTLY, InferenceWarning)
        return moments

    def tabulated_errors(self) -> TabulatedErrors | None:
        """The design's errors at each time, to outlive the rows; None if that would cost much."""
        return None if self._pointwise_errors is None else self._pointwise_errors.tabulated()

    # Gradients in the jumps

    @cached_property
    def n_sources(self) -> int:
        """The jumps of the original table, as far as the last one that this table has."""
        return int(self.sources().max(initial=-1)) + 1

    def blocks_of_estimates(self, n_estimates: int) -> Iterator[slice]:
        """Blocks whose gradients in all jumps fit in a small array."""
        return chunks(n_estimates, max(self.n_sources, 1), _CELLS_PER_BLOCK)

    def gradient_in_sources(
        self, estimates: Array, indices: Array, derivatives: Array, n_estimates: int
    ) -> Array:
        """The derivatives for pairs of an estimate and an index, as (n_estimates, n_sources)."""
        gradient = np.zeros((n_estimates, self.n_sources))
        gradient[estimates, self.sources()[indices]] = derivatives
        return gradient

    def log_jump_gradient(self, indices: Array, slopes: Array, widths: Array | None) -> Array:
        """The gradient in each log jump of some estimates, shape (n_jumps, n_estimates).

        This is the chain rule, with d log H0(t) / d log h[k] = h[k] / H0(t) for t[k] <= t.

        Parameters
        ----------
        indices : ndarray, shape (n_strata, n_times)
            The last jump up to each time, in each stratum that the estimates depend on.
        slopes : ndarray, shape (n_strata, n_times)
            Minus the derivative of the value at each time in log H0 of that stratum.
        widths : ndarray, shape (n_times, 1), or None
            If None, the value at each time is an estimate. Otherwise the one estimate is the sum
            of the values times these widths.
        """
        n_estimates = indices.shape[1] if widths is None else 1
        at_last_jump = np.zeros((len(self.grid) + 1, n_estimates))
        with np.errstate(all="ignore"):
            per_unit_hazard = np.where(slopes == 0, 0, slopes * np.exp(-self.log_cumhaz[indices]))
            if widths is not None:
                per_unit_hazard = per_unit_hazard * widths.T
            np.add.at(at_last_jump, (indices, np.arange(n_estimates)), per_unit_hazard)

            # A jump is part of H0 at its own time and at all later ones.
            from_jump_on = self.grid.segments.accumulate(at_last_jump[:-1], reverse=True)
            return np.where(from_jump_on == 0, 0, -from_jump_on * np.exp(self.log_jump)[:, None])
