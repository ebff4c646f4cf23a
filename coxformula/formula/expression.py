"""One variable of a formula, bound to its columns and to the caller's names."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values
from coxformula.common.types import Array, Operand
from coxformula.exceptions import DataError, FormulaError, SizeLimitError
from coxformula.formula.binding import bind_names
from coxformula.formula.evaluation import (
    Evaluation,
    NeedsAllRows,
    PendingTransform,
    TransformNotLearned,
)
from coxformula.formula.functions import LEARN_AS_R
from coxformula.formula.lexer import Code, name_of
from coxformula.formula.scope import Scope
from coxformula.formula.syntax import EVALUATION_NAME, Program, compile_code
from coxformula.frames.column import Column
from coxformula.frames.table import Table
from coxformula.frames.text import describe_numeric_text, is_mostly_numbers
from coxformula.storage import storable


@storable("expression")
@dataclass(eq=False)
class Expression:
    """One variable of a formula, with all that is needed to compute it again for new data.

    Attributes
    ----------
    label : str
        The variable's name in the output.
    python : str
        The Python code that computes it.
    columns : list of str
        The names of the columns that the code uses.
    scope : Scope
        The caller's variables, functions and modules that the code uses, by name.
    states : Scope
        What has been learned from the fitted rows. Under a call's number: the state of a transform,
        or the value of a summary such as ``mean(x)``. Under ``("levels", name)`` and
        ``("ordinal", name)``: the order of a categorical column's levels.
    is_row_by_row : bool
        Whether new data can be coded. False once the fit has shown that a row's value depends on
        other rows, as in ``x.rank()``.
    """

    label: str
    python: str
    columns: list[str] = field(default_factory=list)
    scope: Scope = field(default_factory=Scope)
    states: Scope = field(default_factory=Scope)
    is_row_by_row: bool = True

    @classmethod
    def bind(cls, code: Code, table: Table, namespace: Mapping[str, Operand]) -> Expression:
        """The expression for a variable's code, with the meaning of each name decided for good.

        ``namespace`` has the caller's variables. Those that are columns are added to the table.
        """
        columns, scope = bind_names(code, table, namespace)
        return cls(code.label, code.python, columns=columns, scope=scope)

    @property
    def program(self) -> Program:
        """The compiled code."""
        return compile_code(self.python)

    @property
    def required_columns(self) -> list[str]:
        """The columns in which a missing value drops the row."""
        return [name for name in self.columns if name not in self.program.may_be_missing]

    @property
    def learns_before_rows_are_dropped(self) -> bool:
        """Whether it calls one of R's functions that learn from the rows, such as ``ns``."""
        return any(
            reference.use == "function" and reference.name in LEARN_AS_R
            for reference in self.program.references
        )

    def evaluate(self, table: Table, mode: str) -> Column:
        """The variable's values in the table's rows.

        ``mode`` is "learn", "apply" or "partition", as the module ``evaluation`` describes.
        """
        if self.program.bare_name is not None:
            return table.column(self.columns[0])
        if len(table) == 0:
            return Column("number", np.zeros(0))
        if mode == "apply" and not self.is_row_by_row:
            raise FormulaError(
                f"{self.label!r} gives each row a value that depends on other rows, so new data "
                "cannot be coded as the fitted data were. Compute it as a column before fitting."
            )

        try:
            column = self._run(table, mode)
            if mode != "apply" and not self._is_row_by_row(table, column):
                if mode == "partition":
                    raise NeedsAllRows
                self.is_row_by_row = False
        except NeedsAllRows:
            raise FormulaError(
                f"{self.label!r} depends on all rows at once, and cannot be computed partition by "
                "partition. Use center() or standardize(), or compute it beforehand as a column."
            ) from None
        return column

    def constant(self) -> Operand:
        """The value of code that uses no column."""
        evaluation = Evaluation(Table({}), columns=[], scope=self.scope, states={}, mode="apply")
        return eval(self.program.bytecode, {EVALUATION_NAME: evaluation})

    def learn(self, waiting: PendingTransform) -> None:
        """Give a pending transform its state, from the moments of all partitions."""
        transform = waiting.transform
        try:
            state = transform.learn_from_moments(
                waiting.moments,
                *waiting.arguments,
                **waiting.options,
            )
        except (TypeError, ValueError) as error:
            raise FormulaError(f"Cannot compute {self.label!r}: {error}.") from error
        if state is None:
            raise FormulaError(
                f"{self.label!r} cannot be learned exactly, partition by partition. "
                f"{transform.remedy}"
            )
        self.states[waiting.call_number] = state

    def _run(self, table: Table, mode: str) -> Column:
        """Run the code, and turn whatever it raises into an error that names the variable."""
        evaluation = Evaluation(
            table,
            columns=self.columns,
            scope=self.scope,
            states=self.states,
            mode=mode,
        )
        try:
            with np.errstate(all="ignore"):  # the rows with NaN or infinity are named later
                result = eval(self.program.bytecode, {EVALUATION_NAME: evaluation})
            return evaluation.as_column(result, self.label)
        except (DataError, SizeLimitError, TransformNotLearned, NeedsAllRows):
            raise
        except Exception as error:  # the formula's code may raise anything
            raise self._explain(error, evaluation) from error

    def _is_row_by_row(self, table: Table, column: Column) -> bool:
        """Whether each row's value depends on that row alone.

        Where the code does not show it, a few rows are computed apart from the rest. They must get
        the values that they have in ``column``, which was computed from all rows.
        """
        if self.program.across_rows.intersection(self.columns):
            return False
        has_user_function = any(callable(value) for value in self.scope.values())
        if self.program.row_by_row and not has_user_function:
            return True

        for rows in _trial_rows(column):
            try:
                column_of_trial = self._run(table.take(rows), "apply")
            except (FormulaError, DataError):
                return False
            if not same_values(column_of_trial, column.take(rows)):
                return False
        return True

    def _explain(self, error: Exception, evaluation: Evaluation) -> FormulaError | DataError:
        """The error for the user, given the one that the code raised."""
        reason = re.sub(r"_column_(?:[0-9a-f]{2})+", lambda match: name_of(match[0]), str(error))
        reason = reason.rstrip(".")
        if not reason:
            reason = type(error).__name__
        message = f"Cannot compute {self.label!r}: {reason}."
        if "truth value of" in reason:
            message += " Use pmin, pmax and ifelse for min, max and if."
        if not isinstance(error, TypeError | AttributeError):
            return FormulaError(message)

        # The likely cause is text, or a category, that was used as a number.
        for name, column in evaluation.columns.items():
            if column.levels is None:
                continue
            is_observed = column.values >= 0
            codes = column.values[is_observed]
            counts = np.bincount(codes, minlength=len(column.levels))
            if column.kind == "text" and is_mostly_numbers(column.levels, counts):
                index = evaluation.table.index[is_observed]
                cause = describe_numeric_text(name, column.levels, counts, codes=codes, index=index)
                return DataError(f"{cause} It is used in {self.label!r}.")
            message += f" Column {name!r} has the levels {format_values(column.levels)}."
        return FormulaError(message)

    def __saved__(self) -> dict[str, object]:
        if self.is_row_by_row:
            return dict(vars(self))
        # What cannot be evaluated again needs none of the caller's objects.
        return dict(vars(replace(self, scope=Scope(), states=Scope())))


def _trial_rows(column: Column) -> list[Array]:
    """A few small sets of row positions, on which to try whether a row depends on other rows."""
    n_rows = len(column)
    last = n_rows - 1
    trials = [[last, last // 3], [last // 2, 0, last // 5]]

    # The extremes show most dependence.
    if column.kind not in ("date", "duration"):
        values = np.nan_to_num(column.values.reshape(n_rows, -1)[:, 0])
        lowest = values.argmin()
        highest = values.argmax()
        trials += [[lowest, lowest], [highest, highest]]
    return [np.array(rows) for rows in trials]


def same_values(first: Column, second: Column) -> bool:
    """Whether two columns are equal row by row, apart from rounding. Missing equals missing."""
    if first.values.shape != second.values.shape:
        return False
    if first.kind in ("number", "integer") and second.kind in ("number", "integer"):
        return np.allclose(first.values, second.values, rtol=1e-12, atol=0, equal_nan=True)

    first_objects = pd.Series(first.for_expression(), dtype=object)
    second_objects = pd.Series(second.for_expression(), dtype=object)
    if not first_objects.isna().equals(second_objects.isna()):
        return False
    return first_objects.dropna().tolist() == second_objects.dropna().tolist()
