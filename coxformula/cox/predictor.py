"""The partial likelihood as a function of each row's linear predictor."""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.denominators import Denominators
from coxformula.numerics.arrays import scale_rows

_NO_PARAMS = np.zeros(0)


class PartialAtPredictor:
    """The gradient is the martingale residuals. A product with the information is one more pass."""

    def __init__(self, data: DataInMemory, predictor: Array) -> None:
        """``predictor`` is in the order of the data's rows, and leaves out their offset."""
        rows = data.rows
        self.predictor = predictor if rows.offset is None else predictor + rows.offset
        self._rows = rows.like(rows.exog[:, :0], self.predictor)
        sums = self._rows.risk_set_sums(_NO_PARAMS)
        self._denominators = Denominators(sums, data.events.count, data.events.weight)
        self.loglike = sums.event_offset - self._denominators.sum_of_logs()
        self.expected = self._rows.integrate(_NO_PARAMS, self._denominators.hazard)
        self.residuals = rows.event_weights() - self.expected

    def information_times(self, columns: Array, factor: Array | None = None) -> Array:
        """For each row, w r times the sum over its hazard jumps of (its columns - their mean).

        Each event time's share is multiplied by its ``factor``.
        """
        rows, expected = self._rows, self.expected
        found = self._denominators.of_columns(*rows.moments(rows.scores(_NO_PARAMS), columns))
        means = found.hazard_moments()
        if factor is not None:
            expected = rows.integrate(_NO_PARAMS, found.scaled_hazard(factor))
            means.at_risk *= factor[:, None]
            means.efron_correction *= factor[found.tied, None]
        out = scale_rows(columns, expected)
        out -= rows.integrate(_NO_PARAMS, means)
        return out
