"""The rows' influence on the baseline of the subdistribution hazard, at fixed coefficients.

It is Cox's, on the weighted risk sets, plus the influence through the censoring distribution G. In
the symbols of ``finegray/likelihood.py``, let an estimate lose l(t) for each unit of S0(t), and let

    B(u) = the sum of w r / G(T-) over the competing events up to u,
    C(t) = the sum of G(s-) l(s) over the event times s up to t,

both within a censoring group. A competing event at T has the further influence
-(w r / G(T-)) (C(t) - C(T)) on the estimate at time t. And q(u) = B(u) (C(t) - C(u)) is minus the
derivative of that estimate in the log of G's factor at u.

Both have the form -b (C(t) - C(u)), for some b that arises at a time u. So the influence at all
times is alpha(t) - C(t) beta(t), where beta is the running sum of b, and alpha that of b C(u) and
of the ordinary terms. Those sums are the states of the recurrence in ``sampling.running``.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.influence import CoxBaselineInfluence
from coxformula.curves.gradient import RunningGradient
from coxformula.finegray.likelihood import FineGrayLikelihood
from coxformula.numerics.arrays import bin_sums, scale_rows
from coxformula.numerics.segments import Segments
from coxformula.risksets.censoring import CensoringMartingale
from coxformula.sampling.running import RunningInfluence, Spells

_MOST_GROUPS_IN_ONE_PASS = 8  # each adds a state, and the work grows as their square


class FineGrayBaselineInfluence(CoxBaselineInfluence):
    """The equations above."""

    likelihood: FineGrayLikelihood

    def on_estimates(self, log_jump_gradient: Array) -> Array:
        losses = scale_rows(np.ascontiguousarray(log_jump_gradient.T), self.losses.jumps)
        q = self.likelihood.derivative_through_censoring(self.beta, losses)
        censoring = self.likelihood.censoring

        influence = super().on_estimates(log_jump_gradient)
        influence += scale_rows(censoring.influence(q, exact=True), censoring.weights)
        return influence

    def running(self, gradient: RunningGradient) -> RunningInfluence | None:
        """Only for the baseline itself, with all its jumps."""
        is_whole_baseline = np.array_equal(gradient.jumps, np.arange(self.n_jumps))
        has_all_strata = len(gradient.curves.lengths) == self.rows.sets.grid.n_strata
        has_few_groups = self.likelihood.censoring.n_groups <= _MOST_GROUPS_IN_ONE_PASS
        if self.terms is None or not (is_whole_baseline and has_all_strata and has_few_groups):
            return None
        return _Recurrence(self, gradient).influence()


class _Recurrence:
    """Builds the recurrence whose states are alpha, and then beta of each censoring group.

    A time u counts at the position of the last event time up to it, since C has no step between.
    """

    def __init__(self, baseline: FineGrayBaselineInfluence, gradient: RunningGradient) -> None:
        assert baseline.terms is not None
        self.terms = baseline.terms
        self.gradient = gradient
        self.likelihood = baseline.likelihood
        self.censoring = self.likelihood.censoring
        self.sets = self.likelihood.weighted_sets
        self.n_positions = gradient.curves.bounds[-1]
        self.n_states = 1 + self.censoring.n_groups

        steps = np.zeros((self.n_positions, self.censoring.n_groups))
        losses = gradient.effects[:, 0] * self.terms.losses
        steps[gradient.positions] = scale_rows(self.sets.censoring_survival.T, losses)
        self.c = gradient.curves.accumulate(steps)

    def influence(self) -> RunningInfluence:
        b = self.likelihood.sum_over_competing_so_far(self.terms.exposure)
        parts = [self._ordinary(), self._after_competing_events()]
        parts += [self._through(martingale) for martingale in self.censoring.martingales(b)]

        coefficients = np.column_stack([np.ones(self.n_positions), -self.c])
        return replace(RunningInfluence.sum_of(parts), readout=coefficients)

    def _in_states(self, b: Array, positions: Array, groups: Array) -> Array:
        """What some b add to the states, shape (len(b), n_states)."""
        gains = np.zeros((len(b), self.n_states))
        gains[:, 0] = b * self.c[positions, groups]
        gains[np.arange(len(b)), 1 + groups] = b
        return gains

    def _ordinary(self) -> RunningInfluence:
        """The terms of a row that is at risk in the usual sense, which belong to alpha alone."""
        effects = np.pad(self.gradient.effects, ((0, 0), (0, self.n_states - 1)))
        return self.terms.running_influence(replace(self.gradient, effects=effects))

    def _after_competing_events(self) -> RunningInfluence:
        sets = self.sets
        competing = np.flatnonzero(sets.inverse_survival)
        strata = 0 if sets.strata is None else sets.strata[competing]
        positions = sets.exit[competing] + strata  # each earlier stratum has a start besides
        b = (self.terms.exposure * sets.inverse_survival)[competing]

        spells = Spells(
            rows=self.terms.rows[competing],
            kinds=np.zeros(len(competing), dtype=np.intp),
            entry=positions,
            exit=positions,
            exposure=np.zeros(len(competing)),
            entry_gains=np.zeros((len(competing), self.n_states)),
            exit_gains=self._in_states(b, positions, sets.censoring_groups[competing]),
        )
        no_kinds = np.zeros((self.n_positions, 1, self.n_states))
        return RunningInfluence(self.gradient.curves, None, no_kinds, spells)

    def _through(self, martingale: CensoringMartingale) -> RunningInfluence:
        """Here b is minus the weight times the steps of a martingale of G."""
        grid = self.censoring.grid
        n_groups = self.censoring.n_groups
        strata, groups = np.divmod(grid.segments.codes, n_groups)
        positions = self.sets.grid.count_until(grid.stratum_times, strata) + strata

        # The compensator's steps are gathered by position. A spell that begins or ends among those
        # of one position takes only some of them, and the rest are put right by its gains.
        steps = self._in_states(-martingale.compensator, positions, groups)
        cells = positions * n_groups + groups
        losses = bin_sums(cells, self.n_positions * n_groups, np.ones(len(cells)), steps)
        from_here_on = _sums_to_end_of_run(steps, cells)

        first = martingale.first
        last = martingale.end - 1
        jump_times = martingale.jump_index
        jumps = self._in_states(-martingale.jumps, positions[jump_times], groups[jump_times])
        entry_gains = -from_here_on[first]
        exit_gains = from_here_on[last] - steps[last]
        if martingale.jumps_first:
            entry_gains += jumps
        else:
            exit_gains += jumps

        weights = self.censoring.weights
        spells = Spells(
            rows=np.arange(len(weights)),
            kinds=groups[last],
            entry=positions[first],
            exit=positions[last],
            exposure=weights,
            entry_gains=scale_rows(entry_gains, weights),
            exit_gains=scale_rows(exit_gains, weights),
        )
        losses = losses.reshape(self.n_positions, n_groups, self.n_states)
        return RunningInfluence(self.gradient.curves, None, losses, spells)


def _sums_to_end_of_run(values: Array, codes: Array) -> Array:
    """For each row of ``values``, the sum from it to the last of its run of equal codes."""
    run_starts = np.flatnonzero(np.diff(codes, prepend=-1))
    return Segments(np.append(run_starts, len(codes))).accumulate(values, reverse=True)
