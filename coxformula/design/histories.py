"""Each subject's way through the states: where its rows start, and whether they fit together."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from coxformula.common.messages import few, warn
from coxformula.common.messages import rows as row_labels
from coxformula.common.types import Array
from coxformula.design.plan import HistoryRules, Plan
from coxformula.design.rows import MISSING, Rows
from coxformula.design.states import States
from coxformula.exceptions import DataError, FormulaError, InferenceWarning
from coxformula.formula.expression import Expression
from coxformula.frames.levels import find_levels
from coxformula.frames.table import Table
from coxformula.risksets.continuation import Junctions
from coxformula.risksets.sample import Sample

_UNKNOWN_STATE = np.iinfo(np.intp).max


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
    histories = sample.histories(plan.time_tol)
    earlier, later = histories.pairs
    subject = plan.roles["id"]
    names = rows.columns[subject].as_category()
    reached = np.where(sample.event, sample.to_state, sample.from_state)[earlier]
    # Rows that were not given as histories may well have gaps.
    is_whole = np.full(len(later), not plan.infers_subjects)
    if rows.dropped:
        # A row that was dropped leaves a gap, which is no fault of the history.
        is_whole &= ~_has_lost_a_row(subject, rows)[later]
    is_absorbing = _absorbing(plan.histories, states, sample, earlier, later)
    faults = {
        "a row after an absorbing state": sample.event[earlier] & is_absorbing[reached],
        "a gap": (histories.gaps > 0) & is_whole,
        "a jump of state": (sample.from_state[later] != reached) & is_whole,
    }
    if_not_absorbing = "If the state can be left, list those that cannot as absorbing=."
    if plan.histories.absorbing == "all":
        if_not_absorbing = "If follow-up goes on after an event, fit a MultiStateModel."
    remedies = [
        f"Drop those rows. {if_not_absorbing}",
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


def _has_lost_a_row(subject: Expression, rows: Rows) -> Array:
    """For each row in use: whether another row of its subject was dropped."""
    given = subject.evaluate(rows.source, "apply").as_category()
    in_use = rows.columns[subject].as_category()
    n_given = np.bincount(given.known().values, minlength=len(given.levels))
    n_in_use = np.bincount(in_use.values, minlength=len(in_use.levels))
    has_lost = n_given[find_levels(given.levels, in_use.levels)] > n_in_use
    return has_lost[in_use.values]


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
    # A state still counts as absorbing if a few rows follow it; the caller reports those rows.
    seldom_goes_on = went_on <= entered / 10
    mostly_ends = went_on < entered / 2
    is_never_left = left == 0
    return np.where(is_never_left, mostly_ends, seldom_goes_on)


def follow_through_dropped_rows(plan: Plan, states: States, sample: Sample, rows: Rows) -> None:
    """Correct the state in which each row starts, where no column names it.

    A row that is not in use, for a missing covariate or by a subset, still moves its subject on.
    A state that only such rows enter is added to ``states``.
    """
    assert plan.histories is not None
    is_inferred = "id" in plan.roles and "start" in plan.roles and "state" not in plan.roles
    if not is_inferred or plan.histories.absorbing == "all" or sample.positions is None:
        return
    try:
        names, from_state = _states_of_rows_in_use(plan, states, sample, rows.source.at(None))
    except (DataError, FormulaError):  # the subset may be there to leave out just such rows
        names, from_state = _states_of_rows_in_use(plan, states, sample, rows.source)
    is_unknown = from_state == _UNKNOWN_STATE
    if is_unknown.any():
        raise DataError(
            f"The state at the start of {row_labels(sample.index, is_unknown)} is not known: an "
            f"earlier row of that {plan.roles['id'].label!r} has a missing time or state. Name "
            "the states with state=, or leave those subjects out."
        )
    kept = np.union1d(np.arange(len(states.names)), from_state)
    states.names = pd.Index([names[code] for code in kept], dtype=object, name="state")
    sample.from_state = np.searchsorted(kept, from_state)


def _states_of_rows_in_use(
    plan: Plan, states: States, sample: Sample, table: Table
) -> tuple[list[Hashable], Array]:
    """Follow the subjects through all rows of the table that have their times.

    Returns the names of the states, with any further ones last, and a code for each row in use.
    """
    assert plan.histories is not None
    roles = {role: plan.roles[role] for role in ("id", "start", "stop")}
    timed = Rows.for_fit(Plan(None, "", roles, time_tol=plan.time_tol), table, "apply")
    subject = timed.columns[roles["id"]].as_category()
    outcome = plan.roles["outcome"].evaluate(timed.table, "apply").as_category()
    state_of_level = find_levels(states.names, outcome.levels)
    is_further = state_of_level < 0
    names = [*states.names, *outcome.levels[is_further].tolist()]
    state_of_level[is_further] = np.arange(len(states.names), len(names))
    censored = find_levels(outcome.levels, pd.Index([plan.histories.censored]), by_text=True)
    state_of_level[censored[censored >= 0]] = -1
    to_state = np.append(state_of_level, _UNKNOWN_STATE)[outcome.values]
    start, stop = timed.numbers["start"], timed.numbers["stop"]
    whole = Sample(
        stop,
        to_state >= 0,
        np.zeros((len(stop), 0)),
        start,
        subjects=subject.values,
        to_state=to_state,
    )
    histories = whole.histories(plan.time_tol)
    if np.any(histories.gaps < 0):
        raise DataError(f"The rows of one {roles['id'].label!r} overlap in time. Correct them.")
    from_state = current_states(whole, plan.time_tol)

    # After a row with a missing time, a late start may follow any move.
    if timed.dropped[MISSING]:
        has_lost_a_row = _has_lost_a_row(roles["id"], timed)
        follows_at_once = np.zeros(len(whole), dtype=bool)
        follows_at_once[histories.pairs[1]] = histories.gaps == 0
        from_state[has_lost_a_row & ~follows_at_once & (start > start.min())] = _UNKNOWN_STATE

    positions = timed.table.positions
    by_position = np.empty(len(table.whole_index), dtype=np.intp)
    by_position[slice(None) if positions is None else positions] = from_state
    return names, by_position[sample.positions]


def clock_of(plan: Plan, sample: Sample) -> str:
    """Whether time "runs on" through the states, or "resets" or "may reset" at each move.

    Where it resets, the stays in a state start at the origin, and not when it is entered.
    """
    if "state" not in plan.roles or "id" in plan.roles:  # a subject's rows cannot overlap
        return "runs on"
    assert sample.from_state is not None and sample.to_state is not None
    timed = sample if sample.start is not None else replace(sample, start=np.zeros(len(sample)))
    junctions = Junctions(timed, None, plan.time_tol)
    within_states = Junctions(timed, sample.from_state, plan.time_tol)
    continues_a_stay = within_states.paired(~sample.event).continues
    clock = "runs on"
    for state in np.unique(sample.from_state):
        enters = (sample.to_state == state) & (sample.from_state != state)
        opens_a_stay = (sample.from_state == state) & ~continues_a_stay
        from_origin = opens_a_stay & (junctions.start == 0)
        n_entries = np.count_nonzero(enters)
        n_from_origin = np.count_nonzero(from_origin)
        n_followed_on = junctions.count(enters, opens_a_stay)
        if n_followed_on >= n_entries / 2 or n_from_origin < n_entries / 2:
            continue
        # It is certain if each entry has its stay: one for one, or within clusters so many that
        # they hold at most three entries each, as subjects do and hospitals do not.
        small_clusters = [codes for codes in sample.clusters if _n_groups(codes) > n_entries / 3]
        is_linked = any(
            np.isin(codes[from_origin], codes[enters]).mean() > 0.5 for codes in small_clusters
        )
        if is_linked or n_from_origin == n_entries:
            return "resets"
        clock = "may reset"
    return clock


def _n_groups(codes: Array) -> int:
    return int(codes.max()) + 1


def check_clock_runs_on(clock: str) -> None:
    """State probabilities chain the transitions at one time, as in a Markov process."""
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
