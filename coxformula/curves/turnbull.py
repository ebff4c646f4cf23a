"""Turnbull's estimate: the masses, on the innermost intervals, that maximise the likelihood.

In the running totals F of the masses, each row adds log(F[last] - F[first]). Newton's method runs
on a support, which drops the masses that turn negative and gains those whose gradient is too high.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.exceptions import ConvergenceWarning, InferenceWarning
from coxformula.numerics.ranking import ranked
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable

_MOST_ERRORS = 2000  # masses, for which the information is still inverted


class _Innermost(NamedTuple):
    """The innermost intervals; and each row's run of them, ``first <= k < last``."""

    lower: Array
    upper: Array
    first: Array
    last: Array


def _innermost(lower: Array, upper: Array, time_tol: float) -> _Innermost:
    # Ends that differ only by rounding are one time, or they would enclose a sliver.
    ends = np.concatenate([lower, upper])
    is_finite = np.isfinite(ends)
    grid, counts = TimeGrid.locating(ends[is_finite], None, 1, time_tol)
    times = np.concatenate([[-np.inf], grid.times, [np.inf]])
    codes = np.where(ends < 0, 0, len(times) - 1)
    codes[is_finite] = counts
    lower_codes, upper_codes = np.split(codes, 2)
    # An exact time opens just before itself, and an interval just after its lower end.
    opens = 3 * lower_codes + 2 * (lower_codes < upper_codes)
    closes = 3 * upper_codes + 1
    marks = np.unique(np.concatenate([opens, closes]))
    closing = 1 + np.flatnonzero((marks[1:] % 3 == 1) & (marks[:-1] % 3 != 1))
    return _Innermost(
        lower=times[marks[closing - 1] // 3],
        upper=times[marks[closing] // 3],
        first=marks[closing].searchsorted(opens),
        last=marks[closing].searchsorted(closes, "right"),
    )


@dataclass
class _Runs:
    first: Array
    last: Array
    weights: Array
    size: int

    def chances(self, masses: Array) -> Array:
        totals = np.append(0, masses.cumsum())
        return np.where(
            self.last - self.first == 1, masses[self.first], totals[self.last] - totals[self.first]
        )

    def loglike(self, masses: Array) -> float:
        with np.errstate(all="ignore"):
            return float(self.weights @ np.log(self.chances(masses)))

    def gradient(self, masses: Array) -> Array:
        """At the maximum it is at most 1, and 1 wherever there is mass."""
        shares = self.weights / self.chances(masses) / self.weights.sum()
        return np.cumsum(
            np.bincount(self.first, shares, self.size + 1)
            - np.bincount(self.last, shares, self.size + 1)
        )[:-1]

    def slopes(self, support: Array) -> Any:
        """Of each row's chance, in the running totals between the points of the support."""
        rows, ends = (
            np.tile(np.arange(len(self.first)), 2),
            support.searchsorted(np.append(self.last, self.first)),
        )
        signs = np.repeat([1.0, -1.0], len(self.first))
        return sparse.csc_matrix((signs, (rows, ends)), (len(self.first), len(support) + 1))

    def information(self, support: Array, masses: Array) -> Any:
        slopes = self.slopes(support)[:, 1:-1]
        return (slopes.T @ sparse.diags(self.weights / self.chances(masses) ** 2) @ slopes).tocsc()

    def newton_target(self, support: Array, masses: Array) -> Array:
        """The maximum of the quadratic model at ``masses``, on that support."""
        chances, start, out = self.chances(masses), np.zeros(self.size), np.zeros(self.size)
        start[support] = np.diff(masses.cumsum()[support[:-1]], prepend=0, append=1)
        score = self.slopes(support)[:, 1:-1].T @ (
            self.weights / chances * (2 - self.chances(start) / chances)
        )
        step = splu(self.information(support, masses)).solve(score) if len(score) else score
        out[support] = start[support] + np.diff(step, prepend=0, append=0)
        return out


def _starting_masses(runs: _Runs) -> Array:
    """A few rounds of EM, thinned to about 50 points and to those that some row needs."""
    masses = np.full(runs.size, 1 / runs.size)
    for _ in range(30):
        masses *= runs.gradient(masses)
    is_kept = np.diff(np.floor(50 * masses.cumsum()), prepend=0) > 0
    is_kept[-1] = True
    is_kept[runs.last[runs.chances(1.0 * is_kept) == 0] - 1] = True
    thinned = np.zeros(runs.size)
    thinned[is_kept] = np.diff(masses.cumsum()[is_kept], prepend=0).clip(1e-12)
    return thinned / thinned.sum()


def _target_dropping_all_at_once(runs: _Runs, support: Array, masses: Array) -> Array:
    """Newton's target, on what is left of the support once no mass is negative."""
    while (target := runs.newton_target(support, masses)).min() < 0:
        support = support[target[support] >= 0]
    return target


def _target_dropping_one_by_one(runs: _Runs, support: Array, masses: Array) -> Array:
    """Slower, but sure to lead uphill: walk towards the target until a mass reaches zero."""
    inside = masses
    while (target := runs.newton_target(support, masses)).min() < 0:
        falling = np.flatnonzero(target < 0)
        room = inside[falling] / (inside - target)[falling]
        inside = (inside + room.min() * (target - inside)).clip(0)
        support = np.setdiff1d(support, falling[room <= room.min()])
    return target


def _maximum(runs: _Runs) -> Array:
    masses = _starting_masses(runs)
    for _ in range(500):
        gradient, has_mass = runs.gradient(masses), masses > 0
        if gradient.max() < 1 + 1e-10 + 1e-15 * runs.size:
            return masses
        gaps = has_mass.cumsum()
        highest = pd.Series(gradient * ~has_mass).groupby(gaps).idxmax().to_numpy()
        support = np.union1d(np.flatnonzero(has_mass), highest[gradient[highest] > 1])
        target = _target_dropping_all_at_once(runs, support, masses)
        if (gradient - 1) @ (target - masses) <= 0:  # it does not lead uphill
            target = _target_dropping_one_by_one(runs, support, masses)
        floor, length = runs.loglike(masses), 1.0
        while not runs.loglike(masses + length * (target - masses)) >= floor - 1e-13 * abs(floor):
            length /= 2
        masses = target if length == 1 else masses + length * (target - masses)
    warn("Turnbull's estimate did not converge. Round the times.", ConvergenceWarning)
    return masses


class _Steps(NamedTuple):
    """One curve. Each jump of its cumulative hazard lies somewhere in (earliest, latest]."""

    earliest: Array
    latest: Array
    jumps: Array
    cov: Array | None  # of the log jumps


def _one_curve(lower: Array, upper: Array, weights: Array, time_tol: float) -> _Steps:
    intervals = _innermost(lower, upper, time_tol)
    size = len(intervals.upper)
    kinds, codes = ranked(intervals.first * (size + 1) + intervals.last)
    runs = _Runs(kinds // (size + 1), kinds % (size + 1), np.bincount(codes, weights), size)
    masses = _maximum(runs)
    support = np.flatnonzero(masses > 1e-14)
    n_steps = np.isfinite(intervals.upper[support]).sum()
    survival = np.append(masses[support][:0:-1].cumsum()[::-1], 0)[:n_steps]
    with np.errstate(divide="ignore"):
        jumps = np.diff(-np.log(survival), prepend=0)

    cov = None
    if len(support) <= _MOST_ERRORS:
        of_survival = np.pad(np.linalg.inv(runs.information(support, masses).toarray()), (0, 1))
        inverse = 1 / np.where(survival > 0, survival, np.inf)
        slopes = np.diff(np.diag(inverse), axis=0, prepend=0) / jumps[:, None]
        cov = slopes @ of_survival[:n_steps, :n_steps] @ slopes.T
    steps = support[:n_steps]
    return _Steps(intervals.lower[steps], intervals.upper[steps], jumps, cov)


def turnbull_curves(
    sample: Sample, labels: pd.Index, notes: list[str], time_tol: float
) -> TurnbullCurves:
    """The sample's strata are the curves. The log jumps stand as their parameters."""
    if sample.start is not None:
        raise NotImplementedError(
            "Turnbull's estimate takes no late entry. Use a parametric model."
        )
    lower = sample.stop if sample.lower is None else sample.lower
    upper = np.where(sample.event, sample.stop, np.inf)
    curves = []
    for curve in range(len(labels)):
        rows = sample.stratum_codes() == curve
        curves.append(_one_curve(lower[rows], upper[rows], sample.case_weights()[rows], time_tol))

    strata = np.repeat(np.arange(len(labels)), [len(steps.jumps) for steps in curves])
    mean, cov = np.zeros((len(strata), 1)), np.full((1, 1), np.nan)
    if len(strata) <= _MOST_ERRORS and all(steps.cov is not None for steps in curves):
        mean = -np.eye(len(strata))
        cov = block_diag(*(steps.cov for steps in curves))
    else:
        note = (
            f"With more than {_MOST_ERRORS:,} steps there are no standard errors. Round the times."
        )
        notes = [*notes, note]
    latest = np.concatenate([steps.latest for steps in curves])
    earliest = np.concatenate([steps.earliest for steps in curves])
    table = StepTable(
        grid=TimeGrid.of(latest, strata, len(labels), time_tol),
        log_jump=np.log(np.concatenate([steps.jumps for steps in curves])),
        log_variance=np.full(len(strata), -np.inf),
        mean=mean,
        cov=cov,
        last_time=sample.last_times(),
    )
    return TurnbullCurves(
        labels=labels,
        table=table,
        strata=np.arange(len(labels)),
        log_risk=np.zeros(len(labels)),
        exog=np.zeros((len(labels), len(cov))),
        counts=None,
        title="Turnbull",
        notes=notes,
        earliest=np.maximum(earliest, 0),
    )


@storable("turnbull curves")
@dataclass(eq=False, repr=False)
class TurnbullCurves(StepCurves):
    """The data do not say where within an innermost interval its mass lies.

    The curves step at the upper ends, which gives the highest survival that fits the data. Their
    lower confidence limits are those of the lowest, which steps just after the lower ends.
    """

    earliest: Any = None  # the lower end for each jump, before any given()

    @cached_property
    def _lowest(self) -> StepCurves:
        grid = self.table.grid
        earliest = self.earliest[self.table.sources()]
        latest = grid.stratum_times
        # An interval is open at its lower end, so it steps only at a time that is not tied with
        # that end. An exact time steps at any time that is tied with it.
        # Three tolerances: one for a tie on either side, and one as room for rounding.
        past_ties = np.nextafter(earliest + 3 * grid.tolerance * earliest, np.inf)
        times = np.minimum(np.maximum(past_ties, self.landmark), latest * (1 - grid.tolerance))
        early_grid = TimeGrid.of(times, grid.segments.codes, grid.n_strata, 0.0)
        return replace(StepCurves(**self.step_fields()), table=replace(self.table, grid=early_grid))

    def bands(self, curves: Array, times: Array, alpha: float, conf_type: str) -> dict[str, Array]:
        highest = super().bands(curves, times, alpha, conf_type)
        lowest = self._lowest.bands(curves, times, alpha, conf_type)
        is_inside = lowest["survival"] < highest["survival"]
        lower = np.where(lowest["survival"] == 0, 0, lowest["lower"])
        return highest | {
            "lower": np.where(is_inside, np.minimum(lower, highest["lower"]), highest["lower"])
        }

    def times_to_draw(self, in_log_time: bool) -> list[Array]:
        """The band also steps at the lower ends."""
        pairs = zip(super().times_to_draw(in_log_time), self._lowest.times_to_draw(in_log_time))
        # A step just after 0 is at the smallest float, which no logarithmic axis can show.
        return [np.union1d(late, early[early > 1e-300]) for late, early in pairs]

    def given(self, time: float) -> StepCurves:
        earliest = self.earliest[self.table.sources()]
        slack = self.table.grid.tolerance * abs(time)
        if np.any((earliest < time - slack) & (time + slack < self.table.grid.stratum_times)):
            warn(
                f"Time {time:g} lies inside an interval, and the data do not say how many of its "
                "events came before. All are taken to come after, so the conditional survival may "
                "be too low. Condition on the end of an interval.",
                InferenceWarning,
            )
        return super().given(time)

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        quantiles = super().quantiles(q, z, conf_type)
        estimate, lower, _ = self._lowest.quantiles(q, z, conf_type).T
        quantiles[:, 1] = np.fmin(estimate, lower)
        return quantiles

    def restricted_mean_table(self, tau: float, z: float) -> dict[str, Array]:
        lower = self._lowest.restricted_mean_table(tau, z)["lower"]
        return super().restricted_mean_table(tau, z) | {"lower": lower}

    def jointly(self, time: float, is_area: bool) -> tuple[Array, Array]:
        values, cov = super().jointly(time, is_area)
        room = np.max(values - self._lowest.jointly(time, is_area)[0])
        if room > 1e-6 * np.max(values):
            warn(
                f"The data do not say when within an interval its events happen, so at time "
                f"{time:g} each curve's value may be up to {room:.3g} lower. This comparison "
                "puts them at the upper ends, and its confidence intervals do not allow for that.",
                InferenceWarning,
            )
        return values, cov
