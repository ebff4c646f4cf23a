"""Cox's exact partial likelihood at tied times, in the symbols of docs/methods.md.

At a time with d events, the denominator sums the product of the risk scores r_i over all subsets
of d rows of the risk set. Choose theta so that the probabilities p_i = theta r_i / (1 + theta r_i)
sum to about d. Then

    denominator = theta^-d  prod_i (1 + theta r_i)  P(S = d),

where S counts the successes of independent trials with those probabilities. P(S = d) is near the
mode, so it never underflows. It is a short Fourier sum, over N equally spaced angles a:

    P(S = d) = sum_a exp(-i a d) prod_i F_ia / N,    where F_ia = 1 - p_i + p_i exp(i a).

The derivatives of the log denominator are the mean and the covariance of the sum of x over the
successes, given S = d. Let c_a be each angle's term divided by P(S = d), so that those sum to 1.
With the complex probabilities p_ia = p_i exp(i a) / F_ia, and with

    u_a = sum_i (p_ia - p_i) x_i,    u = sum_a c_a u_a,

the derivatives are

    gradient = sum_i p_i x_i + u
    Hessian  = sum_i [sum_a c_a p_ia (1 - p_ia)] x_i x_i'  -  (u u' - sum_a c_a u_a u_a').

Risk sets of similar size are computed side by side, in batches that are padded to one width.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.cox.risk_sums import CoxRows
from coxformula.numerics.arrays import concatenated_ranges, gram
from coxformula.risksets.sums import RiskSets

_ROWS_PER_BATCH = 16_384


class ExactTerms(NamedTuple):
    """The log denominators and their derivatives, summed over all times with tied events.

    Attributes
    ----------
    log_denominator : float
    gradient : ndarray, shape (n_params,)
    sum_xx, sum_mm : ndarray, shape (n_params, n_params)
        The Hessian is ``sum_xx - sum_mm``. The first is its sum over rows of multiples of x x',
        and the second its sum of u u' - sum_a c_a u_a u_a'.
    """

    log_denominator: float
    gradient: Array
    sum_xx: Array
    sum_mm: Array


class _Batch(NamedTuple):
    """Some risk sets of similar size, side by side.

    Attributes
    ----------
    members : ndarray of int, shape (n_sets, width)
        The rows of each risk set, padded with n_rows.
    n_at_risk, n_events : ndarray of int, shape (n_sets,)
    """

    members: Array
    n_at_risk: Array
    n_events: Array


class _BatchTerms(NamedTuple):
    """One batch's part of ``ExactTerms``.

    Attributes
    ----------
    log_denominator : float
    gradient : ndarray, shape (n_params,)
    xx_weights : ndarray, shape (n_sets, width)
        The multiple of each member's x x' in ``sum_xx``.
    sum_mm : ndarray, shape (n_params, n_params)
    """

    log_denominator: float
    gradient: Array
    xx_weights: Array
    sum_mm: Array


class ExactTies:
    """The exact denominators at the times with several events. All weights must be 1.

    Attributes
    ----------
    rows : CoxRows
    batches : list of _Batch
    padded_exog : ndarray, shape (n_rows + 1, n_params)
        The covariates, and a row of zeros at which the batches' padding points.
    """

    def __init__(self, rows: CoxRows, event_counts: Array) -> None:
        self.rows = rows
        self.batches = list(_batches(rows.sets, event_counts))
        self.padded_exog = np.vstack([rows.exog, np.zeros(rows.exog.shape[1])])

    def terms(self, beta: Array) -> ExactTerms:
        """The sum of the log denominators at ``beta``, with its derivatives."""
        n_rows, n_params = self.rows.exog.shape
        predictor = self.rows.exog @ beta
        if self.rows.offset is not None:
            predictor += self.rows.offset
        predictor = np.append(predictor, -np.inf)  # the padding never fails

        log_denominator = 0.0
        gradient = np.zeros(n_params)
        xx_weights = np.zeros(n_rows + 1)
        sum_mm = np.zeros((n_params, n_params))
        for batch in self.batches:
            members = batch.members
            exog = self.padded_exog.take(members, axis=0)
            if np.array_equal(batch.n_at_risk, batch.n_events):  # all fail, so there is one subset
                log_denominator += predictor[members][members < n_rows].sum()
                gradient += exog.sum(axis=(0, 1))
                continue

            terms = _batch_terms(batch, predictor[members], exog)
            log_denominator += terms.log_denominator
            gradient += terms.gradient
            np.add.at(xx_weights, members.ravel(), terms.xx_weights.ravel())
            sum_mm += terms.sum_mm

        return ExactTerms(
            log_denominator=log_denominator,
            gradient=gradient,
            sum_xx=gram(self.padded_exog, xx_weights),
            sum_mm=sum_mm,
        )


# The batches


def _batches(sets: RiskSets, event_counts: Array) -> Iterator[_Batch]:
    """The risk sets of the times with several events, in batches."""
    tied_times = np.flatnonzero(event_counts > 1)
    n_events = event_counts[tied_times]
    all_members, n_at_risk = _list_risk_sets(sets, tied_times)
    starts = np.cumsum(n_at_risk) - n_at_risk
    padding = len(sets.exit)

    # Within a class, sizes differ by less than a factor of 2^(1/4). The sets in which all fail
    # have classes of their own.
    size_classes = 2 * np.ceil(4 * np.log2(n_at_risk)) + (n_at_risk == n_events)
    for size_class in np.unique(size_classes):
        in_class = np.flatnonzero(size_classes == size_class)
        n_batches = int(np.ceil(n_at_risk[in_class].sum() / _ROWS_PER_BATCH))
        for in_batch in np.array_split(in_class, min(n_batches, len(in_class))):
            positions = np.arange(n_at_risk[in_batch].max())
            members = all_members.take(starts[in_batch, None] + positions, mode="clip")
            members[positions >= n_at_risk[in_batch, None]] = padding
            yield _Batch(members, n_at_risk[in_batch], n_events[in_batch])


def _list_risk_sets(sets: RiskSets, tied_times: Array) -> tuple[Array, Array]:
    """The rows at risk at each tied time, end to end; and the number at risk at each."""
    # Each row is at risk for one run of the tied times.
    first = np.searchsorted(tied_times, sets.entry)
    end = np.searchsorted(tied_times, sets.exit)
    run_lengths = np.maximum(end - first, 0)
    check_size(
        "table_cells",
        run_lengths.sum(),
        "Rows at risk, summed over the tied times of ties='exact'",
        "Use ties='efron', which is close to it where each time has a small proportion of the "
        "events.",
    )

    # Every pair of a row and a time at which it is at risk, in small integers to save memory.
    time_of_pair = concatenated_ranges(first, run_lengths).astype(
        np.min_scalar_type(len(tied_times))
    )
    row_of_pair = np.repeat(np.arange(len(run_lengths), dtype=np.int32), run_lengths)
    row_of_pair = row_of_pair[np.argsort(time_of_pair, kind="stable")]
    return row_of_pair, np.bincount(time_of_pair, minlength=len(tied_times))


# The Fourier sums of one batch


def _batch_terms(batch: _Batch, predictor: Array, exog: Array) -> _BatchTerms:
    """The log denominators of one batch, with their derivatives.

    ``predictor`` is log r, of shape (n_sets, width), and ``exog`` has shape
    (n_sets, width, n_params). With v = p (1 - p), skew = 2 p - 1 and versin = 1 - cos,

        F_ia            = 1 + p (i sin a - versin a)
        |F_ia|^2        = 1 - 2 v versin a
        p_ia - p_i      = v (skew versin a + i sin a) / |F_ia|^2
        p_ia (1 - p_ia) = v (cos a + 2 v versin a - i skew sin a) / |F_ia|^4.

    In this form, only the first line needs complex numbers for each row and angle.
    """
    n_params = exog.shape[2]
    log_theta, p = _solve_for_theta(predictor, batch.n_at_risk, batch.n_events)
    v = p * (1 - p)
    skew = 2 * p - 1

    angles, angle_weights = _fourier_angles(v.sum(axis=1), batch.n_at_risk)  # (n_sets, n_angles)
    sin = np.sin(angles)
    versin = 2 * np.sin(angles / 2) ** 2

    # The log denominators
    F = (1j * sin - versin)[:, :, None] * p[:, None, :]  # (n_sets, n_angles, width)
    F += 1
    c = angle_weights * F.prod(axis=2) * np.exp(-1j * angles * batch.n_events[:, None])
    probability_of_d = c.sum(axis=1).real
    c /= probability_of_d[:, None]

    # log(1 + theta r), in a form that neither overflows nor cancels
    log_factors = np.maximum(predictor + log_theta[:, None], 0) - np.log(np.maximum(p, 1 - p))
    log_denominator = (
        log_factors.sum() - batch.n_events @ log_theta + np.log(probability_of_d).sum()
    )

    # The gradient
    inverse_F2 = (-2 * versin)[:, :, None] * v[:, None, :]
    inverse_F2 += 1
    np.reciprocal(inverse_F2, out=inverse_F2)

    v_x = exog * v[:, :, None]
    real_part = versin[:, :, None] * (inverse_F2 @ (v_x * skew[:, :, None]))
    u_a = real_part + 1j * sin[:, :, None] * (inverse_F2 @ v_x)  # (n_sets, n_angles, n_params)
    u = np.einsum("sn,snp->sp", c, u_a).real
    gradient = p.ravel() @ exog.reshape(p.size, n_params) + u.sum(axis=0)

    # The Hessian's term in u
    u_a = u_a.reshape(c.size, n_params)
    sum_mm = u.T @ u - ((u_a.T * c.ravel()) @ u_a).real

    # The Hessian's term in x x': the real part of sum_a c_a p_ia (1 - p_ia), in its three parts
    inverse_F4 = np.square(inverse_F2, out=inverse_F2)
    angle_terms = np.stack([c.real * (1 - versin), 2 * c.real * versin, c.imag * sin], axis=1)
    cos_sum, versin_sum, sin_sum = (angle_terms @ inverse_F4).swapaxes(0, 1)
    xx_weights = v * (cos_sum + v * versin_sum + skew * sin_sum)

    return _BatchTerms(
        log_denominator=float(log_denominator),
        gradient=gradient,
        xx_weights=xx_weights,
        sum_mm=sum_mm,
    )


def _solve_for_theta(predictor: Array, n_at_risk: Array, n_events: Array) -> tuple[Array, Array]:
    """log theta, shape (n_sets,), and the probabilities p, shape (n_sets, width).

    The denominator's formula holds for any theta, so the sum of p need only be within a fraction of
    a standard deviation of d. The search is Newton's method, safeguarded by bisection.
    """
    largest = predictor.max(axis=1)
    smallest = np.where(np.isfinite(predictor), predictor, np.inf).min(axis=1)

    # At the lower end no p is above d / n, and at the upper end none is below it.
    log_odds = logit(n_events / n_at_risk)
    lower = log_odds - largest
    upper = log_odds - smallest

    # Start where a row with the mean risk score has p = d / n.
    mean_relative_risk = np.exp(predictor - largest[:, None]).sum(axis=1) / n_at_risk
    log_theta = lower - np.log(mean_relative_risk)

    for iteration in range(200):
        p = expit(predictor + log_theta[:, None])
        excess = p.sum(axis=1) - n_events
        variance = np.einsum("ij,ij->i", p, 1 - p)
        is_unsolved = np.abs(excess) > 0.2 + 0.2 * np.sqrt(variance)
        if not is_unsolved.any():
            break

        lower = np.where(excess < 0, log_theta, lower)
        upper = np.where(excess > 0, log_theta, upper)
        proposal = (lower + upper) / 2
        if iteration % 4 < 3:  # every fourth step bisects, so that the bracket must shrink
            newton = log_theta - excess / np.maximum(variance, 1e-100)
            is_in_bracket = (lower < newton) & (newton < upper)
            proposal = np.where(is_in_bracket, newton, proposal)
        log_theta = np.where(is_unsolved, proposal, log_theta)
    return log_theta, p


def _fourier_angles(variance: Array, n_at_risk: Array) -> tuple[Array, Array]:
    """The angles of the Fourier sum and their weights, both of shape (n_sets, n_angles).

    ``variance`` is that of S. The terms at a and -a are conjugate, so only half the circle is
    summed, with double weights. A risk set that needs fewer angles is padded with zeros.
    """
    # N angles confuse S = d with S = d +- N, which lies nine standard deviations away; with more
    # angles than rows, the sum is exact. An odd N avoids the angle pi, at which F can vanish.
    n_on_circle = np.minimum(9 * np.sqrt(variance) + 20, n_at_risk + 1).astype(int)
    n_on_circle |= 1

    # Past this angle the characteristic function of S is below exp(-37).
    widest_angle = np.arccos(np.maximum(1 - 37 / np.maximum(variance, 1), -1))
    last_step = np.minimum(n_on_circle // 2, (widest_angle * n_on_circle / (2 * np.pi)).astype(int))

    steps = np.arange(last_step.max() + 1)
    is_used = steps <= last_step[:, None]
    angles = np.where(is_used, 2 * np.pi * steps / n_on_circle[:, None], 0.0)
    weights = np.where(is_used, np.where(steps > 0, 2, 1) / n_on_circle[:, None], 0.0)
    return angles, weights
