"""Cox curves averaged over the law of a frailty."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.steps import StepCurves
from coxformula.numerics.arrays import quadratic_forms
from coxformula.numerics.segments import Segments
from coxformula.storage import storable


def mixed(cumhaz: Array, law: str, variance: float) -> tuple[Array, Array]:
    """-log E exp(-frailty * cumhaz), and its slope in the cumulative hazard."""
    if law == "gamma":
        return np.log1p(variance * cumhaz) / variance, 1 / (1 + variance * cumhaz)
    # The trapezoid rule, which is very accurate for a smooth integrand with Gaussian tails.
    nodes = np.arange(-8, 8.01, 0.25 / max(1, variance**0.5))
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    failed, survival, slope = np.zeros((3, *np.shape(cumhaz)))
    for frailty, weight in zip(np.exp(variance**0.5 * nodes), weights):
        own = np.expm1(-frailty * cumhaz)
        failed, survival, slope = (
            failed - weight * own,
            survival + weight * (1 + own),
            slope + weight * frailty * (1 + own),
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(failed < 0.5, -np.log1p(-failed), -np.log(survival)), slope / survival


@storable("marginal curves")
@dataclass(eq=False, repr=False)
class MarginalCurves(StepCurves):
    """The table is that of frailty 1. Errors treat the frailty's variance as known."""

    law: str = "gamma"
    variance: float = 1.0
    entries: Array | None = None  # each curve is also conditional on survival to its own
    rises_steadily = False

    @property
    def _is_conditional(self) -> bool:
        return self.landmark > -np.inf or self.entries is not None

    def given(self, time: float) -> StepCurves:
        """Those who survive have lower frailties, so the table's earlier jumps still matter."""
        return replace(super().given(time), table=self.table)

    def _mixed_at(self, curves: Array, indices: Array) -> tuple[Array, Array]:
        """The marginal cumulative hazard, and its slope in the log of the conditional one."""
        cumhaz = np.exp(self.table.log_cumhaz[indices] + self.log_risk[curves])
        value, slope = mixed(cumhaz, self.law, self.variance)
        return value, slope * cumhaz

    def response(self, curves: Array, indices: Array) -> tuple[Array, Array]:
        if self._is_conditional:
            raise NotImplementedError(
                "Marginal curves cannot be compared after given(), or along paths that start "
                "late. Use frailty='none'."
            )
        cumhaz, slope = self._mixed_at(curves, indices)
        return np.exp(-cumhaz), np.exp(-cumhaz) * slope

    def _opening(self, curves: Array, indices: Array) -> Array:
        """The last jump up to both the landmark and each index."""
        if not self._is_conditional:
            return np.full_like(indices, -1)
        landmarks = np.full(len(self), self.landmark)
        if self.entries is not None:
            landmarks = np.maximum(landmarks, self.entries[: len(self)])
        at_landmark = self.table.last_index(landmarks, self.strata)
        return np.minimum(at_landmark[curves], indices)

    def at_indices(self, curves: Array, indices: Array, with_se: bool) -> tuple[Array, Array]:
        table, opening = self.table, self._opening(curves, indices)
        (end, a), (begin, b) = self._mixed_at(curves, indices), self._mixed_at(curves, opening)
        with np.errstate(all="ignore"):
            if not with_se:
                return np.log(end - begin), np.zeros(())
            share = np.nan_to_num(np.exp(table.log_cumhaz[opening] - table.log_cumhaz[indices]))
            variance = a**2 * table.relative_variance[indices]
            variance += (b**2 - 2 * a * b * share) * table.relative_variance[opening]
            gradient = (a - b)[..., None] * self.exog[curves] - a[..., None] * table.running_mean[
                indices
            ]
            variance += quadratic_forms(
                gradient + b[..., None] * table.running_mean[opening], table.cov
            )
            return np.log(end - begin), np.where(end > begin, np.sqrt(variance) / (end - begin), 0)

    def area_lost(self, curves: Array, indices: Array, areas: Array, runs: Segments) -> Array:
        opening = self._opening(curves, indices)
        is_later = indices > opening
        cumhaz = np.exp(self.table.log_cumhaz[indices] + self.log_risk[curves])
        slopes = mixed(cumhaz, self.law, self.variance)[1]
        # A jump before the landmark also lowers the survival by which the curve is divided.
        last = self._opening(curves, np.full_like(indices, len(self.table.grid)))
        at_landmark = mixed(
            np.exp(self.table.log_cumhaz[last] + self.log_risk[curves]), self.law, self.variance
        )[1]
        lost = runs.accumulate(areas * slopes * is_later, reverse=True)
        return np.asarray(
            lost - ~is_later * at_landmark * runs.accumulate(areas * is_later, reverse=True)
        )
