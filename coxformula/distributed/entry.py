"""Where a model's data part ways: into memory, or to Dask."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from coxformula.common.types import Data
from coxformula.design.design import Layout
from coxformula.design.frame import ModelFrame, read_formula
from coxformula.design.groups import Grouped, check_group_formula, read_groups
from coxformula.design.plan import Request
from coxformula.distributed.dask_internals import empty_like
from coxformula.frames.table import is_dask


def read_anywhere(formula: str, data: Data, request: Request, layout: Layout) -> ModelFrame:
    if not is_dask(data):
        return read_formula(formula, data, request, layout)
    from coxformula.distributed.frame import read_partitions

    return read_partitions(formula, data, request, layout)


def read_groups_anywhere(formula: str, data: Data, request: Request, is_test: bool) -> Grouped:
    if not is_dask(data):
        return read_groups(formula, data, request, is_test)
    from coxformula.distributed.frame import read_partitions
    from coxformula.distributed.tallies import tallied_groups

    frame = read_partitions(formula, data, request, Layout(needs_events=is_test, names_groups=True))
    check_group_formula(frame.design.plan, is_test)
    return tallied_groups(frame, is_test)


def map_partitions(function: Callable[[pd.DataFrame], Data], data: Data) -> Data:
    return data.map_partitions(function, meta=function(empty_like(data)))
