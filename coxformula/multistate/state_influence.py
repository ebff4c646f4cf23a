"""Influence values and variances of the Aalen-Johansen estimate, by the infinitesimal jackknife.

The symbols and positions are those of ``product_integral``, and e[s] is the unit row vector of
state s. A row's influence on p is its weight times the derivative of p in that weight. For a row
that is at risk in state s, that derivative gains

    (e[s] - p) / the initial weight          at the curve's start, if it is among the initial rows
    -p[k - 1, s] / n[k, s] * dA[k, s]        at each position k at which it is at risk
    p[k - 1, s] / n[k, s] * (e[t] - e[s])    at the position k at which it moves to state t,

and each later matrix T carries the gain forward. That is the recurrence of ``sampling.running``.
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.stateset import check_transition_matrices
from coxformula.multistate.product_integral import ProductIntegral
from coxformula.numerics.arrays import scale_rows
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.numerics.recurrence import recurrence_gradient
from coxformula.risksets.sample import Sample
from coxformula.sampling.clusters import ClusterSample
from coxformula.sampling.design import Partition, SamplingDesign
from coxformula.sampling.running import RunningInfluence, Spells


def row_influence(
    estimate: ProductIntegral, sample: Sample, curve: int, coefficients: Array
) -> Array:
    """Each row's influence on the sum of c[k] p[k] in one curve, shape (n_rows, n_states).

    The ``coefficients`` c, one for each of the curve's positions, pick a time or give an area.
    """
    positions = estimate.curves.slice_of(curve)
    rows = np.flatnonzero(sample.stratum_codes() == curve)
    entry = estimate.stays.entry[rows] - positions.start
    exit = estimate.stays.exit[rows] - positions.start
    origin = estimate.stays.origin[rows]

    # The derivative of the sum in p[k], which turns a gain at k into an influence on the sum.
    gradient = recurrence_gradient(estimate.transitions[positions], coefficients)

    cumulative_loss = np.cumsum(_loss_while_at_risk(estimate, positions) @ gradient, axis=0)
    derivatives = cumulative_loss[entry, origin] - cumulative_loss[exit, origin]
    derivatives += np.einsum("is,isj->ij", _gain_at_entry(estimate, rows), gradient[entry])
    derivatives += np.einsum("is,isj->ij", _gain_at_exit(estimate, rows), gradient[exit])

    influence = np.zeros((len(sample), estimate.n_states))
    influence[rows] = scale_rows(derivatives, sample.case_weights()[rows])
    return influence


def probability_variance(
    estimate: ProductIntegral, sample: Sample, sampling: SamplingDesign
) -> Array:
    """The variance of every probability, shape (n_positions, n_states), in one pass."""
    if isinstance(sampling, ClusterSample) and not sampling.clusters:
        variance = _variance_of_independent_rows(estimate, sample, sampling)
    else:
        influence = _running_influence(estimate, np.arange(len(sample)), sample.case_weights())
        variance = sampling.running_variances(influence)

    # Rounding would leave a trace of variance in a probability of 0 or 1.
    is_uncertain = (estimate.probability > 0) & (estimate.probability < 1)
    return np.where(is_uncertain, sampling.checked_variances(variance), 0)


def _variance_of_independent_rows(
    estimate: ProductIntegral, sample: Sample, sampling: ClusterSample
) -> Array:
    """Rows with the same entry, exit, origin and target have the same derivative.

    So one of them can stand for all, with the sum of their factors times their squared weights.
    """
    stays = estimate.stays
    n_cells = estimate.n_positions * estimate.n_states**2
    delay = stays.entry - estimate.curve_starts[sample.stratum_codes()]
    distinct, patterns = unique_and_ranks(
        stays.transition_cells(estimate.n_states) + delay * n_cells
    )
    representatives = np.empty(len(distinct), dtype=np.intp)
    representatives[patterns] = np.arange(len(sample))

    (rows,) = sampling.partitions
    factors = np.bincount(patterns, rows.factors * sample.case_weights() ** 2)
    influence = _running_influence(estimate, representatives, weights=np.ones(len(distinct)))
    return influence.sum_of_squares(Partition(None, factors))


def _running_influence(estimate: ProductIntegral, rows: Array, weights: Array) -> RunningInfluence:
    """That of some rows, which are numbered anew. A kind of exposure is a state of origin."""
    stays = estimate.stays
    origin_states = np.flatnonzero(np.bincount(stays.origin))
    width = estimate.n_states + len(origin_states)
    check_transition_matrices(5 * estimate.n_positions * width**2)

    spells = Spells(
        rows=np.arange(len(rows)),
        kinds=np.searchsorted(origin_states, stays.origin[rows]),
        entry=stays.entry[rows],
        exit=stays.exit[rows],
        exposure=weights,
        entry_gains=scale_rows(_gain_at_entry(estimate, rows), weights),
        exit_gains=scale_rows(_gain_at_exit(estimate, rows), weights),
    )
    losses = _loss_while_at_risk(estimate, slice(None))[:, origin_states]
    return RunningInfluence(estimate.curves, estimate.transitions, losses, spells)


def _gain_at_entry(estimate: ProductIntegral, rows: Array) -> Array:
    """The first equation at the top of this module, shape (len(rows), n_states)."""
    stays = estimate.stays
    entry = stays.entry[rows]
    unit_vectors = np.eye(estimate.n_states)
    # The initial weight is 0 at a delayed entry, where the numerator is 0 too.
    proportion = stays.is_initial[rows] / np.maximum(estimate.n_initial[entry], 1e-300)
    return proportion[:, None] * (unit_vectors[stays.origin[rows]] - estimate.probability[entry])


def _loss_while_at_risk(estimate: ProductIntegral, positions: slice) -> Array:
    """Minus the second equation, with the axes (position k, state s at risk, state of p)."""
    return estimate.mass_per_weight[positions, :, None] * estimate.hazard[positions]


def _gain_at_exit(estimate: ProductIntegral, rows: Array) -> Array:
    """The third equation, shape (len(rows), n_states). It is zero for a censored row."""
    stays = estimate.stays
    origin = stays.origin[rows]
    unit_vectors = np.eye(estimate.n_states)
    mass = estimate.mass_per_weight[stays.exit[rows], origin]
    return mass[:, None] * (unit_vectors[stays.target[rows]] - unit_vectors[origin])
