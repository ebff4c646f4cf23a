"""From a likelihood to an ``Estimate``: the maximum, and the covariance there."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from coxformula.common.messages import check_choice
from coxformula.common.types import Array
from coxformula.inference.estimate import Estimate
from coxformula.inference.likelihood import Likelihood
from coxformula.inference.newton import DEFAULT_TOL, Maximum, maximize
from coxformula.inference.optimizers import METHODS, checked_options, maximize_with
from coxformula.numerics.linalg import inverse_information
from coxformula.sampling.choice import CovarianceChoice
from coxformula.sampling.design import SamplingDesign, df_of

_FLAT_VARIANCE = 1e6  # of a linear predictor; past it, the likelihood counts as flat


class Solver:
    """The optimiser that ``fit`` was asked for, with its arguments checked.

    Attributes
    ----------
    method : str
        "newton", or another of statsmodels' methods.
    maxiter : int
        The most steps to take. With 0 the likelihood is only evaluated.
    disp : bool
        Whether to print the progress.
    callback : callable or None
        Called with the reported parameters after each step.
    options : dict
        The method's own options.
    """

    def __init__(
        self,
        method: str,
        maxiter: int,
        disp: bool,
        callback: Callable[[Array], object] | None,
        options: dict[str, Any],
    ) -> None:
        self.method = check_choice("method", method, METHODS)
        _check_maxiter(maxiter)
        self.maxiter = maxiter
        self.disp = disp
        self.callback = callback
        self.options = checked_options(self.method, options)

    @property
    def may_start_on_subsample(self) -> bool:
        """Whether no one counts or follows the steps, so that the first may be on a subsample."""
        is_followed = self.disp or bool(self.callback)
        is_limited = self.maxiter < 40 or bool(self.options)
        return self.method == "newton" and not is_followed and not is_limited

    def run(self, likelihood: Likelihood, start: Array) -> Maximum:
        """Maximise the likelihood from the working parameters ``start``."""

        def call_back(params: Array) -> None:
            if self.callback is not None:
                self.callback(likelihood.space.to_reported @ params)

        def monitor(iteration: int, params: Array, loglike: float, criterion: float) -> None:
            if self.disp:
                progress = f"log-likelihood {loglike:.6f}, criterion {criterion:.3g}"
                print(f"Iteration {iteration}: {progress}", flush=True)
            if iteration > 0:
                call_back(params)

        has_nothing_to_search = self.maxiter == 0 or len(start) == 0
        if self.method == "newton" or has_nothing_to_search:
            tol = self.options.get("tol", DEFAULT_TOL)
            return maximize(likelihood, start, self.maxiter, tol=tol, monitor=monitor)
        return maximize_with(
            self.method,
            likelihood,
            start,
            maxiter=self.maxiter,
            disp=self.disp,
            callback=call_back,
            options=self.options,
        )


def _check_maxiter(maxiter: object) -> None:
    if not isinstance(maxiter, numbers.Integral) or maxiter < 0:
        raise ValueError(f"maxiter must be a whole number, 0 or more; got {maxiter!r}.")


def fit_likelihood(
    likelihood: Likelihood,
    start: Array,
    solver: Solver,
    covariance: CovarianceChoice,
    sampling: SamplingDesign | None,
    subsample_fit: Maximum | None = None,
) -> Estimate:
    """Maximise the likelihood, and find the covariance of the chosen type.

    Given a ``subsample_fit``, the search goes on from there, and not from ``start``.
    The covariance is the sandwich under ``sampling``, or without that the model-based one.
    """
    if subsample_fit is None:
        maximum = solver.run(likelihood, start)
    else:
        maximum = _with_subsample_steps(solver.run(likelihood, subsample_fit.params), subsample_fit)
    likelihood = maximum.likelihood
    space = likelihood.space

    # A parameter at its bound has no variance.
    at_bound = maximum.params <= space.lower
    interior = np.ix_(~at_bound, ~at_bound)
    information = maximum.derivatives.information[interior]
    naive_cov = np.zeros((len(start), len(start)))
    naive_cov[interior] = inverse_information(information, space.scale[~at_bound])

    cov = naive_cov
    n_clusters: list[int] = []
    if covariance.cov_type == "adjusted":
        cov = naive_cov + likelihood.variance_adjustment(maximum.params)
    elif sampling is not None:
        meat, n_clusters = likelihood.meat(maximum.params, sampling)
        cov = _sandwich(maximum, naive_cov, meat)

    return Estimate(
        params=maximum.params,
        cov=cov,
        naive_cov=naive_cov,
        to_reported=space.to_reported,
        param_scale=space.scale,
        is_slope=space.is_slope,
        null_constraints=likelihood.null_constraints(),
        at_bound=at_bound,
        divergence=divergence_signs(likelihood, maximum.divergence_direction),
        llf=float(maximum.derivatives.loglike),
        cov_type=covariance.cov_type,
        use_correction=covariance.use_correction,
        n_clusters=n_clusters,
        retvals={
            "converged": bool(maximum.converged),
            "iterations": len(maximum.iterates) - 1,
            "iterates": np.array(maximum.iterates) @ space.to_reported.T,
            "loglikes": np.array(maximum.loglikes),
            "criteria": np.array(maximum.decrements),
        },
        settings={"optimizer": solver.method, "maxiter": int(solver.maxiter)},
        variances=likelihood.variances,
        n_nuisance=likelihood.n_nuisance,
        df_inference=df_of(sampling),
    )


def _with_subsample_steps(maximum: Maximum, subsample_fit: Maximum) -> Maximum:
    """The maximum, with the path of the fit at whose last iterate it began."""
    return replace(
        maximum,
        iterates=subsample_fit.iterates[:-1] + maximum.iterates,
        loglikes=subsample_fit.loglikes[:-1] + maximum.loglikes,
        decrements=subsample_fit.decrements[:-1] + maximum.decrements,
    )


def _sandwich(maximum: Maximum, naive_cov: Array, meat: Array) -> Array:
    """I^-1 M I^-1, for the information I and the covariance M of the score."""
    cov = naive_cov @ meat @ naive_cov
    cov = (cov + cov.T) / 2
    if maximum.divergence_direction.any():  # the scores vanish there, and the sandwich with them
        cov += _variance_of_flat_directions(naive_cov, maximum.likelihood.space.scale)
    return np.asarray(cov)


def _variance_of_flat_directions(cov: Array, scale: Array) -> Array:
    """The part of a covariance along the directions in which the likelihood is flat."""
    variances, directions = np.linalg.eigh(np.nan_to_num(cov) * scale * scale[:, None])
    directions = directions / scale[:, None]
    flat_variances = np.where(variances > _FLAT_VARIANCE, variances, 0)
    return np.asarray((directions * flat_variances) @ directions.T)


def divergence_signs(likelihood: Likelihood, direction: Array) -> Array:
    """For each reported parameter, -1 or 1 if it runs to that infinity, and otherwise 0.

    ``direction`` is a ``Maximum.divergence_direction``. A parameter takes part if it moves a linear
    predictor more than a thousandth as far as the one that moves it most.
    """
    scale = likelihood.space.scale
    reported_direction = likelihood.space.to_reported @ direction
    largest_move = np.abs(direction * scale).max(initial=0)
    takes_part = np.abs(reported_direction * scale) > 1e-3 * largest_move
    return np.where(takes_part, np.sign(reported_direction), 0).astype(int)
