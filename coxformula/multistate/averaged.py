"""Standardised cumulative incidences: a cause-specific model's, averaged over one population.

Each row's incidences, and their derivatives in the log jumps of its hazards, are those of
``causes``, whose symbols this module uses. Here they are found for many rows at once.

An average has the errors of ``postestimation.averaged_curves``: from the coefficients and the jumps
of the baseline hazards, and from the sample of covariates.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.curves.errors import ErrorSource
from coxformula.curves.gradient import Gradient
from coxformula.curves.stateset import StateSet, step_weights
from coxformula.multistate.causes import MAX_LOG_RISK, phi, reverse_cumsum
from coxformula.multistate.predicted import PredictedStates, jump_slice
from coxformula.numerics.arrays import chunks
from coxformula.postestimation.averaged_curves import (
    AverageErrors,
    Population,
    thinned,
)
from coxformula.storage import storable

_MAX_DEFAULT_TIMES = 40  # each time costs a pass over the population
_CELLS_PER_BLOCK = 500_000


@storable("averaged incidence")
@dataclass(eq=False)
class AveragedIncidence(StateSet):
    """The standardised survival and cumulative incidences under each of some scenarios.

    Attributes
    ----------
    labels, notes
        As in `StateSet`.
    row_curves : list of PredictedStates
        For each scenario, the predicted curves of all the population's rows.
    population, fitted_population, is_fitted_population
        As in ``AveragedCurves``.
    """

    labels: pd.Index
    row_curves: list[PredictedStates]
    population: Population
    notes: list[str]
    fitted_population: ErrorSource | None = None
    is_fitted_population: bool = False

    title = "Adjusted incidence"

    def __post_init__(self) -> None:
        self.states = self.row_curves[0].states

    def default_times(self, curve: int) -> Array:
        times_by_cause = [
            hazard.table.grid.stratum_times for hazard in self.row_curves[curve].hazards
        ]
        event_times = np.unique(np.concatenate(times_by_cause))
        return thinned(event_times, _MAX_DEFAULT_TIMES)

    def first_time(self, curve: int) -> float:
        """The time by which every stratum of the population has come under observation."""
        first_entries = self.row_curves[curve].first_entries
        origin = float(self.origins()[curve])
        if first_entries is None:
            return origin
        return max(origin, float(first_entries[self.population.weights > 0].max()))

    def origins(self) -> Array:
        return np.full(len(self.labels), self.row_curves[0].origins()[0])

    def probabilities_at(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        if not with_se:
            rows = np.flatnonzero(self.population.weights)
            row_probabilities = self.row_curves[curve].table(times)[rows]
            average = np.tensordot(self.population.weights[rows], row_probabilities, axes=1)
            return average, np.zeros(())
        return self.probabilities_time_by_time(curve, times)

    def estimates_and_gradient(
        self, curve: int, time: float, is_area: bool
    ) -> tuple[Array, Gradient]:
        part = self.row_curves[curve]
        weights = self.population.weights
        row_estimates, gradient, jump_derivatives = _sum_over_rows(part, weights, time, is_area)
        incidences = weights @ row_estimates

        # The coefficients act through the baselines too: the gradient of log h is -m.
        log_jumps = np.zeros((part.jump_bounds[-1], len(incidences)))
        for cause, hazard in enumerate(part.hazards):
            derivatives = jump_derivatives[cause]
            gradient[part.param_indices[cause]] -= hazard.table.risk_set_mean.T @ derivatives
            log_jumps[part.jump_bounds[cause] + hazard.table.sources()] = derivatives

        # Through its covariates, a row has the influence w (its estimate - the average).
        row_influence = np.subtract(row_estimates, incidences, out=row_estimates)
        row_influence *= weights[:, None]
        of_causes = Gradient(gradient.T, log_jumps.T, row_influence.T)

        # The first state, survival, has whatever the causes leave.
        total = time if is_area else 1
        estimates = np.append(total - incidences.sum(), incidences)
        to_states = np.vstack([-np.ones(len(incidences)), np.eye(len(incidences))])
        return estimates, of_causes.linear_combinations(to_states)

    @cached_property
    def _errors(self) -> AverageErrors:
        return AverageErrors(
            self.row_curves[0], self.population, self.fitted_population, self.is_fitted_population
        )

    def covariance(self, gradient: Gradient) -> Array:
        return self._errors.covariance(gradient)

    def variances(self, gradient: Gradient) -> Array:
        return self._errors.variances(gradient)


class _RowSums(NamedTuple):
    """Each row's estimate for each cause, and the derivatives of their weighted sum over the rows.

    Attributes
    ----------
    row_estimates : ndarray, shape (n_rows, n_causes)
        They are 0 for a row of weight 0.
    direct_gradient : ndarray, shape (n_params, n_causes)
        The gradient in the coefficients, through the risk scores alone.
    jump_derivatives : list of ndarray, each shape (n_jumps, n_causes)
        For each cause, the derivatives in the log jumps of its baseline.
    """

    row_estimates: Array
    direct_gradient: Array
    jump_derivatives: list[Array]


def _sum_over_rows(part: PredictedStates, weights: Array, time: float, is_area: bool) -> _RowSums:
    """The rows' incidences at ``time``, or the areas up to it, by stratum and in blocks of rows."""
    hazards = part.hazards
    n_causes = len(hazards)
    strata = hazards[0].strata

    row_estimates = np.zeros((len(weights), n_causes))
    direct_gradient = np.zeros((len(part.cov), n_causes))
    jump_derivatives = [np.zeros((len(hazard.table.grid), n_causes)) for hazard in hazards]

    for stratum in np.unique(strata[weights > 0]):
        stratum_rows = np.flatnonzero((strata == stratum) & (weights > 0))
        first_row = stratum_rows[0]
        event_times, baseline_jumps = part.baseline_jumps(first_row)
        cells_per_row = baseline_jumps.size * n_causes
        check_size(
            "table_cells",
            10 * cells_per_row,
            "Cells for an adjusted incidence, which grow as the square of the causes",
            "Merge the causes that are not of interest.",
        )
        jump_positions = part.jump_positions(first_row, event_times)
        time_weights = step_weights(event_times, time, is_area, part.tolerance)

        for block in chunks(len(stratum_rows), cells_per_row, _CELLS_PER_BLOCK):
            rows = stratum_rows[block]
            log_risks = [hazard.log_risk_score[rows] for hazard in hazards]
            risks = np.exp(np.minimum(log_risks, MAX_LOG_RISK))
            jumps = risks[:, :, None] * baseline_jumps[:, None]
            row_estimates[rows], derivatives = _incidences_and_derivatives(jumps, time_weights)
            derivatives *= weights[rows, None]

            # log a = x'b + log h. So a coefficient acts on all of one row's jumps, and a jump of
            # the baseline on all rows at one position.
            for cause, hazard in enumerate(hazards):
                by_row = derivatives[cause].sum(axis=2).T
                direct_gradient[part.param_indices[cause]] += hazard.exog[rows].T @ by_row

                by_position = derivatives[cause].sum(axis=1).T
                indices = jump_slice(hazard, first_row)
                jump_derivatives[cause][indices] += by_position[jump_positions[cause]]
    return _RowSums(row_estimates, direct_gradient, jump_derivatives)


def _incidences_and_derivatives(jumps: Array, time_weights: Array) -> tuple[Array, Array]:
    """Weighted sums over time of some rows' cumulative incidences, and their derivatives.

    With W[k] the sum of the time weights from position k on, cause c has the estimate
    sum of W[k] g[k, c]. Its derivative in log a[k, q] is

        (W[k] g[k, c] if c is q) + a[k, q] (W[k] S a[k, c] phi'(A[k]) - later[k, c]),

    where later[k, c] is the sum of W[j] g[j, c] over j > k.

    Parameters
    ----------
    jumps : ndarray, shape (n_causes, n_rows, n_positions)
        The hazard jumps a.
    time_weights : ndarray, shape (n_positions,)

    Returns
    -------
    estimates : ndarray, shape (n_rows, n_causes)
    derivatives : ndarray, shape (n_causes, n_causes, n_rows, n_positions)
        The first axis is the jump's cause q, and the second is the estimate's cause c.
    """
    total = jumps.sum(axis=0)
    survival_before = np.exp(-np.pad(total[:, :-1].cumsum(axis=1), ((0, 0), (1, 0))))
    phi_value, phi_derivative = phi(total)
    later_weight = reverse_cumsum(time_weights)

    terms = survival_before * jumps * phi_value * later_weight  # W g
    later_terms = reverse_cumsum(terms, axis=2) - terms

    # The derivative in the total jump A[k], which is the same whichever cause jumps.
    through_total = survival_before * phi_derivative * later_weight * jumps - later_terms
    derivatives = jumps[:, None] * through_total
    causes = np.arange(len(jumps))
    derivatives[causes, causes] += terms
    return terms.sum(axis=2).T, derivatives
