"""Cumulative incidences from cause-specific hazards, averaged over one population.

At event time k a row has the jumps a[q] of the causes, with the sum a. Cause c then gains S a[c]
phi(a), for the survival S before it and phi(a) = (1 - exp(-a)) / a. A jump moves that gain, and
lowers all later ones in proportion.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.curves.stateset import StateSet, step_weights, steps_until
from coxformula.multistate.causes import phi
from coxformula.multistate.predicted import PredictedStates
from coxformula.numerics.arrays import chunks
from coxformula.postestimation.averaged_curves import Population
from coxformula.storage import storable

_MOST_TIMES = 40  # by default, as each costs a pass over the population


@storable("averaged incidence")
@dataclass(eq=False)
class AveragedIncidence(StateSet):
    labels: pd.Index
    parts: list[PredictedStates]  # for each curve, those of the population's rows
    population: Population
    notes: list[str]
    title = "Adjusted incidence"

    def __post_init__(self) -> None:
        self.states = self.parts[0].states

    def own_times(self, curve: int) -> Array:
        times = np.unique(
            np.concatenate([b.table.grid.stratum_times for b in self.parts[curve].baselines])
        )
        return times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).astype(int))]

    def first_time(self, curve: int) -> float:
        """When the last of the population's strata is first observed."""
        first_entries = self.parts[curve].first_entries
        origin = float(self.origins()[curve])
        if first_entries is None:
            return origin
        return max(origin, float(first_entries[self.population.weights > 0].max()))

    def origins(self) -> Array:
        return np.full(len(self.labels), self.parts[0].origins()[0])

    def evaluate(self, curve: int, times: Array, with_se: bool) -> tuple[Array, Array]:
        if not with_se:
            used = np.flatnonzero(self.population.weights)
            return np.tensordot(
                self.population.weights[used], self.parts[curve].table(times)[used], 1
            ), np.zeros(())
        values, sources = zip(*(self.loadings(curve, time, False) for time in times))
        return np.clip(values, 0, 1), np.sqrt([self.covariance(own, own) for own in sources])

    def loadings(self, curve: int, time: float, is_area: bool) -> tuple[Array, Array]:
        part, weights = self.parts[curve], self.population.weights
        strata, size = part.baselines[0].strata, len(part.baselines)
        values, in_params = np.zeros((len(weights), size)), np.zeros((len(part.cov), size))
        in_jumps = [np.zeros((len(b.table.grid), size)) for b in part.baselines]
        for stratum in np.unique(strata[weights > 0]):
            rows = np.flatnonzero((strata == stratum) & (weights > 0))
            times, jumps = part.baseline_jumps(rows[0])
            check_size(
                "table_cells",
                10 * jumps.size * size,
                "Cells for an adjusted incidence, which grow as the square of the causes",
                "Merge the causes that are not of interest.",
            )
            shares = step_weights(times, time, is_area, part.tolerance)
            for some in (rows[own] for own in chunks(len(rows), jumps.size * size, 500_000)):
                risks = np.exp(np.minimum([b.log_risk[some] for b in part.baselines], 300))
                values[some], slopes = _walk(risks[:, :, None] * jumps[:, None], shares)
                for cause, (baseline, own) in enumerate(
                    zip(part.baselines, slopes * weights[some, None])
                ):
                    in_params[part.param_indices[cause]] += (
                        baseline.exog[some].T @ own.sum(axis=2).T
                    )
                    indices = part.jumps_of(baseline, rows[0])
                    at = steps_until(
                        times, baseline.table.grid.stratum_times[indices], part.tolerance
                    )
                    in_jumps[cause][indices] += own.sum(axis=1).T[at]
        mean, sources = weights @ values, []
        for baseline, param_indices, own in zip(part.baselines, part.param_indices, in_jumps):
            in_params[param_indices] -= baseline.table.mean.T @ own
            sources.append(
                own * np.exp(baseline.table.log_variance / 2 - baseline.table.log_jump)[:, None]
            )
        causes = np.vstack(
            [in_params, *sources, self.population.independent((values - mean) * weights[:, None])]
        )
        return np.append((time if is_area else 1) - mean.sum(), mean), np.column_stack(
            [-causes.sum(axis=1), causes]
        )

    def covariance(self, first: Array, second: Array) -> Array:
        return self.parts[0].covariance(first, second)


def _walk(jumps: Array, shares: Array) -> tuple[Array, Array]:
    """From jumps by cause, row and time: each row's incidences, summed over time with those shares;
    and their slopes in each log jump, by the jump's cause, the incidence's cause, row and time."""
    total = jumps.sum(axis=0)
    before = np.exp(-np.pad(total[:, :-1].cumsum(axis=1), ((0, 0), (1, 0))))
    phi_value, phi_slope = phi(total)
    later_shares = shares[::-1].cumsum()[::-1]
    gains = before * jumps * phi_value * later_shares
    later_gains = gains[..., ::-1].cumsum(axis=2)[..., ::-1] - gains
    slopes = jumps[:, None] * (before * phi_slope * later_shares * jumps - later_gains)
    slopes[range(len(jumps)), range(len(jumps))] += gains
    return gains.sum(axis=2).T, slopes
