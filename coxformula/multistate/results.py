"""The results of a Cox model for several transitions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coxformula.base.averages import PopulationResults
from coxformula.base.predictions import ProportionalHazards
from coxformula.base.results import wrapped
from coxformula.base.summary import Description
from coxformula.common.messages import choice, few, rows, show, warn
from coxformula.common.types import Array, Data, Values
from coxformula.cox.baseline import Baseline
from coxformula.cox.model import CoxPHModel
from coxformula.cox.results import CoxPHResults
from coxformula.curves.base import as_time
from coxformula.curves.states import StateCurves
from coxformula.curves.steps import StepCurves
from coxformula.design.histories import check_clock_runs_on
from coxformula.design.newdata import NewRows, read_paths
from coxformula.design.states import MARKOV_NOTE, cause_code
from coxformula.exceptions import InferenceWarning
from coxformula.inference.estimate import ChiSquaredTest
from coxformula.multistate.averaged import AveragedIncidence
from coxformula.multistate.likelihood import Transition
from coxformula.multistate.predicted import PredictedStates
from coxformula.multistate.specification import TransitionsSpecification
from coxformula.risksets.histories import path_ends
from coxformula.storage import storable

_CUTS_ARE_UNKNOWN = (
    "Each row without an event is counted as censored, even if its subject goes on in another. To "
    "count subjects, fit the data in memory, and name them with id=."
)


def _can_reach(hazards: list[StepCurves], transitions: list[tuple[int, int]], start: int) -> Array:
    """Whether each curve can come to be at risk of each transition: curves x transitions."""
    origins, targets = np.transpose(transitions)
    has_jump = np.column_stack(
        [hazard.table.grid.segments.lengths[hazard.strata] > 0 for hazard in hazards]
    )
    # Whether one transition puts a subject at risk of another.
    leads_to = targets[:, None] == origins
    at_risk = np.tile(origins == start, (len(has_jump), 1))
    for _ in transitions:  # no way needs a transition twice
        further = at_risk | ((at_risk & has_jump) @ leads_to)
        if np.array_equal(further, at_risk):
            break
        at_risk = further
    return at_risk


@storable("multi-state results")
class MultiStateResults(ProportionalHazards):
    """The results of `MultiStateModel.fit`. They have the attributes and tests of `CoxPHResults`.

    A coefficient is named ``x[ill->dead]``, or just ``x`` if it is shared. In a hypothesis, ``x``
    stands for its coefficients in all transitions.
    """

    _spec: TransitionsSpecification
    _title = "Multi-State Cox Regression"
    _keeps = {"baselines": "_baselines", "cuts": "_cuts", "first entries": "_first_entries"}

    @property
    def _bic_size(self) -> int:
        return int(self.n_events)

    @cached_property
    def _baselines(self) -> list[Baseline]:
        found = self._estimate
        return [
            Baseline.of(
                p.likelihood,
                found.params[p.param_indices],
                found.cov[np.ix_(p.param_indices, p.param_indices)],
            )
            for p in self._spec.parts
        ]

    @cached_property
    def _first_entries(self) -> Array | None:
        """Each stratum's earliest entry; None if the rows are not at hand."""
        sample = self._spec.frame.sample
        return None if sample is None else sample.first_times()

    def _check_nested(self, restricted: MultiStateResults) -> None:
        if not isinstance(restricted, MultiStateResults) or (
            self._spec.ties,
            self._spec.labels,
        ) != (restricted._spec.ties, restricted._spec.labels):
            raise ValueError("The fits have different transitions or ties, and cannot be compared.")
        for mine, theirs in zip(self._baselines, restricted._baselines):
            mine.check_same_risk_sets(theirs)

    @cached_property
    def _cuts(self) -> Array | None:
        """For each state, the rows without an event whose subject goes on; None if not known."""
        n_states = len(self._spec.states.names)
        plan = self._spec.design.plan
        sample = self._spec.frame.sample
        if "start" not in plan.roles:
            return np.zeros(n_states, dtype=int)
        if sample is None or self._spec.frame.subjects.is_in_doubt:
            return None
        assert sample.from_state is not None
        by_subject = replace(sample, subjects=self._spec.frame.subjects.codes)
        histories = by_subject.histories(plan.time_tol)
        is_cut = histories.goes_on() & ~sample.event
        return np.bincount(sample.from_state[is_cut], minlength=n_states)

    def transition_counts(self) -> pd.DataFrame:
        """How the stays in each state end.

        Returns
        -------
        DataFrame
            A row for each state in which rows start, a column for each state that they enter, and
            ``censored``. The end of a row is no censoring if its subject goes on. The counts are
            not weighted.
        """
        if self._cuts is None:
            warn(_CUTS_ARE_UNKNOWN, InferenceWarning)
        return self._transition_counts()

    def _transition_counts(self) -> pd.DataFrame:
        counts, names = self._spec.counts, self._spec.states.names
        table = pd.DataFrame(
            counts.copy(), names.rename("from"), pd.Index([*names, "censored"], name="to")
        )
        if self._cuts is not None:
            table.iloc[:, -1] -= self._cuts
        is_entered = np.append(counts[:, :-1].sum(axis=0) > 0, True)
        return table.iloc[np.flatnonzero(counts.sum(axis=1)), np.flatnonzero(is_entered)]

    def _describe(self, alpha: float) -> Description:
        about = super()._describe(alpha)
        counts = self._transition_counts()
        if self._cuts is None:
            about.notes.append(_CUTS_ARE_UNKNOWN)
        about.facts.append(("Ties:", self._spec.ties.capitalize()))
        about.tables["Transitions from"] = counts.rename(columns=lambda name: f"to {name}").rename(
            columns={"to censored": "censored"}
        )
        return about

    def transition(self, transition: Hashable) -> CoxPHResults:
        """One transition as an ordinary Cox fit, for its residuals, diagnostics and baseline.

        Parameters
        ----------
        transition : label or pair
            A cause, or the two states: ``("ill", "dead")`` or ``"ill->dead"``.

        Returns
        -------
        CoxPHResults
            One minus its survival curve is not the probability of the transition. If coefficients
            are shared, it has Wald tests only.
        """
        self._spec.frame.require_rows()
        part, found = self._spec.parts[self._spec.transition_code(transition)], self._estimate
        own, likelihood = np.ix_(part.param_indices, part.param_indices), part.likelihood
        estimate = replace(
            found,
            **{
                name: getattr(found, name)[part.param_indices]
                for name in ("params", "param_scale", "is_slope", "at_bound", "divergence")
            },
            **{
                name: getattr(found, name)[own]
                for name in ("cov", "naive_cov", "to_reported", "null_constraints")
            },
            llf=likelihood.loglike(found.params[part.param_indices]),
            retvals=found.retvals | {"iterates": found.retvals["iterates"][:, part.param_indices]},
            settings=found.settings | {"is_part": bool(self._spec.options["shared"])},
        )
        return wrapped(CoxPHResults(CoxPHModel(part.specification, None), estimate))

    def equality_test(self, term: str, method: str = "wald") -> ChiSquaredTest:
        """Test that a term has the same effect on every transition.

        Parameters
        ----------
        term : str
            A term or a column of the design.
        method : {"wald", "lr", "score"}, default "wald"

        Returns
        -------
        ChiSquaredTest
        """
        method = choice("method", method, ("wald", "lr", "score"))
        picked = self._coefficients.constraints(term)[0]
        columns = np.array([j for j, _ in self._spec.pairs])[picked.argmax(axis=1)]
        differences = [
            picked[columns == j][1:] - picked[columns == j][0] for j in np.unique(columns)
        ]
        if not len(matrix := np.vstack(differences)):
            raise ValueError(
                f"{term!r} has only one coefficient: it is shared, or in one transition."
            )
        if method == "wald":
            return self._tests(matrix, "Wald test")[0]
        return self.lr_test(matrix) if method == "lr" else self.score_test(matrix)

    def state_probabilities(
        self,
        newdata: Data,
        state: Hashable = None,
        *,
        start: float | None = None,
        id: Values = None,
    ) -> StateCurves:
        """The probability of each state over time, for given covariates.

        They assume a Markov process, and are refused if the clock of the fitted rows resets. Their
        standard errors include the uncertainty of the coefficients, by the fit's ``cov_type``.

        Parameters
        ----------
        newdata : DataFrame or dict
            The formula's covariates, strata and offsets.
        state : label, optional
            The state at the start. By default the one that no transition leads to.
        start : float, optional
            The time at which that state is known to hold. By default the earliest entry.
        id : str or array_like, optional
            Treat the start-stop rows of each subject as a path of covariates over time, which
            holds in whichever state it is. The curve begins at the path's first start, and is NaN
            after its last stop.

        Returns
        -------
        StateCurves
            One for each row, or for each subject. It is NaN, with a warning, if it can reach a
            state in which no one like it was at risk.
        """
        if id is None:
            return StateCurves(self._state_curves(self._new_rows(newdata, {}), state, start))
        new, subjects, labels = read_paths(self._spec.design, newdata, {}, id, "none")
        assert new.start is not None and new.stop is not None
        hazards = [
            baseline.path_curves(self._rows_of(part, new), subjects, labels, [])
            for part, baseline in zip(self._spec.parts, self._baselines)
        ]
        is_unknown = np.zeros((len(labels), len(hazards)), dtype=bool)
        np.logical_or.at(is_unknown, subjects, self._is_unknown(new, start))
        first_starts = path_ends(subjects, new.start, new.stop)[0]
        curves = self._chained(hazards, is_unknown, first_starts, state, start)
        first_entries = self._first_entries_on_paths(new, subjects)
        return StateCurves(replace(curves, first_entries=first_entries))

    def _rows_of(self, part: Transition, new: NewRows) -> NewRows:
        return replace(new, exog=new.exog[:, self._spec.columns_of(part)])

    def _is_unknown(self, new: NewRows, start: float | None) -> Array:
        """Whether no one like each row was at risk of each transition: rows x transitions."""
        earliest = -np.inf if start is None else as_time(start, "start")
        last_times = np.column_stack([baseline.table.last_time for baseline in self._baselines])
        return ~self._spec.is_estimable(new) | (last_times[new.stratum_codes()] <= earliest)

    def _state_curves(
        self, new: NewRows, state: Hashable = None, start: float | None = None
    ) -> PredictedStates:
        hazards = [
            baseline.curves(self._rows_of(part, new), None, [])
            for part, baseline in zip(self._spec.parts, self._baselines)
        ]
        is_unknown = new.spread(self._is_unknown(new, start), False)
        curves = self._chained(hazards, is_unknown, np.full(len(new.index), -np.inf), state, start)
        if self._first_entries is None:
            return curves
        first_entries = self._first_entries[new.stratum_codes()]
        return replace(curves, first_entries=new.spread(first_entries, -np.inf))

    def _first_entries_on_paths(self, new: NewRows, subjects: Array) -> Array | None:
        """For each path, the time until which it is in a stratum that no one had yet entered."""
        if self._first_entries is None:
            return None
        first_entries = self._first_entries[new.stratum_codes()]
        is_early = new.start < first_entries
        until = np.full(subjects.max() + 1, -np.inf)
        np.maximum.at(until, subjects[is_early], first_entries[is_early])
        return until

    def _chained(
        self,
        hazards: list[StepCurves],
        is_unknown: Array,
        start_times: Array,
        state: Hashable,
        start: float | None,
    ) -> PredictedStates:
        """The state probabilities that follow from each transition's hazard for every curve."""
        spec, labels = self._spec, hazards[0].labels
        self._check_histories()
        code = int(spec.first_state) if state is None else spec.states.code(state)
        notes = spec.design.time_notes()
        if not spec.is_competing:
            notes += [f"From the state {show(spec.states.names[code])}.", MARKOV_NOTE]
        earliest = spec.design.first_entry
        if start is not None:
            landmark = as_time(start, "start")
            hazards = [replace(hazard, table=hazard.table.after(landmark)) for hazard in hazards]
            notes.append(f"Conditional on that state at time {show(start)}.")
            earliest = max(earliest, landmark)
        start_times = np.maximum(start_times, earliest)
        origins = np.unique(start_times.clip(0))
        if len(origins) > 1:
            notes.append("Time in a state counts from the start of each path.")
        elif origins.any():
            notes.append(f"Time in a state counts from {show(origins[0])}.")

        needs_unknown = is_unknown & _can_reach(hazards, spec.transitions, code)
        has_no_prediction = needs_unknown.any(axis=1)
        if has_no_prediction.any():
            self._warn_of_unknown(labels, needs_unknown)
            hazards = [
                replace(hazard, log_risk=np.where(has_no_prediction, np.nan, hazard.log_risk))
                for hazard in hazards
            ]
        return PredictedStates(
            labels=labels,
            states=spec.states.names,
            transitions=spec.transitions,
            baselines=hazards,
            param_indices=[part.param_indices for part in spec.parts],
            cov=self._estimate.cov,
            starts=np.full(len(labels), code),
            notes=notes,
            title="Predicted states",
            start_times=start_times,
        )

    def _check_histories(self) -> None:
        """Report fitted rows from which no state probabilities follow."""
        check_clock_runs_on(self._spec.design.clock)

    def _warn_of_unknown(self, labels: pd.Index, is_unknown: Array) -> None:
        transitions = np.array(self._spec.labels)[is_unknown.any(axis=0)]
        warn(
            f"The prediction is NaN for {rows(labels, is_unknown.any(axis=1))}: in the fitted data "
            f"no one with that level, stratum or time was at risk of {few(transitions)}. For a "
            "time, start earlier. For a level, merge it with another, or give its term one "
            "coefficient with shared=.",
            InferenceWarning,
        )

    def predict(self, exog: Data = None, which: str = "linear") -> pd.DataFrame:
        """The linear predictor of each transition.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            By default the fitted rows.
        which : {"linear", "hazard_ratio"}, default "linear"

        Returns
        -------
        DataFrame
            A row for each row of the data, and a column for each transition. It is NaN where no
            one with that level was at risk of the transition.
        """
        new, coefficients = (
            self._new_rows(exog, {}, strata=False),
            np.zeros((len(self._spec.design.coding.names), len(self._spec.labels))),
        )
        for value, (column, transition) in zip(self._estimate.params, self._spec.pairs):
            coefficients[column, slice(None) if transition < 0 else transition] = value
        values = new.exog @ coefficients + (0 if new.offset is None else new.offset[:, None])
        is_unknown = new.spread(~self._spec.is_estimable(new), False)
        if is_unknown.any() and exog is not None:
            self._warn_of_unknown(new.index, is_unknown)
        values = np.where(is_unknown, np.nan, new.spread(values))
        is_linear = choice("which", which, ("linear", "hazard_ratio")) == "linear"
        return pd.DataFrame(values if is_linear else np.exp(values), new.index, self._spec.labels)


@storable("competing risks results")
class CompetingRisksResults(MultiStateResults, PopulationResults):
    """The results of `CompetingRisksModel.fit`. Coefficients are named ``x[cause]``."""

    _title = "Cause-Specific Cox Regression"
    _ratio_name = "cause-specific hazard ratio"
    _keeps = {"goes_on_after_events": "_goes_on_after_events"}

    @cached_property
    def _goes_on_after_events(self) -> bool | None:
        """None if that is not known. Under ``id=`` such rows were refused."""
        frame = self._spec.frame
        roles = frame.design.plan.roles
        if "start" not in roles or "id" in roles:
            return False
        if frame.sample is None:
            return None
        return frame.subjects.go_on_after_events(frame.sample, frame.design.plan.time_tol)

    def _check_histories(self) -> None:
        if self._goes_on_after_events is None:
            warn(
                "A cumulative incidence is wrong if a subject has rows after its first event, and "
                "these start-stop rows were not in memory to check. To have them checked, fit "
                "them in memory, with id=.",
                InferenceWarning,
            )
        elif self._goes_on_after_events:
            warn(
                "Some fitted rows start where an event ended another, as if a subject went on "
                "after it. A cumulative incidence is that of the first event, and those rows "
                "distort it. Keep each subject's rows up to its first event, or fit a "
                "MultiStateModel; and name the subjects with id=.",
                InferenceWarning,
            )

    def _scored_cause(self, cause: Hashable) -> int:
        return cause_code(self._spec.states, 1 if cause is None else cause)

    def _risks(self, new: NewRows, times: Array, cause: int | None) -> Array:
        return self._state_curves(new).table(times)[:, :, cause]

    def _ranking(self, new: NewRows, tau: float, cause: int | None) -> Array:
        return self._risks(new, np.array([tau]), cause)[:, 0]

    def adjusted_incidence(
        self, by: str | Mapping[str, Any] | None = None, data: Data = None
    ) -> StateCurves:
        """The incidences, averaged over one population with a variable set to each value.

        The errors allow for the coefficients, the baselines, and the sampling of the covariates.
        Clusters count in the first and the last.

        Parameters
        ----------
        by, data : optional
            As in `CoxPHResults.adjusted_survival`.

        Returns
        -------
        StateCurves
            Its default times are at most 40 of the event times.
        """
        arms, labels = self._arms(by, data)
        coded, population, _, notes = self._standardized(arms, data)
        return StateCurves(
            AveragedIncidence(labels, [*map(self._state_curves, coded)], population, notes)
        )

    def cumulative_incidence(self, newdata: Data) -> StateCurves:
        """The probability of each cause by each time, for given covariates.

        Parameters
        ----------
        newdata : DataFrame or dict
            The formula's covariates, strata and offsets.

        Returns
        -------
        StateCurves
            One for each row. With the state "initial", the probabilities sum to 1.
        """
        return self.state_probabilities(newdata)
