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

from coxformula.common.types import Data, Sum, Values
from coxformula.design.binding import bind_formula, check_cluster_count
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.design import Design
from coxformula.design.frame import ModelFrame, check_terms
from coxformula.design.keywords import keyword_expressions
from coxformula.design.options import DataOptions, DesignOptions
from coxformula.design.pitfalls import (
    covariates_on_the_stop_time,
    future_covariates,
    warn_of_future_covariates,
)
from coxformula.design.rows import EvaluatedRows
from coxformula.design.subjects import warn_of_missing_start
from coxformula.design.summary import DataSummary, merge_counts
from coxformula.distributed.dask_internals import empty_like
from coxformula.distributed.sampling import PartitionedSample
from coxformula.distributed.shuffles import panel_evidence, with_subject_counts
from coxformula.distributed.tasks import Job, add_up, fitted_rows, for_each
from coxformula.exceptions import DataError
from coxformula.formula.evaluation import PendingTransform, remember_order
from coxformula.frames.table import Table
from coxformula.risksets.fingerprint import fingerprint
from coxformula.risksets.sample import Sample
from coxformula.sampling.design import SamplingDesign


@dataclass(eq=False)
class PartitionedFrame(ModelFrame):
    """A model frame whose rows stay in a Dask frame. It has no ``sample`` and no ``table``.

    Attributes
    ----------
    dask_frame : dask.dataframe.DataFrame
        The user's data, after any ``subset``.
    """

    dask_frame: Data = None
    is_partitioned = True

    @cached_property
    def partitions(self) -> list[Delayed]:
        """The delayed pandas frames, with only the columns that the model reads."""
        return _used_columns(self.dask_frame, self.design.formula).to_delayed()

    def sum_over_partitions(self, function: Callable[..., Sum], *args: object) -> Sum:
        """The sum over the partitions of ``function(sample, *args)``, in one pass."""
        total = add_up(for_each(self.partitions, _call_on_sample, self.design, function, *args))
        if total is None or total.n_rows != self.design.n_rows:
            n_rows = 0 if total is None else total.n_rows
            raise DataError(
                f"The Dask frame had {self.design.n_rows:,} rows in use, and now has "
                f"{n_rows:,}. A fit reads it many times, so it must not change: write it to "
                "Parquet, or call .persist() on it."
            )
        return total.value

    def sampling_design(
        self,
        cov_type: str,
        weight_type: str | None,
        *,
        use_correction: bool = False,
        links_frailty_groups: bool = True,
    ) -> SamplingDesign:
        has_frequency_weights = weight_type == "frequency"
        repeats_subjects = has_frequency_weights and self.design.formula.clusters_are_subjects
        if cov_type not in ("robust", "cluster") or repeats_subjects:
            self.rows_in_memory()  # raises
        return PartitionedSample(
            self,
            is_clustered=cov_type == "cluster",
            has_frequency_weights=has_frequency_weights,
            use_correction=use_correction,
        )

    def rows_in_memory(self) -> Sample:
        raise NotImplementedError(
            "This needs the data in memory, and the model was given a Dask frame. Take the rows "
            "and columns that you need, call .compute() on them, and fit that frame."
        )

    def lazy_rows(self) -> Data:
        """The rows in use, as a Dask frame."""
        columns = _used_columns(self.dask_frame, self.design.formula)
        job = Job(_rows_in_use, args=(self.design,))
        return columns.map_partitions(job.run, meta=empty_like(columns))

    def fingerprint(self) -> dict[str, int]:
        """Hashes of the rows, by which to tell whether two fits used the same ones."""
        by_partition = self.sum_over_partitions(_fingerprint_in_a_list)
        hashes = {}
        for name in by_partition[0]:
            hashes[name] = sum(partition[name] for partition in by_partition) % 2**64
        hashes["all rows"] = not self.design.n_dropped_by_reason
        return hashes

    def with_clusters(self, groups: Values) -> ModelFrame:
        """The same frame, clustered by the one or two columns that ``groups`` names."""
        _require_column_names("groups", groups)
        clusters = keyword_expressions("groups", groups, Table(empty_like(self.dask_frame)))
        check_cluster_count(len(clusters))
        formula = replace(self.design.formula, clusters=clusters, clusters_are_subjects=False)

        only_clusters = BoundFormula(text=None, response_label="", roles={}, clusters=clusters)
        cluster_labels = _used_columns(self.dask_frame, only_clusters)
        if cluster_labels.isna().any().compute().any():
            # Those rows are dropped, which can change the levels, the knots and the counts.
            return _learn_design(
                formula.with_transforms_reset(), self.dask_frame, self.design_options
            )

        clustered = replace(self, design=replace(self.design, formula=formula))
        _warn_of_panel_without_start(clustered.design, clustered.partitions)
        return clustered


def _used_columns(dask_frame: Data, formula: BoundFormula) -> Data:
    """Only the columns that the formula reads, so that Dask need not load the others."""
    used_names = set(formula.columns())
    return dask_frame[[name for name in dask_frame.columns if str(name) in used_names]]


# What a fit runs on each partition


@dataclass
class _CountedSum:
    """A sum over some partitions, with their number of rows, which shows if the data change."""

    n_rows: int
    value: Any

    def __add__(self, other: _CountedSum) -> _CountedSum:
        return _CountedSum(self.n_rows + other.n_rows, self.value + other.value)


def _call_on_sample(
    partition: pd.DataFrame,
    design: Design,
    function: Callable[..., object],
    *args: object,
) -> _CountedSum | None:
    """``function(sample, *args)`` for the partition's rows in use; None if it has none."""
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return None
    sample = design.sample(rows, with_clusters=False)
    return _CountedSum(len(rows.table), function(sample, *args))


def _rows_in_use(partition: pd.DataFrame, design: Design) -> pd.DataFrame:
    positions = fitted_rows(partition, design).table.positions
    return partition if positions is None else partition.iloc[positions]


def _fingerprint_in_a_list(sample: Sample) -> list[dict[str, int]]:
    """The sample's fingerprint, in a list so that adding up the partitions collects them all."""
    return [fingerprint(sample)]


# Learning the design


def read_partitions(
    formula: str, data: Data, data_options: DataOptions, design_options: DesignOptions
) -> PartitionedFrame:
    """Learn a formula's design from a Dask frame. What needs the rows in memory is refused."""
    if not isinstance(empty_like(data), pd.DataFrame):
        raise DataError(f"The data must be a Dask DataFrame; got {type(data).__name__}.")
    for keyword, value in data_options.keyword_columns.items():
        _require_column_names(keyword, value)
    dask_frame = _select_subset(data, data_options.subset)

    bound_formula = bind_formula(formula, Table(empty_like(dask_frame)), data_options)
    _refuse_terms_that_need_memory(bound_formula)
    check_terms(bound_formula, design_options)
    if design_options.is_grouping_formula:
        bound_formula.terms = [(label,) for label in bound_formula.factors]
    return _learn_design(bound_formula, dask_frame, design_options)


def _require_column_names(keyword: str, value: Values) -> None:
    """Refuse an array of values, which cannot be aligned with the partitions."""
    if value is None:
        return
    names = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"With a Dask frame, {keyword} must be the name of one of its columns.")


def _select_subset(data: Data, subset: Values) -> Data:
    """The chosen rows, as a Dask frame that later assignments to ``data`` do not reach."""
    if subset is None:
        return data.copy()
    mask = empty_like(subset)
    if not isinstance(mask, pd.Series) or mask.dtype.kind != "b":
        raise DataError("With a Dask frame, subset must be a lazy mask, such as ddf['age'] > 50.")
    return data[subset]


def _refuse_terms_that_need_memory(formula: BoundFormula) -> None:
    labels = [term.label for term in formula.group_terms]
    labels.extend(formula.tvc_terms)
    if formula.cure_terms is not None:
        labels.append("cure=")
    if formula.survey is not None:
        labels.append("survey=")
    if formula.state_options is not None and "id" in formula.roles:
        labels.append("With causes, id=")
    if formula.weight_type == "frequency" and "id" in formula.roles:
        labels.append("With weight_type='frequency', id=")
    if labels:
        raise NotImplementedError(
            f"{labels[0]} needs the data in memory. Select the columns and rows that "
            "you need, and call .compute() on them."
        )


def _learn_design(
    formula: BoundFormula, dask_frame: Data, design_options: DesignOptions
) -> PartitionedFrame:
    """Read all partitions for the levels, transforms and counts, and warn of doubtful data."""
    _remember_category_orders(formula, dask_frame)
    partitions = _used_columns(dask_frame, formula).to_delayed()
    summary = _summarize(formula, partitions)

    design = Design.learn(formula, summary, design_options, rows=None)
    if "id" in formula.roles:
        design = with_subject_counts(design, partitions)

    _warn_of_future_covariates(design, partitions, design_options)
    _warn_of_panel_without_start(design, partitions)
    return PartitionedFrame(
        design, sample=None, table=None, design_options=design_options, dask_frame=dask_frame
    )


def _remember_category_orders(formula: BoundFormula, dask_frame: Data) -> None:
    """Give code that uses an ordered category the order of the first partition."""
    empty_table = Table(empty_like(dask_frame))
    for expression in formula.expressions():
        if expression.program.bare_name is not None:  # a column as it is, with no code
            continue
        for name in expression.columns:
            if name in empty_table.names and empty_table.column(name).is_ordinal:
                first_partition = dask_frame[[name]].partitions[0].compute()
                remember_order(expression.states, name, Table(first_partition).column(name))


@dataclass
class _PartialSummary:
    """What one pass has learned from some partitions.

    Attributes
    ----------
    summary : DataSummary
        It is complete only if nothing is pending.
    pending : dict of PendingTransform
        The moments that transforms such as ``center`` must learn before they can be evaluated, by
        the position of their expression in the formula.
    """

    summary: DataSummary
    pending: dict[int, PendingTransform]

    def __add__(self, other: _PartialSummary) -> _PartialSummary:
        pending = merge_counts(self.pending, other.pending)
        return _PartialSummary(self.summary + other.summary, pending)


def _summarize(formula: BoundFormula, partitions: list[Delayed]) -> DataSummary:
    """The summary of all rows. The formula's transforms are learned first, in earlier passes."""
    while True:
        total: _PartialSummary = add_up(for_each(partitions, _summarize_partition, formula))
        if not total.pending:
            return total.summary
        for position, transform in total.pending.items():
            formula.expressions()[position].learn(transform)


def _summarize_partition(partition: pd.DataFrame, formula: BoundFormula) -> _PartialSummary:
    rows = EvaluatedRows.for_fit(formula, Table(partition), "partition")
    if not rows.pending:
        return _PartialSummary(DataSummary.of(formula, rows), pending={})

    # By position, since a worker may have a copy of the expression.
    expressions = formula.expressions()
    pending = {
        expressions.index(expression): transform for expression, transform in rows.pending.items()
    }
    empty_summary = DataSummary(n_rows=0, dropped=Counter(), missing_counts=Counter(), undefined={})
    return _PartialSummary(empty_summary, pending)


# Warnings that need all partitions


def _warn_of_future_covariates(
    design: Design, partitions: list[Delayed], design_options: DesignOptions
) -> None:
    """Warn of covariates that are computed from a row's stop time, and so look ahead."""
    if not covariates_on_the_stop_time(design.formula):
        return
    labels = add_up(for_each(partitions, _future_covariates_of_partition, design, design_options))
    distinct_labels = list(dict.fromkeys(labels))
    warn_of_future_covariates(design.formula, distinct_labels)


def _future_covariates_of_partition(
    partition: pd.DataFrame,
    design: Design,
    design_options: DesignOptions,
) -> list[str]:
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return []
    sample = design.sample(rows, with_clusters=False)
    return future_covariates(design.formula, rows.table, sample, design_options.has_smooth_hazard)


def _warn_of_panel_without_start(design: Design, partitions: list[Delayed]) -> None:
    """Warn, once, if each cluster's rows look like one subject's visits without start times."""
    formula = design.formula
    has_endings = "event" in formula.roles or "outcome" in formula.roles
    if "start" in formula.roles or not has_endings:
        return
    for cluster in formula.clusters:
        continuation = panel_evidence(design, partitions, cluster).continuation()
        has_warned = warn_of_missing_start(formula, cluster.label, continuation)
        if has_warned:
            return
