"""The rows on which a row-wise likelihood works: all of them in memory, or a part of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coxformula.common.types import Array
from coxformula.design.frame import ModelFrame
from coxformula.numerics.arrays import subtract_row
from coxformula.risksets.sample import Sample
from coxformula.risksets.sample_summary import SampleSummary


@dataclass(frozen=True, eq=False)
class RowData:
    """Rows with their centred covariates.

    Attributes
    ----------
    sample : Sample
        The rows in memory. Where the data are in partitions, these are only a subsample.
    exog : ndarray, shape (n_rows, n_columns)
        The sample's covariates, less ``centre``.
    sample_summary : SampleSummary
        Of all the data, even where this is a part.
    partitions : ModelFrame or None
        The data on Dask, over which sums then run.
    event_weight, n_events
        Of the rows over which sums run. ``n_events`` is at least 1, as it serves as a divisor.
    """

    sample: Sample
    exog: Array
    centre: Array
    sample_summary: SampleSummary
    partitions: ModelFrame | None
    event_weight: float
    n_events: int

    @classmethod
    def of(cls, frame: ModelFrame, sample_summary: SampleSummary, centre: Array) -> RowData:
        sample = sample_summary.subsample if frame.is_partitioned else frame.rows_in_memory()
        return cls(
            sample=sample,
            exog=subtract_row(sample.exog, centre),
            centre=centre,
            sample_summary=sample_summary,
            partitions=frame if frame.is_partitioned else None,
            event_weight=sample_summary.event_weight,
            n_events=max(sample_summary.n_events, 1),
        )

    def part(self, sample: Sample) -> RowData:
        """Some of the rows, in memory, with the same centre."""
        return replace(
            self,
            sample=sample,
            exog=subtract_row(sample.exog, self.centre),
            partitions=None,
            event_weight=float(sample.case_weights() @ sample.event),
            n_events=max(int(sample.event.sum()), 1),
        )

    def stub_for_workers(self) -> RowData:
        """One row, which stands for the data in what is sent to Dask's workers."""
        one_row = self.sample.take(np.arange(1))
        return replace(
            self.part(one_row), sample_summary=replace(self.sample_summary, subsample=one_row)
        )
