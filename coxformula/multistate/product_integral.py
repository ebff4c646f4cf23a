"""The Aalen-Johansen estimate of the probability of each state (Aalen and Johansen 1978).

At event time k, n[k, s] are at risk in state s, and d[k, s, t] of them move to state t. The row
vector p of the states' probabilities is a product of transition matrices:

    dA[k, s, t] = d[k, s, t] / n[k, s],   with a diagonal that makes each row sum to zero
    T[k]        = I + dA[k]
    p[k]        = p[k - 1] T[k].

As in R, p starts from the proportions in each state of those at risk at the first event.

There is a curve for each stratum, and all curves lie end to end in the arrays. Each has one
*position* k for its start, and then one for each of its event times.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.stateset import check_transition_matrices
from coxformula.numerics.arrays import bin_sums
from coxformula.numerics.recurrence import solve_recurrence
from coxformula.numerics.segments import Segments
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import RiskSets, event_risk_sets
from coxformula.risksets.timegrid import TimeGrid


@dataclass(frozen=True, eq=False)
class Stays:
    """Each row's stay in one state. All arrays have the shape (n_rows,).

    Attributes
    ----------
    entry, exit : ndarray
        A row is at risk at the positions with ``entry < k <= exit``.
    origin : ndarray
        The state in which it is at risk.
    target : ndarray
        The state that it is in after its exit. For a censored row, that is its origin.
    is_initial : ndarray of bool
        Whether it counts in the initial probabilities of its curve.
    """

    entry: Array
    exit: Array
    origin: Array
    target: Array
    is_initial: Array

    def transition_cells(self, n_states: int) -> Array:
        """Each row's flat index in an array with the axes (exit, origin, target)."""
        return (self.exit * n_states + self.origin) * n_states + self.target


@dataclass(frozen=True, eq=False)
class ProductIntegral:
    """The Aalen-Johansen estimate, with the parts from which its standard errors are found.

    Attributes
    ----------
    grid : TimeGrid
        The event times of each curve.
    curves : Segments
        The division of the positions into curves.
    stays : Stays
    n_risk : ndarray, shape (n_positions, n_states)
        The weight n at risk.
    n_initial : ndarray, shape (n_positions,)
        At a curve's start, the weight of the rows that give its initial probabilities; else 0.
    hazard : ndarray, shape (n_positions, n_states, n_states)
        The increments dA of the cumulative transition hazards.
    transitions : ndarray, shape (n_positions, n_states, n_states)
        The matrices T. They are zero at a curve's start, so nothing carries over from the last.
    probability : ndarray, shape (n_positions, n_states)
        The estimate p.
    mass_per_weight : ndarray, shape (n_positions, n_states)
        The probability p[k - 1, s] / n[k, s] that a unit of weight at risk carries; 0 if n is 0.
    """

    grid: TimeGrid
    curves: Segments
    stays: Stays
    n_risk: Array
    n_initial: Array
    hazard: Array
    transitions: Array
    probability: Array
    mass_per_weight: Array

    @property
    def n_positions(self) -> int:
        return len(self.probability)

    @property
    def n_states(self) -> int:
        return self.probability.shape[1]

    @property
    def curve_starts(self) -> Array:
        """The first position of each curve."""
        return self.curves.bounds[:-1]

    def event_times(self, curve: int) -> Array:
        """The times of one curve's positions after its first."""
        return self.grid.stratum_times[self.grid.segments.slice_of(curve)]


def product_integral(sample: Sample, n_states: int, time_tol: float) -> ProductIntegral:
    """The Aalen-Johansen estimate for each stratum of a sample."""
    assert sample.from_state is not None
    events, risk_sets = event_risk_sets(sample, time_tol)
    weights = sample.case_weights()

    curves = Segments(events.grid.segments.bounds + np.arange(sample.n_strata + 1))
    curve_starts = curves.bounds[:-1]
    n_positions = curves.bounds[-1]
    check_transition_matrices(8 * n_positions * n_states**2)
    stays = _stays(sample, risk_sets, curves)

    n_risk = np.zeros((n_positions, n_states))
    event_positions = np.delete(np.arange(n_positions), curve_starts)
    n_risk[event_positions] = risk_sets.sum_at_risk_by_group(weights, stays.origin, n_states)
    inverse_n_risk = 1 / np.where(n_risk > 0, n_risk, np.inf)

    hazard = _hazard_increments(stays, weights, inverse_n_risk)
    transitions = np.eye(n_states) + hazard
    transitions[curve_starts] = 0

    initial_weights = _initial_weights(sample, stays, n_states)
    n_initial = np.zeros(n_positions)
    n_initial[curve_starts] = initial_weights.sum(axis=1)
    initial_probability = np.zeros((n_positions, 1, n_states))
    initial_probability[curve_starts, 0] = initial_weights / n_initial[curve_starts, None]

    probability = solve_recurrence(transitions, initial_probability)[:, 0].clip(0, 1)
    return ProductIntegral(
        grid=events.grid,
        curves=curves,
        stays=stays,
        n_risk=n_risk,
        n_initial=n_initial,
        hazard=hazard,
        transitions=transitions,
        probability=probability,
        mass_per_weight=np.roll(probability, 1, axis=0) * inverse_n_risk,
    )


def _stays(sample: Sample, risk_sets: RiskSets, curves: Segments) -> Stays:
    assert sample.from_state is not None and sample.to_state is not None
    curve = sample.stratum_codes()
    # Each earlier curve has one position more than it has event times.
    entry = risk_sets.entry + curve
    exit = risk_sets.exit + curve

    # A curve starts from the rows at risk at its first event, or from all its rows if it has none.
    has_no_event = curves.lengths == 1
    is_initial = (entry == curves.bounds[curve]) & ((exit > entry) | has_no_event[curve])
    return Stays(
        entry=entry,
        exit=exit,
        origin=sample.from_state,
        target=np.where(sample.event, sample.to_state, sample.from_state),
        is_initial=is_initial,
    )


def _hazard_increments(stays: Stays, weights: Array, inverse_n_risk: Array) -> Array:
    """The matrices dA, shape (n_positions, n_states, n_states)."""
    n_positions, n_states = inverse_n_risk.shape
    move_weights = weights * (stays.origin != stays.target)
    n_moves = bin_sums(stays.transition_cells(n_states), n_positions * n_states**2, move_weights)
    hazard = n_moves.reshape(n_positions, n_states, n_states) * inverse_n_risk[:, :, None]

    # If all leave a state, rounding must not leave a trace of probability in it.
    leaving = hazard.sum(axis=2)
    states = np.arange(n_states)
    hazard[:, states, states] = -np.where(leaving > 1 - 1e-13, 1, leaving)
    return hazard


def _initial_weights(sample: Sample, stays: Stays, n_states: int) -> Array:
    """The weight in each state at the start of each curve, shape (n_curves, n_states)."""
    cells = sample.stratum_codes() * n_states + stays.origin
    sums = bin_sums(cells, sample.n_strata * n_states, sample.case_weights() * stays.is_initial)
    return sums.reshape(sample.n_strata, n_states)
