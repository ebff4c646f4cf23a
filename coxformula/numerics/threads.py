"""A few threads for the long passes over the rows. NumPy and SciPy release the lock in those.

The work is cut by its size alone, and its results are kept in order. So no result depends on the
number of threads.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from multiprocessing import parent_process
from typing import TypeVar

import numpy as np

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_BUSY = threading.Lock()
_N_PARTS = 4
_LEAST_CELLS = 500_000  # less work does not pay for waking a thread


def n_threads() -> int:
    """One off the main thread, and in a worker process, as under Dask: pools must not nest."""
    if threading.current_thread() is not threading.main_thread() or parent_process() is not None:
        return 1
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    limits = [os.environ.get(name, "").partition(",")[0] for name in _LIMITS]
    return max(min(cores, _N_PARTS, *(int(limit) for limit in limits if limit.isdecimal())), 1)


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so needs its own."""
    return ThreadPoolExecutor(size, "coxformula")


def in_threads(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    if len(items) < 2 or _BUSY.locked() or (size := n_threads()) == 1:
        return [function(item) for item in items]
    errors, found, waiting = np.geterr(), {}, iter(enumerate(items))

    def work() -> None:
        with np.errstate(**errors):
            for place, item in waiting:
                found[place] = function(item)

    # This thread works too: two that are woken at once often land on one core.
    with _BUSY:
        helpers = [_pool(size - 1, os.getpid()).submit(work) for _ in range(size - 1)]
        try:
            work()
        finally:
            wait(helpers)
    for helper in helpers:
        helper.result()
    return [found[place] for place in range(len(items))]


def over_rows(function: Callable[[slice], _Result], n_rows: int, width: int = 1) -> list[_Result]:
    """The function of each of a few runs of the rows."""
    if n_rows * width < _LEAST_CELLS:
        return [function(slice(0, n_rows))]
    step = -(-n_rows // (128 * _N_PARTS)) * 128
    return in_threads(
        function, [slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step)]
    )
