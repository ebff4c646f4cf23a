"""Events that are one of several states: reading them, and checking each subject's history."""

from __future__ import annotations

import difflib
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxformula.common.messages import few, warn
from coxformula.common.messages import rows as row_labels
from coxformula.common.types import Array
from coxformula.design.plan import HistoryRules, Plan
from coxformula.design.rows import Rows
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames.column import Column
from coxformula.frames.levels import LevelCounts, find_levels
from coxformula.risksets.sample import Sample
from coxformula.storage import storable

INITIAL = "initial"  # the state before any event, where the data name none
_MOST_STATES = 50
_SOUNDS_CENSORED = re.compile(
    r"cens|alive|active|none|no[ _]?event|ongoing|open|current|^\s*$", re.I
)


@storable("states")
@dataclass(eq=False)
class States:
    names: pd.Index  # those in which rows start come first
    censored: Hashable
    n_events: int

    @classmethod
    def learn(cls, plan: Plan, rules: HistoryRules, levels: Mapping[str, LevelCounts]) -> States:
        label, found = plan.roles["outcome"].label, levels["outcome="]
        outcomes = _whole(found.final_levels(label, keep_unused=False))
        if len(outcomes) > _MOST_STATES or (outcomes.dtype.kind == "f"):
            raise DataError(
                f"The event {label!r} must hold a few codes or names of states, and has the values "
                f"{few(outcomes)}. Note the order: Surv(time, cause) or Surv(start, stop, cause)."
            )
        place = find_levels(outcomes, pd.Index([rules.censored]), by_text=True)[0]
        if place < 0 and rules.censored is not None:
            _check_nobody_censored(label, outcomes, rules.censored)
        censored = outcomes[place] if place >= 0 else None
        origins = (
            [INITIAL]
            if "state" not in plan.roles
            else _whole(levels["state="].final_levels(label, False))
        )
        names = dict.fromkeys([*origins, *(name for name in outcomes.tolist() if name != censored)])
        n_censored = found.counts[found.column.levels == censored].sum() if place >= 0 else 0
        return cls(
            pd.Index(list(names), dtype=object, name="state"),
            censored,
            int(found.counts.sum() - n_censored),
        )

    def code(self, name: Hashable, what: str = "state") -> int:
        place = int(find_levels(self.names, pd.Index([name], tupleize_cols=False), by_text=True)[0])
        if place < 0:
            raise ValueError(f"There is no {what} {name!r}. The states are {few(self.names, 12)}.")
        return place

    def codes(self, column: Column, is_outcome: bool) -> Array:
        """Each row's place among the states; -1 for a censoring."""
        column = column.as_category()
        places = find_levels(self.names, column.levels)
        if is_outcome:
            places[np.asarray(column.levels == self.censored)] = -1
        return places[column.values]


def cause_code(states: States, cause: Hashable) -> int:
    code = find_levels(states.names[1:], pd.Index([cause], tupleize_cols=False), by_text=True)[0]
    if code < 0:
        raise ValueError(f"cause must be one of {few(states.names[1:], 12)}; got {cause!r}.")
    return int(code) + 1


def _whole(levels: pd.Index) -> pd.Index:
    """A missing value turns codes into floats."""
    is_whole = levels.dtype.kind == "f" and np.all(np.asarray(levels) % 1 == 0)
    return levels.astype(np.int64) if is_whole else levels


def _check_nobody_censored(label: str, outcomes: pd.Index, censored: Hashable) -> None:
    texts = [name for name in outcomes if isinstance(name, str)]
    message = (
        f"censored={censored!r} is not among the values of {label!r}: {few(outcomes, 12)}. Pass "
        "the one that means no event, or censored=None if every row ends in an event."
    )
    is_misspelt = difflib.get_close_matches(
        str(censored).lower(), map(str.lower, texts), cutoff=0.8
    )
    if is_misspelt or any(map(_SOUNDS_CENSORED.search, texts)):
        raise DataError(message)
    if bool(texts) != isinstance(censored, str):
        warn(message, DataWarning)


def current_states(sample: Sample, time_tol: float) -> Array:
    """Where the data name none: the state that the subject last entered, or the initial one."""
    assert sample.to_state is not None
    states = np.zeros(len(sample), dtype=np.intp)
    if sample.subjects is not None:
        histories = sample.histories(time_tol)
        earlier, later = histories.pairs
        states[later] = sample.to_state[earlier]
        ordered = states[histories.order]  # a censored row hands on its own state
        known = np.maximum.accumulate(np.where(ordered >= 0, np.arange(len(sample)), 0))
        states[histories.order] = ordered[known]
    return states


def check_histories(plan: Plan, states: States, sample: Sample, rows: Rows) -> None:
    """Name the first fault, with its subjects. Overlaps were refused when subjects were counted."""
    if sample.subjects is None or plan.histories is None:
        return
    assert sample.from_state is not None and sample.to_state is not None
    histories, subject = sample.histories(plan.time_tol), plan.roles["id"]
    (earlier, later), names = histories.pairs, rows.columns[subject].as_category()
    reached = np.where(sample.event, sample.to_state, sample.from_state)[earlier]
    is_whole = np.ones(len(later), dtype=bool)
    if rows.dropped and ("state" in plan.roles or plan.histories.absorbing == "all"):
        # A row that was dropped leaves a gap, which is no fault of the history.
        given = rows.source.column(subject.columns[0]).as_category()
        n_given = np.bincount(given.values + 1)[
            1 + find_levels(given.levels, names.levels)[names.values]
        ]
        is_whole = (n_given == np.bincount(sample.subjects)[sample.subjects])[later]
    is_absorbing = _absorbing(plan.histories, states, sample, earlier, later)
    faults = {
        "a row after an absorbing state": sample.event[earlier] & is_absorbing[reached],
        "a gap": (histories.gaps > 0) & is_whole,
        "a jump of state": (sample.from_state[later] != reached) & is_whole,
    }
    remedies = [
        "Drop those rows. If the state can be left, list those that cannot as absorbing=.",
        "Each row must start where the one before it stops.",
        "Each row must start in the state that the one before it reached.",
    ]
    for (fault, where), remedy in zip(faults.items(), remedies):
        if where.any():
            raise DataError(
                f"The history of {subject.label!r} "
                f"{few(names.levels[np.unique(names.values[later[where]])])} has "
                f"{fault}, at {row_labels(sample.index, later[where])}. {remedy}"
            )


def _absorbing(
    rules: HistoryRules, states: States, sample: Sample, earlier: Array, later: Array
) -> Array:
    """Unless the user lists them: the states at which histories end, with few exceptions."""
    assert sample.from_state is not None and sample.to_state is not None
    size = len(states.names)
    if rules.absorbing is not None:
        listed = (
            range(size)
            if rules.absorbing == "all"
            else [states.code(name) for name in rules.absorbing]
        )
        return np.isin(np.arange(size), listed)
    entered = np.bincount(sample.to_state[sample.event], minlength=size)
    went_on = np.bincount(sample.to_state[earlier][sample.event[earlier]], minlength=size)
    left = np.bincount(sample.from_state[sample.event], minlength=size)
    return np.asarray(np.where(left == 0, 2 * went_on <= entered, 10 * went_on <= entered))
