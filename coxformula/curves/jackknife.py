"""Robust errors of a step curve: the infinitesimal jackknife, by cluster.

A row moves the cumulative hazard at time t by its weight times the sum over event times up to t
of (dN - Y h) / m. Here dN and Y say whether it fails and is at risk, h is the hazard, and m is
the number at risk, less the events for Kaplan-Meier. The variance is the sum of squares of the
clusters' totals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.sandwich import meats_of
from coxformula.numerics.arrays import bin_sums, scale_rows
from coxformula.numerics.ranking import sorting_order
from coxformula.numerics.segments import Segments
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import RiskSets
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable


@storable("jackknife")
@dataclass(eq=False)
class Jackknife:
    sample: Sample  # its strata are the curves, and it has one set of clusters
    product_limit: bool

    def _terms(self, grid: TimeGrid, landmark: float) -> tuple[RiskSets, Array, Array, Array]:
        """The risk sets, each row's weighted event, and h and 1 / m for each event time."""
        sample = self.sample
        exit = grid.count_until(sample.stop, sample.strata)
        event = sample.event & (
            sample.stop > landmark + grid.tolerance * abs(np.nan_to_num(landmark))
        )
        sets = RiskSets.entering(
            grid, exit, Sample(sample.stop, event, sample.exog, sample.start, strata=sample.strata)
        )
        deaths = sample.case_weights() * event
        n_risk = sets.sum_at_risk(sample.case_weights())
        n_event = bin_sums(exit[event] - 1, len(grid), deaths[event])
        left = n_risk - n_event * self.product_limit
        return sets, deaths, n_event / n_risk, 1 / np.where(left > 1e-13 * n_risk, left, np.inf)

    def _clusters(self) -> Array:
        """Each cluster counts apart in each curve."""
        return self.sample.stratum_codes() * len(self.sample) + self.sample.clusters[0]

    def cumhaz_variance(self, grid: TimeGrid, landmark: float) -> Array:
        """At each event time.

        A cluster's total is a - W C, for the running sum C of h / m. Its weight at risk W and the
        level a change only where one of its rows enters or leaves. So the sums of a^2, a W and
        W^2 over the clusters are running sums of those changes.
        """
        sets, deaths, hazard, inverse = self._terms(grid, landmark)
        running = grid.segments.accumulate(hazard * inverse)
        rows = np.flatnonzero(sets.entry < sets.exit)
        first, last, weights = (
            sets.entry[rows],
            sets.exit[rows] - 1,
            self.sample.case_weights()[rows],
        )
        at_entry = weights * grid.segments.previous(running, 0.0)[first]
        at_exit = deaths[rows] * inverse[last] - weights * running[last]
        indices, clusters = np.append(first, last), np.tile(self._clusters()[rows], 2)
        changes = np.column_stack([np.append(at_entry, at_exit), np.append(weights, -weights)])
        clusters = np.unique(clusters, return_inverse=True)[1]
        order = sorting_order(clusters * len(grid) + indices)
        own = Segments.from_sorted(clusters[order], clusters.max(initial=-1) + 1)
        level, at_risk = own.accumulate(changes[order]).T

        def summed(values: Array) -> Array:
            steps = bin_sums(indices[order], len(grid), values - own.previous(values, 0.0))
            return grid.segments.accumulate(steps)

        variance = summed(level**2) - 2 * running * summed(level * at_risk)
        return np.maximum(variance + running**2 * summed(at_risk**2), 0)

    def area_variance(self, grid: TimeGrid, landmark: float, area_after: Array) -> Array:
        """Of each curve's restricted mean, given the area after each event time."""
        sets, deaths, hazard, inverse = self._terms(grid, landmark)
        slope = np.append(area_after * inverse, 0)
        expected = self.sample.case_weights() * sets.sum_while_at_risk(slope[:-1] * hazard)
        clusters, codes = np.unique(self._clusters(), return_inverse=True)
        totals = np.bincount(codes, deaths * slope[sets.exit - 1] - expected)
        return bin_sums(clusters // len(self.sample), grid.n_strata, totals**2)

    def covariance(self, grid: TimeGrid, landmark: float, slopes: Array) -> Array:
        """Of sums with those slopes in the jumps. A cluster may be in several curves."""
        sets, deaths, hazard, inverse = self._terms(grid, landmark)
        slopes = slopes * inverse[:, None]
        expected = scale_rows(
            sets.sum_while_at_risk(slopes * hazard[:, None]), self.sample.case_weights()
        )
        own = scale_rows(np.vstack([slopes, np.zeros(slopes.shape[1])])[sets.exit - 1], deaths)
        return meats_of(own - expected, self.sample.clusters)[0].matrix
