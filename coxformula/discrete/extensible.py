"""Discrete-time survival curves that go on past the last period of the data.

A piecewise or formula baseline has a *rule*, which gives its value in periods that the data never
reached. A table of all those periods could be huge, so it is built only as far as each request
needs.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.gradient import Gradient
from coxformula.curves.steps import StepCurves
from coxformula.design.newdata import NewRows
from coxformula.exceptions import SizeLimitError
from coxformula.storage import storable

if TYPE_CHECKING:
    from coxformula.discrete.curves import PeriodPredictor


@storable("extensible curves")
@dataclass(eq=False, repr=False, kw_only=True)
class ExtensibleCurves(StepCurves):
    """Step curves whose own table ends with the data, and which predict anew for later times.

    Attributes
    ----------
    predictor : PeriodPredictor
        The fitted model, over the periods of the data.
    rows : NewRows
        The rows of new data behind the curves.
    linear_predictor : ndarray, shape (n_complete_rows,)
        Their linear predictors.
    """

    predictor: PeriodPredictor
    rows: NewRows
    linear_predictor: Array

    def _extended_to(self, time: float) -> StepCurves:
        """These as plain step curves, with a table that covers ``time`` if the rule does."""
        self.predictor.warn_of_long_extrapolation(self.landmark)
        if time < self.predictor.last_period + 1:
            return StepCurves(**self.constructor_arguments())

        predictor = self.predictor.extended_to(time)
        curves = predictor.curves_to_last_period(self.rows, self.linear_predictor, counts=None)

        # The last step holds until just before the next period ends. Later times are NaN.
        last_time = np.nextafter(curves.table.last_time + 1, 0)
        table = replace(curves.table, last_time=last_time)
        curves = replace(curves, table=table, ends_with_follow_up=True).head(len(self))
        if self.landmark == -np.inf:
            return curves
        return curves.given(self.landmark)

    def extrapolated_step_times(self) -> Array:
        last_of_data = self.predictor.last_period
        last_of_rule = self.predictor.extended_to(np.inf).last_period
        return np.arange(last_of_data + 1, last_of_rule + 1)

    def head(self, n_curves: int) -> StepCurves:
        curves = cast(ExtensibleCurves, super().head(n_curves))
        if self.rows.complete_rows is not None:
            # `take` would drop the incomplete rows. So all stay, and `_extended_to` cuts them.
            return curves
        return replace(
            curves,
            rows=self.rows.take(slice(n_curves)),
            linear_predictor=self.linear_predictor[:n_curves],
        )

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        """See `CurveSet.quantiles`. While any is not reached, try four times as many periods."""
        horizon = self.predictor.last_period
        last_of_rule = self.extrapolated_step_times().max(initial=horizon)
        quantiles = self._extended_to(horizon).quantiles(q, z, conf_type)

        is_complete = self.rows.expand_to_all_rows(
            np.ones(len(self.linear_predictor), dtype=bool), fill_value=False
        )
        is_complete = is_complete[: len(self)]
        while horizon < last_of_rule and np.isnan(quantiles[is_complete]).any():
            horizon = min(4 * horizon, last_of_rule)
            with suppress(SizeLimitError):  # they stay NaN, as after the last step of any curve
                quantiles = self._extended_to(horizon).quantiles(q, z, conf_type)
        return quantiles

    def cumhaz_at(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        return self._extended_to(np.max(times, initial=0)).cumhaz_at(curves, times, with_se)

    def estimates_and_gradient(
        self,
        curves: Array,
        weights: Array,
        times: Array,
        is_area: bool,
    ) -> tuple[Array, Gradient]:
        return self._extended_to(times.max()).estimates_and_gradient(
            curves, weights, times, is_area
        )

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        return self._extended_to(tau).restricted_means(tau)
