"""Small symmetric systems, solved so that the units of the covariates do not matter.

Each function first scales the rows and columns of its matrix: by the diagonal, or by
``param_scale``, shape (n_params,), the range of the covariate that each parameter multiplies.

Only NumPy's LAPACK is used. SciPy's has its own threads, and the two pools slow each other down.
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array

# A column is redundant if the earlier columns leave less than this proportion of it unexplained.
# Rounding leaves up to about 1e-13 in an exact duplicate; a cubic in calendar years keeps 1e-11.
_LEAST_UNEXPLAINED = 2e-12

# A smaller eigenvalue makes a standard error more than a thousand times its usual size.
_FLAT_EIGENVALUE = 1e-6
# Added to the eigenvalues of a block, so that it is flat alone only below 1e-13, which is rounding.
_BLOCK_RIDGE = 1e-7


def redundant_columns(gram: Array, magnitude: Array) -> Array:
    """A mask of the columns that are linear combinations of earlier columns.

    ``gram`` holds the columns' cross products, shape (p, p). ``magnitude``, shape (p,), is its
    diagonal before any terms cancelled, which sets the size of the rounding error. The squared
    diagonal of the Cholesky factor is the part of each column that earlier ones do not explain.
    """
    scale = 1 / np.sqrt(np.where(magnitude > 0, magnitude, np.inf))
    scaled = gram * scale * scale[:, None]
    is_redundant = np.zeros(len(scaled), dtype=bool)

    try:
        unexplained = np.linalg.cholesky(scaled).diagonal() ** 2
        if np.all(unexplained > _LEAST_UNEXPLAINED):
            return is_redundant
    except np.linalg.LinAlgError:
        pass

    # Cholesky's method again, a column at a time, passing over each redundant column.
    factor = np.zeros_like(scaled)
    for j in range(len(scaled)):
        residual = scaled[j:, j] - factor[j:, :j] @ factor[j, :j]
        if residual[0] > _LEAST_UNEXPLAINED:
            factor[j:, j] = residual / np.sqrt(residual[0])
        else:
            is_redundant[j] = True
    return is_redundant


def alias_coefficients(gram: Array, redundant: Array, param_scale: Array) -> Array:
    """The coefficients that give each redundant column from the independent ones.

    ``redundant`` is a mask. The result has the shape (n_independent, n_redundant), and a
    coefficient that is only rounding error is exactly zero.
    """
    independent = ~redundant
    scaled = _in_units_of(gram, param_scale)
    coefficients = np.linalg.solve(
        scaled[np.ix_(independent, independent)], scaled[np.ix_(independent, redundant)]
    )
    coefficients = np.where(np.abs(coefficients) > 1e-7, coefficients, 0)
    return coefficients / param_scale[independent, None] * param_scale[redundant]


def solve_definite(matrix: Array, right: Array) -> Array | None:
    """The solution x of ``matrix @ x = right``, or None if the matrix is not positive definite.

    ``right`` is a vector or a matrix.
    """
    diagonal = matrix.diagonal()
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return None

    scale = 1 / np.sqrt(diagonal)
    scaled = matrix * scale * scale[:, None]
    scaled_right = (right.T * scale).T
    try:
        factor = np.linalg.cholesky(scaled)
        if (factor.diagonal() < 1e-7).any():
            return None
        scaled_solution = np.linalg.solve(scaled, scaled_right)
    except np.linalg.LinAlgError:
        return None
    return (scaled_solution.T * scale).T


def solve_uphill(matrix: Array, right: Array, param_scale: Array) -> Array:
    """The solution x of ``matrix @ x = right``, after making the matrix positive definite.

    Each eigenvalue is replaced by its absolute value, or by a tiny positive one. With the
    information and the score, x is then a Newton step that leads uphill even far from a maximum.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(_in_units_of(matrix, param_scale))
    smallest_allowed = max(1e-15 * np.abs(eigenvalues).max(), 1e-150)
    eigenvalues = np.maximum(np.abs(eigenvalues), smallest_allowed)
    directions = eigenvectors / param_scale[:, None]
    return np.asarray((directions / eigenvalues) @ (directions.T @ right))


def inverse_information(information: Array, param_scale: Array) -> Array:
    """The inverse of an information matrix.

    It is huge along directions in which the likelihood is flat, and all NaN away from a maximum.
    """
    identity = np.eye(len(information))
    inverse = solve_definite(information, identity)
    if inverse is None:
        if not _is_semidefinite(information, param_scale):
            return np.full_like(information, np.nan)
        inverse = solve_uphill(information, identity, param_scale)
    return (inverse + inverse.T) / 2


def _is_semidefinite(matrix: Array, param_scale: Array) -> bool:
    """Whether the matrix is finite, and has no negative eigenvalue beyond rounding error."""
    if not np.isfinite(matrix).all():
        return False
    eigenvalues = np.linalg.eigvalsh(_in_units_of(matrix, param_scale))
    has_negative = eigenvalues[0] < -1e-8 * max(eigenvalues[-1], 1)
    return not has_negative


def inverse_quadratic_form(vector: Array, matrix: Array) -> float:
    """The quadratic form v' M^-1 v, or NaN if M is not positive definite."""
    solution = solve_definite(matrix, vector)
    if solution is None:
        return np.nan
    return float(vector @ solution)


def unidentified_parameters(information: Array, blocks: list[slice]) -> Array:
    """A mask of the parameters that can move together without changing the likelihood.

    Each parameter is measured by its own information. Each of the ``blocks`` is measured by its
    joint information, so that collinearity within it counts only if it is all but exact.
    """
    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    scaled = information * scale * scale[:, None]
    if not np.isfinite(scaled).all():
        return np.zeros(len(scaled), dtype=bool)

    # Change to a basis in which the information of each block is the identity.
    basis = np.eye(len(scaled))
    for block in blocks:
        eigenvalues, eigenvectors = np.linalg.eigh(scaled[block, block])
        basis[block, block] = eigenvectors / np.sqrt(np.abs(eigenvalues) + _BLOCK_RIDGE)

    eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ scaled @ basis)
    is_flat = np.abs(eigenvalues) < _FLAT_EIGENVALUE
    movement = np.abs(basis @ eigenvectors[:, is_flat])  # (n_params, n_flat_directions)

    # A parameter takes part if it moves at least a hundredth as far as the one that moves most.
    takes_part = movement > 0.01 * movement.max(axis=0, initial=0)
    return np.asarray(takes_part.any(axis=1))


def _in_units_of(matrix: Array, param_scale: Array) -> Array:
    """The cross products that columns would have if each were divided by its span."""
    return matrix / param_scale / param_scale[:, None]
