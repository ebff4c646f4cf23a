"""Where the likelihood's rows are. Here, in memory; ``partitioned`` has them on disk."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from coxformula.common.types import Array, Sum
from coxformula.cox.risk_sums import CoxRows, HazardIncrements, RiskSetSums
from coxformula.inference.likelihood import Meat
from coxformula.inference.sandwich import meats_of
from coxformula.numerics.arrays import column_summary
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import Events, RiskSets

_CACHED_CELLS = 500_000  # sums by event time that stay in cache, wherever the rows send them


class CoxData:
    events: Events
    tied: Array  # the event times that get Efron's correction
    centre: Array
    low: Array
    high: Array

    def total(self, function: Callable[..., Sum], *args: object) -> Sum:
        """The sum over all parts of ``function(rows, *args)``."""
        raise NotImplementedError

    def risk_set_sums(self, beta: Array) -> RiskSetSums:
        return self.all_rows().risk_set_sums(beta)

    def expected_products(self, beta: Array, hazard: HazardIncrements) -> Array:
        return self.all_rows().expected_products(beta, hazard)

    def pilot(self) -> CoxData | None:
        """Some of the rows, where a fit to them would save readings of all."""
        return None

    def meats(self, clustered: bool, *args: Any) -> list[Meat]:
        """The meats of ``CoxRows.score_rows(*args)``."""
        raise NotImplementedError

    def all_rows(self) -> CoxRows:
        raise NotImplementedError

    def last_times(self) -> Array:
        """The end of each stratum's follow-up."""
        raise NotImplementedError


def efron_times(events: Events, ties: str) -> Array:
    return np.flatnonzero(events.count > 1) if ties == "efron" else np.zeros(0, dtype=np.intp)


class DataInMemory(CoxData):
    def __init__(self, sample: Sample, ties: str, risk_sets: tuple[Events, RiskSets]) -> None:
        self.sample, (self.events, sets) = sample, risk_sets
        self.tied = efron_times(self.events, ties)
        total, self.low, self.high = column_summary(sample.exog)
        self.centre = total / len(sample)
        is_large = len(self.events.grid) * sample.exog.shape[1] > _CACHED_CELLS
        self.rows = CoxRows(sample, sets, self.centre, self.tied, sets.fast_order(is_large))

    def total(self, function: Callable[..., Sum], *args: object) -> Sum:
        return function(self.rows, *args)

    def meats(self, clustered: bool, *args: Any) -> list[Meat]:
        clusters = [self.rows.arranged(codes) for codes in self.sample.clusters if clustered]
        return meats_of(self.rows.score_rows(*args), clusters)

    def like(self, exog: Array, offset: Array, centre: Array) -> DataInMemory:
        """With other centred columns and offsets, in the order of ``rows``."""
        other = copy.copy(self)
        other.rows, other.centre = self.rows.like(exog, offset), centre
        _, other.low, other.high = column_summary(exog)
        return other

    def all_rows(self) -> CoxRows:
        return self.rows

    def last_times(self) -> Array:
        return self.sample.last_times()
