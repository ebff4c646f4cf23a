"""The sampling design of a Dask frame, which sums the squares of scores one partition at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coxformula.common.types import Array
from coxformula.distributed.shuffles import SumOfSquares, cluster_sum_of_squares
from coxformula.distributed.tasks import Job
from coxformula.risksets.sample import Sample
from coxformula.sampling.clusters import INCLUSION_EXCLUSION, ClusterSample, correction
from coxformula.sampling.design import Meat, SamplingDesign

if TYPE_CHECKING:
    from coxformula.distributed.frame import PartitionedFrame


@dataclass(eq=False)
class PartitionedSample(SamplingDesign):
    """Independent rows or clusters, as in ``ClusterSample``, whose rows are not in memory."""

    frame: PartitionedFrame
    is_clustered: bool
    has_frequency_weights: bool
    use_correction: bool

    def meat_in_partitions(self, width: int, scores: Callable[..., Array], *args: object) -> Meat:
        job = Job(scores, args)
        if not self.is_clustered:
            sums = [self.frame.sum_over_partitions(_sum_over_rows, job, self.has_frequency_weights)]
            return Meat(self._combined(sums), n_clusters=[])

        design = self.frame.design
        ways = [[cluster] for cluster in design.formula.clusters]
        if len(ways) == 2:
            ways.append(design.formula.clusters)  # their cells
        sums = [
            cluster_sum_of_squares(design, self.frame.partitions, way, scores=job, n_params=width)
            for way in ways
        ]
        return Meat(self._combined(sums), n_clusters=[total.n_units for total in sums[:2]])

    def _combined(self, sums: list[SumOfSquares]) -> Array:
        terms = [
            sign * correction(total.n_units, self.use_correction) * total.matrix
            for sign, total in zip(INCLUSION_EXCLUSION, sums)
        ]
        return np.asarray(np.sum(terms, axis=0))


def _sum_over_rows(sample: Sample, scores: Job, has_frequency_weights: bool) -> SumOfSquares:
    rows = ClusterSample(len(sample), frequencies=sample.weights if has_frequency_weights else None)
    return SumOfSquares(rows.covariance(scores.run(sample)), rows.n_units)
