"""The risk sets of the subdistribution hazard (Fine and Gray 1999).

A subject with a competing event at T stays at risk, with the weight G(t-) / G(T-) at a later time
t. That weight factorises. So a sum over the risk set at t is the usual one, plus G(t-) times a
running sum over the earlier competing events, and no row has to be split.
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import bin_sums, scale_rows
from coxformula.risksets.censoring import CensoringDistribution
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import Events, RiskSets


class SubdistributionSets(RiskSets):
    """Risk sets that keep the subjects who had a competing event, with their censoring weights.

    Tables by censoring group and event time are flattened, group after group, and have one spare
    position at the end for the rows to which they do not apply.

    Attributes
    ----------
    censoring_survival : ndarray, shape (n_groups, n_times)
        G(t-) in each censoring group, at each event time.
    censoring_groups : ndarray of int, shape (n_rows,)
    inverse_survival : ndarray, shape (n_rows,)
        1 / G(T-) for the rows with a competing event, and 0 for the others.
    """

    def __init__(
        self,
        sets: RiskSets,
        censoring_survival: Array,
        censoring_groups: Array,
        inverse_survival: Array,
    ) -> None:
        entry = sets.entry if sets.has_delayed_entry else None
        super().__init__(sets.grid, sets.exit, entry, sets.strata)
        self.censoring_survival = censoring_survival
        self.censoring_groups = censoring_groups
        self.inverse_survival = inverse_survival

        # The first event time after each competing event, as a position in the flattened table.
        stratum = 0 if sets.strata is None else sets.strata
        has_later_time = self.exit < self.grid.segments.bounds[stratum + 1]
        self._first_weighted_time = np.where(
            (inverse_survival > 0) & has_later_time,
            censoring_groups * len(self.grid) + self.exit,
            censoring_survival.size,
        )

    @classmethod
    def of(
        cls,
        sets: RiskSets,
        sample: Sample,
        censoring: CensoringDistribution,
    ) -> SubdistributionSets:
        """Extend ``sets``, the usual risk sets of the sample at the times of the cause."""
        times = sets.grid.stratum_times
        first_cells = sets.grid.segments.codes * censoring.n_groups
        survival_by_group = [
            censoring.survival_before(times, first_cells + group)
            for group in range(censoring.n_groups)
        ]
        groups = sample.censoring_groups
        if groups is None:
            groups = np.zeros(len(sample), dtype=np.intp)

        is_competing = censoring.has_failed & ~sample.event
        return cls(
            sets,
            censoring_survival=np.array(survival_by_group),
            censoring_groups=groups,
            inverse_survival=is_competing / np.maximum(censoring.survival_before_exit(), 1e-300),
        )

    @property
    def holds_later_sets(self) -> bool:
        """False, since a row's weight changes from one time to the next."""
        return False

    def take(self, rows: Array) -> SubdistributionSets:
        return SubdistributionSets(
            super().take(rows),
            censoring_survival=self.censoring_survival,
            censoring_groups=self.censoring_groups[rows],
            inverse_survival=self.inverse_survival[rows],
        )

    def sum_at_risk(self, weights: Array, values: Array | None = None) -> Array:
        """For each time, the sum over its risk set of the weights, or of weighted rows."""
        total = super().sum_at_risk(weights, values)

        n_bins = self.censoring_survival.size + 1
        competing = bin_sums(
            self._first_weighted_time,
            n_bins,
            weights * self.inverse_survival,
            values,
        )
        competing_by_group = np.split(competing[:-1], len(self.censoring_survival))
        for survival, group_sums in zip(self.censoring_survival, competing_by_group):
            running_sums = self.grid.segments.accumulate_in_place(group_sums)
            total += (running_sums.T * survival).T
        return total

    def sum_while_at_risk(self, values: Array) -> Array:
        """For each row, the sum of ``values`` over the event times, each with the row's weight."""
        total = self.tail_sums(values).take(self._first_weighted_time, axis=0)
        if total.ndim == 1:
            total = total * self.inverse_survival
        else:
            total = scale_rows(total, self.inverse_survival)
        total += super().sum_while_at_risk(values)
        return total

    def tail_sums(self, values: Array, factors: Array | float = 1.0) -> Array:
        """For each censoring group and event time, the sum of G(t-) times ``values`` from then on.

        ``values`` has n_times rows, and ``factors``, of shape (n_groups, n_times), multiplies G.
        The result has n_groups * n_times rows, and then a spare one of zeros.
        """
        tails = [
            self.grid.segments.accumulate((values.T * group_weights).T, reverse=True)
            for group_weights in self.censoring_survival * factors
        ]
        spare = np.zeros((1, *values.shape[1:]))
        return np.concatenate([*tails, spare])


def incidence_without_covariates(
    sample: Sample,
    events: Events,
    sets: RiskSets,
    censoring: CensoringDistribution,
) -> Array:
    """The cumulative incidence 1 - exp(-H) at each event time, from the subdistribution hazard."""
    n_at_risk = SubdistributionSets.of(sets, sample, censoring).sum_at_risk(sample.case_weights())
    cumulative_hazard = events.grid.segments.accumulate(events.weight / n_at_risk)
    return -np.expm1(-cumulative_hazard)


def bound_on_order_of_ties(together: CensoringDistribution) -> float:
    """A bound on the proportion by which any weight changes if tied events come first.

    At each time G's factor goes from 1 - c / Y to 1 - c / (Y - d). The first exceeds the second
    by the proportion (c / Y) d / (Y - d - c), and the bound is the sum of those.
    """
    n_failed = together.count_exits(together.has_failed)
    n_censored = together.count_exits(together.is_censored)
    n_remaining = together.n_at_risk - n_failed - n_censored
    has_remaining = n_remaining > 0.5 * together.weights.min()
    changes = (together.hazard * n_failed)[has_remaining] / n_remaining[has_remaining]
    return float(changes.sum())
