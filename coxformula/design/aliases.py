"""Omitted columns, as combinations of those that were kept.

Which of several dependent columns is omitted follows the order of the terms. No test or
prediction should, so both ask here what the omitted columns would have done.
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
    """The range of ``omitted - kept @ weights``: a row a stratum, a column an omitted column."""

    low: Array
    high: Array

    @classmethod
    def of(cls, sample: Sample, is_omitted: Array, weights: Array) -> Remainders:
        values = sample.exog[:, is_omitted] - sample.exog[:, ~is_omitted] @ weights
        shape = (sample.n_strata, values.shape[1])
        low, high = np.full(shape, np.inf), np.full(shape, -np.inf)
        np.minimum.at(low, sample.stratum_codes(), values)
        np.maximum.at(high, sample.stratum_codes(), values)
        return cls(low, high)

    def __add__(self, other: Remainders) -> Remainders:
        return Remainders(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


@storable("aliases")
@dataclass(eq=False)
class Aliases:
    coding: Coding  # of the omitted columns
    weights: Array  # a row a kept column, a column an omitted one
    remainders: Remainders  # what the baseline hazard absorbs
    spans: Array  # the range of each kept column
    kept: Coding | None = None  # where those are not the columns of the design

    def is_estimable(self, kept: Array, omitted: Array, strata: Array | None) -> Array:
        """Whether each new row ties its columns together as the fitted rows did."""
        low, high = self.remainders.low, self.remainders.high
        low, high = (
            (low.min(axis=0), high.max(axis=0)) if strata is None else (low[strata], high[strata])
        )
        remainder, size = omitted - kept @ self.weights, np.abs(self.weights)
        slack = 1e-5 * self.spans @ size + 1e-10 * (np.abs(kept) @ size + np.abs(omitted))
        return np.asarray(np.all((low - slack <= remainder) & (remainder <= high + slack), axis=1))

    def constraints(self, terms: list[str], columns: Array) -> Array:
        """``R`` for the fit without some terms, given the places of their kept ``columns``.

        Omitted columns of other terms return in that fit, and take over a part of these.
        """
        returning = self.weights[columns][:, ~np.isin(self.coding.terms, terms)]
        returning = returning[:, returning.any(axis=0)] * self.spans[columns, None]
        if returning.size == 0:
            return np.eye(len(columns))
        unit_length = returning / np.linalg.norm(returning, axis=0)
        return np.asarray(null_space(unit_length.T, rcond=1e-6).T * self.spans[columns])
