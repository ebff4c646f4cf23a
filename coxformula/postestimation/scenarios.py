"""Counterfactual data: a table's rows, with some variables set to chosen values.

A *scenario* is a dict. For each variable that it sets, it has a small table with that column: of
one row for a value that all rows get, or of one row for each. A table, unlike a plain value,
keeps the column's type and the order of its levels.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from coxformula.common.messages import suggest_names
from coxformula.common.types import Data
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.design import Design
from coxformula.design.newdata import NewRows, new_table, read_new_rows
from coxformula.frames.levels import LevelCounts, find_levels
from coxformula.frames.table import Table
from coxformula.postestimation.hazard import FittedHazard

Scenario = Mapping[str, Table]
MOST_LEVELS = 50  # of a variable whose every value gets a scenario


def population_table(hazard: FittedHazard, data: Data) -> Table:
    """The columns of new data; or if that is None, those of the fitted rows."""
    if data is not None:
        return new_table(hazard.design, data, {})
    if hazard.frame.table is None or hazard.design.formula.text is None:
        raise ValueError(
            "This needs the columns of a formula's data, which a saved fit, or one from "
            "arrays or Dask, does not keep. Pass data=."
        )
    return hazard.frame.fitted_table()


def rows_under(hazard: FittedHazard, table: Table, scenario: Scenario) -> NewRows:
    """The table's rows with the scenario's values, coded as the fitted data were."""
    for name, values in scenario.items():
        for_each_row = values.take(np.arange(len(table)) % len(values))
        table = table.with_columns_from([name], for_each_row)
    frailty = hazard.frailty_choice()
    return read_new_rows(hazard.design, table, strata=True, times=False, frailty=frailty)


def variables_of_model(formula: BoundFormula) -> list[str]:
    """The columns of the data on which a prediction depends."""
    columns = [column for expression in formula.covariates() for column in expression.columns]
    return list(dict.fromkeys(columns))


def check_in_model(formula: BoundFormula, name: str) -> None:
    variables = variables_of_model(formula)
    if name not in variables:
        raise ValueError(
            f"{name!r} is not in the model, so setting it would change nothing. "
            f"{suggest_names(name, variables)}"
        )


def is_factor(design: Design, table: Table, name: str) -> bool:
    """Whether the model takes a column only as labels, and never as a number."""
    column = table.column(name)
    if column.levels is not None or column.kind == "boolean":
        return True

    categorical = set(design.coding.levels)
    if design.cure_coding is not None:
        categorical |= set(design.cure_coding.levels)
    factors = design.formula.factors
    return all(label in categorical for label in factors if name in factors[label].columns)


def levels_of(table: Table, name: str) -> dict[Hashable, Table]:
    """For each value of a column, in order, a table of one row that has it."""
    column = table.column(name).as_category()
    levels = LevelCounts.of(column).final_levels(name, keep_unused=False)
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"{name!r} has {len(levels):,} values. Choose some, as in by={{{name!r}: [..]}}."
        )
    codes, first_rows = np.unique(column.values, return_index=True)
    examples = first_rows[codes.searchsorted(find_levels(column.levels, levels))]
    return {level: table.take(np.array([row])) for level, row in zip(levels, examples)}


def typical_values(design: Design, table: Table) -> dict[str, Table]:
    """The scenario that sets each number to its median, and each factor to its commonest level."""
    scenario = {}
    for name in variables_of_model(design.formula):
        column = table.column(name)
        if column.levels is None:
            row = np.argsort(column.values)[len(table) // 2]
        else:
            commonest = np.bincount(column.values).argmax()
            row = np.argmax(column.values == commonest)
        scenario[name] = table.take(np.array([row]))
    return scenario
