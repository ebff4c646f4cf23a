"""Smooth curves through residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.formula.transforms import NaturalSpline
from coxformula.numerics.arrays import quadratic_forms

_MOST_LEVELS = 10  # of a covariate whose residuals get a mean at each level, and no curve


class SplineSmooth(NamedTuple):
    """A least-squares natural spline, on an even grid over the range of the data."""

    grid: Array  # (100,)
    fitted: Array  # (100,), or (100, n_responses)
    leverage: Array  # (100,): the variance of the fit, for errors of unit variance


def residual_trend(x: Array, y: Array, weights: Array) -> tuple[tuple[Array, Array], bool]:
    """The points of a curve through the residuals, and whether they are means at a few levels."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    levels, codes = np.unique(x, return_inverse=True)
    if len(levels) <= _MOST_LEVELS:
        means = np.bincount(codes, weights * y) / np.bincount(codes, weights)
        return (levels, means), True

    if np.ptp(weights) > 0:  # lowess takes no weights
        spline = spline_smooth(x, y, weights, df=5)
        return (spline.grid, spline.fitted), False

    # Without lowess's robust steps, which would follow the median of these skewed values.
    grid, fitted = lowess(y, x, it=0, delta=0.01 * np.ptp(x)).T
    return (grid, fitted), False


def spline_smooth(x: Array, y: Array, weights: Array, df: int) -> SplineSmooth:
    """The weighted regression of y on a natural spline in x."""
    distinct = np.unique(x)
    spline = NaturalSpline()
    knots = spline.learn(distinct, df=min(df, len(distinct)), intercept=True)
    grid = np.linspace(distinct[0], distinct[-1], 100)
    basis = spline.apply(knots, x)
    basis_on_grid = spline.apply(knots, grid)

    weighted = basis.T * (weights / weights.mean())
    inverse = np.linalg.pinv(weighted @ basis)
    fitted = basis_on_grid @ inverse @ (weighted @ y)
    return SplineSmooth(grid, fitted, leverage=quadratic_forms(basis_on_grid, inverse))
