"""Linear constraints ``R @ params == q``, as free parameters that determine the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from coxformula.common.types import Array
from coxformula.inference.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Constraints:
    """The parameters that satisfy some linear constraints: ``base + basis @ params[free]``.

    Attributes
    ----------
    base : ndarray, shape (n_params,)
        The solution at which the free parameters are zero.
    basis : ndarray, shape (n_params, n_free)
        How all parameters move with each free one.
    free : ndarray of int, shape (n_free,)
        The positions of the free parameters, in order.
    """

    base: Array
    basis: Array
    free: Array

    @classmethod
    def of(cls, matrix: Array, values: Array, scale: Array) -> Constraints:
        """Solve ``matrix @ params == values``, for a matrix of full row rank.

        ``scale`` is the parameters' scale, as in ``ParameterSpace``. With it, a pivoted QR
        decomposition picks the parameters to solve for, whatever their units.
        """
        n_constraints, n_params = matrix.shape
        _, pivots = scipy.linalg.qr(_unit_rows(matrix / scale), mode="r", pivoting=True)
        dependent = pivots[:n_constraints]
        free = np.sort(pivots[n_constraints:])

        # R_dependent @ params[dependent] == q - R_free @ params[free]
        right_sides = np.column_stack([values, matrix[:, free]])
        solution = np.linalg.solve(matrix[:, dependent], right_sides)

        base = np.zeros(n_params)
        base[dependent] = solution[:, 0]
        basis = np.eye(n_params)[:, free]
        basis[dependent] = -solution[:, 1:]
        return cls(base, basis, free)

    @classmethod
    def of_null_model(cls, likelihood: Likelihood) -> Constraints:
        """The constraints of the model without covariates."""
        matrix = likelihood.null_constraints()
        return cls.of(matrix, np.zeros(len(matrix)), likelihood.space.scale)

    def project(self, params: Array) -> Array:
        """Keep the free parameters, and set the others so that the constraints hold."""
        return np.asarray(self.base + self.basis @ params[self.free])


def independent_constraints(matrix: Array, values: Array, scale: Array) -> tuple[Array, Array]:
    """R and q, without the rows that follow from the others. ``scale`` is the parameters' scale.

    Raises ``ValueError`` if no constraint is left, or if they contradict each other.
    """
    _, triangle, pivots = scipy.linalg.qr(
        _unit_rows(matrix / scale).T,
        mode="economic",
        pivoting=True,
    )
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > 1e-12)
    if rank == 0:
        raise ValueError("The hypothesis constrains no coefficient.")
    rows = np.sort(pivots[:rank])

    # A solution of the independent rows must satisfy the others too.
    solution = Constraints.of(matrix[rows], values[rows], scale).base
    residuals = matrix @ solution - values
    size_before_cancelling = np.abs(matrix) @ np.abs(solution) + np.abs(values)
    if np.any(np.abs(residuals) > 1e-9 * size_before_cancelling):
        raise ValueError("The constraints of the hypothesis contradict each other.")
    return matrix[rows], values[rows]


def _unit_rows(matrix: Array) -> Array:
    """Each row scaled to length 1. A row of zeros stays as it is."""
    norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(norms > 0, norms, 1))
