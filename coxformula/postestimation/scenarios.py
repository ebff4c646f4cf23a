"""A table's rows, with one variable set to chosen values."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from coxformula.common.messages import nearest
from coxformula.design.design import Design
from coxformula.design.plan import Plan
from coxformula.frames.levels import LevelCounts, find_levels
from coxformula.frames.table import Table


def check_in_model(plan: Plan, name: str) -> None:
    known = list(dict.fromkeys(column for e in plan.covariates() for column in e.columns))
    if name not in known:
        raise ValueError(
            f"{name!r} is not in the model, so setting it would change nothing. "
            f"{nearest(name, known)}"
        )


def check_interaction(plan: Plan, variable: str, by: str | None) -> None:
    columns = [
        {c for label in term for c in (plan.factors.get(label) or plan.roles["strata"]).columns}
        for term in plan.terms
    ]
    if not any(variable in own for own in columns):
        raise ValueError(
            f"{variable!r} is in no term of the model. "
            f"{nearest(variable, sorted(set().union(*columns)))}"
        )
    if by is not None and not any({variable, by} <= own for own in columns):
        raise ValueError(
            f"The model has no interaction of {variable!r} with {by!r}, so all subgroups share "
            f"one ratio. Add {variable}:{by}."
        )


def is_factor(design: Design, table: Table, name: str) -> bool:
    """Whether the model takes the column only as labels."""
    labels = {*design.coding.levels, *(design.cure_coding.levels if design.cure_coding else ())}
    uses = [label in labels for label, e in design.plan.factors.items() if name in e.columns]
    return (
        table.column(name).levels is not None or table.column(name).kind == "boolean" or all(uses)
    )


def changes(
    design: Design, table: Table, name: str, dummy: bool
) -> tuple[list[str], list[Table], float]:
    """The names of a variable's effects; its base, and then its other settings; and their
    distance."""
    if is_factor(design, table, name) or (
        dummy and np.isin(table.column(name).values, (0, 1)).all()
    ):
        if len(np.unique(table.column(name).values)) > 50:
            raise ValueError(
                f"{name!r} enters the model in steps, and has no slope. Compute its classes as a "
                f"column."
            )
        levels = levels_of(table, name)
        return [f"{name}[{level}]" for level in list(levels)[1:]], list(levels.values()), 1.0
    x = table.numbers(name, "a covariate")
    step = 1e-5 * float(np.nanstd(x) or 1)
    # Inwards at the ends of the range, beyond which a spline may not be defined.
    below = np.clip(x - step / 2, np.nanmin(x), max(np.nanmax(x) - step, np.nanmin(x)))
    return [name], [Table({name: below}), Table({name: below + step})], step


def levels_of(table: Table, name: str) -> dict[Hashable, Table]:
    """For each value of a column, a table of one row that has it."""
    column = table.column(name).as_category()
    codes, rows = np.unique(column.values, return_index=True)
    levels = LevelCounts.of(column).final_levels(name, keep_unused=False)
    if len(levels) > 50:
        raise ValueError(
            f"{name!r} has {len(levels):,} values. Choose some, as in by={{{name!r}: [..]}}."
        )
    found = rows[codes.searchsorted(find_levels(column.levels, levels))]
    return {level: table.take(np.array([row])) for level, row in zip(levels, found)}


def set_to(table: Table, lenders: Mapping[str, Table]) -> Table:
    """Each lender has one row, or one for each of the table's."""
    for name, lender in lenders.items():
        table = table.borrowing([name], lender.take(np.arange(len(table)) % len(lender)))
    return table


def typical_row(design: Design, table: Table) -> dict[str, Table]:
    """For each of the model's columns, a row with its median, or its commonest level."""
    lenders = {}
    for name in dict.fromkeys(column for e in design.plan.covariates() for column in e.columns):
        column = table.column(name)
        is_label = column.levels is not None
        row = (
            (column.values == np.bincount(column.values).argmax()).argmax()
            if is_label
            else np.argsort(column.values)[len(table) // 2]
        )
        lenders[name] = table.take(np.array([row]))
    return lenders
