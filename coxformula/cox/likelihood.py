"""Cox's partial likelihood, with its score and information, in the symbols of docs/methods.md.

Row i has the weight w_i, the covariates x_i and the risk score r_i = exp(x_i'beta + offset_i).
At event time k of a stratum, the rows R_k are at risk. Of those, the d_k rows D_k fail, and
have the total weight W_k. For l = 0, ..., d_k - 1, Efron's method takes

    S0_kl = sum_{i in R_k} w_i r_i      -  (l / d_k) sum_{i in D_k} w_i r_i
    S1_kl = sum_{i in R_k} w_i r_i x_i  -  (l / d_k) sum_{i in D_k} w_i r_i x_i
    m_kl  = S1_kl / S0_kl,

and Breslow's leaves out the terms in l / d_k. With "mean" for the mean over l, which is the
manual's bar, the log-likelihood, the score U and the information I are

    loglike = sum_k sum_{i in D_k} w_i log r_i  -  sum_k W_k mean(log S0_kl)
    U       = sum_k sum_{i in D_k} w_i x_i      -  sum_k W_k mean(m_kl)
    I       = sum_i E_i x_i x_i'                -  sum_k W_k mean(m_kl m_kl').

E_i is the row's expected number of events: w_i r_i times the hazard jumps W_k mean(1 / S0_kl) of
the times at which it is at risk. At its own event, each term of that mean has the factor
1 - l / d_k. In this form, the information needs no matrix for each row or for each time.

The code names each of the six sums by its summand, such as ``sum_E_xx``. Those on the left are
over rows, and come from ``CoxRows``. Those on the right are over event times, and come from
``Denominators``.

References: Cox (1972), Breslow (1974), Efron (1977).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.data import CoxData
from coxformula.cox.denominators import Denominators
from coxformula.cox.exact import ExactTies
from coxformula.cox.risk_sums import CoxRows, RiskSetSums, ScoreResidualTerms
from coxformula.inference.likelihood import (
    Derivatives,
    Likelihood,
    ParameterSpace,
    scale_of_columns,
)
from coxformula.inference.newton import Maximum, maximize
from coxformula.numerics.arrays import LastResult
from coxformula.numerics.linalg import redundant_columns
from coxformula.sampling.design import Meat, SamplingDesign


class CoxLikelihood(Likelihood):
    """Cox's log partial likelihood, as a function of the coefficients beta.

    Attributes
    ----------
    data : CoxData
        The rows, in memory or in partitions. They carry the choice of Breslow's or Efron's method.
    events : Events
        The event times, with d_k as ``count`` and W_k as ``weight``.
    has_exact_ties : bool
        Whether the exact method was asked for, and some time has several events.
    """

    def __init__(self, data: CoxData, *, exact_ties: bool = False) -> None:
        self.data = data
        self.events = data.events
        self.event_weight = float(self.events.weight.sum())
        self.n_events = int(self.events.count.sum())

        self.has_exact_ties = exact_ties and bool(np.any(self.events.count > 1))
        self.has_score_rows = not self.has_exact_ties

        scale, self._is_constant = scale_of_columns(data.low, data.high)
        self.space = ParameterSpace.of_slopes(scale)

        self._start = np.zeros(len(data.centre))
        self._start_evaluation: LastResult[Evaluation] = LastResult()
        self._last_sums: LastResult[RiskSetSums] = LastResult()

    # The equations

    def evaluate(self, beta: Array) -> Evaluation:
        """The log-likelihood, the score U and the information I at ``beta``."""
        sums = self._risk_set_sums(beta)
        W = self.events.weight
        if self.has_exact_ties:
            # With one event the exact denominator is Breslow's. The other times are added below.
            W = np.where(self.events.count == 1, 1.0, 0.0)
        denominators = Denominators.of(sums, self.events.count, W)

        # The covariates are centred. The centre cancels between this sum and that of log S0.
        sum_w_log_r = sums.sum_w_x @ beta + sums.sum_w_offset
        loglike = sum_w_log_r - denominators.sum_W_log_S0()
        score = sums.sum_w_x - denominators.sum_W_m()
        sum_E_xx = self.data.sum_E_xx(beta, denominators.hazard)
        sum_W_mm = denominators.sum_W_mm()

        if self.has_exact_ties:
            exact = self._exact_ties.terms(beta)
            loglike = loglike - exact.log_denominator
            score = score - exact.gradient
            sum_E_xx = sum_E_xx + exact.sum_xx
            sum_W_mm = sum_W_mm + exact.sum_mm

        information = sum_E_xx - sum_W_mm
        information = (information + information.T) / 2  # symmetric but for rounding
        derivatives = Derivatives(float(loglike), score, information)
        return Evaluation(derivatives, magnitude=sum_E_xx.diagonal())

    def derivatives(self, params: Array) -> Derivatives:
        if np.array_equal(params, self._start):
            return self._evaluate_at_start().derivatives
        return self.evaluate(params).derivatives

    def denominators(self, beta: Array) -> Denominators:
        """The sums over event times at ``beta``. Under exact ties they are Breslow's."""
        return Denominators.of(self._risk_set_sums(beta), self.events.count, self.events.weight)

    def _risk_set_sums(self, beta: Array) -> RiskSetSums:
        return self._last_sums.get(beta, lambda: self.data.risk_set_sums(beta))

    @cached_property
    def _exact_ties(self) -> ExactTies:
        return ExactTies(self.rows, self.events.count)

    @property
    def rows(self) -> CoxRows:
        """All rows, which must be in memory."""
        return self.data.all_rows()

    # Where a fit starts

    def fit_to_subsample(self) -> Maximum | None:
        """A converged fit to a subsample, where the data offer one. The fit then starts there."""
        is_plain = type(self) is CoxLikelihood and not self.has_exact_ties
        if not is_plain:
            return None
        subsample = self.data.subsample()
        if subsample is None:
            return None

        likelihood = CoxLikelihood(subsample)
        if likelihood.redundant().any():
            return None
        maximum = maximize(likelihood, likelihood.start(), maxiter=20)
        if not maximum.converged:
            return None

        self._start = maximum.params
        return maximum

    def _evaluate_at_start(self) -> Evaluation:
        """The evaluation that the search for redundant columns and Newton's first step share."""
        return self._start_evaluation.get(self._start, lambda: self.evaluate(self._start))

    # Redundant columns

    def redundant(self) -> Array:
        magnitude = np.where(self._is_constant, 0, self._evaluate_at_start().magnitude)
        return redundant_columns(self.column_products(), magnitude)

    def column_products(self) -> Array:
        return self._evaluate_at_start().derivatives.information

    # Residuals and influence

    def require_score_residuals(self, what: str) -> None:
        """Refuse ``what`` under exact ties, where the score is not a sum over the rows."""
        if self.has_exact_ties:
            raise NotImplementedError(
                f"{what} under ties='exact' with tied events is not available. Fit with "
                "ties='efron', which is close to it."
            )

    def score_residual_terms(self, beta: Array) -> ScoreResidualTerms:
        """What any row needs of the event times to compute its score residual at ``beta``."""
        self.require_score_residuals("A score residual or robust covariance")
        denominators = self.denominators(beta)
        return ScoreResidualTerms(
            beta=beta,
            hazard=denominators.hazard,
            hazard_moments=denominators.hazard_moments(),
            event_means=denominators.event_means(),
        )

    def score_rows(self, params: Array) -> Array:
        rows = self.rows
        residuals = rows.score_residuals(self.score_residual_terms(params))
        return rows.in_input_order(residuals)

    def meat(self, params: Array, sampling: SamplingDesign) -> Meat:
        return self.data.meat(sampling, self.score_residual_terms(params))

    def weighted_expected_events(self, beta: Array) -> Array:
        """E_i: each row's weighted expected number of events, in the input's order: (n_rows,)."""
        hazard = self.denominators(beta).hazard
        return self.rows.in_input_order(self.rows.integrate(beta, hazard))


class Evaluation(NamedTuple):
    """A partial likelihood at one value of the coefficients.

    Attributes
    ----------
    derivatives : Derivatives
    magnitude : ndarray, shape (n_params,)
        The diagonal of sum_i E_i x_i x_i': the size of the information before its two terms
        cancel. A column is redundant if its information is negligible beside this.
    """

    derivatives: Derivatives
    magnitude: Array
