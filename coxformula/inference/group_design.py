"""Group effects without their dummies Z, and the penalty that a frailty's law puts on them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coxformula.common.types import Array

NO_VARIANCE = 1e-30  # stands for zero, and holds the effects there


class GroupDesign:
    """Several terms of group effects. Their levels stand one term after another."""

    def __init__(self, codes: list[Array], distributions: list[str]) -> None:
        self.codes, self.distributions = codes, distributions
        self.sizes = [int(own.max()) + 1 for own in codes]
        ends = np.cumsum(self.sizes)
        self.term_slices = [slice(end - size, end) for size, end in zip(self.sizes, ends)]
        self.n_levels = sum(self.sizes)

    def row_effects(self, effects: Array) -> Array:
        """Z effects: the sum of each row's effects."""
        first, *others = (
            effects[place].take(own, axis=0) for own, place in zip(self.codes, self.term_slices)
        )
        for other in others:
            first += other
        return first

    def level_sums(self, values: Array) -> Array:
        """Z' values: the sum over each level's rows."""
        if values.ndim == 2 and values.shape[1] != 1:
            return np.asarray(self.dummies.T @ values)
        sums = [np.bincount(own, values.ravel(), size) for own, size in zip(self.codes, self.sizes)]
        return np.concatenate(sums).reshape(-1, *values.shape[1:])

    @cached_property
    def dummies(self) -> sparse.csr_array:
        columns = np.column_stack(
            [own + place.start for own, place in zip(self.codes, self.term_slices)]
        )
        pointers = np.arange(0, columns.size + 1, len(self.codes))
        shape = (len(columns), self.n_levels)
        return sparse.csr_array((np.ones(columns.size), columns.ravel(), pointers), shape=shape)

    def has_distribution(self, law: str) -> Array:
        """For each level."""
        return np.repeat([own == law for own in self.distributions], self.sizes)

    def n_identified(self, strata: Array) -> int:
        """Absorbed levels, less one for each set of them that strata or an earlier term repeat."""
        earlier, total = [strata], 0
        for own, size, law in zip(self.codes, self.sizes, self.distributions):
            if law == "fixed":
                total += size - max(_n_connected(own, other) for other in earlier)
                earlier.append(own)
        return total


def _n_connected(first: Array, second: Array) -> int:
    if not second.any():
        return 1
    n_first = int(first.max()) + 1
    size = n_first + int(second.max()) + 1
    links = sparse.coo_array((np.ones(len(first)), (first, second + n_first)), shape=(size, size))
    return int(connected_components(links, directed=False)[0])


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether each inner group lies within one outer group."""
    home = np.zeros(int(inner.max()) + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool(np.all(home[inner] == outer))


class FrailtyPenalty:
    """For the variance v: u^2 / 2v if Gaussian, (exp(u) - 1 - u) / v if gamma, and 0 if
    absorbed."""

    def __init__(self, groups: GroupDesign, variances: Array) -> None:
        """``variances`` has one for each term; that of an absorbed term is infinite."""
        self.precision = np.repeat(1 / np.maximum(variances, NO_VARIANCE), groups.sizes)
        self.is_gamma = groups.has_distribution("gamma")

    def at(self, effects: Array) -> tuple[float, Array, Array]:
        """The value, slope and curvature."""
        growth = np.expm1(effects * self.is_gamma)
        value = np.where(self.is_gamma, growth - effects, effects**2 / 2)
        slope = np.where(self.is_gamma, growth, effects)
        return float(self.precision @ value), self.precision * slope, self.precision * (1 + growth)


# Between these, for a unit of the events' weight, a finite effect no longer moves. An infinite one
# moves by about the logarithm of their ratio.
LOOSE_TOLERANCE, TIGHT_TOLERANCE = 1e-9, 1e-20


def signs_of_drift(loose: Array, tight: Array, reference: int) -> Array:
    """Which effects of one term kept moving, against its reference, as the tolerance fell."""
    drift = tight - loose
    drift -= drift[reference]
    return np.where(np.abs(drift) > 2, np.sign(drift), 0).astype(int)
