"""Robust variances of Kaplan-Meier and Nelson-Aalen curves: the infinitesimal jackknife.

At event time k the weight at risk is n[k], that of the events is d[k], and h[k] = d[k] / n[k].
Row i has the weight w. Its influence on the jump of the cumulative hazard at that time is

    w (dN[k] - Y[k] h[k]) / m[k],

where dN[k] is 1 if the row fails then, and Y[k] is 1 if it is at risk. The divisor m[k] is n[k] for
Nelson-Aalen, and n[k] - d[k] for Kaplan-Meier.

A row's influence on an estimate is the sum over k of that, times the estimate's derivative in
the jump. The variance is the sum over clusters of the square of their rows' total influence.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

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

# Where all at risk fail, fractional weights can leave n - d at up to this proportion of n.
WEIGHT_ROUNDING = 1e-13


class _InfluenceTerms(NamedTuple):
    """The factors of the influence values.

    Attributes
    ----------
    risk_sets : RiskSets
        The event times at which each row is at risk, Y.
    event_weights : ndarray, shape (n_rows,)
        w for a row that ends in an event, and otherwise 0.
    hazard : ndarray, shape (n_times,)
        h.
    inverse_divisor : ndarray, shape (n_times,)
        1 / m, or 0 where m is 0.
    """

    risk_sets: RiskSets
    event_weights: Array
    hazard: Array
    inverse_divisor: Array


@storable("jackknife")
@dataclass(eq=False)
class Jackknife:
    """The rows behind some Kaplan-Meier or Nelson-Aalen curves, for their robust variances.

    Each method takes the ``grid`` of the curves' event times after the ``landmark``.

    Attributes
    ----------
    sample : Sample
        Its strata are the curves, and it has one set of clusters.
    product_limit : bool
        True for Kaplan-Meier, and false for Nelson-Aalen.
    """

    sample: Sample
    product_limit: bool

    def _influence_terms(self, grid: TimeGrid, landmark: float) -> _InfluenceTerms:
        sample = self.sample
        exit_index = grid.count_until(sample.stop, sample.strata)
        # nan_to_num keeps the tolerance finite when the landmark is -inf.
        landmark_edge = landmark + grid.tolerance * abs(np.nan_to_num(landmark))
        is_event = sample.event & (sample.stop > landmark_edge)
        after_landmark = Sample(
            stop=sample.stop,
            event=is_event,
            exog=sample.exog,
            start=sample.start,
            strata=sample.strata,
        )
        risk_sets = RiskSets.from_exits(grid, exit_index, after_landmark)

        event_weights = sample.case_weights() * is_event
        n_risk = risk_sets.sum_at_risk(sample.case_weights())
        n_event = bin_sums(exit_index[is_event] - 1, len(grid), event_weights[is_event])
        divisor = n_risk - n_event if self.product_limit else n_risk
        return _InfluenceTerms(
            risk_sets=risk_sets,
            event_weights=event_weights,
            hazard=n_event / n_risk,
            inverse_divisor=1 / np.where(divisor > WEIGHT_ROUNDING * n_risk, divisor, np.inf),
        )

    def _curve_cluster_keys(self) -> Array:
        """A number for each row's curve and cluster, ``curve * n_rows + cluster``; (n_rows,)."""
        return self.sample.stratum_codes() * len(self.sample) + self.sample.clusters[0]

    def cumhaz_variance(self, grid: TimeGrid, landmark: float) -> Array:
        """The variance of the cumulative hazard at each event time, shape (n_times,).

        Let C(t) be the running sum of h / m. A cluster's total influence at time t is a - W C(t),
        where W is its weight at risk. Both a and W change only when one of its rows enters or
        leaves:

            on entry     a gains w C(just before entry)        W gains w
            on exit      a gains w dN / m - w C(exit)          W loses w

        So the variance is sum(a^2) - 2 C sum(a W) + C^2 sum(W^2), and each of these sums over the
        clusters is a running sum of its changes. No array is n_clusters by n_times.
        """
        risk_sets, event_weights, hazard, inverse_divisor = self._influence_terms(grid, landmark)
        c = grid.segments.accumulate(hazard * inverse_divisor)

        # The changes of a and W: first those on entry, and then those on exit.
        rows = np.flatnonzero(risk_sets.entry < risk_sets.exit)
        first_index = risk_sets.entry[rows]
        last_index = risk_sets.exit[rows] - 1
        weights = self.sample.case_weights()[rows]
        on_entry = weights * grid.segments.previous(c, 0.0)[first_index]
        on_exit = event_weights[rows] * inverse_divisor[last_index] - weights * c[last_index]
        change_indices = np.append(first_index, last_index)
        changes = np.column_stack([np.append(on_entry, on_exit), np.append(weights, -weights)])

        # Each cluster's a and W after each of its changes, in order of time.
        clusters = np.tile(self._curve_cluster_keys()[rows], 2)
        clusters = np.unique(clusters, return_inverse=True)[1]
        order = sorting_order(clusters * len(grid) + change_indices)
        by_cluster = Segments.from_sorted(clusters[order], clusters.max(initial=-1) + 1)
        a, weight_at_risk = by_cluster.accumulate(changes[order]).T

        def sum_over_clusters(values: Array) -> Array:
            """At each event time, the sum of the clusters' latest values."""
            increments = values - by_cluster.previous(values, 0.0)
            by_time = bin_sums(change_indices[order], len(grid), increments)
            return grid.segments.accumulate(by_time)

        variance = sum_over_clusters(a**2)
        variance -= 2 * c * sum_over_clusters(a * weight_at_risk)
        variance += c**2 * sum_over_clusters(weight_at_risk**2)
        return np.maximum(variance, 0)

    def area_variance(self, grid: TimeGrid, landmark: float, area_after: Array) -> Array:
        """The variance of each curve's restricted mean, shape (n_curves,).

        ``area_after``, shape (n_times,), is the area under the curve from each event time to the
        horizon. It is minus the derivative of the restricted mean in that time's jump.
        """
        risk_sets, event_weights, hazard, inverse_divisor = self._influence_terms(grid, landmark)
        per_event = np.append(area_after * inverse_divisor, 0)  # 0 for an exit before any event
        expected = self.sample.case_weights() * risk_sets.sum_while_at_risk(per_event[:-1] * hazard)

        keys, clusters = np.unique(self._curve_cluster_keys(), return_inverse=True)
        influence = event_weights * per_event[risk_sets.exit - 1] - expected
        cluster_influence = np.bincount(clusters, influence)
        cluster_curves = keys // len(self.sample)
        return bin_sums(cluster_curves, grid.n_strata, cluster_influence**2)

    def covariance(self, grid: TimeGrid, landmark: float, gradient: Array) -> Array:
        """The covariance of some estimates, shape (n_estimates, n_estimates).

        ``gradient``, shape (n_times, n_estimates), holds their derivatives in each jump. A cluster
        with rows in several curves makes those curves correlated.
        """
        risk_sets, event_weights, hazard, inverse_divisor = self._influence_terms(grid, landmark)
        per_event = gradient * inverse_divisor[:, None]
        expected = scale_rows(
            risk_sets.sum_while_at_risk(per_event * hazard[:, None]),
            self.sample.case_weights(),
        )

        before_any_event = np.zeros(per_event.shape[1])
        per_event = np.vstack([per_event, before_any_event])
        observed = scale_rows(per_event[risk_sets.exit - 1], event_weights)
        return meats_of(observed - expected, self.sample.clusters)[0].matrix
