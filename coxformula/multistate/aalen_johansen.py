"""The Aalen-Johansen estimate as a ``StateSet``, from which ``StateCurves`` makes its tables.

The equations are in ``product_integral`` and ``state_influence``. Only the rows are saved, and the
estimate is made again when they are loaded.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from coxformula.common.messages import format_value, format_values, warn
from coxformula.common.types import Array
from coxformula.curves.gradient import Gradient
from coxformula.curves.stateset import (
    StateSet,
    at_or_after,
    check_transition_matrices,
    step_weights,
    steps_until,
)
from coxformula.exceptions import InferenceWarning
from coxformula.multistate.product_integral import product_integral
from coxformula.multistate.state_influence import probability_variance, row_influence
from coxformula.numerics.arrays import bin_sums
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample
from coxformula.sampling.design import SamplingDesign
from coxformula.storage import storable

_FINAL_STATES_PER_PART = 4
_MOST_PRINTED_CURVES = 20

# A few rows decide a curve if they empty states that hold this much probability, while the risk set
# has yet to grow by this factor.
_DECISIVE_PROBABILITY = 0.2
_DECISIVE_GROWTH = 3


@storable("aalen-johansen")
@dataclass(eq=False)
class AalenJohansen(StateSet):
    """The Aalen-Johansen estimate of each state's probability, with a curve for each group.

    Attributes
    ----------
    labels : pandas.Index
        The names of the curves.
    states : pandas.Index
        The names of the states.
    sample : Sample
        The rows. Their strata are the curves.
    time_tol : float
        The relative difference within which two times are equal.
    notes : list of str
        The lines to print under the curves.
    sampling : SamplingDesign
    estimate : ProductIntegral
    """

    labels: pd.Index
    states: pd.Index
    sample: Sample
    time_tol: float
    notes: list[str]
    sampling: SamplingDesign

    title = "Aalen-Johansen"

    def __post_init__(self) -> None:
        self.estimate = product_integral(self.sample, len(self.states), self.time_tol)

    @cached_property
    def variance(self) -> Array:
        """The variance of each probability, shape (n_positions, n_states)."""
        return probability_variance(self.estimate, self.sample, self.sampling)

    def positions(self, curve: int, times: Array) -> Array:
        """The positions in the estimate's arrays that hold one curve's values at some times."""
        n_steps = steps_until(self.estimate.event_times(curve), times, self.time_tol)
        return self.estimate.curve_starts[curve] + n_steps

    def probabilities_at(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        """The probabilities and their standard errors, both of shape (n_times, n_states)."""
        positions = self.positions(curve, times)
        se = np.sqrt(self.variance[positions]) if with_se else np.zeros(())
        return self.estimate.probability[positions], se

    def estimates_and_influence(
        self, curve: int, time: float, is_area: bool
    ) -> tuple[Array, Array]:
        """The probabilities at a time, or the areas up to it; and each row's influence on them.

        The shapes are (n_states,) and (n_rows, n_states).
        """
        estimate = self.estimate
        coefficients = step_weights(estimate.event_times(curve), time, is_area, self.time_tol)
        values = coefficients @ estimate.probability[estimate.curves.slice_of(curve)]
        return values, row_influence(estimate, self.sample, curve, coefficients)

    def estimates_and_gradient(
        self, curve: int, time: float, is_area: bool
    ) -> tuple[Array, Gradient]:
        values, influence = self.estimates_and_influence(curve, time, is_area)
        return values, Gradient.of_rows(influence)

    def covariance(self, gradient: Gradient) -> Array:
        assert gradient.row_influence is not None
        return self.sampling.covariance(gradient.row_influence.T)

    @cached_property
    def _first_times(self) -> Array:
        return self.sample.first_times()

    @cached_property
    def _last_times(self) -> Array:
        return self.sample.last_times()

    def default_times(self, curve: int) -> Array:
        """One curve's event times, and the end of its follow-up."""
        return np.unique(np.append(self.estimate.event_times(curve), self._last_times[curve]))

    def first_time(self, curve: int) -> float:
        """The earliest entry of one curve's rows."""
        return float(self._first_times[curve])

    def origins(self) -> Array:
        """The time from which each curve counts the time in a state.

        It is the same for all curves, so that they can be compared.
        """
        start = self.sample.start
        origin = 0.0 if start is None else max(start.min(), 0.0)
        return np.full(len(self.labels), origin)

    def is_defined(self, curves: Array | int, times: Array) -> Array:
        """Whether the curves say anything of the times.

        Before the first entry they do only if all rows are in one state, and so always have been.
        """
        is_known = super().is_defined(curves, times)
        start = self.sample.start
        if start is not None and np.ptp(self.estimate.stays.origin) > 0:
            is_known &= at_or_after(times, start.min(), self.time_tol)
        return is_known

    def risk_counts(self) -> RiskCounts:
        return RiskCounts.of(self.sample, self.time_tol)

    def overview(self) -> pd.DataFrame:
        """The table to print: the numbers of subjects and events, and the final probabilities."""
        counts = _count_table(self.sample, self.labels, self.states)
        return pd.concat([counts, super().overview()], axis=1)

    def has_curve_without_event(self) -> bool:
        return bool(np.any(self.estimate.grid.segments.lengths == 0))

    def warn_of_decisive_rows(self) -> None:
        """Warn if, under delayed entry, the first few at risk carry off much of the probability."""
        estimate = self.estimate
        all_leave = estimate.hazard.diagonal(axis1=1, axis2=2) == -1
        emptied_probability = (estimate.mass_per_weight * estimate.n_risk * all_leave).sum(axis=1)
        n_risk = estimate.n_risk.sum(axis=1)
        largest_later_n_risk = estimate.curves.accumulate(n_risk, reverse=True, ufunc=np.maximum)

        moves_much = emptied_probability >= _DECISIVE_PROBABILITY
        is_early = largest_later_n_risk >= _DECISIVE_GROWTH * n_risk
        positions = np.flatnonzero(moves_much & is_early)
        if len(positions) == 0:
            return

        curves = estimate.curves.codes[positions]
        grid_indices = positions - curves - 1  # the grid has no index for a curve's start
        time = format_value(estimate.grid.stratum_times[grid_indices].max())
        warn(
            f"In {format_values(self.labels[np.unique(curves)])}, all who are at risk in a state "
            f"leave it by time {time}, before most enter. Those few then decide the whole curve, "
            f"and its standard errors do not show it. Use the rows that end after {time}.",
            InferenceWarning,
        )


@storable("aalen-johansen in parts")
@dataclass(eq=False)
class AalenJohansenInParts(StateSet):
    """The Aalen-Johansen estimate for many causes, a few at a time, so that matrices stay small.

    An *origin* state is one in which some row starts, and all others are *final*. Merging some
    final states into one changes neither the probability of any other state, nor any row's
    influence on it.

    Attributes
    ----------
    labels, states, sample, time_tol, notes, sampling
        As in `AalenJohansen`.
    merged : AalenJohansen
        The estimate with all final states merged into one.
    """

    labels: pd.Index
    states: pd.Index
    sample: Sample
    time_tol: float
    notes: list[str]
    sampling: SamplingDesign

    title = "Aalen-Johansen"

    def __post_init__(self) -> None:
        assert self.sample.from_state is not None
        self._origin_states = np.unique(self.sample.from_state)
        final_states = np.setdiff1d(np.arange(len(self.states)), self._origin_states)
        n_parts = math.ceil(len(final_states) / _FINAL_STATES_PER_PART)
        self._final_states_by_part = np.array_split(final_states, n_parts)

        self.merged = self._part(final_states=np.zeros(0, dtype=np.intp))
        check_transition_matrices(4 * self.merged.estimate.n_positions * len(self.states))

    def _part(self, final_states: Array) -> AalenJohansen:
        """The estimate for the origin states, then these final states, then the rest as one."""
        separate_states = np.append(self._origin_states, final_states)
        n_separate = len(separate_states)
        new_codes = np.full(len(self.states) + 1, n_separate)
        new_codes[separate_states] = np.arange(n_separate)
        new_codes[-1] = -1  # a censoring keeps its code

        sample = replace(
            self.sample,
            from_state=new_codes[self.sample.from_state],
            to_state=new_codes[self.sample.to_state],
        )
        states = pd.RangeIndex(n_separate + 1)
        return AalenJohansen(
            self.labels, states, sample, time_tol=self.time_tol, notes=[], sampling=self.sampling
        )

    def _join_parts(self, table_of: Callable[[AalenJohansen], Array]) -> Array:
        """A table with a column for every state, from such a table for each part."""
        n_origins = len(self._origin_states)
        origin_columns = table_of(self.merged)[:, :n_origins]
        table = np.empty((len(origin_columns), len(self.states)))
        table[:, self._origin_states] = origin_columns
        for final_states in self._final_states_by_part:
            table[:, final_states] = table_of(self._part(final_states))[:, n_origins:-1]
        return table

    @cached_property
    def _probability(self) -> Array:
        return self._join_parts(lambda part: part.estimate.probability)

    @cached_property
    def _variance(self) -> Array:
        return self._join_parts(lambda part: part.variance)

    def probabilities_at(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        positions = self.merged.positions(curve, times)
        probability = self._probability[positions]
        se = np.sqrt(self._variance[positions]) if with_se else np.zeros(())
        return probability, se

    def estimates_and_gradient(
        self, curve: int, time: float, is_area: bool
    ) -> tuple[Array, Gradient]:
        def values_above_influence(part: AalenJohansen) -> Array:
            return np.vstack(part.estimates_and_influence(curve, time, is_area))

        table = self._join_parts(values_above_influence)
        return table[0], Gradient.of_rows(table[1:])

    def covariance(self, gradient: Gradient) -> Array:
        return self.merged.covariance(gradient)

    def default_times(self, curve: int) -> Array:
        return self.merged.default_times(curve)

    def first_time(self, curve: int) -> float:
        return self.merged.first_time(curve)

    def origins(self) -> Array:
        return self.merged.origins()

    def is_defined(self, curves: Array | int, times: Array) -> Array:
        return self.merged.is_defined(curves, times)

    def risk_counts(self) -> RiskCounts:
        return self.merged.risk_counts()

    def overview(self) -> pd.DataFrame:
        counts = _count_table(self.sample, self.labels, self.states)
        return pd.concat([counts, super().overview()], axis=1)


def _count_table(sample: Sample, labels: pd.Index, states: pd.Index) -> pd.DataFrame:
    """The numbers of subjects, and of moves into each state, for the curves that are printed."""
    assert sample.to_state is not None
    curve = sample.stratum_codes()
    weights = sample.case_weights()

    # A censored row may go in any cell, since it adds nothing.
    cells = curve * len(states) + sample.to_state.clip(0)
    n_moves = bin_sums(cells, len(labels) * len(states), weights * sample.event)
    n_moves = n_moves.reshape(len(labels), len(states))

    table = pd.DataFrame(n_moves, index=labels, columns=[f"to {name}" for name in states])
    entered_states = np.flatnonzero(n_moves.any(axis=0))
    table = table.iloc[:, entered_states]
    table.insert(0, "n", bin_sums(curve, len(labels), sample.subject_weights(curve)))
    if np.all(weights % 1 == 0):
        table = table.astype(np.int64)
    return table[:_MOST_PRINTED_CURVES]
