"""Standardised survival curves: a model's curves, averaged over the rows of one population.

With the population's weights w[i], which sum to 1, and each row's predicted curve S[i],

    S(t) = sum of w[i] S[i](t).

Its error has two sources: the fit, and the sample of covariates. Through its covariates, row i has
the influence w[i] (S[i](t) - S(t)). Where the population is the fitted rows, the two sources are
correlated, so each row's two influences are added before they are squared. For another population,
or where the rows' influence on the fit is not known, the two variances are added.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from coxformula.common.types import Array
from coxformula.curves.base import CurveSet, prepend_plot_start, survival_interval_end
from coxformula.curves.errors import CurveErrors, ErrorSource
from coxformula.curves.gradient import Gradient
from coxformula.curves.stateset import StateSet
from coxformula.exceptions import SizeLimitError
from coxformula.numerics.arrays import bin_sums, chunks, scale_rows
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.numerics.threads import map_in_threads
from coxformula.sampling.design import Deviations, SamplingDesign
from coxformula.storage import storable

_MAX_DEFAULT_TIMES = 200  # each time costs a pass over the population
_CELLS_PER_BLOCK = 4_000_000


def thinned(times: Array, max_times: int) -> Array:
    """At most ``max_times`` of the sorted times, evenly spaced in rank, with the first and last."""
    indices = np.linspace(0, len(times) - 1, max_times).astype(int)
    return times[np.unique(indices)]


@storable("population")
@dataclass(eq=False)
class Population:
    """The weights of the rows in an average, and how those rows were sampled.

    Attributes
    ----------
    weights : ndarray, shape (n_rows,)
        They sum to 1. A row that is left out has the weight 0.
    sampling : SamplingDesign
    """

    weights: Array
    sampling: SamplingDesign


class FittedPopulation(Protocol):
    """The rows of a fit as a population, with the errors that they give its curves."""

    @property
    def population(self) -> Population: ...

    @property
    def errors(self) -> CurveErrors | None: ...


@dataclass
class AverageErrors(CurveErrors):
    """The errors of an average from both the fit and the covariates, as in this module's docstring.

    Attributes
    ----------
    row_curves : CurveSet or StateSet
        The curves of the population's rows, which know the fit's errors if its rows do not.
    population, fitted_population, is_fitted_population
        As in `AveragedCurves`.
    """

    row_curves: CurveSet | StateSet
    population: Population
    fitted_population: ErrorSource | None
    is_fitted_population: bool

    def _of_fit(self) -> CurveErrors | None:
        return None if self.fitted_population is None else self.fitted_population.errors

    def covariance(self, gradient: Gradient) -> Array:
        of_fit = self._of_fit()
        if of_fit is not None and self.is_fitted_population:
            return of_fit.covariance(gradient)
        through_fit, through_covariates = self._separately(gradient)
        from_fit = (self.row_curves if of_fit is None else of_fit).covariance(through_fit)
        return np.asarray(from_fit + through_covariates.covariance())

    def variances(self, gradient: Gradient) -> Array:
        of_fit = self._of_fit()
        if of_fit is not None and self.is_fitted_population:
            return of_fit.variances(gradient)
        through_fit, through_covariates = self._separately(gradient)
        from_fit = (self.row_curves if of_fit is None else of_fit).variances(through_fit)
        return self.population.sampling.checked_variances(from_fit + through_covariates.variances())

    def _separately(self, gradient: Gradient) -> tuple[Gradient, Deviations]:
        assert gradient.row_influence is not None
        through_covariates = self.population.sampling.deviations(gradient.row_influence.T)
        return replace(gradient, row_influence=None), through_covariates


@storable("averaged curves")
@dataclass(eq=False, repr=False)
class AveragedCurves(CurveSet):
    """A standardised survival curve for each of some scenarios.

    Attributes
    ----------
    labels, notes
        As in `CurveSet`.
    row_curves : list of CurveSet
        For each scenario, the predicted curves of all the population's rows.
    population : Population
    fitted_population : ErrorSource or None
        The fitted rows, as the source of the fit's errors. None where the curves' own stand in.
    is_fitted_population : bool
        Whether the population is the fitted rows themselves.
    counts : None
        No one is at risk behind a standardised curve.
    """

    labels: pd.Index
    row_curves: list[CurveSet]
    population: Population
    fitted_population: ErrorSource | None
    is_fitted_population: bool
    notes: list[str]
    counts: None = None

    title = "Adjusted survival"

    def __post_init__(self) -> None:
        self.strata = np.zeros(len(self), dtype=np.intp)
        self.is_smooth = self.row_curves[0].is_smooth
        self._weighted_rows = np.flatnonzero(self.population.weights)

    def given(self, time: float) -> CurveSet:
        raise NotImplementedError(
            "Adjusted curves take no given(). Divide survival() by its value at that time."
        )

    def head(self, n_curves: int) -> AveragedCurves:
        return replace(self, labels=self.labels[:n_curves], row_curves=self.row_curves[:n_curves])

    def warn_of_no_standard_errors(self) -> None:
        self.row_curves[0].warn_of_no_standard_errors()

    # Times.

    @cached_property
    def _row_times(self) -> Array:
        """The default times of the rows' curves, sorted. For step curves, these are the steps."""
        return np.unique(np.concatenate([part.default_times() for part in self.row_curves]))

    def default_times(self) -> Array:
        return thinned(self._row_times, _MAX_DEFAULT_TIMES)

    def first_time(self) -> float:
        return self.row_curves[0].first_time()

    def last_times(self) -> Array:
        return np.array([np.nanmax(part.last_times()) for part in self.row_curves])

    def times_to_draw(self, log_axis: bool) -> list[Array]:
        times_by_curve = []
        for last_time in self.last_times():
            times = np.union1d(self.default_times(), last_time)
            if log_axis:
                times_by_curve.append(times[times > 0])
            else:
                times_by_curve.append(prepend_plot_start(times, self.first_time()))
        return times_by_curve

    # Averages, and the delta method.

    def estimates_and_gradient(
        self,
        curves: Array,
        weights: Array,
        times: Array,
        is_area: bool,
    ) -> tuple[Array, Gradient]:
        """As in `CurveSet`. It takes only one curve, of weight 1."""
        rows = self._weighted_rows
        part = self._curves_of_rows(curves, weights)
        estimates, gradient = part.estimates_and_gradient(
            rows, self.population.weights[rows], times, is_area
        )
        return self._average(estimates, gradient)

    def _curves_of_rows(self, curves: Array, weights: Array) -> CurveSet:
        """The population's curves behind one averaged curve. Averages are not averaged again."""
        assert len(curves) == 1 and weights[0] == 1
        return self.row_curves[int(curves[0])]

    def medians_and_gradient(self, curves: Array, weights: Array) -> tuple[Array, Gradient]:
        """The average of the rows' medians, for one curve of weight 1."""
        rows = self._weighted_rows
        part = self._curves_of_rows(curves, weights)
        medians, gradient = part.medians_and_gradient(rows, self.population.weights[rows])
        return self._average(medians, gradient)

    def _average(self, row_estimates: Array, gradient: Gradient) -> tuple[Array, Gradient]:
        """The average, shape (1, n_estimates); and its gradient, with the rows' influence added.

        ``row_estimates`` has the shape (n_weighted_rows, n_estimates), and is overwritten.
        """
        rows = self._weighted_rows
        weights = self.population.weights[rows]
        average = weights @ row_estimates

        deviations = np.subtract(row_estimates, average, out=row_estimates)
        influence = scale_rows(deviations, weights)
        n_rows = len(self.population.weights)
        if len(rows) < n_rows:  # put back the rows of weight 0, which have no influence
            influence = bin_sums(rows, n_rows, np.ones(len(rows)), influence)
        return average[None], replace(gradient, row_influence=influence.T)

    @cached_property
    def _errors(self) -> AverageErrors:
        return AverageErrors(
            self.row_curves[0], self.population, self.fitted_population, self.is_fitted_population
        )

    def covariance(self, gradient: Gradient) -> Array:
        return self._errors.covariance(gradient)

    def cumhaz_at(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        curves, times = np.broadcast_arrays(curves, times)
        survival, se = np.zeros((2, *times.shape))
        for curve in np.unique(curves):
            is_of_curve = curves == curve
            distinct_times, time_codes = unique_and_ranks(times[is_of_curve])
            curve_survival, curve_se = self._survival(curve, distinct_times, with_se)
            survival[is_of_curve] = curve_survival[time_codes]
            se[is_of_curve] = curve_se[time_codes]

        # The weights sum to 1 only within rounding, which must not move a cumulative hazard off 0.
        with np.errstate(divide="ignore", invalid="ignore"):
            cumhaz = np.maximum(-np.log(survival), 0).round(15)
            return cumhaz, se / survival

    def _survival(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        """One curve's survival and its standard error, each shape (n_times,)."""

        def evaluate_block(block: slice) -> tuple[Array, Array]:
            average, gradient = self.estimates_and_gradient(
                np.array([curve]),
                weights=np.ones(1),
                times=times[block],
                is_area=False,
            )
            survival = average[0]
            if not with_se:
                return survival, np.zeros_like(survival)
            return survival, np.sqrt(self._errors.variances(gradient))

        cells_per_time = max(len(self._weighted_rows), len(self._row_times))
        first_block, *later_blocks = chunks(len(times), cells_per_time, _CELLS_PER_BLOCK)
        results = [evaluate_block(first_block)]  # alone, to fill the caches that the threads share
        results.extend(map_in_threads(evaluate_block, later_blocks))
        survival_blocks, se_blocks = zip(*results)
        return np.concatenate(survival_blocks), np.concatenate(se_blocks)

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        means, cov = self.joint_estimates(tau, is_area=True)
        return means, np.sqrt(cov.diagonal())

    def hazard_table(self, times: Array, bandwidth: float | None = None) -> Array:
        """See `CurveSet.hazard_table`. For smooth curves it is the mean hazard of the survivors:

        h(t) = sum of w[i] S[i](t) h[i](t) / sum of w[i] S[i](t).
        """
        if not self.is_smooth:
            return super().hazard_table(times, bandwidth)

        hazards = []
        for part in self.row_curves:
            survivor_weights = np.exp(-part.cumhaz_table(times)) * self.population.weights[:, None]
            density = (part.hazard_table(times, bandwidth) * survivor_weights).sum(axis=0)
            hazards.append(density / survivor_weights.sum(axis=0))
        return np.array(hazards)

    # Quantiles.

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        """See `CurveSet.quantiles`. The interval is where the pointwise band crosses 1 - q."""
        quantiles = np.empty((len(self), 3))
        for curve in range(len(self)):
            for column, signed_z in enumerate([0.0, z, -z]):
                shortfall = partial(self._shortfall, curve, q, signed_z, conf_type)
                if self.is_smooth:
                    quantiles[curve, column] = self._smooth_crossing(shortfall)
                else:
                    quantiles[curve, column] = self._step_crossing(curve, shortfall)
        return quantiles

    def _shortfall(self, curve: int, q: float, z: float, conf_type: str, time: float) -> float:
        """How far a curve is below 1 - q at a time; for a nonzero ``z``, one edge of its band."""
        cumhaz, se = self.cumhaz_at(np.array([curve]), np.array([time]), with_se=bool(z))
        survival = survival_interval_end(cumhaz, se, z, conf_type)[0]
        return float(1 - q - survival)

    def _step_crossing(self, curve: int, shortfall: Callable[[float], float]) -> float:
        """The first step at which the rising function ``shortfall`` is 0 or more; else NaN."""
        steps = self._row_times
        index = bisect_left(steps, 0.0, key=shortfall)
        if index == len(steps):
            steps = self.row_curves[curve].extrapolated_step_times()
            try:
                index = bisect_left(steps, 0.0, key=shortfall)
            except SizeLimitError:  # it stays NaN, as after the last step of any curve
                return np.nan
        return float(steps[index]) if index < len(steps) else np.nan

    def _smooth_crossing(self, shortfall: Callable[[float], float]) -> float:
        """The root of the continuous, rising function ``shortfall``; NaN if none is found."""
        grid = self._row_times
        index = bisect_left(grid, 0.0, key=shortfall)
        if 0 < index < len(grid):
            return float(brentq(shortfall, grid[index - 1], grid[index]))

        # A smooth curve goes on past the follow-up, and that of a Tobit model below 0. So go
        # outwards from that end of the grid, in growing strides, until the root is bracketed.
        if index == 0:
            inner = grid[0]
            direction = -1
        else:
            inner = grid[-1]
            direction = 1
        grid_width = np.ptp(grid)
        first_stride = grid_width if grid_width > 0 else 1.0
        for stride in first_stride * 4.0 ** np.arange(20):
            outer = inner + direction * stride
            if direction * shortfall(outer) >= 0:
                return float(brentq(shortfall, inner, outer))
            inner = outer
        return np.nan
