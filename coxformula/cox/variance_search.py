"""The search for a Cox model's frailty variances, and their standard errors and intervals.

``marginal`` gives the marginal likelihood at given variances. Here it is maximised over them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import brentq

from coxformula.common.types import Array
from coxformula.cox.grouped import FULL_PRECISION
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

if TYPE_CHECKING:
    from coxformula.cox.marginal import MarginalLikelihood

# A gamma variance is not sought beyond these.
_LOWEST_LOG_VARIANCE = -20
_HIGHEST_LOG_VARIANCE = 9

_SD_STEP = 1e-3  # of the finite differences in a frailty's standard deviation


class FitAtVariances(NamedTuple):
    """The maximum over the coefficients and the effects, at one value of the variances.

    Attributes
    ----------
    likelihood : MarginalLikelihood
        At those variances.
    solution : GroupSolution
    """

    likelihood: MarginalLikelihood
    solution: GroupSolution

    def loglike(self) -> float:
        """The marginal log-likelihood."""
        return self.likelihood.marginal_loglike(self.solution)


class VarianceUncertainty(NamedTuple):
    """The sampling error of the frailties' standard deviations, and its effect on beta.

    It covers the n_positive terms whose variance is estimated, and is above zero.

    Attributes
    ----------
    sd_cov : ndarray, shape (n_positive, n_positive)
        The covariance of the standard deviations, from the curvature of the profile.
    dbeta_dsd : ndarray, shape (n_positive, n_params)
        The derivative of the fitted coefficients in each standard deviation.
    """

    sd_cov: Array
    dbeta_dsd: Array


class _GammaProfilePoint(NamedTuple):
    """The profile log-likelihood at one gamma variance v, and its derivative in log v."""

    loglike: float
    slope: float


class VarianceProfile:
    """The marginal log-likelihood as a function of the variances, with beta and u refitted.

    The coefficients start from ``beta``, and move along the columns of ``basis``, of shape
    (n_params, n_free). By default all are free. Each fit starts from the one before. Arguments
    called ``variances`` and ``is_free`` have shape (n_terms,).
    """

    def __init__(
        self,
        likelihood: MarginalLikelihood,
        beta: Array,
        basis: Array | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.basis = np.eye(len(beta)) if basis is None else basis
        self._beta = beta
        self._last_fit: FitAtVariances | None = None
        # An error in u changes the gamma likelihood only to the second order, since u maximises
        # it. It changes the Laplace determinant to the first.
        self._tol = 1e-15 if likelihood.is_gamma else FULL_PRECISION

    def loglike(self, variances: Array) -> float:
        """The profile log-likelihood at these variances."""
        return self.fit_at(variances).loglike()

    def fit_at(self, variances: Array) -> FitAtVariances:
        """The maximum of the penalised likelihood at these variances."""
        likelihood = self.likelihood.with_variances(variances)
        solution = likelihood.solve(
            self._beta,
            basis=self.basis,
            tol=self._tol,
            start_effects=self._starting_effects(likelihood),
        )
        fit = FitAtVariances(likelihood, solution)
        self._last_fit = fit
        self._beta = solution.beta
        return fit

    def _starting_effects(self, likelihood: MarginalLikelihood) -> Array | None:
        """The last fit's effects, shrunk or stretched for the variances of ``likelihood``.

        An effect is about (D - E) / (E + 1/v), for its level's observed and expected events.
        """
        last_fit = self._last_fit
        if last_fit is None:
            return None

        expected = (
            likelihood.groups.level_sums(last_fit.solution.at_predictor.weighted_expected_events)
            + 1e-300
        )
        old_precision = last_fit.likelihood.solver.penalty.precision
        new_precision = likelihood.solver.penalty.precision
        residuals = last_fit.solution.effects * (expected + old_precision)
        had_variance = old_precision < 1e20  # effects that were held at zero tell nothing
        return np.where(had_variance, residuals / (expected + new_precision), 0)

    # The search for the maximum

    def highest_maximum(self, variances: Array, is_free: Array) -> Array:
        """The variances at the highest of the profile's maxima. Those not free are held."""
        if not is_free.any():
            return variances
        if self.likelihood.is_gamma:
            return np.where(is_free, self._best_gamma_variance(variances, is_free), variances)

        best = self._nearest_maximum(variances, is_free)
        for term in np.flatnonzero(is_free).tolist():
            best = self._scan_gaussian_term(term, best, is_free)
        return best

    def _nearest_maximum(self, variances: Array, is_free: Array, least_sd: float = 0.3) -> Array:
        """The Gaussian variances at the local maximum that Newton's method reaches from these.

        The profile is flat in a standard deviation at zero, so none starts below ``least_sd``.
        """
        if not is_free.any():
            return variances

        profile = _ProfileInStandardDeviations(self, variances, is_free)
        start = np.sqrt(variances[is_free]).clip(min=least_sd)
        sd = maximize(profile, start, maxiter=100, tol=1e-11).params
        is_zero = np.abs(sd) < 1e-4
        return profile.variances_at(np.where(is_zero, 0, sd))

    def _scan_gaussian_term(self, term: int, best: Array, is_free: Array) -> Array:
        """The highest of ``best`` and the other maxima that a scan of one term's variance shows."""
        grid = np.union1d([0.0, *SCANNED_VARIANCES], best[term])
        trials = [_with_variance(best, term, variance) for variance in grid]
        loglikes = np.array([self.loglike(trial) for trial in trials])

        is_above_previous = np.diff(loglikes, prepend=-np.inf) > 0
        is_above_next = np.diff(loglikes, append=-np.inf) < 0
        other_peaks = np.flatnonzero(is_above_previous & is_above_next & (grid != best[term]))
        if len(other_peaks) == 0:
            return best

        maxima = [
            self._nearest_maximum(trials[peak], is_free, least_sd=0.01) for peak in other_peaks
        ]
        return max([best, *maxima], key=self.loglike)

    def _best_gamma_variance(self, variances: Array, is_free: Array) -> float:
        """The gamma variance at the highest maximum, which is zero or a root of the score."""

        @cache
        def profile_at(log_variance: float) -> _GammaProfilePoint:
            variance = np.exp(log_variance)
            fit = self.fit_at(np.where(is_free, variance, variances))
            score = fit.likelihood.gamma_variance_score(fit.solution)
            return _GammaProfilePoint(loglike=fit.loglike(), slope=score * variance)

        def slope(log_variance: float) -> float:
            return profile_at(log_variance).slope

        at_zero = self.fit_at(np.where(is_free, 0.0, variances))
        rises_from_zero = at_zero.likelihood.moment_estimate(at_zero.solution) > 1e-8
        peaks = _peaks_in_log_variance(slope, rises_from_zero)

        # If the profile rises from zero to a peak, zero is no maximum, however little is gained.
        loglike_by_variance = {}
        if not (rises_from_zero and peaks):
            loglike_by_variance[0.0] = at_zero.loglike()
        for peak in peaks:
            loglike_by_variance[float(np.exp(peak))] = profile_at(peak).loglike
        return max(loglike_by_variance, key=lambda variance: loglike_by_variance[variance])

    # Inference, where the likelihood's own variances are the estimates

    def uncertainty(self) -> VarianceUncertainty:
        """The covariance of the standard deviations and beta's slopes in them, by differences.

        Differences magnify the solver's error, so all fits from here on have full precision.
        """
        self._tol = FULL_PRECISION
        variances = self.likelihood.variances
        is_positive = self.likelihood.is_free & (variances > 0)
        profile = _ProfileInStandardDeviations(self, variances, is_positive)
        sd = np.sqrt(variances[is_positive])

        dbeta_dsd = np.empty((len(sd), len(self._beta)))
        for index, step in enumerate(_SD_STEP * np.eye(len(sd))):
            beta_above = self.fit_at(profile.variances_at(sd + step)).solution.beta
            beta_below = self.fit_at(profile.variances_at(sd - step)).solution.beta
            dbeta_dsd[index] = (beta_above - beta_below) / (2 * _SD_STEP)

        information = profile.derivatives(sd).information
        sd_cov = inverse_information(information, np.ones(len(sd)))
        return VarianceUncertainty(sd_cov, dbeta_dsd)

    def confidence_interval(self, term: int, se: float, z: float) -> list[float]:
        """The lower and upper ends of the profile-likelihood confidence interval for one variance.

        At each end the likelihood-ratio statistic is z^2, with the other free variances refitted.
        The standard error ``se`` only sets the first step of the search, and may be NaN.
        """
        estimates = self.likelihood.variances
        is_refitted = self.likelihood.is_free.copy()
        is_refitted[term] = False
        highest_loglike = self.loglike(estimates)

        @cache
        def excess(variance: float) -> float:
            """The square root of the likelihood-ratio statistic, less z."""
            start = _with_variance(estimates, term, variance)
            restricted_loglike = self.loglike(self._nearest_maximum(start, is_refitted))
            statistic = 2 * max(highest_loglike - restricted_loglike, 0)
            return float(np.sqrt(statistic) - z)

        step = z * se if se > 0 else 0.1
        lower = first_crossing(excess, estimates[term], -step, lower=0.0, tol=1e-7)
        upper = first_crossing(excess, estimates[term], step, lower=0.0, tol=1e-7)
        return [lower, upper]


def _with_variance(variances: Array, term: int, variance: float) -> Array:
    """A copy of the variances in which that of one term is replaced."""
    return np.where(np.arange(len(variances)) == term, variance, variances)


def _peaks_in_log_variance(slope: Callable[[float], float], rises_from_zero: bool) -> list[float]:
    """The log variances at which the profile's slope turns from positive to negative.

    The grid grows at either end for as long as a peak must lie beyond it. If the profile still
    rises at the highest variance that is sought, that one counts as a peak.
    """
    grid = np.log(SCANNED_VARIANCES).tolist()
    spacing = grid[1] - grid[0]
    while rises_from_zero and slope(grid[0]) <= 0 and grid[0] > _LOWEST_LOG_VARIANCE:
        grid.insert(0, grid[0] - spacing)
    slopes = [slope(point) for point in grid]
    while slopes[-1] > 0 and grid[-1] < _HIGHEST_LOG_VARIANCE:
        grid.append(grid[-1] + spacing)
        slopes.append(slope(grid[-1]))

    peaks = [grid[-1]] if slopes[-1] > 0 else []
    for index in range(len(grid) - 1):
        if slopes[index] > 0 >= slopes[index + 1]:
            peaks.append(brentq(slope, grid[index], grid[index + 1], xtol=1e-8))
    return peaks


class _ProfileInStandardDeviations(Likelihood):
    """The profile as a likelihood whose parameters are the free terms' standard deviations.

    It is smooth and symmetric about zero in those, so Newton's method needs no bound. The terms
    that are not free keep their ``variances``.
    """

    def __init__(self, profile: VarianceProfile, variances: Array, is_free: Array) -> None:
        self.profile = profile
        self.held_variances = variances
        self.is_free = is_free
        self.space = ParameterSpace.of_slopes(np.full(is_free.sum(), 10.0))
        # Tolerances are then in units of the log-likelihood.
        self.event_weight = 1.0
        self.n_events = 1

    def variances_at(self, sd: Array) -> Array:
        """The variances of all terms, when the free ones have these standard deviations."""
        variances = self.held_variances.copy()
        variances[self.is_free] = sd**2
        return variances

    def loglike(self, params: Array) -> float:
        return self.profile.loglike(self.variances_at(params))

    def derivatives(self, params: Array) -> Derivatives:
        """The score and information, by central differences."""
        steps = _SD_STEP * np.eye(len(params))
        centre = self.loglike(params)
        above = np.array([self.loglike(params + step) for step in steps])
        below = np.array([self.loglike(params - step) for step in steps])
        score = (above - below) / (2 * _SD_STEP)

        # Along the sum of the steps i and j, the second difference is d_ii + 2 d_ij + d_jj.
        differences = np.diag(above + below - 2 * centre)
        for i, j in combinations(range(len(params)), 2):
            step = steps[i] + steps[j]
            along_both = self.loglike(params + step) + self.loglike(params - step) - 2 * centre
            differences[i, j] = (along_both - differences[i, i] - differences[j, j]) / 2
            differences[j, i] = differences[i, j]
        return Derivatives(centre, score, -differences / _SD_STEP**2)
