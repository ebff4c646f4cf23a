"""The Gompertz hazard exp(eta + alpha t), and Makeham's, exp(eta) (c + exp(alpha t)).

In the textbook form a + b exp(alpha t), b is exp(eta), and a is b c.
"""

from __future__ import annotations

from math import factorial

import numpy as np
from scipy import special

from coxformula.common.messages import format_values
from coxformula.common.types import Array
from coxformula.inference.parameters import IntervalScale, Parameter
from coxformula.numerics.jet import Jet, ValueAndDerivatives, with_series_near_zero
from coxformula.parametric.distributions.base import Distribution, NaturalParameter, StartingSummary
from coxformula.rowwise.tails import SLOWER_THAN_LOG, Tail

_ALPHA = Parameter("alpha", is_per_unit_time=True)


class Gompertz(Distribution):
    """h(t) = exp(eta + alpha t). With a negative alpha, some never fail."""

    title = "Gompertz"
    ancillary = (_ALPHA,)
    special_cases = ("exponential",)

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        (alpha,) = ancillary
        return eta + alpha * time

    def cumhaz_between(self, start: Array | None, stop: Array, eta: Jet, *ancillary: Jet) -> Jet:
        """h(start) (exp(alpha length) - 1) / alpha, in a form that holds at alpha = 0."""
        (alpha,) = ancillary
        length = stop if start is None else stop - start
        log_hazard_at_start = eta if start is None else eta + alpha * start
        log_mean_hazard = log_hazard_at_start + (alpha * length).apply(_log_mean_growth)
        return log_mean_hazard.exp() * length

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        (alpha,) = ancillary
        return [
            NaturalParameter("b", eta.exp(), IntervalScale.LOG),
            NaturalParameter("alpha", alpha, IntervalScale.IDENTITY),
        ]

    def tail(self, eta: Array, *ancillary: Array) -> Tail:
        (alpha,) = ancillary
        unbounded = Tail(power=np.where(alpha > 0, np.inf, 1.0))
        return unbounded.where(alpha >= 0, SLOWER_THAN_LOG)


_GOMPERTZ = Gompertz()
# The series of log((exp(x) - 1) / x) about 0, from the Bernoulli numbers.
_BERNOULLI = special.bernoulli(12)
_GROWTH_SERIES = np.polynomial.Polynomial(
    [0, 0.5] + [_BERNOULLI[k] / (k * factorial(k)) for k in range(2, len(_BERNOULLI))]
)


def _log_mean_growth(x: Array) -> ValueAndDerivatives:
    """log((exp(x) - 1) / x), the log of the mean of exp over (0, x); and its two derivatives."""

    def closed_form(x: Array) -> ValueAndDerivatives:
        # In terms of |x|, so that nothing overflows.
        size = np.abs(x)
        rest = -np.expm1(-size)
        odds = np.exp(-size) / rest
        value = np.maximum(x, 0) + np.log(rest / size)
        slope = np.where(x > 0, 1 + odds - 1 / size, 1 / size - odds)
        curvature = 1 / size**2 - odds / rest
        return value, slope, curvature

    return with_series_near_zero(x, _GROWTH_SERIES, closed_form, 0.25)


def _makeham_log_hazard(time: Array, eta: Jet, alpha: Jet, c: Jet) -> Jet:
    growth = alpha * time
    shift = np.maximum(growth.value, 0)  # so that the exponential does not overflow
    return eta + shift + (c * np.exp(-shift) + (growth - shift).exp()).log()


def _makeham_cumhaz(start: Array | None, stop: Array, eta: Jet, alpha: Jet, c: Jet) -> Jet:
    length = stop if start is None else stop - start
    return eta.exp() * c * length + _GOMPERTZ.cumhaz_between(start, stop, eta, alpha)


class _MakehamInLogs(Distribution):
    """With log c as the parameter. The likelihood's ridge is then straight, so this comes first."""

    ancillary = (_ALPHA, Parameter("log_ratio"))
    start_from = (_GOMPERTZ,)

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        alpha, log_c = ancillary
        return _makeham_log_hazard(time, eta, alpha, log_c.exp())

    def cumhaz_between(self, start: Array | None, stop: Array, eta: Jet, *ancillary: Jet) -> Jet:
        alpha, log_c = ancillary
        return _makeham_cumhaz(start, stop, eta, alpha, log_c.exp())

    def starting_values_from(
        self,
        simpler: Distribution,
        simpler_ancillary: Array,
        summary: StartingSummary,
    ) -> Array:
        """The constant starts well below the lowest Gompertz hazard among the events."""
        (alpha,) = simpler_ancillary
        lowest = np.minimum(alpha * summary.early, alpha * summary.late)
        return np.array([alpha, lowest - 2])


class GompertzMakeham(Distribution):
    """h(t) = exp(eta) (c + exp(alpha t)), with c at least 0."""

    title = "Gompertz-Makeham"
    ancillary = (_ALPHA, Parameter("makeham_ratio", lower=0.0))
    special_cases = ("exponential", "gompertz")
    start_from = (_MakehamInLogs(),)

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        return _makeham_log_hazard(time, eta, *ancillary)

    def cumhaz_between(self, start: Array | None, stop: Array, eta: Jet, *ancillary: Jet) -> Jet:
        return _makeham_cumhaz(start, stop, eta, *ancillary)

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        alpha, c = ancillary
        constant = NaturalParameter("a", eta.exp() * c, IntervalScale.LOG)
        return [constant, *_GOMPERTZ.natural_params(eta, alpha)]

    def tail(self, eta: Array, *ancillary: Array) -> Tail:
        alpha, c = ancillary
        only_constant_remains = (alpha < 0) & (c > 0)
        return Tail(power=1.0).where(only_constant_remains, _GOMPERTZ.tail(eta, alpha))

    def starting_values_from(
        self,
        simpler: Distribution,
        simpler_ancillary: Array,
        summary: StartingSummary,
    ) -> Array:
        alpha, log_c = simpler_ancillary
        return np.array([alpha, np.exp(log_c)])

    def changes_for_delta_method(
        self, ancillary: Array, changes: Array, changes_in_eta: Array
    ) -> Array:
        """The change in c that gives each refit's own constant a = exp(eta) c, to the first order.

        The data fix a far better than eta or c, so the refits lie along a curved ridge in those.
        To the first order, da = exp(eta) (dc + c d eta), which is solved here for dc.
        """
        _, c = ancillary
        refitted_c = c + changes[:, 1]
        change_in_a = np.exp(changes_in_eta) * refitted_c - c  # in units of exp(eta)
        return np.stack([changes[:, 0], change_in_a - c * changes_in_eta], axis=1)

    def notes_on_estimates(self, ancillary: Array, at_bound: list[str]) -> list[str]:
        if at_bound:
            return [
                f"The Makeham constant is at its bound of zero ({format_values(at_bound)}): the "
                "fit is the Gompertz distribution's, and the other standard errors hold the "
                "constant fixed."
            ]
        alpha, _ = ancillary
        if np.any(alpha < 0):
            return [
                "With a negative alpha this distribution can have several maxima. Try other "
                "start_params."
            ]
        return []
