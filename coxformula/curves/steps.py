"""Step curves: Kaplan-Meier, Nelson-Aalen and Cox."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.curves import crossings
from coxformula.curves.base import CurveSet, with_opening
from coxformula.curves.steptable import StepTable
from coxformula.numerics.arrays import bin_sums, quadratic_forms, ranges
from coxformula.numerics.segments import Segments
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable


@storable("step curves")
@dataclass(eq=False, repr=False)
class StepCurves(CurveSet):
    labels: pd.Index
    table: StepTable
    strata: Array
    log_risk: Array  # NaN for a row with missing values
    exog: Array  # centred, as the table's means are
    counts: RiskCounts | Callable[[], RiskCounts] | None
    title: str
    notes: list[str]
    ends_with_follow_up: bool = False  # a covariate path says nothing of later times
    landmark: float = -np.inf

    rises_steadily = True  # the standard error moves no faster than the table does

    def at_indices(self, curves: Array, indices: Array, with_se: bool) -> tuple[Array, Array]:
        """The log cumulative hazard, and its standard error."""
        table = self.table
        log_cumhaz = table.log_cumhaz[indices] + self.log_risk[curves]
        if not with_se:
            return log_cumhaz, np.zeros(())
        variance = table.relative_variance[indices]
        if len(table.cov):
            gap = self.exog.take(curves, axis=0) - table.running_mean.take(indices, axis=0)
            variance = variance + quadratic_forms(gap, table.cov)
        with np.errstate(invalid="ignore"):
            return log_cumhaz, np.sqrt(variance)

    def evaluate(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        strata = self.strata[curves]
        indices = self.table.last_index(times, strata)
        log_cumhaz, se = self.at_indices(curves, indices, with_se)
        with np.errstate(over="ignore", invalid="ignore"):
            cumhaz = np.exp(log_cumhaz)
            if self.ends_with_follow_up:
                cumhaz = np.where(self._is_past_end(times, strata), np.nan, cumhaz)
            return cumhaz, cumhaz * se

    def _is_past_end(self, times: Array | float, strata: Array) -> Array:
        end = self.table.last_time[strata]
        return times > end + self.table.grid.tolerance * np.abs(end)

    def _display_grid(self) -> TimeGrid:
        return self.table.grid

    def all_times(self) -> Array:
        grid = self._display_grid()
        is_used = np.bincount(self.strata, minlength=grid.n_strata) > 0
        return np.unique(grid.stratum_times[is_used[grid.segments.codes]])

    def own_times(self) -> tuple[Array, Array]:
        grid = self._display_grid()
        lengths = grid.segments.lengths[self.strata]
        self.check_table(7 * int(lengths.sum()))
        indices = ranges(grid.segments.bounds[self.strata], lengths)
        return np.repeat(np.arange(len(self)), lengths), grid.stratum_times[indices]

    def times_to_draw(self, in_log_time: bool) -> list[Array]:
        owner, steps = self.own_times()
        each = np.split(steps, np.searchsorted(owner, np.arange(1, len(self))))
        every = []
        for own, last in zip(each, self.last_times()):
            times = np.append(own, last) if not len(own) or last > own[-1] else own
            every.append(times[times > 0] if in_log_time else with_opening(times, 0.0))
        return every

    def last_times(self) -> Array:
        return self.table.last_time[self.strata]

    def given(self, time: float) -> StepCurves:
        note = f"Conditional on survival beyond time {time:g}."
        end = self.last_times()
        is_followed = time < end - self.table.grid.tolerance * np.abs(end)
        return replace(
            self,
            table=self.table.after(time),
            log_risk=np.where(is_followed, self.log_risk, np.nan),
            notes=[*self.notes, note],
            landmark=max(time, self.landmark),
        )

    def first(self, n_curves: int) -> StepCurves:
        names = ("labels", "strata", "log_risk", "exog")
        return replace(self, **{name: getattr(self, name)[:n_curves] for name in names})

    def in_batches(self, curves: Array, ends: Array) -> Iterator[tuple[Array, Array, Segments]]:
        """Some curves at a time, with each one's times before its end laid end to end."""
        first = self.table.grid.segments.bounds[self.strata[curves]]
        lengths = ends - first
        self.check_table(int(lengths.sum()))
        chunk = np.cumsum(lengths) // max(1_000_000 // max(len(self.table.cov), 1), 1)
        for part in np.split(np.arange(len(curves)), np.flatnonzero(np.diff(chunk)) + 1):
            bounds = np.concatenate([[0], np.cumsum(lengths[part])])
            yield part, ranges(first[part], lengths[part]), Segments(bounds)

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        return np.column_stack(
            [crossings.crossing_times(self, q, sign * z, conf_type) for sign in (0, 1, -1)]
        )

    def _area_log_variance(self) -> Array:
        return self.table.log_variance

    def area_lost(self, curves: Array, indices: Array, areas: Array, runs: Segments) -> Array:
        """For each unit of each jump, given the area under each step."""
        return runs.accumulate(areas, reverse=True)

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        """The delta method: a jump lowers all the area after it, in proportion."""
        table, every = self.table, np.arange(len(self))
        ends = table.grid.count_until(np.full(len(self), tau), self.strata)
        times, log_variance = np.clip(table.grid.stratum_times, 0, tau), self._area_log_variance()
        mean, variance = np.empty((2, len(self)))
        for part, indices, runs in self.in_batches(every, ends):
            curve, log_risk = runs.codes, self.log_risk[part][runs.codes]
            following = np.roll(times[indices], -1)
            following[runs.bounds[1:][runs.lengths > 0] - 1] = tau
            with np.errstate(all="ignore"):
                survival = np.exp(-np.exp(self.at_indices(part[curve], indices, False)[0]))
                areas = survival * (following - times[indices])
                after = self.area_lost(part[curve], indices, areas, runs)
                log_after = np.log(np.abs(after)) + log_risk
                terms = np.where(after == 0, 0, np.exp(2 * log_after + log_variance[indices]))
                slopes = np.where(
                    after == 0, 0, np.sign(after) * np.exp(log_after + table.log_jump[indices])
                )
            opening = np.where(
                runs.lengths > 0, np.append(times[indices], 0)[runs.bounds[:-1]], tau
            )
            mean[part] = opening + bin_sums(curve, len(part), areas) + 0 * self.log_risk[part]
            gradient = self.exog[part] * bin_sums(curve, len(part), slopes)[:, None]
            gradient -= bin_sums(curve, len(part), slopes, table.mean[indices])
            variance[part] = bin_sums(curve, len(part), terms) + quadratic_forms(
                gradient, table.cov
            )
        if self.ends_with_follow_up:
            mean[self._is_past_end(tau, self.strata)] = np.nan
        return mean, np.sqrt(np.where(np.isnan(mean), np.nan, variance))
