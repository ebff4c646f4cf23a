"""Unobserved heterogeneity: a frailty u that multiplies the hazard. A cure is a mass at u = 0.

A group of rows shares one u. With d exact events, the cumulative hazard H from the origin, and the
part H0 of it that lies before the subjects' entries, the group's log-likelihood is

    sum of log h  +  log E[u^d exp(-u H)]  -  log E[exp(-u H0)].

So a frailty distribution supplies just that moment (Hougaard, 2000). An event in an interval with
the cumulative hazard D turns the moment M(H) into the difference M(H) - M(H + D).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.parameters import Parameter, Role
from coxformula.numerics.jet import Jet, ValueAndDerivatives, log_sum_exp, with_series_near_zero
from coxformula.rowwise.contributions import Contributions
from coxformula.rowwise.tails import SLOWER_THAN_LOG, Tail
from coxformula.storage import storable


class EventCounts(NamedTuple):
    """The number of events of each group: at exact times, and within intervals."""

    exact: Array
    interval: Array


class FrailtyDistribution:
    """The distribution of u. In its methods, ``params`` are the values of its ``parameters``."""

    title: ClassVar[str] = ""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    @property
    def starts(self) -> Sequence[Sequence[float]]:
        """The values of the parameters from which the search for the maximum starts."""
        return [()]

    @property
    def is_discrete(self) -> bool:
        """Whether the likelihood is a sum over types, which takes any number of intervals."""
        return False

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        """log E[u^d exp(-u cumhaz)]."""
        raise NotImplementedError

    def tail(self, conditional: Tail, params: Sequence[Array]) -> Tail:
        """The tail of the marginal cumulative hazard, from that at u = 1."""
        raise NotImplementedError

    def additive_parts(
        self,
        contributions: Contributions,
        cumhaz_before_entry: Jet,
        interval_numbers: Array,
        params: Sequence[Jet],
    ) -> list[Jet]:
        """The terms of each row that add up over its group; ``log_joint`` takes their sums.

        They are log h, H, and then a D for each event in an interval. ``interval_numbers`` counts
        those events from 1 within each group, and is 0 for the other rows.
        """
        parts = [contributions.log_hazard, cumhaz_before_entry + contributions.cumhaz]
        if contributions.interval_cumhaz is not None:
            for number in range(1, interval_numbers.max(initial=0) + 1):
                parts.append(contributions.interval_cumhaz.zero_unless(interval_numbers == number))
        return parts

    def log_joint(
        self,
        sums: Sequence[Jet],
        counts: EventCounts,
        params: Sequence[Jet],
        power: int = 0,
    ) -> Jet:
        """log E[u^power * the probability of the group's history, given u]."""
        log_hazards, cumhaz, *interval_cumhazs = sums

        def with_intervals(n_intervals: int, total_cumhaz: Jet) -> Jet:
            """The log moment, with the events of the first so many intervals."""
            if n_intervals == 0:
                return self.log_moment(counts.exact + power, total_cumhaz, params)
            interval_cumhaz = interval_cumhazs[n_intervals - 1]
            reaches_start = with_intervals(n_intervals - 1, total_cumhaz)
            reaches_end = with_intervals(n_intervals - 1, total_cumhaz + interval_cumhaz)
            fails_within = (reaches_start - reaches_end).log_event_probability()
            return reaches_start + fails_within.zero_unless(counts.interval >= n_intervals)

        return log_hazards + with_intervals(len(interval_cumhazs), cumhaz)

    def loglike(
        self,
        sums: Sequence[Jet],
        cumhaz_before_entry: Jet,
        counts: EventCounts,
        params: Sequence[Jet],
    ) -> Jet:
        """Each group's log-likelihood, given that its subjects survive to their entries."""
        log_joint = self.log_joint(sums, counts, params)
        if not np.any(cumhaz_before_entry.value):
            return log_joint
        return log_joint - self.log_moment(np.array(0), cumhaz_before_entry, params)


@storable("no frailty")
@dataclass(frozen=True)
class NoFrailty(FrailtyDistribution):
    """u = 1 for all."""

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        return -cumhaz

    def tail(self, conditional: Tail, params: Sequence[Array]) -> Tail:
        return conditional


NO_FRAILTY = NoFrailty()


@storable("known frailty")
@dataclass(frozen=True)
class KnownFrailty(FrailtyDistribution):
    """For predictions at a given frailty. Its one variable is log u."""

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        log_u = params[0]
        return log_u * d.astype(float) - log_u.exp() * cumhaz

    def tail(self, conditional: Tail, params: Sequence[Array]) -> Tail:
        return conditional._replace(rate=conditional.rate * np.exp(params[0]))


@dataclass(frozen=True)
class _UnitMeanFrailty(FrailtyDistribution):
    """A frailty with the mean 1 and the variance v, which is estimated if it is None."""

    variance: float | None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        if self.variance is not None:
            return ()
        return (Parameter("frailty_variance", Role.FRAILTY_VARIANCE, lower=0.0),)

    @property
    def starts(self) -> Sequence[Sequence[float]]:
        return [(0.0,), (1.0,)] if self.variance is None else [()]

    def _variance(self, params: Sequence[Jet]) -> Jet:
        return params[0] if self.variance is None else Jet(self.variance)

    def _variance_value(self, params: Sequence[Array]) -> Array:
        return np.asarray(params[0] if self.variance is None else self.variance)


@storable("gamma frailty")
@dataclass(frozen=True)
class GammaFrailty(_UnitMeanFrailty):
    """E[u^d exp(-u H)] = (1 + v H)^(-1/v - d) times the product over j < d of (1 + j v)."""

    title = "Gamma"

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        v = self._variance(params)
        # -(1/v + d) log(1 + v H), in a form that holds at v = 0.
        v_cumhaz = v * cumhaz
        log_moment = -v_cumhaz.apply(_log1p_over_x) * (cumhaz + v_cumhaz * d.astype(float))
        if np.max(d) < 2:  # the product is 1
            return log_moment
        return log_moment + v.apply(partial(_log_rising_product, d))

    def tail(self, conditional: Tail, params: Sequence[Array]) -> Tail:
        """The marginal cumulative hazard is about log(H) / v."""
        v = self._variance_value(params)
        like_pareto = Tail(power=0.0, log_power=1.0, rate=conditional.power / v)
        from_power = like_pareto.where(np.greater(conditional.power, 0), SLOWER_THAN_LOG)
        marginal = Tail(power=1.0).where(np.isinf(conditional.power), from_power)
        return marginal.where(v > 0, conditional)


_LOG1P_OVER_X_SERIES = np.polynomial.Polynomial([(-1) ** k / (k + 1) for k in range(12)])


def _log1p_over_x(x: Array) -> ValueAndDerivatives:
    """log(1 + x) / x, and its two derivatives."""

    def closed_form(x: Array) -> ValueAndDerivatives:
        value = np.log1p(x) / x
        slope = (1 / (1 + x) - value) / x
        curvature = (-1 / (1 + x) ** 2 - 2 * slope) / x
        return value, slope, curvature

    return with_series_near_zero(x, _LOG1P_OVER_X_SERIES, closed_form, 0.02)


def _log_rising_product(d: Array, variance: Array) -> ValueAndDerivatives:
    """The sum over j < d of log(1 + j v), and its two derivatives in v."""
    v = np.ravel(variance)[0]  # it is the same for all groups
    j = np.arange(np.max(d))
    slopes = j / (1 + j * v)

    def sum_below_d(terms: Array) -> Array:
        return np.append(0, terms.cumsum())[d]

    return sum_below_d(np.log1p(j * v)), sum_below_d(slopes), sum_below_d(-(slopes**2))


@storable("inverse gaussian frailty")
@dataclass(frozen=True)
class InverseGaussianFrailty(_UnitMeanFrailty):
    """E[u^d exp(-u H)] = exp(-2 H / (1 + q)) q^-d y(v / q), where q^2 = 1 + 2 v H.

    y is the Bessel polynomial of degree d - 1.
    """

    title = "Inverse Gaussian"

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        v = self._variance(params)
        log_q = (v * cumhaz * 2.0 + 1.0).log() * 0.5
        log_moment = cumhaz * -2.0 * (log_q.exp() + 1.0).power(-1) - log_q * d.astype(float)
        if np.max(d) < 2:  # the polynomial is 1
            return log_moment
        v_over_q = v * (-log_q).exp()
        return log_moment + v_over_q.apply(partial(_log_bessel_polynomial, d - 1))

    def tail(self, conditional: Tail, params: Sequence[Array]) -> Tail:
        """The marginal cumulative hazard is about the square root of 2 H / v."""
        v = self._variance_value(params)
        square_root = Tail(
            power=conditional.power / 2,
            log_power=conditional.log_power / 2,
            rate=np.sqrt(2 * conditional.rate / v),
        )
        return square_root.where(v > 0, conditional)


def _log_bessel_polynomial(degree: Array, x: Array) -> ValueAndDerivatives:
    """log y(x), from the ratios of successive polynomials: r[n] = (2n - 1) x + 1 / r[n - 1]."""
    (variable,) = Jet.variables([x])
    log_ratio = Jet(0.0)
    total = Jet(0.0)
    for n in range(1, np.max(degree) + 1):
        log_ratio = (variable * (2.0 * n - 1) + (-log_ratio).exp()).log()
        total = total + log_ratio.zero_unless(degree >= n)
    return total.value, total.first[0], total.second[0, 0]


class MassPoint(NamedTuple):
    log_frailty: Jet
    log_probability: Jet


# The last type's log frailty and log odds at each start. The other types lie in between.
_STARTS_OF_LAST_TYPE = ((1, 0), (2, -1.5), (2, 1.5), (4, 1), (3, -3), (4, 3))


@storable("mass points")
@dataclass(frozen=True)
class MassPoints(FrailtyDistribution):
    """A few types, each with its own u (Heckman and Singer, 1984).

    The first type has u = 1. The parameters are the others' log u, and then their log odds against
    the first.
    """

    n_points: int

    title = "Mass points"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        types = range(2, self.n_points + 1)
        names = [*(f"log_frailty[{k}]" for k in types), *(f"log_odds[{k}]" for k in types)]
        return tuple(Parameter(name, Role.MASS_POINT) for name in names)

    @property
    def starts(self) -> Sequence[Sequence[float]]:
        steps = np.arange(1, self.n_points)
        starts = []
        for log_frailty, log_odds in _STARTS_OF_LAST_TYPE:
            log_frailties = log_frailty * steps / steps[-1] ** 0.5  # further apart for more types
            starts.append([*log_frailties, *(log_odds * steps / steps[-1])])
        return starts

    @property
    def is_discrete(self) -> bool:
        return True

    def points(self, params: Sequence[Jet]) -> list[MassPoint]:
        n_others = self.n_points - 1
        log_frailties = [Jet(0.0), *params[:n_others]]
        log_odds = [Jet(0.0), *params[n_others:]]
        log_total = log_sum_exp(log_odds)
        return [MassPoint(log_u, odds - log_total) for log_u, odds in zip(log_frailties, log_odds)]

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        by_type = [
            log_probability + log_u * d.astype(float) - log_u.exp() * cumhaz
            for log_u, log_probability in self.points(params)
        ]
        return log_sum_exp(by_type)

    def tail(self, conditional: Tail, params: Sequence[Array]) -> Tail:
        """In the end only the type with the lowest hazard is left."""
        lowest_log_u = np.min(params[: self.n_points - 1], axis=0).clip(max=0)
        return conditional._replace(rate=conditional.rate * np.exp(lowest_log_u))

    def additive_parts(
        self,
        contributions: Contributions,
        cumhaz_before_entry: Jet,
        interval_numbers: Array,
        params: Sequence[Jet],
    ) -> list[Jet]:
        """Each row's log-likelihood from the origin, for each type."""
        return [
            contributions.at_frailty(log_u).loglike() - log_u.exp() * cumhaz_before_entry
            for log_u, _ in self.points(params)
        ]

    def log_joint(
        self,
        sums: Sequence[Jet],
        counts: EventCounts,
        params: Sequence[Jet],
        power: int = 0,
    ) -> Jet:
        by_type = [
            point.log_probability + point.log_frailty * float(power) + loglike
            for point, loglike in zip(self.points(params), sums)
        ]
        return log_sum_exp(by_type)


@storable("cured")
@dataclass(frozen=True)
class Cured(FrailtyDistribution):
    """A mixture cure model: u = 0 for the cured, and the others have the frailty ``uncured``.

    The last of ``params`` is each row's log odds of being cured. Its coefficients come from a
    formula, and are not among ``parameters``.
    """

    uncured: FrailtyDistribution

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.uncured.parameters

    @property
    def starts(self) -> Sequence[Sequence[float]]:
        return self.uncured.starts

    @property
    def is_discrete(self) -> bool:
        return self.uncured.is_discrete

    def log_moment(self, d: Array, cumhaz: Jet, params: Sequence[Jet]) -> Jet:
        *uncured_params, log_odds = params
        if_uncured = self.uncured.log_moment(d, cumhaz, uncured_params)
        return _mix_with_cured(if_uncured, log_odds, may_be_cured=np.asarray(d == 0))

    def tail(self, conditional: Tail, params: Sequence[Array]) -> Tail:
        return SLOWER_THAN_LOG

    def additive_parts(
        self,
        contributions: Contributions,
        cumhaz_before_entry: Jet,
        interval_numbers: Array,
        params: Sequence[Jet],
    ) -> list[Jet]:
        return self.uncured.additive_parts(
            contributions,
            cumhaz_before_entry,
            interval_numbers,
            params[:-1],
        )

    def log_joint(
        self,
        sums: Sequence[Jet],
        counts: EventCounts,
        params: Sequence[Jet],
        power: int = 0,
    ) -> Jet:
        *uncured_params, log_odds = params
        if_uncured = self.uncured.log_joint(sums, counts, uncured_params, power)
        may_be_cured = counts.exact + counts.interval + power == 0
        return _mix_with_cured(if_uncured, log_odds, may_be_cured)


def _mix_with_cured(if_uncured: Jet, log_odds: Jet, may_be_cured: Array) -> Jet:
    """log(p + (1 - p) L) where a cure is possible, and else log((1 - p) L), from log L."""
    either = log_sum_exp([log_odds, if_uncured]).zero_unless(may_be_cured)
    return either + if_uncured.zero_unless(~may_be_cured) - log_odds.softplus()
