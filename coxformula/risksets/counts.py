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
    """Weighted counts at every start and stop. Between two of those the risk set is constant."""

    grid: TimeGrid
    n_risk: Array
    n_event: Array
    n_censor: Array
    n_last: Array | None = None  # subjects seen for the last time; None if rows are subjects

    @classmethod
    def of(cls, sample: Sample, time_tol: float) -> RiskCounts:
        times, strata = sample.stop, sample.strata
        if sample.start is not None:
            times = np.concatenate([sample.stop, sample.start])
            strata = None if strata is None else np.tile(strata, 2)
        grid, ends = TimeGrid.locating(times, strata, sample.n_strata, time_tol)
        entry = None if sample.start is None else ends[len(sample) :]
        sets = RiskSets(grid, ends[: len(sample)], entry, sample.strata)
        weights = sample.case_weights()
        leaving, last = weights, []
        if sample.subjects is not None:  # the end of a row is no censoring if its subject goes on
            histories = sample.histories(time_tol, sample.strata)
            leaving = weights * (sample.event | ~histories.goes_on())
            last = [bin_sums(sets.exit - 1, len(grid), weights * histories.is_last())]
        exits = bin_sums(2 * (sets.exit - 1) + sample.event, 2 * len(grid), leaving)
        counts = [sets.sum_at_risk(weights), exits[1::2], exits[::2], *last]
        if sample.weights is None or (np.all(weights % 1 == 0) and weights.sum() < 2**53):
            counts = [count.astype(np.int64) for count in counts]
        return cls(grid, *counts)

    @cached_property
    def observed(self) -> TimeGrid:
        """The times at which a row ends."""
        return self.grid.select(self.n_event + self.n_censor > 0)

    @cached_property
    def last_time(self) -> Array:
        return self.grid.stratum_times[self.grid.segments.bounds[1:] - 1]

    def at(self, times: Array, strata: Array, cumulative: bool = False) -> dict[str, Array]:
        """The counts for pairs of a time and a stratum."""
        bounds = self.grid.segments.bounds
        first = self.grid.count_until(times, strata, strict=True)
        end = self.grid.count_until(times, strata)
        following = np.minimum(first, len(self.grid) - 1)
        counts = {"n_risk": np.where(first < bounds[strata + 1], self.n_risk[following], 0)}
        for name, values in (("n_event", self.n_event), ("n_censor", self.n_censor)):
            if cumulative:
                values = self.grid.segments.accumulate(values).astype(values.dtype)
            counts[name] = np.where(
                end > (bounds[strata] if cumulative else first), values[end - 1], 0
            )
        return counts

    def as_displayed(self, strata: Array, times: Array) -> Array:
        """The numbers at risk, a row a stratum. A reader expects rows that start at 0 there."""
        pairs = np.broadcast_arrays(times, strata[:, None])
        at, after = (self.at(pairs[0] + tiny, pairs[1])["n_risk"] for tiny in (0, 1e-300))
        return np.where((times == 0) & (at == 0), after, at)

    def at_observed(self) -> dict[str, Array]:
        ends = self.n_event + self.n_censor > 0
        return {name: getattr(self, name)[ends] for name in ("n_risk", "n_event", "n_censor")}

    def totals(self, after: float) -> dict[str, Array]:
        """For each stratum, the subjects that are seen after a time, and their events."""
        strata = self.grid.segments.codes
        ends = self.grid.count_until(
            np.full(self.grid.n_strata, after), np.arange(self.grid.n_strata)
        )
        is_later = np.arange(len(self.grid)) >= ends[strata]
        n_last = self.n_event + self.n_censor if self.n_last is None else self.n_last
        return {
            name: bin_sums(strata, self.grid.n_strata, values * is_later).astype(values.dtype)
            for name, values in (("n", n_last), ("events", self.n_event))
        }

    def censoring_times(self, stratum: int) -> Array:
        indices = slice(*self.grid.segments.bounds[stratum : stratum + 2])
        return self.grid.stratum_times[indices][self.n_censor[indices] > 0]
