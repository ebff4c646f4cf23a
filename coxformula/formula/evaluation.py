"""One run of a variable's compiled code on some rows.

A run has one of three modes:

"learn"
    The rows are all those of the fit. Transforms and summaries, such as ``bs(x)`` and ``mean(x)``,
    learn from them, and keep what they learn as their state.
"apply"
    The rows are coded with the states from the fit, as for a prediction.
"partition"
    The rows are one partition of a Dask frame. The run stops at a transform that has no state
    yet, and hands back this partition's moments, to be added to those of the others.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np
import pandas as pd

from coxformula.common.types import Array, Operand
from coxformula.exceptions import DataError
from coxformula.formula import operators
from coxformula.formula.functions import (
    CATEGORY_FUNCTIONS,
    FUNCTIONS,
    VALUES,
    as_logical,
    categorical,
    ifelse,
)
from coxformula.formula.patsy_internals import (
    is_boxed_category,
    is_stateful_transform,
    trained_transform,
)
from coxformula.formula.transforms import Moments, Transform
from coxformula.frames import roles
from coxformula.frames.column import EXACT_IN_FLOAT, Column
from coxformula.frames.dtypes import read_column
from coxformula.frames.levels import fitted_codes
from coxformula.frames.table import Table
from coxformula.frames.widening import widen_floats


@dataclass
class PendingTransform:
    """A transform that waits for its state, with the moments of some partitions. These add up.

    Attributes
    ----------
    call_number : int
        The number of the transform's call within the variable's code.
    transform : Transform
        The transform that was called.
    arguments, options
        The positional and the keyword arguments of the call, apart from the rows.
    moments : Moments
        The moments of the rows.
    """

    call_number: int
    transform: Transform
    arguments: tuple[Operand, ...]
    options: dict[str, Operand]
    moments: Moments

    def __add__(self, other: PendingTransform) -> PendingTransform:
        # A partition with no value for one call goes on to the next. The earlier call learns first.
        if self.call_number < other.call_number:
            return self
        if other.call_number < self.call_number:
            return other
        return replace(self, moments=self.moments + other.moments)


class TransformNotLearned(Exception):
    """Evaluation stopped at a transform. The argument is its ``PendingTransform``."""


class NeedsAllRows(Exception):
    """The code uses a summary of the rows, which one partition cannot give."""


def member_name(name: str, member: str) -> str:
    """The name of the column that holds ``df.x`` or ``df["x"]`` of a frame of the caller's."""
    return f"{name}.{member}"


def remember_order(states: dict[Hashable, Operand], name: str, column: Column) -> None:
    """Record the order of a categorical column's levels among a variable's states."""
    states["levels", name] = column.levels
    states["ordinal", name] = column.is_ordinal


class Evaluation:
    """Supplies the names, operators and calls of code that ``syntax`` has compiled.

    Parameters
    ----------
    table : Table
        The rows.
    columns : list of str
        The names of the columns that the code uses.
    scope : dict
        The caller's variables and functions that the code uses, by name.
    states : dict
        What has been learned from the fitted rows, as in ``Expression.states``. A run adds to it.
    mode : str
        "learn", "apply" or "partition".
    """

    def __init__(
        self,
        table: Table,
        columns: list[str],
        scope: dict[str, Operand],
        states: dict[Hashable, Operand],
        mode: str,
    ) -> None:
        self.table = table
        self.columns = {name: table.column(name) for name in columns}
        self.scope = scope
        self.states = states
        self.mode = mode

    # Names

    def value(self, name: str) -> Operand:
        """The value of a name: a column, or else the caller's variable, or else a constant."""
        if name in self.columns:
            return self._column_in_fitted_order(name).for_expression()
        if name in self.scope:
            return widen_floats(self.scope[name])
        return VALUES[name]

    def _column_in_fitted_order(self, name: str) -> Column:
        """The column, with any categories in the order of the fit, since code may rely on it."""
        column = self.columns[name]
        if self.mode == "learn" and column.kind == "category":
            remember_order(self.states, name, column)
        levels = self.states.get(("levels", name))
        if levels is None or levels is column.levels:
            return column

        observed = slice(None) if column.missing is None else ~column.missing
        codes = np.full(len(column), -1)
        codes[observed] = fitted_codes(
            column.take(observed),
            levels,
            label=name,
            index=self.table.index[observed],
        )
        return Column(
            kind="category",
            values=codes,
            missing=column.missing,
            levels=levels,
            has_level_order=True,
            is_ordinal=self.states.get(("ordinal", name), True),  # format 1 ordered every category
        )

    def exact(self, name: str) -> Operand:
        """The value of ``x`` in ``C(x)`` and the like: the ``Column`` itself, unconverted."""
        if name in self.columns:
            return self.columns[name]
        return self.value(name)

    def key(self, name: str) -> Operand:
        """The value of ``x`` in ``values[x]``, where integers must stay integers."""
        if name in self.columns:
            return self.columns[name].for_expression(exact=True)
        return self.value(name)

    def function(self, name: str) -> Callable[..., Operand] | Transform:
        """The function of this name: the caller's, or else the one that every formula knows."""
        if callable(self.scope.get(name)):
            return self.scope[name]
        return FUNCTIONS[name]

    def attribute(self, name: str, member: str) -> Operand:
        """The value of ``name.member``."""
        if member_name(name, member) in self.columns:
            return self.value(member_name(name, member))

        is_integer_column = name in self.columns and self.columns[name].kind == "integer"
        if member == "astype" and is_integer_column:
            return lambda dtype: self.key(name).astype(dtype)  # 4 as text is "4", not "4.0"
        if member == "cat":
            self._require_category_order()

        # A module and a column may share a name. The module is meant where it has the member.
        if name in self.scope and hasattr(self.scope[name], member):
            return getattr(self.scope[name], member)
        return getattr(self.value(name), member)

    def item(self, name: str, member: str) -> Operand:
        """The value of ``name["member"]``."""
        if member_name(name, member) in self.columns:
            return self.value(member_name(name, member))
        return self.value(name)[member]

    # Operators

    operand = staticmethod(operators.operand)
    as_duration = staticmethod(operators.as_duration)
    arithmetic = staticmethod(operators.arithmetic)

    def logical(self, name: str, *values: Operand) -> Operand:
        """Apply "and", "or" or "not".

        As in R, False and missing is False, and True or missing is True.
        """
        flags = [as_logical(value) for value in values]
        if name == "and":
            return reduce(operator.and_, flags)
        if name == "or":
            return reduce(operator.or_, flags)
        return not flags[0] if np.ndim(flags[0]) == 0 else ~flags[0]

    def compare(self, names: str, *values: Operand) -> Operand:
        """Apply a chain of comparisons. For ``a < b <= c``, ``names`` is "Lt LtE"."""
        sides = [value.for_expression() if isinstance(value, Column) else value for value in values]
        results = []
        for name, (left, right) in zip(names.split(), pairwise(sides)):
            results.append(self._compare_pair(name, left, right))
        if len(results) == 1:
            return results[0]
        return self.logical("and", *results)

    def _compare_pair(self, name: str, left: Operand, right: Operand) -> Operand:
        is_inequality = name in ("Lt", "LtE", "Gt", "GtE")
        if is_inequality and (operators.is_ordinal(left) or operators.is_ordinal(right)):
            self._require_category_order()

        flags = operators.compare(name, left, right)
        if name in ("In", "NotIn"):  # the right side is a list of values, and has no rows
            return self._propagate_missing(flags, [left])
        return self._propagate_missing(flags, [left, right])

    def _require_category_order(self) -> None:
        """Stop in a partition, whose categories may be its own, unless their order was declared."""
        if self.mode != "partition":
            return
        categories = [name for name, column in self.columns.items() if column.kind == "category"]
        if not categories or any(("levels", name) not in self.states for name in categories):
            raise NeedsAllRows

    def _propagate_missing(self, flags: Operand, sides: list[Operand]) -> Operand:
        """The result of a comparison, made missing (and not False) where a side is missing."""
        masks = [np.asarray(pd.isna(side)) for side in sides if self._has_value_per_row(side)]
        if not any(mask.any() for mask in masks) or np.ndim(flags) != 1:
            return flags
        values = pd.Series(flags).to_numpy(dtype=bool, na_value=False)
        missing = np.logical_or.reduce(masks)
        return pd.Series(pd.arrays.BooleanArray(values, missing))

    def _has_value_per_row(self, value: Operand) -> bool:
        is_array = isinstance(value, pd.Series | np.ndarray | pd.Categorical) and value.ndim > 0
        return is_array and len(value) == len(self.table)

    # Calls

    def call(
        self,
        number: int,
        name: str,
        function: Operand,
        /,
        *args: Operand,
        **options: Operand,
    ) -> Operand:
        """Call a function, a method or a transform. ``number`` is the key of the call's state."""
        if function is np.where and len(args) == 3:
            function = ifelse  # np.where would take a missing test for True or False
        if isinstance(function, Transform):
            return self._call_transform(number, function, args, options)
        if is_stateful_transform(function):
            return self._call_patsy_transform(number, function, args, options)
        if number in self.states:  # a summary of the fitted rows
            return self.states[number]

        is_from_caller = function is self.scope.get(name)
        if is_from_caller or name in CATEGORY_FUNCTIONS:
            result = function(*args, **options)
        else:
            result = operators.call(name, function, args, options)

        # In x - mean(x), new data must get the fitted mean, and not their own.
        method_owner = getattr(function, "__self__", None)
        reads_rows = any(self._has_value_per_row(value) for value in (*args, method_owner))
        if self.mode != "apply" and reads_rows and self._is_summary(result):
            if self.mode == "partition":
                raise NeedsAllRows
            self.states[number] = result
        return result

    def _is_summary(self, result: Operand) -> bool:
        """Whether a result is a scalar, or a vector that does not have a value for each row."""
        if isinstance(result, pd.Series | np.ndarray | list) and np.ndim(result) == 1:
            return len(result) != len(self.table)
        return bool(np.isscalar(result)) or isinstance(result, pd.Timestamp | pd.Timedelta)

    def _call_transform(
        self,
        number: int,
        transform: Transform,
        args: tuple[Operand, ...],
        options: dict[str, Operand],
    ) -> Operand:
        """Apply a transform to the complete rows, after it has learned from them if need be."""
        n_rows = len(self.table)
        n_row_arguments = transform.n_row_arguments
        if n_row_arguments is None:
            n_row_arguments = len(args)
        columns = [read_column(arg, "its argument") for arg in args[:n_row_arguments]]
        other_args = args[n_row_arguments:]
        if not columns or any(len(column) != n_rows for column in columns):
            raise TypeError("the first argument must be a column")

        is_complete = np.ones(n_rows, dtype=bool)
        for column in columns:
            if column.missing is not None:
                is_complete &= ~column.missing
        if not is_complete.any():
            return pd.Series(np.full(n_rows, np.nan))
        inputs = [self._transform_input(column, is_complete) for column in columns]

        if number not in self.states:
            if self.mode == "partition":
                pending = PendingTransform(
                    call_number=number,
                    transform=transform,
                    arguments=other_args,
                    options=options,
                    moments=Moments.of(inputs[0]),
                )
                raise TransformNotLearned(pending)
            self.states[number] = transform.learn(*inputs, *other_args, **options)

        result = transform.apply(self.states[number], *inputs)
        if not is_complete.all():
            padded_result = np.full((n_rows, *result.shape[1:]), np.nan)
            padded_result[is_complete] = result
            result = padded_result
        return pd.Series(result) if result.ndim == 1 else result

    def _transform_input(self, column: Column, is_complete: Array) -> Array:
        """The column's complete rows, as finite floats."""
        index = self.table.index
        if not is_complete.all():
            column = column.take(is_complete)
            index = index[is_complete]
        label = " and ".join(self.columns)
        return roles.as_numbers(column, label, "the argument of a transform", index)

    def _call_patsy_transform(
        self,
        number: int,
        function: Operand,
        args: tuple[Operand, ...],
        options: dict[str, Operand],
    ) -> Operand:
        """Apply a transform that the caller has made with ``patsy.stateful_transform``."""
        if number not in self.states:
            if self.mode == "partition":
                raise NeedsAllRows
            self.states[number] = trained_transform(function, args, options)
        return self.states[number].transform(*args, **options)

    # The result

    def as_column(self, result: Operand, label: str) -> Column:
        """The result of the whole code as a column. It must have a value for each row."""
        if is_boxed_category(result):
            result = categorical(result.data, result.contrast, result.levels)

        has_length = isinstance(result, Column) or np.ndim(result) > 0
        if not has_length or len(result) != len(self.table):
            description = f"{len(result):,} values" if has_length else "a single value"
            raise DataError(
                f"{label!r} must give a value for each of the {len(self.table):,} rows in use, "
                f"and gives {description}. Build it from columns of the data."
            )

        column = read_column(result, label)
        input_kinds = {source.kind for source in self.columns.values()}
        if input_kinds and input_kinds <= {"integer", "boolean"}:
            return _with_integer_levels(column)
        return column


def _with_integer_levels(column: Column) -> Column:
    """The column with integer levels, if its levels are all whole floats.

    Arithmetic on integers is done in floats, but ``C(age // 10)`` must have the levels 5 and 6, as
    in patsy, and not 5.0 and 6.0.
    """
    levels = column.levels
    if levels is None or levels.dtype.kind != "f":
        return column
    if (np.abs(levels) < EXACT_IN_FLOAT).all() and (levels % 1 == 0).all():
        return replace(column, levels=levels.astype(np.int64))
    return column
