"""What the solver and the tests need of a model's likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from coxformula.common.types import Array

# A frailty variance's profile can have several maxima, as when one group is far larger than the
# rest. Every model looks for them at these values.
SCANNED_VARIANCES = 4.0 ** np.arange(-4, 3)


class Derivatives(NamedTuple):
    loglike: float
    score: Array
    information: Array


@dataclass
class Meat:
    """The sum of outer products of the scores of some clusters."""

    matrix: Array
    n_clusters: int

    @classmethod
    def of(cls, totals: Array) -> Meat:
        """From the scores, a row a cluster."""
        return cls(totals.T @ totals, len(totals))

    def __add__(self, other: Meat) -> Meat:
        return Meat(self.matrix + other.matrix, self.n_clusters + other.n_clusters)


class OutOfRange(ValueError):
    """The linear predictors are spread too widely to sum in reasonable time."""


class Likelihood:
    """A log-likelihood in working parameters, which refer to centred covariates.

    The reported parameters are ``to_reported @ working``.
    """

    spans: Array  # the most that a unit of each parameter moves one row's predictor
    lower: Array  # bounds, mostly -inf
    to_reported: Array
    tested: Array  # Boolean: the coefficients of covariates
    total_weight: float  # of the events
    n_events: int
    omits_curvature = False  # of a penalty; Newton's method then learns it from the scores
    n_nuisance = 0  # parameters that are estimated beside these
    variances: Array = np.zeros(0)  # of frailties, at which the derivatives hold
    variance_index: int | None = None  # where a frailty's variance is itself a parameter

    def derivatives(self, params: Array) -> Derivatives:
        raise NotImplementedError

    def loglike(self, params: Array) -> float:
        return self.derivatives(params).loglike

    def settled(self, start: Array, basis: Array) -> tuple[Likelihood, Array]:
        """For a fit that moves along the columns of ``basis``: the likelihood with any frailty
        variances at their best, and the start from which Newton's method goes on."""
        return self, start

    def variance_adjustment(self, params: Array) -> Array:
        """What the estimate of those variances adds to the covariance."""
        raise NotImplementedError

    def infinite_effects(self, params: Array) -> list[Array]:
        """For each term of group effects: -1 or +1 for a level that runs to infinity, else 0.

        Each is measured from the reference level of its term.
        """
        return []

    def null_rules(self) -> Array:
        """The null model has ``rules @ params == 0``."""
        return np.eye(len(self.tested))[self.tested]

    def start(self, null: bool = False) -> Array:
        """Default starting values; for the null model, if asked."""
        return np.zeros(len(self.spans))

    def warm_up(self) -> Any:
        """Newton's ``Maximum`` for some of the rows, where that start saves readings of all."""
        return None

    def redundant(self) -> Array:
        """Boolean: the design columns that add nothing to those before them."""
        raise NotImplementedError

    def column_spans(self) -> Array:
        return self.spans

    def column_products(self) -> Array:
        """The weighted cross-products of the design columns, by which ``redundant`` judges."""
        raise NotImplementedError

    def expected_information(self, params: Array) -> Array | None:
        """An information that is sound far from the maximum, if the observed one need not be."""
        return None

    def score_rows(self, params: Array) -> Array:
        """Each row's weighted share of the score, in the input's order."""
        raise NotImplementedError

    def meats(self, params: Array, clustered: bool) -> list[Meat]:
        """One meat; or three, for two dimensions of clusters and their intersection."""
        raise NotImplementedError


def spans_of_columns(low: Array, high: Array) -> tuple[Array, Array]:
    """Each column's range, or 1 where it is constant but for rounding; and where that is."""
    is_constant = high - low <= 2e-15 * np.maximum(np.abs(low), np.abs(high))
    return np.where(is_constant, 1.0, high - low), is_constant
