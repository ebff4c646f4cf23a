"""The design: everything learned from the data that turns rows, fitted or new, into arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import as_list, count, format_value, format_values, suggest_names
from coxformula.common.types import Array
from coxformula.design.aliases import Aliases
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.coding import Coding
from coxformula.design.columns import learn_cure_coding, learn_main_coding
from coxformula.design.events import learn_event_code
from coxformula.design.histories import current_states
from coxformula.design.labels import report_new_groups
from coxformula.design.options import DesignOptions
from coxformula.design.rows import EvaluatedRows
from coxformula.design.spelling import model_spelling
from coxformula.design.states import States
from coxformula.design.subjects import remedy_for_overlap
from coxformula.design.summary import DataSummary, cluster_codes
from coxformula.design.terms.frailty import Frailty
from coxformula.design.terms.group_term import GroupTerm
from coxformula.design.terms.time_varying import time_factors, with_time_columns
from coxformula.exceptions import DataError, FormulaError
from coxformula.formula.expression import Expression
from coxformula.formula.functions import OPEN_END
from coxformula.frames import roles
from coxformula.frames.levels import find_levels, fitted_codes
from coxformula.risksets.continuation import Continuation, find_continuation
from coxformula.risksets.sample import Sample
from coxformula.sampling.survey import ReplicateScheme, SurveyStrata
from coxformula.storage import storable

_SECONDS_PER_DAY = 86_400


@storable("design")
@dataclass(eq=False)
class Design:
    """What was learned from the fitted data, with the methods that code any rows in the same way.

    A design holds no rows, so it survives ``remove_data``.

    Attributes
    ----------
    formula : BoundFormula
        Which expression plays which role.
    coding : Coding
        How the covariates become the columns of the design matrix.
    strata_levels : Index or None
        The strata in the order of their codes; a MultiIndex if several variables are crossed.
    event_code : int
        The value of the event indicator that marks an event: 1, or 2 in R's coding.
    date_origin : float or None
        If the times are dates, the earliest start in days since 1970. It becomes time 0.
    n_rows, n_events : int
        The numbers of rows in use and of events among them, unweighted.
    n_dropped_by_reason : dict of int
        The number of rows that were dropped, by reason.
    has_fractional_weights : bool
        Whether some weight is not an integer.
    duration_labels : list of str
        The labels of the variables that were durations, and were converted to days.
    omitted_names : list of str
        The columns and terms that were left out as redundant.
    aliases : Aliases or None
        How the redundant columns depend on the others.
    n_subjects : int or None
        The number of subjects, if ``id`` names them.
    has_repeated_events : bool
        Whether some subject has more than one event.
    group_levels : dict of Index
        The groups of each ``absorb()`` or frailty term, by the term's label.
    states : States or None
        The causes or states, if the outcome is one of several.
    cause_code : int or None
        The code of the one state whose entry counts as the event. With None, any state counts.
    has_time_zone : bool or None
        If the times are dates, whether they have a time zone.
    cure_coding : Coding or None
        The coding of the cure fraction's covariates.
    first_entry : float
        The earliest start, on the time scale of the analysis.
    shared_aliases : Aliases or None
        In the design of one transition of a multi-state model, the aliases of the whole model.
    clock : {"runs on", "resets", "may reset"}
        Whether time runs on through the states, or starts again from 0 at each transition.
    survey : SurveyStrata, ReplicateScheme or None
        What was read of a whole survey, before any row was left out.
    """

    formula: BoundFormula
    coding: Coding
    strata_levels: Any
    event_code: int
    date_origin: float | None
    n_rows: int
    n_events: int
    n_dropped_by_reason: dict[str, int]
    has_fractional_weights: bool
    duration_labels: list[str]
    omitted_names: list[str] = field(default_factory=list)
    aliases: Aliases | None = None
    n_subjects: int | None = None
    has_repeated_events: bool = False
    group_levels: dict[str, pd.Index] = field(default_factory=dict)
    states: States | None = None
    cause_code: int | None = None
    has_time_zone: bool | None = None
    cure_coding: Coding | None = None
    first_entry: float = 0.0
    shared_aliases: Aliases | None = None
    clock: str = "runs on"
    survey: SurveyStrata | ReplicateScheme | None = None

    # Learning a design, and deriving one from another

    @classmethod
    def learn(
        cls,
        formula: BoundFormula,
        summary: DataSummary,
        design_options: DesignOptions,
        rows: EvaluatedRows | None,
    ) -> Design:
        """Learn the design from a summary of all rows. ``rows`` is None for data not in memory."""
        summary.check(formula, rows)

        event_code, n_events = learn_event_code(formula, summary, design_options.needs_events)
        states = None
        if formula.state_options is not None:
            states = States.learn(formula, formula.state_options, summary)
            n_events = states.n_events
            if n_events == 0 and design_options.needs_events:
                label = formula.roles["outcome"].label
                raise DataError(f"There are no events: {label!r} marks every row as censored.")

        levels = {
            label: counts.final_levels(label, keep_unused=label in formula.factors)
            for label, counts in summary.levels.items()
        }
        n_rows_in_memory = 0 if rows is None else summary.n_rows
        coding = learn_main_coding(formula, summary, levels, design_options, n_rows_in_memory)
        cure_coding = learn_cure_coding(formula, summary, levels)

        strata = formula.roles.get("strata")
        has_dates = np.isfinite(summary.origin)
        has_numeric_start = "start" in formula.roles and not has_dates
        design = cls(
            formula=formula,
            coding=coding,
            strata_levels=None if strata is None else levels[strata.label],
            event_code=event_code,
            date_origin=summary.origin if has_dates else None,
            n_rows=summary.n_rows,
            n_events=n_events,
            n_dropped_by_reason={
                reason: number for reason, number in summary.dropped.items() if number > 0
            },
            has_fractional_weights=summary.fractional_weights,
            duration_labels=sorted(summary.in_days),
            omitted_names=coding.terms_without_columns(),
            group_levels={
                groups.label: levels[groups.label] for groups in formula.group_expressions()
            },
            states=states,
            has_time_zone=summary.zoned,
            cure_coding=cure_coding,
            first_entry=summary.first_entry if has_numeric_start else 0.0,
        )

        if formula.tvc_terms and rows is not None:
            design = design._with_time_columns(rows)
        return design.without_columns(design_options.drop_cols)

    def _with_time_columns(self, rows: EvaluatedRows) -> Design:
        """The design with its ``tvc()`` terms expanded, which needs the event times."""
        coding = with_time_columns(self.coding, self.formula.tvc_terms, self._event_times(rows))
        n_cells = len(coding.names) * self.n_rows
        check_size("design_cells", n_cells, "Cells in the design", "Give tvc() fewer columns.")
        return replace(self, coding=coding)

    def _event_times(self, rows: EvaluatedRows) -> Array:
        sample = self.sample(rows)
        return sample.stop[sample.event]

    def without_columns(self, drop_cols: Sequence[str] | None) -> Design:
        """The design without the columns or terms that the user listed."""
        requested = as_list(drop_cols)
        if not requested:
            return self

        valid_names = [*self.coding.names, *self.coding.column_terms]
        unwanted = [model_spelling(name, valid_names) for name in requested]
        for name in unwanted:
            if name not in valid_names and name != "Intercept":
                raise FormulaError(
                    f"drop_cols: there is no {name!r}. {suggest_names(name, valid_names)}"
                )

        remaining = [
            column
            for column, (name, term) in enumerate(zip(self.coding.names, self.coding.column_terms))
            if name not in unwanted and term not in unwanted
        ]
        return self.select(remaining)

    def select(self, columns: Sequence[int] | Array) -> Design:
        """The design with only the design matrix's columns at these positions."""
        return replace(self, coding=self.coding.select(columns))

    def with_subject_counts(self, sample: Sample, rows: EvaluatedRows) -> Design:
        """The design with its subjects counted. Refuses a subject who is at risk twice at once."""
        if sample.subjects is None:
            return self

        histories = sample.histories(self.formula.time_tol)
        if np.any(histories.gaps < 0):
            earlier, later = histories.pairs
            first_overlap = np.argmax(histories.gaps < 0)
            pair = np.sort([earlier[first_overlap], later[first_overlap]])
            identifiers = (
                rows.columns[self.formula.roles["id"]].take(pair).for_expression(exact=True)
            )
            example = f"{format_value(identifiers[0])} (rows {format_values(sample.index[pair])})"
            continuation = find_continuation(sample, sample.subjects, self.formula.time_tol)
            raise self.overlap_error(example, continuation)

        events_per_subject = np.bincount(sample.subjects, weights=sample.event)
        return replace(
            self,
            n_subjects=len(events_per_subject),
            has_repeated_events=bool(events_per_subject.max() > 1),
        )

    def overlap_error(self, example: str, continuation: Continuation) -> DataError:
        """The error for rows of one subject that overlap in time. ``example`` says where."""
        label = self.formula.roles["id"].label
        remedy = remedy_for_overlap(self.formula, continuation)
        return DataError(f"The rows of one {label!r} overlap in time: {example}. {remedy}")

    # Describing the design

    @property
    def n_strata(self) -> int:
        """The number of strata, which is 1 for a model without ``strata()``."""
        return 1 if self.strata_levels is None else len(self.strata_levels)

    @property
    def has_sampling_weights(self) -> bool:
        """Whether there are weights that were declared sampling weights, or are not whole."""
        is_declared = self.formula.weight_type == "sampling" and "weights" in self.formula.roles
        return is_declared or self.has_fractional_weights

    @property
    def has_declared_frequencies(self) -> bool:
        """Then even the counts in which R ignores weights are those of the repeated rows."""
        return self.formula.weight_type == "frequency"

    def strata_labels(self) -> pd.Index:
        """A printable label for each stratum."""
        return combination_labels(self.strata_levels, self.formula.strata_names)

    def notes(self) -> list[str]:
        """Sentences for a summary, on how the data were read."""
        notes = [
            f"Dropped {count(number, 'row')} for {reason}."
            for reason, number in self.n_dropped_by_reason.items()
        ]
        if self.event_code == 2:
            notes.append(f"An event is {self.formula.roles['event'].label} == 2.")
        if self.states is not None and self.states.censored is None:
            notes.append("No row is censored.")
        if self.formula.id_is_inferred:
            label = self.formula.roles["id"].label
            notes.append(f"The rows of each {label!r} follow each other, and are one subject.")
        return notes + self.time_notes()

    def time_notes(self) -> list[str]:
        """Sentences on the unit and origin of time, if the data held durations or dates."""
        notes = []
        if self.duration_labels:
            notes.append(f"Durations are in days: {format_values(self.duration_labels)}.")
        if self.date_origin is not None:
            timestamp = pd.Timestamp(round(self.date_origin * _SECONDS_PER_DAY), unit="s")
            date = str(timestamp).removesuffix(" 00:00:00")
            notes.append(f"Times are in days since the earliest start, {date}.")
        return notes

    # Turning rows into arrays

    def sample(self, rows: EvaluatedRows, with_clusters: bool = True) -> Sample:
        """All the arrays that an estimator needs, for some evaluated rows.

        One partition of the data passes ``with_clusters=False``, since its codes for clusters and
        subjects would not agree with those of the other partitions.
        """
        if "age" in self.formula.roles:
            return self._life_table_sample(rows)

        start, stop = self.times(rows)
        weights = rows.numbers.get("weights")
        clusters = self.formula.clusters if with_clusters else []
        subject = self.formula.roles.get("id") if with_clusters else None
        sample = Sample(
            stop=stop,
            event=self._is_event(rows),
            exog=self.exog(rows),
            start=start,
            offset=self.offset(rows),
            weights=None if weights is None else weights.copy(),
            strata=self.strata(rows),
            n_strata=self.n_strata,
            clusters=[_label_codes(rows, cluster) for cluster in clusters],
            index=rows.table.index,
            positions=rows.table.positions,
            subjects=None if subject is None else _label_codes(rows, subject),
            groups=[self._group_codes(rows, groups) for groups in self.formula.group_expressions()],
            cure_exog=self.cure_exog(rows),
            lower=_lower_ends(rows),
        )
        if self.states is None:
            return sample
        return self._with_states(self.states, sample, rows)

    def _is_event(self, rows: EvaluatedRows) -> Array:
        if "event" not in rows.numbers:
            return np.ones(len(rows.table), dtype=bool)
        return rows.numbers["event"] == self.event_code

    def _with_states(self, states: States, sample: Sample, rows: EvaluatedRows) -> Sample:
        """The sample with the state in which each row starts, and the one that it enters."""
        formula = self.formula
        assert formula.state_options is not None

        # If no fitted row was censored, new rows still may be.
        censored = formula.state_options.censored if states.censored is None else states.censored
        outcome = formula.roles["outcome"]
        to_state = states.codes(rows.columns[outcome], outcome.label, censored, sample.index)
        event = to_state >= 0 if self.cause_code is None else to_state == self.cause_code
        sample = replace(sample, to_state=to_state, event=event)

        if "state" in formula.roles:
            state = formula.roles["state"]
            from_state = states.codes(
                rows.columns[state], state.label, censored=None, index=sample.index
            )
        else:
            from_state = current_states(sample, formula.time_tol)

        censoring_groups = None
        if "censoring_groups" in formula.roles:
            censoring_groups = _label_codes(rows, formula.roles["censoring_groups"])
        return replace(sample, from_state=from_state, censoring_groups=censoring_groups)

    def _life_table_sample(self, rows: EvaluatedRows) -> Sample:
        """The sample of a life table, in which the age takes the place of the stop time."""
        columns = {role: values.copy() for role, values in rows.numbers.items()}
        ages = columns.pop("age")
        return Sample(
            stop=ages,
            event=columns["deaths"] > 0,
            exog=self.exog(rows),
            index=rows.table.index,
            positions=rows.table.positions,
            life_table=columns,
        )

    def times(self, rows: EvaluatedRows) -> tuple[Array | None, Array]:
        """The start times (or None) and the stop times, from the origin; shape (n_rows,) each."""
        stop_expression = self.formula.roles["stop"]
        stop_column = rows.columns[stop_expression]
        has_dates = stop_column.kind == "date" and self.has_time_zone is not None
        if has_dates and roles.has_time_zone(stop_column) != self.has_time_zone:
            article = "a" if self.has_time_zone else "no"
            raise DataError(
                f"{stop_expression.label!r} had {article} time zone in the fit, and must "
                "be the same here. Use .dt.tz_localize."
            )

        # Subtracting also copies, so that no view of the user's frame is kept.
        origin = 0.0 if self.date_origin is None else self.date_origin
        start = rows.numbers["start"] - origin if "start" in rows.numbers else None
        stop = rows.numbers["stop"] - origin
        return start, stop

    def exog(self, rows: EvaluatedRows, coding: Coding | None = None) -> Array:
        """The design matrix, shape (n_rows, n_columns), by the model's coding or another."""
        if coding is None:
            coding = self.coding
        n_rows = len(rows.table)
        if n_rows == 0:
            return np.zeros((0, len(coding.names)))

        values = {label: self._variable_values(rows, label, coding) for label in coding.variables()}
        return coding.matrix(values, n_rows)

    def _variable_values(self, rows: EvaluatedRows, label: str, coding: Coding) -> Array:
        """The level codes of a categorical variable, or the numbers of a numeric one."""
        if label in self.formula.factors:
            column = rows.columns[self.formula.factors[label]]
        else:  # the strata have columns of their own
            column = rows.columns[self.formula.roles["strata"]]
        index = rows.table.index

        if label in coding.levels:
            return fitted_codes(column, coding.levels[label], label, index)

        if column.kind == "duration" and label not in self.duration_labels:
            raise DataError(f"{label!r} holds durations, and held plain numbers in the fit.")
        values = roles.as_numbers(column, label, "a covariate", index)
        width = values[0].size
        if width != coding.widths[label]:
            raise DataError(
                f"{label!r} has {width} columns, and had {coding.widths[label]} in the fit."
            )
        return values

    def cure_exog(self, rows: EvaluatedRows) -> Array | None:
        """The design matrix of the cure fraction, shape (n_rows, n_cure_params), or None."""
        return None if self.cure_coding is None else self.exog(rows, self.cure_coding)

    def baseline_exog(self) -> Array:
        """The design matrix of each stratum's baseline, shape (n_strata, n_columns).

        All columns are zero but the intercept and any dummies for the strata.
        """
        coding = self.coding
        strata = self.formula.roles.get("strata")
        baseline_terms = ["Intercept"] if strata is None else ["Intercept", strata.label]
        is_baseline_column = np.array([term in baseline_terms for term in coding.column_terms])
        if not is_baseline_column.any():
            return np.zeros((self.n_strata, len(coding.names)))

        values: dict[str, Array] = {}
        for label, width in coding.widths.items():
            values[label] = np.zeros((self.n_strata, width))
        for label in coding.levels:
            values[label] = np.zeros(self.n_strata, dtype=np.intp)
        if strata is not None:
            values[strata.label] = np.arange(self.n_strata)
        # A factor's first level is not coded as zero under every contrast.
        return coding.matrix(values, self.n_strata) * is_baseline_column

    def time_factors(self, times: Array) -> Array:
        """The function g(t) that multiplies each column, shape (n_times, n_columns).

        It is 1 for the columns outside ``tvc()``.
        """
        return time_factors(self.coding, self.formula.tvc_terms, times)

    def offset(self, rows: EvaluatedRows) -> Array | None:
        """The sum of all offsets, shape (n_rows,), or None if there are none."""
        if not self.formula.offsets:
            return None
        offsets = [
            roles.as_vector(rows.columns[offset], offset.label, "an offset", rows.table.index)
            for offset in self.formula.offsets
        ]
        return np.sum(offsets, axis=0)

    def strata(self, rows: EvaluatedRows) -> Array | None:
        """Each row's stratum as a code, shape (n_rows,); None if no strata were evaluated."""
        expression = self.formula.roles.get("strata")
        if expression is None or expression not in rows.columns:
            return None
        column = rows.columns[expression]
        return fitted_codes(column, self.strata_levels, expression.label, rows.table.index)

    def _group_codes(self, rows: EvaluatedRows, expression: Expression) -> Array:
        """Each row's group as a code, shape (n_rows,). Refuses a group that the fit never saw."""
        levels = self.group_levels[expression.label]
        return fitted_codes(rows.columns[expression], levels, expression.label, rows.table.index)

    def new_group_codes(self, rows: EvaluatedRows, term: GroupTerm) -> Array:
        """The group of each row of new data as a code, shape (n_rows,).

        A group that the fit never saw has no fixed effect, and is refused. Under a frailty it is
        reported, and gets the code -1.
        """
        assert term.expression is not None
        column = rows.columns[term.expression]
        if not isinstance(term, Frailty) or len(column) == 0:
            return self._group_codes(rows, term.expression)

        label = term.expression.label
        levels = self.group_levels[label]
        codes = find_levels(levels, column.levels)[column.values]
        if np.any(codes < 0):
            new_groups = column.levels[np.unique(column.values[codes < 0])]
            report_new_groups(
                label, new_groups, levels, has_typical_frailty=not term.has_mass_points
            )
        return codes


def combination_labels(levels: pd.Index, names: list[str]) -> pd.Index:
    """Labels for the levels of crossed variables, as "a=1, b=2"; for one variable, its levels."""
    if len(names) == 1:
        return levels.rename(names[0])

    labels = []
    for combination in levels:
        settings = [f"{name}={value}" for name, value in zip(names, combination)]
        labels.append(", ".join(settings))
    return pd.Index(labels)


def _label_codes(rows: EvaluatedRows, expression: Expression) -> Array:
    """Codes from 0 for the values of a variable that names clusters or subjects."""
    return cluster_codes(rows.columns[expression], expression.label, rows.table.index)


def _lower_ends(rows: EvaluatedRows) -> Array | None:
    """The lower ends of censoring intervals, with -inf for a left-censored time; or None."""
    if "lower" not in rows.numbers:
        return None
    lower = rows.numbers["lower"]
    return np.where(lower == OPEN_END, -np.inf, lower)
