"""The smooth curves of a parametric fit, with limits by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.curves.base import CurveSet, Loadings
from coxformula.numerics.arrays import bin_sums, chunks
from coxformula.numerics.jet import Jet
from coxformula.parametric.distributions.base import Distribution
from coxformula.parametric.distributions.marginal import averaged_over
from coxformula.parametric.distributions.registry import DistributionKey
from coxformula.risksets.counts import RiskCounts
from coxformula.rowwise.frailty import NO_FRAILTY, FrailtyDistribution
from coxformula.storage import storable

_LOG_TIME_RANGE = 230.0  # times from 1e-100 to 1e100


@storable("links")
@dataclass(eq=False)
class Links:
    """How each curve's variables depend on the parameters, which all curves share."""

    exogs: list[Array]  # for each variable, a row a curve
    firsts: Array  # curve x variable: the parameter of the first of those columns
    cov: Array

    def cov_of_variables(self) -> Array:
        out = np.empty((*self.firsts.shape, len(self.exogs)))
        for (i, left), (j, right) in combinations_with_replacement(enumerate(self.exogs), 2):
            mine, theirs = (
                self.firsts[: 1 if part.shape[1] > 1 else None, k, None] + np.arange(part.shape[1])
                for k, part in ((i, left), (j, right))
            )
            block = self.cov[mine[:, :, None], theirs[:, None, :]]
            inner = left @ block[0] if len(block) == 1 else np.einsum("ci,cij->cj", left, block)
            out[:, i, j] = out[:, j, i] = np.einsum("cj,cj->c", inner, right)
        return out

    def total(self, curves: Array, slopes: Mapping[int, Array]) -> Array:
        """From slopes in the variables, a row a curve, to their sums' slopes in the parameters."""
        out = np.zeros((len(self.cov), next(iter(slopes.values())).shape[1]))
        for k, slope in slopes.items():
            exog, firsts = self.exogs[k][curves], self.firsts[curves, k]
            if exog.shape[1] == 1:
                out += bin_sums(firsts, len(out), exog[:, 0], slope)
            else:
                out[firsts[0] : firsts[0] + exog.shape[1]] += exog.T @ slope
        return out.T


@storable("smooth curves")
@dataclass(eq=False, repr=False)
class SmoothCurves(CurveSet):
    labels: pd.Index
    key: DistributionKey
    values: Array  # a row a curve: eta, then the shapes
    cov: Array  # of those, for each curve
    strata: Array
    follow_up: tuple[float, float]
    counts: RiskCounts | Callable[[], RiskCounts] | None
    notes: list[str]
    survived: float = 0.0
    frailty: FrailtyDistribution = NO_FRAILTY
    links: Links | None = None
    is_smooth = True

    @property
    def distribution(self) -> Distribution:
        return averaged_over(self.frailty, self.key.distribution)

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"{self.distribution.title} survival"

    def variables(self, curves: Array, differentiate: bool) -> list[Jet]:
        return Jet.variables(list(np.moveaxis(self.values[curves], -1, 0)), differentiate)

    def standard_error(self, curves: Array, gradient: Array) -> Array:
        return np.sqrt(np.einsum("...i,...ij,...j->...", gradient, self.cov[curves], gradient))

    def _cumhaz(self, curves: Array, times: Array, differentiate: bool) -> Jet:
        start = np.asarray(self.survived) if self.survived != self.distribution.origin else None
        with np.errstate(all="ignore"):
            variables = self.variables(curves, differentiate)
            jet = self.distribution.cumhaz_between(
                start, np.maximum(times, self.survived), *variables
            )
        return jet + 0 * variables[0].value  # a row with missing values stays NaN at time 0

    def evaluate(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        jet = self._cumhaz(curves, times, with_se)
        if not with_se:
            return jet.value, np.zeros(())
        with np.errstate(all="ignore"):
            return jet.value, self.standard_error(curves, jet.gradient(self.values.shape[1]))

    def _in_params(self, curves: Array, slopes: Mapping[int, Array]) -> Array:
        return self._links().total(curves, slopes)

    def _links(self) -> Links:
        if self.links is None:
            raise ValueError(
                "These curves were saved without their joint errors. Predict them again."
            )
        return self.links

    def linearised(
        self, curves: Array, weights: Array, times: Array, is_area: bool
    ) -> tuple[Array, Loadings]:
        mix = np.eye(len(times))
        if is_area:
            kinks = np.append(self._kinks(curves), self.survived).clip(0, times[0])
            edges = np.union1d(
                times[0] * np.append(0.4 ** np.arange(22), np.linspace(0, 1, 13)), kinks
            )
            (nodes, shares), half = np.polynomial.legendre.leggauss(7), np.diff(edges)[:, None] / 2
            times, mix = (
                (edges[:-1, None] + half * (1 + nodes)).ravel(),
                (half * shares).reshape(-1, 1),
            )
        values, parts = np.empty((len(curves), mix.shape[1])), []
        for rows in chunks(len(curves), len(times), 32_768):
            jet = self._cumhaz(curves[rows, None], times, True)
            survival = np.exp(-jet.value)
            values[rows], kept = (
                survival @ mix,
                np.where(survival > 0, -survival * weights[rows, None], 0),
            )
            parts.append(
                self._in_params(
                    curves[rows],
                    {k: (np.where(kept, slope, 0) * kept) @ mix for k, slope in jet.first.items()},
                )
            )
        return values, Loadings(np.sum(parts, axis=0), np.zeros((mix.shape[1], 0)))

    def linearised_medians(self, curves: Array, weights: Array) -> tuple[Array, Loadings]:
        times = self.time_at(curves, np.asarray(np.log(2)))
        jet, factors = self._cumhaz(curves, times, True), -weights / self._hazard(curves, times)
        slopes = {k: (slope * factors)[:, None] for k, slope in jet.first.items()}
        return times[:, None], Loadings(self._in_params(curves, slopes), np.zeros((1, 0)))

    def covariance(self, loadings: Loadings) -> Array:
        return np.asarray(loadings.params @ self._links().cov @ loadings.params.T)

    def _hazard(self, curves: Array, times: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.exp(self.distribution.log_hazard(times, *self.variables(curves, False)).value)

    def hazard_table(self, times: Array, bandwidth: float | None = None) -> Array:
        if bandwidth is not None:
            raise ValueError("bandwidth has no effect: a parametric hazard is smooth already.")
        curves = np.arange(len(self))[:, None]
        self.check_table(len(self) * len(times))
        hazard = self._hazard(curves, np.maximum(times, self.distribution.origin))
        if self.distribution.in_log_time and np.any(times == 0):
            # At 0 the hazard is a limit: nothing, a constant, or infinite.
            near, nearer = (self._hazard(curves, np.array([tiny])) for tiny in (1e-100, 1e-200))
            limit = np.where(
                np.isclose(near, nearer, atol=0), near, np.where(nearer > near, np.inf, 0)
            )
            hazard[:, times == 0] = limit + 0 * self.values[:, :1]
        return np.where(times < self.survived, 0 * self.values[:, :1], hazard)

    def times_to_draw(self, in_log_time: bool) -> list[Array]:
        first, last = self.follow_up
        return [
            np.geomspace(first, last, 200)
            if in_log_time
            else np.linspace(self.first_time(), last, 400)
        ] * len(self)

    def all_times(self) -> Array:
        return np.linspace(0, self.follow_up[1], 101)

    def last_times(self) -> Array:
        return np.full(len(self), self.follow_up[1])

    def given(self, time: float) -> SmoothCurves:
        note = f"Conditional on survival beyond time {time:g}."
        return replace(self, survived=max(time, self.survived), notes=[*self.notes, note])

    def first(self, n_curves: int) -> SmoothCurves:
        names = ("labels", "values", "cov", "strata")
        return replace(self, **{name: getattr(self, name)[:n_curves] for name in names})

    def time_at(self, curves: Array, cumhaz: Array) -> Array:
        """When the cumulative hazard reaches a value; NaN if never.

        Newton's method in log time, on which the log cumulative hazard is nearly straight, with
        bisection wherever a step would leave the bracket.
        """
        curves, cumhaz = np.broadcast_arrays(curves, cumhaz)
        if self.distribution.is_signed:
            with np.errstate(all="ignore"):
                spent = self.distribution.cumhaz_between(
                    None, np.asarray(self.survived), *self.variables(curves, False)
                ).value
                return self.distribution.time_at(
                    cumhaz + spent, *np.moveaxis(self.values[curves], -1, 0)
                )
        shape, curves, target = curves.shape, curves.ravel(), np.log(cumhaz).ravel()
        low, high = np.full((2, len(curves)), [[-_LOG_TIME_RANGE], [_LOG_TIME_RANGE]])
        log_time = np.full(len(curves), np.log(self.follow_up[1]))
        active, found = (
            np.flatnonzero(np.isfinite(self.values[curves, 0])),
            np.full(len(curves), np.nan),
        )
        for attempt in range(200):
            if not len(active):
                break
            here = log_time[active]
            times = self.survived + np.exp(here)
            with np.errstate(all="ignore"):
                value = np.maximum(self._cumhaz(curves[active], times, False).value, 0)
                gap = np.log(value) - target[active]
                step = -gap * value / (self._hazard(curves[active], times) * np.exp(here))
            low[active], high[active] = np.where(gap < 0, [here, high[active]], [low[active], here])
            is_safe = (
                (low[active] <= here + step) & (here + step <= high[active]) & (attempt % 8 < 7)
            )
            log_time[active] = np.where(is_safe, here + step, (low[active] + high[active]) / 2)
            done = np.abs(log_time[active] - here) < 1e-12
            reached = active[done & (here < _LOG_TIME_RANGE - 1)]
            found[reached] = self.survived + np.exp(log_time[reached])
            active = active[~done]
        return found.reshape(shape)

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        out = np.empty((len(self), 3))
        for part in chunks(len(self)):
            curves = np.arange(part.start, part.stop)
            times = self.time_at(curves, np.asarray(-np.log1p(-q)))
            se = self.evaluate(curves, times, True)[1] / self._hazard(curves, times)
            left, steps = (times - self.survived)[:, None], np.array([0, -z, z]) * se[:, None]
            with np.errstate(over="ignore", invalid="ignore"):
                ends = (
                    np.maximum(left + steps, 0)
                    if conf_type == "plain"
                    else left * np.exp(steps / left)
                )
            out[part] = (
                times[:, None] + steps if self.distribution.is_signed else ends + self.survived
            )
            out[part, 0] = times  # even where there is no error
        return out

    def _kinks(self, curves: Array) -> Array:
        """A row a curve: the times at which its hazard jumps."""
        return np.tile(np.asarray(self.distribution.breakpoints, dtype=float), (len(curves), 1))

    def _areas(self, curves: Array, tau: Array) -> tuple[Array, Array]:
        """Gauss-Legendre panels, over none of which the time or the cumulative hazard doubles."""
        nodes, weights = np.polynomial.legendre.leggauss(10)
        begin = np.minimum(max(self.survived, 0), tau)[:, None]
        by_time = begin + (tau[:, None] - begin) * np.append(0, 2.0 ** np.arange(-40, 1))
        by_hazard = self.time_at(curves[:, None], 2.0 ** np.arange(-30, 7))
        inner = np.maximum(np.hstack([by_hazard, self._kinks(curves)]), begin)
        edges = np.sort(np.hstack([by_time, np.fmin(inner, tau[:, None])]), axis=1)
        half = np.diff(edges)[:, :, None] / 2
        jet = self._cumhaz(curves[:, None, None], edges[:, :-1, None] + half * (1 + nodes), True)
        mass = half * weights * np.exp(-jet.value)
        area = begin[:, 0] + mass.sum(axis=(1, 2))
        slopes = np.where(mass[..., None] > 0, jet.gradient(self.values.shape[1]), 0)
        return area, self.standard_error(curves, np.einsum("cpn,cpni->ci", mass, slopes))

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        self.check_table(780 * len(self))  # the nodes of each curve's integral
        area, se = np.empty((2, len(self)))
        for part in chunks(len(self), 780):
            curves = np.arange(part.start, part.stop)
            area[part], se[part] = self._areas(curves, np.full(len(curves), tau))
        return area, se

    def means(self) -> Array:
        with np.errstate(all="ignore"):
            closed = self.distribution.mean(*self.values.T)
            if closed is not None:
                return closed
            is_finite = self.distribution.tail(*self.values.T).has_finite_mean()
        is_complete = ~np.isnan(self.values[:, 0])
        means = np.where(is_complete, np.inf, np.nan)
        curves = np.flatnonzero(is_complete & is_finite)
        self.check_table(780 * len(curves))
        for part in chunks(len(curves), 1500):
            means[curves[part]] = self._finite_means(curves[part])
        return means

    def _finite_means(self, curves: Array) -> Array:
        """The integral of t S(t) over log t, by Gauss-Legendre panels, and then the tail.

        Where survival falls like t^-a, the area after a time T is T S(T) / (a - 1), with
        a = T h(T). For a lighter tail that term is negligible.
        """
        # Panels end where the cumulative hazard has these values, from 2e-10 to 135; and 60 even
        # ones cover any plateau between two of them.
        levels = np.concatenate([2.0 ** np.arange(-32, 0, 2), 1.25 ** np.arange(23)])
        by_hazard = np.log(self.time_at(curves[:, None], levels))
        by_hazard = np.nan_to_num(by_hazard, nan=_LOG_TIME_RANGE)
        first, last = by_hazard[:, :1], by_hazard[:, -1:]
        evenly = first + (last - first) * np.linspace(0, 1, 60)
        at_kinks = np.log(self._kinks(curves)).clip(first, last)
        edges = np.sort(np.hstack([by_hazard, evenly, at_kinks]), axis=1)

        nodes, weights = np.polynomial.legendre.leggauss(10)
        half = np.diff(edges)[:, :, None] / 2
        log_times = edges[:, :-1, None] + half * (1 + nodes)
        cumhaz = self._cumhaz(curves[:, None, None], np.exp(log_times), False).value
        area = np.sum(half * weights * np.exp(log_times - cumhaz), axis=(1, 2))

        end = np.exp(last[:, 0])
        index = end * self._hazard(curves, end)
        beyond = end * np.exp(-self._cumhaz(curves, end, False).value) / np.maximum(index - 1, 1e-9)
        return np.asarray(np.exp(first[:, 0]) + area + beyond)
