"""The rows' influence on the baseline hazard of a Cox fit, at fixed coefficients.

In the symbols of ``cox/likelihood.py``, the jump at time k is h_k = W_k mean(1 / S0_kl). The
derivative of log h_k in the logarithm of row i's weight is

    w_i / W_k                                           if the row fails then,
    - w_i r_i mean(1 / S0_kl^2) / mean(1 / S0_kl)       besides, if it is at risk.

As in the likelihood, each term of the upper mean has the factor 1 - l / d_k at the row's own event.
For Breslow's method, the two add up to the step of its weighted martingale residual over W_k.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.risk_sums import HazardIncrements
from coxformula.cox.time_varying import TimeVaryingRows
from coxformula.curves.gradient import RunningGradient
from coxformula.curves.influence import BaselineInfluence, MartingaleTerms
from coxformula.numerics.arrays import scale_rows
from coxformula.sampling.running import RunningInfluence

# A running variance subtracts what early risk sets added, and loses the digits of their ratio.
_LARGEST_RATIO_OF_RISK_SETS = 1e12


class CoxBaselineInfluence(BaselineInfluence):
    """The equation above, for a likelihood of rows in memory at the coefficients ``beta``."""

    def __init__(self, likelihood: CoxLikelihood, beta: Array) -> None:
        self.likelihood = likelihood
        self.rows = likelihood.rows
        self.beta = beta
        self.losses = likelihood.denominators(beta).log_jump_losses()
        self.n_jumps = len(self.losses.jumps)

    def on_estimates(self, log_jump_gradient: Array) -> Array:
        rows = self.rows
        losses = self.losses
        by_jump = np.ascontiguousarray(log_jump_gradient.T)
        weighted_losses = HazardIncrements(
            shift=losses.shift,
            jumps=scale_rows(by_jump, losses.jumps),
            tied_times=losses.tied_times,
            efron_correction=scale_rows(by_jump[losses.tied_times], losses.efron_correction),
        )

        influence = scale_rows(rows.at_exit(by_jump), self._proportion_of_events())
        influence -= rows.integrate(self.beta, weighted_losses)
        return rows.in_input_order(influence)

    def _proportion_of_events(self) -> Array:
        """w_i / W_k for a row that fails, and otherwise 0."""
        return self.rows.event_weights() / self.rows.at_exit(self.likelihood.events.weight)

    def running(self, gradient: RunningGradient) -> RunningInfluence | None:
        return None if self.terms is None else self.terms.running_influence(gradient)

    @cached_property
    def terms(self) -> MartingaleTerms | None:
        """None if the risk scores change with time, or are too far apart."""
        rows = self.rows
        risk_scores = rows.risk_scores(self.beta)
        if isinstance(rows, TimeVaryingRows) or not risk_scores.has_one_shift:
            return None
        if risk_scores.s0.max() > _LARGEST_RATIO_OF_RISK_SETS * risk_scores.s0.min():
            return None

        layout = rows.layout
        correction = np.append(self.losses.efron_correction, 0)[layout.tied_bins]
        return MartingaleTerms(
            sets=rows.sets,
            rows=np.arange(len(correction)) if layout.order is None else layout.order,
            gains=self._proportion_of_events() + risk_scores.at_exit * correction,
            exposure=risk_scores.at_exit,
            losses=self.losses.jumps,
        )
