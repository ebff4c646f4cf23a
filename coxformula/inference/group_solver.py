"""One solver for absorbed effects and frailties.

The linear predictor is X b + Z u. A model supplies its log-likelihood in that predictor, and the
product of its information I with a vector. Newton's steps are then solved by conjugate gradients,
so that no matrix is levels x levels.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.group_design import FrailtyPenalty, GroupDesign
from coxformula.numerics.arrays import chunks, gram
from coxformula.numerics.conjugate import conjugate_gradients

_RIDGE = 1e-12  # of the diagonal: the effects' constants are not identified
_LONGEST_STEP = 5.0


class AtPredictor(Protocol):
    """A log-likelihood at one value of the linear predictor."""

    loglike: float
    residuals: Array  # its gradient
    expected: Array  # about the diagonal of its information

    def information_times(self, columns: Array) -> Array: ...


@dataclass
class GroupSolution:
    beta: Array
    effects: Array
    at: AtPredictor
    objective: float  # the log-likelihood, less the penalty


@dataclass
class GroupEffectsSolver:
    at_predictor: Callable[[Array], AtPredictor]
    exog: Array
    groups: GroupDesign
    penalty: FrailtyPenalty

    def evaluate(self, beta: Array, effects: Array) -> GroupSolution:
        at = self.at_predictor(self.exog @ beta + self.groups.row_effects(effects))
        return GroupSolution(beta, effects, at, at.loglike - self.penalty.at(effects)[0])

    def maximize(self, start: GroupSolution, basis: Array, tolerance: float) -> GroupSolution:
        """Over the effects, and over the coefficients along the columns of ``basis``."""
        found, n_free = start, basis.shape[1]
        scale = np.zeros((0, 0))
        if n_free:
            scale = np.linalg.pinv(basis.T @ gram(self.exog, found.at.expected) @ basis, 1e-14)
        for _ in range(200):
            step = self._newton_step(found, basis, scale, tolerance)
            if step is None:
                break
            move, shift = basis @ step[:n_free], step[n_free:]
            length = min(1, _LONGEST_STEP / max(np.abs(shift).max(), 1e-300))
            for _ in range(30):
                trial = self.evaluate(found.beta + length * move, found.effects + length * shift)
                if trial.objective >= found.objective - 1e-13 * (1 + abs(found.objective)):
                    break
                length /= 2
            else:
                break
            found = trial
        return found

    def _newton_step(
        self, found: GroupSolution, basis: Array, scale: Array, tolerance: float
    ) -> Array | None:
        """None at the maximum."""
        at, groups, n_free = found.at, self.groups, basis.shape[1]
        slope = self.penalty.at(found.effects)[1]
        diagonal, added = self._diagonals(found)

        def gathered(values: Array) -> Array:
            coefficients = basis.T @ (self.exog.T @ values) if n_free else values[:0]
            return np.vstack([coefficients, groups.level_sums(values)])

        def product(step: Array) -> Array:
            change = groups.row_effects(step[n_free:])
            if n_free:
                change += self.exog @ (basis @ step[:n_free])
            out = gathered(at.information_times(change))
            out[n_free:] += added * step[n_free:]
            return out

        def precondition(values: Array) -> Array:
            return np.vstack([scale @ values[:n_free], values[n_free:] / diagonal])

        score = gathered(at.residuals[:, None])
        score[n_free:, 0] -= slope
        size = float(score[:, 0] @ precondition(score)[:, 0])
        if size <= tolerance:
            return None
        # Solve no better than Newton's own error, which is about the square.
        enough = max(size * min(size / at.expected.sum(), 1e-3), tolerance / 10)
        return conjugate_gradients(product, score, precondition, enough)[0][:, 0]

    def _diagonals(self, found: GroupSolution) -> tuple[Array, Array]:
        """The preconditioner, and what is added to Z' I Z; as columns."""
        expected, curvature = (
            self.groups.level_sums(found.at.expected),
            self.penalty.at(found.effects)[2],
        )
        diagonal = np.maximum(expected + curvature, 1e-300)
        return diagonal[:, None], (curvature + _RIDGE * diagonal)[:, None]

    def explained(
        self, found: GroupSolution, cross: Array, tolerance: Array, start: Array | None = None
    ) -> tuple[Array, Array]:
        """A = H^-1 cross, and cross' A, for the effects' penalised information H."""
        groups, (diagonal, added) = self.groups, self._diagonals(found)

        def product(effects: Array) -> Array:
            return (
                groups.level_sums(found.at.information_times(groups.row_effects(effects)))
                + added * effects
            )

        solved, residual = conjugate_gradients(
            product, cross, lambda r: r / diagonal, tolerance, start
        )
        # With the residual, the error is of the second order.
        form = solved.T @ (cross + residual + _RIDGE * diagonal * solved)
        return solved, (form + form.T) / 2

    def dense_information(self, found: GroupSolution, levels: Array) -> Array:
        """Z' I Z for some levels."""
        groups, out = self.groups, np.empty((len(levels), len(levels)))
        for part in chunks(len(levels), len(self.exog), cells=2_000_000):
            columns = groups.dummies[:, levels[part]].toarray()
            out[:, part] = groups.level_sums(found.at.information_times(columns))[levels]
        return out
