"""The errors of curves in a stratum that lies within one cluster, as in strata(g) + cluster(g).

The rows' influence on each jump of such a stratum adds up to zero within that cluster. So the
design shows the error of the coefficients, but none of that baseline's own. The model's variances
of those jumps are added, as independent of all else. The other strata keep the design's errors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.curves.errors import CurveErrors, ErrorSource, JumpMoments
from coxformula.curves.gradient import Gradient, RunningGradient
from coxformula.exceptions import InferenceWarning
from coxformula.numerics.arrays import gram
from coxformula.sampling.running import carried_forward
from coxformula.storage import storable


@storable("hidden strata")
@dataclass(eq=False)
class HiddenStrata:
    """An ``ErrorSource`` that adds the model's variance for such strata, and warns that it does.

    Attributes
    ----------
    source : ErrorSource
        Under the sampling design.
    log_jump_variances : ndarray, shape (n_jumps,)
        The model's in those strata, and 0 in the others.
    """

    source: ErrorSource
    log_jump_variances: Array

    @property
    def errors(self) -> CurveErrors | None:
        of_design = self.source.errors
        if of_design is None:
            return None
        warn(
            "These standard errors are approximate for a stratum that lies within one cluster or "
            "primary sampling unit, or nearly. Its baseline hazard keeps the model's variance, so "
            "they hold for that cluster alone. For the population, use adjusted curves over the "
            "fitted rows, by a variable other than the strata.",
            InferenceWarning,
        )
        return _WithIndependentJumps(of_design, self.log_jump_variances)


class _WithIndependentJumps(CurveErrors):
    """A design's covariance, plus the sum over k of a[k]^2 var(log jump k)."""

    def __init__(self, of_design: CurveErrors, log_jump_variances: Array) -> None:
        self.of_design = of_design
        self.log_jump_variances = log_jump_variances
        self.needs_all_jumps = of_design.needs_all_jumps

    def _added_variances(self, log_jump_gradient: Array) -> Array:
        n_jumps = log_jump_gradient.shape[1]  # a gradient may leave out the last ones
        return np.asarray(log_jump_gradient**2 @ self.log_jump_variances[:n_jumps])

    def covariance(self, gradient: Gradient) -> Array:
        log_jumps = gradient.in_all_jumps(len(self.log_jump_variances))
        return self.of_design.covariance(gradient) + gram(log_jumps.T, self.log_jump_variances)

    def unchecked_variances(self, gradient: Gradient) -> Array:
        of_design = self.of_design.unchecked_variances(gradient)
        return of_design + self._added_variances(gradient.log_jumps)

    def jump_moments(self, log_jump_gradient: Array) -> JumpMoments:
        variances, with_params = self.of_design.jump_moments(log_jump_gradient)
        return JumpMoments(variances + self._added_variances(log_jump_gradient), with_params)

    def running_moments(self, gradient: RunningGradient) -> JumpMoments | None:
        moments = self.of_design.running_moments(gradient)
        if moments is None:
            return None

        # The covariance of the states follows C[k] = T[k]' C[k - 1] T[k] + that of the jumps at k.
        effects = gradient.effects * np.sqrt(self.log_jump_variances[gradient.jumps, None])
        n_positions, n_states = moments.variances.shape
        terms = np.zeros((n_positions, n_states, n_states))
        np.add.at(terms, gradient.positions, effects[:, :, None] * effects[:, None, :])
        added = carried_forward(gradient.curves, gradient.transitions, terms, both_sides=True)
        variances = moments.variances + added.diagonal(axis1=1, axis2=2)
        return JumpMoments(variances, moments.with_params)

    def can_afford(self, n_estimates: int) -> bool:
        return self.of_design.can_afford(n_estimates)

    def checked(self, variances: Array) -> Array:
        return self.of_design.checked(variances)
