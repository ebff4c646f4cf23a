"""The arithmetic of a discrete-time fit's predictions, from linear predictors to survival curves.

A row with the linear predictor x'b fails in period t with the probability p[t], where

    eta[t] = link(p[t]) = x'b + g[t],

for the baseline g of its stratum. Survival is S(t) = exp(-H(t)), where H(t) is the sum of the jumps
up to period t:

    -log(1 - p[t]) = log(1 + exp(eta[t]))      for the logit link
                   = exp(eta[t])               for the complementary log-log link.

With the second link, and no frailty or absorbed effects, the jumps are proportional between rows,
and all curves share one table, as in a Cox model. Otherwise each curve has its own jumps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from coxformula.common.limits import check_size
from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.design.newdata import NewRows
from coxformula.discrete.baseline import PeriodBaseline
from coxformula.discrete.extensible import ExtensibleCurves
from coxformula.exceptions import InferenceWarning
from coxformula.inference.estimate import Estimate
from coxformula.numerics.arrays import chunks
from coxformula.numerics.jet import Jet, log_sum_exp
from coxformula.postestimation.group_effects import GroupEffects
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.histories import follow_up_bounds
from coxformula.risksets.timegrid import TimeGrid
from coxformula.rowwise.frailty import FrailtyDistribution, MassPoints
from coxformula.sampling.choice import is_design_based
from coxformula.storage import storable

# From a point like `PeriodPredictor.point` to eta, shape (n_rows, n_periods).
EtaFunction = Callable[[Array], Array]

_TITLE = "Discrete-time survival"
_CELLS_PER_BLOCK = 1_000_000  # rows times periods
_DIFFERENCE_STEP = 1e-5  # of the central differences, before the scaling of each parameter


@storable("period hazard")
@dataclass(eq=False)
class PeriodPredictor:
    """A fitted discrete-time model, which predicts over the periods of its baseline.

    Its methods take new ``rows`` together with ``linear``, shape (n_complete_rows,): their linear
    predictors at the estimates, with any offset and absorbed effects.

    Attributes
    ----------
    link : {"logit", "cloglog"}
    baseline : PeriodBaseline
    estimate : Estimate
    frailty : FrailtyDistribution
    frailty_indices : ndarray of int
        The positions of the frailty distribution's parameters among all the parameters.
    group_effects : GroupEffects or None
        The absorbed effects.
    notes : list of str
        Sentences to print below a summary of the curves.
    n_extrapolated : float
        The number of periods before the first entry, if the baseline is extrapolated back to them.
    """

    link: str
    baseline: PeriodBaseline
    estimate: Estimate
    frailty: FrailtyDistribution
    frailty_indices: Array
    group_effects: GroupEffects | None
    notes: list[str]
    n_extrapolated: float = 0.0

    @property
    def expansion_point(self) -> Array:
        """The point at which predictions are differentiated, shape (n_params + 1,).

        It holds the estimates, and then a 0. That last entry stands for the estimation error of a
        row's absorbed effects at fixed parameters, in units of its standard deviation.
        """
        return np.append(self.estimate.params, 0)

    @property
    def last_period(self) -> float:
        return float(self.baseline.periods[-1])

    def extended_to(self, last: float = 0) -> PeriodPredictor:
        """This predictor, extended back to period 1 and on to ``last`` where its rule allows."""
        return replace(self, baseline=self.baseline.extended_to(last))

    def warn_of_long_extrapolation(self, landmark: float = 0.0) -> None:
        """Warn if survival from ``landmark`` spans more periods before the data than within them.

        On an age scale, the periods before the first entry can decide the whole curve.
        """
        n_observed = self.last_period - self.n_extrapolated
        if self.n_extrapolated - max(landmark, 0) > n_observed:
            warn(
                f"No one was observed in the first {self.n_extrapolated:g} periods, so this "
                "survival rests mostly on extrapolating the baseline. For those who survive them, "
                f"use conditional_survival(...).given({self.n_extrapolated:g}).",
                InferenceWarning,
            )

    # From the parameters to the cumulative hazard.

    def eta_function(self, rows: NewRows, linear: Array) -> EtaFunction:
        """The function that gives the complete rows' eta in every period, at any point."""
        n_covariates = rows.exog.shape[1]
        gradient = self._linear_predictor_gradient(rows)

        def eta_at(point: Array) -> Array:
            baseline = self._baseline_values(point, n_covariates)
            predictor = linear + gradient @ (point - self.expansion_point)
            return np.asarray(predictor[:, None] + baseline.T[rows.stratum_codes()])

        return eta_at

    def _linear_predictor_gradient(self, rows: NewRows) -> Array:
        """The gradient of the linear predictors in `point`, shape (n_rows, n_params + 1)."""
        n_other_entries = len(self.estimate.params) + 1 - rows.exog.shape[1]
        gradient = np.pad(rows.exog, ((0, 0), (0, n_other_entries)))

        effects = self.group_effects
        if effects is not None and effects.minus_du_dbeta is not None:
            for label, codes in rows.groups.items():
                # An effect moves with the parameters, and has an error of its own besides. The
                # variances of those errors add up over the terms.
                gradient[:, :-1] -= effects.minus_du_dbeta[label][codes]
                gradient[:, -1] = np.sqrt(
                    gradient[:, -1] ** 2 + effects.error_variances[label][codes]
                )
        return gradient

    def _baseline_columns(self, n_covariates: int) -> slice:
        """The positions of the baseline's parameters, which follow those of the covariates."""
        return slice(n_covariates, n_covariates + len(self.baseline.names))

    def _baseline_values(self, point: Array, n_covariates: int) -> Array:
        """The baseline g at a point, shape (n_periods, n_strata)."""
        reported_params = self.estimate.to_reported @ point[:-1]
        return self.baseline.values(reported_params[self._baseline_columns(n_covariates)])

    def cumhaz_increments(self, eta: Array) -> Array:
        """-log(1 - p): minus the log probability of surviving each period."""
        with np.errstate(over="ignore"):
            if self.link == "logit":
                return np.logaddexp(0, eta)
            return np.exp(eta)

    def cumhaz(self, eta: Array, point: Array, frailty: str) -> Array:
        """-log S at the end of each period. It has the shape of ``eta``, (n_rows, n_periods).

        If ``frailty`` is "marginal", S is averaged over the frailty distribution, whose parameters
        are read from ``point``. A mass point adds its log frailty to eta. Any other frailty u
        multiplies the cumulative hazard, so that S = E[exp(-u H)].
        """
        conditional = self.cumhaz_increments(eta).cumsum(axis=1)
        if frailty != "marginal":
            return conditional

        params = Jet.variables(list(point[self.frailty_indices]), differentiate=False)
        with np.errstate(all="ignore"):
            if isinstance(self.frailty, MassPoints):
                log_terms = [
                    log_mass - self.cumhaz_increments(eta + log_u.value).cumsum(axis=1)
                    for log_u, log_mass in self.frailty.points(params)
                ]
                log_survival = log_sum_exp(log_terms)
            else:
                log_survival = self.frailty.log_moment(np.array(0), Jet(conditional), params)

        # No frailty changes a survival of exactly 0 or 1.
        is_certain = np.isinf(conditional) | (conditional == 0)
        return np.where(is_certain, conditional, -log_survival.value)

    # Predictions without standard errors.

    def cumhaz_table(self, rows: NewRows, linear: Array, times: Array) -> Array:
        """The complete rows' cumulative hazards at some times, shape (n_rows, n_times)."""
        n_rows = len(rows.exog)
        n_cells = n_rows * len(times)
        check_size("table_cells", n_cells, "Cells in the predictions", "Pass fewer `times`.")

        n_periods_ended = np.searchsorted(self.baseline.periods, times, side="right")
        n_periods_needed = n_periods_ended.max(initial=0)
        table = np.empty((n_rows, len(times)))
        for block in chunks(n_rows, len(self.baseline.periods), _CELLS_PER_BLOCK):
            eta = self.eta_function(rows.take(block), linear[block])(self.expansion_point)
            cumhaz = self.cumhaz(eta[:, :n_periods_needed], self.expansion_point, rows.frailty)
            # The added column is the cumulative hazard before any period has ended.
            table[block] = np.pad(cumhaz, ((0, 0), (1, 0)))[:, n_periods_ended]

        if self.baseline.extrapolation is not None:
            table[:, times >= self.last_period + 1] = np.nan  # beyond the reach of the rule
        return table

    def row_totals(
        self,
        rows: NewRows,
        linear: Array,
        start: Array | None,
        total: Callable[[Array], Array],
    ) -> Array:
        """A total over the periods in which each complete row is at risk, shape (n_rows,).

        ``total`` takes the eta of a block of rows, shape (n_block, n_periods), and returns a value
        for each row. Outside a row's periods, eta is minus infinity, which is a hazard of 0.
        """
        assert rows.stop is not None
        totals = np.empty(len(rows.exog))
        for block in chunks(len(totals), len(self.baseline.periods), _CELLS_PER_BLOCK):
            block_start = None if start is None else start[block]
            is_at_risk = self._is_at_risk(block_start, rows.stop[block])
            eta = self.eta_function(rows.take(block), linear[block])(self.expansion_point)
            totals[block] = total(np.where(is_at_risk, eta, -np.inf))

        if self.baseline.extrapolation is not None:
            totals[rows.stop >= self.last_period + 1] = np.nan  # beyond the reach of the rule
        return totals

    def _is_at_risk(self, start: Array | None, stop: Array) -> Array:
        """Whether start < period <= stop, shape (n_rows, n_periods). By default start is 0."""
        periods = self.baseline.periods
        entry = 0 if start is None else start[:, None]
        return np.asarray((entry < periods) & (periods <= stop[:, None]))

    # Curves, with what the delta method needs.

    def curves(
        self,
        rows: NewRows,
        linear: Array,
        counts: Callable[[], RiskCounts] | None,
    ) -> StepCurves:
        """A survival curve for each row, up to the last period of the data.

        If the baseline has a rule, the curves go on when they are asked about later periods.
        """
        curves = self.extended_to().curves_to_last_period(rows, linear, counts)
        if self.baseline.extrapolation is None:
            return curves
        return ExtensibleCurves(
            **curves.constructor_arguments(), predictor=self, rows=rows, linear_predictor=linear
        )

    def curves_to_last_period(
        self,
        rows: NewRows,
        linear: Array,
        counts: Callable[[], RiskCounts] | None,
    ) -> StepCurves:
        """A survival curve for each row, over exactly the periods of this predictor's baseline."""
        if self.link == "cloglog" and rows.frailty != "marginal" and self.group_effects is None:
            return self._proportional_curves(rows, linear, counts)

        eta_of_complete_rows = self.eta_function(rows, linear)

        def eta_of_all_rows(point: Array) -> Array:
            return rows.expand_to_all_rows(eta_of_complete_rows(point))

        n_curves = len(rows.index)
        return self._separate_curves(
            eta_of_all_rows,
            labels=rows.index,
            frailty=rows.frailty,
            entries=np.zeros(n_curves),
            ends=np.full(n_curves, self.last_period),
        )

    def path_curves(
        self,
        rows: NewRows,
        linear: Array,
        subjects: Array,
        labels: pd.Index,
    ) -> StepCurves:
        """A survival curve along each subject's start-stop rows, given survival to their start.

        ``subjects`` has each row's position in ``labels``.
        """
        assert rows.start is not None and rows.stop is not None
        entries, ends = follow_up_bounds(subjects, rows.start, rows.stop)
        if self.baseline.extrapolation is not None:
            ends = np.minimum(ends, self.last_period)

        start = rows.start
        if rows.frailty == "marginal":
            # Survival until entry selects the less frail. To find by how much, a path's first
            # covariates are taken to hold from time 0.
            start = np.where(start == entries[subjects], 0, start)

        eta_of_rows = self.eta_function(rows, linear)
        row, period = np.nonzero(self._is_at_risk(start, rows.stop))

        def eta_of_subjects(point: Array) -> Array:
            eta = np.full((len(labels), len(self.baseline.periods)), -np.inf)
            eta[subjects[row], period] = eta_of_rows(point)[row, period]
            return eta

        curves = self._separate_curves(
            eta_of_subjects,
            labels=labels,
            frailty=rows.frailty,
            entries=entries,
            ends=ends,
        )
        return replace(curves, ends_with_follow_up=True)

    def _proportional_curves(
        self,
        rows: NewRows,
        linear: Array,
        counts: Callable[[], RiskCounts] | None,
    ) -> StepCurves:
        """Curves with the jumps exp(x'b) exp(g[t]), which share one table of the baseline."""
        baseline = self.baseline
        n_params = len(self.estimate.params)
        n_covariates = rows.exog.shape[1]
        n_strata = baseline.infinite_sign.shape[1]

        # There is a jump in each stratum and period whose hazard is not exactly 0.
        stratum, period = np.nonzero(baseline.infinite_sign.T >= 0)
        n_jumps = len(stratum)
        minus_gradient = np.zeros((n_jumps, n_params))  # of g, in the reported parameters
        minus_gradient[:, self._baseline_columns(n_covariates)] = -baseline.basis[period, stratum]

        table = StepTable(
            grid=TimeGrid.of(baseline.periods[period].astype(float), stratum, n_strata, 0.0),
            log_jump=self._baseline_values(self.expansion_point, n_covariates)[period, stratum],
            log_jump_variance=np.full(n_jumps, -np.inf),  # the parameters fix the jumps exactly
            risk_set_mean=minus_gradient @ self.estimate.to_reported,
            cov=self.estimate.cov,
            last_time=np.full(n_strata, self.last_period),
        )
        return StepCurves(
            labels=rows.index,
            table=table,
            strata=rows.expand_to_all_rows(rows.stratum_codes(), fill_value=0),
            log_risk_score=rows.expand_to_all_rows(linear),
            exog=rows.expand_to_all_rows(np.pad(rows.exog, ((0, 0), (0, n_params - n_covariates)))),
            counts=counts,
            title=_TITLE,
            notes=list(self.notes),
        )

    def _separate_curves(
        self,
        eta_at: EtaFunction,
        labels: pd.Index,
        frailty: str,
        entries: Array,
        ends: Array,
    ) -> StepCurves:
        """Curves that are not proportional, so that each is a stratum of the table by itself.

        A curve is conditional on survival to its time in ``entries``, and its follow-up lasts until
        its time in ``ends``. The gradients of the log jumps are central differences.
        """
        periods = self.baseline.periods
        point = self.expansion_point
        n_curves = len(labels)
        cells_per_jump = 4 * len(point) + 12  # the gradients, and working arrays
        check_size(
            "table_cells",
            n_curves * len(periods) * cells_per_jump,
            "Cells in the curves",
            "Pass fewer rows at a time; for an average, a sample of them as data=.",
        )

        def log_jumps_at(point: Array) -> Array:
            return np.log(np.diff(self.cumhaz(eta_at(point), point, frailty), prepend=0))

        with np.errstate(all="ignore"):
            log_jumps = log_jumps_at(point)
            curve, period = np.nonzero((log_jumps > -np.inf) & (periods > entries[:, None]))
            n_jumps = len(curve)

            minus_gradient = np.empty((n_jumps, len(point)))
            step_sizes = _DIFFERENCE_STEP / np.append(self.estimate.param_scale, 1)
            for j, step in enumerate(np.diag(step_sizes)):
                decrease = (log_jumps_at(point - step) - log_jumps_at(point + step))[curve, period]
                minus_gradient[:, j] = decrease / (2 * step_sizes[j])

        table = StepTable(
            grid=TimeGrid.of(periods[period].astype(float), curve, n_curves, 0.0),
            log_jump=log_jumps[curve, period],
            log_jump_variance=np.full(n_jumps, -np.inf),  # the point fixes the jumps exactly
            risk_set_mean=np.nan_to_num(minus_gradient, copy=False, posinf=0, neginf=0),
            cov=block_diag(self.estimate.cov, 1),
            last_time=ends,
            caveat=self._caveat_on_effects(),
        )
        is_incomplete = np.isnan(log_jumps[:, 0])
        return StepCurves(
            labels=labels,
            table=table,
            strata=np.arange(n_curves),
            log_risk_score=np.where(is_incomplete, np.nan, 0),
            exog=np.zeros((n_curves, len(point))),
            counts=None,
            title=_TITLE,
            notes=list(self.notes),
        )

    def _caveat_on_effects(self) -> str | None:
        if self.group_effects is None or not is_design_based(self.estimate.cov_type):
            return None
        return (
            "These standard errors are approximate, because the absorbed effects keep the model's "
            "standard errors, which leave out any clusters or survey design. If each level spans "
            "several clusters, use C() in place of absorb()."
        )
