"""Everything learned from the data that turns a frame, old or new, into arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import as_list, count, few, nearest, quoted, show, warn
from coxformula.common.types import Array
from coxformula.design.aliases import Aliases
from coxformula.design.coding import Coding, learn_coding
from coxformula.design.histories import current_states
from coxformula.design.labels import report_new_groups
from coxformula.design.plan import Plan, side_name
from coxformula.design.rows import MISSING, Rows
from coxformula.design.spelling import as_in_model
from coxformula.design.states import States
from coxformula.design.subjects import describe_missing_start
from coxformula.design.summary import DataSummary, check_finite_levels
from coxformula.design.timeterms import time_factors, with_time_columns
from coxformula.exceptions import DataError, DataWarning, FormulaError
from coxformula.formula.expression import Expression
from coxformula.formula.functions import OPEN_END
from coxformula.frames import roles
from coxformula.frames.column import Column
from coxformula.frames.levels import find_levels, fitted_codes
from coxformula.risksets.continuation import Continuation, Verdict, find_continuation
from coxformula.risksets.sample import Sample
from coxformula.storage import storable


@dataclass(frozen=True)
class Layout:
    """How an estimator wants its design."""

    intercept: bool = False  # a column for it, where the formula has one
    stratum_levels: bool = False  # columns for the strata too
    needs_events: bool = True
    group_laws: tuple[str, ...] = ()  # "fixed" for absorb(), and its laws of frailty
    takes_tvc: bool = False
    takes_intervals: bool = False
    names_groups: bool = False  # the right side has no terms, and only its variables count
    in_periods: bool = False  # the times count periods
    has_smooth_hazard: bool = False  # the likelihood reads a covariate throughout its row
    needs_subjects: bool = False  # the estimate is wrong if a subject's rows are taken apart
    keeps_table: bool = True  # for fit(groups=...) and plots, which read more columns
    drop_cols: Sequence[str] | None = None


@storable("design")
@dataclass(eq=False)
class Design:
    plan: Plan
    coding: Coding
    strata_levels: Any
    event_code: int
    origin: float | None  # days from 1970 to time 0, where the times are dates
    n_rows: int
    n_events: int
    dropped: dict[str, int]
    fractional_weights: bool
    in_days: list[str]
    omitted: list[str] = field(default_factory=list)
    aliases: Aliases | None = None
    n_subjects: int | None = None  # where id= names them
    has_repeated_events: bool = False
    group_levels: dict[str, pd.Index] = field(default_factory=dict)  # by each grouping's label
    states: States | None = None
    cause: int | None = None  # the one state whose entry counts as the event
    zoned: bool | None = None  # whether the times are dates with a time zone
    cure_coding: Coding | None = None
    first_entry: float = 0.0  # the earliest start
    shared_aliases: Aliases | None = None  # in one transition: those of the whole model
    clock: str = "runs on"  # through the states; or it "resets" or "may reset" at each move

    @classmethod
    def learn(cls, plan: Plan, summary: DataSummary, layout: Layout, rows: Rows | None) -> Design:
        """``rows`` is None if the data are not in memory."""
        summary.check(plan, rows)
        event_code, n_events = 1, summary.n_rows
        if "event" in plan.roles:
            label = plan.roles["event"].label
            event_code = roles.event_code(label, set(summary.events), summary.events_anywhere)
            n_events = summary.events[event_code]
            if n_events == 0 and layout.needs_events:
                raise DataError(
                    f"There are no events: {label!r} marks all {summary.n_rows:,} rows in use as "
                    f"censored. Check its coding. {summary.describe_losses()}".strip()
                )
            if n_events == summary.n_rows and "lower" not in plan.roles:
                _warn_if_censorings_are_lost(plan.roles["event"], summary)
            else:
                _warn_of_blank_causes(plan, summary)
        states = None if plan.histories is None else States.learn(plan, plan.histories, summary)
        if states is not None:
            n_events = states.n_events
            if n_events == 0 and layout.needs_events:
                raise DataError(
                    f"There are no events: {plan.roles['outcome'].label!r} marks every row as "
                    f"censored."
                )
        levels = {
            label: found.final_levels(label, keep_unused=label in plan.factors)
            for label, found in summary.levels.items()
        }
        coding = _learn_coding(plan, summary, levels, layout, 0 if rows is None else summary.n_rows)
        has_numeric_start = "start" in plan.roles and not np.isfinite(summary.origin)
        design = cls(
            plan,
            coding,
            levels[plan.roles["strata"].label] if "strata" in plan.roles else None,
            event_code,
            summary.origin if np.isfinite(summary.origin) else None,
            summary.n_rows,
            n_events,
            dict(+summary.dropped),
            summary.fractional_weights,
            sorted(summary.in_days),
            zoned=summary.zoned,
            first_entry=summary.first_entry if has_numeric_start else 0.0,
            states=states,
            group_levels={e.label: levels[e.label] for e in plan.group_expressions()},
        )
        # A factor with one level has no column, and would vanish without a word.
        present = set(coding.terms)
        design.omitted = [b.term for b in coding.subterms if b.width == 0 and b.term not in present]
        if plan.cure_terms is not None:
            contrasts = {label: found.column.contrast for label, found in summary.levels.items()}
            design.cure_coding = learn_coding(
                plan.cure_terms, [], levels, contrasts, summary.widths, 0
            )
        if plan.time_terms and rows is not None:
            design.coding = with_time_columns(coding, plan.time_terms, design._event_times(rows))
            n_cells = len(design.coding.names) * summary.n_rows
            check_size("design_cells", n_cells, "Cells in the design", "Give tvc() fewer columns.")
        return design._without_named(() if layout.drop_cols is None else layout.drop_cols)

    def _event_times(self, rows: Rows) -> Array:
        sample = self.sample(rows)
        return sample.stop[sample.event]

    def time_factors(self, times: Array) -> Array:
        return time_factors(self.coding, self.plan.time_terms, times)

    @property
    def n_strata(self) -> int:
        return 1 if self.strata_levels is None else len(self.strata_levels)

    @property
    def n_cure_params(self) -> int:
        """They are the last of all parameters."""
        return 0 if self.cure_coding is None else len(self.cure_coding.names)

    def strata_labels(self) -> pd.Index:
        return combination_labels(self.strata_levels, self.plan.strata_names)

    def notes(self) -> list[str]:
        """How the data were read, for a summary."""
        notes = [f"Dropped {count(n, 'row')} for {why}." for why, n in self.dropped.items()]
        if self.event_code == 2:
            notes.append(f"An event is {self.plan.roles['event'].label} == 2.")
        if self.states is not None and self.states.censored is None:
            notes.append("No row is censored.")
        if self.plan.infers_subjects:
            label = self.plan.roles["id"].label
            notes.append(f"The rows of each {label!r} follow each other, and are one subject.")
        return notes + self.time_notes()

    def time_notes(self) -> list[str]:
        notes = [f"Durations are in days: {few(self.in_days)}."] if self.in_days else []
        if self.origin is not None:
            origin = pd.Timestamp(round(self.origin * 86_400), unit="s")
            text = str(origin).removesuffix(" 00:00:00")
            notes.append(f"Times are in days since the earliest start, {text}.")
        return notes

    def select(self, columns: Sequence[int] | Array) -> Design:
        return replace(self, coding=self.coding.select(columns))

    def _without_named(self, names: Sequence[str]) -> Design:
        known = [*self.coding.names, *self.coding.terms]
        unwanted = [as_in_model(name, known) for name in as_list(names) or ()]
        for name in unwanted:
            if name not in known and name != "Intercept":
                raise FormulaError(f"drop_cols: there is no {name!r}. {nearest(name, known)}")
        if not unwanted:
            return self
        labels = enumerate(zip(self.coding.names, self.coding.terms))
        return self.select([place for place, pair in labels if not set(pair) & set(unwanted)])

    def sample(self, rows: Rows, with_clusters: bool = True) -> Sample:
        if "age" in self.plan.roles:
            return self._life_table(rows)
        start, stop = self.times(rows)
        event, weights = rows.numbers.get("event"), rows.numbers.get("weights")
        clusters = self.plan.clusters if with_clusters else []
        sample = Sample(
            stop=stop,
            event=np.ones(len(stop), dtype=bool) if event is None else event == self.event_code,
            exog=self.exog(rows),
            start=start,
            offset=self.offset(rows),
            weights=None if weights is None else weights.copy(),
            strata=self.strata(rows),
            n_strata=self.n_strata,
            clusters=[cluster_codes(rows.columns[e], e.label, rows.table.index) for e in clusters],
            index=rows.table.index,
            positions=rows.table.positions,
            subjects=self.subjects(rows) if with_clusters else None,
            groups=[self.group_codes(rows, e) for e in self.plan.group_expressions()],
            cure_exog=self.cure_exog(rows),
        )
        if (lower := rows.numbers.get("lower")) is not None:
            sample.lower = np.where(lower == OPEN_END, -np.inf, lower)
        return sample if self.states is None else self._with_states(self.states, sample, rows)

    def _with_states(self, states: States, sample: Sample, rows: Rows) -> Sample:
        columns = {role: rows.columns[e] for role, e in self.plan.roles.items()}
        labels = {role: e.label for role, e in self.plan.roles.items()}
        assert self.plan.histories is not None
        censored = self.plan.histories.censored if states.censored is None else states.censored
        sample.to_state = states.codes(
            columns["outcome"], labels["outcome"], censored, sample.index
        )
        sample.event = sample.to_state >= 0 if self.cause is None else sample.to_state == self.cause
        if "state" in columns:
            sample.from_state = states.codes(columns["state"], labels["state"], None, sample.index)
        else:
            sample.from_state = current_states(sample, self.plan.time_tol)
        if "censoring_groups" in columns:
            label = self.plan.roles["censoring_groups"].label
            sample.censoring_groups = cluster_codes(
                columns["censoring_groups"], label, sample.index
            )
        return sample

    def _life_table(self, rows: Rows) -> Sample:
        columns = {role: values.copy() for role, values in rows.numbers.items()}
        sample = Sample(
            columns.pop("age"), columns["deaths"] > 0, self.exog(rows), life_table=columns
        )
        return replace(sample, index=rows.table.index, positions=rows.table.positions)

    def group_codes(self, rows: Rows, expression: Expression, law: str = "fixed") -> Array:
        """For a frailty's ``law``, a group that the fit never saw is reported, and gets -1."""
        column, levels = rows.columns[expression], self.group_levels[expression.label]
        if law == "fixed" or len(column) == 0:
            return fitted_codes(column, levels, expression.label, rows.table.index)
        codes = find_levels(levels, column.levels)[column.values]
        if np.any(codes < 0):
            new_groups = column.levels[np.unique(column.values[codes < 0])]
            report_new_groups(expression.label, new_groups, levels, law != "discrete")
        return codes

    def subjects(self, rows: Rows) -> Array | None:
        subject = self.plan.roles.get("id")
        if subject is None:
            return None
        return cluster_codes(rows.columns[subject], subject.label, rows.table.index)

    def count_subjects(self, sample: Sample, rows: Rows) -> None:
        """Count them, and refuse one that is at risk twice at once."""
        if sample.subjects is None:
            return
        histories = sample.histories(self.plan.time_tol)
        if np.any(histories.gaps < 0):
            pair = np.sort([part[histories.gaps < 0][0] for part in histories.pairs])
            name = rows.columns[self.plan.roles["id"]].take(pair).for_expression(exact=True)[0]
            continuation = find_continuation(sample, sample.subjects, self.plan.time_tol)
            raise self.overlap_error(f"{show(name)} (rows {few(sample.index[pair])})", continuation)
        self.n_subjects = int(sample.subjects.max()) + 1
        self.has_repeated_events = bool(np.bincount(sample.subjects, sample.event).max() > 1)

    def overlap_error(self, subject: str, continuation: Continuation) -> DataError:
        label, roles = self.plan.roles["id"].label, self.plan.roles
        cluster = f"cluster({quoted(label, [label])})"
        if continuation.verdict is Verdict.START_IS_MISSING and roles.keys() & {"event", "outcome"}:
            remedy = describe_missing_start(self.plan, label, continuation.period)
        elif "lower" in roles:
            remedy = (
                "If they are the visits of one subject, keep only the last, or pass the time of "
                f"the visit before as entry=. Only for separate spells, write {cluster} in place "
                "of id=."
            )
        elif self.plan.histories is not None and self.plan.histories.absorbing != "all":
            remedy = (
                "Give each its own start on a clock that runs on through all states, as in "
                "Surv(start, stop, to)."
            )
        else:
            remedy = (
                "If they follow each other, give each its own start, as in Surv(start, stop, "
                "event). If they are separate spells, or parts such as two eyes, write "
                f"{cluster} in place of id=."
            )
        return DataError(f"The rows of one {label!r} overlap in time: {subject}. {remedy}")

    def times(self, rows: Rows) -> tuple[Array | None, Array]:
        stop = self.plan.roles["stop"]
        is_date = rows.columns[stop].kind == "date"
        if is_date and self.zoned not in (None, roles.has_zone(rows.columns[stop])):
            raise DataError(
                f"{stop.label!r} had {'a' if self.zoned else 'no'} time zone in the fit, and must "
                "be the same here. Use .dt.tz_localize."
            )
        # Subtracting also copies, so that no view of the user's frame is kept.
        start, origin = rows.numbers.get("start"), self.origin or 0.0
        return None if start is None else start - origin, rows.numbers["stop"] - origin

    def exog(self, rows: Rows, coding: Coding | None = None) -> Array:
        coding, index = coding or self.coding, rows.table.index
        if len(index) == 0:
            return np.zeros((0, len(coding.names)))
        values: dict[str, Array] = {}
        for label in dict.fromkeys(
            label for subterm in coding.subterms for label in subterm.factors
        ):
            column = rows.columns[self.plan.factors.get(label) or self.plan.roles["strata"]]
            if label in coding.levels:
                values[label] = fitted_codes(column, coding.levels[label], label, index)
                continue
            if column.kind == "duration" and label not in self.in_days:
                raise DataError(f"{label!r} holds durations, and held plain numbers in the fit.")
            values[label] = roles.as_numbers(column, label, "a covariate", index)
            if values[label][0].size != coding.widths[label]:
                raise DataError(
                    f"{label!r} has {values[label][0].size} columns, and had "
                    f"{coding.widths[label]} in the fit."
                )
        return coding.matrix(values, len(index))

    def cure_exog(self, rows: Rows) -> Array | None:
        return None if self.cure_coding is None else self.exog(rows, self.cure_coding)

    def baseline_exog(self) -> Array:
        """A row for each stratum: covariates zero, with the intercept and the stratum's level."""
        coding, strata = self.coding, self.plan.roles.get("strata")
        own = {"Intercept", None if strata is None else strata.label}
        exog = np.zeros((self.n_strata, len(coding.names)))
        if own & set(coding.terms):
            values: dict[str, Array]
            values = {label: np.zeros((self.n_strata, n)) for label, n in coding.widths.items()}
            values |= {label: np.zeros(self.n_strata, dtype=np.intp) for label in coding.levels}
            if strata is not None:
                values[strata.label] = np.arange(self.n_strata)
            exog = coding.matrix(values, self.n_strata) * [term in own for term in coding.terms]
        return exog

    def offset(self, rows: Rows) -> Array | None:
        parts = [
            roles.as_vector(rows.columns[e], e.label, "an offset", rows.table.index)
            for e in self.plan.offsets
        ]
        return np.sum(parts, axis=0) if parts else None

    def strata(self, rows: Rows) -> Array | None:
        expression = self.plan.roles.get("strata")
        if expression not in rows.columns or expression is None:
            return None
        column = rows.columns[expression]
        return fitted_codes(column, self.strata_levels, expression.label, rows.table.index)


def combination_labels(levels: pd.Index, names: list[str]) -> pd.Index:
    """The level itself for one variable, and "a=1, b=2" for several."""
    if len(names) == 1:
        return levels.rename(names[0])
    return pd.Index([", ".join(map("{}={}".format, names, level)) for level in levels])


def _warn_if_censorings_are_lost(event: Expression, summary: DataSummary) -> None:
    """Every row in use is an event. Two slips can cause that."""
    if summary.dropped[MISSING]:
        warn(
            "No row in use is censored. If a column is blank for the censored rows, they "
            f"were all dropped. {summary.describe_losses()}",
            DataWarning,
        )
    elif "!=" in event.python or "not in" in event.python:
        warn(
            f"No row in use is censored: {event.label!r} holds in every row. Check that the "
            "value it excludes is the one that marks a censoring.",
            DataWarning,
        )


def _warn_of_blank_causes(plan: Plan, summary: DataSummary) -> None:
    """Under ``cause == 1`` the other causes are censored, which hides the loss of blank rows."""
    event = plan.roles["event"]
    if event.program.bare_name is not None or "lower" in plan.roles:
        return
    if event.label in summary.undefined:  # that was reported
        return
    times = plan.roles["stop"].columns
    sources = [name for name in event.required_columns if name not in times]
    n_blank = max(summary.missing_counts[name] for name in [*sources, event.label])
    if n_blank:
        warn(
            f"The event {event.label!r} is computed from a blank in {count(n_blank, 'row')}, "
            "dropped as missing. If a blank means no event, first fill it with a code for that.",
            DataWarning,
        )


def cluster_codes(column: Column, label: str, index: pd.Index) -> Array:
    column = column.as_category()
    check_finite_levels(column, label, index)
    used = np.bincount(column.values, minlength=len(column.levels)) > 0
    return (np.cumsum(used) - 1)[column.values]


def _learn_coding(
    plan: Plan, summary: DataSummary, levels: Mapping[str, Any], layout: Layout, n_rows: int
) -> Coding:
    terms = list(plan.terms)
    absorbed: list[tuple[str, ...]] = []
    if layout.intercept and plan.intercept:
        terms.insert(0, ())
    elif not layout.intercept or plan.formula is None:  # an array brings its own constant
        absorbed.append(())
    strata = plan.roles.get("strata")
    if layout.stratum_levels and strata is not None:
        is_coded = any(
            plan.factors[term[0]].columns == strata.columns
            and len(levels.get(term[0], ())) == len(levels[strata.label])
            for term in terms
            if len(term) == 1
        )
        if len(levels[strata.label]) > 1 and not is_coded:
            terms.append((strata.label,))
    if not layout.intercept:
        absorbed += [(label,) for label in plan.strata_factors]
    contrasts = {label: found.column.contrast for label, found in summary.levels.items()}
    coding = learn_coding(terms, absorbed, dict(levels), contrasts, summary.widths, n_rows)
    if side_name("exog") in plan.columns():  # a plain matrix: statsmodels calls its columns x1, x2
        first = coding.terms.index("exog")
        numbered = [f"x{number + 1}" for number in range(coding.widths["exog"])]
        coding.names[first : first + len(numbered)] = numbered
        coding.terms[first : first + len(numbered)] = numbered
    return coding
