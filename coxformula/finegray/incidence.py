"""The cumulative incidence that Fine and Gray's model predicts."""

from __future__ import annotations

from dataclasses import dataclass, fields

import pandas as pd

from coxformula.common.types import Array
from coxformula.curves.errors import CurveErrors
from coxformula.curves.gradient import Gradient
from coxformula.curves.stateset import one_minus_survival
from coxformula.multistate.predicted import PredictedStates
from coxformula.storage import storable


@storable("predicted incidence")
@dataclass(eq=False)
class PredictedIncidence(PredictedStates):
    """The cumulative incidence of one cause, from the model of Fine and Gray (1999).

    That is a Cox model for the one transition of two states. The first state has no meaning, so
    ``states`` names only the second, and the estimates for the first are dropped.
    """

    def __post_init__(self) -> None:
        arguments = {field.name: getattr(self, field.name) for field in fields(PredictedStates)}
        arguments["states"] = pd.Index(["other", "cause"])
        self._two_states = PredictedStates(**arguments)

    def probabilities_at(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        return one_minus_survival(self.hazards[0], curve, times, with_se)

    def table(self, times: Array) -> Array:
        return self._two_states.table(times)[:, :, 1:]

    def estimates_and_gradient(
        self, curve: int, time: float, is_area: bool
    ) -> tuple[Array, Gradient]:
        estimates, gradient = self._two_states.estimates_and_gradient(curve, time, is_area)
        return estimates[1:], gradient.take(slice(1, None))

    def _errors(self) -> CurveErrors:
        return self.hazards[0].table.errors()
