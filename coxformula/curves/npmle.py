"""The nonparametric maximum likelihood estimate from interval-censored times (Turnbull, 1976).

Row i has the weight w, and its event lies in (lower, upper], or at the exact time lower = upper.
The estimate puts mass only on the *innermost intervals*: those that run from a lower end to the
next upper end, with no other end between. Each row covers consecutive innermost intervals,
first <= k < last. For their masses p, and the running totals F[k] = p[0] + ... + p[k - 1],

    P[i]    = F[last] - F[first]                       the probability of row i
    loglike = sum over rows of w log P
    D[k]    = sum over the rows that cover k of w / P, divided by the sum of all w.

The masses are the maximum if D[k] <= 1 for all k, with equality wherever there is mass (Gentleman
and Geyer, 1994).

The search is Newton's method in F on a *support*, the intervals that may have mass. Each round
adds intervals with D > 1 to the support, and drops those whose mass would turn negative. This is
support reduction (Groeneboom, Jongbloed and Wellner, 2008).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.exceptions import ConvergenceWarning
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.risksets.timegrid import TimeGrid

_EM_ROUNDS = 30
_STARTING_SUPPORT_SIZE = 50
_MAX_NEWTON_ROUNDS = 500

# The order of the ends that fall at one time. An exact time opens just before itself, and an
# interval (lower, upper] opens just after its lower end.
_EXACT_TIME_OPENS = 0
_CLOSES = 1
_INTERVAL_OPENS = 2
_KINDS_OF_END = 3


class InnermostIntervals(NamedTuple):
    """The innermost intervals in order of time, and which of them each row covers.

    Attributes
    ----------
    lower, upper : ndarray, shape (n_intervals,)
        The ends of each interval, which are equal for an exact time.
    first, last : ndarray, shape (n_rows,)
        A row covers the intervals ``first <= k < last``.
    """

    lower: Array
    upper: Array
    first: Array
    last: Array


def innermost_intervals(lower: Array, upper: Array, time_tol: float) -> InnermostIntervals:
    """The innermost intervals of rows with these ends, each shape (n_rows,), possibly infinite."""
    # Ends that differ only by rounding are one time, or they would enclose a sliver.
    ends = np.concatenate([lower, upper])
    is_finite = np.isfinite(ends)
    grid, finite_ranks = TimeGrid.with_indices(
        ends[is_finite],
        strata=None,
        n_strata=1,
        tolerance=time_tol,
    )
    times = np.concatenate([[-np.inf], grid.times, [np.inf]])
    ranks = np.where(ends < 0, 0, len(times) - 1)  # right for the infinite ends
    ranks[is_finite] = finite_ranks
    lower_ranks, upper_ranks = np.split(ranks, 2)

    # One integer key sorts the ends by time, and then by kind.
    opening_keys = np.where(lower_ranks < upper_ranks, _INTERVAL_OPENS, _EXACT_TIME_OPENS)
    opening_keys += _KINDS_OF_END * lower_ranks
    closing_keys = _KINDS_OF_END * upper_ranks + _CLOSES
    keys = np.unique(np.concatenate([opening_keys, closing_keys]))

    # An innermost interval is an opening that is followed directly by a closing.
    is_closing = keys % _KINDS_OF_END == _CLOSES
    openings = np.flatnonzero(~is_closing[:-1] & is_closing[1:])
    upper_keys = keys[openings + 1]
    return InnermostIntervals(
        lower=times[keys[openings] // _KINDS_OF_END],
        upper=times[upper_keys // _KINDS_OF_END],
        first=upper_keys.searchsorted(opening_keys),
        last=upper_keys.searchsorted(closing_keys, side="right"),
    )


@dataclass
class IntervalLikelihood:
    """The likelihood of the masses on the innermost intervals.

    In the methods, ``masses`` has the shape (n_intervals,), and ``support`` holds the sorted
    indices of some intervals. The free parameters on a support are the n_support - 1 running
    totals F between its intervals.

    Attributes
    ----------
    first, last : ndarray, shape (n_rows,)
        A row covers the intervals ``first <= k < last``.
    weights : ndarray, shape (n_rows,)
    n_intervals : int
    """

    first: Array
    last: Array
    weights: Array
    n_intervals: int

    @classmethod
    def from_intervals(cls, intervals: InnermostIntervals, weights: Array) -> IntervalLikelihood:
        """The likelihood in which rows that cover the same intervals are merged into one."""
        n_intervals = len(intervals.upper)
        keys, codes = unique_and_ranks(intervals.first * (n_intervals + 1) + intervals.last)
        first, last = np.divmod(keys, n_intervals + 1)
        return cls(first, last, np.bincount(codes, weights), n_intervals)

    def probabilities(self, masses: Array) -> Array:
        """The probability P of each row, shape (n_rows,)."""
        totals = np.append(0, masses.cumsum())
        # A single mass is read directly, since the difference of totals would lose its digits.
        covers_one = self.last - self.first == 1
        return np.where(covers_one, masses[self.first], totals[self.last] - totals[self.first])

    def loglike(self, masses: Array) -> float:
        with np.errstate(all="ignore"):
            return float(self.weights @ np.log(self.probabilities(masses)))

    def gradient(self, masses: Array) -> Array:
        """D, the gradient of the mean log-likelihood in the masses; shape (n_intervals,)."""
        row_terms = self.weights / self.probabilities(masses) / self.weights.sum()
        changes = np.bincount(self.first, row_terms, self.n_intervals + 1)
        changes -= np.bincount(self.last, row_terms, self.n_intervals + 1)
        return np.cumsum(changes)[:-1]

    def jacobian(self, support: Array) -> sparse.csc_matrix:
        """dP / dF, shape (n_rows, n_support - 1): +1 at a row's upper end, and -1 at its lower."""
        n_rows = len(self.first)
        rows = np.tile(np.arange(n_rows), 2)
        columns = support.searchsorted(np.append(self.last, self.first))
        signs = np.repeat([1.0, -1.0], n_rows)
        in_all_totals = sparse.csc_matrix((signs, (rows, columns)), (n_rows, len(support) + 1))
        return in_all_totals[:, 1:-1]  # the first total is fixed at 0, and the last at 1

    def information(self, support: Array, masses: Array) -> sparse.csc_matrix:
        """The observed information of F, J' diag(w / P^2) J for the `jacobian` J."""
        jacobian = self.jacobian(support)
        curvature = sparse.diags(self.weights / self.probabilities(masses) ** 2)
        return (jacobian.T @ curvature @ jacobian).tocsc()

    def newton_target(self, support: Array, masses: Array) -> Array:
        """The masses on a support that maximise the quadratic approximation at ``masses``.

        They sum to 1, but some may be negative.
        """
        # Start from a point on the support: each mass outside it moves to a neighbour inside.
        start = np.zeros(self.n_intervals)
        start[support] = np.diff(masses.cumsum()[support[:-1]], prepend=0, append=1)

        # Expanded around P, w log Q has the derivative (w / P) (2 - Q / P).
        probabilities = self.probabilities(masses)
        row_scores = self.weights / probabilities * (2 - self.probabilities(start) / probabilities)
        score = self.jacobian(support).T @ row_scores
        if len(score):
            step_in_totals = splu(self.information(support, masses)).solve(score)
        else:
            step_in_totals = np.zeros(0)

        target = np.zeros(self.n_intervals)
        target[support] = start[support] + np.diff(step_in_totals, prepend=0, append=0)
        return target


def maximum_likelihood_masses(likelihood: IntervalLikelihood) -> Array:
    """The masses that maximise the likelihood, shape (n_intervals,)."""
    masses = _starting_masses(likelihood)
    gradient_limit = 1 + 1e-10 + 1e-15 * likelihood.n_intervals  # allows for the sums' rounding
    for _ in range(_MAX_NEWTON_ROUNDS):
        gradient = likelihood.gradient(masses)
        if gradient.max() < gradient_limit:
            return masses

        support = _enlarged_support(masses, gradient)
        target = _target_dropping_all_at_once(likelihood, support, masses)
        slope_towards_target = (gradient - 1) @ (target - masses)
        if slope_towards_target <= 0:
            target = _target_dropping_one_by_one(likelihood, support, masses)
        masses = _step_towards(likelihood, masses, target)

    warn("Turnbull's estimate did not converge. Round the times.", ConvergenceWarning)
    return masses


def _starting_masses(likelihood: IntervalLikelihood) -> Array:
    """Masses on a small support, under which every row has a positive probability."""
    n_intervals = likelihood.n_intervals
    masses = np.full(n_intervals, 1 / n_intervals)
    for _ in range(_EM_ROUNDS):
        masses *= likelihood.gradient(masses)  # Turnbull's self-consistency step

    # Keep the intervals at evenly spaced quantiles, and one for each row that covers none of those.
    quantile_numbers = np.floor(_STARTING_SUPPORT_SIZE * masses.cumsum())
    is_in_support = np.diff(quantile_numbers, prepend=0) > 0
    is_in_support[-1] = True
    is_row_uncovered = likelihood.probabilities(is_in_support.astype(float)) == 0
    is_in_support[likelihood.last[is_row_uncovered] - 1] = True

    thinned_masses = np.zeros(n_intervals)
    thinned_masses[is_in_support] = np.diff(masses.cumsum()[is_in_support], prepend=0).clip(1e-12)
    return thinned_masses / thinned_masses.sum()


def _enlarged_support(masses: Array, gradient: Array) -> Array:
    """The intervals with mass, and from each gap between them the one with the largest D > 1."""
    has_mass = masses > 0
    gap_numbers = has_mass.cumsum()
    candidates = pd.Series(gradient * ~has_mass).groupby(gap_numbers).idxmax().to_numpy()
    return np.union1d(np.flatnonzero(has_mass), candidates[gradient[candidates] > 1])


def _target_dropping_all_at_once(
    likelihood: IntervalLikelihood,
    support: Array,
    masses: Array,
) -> Array:
    """Newton's target with no negative mass, found by dropping all negative ones in each pass."""
    target = likelihood.newton_target(support, masses)
    while target.min() < 0:
        support = support[target[support] >= 0]
        target = likelihood.newton_target(support, masses)
    return target


def _target_dropping_one_by_one(
    likelihood: IntervalLikelihood,
    support: Array,
    masses: Array,
) -> Array:
    """Newton's target with no negative mass, by a slower search that is sure to lead uphill.

    Each pass walks towards the target until a mass reaches 0, and drops only that one.
    """
    position = masses
    target = likelihood.newton_target(support, masses)
    while target.min() < 0:
        negative = np.flatnonzero(target < 0)
        lengths_to_zero = position[negative] / (position - target)[negative]
        length = lengths_to_zero.min()
        position = (position + length * (target - position)).clip(0)
        support = np.setdiff1d(support, negative[lengths_to_zero <= length])
        target = likelihood.newton_target(support, masses)
    return target


def _step_towards(likelihood: IntervalLikelihood, masses: Array, target: Array) -> Array:
    """The masses after a step towards the target, halved until the likelihood does not fall."""
    loglike = likelihood.loglike(masses)
    least_loglike = loglike - 1e-13 * abs(loglike)
    length = 1.0
    # "not >=" also halves a step whose log-likelihood is NaN.
    while not likelihood.loglike(masses + length * (target - masses)) >= least_loglike:
        length /= 2
    if length == 1:
        return target  # its zeros are exact
    return masses + length * (target - masses)
