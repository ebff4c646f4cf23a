"""The Cox model under an elastic-net penalty: the loss, and the estimates that follow from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import few, nearest, warn
from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.predictor import PartialAtPredictor
from coxformula.cox.specification import CoxSpecification
from coxformula.design.spelling import as_in_model
from coxformula.exceptions import ConvergenceWarning, RedundantColumnWarning, SeparationWarning
from coxformula.inference.elastic_net import ElasticNet
from coxformula.inference.estimate import Estimate
from coxformula.inference.fitting import divergence_signs
from coxformula.inference.likelihood import OutOfRange, scale_of_columns
from coxformula.inference.newton import maximize
from coxformula.numerics.linalg import inverse_information
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import event_risk_sets

TOLERANCE, MOST_STEPS = 1e-9, 200


class CoxLoss:
    """Minus the partial log-likelihood for a unit of weight, in columns of unit variance."""

    def __init__(self, sample: Sample, ties: str, time_tol: float) -> None:
        self.ties, weights = ties, sample.case_weights()
        self.size = float(weights.sum())
        self.data = DataInMemory(sample, ties, event_risk_sets(sample, time_tol))
        exog, shares = self.data.rows.exog, self.data.rows.arranged(weights) / self.size
        self.is_constant = scale_of_columns(self.data.low, self.data.high)[1]
        variance = np.einsum("i,ij,ij->j", shares, exog, exog) - (shares @ exog) ** 2
        self.sd = np.sqrt(np.where(self.is_constant, 1, variance))

    def loglike(self, coefficients: Array) -> float:
        return float(PartialAtPredictor(self.data, self.data.rows.exog @ coefficients).loglike)

    def evaluate(self, params: Array) -> tuple[float, Array]:
        exog = self.data.rows.exog
        try:
            at = PartialAtPredictor(self.data, exog @ (params / self.sd))
        except OutOfRange:
            return np.inf, params
        return -at.loglike / self.size, -(at.residuals @ exog) / (self.size * self.sd)

    def likelihood_of(self, columns: Array, coefficients: Array) -> CoxLikelihood:
        """Of further effects of some columns, beyond those coefficients."""
        rows = self.data.rows
        offset = rows.exog @ coefficients + (0 if rows.offset is None else rows.offset)
        return CoxLikelihood(
            self.data.like(rows.exog.take(columns, axis=1), offset, self.data.centre[columns]),
            self.ties,
        )

    def hessian(self, params: Array, columns: Array) -> Array:
        found = self.likelihood_of(columns, params / self.sd).derivatives(np.zeros(len(columns)))
        return np.asarray(
            found.information / np.outer(self.sd[columns], self.sd[columns]) / self.size
        )


class ElasticNetPenalty:
    """``alpha * (l1 * abs(b) + l2 * b**2 / 2)``, with b in the loss's standard columns."""

    def __init__(
        self, spec: CoxSpecification, factors: Array, L1_wt: float, standardize: bool
    ) -> None:
        if not 0 <= L1_wt <= 1:
            raise ValueError(f"L1_wt must be a number from 0 (ridge) to 1 (lasso); got {L1_wt!r}.")
        self.spec, self.factors, self.L1_wt, self.standardize = (
            spec,
            factors,
            float(L1_wt),
            standardize,
        )
        self.loss = CoxLoss(spec.sample, spec.ties, spec.design.plan.time_tol)
        unit = 1.0 if standardize else 1 / self.loss.sd
        self.l1, self.l2 = factors * L1_wt * unit, factors * (1 - L1_wt) * unit**2
        self.is_free, self.is_held = factors == 0, self.loss.is_constant.copy()
        if len(free := np.flatnonzero(self.is_free)):
            self.is_held[free] |= self.loss.likelihood_of(free, 0 * factors).redundant()
        self.divergence = self._divergence_of_free_columns()
        if held := list(compress(spec.names, self.is_held)):
            warn(
                f"Held at zero, as constant or as redundant and not penalised: {few(held, 20)}.",
                RedundantColumnWarning,
            )

    def _divergence_of_free_columns(self) -> Array:
        """The sign of each that runs to infinity. The penalised columns stay finite, so whether
        the free ones separate the data does not depend on them."""
        signs = np.zeros(len(self.factors), dtype=int)
        free = np.flatnonzero(self.is_free & ~self.is_held)
        if len(free):
            likelihood = self.loss.likelihood_of(free, np.zeros(len(signs)))
            fit = maximize(likelihood, likelihood.start(), MOST_STEPS)
            signs[free] = divergence_signs(likelihood, fit.divergence)
        if signs.any():
            warn(
                f"The data separate: {few(list(compress(self.spec.names, signs)))} has no penalty, "
                "and runs to infinity. Penalise it too, or merge the level with another.",
                SeparationWarning,
            )
        return signs

    def solve(self, solver: ElasticNet, alpha: float, loss: CoxLoss | None = None) -> Array:
        """The coefficients, in the units of the data. ``loss`` is for a part of the rows."""
        loss = loss or self.loss
        unit = 1.0 if self.standardize else self.loss.sd / loss.sd
        l1 = np.where(self.is_held | loss.is_constant, np.inf, alpha * self.l1 * unit)
        return np.asarray(solver.solve(l1, alpha * self.l2 * unit**2) / loss.sd)

    def largest_alpha(self) -> float:
        """The least at which a lasso keeps only the free columns. A ridge has none, so go far."""
        solver = ElasticNet(self.loss, np.zeros(len(self.l1)), TOLERANCE, MOST_STEPS)
        solver.solve(np.where(self.is_free & ~self.is_held, 0, np.inf), 0 * self.l2)
        limited = ~self.is_free & ~self.is_held
        if not limited.any():
            raise ValueError("No covariate is left to penalise.")
        weights = self.l1 if self.L1_wt >= 1e-3 else 1e-3 * np.sqrt(self.l2)
        return float(np.max(np.abs(solver.gradient[limited]) / weights[limited]))

    def estimate(self, params: Array, alpha: float, converged: bool, n_steps: int) -> Estimate:
        """A ridge on independent rows has the covariance of R's ``ridge()``. Others have none."""
        loss, size, active = self.loss, len(params), np.flatnonzero(params)
        information = (
            loss.likelihood_of(active, params).derivatives(np.zeros(len(active))).information
        )
        ridge = np.diag(alpha * loss.size * (self.l2 * loss.sd**2)[active])
        inverse = inverse_information(information + ridge, loss.sd[active])
        design = self.spec.design
        has_errors = not (
            self.L1_wt
            or design.plan.clusters
            or design.has_repeated_events
            or design.fractional_weights
        )
        cov = np.full((size, size), 0.0 if has_errors else np.nan)
        if has_errors:
            cov[np.ix_(active, active)] = inverse
        if not converged and not self.divergence.any():
            warn(
                "The penalised fit did not converge. Raise alpha or maxiter, or penalise more "
                "terms.",
                ConvergenceWarning,
            )
        settings = {
            "optimizer": "elastic_net",
            "L1_wt": self.L1_wt,
            "df": float(np.trace(inverse @ information)),
        }
        settings["alpha"] = alpha * float(self.factors.max())
        return Estimate(
            params=params,
            cov=cov,
            naive_cov=cov,
            to_reported=np.eye(size),
            param_scale=loss.sd,
            is_slope=np.ones(size, dtype=bool),
            null_constraints=np.eye(size),
            at_bound=params == 0,
            divergence=self.divergence,
            llf=loss.loglike(params),
            cov_type="nonrobust" if has_errors else "none",
            use_correction=False,
            n_clusters=[],
            retvals={"converged": converged and not self.divergence.any(), "iterations": n_steps},
            settings=settings | {"standardize": self.standardize},
        )


def penalty_factors(spec: CoxSpecification, alpha: Any, name: str = "alpha") -> Array:
    """One number for all; one for each column; or a dict by term or column, with 0 for the rest."""
    coding = spec.design.coding
    if isinstance(alpha, Mapping | pd.Series) and not isinstance(
        getattr(alpha, "index", None), pd.RangeIndex
    ):
        known = [*coding.names, *coding.terms]
        given = {as_in_model(key, known): value for key, value in dict(alpha).items()}
        for key in given.keys() - {*coding.names, *coding.terms}:
            raise ValueError(
                f"{name}: there is no term {key!r}. {nearest(key, dict.fromkeys(coding.terms))}"
            )
        alpha = [
            given.get(column, given.get(term, 0))
            for column, term in zip(coding.names, coding.terms)
        ]
    values = np.asarray(alpha, dtype=float)
    if values.shape not in ((), (len(coding.names),)) or not np.all(
        (values >= 0) & (values < np.inf)
    ):
        raise ValueError(
            f"{name} must be a number, 0 or more, or one for each of {few(coding.names)}."
        )
    return values * np.ones(len(coding.names))


def refitted(penalized: Estimate, columns: Array, found: Estimate) -> Estimate:
    """A plain fit to some columns, with zeros for the others."""
    places = np.eye(len(penalized.params))[:, columns]
    return replace(
        penalized,
        params=places @ found.params,
        cov=places @ found.cov @ places.T,
        naive_cov=places @ found.naive_cov @ places.T,
        divergence=(places @ found.divergence).astype(int),
        at_bound=places.sum(axis=1) == 0,
        llf=found.llf,
        cov_type=found.cov_type,
        n_clusters=found.n_clusters,
        retvals={key: found.retvals[key] for key in ("converged", "iterations")},
        settings=penalized.settings | {"df": places.shape[1], "refit": True},
    )


def penalized_estimate(
    penalty: ElasticNetPenalty,
    alpha: float,
    start: Array,
    tol: float = TOLERANCE,
    maxiter: int = MOST_STEPS,
) -> Estimate:
    # The tolerance holds both in the data's units and in standard ones, as far as rounding lets it.
    tol = max(tol / penalty.loss.sd.max(initial=1), min(tol, 1e-13))
    solver = ElasticNet(penalty.loss, start * penalty.loss.sd * ~penalty.is_held, tol, maxiter)
    return penalty.estimate(penalty.solve(solver, alpha), alpha, solver.converged, solver.n_steps)
