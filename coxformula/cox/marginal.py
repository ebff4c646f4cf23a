"""The marginal likelihood of a Cox model with shared frailties.

Let PPL be the penalised partial likelihood, loglike - P(u), at its maximum over the effects u. For
a gamma frailty of variance v, with D events in a group, the marginal log-likelihood is exactly

    PPL + sum over groups of [ s(1/v + D) - s(1/v) - log(1 + v D) / 2 ],

where s is log Gamma less Stirling's formula. That is the likelihood of Therneau, Grambsch and
Pankratz (2003), in a form that loses no digits as v falls to zero.

For Gaussian terms, let the diagonal matrix V hold each level's variance, and let I be the
information in the linear predictor. Laplace's approximation (Ripatti and Palmgren, 2000) is

    PPL - log det(V H) / 2,         det(V H) = det(identity + V^1/2 Z' I Z V^1/2).

Both are the partial likelihood at variance zero.

``MarginalLikelihood`` evaluates these at given variances, and ``variance_search`` maximises them.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.grouped import GroupedLikelihood
from coxformula.cox.variance_search import VarianceProfile
from coxformula.inference.group_design import GroupDesign
from coxformula.inference.group_solver import GroupSolution
from coxformula.inference.likelihood import (
    Derivatives,
    Likelihood,
)

# Z' I Z is formed up to this many frailty levels, and this many levels times rows.
_MOST_DENSE_LEVELS = 2_000
_MOST_DENSE_CELLS = 400_000_000

# For large x, s(x) is this polynomial in 1 / x.
_STIRLING_SERIES = np.polynomial.Polynomial([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680])
_STIRLING_SERIES_FROM = 30


def has_exact_determinant(n_levels: int, n_rows: int) -> bool:
    """Whether the Laplace determinant can afford the whole of Z' I Z, of side ``n_levels``."""
    return n_levels <= _MOST_DENSE_LEVELS and n_levels * n_rows <= _MOST_DENSE_CELLS


def _stirling_error(x: Array) -> Array:
    """s(x) = log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2."""
    small = np.minimum(x, _STIRLING_SERIES_FROM)
    direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    return np.where(x < _STIRLING_SERIES_FROM, direct, _STIRLING_SERIES(1 / x))


def _stirling_error_derivative(x: Array) -> Array:
    """s'(x) = digamma(x) - log x + 1 / 2x."""
    small = np.minimum(x, _STIRLING_SERIES_FROM)
    direct = special.digamma(small) - np.log(small) + 0.5 / small
    inverse = 1 / x
    series = -_STIRLING_SERIES.deriv()(inverse) * inverse**2
    return np.where(x < _STIRLING_SERIES_FROM, direct, series)


class MarginalLikelihood(GroupedLikelihood):
    """The marginal likelihood of the coefficients, at given frailty variances.

    The score and information remain those of the penalised partial likelihood. For a gamma frailty
    that is exact. For Gaussian terms it ignores how the determinant changes with beta.

    Attributes
    ----------
    is_free : ndarray of bool, shape (n_terms,)
        The terms whose variance is estimated: those that are not absorbed or given a variance.
    """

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

    def with_variances(self, variances: Array) -> MarginalLikelihood:
        """The same likelihood at other variances, of shape (n_terms,)."""
        return MarginalLikelihood(
            data=self.data,
            groups=self.groups,
            variances=variances,
            is_free=self.is_free,
            n_nuisance=self.n_nuisance,
        )

    @property
    def is_gamma(self) -> bool:
        """Whether there is a gamma frailty, which is then the only frailty."""
        return "gamma" in self.groups.distributions

    @cached_property
    def _frailty_levels(self) -> Array:
        """The indices in u of the levels that are not absorbed."""
        return np.flatnonzero(~self.groups.is_absorbed())

    @cached_property
    def _group_events(self) -> Array:
        """D: the weighted number of events at each frailty level."""
        return self.groups.level_sums(self.data.rows.event_weights())[self._frailty_levels]

    # The two equations

    def marginal_loglike(self, solution: GroupSolution) -> float:
        """The marginal log-likelihood, from the maximum of the penalised one."""
        if self.is_gamma:
            return solution.penalized_loglike + self._gamma_correction()
        return solution.penalized_loglike - self._log_determinant(solution) / 2

    def _gamma_correction(self) -> float:
        """The sum over groups of s(1/v + D) - s(1/v) - log(1 + v D) / 2."""
        precision = self._gamma_precision()
        events = self._group_events
        stirling_terms = _stirling_error(precision + events) - _stirling_error(precision)
        return float(np.sum(stirling_terms - np.log1p(events / precision) / 2))

    def _gamma_precision(self) -> Array:
        """1 / v, which all groups of a gamma frailty share, shape (1,)."""
        return self.solver.penalty.precision[self._frailty_levels[:1]]

    def _log_determinant(self, solution: GroupSolution) -> float:
        """log det(identity + V^1/2 Z' I Z V^1/2), over the frailty levels."""
        levels = self._frailty_levels
        sd = self.solver.penalty.precision[levels] ** -0.5  # the diagonal of V^1/2
        expected = solution.at_predictor.weighted_expected_events

        if has_exact_determinant(len(levels), len(expected)):
            information = self.solver.dense_information(solution, levels)
            matrix = np.eye(len(levels)) + information * sd * sd[:, None]
            _, log_determinant = np.linalg.slogdet(matrix)
            return float(log_determinant)

        # With many levels, diag(E) stands in for I. That makes the matrix sparse.
        scaled_dummies = self.groups.dummies[:, levels] @ sparse.diags(sd)
        matrix = (
            sparse.identity(len(levels))
            + scaled_dummies.T @ sparse.diags(expected) @ scaled_dummies
        )
        lu = splu(sparse.csc_matrix(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        return float(np.log(np.abs(lu.U.diagonal())).sum())

    # For the search over a gamma variance

    def gamma_variance_score(self, solution: GroupSolution) -> float:
        """The derivative of the marginal log-likelihood in the variance v of a gamma frailty.

        The effects u are at a maximum, so their own change adds nothing. With a = 1 / v, it is

            -a^2 sum over groups of [ s'(a + D) - s'(a) + D / (2 a (a + D)) - (exp(u) - 1 - u) ].
        """
        precision = self._gamma_precision()
        events = self._group_events
        effects = solution.effects[self._frailty_levels]

        stirling_terms = _stirling_error_derivative(precision + events)
        stirling_terms -= _stirling_error_derivative(precision)
        log_terms = events / precision / (precision + events) / 2
        penalty_terms = np.expm1(effects) - effects
        precision_score = np.sum(stirling_terms + (log_terms - penalty_terms))
        return float(-precision_score * precision[0] ** 2)

    def moment_estimate(self, solution: GroupSolution) -> float:
        """A moment estimate of a gamma variance, from the fit at variance zero.

        For the groups' observed and expected events D and E, it is sum((D - E)^2 - D) / sum(E^2).
        It has the sign of the marginal log-likelihood's derivative in the variance at zero.
        """
        events = self._group_events
        expected = self.groups.level_sums(solution.at_predictor.weighted_expected_events)[
            self._frailty_levels
        ]
        overdispersion = np.sum((events - expected) ** 2 - events)
        return float(overdispersion / np.sum(expected**2))

    # The interface of a likelihood

    def loglike(self, params: Array) -> float:
        return self.marginal_loglike(self.solve(params))

    def derivatives(self, params: Array) -> Derivatives:
        penalized = super().derivatives(params)
        return Derivatives(self.loglike(params), penalized.score, penalized.information)

    def optimize_hyperparameters(self, start: Array, basis: Array) -> tuple[Likelihood, Array]:
        """The likelihood at the variances that maximise it, and the coefficients there."""
        profile = VarianceProfile(self, start, basis)
        variances = profile.highest_maximum(self.variances, self.is_free)
        fit = profile.fit_at(variances)
        return fit.likelihood, fit.solution.beta

    def variance_adjustment(self, params: Array) -> Array:
        """The delta method's (dbeta/dsd) Cov(sd) (dbeta/dsd)', for the standard deviations sd."""
        uncertainty = VarianceProfile(self, params).uncertainty()
        return np.asarray(uncertainty.dbeta_dsd.T @ uncertainty.sd_cov @ uncertainty.dbeta_dsd)
