"""Maxima under a hypothesis, and the tests and intervals that rest on them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.inference.constraints import Constraints
from coxformula.inference.estimate import Estimate
from coxformula.inference.likelihood import Likelihood, OutOfRange
from coxformula.inference.newton import Maximum, maximize
from coxformula.inference.sandwich import combine_meats, is_robust
from coxformula.inference.variances import climb_other_peaks
from coxformula.numerics.linalg import inverse_form, solve_definite

_MAXITER = 200


def restricted_maximum(
    likelihood: Likelihood, estimate: Estimate, matrix: Array, values: Array
) -> Maximum:
    """The maximum where ``matrix @ working parameters == values``."""
    best = _best_under(likelihood, estimate, matrix, values)
    for climb in climb_other_peaks(likelihood, [best], matrix, values):
        if climb.converged and climb.derivatives.loglike > best.derivatives.loglike + 1e-6:
            restriction = Constraints.of(matrix, values, likelihood.space.scale)
            best = maximize(likelihood, climb.params, _MAXITER, restriction)
    return _checked(best)


def _best_under(
    likelihood: Likelihood, estimate: Estimate, matrix: Array, values: Array
) -> Maximum:
    restriction = Constraints.of(matrix, values, likelihood.space.scale)
    if np.any(restriction.project(estimate.params) < likelihood.space.lower):
        raise ValueError("The hypothesis puts a parameter below its bound of zero.")
    starts: list[Callable[[], Array]] = [likelihood.start]
    if estimate.retvals["converged"]:
        starts.insert(0, lambda: estimate.params)
    found = None
    for start in starts:
        try:
            found = maximize(likelihood, start(), _MAXITER, restriction)
        except OutOfRange:
            continue
        if found.converged:
            break
    if found is None:
        raise OutOfRange("The likelihood overflows under this hypothesis. Check its values.")
    return found


def null_maximum(likelihood: Likelihood) -> Maximum:
    restriction = Constraints.null(likelihood)
    return _checked(maximize(likelihood, likelihood.start(null=True), _MAXITER, restriction))


def _is_highest(found: Maximum) -> bool:
    """Where other coefficients diverge, the likelihood has still reached its supremum."""
    return found.converged or (bool(found.divergence.any()) and len(found.iterates) <= _MAXITER)


def _checked(found: Maximum) -> Maximum:
    if not _is_highest(found):
        warn(
            "The fit under the hypothesis did not converge, so its likelihood-ratio and score "
            "statistics are unreliable. Use wald_test.",
            ConvergenceWarning,
        )
    return found


def score_statistic(
    likelihood: Likelihood, estimate: Estimate, found: Maximum, matrix: Array
) -> float:
    """Rao's statistic; under a robust covariance, that of the efficient score's sandwich."""
    statistic = _score_form(likelihood, estimate, found, matrix, found.derivatives.information)
    likelihood_ratio = 2 * (estimate.llf - found.derivatives.loglike)
    # Far from the maximum the observed information can be nearly singular, or worse.
    if np.isnan(statistic) or (
        not is_robust(estimate.cov_type) and statistic > 3 * likelihood_ratio + 5
    ):
        expected = likelihood.expected_information(found.params)
        if expected is not None:
            return _score_form(likelihood, estimate, found, matrix, expected)
    return statistic


def _score_form(
    likelihood: Likelihood, estimate: Estimate, found: Maximum, matrix: Array, information: Array
) -> float:
    score = found.derivatives.score
    free = (found.params > likelihood.space.lower) | matrix.any(axis=0)
    score, information = score[free], information[np.ix_(free, free)]
    if not is_robust(estimate.cov_type):
        return inverse_form(score, information)
    efficient = solve_definite(information, matrix[:, free].T)
    if efficient is None:
        return np.nan
    meats = found.likelihood.meats(found.params, estimate.cov_type == "cluster")
    meat = combine_meats(meats, estimate.use_correction, [])[np.ix_(free, free)]
    return inverse_form(score @ efficient, efficient.T @ meat @ efficient)


def profile_interval(
    likelihood: Likelihood, estimate: Estimate, place: int, z: float
) -> list[float]:
    """Where twice the drop in the profile log-likelihood of one parameter is ``z ** 2``."""
    row = estimate.to_reported[[place]]
    centre = float(row[0] @ estimate.params)
    spread = float(np.sqrt(row[0] @ estimate.naive_cov @ row[0]))
    unit = 1 / likelihood.space.scale[place]
    step = z * spread if 0 < spread < np.inf and not estimate.divergence[place] else unit

    @cache
    def excess(value: float) -> float:
        found = _best_under(likelihood, estimate, row, np.array([value]))
        # The signed root is nearly linear, so that the root finder needs few fits.
        beyond = float(np.sqrt(2 * max(estimate.llf - found.derivatives.loglike, 0)) - z)
        if beyond > 0 and not _is_highest(found):  # a better fit might still be within the limit
            raise OutOfRange
        return beyond

    return [
        sign * np.inf
        if estimate.divergence[place] == sign
        else first_crossing(excess, centre, sign * step, likelihood.space.lower[place])
        for sign in (-1, 1)
    ]


def first_crossing(
    excess: Callable[[float], float], centre: float, step: float, lower: float, tol: float = 1e-10
) -> float:
    inner = centre
    for _ in range(30):
        outer = max(inner + step, lower)
        try:
            if excess(outer) > 0:
                if excess(inner) > 0:
                    return np.nan
                return float(brentq(excess, inner, outer, xtol=tol * abs(step)))
        except OutOfRange:
            return np.nan
        if outer == lower:
            return lower
        inner, step = outer, 2 * step
    return float(np.sign(step) * np.inf)
