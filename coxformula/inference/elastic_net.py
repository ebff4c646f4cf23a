"""The elastic net (Zou and Hastie, 2005) for any smooth, convex loss, by proximal Newton steps.

The objective is

    loss(b) + sum(l2 * b^2 / 2) + sum(l1 * |b|),

with weights l1 and l2 for each coefficient. An infinite l1 holds its coefficient at zero. Let g be
the gradient of the smooth part, which is the first two terms. At the minimum, the optimality
(Karush-Kuhn-Tucker) conditions hold:

    g + l1 sign(b) = 0   where b != 0,          |g| <= l1   where b = 0.

Each step minimises a quadratic model of the loss exactly, over a working set of columns, and that
needs no pass over the rows. The model's Hessian is kept from step to step and from one penalty to
the next, until the steps converge slowly or a column outside the working set must enter.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from coxformula.common.types import Array

_MOST_HALVINGS = 40


class Loss(Protocol):
    """A smooth, convex function of the coefficients, such as minus a log-likelihood."""

    def evaluate(self, params: Array) -> tuple[float, Array]:
        """The value, and the gradient of shape (n_params,)."""

    def hessian(self, params: Array, columns: Array) -> Array:
        """The block of the Hessian for the columns with these indices."""


class ElasticNet:
    """Minimises the objective for one penalty after another, each from where the last ended.

    Attributes
    ----------
    loss : Loss
    tol : float
        How closely each optimality condition must hold.
    maxiter : int
        The most steps for one penalty.
    params : ndarray, shape (n_params,)
        The current coefficients b.
    loss_value : float
    loss_gradient : ndarray, shape (n_params,)
        The loss and its gradient at ``params``, without the penalty.
    n_steps : int
    converged : bool
        How the last call of ``solve`` ended.
    """

    def __init__(self, loss: Loss, start: Array, tol: float, maxiter: int) -> None:
        self.loss = loss
        self.tol = tol
        self.maxiter = maxiter
        self.params = start
        self.loss_value, self.loss_gradient = loss.evaluate(start)
        self.n_steps = 0
        self.converged = False

        # The indices of the columns that may move, and an approximate Hessian of the loss in them.
        self._working_set = np.zeros(0, dtype=np.intp)
        self._hessian = np.zeros((0, 0))

    def solve(self, l1: Array, l2: Array) -> Array:
        """The coefficients at the minimum, for penalty weights of shape (n_params,)."""
        previous_violation = np.inf
        n_slow_steps = 0
        for n_steps in range(self.maxiter + 1):
            smooth_gradient = self.loss_gradient + l2 * self.params
            violations = _optimality_violations(self.params, smooth_gradient, l1)
            largest_violation = violations.max(initial=0)
            self.n_steps = n_steps
            self.converged = bool(largest_violation <= self.tol)
            if self.converged or n_steps == self.maxiter:
                break

            if largest_violation > 0.1 * previous_violation:
                n_slow_steps += 1
            previous_violation = largest_violation

            is_outside = ~np.isin(np.arange(len(violations)), self._working_set)
            if n_slow_steps > 1 or np.any(violations[is_outside] > self.tol):
                self._renew_working_set(smooth_gradient, l1)
                n_slow_steps = 0
            self._take_step(smooth_gradient, l1, l2)
        return self.params

    def _renew_working_set(self, smooth_gradient: Array, l1: Array) -> None:
        """Choose the columns that may move, and compute the Hessian in them afresh.

        As in the strong rules (Tibshirani and others, 2012), they include those about to enter.
        """
        may_enter = np.abs(smooth_gradient) > 0.6 * l1
        self._working_set = np.flatnonzero((self.params != 0) | may_enter)
        self._hessian = self.loss.hessian(self.params, self._working_set)

    def _take_step(self, smooth_gradient: Array, l1: Array, l2: Array) -> None:
        """Move towards the quadratic model's minimum, halving a step that raises the objective."""
        working = self._working_set

        # A little damping makes duplicated columns, and more columns than rows, solvable.
        ridge_and_damping = l2[working] + 1e-9 * self._hessian.diagonal() + 1e-14
        target = _minimize_quadratic_lasso(
            hessian=self._hessian + np.diag(ridge_and_damping),
            gradient_at_start=smooth_gradient[working],
            start=self.params[working],
            l1=l1[working],
        )
        step = np.zeros(len(smooth_gradient))
        step[working] = target - self.params[working]

        objective = self.loss_value + _penalty(self.params, l1, l2)
        rounding_error = 1e-13 * (1 + abs(self.loss_value))
        for _ in range(_MOST_HALVINGS):
            trial = self.params + step
            trial_loss, trial_gradient = self.loss.evaluate(trial)
            if trial_loss + _penalty(trial, l1, l2) <= objective + rounding_error:
                gradient_change = trial_gradient - self.loss_gradient
                self._update_hessian(step[working], gradient_change[working])
                self.params = trial
                self.loss_value = trial_loss
                self.loss_gradient = trial_gradient
                return
            step /= 2

    def _update_hessian(self, step: Array, gradient_change: Array) -> None:
        """Apply the BFGS update, which keeps an old Hessian B useful.

        For the step s and the change y in the gradient, B gains y y' / s'y - (B s)(B s)' / s'B s.
        The update is skipped where y may be rounding error, or s'y is far below s'B s.
        """
        predicted_change = self._hessian @ step
        curvature = step @ gradient_change
        predicted_curvature = step @ predicted_change

        is_above_rounding = np.abs(gradient_change).max(initial=0) > 1e-11
        if is_above_rounding and curvature > 0.2 * predicted_curvature > 0:
            update = np.outer(gradient_change, gradient_change / curvature)
            update -= np.outer(predicted_change, predicted_change / predicted_curvature)
            self._hessian += update


def _penalty(params: Array, l1: Array, l2: Array) -> float:
    """sum(l2 * b^2 / 2) + sum(l1 * |b|)."""
    is_nonzero = params != 0  # l1 may be infinite at the others
    ridge = l2 @ params**2 / 2
    lasso = l1[is_nonzero] @ np.abs(params[is_nonzero])
    return float(ridge + lasso)


def _optimality_violations(params: Array, smooth_gradient: Array, l1: Array) -> Array:
    """How far each coefficient is from its optimality condition, shape (n_params,)."""
    if_zero = np.maximum(np.abs(smooth_gradient) - l1, 0)
    if_nonzero = np.abs(smooth_gradient + np.copysign(l1, params))
    return np.where(params == 0, if_zero, if_nonzero)


def _minimize_quadratic_lasso(
    hessian: Array,
    gradient_at_start: Array,
    start: Array,
    l1: Array,
) -> Array:
    """The b that minimises g'd + d'B d / 2 + sum(l1 * |b|), where d = b - start.

    g is ``gradient_at_start`` and B is ``hessian``. This is an active-set method. With the signs
    of b known, the minimum solves a linear system. Walk towards that solution, and drop a
    coefficient that reaches zero on the way. On arrival, add those whose gradient exceeds their l1.
    """
    params = start.copy()
    signs = np.sign(start)
    has_arrived = False  # at the minimum for the present signs

    for iteration in range(20 * len(start) + 20):
        gradient = gradient_at_start + hessian @ (params - start)
        should_enter = (signs == 0) & (np.abs(gradient) > l1 * (1 + 1e-13))
        if has_arrived and not should_enter.any():
            break
        if has_arrived or iteration == 0:
            signs[should_enter] = -np.sign(gradient[should_enter])

        active = np.flatnonzero(signs)
        penalized_gradient = gradient[active] + signs[active] * l1[active]
        step = -np.linalg.solve(hessian[active][:, active], penalized_gradient)

        # Stop where the first penalised coefficient reaches zero.
        is_shrinking = (step * signs[active] < 0) & (l1[active] > 0)
        length_to_zero = np.full(len(step), np.inf)
        np.divide(-params[active], step, out=length_to_zero, where=is_shrinking)
        length = min(length_to_zero.min(initial=1.0), 1.0)
        params[active] += length * step

        leaving = active[length_to_zero <= length]
        params[leaving] = 0
        signs[leaving] = 0
        has_arrived = length == 1
    return params
