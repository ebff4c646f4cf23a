"""Turnbull's survival curves for interval-censored data, as step curves.

``npmle`` finds the masses. After the k-th interval with mass, survival is S[k] = 1 - F[k], and the
cumulative hazard has jumped by h[k] = log S[k - 1] - log S[k].

The covariance of F is the inverse of its observed information on the support. The delta method
carries it to the log jumps:

    d log h[k] = (dF[k] / S[k] - dF[k - 1] / S[k - 1]) / h[k].

Unlike those of other step curves these jumps are correlated. So the step table takes the log jumps
for its coefficients, with this covariance, and gives the jumps no variance of their own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from coxformula.common.limits import check_size
from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.curves.npmle import (
    IntervalLikelihood,
    innermost_intervals,
    maximum_likelihood_masses,
)
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.exceptions import InferenceWarning
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid
from coxformula.sampling.design import SamplingDesign
from coxformula.storage import storable

_MAX_STEPS_WITH_SE = 2000  # standard errors need the dense inverse of the information
_NEGLIGIBLE_MASS = 1e-14


class _CurveJumps(NamedTuple):
    """The jumps of one curve's cumulative hazard.

    Attributes
    ----------
    earliest, latest : ndarray, shape (n_jumps,)
        Each jump lies somewhere in (earliest, latest].
    sizes : ndarray, shape (n_jumps,)
        h. The last is infinite if the curve falls to 0.
    cov : ndarray, shape (n_jumps, n_jumps), or None
        The covariance of log h; None if there are too many jumps.
    scores : sparse matrix, shape (n_rows, n_totals), or None
    per_score : ndarray, shape (n_totals, n_jumps), or None
        Each row's weighted score for F, and its effect on log h. Their product is the influence.
    """

    earliest: Array
    latest: Array
    sizes: Array
    cov: Array | None
    scores: sparse.spmatrix | None
    per_score: Array | None


def _estimate_jumps(lower: Array, upper: Array, weights: Array, time_tol: float) -> _CurveJumps:
    """Turnbull's estimate from one group's rows, whose events lie in (lower, upper]."""
    intervals = innermost_intervals(lower, upper, time_tol)
    likelihood = IntervalLikelihood.from_intervals(intervals, weights)
    masses = maximum_likelihood_masses(likelihood)
    support = np.flatnonzero(masses > _NEGLIGIBLE_MASS)

    # Mass on a last interval that reaches infinity makes no step.
    n_jumps = np.isfinite(intervals.upper[support]).sum()
    mass_from_here_on = masses[support][::-1].cumsum()[::-1]
    survival = np.append(mass_from_here_on[1:], 0)[:n_jumps]
    with np.errstate(divide="ignore"):
        sizes = np.diff(-np.log(survival), prepend=0)

    cov = scores = per_score = None
    if len(support) <= _MAX_STEPS_WITH_SE:
        cov_of_totals = np.linalg.inv(likelihood.information(support, masses).toarray())
        cov_of_totals = np.pad(cov_of_totals, (0, 1))  # the last total is fixed at 1
        inverse_survival = 1 / np.where(survival > 0, survival, np.inf)
        jacobian = np.diff(np.diag(inverse_survival), axis=0, prepend=0) / sizes[:, None]
        cov = jacobian @ cov_of_totals[:n_jumps, :n_jumps] @ jacobian.T

        each_row = IntervalLikelihood(intervals.first, intervals.last, weights, len(masses))
        scores = sparse.diags(weights / each_row.probabilities(masses)) @ each_row.jacobian(support)
        per_score = cov_of_totals[:-1, :n_jumps] @ jacobian.T

    jump_intervals = support[:n_jumps]
    return _CurveJumps(
        earliest=intervals.lower[jump_intervals],
        latest=intervals.upper[jump_intervals],
        sizes=sizes,
        cov=cov,
        scores=scores,
        per_score=per_score,
    )


def _robust_covariance(
    sample: Sample, sampling: SamplingDesign, jumps_by_curve: list[_CurveJumps]
) -> Array:
    """The covariance of the log jumps of all curves, which their clusters may link."""
    bounds = np.cumsum([0, *(len(jumps.sizes) for jumps in jumps_by_curve)])
    check_size(
        "table_cells",
        len(sample) * bounds[-1],
        "Rows times steps in the robust standard errors",
        "Round the times.",
    )
    influence = np.zeros((len(sample), bounds[-1]))
    for curve, jumps in enumerate(jumps_by_curve):
        assert jumps.scores is not None
        rows = sample.stratum_codes() == curve
        influence[rows, bounds[curve] : bounds[curve + 1]] = jumps.scores @ jumps.per_score
    return sampling.covariance(influence)


def turnbull_curves(
    sample: Sample,
    sampling: SamplingDesign | None,
    labels: pd.Index,
    notes: list[str],
    time_tol: float,
) -> TurnbullCurves:
    """Turnbull's estimate of survival, with a curve for each stratum of the sample.

    Under a ``sampling`` design, the covariance is the sandwich.
    """
    if sample.start is not None:
        raise NotImplementedError(
            "Turnbull's estimate does not allow delayed entry. Use a parametric model."
        )
    n_curves = len(labels)
    lower = sample.stop if sample.lower is None else sample.lower
    upper = np.where(sample.event, sample.stop, np.inf)
    jumps_by_curve = []
    for curve in range(n_curves):
        rows = sample.stratum_codes() == curve
        jumps = _estimate_jumps(lower[rows], upper[rows], sample.case_weights()[rows], time_tol)
        jumps_by_curve.append(jumps)

    jump_strata = np.repeat(np.arange(n_curves), [len(jumps.sizes) for jumps in jumps_by_curve])
    n_jumps = len(jump_strata)
    covariances = [jumps.cov for jumps in jumps_by_curve]
    if n_jumps <= _MAX_STEPS_WITH_SE and all(cov is not None for cov in covariances):
        # A log jump has the gradient x - m. With x = 0 and m = -I, each is its own coefficient.
        mean = -np.eye(n_jumps)
        if sampling is None:
            cov = block_diag(*covariances)
        else:
            cov = _robust_covariance(sample, sampling, jumps_by_curve)
    else:
        # One coefficient with an unknown variance makes every standard error NaN.
        mean = np.zeros((n_jumps, 1))
        cov = np.full((1, 1), np.nan)
        notes = [
            *notes,
            f"With more than {_MAX_STEPS_WITH_SE:,} steps there are no standard errors. "
            "Round the times.",
        ]

    earliest = np.concatenate([jumps.earliest for jumps in jumps_by_curve])
    latest = np.concatenate([jumps.latest for jumps in jumps_by_curve])
    sizes = np.concatenate([jumps.sizes for jumps in jumps_by_curve])
    table = StepTable(
        grid=TimeGrid.of(latest, jump_strata, n_curves, time_tol),
        log_jump=np.log(sizes),
        log_jump_variance=np.full(n_jumps, -np.inf),
        risk_set_mean=mean,
        cov=cov,
        last_time=sample.last_times(),
    )
    return TurnbullCurves(
        labels=labels,
        table=table,
        strata=np.arange(n_curves),
        log_risk_score=np.zeros(n_curves),
        exog=np.zeros((n_curves, len(cov))),
        counts=None,
        title="Turnbull",
        notes=notes,
        lower_ends=np.maximum(earliest, 0),
    )


@storable("turnbull curves")
@dataclass(eq=False, repr=False)
class TurnbullCurves(StepCurves):
    """Step curves whose jumps are known only to lie within intervals.

    The data do not say where within an innermost interval its mass lies. The curves step at the
    upper ends, which gives the highest survival that fits the data. The lower ends of their
    confidence intervals are those of the lowest such curves, which step just after the lower ends.

    Attributes
    ----------
    lower_ends : ndarray, shape (n_jumps,)
        The lower end of each jump's interval, for the table as it was before any `given`.
    """

    lower_ends: Array | None = None

    def _lower_ends(self) -> Array:
        """The lower end of the interval of each jump in the present table."""
        assert self.lower_ends is not None
        return self.lower_ends[self.table.sources()]

    @cached_property
    def _lowest_curves(self) -> StepCurves:
        """The curves with the same jumps, each as early as the data allow."""
        grid = self.table.grid
        lower_ends = self._lower_ends()

        # An interval is open at its lower end, so it steps only at a time that is not tied with
        # that end. Three tolerances: one for a tie on either side, and one as room for rounding.
        times = np.nextafter(lower_ends + 3 * grid.tolerance * lower_ends, np.inf)
        times = np.maximum(times, self.landmark)
        # An exact time steps at any time that is tied with it.
        times = np.minimum(times, grid.stratum_times * (1 - grid.tolerance))

        early_grid = TimeGrid.of(times, grid.segments.codes, grid.n_strata, tolerance=0.0)
        early_table = replace(self.table, grid=early_grid)
        return replace(StepCurves(**self.constructor_arguments()), table=early_table)

    def survival_columns(
        self,
        curves: Array,
        times: Array,
        z: float,
        conf_type: str,
    ) -> dict[str, Array]:
        """Inside an interval with mass, the confidence interval covers the lowest curve's too."""
        highest = super().survival_columns(curves, times, z, conf_type)
        lowest = self._lowest_curves.survival_columns(curves, times, z, conf_type)
        is_inside_interval = lowest["survival"] < highest["survival"]
        lower_of_lowest = np.where(lowest["survival"] == 0, 0, lowest["lower"])
        lower_of_both = np.minimum(lower_of_lowest, highest["lower"])
        return highest | {"lower": np.where(is_inside_interval, lower_of_both, highest["lower"])}

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        """The lower end of the confidence interval is the lowest curve's."""
        quantiles = super().quantiles(q, z, conf_type)
        lowest_estimate, lowest_lower, _ = self._lowest_curves.quantiles(q, z, conf_type).T
        quantiles[:, 1] = np.fmin(lowest_estimate, lowest_lower)
        return quantiles

    def restricted_mean_columns(self, tau: float, z: float) -> dict[str, Array]:
        """The lower end of the confidence interval is the lowest curve's."""
        lower = self._lowest_curves.restricted_mean_columns(tau, z)["lower"]
        return super().restricted_mean_columns(tau, z) | {"lower": lower}

    def times_to_draw(self, log_axis: bool) -> list[Array]:
        """The steps of the curves, and those of the lowest curves, at which the band steps."""
        late_by_curve = super().times_to_draw(log_axis)
        early_by_curve = self._lowest_curves.times_to_draw(log_axis)
        # A step just after 0 is at the smallest float, which no logarithmic axis can show.
        return [
            np.union1d(late_times, early_times[early_times > 1e-300])
            for late_times, early_times in zip(late_by_curve, early_by_curve)
        ]

    def given(self, time: float) -> StepCurves:
        """The conditional curves, with a warning if ``time`` lies inside an interval with mass."""
        grid = self.table.grid
        tolerance = grid.tolerance * abs(time)
        opens_before = self._lower_ends() < time - tolerance
        closes_after = time + tolerance < grid.stratum_times
        if np.any(opens_before & closes_after):
            warn(
                f"Time {time:g} lies inside an interval, and the data do not say how many of its "
                "events came before. All are taken to come after, so the conditional survival may "
                "be too low. Condition on the end of an interval.",
                InferenceWarning,
            )
        return super().given(time)

    def joint_estimates(self, time: float, is_area: bool) -> tuple[Array, Array]:
        """The estimates and their covariance, with a warning if the lowest curves differ."""
        estimates, cov = super().joint_estimates(time, is_area)
        lowest_estimates, _ = self._lowest_curves.joint_estimates(time, is_area)
        largest_gap = np.max(estimates - lowest_estimates)
        if largest_gap > 1e-6 * np.max(estimates):
            warn(
                f"The data do not say when within an interval its events happen, so at time "
                f"{time:g} each curve's value may be up to {largest_gap:.3g} lower. This "
                "comparison puts them at the upper ends, and its confidence intervals do not allow "
                "for that.",
                InferenceWarning,
            )
        return estimates, cov
