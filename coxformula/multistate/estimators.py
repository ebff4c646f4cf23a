"""The public function ``aalen_johansen``, which reads the formula and checks the histories.

The estimate is in ``product_integral``, and its standard errors are in ``state_influence``.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from coxformula.common.messages import as_list, format_value
from coxformula.common.types import Data, Values
from coxformula.curves.counted import warn_of_degenerate_curves
from coxformula.curves.states import StateCurves
from coxformula.design.design import Design
from coxformula.design.groups import GroupedSample, read_groups
from coxformula.design.histories import check_clock_runs_on
from coxformula.design.options import DataOptions, StateOptions
from coxformula.design.states import MARKOV_NOTE
from coxformula.design.subjects import Subjects
from coxformula.design.survey import SurveyDesign
from coxformula.multistate.aalen_johansen import AalenJohansen, AalenJohansenInParts
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL

# With more states in which no row starts, the estimate is made for a few of them at a time.
_MOST_FINAL_STATES = 8


def aalen_johansen(
    formula: str,
    data: Data,
    censored: Hashable = 0,
    id: Values = None,
    state: Values = None,
    weights: Values = None,
    *,
    absorbing: Sequence[Hashable] | None = None,
    weight_type: str | None = None,
    survey: SurveyDesign | None = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> StateCurves:
    """The probability of each state over time; with competing risks, the cumulative incidences.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, cause) ~ arm"`` or ``"Surv(start, stop, to) ~ 1"``. The event is a
        column of codes or text. ``cluster(g)`` gives clustered standard errors.
    data : DataFrame
    censored : label or None, default 0
        The value that is no event; None if every row ends in one.
    id : str or array_like, optional
        The subject of each row. Its history is checked, and the standard errors are clustered by
        it.
    state : str or array_like, optional
        The state in which each row starts. By default the one that its subject last entered, or
        "initial".
    weights : str or array_like, optional
    weight_type : {"frequency", "sampling"}, optional
        As in R, the default is "sampling", even for whole numbers.
    absorbing : list, optional
        The states that no one can leave. By default those at which nearly all histories end.
    survey, subset, missing, time_tol : optional
        As in `CoxPHModel.from_formula`.

    Returns
    -------
    StateCurves
        One for each group. It starts from the states of those at risk at its first event.

    Notes
    -----
    The estimate is that of Aalen and Johansen (1978), with the standard errors of the infinitesimal
    jackknife. With several starting states it assumes a Markov process. Time must run on through
    all states, and a clock that resets at each move is refused.
    """
    data_options = DataOptions(
        {"weights": weights, "id": id, "state": state},
        subset=subset,
        missing=missing,
        time_tol=time_tol,
        weight_type=weight_type,
        survey=survey,
        state_options=StateOptions(censored, as_list(absorbing)),
    )
    grouped = read_groups(formula, data, data_options, is_test=False)
    design = grouped.design
    check_clock_runs_on(design.clock)
    grouped = replace(grouped, sample=_with_subjects(grouped), is_always_robust=True)
    sampling = grouped.sampling_design()
    assert sampling is not None
    sample = replace(
        grouped.sample.without_labels_and_design(),
        strata=grouped.groups,
        n_strata=len(grouped.labels),
    )

    assert design.states is not None and sample.from_state is not None
    states = design.states.names
    n_origin_states = int(np.count_nonzero(np.bincount(sample.from_state)))
    notes = [*grouped.notes(sampling), *_notes(design, n_origin_states)]
    time_tol = design.formula.time_tol

    curves: AalenJohansen | AalenJohansenInParts
    if len(states) - n_origin_states > _MOST_FINAL_STATES:
        curves = AalenJohansenInParts(grouped.labels, states, sample, time_tol, notes, sampling)
        _warn_of_unreliable_curves(curves.merged, n_origin_states)
    else:
        curves = AalenJohansen(grouped.labels, states, sample, time_tol, notes, sampling)
        _warn_of_unreliable_curves(curves, n_origin_states)
    return StateCurves(curves, sampling.df)


def _with_subjects(grouped: GroupedSample) -> Sample:
    """The rows with their subjects, as far as those are known."""
    formula = grouped.design.formula
    sample = grouped.sample

    subjects = Subjects.of(formula, sample)
    if "state" not in formula.roles:
        subjects.ask_for_id("every row starts in the initial state, whatever came before it")
    elif not sample.clusters:
        subjects.ask_for_id("the counts and standard errors treat them as independent")
    return replace(sample, subjects=subjects.codes)


def _notes(design: Design, n_origin_states: int) -> list[str]:
    """The lines on states to print under the curves."""
    notes = []
    if n_origin_states > 1:
        notes.append(MARKOV_NOTE)
    if design.first_entry > 0:
        notes.append(
            f"Time in a state counts from {format_value(design.first_entry)}, the earliest entry."
        )
    return notes


def _warn_of_unreliable_curves(curves: AalenJohansen, n_origin_states: int) -> None:
    """Warn of curves without an event, and of curves that a few early entrants decide."""
    has_start = curves.sample.start is not None
    if curves.has_curve_without_event() or (has_start and n_origin_states == 1):
        warn_of_degenerate_curves(curves.risk_counts(), curves.labels, can_condition=False)
    if has_start and n_origin_states > 1:
        curves.warn_of_decisive_rows()
