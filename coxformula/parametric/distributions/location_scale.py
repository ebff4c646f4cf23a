"""The accelerated-failure-time form: log T = eta + sigma W, for an error W of known distribution.

With z = (log t - eta) / sigma, and the hazard and cumulative hazard of W,

    H(t) = H_W(z),      log h(t) = log h_W(z) - log sigma - log t.

The ancillary parameter is log sigma. These are the parameters of R's ``survreg``.
"""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from coxformula.common.types import Array
from coxformula.design.frame import ModelFrame
from coxformula.inference.parameters import IntervalScale, Parameter
from coxformula.numerics.jet import Jet, ValueAndDerivatives
from coxformula.parametric.distributions.base import (
    Arguments,
    Distribution,
    NaturalParameter,
    StartingSummary,
)
from coxformula.postestimation.ratios import RatioKind
from coxformula.rowwise.tails import Tail


class ErrorDistribution:
    """The distribution of W. Each function of z returns its value and its two derivatives."""

    def cumhaz(self, z: Array) -> ValueAndDerivatives:
        raise NotImplementedError

    def log_hazard(self, z: Array) -> ValueAndDerivatives:
        raise NotImplementedError

    def tail(self, slope: Array) -> Tail:
        """The tail of the cumulative hazard in time, where z grows as ``slope * log t``."""
        raise NotImplementedError


class LocationScale(Distribution):
    """log T = eta + sigma W; or where ``in_log_time`` is false, T itself.

    A subclass sets ``errors`` and writes ``natural_params``. It takes the option ``scale``, which
    fixes sigma, unless it declares other ``options``. Those then go to its own constructor.
    """

    errors: ErrorDistribution
    ancillary: tuple[Parameter, ...] = (Parameter("log_scale"),)
    options = ("scale",)
    ratio: RatioKind | None = RatioKind.TIME
    in_log_time = True

    def standardized(self, time: Array, eta: Jet, log_scale: Jet) -> Jet:
        """z."""
        response = np.log(time) if self.in_log_time else time
        return (response - eta) * (-log_scale).exp()

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        (log_scale,) = ancillary
        z = self.standardized(time, eta, log_scale)
        log_hazard = z.apply(self.errors.log_hazard) - log_scale
        return log_hazard - np.log(time) if self.in_log_time else log_hazard

    def cumhaz(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        (log_scale,) = ancillary
        return self.standardized(time, eta, log_scale).apply(self.errors.cumhaz)

    def tail(self, eta: Array, *ancillary: Array) -> Tail:
        (log_scale,) = ancillary
        return self.errors.tail(slope=np.exp(-log_scale))

    def starting_values(self, summary: StartingSummary) -> list[float]:
        return [summary.location, np.log(summary.scale)]

    def change_of_eta(self, log_unit: float, *ancillary: Array) -> float:
        return log_unit

    @classmethod
    def arguments_from(cls, frame: ModelFrame, options: dict[str, Any]) -> Arguments:
        if cls.options != LocationScale.options:
            return super().arguments_from(frame, options)
        if "scale" not in options:
            return ()
        scale = options["scale"]
        if not (isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf):
            raise ValueError(f"scale must be a positive number; got {scale!r}.")
        return (float(scale),)

    @classmethod
    def build(cls, *arguments: Any) -> Distribution:
        if arguments and cls.options == LocationScale.options:
            (scale,) = arguments
            return FixedScale(cls(), scale)
        return cls(*arguments)


def location_and_scale(eta: Jet, log_scale: Jet) -> list[NaturalParameter]:
    """mu and sigma."""
    return [
        NaturalParameter("mu", eta, IntervalScale.IDENTITY),
        NaturalParameter("sigma", log_scale.exp(), IntervalScale.LOG),
    ]


class SignedLocationScale(LocationScale):
    """T = eta + sigma W, for a W with the mean 0. A subclass also writes ``time_at``."""

    ratio = None
    in_log_time = False
    origin = -np.inf

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        return location_and_scale(eta, *ancillary)

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        return eta


class FixedScale(Distribution):
    """A location-scale distribution whose sigma is given, and is no parameter."""

    def __init__(self, free: LocationScale, scale: float) -> None:
        self.free = free
        self.log_scale = Jet(np.log(scale))
        self.title = f"{free.title}, scale {scale:g}"
        self.ancillary = free.ancillary[1:]
        self.ratio = free.ratio
        self.in_log_time = free.in_log_time
        self.origin = free.origin

    @property
    def short_title(self) -> str:
        return self.free.short_title

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        return self.free.log_hazard(time, eta, self.log_scale, *ancillary)

    def cumhaz(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        return self.free.cumhaz(time, eta, self.log_scale, *ancillary)

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        for_each_row = self.log_scale + np.zeros(np.shape(eta.value))
        return self.free.natural_params(eta, for_each_row, *ancillary)

    def tail(self, eta: Array, *ancillary: Array) -> Tail:
        return self.free.tail(eta, self.log_scale.value, *ancillary)

    def mean(self, eta: Array, *ancillary: Array) -> Array | None:
        return self.free.mean(eta, self.log_scale.value, *ancillary)

    def time_at(self, cumhaz: Array, eta: Array, *ancillary: Array) -> Array:
        return self.free.time_at(cumhaz, eta, self.log_scale.value, *ancillary)

    def starting_values(self, summary: StartingSummary) -> list[float]:
        return [summary.location] + [0.0] * len(self.ancillary)

    def change_of_eta(self, log_unit: float, *ancillary: Array) -> float:
        return log_unit
