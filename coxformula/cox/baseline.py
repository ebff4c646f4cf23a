"""The baseline hazard of a fit, and the curves that follow from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.rows import CoxRows
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.design.newdata import NewRows
from coxformula.numerics.arrays import ranges, row_products, subtract_row
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable


def _weight_at_risk(rows: CoxRows) -> Array:
    return rows.sets.sum_at_risk(np.ones(len(rows.event)) if rows.weights is None else rows.weights)


@storable("group effects")
@dataclass(eq=False)
class GroupEffects:
    """By each term's label. Each array ends with an entry for a group that is new."""

    estimates: dict[str, Array]
    variances: dict[str, Array]
    slopes: dict[str, Array] | None  # A, where the baseline's table has no column for each level
    sizes: dict[str, list[float]]  # groups; fewest, mean and most rows

    def log_hazard(self, new: NewRows) -> Array | float:
        return sum((self.estimates[label][codes] for label, codes in new.groups.items()), 0.0)

    def columns(self, exog: Array, new: NewRows) -> Array:
        """The centred covariates as the baseline's table has them, with the groups' uncertainty."""
        own_variance = np.zeros(len(exog))
        if self.slopes is not None:
            for label, codes in new.groups.items():
                exog = exog - self.slopes[label][codes]
                own_variance += self.variances[label][codes]
            return np.column_stack([exog, np.sqrt(own_variance)])
        width = sum(len(estimates) for estimates in self.estimates.values())
        check_size(
            "design_cells", len(exog) * width, "Rows times groups in the curves", "Pass fewer rows."
        )
        parts = [exog]
        for label, estimates in self.estimates.items():
            codes = new.groups.get(label, np.full(len(exog), -2))
            parts.append(codes[:, None] == np.arange(len(estimates) - 1))
            own_variance += (codes == -1) * self.variances[label][-1]
        return np.column_stack([*parts, np.sqrt(own_variance)])


@storable("cox baseline")
@dataclass(eq=False)
class Baseline:
    """The hazard at the centre of the covariates, with all that curves for new data need."""

    table: StepTable
    centre: Array
    params: Array
    n_risk: Array
    n_event: Array
    effects: GroupEffects | None = None

    @classmethod
    def of(cls, likelihood: CoxLikelihood, params: Array, cov: Array) -> Baseline:
        found, data, events = likelihood.denominators(params), likelihood.data, likelihood.events
        table = StepTable(
            events.grid, *found.log_jumps(), found.hazard_means(), cov, data.last_times()
        )
        return cls(table, data.centre, params, data.total(_weight_at_risk), events.weight)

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
        if self.effects is None:
            return exog, log_risk
        return self.effects.columns(
            exog, new
        ) if with_columns else exog, log_risk + self.effects.log_hazard(new)

    def curves(
        self, new: NewRows, counts: Callable[[], RiskCounts] | None, notes: list[str]
    ) -> StepCurves:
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

    def frame(self, strata_labels: Any, whole_counts: bool) -> pd.DataFrame:
        table, log_risk = self.table, -self.centre @ self.params
        with np.errstate(over="ignore"):
            cumhaz = np.exp(table.log_cumhaz[:-1] + log_risk)
            hazard = np.exp(table.log_jump + log_risk)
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
        log_risk = self.centred(new, False)[1]
        upper = table.log_cumhaz[table.last_index(new.stop, strata)]
        with np.errstate(all="ignore"):
            if start is None:
                return np.exp(upper + log_risk)
            lower = table.log_cumhaz[table.last_index(start, strata)]
            return np.where(upper > lower, np.exp(upper + log_risk) * -np.expm1(lower - upper), 0)

    def along_paths(self, new: NewRows, subjects: Array, labels: pd.Index) -> StepTable:
        """A table with a stratum for each subject, and the jumps along its covariate path."""
        assert new.stop is not None and new.start is not None
        table, grid = self.table, self.table.grid
        order = np.lexsort((new.start, subjects))
        exog, log_risk = self.centred(new)
        strata = new.stratum_codes()[order]
        first, end = (grid.count_until(times[order], strata) for times in (new.start, new.stop))
        check_size(
            "table_cells",
            (end - first).sum() * (exog.shape[1] + 4),
            "Cells in the curves along covariate paths",
            "Pass fewer subjects at a time.",
        )
        indices, owner = ranges(first, end - first), np.repeat(order, end - first)
        last_time = np.full(len(labels), -np.inf)
        np.maximum.at(last_time, subjects, new.stop)
        return StepTable(
            TimeGrid.of(grid.stratum_times[indices], subjects[owner], len(labels), grid.tolerance),
            table.log_jump[indices] + log_risk[owner],
            table.log_variance[indices] + 2 * log_risk[owner],
            table.mean[indices] - exog[owner],
            table.cov,
            last_time,
        )
