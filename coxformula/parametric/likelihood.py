"""The likelihood of a parametric law: each row adds log h(stop) if it fails, less its hazard."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import null_space
from scipy.special import expit, gammaln, logsumexp

from coxformula.common.types import Array
from coxformula.inference.likelihood import Derivatives, Likelihood, Meat, spans_of_columns
from coxformula.inference.newton import maximize
from coxformula.inference.restriction import Restriction
from coxformula.inference.sandwich import meats_of
from coxformula.numerics.arrays import bin_sums, chunks, column_summary, gram, subtract_row
from coxformula.numerics.jet import Jet
from coxformula.numerics.linalg import redundant_columns
from coxformula.parametric.laws import Law, Scales
from coxformula.risksets.sample import Sample

_CHUNK_ROWS = 8192
_PILOT_ROWS = 20_000
_SHAPE_SPAN = 5.0  # a log shape moves the log hazard of an outlying time by about this much


class DurationLikelihood(Likelihood):
    """The parameters are the coefficients, then each shape for each stratum."""

    def __init__(self, sample: Sample, law: Law, is_level: Array, offset_sign: int) -> None:
        """``is_level`` marks the columns that belong to the baseline, beside a constant."""
        self.sample, self.offset_sign = sample, offset_sign
        total, low, high = column_summary(sample.exog)
        self.n_coefficients = len(total)
        self._column_spans, is_constant = spans_of_columns(low, high)
        intercepts = np.flatnonzero((low == 1) & (high == 1))[:1]
        self._centre = total / len(sample) if len(intercepts) else np.zeros(len(total))
        self._centre[intercepts] = 0
        self._intercepts, self._is_level = intercepts, is_level.copy()
        self._is_level[intercepts] = True
        self._repeats_intercept = is_constant & ~self._is_level & bool(len(intercepts))
        self.exog = subtract_row(sample.exog, self._centre)
        self.total_weight = float(self._event_weights().sum())
        self.n_events = max(int(sample.event.sum()), 1)
        self.use_law(law)

    def use_law(self, law: Law) -> None:
        self.law, n_strata = law, self.sample.n_strata
        span = float(np.abs(self.sample.stop).max()) or 1.0
        spans = [span if name in law.per_time else _SHAPE_SPAN for name in law.shapes]
        lower = [0.0 if name in law.bounded else -np.inf for name in law.shapes]
        self.spans = np.append(self._column_spans, np.repeat(spans, n_strata))
        self.lower = np.append(np.full(self.n_coefficients, -np.inf), np.repeat(lower, n_strata))
        self.tested = np.append(~self._is_level, np.zeros(len(lower) * n_strata, dtype=bool))
        self.to_reported = np.eye(len(self.spans))
        self.to_reported[self._intercepts, : self.n_coefficients] -= self._centre

    def _event_weights(self) -> Array:
        return self.sample.case_weights() * self.sample.event

    def _time_at_risk(self) -> Array:
        sample = self.sample
        return sample.case_weights() * (sample.stop - (0 if sample.start is None else sample.start))

    def _contribution(self, rows: slice, variables: list[Jet]) -> Jet:
        sample = self.sample
        stop, event = sample.stop[rows], sample.event[rows]
        log_hazard = self.law.log_hazard(stop, *variables)
        start = None if sample.start is None else sample.start[rows]
        at_events = log_hazard * event.astype(float) if stop.all() else log_hazard.where(event)
        total = at_events - self.law.between(start, stop, *variables)
        return total if sample.weights is None else total * sample.weights[rows]

    def _jet(self, params: Array, rows: slice, differentiate: bool = True) -> Jet:
        with np.errstate(all="ignore"):  # Newton halves a step that overflows
            return self._contribution(rows, self._variables(params, rows, differentiate))

    def _variables(self, params: Array, rows: slice, differentiate: bool = True) -> list[Jet]:
        sample = self.sample
        eta = self.exog[rows] @ params[: self.n_coefficients]
        if sample.offset is not None:
            eta += sample.offset[rows]
        shapes = params[self.n_coefficients :].reshape(-1, sample.n_strata)
        shapes = shapes[:, 0] if sample.strata is None else shapes[:, sample.strata[rows]]
        return Jet.variables([eta, *shapes], differentiate)

    def loglike(self, params: Array) -> float:
        parts = chunks(len(self.sample), cells=_CHUNK_ROWS)
        return float(sum(self._jet(params, rows, False).value.sum() for rows in parts))

    def _place(self, variable: int) -> slice:
        if variable == 0:
            return slice(self.n_coefficients)
        first = self.n_coefficients + (variable - 1) * self.sample.n_strata
        return slice(first, first + self.sample.n_strata)

    def _by_stratum(self, rows: slice, weights: Array, values: Array | None = None) -> Array:
        strata = self.sample.strata
        if strata is not None:
            return bin_sums(strata[rows], self.sample.n_strata, weights, values)
        return np.asarray(weights.sum() if values is None else weights @ values)[None]

    def derivatives(self, params: Array) -> Derivatives:
        return self._add_up(partial(self._jet, params))

    def expected_information(self, params: Array) -> Array:
        """The integral of g g' h over the time at risk, for g the gradient of log h."""

        def minus_products(rows: slice) -> Jet:
            times, exposures = self._quadrature(rows)
            log_hazard = self.law.log_hazard(times, *self._variables(params, rows))
            expected, slopes = exposures * np.exp(log_hazard.value), log_hazard.first
            second = {
                (i, j): -np.nansum(expected * slopes[i] * slopes[j], axis=0)
                for i, j in combinations_with_replacement(sorted(slopes), 2)
            }
            return Jet(np.zeros(1), second=second)

        return self._add_up(minus_products).information

    def _quadrature(self, rows: slice) -> tuple[Array, Array]:
        """Times within each row, and their exposures, by the tanh-sinh rule."""
        steps = np.arange(-4.5, 3.1, 0.125)[:, None]
        share = expit(np.pi * np.sinh(steps))
        weights = 0.125 * np.pi * np.cosh(steps) * share * (1 - share)
        start = 0 if self.sample.start is None else self.sample.start[rows]
        return start + share * (self.sample.stop[rows] - start), weights * self._exposure[rows]

    @cached_property
    def _exposure(self) -> Array:
        return self._time_at_risk()

    def _add_up(self, contribution: Callable[[slice], Jet]) -> Derivatives:
        """From each row's derivatives in its predictor and shapes, to those in the parameters."""
        loglike, score, hessian = 0.0, np.zeros(len(self.spans)), np.zeros((len(self.spans),) * 2)
        with np.errstate(all="ignore"):
            for rows in chunks(len(self.sample), cells=_CHUNK_ROWS):
                jet, exog = contribution(rows), self.exog[rows]
                loglike += jet.value.sum()
                for i, slope in jet.first.items():
                    score[self._place(i)] += self._by_stratum(rows, slope) if i else slope @ exog
                for (i, j), curvature in jet.second.items():
                    if j == 0:
                        part = gram(exog, curvature)
                    elif i == 0:
                        part = self._by_stratum(rows, curvature, exog).T
                    else:
                        part = np.diag(self._by_stratum(rows, curvature))
                    hessian[self._place(i), self._place(j)] += part
            return Derivatives(float(loglike), score, -np.triu(hessian) - np.triu(hessian, 1).T)

    def score_rows(self, params: Array) -> Array:
        out, strata = np.zeros((len(self.sample), len(params))), self.sample.stratum_codes()
        for rows in chunks(len(self.sample), cells=_CHUNK_ROWS):
            for i, slope in self._jet(params, rows).first.items():
                if i == 0:
                    out[rows, self._place(0)] = self.exog[rows] * slope[:, None]
                else:
                    out[np.arange(rows.start, rows.stop), self._place(i).start + strata[rows]] = (
                        slope
                    )
        return out

    def meats(self, params: Array, clustered: bool) -> list[Meat]:
        return meats_of(self.score_rows(params), self.sample.clusters if clustered else [])

    @cached_property
    def _gram(self) -> Array:
        # A row that is censored at time 0 tells nothing of its covariates.
        return gram(self.exog, ((self._time_at_risk() > 0) | self.sample.event).astype(float))

    def redundant(self) -> Array:
        return redundant_columns(self._gram, self._gram.diagonal() * ~self._repeats_intercept)

    def column_products(self) -> Array:
        return self._gram

    @cached_property
    def _scales(self) -> Scales:
        sample = self.sample
        offset = np.zeros(len(sample)) if sample.offset is None else sample.offset
        exposure = self._time_at_risk()
        log_rate = np.log(self.total_weight) - logsumexp(self.offset_sign * offset, b=exposure)
        log_mean = log_spread = 1.0
        if self.law.in_log_time:
            log_times = np.log(sample.stop[exposure > 0]) - offset[exposure > 0]
            log_mean = log_times.mean()
            log_spread = max(1.5 * log_times.std(), (log_times.max() - log_mean) / 5) or 1.0
        event_times = sample.stop[sample.event]
        early, late = np.quantile(event_times[:: len(event_times) // 10_000 + 1], [0.05, 0.95])
        return Scales(log_rate, log_mean, log_spread, early, late)

    @cached_property
    def _nearest_constant(self) -> Array:
        """The coefficients whose predictor is nearest to 1 in every row."""
        scaled = self.exog / self._column_spans
        return np.linalg.lstsq(scaled, np.ones(len(scaled)), None)[0] / self._column_spans

    def null_rules(self) -> Array:
        """Columns that add up to a constant, as under ``C(g) - 1``, keep one common level."""
        rules = super().null_rules()
        if len(self._intercepts) or not np.allclose(self.exog @ self._nearest_constant, 1, 0, 1e-8):
            return rules
        common = rules[:, : self.n_coefficients] @ (self._nearest_constant * self._column_spans)
        if np.abs(common).max(initial=0) < 1e-8:
            return rules
        return np.asarray(null_space(common[None]).T @ (rules * self.spans))

    def start(self, null: bool = False) -> Array:
        if len(self.sample) < 10 * _PILOT_ROWS or self.sample.life_table:
            return self.cold_start(null)
        # A fit to some of the rows saves about half the passes over all of them.
        rows = np.arange(0, len(self.sample), len(self.sample) // _PILOT_ROWS)
        pilot = copy.copy(self)
        pilot.sample, pilot.exog = self.sample.take(rows), self.exog[rows]
        pilot.total_weight *= len(rows) / len(self.sample)
        if pilot.sample.event.sum() < 20 * len(self.spans):
            return self.cold_start(null)
        restriction = Restriction.null(self) if null else None
        found = maximize(pilot, pilot.cold_start(null), 30, restriction, tol=1e-8)
        is_usable = found.converged and np.isfinite(self.loglike(found.params))
        return found.params if is_usable else self.cold_start(null)

    def cold_start(self, null: bool) -> Array:
        law, scales = self.law, self._scales
        if law.easier is None:
            level, *shapes = law.start(scales)
            coefficients = np.zeros(self.n_coefficients)
            if len(self._intercepts):
                coefficients[self._intercepts] = level
            else:
                coefficients = level * self._nearest_constant
            return np.append(coefficients, np.repeat(shapes, self.sample.n_strata))
        easier = copy.copy(self)
        easier.use_law(law.easier)
        restriction = Restriction.null(easier) if null else None
        params = maximize(easier, easier.cold_start(null), 100, restriction, tol=1e-12).params
        rough = params[self.n_coefficients :].reshape(-1, self.sample.n_strata)
        return np.append(params[: self.n_coefficients], law.from_easier(rough, scales))


class LifeTableLikelihood(DurationLikelihood):
    """Deaths are Poisson, with the mean exposure times hazard. The sample's times are the ages."""

    def _event_weights(self) -> Array:
        return self.sample.life_table["deaths"]

    def _time_at_risk(self) -> Array:
        return self.sample.life_table["exposure"]

    def _contribution(self, rows: slice, variables: list[Jet]) -> Jet:
        deaths, exposure = self._event_weights()[rows], self._time_at_risk()[rows]
        log_mean = self.law.log_hazard(self.sample.stop[rows], *variables) + np.log(exposure)
        return log_mean * deaths - log_mean.exp() - gammaln(deaths + 1)

    def _quadrature(self, rows: slice) -> tuple[Array, Array]:
        return self.sample.stop[None, rows], self._exposure[None, rows]
