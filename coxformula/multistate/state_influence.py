"""Influence values and variances of the Aalen-Johansen estimate, by the infinitesimal jackknife.

The symbols and positions are those of ``product_integral``, and e[s] is the unit row vector of
state s. A row's influence on p is its weight times the derivative of p in that weight. For a row
that is at risk in state s, that derivative gains

    (e[s] - p) / the initial weight          at the curve's start, if it is among the initial rows
    -p[k - 1, s] / n[k, s] * dA[k, s]        at each position k at which it is at risk
    p[k - 1, s] / n[k, s] * (e[t] - e[s])    at the position k at which it moves to state t,

and each later matrix T carries the gain forward. The variance is the sum over the clusters of the
square of their total influence.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.stateset import check_transition_matrices
from coxformula.multistate.product_integral import ProductIntegral
from coxformula.numerics.arrays import bin_sums
from coxformula.numerics.ranking import sorting_order, unique_and_ranks
from coxformula.numerics.recurrence import products_between, recurrence_gradient, solve_recurrence
from coxformula.numerics.segments import Segments
from coxformula.risksets.sample import Sample


def cluster_influence(
    estimate: ProductIntegral, sample: Sample, curve: int, coefficients: Array
) -> Array:
    """Each cluster's influence on the sum of c[k] p[k] in one curve, shape (n_clusters, n_states).

    The ``coefficients`` c, one for each of the curve's positions, pick a time or give an area.
    Without clusters, each row is one.
    """
    positions = estimate.curves.slice_of(curve)
    rows = np.flatnonzero(sample.stratum_codes() == curve)
    entry = estimate.stays.entry[rows] - positions.start
    exit = estimate.stays.exit[rows] - positions.start
    origin = estimate.stays.origin[rows]

    # The derivative of the sum in p[k], which turns a gain at k into an influence on the sum.
    gradient = recurrence_gradient(estimate.transitions[positions], coefficients)

    cumulative_loss = np.cumsum(_loss_while_at_risk(estimate, positions) @ gradient, axis=0)
    influence = cumulative_loss[entry, origin] - cumulative_loss[exit, origin]
    influence += np.einsum("is,isj->ij", _gain_at_entry(estimate, rows), gradient[entry])
    influence += np.einsum("is,isj->ij", _gain_at_exit(estimate, rows), gradient[exit])

    clusters = sample.clusters[0] if sample.clusters else np.arange(len(sample))
    n_clusters = int(clusters.max()) + 1
    return bin_sums(clusters[rows], n_clusters, sample.case_weights()[rows], influence)


def probability_variance(estimate: ProductIntegral, sample: Sample) -> Array:
    """The variance of every probability, shape (n_positions, n_states), in one pass.

    What a unit of weight would have lost by being at risk in state s since the curve's start is

        G[k, s] = G[k - 1, s] T[k] + p[k - 1, s] / n[k, s] * dA[k, s].

    So a cluster's influence is L - W G, where the row vector W holds its weight at risk in each
    state. V = (L, W) jumps only where one of its rows enters or exits. In between, W is constant
    and L is multiplied by each T. The sum M of V'V over all clusters therefore follows

        M[k] = C[k]' M[k - 1] C[k] + the jumps of V'V at k,     C = blockdiag(T, I),

    and the variances are the diagonal of B' M B, where B is I stacked on -G.
    """
    n_positions = estimate.n_positions
    n_states = estimate.n_states
    origin_states = np.flatnonzero(np.bincount(estimate.stays.origin))  # W and G need only these
    width = n_states + len(origin_states)
    check_transition_matrices(5 * n_positions * width**2)

    g = solve_recurrence(
        estimate.transitions, _loss_while_at_risk(estimate, slice(None))[:, origin_states]
    )
    jumps = _cluster_jumps(estimate, sample, origin_states, g)
    square_jumps = _jumps_of_squares(estimate, jumps)

    c = np.tile(np.eye(width), (n_positions, 1, 1))
    c[:, :n_states, :n_states] = estimate.transitions
    c[estimate.curve_starts] = 0
    m = solve_recurrence(c, square_jumps, both_sides=True)

    identity = np.broadcast_to(np.eye(n_states), estimate.transitions.shape)
    b = np.concatenate([identity, -g], axis=1)
    variance = np.einsum("kis,kis->ks", b, m @ b)

    # Rounding would leave a trace of variance in a probability of 0 or 1.
    is_uncertain = (estimate.probability > 0) & (estimate.probability < 1)
    return np.where(is_uncertain, np.maximum(variance, 0), 0)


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


class _ClusteredRows(NamedTuple):
    """The rows that enter the variance.

    Attributes
    ----------
    rows : ndarray
        Their indices in the sample.
    weights, clusters : ndarray
        The weight of each, and its cluster's code. No cluster is in two curves.
    """

    rows: Array
    weights: Array
    clusters: Array


def _clustered_rows(estimate: ProductIntegral, sample: Sample) -> _ClusteredRows:
    """All rows if there are clusters; otherwise one row for each set of rows that are alike."""
    if sample.clusters:
        _, clusters = unique_and_ranks(
            sample.clusters[0] * sample.n_strata + sample.stratum_codes()
        )
        return _ClusteredRows(np.arange(len(sample)), sample.case_weights(), clusters)

    # Rows with the same entry, exit, origin and target have the same derivative. If they are
    # independent, they add as much variance as one row with the root of their squared weights.
    stays = estimate.stays
    n_cells = estimate.n_positions * estimate.n_states**2
    delay = stays.entry - estimate.curve_starts[sample.stratum_codes()]
    distinct, patterns = unique_and_ranks(
        stays.transition_cells(estimate.n_states) + delay * n_cells
    )
    representatives = np.empty(len(distinct), dtype=np.intp)
    representatives[patterns] = np.arange(len(sample))
    weights = np.sqrt(np.bincount(patterns, sample.case_weights() ** 2))
    return _ClusteredRows(representatives, weights, clusters=np.arange(len(distinct)))


class _Jumps(NamedTuple):
    """The jumps of the clusters' V = (L, W), sorted by cluster and then by position.

    Attributes
    ----------
    positions : ndarray, shape (n_jumps,)
    sizes : ndarray, shape (n_jumps, n_states + n_origin_states)
    clusters : Segments
        The division of the jumps into clusters.
    """

    positions: Array
    sizes: Array
    clusters: Segments


def _cluster_jumps(
    estimate: ProductIntegral, sample: Sample, origin_states: Array, g: Array
) -> _Jumps:
    """A jump of V at each row's entry, and one at its exit."""
    rows, weights, clusters = _clustered_rows(estimate, sample)
    entry = estimate.stays.entry[rows]
    exit = estimate.stays.exit[rows]
    origin = np.searchsorted(origin_states, estimate.stays.origin[rows])

    # When W jumps, L jumps by as much as W G does, so that L - W G changes only by the row's gain.
    in_origin = np.eye(len(origin_states))[origin]
    sizes = np.block(
        [
            [_gain_at_entry(estimate, rows) + g[entry, origin], in_origin],
            [_gain_at_exit(estimate, rows) - g[exit, origin], -in_origin],
        ]
    )
    sizes *= np.tile(weights, 2)[:, None]

    positions = np.append(entry, exit)
    jump_clusters = np.tile(clusters, 2)
    order = sorting_order(jump_clusters * estimate.n_positions + positions)
    by_cluster = Segments.from_sorted(jump_clusters[order], int(clusters.max()) + 1)
    return _Jumps(positions[order], sizes[order], by_cluster)


def _jumps_of_squares(estimate: ProductIntegral, jumps: _Jumps) -> Array:
    """The total jump of V'V at each position, shape (n_positions, width of V, width of V)."""
    after = np.hstack(
        [
            _running_l(estimate, jumps),
            jumps.clusters.accumulate(jumps.sizes[:, estimate.n_states :]),  # W
        ]
    )
    before = after - jumps.sizes

    # One row of the matrices at a time, so that no array holds a matrix for each jump.
    matrix_rows = []
    for j in range(after.shape[1]):
        change = bin_sums(jumps.positions, estimate.n_positions, after[:, j], after)
        change -= bin_sums(jumps.positions, estimate.n_positions, before[:, j], before)
        matrix_rows.append(change)
    return np.stack(matrix_rows, axis=1)


def _running_l(estimate: ProductIntegral, jumps: _Jumps) -> Array:
    """A cluster's L after each of its jumps, shape (n_jumps, n_states)."""
    n_states = estimate.n_states
    l_jumps = jumps.sizes[:, :n_states]

    # Up to a cluster's first jump that is not zero, there is nothing to carry forward.
    total_so_far = jumps.clusters.accumulate(np.abs(l_jumps).sum(axis=1))
    continuing = np.flatnonzero(jumps.clusters.previous(total_so_far, opening=0.0) > 0)
    if len(continuing) == 0:
        return l_jumps

    # From one jump of a cluster to its next, L is multiplied by the matrices T in between.
    between_jumps = np.zeros((len(l_jumps), n_states, n_states))
    between_jumps[continuing] = products_between(
        estimate.transitions,
        first=jumps.positions[continuing - 1] + 1,
        end=jumps.positions[continuing] + 1,
    )
    return solve_recurrence(between_jumps, l_jumps[:, None])[:, 0]
