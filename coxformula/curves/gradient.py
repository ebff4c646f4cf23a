"""The gradient of estimates that are read from curves, for the delta method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.segments import Segments


@dataclass
class Gradient:
    """The gradients of some estimates, for the delta method. Each array has a row per estimate.

    An estimate is a weighted sum over curves of survival at a time, of restricted means, or of
    medians; or of the probabilities of states, or the times in them.

    Attributes
    ----------
    params : ndarray, shape (n_estimates, n_params)
        The gradient in the parameters, including their effect through the baseline hazard.
    log_jumps : ndarray, shape (n_estimates, n_jumps)
        The gradient in the logarithm of each jump of the baseline hazard, at fixed parameters.
        It has no columns for a parametric model, and may leave out the last jumps if they do not
        matter. With several baselines, their jumps are numbered end to end.
    row_influence : ndarray, shape (n_estimates, n_rows), or None
        Each row's influence other than through a fit: for curves that are averaged over a
        population, that through its own covariates.
    """

    params: Array
    log_jumps: Array
    row_influence: Array | None = None

    @classmethod
    def of_rows(cls, influence: Array) -> Gradient:
        """For estimates without a model, from influence values of shape (n_rows, n_estimates)."""
        no_columns = np.zeros((influence.shape[1], 0))
        return cls(no_columns, no_columns, influence.T)

    @classmethod
    def stack(cls, parts: Sequence[Gradient]) -> Gradient:
        """The gradients of all the parts' estimates, one part below another."""
        params = np.vstack([part.params for part in parts])
        jumps = np.vstack([part.log_jumps for part in parts])
        if parts[0].row_influence is None:
            return cls(params, jumps)
        rows = np.vstack([cast(Array, part.row_influence) for part in parts])
        return cls(params, jumps, rows)

    def take(self, estimates: slice | Array) -> Gradient:
        """The gradients of some of the estimates."""
        row_influence = None if self.row_influence is None else self.row_influence[estimates]
        return Gradient(self.params[estimates], self.log_jumps[estimates], row_influence)

    def in_all_jumps(self, n_jumps: int) -> Array:
        """``log_jumps`` for the jumps that have an error of their own: (n_estimates, n_jumps).

        A discrete-time model has none of those, since its parameters fix its jumps.
        """
        n_left_out = n_jumps - self.log_jumps.shape[1]
        if n_left_out <= 0:
            return self.log_jumps[:, :n_jumps]
        return np.pad(self.log_jumps, ((0, 0), (0, n_left_out)))

    def linear_combinations(self, matrix: Array) -> Gradient:
        """The gradients of the linear combinations ``matrix @ estimates``."""
        return Gradient(
            params=matrix @ self.params,
            log_jumps=matrix @ self.log_jumps,
            row_influence=None if self.row_influence is None else matrix @ self.row_influence,
        )


@dataclass
class RunningGradient:
    """The gradient in the log jumps of some curves at all their times, as a recurrence.

    A curve has a position for its start, and then one for each of its times. Its value p is a row
    vector with an entry for each state, and small changes in the log jumps move it by

        dp[k] = dp[k - 1] T[k] + the sum over the jumps j at position k of effects[j] dlog h[j].

    Attributes
    ----------
    curves : Segments
        The division of the positions into curves. No two curves use one stratum of a baseline.
    transitions : ndarray, shape (n_positions, n_states, n_states), or None
        T, which is zero at each curve's start. None stands for the identity.
    jumps, positions : ndarray of int, shape (n_jumps,)
        The number of each jump that the curves have, and its position.
    effects : ndarray, shape (n_jumps, n_states)
    """

    curves: Segments
    transitions: Array | None
    jumps: Array
    positions: Array
    effects: Array

    @classmethod
    def of_sums(cls, strata: Segments, jumps: Array, effects: Array) -> RunningGradient:
        """That of running sums within the segments of some jumps, such as cumulative hazards."""
        n_curves = len(strata.lengths)
        return cls(
            curves=Segments(strata.bounds + np.arange(n_curves + 1)),
            transitions=None,
            jumps=jumps,
            positions=np.arange(len(jumps)) + strata.codes + 1,
            effects=effects[:, None],
        )

    def in_jumps_between(self, first: int, end: int) -> RunningGradient:
        """The gradient in the jumps ``first <= j < end`` alone, which are numbered from 0."""
        chosen = np.flatnonzero((first <= self.jumps) & (self.jumps < end))
        return replace(
            self,
            jumps=self.jumps[chosen] - first,
            positions=self.positions[chosen],
            effects=self.effects[chosen],
        )
