"""The numbers that a fit produced, and the outcome of a test."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc
from statsmodels.stats.multitest import multipletests

from coxformula.common.types import Array
from coxformula.numerics.arrays import quadratic_forms
from coxformula.storage import Saved, storable


@storable("estimate")
@dataclass(eq=False)
class Estimate:
    """In working parameters; see ``Likelihood``."""

    params: Array
    cov: Array  # of the chosen type; zero for a parameter at its bound
    naive_cov: Array
    to_reported: Array
    param_scale: Array
    is_slope: Array
    null_constraints: Array
    at_bound: Array
    divergence: Array  # -1, 0 or 1 for each reported parameter
    llf: float
    cov_type: str
    use_correction: bool
    n_clusters: list[int]
    retvals: dict[str, Any]
    settings: dict[str, Any]
    variances: Array = field(default_factory=lambda: np.zeros(0))
    n_nuisance: int = 0
    infinite_effects: dict[str, Array] = field(default_factory=dict)  # signs, by absorbed term

    def diverges(self, matrix: Array) -> Array:
        """Whether each row of ``matrix @ reported parameters`` runs to infinity.

        A contrast of infinite coefficients can be finite: their huge variances then cancel.
        """
        if not self.divergence.any():
            return np.zeros(len(matrix), dtype=bool)
        cov = self.to_reported @ self.naive_cov @ self.to_reported.T
        uncancelled = matrix**2 @ np.where(self.divergence, cov.diagonal(), 0)
        cancels = quadratic_forms(matrix, cov) < 1e-5 * uncancelled
        return np.asarray(matrix[:, self.divergence != 0].any(axis=1) & ~cancels)

    def has_no_standard_error(self, matrix: Array) -> Array:
        """Whether each row diverges, or involves a parameter that is at a bound or was dropped."""
        return np.asarray(self.diverges(matrix) | matrix[:, self.at_bound].any(axis=1))

    def with_infinities(self, label: str, effects: Array) -> Array:
        """A term's effects, for display: where the solver stopped on its way is no estimate."""
        signs = self.infinite_effects.get(label, 0)
        return np.where(signs == 0, effects, np.copysign(np.inf, signs))


@storable("chi-squared test")
@dataclass(frozen=True, repr=False)
class ChiSquaredTest(Saved):
    """The outcome of a chi-squared test.

    Attributes
    ----------
    name : str
    statistic : float
    df : int
    pvalue : float
    """

    name: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.statistic)) if self.df > 0 else float("nan")

    def __repr__(self) -> str:
        return f"<{self.name}: chi2={self.statistic:.6g}, df={self.df}, p={self.pvalue:.4g}>"


@storable("boundary test")
@dataclass(frozen=True, repr=False)
class BoundaryTest(ChiSquaredTest):
    """That ``df`` variances are zero. Under the hypothesis each estimate is zero half the time."""

    @property
    def pvalue(self) -> float:
        if self.statistic <= 0:
            return 1.0
        tails = (math.comb(self.df, k) * chdtrc(k, self.statistic) for k in range(1, self.df + 1))
        return float(sum(tails) / 2**self.df)


def adjusted_pvalues(pvalues: Array, method: str) -> Array:
    adjusted = np.full(len(pvalues), np.nan)
    is_known = ~np.isnan(pvalues)
    if is_known.any():  # statsmodels 0.14 divides by their number
        adjusted[is_known] = multipletests(pvalues[is_known], method=method)[1]
    return adjusted
