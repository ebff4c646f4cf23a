"""The Aalen-Johansen estimator, as the user meets it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from coxformula.common.messages import as_list, show
from coxformula.common.types import Data, Values
from coxformula.curves.counted import warn_of_flat_curves
from coxformula.curves.states import StateCurves
from coxformula.design.groups import read_groups
from coxformula.design.histories import check_clock_runs_on
from coxformula.design.plan import HistoryRules, Request
from coxformula.design.states import MARKOV_NOTE
from coxformula.design.subjects import Subjects
from coxformula.multistate.aalen_johansen import AalenJohansen, AalenJohansenInParts
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL

_MOST_FINAL_STATES = 8  # that share one set of matrices


def aalen_johansen(
    formula: str,
    data: Data,
    censored: Hashable = 0,
    id: Values = None,
    state: Values = None,
    weights: Values = None,
    *,
    absorbing: Sequence[Hashable] | None = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> StateCurves:
    """The probability of each state over time; with competing risks, the cumulative incidences.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, cause) ~ arm"`` or ``"Surv(start, stop, to) ~ 1"``. The event is a
        column of codes or text. ``cluster(g)`` clusters the errors.
    data : DataFrame
    censored : label or None, default 0
        The value that is no event; None if every row ends in one.
    id : str or array_like, optional
        The subject of each row. Its history is checked, and the errors are clustered by it.
    state : str or array_like, optional
        The state in which each row starts. By default the one that its subject last entered, or
        "initial".
    weights : str or array_like, optional
        As in R, the errors take them as sampling weights, even if they are whole numbers.
    absorbing : list, optional
        The states that no one can leave. By default those at which nearly all histories end.
    subset, missing, time_tol : optional
        As in `CoxPHModel.from_formula`.

    Returns
    -------
    StateCurves
        One for each group. It starts from the states of those at risk at its first event.

    Notes
    -----
    With several starting states the estimate assumes a Markov process. Time must run on through
    all states, and a clock that resets at each move is refused.
    """
    rules = HistoryRules(censored, as_list(absorbing))
    request = Request(
        {"weights": weights, "id": id, "state": state}, subset, missing, time_tol, histories=rules
    )
    grouped = read_groups(formula, data, request, is_test=False)
    design, sample = grouped.design, grouped.sample
    notes = design.notes()
    assert design.states is not None and sample.from_state is not None
    check_clock_runs_on(design.clock)
    subjects = Subjects.of(design.plan, sample)
    sample.subjects = subjects.codes
    if "state" in design.plan.roles:
        if not sample.clusters:
            subjects.ask_for_id("the counts and standard errors treat them as independent")
    else:
        subjects.ask_for_id("every row starts in the initial state, whatever came before it")
    occupied = np.flatnonzero(np.bincount(sample.from_state))
    if len(occupied) > 1:
        notes.append(MARKOV_NOTE)
    if not sample.clusters and sample.subjects is not None and sample.start is not None:
        sample.clusters = [sample.subjects]
    elif sample.clusters:
        notes.append(grouped.robust_note())
    sample = replace(
        sample, strata=grouped.groups, n_strata=len(grouped.labels), index=None, positions=None
    )
    if design.first_entry > 0:
        notes.append(f"Time in a state counts from {show(design.first_entry)}, the earliest entry.")
    parts = grouped.labels, design.states.names, sample, design.plan.time_tol, notes
    curves: AalenJohansen | AalenJohansenInParts
    if len(design.states.names) - len(occupied) > _MOST_FINAL_STATES:
        curves = AalenJohansenInParts(*parts)
        overall = curves.merged
    else:
        curves = overall = AalenJohansen(*parts)
    has_curve_without_event = np.any(np.diff(overall.openings) == 1)
    if has_curve_without_event or (sample.start is not None and len(occupied) == 1):
        warn_of_flat_curves(overall.risk_counts(), grouped.labels, can_condition=False)
    if sample.start is not None and len(occupied) > 1:
        overall.warn_of_decisive_rows()
    return StateCurves(curves)
