"""Laws that take options: a fixed scale, pieces of time, or the knots of a spline."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.jet import Jet
from coxformula.parametric.gengamma import GeneralizedGamma
from coxformula.parametric.laws import (
    LAWS,
    Law,
    LogLinear,
    LogLogistic,
    LogNormal,
    Scales,
    WeibullAFT,
)
from coxformula.rowwise.frailty import NO_MIXING, Mixing, MixingName, mixing_of
from coxformula.rowwise.tails import SLOWER_THAN_LOG, Tail

LawName = tuple[Any, ...]  # the family, the law, and then any options


class FixedScale(Law):
    def __init__(self, law: Law, scale: float) -> None:
        self.law, self.scale, self.title = law, Jet(np.log(scale)), f"{law.title}, scale {scale:g}"
        self.shapes, self.in_log_time, self.origin = law.shapes[1:], law.in_log_time, law.origin

    def log_hazard(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        return self.law.log_hazard(time, eta, self.scale, *shape)

    def cumhaz(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        return self.law.cumhaz(time, eta, self.scale, *shape)

    def textbook(self, eta: Jet, *shape: Jet) -> dict[str, Jet]:
        return self.law.textbook(eta, self.scale + np.zeros(np.shape(eta.value)), *shape)

    def mean(self, eta: Array, *shape: Array) -> Array | None:
        return self.law.mean(eta, self.scale.value, *shape)

    def tail(self, eta: Array, *shape: Array) -> Tail:
        return self.law.tail(eta, self.scale.value, *shape)

    def time_at(self, cumhaz: Array, eta: Array, *shape: Array) -> Array:
        return self.law.time_at(cumhaz, eta, self.scale.value, *shape)

    def start(self, scales: Scales) -> list[float]:
        return [scales.log_mean, *[0.0] * len(self.shapes)]

    def change_of_eta(self, log_unit: float, *shape: Array) -> Array | float:
        return log_unit


class Piecewise(Law):
    """A constant hazard between the breaks. Each shape is a log ratio to the first piece."""

    title = "Piecewise exponential"
    contains = ("exponential",)

    def __init__(self, breaks: Sequence[float]) -> None:
        self.kinks, self.pieces = breaks, list(pairwise([0.0, *breaks, np.inf]))
        self.labels = [f"({low:g}, {high:g}]" for low, high in self.pieces]
        self.shapes = tuple(f"log_ratio{label}" for label in self.labels[1:])

    def log_hazard(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        piece = np.searchsorted(self.kinks, time * (1 - 1e-12))
        return sum((ratio * (1.0 * (piece == k + 1)) for k, ratio in enumerate(shape)), eta)

    def cumhaz(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        exposures = (np.clip(time, low, high) - low for low, high in self.pieces)
        return eta.exp() * sum(
            (r.exp() * e for r, e in zip((Jet(0.0), *shape), exposures)), Jet(0.0)
        )

    def textbook(self, eta: Jet, *shape: Jet) -> dict[str, Jet]:
        return {
            f"rate{label}": (eta + ratio).exp() for label, ratio in zip(self.labels, (0.0, *shape))
        }

    def tail(self, eta: Array, *shape: Array) -> Tail:
        return Tail(1.0)

    def in_unit(self, unit: float) -> Law:
        return Piecewise([time / unit for time in self.kinks])


class _Line(Law):
    """link(S) = eta + gamma1 log t + ..., for the link that makes ``errors`` the law of that
    sum."""

    in_log_time = True
    shapes: tuple[str, ...] = ("gamma1",)

    def __init__(self, errors: LogLinear) -> None:
        self.errors = errors

    def basis(self, z: Array) -> list[tuple[Array, Array | float]]:
        """Each function of z = log t, with its slope."""
        return [(z, 1.0)]

    def _link(self, time: Array, eta: Jet, shape: Sequence[Jet]) -> tuple[Jet, Jet]:
        terms = [
            (gamma * value, gamma * slope)
            for gamma, (value, slope) in zip(shape, self.basis(np.log(time)))
        ]
        return sum((value for value, _ in terms), eta), sum((slope for _, slope in terms), Jet(0.0))

    def log_hazard(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        link, slope = self._link(time, eta, shape)
        return link.apply(self.errors.error_log_hazard) + slope.log() - np.log(time)

    def cumhaz(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        return self._link(time, eta, shape)[0].apply(self.errors.error_cumhaz)

    def textbook(self, eta: Jet, *shape: Jet) -> dict[str, Jet]:
        return {f"gamma{k}": gamma for k, gamma in enumerate((eta, *shape))}

    def tail(self, eta: Array, *shape: Array) -> Tail:
        """Beyond the last knot, the link is a straight line in log time."""
        far = np.array(np.finfo(float).maxexp, dtype=float)  # past the log of any time
        slope = sum(gamma * derivative for gamma, (_, derivative) in zip(shape, self.basis(far)))
        return self.errors.error_tail(np.asarray(slope)).where(
            np.greater(slope, 0), SLOWER_THAN_LOG
        )

    def start(self, scales: Scales) -> list[float]:
        return [scales.log_rate, 1.0]

    def change_of_eta(self, log_unit: float, *shape: Array) -> Array | float:
        return -shape[0] * log_unit


SPLINE_SCALES = {
    "hazard": ("weibull", WeibullAFT()),
    "odds": ("loglogistic", LogLogistic()),
    "normal": ("lognormal", LogNormal()),
}


class Spline(_Line):
    """Royston and Parmar's natural cubic spline in log time, in their own basis."""

    def __init__(self, knots: Sequence[float], scale: str) -> None:
        """``knots`` are in log time, and include the two at the ends."""
        simplest, errors = SPLINE_SCALES[scale]
        super().__init__(errors)
        self.scale = scale
        self.knots, self.title = knots, f"Royston-Parmar, {scale}"
        self.shapes, self.easier = (
            tuple(f"gamma{k}" for k in range(1, len(knots))),
            (_Line(errors),),
        )
        self.contains = (simplest, *["exponential"] * (scale == "hazard"))

    def basis(self, z: Array) -> list[tuple[Array, Array | float]]:
        (low, *inner, high), columns = self.knots, super().basis(z)
        inside = np.minimum(z, high)  # beyond the last knot the cubes would cancel
        for knot in inner:
            share = (high - knot) / (high - low)
            gaps = [(sign, np.maximum(inside - k, 0)) for sign, k in ((1, knot), (-share, low))]
            slope = 3 * sum(sign * gap**2 for sign, gap in gaps)
            columns.append((sum(sign * gap**3 for sign, gap in gaps) + slope * (z - inside), slope))
        return columns

    def spans(self, longest_time: float) -> list[float]:
        return [5.0, *(float(abs(value)) for value, _ in self.basis(np.array(self.knots[-1]))[1:])]

    def in_unit(self, unit: float) -> Law:
        return Spline([knot - np.log(unit) for knot in self.knots], self.scale)

    def from_easier(self, easier: Law, shapes: Array, scales: Scales) -> Array:
        return np.pad(shapes, ((0, len(self.shapes) - 1), (0, 0)))

    def falls_at(self, shapes: Array) -> Array:
        """The times of a fine grid at which the hazard is negative."""
        z = np.linspace(self.knots[0], self.knots[-1], 1000)
        return np.exp(
            z[sum(gamma * slope for gamma, (_, slope) in zip(shapes, self.basis(z))) + 0 * z < 0]
        )


class Marginal(Law):
    """A law, averaged over heterogeneity. The mixing's variables follow its shapes."""

    def __init__(self, law: Law, mixing: Mixing) -> None:
        self.law, self.mixing, self.title = law, mixing, law.title
        self.in_log_time, self.kinks, self.origin = law.in_log_time, law.kinks, law.origin

    def _moment(self, d: int, time: Array, eta: Jet, shape: Sequence[Jet]) -> Jet:
        own = len(self.law.shapes)
        return self.mixing.log_moment(
            np.array(d), self.law.between(None, time, eta, *shape[:own]), shape[own:]
        )

    def cumhaz(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        return -self._moment(0, time, eta, shape)

    def log_hazard(self, time: Array, eta: Jet, *shape: Jet) -> Jet:
        own = self.law.log_hazard(time, eta, *shape[: len(self.law.shapes)])
        return own + self._moment(1, time, eta, shape) - self._moment(0, time, eta, shape)

    def tail(self, eta: Array, *shape: Array) -> Tail:
        n_shapes = len(self.law.shapes)
        return self.mixing.tail(self.law.tail(eta, *shape[:n_shapes]), shape[n_shapes:])


DISTS = {"aft": [*LAWS["aft"], "gengamma"], "ph": [*LAWS["ph"], "piecewise", "spline"]}


@lru_cache(maxsize=64)
def law_of(name: LawName, mixing: MixingName = NO_MIXING) -> Law:
    family, dist, *options = name
    if mixing != NO_MIXING:
        return Marginal(law_of(name), mixing_of(mixing))
    if dist in ("piecewise", "spline"):
        return Piecewise(*options) if dist == "piecewise" else Spline(*options)
    law = GeneralizedGamma() if dist == "gengamma" else LAWS[family][dist]
    return FixedScale(law, *options) if options else law
