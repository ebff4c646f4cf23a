"""The partial likelihood with group effects, as a function of the coefficients alone.

At given coefficients b, the effects u maximise the penalised likelihood. Its score in b is then
the usual one, and its information is the Schur complement I_bb - I_bu H^-1 I_ub, where H is the
effects' penalised information. With A = H^-1 I_ub, the columns X - Z A are what the effects leave
of the covariates.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import cast

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.predictor import PartialAtPredictor
from coxformula.inference.group_design import (
    LOOSE_TOLERANCE,
    TIGHT_TOLERANCE,
    FrailtyPenalty,
    GroupDesign,
    signs_of_drift,
)
from coxformula.inference.group_solver import GroupEffectsSolver, GroupSolution
from coxformula.inference.likelihood import Derivatives, Likelihood, Meat, scale_of_columns
from coxformula.inference.sandwich import meats_of
from coxformula.numerics.arrays import gram
from coxformula.numerics.linalg import redundant_columns


class GroupedLikelihood(Likelihood):
    """At known frailty variances. An absorbed term has an infinite one."""

    def __init__(
        self, data: DataInMemory, groups: GroupDesign, variances: Array, n_nuisance: int = 0
    ) -> None:
        self.data, self.groups, self.variances = data, groups, variances
        self.plain = CoxLikelihood(data, "efron")  # the data know their ties
        self.space = self.plain.space
        self.event_weight = self.plain.event_weight
        self.n_events = self.plain.n_events
        self.n_nuisance = n_nuisance
        self.problem = GroupEffectsSolver(
            partial(PartialAtPredictor, data),
            data.rows.exog,
            groups,
            FrailtyPenalty(groups, variances),
        )
        self._last: GroupSolution | None = None  # each solution starts from the one before
        self._last_slopes: Array | None = None

    def solve(
        self,
        beta: Array,
        basis: Array | None = None,
        tol: float = 1e-23,
        effects: Array | None = None,
    ) -> GroupSolution:
        """The effects at these coefficients; or the joint maximum along the columns of
        ``basis``."""
        start = self._last
        if start is None or effects is not None or not np.array_equal(start.beta, beta):
            if effects is None:
                effects = np.zeros(self.groups.n_levels) if start is None else start.effects
            start = self.problem.evaluate(beta, effects)
        basis = np.zeros((len(beta), 0)) if basis is None else basis
        if basis.size:  # columns of like size, for the preconditioner
            basis = basis / np.abs(basis * self.space.scale[:, None]).max(axis=0)
        solution = self.problem.maximize(start, basis, tol * self.event_weight)
        self._last = solution
        return solution

    def optimize_hyperparameters(self, start: Array, basis: Array) -> tuple[Likelihood, Array]:
        """Solving for coefficients and effects at once is quicker than for one within the other."""
        return self, self.solve(start, basis, 1e-18).beta

    def _profile_information(self, found: GroupSolution, tol: float) -> tuple[Array, Array, Array]:
        """The Schur complement; A; and the size of the diagonal before anything cancels."""
        exog = self.problem.exog
        bent, magnitude = found.at.information_times(exog), gram(exog, found.at.expected).diagonal()
        du_dbeta, explained = self.problem.explained(
            found, self.groups.level_sums(bent), tol * magnitude, self._last_slopes
        )
        self._last_slopes, plain = du_dbeta, exog.T @ bent
        return (plain + plain.T) / 2 - explained, du_dbeta, magnitude

    def du_dbeta(self, beta: Array) -> Array:
        """A: how far each effect falls as a coefficient rises."""
        return self._profile_information(self.solve(beta), 1e-22)[1]

    def derivatives(self, params: Array) -> Derivatives:
        found = self.solve(params)
        information, du_dbeta, _ = self._profile_information(found, 1e-14)
        # The effects' own score is nearly zero. Allowing for it squares the error that is left.
        left = (
            self.groups.level_sums(found.at.residuals) - self.problem.penalty.at(found.effects)[1]
        )
        return Derivatives(
            found.objective, found.at.residuals @ self.problem.exog - left @ du_dbeta, information
        )

    def loglike(self, params: Array) -> float:
        return self.solve(params).objective

    def infinite_effects(self, params: Array) -> list[Array]:
        effects = self.solve(params).effects
        if (
            np.ptp(effects * self.groups.has_distribution("fixed")) < 10
        ):  # they would be much further apart
            return []
        fixed = np.zeros((len(params), 0))  # no direction in which the coefficients may move
        start = self.problem.evaluate(params, np.zeros_like(effects))
        loose = self.problem.maximize(start, fixed, LOOSE_TOLERANCE * self.event_weight)
        tight = self.problem.maximize(loose, fixed, TIGHT_TOLERANCE * self.event_weight)
        return [
            signs_of_drift(loose.effects[term], tight.effects[term], reference=0)
            for term in self.groups.term_slices
        ]

    @cached_property
    def _at_zero(self) -> tuple[Array, Array, Array]:
        zero = self.problem.evaluate(
            np.zeros(len(self.space.scale)), np.zeros(self.groups.n_levels)
        )
        return self._profile_information(zero, 1e-17)

    def redundant(self) -> Array:
        is_constant = scale_of_columns(self.data.low, self.data.high)[1]
        return redundant_columns(self._at_zero[0], self._at_zero[2] * ~is_constant)

    def column_products(self) -> Array:
        return self._at_zero[0]

    def given_effects(self, beta: Array, exog: Array | None = None) -> CoxLikelihood:
        """The plain likelihood with the effects in its offset; at ``beta``, the predictor is the
        same whatever the columns."""
        at = cast("PartialAtPredictor", self.solve(beta).at)
        exog = self.problem.exog if exog is None else exog
        return CoxLikelihood(
            self.data.like(exog, at.predictor - exog @ beta, self.data.centre), "efron"
        )

    def residualised(self, beta: Array) -> CoxLikelihood:
        return self.given_effects(
            beta, self.problem.exog - self.groups.row_effects(self.du_dbeta(beta))
        )

    def score_rows(self, params: Array) -> Array:
        """The efficient scores. The rows of a level share its penalty's."""
        pull = self.problem.penalty.at(self.solve(params).effects)[1]
        shares = pull / self.groups.level_sums(np.ones(len(self.problem.exog)))
        of_penalty = self.groups.row_effects(self.du_dbeta(params) * shares[:, None])
        return self.residualised(params).score_rows(params) + self.data.rows.in_input_order(
            of_penalty
        )

    def meats(self, params: Array, clustered: bool) -> list[Meat]:
        return meats_of(self.score_rows(params), self.data.sample.clusters if clustered else [])

    def absorbed_only(self, beta: Array) -> GroupedLikelihood:
        """With the frailties known, and in the offset."""
        if np.isinf(self.variances).all():
            return self
        frailties = self.groups.row_effects(
            self.solve(beta).effects * ~self.groups.has_distribution("fixed")
        )
        offset = frailties + (0 if self.data.rows.offset is None else self.data.rows.offset)
        data = self.data.like(self.problem.exog, offset, self.data.centre)
        return GroupedLikelihood(data, self.groups, np.where(np.isinf(self.variances), np.inf, 0))


def idle_terms(likelihood: GroupedLikelihood) -> list[int]:
    """Absorbed terms that are constant within every risk set, such as the year of analysis time."""
    groups, idle = likelihood.groups, []
    if "fixed" in groups.distributions:
        at = PartialAtPredictor(likelihood.data, np.zeros(len(groups.codes[0])))
        for place, (codes, law) in enumerate(zip(groups.codes, groups.distributions)):
            probe = np.cos(codes[:, None] * 2.4)  # a different value for each level
            if (
                law == "fixed"
                and np.vdot(probe, at.information_times(probe)) < 1e-12 * at.expected.sum()
            ):
                idle.append(place)
    return idle


def information_taken_by_effects(
    absorbed: GroupedLikelihood, params: Array, factor: Array
) -> Array:
    """The absorbed effects' share of the information of x, of x with x g(t), and of x g(t)."""
    found, exog, width = absorbed.solve(params), absorbed.problem.exog, len(params)
    at = cast("PartialAtPredictor", found.at)
    cross = absorbed.groups.level_sums(
        np.hstack([at.information_times(exog, f) for f in (None, factor)])
    )
    tolerance = 1e-18 * np.tile(at.expected @ exog**2, 2)
    form = absorbed.problem.explained(found, cross, tolerance)[1]
    return np.array([form[:width, :width], form[width:, :width], form[width:, width:]])
