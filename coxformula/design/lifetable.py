"""The formula of a life table: ``deaths ~ age``."""

from __future__ import annotations

from typing import Any

import numpy as np

from coxformula.design.design import Design, Layout
from coxformula.design.frame import ModelFrame, read_formula
from coxformula.design.newdata import NewRows
from coxformula.design.rows import Rows
from coxformula.design.summary import DataSummary
from coxformula.exceptions import FormulaError
from coxformula.frames.table import Table
from coxformula.numerics.arrays import Array
from coxformula.risksets.sample import Sample


def prepare_life_table(
    formula: str,
    data: Any,
    subset: Any,
    side: dict[str, Any],
    missing: str,
    eval_env: Any = 0,
    labelled: bool = True,
) -> ModelFrame:
    if side["exposure"] is None:
        raise ValueError("A life table needs exposure=: the column of central exposure to risk.")
    table = Table(data, subset)
    plan = read_formula(formula, table, side, missing, 0.0, eval_env, plain_response="deaths")
    has_more = plan.offsets or plan.clusters or plan.strata_names or not plan.intercept
    if len(plan.factors) != 1 or has_more:
        raise FormulaError(
            f"The right side of {formula!r} must be the age alone, as in 'deaths ~ age'. Fit each "
            "group's table on its own."
        )
    plan.roles["age"], plan.terms, plan.labelled = plan.factors.popitem()[1], [], labelled
    rows = Rows.for_fit(plan, table, "learn")
    design = Design.learn(plan, DataSummary.of(plan, rows), Layout(intercept=True), rows)
    columns = {role: values.copy() for role, values in rows.numbers.items()}
    design.n_events = round(columns["deaths"].sum())
    sample = Sample(
        columns.pop("age"),
        columns["deaths"] > 0,
        design.exog(rows),
        index=rows.table.index,
        positions=rows.table.positions,
        life_table=columns,
    )
    return ModelFrame(design, sample)


def read_ages(design: Design, data: Any) -> tuple[NewRows, Array]:
    """New rows of a life table, and their ages."""
    table, age = Table(data), design.plan.roles["age"]
    rows = Rows(table, "apply")
    rows.drop_incomplete([age])
    rows.evaluate([age])
    rows.read_roles({"age": age})
    new = NewRows(table.index, rows.table.positions, np.ones((len(rows.table), 1)), None, None)
    return new, rows.numbers["age"]
