"""The censoring distribution G, and each row's influence on a statistic that is weighted by it.

G(t) is the probability of being under observation after t. It is estimated in each *cell*: a
stratum, within a censoring group. At each time u of a cell, Y rows are at risk, d fail from any
cause, and c are censored. Then e rows enter, which leaves Y+ at risk. All counts are weighted.

    hazard of censoring    a(u) = c / R
    proportion entering    b(u) = e / Y+
    G(t) = product over u <= t of (1 - a(u)) / (1 - b(u))

R is the number exposed to censoring: Y - d if events come before the censorings that are tied with
them, and otherwise Y. Without delayed entry b is zero, and G is the Kaplan-Meier curve of
censoring. With it, G includes the probability of having entered (Geskus 2011), and is known only
up to a constant factor in each cell.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coxformula.common.messages import format_values
from coxformula.common.types import Array
from coxformula.exceptions import DataError
from coxformula.numerics.arrays import bin_sums
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import RiskSets
from coxformula.risksets.timegrid import TimeGrid

_ROUNDING = 1e-12  # a difference of counts below this proportion of them is zero
_TINY = 1e-300  # in place of a count of zero, so that 0 / 0 is 0


class _Entries(NamedTuple):
    """The delayed entries."""

    is_entry: Array  # (n_rows,): whether the row's start is one
    n_entered: Array  # (n_times,): e
    n_at_risk_after: Array  # (n_times,): Y+


class CensoringMartingale(NamedTuple):
    """One of the sums in ``CensoringDistribution.influence``, step by step.

    A row's sum is its jump, less the compensator at the indices ``first <= u < end`` of the grid.

    Attributes
    ----------
    compensator : ndarray, shape (n_times,)
    first, end, jumps : ndarray, shape (n_rows,)
    jumps_first : bool
        Whether a row's jump is at its first index, or else at its last.
    """

    compensator: Array
    first: Array
    end: Array
    jumps: Array
    jumps_first: bool

    @property
    def jump_index(self) -> Array:
        return self.first if self.jumps_first else self.end - 1


class CensoringDistribution:
    """The product-limit estimate of G in each cell, with its influence function.

    Attributes
    ----------
    events_first : bool
        Whether events come before the censorings that are tied with them.
    n_groups : int
        The number of censoring groups. A cell's code is ``stratum * n_groups + group``.
    grid : TimeGrid
        The n_times times at which a row starts or stops, with the cells as its strata.
    exit_index : ndarray of int, shape (n_rows,)
        The position of each row's stop time in the grid.
    weights : ndarray, shape (n_rows,)
    has_failed, is_censored : ndarray of bool, shape (n_rows,)
        How each row ends. It is neither if the subject's next row begins at once.
    n_at_risk, n_exposed : ndarray, shape (n_times,)
        Y and R.
    hazard : ndarray, shape (n_times,)
        The hazard of censoring, a.
    survival : ndarray, shape (n_times,)
        G just after each time.
    """

    def __init__(self, sample: Sample, time_tol: float, *, events_first: bool) -> None:
        self.events_first = events_first
        self.weights = sample.case_weights()

        self.n_groups = 1
        cells = sample.stratum_codes()
        if sample.censoring_groups is not None:
            self.n_groups = int(sample.censoring_groups.max()) + 1
            cells = cells * self.n_groups + sample.censoring_groups
        self._sets = _risk_sets(sample, cells, sample.n_strata * self.n_groups, time_tol)
        self.grid = self._sets.grid
        self.exit_index = self._sets.last_index

        self.has_failed = sample.event if sample.to_state is None else sample.to_state >= 0
        self.is_censored = ~self.has_failed
        is_entry = np.full(len(sample), sample.start is not None)
        if sample.start is not None and sample.subjects is not None:
            # A cut between two rows of a subject is neither a censoring nor an entry.
            histories = sample.histories(time_tol, cells)
            _, later_rows = histories.pairs
            self.is_censored &= ~histories.is_continued()
            is_entry[later_rows[histories.gaps == 0]] = False

        n_failed = self.count_exits(self.has_failed)
        n_censored = self.count_exits(self.is_censored)
        if sample.start is None:
            self.n_at_risk = self._sets.accumulate_exits(n_censored + n_failed)
        else:
            self.n_at_risk = self._sets.sum_at_risk(self.weights)
        self.n_exposed = self.n_at_risk
        if events_first:
            # Rounding must not leave fewer exposed than are censored, nor any after the last time.
            self.n_exposed = np.maximum(self.n_at_risk - n_failed, n_censored)
            cell_ends = self.grid.segments.bounds[1:]
            last_times = cell_ends[self.grid.segments.lengths > 0] - 1
            self.n_exposed[last_times] = n_censored[last_times]
        self.hazard = np.minimum(_proportion(n_censored, self.n_exposed), 1)

        factors = 1 - self.hazard
        self._entries: _Entries | None = None
        if sample.start is not None:
            self._entries = self._count_entries(is_entry)
            is_competing = self.has_failed & ~sample.event
            factors = self._with_entries(factors, self._entries, is_competing)
        self.survival = self.grid.segments.accumulate_in_place(factors, ufunc=np.multiply)

    @classmethod
    def pooled(cls, sample: Sample, time_tol: float) -> CensoringDistribution:
        """One Kaplan-Meier curve for all rows, each followed from time 0. Events come first."""
        one_cell = replace(
            sample,
            start=None,
            strata=None,
            n_strata=1,
            censoring_groups=None,
            subjects=None,
        )
        return cls(one_cell, time_tol, events_first=True)

    def count_exits(self, is_counted: Array) -> Array:
        """The weight of the marked rows that stop at each time, such as d or c: (n_times,)."""
        return bin_sums(self.exit_index, len(self.grid), self.weights * is_counted)

    def _count_entries(self, is_entry: Array) -> _Entries:
        # Every start is in the grid, just before the row's first time at risk.
        n_entered = bin_sums(self._sets.entry - 1, len(self.grid), self.weights * is_entry)
        # Those at risk just after one time are those at risk at the next.
        n_at_risk_after = np.append(self.n_at_risk[1:], 0)
        return _Entries(is_entry, n_entered, n_at_risk_after)

    def _with_entries(self, factors: Array, entries: _Entries, is_competing: Array) -> Array:
        """The factors 1 - a, divided by 1 - b; but 1 where rows enter an empty risk set.

        G before such a gap cannot be compared with G after it. That matters only to the subjects
        who stay at risk across the gap, after a competing event.
        """
        n_staying = entries.n_at_risk_after - entries.n_entered
        has_entries = entries.n_entered > 0
        ends_gap = has_entries & (n_staying <= _ROUNDING * entries.n_at_risk_after)

        n_competing = self.count_exits(is_competing)
        has_no_weight = ends_gap & (self.grid.segments.accumulate(n_competing) > 0)
        if has_no_weight.any():
            raise DataError(
                "No one is at risk just before the entries at time "
                f"{format_values(self.grid.stratum_times[has_no_weight], 3)}, so the earlier "
                "competing events have no weight. If those rows continue others, name the subjects "
                "with id=. Otherwise use the rows that end after that time, or coarser strata and "
                "censoring groups."
            )

        growth = np.ones(len(self.grid))
        np.divide(entries.n_at_risk_after, n_staying, out=growth, where=has_entries & ~ends_gap)
        return np.where(ends_gap, 1, factors * growth)

    # The estimate

    def survival_before_exit(self) -> Array:
        """G(T-) at each row's own stop time T, shape (n_rows,)."""
        return self._survival_before_grid()[self.exit_index]

    def survival_before(self, times: Array, cells: Array) -> Array:
        """G(t-) for pairs of a time and a cell. As in R's cmprsk, 0 after the cell's last row."""
        next_index = self.grid.count_until(times, cells, strict=True)
        is_within_follow_up = next_index < self.grid.segments.bounds[cells + 1]
        survival = self._survival_before_grid().take(next_index, mode="clip")
        return np.where(is_within_follow_up, survival, 0)

    def _survival_before_grid(self) -> Array:
        return self.grid.segments.previous(self.survival, 1.0)

    # Its influence function

    def influence(self, q: Array, *, exact: bool, q_of_entries: Array | None = None) -> Array:
        """The change in some statistics through G, for a unit of each row's weight.

        Let R_i(u), c_i(u), Y+_i(u) and e_i(u) be 1 if row i is among those counted. Its influence
        is the integral of q against its martingales of censoring and, backwards in time, of entry:

              sum over u of q(u) (c_i(u) - R_i(u) a(u))  / (R - c)
            - sum over u of q(u) (e_i(u) - Y+_i(u) b(u)) / (Y+ - e).

        Parameters
        ----------
        q : ndarray, shape (n_times, n_statistics)
            Minus the derivative of each statistic in the logarithm of G's factor at each time.
        exact : bool
            If False, log(1 - a) is taken as -a, as by Fine and Gray (1999), and log(1 - b) as -b.
            The denominators are then R and Y+.
        q_of_entries : ndarray, shape (n_times, n_statistics), optional
            Takes the place of q in the second sum.

        Returns
        -------
        ndarray, shape (n_rows, n_statistics)
        """
        influence = self._influence_through_censoring(q, exact)
        if self._entries is not None:
            q_of_entries = q if q_of_entries is None else q_of_entries
            influence += self._influence_through_entry(q_of_entries, self._entries, exact)
        return influence

    def martingales(self, q: Array) -> list[CensoringMartingale]:
        """The terms of the exact `influence` for one q of shape (n_times,), with their times."""
        sets = self._sets
        n_remaining = self.n_exposed - self.count_exits(self.is_censored)
        integrand = _divide_rows(q[:, None], n_remaining, totals=self.n_at_risk)[:, 0]
        of_censoring = CensoringMartingale(
            compensator=integrand * self.hazard,
            first=sets.entry,
            end=sets.exit,
            jumps=integrand[self.exit_index] * self._jump_at_exit,
            jumps_first=False,
        )
        if self._entries is None:
            return [of_censoring]

        is_entry, n_entered, n_after = self._entries
        integrand = -_divide_rows(q[:, None], n_after - n_entered, totals=n_after)[:, 0]
        of_entry = CensoringMartingale(
            compensator=integrand * _proportion(n_entered, n_after),
            first=sets.entry - 1,
            end=sets.exit - 1,
            jumps=integrand[sets.entry - 1] * is_entry,
            jumps_first=True,
        )
        return [of_censoring, of_entry]

    def _influence_through_censoring(self, q: Array, exact: bool) -> Array:
        denominators = self.n_exposed
        if exact:
            denominators = denominators - self.count_exits(self.is_censored)
        integrand = _divide_rows(q, denominators, totals=self.n_at_risk)
        influence = _at_times(integrand, self.exit_index, self._jump_at_exit)

        expected = np.multiply(integrand, self.hazard[:, None], out=integrand)
        influence -= self._sets.sum_while_at_risk(expected)
        return influence

    @cached_property
    def _jump_at_exit(self) -> Array:
        """What each row's martingale has at its own stop time, beside the -a of all at risk.

        That is 1 for a censoring. If events come first it is a for a failure, which was at risk
        then, but was not exposed.
        """
        if not self.events_first:
            return self.is_censored
        return self.is_censored + self.has_failed * self.hazard[self.exit_index]

    def _influence_through_entry(self, q: Array, entries: _Entries, exact: bool) -> Array:
        n_after = entries.n_at_risk_after
        denominators = n_after - entries.n_entered if exact else n_after
        integrand = _divide_rows(q, denominators, totals=n_after)
        expected = integrand * _proportion(entries.n_entered, n_after)[:, None]

        # The rows at risk at one time are those that were at risk just after the previous one.
        # The roll crosses into the next cell only at its first time, when no one is at risk yet.
        influence = self._sets.sum_while_at_risk(np.roll(expected, 1, axis=0))
        influence -= _at_times(integrand, self._sets.entry - 1, entries.is_entry)
        return influence


def _risk_sets(sample: Sample, cells: Array, n_cells: int, time_tol: float) -> RiskSets:
    """The rows at risk in each cell, at every time at which a row starts or stops."""
    if sample.start is None:
        grid, exit = TimeGrid.with_indices(sample.stop, cells, n_cells, time_tol)
        entry = None
    else:
        times = np.append(sample.stop, sample.start)
        grid, ends = TimeGrid.with_indices(times, np.tile(cells, 2), n_cells, time_tol)
        exit, entry = np.split(ends, 2)
    return RiskSets(grid, exit, entry, cells if n_cells > 1 else None)


def _at_times(values: Array, time_index: Array, factors: Array) -> Array:
    """For each row of the data, the row of ``values`` at its time, times its factor."""
    by_row = values.take(time_index, axis=0)
    by_row *= factors[:, None]
    return by_row


def _proportion(counts: Array, totals: Array) -> Array:
    return counts / np.maximum(totals, _TINY)


def _divide_rows(values: Array, counts: Array, totals: Array) -> Array:
    """Each row over its count; or zeros where the count is only what rounding left of the total."""
    is_positive = counts > _ROUNDING * totals
    return values / np.where(is_positive, counts, np.inf)[:, None]
