"""The distributions. Each is its hazard and cumulative hazard, given a linear predictor ``eta``."""

from __future__ import annotations

from collections.abc import Sequence
from math import factorial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from coxformula.common.types import Array
from coxformula.numerics.jet import Jet, Smoothed
from coxformula.rowwise.tails import SLOWER_THAN_LOG, Tail


class Scales(NamedTuple):
    """Rough features of the data, for starting values."""

    log_rate: float  # of a constant hazard, given the offsets
    log_mean: float  # of the times, net of the offsets; for signed times, without the logarithm
    log_spread: float
    early: float  # a low and a high event time
    late: float


class Law:
    title: str
    shapes: tuple[str, ...] = ()  # the parameters beside eta, one of each for each stratum
    bounded: tuple[str, ...] = ()  # those of them that cannot be negative
    per_time: tuple[str, ...] = ()  # those of them that multiply time
    in_log_time = False
    contains: tuple[str, ...] = ()  # the laws that are special cases of it
    easier: tuple[Law, ...] = ()  # laws that are fitted first; the best gives the starting values
    origin = 0.0  # where time begins
    kinks: Sequence[float] = ()  # the times at which the hazard jumps

    @property
    def is_signed(self) -> bool:
        return self.origin < 0

    def spans(self, longest_time: float) -> list[float]:
        """About how far a unit of each shape moves the log hazard of an outlying time."""
        return [longest_time if name in self.per_time else 5.0 for name in self.shapes]

    def time_at(self, cumhaz: Array, eta: Array, *shape: Array) -> Array:
        """For a law of signed times, the inverse of the cumulative hazard."""
        raise NotImplementedError

    def log_hazard(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        raise NotImplementedError

    def cumhaz(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        raise NotImplementedError

    def textbook(self, eta: Jet, *shape: Jet) -> dict[str, Jet]:
        raise NotImplementedError

    def mean(self, eta: Array, *shape: Array) -> Array | None:
        """The mean time, where it has a closed form."""
        return None

    def tail(self, eta: Array, *shape: Array) -> Tail:
        raise NotImplementedError

    def in_unit(self, unit: float) -> Law:
        """The law of the times divided by ``unit``. Only breaks and knots have to move."""
        return self

    def change_of_eta(self, log_unit: float, *shape: Array) -> Array | float:
        """What eta gains when the times are multiplied by a unit."""
        return -log_unit

    def start(self, scales: Scales) -> list[float]:
        """Starting values of eta and the shapes."""
        return [scales.log_rate, *[0.0] * len(self.shapes)]

    def from_easier(self, easier: Law, shapes: Array, scales: Scales) -> Array:
        """Starting shapes from those of ``easier``; a row a shape, a column a stratum."""
        raise NotImplementedError

    def between(self, start: Array | None, stop: Array, eta: Jet, *shape: Jet) -> Jet:
        """The hazard, integrated from ``start`` to ``stop``."""
        total = self.cumhaz(stop, eta, *shape)
        if not np.all(stop > self.origin):
            total = total.where(stop > self.origin)
        return (
            total
            if start is None
            else total - self.cumhaz(start, eta, *shape).where(start > self.origin)
        )


class LogLinear(Law):
    """log T = eta + scale W. A subclass gives the hazard of W."""

    shapes: tuple[str, ...] = ("log_scale",)
    in_log_time = True

    def error_cumhaz(self, z: Array) -> Smoothed:
        raise NotImplementedError

    def error_log_hazard(self, z: Array) -> Smoothed:
        raise NotImplementedError

    def error_tail(self, slope: Array) -> Tail:
        """The tail in time, where W grows as ``slope * log t``."""
        raise NotImplementedError

    def tail(self, eta: Array, *shape: Array) -> Tail:
        return self.error_tail(np.exp(-shape[0]))

    def log_hazard(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        log_hazard = self.standardised(time, eta, shape[0]).apply(self.error_log_hazard) - shape[0]
        return log_hazard - np.log(time) if self.in_log_time else log_hazard

    def standardised(self, time: Array, eta: Jet, log_scale: Jet) -> Jet:
        return ((np.log(time) if self.in_log_time else time) - eta) * (-log_scale).exp()

    def cumhaz(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        return self.standardised(time, eta, shape[0]).apply(self.error_cumhaz)

    def textbook(self, eta: Jet, *shape: Jet) -> dict[str, Jet]:
        return {"rate": (-eta).exp(), "shape": (-shape[0]).exp()}

    def start(self, scales: Scales) -> list[float]:
        return [scales.log_mean, np.log(scales.log_spread)]

    def change_of_eta(self, log_unit: float, *shape: Array) -> Array | float:
        return log_unit


class WeibullAFT(LogLinear):
    title = "Weibull"
    contains = ("exponential",)

    def error_cumhaz(self, z: Array) -> Smoothed:
        return (np.exp(z),) * 3

    def error_log_hazard(self, z: Array) -> Smoothed:
        return z, 1.0, 0.0

    def error_tail(self, slope: Array) -> Tail:
        return Tail(slope)

    def mean(self, eta: Array, *shape: Array) -> Array:
        return np.exp(eta + special.gammaln(1 + np.exp(shape[0])))


class LogNormal(LogLinear):
    title = "Log-normal"

    def error_cumhaz(self, z: Array) -> Smoothed:
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
        return -special.log_ndtr(-z), hazard, hazard * (hazard - z)

    def error_log_hazard(self, z: Array) -> Smoothed:
        cumhaz, hazard, slope = self.error_cumhaz(z)
        return cumhaz - (z**2 + np.log(2 * np.pi)) / 2, hazard - z, slope - 1

    def error_tail(self, slope: Array) -> Tail:
        return Tail(0.0, 2.0, slope**2 / 2)

    def textbook(self, eta: Jet, *shape: Jet) -> dict[str, Jet]:
        return {"mu": eta, "sigma": shape[0].exp()}

    def mean(self, eta: Array, *shape: Array) -> Array:
        return np.exp(eta + np.exp(2 * shape[0]) / 2)


class LogLogistic(LogLinear):
    title = "Log-logistic"

    def error_cumhaz(self, z: Array) -> Smoothed:
        share = special.expit(z)
        return np.logaddexp(0, z), share, share * special.expit(-z)

    def error_log_hazard(self, z: Array) -> Smoothed:
        value, slope, curvature = self.error_cumhaz(-z)
        return -value, slope, -curvature

    def error_tail(self, slope: Array) -> Tail:
        return Tail(0.0, 1.0, slope)

    def mean(self, eta: Array, *shape: Array) -> Array:
        scale = np.exp(shape[0])
        return np.where(scale < 1, np.exp(eta) / np.sinc(scale), np.inf + eta)


class Gaussian(LogNormal):
    """The time itself is normal. With left censoring, this is the Tobit model."""

    title = "Gaussian"
    in_log_time, origin = False, -np.inf

    def mean(self, eta: Array, *shape: Array) -> Array:
        return eta

    def time_at(self, cumhaz: Array, eta: Array, *shape: Array) -> Array:
        return eta - np.exp(shape[0]) * special.ndtri_exp(-cumhaz)


class Logistic(Gaussian):
    title = "Logistic"
    error_cumhaz, error_log_hazard = LogLogistic().error_cumhaz, LogLogistic().error_log_hazard

    def time_at(self, cumhaz: Array, eta: Array, *shape: Array) -> Array:
        return eta + np.exp(shape[0]) * np.log(np.expm1(cumhaz))


class ExponentialPH(Law):
    title = "Exponential"

    def log_rate(self, eta: Any) -> Any:
        return eta

    def log_hazard(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        return self.log_rate(eta) + np.zeros(np.shape(time))

    def cumhaz(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        return self.log_rate(eta).exp() * time

    def textbook(self, eta: Jet, *shape: Jet) -> dict[str, Jet]:
        return {"rate": self.log_rate(eta).exp()}

    def mean(self, eta: Array, *shape: Array) -> Array:
        return np.exp(-self.log_rate(eta))

    def tail(self, eta: Array, *shape: Array) -> Tail:
        return Tail(1.0)


class ExponentialAFT(ExponentialPH):
    in_log_time = True

    def log_rate(self, eta: Any) -> Any:
        return -eta

    def start(self, scales: Scales) -> list[float]:
        return [-scales.log_rate]

    def change_of_eta(self, log_unit: float, *shape: Array) -> Array | float:
        return log_unit


class WeibullByShape(Law):
    """Cumulative hazard exp(eta) t^shape. In these parameters the likelihood is concave."""

    title = "Weibull"
    shapes = ("shape",)
    in_log_time = True

    def power(self, shape: Jet) -> Jet:
        return shape

    def log_hazard(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        power = self.power(shape[0])
        return eta + power.log() + (power - 1.0) * np.log(time)

    def cumhaz(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        return (eta + self.power(shape[0]) * np.log(time)).exp()

    def start(self, scales: Scales) -> list[float]:
        return [scales.log_rate, 1.0]


class WeibullPH(WeibullByShape):
    shapes = ("log_shape",)
    contains = ("exponential",)
    easier = (WeibullByShape(),)

    def power(self, shape: Jet) -> Jet:
        return shape.exp()

    def from_easier(self, easier: Law, shapes: Array, scales: Scales) -> Array:
        return np.log(shapes)

    def textbook(self, eta: Jet, *shape: Jet) -> dict[str, Jet]:
        return {"rate": (eta * (-shape[0]).exp()).exp(), "shape": shape[0].exp()}

    def mean(self, eta: Array, *shape: Array) -> Array:
        inverse = np.exp(-shape[0])
        return np.exp(-eta * inverse + special.gammaln(1 + inverse))

    def tail(self, eta: Array, *shape: Array) -> Tail:
        return Tail(np.exp(shape[0]))

    def change_of_eta(self, log_unit: float, *shape: Array) -> Array | float:
        return -np.exp(shape[0]) * log_unit


def _log_mean_growth(x: Array) -> Smoothed:
    """log((exp(x) - 1) / x), and its derivatives."""
    size = np.abs(x)
    near = size < 0.25  # where the closed forms cancel
    far, small = np.where(near, 1.0, size), np.where(near, x, 0.0)
    rest = -np.expm1(-far)
    odds = np.exp(-far) / rest
    slope = np.where(x > 0, 1 + odds - 1 / far, 1 / far - odds)
    closed = (np.maximum(x, 0) + np.log(rest / far), slope, 1 / far**2 - odds / rest)
    series = (_GROWTH_SERIES.deriv(order)(small) for order in range(3))
    value, slope, curvature = (np.where(near, a, b) for a, b in zip(series, closed))
    return value, slope, curvature


# The same about 0, from the Bernoulli numbers.
_GROWTH_SERIES = np.polynomial.Polynomial(
    [0, 0.5, *(b / (k * factorial(k)) for k, b in enumerate(special.bernoulli(12)) if k > 1)]
)


class Gompertz(Law):
    """Hazard exp(eta + alpha t). With a negative alpha, some never fail."""

    title = "Gompertz"
    shapes: tuple[str, ...] = ("alpha",)
    per_time = ("alpha",)
    contains: tuple[str, ...] = ("exponential",)

    def log_hazard(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        return eta + shape[0] * time

    def between(self, start: Array | None, stop: Array, eta: Jet, *shape: Jet) -> Jet:
        length = stop if start is None else stop - start
        opening = eta if start is None else eta + shape[0] * start
        return (opening + (shape[0] * length).apply(_log_mean_growth)).exp() * length

    def textbook(self, eta: Jet, *shape: Jet) -> dict[str, Jet]:
        return {"b": eta.exp(), "alpha": shape[0]}

    def tail(self, eta: Array, *shape: Array) -> Tail:
        alpha = shape[0]
        return Tail(np.where(alpha > 0, np.inf, 1.0)).where(alpha >= 0, SLOWER_THAN_LOG)


class _MakehamByLog(Gompertz):
    """Hazard exp(eta) (ratio + exp(alpha t)). In log(ratio) the likelihood's ridge is straight."""

    title = "Gompertz-Makeham"
    shapes = ("alpha", "log_ratio")
    easier: tuple[Law, ...] = (Gompertz(),)

    def ratio(self, shape: Jet) -> Jet:
        return shape.exp()

    def log_hazard(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        growth = shape[0] * time
        top = np.maximum(growth.value, 0)
        return eta + top + (self.ratio(shape[1]) * np.exp(-top) + (growth - top).exp()).log()

    def between(self, start: Array | None, stop: Array, eta: Jet, *shape: Jet) -> Jet:
        constant = eta.exp() * self.ratio(shape[1]) * (stop if start is None else stop - start)
        return constant + super().between(start, stop, eta, shape[0])

    def from_easier(self, easier: Law, shapes: Array, scales: Scales) -> Array:
        lowest = np.minimum(shapes[0] * scales.early, shapes[0] * scales.late)
        return np.array([shapes[0], lowest - 2])


class GompertzMakeham(_MakehamByLog):
    shapes = ("alpha", "makeham_ratio")
    bounded = ("makeham_ratio",)
    contains = ("exponential", "gompertz")
    easier = (_MakehamByLog(),)

    def ratio(self, shape: Jet) -> Jet:
        return shape

    def from_easier(self, easier: Law, shapes: Array, scales: Scales) -> Array:
        return np.array([shapes[0], np.exp(shapes[1])])

    def textbook(self, eta: Jet, *shape: Jet) -> dict[str, Jet]:
        return {"a": eta.exp() * shape[1], "b": eta.exp(), "alpha": shape[0]}

    def tail(self, eta: Array, *shape: Array) -> Tail:
        alpha, ratio = shape
        return Tail(1.0).where((alpha < 0) & (ratio > 0), super().tail(eta, alpha))


LAWS: dict[str, dict[str, Law]] = {
    "aft": {
        "exponential": ExponentialAFT(),
        "weibull": WeibullAFT(),
        "lognormal": LogNormal(),
        "loglogistic": LogLogistic(),
        "gaussian": Gaussian(),
        "logistic": Logistic(),
    },
    "ph": {
        "exponential": ExponentialPH(),
        "weibull": WeibullPH(),
        "gompertz": Gompertz(),
        "gompertz-makeham": GompertzMakeham(),
    },
}
