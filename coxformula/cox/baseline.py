"""The baseline hazard of a fit, and the curves that follow from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.risk_sums import CoxRows
from coxformula.cox.time_varying import VaryingRows
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable, log_running_sum
from coxformula.design.newdata import NewRows
from coxformula.numerics.arrays import bin_sums, chunks, ranges, row_products, subtract_row
from coxformula.postestimation.group_effects import GroupEffects
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.histories import path_ends
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable


def _weight_at_risk(rows: CoxRows) -> Array:
    return rows.sets.sum_at_risk(np.ones(len(rows.event)) if rows.weights is None else rows.weights)


@storable("cox baseline")
@dataclass(eq=False)
class Baseline:
    """The hazard at the centre of the covariates, with all that curves for new data need."""

    table: StepTable
    centre: Array
    params: Array
    n_risk: Array
    n_event: Array
    group_effects: GroupEffects | None = None
    time_factors: Array | None = None  # under tvc(): of each column at each time

    @classmethod
    def of(cls, likelihood: CoxLikelihood, params: Array, cov: Array) -> Baseline:
        found, data, events = likelihood.denominators(params), likelihood.data, likelihood.events
        table = StepTable(
            events.grid, *found.log_jumps(), found.hazard_means(), cov, data.last_times()
        )
        baseline = cls(table, data.centre, params, data.total(_weight_at_risk), events.weight)
        if isinstance(data, DataInMemory) and isinstance(data.rows, VaryingRows):
            baseline.time_factors = data.rows.factors()
        return baseline

    def check_same_risk_sets(self, other: Baseline) -> None:
        mine, theirs = np.sort(self.n_risk), np.sort(other.n_risk)
        if mine.shape != theirs.shape or not np.allclose(mine, theirs, rtol=1e-10, atol=0):
            raise ValueError(
                "The fits have different rows or strata, so their likelihoods cannot be compared. "
                "Drop the incomplete rows before both fits, and use the same strata in each."
            )

    def centred(self, new: NewRows, with_columns: bool = True) -> tuple[Array, Array]:
        """The rows' covariates and log risk, both from the centre."""
        exog = subtract_row(new.exog, self.centre)
        log_risk = row_products(exog, self.params) + (0 if new.offset is None else new.offset)
        if self.group_effects is None:
            return exog, log_risk
        return self.group_effects.columns(
            exog, new
        ) if with_columns else exog, log_risk + self.group_effects.log_hazard(new)

    def curves(
        self, new: NewRows, counts: Callable[[], RiskCounts] | None, notes: list[str]
    ) -> StepCurves:
        if self.time_factors is not None:
            return self._varying_curves(new, counts, notes)
        exog, log_risk = self.centred(new)
        strata = new.spread(new.stratum_codes(), 0)
        return StepCurves(
            new.index,
            self.table,
            strata,
            new.spread(log_risk),
            new.spread(exog),
            counts,
            "Cox survival",
            notes,
        )

    def _varying_curves(
        self, new: NewRows, counts: Callable[[], RiskCounts] | None, notes: list[str]
    ) -> StepCurves:
        """Each row gets a stratum of its own."""
        strata, bounds, size = new.stratum_codes(), self.table.grid.segments.bounds, len(new.index)
        own = np.arange(size) if new.known is None else new.known
        last_time = new.spread(self.table.last_time[strata])
        table = self._own_jumps(
            new, np.arange(len(own)), own, bounds[strata], bounds[strata + 1], last_time
        )
        zeros = new.spread(np.zeros(len(own))), np.zeros((size, len(self.params)))
        return StepCurves(new.index, table, np.arange(size), *zeros, None, "Cox survival", notes)

    def _at_jumps(self, new: NewRows, owner: Array, indices: Array) -> tuple[Array, Array]:
        """``centred``, for pairs of a row and a jump."""
        exog, log_risk = (part[owner] for part in self.centred(new))
        if self.time_factors is None:
            return exog, log_risk
        exog *= self.time_factors[indices]
        return exog, exog @ self.params + (0 if new.offset is None else new.offset[owner])

    def _own_jumps(
        self, new: NewRows, rows: Array, curves: Array, first: Array, end: Array, last_time: Array
    ) -> StepTable:
        """A table with a stratum for each curve, to which each row adds a run of jumps."""
        table, grid = self.table, self.table.grid
        check_size(
            "table_cells",
            (end - first).sum() * (len(table.cov) + 4),
            "Cells in curves whose hazard ratios change over time",
            "Pass fewer subjects at a time.",
        )
        indices = ranges(first, end - first)
        exog, log_risk = self._at_jumps(new, np.repeat(rows, end - first), indices)
        return StepTable(
            TimeGrid.of(
                grid.stratum_times[indices],
                np.repeat(curves, end - first),
                len(last_time),
                grid.tolerance,
            ),
            table.log_jump[indices] + log_risk,
            table.log_variance[indices] + 2 * log_risk,
            table.mean[indices] - exog,
            table.cov,
            last_time,
            indices,
        )

    def frame(self, strata_labels: Any, whole_counts: bool) -> pd.DataFrame:
        table, centre = (
            self.table,
            self.centre if self.time_factors is None else self.centre * self.time_factors,
        )
        log_jump = table.log_jump - centre @ self.params
        with np.errstate(over="ignore"):
            cumhaz = np.exp(log_running_sum(table.grid.segments, log_jump))
            hazard = np.exp(log_jump)
        counts = np.int64 if whole_counts else float
        frame = pd.DataFrame(
            {
                "time": table.grid.stratum_times,
                "n_risk": self.n_risk.astype(counts),
                "n_event": self.n_event.astype(counts),
                "hazard": hazard,
                "cumhaz": cumhaz,
                "survival": np.exp(-cumhaz),
            }
        )
        if strata_labels is not None:
            frame["stratum"] = strata_labels.take(table.grid.segments.codes)
        return frame

    def cumhaz_between(self, new: NewRows, start: Array | None) -> Array:
        """Each row's cumulative hazard from ``start``, or from the origin, to its stop."""
        assert new.stop is not None
        table, strata = self.table, new.stratum_codes()
        if self.time_factors is not None:
            return self._varying_cumhaz(new, start, new.stop)
        log_risk = self.centred(new, False)[1]
        upper = table.log_cumhaz[table.last_index(new.stop, strata)]
        with np.errstate(all="ignore"):
            if start is None:
                return np.exp(upper + log_risk)
            lower = table.log_cumhaz[table.last_index(start, strata)]
            between = np.exp(upper + log_risk) * -np.expm1(lower - upper)
        has_no_jump = (upper <= lower) & ~np.isnan(log_risk)
        return np.where(has_no_jump, 0, between)

    def _varying_cumhaz(self, new: NewRows, start: Array | None, stop: Array) -> Array:
        grid, strata, out = self.table.grid, new.stratum_codes(), np.empty(len(stop))
        first = grid.segments.bounds[strata] if start is None else grid.count_until(start, strata)
        counts = grid.count_until(stop, strata) - first
        for rows in chunks(len(out), int(counts.max(initial=1)) * len(self.params), 4_000_000):
            indices, owner = (
                ranges(first[rows], counts[rows]),
                np.repeat(np.arange(len(out[rows])), counts[rows]),
            )
            log_jumps = (
                self._at_jumps(new.take(rows), owner, indices)[1] + self.table.log_jump[indices]
            )
            out[rows] = bin_sums(owner, len(out[rows]), np.exp(log_jumps))
        return out

    def path_curves(
        self, new: NewRows, subjects: Array, labels: pd.Index, notes: list[str]
    ) -> StepCurves:
        """Each subject gets a stratum of its own, with the jumps along its covariate path."""
        assert new.stop is not None and new.start is not None
        grid, order = self.table.grid, np.lexsort((new.start, subjects))
        strata = new.stratum_codes()[order]
        first, end = (grid.count_until(times[order], strata) for times in (new.start, new.stop))
        last_time = path_ends(subjects, new.start, new.stop)[1]
        log_risk = np.zeros(len(labels))
        if new.offset is not None:  # a row without jumps must still hand on that it is unknown
            log_risk[subjects[np.isnan(new.offset)]] = np.nan
        return StepCurves(
            labels=labels,
            table=self._own_jumps(new, order, subjects[order], first, end, last_time),
            strata=np.arange(len(labels)),
            log_risk=log_risk,
            exog=np.zeros((len(labels), len(self.table.cov))),
            counts=None,
            title="Cox survival along covariate paths",
            notes=notes,
            ends_with_follow_up=True,
        )
