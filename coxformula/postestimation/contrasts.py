"""The ratio between two rows of covariates, exp((x - x0)'b), and plots of it."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values, suggest_names, warn
from coxformula.common.types import Array, Data
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.newdata import NewRows, new_table
from coxformula.exceptions import InferenceWarning
from coxformula.frames.column import Column
from coxformula.frames.table import Table
from coxformula.postestimation.hazard import SingleEventHazard
from coxformula.postestimation.predict import linear_prediction
from coxformula.postestimation.ratios import require_ratio
from coxformula.postestimation.scenarios import (
    Scenario,
    is_factor,
    levels_of,
    population_table,
    rows_under,
    typical_values,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def contrast(hazard: SingleEventHazard, data: Data, reference: Data, alpha: float) -> pd.DataFrame:
    """The ratio of each row of the data to the reference, with its confidence interval."""
    rows = hazard.rows_of(data, with_strata=False)
    reference_rows = hazard.rows_of(reference, with_strata=False)
    table = _ratios(hazard, rows, reference_rows, alpha)

    # The strata may be left out. As far as they are given, they must agree.
    strata = _strata_as_given(hazard, data)
    reference_strata = _strata_as_given(hazard, reference)
    for labels, reference_labels in zip(strata, reference_strata):
        are_given = ~(pd.isna(labels) | pd.isna(reference_labels))
        if np.any(are_given & (labels != reference_labels)):
            _check_strata_have_ratio(hazard)
    return table


def _ratios(
    hazard: SingleEventHazard,
    rows: NewRows,
    reference: NewRows,
    alpha: float,
) -> pd.DataFrame:
    require_ratio(hazard.ratio, remedy="t_test")
    if reference.complete_rows is not None or len(reference.exog) not in (1, len(rows.index)):
        raise ValueError("reference needs one complete row, or one for each row of the new data.")
    if rows.complete_rows is not None and len(reference.exog) > 1:
        reference = reference.take(rows.complete_rows)
    _check_comparable(hazard, rows, reference)

    log_ratio = hazard.linear_predictor(rows) - hazard.linear_predictor(reference)
    difference = rows.exog - reference.exog
    ratio = linear_prediction(hazard.estimate, rows, difference, log_ratio, is_ratio=True)
    table = ratio.frame(alpha)[["estimate", "lower", "upper", "pvalue"]]

    offsets = np.zeros(len(difference))
    if rows.offset is not None and reference.offset is not None:
        offsets = rows.offset - reference.offset
    profiles = hazard.profile_contrasts(difference, offsets, alpha)
    if profiles is None:
        return table
    lower, upper, pvalue = rows.expand_to_all_rows(profiles).T
    return table.assign(lower=np.exp(lower), upper=np.exp(upper), pvalue=pvalue)


def _check_comparable(hazard: SingleEventHazard, rows: NewRows, reference: NewRows) -> None:
    """Raise or warn where the rows differ in more than their linear predictors."""
    for label, codes in rows.groups.items():
        if np.any(codes != reference.groups[label]):
            raise ValueError("The rows of a contrast must be in the same absorbed groups.")

    have_strata = rows.strata is not None and reference.strata is not None
    if have_strata and np.any(rows.strata != reference.strata):
        _check_strata_have_ratio(hazard)

    if rows.cure_exog is not None and np.any(rows.cure_exog != reference.cure_exog):
        warn(
            "This ratio holds among the uncured. The rows also differ in their probability of "
            "cure, which it leaves out; see cure_fraction, or compare their survival curves.",
            InferenceWarning,
        )


def _check_strata_have_ratio(hazard: SingleEventHazard) -> None:
    if not hazard.strata_are_proportional:
        raise ValueError(
            "The rows of a contrast must be in the same stratum of "
            f"{format_values(hazard.design.formula.strata_names)}: each has a baseline of its own, "
            "so there is no one ratio between them. Use conditional_survival(...).compare()."
        )


def _strata_as_given(hazard: SingleEventHazard, data: Data) -> list[Array]:
    """The rows' stratum, and then each of its variables; NaN where the data do not give it."""
    formula = hazard.design.formula
    strata = formula.roles.get("strata")
    if strata is None:
        return []
    table = hazard.frame.fitted_table() if data is None else new_table(hazard.design, data, {})

    has_all_variables = all(name in table for name in strata.columns)
    columns = [strata.evaluate(table, "apply") if has_all_variables else None]
    for name in formula.strata_names:
        columns.append(table.column(name) if name in table else None)
    return [_labels(column, len(table)) for column in columns]


def _labels(column: Column | None, n_rows: int) -> Array:
    if column is None:
        return np.full(n_rows, np.nan, dtype=object)
    column = column.as_category()
    levels = column.levels.to_numpy(dtype=object)
    return np.append(levels, np.nan)[column.values]  # a missing value has the code -1


def plot_effect(
    hazard: SingleEventHazard,
    variable: str,
    *,
    by: str | None,
    ax: Axes | None,
    reference: float | None,
    alpha: float,
    data: Data,
) -> Axes:
    """Draw a variable's ratio in each subgroup: a curve for a number, and a forest for a factor."""
    from coxformula.graphics.bands import draw_bands
    from coxformula.graphics.forest import draw_forest

    design = hazard.design
    table = population_table(hazard, data)
    _check_interaction(design.formula, variable, by)
    subgroups = _subgroups(hazard, table, by)
    ratio_name = require_ratio(hazard.ratio, remedy="t_test").label(design.cure_coding is not None)

    def ratios(values: Table, base: Table, subgroup: Scenario) -> pd.DataFrame:
        rows = _rows_with(hazard, table, subgroup, variable, values)
        base_rows = _rows_with(hazard, table, subgroup, variable, base)
        return _ratios(hazard, rows, base_rows, alpha)

    is_binary = len(np.unique(table.column(variable).values)) == 2
    if is_binary or is_factor(design, table, variable):
        if reference is not None:
            raise ValueError(
                "reference is for a number. A factor is compared with its first level."
            )
        (first_level, base), *other_levels = levels_of(table, variable).items()
        forest = {}
        for label, subgroup in subgroups.items():
            prefix = "" if by is None else f"{by} = {label}: "
            for level, value in other_levels:
                forest[f"{prefix}{level} against {first_level}"] = ratios(value, base, subgroup)
        title = f"{ratio_name} of {variable}"
        return draw_forest(pd.concat(forest).droplevel(1), title, ax, alpha, None)

    x = table.numbers(variable, "a plot's axis")
    grid = np.linspace(x.min(), x.max(), 200)
    if reference is None:
        reference = float(np.median(x))
    bands = {}
    for label, subgroup in subgroups.items():
        band = ratios(Table({variable: grid}), Table({variable: [reference]}), subgroup)
        bands[label] = band.set_axis(grid)
    y_label = f"{ratio_name.capitalize()} against {reference:.4g} (log scale)"
    return draw_bands(ax, bands, variable, y_label, True, by)


def _subgroups(hazard: SingleEventHazard, table: Table, by: str | None) -> dict[Hashable, Scenario]:
    """For each level of ``by``, the scenario with that level and all else typical."""
    typical = typical_values(hazard.design, table)
    if by is None:
        return {None: typical}
    return {label: typical | {by: level} for label, level in levels_of(table, by).items()}


def _rows_with(
    hazard: SingleEventHazard,
    table: Table,
    others: Scenario,
    variable: str,
    values: Table,
) -> NewRows:
    """A row for each of the variable's values, with the other variables as in a scenario."""
    copies_of_first_row = table.take(np.zeros(len(values), dtype=np.intp))
    return rows_under(hazard, copies_of_first_row, {**others, variable: values})


def _check_interaction(formula: BoundFormula, variable: str, by: str | None) -> None:
    """Raise unless some term has the variable, and some term has it together with ``by``."""
    variables_by_term = []
    for term in formula.terms:
        # A label that is no factor's is that of strata() within an interaction.
        expressions = [formula.factors.get(label) or formula.roles["strata"] for label in term]
        variables_by_term.append({name for factor in expressions for name in factor.columns})

    in_terms = set().union(*variables_by_term)
    if variable not in in_terms:
        raise ValueError(
            f"{variable!r} is in no term of the model. {suggest_names(variable, sorted(in_terms))}"
        )
    if by is not None and not any({variable, by} <= variables for variables in variables_by_term):
        raise ValueError(
            f"The model has no interaction of {variable!r} with {by!r}, so all subgroups share "
            f"one ratio. Add {variable}:{by}."
        )
