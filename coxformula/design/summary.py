"""What must be known of all rows before any can be coded. Summaries of partitions add up."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import count, warn
from coxformula.design.labels import (
    check_compared_labels,
    rounded_identifiers,
    warn_of_rounded_identifiers,
)
from coxformula.design.plan import Plan
from coxformula.design.rows import NO_TIME, Rows
from coxformula.exceptions import DataError, DataWarning
from coxformula.formula.expression import Expression
from coxformula.frames import roles
from coxformula.frames.column import Column
from coxformula.frames.levels import LevelCounts

_MOST_OUTCOMES = 1000  # a column with more holds no causes, and is refused later


@dataclass
class DataSummary:
    n_rows: int
    dropped: Counter[str]
    missing_counts: Counter[str]
    undefined: dict[str, str]
    events: Counter[float] = field(default_factory=Counter)  # rows by value of the event column
    events_anywhere: set[float] = field(default_factory=set)  # dropped rows included
    widths: dict[str, int] = field(default_factory=dict)  # of numeric variables
    levels: dict[str, LevelCounts] = field(default_factory=dict)  # of categorical ones
    texts: dict[str, LevelCounts] = field(default_factory=dict)  # of the text columns behind them
    in_days: set[str] = field(default_factory=set)
    origin: float = np.inf  # the earliest start, where the times are dates
    fractional_weights: bool = False
    zoned: bool | None = None  # whether those dates have a time zone
    rounded_identifiers: set[str] = field(default_factory=set)
    first_entry: float = np.inf  # the earliest start
    outcomes_anywhere: set[Hashable] = field(default_factory=set)  # rows not in use included

    @classmethod
    def of(cls, plan: Plan, rows: Rows) -> DataSummary:
        summary = cls(len(rows.table), rows.dropped, rows.missing_counts, rows.undefined)
        if summary.n_rows == 0:
            return summary
        summary._read_roles(plan, rows)
        summary.rounded_identifiers = rounded_identifiers(plan.identifiers(), rows.table)
        for label, expression in plan.factors.items():
            column = rows.columns[expression]
            if plan.formula is not None and column.kind in ("boolean", "text", "category"):
                summary.levels[label] = _level_counts(column, expression, rows)
            else:
                summary.widths[label] = int(np.prod(column.values.shape[1:]))
        for labels in [*filter(None, [plan.roles.get("strata")]), *plan.group_expressions()]:
            summary.levels[labels.label] = _level_counts(rows.columns[labels], labels, rows)
        for role in plan.roles.keys() & {"outcome", "state"}:
            column = rows.columns[plan.roles[role]].as_category()
            summary.levels[f"{role}="] = _level_counts(column, plan.roles[role], rows)
        if "outcome" in plan.roles and plan.roles["outcome"].program.bare_name is not None:
            whole = rows.table.whole_column(plan.roles["outcome"].columns[0])
            summary.outcomes_anywhere = set(whole.known().as_category().levels[:_MOST_OUTCOMES])
        # Text in an offset is refused later. Clusters of data on disk may not fit in memory.
        spelled = replace(plan, offsets=[])
        if rows.mode != "learn":
            unnamed = {role: e for role, e in plan.roles.items() if role != "id"}
            spelled = replace(spelled, clusters=[], roles=unnamed)
        for name in spelled.columns():
            if rows.table.whole_column(name).levels is not None:
                summary.texts[name] = LevelCounts.of(rows.table.column(name))
        summary.in_days = {e.label for e, found in rows.columns.items() if found.kind == "duration"}
        return summary

    def _read_roles(self, plan: Plan, rows: Rows) -> None:
        if "event" in plan.roles:
            values = rows.numbers["event"]
            ones = int(np.count_nonzero(values == 1))
            if ones == np.count_nonzero(values):
                self.events = +Counter({0.0: len(values) - ones, 1.0: ones})
            else:
                found, counts = np.unique(values, return_counts=True)
                self.events = Counter(dict(zip(found[:100].tolist(), counts.tolist())))
            self.events_anywhere = set(self.events)
            name = plan.roles["event"].program.bare_name
            if name is not None and 0 not in self.events:
                whole = rows.table.whole_column(name)
                self.events_anywhere = roles.event_codes_of(whole, name)
        if "start" in plan.roles:
            self.first_entry = float(rows.numbers["start"].min())
        if "start" in plan.roles and rows.columns[plan.roles["start"]].kind == "date":
            self.origin = float(rows.numbers["start"].min())
            self.zoned = roles.has_zone(rows.columns[plan.roles["start"]])
        if "weights" in rows.numbers:
            weights = rows.numbers["weights"]
            self.fractional_weights = bool(np.any(weights != np.floor(weights)))

    def __add__(self, other: DataSummary) -> DataSummary:
        for label in (self.widths.keys() & other.levels) | (self.levels.keys() & other.widths):
            raise DataError(
                f"{label!r} holds numbers in some partitions, and text or categories in others. "
                "Give the column one dtype."
            )
        return DataSummary(
            self.n_rows + other.n_rows,
            self.dropped + other.dropped,
            self.missing_counts + other.missing_counts,
            other.undefined | self.undefined,
            self.events + other.events,
            self.events_anywhere | other.events_anywhere,
            self.widths | other.widths,
            merge_counts(self.levels, other.levels),
            merge_counts(self.texts, other.texts),
            self.in_days | other.in_days,
            min(self.origin, other.origin),
            self.fractional_weights or other.fractional_weights,
            other.zoned if self.zoned is None else self.zoned,
            self.rounded_identifiers | other.rounded_identifiers,
            min(self.first_entry, other.first_entry),
            self.outcomes_anywhere | other.outcomes_anywhere,
        )

    def check(self, plan: Plan, rows: Rows | None) -> None:
        """Raise or warn, once, of what only the whole data can show."""
        if self.n_rows == 0:
            raise DataError(f"No rows are left to analyse. {self.describe_losses()}")
        reported = set()
        for label, expression in plan.factors.items():
            found = self.levels.get(label)
            if found is not None and found.column.kind == "text":
                codes = None if rows is None else rows.columns[expression].values
                index = None if rows is None else rows.table.index
                roles.check_text_covariate(label, found.column.levels, found.counts, codes, index)
                if roles.is_mostly_numbers(found.column.levels, found.counts):
                    reported.add(label)
        for name, found in self.texts.items():
            if name not in reported and not _is_cleaned(name, plan):
                in_use = found.column.levels[found.counts > 0]
                roles.check_spellings(name, in_use, _no_event_in(name, plan))
        levels = {name: counts.column.levels for name, counts in self.texts.items()}
        check_compared_labels(plan.expressions(), levels)
        warn_of_rounded_identifiers(self.rounded_identifiers)
        for label, where in self.undefined.items():
            warn(
                f"{label!r} is undefined (NaN) in {where}, so those rows are dropped as missing. "
                "Check the values that it is computed from.",
                DataWarning,
            )
        if self.dropped[NO_TIME]:
            warn(
                f"Dropped {count(self.dropped[NO_TIME], 'row')} in which the start "
                f"{plan.roles['start'].label!r} equals the stop {plan.roles['stop'].label!r}: such "
                "a row is never at risk. To keep an event there, move its stop a little later.",
                DataWarning,
            )

    def describe_losses(self) -> str:
        if not self.dropped:
            return "The data, or their subset, have no rows." if self.n_rows == 0 else ""
        reasons = ", ".join(f"{number:,} for {reason}" for reason, number in self.dropped.items())
        columns = ", ".join(f"{name!r} ({n:,})" for name, n in self.missing_counts.most_common(8))
        missing = f" Values are missing in {columns}: fill them, or leave the column out."
        return f"Rows dropped: {reasons}.{missing if columns else ''}"


def _level_counts(column: Column, expression: Expression, rows: Rows) -> LevelCounts:
    check_finite_levels(column, expression.label, rows.table.index)
    if column.kind == "boolean":  # patsy gives a Boolean both levels
        return LevelCounts.of(replace(column.as_category(), keeps_unused=True))
    return LevelCounts.of(column)


def check_finite_levels(column: Column, label: str, index: pd.Index) -> None:
    for place in range(0 if column.levels is None else column.levels.nlevels):
        levels = np.asarray(column.levels.get_level_values(place))
        if levels.dtype.kind == "f" and np.isinf(levels).any():
            roles.check_finite(levels[column.values], label, index)


def _no_event_in(name: str, plan: Plan) -> Hashable:
    """The value that marks a censoring, if the column holds the causes or states; else None."""
    if plan.histories is None or plan.roles["outcome"].program.bare_name != name:
        return None
    return plan.histories.censored


def _is_cleaned(name: str, plan: Plan) -> bool:
    """Whether every use of a text column goes through its string methods."""
    references = (r for e in plan.expressions() for r in e.program.references if r.name == name)
    return all(reference.member == "str" for reference in references)


def merge_counts(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    """Both dicts, with the values of a shared key added."""
    return first | {
        label: first[label] + found if label in first else found for label, found in second.items()
    }
