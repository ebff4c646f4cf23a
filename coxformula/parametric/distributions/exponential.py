"""The exponential distribution: the constant hazard exp(eta), or in AFT form exp(-eta)."""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.parameters import IntervalScale
from coxformula.numerics.jet import Jet
from coxformula.parametric.distributions.base import Distribution, NaturalParameter, StartingSummary
from coxformula.postestimation.ratios import RatioKind
from coxformula.rowwise.tails import Tail


class ExponentialPH(Distribution):
    """h(t) = exp(eta)."""

    title = "Exponential"

    def log_rate(self, eta: Jet) -> Jet:
        return eta

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        return self.log_rate(eta) + np.zeros(np.shape(time))

    def cumhaz(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        return self.log_rate(eta).exp() * time

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        return [NaturalParameter("rate", self.log_rate(eta).exp(), IntervalScale.LOG)]

    def tail(self, eta: Array, *ancillary: Array) -> Tail:
        return Tail(power=1.0)

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        return np.exp(-self.log_rate(Jet(eta)).value)


class ExponentialAFT(ExponentialPH):
    """h(t) = exp(-eta): the Weibull AFT model with its scale fixed at 1."""

    ratio = RatioKind.TIME
    in_log_time = True

    def log_rate(self, eta: Jet) -> Jet:
        return -eta

    def starting_values(self, summary: StartingSummary) -> list[float]:
        return [-summary.log_rate]

    def change_of_eta(self, log_unit: float, *ancillary: Array) -> float:
        return log_unit
