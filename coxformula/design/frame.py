"""The design and the rows that a model is built from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.types import Array, Data, Sum, Values
from coxformula.design.absorbed import check_groupings, drop_infinite_levels, outcomes_of
from coxformula.design.aliases import Aliases, Remainders
from coxformula.design.design import Design, Layout, cluster_codes
from coxformula.design.histories import check_histories, clock_of, follow_through_dropped_rows
from coxformula.design.labels import rounded_identifiers, warn_of_rounded_identifiers
from coxformula.design.pitfalls import future_covariates, warn_of_future_covariates
from coxformula.design.plan import (
    Plan,
    Request,
    check_cluster_count,
    plan_arrays,
    plan_formula,
    side_expressions,
)
from coxformula.design.rows import Rows
from coxformula.design.subjects import (
    Subjects,
    link_that_is_the_subject,
    links_of,
    warn_of_panel_without_start,
)
from coxformula.design.summary import DataSummary
from coxformula.exceptions import DataError, FormulaError
from coxformula.formula.expression import Expression
from coxformula.frames.table import Table, has_rows, n_dimensions
from coxformula.inference.likelihood import Meat
from coxformula.inference.sandwich import meats_of
from coxformula.risksets.comparison import fingerprint
from coxformula.risksets.sample import Sample


@dataclass(eq=False)
class ModelFrame:
    """``sample`` is None once the data are removed, or if they are not in memory."""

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

    @cached_property
    def subjects(self) -> Subjects:
        """As ``id`` names them, or as the times and clusters show them."""
        return Subjects.of(self.design.plan, self.rows_in_memory())

    def require_rows(self) -> None:
        if not self.is_partitioned:
            self.rows_in_memory()

    def lazy_rows(self) -> Data:
        """The rows in use as a Dask frame, or None if the data are no such frame."""
        return None

    def total(self, function: Callable[..., Sum], *args: object) -> Sum:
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

    def meats(
        self, clustered: bool, width: int, scores: Callable[..., Array], *args: object
    ) -> list[Meat]:
        """The meats of ``scores(sample, *args)``, which has ``width`` columns."""
        sample = self.rows_in_memory()
        return meats_of(scores(sample, *args), sample.clusters if clustered else [])

    def fingerprint(self) -> dict[str, int]:
        return fingerprint(self.rows_in_memory())

    def fitted_table(self) -> Table:
        """The rows in use. After loading, their columns are gone."""
        sample = self.rows_in_memory()
        if self.table is None:
            return Table(pd.DataFrame(index=sample.index))
        return self.table.at(sample.positions)

    def covariate(self, value: Values) -> tuple[str, Array]:
        """A column of the design or the data, or an array, for the rows in use."""
        names, table = self.design.coding.names, self.fitted_table()
        if isinstance(value, str) and value in names:
            return value, self.rows_in_memory().exog[:, names.index(value)]
        name = side_expressions("covariate", value, table)[0].columns[0]
        label = (
            value if isinstance(value, str) else str(getattr(value, "name", None) or "covariate")
        )
        return label, table.numbers(name, "a plot's axis")

    def labels_of(self, value: Values, keyword: str) -> Array:
        """Codes for the labels in a column or an array, for the rows in use."""
        table = self.fitted_table()
        column = table.column(side_expressions(keyword, value, table)[0].columns[0])
        if column.missing is not None:
            raise DataError(f"{keyword} is missing in some rows of the fit. Fill them.")
        return cluster_codes(column, keyword, table.index)

    def describe_rows(self, rows: Array) -> list[str]:
        """Some rows in use, each as "a=1, b=2"."""
        plan, table = self.design.plan, self.fitted_table().take(rows)
        names = list(dict.fromkeys(name for e in plan.covariates() for name in e.columns))
        if not all(name in table.names for name in names):
            return [f"group {place + 1}" for place in range(len(rows))]
        values = [table.column(name).for_expression(exact=True) for name in names]
        return [", ".join(f"{n}={v[i]}" for n, v in zip(names, values)) for i in range(len(rows))]

    def select(self, columns: Any) -> ModelFrame:
        sample = self.sample
        if sample is not None:
            sample = replace(sample, exog=np.ascontiguousarray(sample.exog[:, columns]))
        return replace(self, design=self.design.select(columns), sample=sample)

    def clustered_by(self, expression: Expression, codes: Array | None) -> ModelFrame:
        """By something that was read already."""
        design = replace(self.design, plan=replace(self.design.plan, clusters=[expression]))
        sample = (
            None if self.sample is None or codes is None else replace(self.sample, clusters=[codes])
        )
        return replace(self, design=design, sample=sample)

    def without_groupings(self, places: list[int]) -> ModelFrame:
        plan, sample = self.design.plan, self.rows_in_memory()
        kept = [place for place in range(len(plan.groupings)) if place not in places]
        design = replace(
            self.design, plan=replace(plan, groupings=[plan.groupings[k] for k in kept])
        )
        design.omitted = [*design.omitted, *(plan.groupings[place].label for place in places)]
        return replace(
            self, design=design, sample=replace(sample, groups=[sample.groups[k] for k in kept])
        )

    def with_clusters(self, groups: Values) -> ModelFrame:
        """The same data clustered by ``groups``; read anew if that drops rows."""
        design, sample = self.design, self.rows_in_memory()
        used = self.fitted_table()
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
            return read_rows(plan.unlearned(), holder.at(table.positions), self.layout)[0]
        warn_of_rounded_identifiers(rounded_identifiers(clusters, used))
        codes = [cluster_codes(c, e.label, used.index) for c, e in zip(columns, clusters)]
        sample = replace(sample, clusters=codes)
        warn_of_panel_without_start(plan, sample)
        return replace(self, design=replace(design, plan=plan), sample=sample)


def _length(groups: Values) -> int | None:
    if isinstance(groups, tuple | list) and len(groups) == 2 and n_dimensions(groups[0]) == 1:
        return len(groups[0])
    return len(groups) if has_rows(groups) else None


def check_terms(plan: Plan, layout: Layout) -> None:
    """Refuse what the estimator cannot honour."""
    check_groupings(plan, layout.group_laws)
    if plan.time_terms and not layout.takes_tvc:
        raise FormulaError(
            f"This estimator does not take {next(iter(plan.time_terms))}; CoxPHModel and "
            "FineGrayModel do. Here, cut the rows at a few times with split_episodes, and interact "
            "with the episode."
        )
    if "lower" in plan.roles and not layout.takes_intervals:
        raise FormulaError(
            "This estimator takes only right censoring. For left- or interval-censored times, use "
            "ParametricPHModel with dist='spline', whose baseline is flexible; or turnbull for "
            "curves."
        )


def _verbatim_columns(design: Design, sample: Sample) -> dict[str, Array]:
    """The data's columns that stand in the design just as they are, for every row."""
    names, factors = design.coding.names, design.plan.factors
    bare = {name: factors[name] for name in names if name in factors and sample.positions is None}
    return {
        e.columns[0]: sample.exog[:, names.index(name)]
        for name, e in bare.items()
        if e.program.bare_name is not None
    }


def _infer_subjects(plan: Plan, rows: Rows, layout: Layout) -> None:
    """Where the estimate needs subjects and a cluster holds them, it takes the role of ``id``."""
    each_has_a_frailty = any(term.expression is None for term in plan.groupings)
    needs_subjects = layout.needs_subjects or each_has_a_frailty or plan.cure_terms is not None
    if not needs_subjects or "id" in plan.roles or "start" not in plan.roles or not len(rows.table):
        return
    codes = [rows.columns[link.expression].as_category().values for link in links_of(plan)]
    link = link_that_is_the_subject(plan, outcomes_of(plan, rows), codes)
    if link is not None:
        plan.roles["id"] = link.expression
        plan.infers_subjects = True


def read_rows(plan: Plan, table: Table, layout: Layout) -> tuple[ModelFrame, Rows]:
    """The whole way from the user's columns to a model's arrays."""
    check_terms(plan, layout)
    rows = Rows.for_fit(plan, table, "learn")  # evaluate each variable, under one mask
    drop_infinite_levels(plan, rows, layout.in_periods)
    _infer_subjects(plan, rows, layout)
    summary = DataSummary.of(plan, rows)  # levels and counts, which partitions can add up
    design = Design.learn(plan, summary, layout, rows)  # how any row becomes numbers
    sample = design.sample(rows)  # these rows as numbers
    design.count_subjects(sample, rows)
    if design.states is not None:
        follow_through_dropped_rows(plan, design.states, sample, rows)
        check_histories(plan, design.states, sample, rows)
        design.clock = clock_of(plan, sample)
    future = future_covariates(plan, rows.table, sample, layout.has_smooth_hazard)
    warn_of_future_covariates(plan, future)
    warn_of_panel_without_start(plan, sample)
    if layout.keeps_table:
        table.freeze(_verbatim_columns(design, sample))
    return ModelFrame(design, sample, table if layout.keeps_table else None, layout), rows


def read_formula(formula: str, data: Data, request: Request, layout: Layout) -> ModelFrame:
    table = Table(data, request.subset)
    return read_rows(plan_formula(formula, table, request), table, layout)[0]


def read_arrays(endog: Values, exog: Data, request: Request, layout: Layout) -> ModelFrame:
    return read_rows(*plan_arrays(endog, exog, request), layout)[0]
