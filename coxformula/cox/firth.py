"""Firth's correction: the partial likelihood plus half the log determinant of its information I.

With V the inverse of I, the penalty's gradient is half the sum over the events of the third moment
E[(x - m)' V (x - m) (x - m)] in their risk sets. That takes one more pass over the rows.
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.denominators import Denominators
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.inference.likelihood import Derivatives
from coxformula.numerics.arrays import quadratic_forms, ranges, scale_rows
from coxformula.numerics.linalg import solve_definite


class FirthLikelihood(CoxLikelihood):
    """As in R's coxphf, the information that it reports is that of the plain likelihood."""

    omits_curvature = True

    def derivatives(self, params: Array) -> Derivatives:
        plain = super().derivatives(params)
        cov = solve_definite(plain.information, np.eye(len(params)))
        if cov is None:
            return plain._replace(loglike=-np.inf)
        loglike = plain.loglike + np.linalg.slogdet(plain.information)[1] / 2
        return Derivatives(
            loglike, plain.score + self._third_moments(params, cov) / 2, plain.information
        )

    def _third_moments(self, params: Array, cov: Array) -> Array:
        rows, found = self.rows, self.denominators(params)
        scaled = rows.exog @ cov
        leverage = np.einsum("ij,ij->i", scaled, rows.exog)
        expected, means = (
            rows.integrate(params, j) for j in (found.hazard, found.hazard_moments())
        )
        by_row = (leverage * expected - 2 * np.einsum("ij,ij->i", scaled, means)) @ rows.exog
        weights, at_events = self._event_means(found)
        return np.asarray(
            by_row - leverage @ means + 2 * (weights * quadratic_forms(at_events, cov)) @ at_events
        )

    def _event_means(self, found: Denominators) -> tuple[Array, Array]:
        """Each weight with its mean m: one for each time, or under Efron's ties for each event."""
        sums, counts = found.sums, np.ones(len(found.weight), dtype=np.intp)
        counts[found.tied] = self.events.count[found.tied]
        s0, s1 = sums.s0.repeat(counts), sums.s1.repeat(counts, axis=0)
        sizes = counts[found.tied]
        places, shares = (
            ranges((counts.cumsum() - counts)[found.tied], sizes),
            ranges(0 * sizes, sizes) / sizes.repeat(sizes),
        )
        s0[places] -= shares * sums.tied_s0.repeat(sizes)
        s1[places] -= scale_rows(sums.tied_s1.repeat(sizes, axis=0), shares)
        return (found.weight / counts).repeat(counts), scale_rows(s1, 1 / s0)
