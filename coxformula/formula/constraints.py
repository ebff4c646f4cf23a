"""Linear constraints in patsy's language, such as ``"x1 = 2 * x2"``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from patsy import DesignInfo, PatsyError

from coxformula.common.types import Array


def linear_constraint(text: str, names: Sequence[str]) -> tuple[Array, Array] | None:
    """The matrix R and the vector q of the constraints R b = q on the named parameters b.

    R has the shape (n_constraints, n_params), and q the shape (n_constraints,). The result is None
    if the text is no constraint on these names.
    """
    try:
        with np.errstate(all="ignore"):
            constraint = DesignInfo(list(names)).linear_constraint(text)
    except (PatsyError, ValueError):
        return None

    matrix = np.asarray(constraint.coefs)
    constants = np.asarray(constraint.constants).ravel()
    if not np.isfinite(matrix.sum() + constants.sum()):  # as after a division by zero
        return None
    return matrix, constants
