"""State probabilities from a Cox model for each transition, with errors by the delta method.

At each event time the row vector p moves by T = exp(A), where A holds the hazard jumps. The
baselines' jumps are independent of each other, and of the coefficients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.curves.stateset import (
    StateSet,
    at_or_after,
    check_transition_matrices,
    step_weights,
    steps_until,
)
from coxformula.curves.steps import StepCurves
from coxformula.multistate.causes import LARGEST_JUMP, CauseCurve
from coxformula.numerics.arrays import chunks, quadratic_forms
from coxformula.numerics.recurrence import exponential, recur, recur_backwards
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable


class _Walk(NamedTuple):
    """One curve: the start, and then each event time."""

    steps: Array  # position x state x state
    probability: Array  # position x state
    slopes: Array  # of p in the log of each transition's jump: position x transition x state


@storable("predicted states")
@dataclass(eq=False)
class PredictedStates(StateSet):
    labels: pd.Index
    states: pd.Index
    transitions: list[tuple[int, int]]
    baselines: list[StepCurves]  # for each transition, its hazard for every curve
    param_indices: list[Array]  # of each transition's coefficients
    cov: Array
    starts: Array  # each curve's state at the landmark
    notes: list[str]
    title: str
    start_times: Array | None = None  # of each curve; by default 0
    first_entries: Array | None = None  # of each curve's stratum in the fitted data

    @cached_property
    def _is_competing(self) -> bool:
        """Whether all curves start in the first state, and every transition ends them."""
        ends_at_once = all(origin == 0 and target > 0 for origin, target in self.transitions)
        return ends_at_once and not self.starts.any() and len(self.states) > 1

    def first_time(self, curve: int) -> float:
        known = [
            times[curve] for times in (self.start_times, self.first_entries) if times is not None
        ]
        return float(max(known, default=0.0))

    def origins(self) -> Array:
        return super().origins() if self.start_times is None else self.start_times.clip(0)

    def is_known(self, curves: Array | int, times: Array) -> Array:
        """Not before the start, in a state that can be entered; nor after a covariate path."""
        is_known = super().is_known(curves, times)
        if self.start_times is not None:
            targets = [target for _, target in self.transitions]
            can_be_entered = np.isin(self.starts[curves], targets)
            has_started = at_or_after(times, self.start_times[curves], self.tolerance)
            is_known &= has_started | ~can_be_entered
        if self.baselines[0].ends_with_follow_up:
            is_known &= at_or_after(self.baselines[0].last_times()[curves], times, self.tolerance)
        return is_known

    def check_work(self) -> None:
        n_jumps = sum(int(b.table.grid.segments.lengths[b.strata].sum()) for b in self.baselines)
        check_size(
            "table_cells",
            n_jumps * len(self.states),
            "Curves by event times by states",
            "Pass fewer rows of new data; or without standard errors, use probability().",
        )

    def jumps_of(self, baseline: StepCurves, curve: int) -> slice:
        stratum = baseline.strata[curve]
        return slice(*baseline.table.grid.segments.bounds[stratum : stratum + 2])

    @property
    def tolerance(self) -> float:
        return self.baselines[0].table.grid.tolerance

    def _event_times(self, curve: int) -> Array:
        times = np.concatenate(
            [b.table.grid.stratum_times[self.jumps_of(b, curve)] for b in self.baselines]
        )
        return TimeGrid.of(times, None, 1, self.tolerance).times

    def own_times(self, curve: int) -> Array:
        last = max(baseline.last_times()[curve] for baseline in self.baselines)
        return np.unique(np.append(self._event_times(curve), last))

    def _aligned(
        self, curve: int, values: Callable[[StepCurves], Array], filler: float
    ) -> list[Array]:
        """For each transition, its values at the curve's positions."""
        times = self._event_times(curve)
        aligned = []
        for baseline in self.baselines:
            jumps = self.jumps_of(baseline, curve)
            jump_times = baseline.table.grid.stratum_times[jumps]
            at_jumps = values(baseline)[jumps]
            at_positions = np.full((len(times) + 1, *at_jumps.shape[1:]), filler)
            at_positions[steps_until(times, jump_times, self.tolerance)] = at_jumps
            aligned.append(at_positions)
        return aligned

    def _cause_curve(self, curve: int) -> CauseCurve:
        times = self._event_times(curve)
        positions, states, log_jumps, relative_se, gradients = [], [], [], [], []
        for (_, target), baseline, columns in zip(
            self.transitions, self.baselines, self.param_indices
        ):
            table = baseline.table
            jumps = self.jumps_of(baseline, curve)
            positions.append(steps_until(times, table.grid.stratum_times[jumps], self.tolerance))
            states.append(np.full(len(positions[-1]), target))
            log_jumps.append(table.log_jump[jumps] + baseline.log_risk[curve])
            relative_se.append(np.exp(table.log_variance[jumps] / 2 - table.log_jump[jumps]))
            # A log jump's gradient is x less the risk set's mean, in this cause's coefficients.
            centred = baseline.exog[curve] - table.mean[jumps]
            row_starts = np.arange(len(centred) + 1) * len(columns)
            entries = (centred.ravel(), np.tile(columns, len(centred)), row_starts)
            gradients.append(sparse.csr_array(entries, shape=(len(centred), len(self.cov))))
        return CauseCurve(
            position=np.concatenate(positions),
            state=np.concatenate(states),
            log_jump=np.concatenate(log_jumps),
            relative_se=np.concatenate(relative_se),
            gradient=sparse.vstack(gradients, format="csr"),
            n_positions=len(times) + 1,
            n_states=len(self.states),
        )

    def _has_no_prediction(self, curve: int) -> bool:
        return any(np.isnan(baseline.log_risk[curve]) for baseline in self.baselines)

    def _walk(self, curve: int, with_slopes: bool) -> _Walk:
        check_transition_matrices(10 * len(self._event_times(curve)) * len(self.states) ** 2)
        size, log_risk = len(self.states), np.array([b.log_risk[curve] for b in self.baselines])
        log_jumps = np.column_stack(
            self._aligned(curve, lambda b: b.table.log_jump, -np.inf)
        ) + np.nan_to_num(log_risk)
        # Scaled together, so that the causes keep their shares.
        jumps = np.exp(
            log_jumps - np.maximum(log_jumps.max(axis=1, keepdims=True) - np.log(LARGEST_JUMP), 0)
        )
        moves = np.zeros((len(self.transitions), size, size))
        for move, (origin, target) in zip(moves, self.transitions):
            move[origin] = np.eye(size)[target] - np.eye(size)[origin]
        rates = np.einsum("kq,qij->kij", jumps, moves)
        steps, start = exponential(rates).clip(0, 1), np.zeros((len(jumps), 1, size))
        steps[0], start[0, 0, self.starts[curve]] = 0, 1 + 0 * log_risk.sum()
        probability, slopes = recur(steps, start).clip(0, 1), np.zeros((*jumps.shape, size))
        for place, move in enumerate(moves if with_slopes else ()):
            # The exponential of [[A, E], [0, A]] has the derivative in the direction E at its top
            # right.
            at = np.flatnonzero(jumps[:, place])
            paired = np.block(
                [[rates[at], jumps[at, place, None, None] * move], [0 * rates[at], rates[at]]]
            )
            slopes[at, place] = (probability[at - 1] @ exponential(paired)[:, :size, size:])[:, 0]
        return _Walk(steps, probability[:, 0], slopes)

    def _errors(self, curve: int, slopes: Array) -> tuple[Array, Array]:
        """The slopes times the jumps' own errors; and the slopes in the coefficients."""
        spreads = self._aligned(
            curve, lambda b: np.exp(b.table.log_variance / 2 - b.table.log_jump), 0.0
        )
        gaps = self._aligned(curve, lambda b: b.exog[curve] - b.table.mean, 0.0)
        in_params = np.zeros((len(slopes), len(self.cov), len(self.states)))
        for transition, (param_indices, gap) in enumerate(zip(self.param_indices, gaps)):
            in_params[:, param_indices] += gap[:, :, None] * slopes[:, transition, None]
        return slopes * np.column_stack(spreads)[:, :, None], in_params

    def evaluate(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        if self._has_no_prediction(curve):
            unknown = np.full((len(times), len(self.states)), np.nan)
            return unknown, unknown.copy()
        at = steps_until(self._event_times(curve), times, self.tolerance)
        if self._is_competing:
            causes = self._cause_curve(curve)
            se = np.sqrt(causes.variances(at, self.cov)) if with_se else np.zeros(())
            return causes.probability[at], se
        walk = self._walk(curve, with_se)
        if not with_se:
            return walk.probability[at], np.zeros(())
        noise, in_params = self._errors(curve, walk.slopes)
        variance = recur(walk.steps, noise.swapaxes(1, 2) @ noise, both_sides=True)[at].diagonal(
            axis1=1, axis2=2
        )
        gradient = recur(walk.steps, in_params)[at].swapaxes(1, 2)
        variance = np.maximum(variance + quadratic_forms(gradient, self.cov), 0)
        return walk.probability[at], np.sqrt(variance) + 0 * walk.probability[at]

    def baseline_jumps(self, curve: int) -> tuple[Array, Array]:
        """The event times of its stratum; and each transition's jumps, after a zero for the
        start."""
        return self._event_times(curve), np.exp(
            self._aligned(curve, lambda b: b.table.log_jump, -np.inf)
        )

    def table(self, times: Array) -> Array:
        """With one starting state that all others end, many curves can be walked at once."""
        if not self._is_competing:
            return super().table(times)
        out, strata = (
            np.zeros((len(self.labels), len(times), len(self.states))),
            self.baselines[0].strata,
        )
        log_risks = np.column_stack([baseline.log_risk for baseline in self.baselines])
        for curves in (np.flatnonzero(strata == stratum) for stratum in np.unique(strata)):
            steps, jumps = self.baseline_jumps(curves[0])
            at = steps_until(steps, times, self.tolerance)
            jumps = jumps[:, : at.max() + 1]
            for part in chunks(len(curves), jumps.shape[1], 262_144):
                risks = np.exp(np.minimum(log_risks[curves[part]], 300))
                total = risks @ jumps
                spent = total.cumsum(axis=1)
                before = np.exp(-np.pad(spent[:, :-1], ((0, 0), (1, 0))))
                leaving = before * -np.expm1(-total) / np.maximum(total, 1e-300)
                out[curves[part], :, 0] = np.exp(-spent[:, at])
                for (_, target), own, risk in zip(self.transitions, jumps, risks.T):
                    out[curves[part], :, target] = (leaving * own).cumsum(axis=1)[:, at] * risk[
                        :, None
                    ]
        out[np.isnan(log_risks).any(axis=1)] = np.nan
        return out.clip(0, 1)

    def loadings(self, curve: int, time: float, is_area: bool) -> tuple[Array, Array]:
        times = self._event_times(curve)
        weights = step_weights(times, time, is_area, self.tolerance)
        jumps = [self.jumps_of(baseline, curve) for baseline in self.baselines]
        if self._is_competing and not self._has_no_prediction(curve):
            causes = self._cause_curve(curve)
            probability = causes.probability
            slopes = causes.slopes_of_sum(weights)
            in_params = causes.gradient.T @ slopes
            ends = np.cumsum([indices.stop - indices.start for indices in jumps])
            in_jumps = np.split(slopes * causes.relative_se[:, None], ends[:-1])
        else:
            walk = self._walk(curve, True)
            probability = walk.probability
            noise, by_time = self._errors(curve, walk.slopes @ recur_backwards(walk.steps, weights))
            in_params = by_time.sum(axis=0)
            in_jumps = [
                noise[steps_until(times, b.table.grid.stratum_times[indices], self.tolerance), k]
                for k, (b, indices) in enumerate(zip(self.baselines, jumps))
            ]
        # Each jump of a baseline has its own row, whichever curves share it.
        sources = [in_params]
        for baseline, indices, values in zip(self.baselines, jumps, in_jumps):
            behind = baseline.table.sources()
            sources.append(np.zeros((behind.max(initial=-1) + 1, len(self.states))))
            sources[-1][behind[indices]] = values
        return weights @ probability, np.vstack(sources)

    def covariance(self, first: Array, second: Array) -> Array:
        size = len(self.cov)
        return super().covariance(np.vstack([self.cov @ first[:size], first[size:]]), second)


@storable("predicted incidence")
@dataclass(eq=False)
class PredictedIncidence(PredictedStates):
    """Fine and Gray's model is a Cox model for one transition. Its other state has no meaning."""

    def __post_init__(self) -> None:
        self._both = PredictedStates(
            **{f.name: getattr(self, f.name) for f in fields(PredictedStates)}
        )
        self._both.states = pd.Index(["other", "cause"])

    def evaluate(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        probability, se = self._both.evaluate(curve, times, with_se)
        return probability[:, 1:], se[:, 1:] if with_se else se

    def loadings(self, curve: int, time: float, is_area: bool) -> tuple[Array, Array]:
        values, sources = self._both.loadings(curve, time, is_area)
        return values[1:], sources[:, 1:]
