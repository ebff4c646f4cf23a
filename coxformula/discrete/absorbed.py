"""Fixed effects in a discrete-time model, by profiling them out.

Each row's curvature in its own predictor gives the effects a sparse information H. With C their
cross information with the parameters, and A = H^-1 C, the profile's information is less by C'A.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coxformula.common.types import Array
from coxformula.discrete.likelihood import PeriodLikelihood
from coxformula.inference.group_design import (
    LOOSE_TOLERANCE,
    TIGHT_TOLERANCE,
    GroupDesign,
    signs_of_drift,
)
from coxformula.inference.likelihood import Derivatives, Likelihood, Meat, OutOfRange
from coxformula.inference.sandwich import meats_of
from coxformula.numerics.arrays import LastResult
from coxformula.numerics.linalg import redundant_columns
from coxformula.postestimation.group_effects import GroupEffects


class Solved(NamedTuple):
    effects: Array
    residuals: Array  # each row's score in its predictor
    information: Array  # the diagonal of H
    cross: Array
    slopes: Array  # A


class AbsorbedLikelihood(Likelihood):
    def __init__(self, inner: PeriodLikelihood) -> None:
        self.inner, self.codes = inner, inner.sample.groups
        self.space = inner.space
        self.event_weight = inner.event_weight
        self.n_events = inner.n_events
        self.sizes = [int(codes.max()) + 1 for codes in self.codes]
        n_rows, reference = len(inner.sample), np.lexsort(self.codes[::-1])[0]
        self.is_free = np.concatenate(
            [np.arange(size) != codes[reference] for codes, size in zip(self.codes, self.sizes)]
        )
        dummies = [
            sparse.csr_matrix((np.ones(n_rows), (np.arange(n_rows), codes))) for codes in self.codes
        ]
        self.dummies = sparse.hstack(dummies, format="csc")[:, self.is_free].tocsr()
        self.n_nuisance = GroupDesign(self.codes, ["fixed"] * len(self.codes)).n_identified(
            np.zeros(n_rows, dtype=np.intp)
        )
        self._start, self._last = np.zeros(self.is_free.sum()), LastResult[Solved]()

    def _given(self, effects: Array) -> PeriodLikelihood:
        offset = self.inner.sample.offset
        return self.inner.with_offset(self.dummies @ effects + (0 if offset is None else offset))

    def _by_row(self, raw: Array, effects: Array) -> Array:
        """Each row's log-likelihood, and two derivatives in its predictor."""
        return np.hstack(
            [
                [jet.value, jet.first[0], -jet.second[0, 0]]
                for _, jet, _ in self._given(effects).pieces(raw)
            ]
        )

    def _solver(self, curvature: Array) -> tuple[Any, Array]:
        information = self.dummies.T @ sparse.diags(curvature) @ self.dummies
        # Nested dimensions leave it singular, in directions that no score has.
        damped = information + sparse.diags(1e-14 * information.diagonal() + 1e-30)
        return splu(damped.tocsc(), "MMD_AT_PLUS_A", 0.0).solve, information.diagonal()

    def solve(self, params: Array) -> Solved:
        with np.errstate(all="ignore"):
            return self._last.get(params, lambda: self._solve(params, self._start, TIGHT_TOLERANCE))

    def _solve(self, params: Array, effects: Array, tolerance: float) -> Solved:
        raw, jacobian = self.inner.basis_coefficients(params)
        value, slope, curvature = self._by_row(raw, effects)
        if not np.isfinite(value.sum() + curvature.sum()):
            raise OutOfRange("The likelihood overflows at these parameters. Start nearer to zero.")
        for _ in range(100):
            solve, diagonal = self._solver(curvature)
            step = solve(score := self.dummies.T @ slope)
            if step @ score < tolerance * self.event_weight:
                break
            step /= max(np.abs(self.dummies @ step).max() / 3, 1)
            while not (trial := self._by_row(raw, effects + step))[0].sum() >= value.sum() * (
                1 + 1e-13
            ):
                step /= 2
            effects, (value, slope, curvature) = effects + step, trial
        cross = np.zeros((len(self.is_free), len(params)))
        for rows, jet, variables in self._given(effects).pieces(raw):
            mixed = {j: -part for (i, j), part in jet.second.items() if i == 0}
            cross += np.vstack(
                [
                    self.inner.group_gradients(mixed, variables, jacobian, codes[rows], size)
                    for codes, size in zip(self.codes, self.sizes)
                ]
            )
        self._start, cross = effects, cross[self.is_free]
        return Solved(effects, slope, diagonal, cross, solve(cross))

    def derivatives(self, params: Array) -> Derivatives:
        found = self.solve(params)
        loglike, score, information = self._given(found.effects).derivatives(params)
        score = score - (self.dummies.T @ found.residuals) @ found.slopes
        return Derivatives(loglike, score, information - found.cross.T @ found.slopes)

    def infinite_effects(self, params: Array) -> list[Array]:
        effects = self.solve(params).effects
        if np.abs(effects).max(initial=0) < 10:  # they would be much further out
            return []
        with np.errstate(all="ignore"):
            # Pulled back, a finite effect returns at once, and an infinite one drifts out again.
            # Three quarters of the way to zero, but no further than Newton's steps can undo.
            pull = np.clip(0.75 * effects, -30, 30)
            start = effects - pull
            loose = self._solve(params, start, LOOSE_TOLERANCE).effects
            tight = self._solve(params, loose, TIGHT_TOLERANCE).effects
        self._start = effects
        terms = zip(self._by_term(loose), self._by_term(tight), self._by_term(np.ones(len(loose))))
        return [
            signs_of_drift(early, late, int(np.argmin(is_free))) for early, late, is_free in terms
        ]

    def _by_term(self, values: Array) -> list[Array]:
        """From the free levels to all levels of each term, with zero for its reference."""
        whole = np.zeros((len(self.is_free), *values.shape[1:]))
        whole[self.is_free] = values
        return np.split(whole, np.cumsum(self.sizes)[:-1])

    def score_rows(self, params: Array) -> Array:
        found = self.solve(params)
        return self._given(found.effects).score_rows(params) - found.residuals[:, None] * (
            self.dummies @ found.slopes
        )

    def meats(self, params: Array, clustered: bool) -> list[Meat]:
        return meats_of(self.score_rows(params), self.inner.sample.clusters if clustered else [])

    def start(self, null: bool = False) -> Array:
        return self.inner.cold_start(null)

    def column_products(self) -> Array:
        return self.inner.beyond_baseline(self.derivatives(self.start()).information)

    def redundant(self) -> Array:
        return redundant_columns(self.column_products(), 100 * self.inner.magnitudes())

    def effects(self, params: Array, labels: list[str]) -> GroupEffects:
        found = self.solve(params)

        def by_term(values: Array) -> dict[str, Array]:
            return dict(zip(labels, self._by_term(values)))

        return GroupEffects(
            by_term(found.effects), by_term(1 / found.information), by_term(found.slopes), {}
        )
