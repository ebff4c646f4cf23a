"""One variable of a formula, bound to its columns and to the caller's names."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import few, nearest
from coxformula.common.types import Operand
from coxformula.exceptions import DataError, FormulaError, SizeLimitError
from coxformula.formula.evaluation import (
    Evaluation,
    NeedsAllRows,
    PendingTransform,
    TransformPending,
    member_name,
)
from coxformula.formula.functions import FUNCTIONS, LEARN_AS_R, ROW_BY_ROW, VALUES
from coxformula.formula.lexer import Code, name_of
from coxformula.formula.scope import Scope
from coxformula.formula.syntax import RUNTIME, Program, Reference, compile_code
from coxformula.frames import text as numeric_text
from coxformula.frames.column import Column
from coxformula.frames.table import Table
from coxformula.storage import storable

_NOT_SUPPORTED = {
    "tt": "Write tvc(x, g), for a function g of the time t, as in tvc(x, log(t)).",
    "pspline": "Use ns(x, df) or bs(x, df).",
    "ridge": "Use fit_regularized(alpha=..., L1_wt=0).",
    "rcs": "Use ns(x, df) for a restricted cubic spline.",
    "interaction": "Write a:b.",
    "ordered": "Write factor(x), or C(x, Poly) for polynomial contrasts.",
}


@storable("expression")
@dataclass(eq=False)
class Expression:
    label: str
    python: str
    columns: list[str] = field(default_factory=list)
    scope: Scope = field(default_factory=Scope)
    states: Scope = field(default_factory=Scope)  # what each call learned, by its number
    portable: bool = True  # a row's value depends on no other row

    @classmethod
    def bind(cls, code: Code, table: Table, namespace: Mapping[str, Any]) -> Expression:
        """Decide once what each name means: a column first, then the caller's, then ours."""
        expression = cls(code.label, code.python)
        try:
            references = expression.program.references
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise FormulaError(
                f"Cannot read {code.label!r} as an expression. Join terms with '+', put "
                "arithmetic inside I(...), and a name with spaces or signs inside backticks."
            ) from None
        for reference in references:
            if reference.use == "function":
                expression.bind_function(reference.name, namespace)
            else:
                expression.bind_value(reference, table, namespace)
        expression.columns = list(dict.fromkeys(expression.columns))
        return expression

    @property
    def program(self) -> Program:
        return compile_code(self.python)

    @property
    def required_columns(self) -> list[str]:
        """The columns in which a missing value drops the row."""
        return [name for name in self.columns if name not in self.program.may_be_missing]

    @property
    def learns_as_r(self) -> bool:
        return any(r.use == "function" and r.name in LEARN_AS_R for r in self.program.references)

    def bind_function(self, name: str, namespace: Mapping[str, object]) -> None:
        found = namespace.get(name)
        home = str(getattr(found, "__module__", "")).split(".")[0]
        # math.log takes no column, and patsy's own C and bs loop over rows or cannot be saved.
        is_replaced = name == "strata" or (name in FUNCTIONS and home in ("math", "patsy"))
        if callable(found) and not is_replaced:
            self.scope[name] = found
        elif name not in FUNCTIONS:
            hint = _NOT_SUPPORTED.get(name) or nearest(name, [*ROW_BY_ROW, "offset", "cluster"])
            if name.lower() == "surv":
                hint = "Write Surv, with a capital S."
            raise FormulaError(f"Unknown function {name!r} in {self.label!r}. {hint}")

    def bind_value(self, reference: Reference, table: Table, namespace: Mapping[str, Any]) -> None:
        name, use, member, is_option = reference
        absent = object()
        found = namespace.get(name, absent)
        module = VALUES.get(name) if found is absent else found
        if use == "attribute" and isinstance(module, ModuleType) and hasattr(module, member):
            self.scope[name] = module
        elif name in table:
            self.columns.append(name)
        elif (
            member
            and isinstance(found, pd.DataFrame | dict)
            and _is_column(found.get(member), table)
        ):
            table.add(member_name(name, member), found[member])
            self.columns.append(member_name(name, member))
        elif _is_column(found, table) and not is_option:
            table.add(name, found)
            self.columns.append(name)
        elif self.program.bare_name is not None and np.ndim(found) > 0:
            table.add(name, found)  # raises, and names both lengths
        elif self.program.bare_name is not None or (found is absent and name not in VALUES):
            dotted = re.search(rf"(?<![\w.]){re.escape(name)}(\.\w+)+", self.label)
            raise table.unknown_column(dotted[0] if dotted else name)
        elif found is not absent:
            is_mutable = isinstance(found, list | dict | np.ndarray)
            self.scope[name] = copy.copy(found) if is_mutable else found

    def evaluate(self, table: Table, mode: str) -> Column:
        """The variable's values. ``mode`` is learn, apply or partition."""
        if self.program.bare_name is not None:
            return table.column(self.columns[0])
        if len(table) == 0:
            return Column("number", np.zeros(0))
        if mode == "apply" and not self.portable:
            raise FormulaError(
                f"{self.label!r} gives each row a value that depends on other rows, so new data "
                "cannot be coded as the fitted data were. Compute it as a column before fitting."
            )
        try:
            column = self._run(table, mode)
            if mode != "apply" and not self._is_row_by_row(table, column):
                if mode == "partition":
                    raise NeedsAllRows
                self.portable = False
        except NeedsAllRows:
            raise FormulaError(
                f"{self.label!r} depends on all rows at once, and cannot be computed partition by "
                "partition. Use center() or standardize(), or compute it beforehand as a column."
            ) from None
        return column

    def constant(self) -> Operand:
        """The value of code that uses no column."""
        return eval(
            self.program.bytecode, {RUNTIME: Evaluation(Table({}), [], self.scope, {}, "apply")}
        )

    def learn(self, waiting: PendingTransform) -> None:
        """Give a transform its state, from what all partitions found."""
        transform = waiting.transform
        try:
            state = transform.learn_from_moments(
                waiting.moments, *waiting.arguments, **waiting.options
            )
        except (TypeError, ValueError) as error:
            raise FormulaError(f"Cannot compute {self.label!r}: {error}.") from error
        if state is None:
            raise FormulaError(
                f"{self.label!r} cannot be learned exactly, partition by partition. "
                + transform.remedy
            )
        self.states[waiting.call] = state

    def _run(self, table: Table, mode: str) -> Column:
        evaluation = Evaluation(table, self.columns, self.scope, self.states, mode)
        try:
            with np.errstate(all="ignore"):  # the rows with NaN or infinity are named later
                result = eval(self.program.bytecode, {RUNTIME: evaluation})
            return evaluation.finish(result, self.label)
        except (DataError, SizeLimitError, TransformPending, NeedsAllRows):
            raise
        except Exception as error:  # the formula's code may raise anything
            raise self._explain(error, evaluation) from error

    def _is_row_by_row(self, table: Table, column: Column) -> bool:
        """Whether a few rows, taken alone, get the values that they have among all rows."""
        if self.program.across_rows.intersection(self.columns):
            return False
        if self.program.row_by_row and not any(map(callable, self.scope.values())):
            return True
        last = len(table) - 1
        probes = [[last, last // 3], [last // 2, 0, last // 5]]
        if column.kind not in ("date", "duration"):  # the extremes show most dependence
            values = np.nan_to_num(column.values.reshape(len(table), -1)[:, 0])
            probes += [[values.argmin()] * 2, [values.argmax()] * 2]
        for rows in map(np.array, probes):
            try:
                alone = self._run(table.take(rows), "apply")
            except (FormulaError, DataError):
                return False
            if not same_values(alone, column.take(rows)):
                return False
        return True

    def _explain(self, error: Exception, evaluation: Evaluation) -> ValueError:
        reason = re.sub(r"_column_(?:[0-9a-f]{2})+", lambda name: name_of(name[0]), str(error))
        message = f"Cannot compute {self.label!r}: {reason.rstrip('.') or type(error).__name__}."
        if "truth value of" in reason:
            message += " Use pmin, pmax and ifelse for min, max and if."
        for name, column in evaluation.columns.items():
            if column.levels is None or not isinstance(error, TypeError | AttributeError):
                continue
            known = column.values >= 0
            counts = np.bincount(column.values[known], minlength=len(column.levels))
            if column.kind == "text" and numeric_text.is_mostly_numbers(column.levels, counts):
                codes, index = column.values[known], evaluation.table.index[known]
                text = numeric_text.describe_numeric_text(name, column.levels, counts, codes, index)
                return DataError(f"{text} It is used in {self.label!r}.")
            message += f" Column {name!r} has the levels {few(column.levels)}."
        return FormulaError(message)

    def __saved__(self) -> dict[str, object]:
        # What cannot be evaluated again needs none of the caller's objects.
        kept = self if self.portable else replace(self, scope=Scope(), states=Scope())
        return dict(vars(kept))


def _is_column(value: Any, table: Table) -> bool:
    is_array = isinstance(value, pd.Series | pd.DataFrame | pd.Categorical | np.ndarray | list)
    return is_array and np.ndim(value) > 0 and len(table) > 0 and table.fits(value)


def same_values(first: Column, second: Column) -> bool:
    if first.values.shape != second.values.shape:
        return False
    if first.kind in ("number", "integer") and second.kind in ("number", "integer"):
        return np.allclose(first.values, second.values, 1e-12, 0, equal_nan=True)
    left, right = (pd.Series(c.for_expression(), dtype=object) for c in (first, second))
    return left.isna().equals(right.isna()) and left.dropna().tolist() == right.dropna().tolist()
