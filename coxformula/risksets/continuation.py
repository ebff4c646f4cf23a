"""Do rows continue each other? The one place that decides it, where no ``id`` names the subjects.

The evidence is in the times, and in any groups that could hold a subject: clusters, or the groups
of a frailty. It does not depend on the order of the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.ranking import ranked
from coxformula.risksets.histories import Histories
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid

_FEWEST_PAIRS = 5  # of rows that follow each other; fewer could do so by chance
_FEWEST_PAIRS_APART = 20  # where time passes between all of them, which is weaker evidence
_NEARLY_ALL, _MOST, _HALF = 0.95, 0.8, 0.5
_MOST_STEPS = 1000  # that are kept, to find the period of a panel


class Verdict(Enum):
    SEPARATE = auto()  # nothing shows that a row continues another
    LIKELY = auto()  # some rows seem to, and the data do not say which
    GROUPS_ARE_SUBJECTS = auto()  # each group's rows follow each other
    START_IS_MISSING = auto()  # so they do, but they have no start, and are all at risk from 0


@dataclass
class PanelEvidence:
    """For rows without a start: does each group read as the visits of one subject?

    Its times then rise, and only its last row has an event. The evidence of parts of the data adds
    up, if no group is split between them.
    """

    n_pairs: int  # of neighbouring rows within a group
    n_contradictions: int  # pairs that end at one time, or whose earlier row has an event
    surprise: float  # minus the log of the chance that each event is last in its group
    steps: Array  # from one row's time to the next

    @classmethod
    def of(cls, stop: Array, event: Array, groups: Array) -> PanelEvidence:
        if np.bincount(groups[event]).max(initial=0) > 1:  # the usual case, which needs no sort
            return cls(0, 1, 0.0, np.zeros(0))
        earlier, later = Histories(groups, None, stop, 0.0).pairs
        steps = stop[later] - stop[earlier]
        n_contradictions = np.count_nonzero((steps == 0) | event[earlier])
        surprise = np.log(np.bincount(groups)[groups[event]]).sum()
        kept_steps = np.sort(steps)[:: len(steps) // _MOST_STEPS + 1]
        return cls(len(steps), int(n_contradictions), float(surprise), kept_steps)

    def __add__(self, other: PanelEvidence) -> PanelEvidence:
        return PanelEvidence(
            self.n_pairs + other.n_pairs,
            self.n_contradictions + other.n_contradictions,
            self.surprise + other.surprise,
            np.append(self.steps, other.steps),
        )

    def period(self) -> float | None:
        """The step of the times, if they rise evenly."""
        step = float(np.median(self.steps))
        is_even = np.isclose(self.steps, step, rtol=0.01, atol=0).mean() >= _MOST
        return step if is_even else None

    def continuation(self) -> Continuation:
        if self.n_contradictions or self.n_pairs < _FEWEST_PAIRS:
            return Continuation(Verdict.SEPARATE)
        period = self.period()
        is_unlikely_by_chance = self.surprise > np.log(1000)
        if is_unlikely_by_chance or (period is not None and self.surprise > 0):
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
        return PanelEvidence.of(sample.stop, sample.event, groups).continuation()
    if groups is not None:
        gaps = Histories(groups, sample.start, sample.stop, time_tol).gaps
        if not np.any(gaps < 0):
            return Continuation(_verdict_without_overlap(gaps), groups_overlap=False)
    is_likely = _seem_to_continue(sample, Junctions(sample, groups, time_tol))
    return Continuation(Verdict.LIKELY if is_likely else Verdict.SEPARATE)


def _verdict_without_overlap(gaps: Array) -> Verdict:
    """The members of a household can follow each other by chance, but only a few times."""
    n_at_once = np.count_nonzero(gaps == 0)
    if n_at_once >= _FEWEST_PAIRS:
        return Verdict.GROUPS_ARE_SUBJECTS
    if len(gaps) >= _FEWEST_PAIRS_APART or n_at_once >= max(2, _HALF * len(gaps)):
        return Verdict.LIKELY
    return Verdict.SEPARATE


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

    def paired(self, may_go_on: Array) -> tuple[Array, Array]:
        """One way to form those pairs: masks of the rows that go on, and of their successors."""
        stops = np.where(may_go_on, self.offset + self.stop, -1)
        starts = self.offset + self.start
        distinct, keys = ranked(np.append(stops, starts))
        n_keys = len(distinct)
        stop_keys, start_keys = np.split(keys, 2)
        goes_on = _occurrence(stop_keys) < np.bincount(start_keys, minlength=n_keys)[stop_keys]
        continues = _occurrence(start_keys) < np.bincount(stop_keys, minlength=n_keys)[start_keys]
        return goes_on, continues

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


def _seem_to_continue(sample: Sample, junctions: Junctions) -> bool:
    """Delayed entry also starts rows late. Each of three signs tells continuation from it."""
    is_late = junctions.start > 0
    every = np.ones(len(sample), dtype=bool)
    n_late = np.count_nonzero(is_late)
    n_junctions = junctions.count(every) if n_late else 0
    if n_junctions < 3:
        return False

    # 1. Far more rows start where others stop than rounding explains: by four standard
    # deviations of a Poisson count, and by enough of the late starts to matter.
    by_chance = junctions.count_by_chance(every, is_late)
    excess = n_junctions - by_chance
    if excess >= 4 * np.sqrt(by_chance + 1) and excess >= (1 - _NEARLY_ALL) * n_late:
        return True

    # 2. The rows are the periods of a panel: most are as long as the step between starts.
    assert sample.start is not None
    step = np.median(np.diff(junctions.times[np.unique(junctions.start)]))
    is_one_period = np.isclose(sample.stop - sample.start, step, rtol=0.01, atol=0)
    if is_one_period.mean() >= _MOST and n_junctions >= _HALF * n_late:
        return True

    # 3. One way of ending accounts for nearly all late starts, and half of such rows go on.
    if n_junctions < _NEARLY_ALL * n_late:
        return False
    endings = sample.event if sample.to_state is None else sample.to_state
    for may_go_on in [every, *(endings == ending for ending in np.unique(endings))]:
        n_paired = junctions.count(may_go_on)
        if n_paired >= _NEARLY_ALL * n_late and n_paired >= _HALF * np.count_nonzero(may_go_on):
            return True
    return False
