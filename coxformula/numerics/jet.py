"""Forward automatic differentiation, to the second order.

A ``Jet`` is an array with its first and second derivatives in a few variables. With subscripts for
derivatives in the variables i and j, arithmetic follows the product rule and the chain rule:

    (u v)_i = u_i v + v_i u         (u v)_ij = u_ij v + v_ij u + u_i v_j + u_j v_i
    f(u)_i  = u_i f'(u)             f(u)_ij  = u_ij f'(u) + u_i f''(u) u_j

So a distribution is written once, as its hazard, and its exact score and Hessian follow.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy.special import expit

from coxformula.common.types import Array

_Key = TypeVar("_Key")

Number = Array | float
ValueAndDerivatives = tuple[Number, Number, Number]  # f(x), f'(x) and f''(x)
TwiceDifferentiable = Callable[[Array], ValueAndDerivatives]


class Jet:
    """A value with its first and second derivatives in variables that are numbered from 0.

    The value and the derivatives are numbers, or arrays that broadcast against each other.

    Attributes
    ----------
    value : float or ndarray
    first : dict
        ``first[i]`` is the derivative in variable i. One that is absent is zero.
    second : dict
        ``second[i, j]``, for i <= j, is the second derivative. One that is absent is zero.
    """

    __array_ufunc__ = None  # makes NumPy hand `array * jet` to __rmul__

    def __init__(
        self,
        value: Any,
        first: dict[int, Any] | None = None,
        second: dict[tuple[int, int], Any] | None = None,
    ) -> None:
        self.value = value
        self.first = {} if first is None else first
        self.second = {} if second is None else second

    @classmethod
    def variables(cls, values: Sequence[Any], differentiate: bool = True) -> list[Jet]:
        """The independent variables 0, 1, ... at these values.

        Without ``differentiate`` they are constants, so that only values are computed.
        """
        if not differentiate:
            return [cls(value) for value in values]
        return [cls(value, {i: 1.0}) for i, value in enumerate(values)]

    def __add__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        first = _add(self.first, other.first)
        second = _add(self.second, other.second)
        return Jet(self.value + other.value, first, second)

    def __mul__(self, other: Any) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value * other, _scale(self.first, other), _scale(self.second, other))

        first = _add(_scale(self.first, other.value), _scale(other.first, self.value))
        second = _add(_scale(self.second, other.value), _scale(other.second, self.value))
        for i, u_i in self.first.items():
            for j, v_j in other.first.items():
                # The loops reach u_i v_j and u_j v_i in turn, except where they are the same.
                n_terms = 2 if i == j else 1
                pair = (min(i, j), max(i, j))
                second = _add(second, {pair: u_i * v_j * n_terms})
        return Jet(self.value * other.value, first, second)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Jet:
        return self * -1.0

    def __sub__(self, other: Any) -> Jet:
        return self + -other

    def __rsub__(self, other: Any) -> Jet:
        return -self + other

    def apply(self, function: TwiceDifferentiable) -> Jet:
        """The jet of f(u), for a ``function`` that returns f(x), f'(x) and f''(x)."""
        value, slope, curvature = function(self.value)

        first_times_curvature = _scale(self.first, curvature)
        curvature_terms = {}
        for i in self.first:
            for j, u_j in self.first.items():
                if i <= j:
                    curvature_terms[i, j] = first_times_curvature[i] * u_j

        second = _add(_scale(self.second, slope), curvature_terms)
        return Jet(value, _scale(self.first, slope), second)

    def exp(self) -> Jet:
        return self.apply(_exp)

    def log(self) -> Jet:
        return self.apply(_log)

    def power(self, exponent: float) -> Jet:
        """A power of a positive value."""
        return (self.log() * exponent).exp()

    def softplus(self) -> Jet:
        """The function log(1 + exp(x)), without overflow."""
        return self.apply(_softplus)

    def log_event_probability(self) -> Jet:
        """The log probability of an event, log(1 - exp(-H)), where this jet is H."""
        return self.apply(_log_failure)

    def zero_unless(self, keep: Array) -> Jet:
        """This jet where ``keep`` is true, and elsewhere zero, even if it is not finite there."""
        first = {i: np.where(keep, derivative, 0) for i, derivative in self.first.items()}
        second = {ij: np.where(keep, derivative, 0) for ij, derivative in self.second.items()}
        return Jet(np.where(keep, self.value, 0), first, second)

    def gradient(self, n_variables: int) -> Array:
        """The first derivatives as one array, shape (*value.shape, n_variables)."""
        derivatives = [self.first.get(i, 0.0) for i in range(n_variables)]
        _, *columns = np.broadcast_arrays(self.value, *derivatives)
        return np.stack(columns, axis=-1)


def log_sum_exp(parts: Sequence[Jet]) -> Jet:
    """The log of the sum of the parts' exponentials, without overflow."""
    values = [part.value for part in parts]
    largest = np.max(np.broadcast_arrays(*values), axis=0)
    exponentials = ((part - largest).exp() for part in parts)
    return sum(exponentials, start=Jet(0.0)).log() + largest


def with_series_near_zero(
    x: Array, series: np.polynomial.Polynomial, closed: TwiceDifferentiable, radius: float
) -> ValueAndDerivatives:
    """The value and two derivatives of a function whose closed form loses digits near zero.

    They come from the Taylor ``series`` where ``abs(x) < radius``, and elsewhere from ``closed``.
    """
    is_near = np.abs(x) < radius
    # Each form gets a harmless argument where it is not used.
    small_x = np.where(is_near, x, 0.0)
    value, slope, curvature = closed(np.where(is_near, 1.0, x))
    return (
        np.where(is_near, series(small_x), value),
        np.where(is_near, series.deriv(1)(small_x), slope),
        np.where(is_near, series.deriv(2)(small_x), curvature),
    )


def _exp(x: Array) -> ValueAndDerivatives:
    value = np.exp(x)
    return value, value, value


def _log(x: Array) -> ValueAndDerivatives:
    return np.log(x), 1 / x, -1 / x**2


def _softplus(x: Array) -> ValueAndDerivatives:
    slope = expit(x)
    return np.logaddexp(0, x), slope, slope * expit(-x)


def _log_failure(x: Array) -> ValueAndDerivatives:
    survival_odds = 1 / np.expm1(x)
    return np.log(-np.expm1(-x)), survival_odds, -survival_odds * (1 + survival_odds)


def _add(left: dict[_Key, Any], right: dict[_Key, Any]) -> dict[_Key, Any]:
    """The sum of two sets of derivatives, in which an absent key stands for zero."""
    total = dict(left)
    for key, derivative in right.items():
        total[key] = left[key] + derivative if key in left else derivative
    return total


def _scale(derivatives: dict[_Key, Any], factor: Number) -> dict[_Key, Any]:
    return {key: derivative * factor for key, derivative in derivatives.items()}
