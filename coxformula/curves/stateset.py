"""What each kind of state probabilities supplies."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.curves.base import CurveSet
from coxformula.risksets.counts import RiskCounts
from coxformula.storage import storable


class StateSet:
    labels: pd.Index
    states: pd.Index
    title: str
    notes: list[str]

    def own_times(self, curve: int) -> Array:
        """The times of the curve's steps, and then the end of its follow-up."""
        raise NotImplementedError

    def evaluate(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        """The probabilities and their standard errors: a row a time, a column a state."""
        raise NotImplementedError

    def table(self, times: Array) -> Array:
        """The probabilities: curve x time x state."""
        return np.array(
            [self.evaluate(curve, times, False)[0] for curve in range(len(self.labels))]
        )

    def first_time(self, curve: int) -> float:
        return 0.0

    def origins(self) -> Array:
        """For each curve, the time from which the time in each state is counted."""
        return np.zeros(len(self.labels))

    def is_known(self, curves: Array | int, times: Array) -> Array:
        """Whether the curves say anything of the times; the two are broadcast."""
        return np.ones(np.broadcast(curves, times).shape, dtype=bool)

    def check_work(self) -> None:
        """Refuse at once if standard errors for all the curves would take too long."""

    def overview(self) -> pd.DataFrame:
        """What printing shows: the probabilities at the end of follow-up."""
        ends = [self.own_times(curve)[-1:] for curve in range(min(len(self.labels), 20))]
        rows = [[*end, *self.evaluate(curve, end, False)[0][0]] for curve, end in enumerate(ends)]
        return pd.DataFrame(
            rows, self.labels[:20], ["at time", *(f"P({name})" for name in self.states)]
        )

    def loadings(self, curve: int, time: float, is_area: bool) -> tuple[Array, Array]:
        """The probabilities at a time, or the areas up to it; and a row for each source of error.

        The sources are the same for all curves, and ``covariance`` turns them into one.
        """
        raise NotImplementedError

    def covariance(self, first: Array, second: Array) -> Array:
        """For each state."""
        return np.einsum("is,is->s", first, second)

    def risk_counts(self) -> RiskCounts | None:
        return None

    def shown_states(self) -> Array:
        """Beside competing causes, the initial state would only be their complement."""
        every = np.arange(len(self.states))
        return every[1:] if self.states[0] == "initial" else every

    def __saved__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(cast("Any", self))}


def check_transition_matrices(n_cells: int) -> None:
    check_size(
        "table_cells",
        n_cells,
        "Cells in the transition matrices of all event times",
        "Merge some states, or round the times.",
    )


def at_or_after(times: Array, bounds: Array | float, tolerance: float) -> Array:
    return np.asarray(times >= bounds - tolerance * np.abs(bounds))


def step_weights(times: Array, time: float, is_area: bool, tolerance: float) -> Array:
    """For the value before the first step and after each: its share in the value at a time, or in
    the area from 0 to that time."""
    if is_area:
        return np.diff(np.concatenate([[0], np.clip(times, 0, time), [time]]))
    return 1.0 * (np.arange(len(times) + 1) == steps_until(times, np.array(time), tolerance))


def steps_until(steps: Array, times: Array, tolerance: float) -> Array:
    return np.searchsorted(steps - tolerance * np.abs(steps), times, "right")


@storable("complement")
@dataclass(eq=False)
class Complement(StateSet):
    """One minus some survival curves, as the probability of one state."""

    curves: CurveSet
    states: pd.Index

    def __post_init__(self) -> None:
        self.labels, self.notes, self.title = (
            self.curves.labels,
            self.curves.notes,
            "Adjusted incidence",
        )

    def own_times(self, curve: int) -> Array:
        return self.curves.all_times()

    def evaluate(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        cumhaz, se = self.curves.evaluate(np.full(len(times), curve), times, with_se)
        return -np.expm1(-cumhaz)[:, None], (se * np.exp(-cumhaz))[:, None]

    def loadings(self, curve: int, time: float, is_area: bool) -> tuple[Array, Array]:
        values, cov = self.curves.jointly(time, is_area)
        variances, directions = np.linalg.eigh(cov)
        return (time if is_area else 1) - values[[curve]], (
            directions[curve] * np.sqrt(variances.clip(0))
        )[:, None]
