"""One predicted curve of state probabilities, for any set of transitions.

At event time k, transition q has the hazard jump a[k, q]. Let E[q] be the matrix that has, in the
row of q's origin, 1 at its target and -1 on the diagonal. The row vector p of the states'
probabilities is then a product of transition matrices:

    A[k] = sum over q of a[k, q] E[q]
    T[k] = exp(A[k])
    p[k] = p[k - 1] T[k].

Position k = 0 is the start. For competing risks, ``causes`` has the same curve in closed form.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.multistate.causes import MAX_JUMP
from coxformula.numerics.recurrence import matrix_exponential, solve_recurrence


class MarkovCurve(NamedTuple):
    """The state probabilities of one row, at its start and after each event time.

    Attributes
    ----------
    matrices : ndarray, shape (n_positions, n_states, n_states)
        The transition matrices T. That of the start is zero.
    probability : ndarray, shape (n_positions, n_states)
        p.
    derivatives : ndarray, shape (n_positions, n_transitions, n_states)
        The derivative of p[k] in log a[k, q]. Later matrices carry it on to later positions. It is
        all zero unless it was asked for.
    """

    matrices: Array
    probability: Array
    derivatives: Array


def markov_curve(
    log_jumps: Array,
    transitions: list[tuple[int, int]],
    initial: Array,
    differentiate: bool,
) -> MarkovCurve:
    """The curve that starts from the probabilities ``initial``, shape (n_states,).

    ``log_jumps`` is log a, shape (n_positions, n_transitions), and minus infinity where there is no
    jump. ``transitions`` has the origin and the target of each.
    """
    n_positions = len(log_jumps)
    n_states = len(initial)

    # The jumps at one time are capped together, so that the transitions keep their proportions.
    log_excess = np.maximum(log_jumps.max(axis=1, keepdims=True) - np.log(MAX_JUMP), 0)
    jumps = np.exp(log_jumps - log_excess)

    unit_generators = np.zeros((len(transitions), n_states, n_states))  # E
    for q, (origin, target) in enumerate(transitions):
        unit_generators[q, origin, target] += 1
        unit_generators[q, origin, origin] -= 1
    generators = np.einsum("kq,qij->kij", jumps, unit_generators)  # A

    matrices = matrix_exponential(generators).clip(0, 1)
    matrices[0] = 0
    initial_terms = np.zeros((n_positions, 1, n_states))
    initial_terms[0, 0] = initial
    probability = solve_recurrence(matrices, initial_terms).clip(0, 1)  # (n_positions, 1, n_states)

    derivatives = np.zeros((n_positions, len(transitions), n_states))
    if differentiate:
        for q, unit_generator in enumerate(unit_generators):
            k = np.flatnonzero(jumps[:, q])
            directions = jumps[k, q, None, None] * unit_generator  # dA / d log a
            matrix_derivatives = _exponential_derivative(generators[k], directions)
            derivatives[k, q] = (probability[k - 1] @ matrix_derivatives)[:, 0]
    return MarkovCurve(matrices, probability[:, 0], derivatives)


def _exponential_derivative(matrices: Array, directions: Array) -> Array:
    """The derivative of exp(A) in the direction D, for stacks of the shape (n, size, size).

    It is the top right block of the exponential of [[A, D], [0, A]] (Van Loan, 1978).
    """
    size = matrices.shape[1]
    blocks = np.block([[matrices, directions], [np.zeros_like(matrices), matrices]])
    return matrix_exponential(blocks)[
        :, :size, size:
    ].copy()  # a view would keep all four blocks alive
