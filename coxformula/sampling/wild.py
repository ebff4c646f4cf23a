"""The wild score bootstrap (Kline and Santos 2012), a test that keeps its size with few clusters.

The model is fitted once, under the hypothesis. Let s[g] be the efficient score of cluster g: its
score for the tested parameters, less the part that the other parameters' scores explain. For random
multipliers v[g] of mean 0 and variance 1,

    Q(v) = (sum of v s)' (sum of v^2 s s')^-1 (sum of v s).

The statistic is Q(1), and its p-value is the proportion of multipliers for which Q(v) is as large.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.numerics.arrays import chunks

# The values of a multiplier, which are equally likely. Webb's (2023) serve the fewest clusters.
MULTIPLIERS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * np.repeat([-1, 1], 3),
}

_CELLS_PER_BLOCK = 1_000_000
_TIE_TOLERANCE = 1e-9  # Q(1) must count as large as itself, however it is rounded


class WildBootstrap(NamedTuple):
    """The statistic, its p-value, and the number of sets of multipliers."""

    statistic: float
    pvalue: float
    n_draws: int


def wild_score_bootstrap(
    scores: Array, multipliers: str, reps: int, rng: np.random.Generator
) -> WildBootstrap:
    """The test from the clusters' efficient scores, shape (n_clusters, n_constraints).

    If there are at most ``reps`` different sets of multipliers, each is used once.
    """
    n_clusters = len(scores)
    values = MULTIPLIERS[multipliers]
    n_possible = len(values) ** min(n_clusters, 64)  # a further cluster changes no comparison
    is_enumerated = n_possible <= reps
    n_draws = n_possible if is_enumerated else reps
    check_size("design_cells", n_draws * n_clusters, "Resamples times clusters", "Pass fewer reps.")

    # Q is the same in any basis of the scores. In an orthonormal one, it is well conditioned.
    scores, _ = np.linalg.qr(scores)
    (statistic,) = _statistics(scores, np.ones((1, n_clusters)))

    n_as_large = 0
    for indices in _indices_of_values(len(values), n_clusters, n_draws, is_enumerated, rng):
        draws = _statistics(scores, values[indices])
        n_as_large += int(np.sum(draws >= statistic * (1 - _TIE_TOLERANCE)))

    # Among random draws, the observed statistic counts as one more.
    pvalue = n_as_large / n_draws if is_enumerated else (n_as_large + 1) / (n_draws + 1)
    return WildBootstrap(float(statistic), pvalue, n_draws)


def _indices_of_values(
    n_values: int, n_clusters: int, n_draws: int, is_enumerated: bool, rng: np.random.Generator
) -> Iterator[Array]:
    """Which value each cluster's multiplier takes, in blocks of shape (n_in_block, n_clusters)."""
    for block in chunks(n_draws, n_clusters, _CELLS_PER_BLOCK):
        if is_enumerated:  # the digits of each draw's number, in the base n_values
            numbers = np.arange(block.start, block.stop)[:, None]
            yield numbers // n_values ** np.arange(n_clusters) % n_values
        else:
            yield rng.integers(n_values, size=(block.stop - block.start, n_clusters))


def _statistics(scores: Array, multipliers: Array) -> Array:
    """Q(v) for each row v of ``multipliers``, shape (n_draws,)."""
    totals = multipliers @ scores
    if np.all(np.abs(multipliers) == 1):  # the matrix to invert is then the identity
        return np.asarray(np.sum(totals**2, axis=1))

    n_clusters, n_constraints = scores.shape
    outer_products = (scores[:, :, None] * scores[:, None, :]).reshape(n_clusters, -1)
    variances = (multipliers**2 @ outer_products).reshape(-1, n_constraints, n_constraints)
    solutions = np.linalg.solve(variances, totals[:, :, None])[:, :, 0]
    return np.asarray(np.sum(totals * solutions, axis=1))
