"""Cox's partial likelihood, for rows in memory or in partitions.

Summing over rows first turns the information into two matrix products,
X' diag(expected) X - sum over events of m m', so that no array is rows x p x p.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from coxformula.cox.block import CoxRows
from coxformula.cox.exact import ExactTies
from coxformula.cox.rows import CoxData, DataInMemory
from coxformula.cox.steps import Denominators
from coxformula.inference.likelihood import Derivatives, Likelihood, Meat, column_spans
from coxformula.numerics.arrays import Array
from coxformula.numerics.linalg import redundant_columns


class CoxLikelihood(Likelihood):
    def __init__(self, rows: CoxData, ties: str) -> None:
        self.rows, self.events = rows, rows.events
        n_params = len(rows.centre)
        self.spans, self._is_constant = column_spans(rows.low, rows.high)
        self.lower = np.full(n_params, -np.inf)
        self.to_reported = np.eye(n_params)
        self.tested = np.ones(n_params, dtype=bool)
        self.total_weight = float(self.events.weight.sum())
        self.n_events = int(self.events.count.sum())
        self.has_exact_ties = ties == "exact" and bool(np.any(self.events.count > 1))
        self._last_sums: tuple[bytes, Any] | None = None

    @property
    def block(self) -> CoxRows:
        assert isinstance(self.rows, DataInMemory)
        return self.rows.block

    @cached_property
    def _exact(self) -> ExactTies:
        return ExactTies(self.block, self.events.count)

    def steps(self, params: Array, weight: Array | None = None) -> Denominators:
        last = self._last_sums
        if last is None or last[0] != params.tobytes():
            last = self._last_sums = None  # free the old arrays first
            last = self._last_sums = (
                params.tobytes(),
                self.rows.total(CoxRows.risk_set_sums, params),
            )
        weight = self.events.weight if weight is None else weight
        return Denominators(params, last[1], self.events.count, weight)

    def loglike(self, params: Array) -> float:
        if self.has_exact_ties:
            return self.derivatives(params).loglike
        return self.steps(params).loglike()

    def derivatives(self, params: Array) -> Derivatives:
        return (self._evaluate(params) if params.any() else self._at_zero)[0]

    @cached_property
    def _at_zero(self) -> tuple[Derivatives, Array]:
        """Kept, because the search for redundant columns, the fit and the tests all need it."""
        return self._evaluate(np.zeros(len(self.spans)))

    def _evaluate(self, params: Array) -> tuple[Derivatives, Array]:
        """The derivatives, and the size of the information's diagonal before cancelling."""
        # At a time with one event, the exact likelihood is Breslow's.
        steps = self.steps(params, self.events.count == 1 if self.has_exact_ties else None)
        loglike, score = steps.loglike(), steps.score()
        squares = self.rows.total(CoxRows.expected_products, params, steps.hazard)
        products = steps.mean_products()
        if self.has_exact_ties:
            tied = self._exact.terms(params)
            loglike, score = loglike - tied.log_sum, score - tied.mean
            squares, products = squares + tied.squares, products + tied.products
        information = squares - products
        return Derivatives(loglike, score, (information + information.T) / 2), squares.diagonal()

    def redundant(self) -> Array:
        derivatives, magnitude = self._at_zero
        return redundant_columns(derivatives.information, np.where(self._is_constant, 0, magnitude))

    def column_products(self) -> Array:
        return self._at_zero[0].information

    def information_over_time(self, steps: Denominators, factor: Array) -> Array:
        """The information, with each event time's share multiplied by a factor."""
        squares = self.rows.total(
            CoxRows.expected_products, steps.params, steps.scaled_hazard(factor)
        )
        return np.asarray(squares - steps.mean_products(factor))

    def require_row_scores(self, what: str) -> None:
        if self.has_exact_ties:
            raise NotImplementedError(
                f"{what} under ties='exact' with tied events is not available. Fit with "
                "ties='efron', which is close to it."
            )

    def _score_arguments(self, params: Array) -> tuple[Any, ...]:
        self.require_row_scores("A score residual or robust covariance")
        steps = self.steps(params)
        return params, steps.hazard, steps.hazard_moments(), steps.event_means()

    def score_rows(self, params: Array) -> Array:
        return self.block.in_input_order(self.block.score_rows(*self._score_arguments(params)))

    def meats(self, params: Array, clustered: bool) -> list[Meat]:
        return self.rows.meats(clustered, *self._score_arguments(params))
