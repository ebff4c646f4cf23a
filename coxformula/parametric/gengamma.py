"""The generalised gamma law in Prentice's form, smooth through its log-normal limit at Q = 0.

With w = (log t - eta) / sigma, exp(Q w) / Q^2 has the gamma law of shape 1 / Q^2. The log density
of w is -w^2 E(Q w) - log(2 pi) / 2, less the error of Stirling's formula at that shape, where
E(x) = (exp(x) - 1 - x) / x^2. The tail's derivatives in Q have no closed form, and are differences.
"""

from __future__ import annotations

from math import factorial

import numpy as np
from scipy import special

from coxformula.common.types import Array
from coxformula.numerics.jet import Jet, Smoothed, near_zero
from coxformula.parametric.laws import Law, LogLinear, LogNormal, Scales, WeibullAFT
from coxformula.rowwise.tails import Tail

_E_SERIES = np.polynomial.Polynomial([1 / factorial(k + 2) for k in range(16)])
_STIRLING = np.polynomial.Polynomial(
    np.kron([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360], [0, 0, 1, 0])
)
_STEP = 2e-3


def _excess(x: Array) -> Smoothed:
    def closed(x: Array) -> Smoothed:
        value = (np.expm1(x) - x) / x**2
        slope = (np.expm1(x) / x - 2 * value) / x
        return value, slope, (np.exp(x) - 2 * value - 4 * x * slope) / x**2

    return near_zero(x, _E_SERIES, closed, 0.5)


def _stirling_error(q: Array) -> Smoothed:
    def closed(q: Array) -> Smoothed:
        a = (Jet.variables([q])[0] * Jet.variables([q])[0]).power(-1)
        log_gamma = a.apply(
            lambda x: (special.gammaln(x), special.digamma(x), special.polygamma(1, x))
        )
        error = log_gamma - (a - 0.5) * a.log() + a - np.log(2 * np.pi) / 2
        return error.value, error.first[0], error.second[0, 0]

    return near_zero(q, _STIRLING, closed, 0.25)


def _log_density(w: Jet, q: Jet) -> Jet:
    return -(w * w) * (w * q).apply(_excess) - q.apply(_stirling_error) - np.log(2 * np.pi) / 2


def _tail(w: Array, q: Array) -> Array:
    """Minus the log of the survival function of w."""
    is_small, shape = np.abs(q) < 0.01, 1 / np.maximum(q**2, 1e-4)
    log_x = np.log(shape) + q * w
    below, above = special.gammainc(shape, np.exp(log_x)), special.gammaincc(shape, np.exp(log_x))
    first_term = shape * log_x - special.gammaln(shape + 1)  # where x itself underflows
    below, above = np.where(
        log_x < -600, [np.exp(first_term), -np.expm1(first_term)], [below, above]
    )
    failed, left = np.where(q > 0, [below, above], [above, below])
    if is_small.any():  # Temme's uniform expansion about the normal law
        r = w * np.sqrt(2 * _excess(q * w)[0])
        series = np.polyval(
            [1 / 25515, -139 / 777600, 1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3], q * r
        )
        series += (
            q**2 * np.polyval([-77 / 77760, 1 / 378, -1 / 288, -1 / 540], q * r) + q**4 * 25 / 6048
        )
        shift = np.exp(-(r**2) / 2) / np.sqrt(2 * np.pi) * q * series
        failed, left = np.where(
            is_small, [special.ndtr(r) - shift, special.ndtr(-r) + shift], [failed, left]
        )
    cumhaz = np.where(failed < 0.5, -np.log1p(-failed), -np.log(left))
    if np.any(is_far := left < 1e-290):  # there the hazard is the slope of the log density
        density = _log_density(Jet.variables([w])[0], Jet(q))
        cumhaz = np.where(is_far, np.log(-density.first[0]) - density.value, cumhaz)
    return cumhaz


class GeneralizedGamma(LogLinear):
    title = "Generalised gamma"
    shapes = ("log_scale", "Q")
    contains = ("exponential", "weibull", "lognormal")
    easier = (LogNormal(), WeibullAFT())

    def from_easier(self, easier: Law, shapes: Array, scales: Scales) -> Array:
        return np.array([shapes[0], 0 * shapes[0] + isinstance(easier, WeibullAFT)])

    def cumhaz(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        w, q = self.standardised(time, eta, shape[0]), shape[1]
        at = np.asarray(w.value), np.asarray(q.value)
        value = _tail(*at)
        if not w.first:
            return Jet(value)
        steps = [_tail(at[0], at[1] + k * _STEP) for k in (-2, -1, 1, 2)]
        in_q = (8 * (steps[2] - steps[1]) - steps[3] + steps[0]) / (12 * _STEP)
        in_qq = (16 * (steps[1] + steps[2]) - steps[0] - steps[3] - 30 * value) / (12 * _STEP**2)
        density = _log_density(*Jet.variables(at))
        hazard, dw, dq = np.exp(density.value + value), w - w.value, q - q.value
        in_ww, in_wq = (hazard * (density.first[k] + own) for k, own in enumerate((hazard, in_q)))
        return (
            dw * (dw * (in_ww / 2) + dq * in_wq + hazard) + dq * (dq * (in_qq / 2) + in_q) + value
        )

    def log_hazard(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        density = _log_density(self.standardised(time, eta, shape[0]), shape[1])
        return density + self.cumhaz(time, eta, *shape) - shape[0] - np.log(time)

    def textbook(self, eta: Jet, *shape: Jet) -> dict[str, Jet]:
        return {"mu": eta, "sigma": shape[0].exp(), "Q": shape[1]}

    def tail(self, eta: Array, *shape: Array) -> Tail:
        sigma = np.exp(shape[0])
        q = shape[1]
        like_weibull = Tail(q / sigma)
        like_pareto = Tail(0.0, 1.0, -1 / (sigma * q))
        like_lognormal = LogNormal().error_tail(1 / sigma)
        return like_weibull.where(q > 0, like_pareto.where(q < 0, like_lognormal))

    def mean(self, eta: Array, *shape: Array) -> Array:
        sigma, q = np.exp(shape[0]), shape[1]
        x = np.maximum(sigma * q, -1)  # the mean is finite above -1
        growth = np.where(
            np.abs(x) < 1e-4, 0.5 - x / 6 + x**2 / 12, ((1 + x) * np.log1p(x) - x) / x**2
        )
        errors = _stirling_error(q / np.sqrt(1 + x))[0] - _stirling_error(q)[0]
        return np.where(
            x > -1, np.exp(eta + sigma**2 * growth - np.log1p(x) / 2 + errors), np.inf + eta
        )
