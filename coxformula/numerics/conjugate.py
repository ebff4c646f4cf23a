"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), for several right sides at once.

To solve A x = b with the preconditioner M, start from the residual r = b - A x and the direction
p = M^-1 r, and repeat

    alpha = r' M^-1 r / p' A p
    x     = x + alpha p
    r     = r - alpha A p
    beta  = the new r' M^-1 r / the old one
    p     = M^-1 r + beta p.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from coxformula.common.types import Array


def conjugate_gradients(
    product: Callable[[Array], Array],
    right: Array,
    precondition: Callable[[Array], Array],
    tolerance: Array | float,
    start: Array | None = None,
) -> tuple[Array, Array]:
    """Solve A x = b for a symmetric, positive semi-definite A.

    Parameters
    ----------
    product : callable
        Multiplies a matrix of columns by A.
    right : ndarray, shape (n, n_columns)
        The right sides b.
    precondition : callable
        Multiplies a matrix of columns by M^-1, and returns a new array.
    tolerance : float or ndarray of shape (n_columns,)
        A column is finished once r' M^-1 r is no larger.
    start : ndarray, shape (n, n_columns), optional
        The first x. By default zero.

    Returns
    -------
    solution, residual : ndarray, shape (n, n_columns)
    """
    if start is None:
        solution = np.zeros_like(right)
        residual = right.copy()
    else:
        solution = start.copy()
        residual = right - product(start)
    directions = precondition(residual)
    squared_norm = _column_dots(residual, directions)

    max_iterations = 10 * len(right) + 100
    for _ in range(max_iterations):
        active = np.flatnonzero(squared_norm > tolerance)
        if len(active) == 0:
            break

        p = np.ascontiguousarray(directions[:, active])
        a_times_p = product(p)
        curvature = _column_dots(p, a_times_p)
        is_curved = curvature > 0  # where A is flat along p, the column takes no step and ends

        alpha = squared_norm[active] / np.where(is_curved, curvature, np.inf)
        solution[:, active] += alpha * p
        residual[:, active] -= alpha * a_times_p

        preconditioned = precondition(residual[:, active])
        new_squared_norm = _column_dots(residual[:, active], preconditioned) * is_curved
        beta = new_squared_norm / squared_norm[active]
        directions[:, active] = preconditioned + beta * p
        squared_norm[active] = new_squared_norm
    return solution, residual


def _column_dots(first: Array, second: Array) -> Array:
    """The inner product of each column of ``first`` with the same column of ``second``."""
    return np.einsum("ij,ij->j", first, second)
