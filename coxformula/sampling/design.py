"""The sampling design, which turns influence values into a covariance.

A row's *influence* on an estimate is the derivative of the estimate in the logarithm of the row's
weight. It does not depend on the scale of the weights. Every design gives the covariance the form

    V = sum over s of c[s] d[s] d[s]',

for some *deviations* d[s] that are linear in the influence values, and their *factors* c[s]:

    design                  d[s]                                    c[s]
    independent rows        a row's influence                       1
    frequency weights       a row's or a subject's influence        1 / its weight
    clusters                a cluster's total influence             1, or G / (G - 1)
    two ways of clustering  that of each way, and of their cells    1, 1 and -1
    a survey                that of each PSU, and of each stratum   see ``survey``
    replicates              the change under a replicate's weights  see ``replicates``
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import bin_sums, gram
from coxformula.numerics.ranking import unique_and_ranks

if TYPE_CHECKING:
    from coxformula.sampling.running import RunningInfluence

_LEAST_VISIBLE = 0.2  # as when one unit has about 90% of a group's weight


class Deviations(NamedTuple):
    """The terms of the sum at the top of this module.

    Attributes
    ----------
    values : ndarray, shape (n_terms, n_estimates)
        d.
    factors : float or ndarray of shape (n_terms,)
        c.
    """

    values: Array
    factors: Array | float

    def covariance(self) -> Array:
        """Shape (n_estimates, n_estimates)."""
        if isinstance(self.factors, np.ndarray):
            return gram(self.values, self.factors)
        return self.factors * (self.values.T @ self.values)

    def variances(self) -> Array:
        """The diagonal of the covariance, shape (n_estimates,)."""
        return np.einsum("s,si,si->i", self.each_factor(), self.values, self.values)

    def covariance_with(self, other: Deviations) -> Array:
        """The covariance with other estimates, shape (n_estimates, n_other_estimates)."""
        return np.asarray(self.values.T @ (other.values * self.each_factor()[:, None]))

    def each_factor(self) -> Array:
        return np.broadcast_to(self.factors, len(self.values))


class Meat(NamedTuple):
    """The covariance of a total score, which is the middle of a sandwich covariance."""

    matrix: Array  # (n_params, n_params)
    n_clusters: list[int]  # in each way of clustering; none for independent rows


class SamplingDesign:
    """How the rows were drawn. Influence values have the shape (n_rows, n_estimates)."""

    @property
    def df(self) -> float:
        """The degrees of freedom of t for intervals and tests; infinite for the normal."""
        return np.inf

    @property
    def most_constraints(self) -> float:
        """The most constraints that one test can have."""
        return self.df

    @property
    def n_clusters(self) -> list[int]:
        """The number of clusters in each way of clustering; none if the rows are the units."""
        return []

    def deviations(self, influence: Array) -> Deviations:
        raise NotImplementedError

    def running_variances(self, influence: RunningInfluence) -> Array:
        """The variances of some curves at all their positions, shape (n_positions, n_states)."""
        raise NotImplementedError

    def reordered(self, order: Array) -> SamplingDesign:
        """The design of the same rows in another order."""
        raise NotImplementedError

    def visible_proportions(self, groups: Array, weights: Array) -> Array:
        """For each code of ``groups``, the proportion of its mean's variance that the design shows.

        The rows' influence on an estimate that rests on one group alone adds up to zero. So if its
        units have the proportions h of the group's weight, they show only 1 - sum of h^2.
        """
        raise NotImplementedError

    def is_within_one_unit(self, groups: Array, weights: Array) -> Array:
        """For each code of ``groups``, whether nearly all its weight is in one cluster or PSU."""
        with np.errstate(invalid="ignore"):  # a group without weight is NaN, and does not count
            is_hidden = self.visible_proportions(groups, weights) < _LEAST_VISIBLE
        return is_hidden & (np.bincount(groups, weights) > 0)

    def with_correction(self) -> SamplingDesign:
        """The design with the factor G / (G - 1) for its G units, unless it has one of its own."""
        return self

    def covariance(self, influence: Array) -> Array:
        """The covariance of the estimates, shape (n_estimates, n_estimates)."""
        return self.deviations(influence).covariance()

    def standard_error(self, influence: Array) -> float:
        """That of one estimate, from influence values of shape (n_rows,)."""
        (variance,) = self.checked_variances(self.covariance(influence[:, None])[0])
        return float(np.sqrt(variance))

    def checked_variances(self, variances: Array) -> Array:
        """The variances, with 0 for those that rounding has made negative."""
        return np.maximum(variances, 0)

    def meat(self, scores: Array) -> Meat:
        """The covariance of the sum of the rows' weighted scores."""
        return Meat(self.covariance(scores), self.n_clusters)

    def meat_in_partitions(self, width: int, scores: Callable[..., Array], *args: object) -> Meat:
        """For a Dask frame: the `meat` of ``scores(sample, *args)``, of ``width`` columns."""
        raise NotImplementedError


def df_of(sampling: SamplingDesign | None) -> float:
    """The degrees of freedom of t under a design; infinite for a model-based variance."""
    return np.inf if sampling is None else sampling.df


class Partition(NamedTuple):
    """A division of the rows into groups, each of whose total influence is a deviation.

    Attributes
    ----------
    codes : ndarray of int, shape (n_rows,), or None
        Each row's group. None if each row is one.
    factors : float or ndarray of shape (n_groups,)
    """

    codes: Array | None
    factors: Array | float

    def deviations(self, influence: Array) -> Deviations:
        if self.codes is None:
            return Deviations(influence, self.factors)
        is_by_group = isinstance(self.factors, np.ndarray)
        n_groups = np.size(self.factors) if is_by_group else None
        return Deviations(group_totals(influence, self.codes, n_groups), self.factors)


class LinearizedDesign(SamplingDesign):
    """A design whose deviations are totals over groups of rows: the infinitesimal jackknife."""

    @cached_property
    def partitions(self) -> list[Partition]:
        raise NotImplementedError

    def deviations(self, influence: Array) -> Deviations:
        parts = [partition.deviations(influence) for partition in self.partitions]
        if len(parts) == 1:
            return parts[0]
        return Deviations(
            values=np.vstack([part.values for part in parts]),
            factors=np.concatenate([part.each_factor() for part in parts]),
        )

    def covariance(self, influence: Array) -> Array:
        parts = [partition.deviations(influence).covariance() for partition in self.partitions]
        return np.asarray(np.sum(parts, axis=0))

    def running_variances(self, influence: RunningInfluence) -> Array:
        parts = [influence.sum_of_squares(partition) for partition in self.partitions]
        return np.asarray(np.sum(parts, axis=0))

    def deviations_by_row(self, influence: Array) -> Array:
        """L: for each row, the sum of c d over its groups. It has the shape of ``influence``.

        Another estimate, with the influence a, has the covariance a' L with these ones.
        """
        by_row = np.zeros(influence.shape)
        for partition in self.partitions:
            deviations = partition.deviations(influence)
            by_group = deviations.values * deviations.each_factor()[:, None]
            by_row += by_group if partition.codes is None else by_group[partition.codes]
        return by_row


def visible_in_units(units: Array, groups: Array, weights: Array) -> Array:
    """`SamplingDesign.visible_proportions`, where ``units`` has each row's cluster or PSU."""
    n_units = int(units.max()) + 1
    cells, cell_of_row = unique_and_ranks(groups * n_units + units)
    group_of_cell = cells // n_units
    proportions = np.bincount(cell_of_row, weights) / np.bincount(groups, weights)[group_of_cell]
    return 1 - np.bincount(group_of_cell, proportions**2)


def group_totals(values: Array, codes: Array, n_groups: int | None = None) -> Array:
    """The sum of the rows' values in each group, shape (n_groups, n_columns)."""
    if n_groups is None:
        n_groups = int(codes.max()) + 1
    return bin_sums(codes, n_groups, np.ones(len(values)), values)
