"""A formula whose right side names groups, as for Kaplan-Meier and the log-rank test."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coxformula.common.messages import warn
from coxformula.common.types import Array, Data
from coxformula.design.design import Design, Layout, combination_labels
from coxformula.design.frame import read_rows
from coxformula.design.plan import Plan, Request, plan_formula
from coxformula.design.summary import check_finite_levels
from coxformula.exceptions import FormulaError, InferenceWarning
from coxformula.frames import roles
from coxformula.frames.column import Column, combine
from coxformula.frames.levels import LevelCounts, find_levels
from coxformula.frames.table import Table
from coxformula.inference.sandwich import check_two_clusters, few_clusters
from coxformula.risksets.sample import Sample


@dataclass
class Grouped:
    design: Design
    sample: Sample  # equal rows may be merged into one, with their total weight
    groups: Array
    labels: pd.Index

    def robust_note(self) -> str:
        """What makes the variance robust. Call it once: it warns of few clusters."""
        plan, n_clusters = self.design.plan, int(self.sample.clusters[0].max()) + 1
        units = plan.clusters or [e for role, e in plan.roles.items() if role == "id"]
        if not units:
            if "start" in plan.roles:
                return "Errors are robust, with each row as a subject of its own; see id=."
            return "Errors are robust."
        check_two_clusters(n_clusters, units[0].label)
        if message := few_clusters(n_clusters):
            warn(message, InferenceWarning)
        return f"Errors are clustered by {units[0].label!r}, with {n_clusters:,} clusters."


def read_groups(
    formula: str, data: Data, request: Request, is_test: bool, takes_intervals: bool = False
) -> Grouped:
    """For a test, ``strata()`` stratifies. For curves, it is one more grouping."""
    table = Table(data, request.subset)
    plan = plan_formula(formula, table, request)
    check_group_formula(plan, is_test)
    plan.terms = []
    frame, rows = read_rows(
        plan,
        table,
        Layout(
            needs_events=is_test,
            keeps_table=False,
            takes_intervals=takes_intervals,
            needs_subjects=plan.histories is not None and "state" not in plan.roles,
        ),
    )
    design, sample = frame.design, frame.rows_in_memory()
    is_sampled = design.fractional_weights and (sample.subjects is not None or not is_test)
    if not sample.clusters and (design.has_repeated_events or is_sampled) and design.states is None:
        sample.clusters = [np.arange(len(sample)) if sample.subjects is None else sample.subjects]
    columns = {label: rows.columns[expression] for label, expression in plan.factors.items()}
    return grouped_rows(
        design,
        sample,
        columns,
        rows.columns[plan.roles["strata"]] if "strata" in plan.roles else None,
        is_test,
    )


def check_group_formula(plan: Plan, is_test: bool) -> None:
    if plan.offsets or len(plan.clusters) > (not is_test) or plan.strata_factors:
        raise FormulaError(
            "Here the right side names groups, and takes no offset(), interaction with strata(), "
            f"or {'cluster()' if is_test else 'second cluster'}. CoxPHModel takes those."
        )


def grouped_rows(
    design: Design, sample: Sample, columns: dict[str, Column], strata: Column | None, is_test: bool
) -> Grouped:
    plan, index = design.plan, sample.index
    for label, column in columns.items():
        if column.kind == "date":
            roles.as_numbers(column, label, "a group without C()", index)
        if np.ndim(column.values) > 1:
            raise FormulaError(f"{label!r} has several columns, and cannot name groups.")
    names, parts = list(columns), list(columns.values())
    if not is_test and strata is not None:
        names += plan.strata_names
        parts += _variables_of(strata)
    if not parts:
        return Grouped(
            design, *sample.tallied(np.zeros(len(sample), np.intp), 1), pd.Index(["all"])
        )
    column, label = combine(parts), ", ".join(names)
    check_finite_levels(column, label, index)
    sample, codes = sample.tallied(column.values, len(column.levels))
    column = replace(column, values=codes)
    levels = LevelCounts.of(column).final_levels(label, keep_unused=False)
    groups = find_levels(levels, column.levels)[codes]
    return Grouped(design, sample, groups, combination_labels(levels, names))


def _variables_of(column: Column) -> list[Column]:
    """The variables of a combination, each still ordered as in the combination."""
    if column.levels.nlevels == 1:
        return [column]
    parts = (pd.factorize(column.levels.get_level_values(k)) for k in range(column.levels.nlevels))
    return [
        Column("category", codes[column.values], None, levels, has_order=True)
        for codes, levels in parts
    ]
