"""The error of log H0 at single times, which is all that a step curve's own standard error needs.

At fixed coefficients, let log H0(t) have the variance rv(t), the *relative variance* of H0; and let
c(t) be its covariance with the coefficients. With mbar(t) the risk sets' mean covariates, averaged
over the jumps up to t, log H(t) has the gradient g = x - mbar(t) in the coefficients. Then

    var log H(t) = rv(t) + 2 g' c(t) + g' V g.

By the model, rv is a sum over the jumps and c is zero. Under a sampling design both come from the
rows' influence: at all times in one pass if that has a recurrence, and otherwise time by time.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.errors import CurveErrors, JumpMoments, TabulatedErrors
from coxformula.curves.gradient import RunningGradient
from coxformula.numerics.arrays import concatenated_ranges
from coxformula.numerics.segments import Segments

if TYPE_CHECKING:
    from coxformula.curves.steptable import StepTable

_TIMES_WORTH_A_PASS = 30  # a pass over all times costs about as much as so many single ones


class PointwiseErrors:
    """rv and c for the indices of a step table. Each is computed when it is first asked for.

    Attributes
    ----------
    moments : JumpMoments
        Of the shapes (n_jumps + 1,) and (n_jumps + 1, n_params). The last entry is for the index
        -1, before any jump, and is zero.
    is_known : ndarray of bool, shape (n_jumps + 1,)
    """

    def __init__(self, table: StepTable, errors: CurveErrors) -> None:
        self.table = table
        self.errors = errors
        n_jumps = len(table.grid)
        self.moments = JumpMoments(np.zeros(n_jumps + 1), np.zeros((n_jumps + 1, len(table.cov))))
        self.is_known = np.arange(n_jumps + 1) == n_jumps

    def at(self, indices: Array) -> JumpMoments | None:
        """rv and c at some indices; None if they would cost too much."""
        missing = self._still_missing(indices)
        if len(missing):
            self._compute_in_passes(missing)
            missing = self._still_missing(missing)
        if not self.errors.can_afford(len(missing)):
            return None
        self._compute_one_by_one(missing)
        return JumpMoments(self.moments.variances[indices], self.moments.with_params[indices])

    def _still_missing(self, indices: Array) -> Array:
        is_wanted = np.zeros(len(self.is_known), dtype=bool)
        is_wanted[indices] = True
        return np.flatnonzero(is_wanted & ~self.is_known)

    def _store(self, indices: Array, moments: JumpMoments) -> None:
        self.moments.variances[indices] = moments.variances
        self.moments.with_params[indices] = moments.with_params
        self.is_known[indices] = True

    # All times of a stratum at once

    def _compute_in_passes(self, missing: Array) -> None:
        strata = self.table.grid.segments
        if not self.table.is_by_curve:
            self._run(np.arange(len(self.table.grid)), strata)
            return
        # The curves share the baseline's jumps, so each needs a pass of its own.
        n_missing = np.bincount(strata.codes[missing], minlength=len(strata.lengths))
        for curve in np.flatnonzero(n_missing > _TIMES_WORTH_A_PASS):
            indices = np.arange(strata.bounds[curve], strata.bounds[curve + 1])
            self._run(indices, Segments(np.array([0, len(indices)])))

    def _run(self, indices: Array, strata: Segments) -> None:
        """Compute the moments of some whole strata, if their influence has a recurrence."""
        table = self.table
        shift = self._log_largest_jump[indices]
        jumps = np.nan_to_num(np.exp(table.log_jump[indices] - shift), posinf=0)
        gradient = RunningGradient.of_sums(strata, table.sources()[indices], effects=jumps)
        of_cumhaz = self.errors.running_moments(gradient)
        if of_cumhaz is None:
            return

        cumhaz = np.exp(table.log_cumhaz[indices] - shift)
        variances = of_cumhaz.variances[gradient.positions, 0] / cumhaz**2
        with_params = of_cumhaz.with_params[gradient.positions, :, 0] / cumhaz[:, None]
        self._store(indices, JumpMoments(variances, with_params))

    @cached_property
    def _log_largest_jump(self) -> Array:
        """For each jump, the largest finite one of its stratum, which serves as the unit."""
        log_jump = self.table.log_jump
        strata = self.table.grid.segments
        largest = np.full(len(strata.lengths), -1e300)
        np.maximum.at(largest, strata.codes, np.where(np.isfinite(log_jump), log_jump, -1e300))
        return largest[strata.codes]

    # One time after another

    def _compute_one_by_one(self, indices: Array) -> None:
        """The gradient of log H0(t) in each earlier log jump is h[k] / H0(t)."""
        table = self.table
        strata = table.grid.segments
        for block in table.blocks_of_estimates(len(indices)):
            last_jumps = indices[block]
            first_jumps = strata.bounds[strata.codes[last_jumps]]
            n_jumps = last_jumps + 1 - first_jumps
            jumps = concatenated_ranges(first_jumps, n_jumps)
            estimates = np.repeat(np.arange(len(last_jumps)), n_jumps)

            proportions = np.exp(table.log_jump[jumps] - table.log_cumhaz[last_jumps][estimates])
            gradient = table.gradient_in_sources(estimates, jumps, proportions, len(last_jumps))
            self._store(last_jumps, self.errors.jump_moments(gradient))

    # The table that outlives the rows

    def tabulated(self) -> TabulatedErrors | None:
        """The moments at all times of a baseline; None unless one pass gives them."""
        table = self.table
        strata = table.grid.segments
        if not self.is_known.all():
            self._run(np.arange(len(table.grid)), strata)
        if not self.is_known.all():
            return None

        # Those of H0, in units of each time's jump: just after it, and just before.
        variances, with_params = (moments[:-1] for moments in self.moments)
        log_cumhaz = table.log_cumhaz[:-1]
        after = np.exp(log_cumhaz - table.log_jump)
        before = np.exp(strata.previous(log_cumhaz, -np.inf) - table.log_jump)
        variances_before = strata.previous(variances, 0.0) * before**2
        with_params_before = strata.previous(with_params, 0.0) * before[:, None]
        return TabulatedErrors(
            cov=table.cov,
            stratum_bounds=strata.bounds,
            log_jump=table.log_jump,
            variances_of_jumps=variances * after**2 - variances_before,
            covariances_of_jumps=with_params * after[:, None] - with_params_before,
        )
