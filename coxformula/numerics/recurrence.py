"""Products of many small matrices, without a loop over them.

``steps`` is a stack of square matrices T[k], shape (n_steps, size, size), such as the transition
probabilities at each event time. Neighbours are merged in pairs, and those again, so that the work
is linear and the depth is a logarithm. Nothing is inverted, since a T[k] may be singular.
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array

_TAYLOR_ORDER = 12


def solve_recurrence(steps: Array, terms: Array, both_sides: bool = False) -> Array:
    """The solution x of a linear recurrence, which starts from x[0] = b[0]:

        x[k] = x[k - 1] T[k] + b[k],    or with ``both_sides``,
        x[k] = T[k]' x[k - 1] T[k] + b[k].

    The ``terms`` b and the solution have the shape (n_steps, n_rows, size). The second form is how
    a covariance matrix moves. A step of zeros starts the recurrence anew.
    """

    def advance(x: Array, step: Array) -> Array:
        if both_sides:
            return np.asarray(step.swapaxes(1, 2) @ x @ step)
        return np.asarray(x @ step)

    solution = np.array(terms, dtype=float)
    if len(steps) <= 1:
        return solution

    # Two steps at a time make a recurrence of half the length, for x[1], x[3], ...
    even = slice(0, len(steps) - 1, 2)
    odd = slice(1, None, 2)
    paired_terms = advance(terms[even], steps[odd]) + terms[odd]
    solution[odd] = solve_recurrence(steps[even] @ steps[odd], paired_terms, both_sides)

    # One more step from each of those gives x[2], x[4], ...
    solution[2::2] += advance(solution[1:-1:2], steps[2::2])
    return solution


def recurrence_gradient(steps: Array, weights: Array) -> Array:
    """The derivative R[k] of the sum of w[j] x[j] in x[k], where x follows ``solve_recurrence``:

        R[k] = w[k] I + T[k + 1] R[k + 1].

    The ``weights`` w have the shape (n_steps,), and R has the shape of ``steps``.
    """
    # Transposed and in reverse order, this has the form of `solve_recurrence`.
    next_steps = np.roll(steps, -1, axis=0)
    reversed_steps = next_steps[::-1].swapaxes(1, 2)
    reversed_terms = weights[::-1, None, None] * np.eye(steps.shape[1])
    reversed_solution = solve_recurrence(reversed_steps, reversed_terms)
    return reversed_solution[::-1].swapaxes(1, 2)


def products_between(steps: Array, first: Array, end: Array) -> Array:
    """The products T[first] ... T[end - 1] for many pairs of bounds, shape (n_pairs, size, size).

    An empty range gives the identity.
    """
    identity = np.eye(steps.shape[1])
    left = np.tile(identity, (len(first), 1, 1))
    right = left.copy()

    is_unfinished = first < end
    while is_unfinished.any():
        # Take a matrix off either end of a range, if its partner in a pair lies outside the range.
        odd_first = np.flatnonzero(is_unfinished & (first % 2 == 1))
        left[odd_first] = left[odd_first] @ steps[first[odd_first]]
        odd_end = np.flatnonzero(is_unfinished & (end % 2 == 1))
        right[odd_end] = steps[end[odd_end] - 1] @ right[odd_end]

        # What remains of each range is made of whole pairs.
        steps = steps[0:-1:2] @ steps[1::2]
        first = (first + 1) // 2
        end = end // 2
        is_unfinished = first < end
    return np.asarray(left @ right)


def matrix_exponential(matrices: Array) -> Array:
    """The matrix exponential of each of a stack of matrices, by scaling and squaring.

    Each matrix A is halved until its norm is below 1/4, where Taylor's series converges fast. The
    work is done on E = exp(A) - I, which keeps its digits while it is small.
    """
    identity = np.eye(matrices.shape[1])
    norms = np.abs(matrices).sum(axis=2).max(axis=1)
    n_halvings = np.maximum(np.frexp(4 * norms)[1], 0)
    halved = matrices / 2.0 ** n_halvings[:, None, None]

    # Horner's rule: E = A (I + A (I + ...) / 2) / 1.
    expm1 = halved / _TAYLOR_ORDER
    for order in range(_TAYLOR_ORDER - 1, 0, -1):
        expm1 = halved @ (identity + expm1) / order

    # Squaring: (I + E)^2 - I = E E + 2 E.
    for n_squarings in range(n_halvings.max(initial=0)):
        pending = np.flatnonzero(n_halvings > n_squarings)
        expm1[pending] = expm1[pending] @ expm1[pending] + 2 * expm1[pending]
    return np.asarray(identity + expm1)
