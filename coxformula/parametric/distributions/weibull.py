"""The Weibull distribution, S(t) = exp(-(rate t)^p), in its two forms.

Proportional hazards:        H(t) = exp(eta) t^p,    log h(t) = eta + log p + (p - 1) log t.
Accelerated failure time:    log T = eta + sigma W, for an extreme-value W; p = 1 / sigma.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from coxformula.common.types import Array
from coxformula.inference.parameters import IntervalScale, Parameter
from coxformula.numerics.jet import Jet, ValueAndDerivatives
from coxformula.parametric.distributions.base import Distribution, NaturalParameter, StartingSummary
from coxformula.parametric.distributions.location_scale import ErrorDistribution, LocationScale
from coxformula.rowwise.tails import Tail


def _log_hazard(time: Array, eta: Jet, p: Jet) -> Jet:
    return eta + p.log() + (p - 1.0) * np.log(time)


def _cumhaz(time: Array, eta: Jet, p: Jet) -> Jet:
    return (eta + p * np.log(time)).exp()


class _WeibullInShape(Distribution):
    """With p itself as the parameter. The likelihood is then concave, so this is fitted first."""

    ancillary = (Parameter("shape"),)
    in_log_time = True

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        return _log_hazard(time, eta, p=ancillary[0])

    def cumhaz(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        return _cumhaz(time, eta, p=ancillary[0])

    def starting_values(self, summary: StartingSummary) -> list[float]:
        return [summary.log_rate, 1.0]


class WeibullPH(Distribution):
    """The proportional-hazards form. Its ancillary parameter is log p."""

    title = "Weibull"
    ancillary = (Parameter("log_shape"),)
    special_cases = ("exponential",)
    start_from = (_WeibullInShape(),)
    in_log_time = True

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        (log_shape,) = ancillary
        return _log_hazard(time, eta, p=log_shape.exp())

    def cumhaz(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        (log_shape,) = ancillary
        return _cumhaz(time, eta, p=log_shape.exp())

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        (log_shape,) = ancillary
        log_rate = eta * (-log_shape).exp()
        return [
            NaturalParameter("rate", log_rate.exp(), IntervalScale.LOG),
            NaturalParameter("shape", log_shape.exp(), IntervalScale.LOG),
        ]

    def tail(self, eta: Array, *ancillary: Array) -> Tail:
        (log_shape,) = ancillary
        return Tail(power=np.exp(log_shape))

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        """Gamma(1 + 1 / p) / rate."""
        (log_shape,) = ancillary
        inverse_shape = np.exp(-log_shape)
        return np.exp(-eta * inverse_shape + special.gammaln(1 + inverse_shape))

    def starting_values_from(
        self,
        simpler: Distribution,
        simpler_ancillary: Array,
        summary: StartingSummary,
    ) -> Array:
        return np.log(simpler_ancillary)

    def change_of_eta(self, log_unit: float, *ancillary: Array) -> Array:
        (log_shape,) = ancillary
        return -np.exp(log_shape) * log_unit

    def changes_for_delta_method(
        self, ancillary: Array, changes: Array, changes_in_eta: Array
    ) -> Array:
        """The proportional change in p, in place of that in log p.

        log H = eta + p log t is linear in p, so the delta method then gives each refit's own log H.
        """
        return np.expm1(changes)


class ExtremeValueErrors(ErrorDistribution):
    """H_W(z) = exp(z), and so log h_W(z) = z."""

    def cumhaz(self, z: Array) -> ValueAndDerivatives:
        value = np.exp(z)
        return value, value, value

    def log_hazard(self, z: Array) -> ValueAndDerivatives:
        return z, 1.0, 0.0

    def tail(self, slope: Array) -> Tail:
        return Tail(power=slope)


class WeibullAFT(LocationScale):
    """The accelerated-failure-time form. Its ancillary parameter is log sigma."""

    title = "Weibull"
    errors = ExtremeValueErrors()
    special_cases = ("exponential",)

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        (log_scale,) = ancillary
        return [
            NaturalParameter("rate", (-eta).exp(), IntervalScale.LOG),
            NaturalParameter("shape", (-log_scale).exp(), IntervalScale.LOG),
        ]

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        """exp(eta) Gamma(1 + sigma)."""
        (log_scale,) = ancillary
        return np.exp(eta + special.gammaln(1 + np.exp(log_scale)))
