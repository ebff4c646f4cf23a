"""Designs in which a variance comes from *replicates*: the same rows under other weights.

Replicate r multiplies the weight of unit g by m[r, g], and gives the estimate b[r]. Then

    V = sum over r of c[r] (b[r] - b)(b[r] - b)',

where b is the mean of the replicates if they are *centred*, and else the full sample's estimate.

                        m[r, g]                             c[r]            centred
    jackknife           0 for unit r; else G / (G - 1)      (G - 1) / G     no
    bootstrap           how often unit g was drawn          1 / (R - 1)     yes

This jackknife is the CV3 of MacKinnon, Nielsen and Webb (2023). A model is fitted again to each
replicate. For a statistic that is not, b[r] - b is the sum of (m[r, g] - 1) times the influence.
The jackknife's G / (G - 1) matters only there: its refits keep the weights that the rows have.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.numerics.arrays import concatenated_ranges
from coxformula.numerics.groups import is_nested
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.risksets.sample import Sample
from coxformula.sampling.clusters import ClusterSample
from coxformula.sampling.design import Deviations, SamplingDesign, group_totals

if TYPE_CHECKING:
    from coxformula.sampling.survey import StratifiedSample

_NEGLIGIBLE_WEIGHT = 1e-10  # R's, as a multiple of the row's own


class Replicates(SamplingDesign):
    """A design of replicates. A subclass supplies ``multipliers``.

    Attributes
    ----------
    units : ndarray of int, shape (n_rows,), or None
        Each row's unit. None if each row is one.
    factors : ndarray, shape (n_replicates,)
        c.
    is_centred : bool
    """

    units: Array | None
    factors: Array
    is_centred: bool

    def multipliers(self) -> Iterator[Array]:
        """m of each replicate in turn, shape (n_units,). Every call gives the same ones."""
        raise NotImplementedError

    def samples(self, sample: Sample, keeps_ties: bool) -> Iterator[Sample]:
        """The rows of each replicate in turn, with its weights.

        With ``keeps_ties``, an event of weight 0 still counts among the events that are tied with
        it, as in R's ``survey``. That matters only to Efron's method.
        """
        sample = sample.without_labels_and_design()
        for multipliers in self.multipliers():
            by_row = self._by_row(multipliers)
            if keeps_ties:
                remaining_times = sample.stop[sample.event & (by_row > 0)]
                is_tied = sample.event & np.isin(sample.stop, remaining_times)
                by_row = np.where(is_tied & (by_row == 0), _NEGLIGIBLE_WEIGHT, by_row)
            yield _reweighted(sample, by_row)

    def _by_row(self, values: Array) -> Array:
        return values if self.units is None else values[self.units]

    def changes(self, influence: Array) -> Array:
        """Each b[r] - b to the first order, shape (n_replicates, n_estimates)."""
        totals = influence if self.units is None else group_totals(influence, self.units)
        return np.array([(multipliers - 1) @ totals for multipliers in self.multipliers()])

    def deviations_of(self, changes: Array) -> Deviations:
        """The deviations of replicates whose estimates differ by ``changes`` from the sample's."""
        if self.is_centred:
            changes = changes - changes[self.factors > 0].mean(axis=0)
        return Deviations(changes, self.factors)

    def deviations(self, influence: Array) -> Deviations:
        return self.deviations_of(self.changes(influence))


class Jackknife(Replicates):
    """Leave out one cluster, subject or row at a time.

    A unit with the frequency weight f loses one of its copies, in f replicates that are all alike.
    """

    def __init__(self, design: ClusterSample) -> None:
        self.design = design
        self.units = design.clusters[0] if design.clusters else None
        self.is_centred = False

        frequencies = design.frequencies
        self.frequencies = np.ones(design.n_units) if frequencies is None else frequencies
        self.factors = self.frequencies * (design.n_units - 1) / design.n_units
        _check_number_of_refits(len(self.factors))

    @property
    def df(self) -> float:
        return self.design.n_units - 1

    @property
    def n_clusters(self) -> list[int]:
        return self.design.n_clusters

    def _proportions_kept(self) -> Iterator[Array]:
        for unit, frequency in enumerate(self.frequencies):
            kept = np.ones(len(self.frequencies))
            kept[unit] = (frequency - 1) / frequency
            yield kept

    def multipliers(self) -> Iterator[Array]:
        n_units = self.design.n_units
        for kept in self._proportions_kept():
            yield kept * n_units / (n_units - 1)

    def samples(self, sample: Sample, keeps_ties: bool) -> Iterator[Sample]:
        """The other rows keep their weights, whose scale matters to a frailty or to exact ties."""
        sample = sample.without_labels_and_design()
        for kept in self._proportions_kept():
            by_row = self._by_row(kept)
            if self.design.frequencies is None:
                yield sample.take(np.flatnonzero(by_row))
            else:
                yield _with_frequencies(sample, np.rint(sample.case_weights() * by_row))


class StratifiedJackknife(Replicates):
    """Leave out one PSU at a time, and raise the n - 1 others of its stratum by n / (n - 1).

    That is the survey literature's JKn, with c = (1 - f)(n - 1) / n. The PSUs of a stratum that
    have no row in use all give the same replicate.
    """

    def __init__(self, design: StratifiedSample) -> None:
        if design.is_lonely.any() and design.survey.lonely_psu == "adjust":
            raise ValueError(
                "The jackknife cannot leave out the only primary sampling unit of a stratum, as "
                "lonely_psu='adjust' would need. Leave out cov_type, or choose 'average'."
            )
        self.design = design
        self.units = design.psus
        self.is_centred = False

        n = design.survey.n_psus
        n_in_use = np.bincount(design.stratum_of_psu, minlength=len(n))
        # There is a replicate for each PSU in use. Then each stratum with empty PSUs has one more,
        # which drops no row, and counts once for each of them.
        with_empty_psus = np.flatnonzero((n_in_use > 0) & (n_in_use < n))
        strata = np.append(design.stratum_of_psu, with_empty_psus)
        n_alike = np.append(np.ones(len(design.stratum_of_psu)), (n - n_in_use)[with_empty_psus])
        factors = n_alike * (design.stratum_factors() * (n - 1) / n)[strata]

        # A number past the last PSU stands for an empty one.
        self._left_out = np.flatnonzero(factors > 0)
        self._strata = strata[self._left_out]
        self.factors = factors[self._left_out]
        _check_number_of_refits(len(self.factors))

    @property
    def df(self) -> float:
        return self.design.df

    @property
    def n_clusters(self) -> list[int]:
        return self.design.n_clusters

    def multipliers(self) -> Iterator[Array]:
        stratum_of_psu = self.design.stratum_of_psu
        psus = np.arange(len(stratum_of_psu))
        for left_out, stratum in zip(self._left_out, self._strata):
            n = self.design.survey.n_psus[stratum]
            multipliers = np.where(stratum_of_psu == stratum, n / (n - 1), 1.0)
            yield np.where(psus == left_out, 0.0, multipliers)


class Bootstrap(Replicates):
    """Draw as many clusters, subjects or rows as there are, with replacement.

    Parameters
    ----------
    design : ClusterSample
    random_state : dict
        The state of NumPy's bit generator before the first draw. From it, the same resamples can be
        drawn again at any time, and need not be kept.
    is_usable : ndarray of bool, shape (n_resamples,)
        The resamples to keep, of all that are drawn.
    """

    def __init__(
        self, design: ClusterSample, random_state: Mapping[str, Any], is_usable: Array
    ) -> None:
        self.design = design
        self.random_state = random_state
        self.is_usable = is_usable
        self.units = design.clusters[0] if design.clusters else None
        self.is_centred = True

        n_replicates = int(is_usable.sum())
        self.factors = np.full(n_replicates, 1 / max(n_replicates - 1, 1))

    @property
    def n_clusters(self) -> list[int]:
        return self.design.n_clusters

    def draw_counts(self, rng: np.random.Generator) -> Iterator[Array]:
        """How often each unit, or any of its copies, is drawn in each of all the resamples."""
        n_units = self.design.n_units
        frequencies = self.design.frequencies
        for _ in self.is_usable:
            if frequencies is None:
                yield np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)
            else:
                yield rng.multinomial(n_units, frequencies / n_units)

    def _counts(self) -> Iterator[Array]:
        bit_generator = getattr(np.random, self.random_state["bit_generator"])()
        bit_generator.state = copy.deepcopy(self.random_state)
        return compress(self.draw_counts(np.random.Generator(bit_generator)), self.is_usable)

    def multipliers(self) -> Iterator[Array]:
        frequencies = self.design.frequencies
        for counts in self._counts():
            yield counts if frequencies is None else counts / frequencies

    def samples(self, sample: Sample, keeps_ties: bool) -> Iterator[Sample]:
        sample = sample.without_labels_and_design()
        if self.design.frequencies is not None:
            for counts in self._counts():
                yield _with_frequencies(sample, self._by_row(counts))
        elif self.units is None:
            for counts in self._counts():
                yield sample.take(np.repeat(np.arange(len(sample)), counts))
        else:
            yield from _with_units_repeated(sample, self.units, self._counts())


def _check_number_of_refits(n_refits: int) -> None:
    check_size(
        "resamples",
        n_refits,
        "Refits of the jackknife",
        "With so many units it agrees with the default robust covariance, so use that.",
    )


def _reweighted(sample: Sample, multipliers: Array) -> Sample:
    reweighted = replace(sample, weights=sample.case_weights() * multipliers)
    return reweighted.take(np.flatnonzero(multipliers))


def _with_frequencies(sample: Sample, frequencies: Array) -> Sample:
    return replace(sample, weights=frequencies.astype(float)).take(np.flatnonzero(frequencies))


def _with_units_repeated(
    sample: Sample, units: Array, all_counts: Iterator[Array]
) -> Iterator[Sample]:
    """A unit that is drawn twice is two units, with separate subjects and groups."""
    rows_by_unit = np.argsort(units, kind="stable")
    sizes = np.bincount(units)
    unit_starts = sizes.cumsum() - sizes
    n_units = len(sizes)
    nested_terms = [term for term, groups in enumerate(sample.groups) if is_nested(groups, units)]

    for counts in all_counts:
        draws = np.repeat(np.arange(n_units), counts)
        resample = sample.take(rows_by_unit[concatenated_ranges(unit_starts[draws], sizes[draws])])

        # Adding this to a code makes the codes of different draws distinct.
        draw_offset = np.repeat(np.arange(n_units) * len(sample), sizes[draws])
        groups = list(resample.groups)
        for term in nested_terms:
            _, groups[term] = unique_and_ranks(groups[term] + draw_offset)
        subjects = resample.subjects
        if subjects is not None:
            _, subjects = unique_and_ranks(subjects + draw_offset)
        yield replace(resample, groups=groups, subjects=subjects)
