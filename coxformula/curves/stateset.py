"""The interface of a set of state probability curves, and helpers for their step functions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import check_choice, critical_value
from coxformula.common.types import Array
from coxformula.curves.base import CONF_TYPES, CurveSet, field_values, survival_interval_end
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

    def estimates_and_influence(
        self, curve: int, time: float, is_area: bool
    ) -> tuple[Array, Array]:
        """A curve's estimate for each state, and the influence of each source of error on it.

        Parameters
        ----------
        curve : int
        time : float
        is_area : bool
            If false, the estimates are the probabilities at ``time``. If true, they are the areas
            under the probabilities from 0 to ``time``.

        Returns
        -------
        estimates : ndarray, shape (n_states,)
        influence : ndarray, shape (n_sources, n_states)
            The first-order effect of each source of error, such as a cluster, a coefficient or a
            jump of a baseline hazard. All curves have the same sources, so `covariance` can take
            the arrays of two curves.
        """
        raise NotImplementedError

    # What a kind of curve may override.

    def covariance(self, first: Array, second: Array) -> Array:
        """The covariance of two estimates in each state, shape (n_states,).

        The arguments are influence arrays from `estimates_and_influence`. By default their sources
        are independent and have variance 1, so the covariance is the sum of products over them.
        """
        return np.einsum("is,is->s", first, second)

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

    def probability_columns(
        self,
        curve: int,
        times: Array,
        alpha: float,
        conf_type: str,
    ) -> dict[str, Array]:
        """A curve's ``probability``, ``se``, ``lower`` and ``upper``, each (n_times, n_states).

        The pointwise confidence interval of a probability P is that of a survival curve with
        H = -log P, whose standard error is se / P.
        """
        z = critical_value(alpha)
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
        cumhaz, cumhaz_se = self.curves.cumhaz_at(np.full(len(times), curve), times, with_se)
        incidence = -np.expm1(-cumhaz)
        se = cumhaz_se * np.exp(-cumhaz)
        return incidence[:, None], se[:, None]

    def estimates_and_influence(
        self, curve: int, time: float, is_area: bool
    ) -> tuple[Array, Array]:
        """The sources of error are the principal components of the curves' covariance.

        With that covariance written as Q diag(e) Q', row c of Q diag(sqrt(e)) is the influence
        on curve c. Sums of products of those rows give the covariance back.
        """
        survival_estimates, cov = self.curves.joint_estimates(time, is_area)
        total = time if is_area else 1
        estimate = total - survival_estimates[[curve]]

        eigenvalues, eigenvectors = np.linalg.eigh(cov)
        influence = eigenvectors[curve] * np.sqrt(eigenvalues.clip(0))
        return estimate, influence[:, None]
