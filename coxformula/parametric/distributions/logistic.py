"""Logistic errors: the log-logistic distribution, S(t) = 1 / (1 + (rate t)^p), and the logistic."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from coxformula.common.types import Array
from coxformula.inference.parameters import IntervalScale
from coxformula.numerics.jet import Jet, ValueAndDerivatives
from coxformula.parametric.distributions.base import NaturalParameter
from coxformula.parametric.distributions.location_scale import (
    ErrorDistribution,
    LocationScale,
    SignedLocationScale,
)
from coxformula.rowwise.tails import Tail


class LogisticErrors(ErrorDistribution):
    """H_W(z) = log(1 + exp(z)). The hazard is expit(z), so log h_W(z) = -H_W(-z)."""

    def cumhaz(self, z: Array) -> ValueAndDerivatives:
        hazard = expit(z)
        return np.logaddexp(0, z), hazard, hazard * expit(-z)

    def log_hazard(self, z: Array) -> ValueAndDerivatives:
        value, slope, curvature = self.cumhaz(-z)
        return -value, slope, -curvature

    def tail(self, slope: Array) -> Tail:
        return Tail(power=0.0, log_power=1.0, rate=slope)


class LogLogistic(LocationScale):
    """log T is logistic. Its rate is exp(-eta), and its shape p is 1 / sigma."""

    title = "Log-logistic"
    errors = LogisticErrors()

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        (log_scale,) = ancillary
        return [
            NaturalParameter("rate", (-eta).exp(), IntervalScale.LOG),
            NaturalParameter("shape", (-log_scale).exp(), IntervalScale.LOG),
        ]

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        """exp(eta) pi sigma / sin(pi sigma), for sigma below 1; and else infinite."""
        (log_scale,) = ancillary
        scale = np.exp(log_scale)
        infinite = np.inf + eta  # NaN where eta is
        return np.where(scale < 1, np.exp(eta) / np.sinc(scale), infinite)


class Logistic(SignedLocationScale):
    """T itself is logistic, with the mean eta."""

    title = "Logistic"
    errors = LogisticErrors()

    def time_at(self, cumhaz: Array, eta: Array, *ancillary: Array) -> Array:
        (log_scale,) = ancillary
        return eta + np.exp(log_scale) * np.log(np.expm1(cumhaz))
