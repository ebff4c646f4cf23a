"""What a likelihood must know of all rows before it starts. Outlines of partitions add up."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import column_summary
from coxformula.risksets.sample import Sample

PILOT_ROWS = 20_000


@dataclass
class Outline:
    total: Array  # of each column: the covariates, then those of a cure
    low: Array
    high: Array
    event_weight: float
    n_events: int
    longest: float
    pilot: Sample  # evenly spaced rows, for starting values

    @classmethod
    def of(cls, sample: Sample) -> Outline:
        parts = [
            column_summary(exog) for exog in (sample.exog, sample.cure_exog) if exog is not None
        ]
        total, low, high = map(np.concatenate, zip(*parts))
        weight = float(sample.case_weights() @ sample.event)
        return cls(
            total,
            low,
            high,
            weight,
            int(sample.event.sum()),
            float(np.abs(sample.stop).max()),
            _thinned(sample),
        )

    def __add__(self, other: Outline) -> Outline:
        mine, theirs = vars(self.pilot), vars(other.pilot)
        joined: dict[str, Any] = {
            k: np.concatenate([v, theirs[k]]) for k, v in mine.items() if isinstance(v, np.ndarray)
        }
        return Outline(
            self.total + other.total,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.event_weight + other.event_weight,
            self.n_events + other.n_events,
            max(self.longest, other.longest),
            _thinned(replace(self.pilot, **joined)),
        )


def _thinned(sample: Sample) -> Sample:
    bare = replace(sample, index=None, clusters=[], groups=[], subjects=None)
    return bare.take(np.arange(0, len(sample), max(len(sample) // PILOT_ROWS, 1)))
