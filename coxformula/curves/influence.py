"""The rows' influence on a fit's coefficients, and on the jumps of its baseline hazards.

Every estimate that is read from a curve is a function of those two. With the gradient g in the
coefficients and a[k] in the log jumps, row i has the influence

    g' dfbeta[i] + sum over k of a[k] e[i, k],

where e[i, k] is its influence on log jump k at fixed coefficients. That is the step of its
weighted martingale residual, divided by the weight of the events at that time:

    e[i, k] = (gain[i] if the row fails at k) - (exposure[i] loss[k] if it is at risk at k).

Under Breslow's method the gain is w / d, the exposure w exp(x'b), and the loss 1 / S0. Fine
and Gray's model has further terms, in ``finegray/influence.py``.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.gradient import Gradient, RunningGradient
from coxformula.numerics.arrays import scale_rows
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.risksets.sums import RiskSets
from coxformula.sampling.running import RunningInfluence, Spells


class MartingaleTerms(NamedTuple):
    """The factors of e in the equation above.

    Attributes
    ----------
    sets : RiskSets
    rows : ndarray of int, shape (n_rows,)
        The position in the sample of each row of ``sets``.
    gains, exposure : ndarray, shape (n_rows,)
        The gain of a row that does not fail is 0.
    losses : ndarray, shape (n_jumps,)
    """

    sets: RiskSets
    rows: Array
    gains: Array
    exposure: Array
    losses: Array

    def running_influence(self, gradient: RunningGradient) -> RunningInfluence:
        """The rows' influence on curves that depend on these jumps alone."""
        order = np.argsort(gradient.jumps)
        jumps = gradient.jumps[order]
        positions = gradient.positions[order]
        effects = gradient.effects[order]

        # A covariate path can pass through several strata, whose rows it meets at different times.
        kinds = np.zeros(len(jumps), dtype=np.intp)
        if len(gradient.curves.lengths) == 1:
            _, kinds = unique_and_ranks(self.sets.grid.segments.codes[jumps])
        n_positions = gradient.curves.bounds[-1]
        losses = np.zeros((n_positions, kinds.max(initial=0) + 1, effects.shape[1]))
        losses[positions, kinds] = scale_rows(effects, self.losses[jumps])

        # Each row's first and last jump at risk, among those that the curves have.
        n_earlier = np.append(0, np.cumsum(np.bincount(jumps, minlength=len(self.losses))))
        first = n_earlier[self.sets.entry]
        last = n_earlier[self.sets.exit] - 1
        exposed = np.flatnonzero(first <= last)
        first = first[exposed]
        last = last[exposed]
        leaves_there = jumps[last] == self.sets.exit[exposed] - 1

        spells = Spells(
            rows=self.rows[exposed],
            kinds=kinds[last],
            entry=positions[first] - 1,
            exit=positions[last],
            exposure=self.exposure[exposed],
            entry_gains=np.zeros((len(exposed), effects.shape[1])),
            exit_gains=scale_rows(effects[last], self.gains[exposed] * leaves_there),
        )
        return RunningInfluence(gradient.curves, gradient.transitions, losses, spells)


class BaselineInfluence:
    """The rows' influence on the log jumps of one baseline hazard, at fixed coefficients."""

    n_jumps: int

    def on_estimates(self, log_jump_gradient: Array) -> Array:
        """The sum over k of a[k] e[i, k], shape (n_rows, n_estimates).

        The gradients a have the shape (n_estimates, n_jumps).
        """
        raise NotImplementedError

    def running(self, gradient: RunningGradient) -> RunningInfluence | None:
        """The influence on curves at all their times; None if it has no recurrence."""
        raise NotImplementedError


@dataclass(eq=False)
class FitInfluence:
    """The influence of each row of a fit.

    Attributes
    ----------
    dfbeta : ndarray, shape (n_rows, n_params)
    baselines : list of BaselineInfluence
        Their jumps are numbered end to end. A parametric model has none.
    baseline_rows : list of ndarray or None
        For each baseline, the positions of its rows among all; None where it has all of them.
    """

    dfbeta: Array
    baselines: list[BaselineInfluence] = field(default_factory=list)
    baseline_rows: list[Array | None] = field(default_factory=list)

    @property
    def jump_bounds(self) -> Array:
        """The number of each baseline's first jump, and then the number of all jumps."""
        return np.cumsum([0, *(baseline.n_jumps for baseline in self.baselines)])

    def on_estimates(self, gradient: Gradient) -> Array:
        """The influence on estimates with these gradients, shape (n_rows, n_estimates)."""
        bounds = self.jump_bounds
        log_jumps = gradient.in_all_jumps(bounds[-1])
        # The baselines come first, since they need the larger temporary arrays.
        through_baselines = [
            baseline.on_estimates(log_jumps[:, first:end])
            for baseline, first, end in zip(self.baselines, bounds, bounds[1:])
        ]

        n_params = self.dfbeta.shape[1]
        influence = self.dfbeta @ gradient.params[:, :n_params].T
        for rows, through_baseline in zip(self.baseline_rows, through_baselines):
            influence[slice(None) if rows is None else rows] += through_baseline
        return np.asarray(influence)

    def running(self, gradient: RunningGradient) -> RunningInfluence | None:
        """That through the jumps on curves at all their times; None without a recurrence."""
        bounds = self.jump_bounds
        parts = []
        for baseline, rows, first, end in zip(
            self.baselines, self.baseline_rows, bounds, bounds[1:]
        ):
            part = baseline.running(gradient.in_jumps_between(first, end))
            if part is None:
                return None
            parts.append(part if rows is None else part.among(rows))
        return RunningInfluence.sum_of(parts)
