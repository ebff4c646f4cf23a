"""The generalised gamma distribution in Prentice's (1974) form, smooth through Q = 0.

With w = (log t - eta) / sigma, the variable exp(Q w) / Q^2 is gamma with the shape 1 / Q^2. Q = 1
is the Weibull distribution, and the limit Q = 0 the log-normal one. The log density of w is

    log f(w) = -w^2 E(Q w) - s(1 / Q^2) - log(2 pi) / 2,

where E(x) = (exp(x) - 1 - x) / x^2, and s(a) is log Gamma(a) less Stirling's formula. The survival
function is an incomplete gamma function. Its derivatives in Q have no closed form, and are
differences.
"""

from __future__ import annotations

from math import factorial

import numpy as np
from scipy import special

from coxformula.common.types import Array
from coxformula.inference.parameters import IntervalScale, Parameter
from coxformula.numerics.jet import Jet, ValueAndDerivatives, with_series_near_zero
from coxformula.parametric.distributions.base import Distribution, NaturalParameter, StartingSummary
from coxformula.parametric.distributions.location_scale import LocationScale, location_and_scale
from coxformula.parametric.distributions.normal import LogNormal, NormalErrors
from coxformula.parametric.distributions.weibull import WeibullAFT
from coxformula.rowwise.tails import Tail

_STEP = 2e-3  # of the differences in Q


class GeneralizedGamma(LocationScale):
    """log T = eta + sigma W, where the distribution of W has the shape Q."""

    title = "Generalised gamma"
    ancillary = (Parameter("log_scale"), Parameter("Q"))
    special_cases = ("exponential", "weibull", "lognormal")
    start_from = (LogNormal(), WeibullAFT())

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        log_scale, q = ancillary
        log_density = _log_density(self.standardized(time, eta, log_scale), q)
        return log_density + self.cumhaz(time, eta, log_scale, q) - log_scale - np.log(time)

    def cumhaz(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        log_scale, q = ancillary
        w = self.standardized(time, eta, log_scale)
        w_value = np.asarray(w.value)
        q_value = np.asarray(q.value)
        cumhaz = _cumhaz_of_w(w_value, q_value)
        if not w.first:  # no derivatives are wanted
            return Jet(cumhaz)

        # In Q, by central differences of the fourth order.
        far_below, below, above, far_above = [
            _cumhaz_of_w(w_value, q_value + k * _STEP) for k in (-2, -1, 1, 2)
        ]
        in_q = (8 * (above - below) - far_above + far_below) / (12 * _STEP)
        in_qq = (16 * (below + above) - far_below - far_above - 30 * cumhaz) / (12 * _STEP**2)

        # In w the derivative is the hazard, f exp(H), and the others follow from that.
        log_density = _log_density(*Jet.variables([w_value, q_value]))
        in_w = np.exp(log_density.value + cumhaz)
        in_ww = in_w * (log_density.first[0] + in_w)
        in_wq = in_w * (log_density.first[1] + in_q)

        # Taylor's series to the second order carries these through to the variables.
        dw = w - w.value
        dq = q - q.value
        return dw * (dw * (in_ww / 2) + dq * in_wq + in_w) + dq * (dq * (in_qq / 2) + in_q) + cumhaz

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        log_scale, q = ancillary
        shape = NaturalParameter("Q", q, IntervalScale.IDENTITY)
        return [*location_and_scale(eta, log_scale), shape]

    def tail(self, eta: Array, *ancillary: Array) -> Tail:
        log_scale, q = ancillary
        sigma = np.exp(log_scale)
        like_weibull = Tail(power=q / sigma)
        like_pareto = Tail(power=0.0, log_power=1.0, rate=-1 / (sigma * q))
        like_lognormal = NormalErrors().tail(1 / sigma)
        return like_weibull.where(q > 0, like_pareto.where(q < 0, like_lognormal))

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        """exp(eta) Q^(2 sigma / Q) Gamma(a + sigma / Q) / Gamma(a), for a = 1 / Q^2.

        Stirling's formula for both gamma functions leaves a form that holds at Q = 0.
        """
        log_scale, q = ancillary
        sigma = np.exp(log_scale)
        x = np.maximum(sigma * q, -1)  # the mean is finite above -1
        series = 0.5 - x / 6 + x**2 / 12
        growth = np.where(np.abs(x) < 1e-4, series, ((1 + x) * np.log1p(x) - x) / x**2)
        remainder = _stirling_error(q / np.sqrt(1 + x))[0] - _stirling_error(q)[0]
        mean = np.exp(eta + sigma**2 * growth - np.log1p(x) / 2 + remainder)
        infinite = np.inf + eta  # NaN where eta is
        return np.where(x > -1, mean, infinite)

    def starting_values_from(
        self,
        simpler: Distribution,
        simpler_ancillary: Array,
        summary: StartingSummary,
    ) -> Array:
        (log_scale,) = simpler_ancillary
        q = 1.0 if isinstance(simpler, WeibullAFT) else 0.0
        return np.array([log_scale, np.full_like(log_scale, q)])


# The density

_E_SERIES = np.polynomial.Polynomial([1 / factorial(k + 2) for k in range(16)])
# Stirling's series in 1 / a has only odd powers, and so the powers 2, 6, 10, ... of Q.
_STIRLING_COEFFICIENTS = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
_STIRLING_SERIES = np.polynomial.Polynomial(np.kron(_STIRLING_COEFFICIENTS, [0, 0, 1, 0]))


def _log_density(w: Jet, q: Jet) -> Jet:
    exponent = -(w * w) * (w * q).apply(_exp_remainder)
    return exponent - q.apply(_stirling_error) - np.log(2 * np.pi) / 2


def _exp_remainder(x: Array) -> ValueAndDerivatives:
    """E(x), and its two derivatives."""

    def closed_form(x: Array) -> ValueAndDerivatives:
        value = (np.expm1(x) - x) / x**2
        slope = (np.expm1(x) / x - 2 * value) / x
        curvature = (np.exp(x) - 2 * value - 4 * x * slope) / x**2
        return value, slope, curvature

    return with_series_near_zero(x, _E_SERIES, closed_form, 0.5)


def _stirling_error(q: Array) -> ValueAndDerivatives:
    """s(1 / Q^2), and its two derivatives in Q."""

    def closed_form(q: Array) -> ValueAndDerivatives:
        (variable,) = Jet.variables([q])
        a = (variable * variable).power(-1)
        error = a.apply(_log_gamma) - (a - 0.5) * a.log() + a - np.log(2 * np.pi) / 2
        return error.value, error.first[0], error.second[0, 0]

    return with_series_near_zero(q, _STIRLING_SERIES, closed_form, 0.25)


def _log_gamma(x: Array) -> ValueAndDerivatives:
    return special.gammaln(x), special.digamma(x), special.polygamma(1, x)


# The survival function


def _cumhaz_of_w(w: Array, q: Array) -> Array:
    """Minus the logarithm of the survival function of W."""
    failure, survival = _by_incomplete_gamma(w, q)
    is_near_normal = np.abs(q) < 0.01
    if is_near_normal.any():
        near_failure, near_survival = _by_expansion_about_normal(w, q)
        failure = np.where(is_near_normal, near_failure, failure)
        survival = np.where(is_near_normal, near_survival, survival)

    # The smaller of the two probabilities has more digits.
    cumhaz = np.where(failure < 0.5, -np.log1p(-failure), -np.log(survival))

    underflows = survival < 1e-290
    if np.any(underflows):  # so far out, the hazard is minus the slope of the log density
        log_density = _log_density(Jet.variables([w])[0], Jet(q))
        far_cumhaz = np.log(-log_density.first[0]) - log_density.value
        cumhaz = np.where(underflows, far_cumhaz, cumhaz)
    return cumhaz


def _by_incomplete_gamma(w: Array, q: Array) -> tuple[Array, Array]:
    """P(W <= w) and P(W > w), for Q not near 0."""
    shape = 1 / np.maximum(q**2, 1e-4)
    log_x = np.log(shape) + q * w
    below = special.gammainc(shape, np.exp(log_x))
    above = special.gammaincc(shape, np.exp(log_x))

    # Where x itself underflows, the first term of the series is exact.
    log_first_term = shape * log_x - special.gammaln(shape + 1)
    below = np.where(log_x < -600, np.exp(log_first_term), below)
    above = np.where(log_x < -600, -np.expm1(log_first_term), above)

    # Under a negative Q, x falls as w rises.
    return np.where(q > 0, below, above), np.where(q > 0, above, below)


def _by_expansion_about_normal(w: Array, q: Array) -> tuple[Array, Array]:
    """P(W <= w) and P(W > w) for Q near 0, by the uniform expansion of Temme (1979)."""
    r = w * np.sqrt(2 * _exp_remainder(q * w)[0])
    c0 = np.polyval([1 / 25515, -139 / 777600, 1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3], q * r)
    c1 = np.polyval([-77 / 77760, 1 / 378, -1 / 288, -1 / 540], q * r)
    series = c0 + (q**2 * c1 + q**4 * 25 / 6048)
    correction = np.exp(-(r**2) / 2) / np.sqrt(2 * np.pi) * q * series
    return special.ndtr(r) - correction, special.ndtr(-r) + correction
