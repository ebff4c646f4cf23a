"""Absorbed (fixed) effects in a discrete-time model, which are profiled out of its likelihood.

The effects u add Z u to each row's linear predictor, where Z has a dummy for each level but one of
each term. Let beta be all the other parameters: the coefficients and the baseline's. A row's
log-likelihood depends on its own predictor alone, with the derivative e and the second derivative
-c. So in the symbols of docs/methods.md, the effects have

    score = Z' e,       H = Z' diag(c) Z,

and H is sparse enough to factorise. At each beta, Newton's method finds the u that maximises the
likelihood. With the cross information I_ub, the profile likelihood has

    du/dbeta    = -H^-1 I_ub
    information = I_bb - I_bu H^-1 I_ub,    the Schur complement.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coxformula.common.types import Array
from coxformula.discrete.periods import PeriodLikelihood
from coxformula.inference.group_design import (
    LOOSE_TOLERANCE,
    TIGHT_TOLERANCE,
    GroupDesign,
    signs_of_drift,
)
from coxformula.inference.likelihood import Derivatives, Likelihood, OutOfRange
from coxformula.numerics.arrays import LastResult
from coxformula.numerics.linalg import redundant_columns
from coxformula.postestimation.group_effects import GroupEffects

_MOST_NEWTON_STEPS = 100
_LONGEST_STEP = 3  # in any row's linear predictor


class _RowDerivatives(NamedTuple):
    """Each row's weighted log-likelihood, with its derivatives in the row's linear predictor.

    Attributes
    ----------
    loglikes : ndarray, shape (n_rows,)
    residuals : ndarray, shape (n_rows,)
        The first derivative, e.
    curvatures : ndarray, shape (n_rows,)
        Minus the second derivative, c.
    """

    loglikes: Array
    residuals: Array
    curvatures: Array


class _FactorizedInformation(NamedTuple):
    """The effects' information H, ready to solve with.

    Attributes
    ----------
    solve : callable
        Multiplies a vector or a matrix by H^-1.
    diagonal : ndarray, shape (n_free_levels,)
    """

    solve: Callable[[Array], Array]
    diagonal: Array


class AbsorbedSolution(NamedTuple):
    """The effects that maximise the likelihood at one beta, with the derivatives there.

    Attributes
    ----------
    effects : ndarray, shape (n_free_levels,)
        u.
    residuals : ndarray, shape (n_rows,)
        e.
    information_diagonal : ndarray, shape (n_free_levels,)
        The diagonal of H.
    cross_information : ndarray, shape (n_free_levels, n_params)
        I_ub.
    minus_du_dbeta : ndarray, shape (n_free_levels, n_params)
        H^-1 I_ub.
    """

    effects: Array
    residuals: Array
    information_diagonal: Array
    cross_information: Array
    minus_du_dbeta: Array


class AbsorbedLikelihood(Likelihood):
    """A discrete-time likelihood with the absorbed effects profiled out.

    Attributes
    ----------
    inner : PeriodLikelihood
        The likelihood without the effects.
    groups : GroupDesign
        All levels of the absorbed terms.
    reference_levels : list of int
        For each term, the level whose effect is zero.
    is_free : ndarray of bool, shape (n_levels,)
        The other levels.
    dummies : sparse matrix, shape (n_rows, n_free_levels)
        Z.
    """

    def __init__(self, inner: PeriodLikelihood) -> None:
        self.inner = inner
        self.space = inner.space
        self.event_weight = inner.event_weight
        self.n_events = inner.n_events

        codes_by_term = inner.sample.groups
        n_rows = len(inner.sample)
        self.groups = GroupDesign.of_absorbed(codes_by_term)
        self.n_nuisance = self.groups.n_absorbed_params(np.zeros(n_rows, dtype=np.intp))

        # The reference is the lowest combination of levels that occurs in the data.
        reference_row = np.lexsort(codes_by_term[::-1])[0]
        self.reference_levels = [int(codes[reference_row]) for codes in codes_by_term]
        self.is_free = np.ones(self.groups.n_levels, dtype=bool)
        for levels, reference in zip(self.groups.term_slices, self.reference_levels):
            self.is_free[levels.start + reference] = False

        dummies_by_term = [
            sparse.csr_matrix((np.ones(n_rows), (np.arange(n_rows), codes)))
            for codes in codes_by_term
        ]
        self.dummies = sparse.hstack(dummies_by_term, format="csc")[:, self.is_free].tocsr()

        self._start_effects = np.zeros(self.is_free.sum())  # each solve starts from the last
        self._last_solution = LastResult[AbsorbedSolution]()

    # The effects at given parameters

    def solve(self, params: Array) -> AbsorbedSolution:
        """The maximum of the likelihood over the effects, at these parameters."""

        def maximize() -> AbsorbedSolution:
            return self._maximize_effects(params, self._start_effects, TIGHT_TOLERANCE)

        with np.errstate(all="ignore"):  # a step that overflows is halved
            solution = self._last_solution.get(params, maximize)
        self._start_effects = solution.effects
        return solution

    def _maximize_effects(self, params: Array, start: Array, tolerance: float) -> AbsorbedSolution:
        """Newton's method in u, to a ``tolerance`` on its criterion per unit of event weight."""
        basis_values, jacobian = self.inner.basis_values(params)
        effects = start
        current = self._row_derivatives(basis_values, effects)
        if not np.isfinite(current.loglikes.sum() + current.curvatures.sum()):
            raise OutOfRange("The likelihood overflows at these parameters. Start nearer to zero.")

        for _ in range(_MOST_NEWTON_STEPS):
            information = self._factorize_information(current.curvatures)
            score = self.dummies.T @ current.residuals
            step = information.solve(score)
            if step @ score < tolerance * self.event_weight:
                break

            largest_change = np.abs(self.dummies @ step).max()
            step /= max(largest_change / _LONGEST_STEP, 1)

            # The log-likelihood is negative, so this allows it to fall by a rounding error.
            least_loglike = current.loglikes.sum() * (1 + 1e-13)
            trial = self._row_derivatives(basis_values, effects + step)
            while not trial.loglikes.sum() >= least_loglike:  # true of NaN too
                step /= 2
                trial = self._row_derivatives(basis_values, effects + step)
            effects = effects + step
            current = trial

        cross_information = self._cross_information(basis_values, jacobian, effects)
        return AbsorbedSolution(
            effects=effects,
            residuals=current.residuals,
            information_diagonal=information.diagonal,
            cross_information=cross_information,
            minus_du_dbeta=information.solve(cross_information),
        )

    def _given_effects(self, effects: Array) -> PeriodLikelihood:
        """The inner likelihood, with Z u added to its offset."""
        offset = self.dummies @ effects
        if self.inner.sample.offset is not None:
            offset += self.inner.sample.offset
        return self.inner.with_offset(offset)

    def _row_derivatives(self, basis_values: Array, effects: Array) -> _RowDerivatives:
        # The linear predictor is variable 0 of each row's log-likelihood.
        chunks = [
            [loglike.value, loglike.first[0], -loglike.second[0, 0]]
            for _, loglike, _ in self._given_effects(effects).row_chunks(basis_values)
        ]
        loglikes, residuals, curvatures = np.hstack(chunks)
        return _RowDerivatives(loglikes, residuals, curvatures)

    def _factorize_information(self, curvatures: Array) -> _FactorizedInformation:
        """The sparse LU factorisation of H = Z' diag(c) Z."""
        information = self.dummies.T @ sparse.diags(curvatures) @ self.dummies
        diagonal = information.diagonal()
        # Nested terms make H singular, though only in directions in which the score is zero.
        damped = information + sparse.diags(1e-14 * diagonal + 1e-30)
        lu = splu(damped.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        return _FactorizedInformation(lu.solve, diagonal)

    def _cross_information(
        self,
        basis_values: Array,
        jacobian: Array,
        effects: Array,
    ) -> Array:
        """I_ub, the sum of -de/dbeta over each level's rows; shape (n_free_levels, n_params)."""
        groups = self.groups
        cross_information = np.zeros((groups.n_levels, jacobian.shape[1]))
        for rows, loglike, variables in self._given_effects(effects).row_chunks(basis_values):
            # Minus the derivative of e in each variable j. Variable 0 is the linear predictor.
            mixed_derivatives = {j: -second for (i, j), second in loglike.second.items() if i == 0}
            for codes, size, levels in zip(groups.codes, groups.sizes, groups.term_slices):
                cross_information[levels] += self.inner.group_gradients(
                    mixed_derivatives,
                    variables,
                    jacobian,
                    codes[rows],
                    size,
                )
        return cross_information[self.is_free]

    # The profile likelihood

    def start(self, null: bool = False) -> Array:
        return self.inner.cold_start(null)

    def derivatives(self, params: Array) -> Derivatives:
        solution = self.solve(params)
        given_effects = self._given_effects(solution.effects).derivatives(params)

        # The effects' score is only nearly zero. Its term in the chain rule squares that error.
        effects_score = self.dummies.T @ solution.residuals
        score = given_effects.score - effects_score @ solution.minus_du_dbeta
        schur_correction = solution.cross_information.T @ solution.minus_du_dbeta
        schur_complement = given_effects.information - schur_correction
        return Derivatives(given_effects.loglike, score, schur_complement)

    # Redundant columns

    def column_products(self) -> Array:
        return self.inner.beyond_baseline(self.derivatives(self.start()).information)

    def redundant(self) -> Array:
        # The threshold is 100 times the usual one, since the effects are solved for numerically.
        return redundant_columns(self.column_products(), 100 * self.inner.magnitudes())

    # Robust covariances

    def score_rows(self, params: Array) -> Array:
        """The efficient scores: each row's score at known effects, plus e Z du/dbeta."""
        solution = self.solve(params)
        scores = self._given_effects(solution.effects).score_rows(params)
        scores -= solution.residuals[:, None] * (self.dummies @ solution.minus_du_dbeta)
        return scores

    # The effects, by term

    def group_effects(self, params: Array, labels: list[str]) -> GroupEffects:
        """The estimated effects of the terms so labelled, for predictions.

        An effect's variance, at known parameters, is taken as the inverse of its diagonal in H.
        """
        solution = self.solve(params)
        return GroupEffects(
            estimates=dict(zip(labels, self._by_term(solution.effects))),
            error_variances=dict(zip(labels, self._by_term(1 / solution.information_diagonal))),
            minus_du_dbeta=dict(zip(labels, self._by_term(solution.minus_du_dbeta))),
            group_sizes={},
        )

    def infinite_effects(self, params: Array) -> list[Array]:
        effects = self.solve(params).effects
        if np.abs(effects).max(initial=0) < 10:  # an infinite one would be much further out
            return []

        # Moved towards zero, a finite effect returns at once, and an infinite one keeps drifting
        # out. Go three quarters of the way, but no further than Newton's steps can undo.
        with np.errstate(all="ignore"):
            start = effects - np.clip(0.75 * effects, -30, 30)
            loose = self._maximize_effects(params, start, LOOSE_TOLERANCE).effects
            tight = self._maximize_effects(params, loose, TIGHT_TOLERANCE).effects

        terms = zip(self._by_term(loose), self._by_term(tight), self.reference_levels)
        return [
            signs_of_drift(term_loose, term_tight, reference)
            for term_loose, term_tight, reference in terms
        ]

    def _by_term(self, values: Array) -> list[Array]:
        """Split values of shape (n_free_levels, ...) by term, with zero at each reference level."""
        of_all_levels = np.zeros((self.groups.n_levels, *values.shape[1:]))
        of_all_levels[self.is_free] = values
        return [of_all_levels[levels] for levels in self.groups.term_slices]
