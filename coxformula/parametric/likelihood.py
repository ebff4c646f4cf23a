"""The likelihood of a parametric law: each row adds log h(stop) if it fails, less its hazard."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import null_space
from scipy.special import expit, gammaln, logsumexp

from coxformula.common.types import Array
from coxformula.design.frame import ModelFrame
from coxformula.inference.chain_rule import Variable, add_information
from coxformula.inference.likelihood import scale_of_columns
from coxformula.numerics.arrays import chunks, gram
from coxformula.numerics.jet import Jet
from coxformula.numerics.linalg import redundant_columns
from coxformula.parametric.laws import Law, Scales
from coxformula.risksets.sample import Sample
from coxformula.rowwise.frailty import Mixing, Terms
from coxformula.rowwise.likelihood import RowLikelihood, Search


def _nearest_coefficients(exog: Array, spans: Array, target: Array | float) -> Array:
    """Those whose linear predictor is nearest to the target, by least squares."""
    by_row = np.broadcast_to(target, len(exog))
    return np.asarray(np.linalg.lstsq(exog / spans, by_row, None)[0] / spans)


class DurationLikelihood(RowLikelihood):
    """The model's own parameters are the coefficients, then each shape for each stratum."""

    def __init__(self, frame: ModelFrame, law: Law, is_level: Array, offset_sign: int) -> None:
        """``is_level`` marks the columns that belong to the baseline, beside a constant."""
        super().__init__(frame)
        self.offset_sign, outline, width = offset_sign, self.outline, len(is_level)
        self.n_coefficients, low, high = width, outline.low[:width], outline.high[:width]
        self._column_scale, is_constant = scale_of_columns(low, high)
        intercepts = np.flatnonzero((low == 1) & (high == 1))[:1]
        self.centre = (
            outline.total[:width] / frame.design.n_rows if len(intercepts) else np.zeros(width)
        )
        self.centre[intercepts] = 0
        self._intercepts, self._is_level = intercepts, is_level.copy()
        self._is_level[intercepts] = True
        self._repeats_intercept = is_constant & ~self._is_level & bool(len(intercepts))
        self.law, self.design = law, frame.design
        self.use_rows(self.sample)
        self.use_law(law)

    def use_law(self, law: Law) -> None:
        self.law, n_strata = law, self.sample.n_strata
        lower = [0.0 if name in law.bounded else -np.inf for name in law.shapes]
        spread = self._scales.log_spread if law.is_signed else 1.0  # eta is then in units of time
        self.spans = np.append(
            self._column_scale / spread, np.repeat(law.spans(self.outline.longest or 1.0), n_strata)
        )
        self.lower = np.append(np.full(self.n_coefficients, -np.inf), np.repeat(lower, n_strata))
        self.is_slope = np.append(~self._is_level, np.zeros(len(lower) * n_strata, dtype=bool))
        self.n_own, self.to_reported = len(self.spans), np.eye(len(self.spans))
        self.to_reported[self._intercepts, : self.n_coefficients] -= self.centre
        self.level = self.offset_sign * spread * np.isin(np.arange(self.n_own), self._intercepts)

    def _time_at_risk(self) -> Array:
        sample = self.sample
        return sample.case_weights() * (sample.stop - (0 if sample.start is None else sample.start))

    def own_variables(self, raw: Array, rows: slice) -> list[Variable]:
        sample = self.sample
        offset, strata = (None if a is None else a[rows] for a in (sample.offset, sample.strata))
        firsts = range(self.n_coefficients, self.n_own, sample.n_strata)
        shapes = [Variable.picked(raw, first, sample.n_strata, strata) for first in firsts]
        return [Variable.linear(raw, 0, self.exog[rows], offset), *shapes]

    def terms(self, rows: slice, jets: list[Jet]) -> Terms:
        sample, law = self.sample, self.law
        stop, event = sample.stop[rows], sample.event[rows]
        start = None if sample.start is None else sample.start[rows]
        lower = (
            stop
            if sample.lower is None
            else np.maximum(sample.lower[rows], law.origin if start is None else start)
        )
        is_exact, is_failing = event & (lower == stop), lower < stop
        log_hazard = law.log_hazard(stop, *jets) if is_exact.any() else Jet(0.0)
        is_finite = np.isfinite(np.sum(log_hazard.value))
        log_hazard = (
            log_hazard * (1.0 * is_exact)
            if is_finite and stop.all()
            else log_hazard.where(is_exact)
        )
        survived = law.between(start, lower, *jets)
        failing = law.between(start, stop, *jets) - survived if is_failing.any() else None
        return Terms(log_hazard, survived, is_exact, failing, is_failing)

    def before_entry(self, rows: slice, jets: list[Jet]) -> Jet:
        return (
            Jet(0.0)
            if self.sample.start is None
            else self.law.between(None, self.sample.start[rows], *jets)
        )

    def expected_information(self, params: Array) -> Array | None:
        if self.mixing is not None or self.sample.lower is not None or self.law.is_signed:
            return None
        return self.total(DurationLikelihood._expected_products, params)

    def _expected_products(self, params: Array) -> Array:
        """The integral of g g' h over the time at risk, for g the gradient of log h."""
        information, exposure = np.zeros((len(params),) * 2), self._time_at_risk()
        with np.errstate(all="ignore"):
            for rows in chunks(len(self.sample), cells=8192):
                variables, (times, shares) = (
                    self.own_variables(params, rows),
                    self._quadrature(rows),
                )
                log_hazard = self.law.log_hazard(
                    times, *Jet.variables([v.value for v in variables])
                )
                expected, slopes = (
                    shares * exposure[rows] * np.exp(log_hazard.value),
                    log_hazard.first,
                )
                second = {
                    (i, j): -np.nansum(expected * slopes[i] * slopes[j], axis=0)
                    for i, j in combinations_with_replacement(sorted(slopes), 2)
                }
                add_information(Jet(0.0, second=second), variables, information)
        return information

    def _quadrature(self, rows: slice) -> tuple[Array, Array]:
        """Times within each row, and their shares of it, by the tanh-sinh rule."""
        steps = np.arange(-4.5, 3.1, 0.125)[:, None]
        share = expit(np.pi * np.sinh(steps))
        weights = 0.125 * np.pi * np.cosh(steps) * share * (1 - share)
        start = 0 if self.sample.start is None else self.sample.start[rows]
        return start + share * (self.sample.stop[rows] - start), weights

    def _own_gram(self) -> Array:
        # A row that is censored at time 0 tells nothing of its covariates.
        return gram(
            self.exog, 1.0 * ((self._time_at_risk() > 0) | self.sample.event | self.law.is_signed)
        )

    @cached_property
    def _gram(self) -> Array:
        return self.total(DurationLikelihood._own_gram)

    def column_scale(self) -> Array:
        return self._column_scale

    def redundant(self) -> Array:
        return redundant_columns(self._gram, self._gram.diagonal() * ~self._repeats_intercept)

    def column_products(self) -> Array:
        return self._gram

    def _event_weights(self) -> Array:
        return self.sample.case_weights() * self.sample.event

    @cached_property
    def _scales(self) -> Scales:
        sample = self.sample
        offset = np.zeros(len(sample)) if sample.offset is None else sample.offset
        if self.law.is_signed:
            return Scales(
                0.0,
                float(np.mean(sample.stop - offset)),
                float(np.std(sample.stop - offset)) or 1.0,
                0.0,
                0.0,
            )
        exposure = self._time_at_risk()
        log_rate = np.log(self._event_weights().sum() or 1) - logsumexp(
            self.offset_sign * offset, b=exposure
        )
        log_mean = log_spread = 1.0
        if self.law.in_log_time:
            log_times = np.log(sample.stop[exposure > 0]) - offset[exposure > 0]
            log_mean = log_times.mean()
            log_spread = max(1.5 * log_times.std(), (log_times.max() - log_mean) / 5) or 1.0
        event_times = sample.stop[sample.event | ~sample.event.any()]
        early, late = np.quantile(event_times[:: len(event_times) // 10_000 + 1], [0.05, 0.95])
        return Scales(log_rate, log_mean, log_spread, early, late)

    def null_constraints(self) -> Array:
        """Columns that add up to a constant, as under ``C(g) - 1``, keep one common level."""
        rules = super().null_constraints()
        constants = []
        blocks = [] if len(self._intercepts) else [(0, self.exog)]
        cure = self.sample.cure_exog
        if cure is not None and self.mixing is not None:
            blocks.append((len(self.spans) - cure.shape[1], cure))
        for first, exog in blocks:
            columns = slice(first, first + exog.shape[1])
            coefficients = _nearest_coefficients(exog, self.spans[columns], 1.0)
            common = rules[:, columns] @ (coefficients * self.spans[columns])
            is_constant = np.allclose(exog @ coefficients, 1, 0, 1e-8)
            if is_constant and np.abs(common).max(initial=0) > 1e-8:
                constants.append(common)
        if not constants:
            return rules
        return np.asarray(null_space(np.array(constants)).T @ (rules * self.spans))

    def cold_start(self, null: bool) -> Array:
        law, scales = self.law, self._scales
        if not law.easier:
            level, *shapes = law.start(scales)
            coefficients = np.zeros(self.n_coefficients)
            if len(self._intercepts):
                coefficients[self._intercepts] = level
            else:
                coefficients = level * _nearest_coefficients(self.exog, self._column_scale, 1.0)
            return np.append(coefficients, np.repeat(shapes, self.sample.n_strata))
        fits = []
        for simpler in law.easier:
            easier = copy.copy(self)
            easier.use_law(simpler)
            fits.append((easier.fitted(easier.cold_start(null), null), simpler))
        best, simpler = max(fits, key=lambda pair: pair[0].derivatives.loglike)
        rough = best.params[self.n_coefficients :].reshape(-1, self.sample.n_strata)
        return np.append(
            best.params[: self.n_coefficients], law.from_easier(simpler, rough, scales)
        )

    def search(self, mixing: Mixing, null: bool) -> Search:
        """On times in a unit of their own, so that the data's unit cannot choose the maximum."""
        sample = self.sample
        is_used = sample.event & (sample.stop > 0)
        if not is_used.any():
            return super().search(mixing, null)
        log_unit = np.average(np.log(sample.stop[is_used]), weights=sample.case_weights()[is_used])
        unit = float(np.exp(log_unit))
        start, lower = (
            None if times is None else times / unit for times in (sample.start, sample.lower)
        )
        frame = ModelFrame(
            self.design, replace(sample, start=start, stop=sample.stop / unit, lower=lower)
        )
        rescaled = DurationLikelihood(
            frame, self.law.in_unit(unit), self._is_level, self.offset_sign
        )
        rescaled.use_mixing(mixing, self.sharing)
        search = RowLikelihood.search(rescaled, mixing, null)
        params = self._in_unit_of_data(search.params, log_unit)
        # Without a constant, the model itself depends on the unit, and so must the search.
        return super().search(mixing, null) if params is None else search._replace(params=params)

    def _in_unit_of_data(self, params: Array, log_unit: float) -> Array | None:
        """From a fit to the rescaled times: rates fall by the unit, and the levels move."""
        coefficients, shapes, mixing = np.split(params, [self.n_coefficients, self.n_own])
        shapes = shapes.reshape(-1, self.sample.n_strata)
        is_rate = np.isin(self.law.shapes, self.law.per_time)
        shapes = np.where(is_rate[:, None], shapes / np.exp(log_unit), shapes)
        change = self.law.change_of_eta(log_unit, *shapes[:, self.sample.stratum_codes()])
        moves = _nearest_coefficients(self.exog, self._column_scale, change)
        if not np.allclose(self.exog @ moves, change, rtol=1e-6, atol=1e-9):
            return None
        return np.concatenate([coefficients + moves, shapes.ravel(), mixing])


class LifeTableLikelihood(DurationLikelihood):
    """Deaths are Poisson, with the mean exposure times hazard. The sample's times are the ages."""

    def use_rows(self, sample: Sample) -> None:
        super().use_rows(sample)
        self.event_weight = float(self._event_weights().sum())

    def _event_weights(self) -> Array:
        return self.sample.life_table["deaths"]

    def _time_at_risk(self) -> Array:
        return self.sample.life_table["exposure"]

    def row_loglikes(self, rows: slice, jets: list[Jet], mixed: list[Jet]) -> Jet:
        deaths, exposure = self._event_weights()[rows], self._time_at_risk()[rows]
        log_mean = self.law.log_hazard(self.sample.stop[rows], *jets) + np.log(exposure)
        return log_mean * deaths - log_mean.exp() - gammaln(deaths + 1)

    def _quadrature(self, rows: slice) -> tuple[Array, Array]:
        return self.sample.stop[None, rows], np.ones((1, 1))
