"""Where a model's data part ways: into memory, or to Dask."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from coxformula.common.types import Data
from coxformula.design.design import Layout
from coxformula.design.frame import ModelFrame, read_formula
from coxformula.design.plan import Request
from coxformula.distributed.dask_internals import empty_like
from coxformula.frames.table import is_dask


def read_anywhere(formula: str, data: Data, request: Request, layout: Layout) -> ModelFrame:
    if not is_dask(data):
        return read_formula(formula, data, request, layout)
    from coxformula.distributed.frame import read_partitions

    return read_partitions(formula, data, request, layout)


def map_partitions(function: Callable[[pd.DataFrame], Data], data: Data) -> Data:
    return data.map_partitions(function, meta=function(empty_like(data)))
