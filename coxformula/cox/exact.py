"""Cox's exact likelihood at tied times.

The denominator sums the product of risk scores over all subsets of d rows of the risk set. Give
each row the probability p = expit(predictor + tilt), with a tilt that makes them sum to about d.
The denominator is then exp(-d tilt) prod(1 + exp(predictor + tilt)) P(S = d), for the number S
of successes. P(S = d) is near the mode, so it never underflows, and it is a short Fourier sum
of the characteristic function. The derivatives are conditional moments, from the same nodes.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.cox.risk_sums import CoxRows
from coxformula.numerics.arrays import gram, ranges

_BATCH_ROWS = 16_384


class ExactTerms(NamedTuple):
    """Over all tied times: the log denominator, its gradient, and its Hessian as a difference."""

    log_sum: float
    mean: Array
    squares: Array
    products: Array


class ExactTies:
    def __init__(self, cox_rows: CoxRows, counts: Array) -> None:
        self.cox_rows = cox_rows
        self.batches = list(_batches(cox_rows, counts))
        # Padding points at a spare row that is never chosen.
        self.exog = np.vstack([cox_rows.exog, np.zeros(cox_rows.exog.shape[1])])

    def terms(self, params: Array) -> ExactTerms:
        cox_rows, n_params = self.cox_rows, len(params)
        offset = 0 if cox_rows.offset is None else cox_rows.offset
        predictor = np.append(cox_rows.exog @ params + offset, -np.inf)
        log_sum, mean, products = 0.0, np.zeros(n_params), np.zeros((n_params, n_params))
        row_weights = np.zeros(len(predictor))
        for members, sizes, counts in self.batches:
            exog = self.exog.take(members, axis=0)
            if np.array_equal(sizes, counts):  # everyone fails: there is one subset
                log_sum += predictor[members][members < len(cox_rows.exog)].sum()
                mean += exog.sum(axis=(0, 1))
                continue
            found = _batch_terms(predictor[members], exog, sizes, counts)
            log_sum, mean = log_sum + found.log_sum, mean + found.mean
            products += found.products
            np.add.at(row_weights, members.ravel(), found.squares.ravel())
        return ExactTerms(log_sum, mean, gram(self.exog, row_weights), products)


def _batches(cox_rows: CoxRows, counts: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Risk sets of similar size, side by side: their rows, sizes and numbers of events."""
    tied = np.flatnonzero(counts > 1)
    first, end = (
        np.searchsorted(tied, indices) for indices in (cox_rows.sets.entry, cox_rows.sets.exit)
    )
    lengths = np.maximum(end - first, 0)
    check_size(
        "table_cells",
        lengths.sum(),
        "Rows at risk, summed over the tied times of ties='exact'",
        "Use ties='efron', which is close to it where each time has a small share of the events.",
    )
    places = ranges(first, lengths).astype(np.min_scalar_type(len(tied)))
    rows = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    rows = rows[np.argsort(places, kind="stable")]
    sizes, counts = np.bincount(places, minlength=len(tied)), counts[tied]
    starts = np.cumsum(sizes) - sizes
    kinds = 2 * np.ceil(4 * np.log2(sizes)) + (sizes == counts)
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds == kind)
        n_batches = -(-sizes[alike].sum() // _BATCH_ROWS)
        for batch in np.array_split(alike, min(n_batches, len(alike))):
            steps = np.arange(sizes[batch].max())
            members = rows.take(starts[batch, None] + steps, mode="clip")
            members[steps >= sizes[batch, None]] = len(lengths)
            yield members, sizes[batch], counts[batch]


def _tilted(predictor: Array, sizes: Array, counts: Array) -> tuple[Array, Array]:
    """A tilt for each risk set that makes d successes typical, and the probabilities."""
    top = predictor.max(axis=1)
    bottom = np.where(np.isfinite(predictor), predictor, np.inf).min(axis=1)
    odds = logit(counts / sizes)
    low, high = odds - top, odds - bottom
    tilt = low - np.log(np.exp(predictor - top[:, None]).sum(axis=1) / sizes)
    for attempt in range(200):
        chance = expit(predictor + tilt[:, None])
        excess = chance.sum(axis=1) - counts
        variance = np.einsum("ij,ij->i", chance, 1 - chance)
        pending = np.abs(excess) > 0.2 + 0.2 * np.sqrt(variance)
        if not pending.any():
            break
        low, high = np.where(excess < 0, tilt, low), np.where(excess > 0, tilt, high)
        newton = tilt - excess / np.maximum(variance, 1e-100)
        is_safe = (low < newton) & (newton < high) & (attempt % 4 < 3)
        tilt = np.where(pending, np.where(is_safe, newton, (low + high) / 2), tilt)
    return tilt, chance


def _nodes(variance: Array, sizes: Array) -> tuple[Array, Array]:
    """Angles and weights of the Fourier sum, over half the circle since it is symmetric."""
    # An odd count avoids the angle pi, where a factor can vanish. More than `size` is exact.
    n_nodes = np.minimum(9 * np.sqrt(variance) + 20, sizes + 1).astype(int) | 1
    # Past this angle the characteristic function is below exp(-37).
    widest = np.arccos(np.maximum(1 - 37 / np.maximum(variance, 1), -1))
    last = np.minimum(n_nodes // 2, (widest * n_nodes / (2 * np.pi)).astype(int))
    steps = np.arange(last.max() + 1)
    is_used = steps <= last[:, None]
    weights = is_used * np.where(steps > 0, 2, 1) / n_nodes[:, None]
    return is_used * (2 * np.pi * steps / n_nodes[:, None]), weights


def _batch_terms(predictor: Array, exog: Array, sizes: Array, counts: Array) -> ExactTerms:
    """Arrays are risk set x node x row. ``squares`` is returned as a weight for each row."""
    tilt, p = _tilted(predictor, sizes, counts)
    spread, skew = p * (1 - p), 2 * p - 1
    angle, weight = _nodes(spread.sum(axis=1), sizes)
    sin, versin = np.sin(angle), 2 * np.sin(angle / 2) ** 2
    factors = (1j * sin - versin)[:, :, None] * p[:, None, :]
    factors += 1
    node = weight * factors.prod(axis=2) * np.exp(-1j * angle * counts[:, None])
    probability = node.sum(axis=1).real
    node /= probability[:, None]
    softplus = np.maximum(predictor + tilt[:, None], 0) - np.log(np.maximum(p, 1 - p))
    log_sum = softplus.sum() - counts @ tilt + np.log(probability).sum()

    # At a node, a row's complex chance is p + spread * (skew * versin + i sin) / |factor|^2.
    inverse = (-2 * versin)[:, :, None] * spread[:, None, :]
    inverse += 1
    np.reciprocal(inverse, out=inverse)
    spread_exog = exog * spread[:, :, None]
    real = versin[:, :, None] * (inverse @ (spread_exog * skew[:, :, None]))
    shift = real + 1j * sin[:, :, None] * (inverse @ spread_exog)
    mean_shift = np.einsum("sn,snp->sp", node, shift).real
    mean = p.ravel() @ exog.reshape(p.size, exog.shape[2]) + mean_shift.sum(axis=0)
    flat = shift.reshape(node.size, exog.shape[2])
    products = mean_shift.T @ mean_shift - ((flat.T * node.ravel()) @ flat).real

    # And its chance times one minus it is
    # spread * (cos + 2 spread versin - i skew sin) / |factor|^4.
    parts = np.stack([node.real * (1 - versin), 2 * node.real * versin, node.imag * sin], axis=1)
    plain, with_spread, with_skew = (parts @ np.square(inverse, out=inverse)).swapaxes(0, 1)
    row_weights = spread * (plain + spread * with_spread + skew * with_skew)
    return ExactTerms(float(log_sum), mean, row_weights, products)
