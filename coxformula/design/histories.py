"""Multi-state histories: the state in which each row starts, and checks that the rows fit together.

A subject's history is its rows in order of time. States are codes into ``States.names``, and a
row's ``to_state`` is -1 if it is censored.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values, warn
from coxformula.common.messages import rows as row_labels
from coxformula.common.types import Array
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.options import StateOptions
from coxformula.design.rows import MISSING, EvaluatedRows
from coxformula.design.states import States
from coxformula.exceptions import DataError, FormulaError, InferenceWarning
from coxformula.formula.expression import Expression
from coxformula.frames.column import Column
from coxformula.frames.levels import find_levels
from coxformula.frames.table import Table
from coxformula.risksets.continuation import Junctions
from coxformula.risksets.sample import Sample

_UNKNOWN_STATE = np.iinfo(np.intp).max  # the code of a state that a missing value hides


def current_states(sample: Sample, time_tol: float) -> Array:
    """The state in which each row starts, for data that name none; shape (n_rows,).

    It is the state that the subject last entered, or the initial state, 0.
    """
    assert sample.to_state is not None
    from_state = np.zeros(len(sample), dtype=np.intp)
    if sample.subjects is None:
        return from_state

    histories = sample.histories(time_tol)
    earlier, later = histories.pairs
    from_state[later] = sample.to_state[earlier]

    # That leaves -1 after a censored row, where the last known state is carried forward.
    in_time_order = from_state[histories.order]
    last_known = np.maximum.accumulate(np.where(in_time_order >= 0, np.arange(len(sample)), 0))
    from_state[histories.order] = in_time_order[last_known]
    return from_state


def follow_through_dropped_rows(
    formula: BoundFormula, states: States, sample: Sample, rows: EvaluatedRows
) -> tuple[States, Sample]:
    """The states and the sample, corrected for transitions in rows that are not in use.

    A row that was dropped, for a missing covariate or by a subset, still moves its subject on.
    That matters where no column names the state in which each row starts. A state that only such
    rows enter is added to the states, if a row in use starts in it.
    """
    assert formula.state_options is not None
    infers_states = (
        "id" in formula.roles and "start" in formula.roles and "state" not in formula.roles
    )
    is_competing_risks = formula.state_options.absorbing == "all"
    uses_all_rows = sample.positions is None
    if not infers_states or is_competing_risks or uses_all_rows:
        return states, sample

    whole_frame = rows.source.at(positions=None)
    try:
        names, from_state = _states_of_rows_in_use(formula, states, sample, whole_frame)
    except (DataError, FormulaError):  # the subset may be there to leave out just such rows
        names, from_state = _states_of_rows_in_use(formula, states, sample, rows.source)

    is_unknown = from_state == _UNKNOWN_STATE
    if is_unknown.any():
        raise DataError(
            f"The state at the start of {row_labels(sample.index, is_unknown)} is not known: an "
            f"earlier row of that {formula.roles['id'].label!r} has a missing time or state. Name "
            "the states with state=, or leave those subjects out."
        )

    # The states that were known keep their codes. The further ones in use are numbered on.
    codes_in_use = np.union1d(np.arange(len(states.names)), from_state)
    names_in_use = pd.Index([names[code] for code in codes_in_use], dtype=object, name="state")
    from_state = np.searchsorted(codes_in_use, from_state)
    return replace(states, names=names_in_use), replace(sample, from_state=from_state)


def _states_of_rows_in_use(
    formula: BoundFormula, states: States, sample: Sample, table: Table
) -> tuple[list[Hashable], Array]:
    """Follow the subjects through all rows of a table that have their times.

    Returns the names of the states, with any further ones last, and the code of the state in which
    each row of ``sample`` starts.
    """
    assert formula.state_options is not None
    subject = formula.roles["id"]
    time_roles = {role: formula.roles[role] for role in ("id", "start", "stop")}
    formula_of_times = BoundFormula(
        text=None, response_label="", roles=time_roles, time_tol=formula.time_tol
    )
    timed_rows = EvaluatedRows.for_fit(formula_of_times, table, "apply")
    start = timed_rows.numbers["start"]
    stop = timed_rows.numbers["stop"]

    subjects = timed_rows.columns[subject].as_category().values
    outcome = formula.roles["outcome"].evaluate(timed_rows.table, "apply").as_category()
    names, to_state = _code_outcomes(outcome, states, formula.state_options.censored)
    timed_sample = Sample(
        stop=stop,
        event=to_state >= 0,
        exog=np.zeros((len(stop), 0)),
        start=start,
        subjects=subjects,
        to_state=to_state,
    )

    histories = timed_sample.histories(formula.time_tol)
    if np.any(histories.gaps < 0):
        raise DataError(f"The rows of one {subject.label!r} overlap in time. Correct them.")
    from_state = current_states(timed_sample, formula.time_tol)

    # A row with a missing time may hold any transition. So the state of its subject is unknown
    # in every row that neither starts at the origin nor continues another without a gap.
    if timed_rows.dropped[MISSING]:
        _, later = histories.pairs
        continues_a_row = np.zeros(len(timed_sample), dtype=bool)
        continues_a_row[later] = histories.gaps == 0
        follows_a_gap = ~continues_a_row & (start > start.min())
        from_state[_has_lost_a_row(subject, timed_rows) & follows_a_gap] = _UNKNOWN_STATE

    # The two sets of rows are matched by their positions in the user's frame.
    if timed_rows.table.positions is None:
        return names, from_state[sample.positions]
    state_by_position = np.empty(len(table.frame_index), dtype=np.intp)
    state_by_position[timed_rows.table.positions] = from_state
    return names, state_by_position[sample.positions]


def _code_outcomes(
    outcome: Column, states: States, censored: Hashable
) -> tuple[list[Hashable], Array]:
    """The names of the states, extended by any new outcomes, and the state that each row enters."""
    state_of_level = find_levels(states.names, outcome.levels)
    is_new = state_of_level < 0
    names = [*states.names, *outcome.levels[is_new].tolist()]
    state_of_level[is_new] = np.arange(len(states.names), len(names))

    censored_level = find_levels(outcome.levels, pd.Index([censored]), by_text=True)[0]
    if censored_level >= 0:
        state_of_level[censored_level] = -1

    # A missing outcome has the level -1, which picks the code that is appended here.
    to_state = np.append(state_of_level, _UNKNOWN_STATE)[outcome.values]
    return names, to_state


def _has_lost_a_row(subject: Expression, rows: EvaluatedRows) -> Array:
    """Whether another row of its subject was dropped, for each row in use; shape (n_rows,)."""
    all_subjects = subject.evaluate(rows.source, "apply").as_category()
    subjects_in_use = rows.columns[subject].as_category()
    n_rows_before = np.bincount(
        all_subjects.without_missing().values, minlength=len(all_subjects.levels)
    )
    n_rows_in_use = np.bincount(subjects_in_use.values, minlength=len(subjects_in_use.levels))

    position_among_all = find_levels(all_subjects.levels, subjects_in_use.levels)
    subject_lost_a_row = n_rows_before[position_among_all] > n_rows_in_use
    return subject_lost_a_row[subjects_in_use.values]


def check_histories(
    formula: BoundFormula, states: States, sample: Sample, rows: EvaluatedRows
) -> None:
    """Refuse a history that goes on after an absorbing state, has a gap, or jumps between states.

    Rows that overlap were refused when the subjects were counted.
    """
    if sample.subjects is None or formula.state_options is None:
        return
    assert sample.from_state is not None and sample.to_state is not None
    subject = formula.roles["id"]

    # The arrays below have one entry for each pair of consecutive rows of a subject.
    histories = sample.histories(formula.time_tol)
    earlier, later = histories.pairs
    state_reached = np.where(sample.event, sample.to_state, sample.from_state)[earlier]

    # A gap is no fault if the subjects were only inferred, or if a row was dropped.
    must_be_unbroken = np.full(len(later), not formula.id_is_inferred)
    if rows.dropped:
        must_be_unbroken &= ~_has_lost_a_row(subject, rows)[later]

    def refuse(is_faulty: Array, fault: str, remedy: str) -> None:
        if not is_faulty.any():
            return
        faulty_rows = later[is_faulty]
        subjects = rows.columns[subject].as_category()
        identifiers = subjects.levels[np.unique(subjects.values[faulty_rows])]
        raise DataError(
            f"The history of {subject.label!r} {format_values(identifiers)} has {fault}, at "
            f"{row_labels(sample.index, faulty_rows)}. {remedy}"
        )

    is_absorbing = _absorbing_states(formula.state_options, states, sample, earlier)
    if formula.state_options.absorbing == "all":
        alternative = "If follow-up goes on after an event, fit a MultiStateModel."
    else:
        alternative = "If the state can be left, list those that cannot as absorbing=."
    refuse(
        sample.event[earlier] & is_absorbing[state_reached],
        fault="a row after an absorbing state",
        remedy=f"Drop those rows. {alternative}",
    )
    refuse(
        must_be_unbroken & (histories.gaps > 0),
        fault="a gap",
        remedy="Each row must start where the one before it stops.",
    )
    refuse(
        must_be_unbroken & (sample.from_state[later] != state_reached),
        fault="a jump of state",
        remedy="Each row must start in the state that the one before it reached.",
    )


def _absorbing_states(
    state_options: StateOptions, states: States, sample: Sample, continued_rows: Array
) -> Array:
    """Whether each state is absorbing, shape (n_states,).

    Unless the user lists them, they are the states at which histories end, with few exceptions.
    ``continued_rows`` has the positions of the rows that another row of their subject follows.
    """
    assert sample.from_state is not None and sample.to_state is not None
    n_states = len(states.names)
    if state_options.absorbing == "all":
        return np.ones(n_states, dtype=bool)
    if state_options.absorbing is not None:
        listed_codes = [states.code(name) for name in state_options.absorbing]
        return np.isin(np.arange(n_states), listed_codes)

    continued_events = continued_rows[sample.event[continued_rows]]
    n_entries = np.bincount(sample.to_state[sample.event], minlength=n_states)
    n_continued = np.bincount(sample.to_state[continued_events], minlength=n_states)
    n_exits = np.bincount(sample.from_state[sample.event], minlength=n_states)

    # A state still counts as absorbing if a few rows follow it; the caller reports those rows.
    # More of them are allowed if no transition ever leaves the state.
    is_seldom_continued = n_continued <= n_entries / 10
    is_mostly_final = n_continued < n_entries / 2
    return np.where(n_exits == 0, is_mostly_final, is_seldom_continued)


def infer_clock(formula: BoundFormula, sample: Sample) -> str:
    """Whether time "runs on" through the states, or "resets" or "may reset" at each transition.

    These are the clock-forward and clock-reset scales of Putter, Fiocco and Geskus (2007). Where
    the clock resets, the stays in a state start at time 0, and not when the state is entered.
    """
    if "state" not in formula.roles or "id" in formula.roles:  # a subject's rows cannot overlap
        return "runs on"
    assert sample.from_state is not None and sample.to_state is not None

    with_start = sample
    if sample.start is None:
        with_start = replace(sample, start=np.zeros(len(sample)))
    junctions = Junctions(with_start, groups=None, time_tol=formula.time_tol)
    within_states = Junctions(with_start, groups=sample.from_state, time_tol=formula.time_tol)
    continues_a_stay = within_states.paired(~sample.event).is_continuation

    clock = "runs on"
    for state in np.unique(sample.from_state):
        enters = (sample.to_state == state) & (sample.from_state != state)
        opens_a_stay = (sample.from_state == state) & ~continues_a_stay
        opens_at_origin = opens_a_stay & (junctions.start == 0)

        n_entries = np.count_nonzero(enters)
        n_stays_from_origin = np.count_nonzero(opens_at_origin)
        n_stays_from_entry = junctions.count(enters, opens_a_stay)
        if n_stays_from_entry >= n_entries / 2 or n_stays_from_origin < n_entries / 2:
            continue

        # The reset is certain if each entry has its stay: one for one, or in the same cluster.
        if n_stays_from_origin == n_entries or _share_clusters(sample, enters, opens_at_origin):
            return "resets"
        clock = "may reset"
    return clock


def _share_clusters(sample: Sample, enters: Array, opens_at_origin: Array) -> bool:
    """Whether most stays from time 0 are in a small cluster that also has an entry to the state.

    Clusters are small if there are fewer than three entries for each, as holds for subjects and
    not for hospitals. Both masks have the shape (n_rows,).
    """
    n_entries = np.count_nonzero(enters)
    for clusters in sample.clusters:
        n_clusters = int(clusters.max()) + 1
        if n_clusters > n_entries / 3:
            has_an_entry = np.isin(clusters[opens_at_origin], clusters[enters])
            if has_an_entry.mean() > 0.5:
                return True
    return False


def check_clock_runs_on(clock: str) -> None:
    """Refuse state probabilities if the clock resets, and warn if it may. See ``infer_clock``."""
    reason = (
        "State probabilities assume a Markov process, in which one clock runs on through all "
        "states. Give each row its start and stop on that clock, and name the subjects with id=."
    )
    if clock == "resets":
        raise DataError(f"Here the clock resets: each stay in a state starts at time 0. {reason}")
    if clock == "may reset":
        warn(
            "The stays in a state start at time 0, and not when it is entered, as if the clock "
            f"were reset. {reason}",
            InferenceWarning,
        )
