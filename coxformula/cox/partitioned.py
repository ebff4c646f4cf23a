"""The Cox likelihood's rows in partitions, which all use one grid of event times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coxformula.common.limits import check_size, limits
from coxformula.common.types import Array, Sum
from coxformula.cox.data import CoxData, DataInMemory, efron_times
from coxformula.cox.risk_sums import CoxRows, HazardIncrements, RiskSetSums
from coxformula.design.frame import ModelFrame
from coxformula.inference.likelihood import Meat
from coxformula.numerics.arrays import LastResult, bin_sums
from coxformula.risksets.outline import Outline
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import Events, RiskSets, event_risk_sets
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
    """What all partitions must agree on. Near-equal times are tied only once all are known."""

    events: Events
    columns: Outline
    last_time: Array
    most_cells: int  # the caller's limit, which another process would not know

    def __post_init__(self) -> None:
        check_size(
            "risk_set_cells",
            len(self.events.grid) * max(len(self.columns.low), 1),
            "Distinct event times, within strata, times covariates (so far)",
            "Round the times, as in Surv(ceiling(time), event), or use fewer strata.",
            self.most_cells,
        )

    @classmethod
    def of(cls, sample: Sample, most_cells: int) -> _Outline:
        columns = (sample.stop, sample.stratum_codes(), sample.event, sample.case_weights())
        times, strata, count, weight = (values[sample.event] for values in columns)
        events = _tally(times, strata, count, weight, sample.n_strata, 0.0)
        return cls(events, Outline.of(sample), sample.last_times(), most_cells)

    def __add__(self, other: _Outline) -> _Outline:
        return _Outline(
            _merged([self.events, other.events], 0.0),
            self.columns + other.columns,
            np.maximum(self.last_time, other.last_time),
            self.most_cells,
        )


@dataclass
class _OnRows:
    """Turns a partition's sample into ``CoxRows``, and calls a function on those."""

    grid: TimeGrid
    centre: Array
    tied: Array
    function: Callable[..., Any]

    def __call__(self, sample: Sample, *args: object) -> Any:
        exit = self.grid.count_until(sample.stop, sample.strata)
        sets = RiskSets.entering(self.grid, exit, sample)
        return self.function(CoxRows(sample, sets, self.centre, self.tied, overwrite=True), *args)


def _sums_with_squares(rows: CoxRows, beta: Array) -> RiskSetSums:
    """After the columns come their products, as in an upper triangle."""
    sums, scores = rows.risk_set_sums(beta), rows.scores(beta)
    parts = [rows.moments(scores.times(rows.exog[:, j]), rows.exog) for j in range(len(beta))]
    s1, tied_s1 = (
        np.hstack([own, *(part[k][:, j:] for j, part in enumerate(parts))])
        for k, own in enumerate((sums.s1, sums.tied_s1))
    )
    return replace(sums, s1=s1, tied_s1=tied_s1)


class DataInPartitions(CoxData):
    def __init__(self, frame: ModelFrame, ties: str) -> None:
        self.frame = frame
        outline = frame.total(_Outline.of, limits.risk_set_cells)
        self.events = _merged([outline.events], frame.design.plan.time_tol)
        self.tied = efron_times(self.events, ties)
        self.centre, self.ties = outline.columns.total / frame.design.n_rows, ties
        self.low, self.high, self._last_times = (
            outline.columns.low,
            outline.columns.high,
            outline.last_time,
        )
        self._pilot, self._squares = outline.columns.pilot, LastResult[RiskSetSums]()
        width = len(self.centre)
        self._reads_once = 0 < width <= 24 and len(self.events.grid) * width**2 < 4_000_000

    def pilot(self) -> CoxData | None:
        if self._pilot.event.sum() < 10 * len(self.centre) + 1:
            return None
        return DataInMemory(
            self._pilot, self.ties, event_risk_sets(self._pilot, self.frame.design.plan.time_tol)
        )

    def _with_squares(self, beta: Array) -> RiskSetSums:
        return self._squares.get(beta, lambda: self.total(_sums_with_squares, beta))

    def risk_set_sums(self, beta: Array) -> RiskSetSums:
        if not self._reads_once:
            return self.total(CoxRows.risk_set_sums, beta)
        sums = self._with_squares(beta)
        return replace(sums, s1=sums.s1[:, : len(beta)], tied_s1=sums.tied_s1[:, : len(beta)])

    def expected_products(self, beta: Array, hazard: HazardIncrements) -> Array:
        """Where the times are few, the first reading has summed x x' over each risk set too."""
        if not self._reads_once:
            return self.total(CoxRows.expected_products, beta, hazard)
        sums, out = self._with_squares(beta), np.zeros((len(beta),) * 2)
        out[np.triu_indices(len(beta))] = (
            hazard.at_risk @ sums.s1 - hazard.efron_correction @ sums.tied_s1
        )[len(beta) :]
        return out + np.triu(out, 1).T

    def on_rows(self, function: Callable[..., Sum]) -> Callable[..., Sum]:
        return _OnRows(self.events.grid, self.centre, self.tied, function)

    def total(self, function: Callable[..., Sum], *args: object) -> Sum:
        return self.frame.total(self.on_rows(function), *args)

    def meats(self, clustered: bool, *args: Any) -> list[Meat]:
        return self.frame.meats(
            clustered, len(self.centre), self.on_rows(CoxRows.score_rows), *args
        )

    def last_times(self) -> Array:
        return self._last_times
