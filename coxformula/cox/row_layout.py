"""What the rows of a Cox likelihood are, apart from their covariates and offsets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from coxformula.common.types import Array
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import RiskSets

OptionalArray = TypeVar("OptionalArray", Array, Array | None)


def in_order(values: OptionalArray, order: Array | None) -> OptionalArray:
    """``values[order]``; or the values as they are, if either is None."""
    if values is None or order is None:
        return values
    return values[order]


@dataclass(frozen=True, eq=False)
class RowLayout:
    """The risk sets, events and weights of some rows, in their working order.

    The working order is the one in which the sums over risk sets read memory in sequence. Rows
    that differ only in their covariates or offsets share one layout, and with it the search for
    the tied events.

    Attributes
    ----------
    sets : RiskSets
    order : ndarray of int, shape (n_rows,), or None
        Each row's position in the input. None if the working order is the input's.
    event : ndarray of bool, shape (n_rows,)
    weights : ndarray, shape (n_rows,), or None
    tied_times : ndarray of int, shape (n_tied,)
        The indices of the event times that get Efron's correction. Empty for Breslow's method.
    """

    sets: RiskSets
    order: Array | None
    event: Array
    weights: Array | None
    tied_times: Array

    @classmethod
    def of(
        cls,
        sample: Sample,
        sets: RiskSets,
        tied_times: Array,
        order: Array | None = None,
    ) -> RowLayout:
        """The layout of a sample, from its risk sets in the input's order."""
        return cls(
            sets=sets if order is None else sets.take(order),
            order=order,
            event=in_order(sample.event, order),
            weights=in_order(sample.weights, order),
            tied_times=tied_times,
        )

    @property
    def n_times(self) -> int:
        return len(self.sets.grid)

    @property
    def n_tied(self) -> int:
        return len(self.tied_times)

    @cached_property
    def tied_bins(self) -> Array:
        """For each tied event, the position of its time in ``tied_times``, shape (n_rows,).

        All other rows have the spare bin ``n_tied``.
        """
        # An event at time k has exit = k + 1. Censored rows are sent to entry 0.
        bin_of_exit = np.full(self.n_times + 1, self.n_tied)
        bin_of_exit[self.tied_times + 1] = np.arange(self.n_tied)
        return bin_of_exit[self.sets.exit * self.event]

    @cached_property
    def tied_rows(self) -> Array | slice:
        """The rows to read in a sum over the tied events.

        If over a quarter of the rows are tied events, reading all is quicker than picking those.
        """
        is_tied_event = self.tied_bins < self.n_tied
        if 4 * is_tied_event.sum() > len(is_tied_event):
            return slice(None)
        return np.flatnonzero(is_tied_event)

    @cached_property
    def tied_or_exit_bins(self) -> Array:
        """Bins that separate the tied events from the other rows that leave, shape (n_rows,).

        A tied event has its bin of ``tied_bins``. Any other row has ``n_tied`` plus the index of
        its last time at risk. There are ``n_tied + n_times + 1`` bins.
        """
        return self.tied_bins + self.sets.last_index * (self.tied_bins == self.n_tied)
