"""Aliased columns: those that were omitted because they are linear combinations of the others.

In the fitted rows, the omitted columns Z and the kept columns X satisfy

    Z = X W + C,

where the remainder C is absorbed by the baseline hazard, as a constant in each stratum is.

Which of several dependent columns is omitted follows the order of the terms. No test or
prediction should depend on that order, so both ask here what the omitted columns would have done.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from coxformula.common.types import Array
from coxformula.design.coding import Coding
from coxformula.risksets.sample import Sample
from coxformula.storage import storable


@storable("remainders")
@dataclass(eq=False)
class Remainders:
    """The range of the remainder C = Z - X W over the fitted rows of each stratum.

    The sum of the ranges of two parts of the data is the range of both together.

    Attributes
    ----------
    low, high : ndarray, shape (n_strata, n_omitted)
        The smallest and the largest remainder.
    """

    low: Array
    high: Array

    @classmethod
    def of(cls, sample: Sample, is_omitted: Array, weights: Array) -> Remainders:
        """The range in a sample that still has all its columns. ``weights`` is W."""
        remainders = sample.exog[:, is_omitted] - sample.exog[:, ~is_omitted] @ weights
        strata = sample.stratum_codes()

        shape = (sample.n_strata, remainders.shape[1])
        low = np.full(shape, np.inf)
        high = np.full(shape, -np.inf)
        np.minimum.at(low, strata, remainders)
        np.maximum.at(high, strata, remainders)
        return cls(low, high)

    def __add__(self, other: Remainders) -> Remainders:
        return Remainders(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


@storable("aliases")
@dataclass(eq=False)
class Aliases:
    """The relation Z = X W + C between the omitted columns Z and the kept columns X.

    Attributes
    ----------
    omitted_coding : Coding
        The coding of the omitted columns.
    combinations : ndarray, shape (n_kept, n_omitted)
        The matrix W.
    remainders : Remainders
        The range of C.
    column_ranges : ndarray, shape (n_kept,)
        The range of each kept column, which sets the scale of the tolerances.
    kept_coding : Coding or None
        The coding of the kept columns, if it is not that of the design.
    """

    omitted_coding: Coding
    combinations: Array
    remainders: Remainders
    column_ranges: Array
    kept_coding: Coding | None = None

    def is_estimable(self, kept: Array, omitted: Array, strata: Array | None) -> Array:
        """Whether each new row obeys the fitted rows' relation, shape (n_rows,).

        Only then is its prediction the same whichever columns were omitted. ``kept`` is X, shape
        (n_rows, n_kept), and ``omitted`` is Z, shape (n_rows, n_omitted). Without ``strata``, the
        remainder may lie anywhere in the range of all strata together.
        """
        if strata is None:
            low = self.remainders.low.min(axis=0)
            high = self.remainders.high.max(axis=0)
        else:
            low = self.remainders.low[strata]
            high = self.remainders.high[strata]

        remainder = omitted - kept @ self.combinations

        # The tolerance allows for the error in W, and for rounding in this row's remainder.
        abs_weights = np.abs(self.combinations)
        error_of_weights = 1e-5 * self.column_ranges @ abs_weights
        tolerance = error_of_weights + 1e-10 * (np.abs(kept) @ abs_weights + np.abs(omitted))

        is_in_range = (low - tolerance <= remainder) & (remainder <= high + tolerance)
        return np.asarray(is_in_range.all(axis=1))

    def constraints(self, terms: list[str], columns: Array) -> Array:
        """The matrix R for which R b = 0 says that some terms can be dropped from the model.

        ``columns`` has the positions of the terms' kept columns, and b is their coefficients. R
        has the shape (n_constraints, len(columns)).

        Usually R is the identity. But without these terms, an omitted column of another term is
        no longer redundant, and can stand in for the combination of them that its column of W
        gives. So the hypothesis is only that b lies in the span of those columns of W.
        """
        is_of_other_term = ~np.isin(self.omitted_coding.column_terms, terms)
        directions = self.combinations[columns][:, is_of_other_term]
        directions = directions[:, directions.any(axis=0)]
        if directions.size == 0:
            return np.eye(len(columns))

        # The rank is judged on a scale that does not depend on the units of the columns.
        column_ranges = self.column_ranges[columns]
        scaled = directions * column_ranges[:, np.newaxis]
        unit_directions = scaled / np.linalg.norm(scaled, axis=0)
        complement = null_space(unit_directions.T, rcond=1e-6)
        return np.asarray(complement.T * column_ranges)
