"""Variables that are passed by keyword, such as ``weights=``, and not written in the formula.

Such an argument is either the name of a column or an array. An array is added to the table as a
column, so that both kinds become an ``Expression`` and lose the same rows as all other variables.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.common.types import Data, Values
from coxformula.exceptions import DataError
from coxformula.formula.expression import Expression
from coxformula.formula.lexer import identifier
from coxformula.frames.foreign import as_pandas
from coxformula.frames.sources import is_dask, is_frame, n_dimensions
from coxformula.frames.table import Table

_MAX_COLUMN_NAMES = 10  # a longer list of strings is data


def keyword_column_name(keyword: str) -> str:
    """The name of the table's column for an array that was passed by keyword, as "weights="."""
    return f"{keyword}="


def keyword_expressions(keyword: str, value: Values, table: Table) -> list[Expression]:
    """One expression for each column of a keyword argument.

    ``value`` is a column's name, a list of names, an array, a pair of arrays, or a frame. Arrays
    are added to ``table``. With several, the labels are "strata", "strata2", and so on.
    """
    names = named_columns(value, table)
    if names:
        for name in names:
            if name not in table:
                raise table.unknown_column(name)
        return [_column_expression(name) for name in names]

    if is_dask(value):
        raise DataError(f"{keyword} is lazy, and the data are in memory. Call .compute() on it.")

    expressions = []
    for number, values in enumerate(_split_into_columns(value), start=1):
        label = keyword if number == 1 else f"{keyword}{number}"
        expressions.append(add_array(table, label, values, label=label))
    return expressions


def named_columns(value: Values, table: Table) -> list[str]:
    """The names of the columns that a keyword argument refers to; empty if it holds data."""
    if isinstance(value, str):
        return [value]

    is_short_list = isinstance(value, list | tuple) and 0 < len(value) <= _MAX_COLUMN_NAMES
    if not is_short_list or not all(isinstance(item, str) for item in value):
        return []

    # With very few rows, a list of strings may hold one label for each row.
    is_data = table.matches_length(value) and not all(item in table for item in value)
    return [] if is_data else list(value)


def is_pair_of_arrays(value: Values) -> bool:
    """Whether an argument is two columns in a tuple or list, as for two-way clustering."""
    return isinstance(value, tuple | list) and len(value) == 2 and n_dimensions(value[0]) == 1


def add_array(table: Table, keyword: str, values: Values, label: str) -> Expression:
    """Add an array to the table, and return the expression that reads it."""
    name = keyword_column_name(keyword)
    table.add(name, values)
    return Expression(label, identifier(name), [name])


def add_exog(table: Table, exog: Data) -> list[Expression]:
    """Add the covariates of a model without a formula to the table, and return their expressions.

    A frame gives one expression for each column. An array gives one for the whole matrix.
    """
    if exog is None:
        return []
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)

    if not is_frame(exog):
        matrix = as_pandas(exog)
        if np.size(matrix) == 0:
            return []
        return [add_array(table, "exog", matrix, label="exog")]

    covariates = Table(exog)
    names = covariates.names
    if len(set(names)) < len(names):
        raise DataError("exog has several columns of one name. Rename them.")

    for position, name in enumerate(names):
        if isinstance(exog, pd.DataFrame):  # as a Series, so that its row labels are checked
            table.add(name, exog.iloc[:, position])
        else:
            table.add(name, covariates.column(name))
    return [_column_expression(name) for name in names]


def _column_expression(name: str) -> Expression:
    return Expression(name, identifier(name), [name])


def _split_into_columns(value: Values) -> list[Values]:
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    if is_frame(value):
        table = Table(value)
        return [table.column(name) for name in table.names]
    if is_pair_of_arrays(value):
        return list(value)
    if n_dimensions(value) == 2:
        return list(np.asarray(value).T)
    return [value]
