"""Fine and Gray's risk sets, and the share of their weights in the scores.

A subject with a competing event at T stays at risk, with the weight G(t) / G(T): the chance of
still being observed. That factorises. So a sum over the risk set at t is the usual one, plus G(t)
times a running sum over the earlier competing events. With late entry, G includes the chance of
having entered (Geskus 2011).

Where censorings are tied with events, G depends on their order. With "together", as in cmprsk's
crr, those who fail at a time are still at risk of censoring then. With "after", as in survival's
finegray, they have left first; only then is the product limit of the hazard without covariates
Aalen-Johansen's estimate.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from coxformula.common.messages import few
from coxformula.common.types import Array
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.time_varying import data_of
from coxformula.design.design import Design
from coxformula.exceptions import DataError
from coxformula.inference.likelihood import Meat
from coxformula.inference.sandwich import meats_of
from coxformula.numerics.arrays import bin_sums, gram, scale_rows
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import RiskSets, event_risk_sets
from coxformula.risksets.timegrid import TimeGrid

TIED_CENSORING = ("together", "after")


def _ratio(counts: Array, totals: Array) -> Array:
    return counts / np.maximum(totals, 1e-300)


def _inverse(counts: Array, scale: Array) -> Array:
    """Zero where no one is left, apart from rounding."""
    return 1 / np.where(counts > 1e-12 * scale, counts, np.inf)


class CensoringDistribution:
    """Censoring and entry in each *cell*: a stratum, within a censoring group."""

    def __init__(self, sample: Sample, time_tol: float, tied_censoring: str) -> None:
        assert sample.to_state is not None
        self.censors_after = tied_censoring == "after"
        self.has_failed = sample.to_state >= 0
        groups = sample.censoring_groups
        self.n_groups = 1 if groups is None else int(groups.max()) + 1
        self.cells = sample.stratum_codes() * self.n_groups + (0 if groups is None else groups)
        is_late, self.weights = sample.start is not None, sample.case_weights()
        times = sample.stop if sample.start is None else np.append(sample.stop, sample.start)
        n_cells = sample.n_strata * self.n_groups
        self.grid, ends = TimeGrid.locating(
            times, np.tile(self.cells, 1 + is_late), n_cells, time_tol
        )
        self.exit = ends[: len(sample)]
        self.sets = RiskSets(
            self.grid, self.exit, ends[len(sample) :] if is_late else None, self.cells
        )
        self.is_censored, self.enters = sample.to_state < 0, np.full(len(sample), is_late)
        if sample.subjects is not None:  # a cut between a subject's rows is neither
            histories = sample.histories(time_tol, self.cells)
            self.is_censored &= ~histories.goes_on()
            self.enters[histories.pairs[1][histories.gaps == 0]] = False
        size, runs = len(self.grid), self.grid.segments
        self.n_risk = self.sets.sum_at_risk(self.weights)
        self.n_censored = bin_sums(self.exit - 1, size, self.weights * self.is_censored)
        self.n_after, self.n_entered = np.append(self.n_risk[1:], 0), np.zeros(size)
        self.n_failed = bin_sums(self.exit - 1, size, self.weights * self.has_failed)
        self.n_exposed = self.n_risk - self.n_failed if self.censors_after else self.n_risk
        self.censoring_hazard = _ratio(self.n_censored, self.n_exposed).clip(0, 1)
        factors = 1 - self.censoring_hazard
        if is_late:
            self.n_entered = bin_sums(self.sets.entry - 1, size, self.weights * self.enters)
            earlier = self.n_after - self.n_entered
            is_new = (self.n_entered > 0) & (earlier <= 1e-12 * self.n_after)
            competing = bin_sums(
                self.exit - 1, size, 1.0 * ((sample.to_state >= 0) & ~sample.event)
            )
            if (is_lost := is_new & (runs.accumulate(competing) > 0)).any():
                raise DataError(
                    "No one is at risk just before the entries at time "
                    f"{few(self.grid.stratum_times[is_lost], 3)}, so the earlier competing events "
                    "have no weight. If those rows continue others, name the subjects with id=. "
                    "Otherwise use the rows that end after that time, or coarser strata and "
                    "censoring groups."
                )
            factors = np.where(
                is_new,
                1,
                factors
                * np.divide(
                    self.n_after, earlier, np.ones(size), where=~is_new & (self.n_entered > 0)
                ),
            )
        self.chance = runs.previous(runs.accumulate(factors, ufunc=np.multiply), 1.0)

    def chance_at(self, times: Array, cells: Array) -> Array:
        """G just before each time. As in cmprsk, it is zero after the cell's last row."""
        following = self.grid.count_until(times, cells, strict=True)
        return np.where(
            following < self.grid.segments.bounds[cells + 1],
            self.chance.take(following, mode="clip"),
            0,
        )

    def influence(self, q: Array) -> Array:
        """The change in the score through G, for a unit of each row's weight.

        Under "after", ``q`` is minus the slope of the score in the log of G's factor at each time,
        and this derivative is exact. Fine and Gray, and crr, take the slope for the factor just
        before each time, and linearise its logarithm.
        """
        if self.censors_after:
            through_censoring = self._through_censoring(q, self.n_exposed - self.n_censored)
            return through_censoring + self._through_entry(q, self.n_after - self.n_entered)
        through_censoring = self._through_censoring(q, self.n_risk)
        at_next_time = np.roll(q, -1, axis=0)  # no one is at risk after the last, which wraps round
        return through_censoring + self._through_entry(at_next_time, self.n_after)

    def _through_censoring(self, q: Array, denominators: Array) -> Array:
        """The integral of q / denominator against each row's martingale of censoring."""
        slopes = scale_rows(q, _inverse(denominators, self.n_risk))
        expected = scale_rows(slopes, self.censoring_hazard)
        influence = scale_rows(slopes.take(self.exit - 1, axis=0), 1.0 * self.is_censored)
        influence -= self.sets.sum_while_at_risk(expected)
        if self.censors_after:  # a row that fails was not exposed at its own time
            influence += scale_rows(expected.take(self.exit - 1, axis=0), 1.0 * self.has_failed)
        return influence

    def _through_entry(self, q: Array, denominators: Array) -> Array | float:
        """The same backwards in time, among those who are at risk just after each time."""
        if not self.enters.any():
            return 0.0
        slopes = scale_rows(q, _inverse(denominators, self.n_after))
        expected = scale_rows(slopes, _ratio(self.n_entered, self.n_after))
        observed = scale_rows(slopes.take(self.sets.entry - 1, axis=0), 1.0 * self.enters)
        # The rows at risk at one time are those that were at risk just after the previous one.
        at_previous_time = np.roll(expected, 1, axis=0)
        return np.asarray(self.sets.sum_while_at_risk(at_previous_time) - observed)


class SubdistributionSets(RiskSets):
    def __init__(self, sets: RiskSets, chances: Array, groups: Array, inverse: Array) -> None:
        """``chances`` has G by censoring group and event time. ``inverse`` has 1 / G(T) for the
        rows with a competing event, and 0 for the others."""
        super().__init__(
            sets.grid, sets.exit, sets.entry if sets.has_late_entry else None, sets.strata
        )
        self.chances, self.groups, self.inverse = chances, groups, inverse
        ends = self.grid.segments.bounds[1 if sets.strata is None else sets.strata + 1]
        # Its first event time after its own, among those of its group; or a spare past the end.
        stays = (inverse > 0) & (self.exit < ends)
        self.resumes = np.where(stays, groups * len(self.grid) + self.exit, chances.size)

    @classmethod
    def of(cls, sets: RiskSets, sample: Sample, seen: CensoringDistribution) -> SubdistributionSets:
        assert sample.to_state is not None
        grid = sets.grid
        chances = [
            seen.chance_at(grid.stratum_times, grid.segments.codes * seen.n_groups + g)
            for g in range(seen.n_groups)
        ]
        is_competing = (sample.to_state >= 0) & ~sample.event
        inverse = is_competing / np.maximum(seen.chance[seen.exit - 1], 1e-300)
        return cls(sets, np.array(chances), seen.cells % seen.n_groups, inverse)

    @property
    def is_nested(self) -> bool:
        return False

    def take(self, rows: Array) -> SubdistributionSets:
        return SubdistributionSets(
            super().take(rows), self.chances, self.groups[rows], self.inverse[rows]
        )

    def sum_at_risk(self, weights: Array, values: Array | None = None) -> Array:
        total = super().sum_at_risk(weights, values)
        resuming = bin_sums(self.resumes, self.chances.size + 1, weights * self.inverse, values)
        for chance, own in zip(self.chances, np.split(resuming[:-1], len(self.chances))):
            total += (self.grid.segments.accumulate_in_place(own).T * chance).T
        return total

    def tails(self, values: Array, shares: Array | float = 1.0) -> Array:
        """For each group and event time, the later sum of G times the values; then a zero."""
        runs, factors = self.grid.segments, self.chances * shares
        tails = [runs.accumulate((values.T * factor).T, reverse=True) for factor in factors]
        return np.concatenate([*tails, np.zeros((1, *values.shape[1:]))])

    def sum_while_at_risk(self, values: Array) -> Array:
        later = self.tails(values).take(self.resumes, axis=0)
        later = later * self.inverse if later.ndim == 1 else scale_rows(later, self.inverse)
        return np.add(later, super().sum_while_at_risk(values), out=later)


class FineGrayLikelihood(CoxLikelihood):
    def __init__(self, sample: Sample, ties: str, design: Design, tied_censoring: str) -> None:
        self.sample, self.weights_are_counts = sample, not design.fractional_weights
        self.seen = CensoringDistribution(sample, design.plan.time_tol, tied_censoring)
        events, sets = event_risk_sets(sample, design.plan.time_tol)
        risk_sets = events, SubdistributionSets.of(sets, sample, self.seen)
        super().__init__(data_of(sample, ties, risk_sets, design), ties)

    def score_rows(self, params: Array) -> Array:
        scores = super().score_rows(params)
        return np.add(scores, self.censoring_share(self._q(params)), out=scores)

    def censoring_share(self, q: Array) -> Array:
        influence = self.seen.influence(q)
        return (
            influence if self.sample.weights is None else scale_rows(influence, self.sample.weights)
        )

    def _q(self, params: Array) -> Array:
        """Fine and Gray's q(u): over the competing events before u and the event times from u on,
        the sum of w r G(t) / G(T) times (x - m) times the hazard jump.

        Under "after", the events at u itself count as before it.
        """
        rows, found = self.rows, self.denominators(params)
        scores, out = rows.scores(params), np.zeros((len(self.seen.grid), len(params)))
        for band, risk in scores.bands:
            hazard, means = (jumps.at_risk for jumps in (found.hazard, found.hazard_moments()))
            if band is not None:
                hazard, means = hazard * band, scale_rows(means, 1.0 * band)
            s0, s1 = (self.competing_before(risk, values) for values in (None, rows.exog))
            out += s1 * self.from_then_on(hazard[:, None] * rows.factors()) - s0[
                :, None
            ] * self.from_then_on(means)
        return out

    def competing_before(self, risk: Array, values: Array | None) -> Array:
        """For each time of each cell, the sum of risk / G(T), or of that times the values."""
        seen, sets = self.seen, cast("SubdistributionSets", self.rows.sets)
        at_time = bin_sums(
            self.rows.arranged(seen.exit) - 1, len(seen.grid), risk * sets.inverse, values
        )
        so_far = seen.grid.segments.accumulate(at_time)
        return so_far if seen.censors_after else so_far - at_time

    def from_then_on(self, values: Array) -> Array:
        """For each time of each cell, the sum of G times the values over the later event times."""
        seen, sets = self.seen, cast("SubdistributionSets", self.rows.sets)
        stratum, group = np.divmod(seen.grid.segments.codes, seen.n_groups)
        first = sets.grid.count_until(
            seen.grid.stratum_times, stratum, strict=not seen.censors_after
        )
        is_left = first < sets.grid.segments.bounds[stratum + 1]
        indices = np.where(is_left, group * len(sets.grid) + first, -1)
        if seen.censors_after:
            return sets.tails(values).take(indices, axis=0)
        # As in cmprsk, each censoring group takes the hazard jumps of its own events alone.
        cells, size = sets.groups * len(sets.grid) + np.maximum(sets.exit - 1, 0), sets.chances.size
        weights = self.rows.arranged(seen.weights * self.sample.event)
        events = bin_sums(cells, size, weights).reshape(sets.chances.shape)
        return sets.tails(values, events / events.sum(axis=0)).take(indices, axis=0)

    def meats(self, params: Array, clustered: bool) -> list[Meat]:
        return sandwich_meats(
            self.score_rows(params), self.sample, clustered, self.weights_are_counts
        )


def effect_of_tied_censoring(
    sample: Sample, together: CensoringDistribution, time_tol: float
) -> float:
    """The most by which the two orders of tied times move the incidence without covariates.

    It is 0 where a bound shows that the effect is far below 0.01, which spares a second estimate.
    """
    n_left = together.n_risk - together.n_failed - together.n_censored
    goes_on = n_left > 0.5 * together.weights.min()
    change_of_factors = (together.censoring_hazard * together.n_failed)[goes_on] / n_left[goes_on]
    # Hazards then change by at most that proportion, and an incidence by 1 / e of it.
    if change_of_factors.sum() < 0.005:
        return 0.0
    events, sets = event_risk_sets(sample, time_tol)
    incidences = []
    for seen in (together, CensoringDistribution(sample, time_tol, "after")):
        n_risk = SubdistributionSets.of(sets, sample, seen).sum_at_risk(sample.case_weights())
        incidences.append(-np.expm1(-events.grid.segments.accumulate(events.weight / n_risk)))
    return float(np.abs(incidences[0] - incidences[1]).max(initial=0))


def sandwich_meats(
    scores: Array, sample: Sample, clustered: bool, weights_are_counts: bool
) -> list[Meat]:
    """A whole weight stands for that many subjects, each with a score of its own."""
    if weights_are_counts and sample.weights is not None and not clustered:
        return [Meat(gram(scores, 1 / sample.weights), int(sample.weights.sum()))]
    return meats_of(scores, sample.clusters if clustered else [])
