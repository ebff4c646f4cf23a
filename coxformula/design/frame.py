"""The formula layer's front door: from what the user passed to a design and a sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.base import comparison
from coxformula.design.aliases import Aliases, Remainders
from coxformula.design.design import Design, Layout, cluster_codes
from coxformula.design.pitfalls import warn_of_future_covariates, warn_of_panel_without_start
from coxformula.design.plan import (
    Plan,
    check_cluster_count,
    missing_option,
    plan_arrays,
    plan_formula,
    side_expressions,
)
from coxformula.design.rows import Rows
from coxformula.design.summary import DataSummary
from coxformula.formula.scope import caller_namespace
from coxformula.frames.table import Table, has_rows, n_dimensions
from coxformula.numerics.arrays import Array
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import check_time_tol


@dataclass(eq=False)
class ModelFrame:
    """What a model is built from. ``sample`` is None once the data are removed."""

    design: Design
    sample: Sample | None
    table: Table | None = None
    layout: Layout = Layout()  # noqa: RUF009 (frozen)
    is_partitioned = False

    def rows_in_memory(self) -> Sample:
        if self.sample is None:
            raise ValueError(
                "This needs the fitted rows, which are gone: remove_data() dropped them, or they "
                "were a Dask frame when the result was saved. Fit the model again."
            )
        return self.sample

    def lazy_rows(self) -> Any:
        """The rows in use as a Dask frame, or None if the data are no such frame."""
        return None

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum over the parts of the data of ``function(sample, *args)``."""
        return function(self.rows_in_memory(), *args)

    def without(self, is_omitted: Array, weights: Array, spans: Array) -> ModelFrame:
        """Without the columns that are the others times ``weights``."""
        kept, coding = np.flatnonzero(~is_omitted), self.design.coding
        omitted = coding.select(np.flatnonzero(is_omitted))
        remainders = self.total(Remainders.of, is_omitted, weights)
        frame = self.select(kept)
        frame.design.omitted = [*self.design.omitted, *omitted.names]
        frame.design.aliases = Aliases(omitted, weights, remainders, spans[kept])
        return frame

    def fingerprint(self) -> dict[str, int]:
        return comparison.fingerprint(self.rows_in_memory())

    def _fitted_table(self) -> Table:
        """The rows in use. After loading, their columns are gone."""
        sample = self.rows_in_memory()
        if self.table is None:
            return Table(pd.DataFrame(index=sample.index))
        return self.table.at(sample.positions)

    def covariate(self, value: Any) -> tuple[str, Array]:
        """A column of the design or the data, or an array, for the rows in use."""
        names, table = self.design.coding.names, self._fitted_table()
        if isinstance(value, str) and value in names:
            return value, self.rows_in_memory().exog[:, names.index(value)]
        name = side_expressions("covariate", value, table)[0].columns[0]
        label = (
            value if isinstance(value, str) else str(getattr(value, "name", None) or "covariate")
        )
        return label, table.numbers(name, "a plot's axis")

    def describe_rows(self, rows: Array) -> list[str]:
        """Some rows in use, each as "a=1, b=2"."""
        plan, table = self.design.plan, self._fitted_table().take(rows)
        covariates = [
            *plan.factors.values(),
            *plan.offsets,
            *filter(None, [plan.roles.get("strata")]),
        ]
        names = list(dict.fromkeys(name for e in covariates for name in e.columns))
        if not all(name in table.names for name in names):
            return [f"group {place + 1}" for place in range(len(rows))]
        values = [table.column(name).for_expression(exact=True) for name in names]
        return [", ".join(f"{n}={v[i]}" for n, v in zip(names, values)) for i in range(len(rows))]

    def select(self, columns: Any) -> ModelFrame:
        sample = self.sample
        if sample is not None:
            sample = replace(sample, exog=np.ascontiguousarray(sample.exog[:, columns]))
        return replace(self, design=self.design.select(columns), sample=sample)

    def clustered_by_subject(self) -> ModelFrame:
        plan, sample = self.design.plan, self.sample
        design = replace(self.design, plan=replace(plan, clusters=[plan.roles["id"]]))
        if sample is not None and sample.subjects is not None:
            sample = replace(sample, clusters=[sample.subjects])
        return replace(self, design=design, sample=sample)

    def with_clusters(self, groups: Any) -> ModelFrame:
        """The same data clustered by ``groups``; read anew if that drops rows."""
        design, sample = self.design, self.rows_in_memory()
        used = self._fitted_table()
        table = used if self.table is None else self.table
        # An array may cover the frame, its subset, or just the rows in use.
        length = None if isinstance(groups, str) else _length(groups)
        holder = table.at(table.positions) if length == len(table) else used
        clusters = side_expressions("groups", groups, holder)
        check_cluster_count(len(clusters))
        used = holder.at(used.positions)
        plan = replace(design.plan, clusters=clusters)
        columns = [used.column(expression.columns[0]) for expression in clusters]
        if any(column.missing is not None for column in columns):
            if self.table is None:
                Rows(used, "apply", "raise").drop_incomplete(clusters)
            return prepare(plan.unlearned(), holder.at(table.positions), self.layout)
        codes = [cluster_codes(c, e.label, used.index) for c, e in zip(columns, clusters)]
        sample = replace(sample, clusters=codes)
        warn_of_panel_without_start(plan, sample)
        return replace(self, design=replace(design, plan=plan), sample=sample)


def _length(groups: Any) -> int | None:
    if isinstance(groups, tuple | list) and len(groups) == 2 and n_dimensions(groups[0]) == 1:
        return len(groups[0])
    return len(groups) if has_rows(groups) else None


def prepare(plan: Plan, table: Table, layout: Layout) -> ModelFrame:
    table.freeze()  # fit(groups=...) may read it again
    rows = Rows.for_fit(plan, table, "learn")
    design = Design.learn(plan, DataSummary.of(plan, rows), layout, rows)
    sample = design.sample(rows)
    design.count_subjects(sample, rows)
    warn_of_future_covariates(plan, rows.table, sample)
    warn_of_panel_without_start(plan, sample)
    return ModelFrame(design, sample, table, layout)


def read_formula(
    formula: str,
    table: Table,
    side: Mapping[str, Any],
    missing: str,
    time_tol: float,
    eval_env: Any = 0,
    plain_response: str = "stop",
) -> Plan:
    plan = plan_formula(formula, table, caller_namespace(eval_env), side, plain_response)
    plan.missing, plan.time_tol = missing_option(missing), check_time_tol(time_tol)
    return plan


def prepare_arrays(
    endog: Any, exog: Any, side: Mapping[str, Any], missing: str, time_tol: float, layout: Layout
) -> ModelFrame:
    plan, table = plan_arrays(endog, exog, side)
    plan.missing, plan.time_tol = missing_option(missing), check_time_tol(time_tol)
    return prepare(plan, table, layout)
