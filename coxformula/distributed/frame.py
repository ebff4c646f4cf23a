"""A Dask frame as the data: the design is learned from all partitions, then applied to each.

Nothing is kept of a partition between passes. Every pass reads it again, and sends back a sum.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import dask.dataframe
import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from coxformula.base import comparison
from coxformula.design.design import Design, Layout
from coxformula.design.frame import ModelFrame, read_formula
from coxformula.design.pitfalls import warn_of_future_covariates, warn_of_panel_without_start
from coxformula.design.plan import Plan, check_cluster_count, side_expressions
from coxformula.design.rows import Rows
from coxformula.design.summary import DataSummary, check_finite_levels, merge_counts
from coxformula.exceptions import DataError
from coxformula.formula.evaluation import PendingTransform, remember_order
from coxformula.formula.expression import Expression
from coxformula.frames.table import Table
from coxformula.numerics.arrays import Array
from coxformula.risksets.histories import Histories
from coxformula.risksets.sample import Sample

_NO_SPELLS = pd.DataFrame({"key0": 0, "key1": 0, "start": 0.0, "stop": 0.0, "event": False}, [0])[
    :0
]
_FAN_IN = 4  # sums that wait in memory for one addition


def _add(*parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return reduce(operator.add, present) if present else None


def add_up(tasks: list[Any]) -> Any:
    """Compute the sum of delayed values, as a tree. None counts as nothing."""
    add = dask.delayed(_add)
    while len(tasks) > 1:
        tasks = [add(*tasks[first : first + _FAN_IN]) for first in range(0, len(tasks), _FAN_IN)]
    return tasks[0].compute()


@dataclass
class _Job:
    """A function and its arguments, hidden so that Dask neither searches nor copies them."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def run(self, partition: Any) -> Any:
        return self.function(partition, *self.args)


def for_each(partitions: list[Any], function: Callable[..., Any], *args: Any) -> list[Any]:
    """Delayed calls of ``function(partition, *args)``, which share one copy of the arguments."""
    job, run = dask.delayed(_Job(function, args), traverse=False), dask.delayed(_Job.run)
    return [run(job, partition) for partition in partitions]


@dataclass
class _Counted:
    n_rows: int
    value: Any

    def __add__(self, other: _Counted) -> _Counted:
        return _Counted(self.n_rows + other.n_rows, self.value + other.value)


def fitted_rows(partition: Any, design: Design) -> Rows:
    return Rows.for_fit(design.plan, Table(partition), "apply")


def _on_sample(partition: Any, design: Design, function: Callable[..., Any], *args: Any) -> Any:
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return None
    return _Counted(len(rows.table), function(design.sample(rows, with_clusters=False), *args))


def _rows_in_use(partition: Any, design: Design) -> Any:
    positions = fitted_rows(partition, design).table.positions
    return partition if positions is None else partition.iloc[positions]


def _fingerprints(sample: Sample) -> list[dict[str, int]]:
    return [comparison.fingerprint(sample)]


@dataclass(eq=False)
class PartitionedFrame(ModelFrame):
    frame: Any = None
    is_partitioned = True

    @cached_property
    def parts(self) -> list[Any]:
        return _used_columns(self.frame, self.design.plan).to_delayed()

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum over the partitions of ``function(sample, *args)``."""
        found = add_up(for_each(self.parts, _on_sample, self.design, function, *args))
        if found is None or found.n_rows != self.design.n_rows:
            raise DataError(
                f"The Dask frame had {self.design.n_rows:,} rows in use, and now has "
                f"{0 if found is None else found.n_rows:,}. A fit reads it many times, so it must "
                "not change: write it to Parquet, or call .persist() on it."
            )
        return found.value

    def rows_in_memory(self) -> Sample:
        raise NotImplementedError(
            "This needs the data in memory, and the model was given a Dask frame. Take the rows "
            "and columns that you need, call .compute() on them, and fit that frame."
        )

    def lazy_rows(self) -> Any:
        frame = _used_columns(self.frame, self.design.plan)
        return frame.map_partitions(_Job(_rows_in_use, (self.design,)).run, meta=frame._meta)

    def fingerprint(self) -> dict[str, int]:
        parts = self.total(_fingerprints)
        sums = {name: sum(part[name] for part in parts) % 2**64 for name in parts[0]}
        return sums | {"all rows": not self.design.dropped}

    def with_clusters(self, groups: Any) -> ModelFrame:
        _check_named("groups", groups)
        clusters = side_expressions("groups", groups, Table(self.frame._meta))
        check_cluster_count(len(clusters))
        plan = replace(self.design.plan, clusters=clusters)
        ids = _used_columns(self.frame, Plan(None, "", {}, clusters=clusters))
        if ids.isna().any().compute().any():
            return _learn(plan.unlearned(), self.frame, self.layout)
        clustered = replace(self, design=replace(self.design, plan=plan))
        _warn_of_pitfalls(clustered.design, clustered.parts[0])
        return clustered


def prepare_partitions(
    formula: str,
    data: Any,
    subset: Any,
    layout: Layout,
    side: Mapping[str, Any],
    missing: str,
    time_tol: float,
    eval_env: Any,
) -> PartitionedFrame:
    if not isinstance(getattr(data, "_meta", None), pd.DataFrame):
        raise DataError(f"The data must be a Dask DataFrame; got {type(data).__name__}.")
    for keyword, value in side.items():
        _check_named(keyword, value)
    mask = getattr(subset, "_meta", None)
    if subset is not None and not (isinstance(mask, pd.Series) and mask.dtype.kind == "b"):
        raise DataError("With a Dask frame, subset must be a lazy mask, such as ddf['age'] > 50.")
    frame = data.copy() if subset is None else data[subset]
    plan = read_formula(formula, Table(frame._meta), side, missing, time_tol, eval_env)
    return _learn(plan, frame, layout)


def _declare_orders(plan: Plan, frame: Any) -> None:
    """Give code that uses an ordered category the order of the first partition."""
    meta = Table(frame._meta)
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


def _summarize(partition: Any, plan: Plan) -> _Findings:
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
        _count_subjects(design, parts)
    _warn_of_pitfalls(design, parts[0])
    return PartitionedFrame(design, None, None, layout, frame)


def _warn_of_pitfalls(design: Design, partition: Any) -> None:
    """These show in any large part of the data, so one partition is enough."""
    plan = design.plan
    others = (e for e in plan.expressions() if e is not plan.roles["stop"])
    reads_clock = any(set(plan.roles["stop"].columns) & set(e.columns) for e in others)
    if reads_clock or (plan.clusters and "start" not in plan.roles):
        rows = fitted_rows(partition.compute(), design)
        if len(rows.table):
            sample = design.sample(rows)
            warn_of_future_covariates(plan, rows.table, sample)
            warn_of_panel_without_start(plan, sample)


def _spells(partition: Any, design: Design) -> Any:
    rows, subject = fitted_rows(partition, design), design.plan.roles["id"]
    if len(rows.table) == 0:
        return _NO_SPELLS
    codes, keys = cluster_keys(rows, subject)
    sample = design.sample(rows, with_clusters=False)
    start = np.full(len(sample), -np.inf) if sample.start is None else sample.start
    return pd.DataFrame(dict(zip(_NO_SPELLS, [*keys[codes].T, start, sample.stop, sample.event])))


def _tally_subjects(spells: Any, time_tol: float) -> Array:
    """The numbers of subjects, of those with several events, and of overlaps."""
    codes = spells.groupby(["key0", "key1"], sort=False).ngroup().to_numpy()
    histories = Histories(codes, spells["start"].to_numpy(), spells["stop"].to_numpy(), time_tol)
    events = np.bincount(codes, spells["event"])
    return np.array([len(events), np.sum(events > 1), np.sum(histories.gaps < 0)])


def _count_subjects(design: Design, parts: list[Any]) -> None:
    """A subject's rows may lie in any partitions, so Dask's shuffle gathers them."""
    spells = dask.dataframe.from_delayed(for_each(parts, _spells, design), meta=_NO_SPELLS)
    gathered = spells.shuffle(on=["key0", "key1"]).to_delayed()
    n_subjects, n_repeated, n_overlaps = add_up(
        for_each(gathered, _tally_subjects, design.plan.time_tol)
    )
    if n_overlaps:
        raise design.overlap_error(f"{n_overlaps:,} times")
    design.n_subjects, design.has_repeated_events = int(n_subjects), bool(n_repeated)


def cluster_keys(rows: Rows, expression: Expression) -> tuple[Array, Array]:
    """Each row's cluster as a code, and for each code two integers that all partitions share."""
    column = rows.columns[expression].as_category()
    check_finite_levels(column, expression.label, rows.table.index)
    levels = np.asarray(column.levels)
    if levels.dtype.kind == "f":  # a whole number is the same cluster as that integer
        is_whole = (levels % 1 == 0) & (np.abs(levels) < 2**63)
        whole = np.where(is_whole, levels, 0).astype(np.int64)
        keys = [np.where(is_whole, whole, levels.astype(float).view(np.int64)), ~is_whole]
    elif levels.dtype.kind in "mM":  # files may store them in different units
        seconds = levels.astype(f"{levels.dtype.kind}8[s]")
        keys = [seconds, (levels - seconds).astype("m8[ns]")]
    elif levels.dtype.kind in "uO" and infer_dtype(levels) == "integer":  # past 63 bits
        shifted = levels.astype(object) + 2**63
        keys = [shifted % 2**64 - 2**63, shifted // 2**64 * 2]
    elif levels.dtype.kind == "O":  # 128 bits, so that no two names collide
        salts = ("first cluster id", "other cluster id")
        keys = [pd.util.hash_array(levels, hash_key=salt, categorize=False) for salt in salts]
    else:
        keys = [levels, np.zeros(len(levels))]
    return column.values, np.column_stack([key.astype(np.int64) for key in keys])
