"""Linear constraints in patsy's language, such as ``"x1 = 2 * x2"``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from patsy import DesignInfo, PatsyError

from coxformula.common.types import Array


def linear_constraint(text: str, names: Sequence[str]) -> tuple[Array, Array] | None:
    """``(R, q)``, or None if the text is no constraint on these names."""
    try:
        with np.errstate(all="ignore"):
            found = DesignInfo(list(names)).linear_constraint(text)
    except (PatsyError, ValueError):
        return None
    matrix, values = np.asarray(found.coefs), np.asarray(found.constants).ravel()
    return (matrix, values) if np.isfinite(matrix.sum() + values.sum()) else None
