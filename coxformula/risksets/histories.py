"""The rows of one subject, in order of time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.ranking import ranked, sorting_order


@dataclass
class Histories:
    """Each row that has a successor in its subject's history, beside that successor."""

    subjects: Array  # a code for each row
    start: Array | None
    stop: Array
    time_tol: float

    @cached_property
    def order(self) -> Array:
        """The rows by subject, and then by time."""
        times, ranks = ranked(self.stop)
        return sorting_order(self.subjects.astype(np.int64) * len(times) + ranks)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        earlier, later = self.order[:-1], self.order[1:]
        same = self.subjects[earlier] == self.subjects[later]
        return earlier[same], later[same]

    @cached_property
    def gaps(self) -> Array:
        """For each pair: 1 if time passes between its rows, -1 if they overlap, and else 0."""
        earlier, later = self.pairs
        if self.start is None:
            return np.full(len(later), -1)
        gap = self.start[later] - self.stop[earlier]
        return np.sign(gap) * (np.abs(gap) > self.time_tol * np.abs(self.stop[earlier]))

    def is_last(self) -> Array:
        flags = np.ones(len(self.stop), dtype=bool)
        flags[self.pairs[0]] = False
        return flags

    def is_first(self) -> Array:
        flags = np.ones(len(self.stop), dtype=bool)
        flags[self.pairs[1]] = False
        return flags

    def goes_on(self) -> Array:
        """Whether each row is followed at once by another, so that its end is no censoring."""
        flags = np.zeros(len(self.stop), dtype=bool)
        flags[self.pairs[0]] = self.gaps == 0
        return flags


def path_ends(subjects: Array, start: Array, stop: Array) -> tuple[Array, Array]:
    """Each subject's first start and last stop."""
    n_subjects = int(subjects.max(initial=-1)) + 1
    first = np.full(n_subjects, np.inf)
    last = np.full(n_subjects, -np.inf)
    np.minimum.at(first, subjects, start)
    np.maximum.at(last, subjects, stop)
    return first, last
