"""The numbers at risk, of events and of censorings, at any time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import bin_sums
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import RiskSets
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable


@storable("risk counts")
@dataclass(eq=False)
class RiskCounts:
    """Weighted counts at every time at which a row starts or stops.

    Between two such times the risk set is constant. The counts have the shape (len(grid),), and
    are integers if the weights are whole numbers.

    Attributes
    ----------
    grid : TimeGrid
        The starts and stops of each stratum.
    n_risk : ndarray
        The rows with ``start < time <= stop``.
    n_event : ndarray
    n_censor : ndarray
        The end of a row is no censoring if its subject goes on at once in another row.
    n_last : ndarray or None
        The subjects whose last row ends at the time. None if each row is a subject.
    """

    grid: TimeGrid
    n_risk: Array
    n_event: Array
    n_censor: Array
    n_last: Array | None = None

    @classmethod
    def of(cls, sample: Sample, time_tol: float) -> RiskCounts:
        """The counts of a sample, within each of its strata."""
        risk_sets = _risk_sets_at_all_times(sample, time_tol)
        n_times = len(risk_sets.grid)
        weights = sample.case_weights()

        exit_weights = weights
        n_last = None
        if sample.subjects is not None:
            histories = sample.histories(time_tol, within=sample.strata)
            exit_weights = weights * (sample.event | ~histories.is_continued())
            n_last = bin_sums(risk_sets.exit - 1, n_times, weights * histories.is_last())

        # Each time has two bins, for its censorings and its events, so that one pass fills both.
        n_exits = bin_sums(2 * (risk_sets.exit - 1) + sample.event, 2 * n_times, exit_weights)
        n_censor = n_exits[0::2]
        n_event = n_exits[1::2]
        n_risk = risk_sets.sum_at_risk(weights)

        if _has_integer_counts(sample):
            n_risk = n_risk.astype(np.int64)
            n_event = n_event.astype(np.int64)
            n_censor = n_censor.astype(np.int64)
            n_last = None if n_last is None else n_last.astype(np.int64)
        return cls(risk_sets.grid, n_risk=n_risk, n_event=n_event, n_censor=n_censor, n_last=n_last)

    @cached_property
    def exit_times(self) -> TimeGrid:
        """The times that have an event or a censoring."""
        return self.grid.select(self._is_observed())

    def at_exit_times(self) -> dict[str, Array]:
        """The columns ``n_risk``, ``n_event`` and ``n_censor`` at the times of `observed`."""
        is_observed = self._is_observed()
        return {
            "n_risk": self.n_risk[is_observed],
            "n_event": self.n_event[is_observed],
            "n_censor": self.n_censor[is_observed],
        }

    def _is_observed(self) -> Array:
        return self.n_event + self.n_censor > 0

    @cached_property
    def last_time(self) -> Array:
        """The end of each stratum's follow-up, shape (n_strata,)."""
        return self.grid.stratum_times[self.grid.segments.bounds[1:] - 1]

    def at(self, times: Array, strata: Array, cumulative: bool = False) -> dict[str, Array]:
        """The columns ``n_risk``, ``n_event`` and ``n_censor`` for pairs of a time and a stratum.

        With ``cumulative``, the events and censorings are those up to and at the time.
        """
        segments = self.grid.segments
        first_not_before = self.grid.count_until(times, strata, strict=True)
        first_after = self.grid.count_until(times, strata)

        # The risk set at any time is that of the stratum's next time in the grid, if it has one.
        has_next = first_not_before < segments.bounds[strata + 1]
        next_index = np.minimum(first_not_before, len(self.grid) - 1)
        columns = {"n_risk": np.where(has_next, self.n_risk[next_index], 0)}

        first_counted = segments.bounds[strata] if cumulative else first_not_before
        has_count = first_after > first_counted
        for name, counts in (("n_event", self.n_event), ("n_censor", self.n_censor)):
            if cumulative:
                counts = segments.accumulate(counts).astype(counts.dtype)
            columns[name] = np.where(has_count, counts[first_after - 1], 0)
        return columns

    def n_risk_for_plot(self, strata: Array, times: Array) -> Array:
        """The numbers at risk as printed under a plot, shape (len(strata), len(times)).

        A row that starts at 0 is at risk only after 0, but a reader expects to see it at 0.
        """
        cell_times, cell_strata = np.broadcast_arrays(times, strata[:, None])
        n_risk = self.at(cell_times, cell_strata)["n_risk"]
        n_risk_just_after = self.at(cell_times + 1e-300, cell_strata)["n_risk"]
        return np.where((times == 0) & (n_risk == 0), n_risk_just_after, n_risk)

    def totals(self, after: float) -> dict[str, Array]:
        """For each stratum, the subjects followed beyond a time, ``n``, and their ``events``."""
        n_strata = self.grid.n_strata
        strata = self.grid.segments.codes
        first_after = self.grid.count_until(np.full(n_strata, after), np.arange(n_strata))
        is_later = np.arange(len(self.grid)) >= first_after[strata]

        def total_of(counts: Array) -> Array:
            return bin_sums(strata, n_strata, counts * is_later).astype(counts.dtype)

        n_last = self.n_event + self.n_censor if self.n_last is None else self.n_last
        return {"n": total_of(n_last), "events": total_of(self.n_event)}

    def censoring_times(self, stratum: int) -> Array:
        """The times at which one stratum has a censoring."""
        indices = self.grid.segments.slice_of(stratum)
        return self.grid.stratum_times[indices][self.n_censor[indices] > 0]


def _risk_sets_at_all_times(sample: Sample, time_tol: float) -> RiskSets:
    """The risk sets on the grid of every start and stop."""
    if sample.start is None:
        grid, exit = TimeGrid.with_indices(sample.stop, sample.strata, sample.n_strata, time_tol)
        return RiskSets(grid, exit, entry=None, strata=sample.strata)

    times = np.concatenate([sample.stop, sample.start])
    strata = None if sample.strata is None else np.tile(sample.strata, 2)
    grid, indices = TimeGrid.with_indices(times, strata, sample.n_strata, time_tol)
    exit, entry = np.split(indices, 2)
    return RiskSets(grid, exit, entry, sample.strata)


def _has_integer_counts(sample: Sample) -> bool:
    """Whether the weights are whole numbers, with a total that floats hold exactly."""
    if sample.weights is None:
        return True
    return bool(np.all(sample.weights % 1 == 0) and sample.weights.sum() < 2**53)
