"""From a likelihood to an ``Estimate``, with a warning for each thing that went wrong."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from coxformula.common.messages import choice
from coxformula.common.types import Array
from coxformula.inference.estimate import Estimate
from coxformula.inference.likelihood import Likelihood
from coxformula.inference.newton import DEFAULT_TOL, Maximum, maximize
from coxformula.inference.optimizers import METHODS, checked_options, maximize_with
from coxformula.inference.sandwich import CovarianceChoice, combine_meats, is_robust
from coxformula.numerics.linalg import inverse_information


@dataclass
class Solver:
    method: str
    maxiter: int
    disp: bool
    callback: Callable[[Array], Any] | None
    options: dict[str, Any]

    def __post_init__(self) -> None:
        self.method = choice("method", self.method, METHODS)
        if not isinstance(self.maxiter, numbers.Integral) or self.maxiter < 0:
            raise ValueError(f"maxiter must be a whole number, 0 or more; got {self.maxiter!r}.")
        self.options = checked_options(self.method, self.options)

    @property
    def is_unwatched(self) -> bool:
        """Whether no one counts or follows the steps, so that the first may be on a subsample."""
        return (
            self.method == "newton"
            and self.maxiter >= 40
            and not (self.disp or self.callback or self.options)
        )

    def run(self, likelihood: Likelihood, start: Array) -> Maximum:
        def notify(params: Array) -> None:
            if self.callback is not None:
                self.callback(likelihood.space.to_reported @ params)

        def monitor(iteration: int, params: Array, loglike: float, criterion: float) -> None:
            if self.disp:
                progress = f"log-likelihood {loglike:.6f}, criterion {criterion:.3g}"
                print(f"Iteration {iteration}: {progress}", flush=True)
            if iteration:
                notify(params)

        if self.method == "newton" or self.maxiter == 0 or len(start) == 0:
            tol = self.options.get("tol", DEFAULT_TOL)
            return maximize(likelihood, start, self.maxiter, tol=tol, monitor=monitor)
        return maximize_with(
            self.method, likelihood, start, self.maxiter, self.disp, notify, self.options
        )


def estimate(
    likelihood: Likelihood,
    start: Array,
    solver: Solver,
    covariance: CovarianceChoice,
    cluster_labels: list[str],
    early: Maximum | None = None,
) -> Estimate:
    """``early`` has the first steps, where they were taken on some of the rows."""
    found = solver.run(likelihood, start if early is None else early.params)
    for name in ("iterates", "loglikes", "criteria") if early else ():
        getattr(found, name)[:0] = getattr(early, name)[:-1]
    likelihood = found.likelihood
    to_reported, spans = likelihood.space.to_reported, likelihood.space.scale
    at_bound = found.params <= likelihood.space.lower
    free = np.ix_(~at_bound, ~at_bound)
    cov = naive = np.zeros((len(start), len(start)))
    naive[free] = inverse_information(found.derivatives.information[free], spans[~at_bound])
    n_clusters = []
    if covariance.cov_type == "adjusted":
        cov = naive + likelihood.variance_adjustment(found.params)
    elif is_robust(covariance.cov_type):
        meats = likelihood.meats(found.params, covariance.cov_type == "cluster")
        cov = naive @ combine_meats(meats, covariance.use_correction, cluster_labels) @ naive
        cov = (cov + cov.T) / 2
        if found.divergence.any():  # the scores vanish there, and the sandwich with them
            cov += _flat_part(naive, spans)
        n_clusters = [meat.n_clusters for meat in meats[:2] if covariance.cov_type == "cluster"]
    return Estimate(
        params=found.params,
        cov=cov,
        naive_cov=naive,
        to_reported=to_reported,
        param_scale=spans,
        is_slope=likelihood.space.is_slope,
        null_constraints=likelihood.null_constraints(),
        at_bound=at_bound,
        divergence=divergence_signs(likelihood, found.divergence),
        llf=float(found.derivatives.loglike),
        cov_type=covariance.cov_type,
        use_correction=covariance.use_correction,
        n_clusters=n_clusters,
        retvals={
            "converged": bool(found.converged),
            "iterations": len(found.iterates) - 1,
            "iterates": np.array(found.iterates) @ to_reported.T,
            "loglikes": np.array(found.loglikes),
            "criteria": np.array(found.criteria),
        },
        settings={"optimizer": solver.method, "maxiter": int(solver.maxiter)},
        variances=likelihood.variances,
        n_nuisance=likelihood.n_nuisance,
    )


def _flat_part(cov: Array, spans: Array) -> Array:
    """The huge variance along the directions in which the likelihood is flat."""
    values, vectors = np.linalg.eigh(np.nan_to_num(cov) * spans * spans[:, None])
    vectors = vectors / spans[:, None]
    return np.asarray((vectors * np.where(values > 1e6, values, 0)) @ vectors.T)


def divergence_signs(likelihood: Likelihood, direction: Array) -> Array:
    reported = likelihood.space.to_reported @ direction
    size = np.abs(reported * likelihood.space.scale)
    largest = np.abs(direction * likelihood.space.scale).max(initial=0)
    return np.where(size > 1e-3 * largest, np.sign(reported), 0).astype(int)
