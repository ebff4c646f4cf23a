"""Maxima under a hypothesis, and what rests on them: score tests and profile intervals.

A hypothesis is ``R @ params == q`` in the working parameters. R is called ``matrix``, and has the
shape (n_constraints, n_params); q is called ``values``.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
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
from coxformula.inference.variances import climb_other_peaks
from coxformula.numerics.linalg import inverse_quadratic_form, solve_definite
from coxformula.sampling.design import SamplingDesign

_MAXITER = 200
_MOST_DOUBLINGS = 30


def restricted_maximum(
    likelihood: Likelihood,
    estimate: Estimate,
    matrix: Array,
    values: Array,
) -> Maximum:
    """The highest maximum under the hypothesis, with a warning if it was not reached."""
    constraints = Constraints.of(matrix, values, likelihood.space.scale)
    best = _nearest_maximum(likelihood, estimate, constraints)
    for peak in climb_other_peaks(likelihood, [best], matrix, values):
        if peak.converged and peak.derivatives.loglike > best.derivatives.loglike + 1e-6:
            best = maximize(likelihood, peak.params, _MAXITER, constraints)
    _warn_unless_supremum(best)
    return best


def null_maximum(likelihood: Likelihood) -> Maximum:
    """The maximum without covariates, with a warning if it was not reached."""
    start = likelihood.start(null=True)
    maximum = maximize(likelihood, start, _MAXITER, Constraints.of_null_model(likelihood))
    _warn_unless_supremum(maximum)
    return maximum


def _nearest_maximum(
    likelihood: Likelihood,
    estimate: Estimate,
    constraints: Constraints,
) -> Maximum:
    """A fit under the constraints: from the estimate, or failing that from the default start."""
    if np.any(constraints.project(estimate.params) < likelihood.space.lower):
        raise ValueError("The hypothesis puts a parameter below its bound of zero.")

    maximum = None
    if estimate.retvals["converged"]:
        with suppress(OutOfRange):
            maximum = maximize(likelihood, estimate.params, _MAXITER, constraints)
    if maximum is None or not maximum.converged:
        with suppress(OutOfRange):
            maximum = maximize(likelihood, likelihood.start(), _MAXITER, constraints)
    if maximum is None:
        raise OutOfRange("The likelihood overflows under this hypothesis. Check its values.")
    return maximum


def _has_reached_supremum(maximum: Maximum) -> bool:
    """Whether the likelihood can rise no further, even if some coefficients run to infinity."""
    if maximum.converged:
        return True
    ran_out_of_steps = len(maximum.iterates) > _MAXITER
    return bool(maximum.divergence_direction.any()) and not ran_out_of_steps


def _warn_unless_supremum(maximum: Maximum) -> None:
    if not _has_reached_supremum(maximum):
        warn(
            "The fit under the hypothesis did not converge, so its likelihood-ratio and score "
            "statistics are unreliable. Use wald_test.",
            ConvergenceWarning,
        )


# Score tests


def score_statistic(
    likelihood: Likelihood,
    estimate: Estimate,
    restricted: Maximum,
    matrix: Array,
    sampling: SamplingDesign | None,
) -> float:
    """Rao's statistic U' I^-1 U, for the score and information at the ``restricted`` maximum.

    Under a ``sampling`` design, in which U has the covariance M, it is that of Boos (1992):

        (A'U)' (A' M A)^-1 (A'U),    with A = I^-1 R'.

    It is NaN if a matrix to invert is not positive definite.
    """
    statistic = _score_form(restricted, matrix, restricted.derivatives.information, sampling)

    # Far from the maximum the observed information can be nearly singular, or worse.
    likelihood_ratio = 2 * (estimate.llf - restricted.derivatives.loglike)
    is_implausible = sampling is None and statistic > 3 * likelihood_ratio + 5
    if np.isnan(statistic) or is_implausible:
        expected_information = likelihood.expected_information(restricted.params)
        if expected_information is not None:
            return _score_form(restricted, matrix, expected_information, sampling)
    return statistic


def _score_form(
    restricted: Maximum, matrix: Array, information: Array, sampling: SamplingDesign | None
) -> float:
    """The statistic under this information."""
    score = restricted.derivatives.score
    if sampling is None:
        is_used = _is_used_in_score_test(restricted, matrix)
        return inverse_quadratic_form(score[is_used], information[np.ix_(is_used, is_used)])

    to_efficient = to_efficient_score(restricted, matrix, information)
    if to_efficient is None:
        return np.nan
    meat = restricted.likelihood.meat(restricted.params, sampling).matrix
    return inverse_quadratic_form(score @ to_efficient, to_efficient.T @ meat @ to_efficient)


def _is_used_in_score_test(restricted: Maximum, matrix: Array) -> Array:
    """A parameter at its bound counts only if it is tested."""
    return np.asarray((restricted.params > restricted.likelihood.space.lower) | matrix.any(axis=0))


def to_efficient_score(restricted: Maximum, matrix: Array, information: Array) -> Array | None:
    """A = I^-1 R', shape (n_params, n_constraints); None if I is not positive definite."""
    is_used = _is_used_in_score_test(restricted, matrix)
    solution = solve_definite(information[np.ix_(is_used, is_used)], matrix[:, is_used].T)
    if solution is None:
        return None
    to_efficient = np.zeros(matrix.T.shape)
    to_efficient[is_used] = solution
    return to_efficient


# Profile-likelihood confidence intervals


def profile_interval(
    likelihood: Likelihood,
    estimate: Estimate,
    index: int,
    z: float,
) -> list[float]:
    """The two values of a reported parameter at which the likelihood-ratio statistic is z^2.

    An end is infinite where the profile never falls so far, and NaN where the fits fail.
    """
    matrix = estimate.to_reported[[index]]
    centre = float(matrix[0] @ estimate.params)
    se = float(np.sqrt(matrix[0] @ estimate.naive_cov @ matrix[0]))
    has_wald_interval = 0 < se < np.inf and not estimate.divergence[index]
    step = z * se if has_wald_interval else 1 / likelihood.space.scale[index]
    excess = profile_excess(likelihood, estimate, matrix, z)

    ends = []
    for sign in (-1, 1):
        if estimate.divergence[index] == sign:
            ends.append(sign * np.inf)
        else:
            ends.append(first_crossing(excess, centre, sign * step, likelihood.space.lower[index]))
    return ends


def profile_excess(
    likelihood: Likelihood,
    estimate: Estimate,
    matrix: Array,
    z: float,
) -> Callable[[float], float]:
    """The root of the likelihood-ratio statistic less z, as a function of a combination's value.

    The one row of ``matrix`` gives the combination of the parameters.
    """

    @cache
    def excess(value: float) -> float:
        """It is nearly linear, so that few fits find its root."""
        constraints = Constraints.of(matrix, np.array([value]), likelihood.space.scale)
        maximum = _nearest_maximum(likelihood, estimate, constraints)
        drop = max(estimate.llf - maximum.derivatives.loglike, 0)
        root = float(np.sqrt(2 * drop))
        if root > z and not _has_reached_supremum(maximum):
            raise OutOfRange  # a better fit might still be within the interval
        return root - z

    return excess


def first_crossing(
    excess: Callable[[float], float],
    centre: float,
    step: float,
    lower: float,
    tol: float = 1e-10,
) -> float:
    """The nearest value beyond ``centre``, in the direction of ``step``, at which ``excess`` is 0.

    The step doubles until ``excess`` is positive, and the root is then found to ``tol`` times
    that step. Without a root, the result is the bound ``lower`` or an infinity. It is NaN if
    ``excess`` is positive at the centre, or raises ``OutOfRange``.
    """
    inner = centre
    for _ in range(_MOST_DOUBLINGS):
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
        inner = outer
        step = 2 * step
    return float(np.sign(step) * np.inf)
