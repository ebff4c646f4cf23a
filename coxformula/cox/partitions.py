"""The Cox likelihood's rows on Dask. Each partition becomes a ``CoxRows`` on one shared grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.dataframe
import numpy as np
import pandas as pd

from coxformula.common.limits import check_size, limits
from coxformula.cox.block import CoxRows
from coxformula.cox.rows import CoxData, efron_times, last_times
from coxformula.design.design import Design
from coxformula.distributed.frame import add_up, cluster_keys, fitted_rows, for_each
from coxformula.inference.likelihood import Meat
from coxformula.inference.sandwich import cluster_totals, intersection
from coxformula.numerics.arrays import Array, bin_sums, column_summary
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import Events, RiskSets
from coxformula.risksets.timegrid import TimeGrid


def _tally(
    times: Array, strata: Array, count: Array, weight: Array, n_strata: int, time_tol: float
) -> Events:
    grid, ends = TimeGrid.locating(times, strata, n_strata, time_tol)
    count, weight = (bin_sums(ends - 1, len(grid), values) for values in (count, weight))
    return Events(grid, count.astype(np.int64), weight)


def _merged(parts: list[Events], time_tol: float) -> Events:
    columns = [(e.grid.stratum_times, e.grid.segments.codes, e.count, e.weight) for e in parts]
    times, strata, count, weight = map(np.concatenate, zip(*columns))
    return _tally(times, strata, count, weight, parts[0].grid.n_strata, time_tol)


@dataclass
class _Outline:
    """What all blocks must agree on. Near-equal times are tied only once all are known."""

    events: Events
    column_total: Array
    low: Array
    high: Array
    last_time: Array
    most_cells: int  # the caller's limit, which another process would not know

    def __post_init__(self) -> None:
        check_size(
            "risk_set_cells",
            len(self.events.grid) * max(len(self.low), 1),
            "Distinct event times, within strata, times covariates (so far)",
            "Round the times, as in Surv(ceiling(time), event), or use fewer strata.",
            self.most_cells,
        )

    @classmethod
    def of(cls, sample: Sample, most_cells: int) -> _Outline:
        columns = (sample.stop, sample.stratum_codes(), sample.event, sample.case_weights())
        times, strata, count, weight = (values[sample.event] for values in columns)
        events = _tally(times, strata, count, weight, sample.n_strata, 0.0)
        return cls(events, *column_summary(sample.exog), last_times(sample), most_cells)

    def __add__(self, other: _Outline) -> _Outline:
        return _Outline(
            _merged([self.events, other.events], 0.0),
            self.column_total + other.column_total,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            np.maximum(self.last_time, other.last_time),
            self.most_cells,
        )


@dataclass
class _Shared:
    """What turns a partition's sample into a block."""

    grid: TimeGrid
    centre: Array
    tied: Array

    def block(self, sample: Sample) -> CoxRows:
        exit = self.grid.count_until(sample.stop, sample.strata)
        sets = RiskSets.entering(self.grid, exit, sample)
        return CoxRows(sample, sets, self.centre, self.tied, overwrite=True)


def _on_block(sample: Sample, shared: _Shared, function: Callable[..., Any], *args: Any) -> Any:
    return function(shared.block(sample), *args)


def _row_meat(block: CoxRows, *args: Any) -> Meat:
    return Meat.of(block.score_rows(*args))


def _keyed(keys: Array, totals: Array) -> Any:
    columns = {f"key{place}": column for place, column in enumerate(keys.T)}
    return pd.DataFrame(columns | {f"score{place}": part for place, part in enumerate(totals.T)})


def _no_clusters(n_dimensions: int, n_params: int) -> Any:
    return _keyed(np.zeros((0, 2 * n_dimensions), dtype=np.int64), np.zeros((0, n_params)))


def _partial_totals(
    partition: Any, design: Design, shared: _Shared, dimensions: list[int], *args: Any
) -> Any:
    """The partition's share of each of its clusters' scores."""
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return _no_clusters(len(dimensions), len(shared.centre))
    scores = shared.block(design.sample(rows, with_clusters=False)).score_rows(*args)
    found = [cluster_keys(rows, design.plan.clusters[dimension]) for dimension in dimensions]
    codes = pd.factorize(intersection([codes for codes, _ in found]))[0]
    example = np.empty(codes.max() + 1, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    keys = np.hstack([keys[own[example]] for own, keys in found])
    return _keyed(keys, cluster_totals(scores, codes))


def _cluster_meat(partition: Any, keys: list[str]) -> Meat:
    return Meat.of(partition.groupby(keys, sort=False).sum().to_numpy(dtype=float))


class DataInPartitions(CoxData):
    def __init__(self, partitions: Any, ties: str) -> None:
        self.partitions = partitions
        outline = partitions.total(_Outline.of, limits.risk_set_cells)
        self.events = _merged([outline.events], partitions.design.plan.time_tol)
        self.tied = efron_times(self.events, ties)
        self.centre = outline.column_total / partitions.design.n_rows
        self.low, self.high, self.last_time = outline.low, outline.high, outline.last_time

    @property
    def _shared(self) -> _Shared:
        return _Shared(self.events.grid, self.centre, self.tied)

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.partitions.total(_on_block, self._shared, function, *args)

    def meats(self, clustered: bool, *args: Any) -> list[Meat]:
        if not clustered:
            return [self.total(_row_meat, *args)]
        is_two_way = len(self.partitions.design.plan.clusters) == 2
        return [self._meat(way, args) for way in ([[0], [1], [0, 1]] if is_two_way else [[0]])]

    def _meat(self, dimensions: list[int], args: tuple[Any, ...]) -> Meat:
        """There may be too many clusters to hold, so Dask's shuffle gathers each one's shares."""
        design, parts = self.partitions.design, self.partitions.parts
        shares = for_each(parts, _partial_totals, design, self._shared, dimensions, *args)
        empty = _no_clusters(len(dimensions), len(self.centre))
        keys = list(empty.columns[: 2 * len(dimensions)])
        shuffled = dask.dataframe.from_delayed(shares, meta=empty).shuffle(on=keys)
        return add_up(for_each(shuffled.to_delayed(), _cluster_meat, keys))
