"""The discrete-time likelihood under the logit link.

With z = eta + g[t] and p = expit(z), a period adds -log(1 + exp(z)) if the row survives it, and
-log(1 + exp(-z)) if it fails. Nothing factorises, so each row needs every period's g.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from coxformula.common.types import Array
from coxformula.discrete.periods import PeriodLikelihood
from coxformula.inference.chain_rule import Variable
from coxformula.numerics.arrays import chunks
from coxformula.numerics.jet import Jet
from coxformula.rowwise.contributions import Contributions


@dataclass
class _ContributionsByType(Contributions):
    """A mass point multiplies the odds, and not a hazard. So each type is computed anew."""

    given_log_frailty: Callable[[Jet], Contributions]

    def at_frailty(self, log_u: Jet) -> Contributions:
        return self.given_log_frailty(log_u)


@dataclass(eq=False, kw_only=True)
class LogitLikelihood(PeriodLikelihood):
    """A row's variables are eta, and the g of its stratum in each period."""

    def minus_loglike(self, rows: slice, eta: Jet, baseline: list[Jet]) -> Jet:
        """The sum over each row's periods."""
        periods = self.periods
        n_before_entry = 0 if periods.n_before_entry is None else periods.n_before_entry[rows]
        n_survived = periods.n_survived[rows]
        strata = periods.last_cell[rows] % self.sample.n_strata

        total = Jet(np.zeros(len(n_survived)))
        for period, g in enumerate(baseline):
            fails = periods.fails[rows] & (period == n_survived)
            has_parameter = self.baseline.infinite_sign[period, strata] == 0
            survives = (n_before_entry <= period) & (period < n_survived) & has_parameter
            sign = np.where(fails, -1.0, 1.0)
            total = total + ((eta + g) * sign).softplus() * (fails | survives).astype(float)
        return total

    def contributions(self, rows: slice, variables: list[Jet]) -> Contributions:
        """The whole log-likelihood stands in the place of minus the cumulative hazard."""
        eta, *baseline = variables
        no_row = np.zeros_like(self.periods.fails[rows])

        def given_log_frailty(log_u: Jet) -> Contributions:
            total = self.minus_loglike(rows, eta + log_u, baseline)
            return Contributions(Jet(0.0), total, None, is_exact=no_row, is_interval=no_row)

        if not self.has_heterogeneity:
            return given_log_frailty(Jet(0.0))
        return _ContributionsByType(
            log_hazard=Jet(0.0),
            cumhaz=Jet(0.0),
            interval_cumhaz=None,
            is_exact=no_row,
            is_interval=no_row,
            given_log_frailty=given_log_frailty,
        )

    def cumhaz_before_entry(self, rows: slice, variables: list[Jet]) -> Jet:
        """Under this link a frailty takes no delayed entry."""
        return Jet(0.0)

    def family_variables(self, basis_values: Array, rows: slice) -> list[Variable]:
        n_strata = self.sample.n_strata
        strata = None if self.sample.strata is None else self.sample.strata[rows]
        variables = [self.linear_predictor(basis_values, rows)]
        for first in range(self.n_columns, self.n_columns + len(self.basis), n_strata):
            variables.append(Variable.parameter(basis_values, first, n_strata, strata))
        return variables


class _PeriodSums(NamedTuple):
    """Minus each row's log-likelihood, and its derivatives in eta and the baseline's parameters."""

    value: Array  # (n_rows,)
    slopes: Array  # (n_rows, 1 + n_baseline_params)
    curvatures: Array  # (n_rows, 1 + n_baseline_params, 1 + n_baseline_params)


@dataclass(eq=False, kw_only=True)
class LongLogitLikelihood(LogitLikelihood):
    """For many periods and few parameters. The variables are eta and the baseline's parameters.

    The derivatives in z of a period's part of minus the log-likelihood are p - y and p (1 - p), for
    the outcome y. And z is linear in the variables.
    """

    def baseline_basis_values(self, params: Array) -> tuple[Array, Array]:
        return params[self.baseline_params], np.eye(len(self.baseline.names))

    def family_variables(self, basis_values: Array, rows: slice) -> list[Variable]:
        indices = range(self.n_columns, self.n_family_params)
        baseline = [Variable.parameter(basis_values, index) for index in indices]
        return [self.linear_predictor(basis_values, rows), *baseline]

    def minus_loglike(self, rows: slice, eta: Jet, baseline: list[Jet]) -> Jet:
        params = np.array([jet.value for jet in baseline])
        differentiate = bool(eta.first)
        value, slopes, curvatures = self._sum_over_periods(rows, eta.value, params, differentiate)
        if not differentiate:
            return Jet(value)

        # Variable 0 is eta, and variable k is parameter k of the baseline.
        indices = range(1, len(params) + 1)
        at_fixed_eta = Jet(
            value,
            first={k: slopes[:, k] for k in indices},
            second={
                (j, k): curvatures[:, j, k] for j, k in combinations_with_replacement(indices, 2)
            },
        )
        # A mass point's shift enters as x'b does, which Taylor's series in eta carries through.
        slope_in_eta = Jet(slopes[:, 0], first={k: curvatures[:, 0, k] for k in indices})
        change = eta - eta.value
        return at_fixed_eta + change * (slope_in_eta + change * (curvatures[:, 0, 0] / 2))

    def _sum_over_periods(
        self,
        rows: slice,
        eta: Array,
        params: Array,
        differentiate: bool,
    ) -> _PeriodSums:
        n_rows = len(eta)
        size = 1 + len(params) if differentiate else 0
        sums = _PeriodSums(
            np.zeros(n_rows), np.zeros((n_rows, size)), np.zeros((n_rows, size, size))
        )

        periods = self.periods
        n_before_entry = np.zeros(n_rows, dtype=np.intp)
        if periods.n_before_entry is not None:
            n_before_entry = periods.n_before_entry[rows]
        n_survived = periods.n_survived[rows]
        has_event = periods.fails[rows]
        strata = periods.last_cell[rows] % self.sample.n_strata

        for stratum in np.unique(strata):
            basis = self.baseline.basis[:, stratum]
            has_parameter = self.baseline.infinite_sign[:, stratum] == 0
            # The gradient of z in each period, and its outer product in the variables in use.
            gradient = np.column_stack([np.ones(len(basis)), basis])
            used = np.flatnonzero(gradient.any(axis=0))
            products = (gradient[:, used, None] * gradient[:, None, used]).reshape(len(basis), -1)

            in_stratum = np.flatnonzero(strata == stratum)
            in_stratum = in_stratum[np.argsort(n_survived[in_stratum])]  # short rows stop early
            for part in chunks(len(in_stratum), len(basis), 500_000):
                batch = in_stratum[part]
                n_periods = min(n_survived[batch].max() + 1, len(basis))
                period = np.arange(n_periods)

                # These have shape (len(batch), n_periods).
                fails = has_event[batch, None] & (period == n_survived[batch, None])
                has_entered = n_before_entry[batch, None] <= period
                survives = has_entered & (period < n_survived[batch, None])
                at_risk = fails | (survives & has_parameter[:n_periods])
                z = eta[batch, None] + basis[:n_periods] @ params

                by_period = np.logaddexp(0, np.where(fails, -z, z))
                sums.value[batch] = np.sum(by_period, axis=1, where=at_risk)
                if differentiate:
                    p = expit(z) * at_risk
                    sums.slopes[batch] = (p - fails) @ gradient[:n_periods]
                    curvature = (p * (1 - p)) @ products[:n_periods]
                    shape = (len(batch), len(used), len(used))
                    sums.curvatures[np.ix_(batch, used, used)] = curvature.reshape(shape)
        return sums
