"""Where the likelihood's rows are. Here, in memory; ``partitions`` has them on Dask."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from coxformula.cox.block import CoxRows
from coxformula.inference.likelihood import Meat
from coxformula.inference.sandwich import meats_of
from coxformula.numerics.arrays import Array, column_summary
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import Events, event_risk_sets

_CACHED_CELLS = 500_000  # sums by time that stay in cache, wherever the rows send them


class CoxData:
    events: Events
    tied: Array  # the times that get Efron's correction
    centre: Array
    low: Array
    high: Array
    last_time: Array  # of each stratum

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum over all blocks of ``function(block, *args)``."""
        raise NotImplementedError

    def meats(self, clustered: bool, *args: Any) -> list[Meat]:
        """The meats of ``CoxRows.score_rows(*args)``."""
        raise NotImplementedError


def efron_times(events: Events, ties: str) -> Array:
    return np.flatnonzero(events.count > 1) if ties == "efron" else np.zeros(0, dtype=np.intp)


def last_times(sample: Sample) -> Array:
    if sample.strata is None:
        return np.array([sample.stop.max(initial=-np.inf)])
    last = np.full(sample.n_strata, -np.inf)
    np.maximum.at(last, sample.strata, sample.stop)
    return last


class DataInMemory(CoxData):
    def __init__(self, sample: Sample, ties: str, time_tol: float) -> None:
        self.sample = sample
        self.events, sets = event_risk_sets(sample, time_tol)
        self.tied = efron_times(self.events, ties)
        total, self.low, self.high = column_summary(sample.exog)
        self.centre = total / len(sample)
        is_large = len(self.events.grid) * sample.exog.shape[1] > _CACHED_CELLS
        self.block = CoxRows(sample, sets, self.centre, self.tied, sets.fast_order(is_large))

    @property
    def last_time(self) -> Array:  # type: ignore[override]
        return last_times(self.sample)

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(self.block, *args)

    def meats(self, clustered: bool, *args: Any) -> list[Meat]:
        order = self.block.order
        clusters = [codes if order is None else codes[order] for codes in self.sample.clusters]
        return meats_of(self.block.score_rows(*args), clusters if clustered else [])
