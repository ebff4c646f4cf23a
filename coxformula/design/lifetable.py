"""The formula of a life table: ``deaths ~ age``."""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array, Data
from coxformula.design.design import Design, Layout
from coxformula.design.frame import ModelFrame, read_rows
from coxformula.design.newdata import NewRows
from coxformula.design.plan import Request, plan_formula
from coxformula.design.rows import Rows
from coxformula.exceptions import FormulaError
from coxformula.frames.table import Table


def read_life_table(
    formula: str, data: Data, request: Request, labelled: bool = True
) -> ModelFrame:
    if "exposure" not in request.side:
        raise ValueError("A life table needs exposure=: the column of central exposure to risk.")
    table = Table(data, request.subset)
    plan = plan_formula(formula, table, request, plain_response="deaths")
    has_more = plan.offsets or plan.clusters or plan.strata_names or not plan.intercept
    if len(plan.factors) != 1 or has_more:
        raise FormulaError(
            f"The right side of {formula!r} must be the age alone, as in 'deaths ~ age'. Fit each "
            "group's table on its own."
        )
    plan.roles["age"], plan.terms, plan.labelled = plan.factors.popitem()[1], [], labelled
    frame, rows = read_rows(plan, table, Layout(intercept=True, keeps_table=False))
    frame.design.n_events = round(rows.numbers["deaths"].sum())
    return frame


def read_ages(design: Design, data: Data) -> tuple[NewRows, Array]:
    """New rows of a life table, and their ages."""
    table, age = Table(data), design.plan.roles["age"]
    rows = Rows(table, "apply")
    rows.drop_incomplete([age])
    rows.evaluate([age])
    rows.read_roles({"age": age})
    new = NewRows(table.index, rows.table.positions, np.ones((len(rows.table), 1)), None, None)
    return new, rows.numbers["age"]
