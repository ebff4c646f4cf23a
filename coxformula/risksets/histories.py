"""The rows of each subject, in order of time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.ranking import sorting_order, unique_and_ranks


@dataclass
class Histories:
    """The order of each subject's rows, and how each row joins the next.

    Attributes
    ----------
    subjects : ndarray, shape (n_rows,)
        The subject of each row, as a code from 0.
    start : ndarray of shape (n_rows,), or None
        None if every row starts at the origin of time.
    stop : ndarray, shape (n_rows,)
    time_tol : float
        The relative difference within which two times are equal.
    """

    subjects: Array
    start: Array | None
    stop: Array
    time_tol: float

    @cached_property
    def order(self) -> Array:
        """The indices that sort the rows by subject, and then by their stop."""
        times, ranks = unique_and_ranks(self.stop)
        return sorting_order(self.subjects.astype(np.int64) * len(times) + ranks)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The earlier and the later row of each pair of a subject's consecutive rows."""
        earlier = self.order[:-1]
        later = self.order[1:]
        is_same_subject = self.subjects[earlier] == self.subjects[later]
        return earlier[is_same_subject], later[is_same_subject]

    @cached_property
    def gaps(self) -> Array:
        """For each of the `pairs`: 1 if time passes between its rows, -1 if they overlap, or 0."""
        earlier, later = self.pairs
        if self.start is None:
            return np.full(len(later), -1)
        gap = self.start[later] - self.stop[earlier]
        exceeds_tolerance = np.abs(gap) > self.time_tol * np.abs(self.stop[earlier])
        return np.sign(gap) * exceeds_tolerance

    def is_first(self) -> Array:
        """A mask of the rows that are their subject's first."""
        _, later = self.pairs
        mask = np.ones(len(self.stop), dtype=bool)
        mask[later] = False
        return mask

    def is_last(self) -> Array:
        """A mask of the rows that are their subject's last."""
        earlier, _ = self.pairs
        mask = np.ones(len(self.stop), dtype=bool)
        mask[earlier] = False
        return mask

    def is_continued(self) -> Array:
        """A mask of the rows that another follows at once, so that their end is no censoring."""
        earlier, _ = self.pairs
        mask = np.zeros(len(self.stop), dtype=bool)
        mask[earlier] = self.gaps == 0
        return mask


def follow_up_bounds(subjects: Array, start: Array, stop: Array) -> tuple[Array, Array]:
    """Each subject's first start and last stop, both of shape (n_subjects,)."""
    n_subjects = int(subjects.max(initial=-1)) + 1
    first_start = np.full(n_subjects, np.inf)
    last_stop = np.full(n_subjects, -np.inf)
    np.minimum.at(first_start, subjects, start)
    np.maximum.at(last_stop, subjects, stop)
    return first_start, last_stop
