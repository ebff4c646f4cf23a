"""The baseline hazard of a Cox fit, and the survival curves that follow from it.

With the baseline's jump h_k at event time t_k, covariates x with the risk score r have

    H(t) = sum over t_k <= t of r h_k,    S(t) = exp(-H(t)).

If r is constant, all curves of a stratum share one table of jumps. Under ``tvc()`` and along a path
of time-dependent covariates, r changes with k. Each curve then gets its own jumps r_k h_k, as one
stratum of a new table.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.risk_sums import CoxRows
from coxformula.cox.time_varying import TimeVaryingRows
from coxformula.curves.errors import ErrorSource
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable, log_running_sum
from coxformula.design.newdata import NewRows
from coxformula.numerics.arrays import (
    bin_sums,
    chunks,
    concatenated_ranges,
    row_products,
    subtract_row,
)
from coxformula.postestimation.group_effects import GroupEffects
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.histories import follow_up_bounds
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable

_CELLS_PER_CHUNK = 4_000_000  # rows times jumps times covariates, under tvc()


class _JumpRuns(NamedTuple):
    """Runs of consecutive baseline jumps. In each, one new row's covariates apply to one curve.

    Attributes
    ----------
    rows : ndarray of int, shape (n_runs,)
        The position of the row among the complete new rows.
    curves : ndarray of int, shape (n_runs,)
        The curve to which the run belongs. The runs are sorted by curve, and then by time.
    first, end : ndarray of int, shape (n_runs,)
        The run has the jumps ``first <= k < end`` of the baseline's table.
    """

    rows: Array
    curves: Array
    first: Array
    end: Array


@storable("cox baseline")
@dataclass(eq=False)
class Baseline:
    """The hazard at the centre of the covariates, with all that curves for new data need.

    Attributes
    ----------
    table : StepTable
        The hazard's jumps in each stratum, with their variances, their gradients in the
        coefficients, and the coefficients' covariance.
    centre : ndarray, shape (n_params,)
        The covariates at which the table holds.
    params : ndarray, shape (n_params,)
    n_risk, n_event : ndarray, shape (n_times,)
        The weighted numbers at risk and of events.
    group_effects : GroupEffects or None
        The estimates of any absorbed effects and frailties.
    time_factors : ndarray, shape (n_times, n_params), or None
        Under ``tvc()``, the function of time that multiplies each column.
    """

    table: StepTable
    centre: Array
    params: Array
    n_risk: Array
    n_event: Array
    group_effects: GroupEffects | None = None
    time_factors: Array | None = None

    @classmethod
    def of(cls, likelihood: CoxLikelihood, params: Array, cov: Array) -> Baseline:
        """The baseline at the coefficients ``params``, whose covariance is ``cov``."""
        data = likelihood.data
        denominators = likelihood.denominators(params)
        table = StepTable(
            grid=likelihood.events.grid,
            log_jump=denominators.log_jumps(),
            log_jump_variance=denominators.log_jump_variances(),
            risk_set_mean=denominators.hazard_means(),
            cov=cov,
            last_time=data.last_times(),
        )
        n_risk = data.total(_weight_at_risk)

        time_factors = None
        if isinstance(data, DataInMemory) and isinstance(data.rows, TimeVaryingRows):
            time_factors = data.rows.time_factors()

        return cls(
            table=table,
            centre=data.centre,
            params=params,
            n_risk=n_risk,
            n_event=likelihood.events.weight,
            time_factors=time_factors,
        )

    def with_errors(self, source: ErrorSource | None, caveat: str | None) -> Baseline:
        """The baseline whose curves have the errors of a sampling design; see ``StepTable``."""
        return replace(self, table=replace(self.table, error_source=source, caveat=caveat))

    def in_unit_of_weight(self, weight: float) -> Baseline:
        """The baseline with the model's variances, as if the weights were divided by ``weight``."""
        table = self.table
        cov = table.cov
        if self.group_effects is not None:  # its last column carries the effects' own variance
            cov = cov.copy()
            cov[-1, -1] *= weight
        log_jump_variance = table.log_jump_variance + np.log(weight)
        return replace(self, table=replace(table, log_jump_variance=log_jump_variance, cov=cov))

    def check_same_risk_sets(self, other: Baseline) -> None:
        """Refuse to compare two fits whose numbers at risk differ, in any order of the strata."""
        n_risk = np.sort(self.n_risk)
        other_n_risk = np.sort(other.n_risk)
        has_same_times = n_risk.shape == other_n_risk.shape
        if not (has_same_times and np.allclose(n_risk, other_n_risk, rtol=1e-10, atol=0)):
            raise ValueError(
                "The fits have different rows or strata, so their likelihoods cannot be compared. "
                "Drop the incomplete rows before both fits, and use the same strata in each."
            )

    def frame(self, strata_labels: pd.Index | None, whole_counts: bool) -> pd.DataFrame:
        """The baseline hazard at covariates zero, with a row for each stratum and event time.

        With ``whole_counts``, the numbers at risk and of events are integers.
        """
        grid = self.table.grid
        centre = self.centre
        if self.time_factors is not None:
            centre = centre * self.time_factors
        log_jump = self.table.log_jump - centre @ self.params
        with np.errstate(over="ignore"):
            cumhaz = np.exp(log_running_sum(grid.segments, log_jump))
            hazard = np.exp(log_jump)

        count_dtype = np.int64 if whole_counts else float
        frame = pd.DataFrame(
            {
                "time": grid.stratum_times,
                "n_risk": self.n_risk.astype(count_dtype),
                "n_event": self.n_event.astype(count_dtype),
                "hazard": hazard,
                "cumhaz": cumhaz,
                "survival": np.exp(-cumhaz),
            }
        )
        if strata_labels is not None:
            frame["stratum"] = strata_labels.take(grid.segments.codes)
        return frame

    # The risk scores of new rows

    def _log_risk(self, new: NewRows, centred_exog: Array) -> Array:
        """log r of each complete row, relative to the centre and with any group effects."""
        log_risk = row_products(centred_exog, self.params)
        if new.offset is not None:
            log_risk += new.offset
        if self.group_effects is not None:
            log_risk += self.group_effects.row_effects(new)
        return log_risk

    def _exog_and_log_risk(self, new: NewRows) -> tuple[Array, Array]:
        """The complete rows' centred covariates, in the columns of the table; and their log r."""
        exog = subtract_row(new.exog, self.centre)
        log_risk = self._log_risk(new, exog)
        if self.group_effects is not None:
            exog = self.group_effects.columns(exog, new)
        return exog, log_risk

    def _exog_and_log_risk_at_jumps(
        self,
        new: NewRows,
        rows: Array,
        jumps: Array,
    ) -> tuple[Array, Array]:
        """The centred covariates and log r, for pairs of a complete row and a jump's index."""
        exog, log_risk = self._exog_and_log_risk(new)
        exog = exog[rows]
        if self.time_factors is None:
            return exog, log_risk[rows]

        exog *= self.time_factors[jumps]
        log_risk = exog @ self.params
        if new.offset is not None:
            log_risk += new.offset[rows]
        return exog, log_risk

    # Survival curves

    def curves(
        self,
        new: NewRows,
        counts: Callable[[], RiskCounts] | None,
        notes: list[str],
    ) -> StepCurves:
        """A survival curve for each new row. That of an incomplete row is NaN.

        ``counts`` gives the numbers at risk in the fitted data, for tables and plots.
        """
        if self.time_factors is not None:
            return self._time_varying_curves(new, notes)

        exog, log_risk = self._exog_and_log_risk(new)
        return StepCurves(
            labels=new.index,
            table=self.table,
            strata=new.expand_to_all_rows(new.stratum_codes(), 0),
            log_risk_score=new.expand_to_all_rows(log_risk),
            exog=new.expand_to_all_rows(exog),
            counts=counts,
            title="Cox survival",
            notes=notes,
        )

    def _time_varying_curves(self, new: NewRows, notes: list[str]) -> StepCurves:
        """The curves under ``tvc()``, each with all the jumps of its row's stratum."""
        n_curves = len(new.index)
        complete_rows = np.arange(n_curves) if new.complete_rows is None else new.complete_rows
        strata = new.stratum_codes()
        stratum_bounds = self.table.grid.segments.bounds
        runs = _JumpRuns(
            rows=np.arange(len(complete_rows)),
            curves=complete_rows,
            first=stratum_bounds[strata],
            end=stratum_bounds[strata + 1],
        )
        last_time = new.expand_to_all_rows(self.table.last_time[strata])

        return StepCurves(
            labels=new.index,
            table=self._table_by_curve(new, runs, last_time),
            strata=np.arange(n_curves),
            log_risk_score=new.expand_to_all_rows(np.zeros(len(complete_rows))),
            exog=np.zeros((n_curves, len(self.params))),
            counts=None,
            title="Cox survival",
            notes=notes,
        )

    def path_curves(
        self,
        new: NewRows,
        subjects: Array,
        labels: pd.Index,
        notes: list[str],
    ) -> StepCurves:
        """A survival curve for each subject, along its path of time-dependent covariates.

        ``subjects`` has each row's position in ``labels``. A row's covariates apply to the jumps
        in (start, stop].
        """
        assert new.stop is not None and new.start is not None
        grid = self.table.grid
        n_curves = len(labels)

        order = np.lexsort((new.start, subjects))
        strata = new.stratum_codes()[order]
        runs = _JumpRuns(
            rows=order,
            curves=subjects[order],
            first=grid.count_until(new.start[order], strata),
            end=grid.count_until(new.stop[order], strata),
        )
        last_time = follow_up_bounds(subjects, new.start, new.stop)[1]

        # An unknown offset makes the subject's curve unknown, even if its row spans no jump.
        log_risk = np.zeros(n_curves)
        if new.offset is not None:
            log_risk[subjects[np.isnan(new.offset)]] = np.nan

        return StepCurves(
            labels=labels,
            table=self._table_by_curve(new, runs, last_time),
            strata=np.arange(n_curves),
            log_risk_score=log_risk,
            exog=np.zeros((n_curves, len(self.table.cov))),
            counts=None,
            title="Cox survival along covariate paths",
            notes=notes,
            ends_with_follow_up=True,
        )

    def _table_by_curve(self, new: NewRows, runs: _JumpRuns, last_time: Array) -> StepTable:
        """A table with a stratum for each curve, whose jumps are r_k h_k.

        The covariates are then inside the table, so a curve reads it at log r = 0 and x = 0.
        ``last_time`` has the end of each curve's follow-up.
        """
        table = self.table
        run_lengths = runs.end - runs.first
        cells_per_jump = len(table.cov) + 4
        check_size(
            "table_cells",
            run_lengths.sum() * cells_per_jump,
            "Cells in curves with time-varying coefficients or covariates",
            "Pass fewer subjects at a time.",
        )

        jumps = concatenated_ranges(runs.first, run_lengths)
        exog, log_risk = self._exog_and_log_risk_at_jumps(new, runs.rows.repeat(run_lengths), jumps)
        grid = TimeGrid.of(
            times=table.grid.stratum_times[jumps],
            strata=runs.curves.repeat(run_lengths),
            n_strata=len(last_time),
            tolerance=table.grid.tolerance,
        )
        return StepTable(
            grid=grid,
            log_jump=table.log_jump[jumps] + log_risk,
            log_jump_variance=table.log_jump_variance[jumps] + 2 * log_risk,
            risk_set_mean=table.risk_set_mean[jumps] - exog,
            cov=table.cov,
            last_time=last_time,
            source=jumps,
            is_by_curve=True,
            error_source=table.error_source,
            caveat=table.caveat,
        )

    # Cumulative hazards

    def cumhaz_between(self, new: NewRows, start: Array | None) -> Array:
        """Each complete row's cumulative hazard from ``start``, or from the origin, to its stop."""
        assert new.stop is not None
        if self.time_factors is not None:
            return self._time_varying_cumhaz(new, start, new.stop)

        table = self.table
        strata = new.stratum_codes()
        log_risk = self._log_risk(new, subtract_row(new.exog, self.centre))
        log_at_stop = table.log_cumhaz[table.last_index(new.stop, strata)]
        with np.errstate(all="ignore"):
            if start is None:
                return np.exp(log_at_stop + log_risk)

            # H(stop) - H(start) = H(stop) (1 - H(start) / H(stop))
            log_at_start = table.log_cumhaz[table.last_index(start, strata)]
            cumhaz = np.exp(log_at_stop + log_risk) * -np.expm1(log_at_start - log_at_stop)

        # Before the first jump that ratio is 0 / 0. An unknown risk score stays NaN.
        has_no_jump = (log_at_stop <= log_at_start) & ~np.isnan(log_risk)
        return np.where(has_no_jump, 0, cumhaz)

    def _time_varying_cumhaz(self, new: NewRows, start: Array | None, stop: Array) -> Array:
        """``cumhaz_between`` under ``tvc()``: the sum of r_k h_k over each row's jumps."""
        grid = self.table.grid
        strata = new.stratum_codes()
        first = grid.segments.bounds[strata] if start is None else grid.count_until(start, strata)
        n_jumps = grid.count_until(stop, strata) - first

        cumhaz = np.empty(len(stop))
        cells_per_row = int(n_jumps.max(initial=1)) * len(self.params)
        for chunk in chunks(len(stop), cells_per_row, cells=_CELLS_PER_CHUNK):
            cumhaz[chunk] = self._sum_of_jumps(new.take(chunk), first[chunk], n_jumps[chunk])
        return cumhaz

    def _sum_of_jumps(self, new: NewRows, first: Array, n_jumps: Array) -> Array:
        """For each row, the sum of r_k h_k over ``n_jumps`` jumps from the index ``first``."""
        n_rows = len(first)
        jumps = concatenated_ranges(first, n_jumps)
        rows = np.repeat(np.arange(n_rows), n_jumps)
        _, log_risk = self._exog_and_log_risk_at_jumps(new, rows, jumps)
        return bin_sums(rows, n_rows, np.exp(log_risk + self.table.log_jump[jumps]))


def _weight_at_risk(rows: CoxRows) -> Array:
    """The weighted number at risk at each event time, shape (n_times,)."""
    weights = rows.layout.weights
    if weights is None:
        weights = np.ones(len(rows.exog))
    return rows.sets.sum_at_risk(weights)
