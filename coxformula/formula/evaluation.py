"""One run of a variable's compiled code on some rows."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.types import Array, Operand
from coxformula.exceptions import DataError
from coxformula.formula import operators
from coxformula.formula.functions import CATEGORY_FUNCTIONS, FUNCTIONS, VALUES, as_logical
from coxformula.formula.patsy_internals import is_boxed_category
from coxformula.formula.transforms import Moments, Transform
from coxformula.frames import roles
from coxformula.frames.column import Column
from coxformula.frames.dtypes import read_column
from coxformula.frames.levels import fitted_codes
from coxformula.frames.table import Table
from coxformula.frames.widening import as_typed


@dataclass
class PendingTransform:
    """A partition's share of what a transform must learn before evaluation can go on."""

    call: int
    transform: Transform
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    moments: Moments

    def __add__(self, other: PendingTransform) -> PendingTransform:
        if self.call != other.call:  # a partition with no value for one call went on to the next
            return self if self.call < other.call else other
        return replace(self, moments=self.moments + other.moments)


class TransformPending(Exception):
    """Evaluation stopped at a transform. The argument is its ``PendingTransform``."""


class NeedsAllRows(Exception):
    """The code uses a summary of the rows, which one partition cannot give."""


def member_name(name: str, member: str) -> str:
    """The column under which ``df.x`` or ``df["x"]`` of the caller's own frame is kept."""
    return f"{name}.{member}"


def remember_order(states: dict[Any, Any], name: str, column: Column) -> None:
    states["levels", name], states["ordinal", name] = column.levels, column.is_ordinal


class Evaluation:
    """The names and operators of ``syntax``. ``mode`` is learn, apply or partition."""

    def __init__(
        self,
        table: Table,
        columns: list[str],
        scope: dict[Any, Any],
        states: dict[Any, Any],
        mode: str,
    ) -> None:
        self.table, self.scope, self.states, self.mode = table, scope, states, mode
        self.columns = {name: table.column(name) for name in columns}

    def value(self, name: str) -> Operand:
        if name in self.columns:
            return self._in_fitted_order(name).for_expression()
        return as_typed(self.scope[name]) if name in self.scope else VALUES[name]

    def _in_fitted_order(self, name: str) -> Column:
        """Code may rely on the order of the categories, so new data get that of the fit."""
        column = self.columns[name]
        if self.mode == "learn" and column.kind == "category":
            remember_order(self.states, name, column)
        levels = self.states.get(("levels", name))
        if levels is None or levels is column.levels:
            return column
        known = slice(None) if column.missing is None else ~column.missing
        codes = np.full(len(column), -1)
        codes[known] = fitted_codes(column.take(known), levels, name, self.table.index[known])
        is_ordinal = self.states.get(("ordinal", name), True)  # format 1 ordered every category
        return Column("category", codes, column.missing, levels, True, is_ordinal)

    def exact(self, name: str) -> Operand:
        return self.columns[name] if name in self.columns else self.value(name)

    def key(self, name: str) -> Operand:
        if name in self.columns:
            return self.columns[name].for_expression(exact=True)
        return self.value(name)

    def function(self, name: str) -> Operand:
        return self.scope[name] if callable(self.scope.get(name)) else FUNCTIONS[name]

    def attribute(self, name: str, member: str) -> Operand:
        if member_name(name, member) in self.columns:
            return self.value(member_name(name, member))
        if member == "astype" and name in self.columns and self.columns[name].kind == "integer":
            return lambda dtype: self.key(name).astype(dtype)  # 4 as text is "4", not "4.0"
        if member == "cat":
            self._need_category_order()
        # A module is in scope beside a column of its name only where it has the member.
        in_scope = name in self.scope and hasattr(self.scope[name], member)
        return getattr(self.scope[name] if in_scope else self.value(name), member)

    def item(self, name: str, member: str) -> Operand:
        if member_name(name, member) in self.columns:
            return self.value(member_name(name, member))
        return self.value(name)[member]

    operand = staticmethod(operators.operand)
    as_duration = staticmethod(operators.as_duration)
    arithmetic = staticmethod(operators.arithmetic)

    def logical(self, name: str, *values: Operand) -> Operand:
        """As in R, False and missing is False, and True or missing is True."""
        flags = [as_logical(value) for value in values]
        if name == "not":
            return ~flags[0] if np.ndim(flags[0]) else not flags[0]
        return reduce(getattr(operator, f"{name}_"), flags)

    def compare(self, names: str, *values: Operand) -> Operand:
        sides = [side.for_expression() if isinstance(side, Column) else side for side in values]
        results = [self._compare(*step) for step in zip(names.split(), sides, sides[1:])]
        return results[0] if len(results) == 1 else self.logical("and", *results)

    def _compare(self, name: str, left: Operand, right: Operand) -> Operand:
        if name in ("Lt", "LtE", "Gt", "GtE") and any(map(operators.is_ordinal, (left, right))):
            self._need_category_order()
        sides = [left] if name in ("In", "NotIn") else [left, right]
        return self._where_known(operators.compare(name, left, right), *sides)

    def _need_category_order(self) -> None:
        """Each partition may have categories of its own, unless their order was declared."""
        categories = [name for name, column in self.columns.items() if column.kind == "category"]
        is_declared = categories and all(("levels", name) in self.states for name in categories)
        if self.mode == "partition" and not is_declared:
            raise NeedsAllRows

    def _where_known(self, flags: Operand, *sides: Operand) -> Operand:
        """A comparison with a missing value is missing, not False."""
        masks = [np.asarray(pd.isna(side)) for side in sides if self._has_rows(side)]
        if not any(mask.any() for mask in masks) or np.ndim(flags) != 1:
            return flags
        values = pd.Series(flags).to_numpy(dtype=bool, na_value=False)
        return pd.Series(pd.arrays.BooleanArray(values, np.logical_or.reduce(masks)))

    def _has_rows(self, value: Operand) -> bool:
        is_array = isinstance(value, pd.Series | np.ndarray | pd.Categorical) and value.ndim > 0
        return is_array and len(value) == len(self.table)

    def call(
        self, number: int, name: str, function: Operand, /, *args: Operand, **options: Operand
    ) -> Operand:
        if function is np.where and len(args) == 3:
            function = FUNCTIONS["ifelse"]
        if isinstance(function, Transform):
            return self._transform(number, function, args, options)
        if hasattr(function, "__patsy_stateful_transform__"):
            return self._foreign_transform(number, function, args, options)
        if number in self.states:
            return self.states[number]
        if function is self.scope.get(name) or name in CATEGORY_FUNCTIONS:
            result = function(*args, **options)
        else:
            result = operators.call(name, function, args, options)
        reads_rows = any(map(self._has_rows, (*args, getattr(function, "__self__", None))))
        if self.mode != "apply" and reads_rows and self._is_summary(result):
            if self.mode == "partition":
                raise NeedsAllRows
            self.states[number] = result  # new data must get the fitted mean, not their own
        return result

    def _is_summary(self, result: Operand) -> bool:
        if isinstance(result, pd.Series | np.ndarray | list) and np.ndim(result) == 1:
            return len(result) != len(self.table)
        return bool(np.isscalar(result)) or isinstance(result, pd.Timestamp | pd.Timedelta)

    def _transform(
        self, number: int, transform: Transform, args: tuple[Any, ...], options: dict[str, Any]
    ) -> Operand:
        if not args:
            raise TypeError("the first argument must be a column")
        split = transform.n_row_arguments or len(args)
        columns = [read_column(arg, "its argument") for arg in args[:split]]
        if any(len(column) != len(self.table) for column in columns):
            raise TypeError("the first argument must be a column")
        known = np.ones(len(self.table), dtype=bool)
        for column in columns:
            known &= True if column.missing is None else ~column.missing
        if not known.any():
            return pd.Series(np.full(len(known), np.nan))
        inputs = [self._numbers(column, known) for column in columns]
        if number not in self.states:
            if self.mode == "partition":
                moments = Moments.of(inputs[0])
                raise TransformPending(
                    PendingTransform(number, transform, args[split:], options, moments)
                )
            self.states[number] = transform.learn(*inputs, *args[split:], **options)
        result = transform.apply(self.states[number], *inputs)
        if not known.all():
            full = np.full((len(known), *result.shape[1:]), np.nan)
            full[known] = result
            result = full
        return pd.Series(result) if result.ndim == 1 else result

    def _numbers(self, column: Column, known: Array) -> Array:
        index = self.table.index
        if not known.all():
            column, index = column.take(known), index[known]
        name = " and ".join(self.columns)
        return roles.as_numbers(column, name, "the argument of a transform", index)

    def _foreign_transform(
        self, number: int, function: Operand, args: tuple[Any, ...], options: dict[str, Any]
    ) -> Operand:
        if number not in self.states:
            if self.mode == "partition":
                raise NeedsAllRows
            learner = function.__patsy_stateful_transform__()
            learner.memorize_chunk(*args, **options)
            learner.memorize_finish()
            self.states[number] = learner
        return self.states[number].transform(*args, **options)

    def finish(self, result: Operand, label: str) -> Column:
        if is_boxed_category(result):
            result = FUNCTIONS["C"](result.data, result.contrast, result.levels)
        sized = isinstance(result, Column) or np.ndim(result) > 0
        if not sized or len(result) != len(self.table):
            found = f"{len(result):,} values" if sized else "a single value"
            raise DataError(
                f"{label!r} must give a value for each of the {len(self.table):,} rows in use, "
                f"and gives {found}. Build it from columns of the data."
            )
        column = read_column(result, label)
        if self.columns and all(
            part.kind in ("integer", "boolean") for part in self.columns.values()
        ):
            column = _with_whole_levels(column)
        return column


def _with_whole_levels(column: Column) -> Column:
    """Name the levels of ``C(age // 10)`` 5 and 6, as patsy does, though we computed in floats."""
    levels = column.levels
    if levels is None or levels.dtype.kind != "f" or not (np.abs(levels) < 2**53).all():
        return column
    return replace(column, levels=levels.astype(np.int64)) if (levels % 1 == 0).all() else column
