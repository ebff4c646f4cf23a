"""The elastic net, on arrays: minimise ``loss(b) + sum(l2 * b**2 / 2 + l1 * abs(b))``.

Each step minimises a quadratic model of the loss exactly, over a working set of columns, and so
never touches the rows. The Hessian is kept from step to step and from one penalty to the next,
until the steps converge slowly. The optimality conditions decide when to stop.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from coxformula.common.types import Array


class Loss(Protocol):
    def evaluate(self, params: Array) -> tuple[float, Array]:
        """The value and the gradient."""

    def hessian(self, params: Array, columns: Array) -> Array:
        """For those columns."""


def violations(params: Array, slope: Array, l1: Array) -> Array:
    """How far each coefficient is from its optimality condition."""
    return np.where(
        params == 0, np.maximum(np.abs(slope) - l1, 0), np.abs(slope + np.copysign(l1, params))
    )


def _lasso_step(matrix: Array, slope: Array, start: Array, l1: Array) -> Array:
    """Minimise a quadratic with that slope at the start, plus the L1 penalty.

    With the signs known it is a linear system. Walk towards its solution, and where a coefficient
    reaches zero, drop it. Then add those whose slope is past their penalty.
    """
    params, signs, is_settled = start.copy(), np.sign(start), False
    for attempt in range(20 * len(start) + 20):
        here = slope + matrix @ (params - start)
        enters = (signs == 0) & (np.abs(here) > l1 * (1 + 1e-13))
        if is_settled and not enters.any():
            break
        if is_settled or attempt == 0:
            signs[enters] = -np.sign(here[enters])
        active = np.flatnonzero(signs)
        step = -np.linalg.solve(
            matrix[active][:, active], here[active] + signs[active] * l1[active]
        )
        shrinks = (step * signs[active] < 0) & (l1[active] > 0)
        room = np.divide(-params[active], step, np.full(len(step), np.inf), where=shrinks)
        length = min(room.min(initial=1.0), 1.0)
        params[active] += length * step
        stopped = active[room <= length]
        params[stopped], signs[stopped], is_settled = 0, 0, length == 1
    return params


class ElasticNet:
    """Solves for one penalty after another, each from where the last ended."""

    def __init__(self, loss: Loss, start: Array, tol: float, maxiter: int) -> None:
        self.loss, self.params, self.tol, self.maxiter = loss, start, tol, maxiter
        self.value, self.gradient = loss.evaluate(start)
        self.columns, self.hessian = np.zeros(0, dtype=np.intp), np.zeros((0, 0))
        self.n_steps, self.converged = 0, False

    def solve(self, l1: Array, l2: Array) -> Array:
        worst, n_slow = np.inf, 0
        for self.n_steps in range(self.maxiter + 1):  # noqa: B020
            slope = self.gradient + l2 * self.params
            before, gaps = worst, violations(self.params, slope, l1)
            worst = gaps.max(initial=0)
            self.converged = bool(worst <= self.tol)
            if self.converged or self.n_steps == self.maxiter:
                break
            n_slow += worst > 0.1 * before
            is_outside = ~np.isin(np.arange(len(gaps)), self.columns)
            if n_slow > 1 or np.any(gaps[is_outside] > self.tol):
                # As the strong rules do, also take the columns that are about to enter.
                self.columns = np.flatnonzero((self.params != 0) | (np.abs(slope) > 0.6 * l1))
                self.hessian, n_slow = self.loss.hessian(self.params, self.columns), 0
            self._advance(slope, l1, l2)
        return self.params

    def _advance(self, slope: Array, l1: Array, l2: Array) -> None:
        def penalty(params: Array) -> float:
            return float(l2 @ params**2 / 2 + l1[params != 0] @ np.abs(params[params != 0]))

        own, step = self.columns, np.zeros(len(slope))
        # A little damping makes duplicates, and more columns than rows, solvable.
        matrix = self.hessian + np.diag(l2[own] + 1e-9 * self.hessian.diagonal() + 1e-14)
        step[own] = _lasso_step(matrix, slope[own], self.params[own], l1[own]) - self.params[own]
        ceiling = self.value + penalty(self.params) + 1e-13 * (1 + abs(self.value))
        for _ in range(40):
            value, gradient = self.loss.evaluate(self.params + step)
            if value + penalty(self.params + step) <= ceiling:
                self._learn(step[own], (gradient - self.gradient)[own])
                self.params, self.value, self.gradient = self.params + step, value, gradient
                return
            step /= 2

    def _learn(self, step: Array, change: Array) -> None:
        """The BFGS update, which keeps an old Hessian useful."""
        predicted = self.hessian @ step
        if np.abs(change).max(initial=0) > 1e-11 and step @ change > 0.2 * (step @ predicted) > 0:
            self.hessian += np.outer(change, change / (step @ change)) - np.outer(
                predicted, predicted / (step @ predicted)
            )
