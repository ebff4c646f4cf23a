"""The rows' influence on Kaplan-Meier and Nelson-Aalen curves: the infinitesimal jackknife.

At event time k the weight at risk is n[k], and that of the events is d[k]. Row i has the weight w.
Its influence on the jump of the cumulative hazard at that time is

    w (dN[k] - Y[k] d[k] / n[k]) / m[k],

where dN[k] is 1 if the row fails then, and Y[k] is 1 if it is at risk. The divisor m[k] is n[k] for
Nelson-Aalen, and n[k] - d[k] for Kaplan-Meier.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.errors import InfluenceErrors
from coxformula.curves.gradient import RunningGradient
from coxformula.curves.influence import BaselineInfluence, FitInfluence, MartingaleTerms
from coxformula.numerics.arrays import bin_sums, scale_rows
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import RiskSets
from coxformula.risksets.timegrid import TimeGrid
from coxformula.sampling.design import SamplingDesign
from coxformula.sampling.running import RunningInfluence
from coxformula.storage import storable

# Where all at risk fail, fractional weights can leave n - d at up to this proportion of n.
_WEIGHT_ROUNDING = 1e-13


def n_survivors(n_risk: Array, n_event: Array) -> Array:
    """n - d as floats, and exactly 0 where only the rounding of fractional weights is left."""
    difference = np.asarray(n_risk - n_event, dtype=float)
    if n_risk.dtype.kind == "i":
        return difference
    return np.where(difference > _WEIGHT_ROUNDING * n_risk, difference, 0)


def cumhaz_jumps(n_risk: Array, n_event: Array, product_limit: bool) -> Array:
    """The jumps of -log S. Kaplan-Meier's is infinite where all at risk fail."""
    if not product_limit:
        return np.asarray(n_event / n_risk)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log1p(n_event / n_survivors(n_risk, n_event)))


@storable("jackknife")
@dataclass(eq=False)
class CountedRows:
    """The rows behind some Kaplan-Meier or Nelson-Aalen curves, for their robust variances.

    Attributes
    ----------
    sample : Sample
        Its strata are the curves.
    product_limit : bool
        True for Kaplan-Meier, and false for Nelson-Aalen.
    grid : TimeGrid
        The times of the curves' jumps.
    sampling : SamplingDesign
    """

    sample: Sample
    product_limit: bool
    grid: TimeGrid
    sampling: SamplingDesign

    @cached_property
    def errors(self) -> InfluenceErrors:
        no_coefficients = np.zeros((len(self.sample), 0))
        influence = FitInfluence(no_coefficients, [_CountInfluence(self._terms())], [None])
        return InfluenceErrors(influence, self.sampling)

    def _terms(self) -> MartingaleTerms:
        """The equation above, divided by the jump for the influence on its logarithm."""
        sample = self.sample
        grid = self.grid
        exit_index = grid.count_until(sample.stop, sample.strata)
        # The grid of a curve that was saved after given() lacks the earlier events.
        is_event = sample.event & (exit_index > grid.segments.bounds[sample.stratum_codes()])
        at_risk = Sample(sample.stop, is_event, sample.exog, sample.start, strata=sample.strata)
        sets = RiskSets.from_exits(grid, exit_index, at_risk)

        weights = sample.case_weights()
        n_risk = sets.sum_at_risk(weights)
        n_event = bin_sums(exit_index[is_event] - 1, len(grid), weights[is_event])
        divisor = n_survivors(n_risk, n_event) if self.product_limit else n_risk
        jumps = cumhaz_jumps(n_risk, n_event, self.product_limit)
        per_event = 1 / (np.where(divisor > 0, divisor, np.inf) * jumps)

        gains = np.zeros(len(sample))
        gains[is_event] = weights[is_event] * per_event[exit_index[is_event] - 1]
        return MartingaleTerms(
            sets=sets,
            rows=np.arange(len(sample)),
            gains=gains,
            exposure=weights,
            losses=per_event * n_event / n_risk,
        )


class _CountInfluence(BaselineInfluence):
    def __init__(self, terms: MartingaleTerms) -> None:
        self.terms = terms
        self.n_jumps = len(terms.losses)

    def on_estimates(self, log_jump_gradient: Array) -> Array:
        terms = self.terms
        by_jump = log_jump_gradient.T
        while_at_risk = terms.sets.sum_while_at_risk(scale_rows(by_jump, terms.losses))
        at_exit = np.pad(by_jump, ((0, 1), (0, 0)))[terms.sets.exit - 1]  # 0 before any jump
        return scale_rows(at_exit, terms.gains) - scale_rows(while_at_risk, terms.exposure)

    def running(self, gradient: RunningGradient) -> RunningInfluence:
        return self.terms.running_influence(gradient)
