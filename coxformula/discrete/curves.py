"""What a discrete-time fit predicts: each row's hazard in each period, and its curve."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from coxformula.common.limits import check_size
from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.curves.base import Loadings
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.design.newdata import NewRows
from coxformula.discrete.baseline import PeriodBaseline
from coxformula.exceptions import InferenceWarning, SizeLimitError
from coxformula.inference.estimate import Estimate
from coxformula.numerics.arrays import chunks
from coxformula.numerics.jet import Jet, log_sum_exp
from coxformula.postestimation.group_effects import GroupEffects
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.histories import path_ends
from coxformula.risksets.timegrid import TimeGrid
from coxformula.rowwise.frailty import FrailtyDistribution, MassPoints
from coxformula.storage import storable

# From a point in the parameters to the link of the hazard, shape (n_rows, n_periods).
LinkFunction = Callable[[Array], Array]


@storable("period hazard")
@dataclass(eq=False)
class PeriodPredictor:
    """The methods take new rows with ``linear``, their linear predictors at the estimates."""

    link: str
    baseline: PeriodBaseline
    estimate: Estimate
    frailty: FrailtyDistribution
    frailty_indices: Array
    group_effects: GroupEffects | None
    notes: list[str]
    n_extrapolated: float = 0.0  # periods before the first entry, to which the baseline extends

    @property
    def point(self) -> Array:
        """The parameters; and last, in standard units, the error of a row's absorbed effects."""
        return np.append(self.estimate.params, 0)

    @property
    def last_period(self) -> float:
        return float(self.baseline.periods[-1])

    def through(self, last: float = 0) -> PeriodPredictor:
        """Back to period 1, and on to ``last``, as far as the baseline's rule reaches."""
        return replace(self, baseline=self.baseline.through(last))

    def warn_of_long_extrapolation(self, landmark: float = 0.0) -> None:
        """On an age scale, the periods before the first entry can decide the whole curve."""
        n_observed = self.last_period - self.n_extrapolated
        if self.n_extrapolated - max(landmark, 0) > n_observed:
            warn(
                f"No one was observed in the first {self.n_extrapolated:g} periods, so this "
                "survival rests mostly on extrapolating the baseline. For those who survive them, "
                f"use conditional_survival(...).given({self.n_extrapolated:g}).",
                InferenceWarning,
            )

    def link_function(self, new: NewRows, linear: Array) -> LinkFunction:
        fit, width, effects = self.estimate, new.exog.shape[1], self.group_effects
        slopes = np.pad(new.exog, ((0, 0), (0, len(fit.params) + 1 - width)))
        if effects is not None and effects.du_dbeta is not None:
            for label, codes in new.groups.items():
                slopes[:, :-1] -= effects.du_dbeta[label][codes]
                slopes[:, -1] = np.sqrt(slopes[:, -1] ** 2 + effects.variances[label][codes])

        def link(point: Array) -> Array:
            baseline = self.baseline.values(self._baseline_params(point, width))
            predictor = linear + slopes @ (point - self.point)
            return np.asarray(predictor[:, None] + baseline.T[new.stratum_codes()])

        return link

    def _baseline_params(self, point: Array, width: int) -> Array:
        reported = self.estimate.to_reported @ point[:-1]
        return np.asarray(reported[width : width + len(self.baseline.names)])

    def jumps(self, link: Array) -> Array:
        """Minus the log probability of surviving each period."""
        with np.errstate(over="ignore"):
            return np.logaddexp(0, link) if self.link == "logit" else np.exp(link)

    def cumhaz(self, link: Array, point: Array, frailty: str) -> Array:
        total = self.jumps(link).cumsum(axis=1)
        if frailty != "marginal":
            return total
        mixing = self.frailty
        params = Jet.variables(list(point[self.frailty_indices]), False)
        with np.errstate(all="ignore"):
            if isinstance(mixing, MassPoints):
                log_survival = log_sum_exp(
                    [
                        log_mass - self.jumps(link + log_u.value).cumsum(axis=1)
                        for log_u, log_mass in mixing.points(params)
                    ]
                )
            else:
                log_survival = mixing.log_moment(np.array(0), Jet(total), params)
        return np.where(np.isinf(total) | (total == 0), total, -log_survival.value)

    def cumhaz_table(self, new: NewRows, linear: Array, times: Array) -> Array:
        """For the complete rows, shape (n_rows, n_times). It needs no gradients, as curves do."""
        n_cells = len(new.exog) * len(times)
        check_size("table_cells", n_cells, "Cells in the predictions", "Pass fewer `times`.")
        n_periods = np.searchsorted(self.baseline.periods, times, "right")
        table = np.empty((len(new.exog), len(times)))
        for rows in chunks(len(table), len(self.baseline.periods), 1_000_000):
            link = self.link_function(new.take(rows), linear[rows])(self.point)
            cumhaz = self.cumhaz(link[:, : n_periods.max(initial=0)], self.point, new.frailty)
            table[rows] = np.pad(cumhaz, ((0, 0), (1, 0)))[:, n_periods]
        if self.baseline.rule is not None:
            table[:, times >= self.last_period + 1] = np.nan
        return table

    def curves(
        self, new: NewRows, linear: Array, counts: Callable[[], RiskCounts] | None
    ) -> StepCurves:
        """Up to the last period of the data. Under a rule, they go on when asked for later ones."""
        curves = self.through().curves_to_last_period(new, linear, counts)
        if self.baseline.rule is None:
            return curves
        return ExtensibleCurves(**curves.step_fields(), hazard=self, rows=new, linear=linear)

    def curves_to_last_period(
        self, new: NewRows, linear: Array, counts: Callable[[], RiskCounts] | None
    ) -> StepCurves:
        if self.link == "cloglog" and new.frailty != "marginal" and self.group_effects is None:
            return self._proportional_curves(new, linear, counts)
        link = self.link_function(new, linear)
        ends = np.full(len(new.index), self.last_period)
        entries = np.zeros(len(new.index))
        return self._own_curves(
            lambda at: new.spread(link(at)), new.index, new.frailty, entries, ends
        )

    def _proportional_curves(
        self, new: NewRows, linear: Array, counts: Callable[[], RiskCounts] | None
    ) -> StepCurves:
        """All rows share the baseline's jumps, as in a Cox model."""
        fit, baseline, width = self.estimate, self.baseline, new.exog.shape[1]
        n_strata = baseline.certain.shape[1]
        strata, period = np.nonzero(baseline.certain.T >= 0)
        means = np.zeros((len(strata), len(fit.params)))
        means[:, width : width + len(baseline.names)] = -baseline.basis[period, strata]
        table = StepTable(
            grid=TimeGrid.of(1.0 * baseline.periods[period], strata, n_strata, 0.0),
            log_jump=baseline.values(self._baseline_params(self.point, width))[period, strata],
            log_variance=np.full(len(strata), -np.inf),
            mean=means @ fit.to_reported,
            cov=fit.cov,
            last_time=np.full(n_strata, self.last_period),
        )
        return StepCurves(
            labels=new.index,
            table=table,
            strata=new.spread(new.stratum_codes(), 0),
            log_risk=new.spread(linear),
            exog=new.spread(np.pad(new.exog, ((0, 0), (0, len(fit.params) - width)))),
            counts=counts,
            title="Discrete-time survival",
            notes=list(self.notes),
        )

    def _own_curves(
        self, link: LinkFunction, labels: pd.Index, frailty: str, entries: Array, ends: Array
    ) -> StepCurves:
        """A stratum for each curve, which is conditional on survival to its entry.

        The gradients of the log jumps are central differences.
        """
        periods, point = self.baseline.periods, self.point
        size = len(labels)
        n_cells = size * len(periods) * (4 * len(point) + 12)  # the gradients, and working arrays
        remedy = "Pass fewer rows at a time; for an average, a sample of them as data=."
        check_size("table_cells", n_cells, "Cells in the curves", remedy)

        def log_jumps(at: Array) -> Array:
            return np.log(np.diff(self.cumhaz(link(at), at, frailty), prepend=0))

        with np.errstate(all="ignore"):
            values = log_jumps(point)
            curve, period = np.nonzero((values > -np.inf) & (periods > entries[:, None]))
            means = np.column_stack(
                [
                    (log_jumps(point - step) - log_jumps(point + step))[curve, period]
                    / (2 * step.sum())
                    for step in np.diag(1e-5 / np.append(self.estimate.param_scale, 1))
                ]
            )
        table = StepTable(
            grid=TimeGrid.of(1.0 * periods[period], curve, size, 0.0),
            log_jump=values[curve, period],
            log_variance=np.full(len(curve), -np.inf),
            mean=np.nan_to_num(means, posinf=0, neginf=0),
            cov=block_diag(self.estimate.cov, 1),
            last_time=ends,
        )
        return StepCurves(
            labels=labels,
            table=table,
            strata=np.arange(size),
            log_risk=np.where(np.isnan(values[:, 0]), np.nan, 0),
            exog=np.zeros((size, len(point))),
            counts=None,
            title="Discrete-time survival",
            notes=list(self.notes),
        )

    def _at_risk(self, start: Array | None, stop: Array) -> Array:
        periods = self.baseline.periods
        return np.asarray(
            (periods <= stop[:, None]) & (periods > (0 if start is None else start[:, None]))
        )

    def along_paths(
        self, new: NewRows, linear: Array, subjects: Array, labels: pd.Index
    ) -> StepCurves:
        """Survival to a path's start selects the frailties, so its first row also holds before."""
        assert new.start is not None and new.stop is not None
        entries, ends = path_ends(subjects, new.start, new.stop)
        start = new.start
        if new.frailty == "marginal":
            start = np.where(start == entries[subjects], 0, start)
        if self.baseline.rule is not None:
            ends = np.minimum(ends, self.last_period)
        link = self.link_function(new, linear)
        rows, periods = np.nonzero(self._at_risk(start, new.stop))

        def joined(point: Array) -> Array:
            by_subject = np.full((len(labels), len(self.baseline.periods)), -np.inf)
            by_subject[subjects[rows], periods] = link(point)[rows, periods]
            return by_subject

        curves = self._own_curves(joined, labels, new.frailty, entries, ends)
        return replace(curves, ends_with_follow_up=True)

    def row_totals(
        self, new: NewRows, linear: Array, start: Array | None, total: Callable[[Array], Array]
    ) -> Array:
        """``total`` of each row's links in its own periods."""
        assert new.stop is not None
        out = np.empty(len(new.exog))
        for rows in chunks(len(out), len(self.baseline.periods), 1_000_000):
            at_risk = self._at_risk(None if start is None else start[rows], new.stop[rows])
            link = self.link_function(new.take(rows), linear[rows])(self.point)
            out[rows] = total(np.where(at_risk, link, -np.inf))
        if self.baseline.rule is not None:
            out[new.stop >= self.last_period + 1] = np.nan
        return out


@storable("extensible curves")
@dataclass(eq=False, repr=False, kw_only=True)
class ExtensibleCurves(StepCurves):
    """The table ends with the data. For later times it is built anew, as far as the rule goes."""

    hazard: PeriodPredictor
    rows: NewRows
    linear: Array

    def _reaching(self, time: float) -> StepCurves:
        """The plain curves, with a table that covers the time if the rule does."""
        self.hazard.warn_of_long_extrapolation(self.landmark)
        if time < self.hazard.last_period + 1:
            return StepCurves(**self.step_fields())
        curves = self.hazard.through(time).curves_to_last_period(self.rows, self.linear, None)
        # The last step holds until just before the next period ends. Later times are NaN.
        table = replace(curves.table, last_time=np.nextafter(curves.table.last_time + 1, 0))
        curves = replace(curves, table=table, ends_with_follow_up=True).first(len(self))
        return curves if self.landmark == -np.inf else curves.given(self.landmark)

    def later_steps(self) -> Array:
        return np.arange(self.hazard.last_period + 1, self.hazard.through(np.inf).last_period + 1)

    def first(self, n_curves: int) -> StepCurves:
        curves = super().first(n_curves)
        if self.rows.known is not None:
            return curves
        rows = self.rows.take(slice(n_curves))
        return replace(cast(ExtensibleCurves, curves), rows=rows, linear=self.linear[:n_curves])

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        """Each search that fails goes on over four times as many periods."""
        end = self.hazard.last_period
        furthest = self.later_steps().max(initial=end)
        quantiles = self._reaching(end).quantiles(q, z, conf_type)
        is_complete = self.rows.spread(np.ones(len(self.linear), dtype=bool), False)[: len(self)]
        while end < furthest and np.isnan(quantiles[is_complete]).any():
            end = min(4 * end, furthest)
            with suppress(SizeLimitError):  # they stay NaN, as after the last step of any curve
                quantiles = self._reaching(end).quantiles(q, z, conf_type)
        return quantiles

    def evaluate(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        return self._reaching(np.max(times, initial=0)).evaluate(curves, times, with_se)

    def linearised(
        self, curves: Array, weights: Array, times: Array, is_area: bool
    ) -> tuple[Array, Loadings]:
        return self._reaching(times.max()).linearised(curves, weights, times, is_area)

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        return self._reaching(tau).restricted_means(tau)
