"""Fine and Gray's (1999) weighted partial likelihood, and each row's influence on its score.

Row i has the weight w, the covariates x, the risk score r = exp(x'b + offset) and the stop time T.
G is the censoring distribution. At an event time t of the cause, the row is weighted further by

    v(t) = 1               while it is at risk in the usual sense,
    v(t) = G(t-) / G(T-)   after a competing event at T,
    v(t) = 0               otherwise.

With these weights the likelihood is Cox's. For Breslow's ties, and events of total weight W at t,

    S0(t) = sum over rows of w v(t) r
    S1(t) = sum over rows of w v(t) r x,        m(t) = S1 / S0,        dH(t) = W / S0,

    loglike = sum over events of w log r  - sum over t of W log S0(t)
    score   = sum over events of w x      - sum over t of W m(t).

G is estimated, so the covariance is a sandwich. A row's influence on the score is w (eta + psi),
where eta is its score residual, and psi its influence through G:

    psi  = sum over the times u of q(u) dM(u) / Y(u)
    q(u) = sum over competing events before u, and event times t from u on,
           of w v(t) r (x - m(t)) dH(t).

M is the row's martingale of censoring, and Y the number at risk.

Where censorings are tied with events, G depends on their order. Under "together", as in R's
cmprsk::crr, those who fail at a time are still at risk of censoring then. Under "after", as in
survival::finegray, they have left first. Only then is the product limit of the hazard without
covariates Aalen-Johansen's estimate. The events at u itself then count as before u in q(u), and
psi is the exact derivative of the score.

``SubdistributionSets`` has the sums with v, and ``CensoringDistribution`` has G and the sum in psi.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.time_varying import data_in_memory
from coxformula.design.design import Design
from coxformula.finegray.risk_sets import (
    SubdistributionSets,
    bound_on_order_of_ties,
    incidence_without_covariates,
)
from coxformula.numerics.arrays import bin_sums, scale_rows
from coxformula.risksets.censoring import CensoringDistribution
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import event_risk_sets
from coxformula.sampling.design import Meat, SamplingDesign

TIED_CENSORING = ("together", "after")


class FineGrayLikelihood(CoxLikelihood):
    """Cox's partial likelihood on the risk sets of the subdistribution hazard.

    Attributes
    ----------
    sample : Sample
        Its ``event`` marks the cause of interest.
    censoring : CensoringDistribution
        The estimate of G.
    """

    def __init__(self, sample: Sample, ties: str, design: Design, tied_censoring: str) -> None:
        time_tol = design.formula.time_tol
        self.sample = sample
        self.censoring = CensoringDistribution(
            sample, time_tol, events_first=tied_censoring == "after"
        )

        events, usual_sets = event_risk_sets(sample, time_tol)
        weighted_sets = SubdistributionSets.of(usual_sets, sample, self.censoring)
        super().__init__(data_in_memory(sample, ties, (events, weighted_sets), design))

    def score_rows(self, params: Array) -> Array:
        """w (eta + psi) for each row, in the input's order: (n_rows, n_params)."""
        influence = super().score_rows(params)
        influence += self._weighted_psi(self._q(params))
        return influence

    def _weighted_psi(self, q: Array) -> Array:
        censoring = self.censoring
        if censoring.events_first:
            psi = censoring.influence(q, exact=True)
        else:
            # Entries follow the events of their time, and so take the next time's q. No one is at
            # risk after the last time, so it does no harm that the first wraps round to it.
            psi = censoring.influence(q, exact=False, q_of_entries=np.roll(q, -1, axis=0))
        return psi if self.sample.weights is None else scale_rows(psi, self.sample.weights)

    def _q(self, params: Array) -> Array:
        """q(u) at each time of G's grid, shape (n_censoring_times, n_params).

        It factorises into sums over the earlier competing events and over the later event times:

            q = (sum of w r x / G(T-)) (sum of G(t-) dH) - (sum of w r / G(T-)) (sum of G(t-) m dH).
        """
        denominators = self.denominators(params)
        exact = self.censoring.events_first
        q = np.zeros((len(self.censoring.grid), len(params)))

        # One band serves all times, unless coefficients vary with time or risk scores are extreme.
        for band_weights, risk_scores in self.rows.risk_scores(params).blocks:
            hazard = denominators.hazard.jumps
            mean_times_hazard = denominators.hazard_moments().jumps
            if band_weights is not None:
                hazard = hazard * band_weights
                mean_times_hazard = scale_rows(mean_times_hazard, band_weights.astype(float))

            s0 = self._sum_over_earlier_competing(risk_scores, exact=exact)
            s1 = self._sum_over_earlier_competing(risk_scores, self.rows.exog, exact=exact)
            hazard_by_column = hazard[:, None] * self.rows.time_factors()
            term = s1 * self._sum_over_later_times(hazard_by_column, exact=exact)
            term -= s0[:, None] * self._sum_over_later_times(mean_times_hazard, exact=exact)
            q += term
        return q

    def derivative_through_censoring(self, params: Array, losses: Array) -> Array:
        """q(u) of some estimates that lose so much for each unit of S0 at each event time.

        ``losses`` has the shape (n_times, n_estimates), and q (n_censoring_times, n_estimates).
        """
        q = np.zeros((len(self.censoring.grid), losses.shape[1]))
        for band_weights, risk_scores in self.rows.risk_scores(params).blocks:
            in_band = losses if band_weights is None else losses * band_weights[:, None]
            later = self._sum_over_later_times(in_band, exact=True)
            q += scale_rows(later, self.sum_over_competing_so_far(risk_scores))
        return q

    def sum_over_competing_so_far(self, risk_scores: Array) -> Array:
        """For each time of G's grid, the sum of w r / G(T-) over its cell's competing events."""
        return self._sum_over_earlier_competing(risk_scores, exact=True)

    def _sum_over_earlier_competing(
        self, risk_scores: Array, exog: Array | None = None, *, exact: bool
    ) -> Array:
        """For each time of G's grid, the sum of w r / G(T-), or of that times x, in its cell.

        For the ``exact`` derivative the time's own events count as earlier. In cmprsk they do not.
        """
        censoring = self.censoring
        at_each_time = bin_sums(
            self.rows.in_working_order(censoring.exit_index),
            len(censoring.grid),
            risk_scores * self.weighted_sets.inverse_survival,
            exog,
        )
        running_sums = censoring.grid.segments.accumulate(at_each_time)
        return running_sums if exact else running_sums - at_each_time

    def _sum_over_later_times(self, values: Array, *, exact: bool) -> Array:
        """For each time of G's grid, the sum of G(t-) times ``values`` over the later event times.

        ``values`` has a row for each event time.
        """
        censoring = self.censoring
        sets = self.weighted_sets
        stratum, group = np.divmod(censoring.grid.segments.codes, censoring.n_groups)
        first_later_time = sets.grid.count_until(
            censoring.grid.stratum_times,
            stratum,
            strict=not exact,
        )
        has_later_time = first_later_time < sets.grid.segments.bounds[stratum + 1]
        positions = np.where(has_later_time, group * len(sets.grid) + first_later_time, -1)

        if exact:
            return sets.tail_sums(values).take(positions, axis=0)
        # As in cmprsk, each censoring group takes the hazard increments of its own events alone.
        return sets.tail_sums(values, self._event_proportions()).take(positions, axis=0)

    def _event_proportions(self) -> Array:
        """Each censoring group's proportion of the events at each time: (n_groups, n_times)."""
        sets = self.weighted_sets
        n_groups, n_times = sets.censoring_survival.shape
        bins = sets.censoring_groups * n_times + np.maximum(sets.exit - 1, 0)
        event_weights = self.rows.in_working_order(self.censoring.weights * self.sample.event)
        n_events = bin_sums(bins, n_groups * n_times, event_weights).reshape(n_groups, n_times)
        return n_events / n_events.sum(axis=0)

    @property
    def weighted_sets(self) -> SubdistributionSets:
        """The risk sets, with their rows in the order of ``rows``."""
        return cast(SubdistributionSets, self.rows.sets)

    def meat(self, params: Array, sampling: SamplingDesign) -> Meat:
        """From the whole influence, of which Cox's score residuals are only a part."""
        return sampling.meat(self.score_rows(params))


def effect_of_tied_censoring(
    sample: Sample,
    together: CensoringDistribution,
    time_tol: float,
) -> float:
    """The most by which the two orders of tied times move the incidence without covariates.

    It is 0 where a bound shows that the effect is far below 0.01, which spares a second estimate.
    """
    # Hazards change by at most that proportion, and an incidence by 1 / e of it.
    if bound_on_order_of_ties(together) < 0.005:
        return 0.0

    events, sets = event_risk_sets(sample, time_tol)
    after = CensoringDistribution(sample, time_tol, events_first=True)
    incidence_together = incidence_without_covariates(sample, events, sets, together)
    incidence_after = incidence_without_covariates(sample, events, sets, after)
    return float(np.abs(incidence_together - incidence_after).max(initial=0))
