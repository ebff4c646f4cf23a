"""Step curves: Kaplan-Meier, Nelson-Aalen and Cox."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.curves import crossings
from coxformula.curves.base import CurveSet, Loadings, with_opening
from coxformula.curves.steptable import StepTable
from coxformula.exceptions import InferenceWarning
from coxformula.numerics.arrays import bin_sums, chunks, gram, quadratic_forms, ranges, scale_rows
from coxformula.numerics.ranking import ranked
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
    why_no_standard_errors: str | None = None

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

    def response(self, curves: Array, indices: Array) -> tuple[Array, Array]:
        """Survival, and minus its slope in the log of the table's cumulative hazard."""
        cumhaz = np.exp(np.minimum(self.table.log_cumhaz[indices] + self.log_risk[curves], 7))
        survival = np.exp(-cumhaz)
        return survival, np.multiply(cumhaz, survival, out=cumhaz)

    def linearised(
        self, curves: Array, weights: Array, times: Array, is_area: bool
    ) -> tuple[Array, Loadings]:
        table, end, mix = self.table, times.max(), None
        strata, codes = ranked(self.strata[curves])
        if is_area:
            steps = table.grid.stratum_times[np.isin(table.grid.segments.codes, strata)]
            times = np.unique(np.append(0, steps[steps < end].clip(0)))
            mix = np.diff(times, append=end)[:, None]
        self.check_table(len(strata) * len(times))
        indices = table.last_index(times, strata[:, None])
        values = np.empty((len(curves), 1 if is_area else len(times)))
        lost, in_params = np.zeros(indices.shape), np.zeros((values.shape[1], len(table.cov)))
        for rows in chunks(len(curves), len(times), max(65_536, indices.size)):
            own = curves[rows]
            survival, slope = self.response(
                own[:, None], indices if len(strata) == 1 else indices[codes[rows]]
            )
            values[rows] = survival if mix is None else survival @ mix
            lost += (
                weights[rows] @ slope
                if len(strata) == 1
                else bin_sums(codes[rows], len(strata), weights[rows], slope)
            )
            in_params -= (slope if mix is None else slope @ mix).T @ scale_rows(
                self.exog[own], weights[rows]
            )
        # The loss at a time is shared by the jumps up to it, in proportion to their sizes.
        in_jumps, columns = (
            np.zeros((len(table.grid) + 1, values.shape[1])),
            np.arange(values.shape[1]),
        )
        with np.errstate(all="ignore"):
            shares = np.where(lost == 0, 0, lost * np.exp(-table.log_cumhaz[indices]))
            np.add.at(in_jumps, (indices, columns), shares if mix is None else shares * mix.T)
            later = table.grid.segments.accumulate(in_jumps[:-1], reverse=True)
            in_jumps = np.where(later == 0, 0, -later * np.exp(table.log_jump)[:, None])
        if self.ends_with_follow_up:
            values[self._is_past_end(end, self.strata[curves])] = np.nan
        sources = table.sources()
        by_source = bin_sums(sources, sources.max(initial=-1) + 1, np.ones(len(sources)), in_jumps)
        return values, Loadings(in_params - in_jumps.T @ table.mean, by_source.T)

    def covariance(self, loadings: Loadings) -> Array:
        table, noise = self.table, np.zeros(loadings.jumps.shape[1])
        with np.errstate(invalid="ignore"):
            noise[table.sources()] = np.nan_to_num(np.exp(table.log_variance - 2 * table.log_jump))
        return np.asarray(
            loadings.params @ table.cov @ loadings.params.T + gram(loadings.jumps.T, noise)
        )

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
        every, first = [], self.first_time()
        for own, last in zip(each, self.last_times()):
            if np.isneginf(last):  # no one was at risk in this stratum
                every.append(np.zeros(0))
                continue
            times = np.append(own, last) if not len(own) or last > own[-1] else own
            every.append(times[times > 0] if in_log_time else with_opening(times, first))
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

    def warn_of_no_standard_errors(self) -> None:
        if self.why_no_standard_errors is not None:
            warn(self.why_no_standard_errors, InferenceWarning)

    def step_fields(self) -> dict[str, Any]:
        """The arguments of plain step curves like these, to build another kind from."""
        return {field.name: getattr(self, field.name) for field in fields(StepCurves)}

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
