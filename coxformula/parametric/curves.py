"""The smooth survival curves of a parametric fit, with standard errors by the delta method.

Each curve depends on a few *variables* v: its linear predictor eta, the ancillary parameters of its
stratum, and any parameters of a frailty or a cure. With g the gradient of an estimate in v,

    se^2 = g' cov(v) g.

An estimate that involves several curves needs its gradient in the model's parameters, which all
the curves share. ``VariableGradients`` supplies that step of the chain rule. The integrals behind
means and restricted means are in ``quadrature``.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.curves.base import CurveSet
from coxformula.curves.gradient import Gradient
from coxformula.numerics.arrays import bin_sums, chunks
from coxformula.numerics.jet import Jet
from coxformula.parametric import quadrature
from coxformula.parametric.distributions.base import Distribution
from coxformula.parametric.distributions.marginal import averaged_over
from coxformula.parametric.distributions.registry import DistributionKey
from coxformula.parametric.quadrature import MAX_LOG_TIME
from coxformula.risksets.counts import RiskCounts
from coxformula.rowwise.frailty import NO_FRAILTY, FrailtyDistribution
from coxformula.storage import storable

_PAIRS_PER_BLOCK = 32_768  # of a curve and a time, which are differentiated at once
_MAX_NEWTON_ITERATIONS = 200
_LOG_TIME_TOLERANCE = 1e-12


@storable("links")
@dataclass(eq=False)
class VariableGradients:
    """The gradient of each curve's variables in the model's parameters.

    Each variable is linear in a run of consecutive parameters. For curve c, variable k has the
    gradient ``designs[k][c]`` in the parameters from ``first_params[c, k]`` on, and 0 elsewhere.

    Attributes
    ----------
    designs : list of ndarray, each shape (n_curves, n_columns)
        A design matrix for each variable.
    first_params : ndarray of int, shape (n_curves, n_variables)
        The index of the parameter that multiplies the first column. It differs between curves only
        for a variable with one column, such as the shape parameter of each stratum.
    cov : ndarray, shape (n_params, n_params)
        The covariance of the parameters.
    """

    designs: list[Array]
    first_params: Array
    cov: Array

    def _param_indices(self, variable: int) -> Array:
        """The parameter of each column of a variable, shape (n_curves, n_columns).

        A variable with several columns has only one row here, which holds for all the curves.
        """
        n_columns = self.designs[variable].shape[1]
        firsts = self.first_params[:, variable]
        if n_columns > 1:
            firsts = firsts[:1]
        return firsts[:, None] + np.arange(n_columns)

    def cov_of_variables(self) -> Array:
        """The covariance of each curve's variables, shape (n_curves, n_variables, n_variables).

        For the variables i and j it is x_i' V_ij x_j, where V_ij is their block of ``cov``.
        """
        n_curves, n_variables = self.first_params.shape
        cov = np.empty((n_curves, n_variables, n_variables))
        for i, j in combinations_with_replacement(range(n_variables), 2):
            row_indices = self._param_indices(i)[:, :, None]
            column_indices = self._param_indices(j)[:, None, :]
            blocks = self.cov[row_indices, column_indices]
            if len(blocks) == 1:  # all the curves share one block
                left_product = self.designs[i] @ blocks[0]
            else:
                left_product = np.einsum("ci,cij->cj", self.designs[i], blocks)
            cov[:, i, j] = np.einsum("cj,cj->c", left_product, self.designs[j])
            cov[:, j, i] = cov[:, i, j]
        return cov

    def gradient_of_sum(self, curves: Array, derivatives: Mapping[int, Array]) -> Array:
        """The gradient in the parameters of sums over some curves, shape (n_estimates, n_params).

        ``derivatives[k]`` has the shape (n_curves, n_estimates). It is the derivative of each
        curve's term of each sum in that curve's variable k.
        """
        n_params = len(self.cov)
        n_estimates = next(iter(derivatives.values())).shape[1]
        gradient = np.zeros((n_params, n_estimates))
        for variable, derivative in derivatives.items():
            exog = self.designs[variable][curves]
            firsts = self.first_params[curves, variable]
            n_columns = exog.shape[1]
            if n_columns == 1:
                gradient += bin_sums(firsts, n_params, exog[:, 0], derivative)
            else:
                gradient[firsts[0] : firsts[0] + n_columns] += exog.T @ derivative
        return gradient.T


@storable("smooth curves")
@dataclass(eq=False, repr=False)
class SmoothCurves(CurveSet):
    """Survival curves from one parametric distribution, each at its own variables.

    Attributes
    ----------
    labels, strata, counts, notes
        As in `CurveSet`.
    key : DistributionKey
        Names the distribution, as it is before any averaging over a frailty.
    values : ndarray, shape (n_curves, n_variables)
        Each curve's variables, eta first. They are NaN for a row with missing values.
    cov : ndarray, shape (n_curves, n_variables, n_variables)
        Their covariance.
    follow_up : tuple of float
        The shortest positive time in the data, and the longest.
    survived_until : float
        The curves are conditional on survival beyond this time. For unconditional curves it is the
        distribution's origin.
    frailty : FrailtyDistribution
        The frailty or cure over which the curves are averaged.
    variable_gradients : VariableGradients or None
        None for curves along covariate paths, and for those from a file that was saved without it.
    """

    labels: pd.Index
    key: DistributionKey
    values: Array
    cov: Array
    strata: Array
    follow_up: tuple[float, float]
    counts: RiskCounts | Callable[[], RiskCounts] | None
    notes: list[str]
    survived_until: float = 0.0
    frailty: FrailtyDistribution = NO_FRAILTY
    variable_gradients: VariableGradients | None = None

    is_smooth = True

    @property
    def distribution(self) -> Distribution:
        """The distribution of the survival time, averaged over any frailty."""
        return averaged_over(self.frailty, self.key.distribution)

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"{self.distribution.title} survival"

    @property
    def n_variables(self) -> int:
        return self.values.shape[1]

    def given(self, time: float) -> SmoothCurves:
        note = f"Conditional on survival beyond time {time:g}."
        return replace(
            self, survived_until=max(time, self.survived_until), notes=[*self.notes, note]
        )

    def head(self, n_curves: int) -> SmoothCurves:
        return replace(
            self,
            labels=self.labels[:n_curves],
            values=self.values[:n_curves],
            cov=self.cov[:n_curves],
            strata=self.strata[:n_curves],
        )

    # Times.

    def default_times(self) -> Array:
        _, longest_time = self.follow_up
        return np.linspace(0, longest_time, 101)

    def last_times(self) -> Array:
        _, longest_time = self.follow_up
        return np.full(len(self), longest_time)

    def times_to_draw(self, log_axis: bool) -> list[Array]:
        shortest_time, longest_time = self.follow_up
        if log_axis:
            times = np.geomspace(shortest_time, longest_time, 200)
        else:
            times = np.linspace(self.first_time(), longest_time, 400)
        return [times] * len(self)

    def breakpoints(self, curves: Array) -> Array:
        """The times at which each curve's hazard jumps, shape (n_curves, n_breakpoints)."""
        breakpoints = np.asarray(self.distribution.breakpoints, dtype=float)
        return np.tile(breakpoints, (len(curves), 1))

    # The cumulative hazard and the hazard. ``curves`` and ``times`` are broadcast together.

    def variables(self, curves: Array, differentiate: bool) -> list[Jet]:
        """The variables of some curves, each a jet with the shape of ``curves``."""
        by_variable = np.moveaxis(self.values[curves], -1, 0)
        return Jet.variables(list(by_variable), differentiate)

    def standard_error(self, curves: Array, gradient: Array) -> Array:
        """sqrt(g' cov(v) g), for gradients g in the variables, shape (..., n_variables)."""
        variance = np.einsum("...i,...ij,...j->...", gradient, self.cov[curves], gradient)
        return np.sqrt(variance)

    def cumhaz_jet(self, curves: Array, times: Array, differentiate: bool) -> Jet:
        """The cumulative hazard since ``survived_until``; on request, with derivatives in v."""
        distribution = self.distribution
        is_conditional = self.survived_until != distribution.origin
        start = np.asarray(self.survived_until) if is_conditional else None
        with np.errstate(all="ignore"):
            variables = self.variables(curves, differentiate)
            stop = np.maximum(times, self.survived_until)
            cumhaz = distribution.cumhaz_between(start, stop, *variables)

        nan_if_missing = 0 * variables[0].value  # else an incomplete row would be 0 at the origin
        return cumhaz + nan_if_missing

    def cumhaz_at(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        cumhaz = self.cumhaz_jet(curves, times, differentiate=with_se)
        if not with_se:
            return cumhaz.value, np.zeros(())
        with np.errstate(all="ignore"):
            return cumhaz.value, self.standard_error(curves, cumhaz.gradient(self.n_variables))

    def hazard_at(self, curves: Array, times: Array) -> Array:
        """The hazard rate h(t), for pairs of a curve and a time."""
        with np.errstate(all="ignore"):
            variables = self.variables(curves, differentiate=False)
            return np.exp(self.distribution.log_hazard(times, *variables).value)

    def hazard_table(self, times: Array, bandwidth: float | None = None) -> Array:
        if bandwidth is not None:
            raise ValueError("bandwidth has no effect: a parametric hazard is smooth already.")
        self.check_table_size(len(self) * len(times))
        curves = np.arange(len(self))[:, None]
        zero_or_nan = 0 * self.values[:, :1]  # NaN for a row with missing values

        hazard = self.hazard_at(curves, np.maximum(times, self.distribution.origin))
        if self.distribution.in_log_time and np.any(times == 0):
            hazard[:, times == 0] = self._hazard_at_zero(curves) + zero_or_nan
        return np.where(times < self.survived_until, zero_or_nan, hazard)

    def _hazard_at_zero(self, curves: Array) -> Array:
        """The limit of the hazard as time falls to 0, which is 0, a constant or infinity."""
        near = self.hazard_at(curves, np.array([1e-100]))
        nearer = self.hazard_at(curves, np.array([1e-200]))
        is_constant = np.isclose(near, nearer, atol=0)
        infinity_or_zero = np.where(nearer > near, np.inf, 0)
        return np.where(is_constant, near, infinity_or_zero)

    # Quantiles.

    def time_at(self, curves: Array, cumhaz: Array) -> Array:
        """The time at which each curve's cumulative hazard reaches a value; NaN if it never does.

        ``curves`` and ``cumhaz`` are broadcast together.
        """
        curves, cumhaz = np.broadcast_arrays(curves, cumhaz)
        distribution = self.distribution
        if not distribution.is_signed:
            times = self._solve_for_times(curves.ravel(), np.log(cumhaz).ravel())
            return times.reshape(curves.shape)

        # A distribution of signed times has an inverse of its own, which counts from the origin.
        with np.errstate(all="ignore"):
            variables = self.variables(curves, differentiate=False)
            landmark = np.asarray(self.survived_until)
            until_landmark = distribution.cumhaz_between(None, landmark, *variables).value
            values = [variable.value for variable in variables]
            return distribution.time_at(cumhaz + until_landmark, *values)

    def _solve_for_times(self, curves: Array, log_targets: Array) -> Array:
        """The t at which log H(t) equals each target, or NaN. All arrays have the shape (n_pairs,).

        This is Newton's method in u = log(t - survived_until), in which log H is nearly straight:

            d log H / du = h(t) exp(u) / H(t).

        A bisection replaces any step that would leave the bracket around the root. It also replaces
        every eighth step, so that the bracket is sure to shrink.
        """
        _, longest_time = self.follow_up
        log_time = np.full(len(curves), np.log(longest_time))
        lower = np.full(len(curves), -MAX_LOG_TIME)
        upper = np.full(len(curves), MAX_LOG_TIME)
        solutions = np.full(len(curves), np.nan)
        active = np.flatnonzero(np.isfinite(self.values[curves, 0]))

        for iteration in range(_MAX_NEWTON_ITERATIONS):
            if not len(active):
                break
            u = log_time[active]
            times = self.survived_until + np.exp(u)
            with np.errstate(all="ignore"):
                cumhaz = self.cumhaz_jet(curves[active], times, differentiate=False).value
                cumhaz = np.maximum(cumhaz, 0)
                excess = np.log(cumhaz) - log_targets[active]
                newton_u = u - excess * cumhaz / (self.hazard_at(curves[active], times) * np.exp(u))

            is_too_early = excess < 0
            lower[active] = np.where(is_too_early, u, lower[active])
            upper[active] = np.where(is_too_early, upper[active], u)

            is_in_bracket = (lower[active] <= newton_u) & (newton_u <= upper[active])
            takes_newton_step = is_in_bracket & (iteration % 8 < 7)
            log_time[active] = np.where(
                takes_newton_step,
                newton_u,
                (lower[active] + upper[active]) / 2,
            )

            # A search that ends at the top of the range is for a value that H never reaches.
            has_converged = np.abs(log_time[active] - u) < _LOG_TIME_TOLERANCE
            solved = active[has_converged & (u < MAX_LOG_TIME - 1)]
            solutions[solved] = self.survived_until + np.exp(log_time[solved])
            active = active[~has_converged]
        return solutions

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        """See `CurveSet.quantiles`. The quantile t solves H(t) = -log(1 - q), so that

            se(t) = se(H(t)) / h(t).

        The confidence interval is symmetric in log(t - survived_until). It is symmetric in t itself
        if ``conf_type`` is "plain", or if times can be negative.
        """
        quantiles = np.empty((len(self), 3))
        for block in chunks(len(self)):
            curves = np.arange(block.start, block.stop)
            times = self.time_at(curves, np.asarray(-np.log1p(-q)))
            se = self.cumhaz_at(curves, times, with_se=True)[1] / self.hazard_at(curves, times)
            margins = np.array([0, -z, z]) * se[:, None]

            residual_times = (times - self.survived_until)[:, None]
            with np.errstate(over="ignore", invalid="ignore"):
                if self.distribution.is_signed:
                    ends = times[:, None] + margins
                elif conf_type == "plain":
                    ends = np.maximum(residual_times + margins, 0) + self.survived_until
                else:
                    ends = residual_times * np.exp(margins / residual_times) + self.survived_until
            quantiles[block] = ends
            quantiles[block, 0] = times  # even where the standard error is NaN
        return quantiles

    # Means.

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        self.check_table_size(quadrature.NODES_PER_RESTRICTED_MEAN * len(self))
        means, se = np.empty((2, len(self)))
        for block in chunks(len(self), quadrature.NODES_PER_RESTRICTED_MEAN):
            curves = np.arange(block.start, block.stop)
            means[block], se[block] = quadrature.restricted_means(self, curves, tau)
        return means, se

    def means(self) -> Array:
        """Each curve's mean survival time, shape (n_curves,). A heavy tail makes it infinite."""
        with np.errstate(all="ignore"):
            closed_form = self.distribution.mean(*self.values.T)
            if closed_form is not None:
                return closed_form
            has_finite_mean = self.distribution.tail(*self.values.T).has_finite_mean()

        is_complete = ~np.isnan(self.values[:, 0])
        means = np.where(is_complete, np.inf, np.nan)
        curves = np.flatnonzero(is_complete & has_finite_mean)
        self.check_table_size(quadrature.NODES_PER_RESTRICTED_MEAN * len(curves))
        for block in chunks(len(curves), quadrature.MAX_NODES_PER_MEAN):
            means[curves[block]] = quadrature.finite_means(self, curves[block])
        return means

    # The delta method, for weighted sums of curves.

    def _required_variable_gradients(self) -> VariableGradients:
        if self.variable_gradients is None:
            raise ValueError(
                "These curves were saved without the covariances between them. Predict them again."
            )
        return self.variable_gradients

    def _gradient_of_sum(self, curves: Array, derivatives: Mapping[int, Array]) -> Array:
        """See `VariableGradients.gradient_of_sum`."""
        return self._required_variable_gradients().gradient_of_sum(curves, derivatives)

    def estimates_and_gradient(
        self,
        curves: Array,
        weights: Array,
        times: Array,
        is_area: bool,
    ) -> tuple[Array, Gradient]:
        """As in `CurveSet`. The derivative of w S in a variable v is -w S dH/dv.

        An area is a weighted sum of survival at quadrature nodes, which all the curves share.
        """
        # The estimates are survival @ time_weights, which has the shape (n_times, n_estimates).
        if is_area:
            kinks = np.append(self.breakpoints(curves), self.survived_until)
            times, node_weights = quadrature.shared_rule(tau=times[0], kinks=kinks)
            time_weights = node_weights[:, None]
        else:
            time_weights = np.eye(len(times))

        n_estimates = time_weights.shape[1]
        estimates = np.empty((len(curves), n_estimates))
        block_gradients = []
        for block in chunks(len(curves), len(times), _PAIRS_PER_BLOCK):
            cumhaz = self.cumhaz_jet(curves[block, None], times, differentiate=True)
            survival = np.exp(-cumhaz.value)
            estimates[block] = survival @ time_weights

            factors = np.where(survival > 0, -survival * weights[block, None], 0)
            derivatives = {}
            for variable, cumhaz_derivative in cumhaz.first.items():
                # Where survival is 0, the derivative of H need not be finite.
                terms = np.where(factors != 0, cumhaz_derivative, 0) * factors
                derivatives[variable] = terms @ time_weights
            block_gradients.append(self._gradient_of_sum(curves[block], derivatives))

        gradient = np.sum(block_gradients, axis=0)
        return estimates, Gradient(params=gradient, log_jumps=np.zeros((n_estimates, 0)))

    def medians_and_gradient(self, curves: Array, weights: Array) -> tuple[Array, Gradient]:
        """See `CurveSet.medians_and_gradient`. As H(t) = log 2, dt/dv = -(dH/dv) / h(t)."""
        medians = self.time_at(curves, np.asarray(np.log(2)))
        cumhaz = self.cumhaz_jet(curves, medians, differentiate=True)
        factors = -weights / self.hazard_at(curves, medians)
        derivatives = {
            variable: (cumhaz_derivative * factors)[:, None]
            for variable, cumhaz_derivative in cumhaz.first.items()
        }
        gradient = self._gradient_of_sum(curves, derivatives)
        return medians[:, None], Gradient(params=gradient, log_jumps=np.zeros((1, 0)))

    def covariance(self, gradient: Gradient) -> Array:
        return np.asarray(
            gradient.params @ self._required_variable_gradients().cov @ gradient.params.T
        )
