"""Cox curves averaged over the distribution of a frailty.

A subject with the frailty Z has the cumulative hazard Z H(t), where H = r H0 as in ``steps``. The
marginal (population) curve is exp(-M(H(t))), with

    M(H) = -log E exp(-Z H).

For a gamma frailty with mean 1 and variance theta, M(H) = log(1 + theta H) / theta. For a Gaussian
one, log Z is normal with mean 0 and variance theta, and the expectation is a numerical integral.

Given survival to a time s, the marginal cumulative hazard is M(H(t)) - M(H(s)). It depends on the
jumps before s too, because those who survive them have lower frailties.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.steps import JumpBatch, StepCurves
from coxformula.numerics.arrays import quadratic_forms
from coxformula.storage import storable


def average_over_frailty(cumhaz: Array, frailty_dist: str, variance: float) -> tuple[Array, Array]:
    """The marginal cumulative hazard M(H), and its derivative M'(H); both shaped like ``cumhaz``.

    The frailty has a gamma distribution if ``frailty_dist`` is "gamma", and is otherwise
    Gaussian on the log scale.
    """
    if frailty_dist == "gamma":
        return np.log1p(variance * cumhaz) / variance, 1 / (1 + variance * cumhaz)
    return _gaussian_marginal_cumhaz(cumhaz, variance)


def _gaussian_marginal_cumhaz(cumhaz: Array, variance: float) -> tuple[Array, Array]:
    """M(H), and M'(H) = E[Z exp(-Z H)] / E exp(-Z H), for a log-normal frailty Z."""
    # The trapezoid rule, which is very accurate for a smooth integrand with Gaussian tails.
    sd = variance**0.5
    nodes = np.arange(-8, 8.01, 0.25 / max(1, sd))
    density = np.exp(-(nodes**2) / 2)
    node_weights = density / density.sum()

    # Failure and survival are summed apart, since each loses its digits where the other is small.
    failure, survival, tilted_survival = np.zeros((3, *np.shape(cumhaz)))
    for frailty, weight in zip(np.exp(sd * nodes), node_weights):
        survival_minus_one = np.expm1(-frailty * cumhaz)
        failure -= weight * survival_minus_one
        survival += weight * (1 + survival_minus_one)
        tilted_survival += weight * frailty * (1 + survival_minus_one)

    with np.errstate(divide="ignore", invalid="ignore"):
        marginal_cumhaz = np.where(failure < 0.5, -np.log1p(-failure), -np.log(survival))
        return marginal_cumhaz, tilted_survival / survival


@storable("marginal curves")
@dataclass(eq=False, repr=False)
class MarginalCurves(StepCurves):
    """Step curves averaged over a frailty. Standard errors treat its variance as known.

    The table and the risk scores are those of a subject whose frailty is 1.

    Attributes
    ----------
    frailty_dist : str
        The distribution of the frailty, as in `mixed`.
    frailty_variance : float
        theta.
    entries : ndarray, shape (n_curves,), or None
        Each curve is conditional on survival to its own entry time, as well as to the landmark.
    """

    frailty_dist: str = "gamma"
    frailty_variance: float = 1.0
    entries: Array | None = None

    has_proportional_hazards = False

    @property
    def _is_conditional(self) -> bool:
        return self.landmark > -np.inf or self.entries is not None

    def given(self, time: float) -> StepCurves:
        """Move the landmark but keep the whole table, since M(H(s)) needs the earlier jumps."""
        return replace(super().given(time), table=self.table)

    def _conditional_cumhaz(self, curves: Array, indices: Array) -> Array:
        """H at frailty 1, for pairs of a curve and an index into the table."""
        return np.exp(self.table.log_cumhaz[indices] + self.log_risk_score[curves])

    def _marginal_cumhaz(self, curves: Array, indices: Array) -> tuple[Array, Array]:
        """M(H), and dM / d log H = H M'(H), for pairs of a curve and an index into the table."""
        cumhaz = self._conditional_cumhaz(curves, indices)
        marginal_cumhaz, derivative = average_over_frailty(
            cumhaz, self.frailty_dist, self.frailty_variance
        )
        return marginal_cumhaz, derivative * cumhaz

    def _marginal_derivative(self, curves: Array, indices: Array) -> Array:
        """M'(H), for pairs of a curve and an index into the table."""
        return average_over_frailty(
            self._conditional_cumhaz(curves, indices), self.frailty_dist, self.frailty_variance
        )[1]

    def _start_indices(self, curves: Array, indices: Array) -> Array:
        """The last jump up to the time s on which each curve conditions; -1 if there is none.

        It is never later than the given index, so that the curve is 1 until s.
        """
        if not self._is_conditional:
            return np.full_like(indices, -1)
        start_times = np.full(len(self), self.landmark)
        if self.entries is not None:
            start_times = np.maximum(start_times, self.entries[: len(self)])
        start_indices = self.table.last_index(start_times, self.strata)
        return np.minimum(start_indices[curves], indices)

    def log_cumhaz_at(self, curves: Array, indices: Array, with_se: bool) -> tuple[Array, Array]:
        """The logarithm of M(H(t)) - M(H(s)), and its standard error.

        Let a and b be dM / d log H at t and at s. The covariance of log H0 at the two times is
        rv(s) H0(s) / H0(t), so by the delta method the difference has the variance

            a^2 rv(t) + (b^2 - 2 a b H0(s) / H0(t)) rv(s) + g' V g,

            g = (a - b) x - a mbar(t) + b mbar(s).
        """
        table = self.table
        starts = self._start_indices(curves, indices)
        at_time, a = self._marginal_cumhaz(curves, indices)
        at_start, b = self._marginal_cumhaz(curves, starts)

        with np.errstate(all="ignore"):
            if not with_se:
                return np.log(at_time - at_start), np.zeros(())

            table.design_errors()  # a frailty model has none, and this gives any warning due
            ratio = np.nan_to_num(np.exp(table.log_cumhaz[starts] - table.log_cumhaz[indices]))
            variance = a**2 * table.relative_variance[indices]
            variance += (b**2 - 2 * a * b * ratio) * table.relative_variance[starts]

            gradient = (a - b)[..., None] * self.exog[curves]
            gradient -= a[..., None] * table.running_mean[indices]
            gradient += b[..., None] * table.running_mean[starts]
            variance += quadratic_forms(gradient, table.cov)

            cumhaz = at_time - at_start
            return np.log(cumhaz), np.where(at_time > at_start, np.sqrt(variance) / cumhaz, 0)

    def _survival_and_slope(self, curves: Array, indices: Array) -> tuple[Array, Array]:
        """S = exp(-M), and -dS / d log H0 = S dM / d log H."""
        if self._is_conditional:
            raise NotImplementedError(
                "Marginal curves cannot be compared after given(), or along covariate paths with "
                "delayed entry. Use frailty='none'."
            )
        marginal_cumhaz, slope = self._marginal_cumhaz(curves, indices)
        survival = np.exp(-marginal_cumhaz)
        return survival, survival * slope

    def _area_slopes(self, curves: Array, batch: JumpBatch, areas: Array) -> Array:
        """Minus the derivative of the restricted mean in each jump r h[k] of a curve.

        Over the steps j that are after s, and not before jump k, it is the sum of

            area[j] M'(H[j])                    for a jump after s,
            area[j] (M'(H[j]) - M'(H(s)))       for a jump up to s.

        The second term arises because such a jump also lowers the survival at s, by which the
        curve is divided.
        """
        indices = batch.indices
        is_after_start = indices > self._start_indices(curves, indices)
        derivative = self._marginal_derivative(curves, indices)

        past_all_jumps = np.full_like(indices, len(self.table.grid))
        starts = self._start_indices(curves, past_all_jumps)
        derivative_at_start = self._marginal_derivative(curves, starts)

        through_time = batch.segments.accumulate(areas * derivative * is_after_start, reverse=True)
        area_after_start = batch.segments.accumulate(areas * is_after_start, reverse=True)
        through_start = ~is_after_start * derivative_at_start * area_after_start
        return np.asarray(through_time - through_start)
