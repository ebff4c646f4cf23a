"""The optimisers other than Newton's method, which are SciPy's as statsmodels calls them.

They work on whitened parameters, in which the information is near the identity. So their
tolerances do not depend on the units of the data.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import show_options
from statsmodels.base.model import LikelihoodModel

from coxformula.common.messages import format_values
from coxformula.common.types import Array
from coxformula.inference.likelihood import Likelihood
from coxformula.inference.newton import Maximum, maximize

_OPTIONS_BY_METHOD = {
    "newton": ("tol",),
    "bfgs": ("gtol", "norm"),
    "lbfgs": ("m", "pgtol", "factr", "maxfun", "approx_grad", "epsilon"),
    "nm": ("xtol", "ftol", "maxfun"),
    "cg": ("gtol", "norm"),
    "ncg": ("avextol",),
    "powell": ("xtol", "ftol", "maxfun"),
    "basinhopping": (
        "niter",
        "niter_success",
        "T",
        "stepsize",
        "interval",
        "minimizer",
        "seed",
        "rng",
    ),
}
METHODS = (*_OPTIONS_BY_METHOD, "minimize")  # the options of "minimize" depend on its min_method

# Options of statsmodels' fit that are accepted only at these values, where they change nothing.
_FIXED_OPTIONS = {
    "full_output": True,
    "use_t": False,
    "skip_hessian": False,
    "warn_convergence": True,
}
_NOT_FOR_MINIMIZE = {*_FIXED_OPTIONS, "retall", "fargs", "tol", "niter", "extra_fit_funcs"}
_IN_PARAMETER_UNITS = {"bounds", "constraints", "start_direc", "initial_simplex", "direc"}

# Tighter than statsmodels' own, so that all methods agree in the printed digits.
_DEFAULT_OPTIONS = {
    "bfgs": {"gtol": 1e-7},
    "cg": {"gtol": 1e-7},
    "lbfgs": {"pgtol": 1e-8, "factr": 10.0, "approx_grad": False},
    "ncg": {"avextol": 1e-8},
    "nm": {"xtol": 1e-7, "ftol": 1e-12},
    "powell": {"xtol": 1e-7, "ftol": 1e-13},
}


def checked_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The further keywords of ``fit`` that go to the optimiser. One without effect is refused."""
    options = {name: value for name, value in options.items() if not _is_default(name, value)}
    _refuse_parameter_units(options)

    if method == "minimize":
        unknown = [name for name in options if name in _NOT_FOR_MINIMIZE]
        accepted = "the options of its min_method"
    else:
        unknown = [name for name in options if name not in _OPTIONS_BY_METHOD[method]]
        accepted = format_values(_OPTIONS_BY_METHOD[method], 10)
    if unknown:
        raise TypeError(
            f"fit() got an unexpected keyword argument {format_values(unknown)}. With "
            f"method={method!r} it takes {accepted}."
        )

    if method == "minimize":
        _check_minimize_options(options)
    return options


def _is_default(name: str, value: object) -> bool:
    if value is None:
        return True
    return name in _FIXED_OPTIONS and value == _FIXED_OPTIONS[name]


def _refuse_parameter_units(options: dict[str, Any]) -> None:
    """Refuse options that name values of the parameters, also in basin-hopping's minimizer."""
    names = set(options)
    if options.get("minimizer"):
        names.update(options["minimizer"])
    refused = names & _IN_PARAMETER_UNITS
    if refused:
        raise TypeError(
            f"fit() takes no {format_values(sorted(refused))}: the optimisers work in units of "
            "their own. To hold a coefficient at a value, write offset(value * x) in the formula."
        )


def _check_minimize_options(options: dict[str, Any]) -> None:
    """Refuse a name that SciPy's manual of the method lacks. SciPy itself would only warn."""
    min_method = options.get("min_method", "BFGS")
    if not isinstance(min_method, str):
        return
    manual = show_options("minimize", min_method, disp=False)
    words = set(re.findall(r"\w+", manual))
    unknown = [name for name in options if name not in words and name != "min_method"]
    if words and unknown:  # "python -OO" strips the manual
        raise TypeError(
            f"method='minimize' does not take all of {list(options)}: "
            f"min_method={min_method!r} has no option {format_values(unknown)}."
        )


class _WhitenedModel(LikelihoodModel):
    """The log-likelihood for each unit of event weight, as a function of whitened parameters z.

    The working parameters are ``start + axes @ z``. The axes make the information in z the
    identity, at the likelihood's default starting values. statsmodels calls z ``params``.
    """

    def __init__(self, likelihood: Likelihood, start: Array) -> None:
        super().__init__(endog=np.zeros(1), exog=None, hasconst=False)
        self.likelihood = likelihood
        self.start = start

        scale = likelihood.space.scale
        information = likelihood.derivatives(likelihood.start()).information
        scaled_information = information / scale / scale[:, None] / likelihood.event_weight
        eigenvalues, eigenvectors = np.linalg.eigh(scaled_information)
        curvatures = np.maximum(np.abs(eigenvalues), 1e-14)
        self.axes = eigenvectors / np.sqrt(curvatures) / scale[:, None]

    def working_params(self, whitened: Array) -> Array:
        return np.asarray(self.start + self.axes @ np.atleast_1d(whitened))

    def loglike(self, params: Array) -> float:
        value = self.likelihood.loglike(self.working_params(params)) / self.likelihood.event_weight
        return value if np.isfinite(value) else -1e300

    def score(self, params: Array) -> Array:
        score = self.likelihood.derivatives(self.working_params(params)).score
        return np.asarray(score @ self.axes / self.likelihood.event_weight)

    def hessian(self, params: Array) -> Array:
        information = self.likelihood.derivatives(self.working_params(params)).information
        return np.asarray(-self.axes.T @ information @ self.axes / self.likelihood.event_weight)


def maximize_with(
    method: str,
    likelihood: Likelihood,
    start: Array,
    *,
    maxiter: int,
    disp: bool,
    callback: Callable[[Array], None],
    options: dict[str, Any],
) -> Maximum:
    """Maximise by one of SciPy's methods. ``callback`` gets the working parameters of each step."""
    if np.isfinite(likelihood.space.lower).any():
        raise ValueError("This model has a bounded parameter, which needs method='newton'.")
    if len(likelihood.variances):
        raise ValueError("A model with absorb() or frailty() needs method='newton'.")

    model = _WhitenedModel(likelihood, start)
    iterates = [start]

    def record(whitened: Array, *_: object) -> None:
        iterates.append(model.working_params(whitened))
        callback(iterates[-1])

    options = _DEFAULT_OPTIONS.get(method, {}) | options
    with np.errstate(all="ignore"):
        results = model.fit(
            np.zeros(len(start)),
            method=method,
            maxiter=maxiter,
            disp=disp,
            callback=record,
            skip_hessian=True,
            warn_convergence=False,  # it is judged below, and reported once
            **options,
        )
    return _judge_by_newton(likelihood, model.working_params(results.params), iterates)


def _judge_by_newton(likelihood: Likelihood, params: Array, iterates: list[Array]) -> Maximum:
    """The record of a search that ended at ``params``.

    It has converged if Newton's method, going on from there, converges and gains next to nothing.
    """
    at_end = maximize(likelihood, params, maxiter=0)
    onward = maximize(likelihood, at_end.params, maxiter=60)
    shortfall = onward.derivatives.loglike - at_end.derivatives.loglike

    if not np.array_equal(iterates[-1], at_end.params):
        iterates = [*iterates, at_end.params]
    # These optimisers report no likelihood or decrement along the way.
    unreported = [np.nan] * (len(iterates) - 1)
    return replace(
        at_end,
        converged=onward.converged and shortfall < 1e-7 * likelihood.event_weight,
        divergence_direction=onward.divergence_direction,
        iterates=iterates,
        loglikes=unreported + at_end.loglikes,
        decrements=unreported + at_end.decrements,
    )
