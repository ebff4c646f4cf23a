"""Complex surveys: strata of primary sampling units (PSUs), or the survey's replicate weights.

Stratum h has n[h] PSUs in the sample, which are the fraction f[h] of those in the population. With
z[h, i] the total influence of its PSU i, and Z[h] the sum of those (Binder 1992),

    V = sum over h of c[h] * sum over i of (z[h, i] - Z[h] / n[h])(z[h, i] - Z[h] / n[h])'
      = sum over h and i of c[h] z[h, i] z[h, i]'  -  sum over h of (c[h] / n[h]) Z[h] Z[h]',

where c[h] = (1 - f[h]) n[h] / (n[h] - 1).

The second form needs nothing of the PSUs without a row in use. They count only in n, which is that
of the whole survey. So a subpopulation, and a sample with missing values, get the right variance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values
from coxformula.common.types import Array
from coxformula.exceptions import DataError
from coxformula.numerics.arrays import bin_sums, chunks
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.risksets.sample import Sample
from coxformula.sampling.design import LinearizedDesign, Partition, visible_in_units
from coxformula.sampling.replicates import Replicates
from coxformula.sampling.running import RunningInfluence
from coxformula.storage import storable

LONELY_PSU_RULES = ("raise", "remove", "adjust", "average")

_RANK_TOLERANCE = 1e-5  # R's, for the singular values of the replicate weights
_CELLS_PER_BLOCK = 4_000_000


@storable("survey strata")
@dataclass(eq=False)
class SurveyStrata:
    """The strata of a whole survey, before any row is left out.

    Attributes
    ----------
    labels : Index, shape (n_strata,)
    n_psus, sampling_fractions : ndarray, shape (n_strata,)
        n and f.
    lonely_psu : {"raise", "remove", "adjust", "average"}
        What to do with a stratum of one PSU.
    """

    labels: pd.Index
    n_psus: Array
    sampling_fractions: Array
    lonely_psu: str

    def design_of(self, sample: Sample) -> StratifiedSample:
        """The design of the rows in use."""
        assert sample.psus is not None and sample.survey_strata is not None
        _, psus = unique_and_ranks(sample.psus)
        return StratifiedSample(self, psus, sample.survey_strata)


@storable("stratified sample")
@dataclass(eq=False)
class StratifiedSample(LinearizedDesign):
    """PSUs that were drawn independently within strata.

    Attributes
    ----------
    survey : SurveyStrata
    psus, strata : ndarray of int, shape (n_rows,)
        Each row's PSU, numbered among those in use; and its stratum.
    """

    survey: SurveyStrata
    psus: Array
    strata: Array

    def __post_init__(self) -> None:
        survey = self.survey
        self.stratum_of_psu = np.empty(int(self.psus.max()) + 1, dtype=np.intp)
        self.stratum_of_psu[self.psus] = self.strata
        self.is_in_use = np.bincount(self.stratum_of_psu, minlength=len(survey.n_psus)) > 0
        # A PSU that was certain to be drawn has no variance, and needs no partner.
        self.is_lonely = self.is_in_use & (survey.n_psus == 1) & (survey.sampling_fractions < 1)
        self._check_lonely_psus()

    def _check_lonely_psus(self) -> None:
        if self.is_lonely.any() and self.survey.lonely_psu == "raise":
            raise DataError(
                f"The survey's stratum {format_values(self.survey.labels[self.is_lonely])} has "
                "only one primary sampling unit, and so no variance. Merge it with a similar "
                "stratum, or pass lonely_psu='adjust', 'average' or 'remove' to SurveyDesign. To "
                "analyse a subpopulation, keep all rows in the data and select it with subset=."
            )
        if self.df < 1:
            raise DataError(
                "No stratum of the survey has rows in use in two primary sampling units, so no "
                "degree of freedom is left for standard errors. Use a larger subpopulation, or "
                "merge some strata."
            )

    @property
    def df(self) -> float:
        """The PSUs less the strata, of those that have a row in use."""
        return len(self.stratum_of_psu) - int(self.is_in_use.sum())

    @property
    def n_clusters(self) -> list[int]:
        n_psus = len(self.stratum_of_psu)
        return [n_psus] if n_psus < len(self.psus) else []

    def stratum_factors(self) -> Array:
        """What multiplies each stratum's part of the variance: 1 - f, and the lonely PSUs' rule."""
        factors = 1 - self.survey.sampling_fractions
        if self.survey.lonely_psu == "adjust":
            return factors
        factors[self.is_lonely] = 0
        if self.survey.lonely_psu == "average":
            n_strata = self.is_in_use.sum()
            factors *= n_strata / (n_strata - self.is_lonely.sum())
        return factors

    @cached_property
    def partitions(self) -> list[Partition]:
        n = self.survey.n_psus
        is_single = n == 1
        of_psu = self.stratum_factors() * np.where(is_single, 1, n / np.maximum(n - 1, 1))  # c
        # A lonely PSU is measured from 0, the mean influence of all rows, and not from itself.
        of_stratum_total = np.where(is_single, 0, of_psu / n)
        return [
            Partition(self.psus, of_psu[self.stratum_of_psu]),
            Partition(self.strata, -of_stratum_total),
        ]

    def visible_proportions(self, groups: Array, weights: Array) -> Array:
        return visible_in_units(self.psus, groups, weights)

    def reordered(self, order: Array) -> StratifiedSample:
        return replace(self, psus=self.psus[order], strata=self.strata[order])


@storable("replicate scheme")
@dataclass(eq=False)
class ReplicateScheme:
    """How a survey's replicates make a variance: V = sum of c[r] (b[r] - b)(b[r] - b)'.

    Attributes
    ----------
    factors : ndarray, shape (n_replicates,)
        c, which is R's ``scale * rscales``.
    mse : bool
        Whether b is the estimate from the full sample, or else the mean of the replicates.
    """

    factors: Array
    mse: bool

    def design_of(self, sample: Sample) -> ReplicateWeights:
        """The design of the rows in use."""
        assert sample.replicate_multipliers is not None
        return ReplicateWeights(self, sample.replicate_multipliers)


@storable("replicate weights")
@dataclass(eq=False)
class ReplicateWeights(Replicates):
    """The replicates that came with a survey.

    Attributes
    ----------
    scheme : ReplicateScheme
    table : ndarray, shape (n_rows, n_replicates)
        Each replicate's weight over the row's own.
    """

    scheme: ReplicateScheme
    table: Array

    def __post_init__(self) -> None:
        self.units = None
        self.factors = self.scheme.factors
        self.is_centred = not self.scheme.mse

    @cached_property
    def df(self) -> float:
        """The rank of the replicate weights, less 1."""
        squared_singular_values = np.linalg.eigvalsh(self.table.T @ self.table)
        smallest = _RANK_TOLERANCE**2 * squared_singular_values.max()
        rank = int(np.sum(squared_singular_values > smallest))
        if rank < 2:
            raise DataError(
                "The replicate weights are all proportional to each other in the rows in use, so "
                "they show no variance. Check the columns in replicates=."
            )
        return rank - 1

    def multipliers(self) -> Iterator[Array]:
        yield from self.table.T

    def changes(self, influence: Array) -> Array:
        return np.asarray(self.table.T @ influence - influence.sum(axis=0))

    def _centre(self) -> Array | float:
        """What each row's multipliers are measured from: their mean, or 1."""
        if not self.is_centred:
            return 1.0
        return np.asarray(self.table[:, self.factors > 0].mean(axis=1, keepdims=True))

    def running_variances(self, influence: RunningInfluence) -> Array:
        centre = self._centre()
        variances = 0
        for block in chunks(len(self.factors), len(self.table), _CELLS_PER_BLOCK):
            deviations = influence.totals(self.table[:, block] - centre)
            variances += np.einsum("r,krs->ks", self.factors[block], deviations**2)
        return np.asarray(variances)

    def visible_proportions(self, groups: Array, weights: Array) -> Array:
        """The rows of a PSU have nearly the same multiplier in every replicate.

        So this is the part of the multipliers' variance that is within the group.
        """
        totals = np.bincount(groups, weights)
        proportions = weights / totals[groups]
        changes = self.table - self._centre()
        squares = np.einsum("ir,ir,r->i", changes, changes, self.factors)
        mean_square = np.bincount(groups, proportions * squares)
        square_of_mean = bin_sums(groups, len(totals), proportions, changes) ** 2 @ self.factors
        return np.asarray(1 - square_of_mean / mean_square)

    def reordered(self, order: Array) -> ReplicateWeights:
        return replace(self, table=self.table[order])
