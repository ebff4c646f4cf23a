"""Cox's partial likelihood, with its score and information, in the symbols of docs/methods.md.

Row i has the weight w, the covariates x and the risk score r = exp(x'b + offset). At event time
k the rows R are at risk. Of those the d rows D fail, with the total weight W. For l = 0 .. d - 1,

    S0 = sum over R of w r    - f * sum over D of w r
    S1 = sum over R of w r x  - f * sum over D of w r x,      m = S1 / S0,

where f = l / d for Efron's method and f = 0 for Breslow's. With means taken over l,

    loglike     = sum over events of w log r  - sum over k of W mean(log S0)
    score       = sum over events of w x      - sum over k of W mean(m)
    information = sum over rows of E x x'     - sum over k of W mean(m m').

E is the row's expected number of events: w r times the hazard jumps W mean(1 / S0) of the times
at which it is at risk. So no array is rows x p x p.

``CoxRows`` has the sums over rows, and ``Denominators`` the sums over event times.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.data import CoxData
from coxformula.cox.denominators import Denominators
from coxformula.cox.exact import ExactTies
from coxformula.cox.risk_sums import CoxRows, HazardIncrements, RiskSetSums
from coxformula.inference.likelihood import (
    Derivatives,
    Likelihood,
    Meat,
    ParameterSpace,
    scale_of_columns,
)
from coxformula.inference.newton import Maximum, maximize
from coxformula.numerics.arrays import LastResult, scale_rows
from coxformula.numerics.linalg import redundant_columns


class CoxLikelihood(Likelihood):
    def __init__(self, data: CoxData, ties: str) -> None:
        self.data, self.events = data, data.events
        n_params = len(data.centre)
        scale, self._is_constant = scale_of_columns(data.low, data.high)
        self.space = ParameterSpace.of_slopes(scale)
        self.event_weight = float(self.events.weight.sum())
        self.n_events = int(self.events.count.sum())
        self.has_exact_ties = ties == "exact" and bool(np.any(self.events.count > 1))
        self._start, self._first = np.zeros(n_params), LastResult[tuple[Derivatives, Array]]()
        self._last_sums: LastResult[RiskSetSums] = LastResult()

    def evaluate(self, beta: Array) -> tuple[Derivatives, Array]:
        """The three equations; and the information's diagonal before its two terms cancel."""
        # At a time with one event the exact likelihood is Breslow's. The others follow below.
        denominators = self.denominators(
            beta, self.events.count == 1 if self.has_exact_ties else None
        )
        sums, hazard = denominators.sums, denominators.hazard

        loglike = sums.event_covariates @ beta + sums.event_offset - denominators.sum_of_logs()
        score = sums.event_covariates - denominators.sum_of_means(hazard)
        squares = self.data.expected_products(beta, hazard)
        mean_products = denominators.sum_of_mean_products()

        if self.has_exact_ties:
            tied = self._exact.terms(beta)
            loglike, score = loglike - tied.log_sum, score - tied.mean
            squares, mean_products = squares + tied.squares, mean_products + tied.products
        information = squares - mean_products
        symmetric = (information + information.T) / 2
        return Derivatives(float(loglike), score, symmetric), squares.diagonal()

    def denominators(self, beta: Array, weight: Array | None = None) -> Denominators:
        """``weight`` takes the place of W."""
        sums = self._last_sums.get(beta, lambda: self.data.risk_set_sums(beta))
        return Denominators(
            sums, self.events.count, self.events.weight if weight is None else weight
        )

    def derivatives(self, params: Array) -> Derivatives:
        return (self._at_start if np.array_equal(params, self._start) else self.evaluate(params))[0]

    def fit_to_subsample(self) -> Maximum | None:
        pilot = (
            self.data.pilot() if type(self) is CoxLikelihood and not self.has_exact_ties else None
        )
        if pilot is None or (likelihood := CoxLikelihood(pilot, "")).redundant().any():
            return None
        found = maximize(likelihood, likelihood.start(), 20)
        self._start = found.params if found.converged else self._start
        return found if found.converged else None

    @property
    def _at_start(self) -> tuple[Derivatives, Array]:
        """Kept, because the search for redundant columns and the fit both need it."""
        return self._first.get(self._start, partial(self.evaluate, self._start))

    def redundant(self) -> Array:
        magnitude = np.where(self._is_constant, 0, self._at_start[1])
        return redundant_columns(self.column_products(), magnitude)

    def column_products(self) -> Array:
        return self._at_start[0].information

    @property
    def rows(self) -> CoxRows:
        """All rows, for what needs them in memory."""
        return self.data.all_rows()

    @cached_property
    def _exact(self) -> ExactTies:
        return ExactTies(self.rows, self.events.count)

    def require_row_scores(self, what: str) -> None:
        if self.has_exact_ties:
            raise NotImplementedError(
                f"{what} under ties='exact' with tied events is not available. Fit with "
                "ties='efron', which is close to it."
            )

    def score_arguments(
        self, beta: Array
    ) -> tuple[Array, HazardIncrements, HazardIncrements, Array]:
        self.require_row_scores("A score residual or robust covariance")
        found = self.denominators(beta)
        return beta, found.hazard, found.hazard_moments(), found.event_means()

    def score_rows(self, params: Array) -> Array:
        return self.rows.in_input_order(self.rows.score_rows(*self.score_arguments(params)))

    def meats(self, params: Array, clustered: bool) -> list[Meat]:
        return self.data.meats(clustered, *self.score_arguments(params))

    def expected_events(self, beta: Array) -> Array:
        """E: each row's weighted expected number of events, in the input's order."""
        hazard = self.denominators(beta).hazard
        return self.rows.in_input_order(self.rows.integrate(beta, hazard))

    def baseline_influence(self, beta: Array) -> Callable[[Array], Array]:
        """The rows' influence on some statistics through the baseline, at known coefficients.

        The function takes the statistics' gradients in the log hazard increments, of shape
        (n_statistics, n_times) or narrower, and returns shape (n_rows, n_statistics). A row moves
        a log increment by the step of its martingale there, over the weight of that time's events.
        """
        rows = self.rows
        hazard = self.denominators(beta).hazard

        def influence(gradient: Array) -> Array:
            slopes = np.zeros((len(hazard.at_risk), len(gradient)))
            slopes[: gradient.shape[1]] = gradient.T
            slopes /= self.events.weight[:, None]
            weighted_hazard = HazardIncrements(
                hazard.shift,
                scale_rows(slopes, hazard.at_risk),
                scale_rows(slopes[rows.tied], hazard.efron_correction),
            )
            martingale = scale_rows(slopes.take(rows.sets.exit - 1, axis=0), rows.event_weights())
            martingale -= rows.integrate(beta, weighted_hazard)
            return rows.in_input_order(martingale)

        return influence
