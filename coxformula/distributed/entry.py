"""Readers for data in memory or in a Dask frame. Only the latter makes them import Dask."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from coxformula.common.types import Data
from coxformula.design.frame import ModelFrame, read_formula
from coxformula.design.groups import GroupedSample, check_group_formula, read_groups
from coxformula.design.options import DataOptions, DesignOptions
from coxformula.distributed.dask_internals import empty_like
from coxformula.frames.sources import is_dask


def read_model_frame(
    formula: str, data: Data, data_options: DataOptions, design_options: DesignOptions
) -> ModelFrame:
    """The model frame of a regression's formula. The rows of a Dask frame stay where they are."""
    if not is_dask(data):
        return read_formula(formula, data, data_options, design_options)

    from coxformula.distributed.frame import read_partitions

    return read_partitions(formula, data, data_options, design_options)


def read_grouped_data(
    formula: str, data: Data, data_options: DataOptions, is_test: bool
) -> GroupedSample:
    """The rows and groups for Kaplan-Meier curves, or with ``is_test`` for the log-rank test.

    A Dask frame is reduced to its distinct rows, each with its total weight.
    """
    if not is_dask(data):
        return read_groups(formula, data, data_options, is_test)

    from coxformula.distributed.frame import read_partitions
    from coxformula.distributed.tallies import tally_groups

    design_options = DesignOptions(needs_events=is_test, is_grouping_formula=True)
    frame = read_partitions(formula, data, data_options, design_options)
    check_group_formula(frame.design.formula)
    return tally_groups(frame, is_test)


def map_partitions(function: Callable[[pd.DataFrame], Data], data: Data) -> Data:
    """Apply a function lazily to each partition. It must also accept a frame without rows."""
    empty_result = function(empty_like(data))
    return data.map_partitions(function, meta=empty_result)
