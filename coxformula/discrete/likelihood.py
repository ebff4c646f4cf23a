"""The likelihoods of time in periods, from one row a spell. In period t, link(hazard) = x'b + g[t].

Under the complementary log-log link a row survives its periods with the chance exp(-r (L[end] -
L[start])), for r = exp(x'b) and the running sum L of exp(g). So no row is ever repeated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from coxformula.common.types import Array
from coxformula.design.frame import ModelFrame
from coxformula.discrete.baseline import PeriodBaseline
from coxformula.inference.chain_rule import Variable
from coxformula.inference.likelihood import Derivatives, scale_of_columns
from coxformula.numerics.arrays import chunks, gram
from coxformula.numerics.jet import Jet
from coxformula.numerics.linalg import redundant_columns
from coxformula.risksets.sample import Sample
from coxformula.rowwise.frailty import Terms
from coxformula.rowwise.likelihood import RowLikelihood


class PeriodLikelihood(RowLikelihood):
    """The model's own parameters are the coefficients, then those of the baseline."""

    def __init__(self, frame: ModelFrame, baseline: PeriodBaseline) -> None:
        super().__init__(frame)
        self.baseline, self.centre = baseline, self.outline.total / frame.design.n_rows
        self.basis = baseline.basis.reshape(baseline.certain.size, -1)
        spans, self._is_constant = scale_of_columns(self.outline.low, self.outline.high)
        self.width, self.spans = len(spans), np.append(spans, np.abs(self.basis).max(axis=0))
        self.n_own, self.level = len(self.spans), np.append(0 * spans, baseline.is_level)
        self.lower, self.is_slope = np.full(self.n_own, -np.inf), np.arange(self.n_own) < self.width
        self.to_reported = np.eye(self.n_own)
        self.to_reported[:, : self.width] -= np.outer(self.level, self.centre)
        self.use_rows(self.sample)

    def use_rows(self, sample: Sample) -> None:
        super().use_rows(sample)
        count_until, strata = self.baseline.count_until, sample.stratum_codes()
        self.entry = None if sample.start is None else count_until(sample.start)
        self.survived = count_until(sample.stop - sample.event)  # periods, from the first of all
        self.cell = np.maximum(count_until(sample.stop) - 1, 0) * sample.n_strata + strata
        self.is_failing = sample.event & (self.baseline.certain.ravel()[self.cell] == 0)

    def predictor(self, raw: Array, rows: slice) -> Variable:
        offset = self.sample.offset
        return Variable.linear(raw, 0, self.exog[rows], None if offset is None else offset[rows])

    def by_period(self, params: Array) -> tuple[Array, Array]:
        """g, and its Jacobian."""
        return self.basis @ params[self.width : self.n_own], self.basis

    def basis_coefficients(self, params: Array) -> tuple[Array, Array]:
        values, jacobian = self.by_period(params)
        raw = np.concatenate([params[: self.width], values, params[self.n_own :]])
        return raw, block_diag(np.eye(self.width), jacobian, np.eye(len(params) - self.n_own))

    def pull_back(self, params: Array, raw: Derivatives) -> Derivatives:
        jacobian = self.basis_coefficients(params)[1]
        information = raw.information
        if not self.sums_in_own_parameters:  # otherwise each row's terms were carried over already
            information = jacobian.T @ information @ jacobian
        return Derivatives(raw.loglike, raw.score @ jacobian, information)

    def cold_start(self, null: bool) -> Array:
        offset = 0 if self.sample.offset is None else self.sample.offset.mean()
        return np.append(np.zeros(self.width), self.baseline.start) - offset * self.level

    def beyond_baseline(self, information: Array) -> Array:
        """The coefficients' information, once the baseline is estimated too."""
        own, rest = slice(self.width), slice(self.width, self.n_own)
        return np.asarray(
            information[own, own]
            - information[own, rest]
            @ np.linalg.lstsq(information[rest, rest], information[rest, own], 1e-14)[0]
        )

    @cached_property
    def first_information(self) -> Array:
        return self.unmixed().derivatives(self.cold_start(True)).information

    def column_products(self) -> Array:
        return self.beyond_baseline(self.first_information)

    def magnitudes(self) -> Array:
        return np.asarray(self.first_information.diagonal()[: self.width] * ~self._is_constant)

    def redundant(self) -> Array:
        return redundant_columns(self.column_products(), self.magnitudes())


class CloglogLikelihood(PeriodLikelihood):
    """The raw parameters hold g, and then L from zero; each by period, and within that by
    stratum."""

    def __init__(self, frame: ModelFrame, baseline: PeriodBaseline) -> None:
        super().__init__(frame, baseline)
        self.sums_in_own_parameters = baseline.is_long

    def _jumps(self, params: Array) -> Array:
        return np.asarray(
            np.exp(super().by_period(params)[0]) * (self.baseline.certain.ravel() == 0)
        )

    def _running(self, values: Array) -> Array:
        table = values.reshape(len(self.baseline.periods), -1)
        return np.vstack([0 * table[:1], table.cumsum(axis=0)]).reshape(-1, *values.shape[1:])

    def by_period(self, params: Array) -> tuple[Array, Array]:
        (values, basis), jumps = super().by_period(params), self._jumps(params)
        return np.append(values, self._running(jumps)), np.vstack(
            [basis, self._running(jumps[:, None] * basis)]
        )

    def pull_back(self, params: Array, raw: Derivatives) -> Derivatives:
        found, size, own = (
            super().pull_back(params, raw),
            len(self.basis),
            slice(self.width, self.n_own),
        )
        in_totals = raw.score[self.width + size + self.sample.n_strata :][:size].reshape(
            self.baseline.certain.shape
        )
        found.information[own, own] -= gram(
            self.basis, self._jumps(params) * in_totals[::-1].cumsum(axis=0)[::-1].ravel()
        )
        return found

    def own_variables(self, raw: Array, rows: slice) -> list[Variable]:
        sample, size = self.sample, len(self.basis)
        strata = 0 if sample.strata is None else sample.strata[rows]
        ends = (
            counts[rows] * sample.n_strata + strata
            for counts in (self.survived, self.entry)
            if counts is not None
        )
        totals = [
            Variable.picked(raw, self.width + size, size + sample.n_strata, end) for end in ends
        ]
        return [
            self.predictor(raw, rows),
            Variable.picked(raw, self.width, size, self.cell[rows]),
            *totals,
        ]

    def terms(self, rows: slice, jets: list[Jet]) -> Terms:
        eta, last, total, *before = jets
        survived, is_failing = (
            eta.exp() * (total - before[0] if before else total),
            self.is_failing[rows],
        )
        return Terms(Jet(0.0), survived, np.zeros_like(is_failing), (eta + last).exp(), is_failing)

    def before_entry(self, rows: slice, jets: list[Jet]) -> Jet:
        return Jet(0.0) if self.entry is None else jets[0].exp() * jets[3]


@dataclass
class _LogitTerms(Terms):
    """A mass point multiplies the odds. So the terms are built anew for each."""

    at: Callable[[Jet], Terms]

    def scaled(self, log_u: Jet) -> Terms:
        return self.at(log_u)


class LogitLikelihood(PeriodLikelihood):
    """Nothing factorises, so each period's g is a variable of every row."""

    def own_variables(self, raw: Array, rows: slice) -> list[Variable]:
        size, strata = (
            self.sample.n_strata,
            None if self.sample.strata is None else self.sample.strata[rows],
        )
        firsts = range(self.width, self.width + len(self.basis), size)
        return [
            self.predictor(raw, rows),
            *(Variable.picked(raw, first, size, strata) for first in firsts),
        ]

    def minus_loglike(self, rows: slice, predictor: Jet, baseline: list[Jet]) -> Jet:
        entry = 0 if self.entry is None else self.entry[rows]
        survived, is_failing = self.survived[rows], self.is_failing[rows]
        strata = self.cell[rows] % self.sample.n_strata
        total = Jet(np.zeros(len(survived)))
        for period, (g, certain) in enumerate(zip(baseline, self.baseline.certain)):
            fails = is_failing & (survived == period)
            at_risk = fails | ((entry <= period) & (period < survived) & (certain[strata] == 0))
            total = total + ((predictor + g) * (1.0 - 2 * fails)).softplus() * (1.0 * at_risk)
        return total

    def terms(self, rows: slice, jets: list[Jet]) -> Terms:
        never = np.zeros_like(self.is_failing[rows])

        def at(shift: Jet) -> Terms:
            total = self.minus_loglike(rows, jets[0] + shift, jets[1:])
            return Terms(Jet(0.0), total, never, None, never)

        if self.mixing is None:
            return at(Jet(0.0))
        return _LogitTerms(Jet(0.0), Jet(0.0), never, None, never, at)

    def before_entry(self, rows: slice, jets: list[Jet]) -> Jet:
        return Jet(0.0)


class LongLogitLikelihood(LogitLikelihood):
    """For many periods and few parameters. The baseline's parameters are the rows' variables.

    With z = x'b + g[t] and p = expit(z), a period adds log(1 + exp(z)) - y z to minus the
    log-likelihood. Its derivatives in z are p - y and p (1 - p), and g is linear in the parameters.
    """

    def by_period(self, params: Array) -> tuple[Array, Array]:
        return params[self.width : self.n_own], np.eye(self.n_own - self.width)

    def own_variables(self, raw: Array, rows: slice) -> list[Variable]:
        baseline = (Variable.picked(raw, index) for index in range(self.width, self.n_own))
        return [self.predictor(raw, rows), *baseline]

    def minus_loglike(self, rows: slice, predictor: Jet, baseline: list[Jet]) -> Jet:
        params = np.array([jet.value for jet in baseline])
        sums = self._sums_over_periods(rows, predictor.value, params, bool(predictor.first))
        value, slopes, curvatures = sums
        if not predictor.first:
            return Jet(value)
        # Variable 0 is x'b, and variable k is parameter k of the baseline. A mass point's shift
        # enters as x'b does, which Taylor's series in the predictor carries through.
        each = range(1, len(params) + 1)
        in_baseline = Jet(
            value,
            {k: slopes[:, k] for k in each},
            {(j, k): curvatures[:, j, k] for j, k in combinations_with_replacement(each, 2)},
        )
        slope = Jet(slopes[:, 0], {k: curvatures[:, 0, k] for k in each})
        change = predictor - predictor.value
        return in_baseline + change * (slope + change * (curvatures[:, 0, 0] / 2))

    def _sums_over_periods(
        self, rows: slice, predictor: Array, params: Array, differentiate: bool
    ) -> tuple[Array, Array, Array]:
        """For each row: the value, and its two derivatives in the predictor and the parameters."""
        n_rows = len(predictor)
        size = 1 + len(params) if differentiate else 0
        value = np.zeros(n_rows)
        slopes = np.zeros((n_rows, size))
        curvatures = np.zeros((n_rows, size, size))
        entry = np.zeros(n_rows, np.intp) if self.entry is None else self.entry[rows]
        survived, is_failing = self.survived[rows], self.is_failing[rows]
        strata = self.cell[rows] % self.sample.n_strata
        for stratum in np.unique(strata):
            basis, is_free = self.baseline.basis[:, stratum], self.baseline.certain[:, stratum] == 0
            gradient = np.column_stack([np.ones(len(basis)), basis])
            used = np.flatnonzero(gradient.any(axis=0))
            products = (gradient[:, used, None] * gradient[:, None, used]).reshape(len(basis), -1)
            in_stratum = np.flatnonzero(strata == stratum)
            in_stratum = in_stratum[np.argsort(survived[in_stratum])]  # short rows stop early
            for part in chunks(len(in_stratum), len(basis), 500_000):
                some = in_stratum[part]
                end = min(survived[some].max() + 1, len(basis))
                period = np.arange(end)
                fails = is_failing[some, None] & (period == survived[some, None])
                survives = (entry[some, None] <= period) & (period < survived[some, None])
                at_risk = fails | (survives & is_free[:end])
                z = predictor[some, None] + basis[:end] @ params
                value[some] = np.sum(np.logaddexp(0, np.where(fails, -z, z)), axis=1, where=at_risk)
                if differentiate:
                    p = expit(z) * at_risk
                    slopes[some] = (p - fails) @ gradient[:end]
                    curvature = (p * (1 - p)) @ products[:end]
                    shape = (len(some), len(used), len(used))
                    curvatures[np.ix_(some, used, used)] = curvature.reshape(shape)
        return value, slopes, curvatures
