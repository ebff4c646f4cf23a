"""One predicted curve of competing risks, in closed form, for any number of causes.

At event time k the causes have the hazard jumps a[k, c], with the sum A[k]. With S the survival
just before it and phi(A) = (1 - exp(-A)) / A, the cumulative incidence of cause c has the increment

    g[k, c] = S a[k, c] phi(A[k]).

A jump a = a[k, q] changes the increments at its own time, and lowers all later ones in proportion.
Let R[t, c] be the sum of the increments after t. For t from k on, the derivative of cause c's
incidence in log a is

    u[c] + a R[t, c],   u[c] = (g[k, c] if c is q) + a S a[k, c] phi'(A[k]) - a R[k, c].

Survival has the same form, with u = 0 and R = -S(t). So unlike in ``markov``, no array has the
shape (n_states, n_states).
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
from coxformula.numerics.jet import with_series_near_zero

# Caps against overflow. Everyone has left a state long before either is reached.
MAX_JUMP = 1e6
MAX_LOG_RISK = 300

_PHI_SERIES = np.polynomial.Polynomial([(-1) ** k / factorial(k + 1) for k in range(8)])
_PHI_SERIES_RADIUS = 0.02


def phi(total: Array) -> tuple[Array, Array]:
    """phi(A) = (1 - exp(-A)) / A and its derivative, for the total hazard jumps A."""

    def closed_form(a: Array) -> tuple[Array, Array, Array]:
        value = -np.expm1(-a) / a
        derivative = (np.exp(-a) - value) / a
        return value, derivative, np.zeros_like(a)  # the second derivative is not needed

    value, derivative, _ = with_series_near_zero(
        total, _PHI_SERIES, closed_form, _PHI_SERIES_RADIUS
    )
    return np.asarray(value), np.asarray(derivative)


def reverse_cumsum(values: Array, axis: int = 0) -> Array:
    """The sum of each entry and all those after it along an axis."""
    return np.flip(np.flip(values, axis).cumsum(axis=axis), axis)


@dataclass
class CauseCurve:
    """The survival and the cumulative incidences of one row, from the jumps of its hazards.

    Position 0 is the start, and position k is the k-th event time. State 0 is survival, and the
    other states are the causes. The jumps of all the causes are listed together, in any order.

    Attributes
    ----------
    position : ndarray of int, shape (n_jumps,)
        The k of each jump.
    target : ndarray of int, shape (n_jumps,)
        The state q to which it leads.
    log_jump : ndarray, shape (n_jumps,)
        log a.
    log_jump_se : ndarray, shape (n_jumps,)
        The standard error of log a at fixed coefficients.
    log_jump_gradient : sparse array, shape (n_jumps, n_params)
        The gradient of log a in the coefficients.
    n_positions, n_states : int
    probability : ndarray, shape (n_positions, n_states)
        The curve, which is computed on construction.
    """

    position: Array
    target: Array
    log_jump: Array
    log_jump_se: Array
    log_jump_gradient: sparse.csr_array
    n_positions: int
    n_states: int

    def __post_init__(self) -> None:
        # The jumps at one time are capped together, so that the causes keep their proportions.
        log_cap = np.log(MAX_JUMP)
        log_largest = np.full(self.n_positions, log_cap)
        np.maximum.at(log_largest, self.position, self.log_jump)
        self._jump = np.exp(self.log_jump - log_largest[self.position] + log_cap)

        self._jump_table = np.zeros((self.n_positions, self.n_states))  # a[k, c]
        self._jump_table[self.position, self.target] = self._jump
        total = self._jump_table.sum(axis=1)  # A[k]

        self._survival = np.exp(-total.cumsum())
        self._survival_before = np.append(1.0, self._survival[:-1])
        phi_value, self._phi_derivative = phi(total)
        self._increments = self._jump_table * (self._survival_before * phi_value)[:, None]

        self.probability = self._increments.cumsum(axis=0).clip(0, 1)
        self.probability[:, 0] = self._survival

    @cached_property
    def _remaining(self) -> Array:
        """R, the incidence that is still to come, shape (n_positions, n_states)."""
        remaining = np.zeros_like(self._increments)
        remaining[:-1] = reverse_cumsum(self._increments[1:])
        remaining[:, 0] = -self._survival
        return remaining

    @cached_property
    def _constant_terms(self) -> Array:
        """u, the part of each derivative that is the same at all t, shape (n_jumps, n_states)."""
        k = self.position
        through_phi = self._jump_table[k] * (self._survival_before * self._phi_derivative)[k, None]
        u = self._jump[:, None] * (through_phi - self._remaining[k])
        u[np.arange(len(k)), self.target] += self._increments[k, self.target]
        u[:, 0] = 0
        return u

    def variances(self, positions: Array, cov: Array) -> Array:
        """The variances of the probabilities at some positions, shape (len(positions), n_states).

        ``cov`` is the covariance V of the coefficients. With sums over the jumps up to t, each of
        which has the variance s^2 and the gradient z on the log scale,

            variance = sum of s^2 (u + a R[t])^2 + d' V d,       d = sum of (u + a R[t]) z.

        Multiplied out, these are running sums in which R[t] is a common factor.
        """
        distinct_positions, position_codes = np.unique(positions, return_inverse=True)
        n_distinct = len(distinct_positions)
        check_size(
            "table_cells",
            4 * n_distinct * len(cov),
            "Cells in the gradients (times x coefficients)",
            "Pass fewer `times`.",
        )

        # A jump is binned at the first position that it affects. One more bin, which is dropped,
        # takes the jumps after them all.
        n_jumps = len(self._jump)
        bins = np.searchsorted(distinct_positions, self.position)

        def running_sum(weights: Array, values: Array | None = None) -> Array:
            return bin_sums(bins, n_distinct + 1, weights, values)[:-1].cumsum(axis=0)

        def running_gradient(weights: Array) -> Array:
            cells = (bins, np.arange(n_jumps))
            binning = sparse.csr_array((weights, cells), shape=(n_distinct + 1, n_jumps))
            return (binning @ self.log_jump_gradient).toarray()[:-1].cumsum(axis=0)

        u = self._constant_terms
        a = self._jump
        remaining = self._remaining[distinct_positions]

        log_jump_variance = self.log_jump_se**2
        variance = running_sum(log_jump_variance, u**2)
        variance += 2 * remaining * running_sum(log_jump_variance * a, u)
        variance += remaining**2 * running_sum(log_jump_variance * a**2)[:, None]

        cumhaz_gradient = running_gradient(a)
        for state in range(self.n_states):
            gradient = running_gradient(u[:, state]) + remaining[:, [state]] * cumhaz_gradient
            variance[:, state] += quadratic_forms(gradient, cov)

        # Rounding must leave no negative variance, nor any where the probability is exactly 0.
        is_positive = self.probability[distinct_positions] > 0
        return np.where(is_positive, np.maximum(variance, 0), 0)[position_codes]

    def derivatives_of_sum(self, weights: Array) -> Array:
        """The derivative of ``weights @ probability`` in each log jump, shape (n_jumps, n_states).

        With the ``weights`` w, shape (n_positions,), it is the sum of w[t] (u + a R[t]) over the
        positions t from the jump's own on.
        """
        later_weight = reverse_cumsum(weights)[self.position]
        later_remaining = reverse_cumsum(weights[:, None] * self._remaining)[self.position]
        return self._constant_terms * later_weight[:, None] + self._jump[:, None] * later_remaining
