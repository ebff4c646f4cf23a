"""The likelihoods of time in whole periods, from one row a spell.

In period t a row fails with the probability p[t], where link(p[t]) = eta + g[t]. Here eta is
x'beta + offset, and g the baseline. The row adds log(1 - p[t]) for each period that it survives,
and log p[t] for a period in which it fails.

Under the complementary log-log link, -log(1 - p[t]) = exp(eta) exp(g[t]). With L[t] the running sum
of exp(g), a row that enters after period a and survives through period b adds

    - exp(eta) (L[b] - L[a])  +  log(1 - exp(-exp(eta + g[b + 1]))),

the second term only if it fails in period b + 1. That is an event within an interval, in the terms
of ``rowwise.contributions`` (Prentice and Gloeckler, 1978). So no row is repeated for its periods.

The logit link has no such sum; see ``logit``. ``periods`` has what the two links share.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.discrete.periods import PeriodLikelihood
from coxformula.inference.chain_rule import Variable
from coxformula.inference.likelihood import Derivatives
from coxformula.numerics.arrays import gram
from coxformula.numerics.jet import Jet
from coxformula.rowwise.contributions import Contributions


class _CloglogVariables(NamedTuple):
    eta: Jet
    last_baseline: Jet  # g in the row's last period
    sum_at_exit: Jet  # L[b]
    sum_at_entry: Jet | None = None  # L[a]; None where all rows start at 0


@dataclass(eq=False, kw_only=True)
class CloglogLikelihood(PeriodLikelihood):
    """The basis values are beta, then g, then L from L[0] = 0.

    g and L are listed by period, and within each period by stratum.
    """

    def contributions(self, rows: slice, variables: list[Jet]) -> Contributions:
        eta, last_baseline, sum_at_exit, sum_at_entry = _CloglogVariables(*variables)
        baseline_cumhaz = sum_at_exit if sum_at_entry is None else sum_at_exit - sum_at_entry
        fails = self.periods.fails[rows]
        return Contributions(
            log_hazard=Jet(0.0),
            cumhaz=eta.exp() * baseline_cumhaz,
            interval_cumhaz=(eta + last_baseline).exp(),
            is_exact=np.zeros_like(fails),
            is_interval=fails,
        )

    def cumhaz_before_entry(self, rows: slice, variables: list[Jet]) -> Jet:
        eta, _, _, sum_at_entry = _CloglogVariables(*variables)
        return Jet(0.0) if sum_at_entry is None else eta.exp() * sum_at_entry

    def family_variables(self, basis_values: Array, rows: slice) -> list[Variable]:
        periods = self.periods
        n_strata = self.sample.n_strata
        n_cells = len(self.basis)
        strata = 0 if self.sample.strata is None else self.sample.strata[rows]

        def running_sum_after(n_periods: Array) -> Variable:
            cells = n_periods[rows] * n_strata + strata
            return Variable.parameter(
                basis_values, self.n_columns + n_cells, n_cells + n_strata, cells
            )

        variables = [
            self.linear_predictor(basis_values, rows),
            Variable.parameter(basis_values, self.n_columns, n_cells, periods.last_cell[rows]),
            running_sum_after(periods.n_survived),
        ]
        if periods.n_before_entry is not None:
            variables.append(running_sum_after(periods.n_before_entry))
        return variables

    # From the baseline's parameters to g and L, and back

    def baseline_basis_values(self, params: Array) -> tuple[Array, Array]:
        g, basis = super().baseline_basis_values(params)
        increments = self._increments(g)
        values = np.append(g, self._running_sum(increments))
        jacobian = np.vstack([basis, self._running_sum(increments[:, None] * basis)])
        return values, jacobian

    def _increments(self, g: Array) -> Array:
        """exp(g); but 0 in a period whose hazard is known to be 0 or 1, and has no parameter."""
        return np.asarray(np.exp(g) * (self.baseline.infinite_sign.ravel() == 0))

    def _running_sum(self, by_cell: Array) -> Array:
        """Over the periods, within each stratum, after a first period of zeros."""
        by_period = by_cell.reshape(len(self.baseline.periods), -1)
        sums = np.vstack([np.zeros_like(by_period[:1]), by_period.cumsum(axis=0)])
        return sums.reshape(-1, *by_cell.shape[1:])

    def pull_back(self, params: Array, derivatives: Derivatives) -> Derivatives:
        """L is not linear in the parameters. Its own curvature adds to the Hessian.

        That is the sum over periods of exp(g[t]) B[t] B[t]' times the scores of L from t on, for
        the rows B[t] of the baseline's basis.
        """
        loglike, score, information = super().pull_back(params, derivatives)
        n_cells = len(self.basis)
        after_zeros = self.n_columns + n_cells + self.sample.n_strata
        score_of_sums = derivatives.score[after_zeros : after_zeros + n_cells]
        score_of_sums = score_of_sums.reshape(self.baseline.infinite_sign.shape)
        from_each_on = score_of_sums[::-1].cumsum(axis=0)[::-1].ravel()

        increments = self._increments(self.basis @ params[self.baseline_params])
        curvature = gram(self.basis, increments * from_each_on)
        information[self.baseline_params, self.baseline_params] -= curvature
        return Derivatives(loglike, score, information)

    @property
    def applies_jacobian_by_row(self) -> bool:
        return self.baseline.is_long
