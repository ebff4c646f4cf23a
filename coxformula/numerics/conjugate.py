"""Conjugate gradients, for several right sides at once."""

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
    """Solve ``product(x) = right`` column by column, until ``r' precondition(r) <= tolerance``.

    Returns x, and the residual r.
    """
    solution = np.zeros_like(right) if start is None else start.copy()
    residual = right.copy() if start is None else right - product(start)
    direction = precondition(residual)
    size = _dots(residual, direction)
    for _ in range(10 * len(right) + 100):
        active = np.flatnonzero(size > tolerance)
        if not len(active):
            break
        moving = np.ascontiguousarray(direction[:, active])
        bent = product(moving)
        curvature = _dots(moving, bent)
        length = size[active] / np.where(curvature > 0, curvature, np.inf)
        solution[:, active] += length * moving
        residual[:, active] -= length * bent
        downhill = precondition(residual[:, active])
        new_size = _dots(residual[:, active], downhill) * (curvature > 0)
        direction[:, active] = downhill + new_size / size[active] * moving
        size[active] = new_size
    return solution, residual


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->j", first, second)
