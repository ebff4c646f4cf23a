"""The partial likelihood with group effects, as a function of the coefficients alone.

The linear predictor is X beta + Z u. At each beta, the effects u maximise the penalised partial
likelihood, loglike - P(u), and so are profiled out. Let e be the martingale residuals, and I the
information in the linear predictor. In the symbols of docs/methods.md,

    I_bb = X' I X,      I_ub = Z' I X,      H = Z' I Z + P''(u),

and the profile has

    du/dbeta    = -H^-1 I_ub
    score       = X' e
    information = I_bb - I_bu H^-1 I_ub,    the Schur complement.

The columns X + Z du/dbeta are the covariates with the effects partialled out.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.predictor import CoxPredictorDerivatives
from coxformula.inference.group_design import (
    LOOSE_TOLERANCE,
    TIGHT_TOLERANCE,
    FrailtyPenalty,
    GroupDesign,
    signs_of_drift,
)
from coxformula.inference.group_solver import GroupEffectsSolver, GroupSolution
from coxformula.inference.likelihood import Derivatives, Likelihood, scale_of_columns
from coxformula.numerics.arrays import gram
from coxformula.numerics.linalg import redundant_columns

# Newton's criterion, per unit of the events' weight, at which the effects are exact to rounding.
FULL_PRECISION = 1e-23


class ProfileInformation(NamedTuple):
    """The information of the coefficients when the group effects are estimated too.

    Attributes
    ----------
    schur_complement : ndarray, shape (n_params, n_params)
        I_bb - I_bu H^-1 I_ub.
    minus_du_dbeta : ndarray, shape (n_levels, n_params)
        H^-1 I_ub.
    magnitude : ndarray, shape (n_params,)
        The sum over the rows of E x^2, for the expected events E. It is the size of the diagonal
        before anything cancels, against which rounding error is judged.
    """

    schur_complement: Array
    minus_du_dbeta: Array
    magnitude: Array


class GroupedLikelihood(Likelihood):
    """The penalised partial likelihood at known frailty variances, with the effects profiled out.

    Attributes
    ----------
    data : DataInMemory
    groups : GroupDesign
        Z, with its rows in the order of ``data.rows``.
    variances : ndarray, shape (n_terms,)
        The variance of each term. That of an absorbed term is infinite.
    solver : GroupEffectsSolver
    """

    def __init__(
        self,
        data: DataInMemory,
        groups: GroupDesign,
        variances: Array,
        n_nuisance: int = 0,
    ) -> None:
        self.data = data
        self.groups = groups
        self.variances = variances
        self.n_nuisance = n_nuisance

        without_effects = CoxLikelihood(data)
        self.space = without_effects.space
        self.event_weight = without_effects.event_weight
        self.n_events = without_effects.n_events

        self.solver = GroupEffectsSolver(
            likelihood_at=partial(CoxPredictorDerivatives, data),
            exog=data.rows.exog,
            groups=groups,
            penalty=FrailtyPenalty(groups, variances),
        )
        # Each solve starts from the result of the one before.
        self._last_solution: GroupSolution | None = None
        self._last_minus_du_dbeta: Array | None = None

    # The effects at given coefficients

    def solve(
        self,
        beta: Array,
        basis: Array | None = None,
        tol: float = FULL_PRECISION,
        start_effects: Array | None = None,
    ) -> GroupSolution:
        """The maximum of the penalised likelihood over the effects u, at ``beta``.

        With a ``basis`` of shape (n_params, n_free), the coefficients move along its columns too.
        ``tol`` is for a unit of the events' weight.
        """
        start = self._starting_point(beta, start_effects)
        if basis is None:
            basis = np.zeros((len(beta), 0))
        if basis.size:
            # The preconditioner needs directions that move the linear predictor about equally.
            predictor_change = np.abs(basis * self.space.scale[:, None]).max(axis=0)
            basis = basis / predictor_change

        solution = self.solver.maximize(start, basis, tol * self.event_weight)
        self._last_solution = solution
        return solution

    def _starting_point(self, beta: Array, effects: Array | None) -> GroupSolution:
        """The likelihood at ``beta`` and these effects: by default the last ones, or zeros."""
        if effects is not None:
            return self.solver.evaluate(beta, effects)

        last = self._last_solution
        if last is None:
            return self.solver.evaluate(beta, np.zeros(self.groups.n_levels))
        if np.array_equal(last.beta, beta):
            return last
        return self.solver.evaluate(beta, last.effects)

    def minus_du_dbeta(self, beta: Array) -> Array:
        """H^-1 I_ub: how fast each effect falls as a coefficient rises, (n_levels, n_params)."""
        return self._profile_information(self.solve(beta), tol=1e-22).minus_du_dbeta

    # The profile likelihood

    def loglike(self, params: Array) -> float:
        return self.solve(params).penalized_loglike

    def derivatives(self, params: Array) -> Derivatives:
        solution = self.solve(params)
        profile = self._profile_information(solution, tol=1e-14)
        residuals = solution.at_predictor.residuals

        # The effects' score is only nearly zero. Its term in the chain rule squares that error.
        penalty_gradient = self.solver.penalty.at(solution.effects).gradient
        effects_score = self.groups.level_sums(residuals) - penalty_gradient
        score = residuals @ self.solver.exog - effects_score @ profile.minus_du_dbeta
        return Derivatives(solution.penalized_loglike, score, profile.schur_complement)

    def _profile_information(self, solution: GroupSolution, tol: float) -> ProfileInformation:
        """The Schur complement at a solution. ``tol`` is relative to each column's magnitude."""
        exog = self.solver.exog
        information_x = solution.at_predictor.information_times(exog)  # I X
        magnitude = gram(exog, solution.at_predictor.weighted_expected_events).diagonal()

        correction = self.solver.schur_correction(
            solution,
            cross_information=self.groups.level_sums(information_x),
            tolerance=tol * magnitude,
            start=self._last_minus_du_dbeta,
        )
        self._last_minus_du_dbeta = correction.minus_du_dbeta

        beta_information = exog.T @ information_x  # I_bb, symmetric but for rounding
        schur_complement = (beta_information + beta_information.T) / 2 - correction.matrix
        return ProfileInformation(schur_complement, correction.minus_du_dbeta, magnitude)

    def optimize_hyperparameters(self, start: Array, basis: Array) -> tuple[Likelihood, Array]:
        """This likelihood, and the coefficients at its joint maximum over beta and u.

        There is no variance to search for. But solving for both at once is quicker than solving
        for the effects within each of Newton's steps.
        """
        return self, self.solve(start, basis, tol=1e-18).beta

    def infinite_effects(self, params: Array) -> list[Array]:
        effects = self.solve(params).effects
        absorbed_effects = np.where(self.groups.is_absorbed(), effects, 0.0)
        if np.ptp(absorbed_effects) < 10:  # an infinite one would be much further from the rest
            return []

        no_directions = np.zeros((len(params), 0))  # the coefficients are held
        start = self.solver.evaluate(params, np.zeros_like(effects))
        loose = self.solver.maximize(start, no_directions, LOOSE_TOLERANCE * self.event_weight)
        tight = self.solver.maximize(loose, no_directions, TIGHT_TOLERANCE * self.event_weight)
        return [
            signs_of_drift(loose.effects[levels], tight.effects[levels], reference=0)
            for levels in self.groups.term_slices
        ]

    # Redundant columns

    @cached_property
    def _information_at_zero(self) -> ProfileInformation:
        """The Schur complement at beta = 0 and u = 0."""
        at_zero = self.solver.evaluate(np.zeros(len(self.space)), np.zeros(self.groups.n_levels))
        return self._profile_information(at_zero, tol=1e-17)

    def redundant(self) -> Array:
        _, is_constant = scale_of_columns(self.data.low, self.data.high)
        magnitude = np.where(is_constant, 0.0, self._information_at_zero.magnitude)
        return redundant_columns(self.column_products(), magnitude)

    def column_products(self) -> Array:
        return self._information_at_zero.schur_complement

    # Likelihoods that treat effects as known

    def given_effects(self, beta: Array, exog: Array | None = None) -> CoxLikelihood:
        """The ordinary partial likelihood, with the effects at ``beta`` in its offset.

        ``exog``, of shape (n_rows, n_params), takes the place of X. The offset then makes up the
        difference, so that the linear predictor at ``beta`` stays the same.
        """
        at_predictor = cast("CoxPredictorDerivatives", self.solve(beta).at_predictor)
        if exog is None:
            exog = self.solver.exog
        offset = at_predictor.predictor - exog @ beta
        return CoxLikelihood(self.data.with_columns(exog, offset, self.data.centre))

    def with_effects_partialled_out(self, beta: Array) -> CoxLikelihood:
        """The ordinary partial likelihood in X + Z du/dbeta, with the fit's predictor at beta."""
        partialled_out = self.solver.exog - self.groups.row_effects(self.minus_du_dbeta(beta))
        return self.given_effects(beta, partialled_out)

    def given_frailties(self, beta: Array) -> GroupedLikelihood:
        """The likelihood of the absorbed terms, with the frailties at ``beta`` in its offset."""
        is_absorbed_term = np.isinf(self.variances)
        if is_absorbed_term.all():
            return self

        effects = self.solve(beta).effects
        log_frailties = np.where(self.groups.is_absorbed(), 0.0, effects)
        offset = self.groups.row_effects(log_frailties)
        if self.data.rows.offset is not None:
            offset += self.data.rows.offset

        data = self.data.with_columns(self.solver.exog, offset, self.data.centre)
        variances = np.where(is_absorbed_term, np.inf, 0)  # zero holds a term's effects at zero
        return GroupedLikelihood(data, self.groups, variances)

    # Robust covariances

    def score_rows(self, params: Array) -> Array:
        """The efficient scores in the input's order, shape (n_rows, n_params).

        They are the score residuals of the columns X + Z du/dbeta, plus the penalty's part
        -P'(u) du/dbeta, which is divided equally among the rows of each level.
        """
        penalty_gradient = self.solver.penalty.at(self.solve(params).effects).gradient
        rows_per_level = self.groups.level_sums(np.ones(len(self.solver.exog)))
        gradient_per_row = penalty_gradient / rows_per_level
        penalty_scores = self.groups.row_effects(
            self.minus_du_dbeta(params) * gradient_per_row[:, None]
        )

        scores = self.with_effects_partialled_out(params).score_rows(params)
        scores += self.data.rows.in_input_order(penalty_scores)
        return scores


def terms_constant_in_risk_sets(likelihood: GroupedLikelihood) -> list[int]:
    """The indices of the absorbed terms that are constant within every risk set.

    The year of analysis time is an example. The baseline hazard takes up such a term, so that
    v' I v is zero for any v that is a function of its level. One arbitrary v is enough to tell.
    """
    groups = likelihood.groups
    if not groups.has_absorbed_terms:
        return []

    n_rows = len(groups.codes[0])
    at_zero = CoxPredictorDerivatives(likelihood.data, np.zeros(n_rows))
    negligible = 1e-12 * at_zero.weighted_expected_events.sum()

    indices = []
    for index, (codes, distribution) in enumerate(zip(groups.codes, groups.distributions)):
        if distribution is not None:
            continue
        v = np.cos(codes[:, None] * 2.4)  # a different value for each level
        if np.vdot(v, at_zero.information_times(v)) < negligible:
            indices.append(index)
    return indices


class TrendCorrection(NamedTuple):
    """What the estimation of absorbed effects takes from the test of proportional hazards.

    Attributes
    ----------
    blocks : ndarray, shape (3, n_params, n_params)
        Those of I_bu H^-1 I_ub for x with x, for x g(t) with x, and for x g(t) with x g(t).
    projections : ndarray, shape (n_rows, 2 n_params)
        Z H^-1 I_ub: the part of x, and then of x g(t), that the effects can stand in for.
    """

    blocks: Array
    projections: Array


def ph_test_schur_correction(
    absorbed: GroupedLikelihood,
    params: Array,
    factor: Array,
) -> TrendCorrection:
    """The Schur correction for the test of proportional hazards, which adds the columns x g(t).

    ``factor`` is g at each event time, shape (n_times,).
    """
    solution = absorbed.solve(params)
    at_predictor = cast("CoxPredictorDerivatives", solution.at_predictor)
    exog = absorbed.solver.exog

    cross_information = absorbed.groups.level_sums(
        np.hstack(
            [at_predictor.information_times(exog), at_predictor.information_times(exog, factor)]
        )
    )
    magnitude = at_predictor.weighted_expected_events @ exog**2
    tolerance = 1e-18 * np.tile(magnitude, 2)
    correction = absorbed.solver.schur_correction(solution, cross_information, tolerance)

    constant = slice(None, len(params))
    varying = slice(len(params), None)
    matrix = correction.matrix
    blocks = [matrix[constant, constant], matrix[varying, constant], matrix[varying, varying]]
    return TrendCorrection(np.array(blocks), absorbed.groups.row_effects(correction.minus_du_dbeta))
