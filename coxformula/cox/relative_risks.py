"""Risk scores, exp(linear predictor), scaled so that no risk set overflows or underflows."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.likelihood import OutOfRange
from coxformula.risksets.sums import RiskSets

_BAND = 300.0  # a sum above exp(-300) can still be squared


class Band(NamedTuple):
    """A row's score at a time is the sum over the bands of its score times the time's share."""

    shares: Array | None  # None for 1 at all times
    scores: Array


class RelativeRisks:
    """Each time's sums are in units of ``exp(shift)``.

    One shift serves all times unless the predictors span more than 300. The times are then
    summed in bands, each with the scores of just the rows that are at risk in it.
    """

    bands: Iterable[Band]

    def __init__(self, sets: RiskSets, predictor: Array) -> None:
        self.sets = sets
        top = predictor.max(initial=-np.inf)
        self.shift: float | Array = float(top)
        self.has_one_shift = not top - predictor.min(initial=np.inf) > _BAND
        if self.has_one_shift:
            self.own = np.exp(np.subtract(predictor, top, out=predictor), out=predictor)
            self.bands = [Band(None, self.own)]
            self.total = sets.sum_at_risk(self.own)
        else:
            self._sum_in_bands(predictor)

    def _sum_in_bands(self, predictor: Array) -> None:
        sets, n_times = self.sets, len(self.sets.grid)
        shift, self.total = np.zeros((2, n_times))
        bands: list[Band] = []
        pending = np.ones(n_times, dtype=bool)
        while (at_risk := sets.sum_while_at_risk(pending.astype(float)) > 0).any():
            top = predictor[at_risk].max()
            if not np.isfinite(top) or len(bands) > max(8, 2e6 / len(predictor)):
                raise OutOfRange(
                    "The linear predictors at these parameters are spread too widely to sum. "
                    "Check the units of the parameters, and for a covariate that orders the times."
                )
            scores = np.exp(np.where(at_risk, predictor - top, -np.inf))
            total = sets.sum_at_risk(scores)
            indices = pending & (total > np.exp(-_BAND))
            shift[indices], self.total[indices] = top, total[indices]
            bands.append(Band(indices, scores))
            pending &= ~indices
        self.shift, self.bands = shift, bands
        # An event's score in the units of its own time; not used for other rows.
        self.own = np.exp(np.minimum(predictor - shift[sets.exit - 1], 0))

    def times(self, factors: Array) -> RelativeRisks:
        """For sums only: each row's score times its factor."""
        other = copy.copy(self)
        other.own = self.own * factors
        other.bands = (
            [Band(None, other.own)]
            if self.has_one_shift
            else [Band(shares, own * factors) for shares, own in self.bands]
        )
        return other

    def sum_at_risk(self, values: Array) -> Array:
        """For each time, the sum over its risk set of score times values."""
        if self.has_one_shift:
            return self.sets.sum_at_risk(self.own, values)
        out = np.zeros((len(self.total), values.shape[1]))
        for shares, scores in self.bands:
            out += (self.sets.sum_at_risk(scores, values).T * shares).T
        return out

    def sum_while_at_risk(self, values: Array) -> Array:
        """For each row, the sum over its times of score times values."""
        out = None
        for shares, scores in self.bands:
            part = self.sets.sum_while_at_risk(values if shares is None else (values.T * shares).T)
            np.multiply(part.T, scores, out=part.T)
            out = part if out is None else np.add(out, part, out=out)
        return np.zeros((len(self.own), *values.shape[1:])) if out is None else out
