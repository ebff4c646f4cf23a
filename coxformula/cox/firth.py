"""Firth's correction: the log partial likelihood plus half the log determinant of its information.

In the symbols of ``cox/likelihood.py``, with V the inverse of the information I, the gradient of
log det I is a sum of third moments:

    sum_k W_k mean( M[(x - m)' V (x - m) (x - m)] ),

where M is the average over a risk set with the weights w r / S0_kl, and m = m_kl = M[x]. Multiplied
out, that average is

    M[(x'Vx - 2 x'Vm) x]  -  M[x'Vx] m  +  2 (m'Vm) m.

Summed over the times, the first two terms are sums over the rows, and take one more pass.

References: Firth (1993), Heinze and Schemper (2001).
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.denominators import Denominators
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.inference.likelihood import Derivatives
from coxformula.numerics.arrays import concatenated_ranges, quadratic_forms, scale_rows
from coxformula.numerics.linalg import solve_definite


class FirthLikelihood(CoxLikelihood):
    """Cox's log partial likelihood with Firth's penalty, log det I / 2.

    As in R's coxphf, the information that it reports is that of the unpenalised likelihood.
    """

    omits_curvature = True

    def derivatives(self, params: Array) -> Derivatives:
        unpenalised = super().derivatives(params)
        information = unpenalised.information
        cov = solve_definite(information, np.eye(len(params)))
        if cov is None:
            return Derivatives(-np.inf, unpenalised.score, information)

        _, log_determinant = np.linalg.slogdet(information)
        loglike = unpenalised.loglike + log_determinant / 2
        score = unpenalised.score + self._gradient_of_log_determinant(params, cov) / 2
        return Derivatives(loglike, score, information)

    def _gradient_of_log_determinant(self, beta: Array, cov: Array) -> Array:
        """The gradient of log det I, shape (n_params,), where ``cov`` is V."""
        rows = self.rows
        denominators = self.denominators(beta)

        # For each row: E_i, and the same integral with m as its integrand.
        expected = rows.integrate(beta, denominators.hazard)
        integral_of_m = rows.integrate(beta, denominators.hazard_moments())

        xV = rows.exog @ cov
        xVx = np.einsum("ij,ij->i", xV, rows.exog)
        first_term = (xVx * expected - 2 * np.einsum("ij,ij->i", xV, integral_of_m)) @ rows.exog
        second_term = xVx @ integral_of_m

        weights, m = self._means_with_weights(denominators)
        third_term = 2 * (weights * quadratic_forms(m, cov)) @ m
        return np.asarray(first_term - second_term + third_term)

    def _means_with_weights(self, denominators: Denominators) -> tuple[Array, Array]:
        """The weights W_k / d_k, shape (n_means,), and the means m_kl, shape (n_means, n_params).

        Only a time with Efron's correction has d_k means. Any other has one, of weight W_k.
        """
        sums = denominators.sums
        tied_counts = self.events.count[sums.tied_times]
        n_means = np.ones(len(sums.s0), dtype=np.intp)
        n_means[sums.tied_times] = tied_counts

        # Where the tied times' means stand among all, and f = l / d_k for each of them.
        first_of_tied_time = (n_means.cumsum() - n_means)[sums.tied_times]
        tied = concatenated_ranges(first_of_tied_time, tied_counts)
        f = concatenated_ranges(np.zeros_like(tied_counts), tied_counts) / tied_counts.repeat(
            tied_counts
        )

        S0 = sums.s0.repeat(n_means)
        S1 = sums.s1.repeat(n_means, axis=0)
        S0[tied] -= f * sums.tied_s0.repeat(tied_counts)
        S1[tied] -= scale_rows(sums.tied_s1.repeat(tied_counts, axis=0), f)

        weights = (denominators.event_weights / n_means).repeat(n_means)
        return weights, scale_rows(S1, 1 / S0)
