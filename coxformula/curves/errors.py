"""The delta method that survival curves and state probabilities share.

A curve is a function of the coefficients and of the log jumps of its baseline hazards. It supplies
the gradient of an estimate in those, and a ``CurveErrors`` turns gradients into a covariance:

``IndependentJumps``    by the model, in which the jumps are independent of all else
``InfluenceErrors``     from the rows' influence, under a sampling design
``ReplicateErrors``     from the refits of a jackknife, a bootstrap or a survey's replicates
``TabulatedErrors``     from the small table that outlives the rows
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from coxformula.common.limits import limits
from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.curves.gradient import Gradient, RunningGradient
from coxformula.curves.influence import FitInfluence
from coxformula.exceptions import InferenceWarning
from coxformula.numerics.arrays import chunks, gram, quadratic_forms
from coxformula.sampling.design import Deviations, LinearizedDesign, SamplingDesign
from coxformula.sampling.replicates import Replicates
from coxformula.sampling.running import carried_forward
from coxformula.storage import storable

_CELLS_PER_BLOCK = 4_000_000

_LEAVES_OUT = (
    "They take the jumps of the baseline hazard as independent, which leaves out any clusters or "
    "survey design there, and so can be too small."
)


def approximation_caveat(reason: str, remedy: str) -> str:
    """The warning for curves of a design-based fit whose baseline cannot follow the design."""
    return f"These standard errors are approximate, because {reason}. {_LEAVES_OUT} {remedy}"


TOO_COSTLY = approximation_caveat(
    "the exact ones would need each row's influence on too many estimates",
    "Ask for fewer curves or times, or raise coxformula.limits.table_cells.",
)


class JumpMoments(NamedTuple):
    """The part of some estimates' error that comes from the jumps, at fixed coefficients.

    Attributes
    ----------
    variances : ndarray, shape (n_estimates, ...)
    with_params : ndarray, shape (n_estimates, n_params, ...)
        Its covariance with the coefficients.
    """

    variances: Array
    with_params: Array


class CurveErrors:
    """The joint covariance of a fit's coefficients and of its baselines' log jumps."""

    # If True, these errors hold only for H0 from time 0, and cannot serve given() or paths.
    needs_all_jumps = False

    def covariance(self, gradient: Gradient) -> Array:
        """That of estimates with these gradients, shape (n_estimates, n_estimates)."""
        raise NotImplementedError

    def variances(self, gradient: Gradient) -> Array:
        """The diagonal of `covariance`, shape (n_estimates,), once it is `checked`."""
        return self.checked(self.unchecked_variances(gradient))

    def unchecked_variances(self, gradient: Gradient) -> Array:
        return self.covariance(gradient).diagonal()

    def jump_moments(self, log_jump_gradient: Array) -> JumpMoments:
        """For estimates with these gradients, of shape (n_estimates, n_jumps)."""
        raise NotImplementedError

    def running_moments(self, gradient: RunningGradient) -> JumpMoments | None:
        """For curves at all their positions, with a last axis for the states.

        It is None where that cannot be done in one pass over the rows.
        """
        return None

    def can_afford(self, n_estimates: int) -> bool:
        """Whether so many estimates may be taken one at a time."""
        return True

    def checked(self, variances: Array) -> Array:
        """The variances, without negative ones."""
        return np.maximum(variances, 0)


class ErrorSource(Protocol):
    """What a curve keeps and saves, in place of errors that are computed only on request."""

    @property
    def errors(self) -> CurveErrors | None:
        """None if the fit does not have them."""


@dataclass(eq=False)
class IndependentJumps(CurveErrors):
    """The model-based covariance. An estimate with the gradients g and a has the variance

    g' V g + sum over k of a[k]^2 var(log jump k).
    """

    cov: Array
    log_jump_variances: Array

    def covariance(self, gradient: Gradient) -> Array:
        log_jumps = gradient.in_all_jumps(len(self.log_jump_variances))
        from_params = gradient.params @ self.cov @ gradient.params.T
        return np.asarray(from_params + gram(log_jumps.T, self.log_jump_variances))


class DesignErrors(CurveErrors):
    """Errors that are sums of squared deviations under a sampling design.

    A gradient's ``row_influence`` is that of the population's rows through their covariates. It is
    added to their influence through the fit before anything is squared.

    Attributes
    ----------
    sampling : SamplingDesign
    n_rows, n_params : int
    population_rows : ndarray of int, or None
        The positions of the population's rows among those of the design. None if it has all.
    """

    sampling: SamplingDesign
    n_rows: int
    n_params: int
    population_rows: Array | None

    def deviations(self, gradient: Gradient) -> Deviations:
        raise NotImplementedError

    def _of_all_rows(self, row_influence: Array) -> Array:
        """A gradient's ``row_influence`` in the shape (n_rows, n_estimates)."""
        if self.population_rows is None:
            return row_influence.T
        influence = np.zeros((self.n_rows, len(row_influence)))
        influence[self.population_rows] = row_influence.T
        return influence

    def covariance(self, gradient: Gradient) -> Array:
        return self.deviations(gradient).covariance()

    def unchecked_variances(self, gradient: Gradient) -> Array:
        blocks = chunks(len(gradient.params), self.n_rows, _CELLS_PER_BLOCK)
        variances = [self.deviations(gradient.take(block)).variances() for block in blocks]
        return np.concatenate(variances)

    @cached_property
    def _param_deviations(self) -> Deviations:
        no_jumps = np.zeros((self.n_params, 0))
        return self.deviations(Gradient(np.eye(self.n_params), no_jumps))

    def jump_moments(self, log_jump_gradient: Array) -> JumpMoments:
        n_estimates = len(log_jump_gradient)
        gradient = Gradient(np.zeros((n_estimates, self.n_params)), log_jump_gradient)
        moments = JumpMoments(np.empty(n_estimates), np.empty((n_estimates, self.n_params)))
        for block in chunks(n_estimates, self.n_rows, _CELLS_PER_BLOCK):
            deviations = self.deviations(gradient.take(block))
            moments.variances[block] = deviations.variances()
            moments.with_params[block] = deviations.covariance_with(self._param_deviations)
        return moments

    def checked(self, variances: Array) -> Array:
        return self.sampling.checked_variances(variances)


class InfluenceErrors(DesignErrors):
    """The sandwich: each row's influence, summed and squared as the sampling design says."""

    def __init__(
        self,
        influence: FitInfluence,
        sampling: SamplingDesign,
        population_rows: Array | None = None,
    ) -> None:
        self.influence = influence
        self.sampling = sampling
        self.n_rows, self.n_params = influence.dfbeta.shape
        self.population_rows = population_rows

    def deviations(self, gradient: Gradient) -> Deviations:
        influence = self.influence.on_estimates(gradient)
        if gradient.row_influence is not None:
            influence += self._of_all_rows(gradient.row_influence)
        return self.sampling.deviations(influence)

    def can_afford(self, n_estimates: int) -> bool:
        return n_estimates * self.n_rows <= limits.table_cells

    def running_moments(self, gradient: RunningGradient) -> JumpMoments | None:
        influence = self.influence.running(gradient)
        has_replicates = not isinstance(self.sampling, LinearizedDesign)
        if influence is None or (has_replicates and self.n_params > 0):
            return None
        variances = self.sampling.running_variances(influence)
        if self.n_params == 0:
            return JumpMoments(variances, np.zeros((len(variances), 0, variances.shape[1])))

        assert isinstance(self.sampling, LinearizedDesign)
        param_deviations = self.sampling.deviations_by_row(self.influence.dfbeta)
        return JumpMoments(variances, influence.totals(param_deviations))


class ReplicateErrors(DesignErrors):
    """The changes in the coefficients and the jumps from one replicate to the next.

    Parameters
    ----------
    replicates : Replicates
    param_changes : ndarray, shape (n_replicates, n_params)
    jump_changes : ndarray, shape (n_replicates, n_jumps)
        The proportional change in each jump, at the coefficients of the whole sample.
    n_rows, population_rows
        As in `DesignErrors`.
    """

    def __init__(
        self,
        replicates: Replicates,
        param_changes: Array,
        jump_changes: Array,
        *,
        n_rows: int,
        population_rows: Array | None,
    ) -> None:
        self.sampling = replicates
        self.n_rows = n_rows
        self.n_params = param_changes.shape[1]
        self.population_rows = population_rows
        self._params = replicates.deviations_of(param_changes)
        self._jumps = replicates.deviations_of(jump_changes).values

    def deviations(self, gradient: Gradient) -> Deviations:
        values = self._params.values @ gradient.params[:, : self.n_params].T
        values += self._jumps @ gradient.in_all_jumps(self._jumps.shape[1]).T
        if gradient.row_influence is not None:
            values += self.sampling.deviations(self._of_all_rows(gradient.row_influence)).values
        return Deviations(values, self._params.factors)

    def running_moments(self, gradient: RunningGradient) -> JumpMoments:
        n_positions = gradient.curves.bounds[-1]
        n_states = gradient.effects.shape[1]
        factors = self._params.each_factor()

        variances = np.zeros((n_positions, n_states))
        with_params = np.zeros((n_positions, self.n_params, n_states))
        for block in chunks(len(factors), n_positions * n_states, _CELLS_PER_BLOCK):
            # The axes are the position, the replicate and the state.
            by_jump = self._jumps[block, gradient.jumps].T[:, :, None] * gradient.effects[:, None]
            terms = np.zeros((n_positions, *by_jump.shape[1:]))
            np.add.at(terms, gradient.positions, by_jump)
            deviations = carried_forward(gradient.curves, gradient.transitions, terms)

            weighted = deviations * factors[block, None]
            variances += np.einsum("krs,krs->ks", weighted, deviations)
            with_params += np.einsum("krs,rp->kps", weighted, self._params.values[block])
        return JumpMoments(variances, with_params)


@storable("tabulated errors")
@dataclass(eq=False)
class TabulatedErrors(CurveErrors):
    """What outlives the rows of a design-based fit: the errors of H0 at each event time.

    The table has the variance of H0(t), and its covariance with the coefficients. That is all that
    an estimate needs if it depends on H0 at one time in one stratum. For any other, the increments
    of H0 are taken as uncorrelated, and there is a warning.

    Attributes
    ----------
    cov : ndarray, shape (n_params, n_params)
    stratum_bounds : ndarray of int, shape (n_strata + 1,)
    log_jump : ndarray, shape (n_jumps,)
    variances_of_jumps : ndarray, shape (n_jumps,)
        The change in the variance of H0 at each jump, over the square of the jump. Some may be
        negative.
    covariances_of_jumps : ndarray, shape (n_jumps, n_params)
        The covariance of each log jump with the coefficients.
    """

    cov: Array
    stratum_bounds: Array
    log_jump: Array
    variances_of_jumps: Array
    covariances_of_jumps: Array

    needs_all_jumps = True

    @property
    def errors(self) -> TabulatedErrors:
        return self

    def _warn_of_approximation(self) -> None:
        warn(
            "These standard errors are approximate, because the fitted rows are gone. They take "
            "the increments of the baseline hazard at different times as uncorrelated, which "
            "under clusters can make them too small. Compute them before remove_data().",
            InferenceWarning,
        )

    def _times_involved(self, log_jumps: Array) -> Array:
        """Whether each estimate depends on H0 at each time, shape (n_jumps, n_estimates)."""
        # H0(t[k]) is the sum of the jumps up to k. So an estimate's derivative in it is that in
        # jump k, less that in the stratum's next jump.
        in_jumps = log_jumps.T * np.exp(self.log_jump.min(initial=0) - self.log_jump)[:, None]
        in_next_jumps = np.roll(in_jumps, -1, axis=0)
        in_next_jumps[self.stratum_bounds[1:] - 1] = 0
        rounding = 1e-9 * np.abs(in_jumps).max(axis=0, initial=0)
        return np.asarray(np.abs(in_jumps - in_next_jumps) > rounding)

    def covariance(self, gradient: Gradient) -> Array:
        log_jumps = gradient.in_all_jumps(len(self.log_jump))
        if self._times_involved(log_jumps).any(axis=1).sum() > 1:
            self._warn_of_approximation()
        cross_term = log_jumps @ self.covariances_of_jumps @ gradient.params.T
        independent = IndependentJumps(self.cov, self.variances_of_jumps).covariance(gradient)
        return np.asarray(independent + cross_term + cross_term.T)

    def unchecked_variances(self, gradient: Gradient) -> Array:
        moments = self.jump_moments(gradient.log_jumps)
        cross_term = np.einsum("ip,ip->i", moments.with_params, gradient.params)
        from_params = quadratic_forms(gradient.params, self.cov)
        return np.asarray(moments.variances + 2 * cross_term + from_params)

    def jump_moments(self, log_jump_gradient: Array) -> JumpMoments:
        n_left_out = len(self.log_jump) - log_jump_gradient.shape[1]
        log_jump_gradient = np.pad(log_jump_gradient, ((0, 0), (0, n_left_out)))
        if np.any(self._times_involved(log_jump_gradient).sum(axis=0) > 1):
            self._warn_of_approximation()
        return JumpMoments(
            variances=log_jump_gradient**2 @ self.variances_of_jumps,
            with_params=log_jump_gradient @ self.covariances_of_jumps,
        )

    def running_moments(self, gradient: RunningGradient) -> JumpMoments:
        """For survival curves, which have one state and no transitions."""
        effects = gradient.effects
        terms = np.zeros((gradient.curves.bounds[-1], 1 + len(self.cov)))
        terms[gradient.positions, :1] = effects**2 * self.variances_of_jumps[gradient.jumps, None]
        terms[gradient.positions, 1:] = effects * self.covariances_of_jumps[gradient.jumps]
        sums = gradient.curves.accumulate(terms)
        return JumpMoments(variances=sums[:, :1], with_params=sums[:, 1:, None])


def errors_to_use(
    source: ErrorSource | None, caveat: str | None, n_estimates: int = 0
) -> CurveErrors | None:
    """A design's errors for so many estimates; or None for the model's, with any warning due."""
    errors = None if source is None else source.errors
    if errors is None:
        if caveat is not None:
            warn(caveat, InferenceWarning)
        return None
    if not errors.can_afford(n_estimates):
        warn(TOO_COSTLY, InferenceWarning)
        return None
    return errors
