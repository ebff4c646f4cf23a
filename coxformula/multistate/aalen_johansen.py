"""The Aalen-Johansen estimate, with the errors of the infinitesimal jackknife.

The row vector p of probabilities moves at each event time by the matrix T = I + dA of observed
shares. A row at risk in state s moves p there by its weight times

    p[s] / n[s] * (its own move - dA[s]),

and later matrices carry that on. The variance is the sum of squares of the clusters' totals.

All curves lie end to end. Each has one *position* for its start, and one for each event time.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from coxformula.common.messages import as_list
from coxformula.common.types import Array, Data, Values
from coxformula.curves.counted import warn_of_flat_curves
from coxformula.curves.states import StateCurves
from coxformula.curves.stateset import StateSet, step_weights, steps_until
from coxformula.design.groups import read_groups
from coxformula.design.histories import check_clock_runs_on
from coxformula.design.plan import HistoryRules, Request
from coxformula.design.states import MARKOV_NOTE
from coxformula.design.subjects import Subjects
from coxformula.numerics.arrays import bin_sums
from coxformula.numerics.ranking import ranked, sorting_order
from coxformula.numerics.recurrence import products_between, recur, recur_backwards
from coxformula.numerics.segments import Segments
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import event_risk_sets
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL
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
    def _last_times(self) -> Array:
        return self.sample.last_times()

    def own_times(self, curve: int) -> Array:
        return np.unique(np.append(self._event_times(curve), self._last_times[curve]))

    def first_time(self, curve: int) -> float:
        start = self.sample.start
        return 0.0 if start is None else float(start[self.sample.stratum_codes() == curve].min())

    def evaluate(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        at = self.openings[curve] + steps_until(self._event_times(curve), times, self.time_tol)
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
        """The subjects, and the entries into each state."""
        sample, size = self.sample, len(self.states)
        curve, weights = sample.stratum_codes(), sample.case_weights()
        entries = bin_sums(
            curve * size + self.target, len(self.labels) * size, weights * sample.event
        ).reshape(-1, size)
        table = pd.DataFrame(entries, self.labels, [f"to {name}" for name in self.states])
        table = table.iloc[:, np.flatnonzero(entries.any(axis=0))]
        table.insert(0, "n", bin_sums(curve, len(self.labels), sample.subject_weights(curve)))
        table = table.astype(np.int64) if np.all(weights % 1 == 0) else table
        return pd.concat([table[:20], super().overview()], axis=1)


def aalen_johansen(
    formula: str,
    data: Data,
    censored: Hashable = 0,
    id: Values = None,
    state: Values = None,
    weights: Values = None,
    *,
    absorbing: Sequence[Hashable] | None = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> StateCurves:
    """The probability of each state over time; with competing risks, the cumulative incidences.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, cause) ~ arm"`` or ``"Surv(start, stop, to) ~ 1"``. The event is a
        column of codes or text. ``cluster(g)`` clusters the errors.
    data : DataFrame
    censored : label or None, default 0
        The value that is no event; None if every row ends in one.
    id : str or array_like, optional
        The subject of each row. Its history is checked, and the errors are clustered by it.
    state : str or array_like, optional
        The state in which each row starts. By default the one that its subject last entered, or
        "initial".
    weights : str or array_like, optional
        As in R, the errors take them as sampling weights, even if they are whole numbers.
    absorbing : list, optional
        The states that no one can leave. By default those at which nearly all histories end.
    subset, missing, time_tol : optional
        As in `CoxPHModel.from_formula`.

    Returns
    -------
    StateCurves
        One for each group. It starts from the states of those at risk at its first event.

    Notes
    -----
    With several starting states the estimate assumes a Markov process. Time must run on through
    all states, and a clock that resets at each move is refused.
    """
    rules = HistoryRules(censored, as_list(absorbing))
    request = Request(
        {"weights": weights, "id": id, "state": state}, subset, missing, time_tol, histories=rules
    )
    grouped = read_groups(formula, data, request, is_test=False)
    design, sample, notes = grouped.design, grouped.sample, grouped.design.notes()
    assert design.states is not None and sample.from_state is not None
    check_clock_runs_on(design.clock)
    subjects = Subjects.of(design.plan, sample)
    sample.subjects = subjects.codes
    if "state" in design.plan.roles:
        if not sample.clusters:
            subjects.ask_for_id("the counts and standard errors treat them as independent")
    else:
        subjects.ask_for_id("every row starts in the initial state, whatever came before it")
    if len(np.unique(sample.from_state)) > 1:
        notes.append(MARKOV_NOTE)
    if not sample.clusters and sample.subjects is not None and sample.start is not None:
        sample.clusters = [sample.subjects]
    elif sample.clusters:
        notes.append(grouped.robust_note())
    sample = replace(
        sample, strata=grouped.groups, n_strata=len(grouped.labels), index=None, positions=None
    )
    curves = AalenJohansen(grouped.labels, design.states.names, sample, design.plan.time_tol, notes)
    if np.any(np.diff(curves.openings) == 1) or (
        sample.start is not None and not curves.origin.any()
    ):
        warn_of_flat_curves(curves.risk_counts(), grouped.labels, can_condition=False)
    return StateCurves(curves)
