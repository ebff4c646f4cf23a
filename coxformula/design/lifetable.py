"""The formula of a life table, ``deaths ~ age``, with the exposure passed by keyword."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coxformula.common.types import Array, Data
from coxformula.design.binding import bind_formula
from coxformula.design.design import Design
from coxformula.design.frame import ModelFrame, read_rows
from coxformula.design.newdata import NewRows
from coxformula.design.options import DataOptions, DesignOptions
from coxformula.design.rows import EvaluatedRows
from coxformula.exceptions import FormulaError
from coxformula.frames.table import Table


def read_life_table(
    formula: str, data: Data, data_options: DataOptions, labelled: bool = True
) -> ModelFrame:
    """The model frame of a life table. Its sample has the ages as stop times.

    ``labelled`` says whether results carry pandas labels.
    """
    if "exposure" not in data_options.keyword_columns:
        raise ValueError("A life table needs exposure=: the column of central exposure to risk.")

    table = Table(data, data_options.subset)
    bound_formula = bind_formula(formula, table, data_options, plain_response="deaths")
    has_special_terms = any(
        [bound_formula.offsets, bound_formula.clusters, bound_formula.strata_names]
    )
    if len(bound_formula.factors) != 1 or has_special_terms or not bound_formula.has_intercept:
        raise FormulaError(
            f"The right side of {formula!r} must be the age alone, as in 'deaths ~ age'. Fit each "
            "group's table on its own."
        )

    # The age is the time scale, and not a covariate.
    (age,) = bound_formula.factors.values()
    bound_formula = replace(
        bound_formula,
        roles=bound_formula.roles | {"age": age},
        factors={},
        terms=[],
        has_pandas_labels=labelled,
    )
    frame, rows = read_rows(bound_formula, table, DesignOptions(intercept=True, keeps_table=False))

    n_deaths = round(rows.numbers["deaths"].sum())
    return replace(frame, design=replace(frame.design, n_events=n_deaths))


def read_ages(design: Design, data: Data) -> tuple[NewRows, Array]:
    """New rows for a life table's model, and the ages of the complete ones."""
    table = Table(data)
    age = design.formula.roles["age"]
    rows = EvaluatedRows.for_prediction([age], table)
    rows.read_roles({"age": age})

    new = NewRows(
        index=table.index,
        complete_rows=rows.table.positions,
        exog=np.ones((len(rows.table), 1)),
        offset=None,
        strata=None,
    )
    return new, rows.numbers["age"]
