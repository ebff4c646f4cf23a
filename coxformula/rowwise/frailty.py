"""Unobserved heterogeneity: a factor u on the hazard, with its law. A cure is a mass at u = 0.

A row, or a group that shares one u, with d exact events and the cumulative hazard H has the
likelihood prod(h) E[u^d exp(-u H)]. So a law of u supplies just that moment. Censoring and late
entry are written here once, for every law of time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.jet import Jet, Smoothed, log_sum_exp, near_zero
from coxformula.rowwise.tails import SLOWER_THAN_LOG, Tail


@dataclass
class Terms:
    """What a law of time says of each row, at u = 1."""

    log_hazard: Jet  # at an exact event; zero for the other rows
    survived: Jet  # the hazard over the time that the row is known to survive
    is_exact: Array
    failing: Jet | None  # the hazard over the interval that holds the event
    is_failing: Array

    def loglike(self) -> Jet:
        total = self.log_hazard - self.survived
        return (
            total
            if self.failing is None
            else total + self.failing.log_failure().where(self.is_failing)
        )

    def scaled(self, log_u: Jet) -> Terms:
        u = log_u.exp()
        failing = None if self.failing is None else self.failing * u
        return Terms(
            self.log_hazard + log_u * (1.0 * self.is_exact),
            self.survived * u,
            self.is_exact,
            failing,
            self.is_failing,
        )


class Counts(NamedTuple):
    """Of the events of each row or group."""

    exact: Array
    failing: Array


class Mixing:
    """No heterogeneity; and the steps that the others share."""

    title = ""
    names: tuple[str, ...] = ()
    bounded: tuple[str, ...] = ()
    starts: Sequence[Sequence[float]] = ((),)

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        """log E[u^d exp(-u cumhaz)]."""
        return -cumhaz

    def tail(self, given: Tail, params: Sequence[Array]) -> Tail:
        """Of the marginal cumulative hazard, from the one at u = 1."""
        return given

    def row_sums(self, terms: Terms, before: Jet, ranks: Array, params: Sequence[Jet]) -> list[Jet]:
        """What adds up over a group's rows. ``ranks`` numbers its events in intervals from 1."""
        each = range(1, ranks.max(initial=0) + 1)
        failing = [] if terms.failing is None else [terms.failing.where(ranks == k) for k in each]
        return [terms.log_hazard, before + terms.survived, *failing]

    def log_joint(
        self, sums: Sequence[Jet], counts: Counts, params: Sequence[Jet], power: int = 0
    ) -> Jet:
        """The log probability of the group's history, weighted by u to that power."""

        def up_to(k: int, cumhaz: Jet) -> Jet:
            """With the first k intervals: surviving to the start of each, and not to its end."""
            if k == 0:
                return self.log_moment(counts.exact + power, cumhaz, params)
            reached = up_to(k - 1, cumhaz)
            return reached + (reached - up_to(k - 1, cumhaz + sums[k + 1])).log_failure().where(
                counts.failing >= k
            )

        return sums[0] + up_to(len(sums) - 2, sums[1])

    def loglike(
        self, sums: Sequence[Jet], before: Jet, counts: Counts, params: Sequence[Jet]
    ) -> Jet:
        """Given survival to each subject's entry."""
        joint = self.log_joint(sums, counts, params)
        return (
            joint - self.log_moment(np.zeros((), int), before, params)
            if np.any(before.value)
            else joint
        )


class _UnitMean(Mixing):
    def __init__(self, variance: float | None) -> None:
        """``variance`` is None if it is to be estimated."""
        self.variance = variance
        if variance is None:
            self.names = self.bounded = ("frailty_variance",)
            self.starts = (0.0,), (1.0,)

    def _variance(self, params: Sequence[Jet]) -> Jet:
        return params[0] if self.variance is None else Jet(self.variance)


_LOG_SERIES = np.polynomial.Polynomial([(-1) ** k / (k + 1) for k in range(12)])


def _log_ratio(x: Array) -> Smoothed:
    """log(1 + x) / x."""
    value = np.log1p(x) / x
    slope = (1 / (1 + x) - value) / x
    return value, slope, (-1 / (1 + x) ** 2 - 2 * slope) / x


class Gamma(_UnitMean):
    """E[u^d exp(-u H)] = (1 + v H)^(-1/v - d) times the product of 1 + j v for j below d."""

    title = "Gamma"

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        v, j = self._variance(params), np.arange(np.max(d))
        spread = v * cumhaz
        moment = -spread.apply(lambda x: near_zero(x, _LOG_SERIES, _log_ratio, 0.02)) * (
            cumhaz + spread * (1.0 * d)
        )
        if len(j) < 2:
            return moment
        value = np.ravel(v.value)[0]  # it is the same for all groups
        terms = np.log1p(j * value), j / (1 + j * value), -((j / (1 + j * value)) ** 2)
        log, slope, curvature = (np.append(0, term.cumsum())[d] for term in terms)
        return moment + v.apply(lambda _: (log, slope, curvature))

    def tail(self, given: Tail, params: Sequence[Array]) -> Tail:
        """The marginal cumulative hazard is about log(H) / v."""
        v = np.asarray(params[0] if self.variance is None else self.variance)
        like_pareto = Tail(0.0, 1.0, given.power / v)
        from_power = like_pareto.where(np.greater(given.power, 0), SLOWER_THAN_LOG)
        mixed = Tail(1.0).where(np.isinf(given.power), from_power)
        return mixed.where(v > 0, given)


class InverseGaussian(_UnitMean):
    """With q^2 = 1 + 2 v H, the moment is exp(-2 H / (1 + q)) q^-d y(v / q), for the Bessel
    polynomial y of degree d - 1."""

    title = "Inverse Gaussian"

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        v = self._variance(params)
        log_q = (v * cumhaz * 2.0 + 1.0).log() * 0.5
        moment = cumhaz * -2.0 * (log_q.exp() + 1.0).power(-1) - log_q * (1.0 * d)
        return (
            moment
            if np.max(d) < 2
            else moment + (v * (-log_q).exp()).apply(partial(_log_bessel, d - 1))
        )

    def tail(self, given: Tail, params: Sequence[Array]) -> Tail:
        """The marginal cumulative hazard is about the square root of 2 H / v."""
        v = np.asarray(params[0] if self.variance is None else self.variance)
        root = Tail(given.power / 2, given.log_power / 2, np.sqrt(2 * given.rate / v))
        return root.where(v > 0, given)


def _log_bessel(degree: Array, x: Array) -> Smoothed:
    """From the ratios of successive polynomials: r[n] = (2n - 1) x + 1 / r[n - 1]."""
    (variable,), total, log_ratio = Jet.variables([x]), Jet(0.0), Jet(0.0)
    for n in range(1, np.max(degree) + 1):
        log_ratio = (variable * (2.0 * n - 1) + (-log_ratio).exp()).log()
        total = total + log_ratio.where(degree >= n)
    return total.value, total.first[0], total.second[0, 0]


class MassPoints(Mixing):
    """Heckman and Singer. The first point is u = 1; each other has its log u, and its log odds."""

    title = "Mass points"

    def __init__(self, n_points: int) -> None:
        others = np.arange(1, n_points)
        self.names = tuple(
            f"{name}[{k + 1}]" for name in ("log_frailty", "log_odds") for k in others
        )
        shapes = ((1, 0), (2, -1.5), (2, 1.5), (4, 1), (3, -3), (4, 3))
        self.starts = [
            [*gap * others / others[-1] ** 0.5, *tilt * others / others[-1]] for gap, tilt in shapes
        ]

    def points(self, params: Sequence[Jet]) -> list[tuple[Jet, Jet]]:
        """The log of each u, and of its probability."""
        half = len(params) // 2
        total = log_sum_exp([Jet(0.0), *params[half:]])
        return [(Jet(0.0), -total), *((u, odds - total) for u, odds in zip(params, params[half:]))]

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        return log_sum_exp(
            [share + u * (1.0 * d) - u.exp() * cumhaz for u, share in self.points(params)]
        )

    def tail(self, given: Tail, params: Sequence[Array]) -> Tail:
        """In the end only the type with the lowest hazard is left."""
        lowest = np.min(params[: len(params) // 2], axis=0).clip(max=0)
        return given._replace(rate=given.rate * np.exp(lowest))

    def row_sums(self, terms: Terms, before: Jet, ranks: Array, params: Sequence[Jet]) -> list[Jet]:
        return [terms.scaled(u).loglike() - u.exp() * before for u, _ in self.points(params)]

    def log_joint(
        self, sums: Sequence[Jet], counts: Counts, params: Sequence[Jet], power: int = 0
    ) -> Jet:
        return log_sum_exp(
            [share + u * float(power) + own for (u, share), own in zip(self.points(params), sums)]
        )


class Known(Mixing):
    """For predictions at a given log u."""

    names = ("log_frailty",)

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        return params[0] * (1.0 * d) - params[0].exp() * cumhaz

    def tail(self, given: Tail, params: Sequence[Array]) -> Tail:
        return given._replace(rate=given.rate * np.exp(params[0]))


class Cured(Mixing):
    """The last variable is the log odds of u = 0. The others have the inner law."""

    def __init__(self, inner: Mixing) -> None:
        self.inner, self.names, self.bounded, self.starts = (
            inner,
            inner.names,
            inner.bounded,
            inner.starts,
        )

    def _with_cured(self, susceptible: Jet, may_be_cured: Array, log_odds: Jet) -> Jet:
        either = log_sum_exp([log_odds, susceptible]).where(may_be_cured)
        return either + susceptible.where(~may_be_cured) - log_odds.softplus()

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        return self._with_cured(
            self.inner.log_moment(d, cumhaz, params[:-1]), np.asarray(d == 0), params[-1]
        )

    def tail(self, given: Tail, params: Sequence[Array]) -> Tail:
        return SLOWER_THAN_LOG

    def row_sums(self, terms: Terms, before: Jet, ranks: Array, params: Sequence[Jet]) -> list[Jet]:
        return self.inner.row_sums(terms, before, ranks, params[:-1])

    def log_joint(
        self, sums: Sequence[Jet], counts: Counts, params: Sequence[Jet], power: int = 0
    ) -> Jet:
        joint = self.inner.log_joint(sums, counts, params[:-1], power)
        return self._with_cured(joint, counts.exact + counts.failing + power == 0, params[-1])


MixingName = tuple[str, Any, bool]  # the law, its variance or points, and whether some are cured
NO_MIXING: MixingName = ("none", None, False)


def mixing_of(name: MixingName) -> Mixing:
    law, option, has_cure = name
    kinds: dict[str, Callable[[Any], Mixing]] = {
        "gamma": Gamma,
        "invgauss": InverseGaussian,
        "discrete": MassPoints,
    }
    inner = kinds[law](option) if law in kinds else Known() if law == "known" else Mixing()
    return Cured(inner) if has_cure else inner
