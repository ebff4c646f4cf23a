"""Events that are one of several states: their names, and each row's code."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import count, few, warn
from coxformula.common.messages import rows as row_labels
from coxformula.common.types import Array
from coxformula.design.plan import HistoryRules, Plan
from coxformula.design.summary import DataSummary
from coxformula.exceptions import DataError, DataWarning
from coxformula.formula.expression import Expression
from coxformula.frames.column import Column
from coxformula.frames.labels import other_spellings, report_absent_censored
from coxformula.frames.levels import LevelCounts, find_levels
from coxformula.storage import storable

INITIAL = "initial"  # the state before any event, where the data name none
MARKOV_NOTE = (
    "The probabilities assume a Markov process: a rate depends on no earlier state or time."
)


@storable("states")
@dataclass(eq=False)
class States:
    names: pd.Index  # those in which rows start come first
    censored: Hashable
    n_events: int

    @classmethod
    def learn(cls, plan: Plan, rules: HistoryRules, summary: DataSummary) -> States:
        label, outcome_counts = plan.roles["outcome"].label, summary.levels["outcome="]
        outcomes = _state_names(label, outcome_counts)
        origins: list[Hashable] = [INITIAL]
        if "state" in plan.roles:
            origins = _state_names(plan.roles["state"].label, summary.levels["state="]).tolist()
        censored = _censored_label(plan.roles["outcome"], outcomes, rules.censored, summary)
        entered = [name for name in outcomes.tolist() if name != censored]
        if rules.absorbing == "all" and INITIAL in entered:
            raise DataError(
                f"A cause in {label!r} is called {INITIAL!r}, as is the state before any event. "
                "Rename it, or pass it as censored= if it means no event."
            )
        _check_one_spelling(origins if "state" in plan.roles else [], outcomes.tolist())

        names = pd.Index(list(dict.fromkeys([*origins, *entered])), dtype=object, name="state")
        is_censored = np.array([name == censored for name in outcome_counts.column.levels])
        return cls(names, censored, int(outcome_counts.counts[~is_censored].sum()))

    def code(self, name: Hashable, what: str = "state") -> int:
        place = int(find_levels(self.names, pd.Index([name], tupleize_cols=False), by_text=True)[0])
        if place < 0:
            raise ValueError(f"There is no {what} {name!r}. The states are {few(self.names, 12)}.")
        return place

    def codes(self, column: Column, label: str, censored: Hashable, index: pd.Index) -> Array:
        """Each row's position among the states; -1 where it has the value ``censored``."""
        column = column.as_category()
        positions = find_levels(self.names, column.levels)
        is_censored = np.array([level == censored for level in column.levels], dtype=bool)
        is_unknown = ((positions < 0) & ~is_censored)[column.values]
        if is_unknown.any():
            unknown = column.levels[np.unique(column.values[is_unknown])]
            known = [name for name in [censored, *self.names] if name not in (None, INITIAL)]
            raise DataError(
                f"{label!r} has the value {few(unknown)} in {row_labels(index, is_unknown)}, "
                f"which the fit never saw. Code it as in the fit: {few(known, 12)}."
            )
        return np.where(is_censored, -1, positions)[column.values]


def cause_code(states: States, cause: Hashable) -> int:
    code = find_levels(states.names[1:], pd.Index([cause], tupleize_cols=False), by_text=True)[0]
    if code < 0:
        raise ValueError(f"cause must be one of {few(states.names[1:], 12)}; got {cause!r}.")
    return int(code) + 1


def _state_names(label: str, counts: LevelCounts) -> pd.Index:
    """The values in use, in order. A missing value turns codes into floats; this undoes that."""
    names = counts.final_levels(label, keep_unused=False)
    advice = "Note the order: Surv(time, cause) or Surv(start, stop, cause)."
    if names.dtype.kind == "f":
        if np.any(np.asarray(names) % 1):
            raise DataError(
                f"{label!r} must hold a few codes or names of states, and has the values "
                f"{few(names)}. {advice}"
            )
        names = names.astype(np.int64)
    check_size(
        "states",
        len(names),
        f"Causes or states in {label!r}",
        f"It must hold a few codes or names of states, and has the values {few(names)}. {advice}",
    )
    return names


def _censored_label(
    outcome: Expression, in_use: pd.Index, censored: Hashable, summary: DataSummary
) -> Hashable:
    """The value in use that means no event, as the data spell it; None if there is none."""
    position = -1
    if censored is not None and not _is_blank(censored):
        position = find_levels(in_use, pd.Index([censored]), by_text=True)[0]
    n_blank = max(summary.missing_counts[name] for name in [*outcome.columns, outcome.label])
    if n_blank:
        _report_blanks(outcome.label, n_blank, censored, has_censorings=position >= 0)
    if position >= 0:
        return in_use[position]
    if censored is not None and not n_blank and censored not in summary.outcomes_anywhere:
        remedy = "censored=None if every row ends in an event"
        report_absent_censored(outcome.label, in_use.tolist(), censored, remedy)
    return None


def _is_blank(label: Hashable) -> bool:
    return label is pd.NA or (isinstance(label, float) and np.isnan(label))


def _report_blanks(label: str, n_blank: int, censored: Hashable, has_censorings: bool) -> None:
    filler = 0 if censored is None or _is_blank(censored) else censored
    remedy = (
        f"If a blank means no event, fill it with .fillna({filler!r}), and pass "
        f"censored={filler!r}."
    )
    if _is_blank(censored):
        raise DataError(f"censored={censored!r}: a blank in {label!r} is missing. {remedy}")
    consequence = "No row in use is censored."
    if has_censorings:
        consequence = (
            "If their events were of unknown cause, the incidences are now too low; give them a "
            "cause of their own."
        )
    warn(
        f"{label!r} is blank in {count(n_blank, 'row')}, dropped as missing. {consequence} "
        f"{remedy}",
        DataWarning,
    )


def _check_one_spelling(origins: list[Hashable], outcomes: list[Hashable]) -> None:
    """Text that differs in case or spaces within one column was reported when it was read."""
    for first, second in combinations(dict.fromkeys([*origins, *outcomes]), 2):
        if not other_spellings(first, [second]):
            continue
        problem = f"The states {first!r} and {second!r} seem to be one state in two spellings"
        if not (isinstance(first, str) and isinstance(second, str)):
            raise DataError(f"{problem}. Convert the columns of states to one dtype.")
        if not any(first in column and second in column for column in (origins, outcomes)):
            warn(f"{problem}, and are kept apart. If they are one, spell them alike.", DataWarning)
