"""What the solver and the tests need of a model's likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.sampling.design import Meat, SamplingDesign

if TYPE_CHECKING:
    from coxformula.inference.newton import Maximum

# A frailty variance's profile can have several maxima, as when one group is far larger than the
# rest. Every model looks for them at these values.
SCANNED_VARIANCES = 4.0 ** np.arange(-4, 3)


class Derivatives(NamedTuple):
    """A log-likelihood at one point, with its gradient and minus its Hessian."""

    loglike: float
    score: Array  # (n_params,)
    information: Array  # (n_params, n_params)


class OutOfRange(ValueError):
    """The likelihood cannot be evaluated: it overflows, or its predictors are too far apart."""


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The working parameters of a likelihood, which refer to centred covariates.

    Attributes
    ----------
    scale : ndarray, shape (n_params,)
        The most that one unit of each parameter moves a row's linear predictor. Step lengths and
        tolerances are measured in it, so that they do not depend on the units of the data.
    lower : ndarray, shape (n_params,)
        The lower bounds, mostly minus infinity.
    to_reported : ndarray, shape (n_params, n_params)
        The parameters that the user sees are ``to_reported @ working``. Only intercepts differ.
    is_slope : ndarray of bool, shape (n_params,)
        The coefficients of covariates, which the null model sets to zero.
    """

    scale: Array
    lower: Array
    to_reported: Array
    is_slope: Array

    @classmethod
    def of_slopes(cls, scale: Array) -> ParameterSpace:
        """The space of a model whose parameters are all unbounded slopes, such as Cox's."""
        n_params = len(scale)
        return cls(
            scale=scale,
            lower=np.full(n_params, -np.inf),
            to_reported=np.eye(n_params),
            is_slope=np.ones(n_params, dtype=bool),
        )

    def __len__(self) -> int:
        return len(self.scale)


class Likelihood:
    """A log-likelihood as a function of its working parameters.

    A subclass supplies ``derivatives``, which is enough for Newton's method. ``score_rows``
    gives it robust covariances, and ``redundant`` finds the columns to omit.

    Attributes
    ----------
    space : ParameterSpace
    event_weight : float
        The total weight of the events. Tolerances are relative to it.
    n_events : int
    n_nuisance : int
        The number of parameters that are estimated beside these: absorbed effects and variances.
    variances : ndarray, shape (n_group_terms,)
        The variance of each term of group effects, at which the derivatives hold.
    variance_index : int or None
        The position of a frailty variance that is itself one of the parameters.
    omits_curvature : bool
        Whether the information leaves out the curvature of a penalty, as Firth's does. Newton's
        method then learns that curvature from the scores.
    has_score_rows : bool
        Whether the score is a sum over the rows. It is not under Cox's exact method for ties.
    """

    space: ParameterSpace
    event_weight: float
    n_events: int
    n_nuisance = 0
    variances: Array = np.zeros(0)
    variance_index: int | None = None
    omits_curvature = False
    has_score_rows = True

    # The function itself

    def derivatives(self, params: Array) -> Derivatives:
        raise NotImplementedError

    def loglike(self, params: Array) -> float:
        return self.derivatives(params).loglike

    def expected_information(self, params: Array) -> Array | None:
        """Fisher's information, where the observed one can be unsound far from the maximum."""
        return None

    def null_constraints(self) -> Array:
        """R, such that the model without covariates has ``R @ params == 0``."""
        return np.eye(len(self.space))[self.space.is_slope]

    # Where a fit starts

    def start(self, null: bool = False) -> Array:
        """The default starting values: of the full model, or of the one without covariates."""
        return np.zeros(len(self.space))

    def fit_to_subsample(self) -> Maximum | None:
        """A fit to some of the rows, where starting from it saves readings of all of them."""
        return None

    def optimize_hyperparameters(self, start: Array, basis: Array) -> tuple[Likelihood, Array]:
        """Search for the frailty variances that are no parameters, before Newton's method begins.

        The parameters may move from ``start`` along the columns of ``basis``, of shape
        (n_params, n_free). Returns the likelihood at the best variances, and the parameters there.
        """
        return self, start

    # Redundant columns

    def redundant(self) -> Array:
        """Whether each design column adds nothing to those before it, shape (n_columns,)."""
        raise NotImplementedError

    def column_products(self) -> Array:
        """The weighted cross-products of the design columns, by which ``redundant`` judges."""
        raise NotImplementedError

    def column_scale(self) -> Array:
        """The range of each design column. Further entries may follow."""
        return self.space.scale

    # Covariances

    def score_rows(self, params: Array) -> Array:
        """Each row's weighted part of the score, in the input's order: (n_rows, n_params)."""
        raise NotImplementedError

    def meat(self, params: Array, sampling: SamplingDesign) -> Meat:
        """The covariance of the score under a sampling design."""
        return sampling.meat(self.score_rows(params))

    def variance_adjustment(self, params: Array) -> Array:
        """What the estimation of ``variances`` adds to the covariance of the parameters."""
        raise NotImplementedError

    # Group effects

    def infinite_effects(self, params: Array) -> list[Array]:
        """For each term of group effects, the sign of each level that runs to infinity, else 0.

        Each effect is measured from the reference level of its term.
        """
        return []


def scale_of_columns(low: Array, high: Array) -> tuple[Array, Array]:
    """Each column's range, or 1 if it is constant but for rounding; and whether it is constant."""
    is_constant = high - low <= 2e-15 * np.maximum(np.abs(low), np.abs(high))
    return np.where(is_constant, 1.0, high - low), is_constant
