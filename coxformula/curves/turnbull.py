"""Turnbull's estimate: the masses, on the innermost intervals, that maximise the likelihood.

In the running totals F of the masses, each row adds log(F[last] - F[first]). Newton's method runs
on a support, which drops the masses that turn negative and gains those whose gradient is too high.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.exceptions import ConvergenceWarning
from coxformula.numerics.ranking import ranked
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid

_MOST_ERRORS = 2000  # masses, for which the information is still inverted


def _innermost(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The upper end of each innermost interval; and each row's run of them, ``first <= k <
    last``."""
    times, codes = ranked(np.concatenate([lower, upper]))
    # An exact time opens just before itself, and an interval just after its lower end.
    opens, closes = 3 * codes[: len(lower)] + 2 * (lower < upper), 3 * codes[len(lower) :] + 1
    marks = np.unique(np.concatenate([opens, closes]))
    ends = marks[1:][(marks[1:] % 3 == 1) & (marks[:-1] % 3 != 1)]
    return times[ends // 3], ends.searchsorted(opens), ends.searchsorted(closes, "right")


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


def _maximum(runs: _Runs) -> Array:
    masses = _starting_masses(runs)
    for _ in range(500):
        gradient, has_mass = runs.gradient(masses), masses > 0
        if gradient.max() < 1 + 1e-10 + 1e-15 * runs.size:
            return masses
        gaps = has_mass.cumsum()
        highest = pd.Series(gradient * ~has_mass).groupby(gaps).idxmax().to_numpy()
        support, inside = (
            np.union1d(np.flatnonzero(has_mass), highest[gradient[highest] > 1]),
            masses,
        )
        while (target := runs.newton_target(support, masses)).min() < 0:
            # Walk towards the target until a mass reaches zero, and drop it.
            falling = np.flatnonzero(target < 0)
            room = inside[falling] / (inside - target)[falling]
            inside = (inside + room.min() * (target - inside)).clip(0)
            support = np.setdiff1d(support, falling[room <= room.min()])
        floor, length = runs.loglike(masses), 1.0
        while not runs.loglike(masses + length * (target - masses)) >= floor - 1e-13 * abs(floor):
            length /= 2
        masses = target if length == 1 else masses + length * (target - masses)
    warn("Turnbull's estimate did not converge. Round the times.", ConvergenceWarning)
    return masses


def _one_curve(lower: Array, upper: Array, weights: Array) -> tuple[Array, Array, Array | None]:
    """The times of the steps, the survival after each, and the covariance of that."""
    times, first, last = _innermost(lower, upper)
    kinds, codes = ranked(first * (len(times) + 1) + last)
    runs = _Runs(
        kinds // (len(times) + 1), kinds % (len(times) + 1), np.bincount(codes, weights), len(times)
    )
    masses = _maximum(runs)
    support, cov = np.flatnonzero(masses > 1e-14), None
    if len(support) <= _MOST_ERRORS:
        cov = np.pad(np.linalg.inv(runs.information(support, masses).toarray()), (0, 1))
    return times[support], np.append(masses[support][:0:-1].cumsum()[::-1], 0), cov


def turnbull_curves(sample: Sample, labels: pd.Index, notes: list[str]) -> StepCurves:
    """The sample's strata are the curves. The log jumps stand as their parameters."""
    if sample.start is not None:
        raise NotImplementedError(
            "Turnbull's estimate takes no late entry. Use a parametric model."
        )
    lower = sample.stop if sample.lower is None else sample.lower
    upper, steps, jumps, covs = np.where(sample.event, sample.stop, np.inf), [], [], []
    for curve in range(len(labels)):
        rows = sample.stratum_codes() == curve
        times, survival, cov = _one_curve(lower[rows], upper[rows], sample.case_weights()[rows])
        size = np.isfinite(times).sum()
        steps.append(times[:size])
        with np.errstate(divide="ignore"):
            jumps.append(np.diff(-np.log(survival[:size]), prepend=0))
        if cov is not None:
            inverse = 1 / np.where(survival > 0, survival, np.inf)[:size]
            slopes = np.diff(np.diag(inverse), axis=0, prepend=0) / jumps[-1][:, None]
            covs.append(slopes @ cov[:size, :size] @ slopes.T)
    strata, log_jump = (
        np.repeat(np.arange(len(labels)), list(map(len, steps))),
        np.log(np.concatenate(jumps)),
    )
    mean, cov = np.zeros((len(strata), 1)), np.full((1, 1), np.nan)
    if len(covs) == len(labels) and len(strata) <= _MOST_ERRORS:
        mean, cov = -np.eye(len(strata)), block_diag(*covs)
    else:
        notes = [
            *notes,
            f"With more than {_MOST_ERRORS:,} steps there are no errors. Round the times.",
        ]
    grid = TimeGrid.of(np.concatenate(steps), strata, len(labels), 0.0)
    table = StepTable(grid, log_jump, np.full(len(strata), -np.inf), mean, cov, sample.last_times())
    zeros = np.zeros(len(labels)), np.zeros((len(labels), len(cov)))
    return StepCurves(labels, table, np.arange(len(labels)), *zeros, None, "Turnbull", notes)
