"""Kaplan-Meier curves and log-rank tests of a Dask frame, through a tally of its distinct rows.

Rows with the same groups, times, event and stratum are merged into one, with their total weight.
That table is small, and is then analysed in memory like any weighted sample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size, limits
from coxformula.common.types import Array
from coxformula.design.design import Design
from coxformula.design.groups import GroupedSample, divide_into_groups, needs_robust_variance
from coxformula.distributed.frame import PartitionedFrame
from coxformula.distributed.shuffles import one_row_of_each
from coxformula.distributed.tasks import add_up, fitted_rows, for_each
from coxformula.exceptions import FormulaError
from coxformula.frames.column import Column
from coxformula.frames.dtypes import read_column
from coxformula.frames.levels import fitted_codes
from coxformula.risksets.sample import Sample


def tally_groups(frame: PartitionedFrame, is_test: bool) -> GroupedSample:
    """The frame's distinct rows as a weighted sample, with their groups."""
    design = frame.design
    _check_tally_suffices(design)
    tally: _Tally = add_up(
        for_each(frame.partitions, _tally_partition, design, limits.risk_set_cells)
    )

    values = {name: column.to_numpy() for name, column in tally.rows.items()}
    n_rows = len(tally.weights)
    sample = Sample(
        stop=values["stop"],
        event=values["event"],
        exog=np.zeros((n_rows, 0)),
        start=values.get("start"),
        weights=tally.weights,
        strata=values.get("strata"),
        n_strata=design.n_strata,
        index=pd.RangeIndex(n_rows),
    )

    group_columns = {
        label: _as_column(values[_group_column_name(label)], design.coding.levels.get(label))
        for label in design.formula.factors
    }
    strata = None if sample.strata is None else _as_column(sample.strata, design.strata_levels)
    return divide_into_groups(design, sample, group_columns, strata, is_test)


def _check_tally_suffices(design: Design) -> None:
    """Refuse what needs the rows one by one, or has no single value in a row."""
    formula = design.formula
    if "id" in formula.roles or needs_robust_variance(design):
        raise NotImplementedError(
            "With subjects or robust standard errors, this needs the data in memory. Call "
            ".compute() on the frame."
        )
    if any(width > 1 for width in design.coding.widths.values()):
        raise FormulaError("A variable of several columns cannot name groups.")


@dataclass
class _Tally:
    """The distinct rows of some partitions. Tallies add up.

    Attributes
    ----------
    rows : DataFrame
        A column for each grouping variable, and then start, stop, event and strata, where the
        model has them. Categorical variables and strata are codes.
    weights : ndarray, shape (n_distinct,)
        The total weight of each distinct row.
    most_rows : int
        The caller's limit on n_distinct, which another process would not know.
    """

    rows: pd.DataFrame
    weights: Array
    most_rows: int

    @classmethod
    def of(cls, rows: pd.DataFrame, weights: Array, most_rows: int) -> _Tally:
        """Merge the equal ones among weighted rows."""
        codes = rows.groupby(list(rows), sort=False).ngroup().to_numpy()
        distinct_rows = one_row_of_each(codes)
        check_size(
            "risk_set_cells",
            len(distinct_rows),
            "Distinct rows of times and groups (so far)",
            remedy="Round the times, as in Surv(ceiling(time), event).",
            allowed=most_rows,
        )
        return cls(rows.take(distinct_rows), np.bincount(codes, weights), most_rows)

    def __add__(self, other: _Tally) -> _Tally:
        rows = pd.concat([self.rows, other.rows])
        weights = np.append(self.weights, other.weights)
        return _Tally.of(rows, weights, self.most_rows)


def _tally_partition(partition: pd.DataFrame, design: Design, most_rows: int) -> _Tally | None:
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return None
    sample = design.sample(rows, with_clusters=False)

    columns = {}
    for label, expression in design.formula.factors.items():
        column = rows.columns[expression]
        levels = design.coding.levels.get(label)
        if levels is None:
            values = column.values
        else:
            values = fitted_codes(column, levels, label, rows.table.index)
        columns[_group_column_name(label)] = values

    if sample.start is not None:
        columns["start"] = sample.start
    columns["stop"] = sample.stop
    columns["event"] = sample.event
    if sample.strata is not None:
        columns["strata"] = sample.strata
    return _Tally.of(pd.DataFrame(columns), sample.case_weights(), most_rows)


def _group_column_name(label: str) -> str:
    """A name in the tally that differs from "start", "stop" and the like, whatever the label."""
    return f"={label}"


def _as_column(values: Array, levels: pd.Index | None) -> Column:
    """A column of numbers; or with ``levels``, of the categories that the values code."""
    if levels is None:
        return read_column(pd.Series(values), "")
    return Column("category", values, missing=None, levels=levels, has_level_order=True)
