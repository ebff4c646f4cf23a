"""The marginal likelihood of a Cox model with shared frailties, and the search for their variances.

Let PPL be the penalised partial likelihood at its maximum over the effects. For a gamma frailty of
variance v, with D events in a group, the marginal log-likelihood is exactly

    PPL + sum over groups of [ s(1/v + D) - s(1/v) - log(1 + v D) / 2 ],

where s is log Gamma less Stirling's formula. For Gaussian terms, Laplace's approximation is

    PPL - log det(1 + V^1/2 Z' I Z V^1/2) / 2.

Both are the partial likelihood at variance zero.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property
from itertools import combinations

import numpy as np
from scipy import sparse, special
from scipy.optimize import brentq
from scipy.sparse.linalg import splu

from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.grouped import GroupedLikelihood
from coxformula.inference.group_design import GroupDesign
from coxformula.inference.group_solver import GroupSolution
from coxformula.inference.likelihood import (
    SCANNED_VARIANCES,
    Derivatives,
    Likelihood,
    ParameterSpace,
)
from coxformula.inference.newton import maximize
from coxformula.inference.restricted import first_crossing
from coxformula.numerics.linalg import inverse_information

_MOST_DENSE_LEVELS, _MOST_DENSE_CELLS = 2_000, 400_000_000
_LOG_VARIANCE_RANGE = (-20, 9)  # beyond which a gamma variance is not sought
_STEP = 1e-3  # of the differences in a standard deviation


def is_dense(n_levels: int, n_rows: int) -> bool:
    """Whether a matrix of levels x levels is within reach."""
    return n_levels <= _MOST_DENSE_LEVELS and n_levels * n_rows <= _MOST_DENSE_CELLS


def _stirling_error(x: Array) -> tuple[Array, Array]:
    """s(x) and its slope."""
    small, inverse = np.minimum(x, 30), 1 / x
    direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    series = np.polynomial.Polynomial([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680])
    slope = special.digamma(small) - np.log(small) + 0.5 / small
    return np.where(x < 30, direct, series(inverse)), np.where(
        x < 30, slope, -series.deriv()(inverse) * inverse**2
    )


class MarginalLikelihood(GroupedLikelihood):
    """At given variances, of which ``is_free`` marks those that were estimated."""

    def __init__(
        self,
        data: DataInMemory,
        groups: GroupDesign,
        variances: Array,
        is_free: Array,
        n_nuisance: int,
    ) -> None:
        super().__init__(data, groups, variances, n_nuisance)
        self.is_free = is_free

    @cached_property
    def _random(self) -> Array:
        return np.flatnonzero(~self.groups.has_distribution("fixed"))

    @cached_property
    def _group_events(self) -> Array:
        return self.groups.level_sums(self.data.rows.event_weights())[self._random]

    def marginal(self, found: GroupSolution) -> float:
        precision = self.problem.penalty.precision[self._random]
        if "gamma" in self.groups.distributions:
            events = self._group_events
            terms = _stirling_error(precision + events)[0] - _stirling_error(precision[:1])[0]
            return found.objective + float(np.sum(terms - np.log1p(events / precision) / 2))
        spread = precision**-0.5
        if is_dense(len(spread), len(found.at.expected)):
            information = self.problem.dense_information(found, self._random)
            matrix = np.eye(len(spread)) + information * spread * spread[:, None]
            return found.objective - float(np.linalg.slogdet(matrix)[1]) / 2
        scaled = self.groups.dummies[:, self._random] @ sparse.diags(spread)
        matrix = sparse.identity(len(spread)) + scaled.T @ sparse.diags(found.at.expected) @ scaled
        factors = splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", 0)
        return found.objective - float(np.log(np.abs(factors.U.diagonal())).sum()) / 2

    def gamma_slope(self, found: GroupSolution) -> float:
        """Of the marginal log-likelihood in the variance. The effects' own change adds nothing."""
        precision, events = self.problem.penalty.precision[self._random[:1]], self._group_events
        effects = found.effects[self._random]
        slopes = _stirling_error(precision + events)[1] - _stirling_error(precision)[1]
        slopes += events / precision / (precision + events) / 2 - (np.expm1(effects) - effects)
        return float(-slopes.sum() * precision[0] ** 2)

    def moment_estimate(self, found: GroupSolution) -> float:
        """Of a gamma variance, from the fit at zero. It has the sign of the slope there."""
        expected, events = (
            self.groups.level_sums(found.at.expected)[self._random],
            self._group_events,
        )
        return float(np.sum((events - expected) ** 2 - events) / np.sum(expected**2))

    def derivatives(self, params: Array) -> Derivatives:
        _, score, information = super().derivatives(params)
        return Derivatives(self.marginal(self.solve(params)), score, information)

    def loglike(self, params: Array) -> float:
        return self.marginal(self.solve(params))

    def optimize_hyperparameters(self, start: Array, basis: Array) -> tuple[Likelihood, Array]:
        profile = VarianceProfile(self, start, basis)
        best, found = profile.fit_at(profile.best(self.variances, self.is_free))
        return best, found.beta

    def with_variances(self, variances: Array) -> MarginalLikelihood:
        return MarginalLikelihood(self.data, self.groups, variances, self.is_free, self.n_nuisance)

    def variance_adjustment(self, params: Array) -> Array:
        cov, slopes = VarianceProfile(self, params).uncertainty()
        return np.asarray(slopes.T @ cov @ slopes)


class VarianceProfile:
    """The marginal likelihood in the variances, at the best coefficients along ``basis``."""

    def __init__(
        self, likelihood: MarginalLikelihood, beta: Array, basis: Array | None = None
    ) -> None:
        self.likelihood, self.basis = likelihood, np.eye(len(beta)) if basis is None else basis
        self._beta, self._last = beta, None
        # The Laplace determinant, unlike the rest, is not at its maximum in the effects.
        self._tol = 1e-15 if "gamma" in likelihood.groups.distributions else 1e-23

    _last: tuple[MarginalLikelihood, GroupSolution] | None

    def fit_at(self, variances: Array) -> tuple[MarginalLikelihood, GroupSolution]:
        likelihood, effects = self.likelihood.with_variances(variances), None
        if self._last is not None:  # each effect is about its residual over its information
            before, found = self._last
            expected = likelihood.groups.level_sums(found.at.expected) + 1e-300
            old, new = (fit.problem.penalty.precision for fit in (before, likelihood))
            effects = np.where(old < 1e20, found.effects * (expected + old) / (expected + new), 0)
        self._last = likelihood, likelihood.solve(self._beta, self.basis, self._tol, effects)
        self._beta = self._last[1].beta
        return self._last

    def loglike(self, variances: Array) -> float:
        likelihood, found = self.fit_at(variances)
        return likelihood.marginal(found)

    def best(self, variances: Array, is_free: Array) -> Array:
        """The variances at the highest maximum, where the others are held."""
        if not is_free.any():
            return variances
        if "gamma" in self.likelihood.groups.distributions:
            at_zero = np.where(is_free, 0.0, variances)
            return np.where(is_free, self._best_gamma(at_zero, is_free), variances)
        best = self.nearest_maximum(variances, is_free)
        for term in np.flatnonzero(is_free).tolist():
            best = self._best_along(term, best, is_free)
        return best

    def nearest_maximum(self, variances: Array, is_free: Array, least_sd: float = 0.3) -> Array:
        """For Gaussian terms: by Newton's method, from standard deviations of at least that."""
        if not is_free.any():
            return variances
        spreads = _InSpreads(self, variances, is_free)
        maximum = maximize(spreads, np.sqrt(variances[is_free]).clip(least_sd), 100, tol=1e-11)
        return spreads.variances_of(np.where(np.abs(maximum.params) < 1e-4, 0, maximum.params))

    def _best_along(self, term: int, best: Array, is_free: Array) -> Array:
        """Scan one Gaussian variance, and climb any peak other than that of ``best``."""
        grid = np.union1d([0.0, *SCANNED_VARIANCES], best[term])
        trials = [np.where(np.arange(len(best)) == term, variance, best) for variance in grid]
        loglikes = np.array([self.loglike(trial) for trial in trials])
        is_peak = (np.diff(loglikes, prepend=-np.inf) > 0) & (np.diff(loglikes, append=-np.inf) < 0)
        others = np.flatnonzero(is_peak & (grid != best[term]))
        if len(others) == 0:
            return best
        maxima = [self.nearest_maximum(trials[peak], is_free, least_sd=0.01) for peak in others]
        return max([best, *maxima], key=self.loglike)

    def _best_gamma(self, at_zero: Array, is_free: Array) -> float:
        """Scan the slope of the profile, find each root at which it falls, and take the highest."""

        @cache
        def at(log_variance: float) -> tuple[float, float]:
            likelihood, found = self.fit_at(np.where(is_free, np.exp(log_variance), at_zero))
            return likelihood.marginal(found), likelihood.gamma_slope(found) * np.exp(log_variance)

        def slope(log_variance: float) -> float:
            return at(log_variance)[1]

        likelihood, solution = self.fit_at(at_zero)
        loglike_at_zero = likelihood.marginal(solution)
        rises_from_zero = likelihood.moment_estimate(solution) > 1e-8
        peaks = _peaks_in_log_variance(slope, rises_from_zero)
        maxima = {}
        if not (rises_from_zero and peaks):  # else zero is no maximum, however little is gained
            maxima[0.0] = loglike_at_zero
        maxima |= {float(np.exp(peak)): at(peak)[0] for peak in peaks}
        return max(maxima, key=maxima.__getitem__)

    def uncertainty(self) -> tuple[Array, Array]:
        """For the free variances above zero: the covariance of their roots, and the coefficients'
        slopes in those, a row each."""
        variances = self.likelihood.variances
        inside = self.likelihood.is_free & (variances > 0)
        spreads, roots = _InSpreads(self, variances, inside), np.sqrt(variances[inside])
        self._tol = 1e-23
        moved = [
            [self.fit_at(spreads.variances_of(roots + sign * move))[1].beta for sign in (1, -1)]
            for move in _STEP * np.eye(len(roots))
        ]
        slopes = np.array([(up - down) / (2 * _STEP) for up, down in moved])
        cov = inverse_information(spreads.derivatives(roots).information, np.ones(len(roots)))
        return cov, slopes.reshape(len(roots), len(self._beta))

    def interval(self, term: int, se: float, z: float) -> list[float]:
        """Of one variance, with the other free ones refitted."""
        variances, others = self.likelihood.variances, self.likelihood.is_free.copy()
        others[term], top = False, self.loglike(variances)

        @cache
        def excess(value: float) -> float:
            held = np.where(np.arange(len(variances)) == term, value, variances)
            drop = top - self.loglike(self.nearest_maximum(held, others))
            return float(np.sqrt(2 * max(drop, 0)) - z)

        step = z * se if se > 0 else 0.1
        return [first_crossing(excess, variances[term], sign * step, 0.0, 1e-7) for sign in (-1, 1)]


def _peaks_in_log_variance(slope: Callable[[float], float], rises_from_zero: bool) -> list[float]:
    """Where the profile's slope turns from positive to negative.

    The grid grows at either end for as long as a peak must lie beyond it.
    """
    lowest, highest = _LOG_VARIANCE_RANGE
    grid = np.log(SCANNED_VARIANCES).tolist()
    step = grid[1] - grid[0]
    while rises_from_zero and slope(grid[0]) <= 0 and grid[0] > lowest:
        grid.insert(0, grid[0] - step)
    slopes = [slope(point) for point in grid]
    while slopes[-1] > 0 and grid[-1] < highest:
        grid.append(grid[-1] + step)
        slopes.append(slope(grid[-1]))

    peaks = [grid[-1]] if slopes[-1] > 0 else []
    for k in range(len(grid) - 1):
        if slopes[k] > 0 >= slopes[k + 1]:
            peaks.append(brentq(slope, grid[k], grid[k + 1], xtol=1e-8))
    return peaks


class _InSpreads(Likelihood):
    """The profile in standard deviations, in which it is smooth through zero; by differences."""

    def __init__(self, profile: VarianceProfile, variances: Array, is_free: Array) -> None:
        self.profile, self.held, self.is_free = profile, variances, is_free
        self.space = ParameterSpace.of_slopes(np.full(is_free.sum(), 10.0))
        self.event_weight, self.n_events = 1.0, 1

    def variances_of(self, spreads: Array) -> Array:
        variances = self.held.copy()
        variances[self.is_free] = spreads**2
        return variances

    def loglike(self, params: Array) -> float:
        return self.profile.loglike(self.variances_of(params))

    def derivatives(self, params: Array) -> Derivatives:
        moves, centre = _STEP * np.eye(len(params)), self.loglike(params)
        up, down = (
            np.array([self.loglike(params + sign * move) for move in moves]) for sign in (1, -1)
        )
        bend = np.diag(up + down - 2 * centre)
        for i, j in combinations(range(len(params)), 2):
            both = sum(self.loglike(params + sign * (moves[i] + moves[j])) for sign in (1, -1))
            bend[i, j] = bend[j, i] = (both - 2 * centre - bend[i, i] - bend[j, j]) / 2
        return Derivatives(centre, (up - down) / (2 * _STEP), -bend / _STEP**2)
