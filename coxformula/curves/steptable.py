"""The jumps of a cumulative hazard, by stratum. Many curves can share one table.

All is kept on the log scale, so that a covariate far from the data's centre, or risk scores far
apart, can neither overflow nor lose a curve's first steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.segments import Segments
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable


def log_running_sum(segments: Segments, logs: Array) -> Array:
    """``log(cumsum(exp(logs)))`` within each run."""
    finite = logs[np.isfinite(logs)]
    top = finite.max(initial=-np.inf) if finite.size else 0.0
    if finite.size and top - finite.min() > 600:
        return segments.accumulate(logs, ufunc=np.logaddexp)
    shift = 0.0 if abs(top) < 50 else top
    with np.errstate(divide="ignore"):
        return np.log(segments.accumulate_in_place(np.exp(logs - shift))) + shift


@storable("step table")
@dataclass(eq=False)
class StepTable:
    """A curve with log risk ``r`` and covariates ``x`` jumps by ``exp(r + log_jump)``.

    The gradient of that jump in the coefficients is the jump times ``x - mean``.
    """

    grid: TimeGrid
    log_jump: Array
    log_variance: Array  # of each jump, at known coefficients
    mean: Array
    cov: Array  # of the coefficients
    last_time: Array  # of each stratum's follow-up
    source: Array | None = (
        None  # where curves have strata of their own: the baseline's jump behind each
    )

    def after(self, time: float) -> StepTable:
        strata = self.grid.segments.codes
        ends = self.grid.count_until(
            np.full(self.grid.n_strata, time), np.arange(self.grid.n_strata)
        )
        return self.select(np.arange(len(self.grid)) >= ends[strata])

    def select(self, indices: Array) -> StepTable:
        return replace(
            self,
            grid=self.grid.select(indices),
            log_jump=self.log_jump[indices],
            log_variance=self.log_variance[indices],
            mean=self.mean[indices],
            source=self.sources()[indices],
        )

    def sources(self) -> Array:
        return np.arange(len(self.grid)) if self.source is None else self.source

    def last_index(self, times: Array, strata: Array) -> Array:
        """The last jump at or before each time; -1, the padding, where there is none."""
        ends = self.grid.count_until(times, strata)
        return np.where(ends > self.grid.segments.bounds[strata], ends - 1, -1)

    @cached_property
    def log_cumhaz(self) -> Array:
        return np.append(log_running_sum(self.grid.segments, self.log_jump), -np.inf)

    @cached_property
    def relative_variance(self) -> Array:
        """The variance of the log cumulative hazard, at known coefficients."""
        total = log_running_sum(self.grid.segments, self.log_variance)
        with np.errstate(invalid="ignore"):
            return np.append(np.exp(total - 2 * self.log_cumhaz[:-1]), 0)

    @cached_property
    def running_mean(self) -> Array:
        """The average of ``mean`` so far, weighted by the jumps."""
        out = np.zeros((len(self.grid) + 1, self.mean.shape[1]))
        if self.mean.size:
            floor = self.mean.min(axis=0)
            with np.errstate(divide="ignore", invalid="ignore"):  # a jump to zero is infinite
                logs = np.log(self.mean - floor) + self.log_jump[:, None]
                total = log_running_sum(self.grid.segments, logs)
                out[:-1] = np.exp(total - self.log_cumhaz[:-1, None]) + floor
        return out
