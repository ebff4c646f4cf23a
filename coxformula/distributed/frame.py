"""A Dask frame as the data: the design is learned from all partitions, then applied to each.

Nothing is kept of a partition between passes. Every pass reads it again, and sends back a sum.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
from dask.delayed import Delayed

from coxformula.common.types import Array, Data, Sum, Values
from coxformula.design.design import Design, Layout
from coxformula.design.frame import ModelFrame, check_terms
from coxformula.design.pitfalls import (
    covariates_on_the_stop_time,
    future_covariates,
    warn_of_future_covariates,
)
from coxformula.design.plan import (
    Plan,
    Request,
    check_cluster_count,
    plan_formula,
    side_expressions,
)
from coxformula.design.rows import Rows
from coxformula.design.subjects import report_missing_start
from coxformula.design.summary import DataSummary, merge_counts
from coxformula.distributed.dask_internals import empty_like
from coxformula.distributed.shuffles import cluster_meat, count_subjects, panel_evidence
from coxformula.distributed.tasks import Job, add_up, fitted_rows, for_each
from coxformula.exceptions import DataError
from coxformula.formula.evaluation import PendingTransform, remember_order
from coxformula.frames.table import Table
from coxformula.inference.likelihood import Meat
from coxformula.risksets.comparison import fingerprint
from coxformula.risksets.sample import Sample


@dataclass
class _Counted:
    n_rows: int
    value: Any

    def __add__(self, other: _Counted) -> _Counted:
        return _Counted(self.n_rows + other.n_rows, self.value + other.value)


def _on_sample(
    partition: pd.DataFrame, design: Design, function: Callable[..., Any], *args: Any
) -> Any:
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return None
    return _Counted(len(rows.table), function(design.sample(rows, with_clusters=False), *args))


def _rows_in_use(partition: pd.DataFrame, design: Design) -> pd.DataFrame:
    positions = fitted_rows(partition, design).table.positions
    return partition if positions is None else partition.iloc[positions]


def _row_meat(sample: Sample, scores: Job) -> Meat:
    return Meat.of(scores.run(sample))


def _fingerprints(sample: Sample) -> list[dict[str, int]]:
    return [fingerprint(sample)]


@dataclass(eq=False)
class PartitionedFrame(ModelFrame):
    frame: Data = None
    is_partitioned = True

    @cached_property
    def parts(self) -> list[Delayed]:
        return _used_columns(self.frame, self.design.plan).to_delayed()

    def total(self, function: Callable[..., Sum], *args: object) -> Sum:
        found = add_up(for_each(self.parts, _on_sample, self.design, function, *args))
        if found is None or found.n_rows != self.design.n_rows:
            raise DataError(
                f"The Dask frame had {self.design.n_rows:,} rows in use, and now has "
                f"{0 if found is None else found.n_rows:,}. A fit reads it many times, so it must "
                "not change: write it to Parquet, or call .persist() on it."
            )
        return found.value

    def meats(
        self, clustered: bool, width: int, scores: Callable[..., Array], *args: object
    ) -> list[Meat]:
        job = Job(scores, args)
        if not clustered:
            return [self.total(_row_meat, job)]
        ways = [[0], [1], [0, 1]] if len(self.design.plan.clusters) == 2 else [[0]]
        return [cluster_meat(self.design, self.parts, way, width, job) for way in ways]

    def rows_in_memory(self) -> Sample:
        raise NotImplementedError(
            "This needs the data in memory, and the model was given a Dask frame. Take the rows "
            "and columns that you need, call .compute() on them, and fit that frame."
        )

    def lazy_rows(self) -> Data:
        frame = _used_columns(self.frame, self.design.plan)
        return frame.map_partitions(Job(_rows_in_use, (self.design,)).run, meta=empty_like(frame))

    def fingerprint(self) -> dict[str, int]:
        parts = self.total(_fingerprints)
        sums = {name: sum(part[name] for part in parts) % 2**64 for name in parts[0]}
        return sums | {"all rows": not self.design.dropped}

    def with_clusters(self, groups: Values) -> ModelFrame:
        _check_named("groups", groups)
        clusters = side_expressions("groups", groups, Table(empty_like(self.frame)))
        check_cluster_count(len(clusters))
        plan = replace(self.design.plan, clusters=clusters)
        ids = _used_columns(self.frame, Plan(None, "", {}, clusters=clusters))
        if ids.isna().any().compute().any():
            return _learn(plan.unlearned(), self.frame, self.layout)
        clustered = replace(self, design=replace(self.design, plan=plan))
        _warn_of_panel_without_start(clustered.design, clustered.parts)
        return clustered


def read_partitions(formula: str, data: Data, request: Request, layout: Layout) -> PartitionedFrame:
    subset = request.subset
    if not isinstance(empty_like(data), pd.DataFrame):
        raise DataError(f"The data must be a Dask DataFrame; got {type(data).__name__}.")
    for keyword, value in request.side.items():
        _check_named(keyword, value)
    mask = empty_like(subset)
    if subset is not None and not (isinstance(mask, pd.Series) and mask.dtype.kind == "b"):
        raise DataError("With a Dask frame, subset must be a lazy mask, such as ddf['age'] > 50.")
    frame = data.copy() if subset is None else data[subset]
    plan = plan_formula(formula, Table(empty_like(frame)), request)
    if labels := [
        *(g.label for g in plan.groupings),
        *plan.time_terms,
        *["cure="] * (plan.cure_terms is not None),
        *["With causes, id="] * (plan.histories is not None and "id" in plan.roles),
    ]:
        raise NotImplementedError(
            f"{labels[0]} needs the data in memory. Select the columns and rows that "
            "you need, and call .compute() on them."
        )
    check_terms(plan, layout)
    if layout.names_groups:
        plan.terms = [(label,) for label in plan.factors]
    return _learn(plan, frame, layout)


def _declare_orders(plan: Plan, frame: Any) -> None:
    """Give code that uses an ordered category the order of the first partition."""
    meta = Table(empty_like(frame))
    for expression in (e for e in plan.expressions() if e.program.bare_name is None):
        for name in expression.columns:
            if name in meta.names and meta.column(name).is_ordinal:
                column = Table(frame[[name]].partitions[0].compute()).column(name)
                remember_order(expression.states, name, column)


def _check_named(keyword: str, value: Any) -> None:
    names = value if isinstance(value, list | tuple) else [value]
    if value is not None and not all(isinstance(name, str) for name in names):
        raise DataError(f"With a Dask frame, {keyword} must be the name of one of its columns.")


def _used_columns(frame: Any, plan: Plan) -> Any:
    wanted = set(plan.columns())
    return frame[[name for name in frame.columns if str(name) in wanted]]


@dataclass
class _Findings:
    """The summary is whole once no transform has anything left to learn."""

    summary: DataSummary
    pending: dict[int, PendingTransform]  # by the expression's place in the plan

    def __add__(self, other: _Findings) -> _Findings:
        return _Findings(self.summary + other.summary, merge_counts(self.pending, other.pending))


def _summarize(partition: pd.DataFrame, plan: Plan) -> _Findings:
    rows = Rows.for_fit(plan, Table(partition), "partition")
    if not rows.pending:
        return _Findings(DataSummary.of(plan, rows), {})
    pending = {plan.expressions().index(e): waiting for e, waiting in rows.pending.items()}
    return _Findings(DataSummary(0, Counter(), Counter(), {}), pending)


def _learn(plan: Plan, frame: Any, layout: Layout) -> PartitionedFrame:
    _declare_orders(plan, frame)
    parts = _used_columns(frame, plan).to_delayed()
    while (found := add_up(for_each(parts, _summarize, plan))).pending:
        for place, waiting in found.pending.items():
            plan.expressions()[place].learn(waiting)
    design = Design.learn(plan, found.summary, layout, None)
    if "id" in plan.roles:
        count_subjects(design, parts)
    _warn_of_future_covariates(design, parts, layout)
    _warn_of_panel_without_start(design, parts)
    return PartitionedFrame(design, None, None, layout, frame)


def _future_covariates(partition: pd.DataFrame, design: Design, layout: Layout) -> list[str]:
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return []
    sample = design.sample(rows, with_clusters=False)
    return future_covariates(design.plan, rows.table, sample, layout.has_smooth_hazard)


def _warn_of_future_covariates(design: Design, parts: list[Delayed], layout: Layout) -> None:
    if covariates_on_the_stop_time(design.plan):
        labels = add_up(for_each(parts, _future_covariates, design, layout))
        warn_of_future_covariates(design.plan, list(dict.fromkeys(labels)))


def _warn_of_panel_without_start(design: Design, parts: list[Delayed]) -> None:
    plan = design.plan
    if "start" in plan.roles or not plan.roles.keys() & {"event", "outcome"}:
        return
    for cluster in plan.clusters:
        continuation = panel_evidence(design, parts, cluster).continuation()
        if report_missing_start(plan, cluster.label, continuation):
            return
