"""The design matrix Z of group effects, and the penalty P(u) that frailties put on the effects u.

A term of group effects is ``absorb(g)``, ``frailty(g)`` or ``(1 | g)``. Z has a dummy column for
each level of each term, and the linear predictor is X beta + Z u. The symbols are those of
"Group effects" in docs/methods.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coxformula.common.types import Array

# Stands for a variance of zero. The penalty stays finite, and holds the effects at zero.
_SMALLEST_VARIANCE = 1e-30

# Two tolerances for Newton's criterion, per unit of the events' weight. From a fit at the first to
# one at the second, a finite effect no longer moves. An infinite effect moves by about the
# logarithm of their ratio.
LOOSE_TOLERANCE = 1e-9
TIGHT_TOLERANCE = 1e-20


class GroupDesign:
    """The dummy matrix Z of one or more terms of group effects, held as integer codes.

    Z has shape (n_rows, n_levels). The levels stand one term after another, and no reference
    level is left out.

    Attributes
    ----------
    codes : list of ndarray, each of shape (n_rows,)
        For each term, the level of each row, counted from 0.
    distributions : list
        For each term, "gamma" or "gaussian" for a frailty, and None for absorbed effects.
    sizes : list of int
        The number of levels of each term.
    term_slices : list of slice
        Each term's columns of Z, and so its entries of u.
    n_levels : int
        The number of levels of all terms together.
    """

    def __init__(self, codes: list[Array], distributions: Sequence[str | None]) -> None:
        self.codes = codes
        self.distributions = distributions
        self.sizes = [int(term_codes.max()) + 1 for term_codes in codes]
        ends = np.cumsum(self.sizes)
        self.term_slices = [slice(end - size, end) for size, end in zip(self.sizes, ends)]
        self.n_levels = sum(self.sizes)

    @classmethod
    def of_absorbed(cls, codes: list[Array]) -> GroupDesign:
        return cls(codes, [None] * len(codes))

    def row_effects(self, effects: Array) -> Array:
        """Z u, the sum of each row's effects: from (n_levels, ...) to (n_rows, ...)."""
        total = effects[self.term_slices[0]].take(self.codes[0], axis=0)
        for codes, levels in zip(self.codes[1:], self.term_slices[1:]):
            total += effects[levels].take(codes, axis=0)
        return total

    def level_sums(self, values: Array) -> Array:
        """Z' values, the sum over each level's rows: from (n_rows, ...) to (n_levels, ...)."""
        if values.ndim == 2 and values.shape[1] != 1:
            return np.asarray(self.dummies.T @ values)

        # A single column needs no sparse matrix.
        sums_by_term = [
            np.bincount(codes, weights=values.ravel(), minlength=size)
            for codes, size in zip(self.codes, self.sizes)
        ]
        return np.concatenate(sums_by_term).reshape(-1, *values.shape[1:])

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """Z as a sparse matrix, shape (n_rows, n_levels). Each row has a 1 for each term."""
        column_indices = np.column_stack(
            [codes + levels.start for codes, levels in zip(self.codes, self.term_slices)]
        )
        n_rows, n_terms = column_indices.shape
        row_starts = np.arange(0, column_indices.size + 1, n_terms)
        return sparse.csr_array(
            (np.ones(column_indices.size), column_indices.ravel(), row_starts),
            shape=(n_rows, self.n_levels),
        )

    @property
    def has_absorbed_terms(self) -> bool:
        return None in self.distributions

    def is_absorbed(self) -> Array:
        """Whether each level belongs to an absorbed term, shape (n_levels,)."""
        return np.repeat([name is None for name in self.distributions], self.sizes)

    def has_distribution(self, distribution: str) -> Array:
        """Whether each level belongs to a term with this distribution, shape (n_levels,)."""
        term_matches = [name == distribution for name in self.distributions]
        return np.repeat(term_matches, self.sizes)

    def n_absorbed_params(self, strata: Array) -> int:
        """The number of absorbed effects that count as parameters, given each row's stratum.

        A term loses one for each connected set that it forms with the strata, or with an earlier
        absorbed term, whichever gives most: within such a set, either can supply the constant.
        """
        earlier_factors = [strata]
        total = 0
        for codes, size, distribution in zip(self.codes, self.sizes, self.distributions):
            if distribution is None:
                n_redundant = max(_n_connected_sets(codes, factor) for factor in earlier_factors)
                total += size - n_redundant
                earlier_factors.append(codes)
        return total


def _n_connected_sets(first: Array, second: Array) -> int:
    """The number of components of the graph in which each row links its levels of two factors."""
    if not second.any():
        return 1

    n_first_levels = int(first.max()) + 1
    n_nodes = n_first_levels + int(second.max()) + 1
    edges = sparse.coo_array(
        (np.ones(len(first)), (first, second + n_first_levels)),
        shape=(n_nodes, n_nodes),
    )
    n_components, _ = connected_components(edges, directed=False)
    return int(n_components)


class PenaltyDerivatives(NamedTuple):
    """The penalty P at one value of the effects u, with its derivatives in u.

    Attributes
    ----------
    value : float
    gradient : ndarray, shape (n_levels,)
        P'(u).
    curvature : ndarray, shape (n_levels,)
        The diagonal of P''(u), which is zero elsewhere.
    """

    value: float
    gradient: Array
    curvature: Array


class FrailtyPenalty:
    """The penalty P(u) of the penalised likelihood (Therneau, Grambsch and Pankratz, 2003).

    It is a sum over the levels. A level with the effect u, in a term with the variance v, adds

                    P                       P'                  P''
        Gaussian    u^2 / 2v                u / v               1 / v
        gamma       (exp(u) - 1 - u) / v    (exp(u) - 1) / v    exp(u) / v.

    ``variances`` has shape (n_terms,). That of an absorbed term is infinite, so it adds nothing.

    Attributes
    ----------
    precision : ndarray, shape (n_levels,)
        1 / v.
    is_gamma : ndarray of bool, shape (n_levels,)
    """

    def __init__(self, groups: GroupDesign, variances: Array) -> None:
        term_precisions = 1 / np.maximum(variances, _SMALLEST_VARIANCE)
        self.precision = np.repeat(term_precisions, groups.sizes)
        self.is_gamma = groups.has_distribution("gamma")

    def at(self, effects: Array) -> PenaltyDerivatives:
        """P and its two derivatives, at effects u of shape (n_levels,)."""
        # exp(u) - 1 for gamma levels and zero for the others, whose exp(u) might overflow.
        expm1_u = np.expm1(np.where(self.is_gamma, effects, 0.0))
        unscaled_value = np.where(self.is_gamma, expm1_u - effects, effects**2 / 2)
        unscaled_gradient = np.where(self.is_gamma, expm1_u, effects)
        return PenaltyDerivatives(
            value=float(self.precision @ unscaled_value),
            gradient=self.precision * unscaled_gradient,
            curvature=self.precision * (1 + expm1_u),
        )


def signs_of_drift(loose: Array, tight: Array, reference: int) -> Array:
    """For each effect of one term: -1 or +1 if it runs to that infinity, and else 0.

    ``loose`` and ``tight`` are the term's effects as fitted at ``LOOSE_TOLERANCE`` and then at
    ``TIGHT_TOLERANCE``. An infinite effect is one that kept moving against the reference level.
    """
    drift = tight - loose
    drift -= drift[reference]
    return np.where(np.abs(drift) > 2, np.sign(drift), 0).astype(int)
