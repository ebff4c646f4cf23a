"""Risk scores, exp(linear predictor), scaled so that no risk set overflows or underflows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coxformula.inference.likelihood import OutOfRange
from coxformula.numerics.arrays import Array
from coxformula.risksets.sums import RiskSets

_BAND = 300.0  # a sum above exp(-300) can still be squared


class _Band(NamedTuple):
    slots: Array | None  # Boolean; None for all
    scores: Array


class RiskScores:
    """Each slot's sums are in units of ``exp(shift)``.

    One shift serves all slots unless the predictors span more than 300. The slots are then
    summed in bands, each with the scores of just the rows that are at risk in it.
    """

    def __init__(self, sets: RiskSets, predictor: Array) -> None:
        self.sets = sets
        top = predictor.max(initial=-np.inf)
        self.shift: float | Array = float(top)
        self.has_one_shift = not top - predictor.min(initial=np.inf) > _BAND
        if self.has_one_shift:
            self.own = np.exp(np.subtract(predictor, top, out=predictor), out=predictor)
            self.bands = [_Band(None, self.own)]
            self.total = sets.sum_at_risk(self.own)
        else:
            self._sum_in_bands(predictor)

    def _sum_in_bands(self, predictor: Array) -> None:
        sets, n_slots = self.sets, len(self.sets.grid)
        shift, self.total, self.bands = np.zeros(n_slots), np.zeros(n_slots), []
        pending = np.ones(n_slots, dtype=bool)
        while (at_risk := sets.sum_over_slots(pending.astype(float)) > 0).any():
            top = predictor[at_risk].max()
            if not np.isfinite(top) or len(self.bands) > max(8, 2e6 / len(predictor)):
                raise OutOfRange(
                    "The linear predictors at these parameters are spread too widely to sum. "
                    "Check the units of the parameters, and for a covariate that orders the times."
                )
            scores = np.exp(np.where(at_risk, predictor - top, -np.inf))
            total = sets.sum_at_risk(scores)
            slots = pending & (total > np.exp(-_BAND))
            shift[slots], self.total[slots] = top, total[slots]
            self.bands.append(_Band(slots, scores))
            pending &= ~slots
        self.shift = shift
        # An event's score in the units of its own slot; not used for other rows.
        self.own = np.exp(np.minimum(predictor - shift[sets.exit - 1], 0))

    def sum_at_risk(self, values: Array) -> Array:
        """For each slot, the sum over its risk set of score times values."""
        if self.has_one_shift:
            return self.sets.sum_at_risk(self.own, values)
        out = np.zeros((len(self.total), values.shape[1]))
        for slots, scores in self.bands:
            out[slots] = self.sets.sum_at_risk(scores, values)[slots]
        return out

    def sum_over_slots(self, values: Array) -> Array:
        """For each row, the sum over its slots of score times values."""
        out = None
        for slots, scores in self.bands:
            part = self.sets.sum_over_slots(values if slots is None else (values.T * slots).T)
            np.multiply(part.T, scores, out=part.T)
            out = part if out is None else out + part
        return np.zeros((len(self.own), *values.shape[1:])) if out is None else out
