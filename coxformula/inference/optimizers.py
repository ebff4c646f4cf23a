"""statsmodels' other optimisers, run on parameters in which the likelihood is round."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import show_options
from statsmodels.base.model import LikelihoodModel

from coxformula.common.messages import few
from coxformula.common.types import Array
from coxformula.inference.likelihood import Likelihood
from coxformula.inference.newton import Maximum, maximize

_OPTIONS = {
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
    "minimize": None,  # SciPy judges the options of each min_method
}
METHODS = tuple(_OPTIONS)
_ALWAYS = {"full_output": True, "use_t": False, "skip_hessian": False, "warn_convergence": True}
_IN_PARAMETER_UNITS = {"bounds", "constraints", "start_direc", "initial_simplex", "direc"}
_TIGHTER = {
    "bfgs": {"gtol": 1e-7},
    "cg": {"gtol": 1e-7},
    "lbfgs": {"pgtol": 1e-8, "factr": 10.0, "approx_grad": False},
    "ncg": {"avextol": 1e-8},
    "nm": {"xtol": 1e-7, "ftol": 1e-12},
    "powell": {"xtol": 1e-7, "ftol": 1e-13},
}


def checked_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The optimiser's own options. One that would have no effect is refused."""
    options = {
        k: v for k, v in options.items() if v is not None and not (k in _ALWAYS and v == _ALWAYS[k])
    }
    if refused := _IN_PARAMETER_UNITS & {*options, *(options.get("minimizer") or ())}:
        raise TypeError(
            f"fit() takes no {few(sorted(refused))}: the optimisers work in units of their own. "
            "To hold a coefficient at a value, write offset(value * x) in the formula."
        )
    known = _OPTIONS[method]
    unusable = {*_ALWAYS, "retall", "fargs", "tol", "niter", "extra_fit_funcs"}
    if unknown := [k for k in options if (k in unusable if known is None else k not in known)]:
        raise TypeError(
            f"fit() got an unexpected keyword argument {few(unknown)}. With method={method!r} it "
            f"takes {'the options of its min_method' if known is None else few(known, 10)}."
        )
    if method == "minimize":
        _check_minimize_options(options)
    return options


def _check_minimize_options(options: dict[str, Any]) -> None:
    """Refuse a name that SciPy's manual of the method lacks. SciPy itself would only warn."""
    min_method = options.get("min_method", "BFGS")
    if not isinstance(min_method, str):
        return
    words = set(re.findall(r"\w+", show_options("minimize", min_method, disp=False)))
    unknown = [name for name in options if name not in words and name != "min_method"]
    if words and unknown:  # "python -OO" strips the manual
        raise TypeError(
            f"method='minimize' does not take all of {list(options)}: "
            f"min_method={min_method!r} has no option {few(unknown)}."
        )


class _Whitened(LikelihoodModel):
    """The mean log-likelihood, as a function of steps from the start in its own metric."""

    def __init__(self, likelihood: Likelihood, start: Array) -> None:
        super().__init__(np.zeros(1), None, hasconst=False)
        self.likelihood, self.start = likelihood, start
        spans, weight = likelihood.space.scale, likelihood.event_weight
        information = likelihood.derivatives(likelihood.start()).information
        values, vectors = np.linalg.eigh(information / spans / spans[:, None] / weight)
        self.axes = vectors / np.sqrt(np.maximum(np.abs(values), 1e-14)) / spans[:, None]

    def point(self, steps: Array) -> Array:
        return np.asarray(self.start + self.axes @ np.atleast_1d(steps))

    def loglike(self, params: Array) -> float:
        value = self.likelihood.loglike(self.point(params)) / self.likelihood.event_weight
        return value if np.isfinite(value) else -1e300

    def score(self, params: Array) -> Array:
        score = self.likelihood.derivatives(self.point(params)).score
        return np.asarray(score @ self.axes / self.likelihood.event_weight)

    def hessian(self, params: Array) -> Array:
        information = self.likelihood.derivatives(self.point(params)).information
        return np.asarray(-self.axes.T @ information @ self.axes / self.likelihood.event_weight)


def maximize_with(
    method: str,
    likelihood: Likelihood,
    start: Array,
    maxiter: int,
    disp: bool,
    callback: Callable[[Array], None],
    options: dict[str, Any],
) -> Maximum:
    if np.isfinite(likelihood.space.lower).any():
        raise ValueError("This model has a bounded parameter, which needs method='newton'.")
    if len(likelihood.variances):
        raise ValueError("A model with absorb() or frailty() needs method='newton'.")
    model = _Whitened(likelihood, start)
    iterates = [start]

    def record(steps: Array, *_: object) -> None:
        iterates.append(model.point(steps))
        callback(iterates[-1])

    with np.errstate(all="ignore"):
        fitted = model.fit(
            np.zeros(len(start)),
            method=method,
            maxiter=maxiter,
            disp=disp,
            callback=record,
            skip_hessian=True,
            warn_convergence=False,  # it is judged below, and reported once
            **_TIGHTER.get(method, {}) | options,
        )
    found = maximize(likelihood, model.point(fitted.params), 0)
    onward = maximize(likelihood, found.params, 60)
    found.divergence = onward.divergence
    shortfall = onward.derivatives.loglike - found.derivatives.loglike
    found.converged = onward.converged and shortfall < 1e-7 * likelihood.event_weight
    found.iterates = (
        iterates if np.array_equal(iterates[-1], found.params) else [*iterates, found.params]
    )
    # These optimisers report no likelihood or decrement along the way.
    unknown = [np.nan] * (len(found.iterates) - 1)
    found.loglikes, found.criteria = unknown + found.loglikes, unknown + found.criteria
    return found
