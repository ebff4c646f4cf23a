"""Newton's method for a penalised likelihood with many group effects, by conjugate gradients.

The linear predictor is eta = X beta + Z u, and the objective is loglike(eta) - P(u), as in
"Group effects" in docs/methods.md. Let e be the gradient of the log-likelihood in eta, and I its
information in eta, of shape (n_rows, n_rows). Then a Newton step solves

    [ X' I X    X' I Z ] [ step in beta ]   [ X' e         ]
    [ Z' I X    H      ] [ step in u    ] = [ Z' e - P'(u) ],       H = Z' I Z + P''(u).

A model supplies e, and the product of I with a vector. That is all that conjugate gradients need,
so neither I nor H is ever formed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.group_design import FrailtyPenalty, GroupDesign
from coxformula.numerics.arrays import chunks, gram
from coxformula.numerics.conjugate import conjugate_gradients

# H is singular where an absorbed term's constant is not identified. So this proportion of its
# diagonal is added to it.
_RIDGE = 1e-12
_LONGEST_STEP = 5.0  # in any one effect
_MOST_NEWTON_STEPS = 200
_MOST_HALVINGS = 30


class PredictorDerivatives(Protocol):
    """A log-likelihood and its derivatives in the linear predictor eta, at one value of eta.

    Attributes
    ----------
    loglike : float
    residuals : ndarray, shape (n_rows,)
        The gradient e. In a Cox model, the weighted martingale residuals.
    weighted_expected_events : ndarray, shape (n_rows,)
        The expected numbers of events E, which approximate the diagonal of the information I.
    """

    loglike: float
    residuals: Array
    weighted_expected_events: Array

    def information_times(self, columns: Array) -> Array:
        """``I @ columns``, for columns of shape (n_rows, n_columns)."""


@dataclass(frozen=True, eq=False)
class GroupSolution:
    """A point (beta, u) on the way to the maximum, with the likelihood there.

    Attributes
    ----------
    beta : ndarray, shape (n_params,)
    effects : ndarray, shape (n_levels,)
        u.
    at_predictor : PredictorDerivatives
        The log-likelihood and its derivatives at eta = X beta + Z u.
    penalized_loglike : float
        loglike - P(u).
    """

    beta: Array
    effects: Array
    at_predictor: PredictorDerivatives
    penalized_loglike: float


class SchurCorrection(NamedTuple):
    """What estimating the effects u takes from the information of some coefficients beta.

    With the cross information I_ub, the Schur complement is I_bb - I_bu H^-1 I_ub.

    Attributes
    ----------
    matrix : ndarray, shape (n_params, n_params)
        I_bu H^-1 I_ub.
    minus_du_dbeta : ndarray, shape (n_levels, n_params)
        H^-1 I_ub. It equals -du/dbeta, for the u that maximises the objective at each beta.
    """

    matrix: Array
    minus_du_dbeta: Array


class _Diagonals(NamedTuple):
    """The two diagonal matrices that a solve with H needs, as columns of shape (n_levels, 1).

    Attributes
    ----------
    preconditioner : ndarray
        Z' E + P''(u), which approximates the diagonal of H.
    penalty_and_ridge : ndarray
        What is added to Z' I Z: P''(u), and the ridge that makes H invertible.
    """

    preconditioner: Array
    penalty_and_ridge: Array


@dataclass(frozen=True, eq=False)
class GroupEffectsSolver:
    """Maximises loglike(X beta + Z u) - P(u), and solves systems in the effects' information H.

    Attributes
    ----------
    likelihood_at : callable
        The model's log-likelihood and derivatives, at a linear predictor of shape (n_rows,).
    exog : ndarray, shape (n_rows, n_params)
        X.
    groups : GroupDesign
        Z.
    penalty : FrailtyPenalty
        P.
    """

    likelihood_at: Callable[[Array], PredictorDerivatives]
    exog: Array
    groups: GroupDesign
    penalty: FrailtyPenalty

    def evaluate(self, beta: Array, effects: Array) -> GroupSolution:
        """The likelihood at these coefficients and effects."""
        at_predictor = self.likelihood_at(self.exog @ beta + self.groups.row_effects(effects))
        penalized_loglike = at_predictor.loglike - self.penalty.at(effects).value
        return GroupSolution(beta, effects, at_predictor, penalized_loglike)

    def maximize(self, start: GroupSolution, basis: Array, tolerance: float) -> GroupSolution:
        """The maximum over the effects, and over the coefficients along the columns of ``basis``.

        ``basis`` has shape (n_params, n_free). With no columns, it holds beta at its start. The
        search ends once the preconditioned Newton criterion is within ``tolerance``.
        """
        n_free = basis.shape[1]
        beta_preconditioner = np.zeros((0, 0))
        if n_free:
            rough_information = (
                basis.T @ gram(self.exog, start.at_predictor.weighted_expected_events) @ basis
            )
            beta_preconditioner = np.linalg.pinv(rough_information, rcond=1e-14)

        solution = start
        for _ in range(_MOST_NEWTON_STEPS):
            step = self._newton_step(solution, basis, beta_preconditioner, tolerance)
            if step is None:
                break
            improved = self._line_search(solution, basis @ step[:n_free], step[n_free:])
            if improved is None:
                break
            solution = improved
        return solution

    def _line_search(
        self,
        solution: GroupSolution,
        beta_step: Array,
        effects_step: Array,
    ) -> GroupSolution | None:
        """The end of the step, which is halved until the objective does not fall; or None."""
        rounding_error = 1e-13 * (1 + abs(solution.penalized_loglike))
        largest_change = max(np.abs(effects_step).max(), 1e-300)
        length = min(1, _LONGEST_STEP / largest_change)

        for _ in range(_MOST_HALVINGS):
            trial = self.evaluate(
                solution.beta + length * beta_step,
                solution.effects + length * effects_step,
            )
            if trial.penalized_loglike >= solution.penalized_loglike - rounding_error:
                return trial
            length /= 2
        return None

    def _newton_step(
        self,
        solution: GroupSolution,
        basis: Array,
        beta_preconditioner: Array,
        tolerance: float,
    ) -> Array | None:
        """The solution of the system at the top of this module, or None at the maximum.

        The step has shape (n_free + n_levels,): first along the columns of ``basis``, then in u.
        """
        at_predictor = solution.at_predictor
        n_free = basis.shape[1]
        diagonals = self._diagonals(solution)

        def design_times(step: Array) -> Array:
            """[X basis, Z] @ step: the change in the linear predictor."""
            change = self.groups.row_effects(step[n_free:])
            if n_free:
                change += self.exog @ (basis @ step[:n_free])
            return change

        def transposed_design_times(values: Array) -> Array:
            """[X basis, Z]' @ values."""
            level_sums = self.groups.level_sums(values)
            if not n_free:
                return level_sums
            return np.vstack([basis.T @ (self.exog.T @ values), level_sums])

        def joint_information_times(step: Array) -> Array:
            product = transposed_design_times(at_predictor.information_times(design_times(step)))
            product[n_free:] += diagonals.penalty_and_ridge * step[n_free:]
            return product

        def precondition(values: Array) -> Array:
            beta_part = beta_preconditioner @ values[:n_free]
            effects_part = values[n_free:] / diagonals.preconditioner
            return np.vstack([beta_part, effects_part])

        score = transposed_design_times(at_predictor.residuals[:, None])
        score[n_free:, 0] -= self.penalty.at(solution.effects).gradient
        criterion = float(score[:, 0] @ precondition(score)[:, 0])
        if criterion <= tolerance:
            return None

        # An exact step would about square the criterion per event. Solve no better than that.
        reduction = min(criterion / at_predictor.weighted_expected_events.sum(), 1e-3)
        step_tolerance = max(criterion * reduction, tolerance / 10)
        step, _ = conjugate_gradients(joint_information_times, score, precondition, step_tolerance)
        return step[:, 0]

    def _diagonals(self, solution: GroupSolution) -> _Diagonals:
        expected_events = self.groups.level_sums(solution.at_predictor.weighted_expected_events)
        penalty_curvature = self.penalty.at(solution.effects).curvature
        preconditioner = np.maximum(expected_events + penalty_curvature, 1e-300)
        penalty_and_ridge = penalty_curvature + _RIDGE * preconditioner
        return _Diagonals(preconditioner[:, None], penalty_and_ridge[:, None])

    def schur_correction(
        self,
        solution: GroupSolution,
        cross_information: Array,
        tolerance: Array,
        start: Array | None = None,
    ) -> SchurCorrection:
        """I_bu H^-1 I_ub and H^-1 I_ub, by conjugate gradients.

        ``cross_information`` is I_ub, of shape (n_levels, n_params), and ``tolerance`` has an
        entry for each of its columns. ``start`` is a guess at H^-1 I_ub.
        """
        diagonals = self._diagonals(solution)

        def penalized_information_times(effects: Array) -> Array:
            """H @ effects, with the ridge."""
            product = self.groups.level_sums(
                solution.at_predictor.information_times(self.groups.row_effects(effects))
            )
            return product + diagonals.penalty_and_ridge * effects

        def precondition(values: Array) -> Array:
            return values / diagonals.preconditioner

        minus_du_dbeta, residual = conjugate_gradients(
            penalized_information_times,
            cross_information,
            precondition,
            tolerance,
            start,
        )

        # For an approximation A to H^-1 I_ub, the error of A' I_ub is of the first order, and that
        # of A' (2 I_ub - H A) of the second. Here I_ub - H A is the residual plus the ridge's part.
        matrix = minus_du_dbeta.T @ (
            cross_information + residual + _RIDGE * diagonals.preconditioner * minus_du_dbeta
        )
        return SchurCorrection(matrix=(matrix + matrix.T) / 2, minus_du_dbeta=minus_du_dbeta)

    def dense_information(self, solution: GroupSolution, levels: Array) -> Array:
        """The block of Z' I Z for the levels with these indices, without the penalty."""
        groups = self.groups
        information_times = solution.at_predictor.information_times
        information = np.empty((len(levels), len(levels)))
        for chunk in chunks(len(levels), len(self.exog), cells=2_000_000):
            dummies = groups.dummies[:, levels[chunk]].toarray()
            information[:, chunk] = groups.level_sums(information_times(dummies))[levels]
        return information
