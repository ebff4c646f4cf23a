"""Small symmetric systems, solved so that the units of the covariates do not matter.

Only NumPy's LAPACK is used. SciPy's has its own threads, and the two pools slow each other down.
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array

# A column is redundant once less than this share of its variation is its own. Rounding leaves
# up to about 1e-13 in an exact duplicate; a cubic in calendar years keeps about 1e-11.
_REDUNDANT_SHARE = 2e-12


def redundant_columns(gram: Array, magnitude: Array) -> Array:
    """Which columns depend on earlier ones. ``magnitude`` is each one's size before cancelling."""
    scale = 1 / np.sqrt(np.where(magnitude > 0, magnitude, np.inf))
    matrix = gram * scale * scale[:, None]
    redundant = np.zeros(len(matrix), dtype=bool)
    try:
        if np.all(np.linalg.cholesky(matrix).diagonal() ** 2 > _REDUNDANT_SHARE):
            return redundant
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros_like(matrix)
    for column in range(len(matrix)):
        rest = matrix[column:, column] - factor[column:, :column] @ factor[column, :column]
        if rest[0] > _REDUNDANT_SHARE:
            factor[column:, column] = rest / np.sqrt(rest[0])
        else:
            redundant[column] = True
    return redundant


def alias_weights(gram: Array, redundant: Array, spans: Array) -> Array:
    """Each redundant column as a combination of the others, with rounding cleared."""
    kept, scaled = ~redundant, gram / spans / spans[:, None]
    weights = np.linalg.solve(scaled[np.ix_(kept, kept)], scaled[np.ix_(kept, redundant)])
    return np.where(np.abs(weights) > 1e-7, weights, 0) / spans[kept, None] * spans[redundant]


def solve_definite(matrix: Array, right: Array) -> Array | None:
    """``matrix^-1 right``, or None if the matrix is not positive definite."""
    diagonal = matrix.diagonal()
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return None
    scale = 1 / np.sqrt(diagonal)
    scaled = matrix * scale * scale[:, None]
    try:
        if (np.linalg.cholesky(scaled).diagonal() < 1e-7).any():
            return None
        return (np.linalg.solve(scaled, (right.T * scale).T).T * scale).T
    except np.linalg.LinAlgError:
        return None


def solve_uphill(matrix: Array, right: Array, spans: Array) -> Array:
    """Solve with flat and wrongly curved directions made slightly convex."""
    values, vectors = np.linalg.eigh(matrix / spans / spans[:, None])
    values = np.maximum(np.abs(values), max(1e-15 * np.abs(values).max(), 1e-150))
    vectors = vectors / spans[:, None]
    return np.asarray((vectors / values) @ (vectors.T @ right))


def inverse_information(information: Array, spans: Array) -> Array:
    """The inverse: huge along flat directions, and NaN away from a maximum."""
    identity = np.eye(len(information))
    inverse = solve_definite(information, identity)
    if inverse is None:
        if not np.isfinite(information).all():
            return np.full_like(information, np.nan)
        values = np.linalg.eigvalsh(information / spans / spans[:, None])
        if values[0] < -1e-8 * max(values[-1], 1):
            return np.full_like(information, np.nan)
        inverse = solve_uphill(information, identity, spans)
    return (inverse + inverse.T) / 2


def inverse_form(vector: Array, matrix: Array) -> float:
    """``vector' matrix^-1 vector``; NaN if the matrix is not positive definite."""
    solved = solve_definite(matrix, vector)
    return np.nan if solved is None else float(vector @ solved)


_FLAT = 1e-6  # an eigenvalue below it leaves a standard error a thousand times its usual size
_LEAST_IN_A_BLOCK = 1e-7  # so a block alone is flat only below 1e-13, which is rounding


def flat_parameters(information: Array, blocks: list[slice]) -> Array:
    """Which parameters can move together without changing the likelihood.

    Each parameter is measured by its own information. Each of the ``blocks`` is measured by its
    joint information, so that collinearity within it counts only if it is all but exact.
    """
    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    scaled = information * scale * scale[:, None]
    if not np.isfinite(scaled).all():
        return np.zeros(len(scaled), dtype=bool)
    axes = np.eye(len(scaled))
    for block in blocks:
        values, vectors = np.linalg.eigh(scaled[block, block])
        axes[block, block] = vectors / np.sqrt(np.abs(values) + _LEAST_IN_A_BLOCK)
    values, vectors = np.linalg.eigh(axes.T @ scaled @ axes)
    directions = np.abs(axes @ vectors[:, np.abs(values) < _FLAT])
    # A parameter takes part if it moves at least a hundredth as far as the one that moves most.
    return np.asarray(np.any(directions > 0.01 * directions.max(axis=0, initial=0), axis=1))
