"""What a Cox model for several transitions predicts.

Transition k has the hazard dH0k(t) exp(x'b_k). This module builds those hazards for new rows, and
decides where the data cannot tell them. ``predicted`` chains them into state probabilities.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from coxformula.common import messages
from coxformula.common.messages import format_value, format_values, warn
from coxformula.common.types import Array, Data, Values
from coxformula.cox.baseline import Baseline
from coxformula.curves.errors import ErrorSource
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.design.histories import check_clock_runs_on
from coxformula.design.newdata import NewRows, read_paths
from coxformula.design.states import MARKOV_NOTE, cause_code
from coxformula.exceptions import InferenceWarning
from coxformula.frames.times import as_time
from coxformula.inference.estimate import Estimate
from coxformula.multistate.predicted import PredictedStates
from coxformula.multistate.specification import TransitionsSpecification
from coxformula.postestimation.hazard import FittedHazard
from coxformula.risksets.histories import follow_up_bounds
from coxformula.risksets.sample import Sample
from coxformula.sampling.choice import is_design_based
from coxformula.storage.retained import Retained, retained_as


class TransitionHazards(FittedHazard):
    """The fitted hazard of every transition.

    In its methods, ``state`` and ``start`` are the user's: the state that is known to hold at the
    landmark time ``start``.
    """

    def __init__(
        self,
        specification: TransitionsSpecification,
        estimate: Estimate,
        retained: Retained,
        error_source: ErrorSource | None,
    ) -> None:
        super().__init__(specification.frame, estimate, specification.ratio, retained)
        self.specification = specification
        self.error_source = error_source if is_design_based(estimate.cov_type) else None

    @retained_as("baselines")
    def baselines(self) -> list[Baseline]:
        weight = self.typical_weight()
        baselines = []
        for transition in self.specification.transitions:
            indices = transition.param_indices
            params = self.estimate.params[indices]
            cov = self.estimate.cov[np.ix_(indices, indices)]
            baseline = Baseline.of(transition.likelihood, params, cov)
            baselines.append(baseline.in_unit_of_weight(weight))
        return baselines

    def baseline_samples(self) -> list[tuple[Sample, Array | None]]:
        transitions = self.specification.transitions
        return [(transition.specification.sample, transition.rows) for transition in transitions]

    def baseline_tables(self) -> list[StepTable]:
        return [baseline.table for baseline in self.baselines]

    @retained_as("first entries")
    def first_entries(self) -> Array | None:
        """Each stratum's earliest entry; None if the rows were not at hand."""
        return None if self.frame.sample is None else self.frame.sample.first_times()

    def check_same_risk_sets(self, other: TransitionHazards) -> None:
        for baseline, other_baseline in zip(self.baselines, other.baselines):
            baseline.check_same_risk_sets(other_baseline)

    # Linear predictors

    def linear_predictors(self, data: Data) -> pd.DataFrame:
        """A row for each row of the data, and a column for each transition."""
        specification = self.specification
        rows = self.rows_of(data, with_strata=False)

        coefficients = np.zeros((len(self.design.coding.names), len(specification.labels)))
        for value, (column, transition) in zip(
            self.estimate.params, specification.coefficient_layout
        ):
            if transition is None:
                coefficients[column, :] = value
            else:
                coefficients[column, transition] = value
        predictors = rows.exog @ coefficients
        if rows.offset is not None:
            predictors += rows.offset[:, None]

        is_unknown = rows.expand_to_all_rows(~specification.is_estimable(rows), fill_value=False)
        if data is not None and is_unknown.any():
            self._warn_of_unknown(rows.index, is_unknown)
        predictors = np.where(is_unknown, np.nan, rows.expand_to_all_rows(predictors))
        return pd.DataFrame(predictors, rows.index, specification.labels)

    # State probabilities

    def state_curves(
        self,
        rows: NewRows,
        state: Hashable = None,
        start: float | None = None,
    ) -> PredictedStates:
        """The state probabilities of each of all rows."""
        hazards = [
            baseline.curves(transition_rows, None, [])
            for baseline, transition_rows in zip(self.baselines, self._by_transition(rows))
        ]
        first_entries = None
        if self.first_entries is not None:
            first_entries = rows.expand_to_all_rows(
                self.first_entries[rows.stratum_codes()], fill_value=-np.inf
            )
        return self._chain(
            hazards,
            error_source=self.errors_for(self.error_source, [rows]),
            is_unknown=rows.expand_to_all_rows(self._is_unknown(rows, start), fill_value=False),
            start_times=np.full(len(rows.index), -np.inf),
            first_entries=first_entries,
            state=state,
            start=start,
        )

    def state_curves_along_paths(
        self,
        data: Data,
        id: Values,
        state: Hashable,
        start: float | None,
    ) -> PredictedStates:
        """The state probabilities of each subject, along its start-stop rows."""
        rows, subjects, labels = read_paths(self.design, data, {}, id, "none")
        assert rows.start is not None and rows.stop is not None
        hazards = [
            baseline.path_curves(transition_rows, subjects, labels, [])
            for baseline, transition_rows in zip(self.baselines, self._by_transition(rows))
        ]
        is_unknown = np.zeros((len(labels), len(hazards)), dtype=bool)
        np.logical_or.at(is_unknown, subjects, self._is_unknown(rows, start))
        return self._chain(
            hazards,
            error_source=self.errors_for(self.error_source, [rows]),
            is_unknown=is_unknown,
            start_times=follow_up_bounds(subjects, rows.start, rows.stop)[0],
            first_entries=self._first_entries_on_paths(rows, subjects),
            state=state,
            start=start,
        )

    def _by_transition(self, rows: NewRows) -> list[NewRows]:
        """The rows with only the columns that have a coefficient, for each transition."""
        columns = self.specification.columns
        return [
            replace(rows, exog=rows.exog[:, columns[transition.param_indices]])
            for transition in self.specification.transitions
        ]

    def _is_unknown(self, rows: NewRows, start: float | None) -> Array:
        """Whether no one like each row was at risk of each transition: (n_rows, n_transitions)."""
        landmark = -np.inf if start is None else as_time(start, "start")
        last_times = np.column_stack([baseline.table.last_time for baseline in self.baselines])
        follow_up_is_over = last_times[rows.stratum_codes()] <= landmark
        return np.asarray(follow_up_is_over | ~self.specification.is_estimable(rows))

    def _first_entries_on_paths(self, rows: NewRows, subjects: Array) -> Array | None:
        """For each path, the time until which it is in a stratum that no one had yet entered."""
        if self.first_entries is None:
            return None
        first_entries = self.first_entries[rows.stratum_codes()]
        is_early = rows.start < first_entries
        until = np.full(subjects.max() + 1, -np.inf)
        np.maximum.at(until, subjects[is_early], first_entries[is_early])
        return until

    def _chain(
        self,
        hazards: list[StepCurves],
        *,
        error_source: ErrorSource | None,
        is_unknown: Array,
        start_times: Array,
        first_entries: Array | None,
        state: Hashable,
        start: float | None,
    ) -> PredictedStates:
        """The state probabilities that follow from each transition's hazard for every curve."""
        specification = self.specification
        labels = hazards[0].labels
        self.check_histories()
        initial = specification.first_state if state is None else specification.states.code(state)

        earliest = self.design.first_entry
        if start is not None:
            landmark = as_time(start, "start")
            hazards = [replace(hazard, table=hazard.table.after(landmark)) for hazard in hazards]
            earliest = max(earliest, landmark)
        start_times = np.maximum(start_times, earliest)

        # A transition that is unknown matters only if the curve can come to be at risk of it.
        is_missing = is_unknown & _can_reach(hazards, specification.moves, initial)
        has_no_prediction = is_missing.any(axis=1)
        if has_no_prediction.any():
            self._warn_of_unknown(labels, is_missing)
            hazards = [
                replace(
                    hazard,
                    log_risk_score=np.where(has_no_prediction, np.nan, hazard.log_risk_score),
                )
                for hazard in hazards
            ]

        return PredictedStates(
            labels=labels,
            states=specification.states.names,
            transitions=specification.moves,
            hazards=hazards,
            param_indices=[transition.param_indices for transition in specification.transitions],
            cov=self.estimate.cov,
            initial_states=np.full(len(labels), initial),
            notes=self._curve_notes(initial, start, start_times),
            title="Predicted states",
            start_times=start_times,
            first_entries=first_entries,
            jump_counts=[len(baseline.table.grid) for baseline in self.baselines],
            error_source=error_source,
            caveat=self.baseline_caveat(),
        )

    def _curve_notes(self, initial: int, start: float | None, start_times: Array) -> list[str]:
        notes = self.design.time_notes()
        if not self.specification.is_competing:
            notes.append(
                f"From the state {format_value(self.specification.states.names[initial])}."
            )
            notes.append(MARKOV_NOTE)
        if start is not None:
            notes.append(f"Conditional on that state at time {format_value(start)}.")

        origins = np.unique(start_times.clip(0))
        if len(origins) > 1:
            notes.append("Time in a state counts from the start of each path.")
        elif origins.any():
            notes.append(f"Time in a state counts from {format_value(origins[0])}.")
        return notes

    def check_histories(self) -> None:
        """Report fitted rows from which no state probabilities follow."""
        check_clock_runs_on(self.design.clock)

    def _warn_of_unknown(self, labels: pd.Index, is_unknown: Array) -> None:
        rows = messages.rows(labels, is_unknown.any(axis=1))
        transitions = np.array(self.specification.labels)[is_unknown.any(axis=0)]
        warn(
            f"The prediction is NaN for {rows}: in the fitted data no one with that level, "
            f"stratum or time was at risk of {format_values(transitions)}. For a time, start "
            "earlier. For a level, merge it with another, or give its term one coefficient with "
            "shared=.",
            InferenceWarning,
        )


class CauseSpecificHazards(TransitionHazards):
    """The hazards of competing risks: all subjects start in one state, and every move ends them."""

    @retained_as("goes_on_after_events")
    def subjects_go_on_after_events(self) -> bool | None:
        """None if that is not known. Under ``id=`` such rows were refused."""
        formula = self.design.formula
        if "start" not in formula.roles or "id" in formula.roles:
            return False
        if self.frame.sample is None:
            return None
        return self.frame.subjects.continue_after_events(self.frame.sample, formula.time_tol)

    def check_histories(self) -> None:
        if self.subjects_go_on_after_events is None:
            warn(
                "A cumulative incidence is wrong if a subject has rows after its first event, and "
                "these start-stop rows were not in memory to check. To have them checked, fit "
                "them in memory, with id=.",
                InferenceWarning,
            )
        elif self.subjects_go_on_after_events:
            warn(
                "Some fitted rows start where an event ended another, as if a subject went on "
                "after it. A cumulative incidence is that of the first event, and those rows "
                "distort it. Keep each subject's rows up to its first event, or fit a "
                "MultiStateModel; and name the subjects with id=.",
                InferenceWarning,
            )

    def cause_code(self, cause: Hashable) -> int:
        return cause_code(self.specification.states, 1 if cause is None else cause)

    def risks(self, rows: NewRows, times: Array, cause: int | None) -> Array:
        return self.state_curves(rows).table(times)[:, :, cause]


def _can_reach(hazards: list[StepCurves], moves: list[tuple[int, int]], initial: int) -> Array:
    """Whether each curve can come to be at risk of each transition: (n_curves, n_transitions)."""
    origins, targets = np.transpose(moves)
    n_jumps = [hazard.table.grid.segments.lengths[hazard.strata] for hazard in hazards]
    can_happen = np.column_stack(n_jumps) > 0
    leads_to = targets[:, None] == origins  # one transition puts a subject at risk of another

    at_risk = np.tile(origins == initial, (len(can_happen), 1))
    for _ in moves:  # no way needs a transition twice
        further = at_risk | ((at_risk & can_happen) @ leads_to)
        if np.array_equal(further, at_risk):
            break
        at_risk = further
    return at_risk
