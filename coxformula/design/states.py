"""The causes or states of a multi-state outcome: their names, and each row's code."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import count, format_values, warn
from coxformula.common.messages import rows as row_labels
from coxformula.common.types import Array
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.options import StateOptions
from coxformula.design.summary import DataSummary
from coxformula.exceptions import DataError, DataWarning
from coxformula.formula.expression import Expression
from coxformula.frames.column import Column
from coxformula.frames.labels import other_spellings, report_absent_censored
from coxformula.frames.levels import LevelCounts, find_levels
from coxformula.storage import storable

INITIAL = "initial"  # the state before any event, where the data name none
MARKOV_NOTE = (
    "The probabilities assume a Markov process: a transition hazard depends on no earlier state or "
    "time."
)


@storable("states")
@dataclass(eq=False)
class States:
    """The states of a multi-state model. Under competing risks, each cause is a state.

    Attributes
    ----------
    names : Index, shape (n_states,)
        The states in the order of their codes. Those in which rows start come first.
    censored : hashable
        The value that marks a censoring, as the data spell it. None if no row is censored.
    n_events : int
        The number of rows that end in a transition.
    """

    names: pd.Index
    censored: Hashable
    n_events: int

    @classmethod
    def learn(
        cls, formula: BoundFormula, state_options: StateOptions, summary: DataSummary
    ) -> States:
        """Find the states among the values of the outcome, and of ``state=`` if it was passed."""
        outcome = formula.roles["outcome"]
        outcome_counts = summary.levels["outcome="]
        outcomes = _state_names(outcome.label, outcome_counts)

        named_origins = []
        if "state" in formula.roles:
            state_label = formula.roles["state"].label
            named_origins = _state_names(state_label, summary.levels["state="]).tolist()

        censored = _censored_label(outcome, outcomes, state_options.censored, summary)
        destinations = [name for name in outcomes.tolist() if name != censored]
        if state_options.absorbing == "all" and INITIAL in destinations:
            raise DataError(
                f"A cause in {outcome.label!r} is called {INITIAL!r}, as is the state before any "
                "event. Rename it, or pass it as censored= if it means no event."
            )
        _check_one_spelling(named_origins, outcomes.tolist())

        origins = named_origins if "state" in formula.roles else [INITIAL]
        names = list(dict.fromkeys([*origins, *destinations]))
        is_censoring = np.array([level == censored for level in outcome_counts.column.levels])
        return cls(
            names=pd.Index(names, dtype=object, name="state"),
            censored=censored,
            n_events=int(outcome_counts.counts[~is_censoring].sum()),
        )

    def code(self, name: Hashable) -> int:
        """The code of a state that the user named."""
        code = _position_of(name, self.names)
        if code < 0:
            raise ValueError(
                f"There is no state {name!r}. The states are {format_values(self.names, 12)}."
            )
        return code

    def codes(self, column: Column, label: str, censored: Hashable, index: pd.Index) -> Array:
        """Each row's state as a code, shape (n_rows,); -1 where its value is ``censored``."""
        column = column.as_category()
        state_of_level = find_levels(self.names, column.levels)
        is_censoring = np.array([level == censored for level in column.levels], dtype=bool)

        is_unknown_level = (state_of_level < 0) & ~is_censoring
        is_unknown = is_unknown_level[column.values]
        if is_unknown.any():
            unknown_values = column.levels[np.unique(column.values[is_unknown])]
            valid_values = [name for name in [censored, *self.names] if name not in (None, INITIAL)]
            raise DataError(
                f"{label!r} has the value {format_values(unknown_values)} in "
                f"{row_labels(index, is_unknown)}, which the fit never saw. Code it as in the "
                f"fit: {format_values(valid_values, 12)}."
            )

        code_of_level = np.where(is_censoring, -1, state_of_level)
        return code_of_level[column.values]


def cause_code(states: States, cause: Hashable) -> int:
    """The state code of a competing cause that the user named. The initial state has code 0."""
    causes = states.names[1:]
    position = _position_of(cause, causes)
    if position < 0:
        raise ValueError(f"cause must be one of {format_values(causes, 12)}; got {cause!r}.")
    return position + 1


def _position_of(name: Hashable, names: pd.Index) -> int:
    """The position of one name among some, or -1. The number 1 matches the text "1"."""
    return int(find_levels(names, pd.Index([name], tupleize_cols=False), by_text=True)[0])


def _state_names(label: str, counts: LevelCounts) -> pd.Index:
    """The values that a column of states has in the rows in use, in order."""
    names = counts.final_levels(label, keep_unused=False)
    advice = "Note the order: Surv(time, cause) or Surv(start, stop, cause)."

    if names.dtype.kind == "f":
        has_fractions = np.any(np.asarray(names) % 1 != 0)
        if has_fractions:
            raise DataError(
                f"{label!r} must hold a few codes or names of states, and has the values "
                f"{format_values(names)}. {advice}"
            )
        names = names.astype(np.int64)  # a missing value turns a column of codes into floats

    check_size(
        "states",
        len(names),
        f"Causes or states in {label!r}",
        f"It must hold a few codes or names of states, and has the values {format_values(names)}. "
        f"{advice}",
    )
    return names


def _censored_label(
    outcome: Expression, values_in_use: pd.Index, censored: Hashable, summary: DataSummary
) -> Hashable:
    """The value in use that matches the user's ``censored``, or None if no row has it."""
    position = -1
    if censored is not None and not _is_blank(censored):
        position = find_levels(values_in_use, pd.Index([censored]), by_text=True)[0]
    has_censorings = position >= 0

    n_blank = max(summary.missing_counts[name] for name in [*outcome.columns, outcome.label])
    if n_blank > 0:
        _report_blanks(outcome.label, n_blank, censored, has_censorings)

    if has_censorings:
        return values_in_use[position]

    # A value that not even a dropped row has may be the wrong one.
    if censored is not None and n_blank == 0 and censored not in summary.outcomes_anywhere:
        remedy = "censored=None if every row ends in an event"
        report_absent_censored(outcome.label, values_in_use.tolist(), censored, remedy)
    return None


def _is_blank(value: Hashable) -> bool:
    return value is pd.NA or (isinstance(value, float) and np.isnan(value))


def _report_blanks(label: str, n_blank: int, censored: Hashable, has_censorings: bool) -> None:
    """Report the rows that were dropped for a missing outcome, which may have meant no event."""
    filler = 0 if censored is None or _is_blank(censored) else censored
    remedy = (
        f"If a blank means no event, fill it with .fillna({filler!r}), and pass "
        f"censored={filler!r}."
    )
    if _is_blank(censored):
        raise DataError(f"censored={censored!r}: a blank in {label!r} is missing. {remedy}")

    if has_censorings:
        consequence = (
            "If their events were of unknown cause, the cumulative incidences are now too low; "
            "give them a cause of their own."
        )
    else:
        consequence = "No row in use is censored."
    warn(
        f"{label!r} is blank in {count(n_blank, 'row')}, dropped as missing. {consequence} "
        f"{remedy}",
        DataWarning,
    )


def _check_one_spelling(origins: list[Hashable], outcomes: list[Hashable]) -> None:
    """Report two states that seem to be one, such as 1 and "1", or "Ill" and "ill"."""
    names = dict.fromkeys([*origins, *outcomes])
    for first, second in combinations(names, 2):
        if not other_spellings(first, [second]):
            continue

        problem = f"The states {first!r} and {second!r} seem to be one state in two spellings"
        if not (isinstance(first, str) and isinstance(second, str)):
            raise DataError(f"{problem}. Convert the columns of states to one dtype.")

        # Two spellings within one column were reported when it was read.
        share_a_column = any(first in column and second in column for column in (origins, outcomes))
        if not share_a_column:
            warn(f"{problem}, and are kept apart. If they are one, spell them alike.", DataWarning)
