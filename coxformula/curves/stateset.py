"""The interface of a set of state probability curves, and helpers for their step functions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import check_choice
from coxformula.common.types import Array
from coxformula.curves.base import CONF_TYPES, CurveSet, field_values, survival_interval_end
from coxformula.curves.gradient import Gradient
from coxformula.curves.printing import MAX_PRINTED_CURVES
from coxformula.risksets.counts import RiskCounts
from coxformula.storage import storable


class StateSet:
    """The probability of each state over time, for some groups or rows. Subclasses are dataclasses.

    A *curve* is one group or row, with all its states. An argument called ``curve`` is its position
    in the set.

    Attributes
    ----------
    labels : Index, shape (n_curves,)
    states : Index, shape (n_states,)
    title : str
        The name of the estimator.
    notes : list of str
        Sentences to print below a summary.
    """

    labels: pd.Index
    states: pd.Index
    title: str
    notes: list[str]

    def __saved__(self) -> dict[str, object]:
        return field_values(self)

    # What each kind of curve must supply.

    def default_times(self, curve: int) -> Array:
        """A curve's default times: those of its steps, and then the end of its follow-up."""
        raise NotImplementedError

    def probabilities_at(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        """A curve's probabilities and their standard errors, each shape (n_times, n_states).

        Unless ``with_se`` is true, the second array means nothing.
        """
        raise NotImplementedError

    def estimates_and_gradient(
        self, curve: int, time: float, is_area: bool
    ) -> tuple[Array, Gradient]:
        """A curve's estimate for each state, shape (n_states,), and the gradient of each.

        The estimates are the probabilities at ``time``; or if ``is_area``, the areas under the
        probabilities from 0 to ``time``.
        """
        raise NotImplementedError

    def covariance(self, gradient: Gradient) -> Array:
        """The covariance of estimates with these gradients, shape (n_estimates, n_estimates)."""
        raise NotImplementedError

    # What a kind of curve may override.

    def variances(self, gradient: Gradient) -> Array:
        """The diagonal of `covariance`, shape (n_estimates,)."""
        return self.covariance(gradient).diagonal()

    def table(self, times: Array) -> Array:
        """The probabilities of all curves, shape (n_curves, n_times, n_states)."""
        curves = range(len(self.labels))
        return np.array([self.probabilities_at(curve, times, with_se=False)[0] for curve in curves])

    def first_time(self, curve: int) -> float:
        """The time from which anyone behind the curve is observed."""
        return 0.0

    def origins(self) -> Array:
        """The time from which each curve's time in a state is counted, shape (n_curves,)."""
        return np.zeros(len(self.labels))

    def is_defined(self, curves: Array | int, times: Array) -> Array:
        """Whether each curve is defined at each time. The two are broadcast together."""
        return np.ones(np.broadcast(curves, times).shape, dtype=bool)

    def check_cost_of_standard_errors(self) -> None:
        """Refuse at once if standard errors for all the curves would take too long."""

    def risk_counts(self) -> RiskCounts | None:
        """The numbers at risk behind each curve; None for predictions, which have none."""
        return None

    def overview(self) -> pd.DataFrame:
        """The table that printing shows: the first curves' probabilities as follow-up ends."""
        labels = self.labels[:MAX_PRINTED_CURVES]
        rows = []
        for curve in range(len(labels)):
            last_time = self.default_times(curve)[-1:]
            probabilities, _ = self.probabilities_at(curve, last_time, with_se=False)
            rows.append([*last_time, *probabilities[0]])
        columns = ["at time", *(f"P({state})" for state in self.states)]
        return pd.DataFrame(rows, index=labels, columns=columns)

    # What follows from the above.

    def default_states_to_draw(self) -> Array:
        """The codes of all states but "initial", which is only one minus the others."""
        codes = np.arange(len(self.states))
        return codes[1:] if self.states[0] == "initial" else codes

    def probabilities_time_by_time(self, curve: int, times: Array) -> tuple[Array, Array]:
        """`probabilities_at` with standard errors, from the gradient at each time in turn."""
        probabilities, variances = np.empty((2, len(times), len(self.states)))
        for index, time in enumerate(times):
            probabilities[index], gradient = self.estimates_and_gradient(curve, time, is_area=False)
            variances[index] = self.variances(gradient)
        return np.clip(probabilities, 0, 1), np.sqrt(variances)

    def probability_columns(
        self,
        curve: int,
        times: Array,
        z: float,
        conf_type: str,
    ) -> dict[str, Array]:
        """A curve's ``probability``, ``se``, ``lower`` and ``upper``, each (n_times, n_states).

        The pointwise confidence interval of a probability P is that of a survival curve with
        H = -log P, whose standard error is se / P.
        """
        conf_type = check_choice("conf_type", conf_type, CONF_TYPES)

        is_known = self.is_defined(curve, times)[:, None]
        probability, se = self.probabilities_at(curve, times, with_se=True)
        probability = np.where(is_known, probability, np.nan)
        se = np.where(is_known, se, np.nan)

        with np.errstate(divide="ignore", invalid="ignore"):
            minus_log = -np.log(probability)
            minus_log_se = se / probability
        is_zero = probability == 0
        return {
            "probability": probability,
            "se": se,
            "lower": np.where(
                is_zero, 0, survival_interval_end(minus_log, minus_log_se, z, conf_type)
            ),
            "upper": np.where(
                is_zero, 0, survival_interval_end(minus_log, minus_log_se, -z, conf_type)
            ),
        }


def check_transition_matrices(n_cells: int) -> None:
    """Refuse transition matrices with more cells than ``coxformula.limits.table_cells``."""
    check_size(
        "table_cells",
        n_cells,
        "Cells in the transition matrices of all event times",
        "Merge some states, or round the times.",
    )


def at_or_after(times: Array, bounds: Array | float, tolerance: float) -> Array:
    """``times >= bounds``, where times within a relative tolerance count as equal."""
    return np.asarray(times >= bounds - tolerance * np.abs(bounds))


def steps_until(steps: Array, times: Array, tolerance: float) -> Array:
    """How many of the sorted ``steps`` are at or before each time, within a relative tolerance."""
    return np.searchsorted(steps - tolerance * np.abs(steps), times, side="right")


def step_weights(times: Array, time: float, is_area: bool, tolerance: float) -> Array:
    """The weights that turn a step function's values into its value at ``time``, or its area.

    A function that steps at the sorted ``times`` has n_steps + 1 values: one before the first step,
    and one after each. The result has that shape. For the area from 0 to ``time`` it holds how long
    each value lasts. Otherwise it is 1 for the value at ``time``, and 0 for the others.
    """
    if is_area:
        edges = np.concatenate([[0], np.clip(times, 0, time), [time]])
        return np.diff(edges)
    weights = np.zeros(len(times) + 1)
    weights[steps_until(times, np.array(time), tolerance)] = 1
    return weights


def one_minus_survival(
    curves: CurveSet, curve: int, times: Array, with_se: bool
) -> tuple[Array, Array]:
    """1 - S of one curve and its standard error, each of the shape (n_times, 1)."""
    cumhaz, cumhaz_se = curves.cumhaz_at(np.full(len(times), curve), times, with_se)
    incidence = -np.expm1(-cumhaz)
    se = cumhaz_se * np.exp(-cumhaz)
    return incidence[:, None], se[:, None]


@storable("complement")
@dataclass(eq=False)
class IncidenceFromSurvival(StateSet):
    """One minus some survival curves, as the cumulative incidence of a single state.

    Attributes
    ----------
    curves : CurveSet
    states : Index
        The name of the one state.
    """

    curves: CurveSet
    states: pd.Index

    title = "Adjusted incidence"

    def __post_init__(self) -> None:
        self.labels = self.curves.labels
        self.notes = self.curves.notes

    def default_times(self, curve: int) -> Array:
        return self.curves.default_times()

    def probabilities_at(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        return one_minus_survival(self.curves, curve, times, with_se)

    def estimates_and_gradient(
        self, curve: int, time: float, is_area: bool
    ) -> tuple[Array, Gradient]:
        survival, gradient = self.curves.estimates_and_gradient(
            np.array([curve]), weights=np.ones(1), times=np.array([time]), is_area=is_area
        )
        total = time if is_area else 1
        return total - survival[0], gradient.linear_combinations(-np.eye(1))

    def covariance(self, gradient: Gradient) -> Array:
        return self.curves.covariance(gradient)
