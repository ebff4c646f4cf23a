"""A few threads for long passes over the rows, in which NumPy and SciPy release Python's lock.

The work is cut by its size alone, and its results are kept in order. So no result depends on the
number of threads.
"""

from __future__ import annotations

import math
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

_THREAD_LIMIT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_N_PARTS = 4  # into which the rows are cut, and so the most threads that can be of use
_ROW_MULTIPLE = 128  # of the parts' lengths, so that `arrays` can fold a part with no remainder
_FEWEST_CELLS = 500_000  # less work does not pay for waking a thread
_POOL_IN_USE = threading.Lock()


def n_threads() -> int:
    """The number of threads to use, within the limits of the cores and the environment.

    It is 1 off the main thread and in a worker process, as under Dask, since pools must not nest.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or parent_process() is not None:
        return 1

    limits = [_n_cores(), _N_PARTS]
    for name in _THREAD_LIMIT_VARIABLES:
        # OpenMP takes a list, with a number for each level of nesting.
        outermost, _, _ = os.environ.get(name, "").partition(",")
        if outermost.isdecimal():
            limits.append(int(outermost))
    return max(min(limits), 1)


def _n_cores() -> int:
    """The number of cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    n_cores = os.cpu_count()
    return 1 if n_cores is None else n_cores


@cache
def _pool(size: int, process_id: int) -> ThreadPoolExecutor:
    """The pool of one process. A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(size, thread_name_prefix="coxformula")


def map_in_threads(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """The list ``[function(item) for item in items]``, computed by several threads if possible."""
    can_use_pool = len(items) > 1 and not _POOL_IN_USE.locked()
    n_workers = n_threads() - 1 if can_use_pool else 0
    if n_workers == 0:
        return [function(item) for item in items]

    error_settings = np.geterr()  # NumPy keeps them for each thread
    queue = enumerate(items)
    results = {}

    def work_through_queue() -> None:
        with np.errstate(**error_settings):
            for index, item in queue:
                results[index] = function(item)

    with _POOL_IN_USE:
        pool = _pool(n_workers, os.getpid())
        futures = [pool.submit(work_through_queue) for _ in range(n_workers)]
        try:
            # This thread works too: two that are woken at once often land on one core.
            work_through_queue()
        finally:
            wait(futures)
    for future in futures:
        future.result()  # raises the worker's exception, if it had one
    return [results[index] for index in range(len(items))]


def map_row_slices(
    function: Callable[[slice], _Result], n_rows: int, width: int = 1
) -> list[_Result]:
    """The results of a function for a few consecutive slices that cover ``n_rows`` rows.

    ``width`` is the number of cells in a row. With few cells in all, there is only one slice.
    """
    if n_rows * width < _FEWEST_CELLS:
        return [function(slice(0, n_rows))]
    step = math.ceil(n_rows / (_N_PARTS * _ROW_MULTIPLE)) * _ROW_MULTIPLE
    parts = [slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step)]
    return map_in_threads(function, parts)
