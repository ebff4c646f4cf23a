"""Samples of independent rows, subjects or clusters.

A unit with the frequency weight f stands for f independent ones, each with 1 / f of its influence
d. Together they add f (d / f)^2 = d^2 / f to a variance. Within a cluster a weight only repeats its
row, so frequency weights and sampling weights give the same variance there.

With two ways of clustering, the covariance is that of the first, plus that of the second, minus
that of their cells (Cameron, Gelbach and Miller 2011).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.exceptions import DataError, InferenceWarning
from coxformula.numerics.groups import is_nested, one_value_by_group
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.sampling.design import LinearizedDesign, Partition, visible_in_units
from coxformula.storage import storable

# The signs of the first way of clustering, of the second, and of their cells.
INCLUSION_EXCLUSION = (1, 1, -1)
_ENOUGH_CLUSTERS = 20


@storable("cluster sample")
@dataclass(eq=False)
class ClusterSample(LinearizedDesign):
    """Units that were drawn independently of each other.

    Attributes
    ----------
    n_rows : int
    clusters : list of ndarray, each shape (n_rows,)
        The rows' codes in each way of clustering. The list is empty if each row is a unit.
    frequencies : ndarray, shape (n_units,), or None
        The number of independent units that each stands for.
    use_correction : bool
        Whether to multiply the covariance from G units by G / (G - 1).
    """

    n_rows: int
    clusters: list[Array] = field(default_factory=list)
    frequencies: Array | None = None
    use_correction: bool = False

    @classmethod
    def of_subjects(
        cls, n_rows: int, subjects: Array | None, frequency_weights: Array | None
    ) -> ClusterSample:
        """Independent subjects, or without those, independent rows.

        A frequency weight repeats its subject. If it changes within a subject, it can only repeat
        its row there; ``design.sampling`` refuses that for weights that were declared frequencies.
        """
        if subjects is None:
            return cls(n_rows, [], frequency_weights)
        if frequency_weights is None or not is_nested(subjects, frequency_weights):
            return cls(n_rows, [subjects])
        return cls(n_rows, [subjects], one_value_by_group(frequency_weights, subjects))

    @property
    def n_clusters(self) -> list[int]:
        if self.clusters and self.frequencies is not None:
            return [int(self.frequencies.sum())]
        return [int(codes.max()) + 1 for codes in self.clusters]

    @property
    def n_units(self) -> int:
        """The number of independent units; with two ways of clustering, the smaller number."""
        if self.frequencies is not None:
            return int(self.frequencies.sum())
        return min(self.n_clusters, default=self.n_rows)

    @property
    def most_constraints(self) -> float:
        """With as many as there are units, a score statistic is that number whatever the data.

        Two ways of clustering have no such simple limit.
        """
        return np.inf if len(self.clusters) == 2 else self.n_units - 1

    @cached_property
    def partitions(self) -> list[Partition]:
        if len(self.clusters) == 2:
            ways = [*self.clusters, intersection(self.clusters)]
            return [
                Partition(codes, sign * correction(int(codes.max()) + 1, self.use_correction))
                for sign, codes in zip(INCLUSION_EXCLUSION, ways)
            ]

        codes = self.clusters[0] if self.clusters else None
        factor = correction(self.n_units, self.use_correction)
        if self.frequencies is None:
            return [Partition(codes, factor)]
        return [Partition(codes, factor / self.frequencies)]

    def reordered(self, order: Array) -> ClusterSample:
        if self.clusters:
            return replace(self, clusters=[codes[order] for codes in self.clusters])
        if self.frequencies is not None:
            return replace(self, frequencies=self.frequencies[order])
        return self

    def visible_proportions(self, groups: Array, weights: Array) -> Array:
        proportions = np.ones(int(groups.max()) + 1)
        if self.frequencies is None:  # otherwise one subject stands for several
            for codes in self.clusters:
                proportions = np.minimum(proportions, visible_in_units(codes, groups, weights))
        return proportions

    def with_correction(self) -> ClusterSample:
        return replace(self, use_correction=True)

    def checked_variances(self, variances: Array) -> Array:
        return (
            without_negative_variances(variances) if len(self.clusters) == 2 else variances.clip(0)
        )


def without_negative_variances(variances: Array) -> Array:
    """NaN, with a warning, for the variances that two ways of clustering have made negative."""
    is_negative = variances < 0
    if is_negative.any():
        warn(
            "Some standard errors are NaN, because their two-way clustered variance is negative, "
            "as can happen with few clusters. Cluster by one variable.",
            InferenceWarning,
        )
    return np.where(is_negative, np.nan, variances)


def correction(n_units: int, use_correction: bool) -> float:
    """G / (G - 1) if it is asked for, and otherwise 1. One unit has no variance, and gives NaN."""
    if not use_correction:
        return 1.0
    return n_units / (n_units - 1) if n_units > 1 else np.nan


def require_two_clusters(n_clusters: int, label: str) -> None:
    """Refuse a single cluster, whose total influence is zero."""
    if n_clusters < 2:
        raise DataError(
            f"{label!r} forms only one cluster, and clustered standard errors need two or more. "
            "Cluster by a finer variable."
        )


def few_clusters_warning(n_clusters: int, remedy: str) -> str:
    """The text of a warning if the clusters are too few to trust, and otherwise ""."""
    if n_clusters >= _ENOUGH_CLUSTERS:
        return ""
    return (
        f"With only {n_clusters} clusters, clustered standard errors tend to be too small, and "
        f"tests reject too often. {remedy}"
    )


def intersection(clusters: list[Array]) -> Array:
    """For each row, a code for its combination of clusters in all ways of clustering."""
    codes = clusters[0]
    for other_codes in clusters[1:]:
        n_other_clusters = int(other_codes.max()) + 1
        _, codes = unique_and_ranks(codes * n_other_clusters + other_codes)
    return codes


def independent_units(codings: list[Array], n_rows: int) -> Array:
    """Each row's smallest independent unit, as a code of shape (n_rows,).

    Rows are in one unit if they have the same code in any of the ``codings``, or are linked by a
    chain of such rows. Without codings, each row is a unit.
    """
    if not codings:
        return np.arange(n_rows)

    units = codings[0]
    for codes in codings[1:]:
        # A graph with a node for each unit so far and for each code, and an edge for each row.
        n_units = int(units.max()) + 1
        n_nodes = n_units + int(codes.max()) + 1
        edges = (units, codes + n_units)
        graph = sparse.coo_array((np.ones(n_rows), edges), shape=(n_nodes, n_nodes))
        _, component_of_node = connected_components(graph, directed=False)
        units = component_of_node[units].astype(np.intp)
    return units
