"""One predicted curve of competing risks, in closed form, for any number of causes.

At event time k the causes have the hazard jumps a[k, c], with the sum A[k]. With S the survival
just before it and phi(A) = (1 - exp(-A)) / A, the cumulative incidence of cause c gains

    g[k, c] = S a[k, c] phi(A[k]).

A jump a = a[k, q] changes the gains at its own time, and lowers all later ones in proportion. Let
R[t, c] be the sum of the gains after t. For t from k on, the slope of cause c's incidence in
log a is

    u[c] + a R[t, c],   u[c] = (g[k, c] if c is q) + a S a[k, c] phi'(A[k]) - a R[k, c].

Survival has the same form, with u = 0 and R = -S(t). So no array is states x states.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np
from scipy import sparse

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.numerics.arrays import bin_sums, quadratic_forms
from coxformula.numerics.jet import near_zero

LARGEST_JUMP = 1e6  # all leave long before this
_PHI_SERIES = np.polynomial.Polynomial([(-1) ** k / factorial(k + 1) for k in range(8)])


def phi(total: Array) -> tuple[Array, Array]:
    """(1 - exp(-A)) / A, and its derivative."""

    def closed_form(a: Array) -> tuple[Array, Array, Array]:
        value = -np.expm1(-a) / a
        return value, (np.exp(-a) - value) / a, np.zeros_like(a)

    value, slope, _ = near_zero(total, _PHI_SERIES, closed_form, 0.02)
    return np.asarray(value), np.asarray(slope)


def _sums_from_each_on(values: Array) -> Array:
    return values[::-1].cumsum(axis=0)[::-1]


@dataclass
class CauseCurve:
    """The first five arrays have one entry, or row, for each jump of any cause's hazard.

    Position 0 is the start, and position k the k-th event time. State 0 is survival.
    """

    position: Array
    state: Array  # that the jump leads to
    log_jump: Array
    relative_se: Array  # of the jump, at known coefficients
    gradient: sparse.csr_array  # of the log jump, in the coefficients
    n_positions: int
    n_states: int

    def __post_init__(self) -> None:
        # The jumps at one time are scaled together, so that the causes keep their proportions.
        largest = np.full(self.n_positions, np.log(LARGEST_JUMP))
        np.maximum.at(largest, self.position, self.log_jump)
        self.jump = np.exp(self.log_jump - largest[self.position] + np.log(LARGEST_JUMP))
        self.jumps_by_cause = np.zeros((self.n_positions, self.n_states))
        self.jumps_by_cause[self.position, self.state] = self.jump

        total = self.jumps_by_cause.sum(axis=1)
        self.survival = np.exp(-total.cumsum())
        self.survival_before = np.append(1.0, self.survival[:-1])
        phi_value, self.phi_slope = phi(total)
        self.gains = self.jumps_by_cause * (self.survival_before * phi_value)[:, None]
        self.probability = self.gains.cumsum(axis=0).clip(0, 1)
        self.probability[:, 0] = self.survival

    @cached_property
    def remaining(self) -> Array:
        """R, shape (n_positions, n_states)."""
        remaining = np.zeros_like(self.gains)
        remaining[:-1] = _sums_from_each_on(self.gains[1:])
        remaining[:, 0] = -self.survival
        return remaining

    @cached_property
    def fixed_slopes(self) -> Array:
        """u, shape (n_jumps, n_states)."""
        k = self.position
        at_once = self.jumps_by_cause[k] * (self.survival_before * self.phi_slope)[k, None]
        slopes = self.jump[:, None] * (at_once - self.remaining[k])
        slopes[np.arange(len(k)), self.state] += self.gains[k, self.state]
        slopes[:, 0] = 0
        return slopes

    def variances(self, positions: Array, cov: Array) -> Array:
        """Of the probabilities, shape (len(positions), n_states), for the coefficients' ``cov``."""
        wanted, order = np.unique(positions, return_inverse=True)
        check_size(
            "table_cells",
            4 * len(wanted) * len(cov),
            "Times by coefficients",
            "Pass fewer `times`.",
        )
        n_jumps = len(self.jump)
        first_affected = np.searchsorted(wanted, self.position)

        def sums_so_far(weights: Array, values: Array | None = None) -> Array:
            return bin_sums(first_affected, len(wanted) + 1, weights, values)[:-1].cumsum(axis=0)

        def gradients_so_far(weights: Array) -> Array:
            cells = (weights, (first_affected, np.arange(n_jumps)))
            picker = sparse.csr_array(cells, shape=(len(wanted) + 1, n_jumps))
            return (picker @ self.gradient).toarray()[:-1].cumsum(axis=0)

        u, a, remaining = self.fixed_slopes, self.jump, self.remaining[wanted]
        noise = self.relative_se**2
        variance = sums_so_far(noise, u**2)
        variance += 2 * remaining * sums_so_far(noise * a, u)
        variance += remaining**2 * sums_so_far(noise * a**2)[:, None]
        gradient_of_total = gradients_so_far(a)
        for state in range(self.n_states):
            gradient = gradients_so_far(u[:, state]) + remaining[:, [state]] * gradient_of_total
            variance[:, state] += quadratic_forms(gradient, cov)
        return np.where(self.probability[wanted] > 0, np.maximum(variance, 0), 0)[order]

    def slopes_of_sum(self, weights: Array) -> Array:
        """Of ``weights @ probability`` in each log jump, shape (n_jumps, n_states)."""
        later_weight = _sums_from_each_on(weights)[self.position]
        later_remaining = _sums_from_each_on(weights[:, None] * self.remaining)[self.position]
        return self.fixed_slopes * later_weight[:, None] + self.jump[:, None] * later_remaining
