"""The variance of some curves at all their times, without an array of rows by times.

A curve has a *position* k for its start, and one for each of its times. Its value is a row vector
with an entry for each state; a cumulative hazard has one state. The total influence A of a group of
rows on that value follows the linear recurrence

    A[k] = A[k - 1] T[k] - W[k] loss[k] + gains[k].

T carries earlier influence forward, and is the identity for a cumulative hazard. The row vector W
holds the group's *exposure* of each kind, such as its weight at risk in each state. The gains are
those of the rows that enter or leave at k, as by an event.

For Nelson and Aalen's estimate, with d events among n at risk, W is the group's number at risk, the
loss is d / n^2, and each of its events gains 1 / n. A is then the usual sum of dM / n, for the
steps dM of the group's martingale residual.

A variance is a sum over the groups of c A'A, for the design's factors c. Unless a group has a row
that enters or leaves, its W stays the same and it gains nothing. So three sums over the groups have
recurrences of their own, to which the rows add only where they enter or leave:

    WW[k] = sum of c W'W
    WA[k] = sum of c W'A = WA[k - 1] T - WW[k] loss + changes
    AA[k] = sum of c A'A = T' AA[k - 1] T - loss' WA[k - 1] T - (the same)' + loss' WW[k] loss
                           + changes.

The *changes* at k are those of the groups with a row that enters or leaves there: the product with
their new W and A, less that with the old ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import bin_sums
from coxformula.numerics.ranking import sorting_order, unique_and_ranks
from coxformula.numerics.recurrence import products_between, solve_recurrence
from coxformula.numerics.segments import Segments
from coxformula.risksets.sums import RiskSets
from coxformula.risksets.timegrid import TimeGrid
from coxformula.sampling.design import Partition


def carried_forward(
    curves: Segments, transitions: Array | None, terms: Array, both_sides: bool = False
) -> Array:
    """x[k] = x[k - 1] T[k] + terms[k]; or with ``both_sides``, T[k]' x[k - 1] T[k] + terms[k].

    The terms have the shape (n_positions, n_vectors, n_states). None stands for T = I.
    """
    if transitions is not None:
        return solve_recurrence(transitions, terms, both_sides)
    columns = terms.reshape(len(terms), -1)
    return curves.accumulate(columns).reshape(terms.shape)


class Spells(NamedTuple):
    """The spells in which rows are exposed. A row may have several, or none.

    Attributes
    ----------
    rows : ndarray of int, shape (n_spells,)
    kinds : ndarray of int, shape (n_spells,)
        The entry of W to which each spell adds.
    entry, exit : ndarray of int, shape (n_spells,)
        It adds at the positions with ``entry < k <= exit``, which are all of one curve.
    exposure : ndarray, shape (n_spells,)
        What it adds.
    entry_gains, exit_gains : ndarray, shape (n_spells, n_states)
        The gains at the positions ``entry`` and ``exit``.
    """

    rows: Array
    kinds: Array
    entry: Array
    exit: Array
    exposure: Array
    entry_gains: Array
    exit_gains: Array


class _Changes(NamedTuple):
    """The entries and exits of the spells, sorted by group and then by position.

    Attributes
    ----------
    groups : Segments
        The division of the changes into groups. A group with rows in two curves counts as two.
    positions, factors : ndarray, shape (n_changes,)
    exposure : ndarray, shape (n_changes, n_kinds)
        The change in W.
    gains : ndarray, shape (n_changes, n_states)
    """

    groups: Segments
    positions: Array
    factors: Array
    exposure: Array
    gains: Array


@dataclass(eq=False)
class RunningInfluence:
    """The rows' influence on some curves at all their positions, in the form of the recurrence.

    Attributes
    ----------
    curves : Segments
        The division of the positions into curves.
    transitions : ndarray, shape (n_positions, n_states, n_states), or None
        T, which is zero at each curve's start. None stands for the identity.
    losses : ndarray, shape (n_positions, n_kinds, n_states)
    spells : Spells
    readout : ndarray, shape (n_positions, n_states), or None
        If present, only this linear combination of the states is of interest, and results have it
        as their one state.
    """

    curves: Segments
    transitions: Array | None
    losses: Array
    spells: Spells
    readout: Array | None = None

    @classmethod
    def sum_of(cls, parts: list[RunningInfluence]) -> RunningInfluence:
        """The sum of influences on the same curves. Each part keeps its own kinds of exposure."""
        if len(parts) == 1:
            return parts[0]
        first_kinds = np.cumsum([0, *(part.losses.shape[1] for part in parts)])
        all_spells = [
            part.spells._replace(kinds=part.spells.kinds + first_kind)
            for part, first_kind in zip(parts, first_kinds)
        ]
        spells = Spells(*(np.concatenate(field) for field in zip(*all_spells)))
        losses = np.concatenate([part.losses for part in parts], axis=1)
        return replace(parts[0], losses=losses, spells=spells)

    def among(self, rows: Array) -> RunningInfluence:
        """The same influence, where ``rows`` has the positions of its rows in a larger sample."""
        return replace(self, spells=self.spells._replace(rows=rows[self.spells.rows]))

    @property
    def _n_positions(self) -> int:
        return len(self.losses)

    def _carried_forward(self, terms: Array, both_sides: bool = False) -> Array:
        return carried_forward(self.curves, self.transitions, terms, both_sides)

    def _sum_while_exposed(self, entry: Array, exit: Array, values: Array) -> Array:
        """At each position, the sum of the rows of ``values`` with ``entry < k <= exit``."""
        later_positions = np.arange(1, self._n_positions)
        grid = TimeGrid(later_positions, later_positions, n_strata=1, tolerance=0.0)
        # Risk sets are summed without subtraction, so early large values cost no digits later.
        sums = RiskSets(grid, exit, entry, strata=None).sum_at_risk(np.ones(len(values)), values)
        return np.pad(sums, ((1, 0), (0, 0)))

    # Linear in the influence values

    def totals(self, values: Array) -> Array:
        """The sum over the rows of ``values`` times their influence.

        ``values`` has the shape (n_rows, n_columns), and the result (n_positions, n_columns,
        n_states).
        """
        spells = self.spells
        values = values[spells.rows]
        _, n_kinds, n_states = self.losses.shape

        terms = np.empty((self._n_positions, values.shape[1], n_states))
        for state in range(n_states):
            at_entry = bin_sums(spells.entry, len(terms), spells.entry_gains[:, state], values)
            at_exit = bin_sums(spells.exit, len(terms), spells.exit_gains[:, state], values)
            terms[:, :, state] = at_entry + at_exit
        for kind in range(n_kinds):
            chosen = np.flatnonzero(spells.kinds == kind)
            exposed_values = values[chosen] * spells.exposure[chosen, None]
            exposed = self._sum_while_exposed(
                spells.entry[chosen], spells.exit[chosen], exposed_values
            )
            terms -= exposed[:, :, None] * self.losses[:, None, kind]

        totals = self._carried_forward(terms)
        if self.readout is None:
            return totals
        return np.asarray(totals @ self.readout[:, :, None])

    # Quadratic in them

    def sum_of_squares(self, partition: Partition) -> Array:
        """The diagonal of AA, shape (n_positions, n_states)."""
        changes = self._changes(partition)
        w_after = changes.groups.accumulate(changes.exposure)
        a_after = self._influence_after(changes, w_after)
        w_before = w_after - changes.exposure
        a_before = a_after - changes.gains

        loss = self.losses
        ww_loss = self._exposure_products(changes, w_after) @ loss
        wa_changes = self._products_by_position(changes, w_after, a_after)
        wa_changes -= self._products_by_position(changes, w_before, a_before)
        wa = self._carried_forward(wa_changes - ww_loss)

        wa_carried = self.curves.previous(wa, opening=0.0)
        if self.transitions is not None:
            wa_carried = wa_carried @ self.transitions
        cross_term = loss.swapaxes(1, 2) @ wa_carried
        aa_terms = loss.swapaxes(1, 2) @ ww_loss - cross_term - cross_term.swapaxes(1, 2)
        aa_terms += self._products_by_position(changes, a_after, a_after)
        aa_terms -= self._products_by_position(changes, a_before, a_before)
        aa = self._carried_forward(aa_terms, both_sides=True)

        if self.readout is None:
            return aa.diagonal(axis1=1, axis2=2)
        return np.einsum("ki,kij,kj->k", self.readout, aa, self.readout)[:, None]

    def _changes(self, partition: Partition) -> _Changes:
        spells = self.spells
        groups = spells.rows if partition.codes is None else partition.codes[spells.rows]
        factors = partition.factors
        if isinstance(factors, np.ndarray):
            factors = factors[groups]
        n_curves = len(self.curves.lengths)
        keys, groups = unique_and_ranks(groups * n_curves + self.curves.codes[spells.exit])

        exposure = np.zeros((len(groups), self.losses.shape[1]))
        exposure[np.arange(len(groups)), spells.kinds] = spells.exposure

        positions = np.append(spells.entry, spells.exit)
        change_groups = np.tile(groups, 2)
        order = sorting_order(change_groups * self._n_positions + positions)
        return _Changes(
            groups=Segments.from_sorted(change_groups[order], len(keys)),
            positions=positions[order],
            factors=np.tile(np.broadcast_to(factors, len(groups)), 2)[order],
            exposure=np.vstack([exposure, -exposure])[order],
            gains=np.vstack([spells.entry_gains, spells.exit_gains])[order],
        )

    @cached_property
    def _cumulative_losses(self) -> Array:
        """G: what a unit of each exposure has lost since the start, shaped like ``losses``."""
        return self._carried_forward(self.losses)

    def _influence_after(self, changes: _Changes, w_after: Array) -> Array:
        """A group's A after each of its changes, shape (n_changes, n_states).

        Define L = A + W G, for the `_cumulative_losses` G. Between the changes, W G grows by what A
        loses, so L is only carried forward. At a change, L jumps by the gain and by the change in W
        times G. That gives L without visiting the positions in between, and A is L - W G.
        """
        g = self._cumulative_losses[changes.positions]
        jumps_of_l = changes.gains + np.einsum("ik,iks->is", changes.exposure, g)
        return self._running_l(changes, jumps_of_l) - np.einsum("ik,iks->is", w_after, g)

    def _running_l(self, changes: _Changes, jumps: Array) -> Array:
        if self.transitions is None:
            return changes.groups.accumulate(jumps)

        # Up to a group's first jump that is not zero, there is nothing to carry forward.
        total_so_far = changes.groups.accumulate(np.abs(jumps).sum(axis=1))
        continuing = np.flatnonzero(changes.groups.previous(total_so_far, opening=0.0) > 0)
        if len(continuing) == 0:
            return jumps

        # From one change of a group to its next, L is multiplied by the matrices T in between.
        between_changes = np.zeros((len(jumps), *self.transitions.shape[1:]))
        between_changes[continuing] = products_between(
            self.transitions,
            first=changes.positions[continuing - 1] + 1,
            end=changes.positions[continuing] + 1,
        )
        return solve_recurrence(between_changes, jumps[:, None])[:, 0]

    def _exposure_products(self, changes: _Changes, w_after: Array) -> Array:
        """WW, shape (n_positions, n_kinds, n_kinds). A group's W holds until its next change."""
        next_positions = np.roll(changes.positions, -1)
        lasts = next_positions > changes.positions
        lasts[changes.groups.bounds[1:] - 1] = False  # after its last change, W is zero

        w = w_after[lasts]
        n_kinds = w.shape[1]
        products = changes.factors[lasts, None, None] * w[:, :, None] * w[:, None, :]
        sums = self._sum_while_exposed(
            changes.positions[lasts], next_positions[lasts], products.reshape(-1, n_kinds**2)
        )
        return sums.reshape(-1, n_kinds, n_kinds)

    def _products_by_position(self, changes: _Changes, left: Array, right: Array) -> Array:
        """The sum of c left' right over the changes at each position."""
        # One row of the matrices at a time, so that no array holds a matrix for each change.
        matrix_rows = [
            bin_sums(changes.positions, self._n_positions, changes.factors * column, right)
            for column in left.T
        ]
        return np.stack(matrix_rows, axis=1)
