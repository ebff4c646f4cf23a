"""What must be known about all rows before any can be coded, such as the levels of each factor.

The summaries of a Dask frame's partitions add up to the summary of the whole frame.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import count, warn
from coxformula.common.types import Array
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.labels import (
    check_compared_labels,
    rounded_identifiers,
    warn_of_rounded_identifiers,
)
from coxformula.design.rows import ZERO_LENGTH, EvaluatedRows
from coxformula.exceptions import DataError, DataWarning
from coxformula.formula.expression import Expression
from coxformula.frames import roles
from coxformula.frames.column import Column
from coxformula.frames.levels import LevelCounts

# A column with more distinct values than these is not an event or a cause, and is refused later.
_MAX_EVENT_VALUES = 100
_MAX_OUTCOMES = 1000


@dataclass
class DataSummary:
    """Counts and levels of the rows in use.

    Attributes
    ----------
    n_rows : int
        The number of rows in use.
    dropped, missing_counts, undefined
        As in ``EvaluatedRows``.
    events : Counter
        The number of rows with each value of the event indicator.
    events_anywhere : set of float
        The values of the event indicator, in dropped rows too where that decides its coding.
    widths : dict of int
        The number of columns of each numeric variable, by label.
    levels : dict of LevelCounts
        The levels of each categorical variable, of the strata and of the groups, by label. Those
        of a multi-state model's two columns are under "outcome=" and "state=".
    texts : dict of LevelCounts
        The values of the data's text and categorical columns that the model reads, by name.
    in_days : set of str
        The labels of the variables that are durations.
    origin : float
        If the times are dates, the earliest start in days since 1970. Otherwise infinity.
    fractional_weights : bool
        Whether some weight is not an integer.
    zoned : bool or None
        If the times are dates, whether they have a time zone.
    rounded_identifiers : set of str
        The columns of identifiers that hold floats too large to be exact.
    first_entry : float
        The earliest start, or infinity if there are no start times.
    outcomes_anywhere : set
        The values of the column of causes or states, in dropped rows too.
    """

    n_rows: int
    dropped: Counter[str]
    missing_counts: Counter[str]
    undefined: dict[str, str]
    events: Counter[float] = field(default_factory=Counter)
    events_anywhere: set[float] = field(default_factory=set)
    widths: dict[str, int] = field(default_factory=dict)
    levels: dict[str, LevelCounts] = field(default_factory=dict)
    texts: dict[str, LevelCounts] = field(default_factory=dict)
    in_days: set[str] = field(default_factory=set)
    origin: float = np.inf
    fractional_weights: bool = False
    zoned: bool | None = None
    rounded_identifiers: set[str] = field(default_factory=set)
    first_entry: float = np.inf
    outcomes_anywhere: set[Hashable] = field(default_factory=set)

    @classmethod
    def of(cls, formula: BoundFormula, rows: EvaluatedRows) -> DataSummary:
        """Summarise the evaluated rows of a frame, or of one partition."""
        if len(rows.table) == 0:
            return cls(0, rows.dropped, rows.missing_counts, rows.undefined)

        first_entry = np.inf
        origin = np.inf
        zoned = None
        if "start" in formula.roles:
            first_entry = float(rows.numbers["start"].min())
            start_column = rows.columns[formula.roles["start"]]
            if start_column.kind == "date":
                origin = first_entry
                zoned = roles.has_time_zone(start_column)

        weights = rows.numbers.get("weights")
        has_fractional_weights = weights is not None and bool(np.any(weights != np.floor(weights)))
        event_counts = _count_event_values(rows)
        durations = {
            expression.label
            for expression, column in rows.columns.items()
            if column.kind == "duration"
        }
        return cls(
            n_rows=len(rows.table),
            dropped=rows.dropped,
            missing_counts=rows.missing_counts,
            undefined=rows.undefined,
            events=event_counts,
            events_anywhere=_event_values_anywhere(formula, rows, event_counts),
            rounded_identifiers=rounded_identifiers(formula.identifiers(), rows.table),
            widths=_numeric_widths(formula, rows),
            levels=_count_all_levels(formula, rows),
            outcomes_anywhere=_outcomes_anywhere(formula, rows),
            texts=_count_text_values(formula, rows),
            in_days=durations,
            origin=origin,
            fractional_weights=has_fractional_weights,
            zoned=zoned,
            first_entry=first_entry,
        )

    def __add__(self, other: DataSummary) -> DataSummary:
        mixed_types = (self.widths.keys() & other.levels) | (self.levels.keys() & other.widths)
        if mixed_types:
            raise DataError(
                f"{min(mixed_types)!r} holds numbers in some partitions, and text or categories in "
                "others. Give the column one dtype."
            )

        return DataSummary(
            n_rows=self.n_rows + other.n_rows,
            dropped=self.dropped + other.dropped,
            missing_counts=self.missing_counts + other.missing_counts,
            undefined=other.undefined | self.undefined,  # the earlier partition's rows are named
            events=self.events + other.events,
            events_anywhere=self.events_anywhere | other.events_anywhere,
            widths=self.widths | other.widths,
            levels=merge_counts(self.levels, other.levels),
            texts=merge_counts(self.texts, other.texts),
            in_days=self.in_days | other.in_days,
            origin=min(self.origin, other.origin),
            fractional_weights=self.fractional_weights or other.fractional_weights,
            zoned=other.zoned if self.zoned is None else self.zoned,
            rounded_identifiers=self.rounded_identifiers | other.rounded_identifiers,
            first_entry=min(self.first_entry, other.first_entry),
            outcomes_anywhere=self.outcomes_anywhere | other.outcomes_anywhere,
        )

    def contrasts(self) -> dict[str, object]:
        """The contrast that the user chose for each categorical variable, or None; by label."""
        return {label: counts.column.contrast for label, counts in self.levels.items()}

    def check(self, formula: BoundFormula, rows: EvaluatedRows | None) -> None:
        """Raise or warn, once, of the problems that only the whole data can show.

        ``rows`` lets the messages name rows. It is None for data that are not in memory.
        """
        if self.n_rows == 0:
            raise DataError(f"No rows are left to analyse. {self.describe_dropped_rows()}")

        if self.fractional_weights and formula.weight_type == "frequency":
            raise DataError(
                f"Frequency weights count subjects, and {formula.roles['weights'].label!r} has "
                "values that are not whole numbers. Round them, or pass weight_type='sampling'."
            )

        numbers_as_text = self._check_text_covariates(formula, rows)
        for name, counts in self.texts.items():
            if name not in numbers_as_text and not _is_cleaned_in_formula(name, formula):
                values_in_use = counts.column.levels[counts.counts > 0]
                roles.check_spellings(name, values_in_use, _censoring_value(name, formula))

        text_values = {name: counts.column.levels for name, counts in self.texts.items()}
        check_compared_labels(formula.expressions(), text_values)
        warn_of_rounded_identifiers(self.rounded_identifiers)
        self._warn_of_dropped_rows(formula)

    def _check_text_covariates(self, formula: BoundFormula, rows: EvaluatedRows | None) -> set[str]:
        """Report covariates that are numbers or dates read as text; return those of numbers."""
        numbers_as_text = set()
        for label, expression in formula.factors.items():
            counts = self.levels.get(label)
            if counts is None or counts.column.kind != "text":
                continue
            roles.check_text_covariate(
                label,
                counts.column.levels,
                counts.counts,
                codes=None if rows is None else rows.columns[expression].values,
                index=None if rows is None else rows.table.index,
            )
            if roles.is_mostly_numbers(counts.column.levels, counts.counts):
                numbers_as_text.add(label)
        return numbers_as_text

    def _warn_of_dropped_rows(self, formula: BoundFormula) -> None:
        """Warn of rows that were dropped although none of their values was missing."""
        for label, where in self.undefined.items():
            warn(
                f"{label!r} is undefined (NaN) in {where}, so those rows are dropped as missing. "
                "Check the values that it is computed from.",
                DataWarning,
            )
        if self.dropped[ZERO_LENGTH]:
            warn(
                f"Dropped {count(self.dropped[ZERO_LENGTH], 'row')} in which the start "
                f"{formula.roles['start'].label!r} equals the stop "
                f"{formula.roles['stop'].label!r}: such a row is never at risk. To keep an event "
                "there, move its stop a little later.",
                DataWarning,
            )

    def describe_dropped_rows(self) -> str:
        """Sentences on how many rows were dropped and why; empty if there is nothing to say."""
        if not self.dropped:
            return "The data, or their subset, have no rows." if self.n_rows == 0 else ""

        reasons = ", ".join(f"{number:,} for {reason}" for reason, number in self.dropped.items())
        description = f"Rows dropped: {reasons}."
        if self.missing_counts:
            most_missing = self.missing_counts.most_common(8)
            columns = ", ".join(f"{name!r} ({number:,})" for name, number in most_missing)
            description += f" Values are missing in {columns}: fill them, or leave the column out."
        return description


def merge_counts(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    """The union of two dicts, in which the values under a shared key are added."""
    merged = dict(first)
    for key, value in second.items():
        merged[key] = first[key] + value if key in first else value
    return merged


def check_finite_levels(column: Column, label: str, index: pd.Index) -> None:
    """Refuse rows whose level is infinite, in any of the variables that a category crosses."""
    if column.levels is None:
        return
    for variable in range(column.levels.nlevels):
        levels = np.asarray(column.levels.get_level_values(variable))
        if levels.dtype.kind == "f" and np.isinf(levels).any():
            roles.check_finite(levels[column.values], label, index)


def cluster_codes(column: Column, label: str, index: pd.Index) -> Array:
    """Consecutive codes from 0 for the values that occur in a column, shape (n_rows,)."""
    column = column.as_category()
    check_finite_levels(column, label, index)
    is_used = np.bincount(column.values, minlength=len(column.levels)) > 0
    code_of_level = np.cumsum(is_used) - 1
    return code_of_level[column.values]


def _count_event_values(rows: EvaluatedRows) -> Counter[float]:
    """The number of rows with each value that the event indicator takes."""
    if "event" not in rows.numbers:
        return Counter()

    indicator = rows.numbers["event"]
    n_ones = int(np.count_nonzero(indicator == 1))
    if n_ones == np.count_nonzero(indicator):  # only 0 and 1, which need no sort
        counts = {0.0: len(indicator) - n_ones, 1.0: n_ones}
        return Counter({value: number for value, number in counts.items() if number > 0})

    values, numbers = np.unique(indicator, return_counts=True)
    return Counter(dict(zip(values[:_MAX_EVENT_VALUES].tolist(), numbers.tolist())))


def _event_values_anywhere(
    formula: BoundFormula, rows: EvaluatedRows, event_counts: Counter[float]
) -> set[float]:
    """The values of the event indicator. If no row in use has 0, the other rows count too.

    A subset may hold only 1s, which are events under the coding 0/1 and censorings under 1/2.
    """
    if "event" not in formula.roles:
        return set()
    name = formula.roles["event"].program.bare_name
    if name is None or 0 in event_counts:
        return set(event_counts)
    return roles.event_codes_of(rows.table.frame_column(name), name)


def _outcomes_anywhere(formula: BoundFormula, rows: EvaluatedRows) -> set[Hashable]:
    """The values of a plain column of causes or states, in all rows of the frame."""
    outcome = formula.roles.get("outcome")
    if outcome is None or outcome.program.bare_name is None:
        return set()
    column = rows.table.frame_column(outcome.columns[0])
    return set(column.without_missing().as_category().levels[:_MAX_OUTCOMES])


def _is_categorical(formula: BoundFormula, column: Column) -> bool:
    """Whether a covariate is coded by contrasts. Without a formula, all are numeric."""
    return formula.text is not None and column.kind in ("boolean", "text", "category")


def _numeric_widths(formula: BoundFormula, rows: EvaluatedRows) -> dict[str, int]:
    """The number of columns of each numeric covariate, by label."""
    widths = {}
    for label, expression in formula.factors.items():
        column = rows.columns[expression]
        if not _is_categorical(formula, column):
            widths[label] = int(np.prod(column.values.shape[1:]))
    return widths


def _count_all_levels(formula: BoundFormula, rows: EvaluatedRows) -> dict[str, LevelCounts]:
    """The level counts of the categorical covariates, the strata, the groups and the states."""
    levels = {}
    for label, expression in formula.factors.items():
        column = rows.columns[expression]
        if _is_categorical(formula, column):
            levels[label] = _count_levels(column, expression, rows)

    for expression in [*formula.role_expressions("strata"), *formula.group_expressions()]:
        levels[expression.label] = _count_levels(rows.columns[expression], expression, rows)

    for role in ("outcome", "state"):
        if role in formula.roles:
            expression = formula.roles[role]
            column = rows.columns[expression].as_category()
            levels[f"{role}="] = _count_levels(column, expression, rows)
    return levels


def _count_levels(column: Column, expression: Expression, rows: EvaluatedRows) -> LevelCounts:
    check_finite_levels(column, expression.label, rows.table.index)
    if column.kind == "boolean":  # patsy gives a Boolean both levels
        return LevelCounts.of(replace(column.as_category(), keeps_unused_levels=True))
    return LevelCounts.of(column)


def _count_text_values(formula: BoundFormula, rows: EvaluatedRows) -> dict[str, LevelCounts]:
    """The values of the text and categorical columns whose spelling is to be checked, by name."""
    checked = replace(formula, offsets=[])  # text in an offset is refused later
    if rows.mode != "learn":  # the clusters and subjects of data on disk may not fit in memory
        other_roles = {
            role: expression for role, expression in formula.roles.items() if role != "id"
        }
        checked = replace(checked, clusters=[], roles=other_roles)

    return {
        name: LevelCounts.of(rows.table.column(name))
        for name in checked.columns()
        if rows.table.frame_column(name).levels is not None
    }


def _censoring_value(name: str, formula: BoundFormula) -> Hashable:
    """The value that marks a censoring, if the column holds the causes or states; else None."""
    if formula.state_options is None or formula.roles["outcome"].program.bare_name != name:
        return None
    return formula.state_options.censored


def _is_cleaned_in_formula(name: str, formula: BoundFormula) -> bool:
    """Whether every use of a text column goes through its string methods, as ``g.str.lower()``."""
    for expression in formula.expressions():
        for reference in expression.program.references:
            if reference.name == name and reference.member != "str":
                return False
    return True
