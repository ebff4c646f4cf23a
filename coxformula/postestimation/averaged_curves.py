"""Curves that each average a model's curves over one population: standardisation.

Their error has two sources: the fit, and the sample of covariates. Where the population is the
fitted rows, each row's two shares are added before they are squared.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol, cast

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from coxformula.common.types import Array
from coxformula.curves.base import CurveSet, Loadings, confidence_limit, with_opening
from coxformula.exceptions import SizeLimitError
from coxformula.inference.sandwich import cluster_totals, combine_meats, linked_units, meats_of
from coxformula.numerics.arrays import bin_sums, chunks, gram, scale_rows
from coxformula.numerics.ranking import ranked
from coxformula.numerics.threads import in_threads
from coxformula.storage import storable

_MOST_TIMES = 200  # by default, as each time costs a pass over the population


@storable("population")
@dataclass(eq=False)
class Population:
    weights: Array  # they sum to 1
    clusters: list[Array]
    repeats: Array | None  # where whole weights stand for independent rows

    def independent(self, shares: Array) -> Array:
        """The same shares, merged or scaled so that their squares add up to the variance."""
        if self.clusters:
            return cluster_totals(shares, linked_units(self.clusters, len(shares)))
        return shares if self.repeats is None else shares / np.sqrt(self.repeats)[:, None]

    def covariance(self, shares: Array) -> Array:
        """From each row's share in the errors: a row a row."""
        if self.repeats is not None and not self.clusters:
            return gram(shares, 1 / self.repeats)
        return combine_meats(meats_of(shares, self.clusters), False, [])


class FittedPopulation(Protocol):
    """The rows of a fit as a population, with their influence on the fit where that is known."""

    @property
    def population(self) -> Population: ...

    @property
    def influence(self) -> Callable[[Loadings], Array] | None: ...


@storable("averaged curves")
@dataclass(eq=False, repr=False)
class AveragedCurves(CurveSet):
    labels: pd.Index
    parts: list[CurveSet]  # for each curve, those of the population's rows
    population: Population
    fit: FittedPopulation | None  # None if the fitted rows are gone
    is_fitted_population: bool
    notes: list[str]
    counts: None = None
    title = "Adjusted survival"

    def __post_init__(self) -> None:
        self.strata, self.is_smooth = np.zeros(len(self), dtype=np.intp), self.parts[0].is_smooth
        self._rows = np.flatnonzero(self.population.weights)

    def _averaged(self, values: Array, loadings: Loadings) -> tuple[Array, Loadings]:
        weights = self.population.weights[self._rows]
        mean = weights @ values
        values -= mean
        shares = scale_rows(values, weights)
        if len(shares) < len(self.population.weights):
            shares = bin_sums(
                self._rows, len(self.population.weights), np.ones(len(shares)), shares
            )
        return mean[None], replace(loadings, rows=shares.T)

    def linearised(
        self, curves: Array, weights: Array, times: Array, is_area: bool
    ) -> tuple[Array, Loadings]:
        """For one curve."""
        return self._averaged(
            *self.parts[curves[0]].linearised(
                self._rows, self.population.weights[self._rows], times, is_area
            )
        )

    def linearised_medians(self, curves: Array, weights: Array) -> tuple[Array, Loadings]:
        return self._averaged(
            *self.parts[curves[0]].linearised_medians(
                self._rows, self.population.weights[self._rows]
            )
        )

    def covariance(self, loadings: Loadings) -> Array:
        shares = cast(Array, loadings.rows).T
        if self.fit is None or self.fit.influence is None:
            return np.asarray(
                self.parts[0].covariance(loadings) + self.population.covariance(shares)
            )
        moves = self.fit.influence(loadings)
        if self.is_fitted_population:
            return self.population.covariance(np.add(moves, shares, out=moves))
        return np.asarray(
            self.fit.population.covariance(moves) + self.population.covariance(shares)
        )

    def evaluate(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        curves, times = np.broadcast_arrays(curves, times)
        survival, se = np.zeros((2, *times.shape))
        for curve in np.unique(curves):
            at, codes = ranked(times[curves == curve])
            parts = [
                at[part]
                for part in chunks(len(at), max(len(self._rows), len(self._steps)), 4_000_000)
            ]
            each = partial(self._survival, curve, with_se)
            found = np.hstack(
                [each(parts[0]), *in_threads(each, parts[1:])]
            )  # the first fills the caches
            survival[curves == curve], se[curves == curve] = found[:, codes]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.maximum(-np.log(survival), 0).round(15), se / survival

    def _survival(self, curve: int, with_se: bool, times: Array) -> Array:
        mean, loadings = self.linearised(np.array([curve]), np.ones(1), times, False)
        return np.vstack(
            [mean, np.sqrt(self.covariance(loadings).diagonal()) if with_se else 0 * mean]
        )

    @cached_property
    def _steps(self) -> Array:
        return np.unique(np.concatenate([part.all_times() for part in self.parts]))

    def all_times(self) -> Array:
        return self._steps[np.unique(np.linspace(0, len(self._steps) - 1, _MOST_TIMES).astype(int))]

    def warn_of_no_standard_errors(self) -> None:
        self.parts[0].warn_of_no_standard_errors()

    def first_time(self) -> float:
        return self.parts[0].first_time()

    def last_times(self) -> Array:
        return np.array([np.nanmax(part.last_times()) for part in self.parts])

    def times_to_draw(self, in_log_time: bool) -> list[Array]:
        each = (np.union1d(self.all_times(), last) for last in self.last_times())
        return [
            times[times > 0] if in_log_time else with_opening(times, self.first_time())
            for times in each
        ]

    def hazard_table(self, times: Array, bandwidth: float | None = None) -> Array:
        if not self.is_smooth:
            return super().hazard_table(times, bandwidth)
        alive = (
            np.exp(-part.cumhaz_table(times)) * self.population.weights[:, None]
            for part in self.parts
        )
        return np.array(
            [
                (part.hazard_table(times, bandwidth) * own).sum(axis=0) / own.sum(axis=0)
                for part, own in zip(self.parts, alive)
            ]
        )

    def _crossing(self, curve: int, q: float, z: float, conf_type: str) -> float:
        """When the curve, or for a nonzero ``z`` a limit of its band, falls to 1 - q."""

        def excess(time: float) -> float:
            cumhaz, se = self.evaluate(np.array([curve]), np.array([time]), bool(z))
            return float(1 - q - confidence_limit(cumhaz, se, z, conf_type)[0])

        steps = self._steps
        index = bisect_left(steps, 0.0, key=excess)
        if not self.is_smooth:
            if index == len(steps):
                steps = self.parts[curve].later_steps()
                try:
                    index = bisect_left(steps, 0.0, key=excess)
                except SizeLimitError:  # it stays NaN, as after the last step of any curve
                    return np.nan
            return float(steps[index]) if index < len(steps) else np.nan
        if 0 < index < len(steps):
            return float(brentq(excess, steps[index - 1], steps[index]))
        # A smooth curve goes on past the follow-up, and that of a Tobit model below 0.
        inner, direction = (steps[0], -1) if index == 0 else (steps[-1], 1)
        for distance in (np.ptp(steps) or 1.0) * 4.0 ** np.arange(20):
            outer = inner + direction * distance
            if direction * excess(outer) >= 0:
                return float(brentq(excess, inner, outer))
            inner = outer
        return np.nan

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        return np.array(
            [
                [self._crossing(curve, q, sign * z, conf_type) for sign in (0, 1, -1)]
                for curve in range(len(self))
            ]
        )

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        means, cov = self.jointly(tau, True)
        return means, np.sqrt(cov.diagonal())

    def given(self, time: float) -> CurveSet:
        raise NotImplementedError(
            "Adjusted curves take no given(). Divide survival() by its value at that time."
        )

    def first(self, n_curves: int) -> AveragedCurves:
        return replace(self, labels=self.labels[:n_curves], parts=self.parts[:n_curves])
