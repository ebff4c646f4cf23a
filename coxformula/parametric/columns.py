"""What a parametric likelihood must know of the design's columns: the intercept, and centring."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.likelihood import scale_of_columns
from coxformula.risksets.sample_summary import SampleSummary


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns of the linear predictor. Unless noted, each array has shape (n_columns,).

    Attributes
    ----------
    intercept : ndarray of int
        The position of the first column of ones; empty if there is none.
    centre : ndarray
        The means that the likelihood subtracts. Without an intercept to take them up, zeros.
    scale : ndarray
        The range of each column.
    is_level : ndarray of bool
        The columns that belong to the baseline: the intercept, and the strata's levels.
    repeats_intercept : ndarray of bool
        The other columns that are constant, beside an intercept.
    """

    intercept: Array
    centre: Array
    scale: Array
    is_level: Array
    repeats_intercept: Array

    @classmethod
    def of(cls, sample_summary: SampleSummary, n_rows: int, is_stratum_level: Array) -> Columns:
        n_columns = len(is_stratum_level)  # those of a cure follow in the summary
        low = sample_summary.column_minima[:n_columns]
        high = sample_summary.column_maxima[:n_columns]
        scale, is_constant = scale_of_columns(low, high)
        intercept = np.flatnonzero((low == 1) & (high == 1))[:1]
        is_level = is_stratum_level.copy()
        is_level[intercept] = True

        centre = np.zeros(n_columns)
        repeats_intercept = np.zeros(n_columns, dtype=bool)
        if len(intercept):
            centre = sample_summary.column_sums[:n_columns] / n_rows
            centre[intercept] = 0
            repeats_intercept = is_constant & ~is_level
        return cls(intercept, centre, scale, is_level, repeats_intercept)

    def __len__(self) -> int:
        return len(self.scale)


def nearest_coefficients(exog: Array, scale: Array, target: Array | float) -> Array:
    """The coefficients whose linear predictor is nearest to the target, by least squares."""
    by_row = np.broadcast_to(target, len(exog))
    return np.asarray(np.linalg.lstsq(exog / scale, by_row, rcond=None)[0] / scale)
