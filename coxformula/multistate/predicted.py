"""State probabilities that are predicted from a Cox model for each transition.

A curve's hazard for a transition jumps by a = r h at each of that transition's event times, for the
curve's risk score r and the baseline's jump h. This module lines up those jumps in time. ``markov``
turns them into probabilities; for competing risks, ``causes`` does so in closed form.

Standard errors are by the delta method of ``curves.errors``. By the model, the baselines' jumps are
independent of each other, and of the coefficients. In the symbols of ``curves.steptable``, log a
has

    the standard error sqrt(v) / h    at fixed coefficients,
    the gradient x - m                in the coefficients of its transition.

A curve has a *position* for its start, which is 0, and then one for each of its event times.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.curves.errors import CurveErrors, ErrorSource, IndependentJumps, errors_to_use
from coxformula.curves.gradient import Gradient, RunningGradient
from coxformula.curves.stateset import (
    StateSet,
    at_or_after,
    check_transition_matrices,
    step_weights,
    steps_until,
)
from coxformula.curves.steps import StepCurves
from coxformula.multistate.causes import MAX_LOG_RISK, CauseCurve
from coxformula.multistate.markov import MarkovCurve, markov_curve
from coxformula.numerics.arrays import chunks, quadratic_forms
from coxformula.numerics.recurrence import recurrence_gradient, solve_recurrence
from coxformula.numerics.segments import Segments
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable

_CELLS_PER_BLOCK = 262_144  # curves times positions
# Under a sampling design, one pass gives the errors at all times, with a matrix of the states for
# each row. For few times or many states, it is quicker to take one time after another.
_TIMES_WORTH_A_PASS = 10
_MOST_STATES_IN_A_PASS = 8


def jump_slice(hazard: StepCurves, curve: int) -> slice:
    """The indices of a curve's jumps in the table of one transition's hazard."""
    return hazard.table.grid.segments.slice_of(hazard.strata[curve])


def jump_times(hazard: StepCurves, curve: int) -> Array:
    """The times at which a curve's hazard for one transition jumps."""
    return hazard.table.grid.stratum_times[jump_slice(hazard, curve)]


def log_jump_se(hazard: StepCurves, jumps: slice = slice(None)) -> Array:
    """sqrt(v) / h: the standard error of the log of a baseline's jumps, at fixed coefficients."""
    return np.exp(hazard.table.log_jump_variance[jumps] / 2 - hazard.table.log_jump[jumps])


class _LinearisedSum(NamedTuple):
    """A weighted sum over the positions of one curve, with its first-order errors.

    Attributes
    ----------
    estimates : ndarray, shape (n_states,)
    gradient : ndarray, shape (n_params, n_states)
        The gradient in the coefficients.
    jump_derivatives : list of ndarray, each shape (n_jumps, n_states)
        For each transition, the derivatives in the logarithm of each of the curve's jumps.
    """

    estimates: Array
    gradient: Array
    jump_derivatives: list[Array]


@storable("predicted states")
@dataclass(eq=False)
class PredictedStates(StateSet):
    """The probability of each state over time, for rows of new data or for covariate paths.

    Attributes
    ----------
    labels, states, notes, title
        As in `StateSet`.
    transitions : list of (int, int)
        The codes of each transition's origin and target.
    hazards : list of StepCurves
        For each transition, the cumulative hazards of all the curves.
    param_indices : list of ndarray
        For each transition, the positions of its coefficients among all the parameters.
    cov : ndarray, shape (n_params, n_params)
        The covariance of the parameters.
    initial_states : ndarray of int, shape (n_curves,)
        The state in which each curve starts.
    start_times : ndarray, shape (n_curves,), or None
        The time at which it starts. None means 0.
    first_entries : ndarray, shape (n_curves,), or None
        The earliest entry into each curve's stratum, in the fitted data.
    jump_counts : list of int, or None
        The number of jumps in each transition's whole baseline. By default, as far as the last one
        that these curves have.
    error_source, caveat
        As in ``StepTable``, for all transitions together.
    """

    labels: pd.Index
    states: pd.Index
    transitions: list[tuple[int, int]]
    hazards: list[StepCurves]
    param_indices: list[Array]
    cov: Array
    initial_states: Array
    notes: list[str]
    title: str
    start_times: Array | None = None
    first_entries: Array | None = None
    jump_counts: list[int] | None = None
    error_source: ErrorSource | None = None
    caveat: str | None = None

    @cached_property
    def _is_competing(self) -> bool:
        """Whether all curves start in the first state, and every transition ends them."""
        ends_at_once = all(origin == 0 and target > 0 for origin, target in self.transitions)
        return ends_at_once and not self.initial_states.any() and len(self.states) > 1

    def _has_no_prediction(self, curve: int) -> bool:
        return any(np.isnan(hazard.log_risk_score[curve]) for hazard in self.hazards)

    def check_cost_of_standard_errors(self) -> None:
        n_jumps = 0
        for hazard in self.hazards:
            n_jumps += int(hazard.table.grid.segments.lengths[hazard.strata].sum())
        check_size(
            "table_cells",
            n_jumps * len(self.states),
            "Cells in the standard errors (curves x event times x states)",
            "Pass fewer rows of new data; or without standard errors, use probability().",
        )

    # Times.

    @property
    def tolerance(self) -> float:
        """The relative difference within which two times count as equal."""
        return self.hazards[0].table.grid.tolerance

    def first_time(self, curve: int) -> float:
        lower_bounds = []
        if self.start_times is not None:
            lower_bounds.append(self.start_times[curve])
        if self.first_entries is not None:
            lower_bounds.append(self.first_entries[curve])
        return float(max(lower_bounds, default=0.0))

    def origins(self) -> Array:
        if self.start_times is None:
            return super().origins()
        return self.start_times.clip(0)

    def is_defined(self, curves: Array | int, times: Array) -> Array:
        """See `StateSet.is_known`. A curve is not defined after the end of its covariate path.

        Nor is it before its start, if it starts in a state that it may have entered from another.
        """
        is_known = super().is_defined(curves, times)
        if self.start_times is not None:
            targets = [target for _, target in self.transitions]
            can_be_entered = np.isin(self.initial_states[curves], targets)
            has_started = at_or_after(times, self.start_times[curves], self.tolerance)
            is_known &= has_started | ~can_be_entered
        if self.hazards[0].ends_with_follow_up:
            path_ends = self.hazards[0].last_times()[curves]
            is_known &= at_or_after(path_ends, times, self.tolerance)
        return is_known

    def _event_times(self, curve: int) -> Array:
        """The sorted, distinct times at which any of a curve's hazards jumps."""
        times = np.concatenate([jump_times(hazard, curve) for hazard in self.hazards])
        return TimeGrid.of(times, strata=None, n_strata=1, tolerance=self.tolerance).times

    def default_times(self, curve: int) -> Array:
        last_time = max(hazard.last_times()[curve] for hazard in self.hazards)
        return np.unique(np.append(self._event_times(curve), last_time))

    # The jumps of all the transitions, lined up by position.

    def jump_positions(self, curve: int, event_times: Array) -> list[Array]:
        """For each transition, the positions of a curve's jumps among its ``event_times``."""
        return [
            steps_until(event_times, jump_times(hazard, curve), self.tolerance)
            for hazard in self.hazards
        ]

    def _by_position(
        self,
        curve: int,
        values_of: Callable[[StepCurves, slice], Array],
        filler: float,
    ) -> list[Array]:
        """For each transition, some values of its jumps in an array of shape (n_positions, ...).

        ``values_of`` takes a transition's hazard and the indices of the curve's jumps. The
        positions at which that transition has no jump get the ``filler``.
        """
        event_times = self._event_times(curve)
        arrays = []
        for hazard, positions in zip(self.hazards, self.jump_positions(curve, event_times)):
            values = values_of(hazard, jump_slice(hazard, curve))
            array = np.full((len(event_times) + 1, *values.shape[1:]), filler)
            array[positions] = values
            arrays.append(array)
        return arrays

    def _baseline_log_jumps(self, curve: int) -> list[Array]:
        """For each transition, log h at a curve's positions, shape (n_positions,)."""
        return self._by_position(curve, lambda hazard, jumps: hazard.table.log_jump[jumps], -np.inf)

    def baseline_jumps(self, curve: int) -> tuple[Array, Array]:
        """The event times of a curve's stratum, and its h, shape (n_transitions, n_positions)."""
        return self._event_times(curve), np.exp(self._baseline_log_jumps(curve))

    # What all the curves offer.

    def probabilities_at(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        if self._has_no_prediction(curve):
            shape = (len(times), len(self.states))
            return np.full(shape, np.nan), np.full(shape, np.nan)

        positions = steps_until(self._event_times(curve), times, self.tolerance)
        if with_se:
            with_design_errors = self._evaluate_under_design(curve, times, positions)
            if with_design_errors is not None:
                return with_design_errors
        if self._is_competing:
            return self._evaluate_competing(curve, positions, with_se)
        return self._evaluate_markov(curve, positions, with_se)

    def table(self, times: Array) -> Array:
        """See `StateSet.table`. With competing risks, a stratum's curves are found together."""
        if self._is_competing:
            return self._competing_table(times)
        return super().table(times)

    def estimates_and_gradient(
        self, curve: int, time: float, is_area: bool
    ) -> tuple[Array, Gradient]:
        event_times = self._event_times(curve)
        weights = step_weights(event_times, time, is_area, self.tolerance)
        if self._is_competing and not self._has_no_prediction(curve):
            weighted_sum = self._competing_sum(curve, weights)
        else:
            weighted_sum = self._markov_sum(curve, event_times, weights)

        log_jumps = np.zeros((len(self.states), self.jump_bounds[-1]))
        log_jumps[:, self._jump_numbers(curve)] = np.vstack(weighted_sum.jump_derivatives).T
        return weighted_sum.estimates, Gradient(weighted_sum.gradient.T, log_jumps)

    def covariance(self, gradient: Gradient) -> Array:
        return self._errors().covariance(gradient)

    def variances(self, gradient: Gradient) -> Array:
        return self._errors().variances(gradient)

    def _errors(self) -> CurveErrors:
        errors = errors_to_use(self.error_source, self.caveat)
        return self._model_errors if errors is None else errors

    @cached_property
    def _model_errors(self) -> IndependentJumps:
        variances = [
            hazard.table.variances_of_log_sources(n_jumps)
            for hazard, n_jumps in zip(self.hazards, np.diff(self.jump_bounds))
        ]
        return IndependentJumps(self.cov, np.concatenate(variances))

    @cached_property
    def jump_bounds(self) -> Array:
        """The number of each baseline's first jump among those of all, and then their total."""
        counts = self.jump_counts
        if counts is None:
            counts = [hazard.table.n_sources for hazard in self.hazards]
        return np.cumsum([0, *counts])

    def _jump_numbers(self, curve: int) -> Array:
        """The numbers of a curve's jumps, transition by transition, whichever curves share them."""
        numbers = [
            first + hazard.table.sources()[jump_slice(hazard, curve)]
            for hazard, first in zip(self.hazards, self.jump_bounds)
        ]
        return np.concatenate(numbers)

    # Under a sampling design.

    def _evaluate_under_design(
        self, curve: int, times: Array, positions: Array
    ) -> tuple[Array, Array] | None:
        """The probabilities with the design's standard errors; None where the model's hold."""
        errors = errors_to_use(self.error_source, self.caveat)
        if errors is None:
            return None

        _, first_times, codes = np.unique(positions, return_index=True, return_inverse=True)
        if len(first_times) > _TIMES_WORTH_A_PASS and len(self.states) <= _MOST_STATES_IN_A_PASS:
            in_one_pass = self._evaluate_in_one_pass(curve, positions, errors)
            if in_one_pass is not None:
                return in_one_pass

        n_estimates = len(self.labels) * len(first_times) * len(self.states)
        if errors_to_use(self.error_source, self.caveat, n_estimates) is None:
            return None
        probability, se = self.probabilities_time_by_time(curve, times[first_times])
        return probability[codes], se[codes]

    def _evaluate_in_one_pass(
        self, curve: int, positions: Array, errors: CurveErrors
    ) -> tuple[Array, Array] | None:
        """With the gradient G in the coefficients, the variance is that of the jumps' part, plus
        twice G' times its covariance with the coefficients, plus G' V G.
        """
        markov = self._markov_curve(curve, differentiate=True)
        jump_positions = self.jump_positions(curve, self._event_times(curve))
        running_gradient = RunningGradient(
            curves=Segments(np.array([0, len(markov.matrices)])),
            transitions=markov.matrices,
            jumps=self._jump_numbers(curve),
            positions=np.concatenate(jump_positions),
            effects=np.vstack(_by_transition(markov.derivatives, jump_positions)),
        )
        moments = errors.running_moments(running_gradient)
        if moments is None:
            return None

        gradient_terms = self._gradient_terms(curve, markov.derivatives)
        gradient = solve_recurrence(markov.matrices, gradient_terms)[positions]
        variances = moments.variances[positions]
        variances += 2 * np.sum(gradient * moments.with_params[positions], axis=1)
        variances += quadratic_forms(gradient.swapaxes(1, 2), self.cov)

        # Rounding would leave a trace of variance in a probability of 0 or 1.
        probability = markov.probability[positions]
        is_uncertain = (probability > 0) & (probability < 1)
        return probability, np.sqrt(errors.checked(np.where(is_uncertain, variances, 0)))

    # Competing risks.

    def _cause_curve(self, curve: int) -> CauseCurve:
        """One curve of competing risks, from the jumps of one cause after another."""
        event_times = self._event_times(curve)
        targets = []
        log_jumps = []
        standard_errors = []
        gradients = []
        for transition, hazard in enumerate(self.hazards):
            _, target = self.transitions[transition]
            jumps = jump_slice(hazard, curve)
            targets.append(np.full(jumps.stop - jumps.start, target))
            log_jumps.append(hazard.table.log_jump[jumps] + hazard.log_risk_score[curve])
            standard_errors.append(log_jump_se(hazard, jumps))
            gradient = hazard.exog[curve] - hazard.table.risk_set_mean[jumps]
            gradients.append(_in_columns(gradient, self.param_indices[transition], len(self.cov)))

        return CauseCurve(
            position=np.concatenate(self.jump_positions(curve, event_times)),
            target=np.concatenate(targets),
            log_jump=np.concatenate(log_jumps),
            log_jump_se=np.concatenate(standard_errors),
            log_jump_gradient=sparse.vstack(gradients, format="csr"),
            n_positions=len(event_times) + 1,
            n_states=len(self.states),
        )

    def _evaluate_competing(
        self,
        curve: int,
        positions: Array,
        with_se: bool,
    ) -> tuple[Array, Array]:
        causes = self._cause_curve(curve)
        se = np.sqrt(causes.variances(positions, self.cov)) if with_se else np.zeros(())
        return causes.probability[positions], se

    def _competing_sum(self, curve: int, weights: Array) -> _LinearisedSum:
        """The sum of a curve's probabilities with these weights, shape (n_positions,)."""
        causes = self._cause_curve(curve)
        derivatives = causes.derivatives_of_sum(weights)
        n_jumps_by_cause = [len(jump_times(hazard, curve)) for hazard in self.hazards]
        cause_starts = np.cumsum(n_jumps_by_cause)[:-1]
        return _LinearisedSum(
            estimates=weights @ causes.probability,
            gradient=causes.log_jump_gradient.T @ derivatives,
            jump_derivatives=np.split(derivatives, cause_starts),
        )

    def _competing_table(self, times: Array) -> Array:
        """The probabilities of all curves, shape (n_curves, n_times, n_states).

        In the symbols of ``causes``, a cause's incidence is r times the sum of S phi(A) h.
        """
        table = np.zeros((len(self.labels), len(times), len(self.states)))
        strata = self.hazards[0].strata
        log_risks = np.column_stack([hazard.log_risk_score for hazard in self.hazards])

        for stratum in np.unique(strata):
            stratum_curves = np.flatnonzero(strata == stratum)
            event_times, jumps = self.baseline_jumps(stratum_curves[0])
            positions = steps_until(event_times, times, self.tolerance)
            jumps = jumps[:, : positions.max() + 1]

            for block in chunks(len(stratum_curves), jumps.shape[1], _CELLS_PER_BLOCK):
                curves = stratum_curves[block]
                risks = np.exp(np.minimum(log_risks[curves], MAX_LOG_RISK))
                total = risks @ jumps  # A, shape (n_curves, n_positions)
                cumhaz = total.cumsum(axis=1)
                table[curves, :, 0] = np.exp(-cumhaz[:, positions])

                survival_before = np.exp(-np.pad(cumhaz[:, :-1], ((0, 0), (1, 0))))
                survival_phi = survival_before * -np.expm1(-total) / np.maximum(total, 1e-300)
                for cause, (_, target) in enumerate(self.transitions):
                    incidence = (survival_phi * jumps[cause]).cumsum(axis=1)[:, positions]
                    incidence *= risks[:, cause, None]
                    table[curves, :, target] = incidence

        table[np.isnan(log_risks).any(axis=1)] = np.nan
        return table.clip(0, 1, out=table)

    # Any other set of transitions.

    def _markov_curve(self, curve: int, differentiate: bool) -> MarkovCurve:
        n_states = len(self.states)
        check_transition_matrices(10 * len(self._event_times(curve)) * n_states**2)

        # A missing risk score enters through the initial probabilities, and makes them all NaN.
        log_risks = np.array([hazard.log_risk_score[curve] for hazard in self.hazards])
        nan_if_missing = 0 * log_risks.sum()
        initial = np.zeros(n_states)
        initial[self.initial_states[curve]] = 1 + nan_if_missing

        log_jumps = np.column_stack(self._baseline_log_jumps(curve)) + np.nan_to_num(log_risks)
        return markov_curve(log_jumps, self.transitions, initial, differentiate)

    def _gradient_terms(self, curve: int, derivatives: Array) -> Array:
        """The gradient in the coefficients through the jumps at each position.

        ``derivatives``, shape (n_positions, n_transitions, n_states), are those of an estimate for
        each state in the log jumps. The result has the shape (n_positions, n_params, n_states).
        """

        def log_jump_gradient(hazard: StepCurves, jumps: slice) -> Array:
            return hazard.exog[curve] - hazard.table.risk_set_mean[jumps]

        gradients = self._by_position(curve, log_jump_gradient, filler=0.0)
        gradient_terms = np.zeros((len(derivatives), len(self.cov), len(self.states)))
        for transition, gradient in enumerate(gradients):
            columns = self.param_indices[transition]
            gradient_terms[:, columns] += gradient[:, :, None] * derivatives[:, transition, None]
        return gradient_terms

    def _evaluate_markov(self, curve: int, positions: Array, with_se: bool) -> tuple[Array, Array]:
        """The probabilities at some positions, and their standard errors.

        Let J[k] be the effect of one standard error in each jump, and D[k] the `_gradient_terms`.
        The covariance C of p at fixed coefficients, and its gradient G in them, follow

            C[k] = T[k]' C[k - 1] T[k] + J[k]' J[k],        G[k] = G[k - 1] T[k] + D[k].

        The variances are the diagonal of C + G' V G.
        """
        markov = self._markov_curve(curve, differentiate=with_se)
        probability = markov.probability[positions]
        if not with_se:
            return probability, np.zeros(())

        standard_errors = np.column_stack(self._by_position(curve, log_jump_se, filler=0.0))
        jump_influence = markov.derivatives * standard_errors[:, :, None]
        jump_cov = jump_influence.swapaxes(1, 2) @ jump_influence
        jump_cov = solve_recurrence(markov.matrices, jump_cov, both_sides=True)[positions]
        from_jumps = jump_cov.diagonal(axis1=1, axis2=2)

        gradient_terms = self._gradient_terms(curve, markov.derivatives)
        gradient = solve_recurrence(markov.matrices, gradient_terms)[positions]
        from_params = quadratic_forms(gradient.swapaxes(1, 2), self.cov)

        se = np.sqrt(np.maximum(from_jumps + from_params, 0))
        return probability, np.where(np.isnan(probability), np.nan, se)

    def _markov_sum(self, curve: int, event_times: Array, weights: Array) -> _LinearisedSum:
        """The sum of a curve's probabilities with these weights, shape (n_positions,)."""
        markov = self._markov_curve(curve, differentiate=True)
        derivatives = markov.derivatives @ recurrence_gradient(markov.matrices, weights)
        return _LinearisedSum(
            estimates=weights @ markov.probability,
            gradient=self._gradient_terms(curve, derivatives).sum(axis=0),
            jump_derivatives=_by_transition(derivatives, self.jump_positions(curve, event_times)),
        )


def _by_transition(derivatives: Array, jump_positions: list[Array]) -> list[Array]:
    """Of derivatives by position and transition, those of each transition's own jumps."""
    return [
        derivatives[positions, transition] for transition, positions in enumerate(jump_positions)
    ]


def _in_columns(values: Array, columns: Array, n_columns: int) -> sparse.csr_array:
    """A sparse matrix that has ``values``, shape (n_rows, len(columns)), in those columns."""
    n_rows = len(values)
    row_starts = np.arange(n_rows + 1) * len(columns)
    entries = (values.ravel(), np.tile(columns, n_rows), row_starts)
    return sparse.csr_array(entries, shape=(n_rows, n_columns))
