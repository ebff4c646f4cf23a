"""Evaluate a formula's expressions on a table, check their values, and drop unusable rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from coxformula.common.messages import count, format_values
from coxformula.common.messages import rows as row_labels
from coxformula.common.types import Array
from coxformula.design.bound_formula import LABELLING_ROLES, BoundFormula
from coxformula.design.options import StateOptions
from coxformula.exceptions import DataError
from coxformula.formula.evaluation import PendingTransform, TransformNotLearned
from coxformula.formula.expression import Expression
from coxformula.formula.functions import OPEN_END
from coxformula.frames import roles
from coxformula.frames.column import Column
from coxformula.frames.levels import find_levels
from coxformula.frames.table import Table
from coxformula.risksets.sample import Sample

# Reasons for dropping a row. Each completes the sentence "Dropped 3 rows for ...".
MISSING = "missing values"
ZERO_WEIGHT = "zero weight"
ZERO_LENGTH = "start equal to stop"
ZERO_EXPOSURE = "zero exposure"

# The roles that cannot be negative, with the words by which a message calls them.
_NONNEGATIVE_ROLES = {
    "weights": "a weight",
    "deaths": "a count of deaths",
    "exposure": "an exposure",
    "hazard": "a hazard",
}


class EvaluatedRows:
    """The rows that are still in use, and the values that have been computed for them so far.

    Whenever rows are dropped, they leave ``table``, ``columns`` and ``numbers`` together.

    Attributes
    ----------
    source : Table
        The rows before any was dropped.
    table : Table
        The rows that are still in use.
    mode : {"learn", "apply", "partition"}
        Whether transforms such as splines learn from these rows, apply what they learned before,
        or wait for the other partitions of a Dask frame.
    missing : {"drop", "raise"}
        What to do with a row that has a missing value.
    columns : dict of Column
        The values of each expression that has been evaluated.
    numbers : dict of ndarray, shape (n_rows,)
        The checked values of each numeric role, such as "stop" or "weights".
    dropped : Counter
        The number of dropped rows, by reason.
    missing_counts : Counter
        The number of missing values, by column or expression.
    undefined : dict of str
        For each expression that gave NaN from known inputs, by label: the rows in which it did.
    pending : dict of PendingTransform
        In a partition, the expressions that must wait until a transform has seen all the rows.
    """

    def __init__(self, table: Table, mode: str, missing: str = "drop") -> None:
        self.source = table
        self.table = table
        self.mode = mode
        self.missing = missing
        self.columns: dict[Expression, Column] = {}
        self.numbers: dict[str, Array] = {}
        self.dropped: Counter[str] = Counter()
        self.missing_counts: Counter[str] = Counter()
        self.undefined: dict[str, str] = {}
        self.pending: dict[Expression, PendingTransform] = {}

    @classmethod
    def for_fit(cls, formula: BoundFormula, table: Table, mode: str) -> EvaluatedRows:
        """Evaluate all of a formula's expressions, on the rows that contribute to a fit."""
        rows = cls(table, mode, formula.missing)
        rows.drop_incomplete(formula.expressions())

        # Rows without weight or time go first, so that they place no knot and add no level.
        numeric_roles = [role for role in formula.roles if role not in LABELLING_ROLES]
        rows.evaluate(formula.role_expressions(*numeric_roles))
        if rows.pending:
            return rows
        rows.read_roles(formula.roles, formula.allows_negative_times)
        rows.drop_never_at_risk(formula)

        rows.evaluate(formula.expressions())
        return rows

    @classmethod
    def for_prediction(cls, expressions: Sequence[Expression], table: Table) -> EvaluatedRows:
        """Evaluate some fitted expressions, on the rows of new data that are complete for them."""
        rows = cls(table, "apply")
        rows.drop_incomplete(expressions)
        rows.evaluate(expressions)
        return rows

    def drop(self, is_unwanted: Array, reason: str) -> None:
        """Drop the rows that a Boolean mask marks, and count them under ``reason``."""
        if not is_unwanted.any():
            return
        self.dropped[reason] += int(is_unwanted.sum())

        remaining = np.flatnonzero(~is_unwanted)
        self.table = self.table.take(remaining)
        self.columns = {
            expression: column.take(remaining) for expression, column in self.columns.items()
        }
        self.numbers = {role: values[remaining] for role, values in self.numbers.items()}

    # Missing values

    def drop_incomplete(self, expressions: Iterable[Expression]) -> None:
        """Drop the rows that lack a value in a column which the expressions require."""
        names = [name for expression in expressions for name in expression.required_columns]
        self._drop_missing({name: self.table.missing(name) for name in dict.fromkeys(names)})

    def _drop_missing(self, masks: Mapping[str, Array | None]) -> None:
        """Drop or refuse the rows that any mask marks as missing. The keys name the variables."""
        missing_by_name = {}
        for name, mask in masks.items():
            if mask is not None and mask.any():
                missing_by_name[name.removesuffix("=")] = mask  # "=" marks an array's column
        if not missing_by_name:
            return

        if self.missing == "raise":
            details = [
                f"{name!r} in {row_labels(self.table.index, mask)}"
                for name, mask in missing_by_name.items()
            ]
            raise DataError(
                f"Missing values in {count(len(details), 'column')}: {'; '.join(details)}. Fill "
                "them, or leave those rows out, as missing='drop' does."
            )

        for name, mask in missing_by_name.items():
            self.missing_counts[name] += int(mask.sum())
        self.drop(np.logical_or.reduce(list(missing_by_name.values())), MISSING)

    # Evaluating expressions

    def evaluate(self, expressions: Iterable[Expression]) -> None:
        """Add the expressions' values to ``columns``, and drop the rows where one is missing."""
        masks = {}
        for expression in expressions:
            if expression in self.columns:
                continue
            try:
                if self.mode != "apply" and expression.learns_before_rows_are_dropped:
                    self._learn_as_r(expression)
                column = expression.evaluate(self.table, self.mode)
            except TransformNotLearned as interruption:
                self.pending[expression] = interruption.args[0]
                continue

            self.columns[expression] = column
            masks[expression.label] = column.missing
            if column.missing is not None:
                self._note_undefined(expression, column.missing)
        self._drop_missing(masks)

    def _learn_as_r(self, expression: Expression) -> None:
        """Let a transform learn from every row in which its own inputs are known.

        R computes knots, means and the like before it drops rows for other variables.
        """
        available = EvaluatedRows(self.source, self.mode)
        available.drop_incomplete([expression])
        if len(available.table) > len(self.table):
            expression.evaluate(available.table, self.mode)

    def _note_undefined(self, expression: Expression, is_missing: Array) -> None:
        """Record the rows in which an expression is NaN though its inputs are not, as log(-1)."""
        is_undefined = is_missing
        for name in expression.columns:
            input_is_missing = self.table.missing(name)
            if input_is_missing is not None:
                is_undefined = is_undefined & ~input_is_missing
        if is_undefined.any():
            self.undefined[expression.label] = row_labels(self.table.index, is_undefined)

    # Checking the values of the numeric roles

    def read_roles(self, expressions: Mapping[str, Expression], signed_times: bool = False) -> None:
        """Check the evaluated values of the numeric roles, and put them in ``numbers``.

        ``expressions`` is keyed by role. ``signed_times`` allows negative durations.
        """
        if "start" in expressions and "stop" in expressions:
            self._read_dates(expressions["start"], expressions["stop"])

        for role, expression in expressions.items():
            if role in LABELLING_ROLES or role in self.numbers:
                continue
            if role in ("start", "stop"):
                self.numbers[role] = self._read_time(role, expressions, signed_times)
            else:
                self.numbers[role] = self._read_number(role, expression)

    def _read_dates(self, start: Expression, stop: Expression) -> None:
        """If the start and the stop are both dates, read them as days since 1970."""
        start_column = self.columns[start]
        stop_column = self.columns[stop]
        if start_column.kind == "date" and stop_column.kind == "date":
            days = roles.as_dates(start_column, stop_column, [start.label, stop.label])
            self.numbers["start"], self.numbers["stop"] = days

    def _read_time(
        self, role: str, expressions: Mapping[str, Expression], signed_times: bool
    ) -> Array:
        """The checked values of the start or the stop."""
        column = self.columns[expressions[role]]
        label = expressions[role].label
        if column.kind == "boolean":
            raise DataError(
                f"The time {label!r} is Boolean. Note the order of the arguments: "
                "Surv(time, event) or Surv(start, stop, event)."
            )
        times = roles.as_vector(column, label, "a time", self.table.index)

        has_event = "event" in expressions or "outcome" in expressions
        if not has_event and self.mode == "learn":
            roles.warn_if_time_is_indicator(times, label)

        # A start and a stop may lie anywhere on their time scale. A duration counts from 0.
        is_duration = "start" not in expressions or "stop" not in expressions
        if is_duration and not signed_times:
            roles.check_not_negative(times, label, "a duration", self.table.index)
        return times

    def _read_number(self, role: str, expression: Expression) -> Array:
        """The checked values of a numeric role other than the start and the stop."""
        column = self.columns[expression]
        label = expression.label
        index = self.table.index
        if role == "event":
            return roles.event_values(column, label)
        if role == "age":
            return roles.as_vector(column, label, "an age", index)
        if role == "lower":
            return roles.as_vector(column, label, "a time", index)

        description = _NONNEGATIVE_ROLES[role]
        values = roles.as_vector(column, label, description, index)
        roles.check_not_negative(values, label, description, index)
        return values

    # Rows that contribute nothing

    def drop_never_at_risk(self, formula: BoundFormula) -> None:
        """Drop the rows with no weight, exposure or length; refuse times in the wrong order."""
        if "weights" in self.numbers:
            self.drop(self.numbers["weights"] == 0, ZERO_WEIGHT)
        if "exposure" in self.numbers:
            self._drop_unexposed(formula)
        if "lower" in self.numbers:
            self._check_intervals(formula)
        if "start" in self.numbers:
            self._drop_zero_length(formula)

    def _drop_unexposed(self, formula: BoundFormula) -> None:
        """Drop the rows of a life table that have no exposure. They must have no deaths."""
        is_unexposed = self.numbers["exposure"] == 0
        is_impossible = is_unexposed & (self.numbers["deaths"] > 0)
        if is_impossible.any():
            raise DataError(
                f"{formula.roles['deaths'].label!r} has deaths in "
                f"{row_labels(self.table.index, is_impossible)}, where the exposure "
                f"{formula.roles['exposure'].label!r} is 0. Correct the exposure, or merge the row "
                "with a neighbouring age."
            )
        self.drop(is_unexposed, ZERO_EXPOSURE)

    def _check_intervals(self, formula: BoundFormula) -> None:
        """Check the ends of censoring intervals. Ends that are tied become one exact time."""
        label = formula.roles["lower"].label
        index = self.table.index
        lower = self.numbers["lower"]
        upper = self.numbers["stop"]

        is_exact = np.abs(upper - lower) <= formula.time_tol * np.abs(upper)
        lower = np.where(is_exact, upper, lower)
        self.numbers["lower"] = lower

        is_reversed = lower > upper
        if is_reversed.any():
            raise DataError(
                f"The interval's lower end {label!r} is above its upper end "
                f"{formula.roles['stop'].label!r} in {row_labels(index, is_reversed)}. Correct "
                "them."
            )
        if not formula.allows_negative_times:
            finite_lower = np.where(lower == OPEN_END, 0, lower)
            roles.check_not_negative(finite_lower, label, "a duration", index)

    def _drop_zero_length(self, formula: BoundFormula) -> None:
        """Drop the rows whose start is tied with their stop, and refuse any that start later."""
        start = self.numbers["start"]
        stop = self.numbers["stop"]
        tolerance = formula.time_tol * np.abs(stop)

        is_reversed = start > stop + tolerance
        if is_reversed.any():
            raise DataError(
                f"The start {formula.roles['start'].label!r} is after the stop "
                f"{formula.roles['stop'].label!r} in {row_labels(self.table.index, is_reversed)}. "
                "Correct those rows, or check the order of the arguments: Surv(start, stop, event)."
            )

        has_zero_length = start >= stop - tolerance
        if formula.state_options is not None and "id" in formula.roles and has_zero_length.any():
            self._refuse_instant_transitions(formula, formula.state_options, has_zero_length)
        self.drop(has_zero_length, ZERO_LENGTH)

    def _refuse_instant_transitions(
        self, formula: BoundFormula, state_options: StateOptions, has_zero_length: Array
    ) -> None:
        """Refuse a transition in a row of zero length, since dropping it would break a history."""
        subjects = formula.roles["id"].evaluate(self.table, self.mode).as_category()
        outcome = formula.roles["outcome"].evaluate(self.table, self.mode).as_category()
        censored_code = find_levels(
            outcome.levels, pd.Index([state_options.censored]), by_text=True
        )[0]

        is_transition = outcome.values != censored_code
        has_other_rows = np.bincount(subjects.values)[subjects.values] > 1
        is_refused = has_zero_length & is_transition & has_other_rows
        if is_refused.any():
            identifiers = subjects.levels[np.unique(subjects.values[is_refused])]
            raise DataError(
                f"The history of {formula.roles['id'].label!r} {format_values(identifiers)} has "
                f"two transitions at one time, in {row_labels(self.table.index, is_refused)}. Keep "
                "only the later transition, or set the two a little apart."
            )


def response_sample(formula: BoundFormula, rows: EvaluatedRows) -> Sample:
    """The times, events, weights and strata alone, for checks before the design is learned."""
    stop = rows.numbers["stop"]
    n_rows = len(stop)

    if "event" in rows.numbers:
        indicator = rows.numbers["event"]
        event = indicator == indicator.max(initial=1)  # 1, or 2 in R's coding
    else:
        event = np.ones(n_rows, dtype=bool)

    strata = None
    n_strata = 1
    if "strata" in formula.roles and n_rows > 0:
        strata = rows.columns[formula.roles["strata"]].values
        n_strata = int(strata.max()) + 1

    return Sample(
        stop=stop,
        event=event,
        exog=np.zeros((n_rows, 0)),
        start=rows.numbers.get("start"),
        weights=rows.numbers.get("weights"),
        strata=strata,
        n_strata=n_strata,
    )
