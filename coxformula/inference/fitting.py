"""From a likelihood to an ``Estimate``, with a warning for each thing that went wrong."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from coxformula._arrays import Array
from coxformula._messages import choice, count, few, warn
from coxformula.exceptions import InferenceWarning, SeparationWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.likelihood import Likelihood
from coxformula.inference.linalg import inverse_information
from coxformula.inference.newton import DEFAULT_TOL, Maximum, maximize
from coxformula.inference.optimizers import METHODS, maximize_with
from coxformula.inference.sandwich import CovarianceChoice, combine_meats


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
        if self.method == "newton" and (unknown := self.options.keys() - {"tol"}):
            raise TypeError(f"fit() got an unexpected keyword argument {few(sorted(unknown))}.")

    def run(self, likelihood: Likelihood, start: Array) -> Maximum:
        def notify(params: Array) -> None:
            if self.callback is not None:
                self.callback(likelihood.to_reported @ params)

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
    names: Sequence[str],
    cluster_labels: list[str],
) -> Estimate:
    found = solver.run(likelihood, start)
    to_reported, reach = likelihood.to_reported, likelihood.reach
    at_bound = found.params <= likelihood.lower
    free = np.ix_(~at_bound, ~at_bound)
    cov = naive = np.zeros((len(start), len(start)))
    naive[free] = inverse_information(found.derivatives.information[free], reach[~at_bound])
    n_clusters = []
    if covariance.cov_type != "nonrobust":
        meats = likelihood.meats(found.params, covariance.cov_type == "cluster")
        cov = naive @ combine_meats(meats, covariance.use_correction, cluster_labels) @ naive
        cov = (cov + cov.T) / 2
        n_clusters = [meat.n_clusters for meat in meats[:2] if covariance.cov_type == "cluster"]
    result = Estimate(
        params=found.params,
        cov=cov,
        naive_cov=naive,
        to_reported=to_reported,
        reach=reach,
        tested=likelihood.tested,
        null_rules=likelihood.null_rules(),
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
    )
    for message, category in troubles(result, names):
        if solver.maxiter > 0:  # maxiter=0 asks for an evaluation, not for a maximum
            warn(message, category)
    return result


def divergence_signs(likelihood: Likelihood, direction: Array) -> Array:
    reported = likelihood.to_reported @ direction
    size = np.abs(reported * likelihood.reach)
    largest = np.abs(direction * likelihood.reach).max(initial=0)
    return np.where(size > 1e-3 * largest, np.sign(reported), 0).astype(int)


def troubles(found: Estimate, names: Sequence[str]) -> list[tuple[str, type[Warning]]]:
    """What a reader of the estimates must know, for both the warnings and the summary."""
    messages: list[tuple[str, type[Warning]]] = []
    labels = np.array(names, dtype=object)
    if found.divergence.any():
        runs = ", ".join(
            f"{name!r} to {'+' if sign > 0 else '-'}inf"
            for name, sign in zip(names, found.divergence)
            if sign
        )
        message = (
            f"The data separate: the likelihood keeps rising as a coefficient runs to infinity "
            f"({runs}), as with a level that has no event, or a covariate that orders the times. "
            "Its estimate, standard error and Wald test mean nothing. Use lr_test or "
            "conf_int(method='profile'), or merge the level with another."
        )
        messages.append((message, SeparationWarning))
    elif not found.retvals["converged"]:
        message = (
            f"The fit did not converge in {count(found.retvals['iterations'], 'iteration')}, so "
            "these are not the maximum-likelihood estimates. Raise maxiter, try other "
            "start_params, or simplify the model."
        )
        messages.append((message, ConvergenceWarning))
    if np.any(found.cov.diagonal() < 0):
        message = (
            f"The two-way clustered variance of {few(labels[found.cov.diagonal() < 0])} is "
            "negative, as can happen with few clusters. Cluster by one variable."
        )
        messages.append((message, InferenceWarning))
    elif found.n_clusters and min(found.n_clusters) <= len(names):
        message = (
            f"With {min(found.n_clusters)} clusters for {count(len(names), 'parameter')}, the "
            "clustered covariance is unreliable, and joint tests may be undefined."
        )
        messages.append((message, InferenceWarning))
    return messages
