"""The gradient of estimates that are read from curves, for the delta method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from coxformula.common.types import Array


@dataclass
class Gradient:
    """The gradients of some estimates, for the delta method. Each array has a row per estimate.

    An estimate is a weighted sum over curves of survival at a time, of restricted means, or of
    medians.

    Attributes
    ----------
    params : ndarray, shape (n_estimates, n_params)
        The gradient in the parameters, including their effect through the baseline hazard.
    log_jumps : ndarray, shape (n_estimates, n_jumps)
        The gradient in the logarithm of each jump of the baseline hazard, at fixed parameters.
        It has no columns for a parametric model.
    row_influence : ndarray, shape (n_estimates, n_rows), or None
        For curves that are averaged over a population: each row's influence on the average
        through its own covariates.
    """

    params: Array
    log_jumps: Array
    row_influence: Array | None = None

    @classmethod
    def stack(cls, parts: Sequence[Gradient]) -> Gradient:
        """The gradients of all the parts' estimates, one part below another."""
        params = np.vstack([part.params for part in parts])
        jumps = np.vstack([part.log_jumps for part in parts])
        if parts[0].row_influence is None:
            return cls(params, jumps)
        rows = np.vstack([cast(Array, part.row_influence) for part in parts])
        return cls(params, jumps, rows)

    def linear_combinations(self, matrix: Array) -> Gradient:
        """The gradients of the linear combinations ``matrix @ estimates``."""
        return Gradient(
            params=matrix @ self.params,
            log_jumps=matrix @ self.log_jumps,
            row_influence=None if self.row_influence is None else matrix @ self.row_influence,
        )
