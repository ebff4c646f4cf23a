"""What a likelihood must know of all rows before it is first evaluated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import column_summary
from coxformula.risksets.sample import Sample

SUBSAMPLE_ROWS = 20_000  # a subsample has fewer than twice as many


@dataclass
class SampleSummary:
    """A small summary of a sample. The summaries of partitions add up to that of the whole.

    Attributes
    ----------
    column_sums, column_minima, column_maxima : ndarray, shape (n_columns,)
        The unweighted sum, the minimum and the maximum of each covariate. The covariates of a cure
        fraction follow the others.
    event_weight : float
        The total weight of the rows that end in an event.
    n_events : int
        The number of those rows.
    max_abs_time : float
        The largest absolute value of a row's stop.
    subsample : Sample
        Evenly spaced rows, from which to find starting values.
    """

    column_sums: Array
    column_minima: Array
    column_maxima: Array
    event_weight: float
    n_events: int
    max_abs_time: float
    subsample: Sample

    @classmethod
    def of(cls, sample: Sample) -> SampleSummary:
        """The summary of rows that are in memory."""
        summaries = [column_summary(sample.exog)]
        if sample.cure_exog is not None:
            summaries.append(column_summary(sample.cure_exog))
        return cls(
            column_sums=np.concatenate([summary.total for summary in summaries]),
            column_minima=np.concatenate([summary.low for summary in summaries]),
            column_maxima=np.concatenate([summary.high for summary in summaries]),
            event_weight=float(sample.case_weights() @ sample.event),
            n_events=int(sample.event.sum()),
            max_abs_time=float(np.abs(sample.stop).max()),
            subsample=_subsample_of(sample),
        )

    def __add__(self, other: SampleSummary) -> SampleSummary:
        return SampleSummary(
            column_sums=self.column_sums + other.column_sums,
            column_minima=np.minimum(self.column_minima, other.column_minima),
            column_maxima=np.maximum(self.column_maxima, other.column_maxima),
            event_weight=self.event_weight + other.event_weight,
            n_events=self.n_events + other.n_events,
            max_abs_time=max(self.max_abs_time, other.max_abs_time),
            subsample=_subsample_of(_join_pilots(self.subsample, other.subsample)),
        )


def _subsample_of(sample: Sample) -> Sample:
    """Evenly spaced rows, without their labels, clusters, groups and subjects."""
    step = max(len(sample) // SUBSAMPLE_ROWS, 1)
    independent_rows = replace(sample, index=None, clusters=[], groups=[], subjects=None)
    return independent_rows.take(np.arange(0, len(sample), step))


def _join_pilots(first: Sample, second: Sample) -> Sample:
    """The rows of one subsample, followed by those of another."""
    second_arrays = second.row_arrays()
    arrays: dict[str, Any] = {}
    for name, values in first.row_arrays().items():
        arrays[name] = np.concatenate([values, second_arrays[name]])
    return replace(first, **arrays)
