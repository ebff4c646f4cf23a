"""One function over all partitions, and the sum of what it returns."""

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
from coxformula.design.rows import Rows
from coxformula.frames.table import Table

_FAN_IN = 4  # sums that wait in memory for one addition


def _add(*parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return reduce(operator.add, present) if present else None


def add_up(tasks: list[Delayed]) -> Any:
    """Compute the sum of delayed values, as a tree. None counts as nothing."""
    add = dask.delayed(_add)
    while len(tasks) > 1:
        tasks = [add(*tasks[first : first + _FAN_IN]) for first in range(0, len(tasks), _FAN_IN)]
    return tasks[0].compute()


@dataclass
class Job:
    """A function and its arguments, hidden so that Dask neither searches nor copies them."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def run(self, partition: object) -> Any:
        return self.function(partition, *self.args)


def for_each(partitions: list[Delayed], function: Callable[..., Any], *args: Any) -> list[Delayed]:
    """Delayed calls of ``function(partition, *args)``, which share one copy of the arguments."""
    job, run = dask.delayed(Job(function, args), traverse=False), dask.delayed(Job.run)
    return [run(job, partition) for partition in partitions]


def fitted_rows(partition: pd.DataFrame, design: Design) -> Rows:
    return Rows.for_fit(design.plan, Table(partition), "apply")
