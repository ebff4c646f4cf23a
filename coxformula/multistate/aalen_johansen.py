"""The Aalen-Johansen estimate, with the errors of the infinitesimal jackknife.

The row vector p of probabilities moves at each event time by the matrix T = I + dA of observed
shares. A row at risk in state s moves p there by its weight times

    p[s] / n[s] * (its own move - dA[s]),

and later matrices carry that on. The variance is the sum of squares of the clusters' totals.

All curves lie end to end. Each has one *position* for its start, and one for each event time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from coxformula.common.messages import few, show, warn
from coxformula.common.types import Array
from coxformula.curves.stateset import (
    StateSet,
    at_or_after,
    check_transition_matrices,
    step_weights,
    steps_until,
)
from coxformula.exceptions import InferenceWarning
from coxformula.numerics.arrays import bin_sums
from coxformula.numerics.ranking import ranked, sorting_order
from coxformula.numerics.recurrence import products_between, recur, recur_backwards
from coxformula.numerics.segments import Segments
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import event_risk_sets
from coxformula.storage import storable


@storable("aalen-johansen")
@dataclass(eq=False)
class AalenJohansen(StateSet):
    labels: pd.Index
    states: pd.Index
    sample: Sample  # its strata are the curves
    time_tol: float
    notes: list[str]
    title = "Aalen-Johansen"

    def __post_init__(self) -> None:
        sample, size = self.sample, len(self.states)
        assert sample.from_state is not None and sample.to_state is not None
        events, sets = event_risk_sets(sample, self.time_tol)
        self.grid, curve, weights = events.grid, sample.stratum_codes(), sample.case_weights()
        self.origin, self.target = (
            sample.from_state,
            np.where(sample.event, sample.to_state, sample.from_state),
        )
        self.openings = self.grid.segments.bounds + np.arange(len(self.labels) + 1)
        self.entry, self.exit = sets.entry + curve, sets.exit + curve
        n_positions, first = self.openings[-1], self.openings[:-1]
        check_transition_matrices(8 * n_positions * size**2)
        n_risk = np.zeros((n_positions, size))
        n_risk[np.delete(np.arange(n_positions), first)] = sets.sum_at_risk_by_group(
            weights, self.origin, size
        )
        cells = (self.exit * size + self.origin) * size + self.target
        moves = bin_sums(cells, n_positions * size**2, weights * (self.origin != self.target))
        inverse = 1 / np.where(n_risk > 0, n_risk, np.inf)
        self.change = moves.reshape(-1, size, size) * inverse[:, :, None]
        leaving = self.change.sum(axis=2)
        self.change[:, range(size), range(size)] = -np.where(leaving > 1 - 1e-13, 1, leaving)
        self.steps = np.eye(size) + self.change
        self.steps[first] = 0
        # As in R, the curve starts from those at risk at its first event.
        has_event = np.diff(self.openings)[curve] > 1
        self.is_starter = (self.entry == first[curve]) & ((self.exit > self.entry) | ~has_event)
        starters = bin_sums(
            curve * size + self.origin, len(first) * size, weights * self.is_starter
        ).reshape(-1, size)
        self.n_starters, start = np.zeros(n_positions), np.zeros((n_positions, 1, size))
        self.n_starters[first] = starters.sum(axis=1)
        start[first, 0] = starters / self.n_starters[first, None]
        self.probability = recur(self.steps, start)[:, 0].clip(0, 1)
        self.n_risk = n_risk
        self.leverage = np.roll(self.probability, 1, axis=0) * inverse  # p[s] / n[s]

    def _own_effects(self, rows: Array | slice) -> tuple[Array, Array]:
        """For a unit of weight: what rows add to p by being among the starters, and by moving."""
        unit, entry, origin = np.eye(len(self.states)), self.entry[rows], self.origin[rows]
        share = self.is_starter[rows] / np.maximum(self.n_starters[entry], 1e-300)
        at_exit = self.leverage[self.exit[rows], origin][:, None] * (
            unit[self.target[rows]] - unit[origin]
        )
        return share[:, None] * (unit[origin] - self.probability[entry]), at_exit

    def _units(self) -> tuple[Array, Array, Array]:
        """Rows, with their weights and clusters. Independent rows that are alike count as one."""
        sample, size = self.sample, len(self.states)
        if sample.clusters:
            clusters = sample.clusters[0] * len(self.labels) + sample.stratum_codes()
            return np.arange(len(sample)), sample.case_weights(), ranked(clusters)[1]
        kinds = (self.exit * size + self.origin) * size + self.target
        late = self.entry - self.openings[sample.stratum_codes()]
        distinct, codes = ranked(kinds + late * (self.openings[-1] * size**2))
        rows = np.empty(len(distinct), dtype=np.intp)
        rows[codes] = np.arange(len(sample))
        return rows, np.sqrt(np.bincount(codes, sample.case_weights() ** 2)), np.arange(len(rows))

    @cached_property
    def variance(self) -> Array:
        """A cluster's total is L - W G, with G the running total for a row that stays at risk.

        Its weights at risk W change only where a row enters or leaves, and in between L just
        follows the matrices. So do the sums over the clusters of the products of (L, W).
        """
        size, sources = len(self.states), np.flatnonzero(np.bincount(self.origin))
        check_transition_matrices(5 * len(self.steps) * (size + len(sources)) ** 2)
        staying = recur(self.steps, (self.leverage[:, :, None] * self.change)[:, sources])
        rows, weights, clusters = self._units()
        source, (at_entry, at_exit) = (
            np.searchsorted(sources, self.origin[rows]),
            self._own_effects(rows),
        )
        entry, exit, unit = self.entry[rows], self.exit[rows], np.eye(len(sources))[source]
        changes = np.block(
            [[at_entry + staying[entry, source], unit], [at_exit - staying[exit, source], -unit]]
        )
        positions, clusters = np.append(entry, exit), np.tile(clusters, 2)
        order = sorting_order(clusters * len(self.steps) + positions)
        positions, changes = positions[order], (changes * np.tile(weights, 2)[:, None])[order]
        own = Segments.from_sorted(clusters[order], int(clusters.max()) + 1)
        after = np.hstack(
            [self._carried(changes[:, :size], positions, own), own.accumulate(changes[:, size:])]
        )
        before = after - changes
        products = [
            bin_sums(positions, len(self.steps), new, after)
            - bin_sums(positions, len(self.steps), old, before)
            for new, old in zip(after.T, before.T)
        ]
        carry = np.tile(np.eye(after.shape[1]), (len(self.steps), 1, 1))
        carry[:, :size, :size], carry[self.openings[:-1]] = self.steps, 0
        sums = recur(carry, np.stack(products, axis=1), both_sides=True)
        to_total = np.concatenate(
            [np.broadcast_to(np.eye(size), self.steps.shape), -staying], axis=1
        )
        variance = np.einsum("kis,kis->ks", to_total, sums @ to_total)
        return np.where((self.probability > 0) & (self.probability < 1), np.maximum(variance, 0), 0)

    def _carried(self, jumps: Array, positions: Array, own: Segments) -> Array:
        """Each cluster's L after each of its changes."""
        has_past = own.previous(own.accumulate(np.abs(jumps).sum(axis=1)), 0.0) > 0
        if not has_past.any():
            return jumps
        later, links = np.flatnonzero(has_past), np.zeros((len(jumps), *self.steps.shape[1:]))
        links[later] = products_between(self.steps, positions[later - 1] + 1, positions[later] + 1)
        return recur(links, jumps[:, None])[:, 0]

    def _event_times(self, curve: int) -> Array:
        return self.grid.stratum_times[slice(*self.grid.segments.bounds[curve : curve + 2])]

    @cached_property
    def _first_times(self) -> Array:
        return self.sample.first_times()

    @cached_property
    def _last_times(self) -> Array:
        return self.sample.last_times()

    def own_times(self, curve: int) -> Array:
        return np.unique(np.append(self._event_times(curve), self._last_times[curve]))

    def first_time(self, curve: int) -> float:
        return float(self._first_times[curve])

    def origins(self) -> Array:
        """One for all curves, so that their times in each state can be compared."""
        start = self.sample.start
        return np.full(len(self.labels), 0.0 if start is None else max(start.min(), 0.0))

    def is_known(self, curves: Array | int, times: Array) -> Array:
        """Before the first entry, only if all start in one state and so have always been in it."""
        is_known = super().is_known(curves, times)
        if self.sample.start is not None and np.ptp(self.origin) > 0:
            is_known &= at_or_after(times, self.sample.start.min(), self.time_tol)
        return is_known

    def positions(self, curve: int, times: Array) -> Array:
        return self.openings[curve] + steps_until(self._event_times(curve), times, self.time_tol)

    def warn_of_decisive_rows(self) -> None:
        """Under delayed entry, the first few at risk can carry off most of the probability."""
        has_emptied = self.change.diagonal(axis1=1, axis2=2) == -1
        carried = self.leverage * self.n_risk * has_emptied
        n_at_risk = self.n_risk.sum(axis=1)
        by_curve = Segments(self.openings)
        most_later = by_curve.accumulate(n_at_risk, reverse=True, ufunc=np.maximum)
        is_decisive = (carried.sum(axis=1) >= 0.2) & (most_later >= 3 * n_at_risk)
        if is_decisive.any():
            curves = by_curve.codes[is_decisive]
            time = show(self.grid.stratum_times[np.flatnonzero(is_decisive) - curves - 1].max())
            warn(
                f"In {few(self.labels[np.unique(curves)])}, all who are at risk in a state leave "
                f"it by time {time}, before most enter. Those few then decide the whole curve, "
                f"and its standard errors do not show it. Use the rows that end after {time}.",
                InferenceWarning,
            )

    def evaluate(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        at = self.positions(curve, times)
        return self.probability[at], np.sqrt(self.variance[at]) if with_se else np.zeros(())

    def loadings(self, curve: int, time: float, is_area: bool) -> tuple[Array, Array]:
        own, sample = slice(*self.openings[curve : curve + 2]), self.sample
        shares = step_weights(self._event_times(curve), time, is_area, self.time_tol)
        response = recur_backwards(self.steps[own], shares)
        staying = np.cumsum((self.leverage[own, :, None] * self.change[own]) @ response, axis=0)
        rows = np.flatnonzero(sample.stratum_codes() == curve)
        entry, exit, origin = (
            self.entry[rows] - own.start,
            self.exit[rows] - own.start,
            self.origin[rows],
        )
        effects = staying[entry, origin] - staying[exit, origin]
        for jumps, positions in zip(self._own_effects(rows), (entry, exit)):
            effects += np.einsum("is,isj->ij", jumps, response[positions])
        clusters = sample.clusters[0] if sample.clusters else np.arange(len(sample))
        totals = bin_sums(
            clusters[rows], int(clusters.max()) + 1, sample.case_weights()[rows], effects
        )
        return shares @ self.probability[own], totals

    def risk_counts(self) -> RiskCounts:
        return RiskCounts.of(self.sample, self.time_tol)

    def overview(self) -> pd.DataFrame:
        return pd.concat(
            [_entries(self.sample, self.labels, self.states), super().overview()], axis=1
        )


def _entries(sample: Sample, labels: pd.Index, states: pd.Index) -> pd.DataFrame:
    """For the first 20 curves: the subjects, and the entries into each state."""
    assert sample.to_state is not None
    curve = sample.stratum_codes()
    weights = sample.case_weights()
    cells = curve * len(states) + sample.to_state.clip(0)
    entries = bin_sums(cells, len(labels) * len(states), weights * sample.event)
    entries = entries.reshape(len(labels), len(states))
    table = pd.DataFrame(entries, labels, [f"to {name}" for name in states])
    table = table.iloc[:, np.flatnonzero(entries.any(axis=0))]
    table.insert(0, "n", bin_sums(curve, len(labels), sample.subject_weights(curve)))
    return (table.astype(np.int64) if np.all(weights % 1 == 0) else table)[:20]


@storable("aalen-johansen in parts")
@dataclass(eq=False)
class AalenJohansenInParts(StateSet):
    """The same estimate for many causes, a few at a time, so that the matrices stay small.

    A *final* state is one in which no row starts. Merging the other final states into one changes
    neither its probability nor any row's influence on it.
    """

    labels: pd.Index
    states: pd.Index
    sample: Sample
    time_tol: float
    notes: list[str]

    title = "Aalen-Johansen"

    def __post_init__(self) -> None:
        assert self.sample.from_state is not None
        self._occupied = np.unique(self.sample.from_state)
        final = np.setdiff1d(np.arange(len(self.states)), self._occupied)
        self._batches = np.array_split(final, -(-len(final) // 4))
        self.merged = self._part(final[:0])
        check_transition_matrices(4 * len(self.merged.steps) * len(self.states))

    def _part(self, batch: Array) -> AalenJohansen:
        """With the states in which rows start, then those of the batch, and then all others."""
        kept = np.append(self._occupied, batch)
        codes = np.full(len(self.states) + 1, len(kept))
        codes[kept] = np.arange(len(kept))
        codes[-1] = -1  # a censoring
        sample = replace(
            self.sample,
            from_state=codes[self.sample.from_state],
            to_state=codes[self.sample.to_state],
        )
        return AalenJohansen(self.labels, pd.RangeIndex(len(kept) + 1), sample, self.time_tol, [])

    def _joined(self, columns_of: Callable[[AalenJohansen], Array]) -> Array:
        """An array with a column a state, from that of each part."""
        n_occupied = len(self._occupied)
        of_occupied = columns_of(self.merged)[:, :n_occupied]
        joined = np.empty((len(of_occupied), len(self.states)))
        joined[:, self._occupied] = of_occupied
        for batch in self._batches:
            joined[:, batch] = columns_of(self._part(batch))[:, n_occupied:-1]
        return joined

    @cached_property
    def _probability(self) -> Array:
        return self._joined(lambda part: part.probability)

    @cached_property
    def _variance(self) -> Array:
        return self._joined(lambda part: part.variance)

    def evaluate(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        at = self.merged.positions(curve, times)
        return self._probability[at], np.sqrt(self._variance[at]) if with_se else np.zeros(())

    def loadings(self, curve: int, time: float, is_area: bool) -> tuple[Array, Array]:
        stacked = self._joined(lambda part: np.vstack(part.loadings(curve, time, is_area)))
        return stacked[0], stacked[1:]

    def own_times(self, curve: int) -> Array:
        return self.merged.own_times(curve)

    def first_time(self, curve: int) -> float:
        return self.merged.first_time(curve)

    def origins(self) -> Array:
        return self.merged.origins()

    def is_known(self, curves: Array | int, times: Array) -> Array:
        return self.merged.is_known(curves, times)

    def risk_counts(self) -> RiskCounts:
        return self.merged.risk_counts()

    def overview(self) -> pd.DataFrame:
        return pd.concat(
            [_entries(self.sample, self.labels, self.states), super().overview()], axis=1
        )
