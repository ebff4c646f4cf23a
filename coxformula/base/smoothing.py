"""Smooth curves through residuals."""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.formula.transforms import NaturalSpline
from coxformula.numerics.arrays import quadratic_forms


def residual_trend(x: Array, y: Array, weights: Array) -> tuple[tuple[Array, Array], bool]:
    """The points of the curve, and whether they are just the means at a few levels."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    levels, codes = np.unique(x, return_inverse=True)
    if len(levels) <= 10:
        return (levels, np.bincount(codes, weights * y) / np.bincount(codes, weights)), True
    if np.ptp(weights) > 0:  # lowess takes no weights
        return spline_smooth(x, y, weights, 5)[:2], False
    # Without lowess's robust steps, which would follow the median of these skewed values.
    grid, smooth = lowess(y, x, it=0, delta=0.01 * np.ptp(x)).T
    return (grid, smooth), False


def spline_smooth(x: Array, y: Array, weights: Array, df: int) -> tuple[Array, Array, Array]:
    """A grid, the least-squares natural spline on it, and its variance for unit errors."""
    distinct, spline = np.unique(x), NaturalSpline()
    state = spline.learn(distinct, df=min(df, len(distinct)), intercept=True)
    grid = np.linspace(distinct[0], distinct[-1], 100)
    basis, on_grid = spline.apply(state, x), spline.apply(state, grid)
    weighted = basis.T * (weights / weights.mean())
    inverse = np.linalg.pinv(weighted @ basis)
    return grid, on_grid @ inverse @ (weighted @ y), quadratic_forms(on_grid, inverse)
