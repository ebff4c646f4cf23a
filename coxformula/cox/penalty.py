"""The Cox model under an elastic-net penalty (Simon, Friedman, Hastie and Tibshirani, 2011).

With n the total weight of the rows, a fit minimises

    -loglike(beta) / n + alpha * sum of f [ L1_wt |c| + (1 - L1_wt) c^2 / 2 ].

The sum is over the columns, and f is a column's penalty factor. c is its coefficient beta; or with
``standardize``, beta times the column's standard deviation sd.

In either case the solver works in the standardised coefficients b = sd * beta, so that its
tolerance does not depend on the units of the data.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxformula.common.messages import format_values, suggest_names, warn
from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.predictor import CoxPredictorDerivatives
from coxformula.cox.specification import CoxSpecification
from coxformula.design.spelling import model_spelling
from coxformula.exceptions import ConvergenceWarning, RedundantColumnWarning, SeparationWarning
from coxformula.inference.elastic_net import ElasticNet
from coxformula.inference.estimate import Estimate
from coxformula.inference.fitting import divergence_signs
from coxformula.inference.likelihood import OutOfRange, scale_of_columns
from coxformula.inference.newton import maximize
from coxformula.numerics.linalg import inverse_information
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import event_risk_sets

DEFAULT_TOL = 1e-9  # of the optimality conditions
DEFAULT_MAXITER = 200  # for one value of alpha

_LEAST_L1_WT = 1e-3  # below this, a path is laid out as for ridge regression


class CoxLoss:
    """-loglike / n, as a function of the standardised coefficients b = sd * beta.

    Arguments called ``params`` are b, and those called ``beta`` are in the units of the data.

    Attributes
    ----------
    data : DataInMemory
    ties : str
    total_weight : float
        n.
    is_constant : ndarray of bool, shape (n_params,)
    sd : ndarray, shape (n_params,)
        Each column's weighted standard deviation, with the divisor n; or 1 if it is constant.
    """

    def __init__(self, sample: Sample, ties: str, time_tol: float) -> None:
        weights = sample.case_weights()
        self.ties = ties
        self.total_weight = float(weights.sum())
        self.data = DataInMemory(sample, ties, event_risk_sets(sample, time_tol))
        _, self.is_constant = scale_of_columns(self.data.low, self.data.high)

        exog = self.data.rows.exog
        proportions = self.data.rows.in_working_order(weights) / self.total_weight
        mean = proportions @ exog
        mean_square = np.einsum("i,ij,ij->j", proportions, exog, exog)
        self.sd = np.sqrt(np.where(self.is_constant, 1, mean_square - mean**2))

    def loglike(self, beta: Array) -> float:
        """The log partial likelihood, not divided by n."""
        return float(CoxPredictorDerivatives(self.data, self.data.rows.exog @ beta).loglike)

    def evaluate(self, params: Array) -> tuple[float, Array]:
        """The loss and its gradient in b. Where the loss overflows, the gradient has no meaning."""
        exog = self.data.rows.exog
        try:
            at_predictor = CoxPredictorDerivatives(self.data, exog @ (params / self.sd))
        except OutOfRange:
            return np.inf, params

        loss = -at_predictor.loglike / self.total_weight
        score = at_predictor.residuals @ exog
        return loss, -score / (self.total_weight * self.sd)

    def hessian(self, params: Array, columns: Array) -> Array:
        """The block of the loss's Hessian in b for the columns with these indices."""
        information = self.information(params / self.sd, columns)
        sd = self.sd[columns]
        return np.asarray(information / np.outer(sd, sd) / self.total_weight)

    def information(self, beta: Array, columns: Array) -> Array:
        """The block of the information at ``beta`` for the columns with these indices."""
        likelihood = self.likelihood_around(beta, columns)
        return likelihood.derivatives(np.zeros(len(columns))).information

    def likelihood_around(self, beta: Array, columns: Array) -> CoxLikelihood:
        """The partial likelihood of changes to some columns' coefficients: X beta is its offset."""
        rows = self.data.rows
        offset = rows.exog @ beta
        if rows.offset is not None:
            offset += rows.offset
        data = self.data.with_columns(
            rows.exog.take(columns, axis=1), offset, self.data.centre[columns]
        )
        return CoxLikelihood(data, exact_ties=self.ties == "exact")


class ElasticNetPenalty:
    """The penalty on one Cox model, as alpha * sum(l1 |b| + l2 b^2 / 2), for any alpha.

    Constructing it warns of columns that are held at zero, and of separation.

    Attributes
    ----------
    spec : CoxSpecification
    factors : ndarray, shape (n_params,)
        The penalty factors f. A column with the factor 0 is unpenalised.
    L1_wt : float
        1 for the lasso, and 0 for ridge regression.
    standardize : bool
        Whether the penalty is on the coefficients of columns of unit variance.
    loss : CoxLoss
        Of all rows.
    l1, l2 : ndarray, shape (n_params,)
        The weights on the standardised coefficients b, at alpha = 1.
    is_unpenalized : ndarray of bool, shape (n_params,)
    is_held_at_zero : ndarray of bool, shape (n_params,)
        The columns that are constant, or unpenalised and redundant.
    divergence : ndarray of int, shape (n_params,)
        -1 or +1 where a coefficient runs to that infinity, and else 0.
    """

    def __init__(
        self,
        spec: CoxSpecification,
        factors: Array,
        L1_wt: float,
        standardize: bool,
    ) -> None:
        if not 0 <= L1_wt <= 1:
            raise ValueError(f"L1_wt must be a number from 0 (ridge) to 1 (lasso); got {L1_wt!r}.")
        self.spec = spec
        self.factors = factors
        self.L1_wt = float(L1_wt)
        self.standardize = standardize
        self.loss = CoxLoss(spec.sample, spec.ties, spec.design.formula.time_tol)

        scale = 1.0 if standardize else 1 / self.loss.sd  # c = scale * b
        self.l1 = factors * L1_wt * scale
        self.l2 = factors * (1 - L1_wt) * scale**2

        self.is_unpenalized = factors == 0
        self.is_held_at_zero = _unidentified_columns(self.loss, self.is_unpenalized)
        self.divergence = _divergence(self.loss, self.is_unpenalized & ~self.is_held_at_zero)
        self._warn_of_columns()

    def _warn_of_columns(self) -> None:
        diverging_names = list(compress(self.spec.names, self.divergence))
        if diverging_names:
            warn(
                f"The data separate: {format_values(diverging_names)} is unpenalised, and its "
                "coefficient runs to infinity. Penalise it too, or merge the level with another.",
                SeparationWarning,
            )

        held_names = list(compress(self.spec.names, self.is_held_at_zero))
        if held_names:
            warn(
                "Held at zero, because their columns are constant, or collinear and unpenalised: "
                f"{format_values(held_names, 20)}.",
                RedundantColumnWarning,
            )

    @property
    def is_nearly_ridge(self) -> bool:
        """Whether the lasso's part is too small to set the range of a path."""
        return self.L1_wt < _LEAST_L1_WT

    def solve(self, solver: ElasticNet, alpha: float, loss: CoxLoss) -> Array:
        """The coefficients beta at one alpha, in the units of the data.

        ``loss`` is the solver's. In cross-validation it has only some of the rows, and so has
        standard deviations of its own, and perhaps more constant columns.
        """
        rescale = 1.0 if self.standardize else self.loss.sd / loss.sd
        is_held_at_zero = self.is_held_at_zero | loss.is_constant
        l1 = np.where(is_held_at_zero, np.inf, alpha * self.l1 * rescale)
        l2 = alpha * self.l2 * rescale**2
        return np.asarray(solver.solve(l1, l2) / loss.sd)

    def largest_alpha(self) -> float:
        """The alpha at which a path starts: the least that makes every penalised coefficient zero.

        That is max |g| / l1, for the loss's gradient g at the fit of the unpenalised columns. Ridge
        regression has no such alpha, so it starts where an L1_wt of 0.001 would.
        """
        n_params = len(self.factors)
        is_fitted = self.is_unpenalized & ~self.is_held_at_zero
        solver = ElasticNet(
            self.loss, start=np.zeros(n_params), tol=DEFAULT_TOL, maxiter=DEFAULT_MAXITER
        )
        solver.solve(l1=np.where(is_fitted, 0, np.inf), l2=np.zeros(n_params))

        is_penalized = ~self.is_unpenalized & ~self.is_held_at_zero
        if not is_penalized.any():
            raise ValueError("No covariate is left to penalise.")
        l1 = _LEAST_L1_WT * np.sqrt(self.l2) if self.is_nearly_ridge else self.l1
        return float(np.max(np.abs(solver.loss_gradient[is_penalized]) / l1[is_penalized]))

    def estimate(self, params: Array, alpha: float, converged: bool, n_steps: int) -> Estimate:
        """The record of a fit whose coefficients, in the units of the data, are ``params``.

        Over the nonzero coefficients, let I be the information, and R the Hessian of n times the
        ridge penalty. The effective degrees of freedom are trace((I + R)^-1 I). Ridge regression
        on independent rows has the covariance (I + R)^-1, as R's ``ridge()`` does. Other fits have
        none, and their covariance is NaN.
        """
        loss = self.loss
        n_params = len(params)
        active = np.flatnonzero(params)

        information = loss.information(params, active)
        l2_on_beta = self.l2 * loss.sd**2
        ridge_hessian = np.diag(alpha * loss.total_weight * l2_on_beta[active])
        inverse = inverse_information(information + ridge_hessian, loss.sd[active])
        effective_df = float(np.trace(inverse @ information))

        if self._has_standard_errors():
            cov_type = "nonrobust"
            cov = np.zeros((n_params, n_params))
            cov[np.ix_(active, active)] = inverse
        else:
            cov_type = "none"
            cov = np.full((n_params, n_params), np.nan)

        is_separated = self.divergence.any()
        if not converged and not is_separated:
            warn(
                "The penalised fit did not converge. Raise alpha or maxiter, or penalise more "
                "terms.",
                ConvergenceWarning,
            )
        return Estimate(
            params=params,
            cov=cov,
            naive_cov=cov,
            to_reported=np.eye(n_params),
            param_scale=loss.sd,
            is_slope=np.ones(n_params, dtype=bool),
            null_constraints=np.eye(n_params),
            at_bound=params == 0,
            divergence=self.divergence,
            llf=loss.loglike(params),
            cov_type=cov_type,
            use_correction=False,
            n_clusters=[],
            weight_type=self.spec.weight_type(cov_type),
            retvals={"converged": converged and not is_separated, "iterations": n_steps},
            settings={
                "optimizer": "elastic_net",
                "L1_wt": self.L1_wt,
                "df": effective_df,
                "alpha": alpha * float(self.factors.max()),
                "standardize": self.standardize,
            },
        )

    def _has_standard_errors(self) -> bool:
        """Whether this is pure ridge regression, on data that need no robust covariance."""
        design = self.spec.design
        needs_robust_covariance = (
            design.formula.clusters
            or design.has_repeated_events
            or design.has_sampling_weights
            or design.survey is not None
        )
        return self.L1_wt == 0 and not needs_robust_covariance


def _unidentified_columns(loss: CoxLoss, is_unpenalized: Array) -> Array:
    """Whether each column is constant, or is unpenalised and depends on earlier such columns.

    A redundant column that is penalised needs no special care.
    """
    is_unidentified = loss.is_constant.copy()
    unpenalized = np.flatnonzero(is_unpenalized)
    if len(unpenalized):
        likelihood = loss.likelihood_around(np.zeros(len(is_unpenalized)), unpenalized)
        is_unidentified[unpenalized] |= likelihood.redundant()
    return is_unidentified


def _divergence(loss: CoxLoss, is_free: Array) -> Array:
    """The sign of each coefficient that runs to infinity, and else 0; shape (n_params,).

    Only the free columns, which are neither penalised nor held, can diverge. The others stay
    finite, so a fit to the free columns alone shows whether they separate the data.
    """
    signs = np.zeros(len(is_free), dtype=int)
    free = np.flatnonzero(is_free)
    if len(free):
        likelihood = loss.likelihood_around(np.zeros(len(is_free)), free)
        maximum = maximize(likelihood, likelihood.start(), DEFAULT_MAXITER)
        signs[free] = divergence_signs(likelihood, maximum.divergence_direction)
    return signs


def penalized_estimate(
    penalty: ElasticNetPenalty,
    alpha: float,
    start: Array,
    tol: float = DEFAULT_TOL,
    maxiter: int = DEFAULT_MAXITER,
) -> Estimate:
    """The penalised fit at one alpha, from starting coefficients in the units of the data."""
    loss = penalty.loss

    # The tolerance holds both for beta and for b, as far as rounding lets it.
    rounding_limit = min(tol, 1e-13)
    standardized_tol = max(tol / loss.sd.max(initial=1), rounding_limit)
    standardized_start = np.where(penalty.is_held_at_zero, 0.0, start * loss.sd)

    solver = ElasticNet(loss, start=standardized_start, tol=standardized_tol, maxiter=maxiter)
    beta = penalty.solve(solver, alpha, loss)
    return penalty.estimate(beta, alpha, solver.converged, solver.n_steps)


def embed_refit(penalized: Estimate, columns: Array, unpenalized: Estimate) -> Estimate:
    """An unpenalised fit to the columns with these indices, with zeros for all other columns."""
    n_params = len(penalized.params)
    embedding = np.eye(n_params)[:, columns]  # (n_params, n_chosen)
    refits = unpenalized.refits
    if refits is not None:
        refits = replace(refits, changes=refits.changes @ embedding.T)
    return replace(
        penalized,
        params=embedding @ unpenalized.params,
        cov=embedding @ unpenalized.cov @ embedding.T,
        naive_cov=embedding @ unpenalized.naive_cov @ embedding.T,
        divergence=(embedding @ unpenalized.divergence).astype(int),
        at_bound=~np.isin(np.arange(n_params), columns),
        llf=unpenalized.llf,
        cov_type=unpenalized.cov_type,
        n_clusters=unpenalized.n_clusters,
        weight_type=unpenalized.weight_type,
        df_inference=unpenalized.df_inference,
        refits=refits,
        retvals={key: unpenalized.retvals[key] for key in ("converged", "iterations")},
        settings=penalized.settings | {"df": len(columns), "refit": True},
    )


def penalty_factors(
    spec: CoxSpecification,
    alpha: ArrayLike | Mapping[Any, float],
    name: str = "alpha",
) -> Array:
    """The penalty factor of each column, shape (n_params,), from a user's argument.

    That may be one number for all columns, one for each, or a dict or Series by term or column,
    which leaves the others at 0. ``name`` is the argument's, for error messages.
    """
    column_names = spec.design.coding.names
    if isinstance(alpha, pd.Series) and not isinstance(alpha.index, pd.RangeIndex):
        alpha = dict(alpha)
    if isinstance(alpha, Mapping):
        alpha = _factors_by_label(spec, alpha, name)

    factors = np.asarray(alpha, dtype=float)
    has_right_shape = factors.shape in ((), (len(column_names),))
    is_in_range = np.all((factors >= 0) & (factors < np.inf))
    if not (has_right_shape and is_in_range):
        raise ValueError(
            f"{name} must be a number, 0 or more, or one for each of {format_values(column_names)}."
        )
    return np.full(len(column_names), factors)


def _factors_by_label(
    spec: CoxSpecification, by_label: Mapping[Any, float], name: str
) -> list[float]:
    """Each column's entry in a dict: under its own name, else its term's, else 0."""
    coding = spec.design.coding
    labels = [*coding.names, *coding.column_terms]
    factors = {model_spelling(key, labels): value for key, value in by_label.items()}

    for label in factors:
        if label not in labels:
            suggestion = suggest_names(label, dict.fromkeys(coding.column_terms))
            raise ValueError(f"{name}: there is no term {label!r}. {suggestion}")

    return [
        factors.get(column, factors.get(term, 0))
        for column, term in zip(coding.names, coding.column_terms)
    ]
