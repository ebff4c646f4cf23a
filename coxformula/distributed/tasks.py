"""Dask's tasks for one pass over the data: a function of each partition, and the results' sum."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import dask
import pandas as pd
from dask.delayed import Delayed

from coxformula.design.design import Design
from coxformula.design.rows import EvaluatedRows
from coxformula.frames.table import Table

_FAN_IN = 4  # partial sums that wait in memory for one addition


@dataclass
class Job:
    """A function of a partition, with its further arguments.

    Dask does not look inside this object, so it neither searches the arguments nor copies them.
    """

    function: Callable[..., Any]
    args: tuple[object, ...]

    def run(self, partition: object) -> Any:
        """``function(partition, *args)``."""
        return self.function(partition, *self.args)


def for_each(
    partitions: list[Delayed],
    function: Callable[..., object],
    *args: object,
) -> list[Delayed]:
    """Delayed calls of ``function(partition, *args)``, which share one copy of the arguments."""
    job = dask.delayed(Job(function, args), traverse=False)
    run = dask.delayed(Job.run)
    return [run(job, partition) for partition in partitions]


def add_up(tasks: list[Delayed]) -> Any:
    """Compute the sum of delayed values, as a tree. A None is skipped; all None give None."""
    add = dask.delayed(_sum_skipping_none)
    while len(tasks) > 1:
        batches = [tasks[first : first + _FAN_IN] for first in range(0, len(tasks), _FAN_IN)]
        tasks = [add(*batch) for batch in batches]
    return tasks[0].compute()


def _sum_skipping_none(*values: Any) -> Any:
    terms = [value for value in values if value is not None]
    return reduce(operator.add, terms) if terms else None


def fitted_rows(partition: pd.DataFrame, design: Design) -> EvaluatedRows:
    """The partition's rows that the fit uses, with the formula's expressions evaluated on them."""
    return EvaluatedRows.for_fit(design.formula, Table(partition), "apply")
