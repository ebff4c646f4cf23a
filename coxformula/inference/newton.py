"""Newton-Raphson with step halving, on arrays.

The criterion is the Newton decrement, score' information^-1 score: twice the gain that the next
step promises. It has no units. Near a maximum it falls quadratically. Where the data separate
it falls by a constant factor while the steps stay long, which is how we tell the two apart.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.constraints import Constraints
from coxformula.inference.likelihood import Derivatives, Likelihood, OutOfRange
from coxformula.numerics.linalg import solve_definite, solve_uphill

DEFAULT_TOL = 1e-17  # for each event: the next step is then 3e-9 standard deviations of x
_LONGEST_STEP = 10.0  # in a predictor; a longer one could land where the curvature is noise
_MOST_HALVINGS = 40

Monitor = Callable[[int, Array, float, float], None]


@dataclass
class Maximum:
    params: Array
    derivatives: Derivatives
    converged: bool
    divergence: Array  # the direction in which the likelihood rises for ever, or zeros
    iterates: list[Array]
    loglikes: list[float]
    criteria: list[float]
    likelihood: Likelihood  # with its variances as they are at this maximum
    omitted_curvature: Array | None = None


def maximize(
    likelihood: Likelihood,
    start: Array,
    maxiter: int,
    restriction: Constraints | None = None,
    tol: float = DEFAULT_TOL,
    monitor: Monitor | None = None,
) -> Maximum:
    params = start if restriction is None else restriction.project(start)
    basis = np.eye(len(params)) if restriction is None else restriction.basis
    likelihood, params = likelihood.optimize_hyperparameters(
        params, basis if maxiter else basis[:, :0]
    )
    current = likelihood.derivatives(params)
    if not _is_finite(current):
        raise OutOfRange("The likelihood overflows at these parameters. Start nearer to zero.")
    total = likelihood.event_weight
    flat = total * max(1e-9 / likelihood.n_events, 1e-12)
    found = Maximum(params, current, False, np.zeros(len(params)), [], [], [], likelihood)
    if likelihood.omits_curvature:  # the criterion then falls less steadily
        found.omitted_curvature, flat = np.zeros_like(current.information), 1e-16 * total
    while True:
        step, is_definite = _newton_step(likelihood, found, restriction)
        decrement = float(step @ found.derivatives.score)
        is_stalled = bool(found.criteria) and 0.05 * found.criteria[-1] < decrement < flat
        is_moving = np.abs(step * likelihood.space.scale).max(initial=0) > 0.01
        found.iterates.append(found.params)
        found.loglikes.append(found.derivatives.loglike)
        found.criteria.append(decrement)
        n_steps = len(found.iterates) - 1
        if monitor is not None:
            monitor(n_steps, found.params, found.derivatives.loglike, decrement)
        if not is_moving and (decrement <= tol * total or is_stalled):
            # The score of separated data can round to zero, after a long step that gained nothing.
            if n_steps and found.loglikes[-1] - found.loglikes[-2] < 10 * flat:
                last_step = found.params - found.iterates[-2]
                if np.abs(last_step * likelihood.space.scale).max(initial=0) > _LONGEST_STEP:
                    found.divergence = last_step
                    return found
            found.converged = is_definite
            if maxiter and tol <= DEFAULT_TOL:  # too short to change the likelihood's digits
                found.iterates[-1] = found.params = np.maximum(
                    found.params + step, likelihood.space.lower
                )
            return found
        if is_stalled:
            found.divergence = step
            return found
        if n_steps == maxiter or not _advance(likelihood, found, step):
            is_huge = np.abs(found.params * likelihood.space.scale) > 300
            if n_steps:
                found.divergence = np.where(is_huge & (step * found.params > 0), step, 0)
            return found


def _newton_step(
    likelihood: Likelihood, found: Maximum, restriction: Constraints | None
) -> tuple[Array, bool]:
    _, score, information = found.derivatives
    if found.omitted_curvature is not None:
        information = information + found.omitted_curvature
    spans, at_bound = likelihood.space.scale, found.params <= likelihood.space.lower
    if restriction is not None:
        basis, free = restriction.basis, restriction.free
        score, information = basis.T @ score, basis.T @ information @ basis
        spans, at_bound = spans[free], at_bound[free]
    if not at_bound.any():
        step, is_definite = _solve(information, score, spans)
    else:
        held = at_bound & (score <= 0)
        while True:
            step = np.zeros(len(score))
            step[~held], is_definite = _solve(
                information[~held][:, ~held], score[~held], spans[~held]
            )
            if not np.any(at_bound & (step < 0)):
                break
            held |= at_bound & (step < 0)
    return (step if restriction is None else restriction.basis @ step), is_definite


def _solve(information: Array, score: Array, spans: Array) -> tuple[Array, bool]:
    step = solve_definite(information, score)
    return (solve_uphill(information, score, spans), False) if step is None else (step, True)


def _advance(likelihood: Likelihood, found: Maximum, step: Array) -> bool:
    """Take the step, or the first half of it that does not lower the likelihood."""
    allowed = _LONGEST_STEP + np.abs(found.params * likelihood.space.scale)
    step = step / max(1.0, np.max(np.abs(step * likelihood.space.scale) / allowed))
    loglike = found.derivatives.loglike
    rounding = 1e-13 * (abs(loglike) + likelihood.event_weight)
    for _ in range(_MOST_HALVINGS):
        params = np.maximum(found.params + step, likelihood.space.lower)
        try:
            trial = likelihood.derivatives(params)
        except OutOfRange:
            return False
        if _is_finite(trial) and trial.loglike >= loglike - rounding:
            if found.omitted_curvature is not None:
                found.omitted_curvature = _learned(
                    found.omitted_curvature, params - found.params, found.derivatives, trial
                )
            found.params, found.derivatives = params, trial
            return True
        step = step / 2
    return False


def _learned(curvature: Array, step: Array, before: Derivatives, after: Derivatives) -> Array:
    """The symmetric rank-one update, from the change in score that is not yet explained."""
    gap = (
        before.score
        - after.score
        - ((before.information + after.information) / 2 + curvature) @ step
    )
    if abs(gap @ step) <= 1e-6 * np.abs(gap) @ np.abs(step):
        return curvature
    curvature = curvature + np.outer(gap, gap) / (gap @ step)
    is_sound = solve_definite(0.7 * after.information + curvature, step) is not None
    return curvature if is_sound else 0 * curvature


def _is_finite(derivatives: Derivatives) -> bool:
    loglike, score, information = derivatives
    return bool(np.isfinite(loglike + score.sum() + information.sum()))
