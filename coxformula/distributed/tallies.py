"""Groups on Dask, for Kaplan-Meier and the log-rank test.

Each partition merges its equal rows. The small table of their weights then goes the usual way.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size, limits
from coxformula.common.types import Array
from coxformula.design.design import Design
from coxformula.design.groups import Grouped, grouped_rows
from coxformula.distributed.frame import PartitionedFrame
from coxformula.distributed.tasks import add_up, fitted_rows, for_each
from coxformula.exceptions import FormulaError
from coxformula.frames.column import Column
from coxformula.frames.dtypes import read_column
from coxformula.frames.levels import fitted_codes
from coxformula.risksets.sample import Sample


@dataclass
class _Tally:
    keys: pd.DataFrame  # the codes of the groups, then the times, the event and the stratum
    weights: Array
    most_rows: int

    def merged(self) -> _Tally:
        codes = self.keys.groupby(list(self.keys), sort=False).ngroup().to_numpy()
        first = np.empty(codes.max() + 1, dtype=np.intp)
        first[codes] = np.arange(len(codes))
        check_size(
            "risk_set_cells",
            len(first),
            "Distinct rows of times and groups (so far)",
            "Round the times, as in Surv(ceiling(time), event).",
            self.most_rows,
        )
        return _Tally(self.keys.take(first), np.bincount(codes, self.weights), self.most_rows)

    def __add__(self, other: _Tally) -> _Tally:
        return _Tally(
            pd.concat([self.keys, other.keys]),
            np.append(self.weights, other.weights),
            self.most_rows,
        ).merged()


def _tally(partition: pd.DataFrame, design: Design, most_rows: int) -> _Tally | None:
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return None
    sample, keys = design.sample(rows, with_clusters=False), {}
    for label, expression in design.plan.factors.items():
        column, levels = rows.columns[expression], design.coding.levels.get(label)
        keys[f"={label}"] = (
            column.values
            if levels is None
            else fitted_codes(column, levels, label, rows.table.index)
        )
    keys |= {
        k: v for k in ("start", "stop", "event", "strata") if (v := getattr(sample, k)) is not None
    }
    return _Tally(pd.DataFrame(keys), sample.case_weights(), most_rows).merged()


def tallied_groups(frame: PartitionedFrame, is_test: bool) -> Grouped:
    design, plan = frame.design, frame.design.plan
    if plan.clusters or "id" in plan.roles or (design.fractional_weights and not is_test):
        raise NotImplementedError(
            "With subjects or robust errors, this needs the data in memory. Call .compute() on "
            "the frame."
        )
    if any(width > 1 for width in design.coding.widths.values()):
        raise FormulaError("A variable of several columns cannot name groups.")
    tally = add_up(for_each(frame.parts, _tally, design, limits.risk_set_cells))
    keys = {name: column.to_numpy() for name, column in tally.keys.items()}
    sample = Sample(
        keys["stop"],
        keys["event"],
        np.zeros((len(tally.weights), 0)),
        keys.get("start"),
        weights=tally.weights,
    )
    sample.strata, sample.n_strata, sample.index = (
        keys.get("strata"),
        design.n_strata,
        pd.RangeIndex(len(sample)),
    )

    def coded(codes: Array, levels: pd.Index | None) -> Column:
        return (
            read_column(pd.Series(codes), "")
            if levels is None
            else Column("category", codes, None, levels, has_order=True)
        )

    columns = {
        label: coded(keys[f"={label}"], design.coding.levels.get(label)) for label in plan.factors
    }
    return grouped_rows(
        design,
        sample,
        columns,
        None if sample.strata is None else coded(sample.strata, design.strata_levels),
        is_test,
    )
