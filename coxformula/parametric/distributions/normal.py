"""Normal errors: the log-normal distribution, and the normal one of the Tobit model."""

from __future__ import annotations

import numpy as np
from scipy import special

from coxformula.common.types import Array
from coxformula.numerics.jet import Jet, ValueAndDerivatives
from coxformula.parametric.distributions.base import NaturalParameter
from coxformula.parametric.distributions.location_scale import (
    ErrorDistribution,
    LocationScale,
    SignedLocationScale,
    location_and_scale,
)
from coxformula.rowwise.tails import Tail


class NormalErrors(ErrorDistribution):
    """H_W(z) = -log(1 - Phi(z)). The hazard is the inverse Mills ratio, and h' = h (h - z)."""

    def cumhaz(self, z: Array) -> ValueAndDerivatives:
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))  # it holds far in the tail
        return -special.log_ndtr(-z), hazard, hazard * (hazard - z)

    def log_hazard(self, z: Array) -> ValueAndDerivatives:
        cumhaz, hazard, hazard_slope = self.cumhaz(z)
        minus_log_density = (z**2 + np.log(2 * np.pi)) / 2
        return cumhaz - minus_log_density, hazard - z, hazard_slope - 1

    def tail(self, slope: Array) -> Tail:
        return Tail(power=0.0, log_power=2.0, rate=slope**2 / 2)


class LogNormal(LocationScale):
    """log T is normal, with the mean eta."""

    title = "Log-normal"
    errors = NormalErrors()

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        return location_and_scale(eta, *ancillary)

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        """exp(eta + sigma^2 / 2)."""
        (log_scale,) = ancillary
        return np.exp(eta + np.exp(2 * log_scale) / 2)


class Gaussian(SignedLocationScale):
    """T itself is normal, with the mean eta. With left censoring, this is the Tobit model."""

    title = "Gaussian"
    errors = NormalErrors()

    def time_at(self, cumhaz: Array, eta: Array, *ancillary: Array) -> Array:
        (log_scale,) = ancillary
        return eta - np.exp(log_scale) * special.ndtri_exp(-cumhaz)
