"""Newton-Raphson with step halving, on arrays.

With the score U and the information I, the step is I^-1 U. The criterion is the Newton decrement
U' I^-1 U: twice the gain that the step promises. It has no units. Near a maximum it falls
quadratically. Where the data separate it falls by a constant factor while the steps stay long,
which is how we tell the two apart.

The *length* of a step is the most that any one of its entries moves a row's linear predictor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.constraints import Constraints
from coxformula.inference.likelihood import Derivatives, Likelihood, OutOfRange
from coxformula.numerics.linalg import solve_definite, solve_uphill

DEFAULT_TOL = 1e-17  # for each event: the next step is then 3e-9 standard deviations of x
_SHORT_STEP = 0.01  # the iteration has not settled while its steps are longer
_LONGEST_STEP = 10.0  # a longer one could land where the curvature is noise
_HUGE_EFFECT = 300.0  # a parameter that moves a linear predictor further may be running away
_SLOW_DECLINE = 0.05  # near a maximum the decrement falls below this proportion of the last one
_MOST_HALVINGS = 40

# Called at each iterate with its number (0 at the start), parameters, log-likelihood and decrement.
Monitor = Callable[[int, Array, float, float], None]


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where a search for the maximum ended, and how it got there.

    Attributes
    ----------
    params : ndarray, shape (n_params,)
        The working parameters at the end.
    derivatives : Derivatives
        At ``params``, apart from a last step that is too short to change them.
    converged : bool
        Whether the criterion was met, at a positive definite information.
    divergence_direction : ndarray, shape (n_params,)
        The direction in which the likelihood rises for ever, or zeros.
    iterates : list of ndarray
        The parameters at the start and after each step.
    loglikes, decrements : list of float
        The log-likelihood and the Newton decrement at each iterate.
    likelihood : Likelihood
        With its frailty variances as they are at this maximum.
    """

    params: Array
    derivatives: Derivatives
    converged: bool
    divergence_direction: Array
    iterates: list[Array]
    loglikes: list[float]
    decrements: list[float]
    likelihood: Likelihood


class _State(NamedTuple):
    """All that the next step depends on. The fields are as in ``Maximum``."""

    params: Array
    derivatives: Derivatives
    omitted_curvature: Array | None


class _Iterate(NamedTuple):
    """What is remembered of each state."""

    params: Array
    loglike: float
    decrement: float


def maximize(
    likelihood: Likelihood,
    start: Array,
    maxiter: int,
    constraints: Constraints | None = None,
    tol: float = DEFAULT_TOL,
    monitor: Monitor | None = None,
) -> Maximum:
    """Maximise a likelihood within its lower bounds, and under any linear constraints.

    The iteration converges once the decrement is at most ``tol`` times the weight of the events.
    With ``maxiter=0`` the likelihood is only evaluated. Raises ``OutOfRange`` if it overflows at
    the start; any other failure is reported in the result.
    """
    likelihood, state = _first_state(likelihood, start, maxiter, constraints)
    scale = likelihood.space.scale
    negligible_gain = _negligible_gain(likelihood)

    path: list[_Iterate] = []
    while True:
        step, is_definite = _newton_step(likelihood, state, constraints)
        decrement = float(step @ state.derivatives.score)
        n_steps = len(path)
        path.append(_Iterate(state.params, state.derivatives.loglike, decrement))
        if monitor is not None:
            monitor(n_steps, state.params, state.derivatives.loglike, decrement)

        is_stalled = _is_stalled(path, negligible_gain)
        is_moving = _length(step, scale) > _SHORT_STEP
        has_settled = not is_moving and (decrement <= tol * likelihood.event_weight or is_stalled)
        if has_settled or is_stalled or n_steps == maxiter:
            break

        next_state = _take_step(likelihood, state, step)
        if next_state is None:
            break
        state = next_state

    params = state.params
    converged = False
    divergence = np.zeros(len(params))
    if has_settled and _last_step_was_futile(path, scale, negligible_gain):
        divergence = params - path[-2].params
    elif has_settled:
        converged = is_definite
        if maxiter > 0 and tol <= DEFAULT_TOL:
            # This step is too short to change the likelihood's digits, so it needs no evaluation.
            params = np.maximum(params + step, likelihood.space.lower)
    elif is_stalled:  # the steps stay long, and gain next to nothing
        divergence = step
    elif n_steps > 0:  # out of iterations, or no step gains
        is_running_away = (np.abs(params * scale) > _HUGE_EFFECT) & (step * params > 0)
        divergence = np.where(is_running_away, step, 0)

    earlier_iterates = [iterate.params for iterate in path[:-1]]
    return Maximum(
        params=params,
        derivatives=state.derivatives,
        converged=converged,
        divergence_direction=divergence,
        iterates=[*earlier_iterates, params],
        loglikes=[iterate.loglike for iterate in path],
        decrements=[iterate.decrement for iterate in path],
        likelihood=likelihood,
    )


def _first_state(
    likelihood: Likelihood,
    start: Array,
    maxiter: int,
    constraints: Constraints | None,
) -> tuple[Likelihood, _State]:
    """The likelihood at its best frailty variances, and the state from which the steps begin."""
    if constraints is None:
        directions = np.eye(len(start))
    else:
        start = constraints.project(start)
        directions = constraints.basis
    if maxiter == 0:  # the parameters may not move
        directions = directions[:, :0]
    likelihood, params = likelihood.optimize_hyperparameters(start, directions)

    derivatives = likelihood.derivatives(params)
    if not _is_finite(derivatives):
        raise OutOfRange("The likelihood overflows at these parameters. Start nearer to zero.")
    curvature = np.zeros_like(derivatives.information) if likelihood.omits_curvature else None
    return likelihood, _State(params, derivatives, curvature)


# When to stop


def _negligible_gain(likelihood: Likelihood) -> float:
    """The decrement below which a slow decline is taken for separation, or for rounding."""
    if likelihood.omits_curvature:  # the decrement then falls less steadily
        return 1e-16 * likelihood.event_weight
    return likelihood.event_weight * max(1e-9 / likelihood.n_events, 1e-12)


def _is_stalled(path: list[_Iterate], negligible_gain: float) -> bool:
    """Whether the decrement is negligible, and yet does not fall as it would near a maximum."""
    if len(path) < 2:
        return False
    return _SLOW_DECLINE * path[-2].decrement < path[-1].decrement < negligible_gain


def _last_step_was_futile(path: list[_Iterate], scale: Array, negligible_gain: float) -> bool:
    """Whether it was long and gained nothing. The score of separated data can then round to 0."""
    if len(path) < 2:
        return False
    before, after = path[-2:]
    gained_nothing = after.loglike - before.loglike < 10 * negligible_gain
    return gained_nothing and _length(after.params - before.params, scale) > _LONGEST_STEP


def _length(step: Array, scale: Array) -> float:
    return float(np.abs(step * scale).max(initial=0))


# The direction of a step


def _newton_step(
    likelihood: Likelihood,
    state: _State,
    constraints: Constraints | None,
) -> tuple[Array, bool]:
    """The full step I^-1 U in the parameters that may move, and whether their I is definite."""
    score = state.derivatives.score
    information = state.derivatives.information
    if state.omitted_curvature is not None:
        information = information + state.omitted_curvature
    scale = likelihood.space.scale
    at_bound = state.params <= likelihood.space.lower
    if constraints is None:
        return _solve_within_bounds(information, score, scale, at_bound)

    basis = constraints.basis
    free_step, is_definite = _solve_within_bounds(
        information=basis.T @ information @ basis,
        score=basis.T @ score,
        scale=scale[constraints.free],
        at_bound=at_bound[constraints.free],
    )
    return basis @ free_step, is_definite


def _solve_within_bounds(
    information: Array,
    score: Array,
    scale: Array,
    at_bound: Array,
) -> tuple[Array, bool]:
    """As ``_solve``, but a parameter at its lower bound is held there if it would go below."""
    if not at_bound.any():
        return _solve(information, score, scale)

    is_held = at_bound & (score <= 0)
    while True:
        moves = ~is_held
        step = np.zeros(len(score))
        step[moves], is_definite = _solve(information[moves][:, moves], score[moves], scale[moves])
        crosses_bound = at_bound & (step < 0)
        if not crosses_bound.any():
            return step, is_definite
        is_held |= crosses_bound


def _solve(information: Array, score: Array, scale: Array) -> tuple[Array, bool]:
    """I^-1 U, and whether I is positive definite. If it is not, some other step uphill."""
    step = solve_definite(information, score)
    if step is None:
        return solve_uphill(information, score, scale), False
    return step, True


# How far to go


def _take_step(likelihood: Likelihood, state: _State, step: Array) -> _State | None:
    """The state after the step, halved until it does not lower the likelihood; or None."""
    scale = likelihood.space.scale
    longest = _LONGEST_STEP + np.abs(state.params * scale)  # a large parameter may double
    step = step / max(1.0, np.max(np.abs(step * scale) / longest))

    loglike = state.derivatives.loglike
    rounding = 1e-13 * (abs(loglike) + likelihood.event_weight)
    for _ in range(_MOST_HALVINGS):
        params = np.maximum(state.params + step, likelihood.space.lower)
        try:
            derivatives = likelihood.derivatives(params)
        except OutOfRange:
            return None
        if _is_finite(derivatives) and derivatives.loglike >= loglike - rounding:
            return _State(params, derivatives, _updated_curvature(state, params, derivatives))
        step = step / 2
    return None


def _updated_curvature(before: _State, params: Array, after: Derivatives) -> Array | None:
    """The omitted curvature C after a step s, by the symmetric rank-one update C + g g' / (g's).

    g is the fall in the score that the information and C do not explain.
    """
    curvature = before.omitted_curvature
    if curvature is None:
        return None

    step = params - before.params
    mean_information = (before.derivatives.information + after.information) / 2
    unexplained = before.derivatives.score - after.score - (mean_information + curvature) @ step
    denominator = unexplained @ step
    if abs(denominator) <= 1e-6 * np.abs(unexplained) @ np.abs(step):
        return curvature
    curvature = curvature + np.outer(unexplained, unexplained) / denominator

    # Begin again if C would cancel most of the information in some direction.
    if solve_definite(0.7 * after.information + curvature, step) is None:
        return np.zeros_like(curvature)
    return curvature


def _is_finite(derivatives: Derivatives) -> bool:
    loglike, score, information = derivatives
    return bool(np.isfinite(loglike + score.sum() + information.sum()))
