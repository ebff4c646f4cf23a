"""Evaluate a plan on a table: one mask for every reason to drop a row, then checked values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from coxformula.common.messages import count, few, rows
from coxformula.common.types import Array
from coxformula.design.plan import LABELLING_ROLES, HistoryRules, Plan
from coxformula.exceptions import DataError
from coxformula.formula.evaluation import PendingTransform, TransformPending
from coxformula.formula.expression import Expression
from coxformula.formula.functions import OPEN_END
from coxformula.frames import roles
from coxformula.frames.column import Column
from coxformula.frames.levels import find_levels
from coxformula.frames.table import Table

MISSING, NO_WEIGHT, NO_TIME = "missing values", "zero weight", "start equal to stop"
_NOT_NEGATIVE = {
    "weights": "a weight",
    "deaths": "a count of deaths",
    "exposure": "an exposure",
    "hazard": "a hazard",
}


class Rows:
    """The rows still in use, and the values computed for them so far."""

    def __init__(self, table: Table, mode: str, missing: str = "drop") -> None:
        self.source = self.table = table
        self.mode, self.missing = mode, missing
        self.columns: dict[Expression, Column] = {}
        self.numbers: dict[str, Array] = {}
        self.dropped: Counter[str] = Counter()
        self.missing_counts: Counter[str] = Counter()
        self.undefined: dict[str, str] = {}  # expressions that gave NaN from known values
        self.pending: dict[
            Expression, PendingTransform
        ] = {}  # in a partition: what stopped evaluation

    @classmethod
    def for_fit(cls, plan: Plan, table: Table, mode: str) -> Rows:
        found = cls(table, mode, plan.missing)
        found.drop_incomplete(plan.expressions())
        # Rows without weight or time go first, so that they place no knot and add no level.
        found.evaluate(e for role, e in plan.roles.items() if role not in LABELLING_ROLES)
        if found.pending:
            return found
        found.read_roles(plan.roles, plan.signed_times)
        found.drop_idle(plan)
        found.evaluate(plan.expressions())
        return found

    def drop_incomplete(self, expressions: Iterable[Expression]) -> None:
        names = dict.fromkeys(name for e in expressions for name in e.required_columns)
        self._drop_missing({name: self.table.missing(name) for name in names})

    def evaluate(self, expressions: Iterable[Expression]) -> None:
        masks = {}
        for expression in expressions:
            if expression in self.columns:
                continue
            try:
                if self.mode != "apply" and expression.learns_as_r:
                    self._learn_as_r(expression)
                column = self.columns[expression] = expression.evaluate(self.table, self.mode)
            except TransformPending as stopped:
                self.pending[expression] = stopped.args[0]
                continue
            masks[expression.label] = column.missing
            if column.missing is not None:
                self._note_undefined(expression, column.missing)
        self._drop_missing(masks)

    def _note_undefined(self, expression: Expression, missing: Array) -> None:
        inputs = (self.table.missing(name) for name in expression.columns)
        unexplained = missing & ~np.logical_or.reduce([m for m in inputs if m is not None])
        if unexplained.any():
            self.undefined[expression.label] = rows(self.table.index, unexplained)

    def read_roles(self, expressions: dict[str, Expression], signed_times: bool = False) -> None:
        index = self.table.index
        times = {r: self.columns[e] for r, e in expressions.items() if r in ("start", "stop")}
        has_dates = len(times) == 2 and all(column.kind == "date" for column in times.values())
        if has_dates:
            labels = [expressions[role].label for role in ("start", "stop")]
            days = roles.as_dates(times["start"], times["stop"], labels)
            self.numbers["start"], self.numbers["stop"] = days
        for role, expression in expressions.items():
            if role in LABELLING_ROLES or role in self.numbers:
                continue
            column, label = self.columns[expression], expression.label
            if role == "event":
                values = roles.event_values(column, label)
            elif role in times:
                if column.kind == "boolean":
                    raise DataError(
                        f"The time {label!r} is Boolean. Note the order of the arguments: "
                        "Surv(time, event) or Surv(start, stop, event)."
                    )
                values = roles.as_vector(column, label, "a time", index)
                if not expressions.keys() & {"event", "outcome"} and self.mode == "learn":
                    roles.check_not_an_event(values, label)
                if len(times) == 1 and not signed_times:
                    roles.check_not_negative(values, label, "a duration", index)
            elif role in ("age", "lower"):
                values = roles.as_vector(
                    column, label, "an age" if role == "age" else "a time", index
                )
            else:
                values = roles.as_vector(column, label, _NOT_NEGATIVE[role], index)
                roles.check_not_negative(values, label, _NOT_NEGATIVE[role], index)
            self.numbers[role] = values

    def drop_idle(self, plan: Plan) -> None:
        if "weights" in self.numbers:
            self.drop(self.numbers["weights"] == 0, NO_WEIGHT)
        if "exposure" in self.numbers:
            self._drop_unexposed(plan)
        if "lower" in self.numbers:
            self._check_intervals(plan)
        if "start" not in self.numbers:
            return
        start, stop = self.numbers["start"], self.numbers["stop"]
        slack = plan.time_tol * np.abs(stop)
        backward = start > stop + slack
        if backward.any():
            raise DataError(
                f"The start {plan.roles['start'].label!r} is after the stop "
                f"{plan.roles['stop'].label!r} in {rows(self.table.index, backward)}. Correct "
                "those rows, or check the order of the arguments: Surv(start, stop, event)."
            )
        is_instant = start >= stop - slack
        if plan.histories is not None and "id" in plan.roles and is_instant.any():
            self._refuse_instant_moves(plan, plan.histories, is_instant)
        self.drop(is_instant, NO_TIME)

    def _check_intervals(self, plan: Plan) -> None:
        lower, label, index = self.numbers["lower"], plan.roles["lower"].label, self.table.index
        upper = self.numbers["stop"]
        is_exact = np.abs(upper - lower) <= plan.time_tol * np.abs(upper)
        lower = self.numbers["lower"] = np.where(is_exact, upper, lower)
        is_reversed = lower > upper
        if is_reversed.any():
            raise DataError(
                f"The interval's lower end {label!r} is above its upper end "
                f"{plan.roles['stop'].label!r} in {rows(index, is_reversed)}. Correct them."
            )
        if not plan.signed_times:
            roles.check_not_negative(
                np.where(lower == OPEN_END, 0, lower), label, "a duration", index
            )

    def _refuse_instant_moves(self, plan: Plan, rules: HistoryRules, is_instant: Array) -> None:
        subjects, outcome = (
            plan.roles[role].evaluate(self.table, self.mode).as_category()
            for role in ("id", "outcome")
        )
        moves = is_instant & (
            outcome.values != find_levels(outcome.levels, pd.Index([rules.censored]), True)[0]
        )
        moves &= np.bincount(subjects.values)[subjects.values] > 1
        if moves.any():
            raise DataError(
                f"The history of {plan.roles['id'].label!r} "
                f"{few(subjects.levels[np.unique(subjects.values[moves])])} has two moves at one "
                f"time, in {rows(self.table.index, moves)}. Keep only the later move, or set the "
                "two a little apart."
            )

    def _drop_unexposed(self, plan: Plan) -> None:
        unexposed = self.numbers["exposure"] == 0
        impossible = unexposed & (self.numbers["deaths"] > 0)
        if impossible.any():
            raise DataError(
                f"{plan.roles['deaths'].label!r} has deaths in "
                f"{rows(self.table.index, impossible)}, where the exposure "
                f"{plan.roles['exposure'].label!r} is 0. Correct the exposure, or merge the row "
                "with a neighbouring age."
            )
        self.drop(unexposed, "zero exposure")

    def _learn_as_r(self, expression: Expression) -> None:
        """R computes knots, means and the like before it drops rows for other variables."""
        own = Rows(self.source, self.mode)
        own.drop_incomplete([expression])
        if len(own.table) > len(self.table):
            expression.evaluate(own.table, self.mode)

    def _drop_missing(self, masks: dict[str, Array | None]) -> None:
        found = {
            name.removesuffix("="): mask  # an array passed by keyword
            for name, mask in masks.items()
            if mask is not None and mask.any()
        }
        if found and self.missing == "raise":
            places = "; ".join(
                f"{name!r} in {rows(self.table.index, mask)}" for name, mask in found.items()
            )
            raise DataError(
                f"Missing values in {count(len(found), 'column')}: {places}. Fill them, or leave "
                "those rows out, as missing='drop' does."
            )
        self.missing_counts.update({name: int(mask.sum()) for name, mask in found.items()})
        if found:
            self.drop(np.logical_or.reduce(list(found.values())), MISSING)

    def drop(self, unwanted: Array, reason: str) -> None:
        if not unwanted.any():
            return
        self.dropped[reason] += int(unwanted.sum())
        keep = np.flatnonzero(~unwanted)
        self.table = self.table.take(keep)
        self.columns = {
            expression: column.take(keep) for expression, column in self.columns.items()
        }
        self.numbers = {role: values[keep] for role, values in self.numbers.items()}
