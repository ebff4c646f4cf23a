"""The data of a Cox likelihood in partitions, which are read one at a time.

A first reading finds the event times and the centre of the covariates. All partitions then use that
one grid of times, so that their sums over risk sets add up.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from coxformula.common.limits import check_size, limits
from coxformula.common.types import Array, Sum
from coxformula.cox.data import CoxData, DataInMemory, efron_times
from coxformula.cox.risk_sums import CoxRows, HazardIncrements, RiskSetSums, ScoreResidualTerms
from coxformula.cox.row_layout import RowLayout
from coxformula.design.frame import ModelFrame
from coxformula.numerics.arrays import LastResult, bin_sums
from coxformula.risksets.sample import Sample
from coxformula.risksets.sample_summary import SampleSummary
from coxformula.risksets.sums import Events, RiskSets, event_risk_sets
from coxformula.risksets.timegrid import TimeGrid
from coxformula.sampling.design import Meat, SamplingDesign

# Within these sizes, summing w r x x' over each risk set is quicker than a second reading.
_MAX_S2_PARAMS = 24
_MAX_S2_CELLS = 4_000_000


class DataInPartitions(CoxData):
    """The rows of a Cox likelihood, in the partitions of a Dask frame.

    An evaluation reads the partitions twice: for the sums over risk sets, and then for the sum of
    E_i x_i x_i'. With few covariates and event times it reads them once, and also sums
    S2 = sum of w r x x' over each risk set. For then

        sum_i E_i x_i x_i' = sum_k W_k mean(S2_kl / S0_kl).

    Attributes
    ----------
    frame : ModelFrame
    ties : str
    tied_times : ndarray of int, shape (n_tied,)
        The indices of the event times that get Efron's correction.
    """

    def __init__(self, frame: ModelFrame, ties: str) -> None:
        self.frame = frame
        self.ties = ties

        summary = frame.sum_over_partitions(_PartitionSummary.of, limits.risk_set_cells)
        self.events = _merge_events([summary.events], frame.design.formula.time_tol)
        self.tied_times = efron_times(self.events, ties)
        self.centre = summary.columns.column_sums / frame.design.n_rows
        self.low = summary.columns.column_minima
        self.high = summary.columns.column_maxima
        self._last_times = summary.last_times
        self._subsample = summary.columns.subsample

        n_params = len(self.centre)
        n_s2_cells = len(self.events.grid) * n_params**2
        self._reads_once = 0 < n_params <= _MAX_S2_PARAMS and n_s2_cells < _MAX_S2_CELLS
        self._last_sums_with_s2: LastResult[RiskSetSums] = LastResult()

    def on_rows(self, function: Callable[..., Sum]) -> Callable[..., Sum]:
        """A function of ``CoxRows``, turned into a function of a partition's ``Sample``."""
        return _FunctionOfPartition(self.events.grid, self.centre, self.tied_times, function)

    def total(self, function: Callable[..., Sum], *args: object) -> Sum:
        return self.frame.sum_over_partitions(self.on_rows(function), *args)

    def risk_set_sums(self, beta: Array) -> RiskSetSums:
        if not self._reads_once:
            return self.total(CoxRows.risk_set_sums, beta)

        n_params = len(beta)
        sums = self._sums_with_s2(beta)
        return replace(sums, s1=sums.s1[:, :n_params], tied_s1=sums.tied_s1[:, :n_params])

    def sum_E_xx(self, beta: Array, hazard: HazardIncrements) -> Array:
        if not self._reads_once:
            return self.total(CoxRows.sum_E_xx, beta, hazard)

        n_params = len(beta)
        totals = hazard.sum_over_times(self._sums_with_s2(beta))
        upper_triangle = np.zeros((n_params, n_params))
        upper_triangle[np.triu_indices(n_params)] = totals[n_params:]
        return upper_triangle + np.triu(upper_triangle, 1).T

    def _sums_with_s2(self, beta: Array) -> RiskSetSums:
        return self._last_sums_with_s2.get(beta, lambda: self.total(_risk_set_sums_with_s2, beta))

    def meat(self, sampling: SamplingDesign, terms: ScoreResidualTerms) -> Meat:
        score_residuals = self.on_rows(CoxRows.score_residuals)
        return sampling.meat_in_partitions(len(self.centre), score_residuals, terms)

    def last_times(self) -> Array:
        return self._last_times

    def subsample(self) -> CoxData | None:
        """Evenly spaced rows, if they have more than ten events for each coefficient."""
        sample = self._subsample
        if sample.event.sum() <= 10 * len(self.centre):
            return None
        risk_sets = event_risk_sets(sample, self.frame.design.formula.time_tol)
        return DataInMemory(sample, self.ties, risk_sets)


@dataclass
class _FunctionOfPartition(Generic[Sum]):
    """A callable that turns a partition's sample into ``CoxRows``, and applies a function to them.

    It holds no reference to the frame, so it is cheap to send to another process.

    Attributes
    ----------
    grid : TimeGrid
        The event times of all partitions.
    centre : ndarray, shape (n_params,)
    tied_times : ndarray of int, shape (n_tied,)
    function : callable
        It takes the rows, and any further arguments of the call.
    """

    grid: TimeGrid
    centre: Array
    tied_times: Array
    function: Callable[..., Sum]

    def __call__(self, sample: Sample, *args: object) -> Sum:
        exit = self.grid.count_until(sample.stop, sample.strata)
        sets = RiskSets.from_exits(self.grid, exit, sample)
        layout = RowLayout.of(sample, sets, self.tied_times)
        rows = CoxRows.of(sample, layout, self.centre, overwrite=True)
        return self.function(rows, *args)


def _risk_set_sums_with_s2(rows: CoxRows, beta: Array) -> RiskSetSums:
    """The risk sets' sums, with further columns in ``s1`` and ``tied_s1`` for w r x x'.

    Those columns are the upper triangle of the matrix, row by row.
    """
    sums = rows.risk_set_sums(beta)
    risk_scores = rows.risk_scores(beta)

    at_risk_columns = [sums.s1]
    tied_columns = [sums.tied_s1]
    for j in range(len(beta)):
        s2_row, tied_s2_row = rows.s1_sums(risk_scores.multiplied_by(rows.exog[:, j]), rows.exog)
        at_risk_columns.append(s2_row[:, j:])
        tied_columns.append(tied_s2_row[:, j:])
    return replace(sums, s1=np.hstack(at_risk_columns), tied_s1=np.hstack(tied_columns))


@dataclass
class _PartitionSummary:
    """What must be known of all partitions before the first evaluation. Summaries add up.

    Attributes
    ----------
    events : Events
        At exactly distinct times. Near-equal times can be tied only once all are known.
    columns : SampleSummary
        The sums and ranges of the covariates, and a subsample.
    last_times : ndarray, shape (n_strata,)
        The end of each stratum's follow-up.
    max_cells : int
        The caller's ``limits.risk_set_cells``, which another process would not know.
    """

    events: Events
    columns: SampleSummary
    last_times: Array
    max_cells: int

    def __post_init__(self) -> None:
        n_columns = max(len(self.columns.column_minima), 1)
        check_size(
            "risk_set_cells",
            len(self.events.grid) * n_columns,
            "Distinct event times, within strata, times covariates (so far)",
            "Round the times, as in Surv(ceiling(time), event), or use fewer strata.",
            allowed=self.max_cells,
        )

    @classmethod
    def of(cls, sample: Sample, max_cells: int) -> _PartitionSummary:
        is_event = sample.event
        events = _tally_events(
            times=sample.stop[is_event],
            strata=sample.stratum_codes()[is_event],
            counts=is_event[is_event],  # one for each event
            weights=sample.case_weights()[is_event],
            n_strata=sample.n_strata,
            time_tol=0.0,
        )
        return cls(events, SampleSummary.of(sample), sample.last_times(), max_cells)

    def __add__(self, other: _PartitionSummary) -> _PartitionSummary:
        return _PartitionSummary(
            events=_merge_events([self.events, other.events], time_tol=0.0),
            columns=self.columns + other.columns,
            last_times=np.maximum(self.last_times, other.last_times),
            max_cells=self.max_cells,
        )


def _merge_events(parts: list[Events], time_tol: float) -> Events:
    """The events of all parts on one grid, in which times within ``time_tol`` are tied."""
    return _tally_events(
        times=np.concatenate([part.grid.stratum_times for part in parts]),
        strata=np.concatenate([part.grid.segments.codes for part in parts]),
        counts=np.concatenate([part.count for part in parts]),
        weights=np.concatenate([part.weight for part in parts]),
        n_strata=parts[0].grid.n_strata,
        time_tol=time_tol,
    )


def _tally_events(
    *,
    times: Array,
    strata: Array,
    counts: Array,
    weights: Array,
    n_strata: int,
    time_tol: float,
) -> Events:
    """The sums of the counts and of the weights at each distinct time of each stratum."""
    grid, ends = TimeGrid.with_indices(times, strata, n_strata, time_tol)
    count_by_time = bin_sums(ends - 1, len(grid), counts)
    weight_by_time = bin_sums(ends - 1, len(grid), weights)
    return Events(grid, count_by_time.astype(np.int64), weight_by_time)
