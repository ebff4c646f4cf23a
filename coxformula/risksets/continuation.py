"""Whether some rows continue the follow-up of others, where no ``id`` names the subjects.

The evidence is in the times, and in any groups that could hold a subject: clusters, or the groups
of a frailty. It does not depend on the order of the rows.

A *junction* is a pair of rows of which one starts just where the other stops. A *panel* has a row
for each subject and period. A row's *ending* is its censoring, or its kind of event.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.risksets.histories import Histories
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid

_FEWEST_PAIRS = 5  # of rows that follow each other; fewer could do so by chance
_FEWEST_PAIRS_APART = 20  # where time passes between all of them, which is weaker evidence
FEWEST_JUNCTIONS = 3  # before the user is asked about them
_EVEN_PROPORTION = 0.8  # the least proportion of a panel's steps that are one period long
_MOST_STEPS = 1000  # that are kept, to find the period of a panel
_CENSORED = 0  # the ending of a row without an event

# How unlikely the order of the endings must be among separate spells, for the rows to be a panel.
_CHANCE_OF_PANEL = 1e-3
_CHANCE_OF_HISTORIES = 1e-6  # stricter, since one cause may well tend to come after another
# The proportion of groups that must close with a censoring, for censorings to be evidence.
_CLOSED_BY_CENSORING = 0.75


class Verdict(Enum):
    """What the data show about rows that continue each other."""

    SEPARATE = auto()  # nothing shows that a row continues another
    POSSIBLE = auto()  # some rows may, and the data do not say which
    GROUPS_ARE_SUBJECTS = auto()  # each group's rows follow each other
    START_IS_MISSING = auto()  # so they do, but they have no start, and are all at risk from 0


@dataclass
class Continuation:
    """A verdict on whether rows continue each other, with the details that a message needs.

    Attributes
    ----------
    verdict : Verdict
    period : float or None
        The step between the times of a panel without a start, if they rise evenly.
    groups_overlap : bool
        False if there are groups, and none has two rows at risk at once.
    """

    verdict: Verdict
    period: float | None = None
    groups_overlap: bool = True


def find_continuation(sample: Sample, groups: Array | None, time_tol: float) -> Continuation:
    """Whether rows continue each other: within the ``groups``, or with None among all rows."""
    if sample.start is None:
        if groups is None:
            return Continuation(Verdict.SEPARATE)
        return PanelEvidence.of(sample.stop, ending_codes(sample), groups).continuation()

    if groups is not None:
        gaps = Histories(groups, sample.start, sample.stop, time_tol).gaps
        if not np.any(gaps < 0):
            return Continuation(_verdict_without_overlap(gaps), groups_overlap=False)

    if _may_continue(sample, Junctions(sample, groups, time_tol)):
        return Continuation(Verdict.POSSIBLE)
    return Continuation(Verdict.SEPARATE)


def ending_codes(sample: Sample) -> Array:
    """How each row ends: 0 for a censoring, and a positive code for each kind of event."""
    if sample.to_state is None:
        return sample.event.astype(np.intp)
    return sample.to_state + 1


@dataclass
class PanelEvidence:
    """Evidence on whether each group of rows without a start is the history of one subject.

    A group's times then rise, and some ending, such as death, comes only in its last row. The
    evidence of parts of the data adds up, if no group is split between them.

    Attributes
    ----------
    followed_endings : set of int
        The endings after which some group has a later row, coded as by `ending_codes`.
    has_ties : bool
        Whether two rows of one group end at the same time.
    n_pairs : int
        The number of pairs of consecutive rows within a group.
    n_closed : Counter
        For each ending, the number of groups of several rows that close with it.
    minus_log_chance : dict
        For each ending, minus the log of the probability that it would come last in all of those
        groups if the rows were separate spells. That is 1 / m for a group of m rows.
    steps : ndarray
        A subsample of the differences between the times of consecutive rows.
    """

    followed_endings: set[int]
    has_ties: bool = False
    n_pairs: int = 0
    n_closed: Counter[int] = field(default_factory=Counter)
    minus_log_chance: dict[int, float] = field(default_factory=dict)
    steps: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, stop: Array, endings: Array, groups: Array) -> PanelEvidence:
        """The evidence of some rows, from their times, endings and groups' codes."""
        # Usually each ending occurs twice in some group. Then none is final, which needs no sort.
        kinds = np.flatnonzero(np.bincount(endings)).tolist()
        repeated_kinds = {kind for kind in kinds if np.bincount(groups[endings == kind]).max() > 1}
        if len(kinds) > 1 and len(repeated_kinds) == len(kinds):
            return cls(followed_endings=repeated_kinds)

        histories = Histories(groups, start=None, stop=stop, time_tol=0.0)
        earlier, later = histories.pairs
        steps = stop[later] - stop[earlier]

        closing_rows = np.flatnonzero(histories.is_last() & ~histories.is_first())
        log_group_sizes = np.log(np.bincount(groups)[groups[closing_rows]])
        n_closed = np.bincount(endings[closing_rows])
        minus_log_chance = np.bincount(endings[closing_rows], weights=log_group_sizes)
        return cls(
            followed_endings=set(np.unique(endings[earlier]).tolist()),
            has_ties=bool(np.any(steps == 0)),
            n_pairs=len(steps),
            n_closed=Counter(dict(enumerate(n_closed.tolist()))),
            minus_log_chance=dict(enumerate(minus_log_chance.tolist())),
            steps=np.sort(steps)[:: len(steps) // _MOST_STEPS + 1],
        )

    def __add__(self, other: PanelEvidence) -> PanelEvidence:
        minus_log_chance = dict(self.minus_log_chance)
        for ending, value in other.minus_log_chance.items():
            minus_log_chance[ending] = minus_log_chance.get(ending, 0) + value
        return PanelEvidence(
            followed_endings=self.followed_endings | other.followed_endings,
            has_ties=self.has_ties or other.has_ties,
            n_pairs=self.n_pairs + other.n_pairs,
            n_closed=self.n_closed + other.n_closed,
            minus_log_chance=minus_log_chance,
            steps=np.append(self.steps, other.steps),
        )

    def is_ruled_out(self, n_endings: int) -> bool:
        """Whether no further rows could make a panel of data with so many kinds of ending."""
        return self.has_ties or len(self.followed_endings) == n_endings

    def period(self) -> float | None:
        """The step between the times, or None if they do not rise evenly."""
        step = float(np.median(self.steps))
        return step if _are_mostly_one_period(self.steps, step) else None

    def continuation(self) -> Continuation:
        """The verdict: a panel whose start is missing, or separate rows."""
        if self.has_ties or self.n_pairs < _FEWEST_PAIRS:
            return Continuation(Verdict.SEPARATE)
        period = self.period()
        if self._is_panel(has_even_steps=period is not None):
            return Continuation(Verdict.START_IS_MISSING, period=period)
        return Continuation(Verdict.SEPARATE)

    def _is_panel(self, has_even_steps: bool) -> bool:
        """Whether the endings come in an order that separate spells would hardly have."""
        final_events = self.minus_log_chance.keys() - self.followed_endings - {_CENSORED}
        minus_log_chance = sum(self.minus_log_chance[ending] for ending in final_events)

        every_event_is_final = self.followed_endings <= {_CENSORED}
        if every_event_is_final:
            is_unlikely_by_chance = minus_log_chance > -np.log(_CHANCE_OF_PANEL)
            is_even_with_events = has_even_steps and minus_log_chance > 0
            return bool(is_unlikely_by_chance or is_even_with_events)

        # Recurrent events, or several states. Separate spells that outlast the study also come
        # last, so censorings count only where most groups close with their only one.
        closes_most = self.n_closed[_CENSORED] >= _CLOSED_BY_CENSORING * self.n_closed.total()
        if closes_most and _CENSORED not in self.followed_endings:
            minus_log_chance += self.minus_log_chance[_CENSORED]
        return bool(minus_log_chance > -np.log(_CHANCE_OF_HISTORIES))


class Pairing(NamedTuple):
    """The rows that take part in some junctions.

    Attributes
    ----------
    is_continued : ndarray of bool, shape (n_rows,)
        The rows that another row continues.
    is_continuation : ndarray of bool, shape (n_rows,)
        The rows that continue another.
    """

    is_continued: Array
    is_continuation: Array


class Junctions:
    """The pairs of rows in one group, of which one starts just where the other stops.

    Attributes
    ----------
    times : ndarray
        The sorted distinct starts and stops.
    start, stop : ndarray, shape (n_rows,)
        Each row's start and stop, as indices of ``times``.
    """

    def __init__(self, sample: Sample, groups: Array | None, time_tol: float) -> None:
        assert sample.start is not None
        grid, counts = TimeGrid.with_indices(
            np.append(sample.start, sample.stop), strata=None, n_strata=1, tolerance=time_tol
        )
        self.times = grid.times
        self.start, self.stop = np.split(counts - 1, 2)

        # Added to the index of a time, this gives a key that no other group has.
        self._group_offset = np.zeros(len(sample), np.int64)
        if groups is not None:
            self._group_offset += groups * (len(self.times) + 1)

    def count(self, may_go_on: Array, may_continue: Array | None = None, shift: int = 0) -> int:
        """The most junctions that can be formed, if each start and each stop is used only once.

        The stops are those of the mask ``may_go_on``. The starts are those of ``may_continue``, by
        default all, and each is first moved by ``shift`` distinct times.
        """
        start_keys = self._group_offset + self.start + shift
        if may_continue is not None:
            start_keys = start_keys[may_continue]
        stop_keys = (self._group_offset + self.stop)[may_go_on]

        distinct, ranks = unique_and_ranks(np.append(start_keys, stop_keys))
        n_starts = np.bincount(ranks[: len(start_keys)], minlength=len(distinct))
        n_stops = np.bincount(ranks[len(start_keys) :], minlength=len(distinct))
        return int(np.minimum(n_starts, n_stops).sum())

    def paired(self, may_go_on: Array) -> Pairing:
        """One way to form the junctions that `count` counts. Earlier rows are paired first."""
        stop_keys = np.where(may_go_on, self._group_offset + self.stop, -1)
        start_keys = self._group_offset + self.start
        distinct, ranks = unique_and_ranks(np.append(stop_keys, start_keys))
        stop_ranks, start_ranks = np.split(ranks, 2)
        return Pairing(
            is_continued=_has_partner(stop_ranks, start_ranks, len(distinct)),
            is_continuation=_has_partner(start_ranks, stop_ranks, len(distinct)),
        )

    def count_by_chance(self, may_go_on: Array, may_continue: Array) -> int:
        """The number of junctions that the rounding of the times would explain.

        Rounding makes some entries coincide with exits. It does so as often one tick of the clock
        away, where true continuations do not. So each start is moved a tick forward, and back.
        """
        time_steps = np.diff(self.times)
        # Where most times are tied, each step is a tick, even if uneven, as months are in days.
        is_coarse = len(self.stop) >= 3 * len(self.times)
        is_one_tick = is_coarse | (time_steps <= 1.5 * time_steps.min())
        has_next_tick = np.append(is_one_tick, False)[self.start]
        has_previous_tick = np.append(False, is_one_tick)[self.start]

        n_forward = self.count(may_go_on, may_continue & has_next_tick, shift=1)
        n_back = self.count(may_go_on, may_continue & has_previous_tick, shift=-1)
        return max(n_forward, n_back)


def _has_partner(codes: Array, other_codes: Array, n_codes: int) -> Array:
    """A mask of the codes that are matched, when equal codes of two arrays are paired in order."""
    order = np.argsort(codes, kind="stable")
    sorted_codes = codes[order]
    n_equal_before = np.empty(len(codes), dtype=np.intp)
    n_equal_before[order] = np.arange(len(codes)) - np.searchsorted(sorted_codes, sorted_codes)
    n_partners = np.bincount(other_codes, minlength=n_codes)[codes]
    return n_equal_before < n_partners


def _verdict_without_overlap(gaps: Array) -> Verdict:
    """The verdict on groups whose rows never overlap, from the `Histories.gaps` between them.

    The members of a household can follow each other by chance, but only a few times.
    """
    n_pairs = len(gaps)
    n_junctions = np.count_nonzero(gaps == 0)
    if n_junctions >= _FEWEST_PAIRS:
        return Verdict.GROUPS_ARE_SUBJECTS
    if n_pairs >= _FEWEST_PAIRS_APART or n_junctions >= max(2, n_pairs / 2):
        return Verdict.POSSIBLE
    return Verdict.SEPARATE


def _may_continue(sample: Sample, junctions: Junctions) -> bool:
    """Whether the rows that start after 0 look like continuations, rather than delayed entries."""
    is_late = junctions.start > 0
    n_late = np.count_nonzero(is_late)
    if n_late == 0:
        return False
    all_rows = np.ones(len(sample), dtype=bool)
    n_junctions = junctions.count(all_rows)
    if n_junctions < FEWEST_JUNCTIONS:
        return False

    # Any one of three signs is enough.
    # 1. Nearly every late start is at another row's stop. With coarse times that can be delayed
    # entry too, but nothing then tells the two apart.
    if n_junctions >= 0.95 * n_late:
        return True

    # 2. Far more rows start where others stop than rounding explains: by four standard
    # deviations of a Poisson count, and by one in a hundred of the late starts.
    n_by_chance = junctions.count_by_chance(all_rows, is_late)
    excess = n_junctions - n_by_chance
    if excess >= 4 * np.sqrt(n_by_chance + 1) and excess >= 0.01 * n_late:
        return True

    # 3. The rows are the periods of a panel: most are as long as the step between starts.
    assert sample.start is not None
    distinct_starts = junctions.times[np.unique(junctions.start)]
    period = np.median(np.diff(distinct_starts))
    is_panel = _are_mostly_one_period(sample.stop - sample.start, period)
    return is_panel and bool(n_junctions >= n_late / 2)


def _are_mostly_one_period(lengths: Array, period: float) -> bool:
    """Whether most of the lengths of time are within 1% of the period."""
    is_one_period = np.isclose(lengths, period, rtol=0.01, atol=0)
    return bool(is_one_period.mean() >= _EVEN_PROPORTION)
