"""Do rows continue each other? The one place that decides it, where no ``id`` names the subjects.

The evidence is in the times, and in any groups that could hold a subject: clusters, or the groups
of a frailty. It does not depend on the order of the rows.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.ranking import ranked
from coxformula.risksets.histories import Histories
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid

_FEWEST_PAIRS = 5  # of rows that follow each other; fewer could do so by chance
_FEWEST_PAIRS_APART = 20  # where time passes between all of them, which is weaker evidence
FEWEST_JUNCTIONS = 3  # of rows that start where others stop, before the user is asked
_EVEN_PROPORTION = 0.8  # of a panel's steps, which are one period long
_CENSORED = 0
# How unlikely the order of the endings must be among separate spells, for the rows to be a panel.
_CHANCE_OF_PANEL = 1e-3
_CHANCE_OF_HISTORIES = 1e-6  # stricter, since one cause may well tend to come after another
_CLOSED_BY_CENSORING = 0.75  # of the groups, for censorings to count as the ends of histories
_MOST_STEPS = 1000  # that are kept, to find the period of a panel


class Verdict(Enum):
    SEPARATE = auto()  # nothing shows that a row continues another
    POSSIBLE = auto()  # some rows may, and the data do not say which
    GROUPS_ARE_SUBJECTS = auto()  # each group's rows follow each other
    START_IS_MISSING = auto()  # so they do, but they have no start, and are all at risk from 0


def endings_of(sample: Sample) -> Array:
    """How each row ends: 0 for a censoring, and a positive code for each kind of event."""
    return sample.event.astype(np.intp) if sample.to_state is None else sample.to_state + 1


@dataclass
class PanelEvidence:
    """For rows without a start: does each group read as the history of one subject?

    Its times then rise, and some ending, such as death, comes only in its last row. The evidence of
    parts of the data adds up, if no group is split between them. Endings are as ``endings_of``.
    """

    followed: set[int]  # the endings after which some group has a later row
    has_ties: bool = False  # two rows of one group end at one time
    n_pairs: int = 0  # of neighbouring rows within a group
    # By ending: the groups of several rows that close with it, and minus the log of the chance
    # that it would come last in all of them if the rows were separate spells.
    n_closed: Counter[int] = field(default_factory=Counter)
    minus_log_chance: dict[int, float] = field(default_factory=dict)
    steps: Array = field(default_factory=lambda: np.zeros(0))  # from one row's time to the next

    @classmethod
    def of(cls, stop: Array, endings: Array, groups: Array) -> PanelEvidence:
        kinds = np.flatnonzero(np.bincount(endings)).tolist()
        repeated = {kind for kind in kinds if np.bincount(groups[endings == kind]).max() > 1}
        if len(repeated) == len(kinds) > 1:  # the usual case, which needs no sort
            return cls(followed=repeated)

        histories = Histories(groups, None, stop, 0.0)
        earlier, later = histories.pairs
        steps = stop[later] - stop[earlier]
        closing = np.flatnonzero(histories.is_last() & ~histories.is_first())
        log_sizes = np.log(np.bincount(groups)[groups[closing]])
        n_closed = np.bincount(endings[closing])
        minus_log_chance = np.bincount(endings[closing], log_sizes)
        return cls(
            followed=set(np.unique(endings[earlier]).tolist()),
            has_ties=bool(np.any(steps == 0)),
            n_pairs=len(steps),
            n_closed=Counter(dict(enumerate(n_closed.tolist()))),
            minus_log_chance=dict(enumerate(minus_log_chance.tolist())),
            steps=np.sort(steps)[:: len(steps) // _MOST_STEPS + 1],
        )

    def __add__(self, other: PanelEvidence) -> PanelEvidence:
        kinds = self.minus_log_chance.keys() | other.minus_log_chance.keys()
        return PanelEvidence(
            followed=self.followed | other.followed,
            has_ties=self.has_ties or other.has_ties,
            n_pairs=self.n_pairs + other.n_pairs,
            n_closed=self.n_closed + other.n_closed,
            minus_log_chance={
                k: self.minus_log_chance.get(k, 0) + other.minus_log_chance.get(k, 0) for k in kinds
            },
            steps=np.append(self.steps, other.steps),
        )

    def is_ruled_out(self, n_endings: int) -> bool:
        """Whether no further rows could make a panel of data with so many kinds of ending."""
        return self.has_ties or len(self.followed) == n_endings

    def period(self) -> float | None:
        """The step of the times, if they rise evenly."""
        step = float(np.median(self.steps))
        is_even = np.isclose(self.steps, step, rtol=0.01, atol=0).mean() >= _EVEN_PROPORTION
        return step if is_even else None

    def continuation(self) -> Continuation:
        if self.has_ties or self.n_pairs < _FEWEST_PAIRS:
            return Continuation(Verdict.SEPARATE)
        period = self.period()
        final_events = self.minus_log_chance.keys() - self.followed - {_CENSORED}
        minus_log_chance = sum(self.minus_log_chance[kind] for kind in final_events)
        if self.followed <= {_CENSORED}:  # every event ends its group
            is_unlikely_by_chance = minus_log_chance > -np.log(_CHANCE_OF_PANEL)
            is_even_with_events = period is not None and minus_log_chance > 0
            is_panel = is_unlikely_by_chance or is_even_with_events
        else:
            # Recurrent events, or several states. Separate spells that outlast the study also
            # come last, so censorings count only where most groups close with their only one.
            closes_most = self.n_closed[_CENSORED] >= _CLOSED_BY_CENSORING * self.n_closed.total()
            if closes_most and _CENSORED not in self.followed:
                minus_log_chance += self.minus_log_chance[_CENSORED]
            is_panel = minus_log_chance > -np.log(_CHANCE_OF_HISTORIES)
        if is_panel:
            return Continuation(Verdict.START_IS_MISSING, period=period)
        return Continuation(Verdict.SEPARATE)


@dataclass
class Continuation:
    verdict: Verdict
    period: float | None = None  # of a panel without a start, if its times rise evenly
    groups_overlap: bool = True  # some group has two rows at risk at once


def find_continuation(sample: Sample, groups: Array | None, time_tol: float) -> Continuation:
    """Whether rows continue each other: within the ``groups``, or with None among all rows."""
    if sample.start is None:
        if groups is None:
            return Continuation(Verdict.SEPARATE)
        return PanelEvidence.of(sample.stop, endings_of(sample), groups).continuation()
    if groups is not None:
        gaps = Histories(groups, sample.start, sample.stop, time_tol).gaps
        if not np.any(gaps < 0):
            return Continuation(_verdict_without_overlap(gaps), groups_overlap=False)
    is_possible = _may_continue(sample, Junctions(sample, groups, time_tol))
    return Continuation(Verdict.POSSIBLE if is_possible else Verdict.SEPARATE)


def _verdict_without_overlap(gaps: Array) -> Verdict:
    """The members of a household can follow each other by chance, but only a few times."""
    n_at_once = np.count_nonzero(gaps == 0)
    if n_at_once >= _FEWEST_PAIRS:
        return Verdict.GROUPS_ARE_SUBJECTS
    if len(gaps) >= _FEWEST_PAIRS_APART or n_at_once >= max(2, len(gaps) / 2):
        return Verdict.POSSIBLE
    return Verdict.SEPARATE


class Pairing(NamedTuple):
    """Masks of the rows that go on in another, and of those that continue another."""

    goes_on: Array
    continues: Array


class Junctions:
    """Counts of the rows that start just where another row of their group stops."""

    def __init__(self, sample: Sample, groups: Array | None, time_tol: float) -> None:
        assert sample.start is not None
        grid, ends = TimeGrid.locating(np.append(sample.start, sample.stop), None, 1, time_tol)
        self.times = grid.times
        self.start, self.stop = np.split(ends - 1, 2)  # as indices of those times
        self.offset = np.zeros(len(sample), np.int64)  # keeps the groups' times apart
        if groups is not None:
            self.offset += groups * (len(self.times) + 1)

    def count(self, may_go_on: Array, may_continue: Array | None = None, shift: int = 0) -> int:
        """How many pairs of a row of the first mask and one of the second can be formed.

        With a ``shift``, each start is first moved by so many distinct times.
        """
        starts = self.offset + self.start + shift
        if may_continue is not None:
            starts = starts[may_continue]
        stops = (self.offset + self.stop)[may_go_on]
        distinct, codes = ranked(np.append(starts, stops))
        n_starts = np.bincount(codes[: len(starts)], minlength=len(distinct))
        n_stops = np.bincount(codes[len(starts) :], minlength=len(distinct))
        return int(np.minimum(n_starts, n_stops).sum())

    def paired(self, may_go_on: Array) -> Pairing:
        """One way to form those pairs."""
        stops = np.where(may_go_on, self.offset + self.stop, -1)
        starts = self.offset + self.start
        distinct, keys = ranked(np.append(stops, starts))
        n_keys = len(distinct)
        stop_keys, start_keys = np.split(keys, 2)
        goes_on = _occurrence(stop_keys) < np.bincount(start_keys, minlength=n_keys)[stop_keys]
        continues = _occurrence(start_keys) < np.bincount(stop_keys, minlength=n_keys)[start_keys]
        return Pairing(goes_on, continues)

    def count_by_chance(self, may_go_on: Array, may_continue: Array) -> int:
        """The same count, with each start moved to the time before or after it.

        Rounding makes some entries coincide with exits. It does so as often one tick of the clock
        away, where true continuations do not.
        """
        ticks = np.diff(self.times)
        # Where most times are tied, each is a tick, even if uneven, as the months are in days.
        is_coarse = len(self.stop) >= 3 * len(self.times)
        is_one_tick = is_coarse | (ticks <= 1.5 * ticks.min())
        has_next = np.append(is_one_tick, False)[self.start]
        has_previous = np.append(False, is_one_tick)[self.start]
        return max(
            self.count(may_go_on, may_continue & has_next, shift=1),
            self.count(may_go_on, may_continue & has_previous, shift=-1),
        )


def _occurrence(keys: Array) -> Array:
    """For each entry, how many equal ones stand before it."""
    order = np.argsort(keys, kind="stable")
    occurrence = np.empty(len(keys), dtype=np.intp)
    occurrence[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return occurrence


def _may_continue(sample: Sample, junctions: Junctions) -> bool:
    """Delayed entry also starts rows late. Each of three signs speaks for continuation."""
    is_late = junctions.start > 0
    every = np.ones(len(sample), dtype=bool)
    n_late = np.count_nonzero(is_late)
    n_junctions = junctions.count(every) if n_late else 0
    if n_junctions < FEWEST_JUNCTIONS:
        return False

    # 1. Nearly every late start is at another row's stop. With coarse times that can be delayed
    # entry too, but nothing then tells the two apart.
    if n_junctions >= 0.95 * n_late:
        return True

    # 2. Far more rows start where others stop than rounding explains: by four standard
    # deviations of a Poisson count, and by one in a hundred of the late starts.
    by_chance = junctions.count_by_chance(every, is_late)
    excess = n_junctions - by_chance
    if excess >= 4 * np.sqrt(by_chance + 1) and excess >= 0.01 * n_late:
        return True

    # 3. The rows are the periods of a panel: most are as long as the step between starts.
    assert sample.start is not None
    step = np.median(np.diff(junctions.times[np.unique(junctions.start)]))
    is_one_period = np.isclose(sample.stop - sample.start, step, rtol=0.01, atol=0)
    return bool(is_one_period.mean() >= _EVEN_PROPORTION and n_junctions >= n_late / 2)
