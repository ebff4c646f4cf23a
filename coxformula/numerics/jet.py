"""Arrays that carry their first and second derivatives through the chain rule.

A law is then written once, as its hazard, and its exact score and Hessian follow.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from coxformula.common.types import Array

Number = Array | float
Smoothed = tuple[Number, Number, Number]  # a function's value and two derivatives
Smooth = Callable[[Array], Smoothed]


class Jet:
    """``first[i]`` and ``second[i, j]``, for i <= j, leave out what is zero."""

    __array_ufunc__ = None  # makes `array * jet` come here

    def __init__(
        self,
        value: Any,
        first: dict[int, Any] | None = None,
        second: dict[tuple[int, int], Any] | None = None,
    ) -> None:
        self.value, self.first, self.second = value, first or {}, second or {}

    @classmethod
    def variables(cls, values: Sequence[Any], differentiate: bool = True) -> list[Jet]:
        return [cls(value, {i: 1.0} if differentiate else {}) for i, value in enumerate(values)]

    def __add__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        first, second = _sum(self.first, other.first), _sum(self.second, other.second)
        return Jet(self.value + other.value, first, second)

    def __mul__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value * other, _times(self.first, other), _times(self.second, other))
        first = _sum(_times(self.first, other.value), _times(other.first, self.value))
        second = _sum(_times(self.second, other.value), _times(other.second, self.value))
        for i, mine in self.first.items():
            for j, theirs in other.first.items():
                second = _sum(second, {(min(i, j), max(i, j)): mine * theirs * (1 + (i == j))})
        return Jet(self.value * other.value, first, second)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Jet:
        return self * -1.0

    def __sub__(self, other: Any) -> Jet:
        return self + -other

    def __rsub__(self, other: Any) -> Jet:
        return -self + other

    def apply(self, function: Smooth) -> Jet:
        value, slope, curvature = function(self.value)
        bent = _times(self.first, curvature)
        outer = {(i, j): bent[i] * d for i in bent for j, d in self.first.items() if i <= j}
        return Jet(value, _times(self.first, slope), _sum(_times(self.second, slope), outer))

    def exp(self) -> Jet:
        return self.apply(lambda x: (np.exp(x),) * 3)

    def log(self) -> Jet:
        return self.apply(lambda x: (np.log(x), 1 / x, -1 / x**2))

    def power(self, exponent: float) -> Jet:
        return (self.log() * exponent).exp()

    def softplus(self) -> Jet:
        """log(1 + exp(x))."""
        return self.apply(lambda x: (np.logaddexp(0, x), expit(x), expit(x) * expit(-x)))

    def log_failure(self) -> Jet:
        """log(1 - exp(-x)): the log probability of an event, for a cumulative hazard."""

        def function(x: Array) -> Smoothed:
            odds = 1 / np.expm1(x)
            return np.log(-np.expm1(-x)), odds, -odds * (1 + odds)

        return self.apply(function)

    def where(self, keep: Array) -> Jet:
        """Zero where not kept, even if the value there is not finite."""
        first = {key: np.where(keep, part, 0) for key, part in self.first.items()}
        second = {key: np.where(keep, part, 0) for key, part in self.second.items()}
        return Jet(np.where(keep, self.value, 0), first, second)

    def gradient(self, n_variables: int) -> Array:
        """The first derivatives, along a new last axis."""
        parts = np.broadcast_arrays(
            self.value, *(self.first.get(i, 0.0) for i in range(n_variables))
        )
        return np.stack(parts[1:], axis=-1)


def log_sum_exp(parts: Sequence[Jet]) -> Jet:
    top = np.max(np.broadcast_arrays(*(part.value for part in parts)), axis=0)
    return sum(((part - top).exp() for part in parts), Jet(0.0)).log() + top


def near_zero(
    x: Array, series: np.polynomial.Polynomial, closed: Smooth, radius: float
) -> Smoothed:
    """A function whose closed form cancels near zero, where its series takes over."""
    is_near = np.abs(x) < radius
    small, far = np.where(is_near, x, 0.0), closed(np.where(is_near, 1.0, x))
    value, slope, curvature = (np.where(is_near, series.deriv(k)(small), far[k]) for k in range(3))
    return value, slope, curvature


def _sum(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    return first | {
        key: first[key] + part if key in first else part for key, part in second.items()
    }


def _times(parts: dict[Any, Any], factor: Any) -> dict[Any, Any]:
    return {key: part * factor for key, part in parts.items()}
