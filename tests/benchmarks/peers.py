"""The time and memory of each workload, in coxformula and in each of the other libraries."""

import json
import shutil
import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import measure
from benchmarks.contenders import CONTENDERS, Unsupported
from benchmarks.workloads import WORKLOADS, simulate

PEERS = ["survival (Rust)", "R", "lifelines", "statsmodels", "scikit-survival"]
R_SCRIPT = Path(__file__).with_suffix(".R")
MAX_GAP = 1e-3  # the relative gap below which a peer's estimates agree with ours


def contender(library, workload_name):
    """The call to time for a Python library. This runs in the measured process."""
    workload = WORKLOADS[workload_name]
    try:
        return CONTENDERS[library](workload, simulate(workload))
    except Unsupported:
        measure.exit_with_failure("cannot")
    except ImportError:
        measure.exit_with_failure("absent")


def run_r(workload, limit, data=None, code=None):
    """Measure R on a workload, within ``limit`` seconds.

    ``data`` takes the place of the workload's simulated data. ``code`` takes the place of its task:
    an expression in R that gives the estimates, and may use the variables ``formula`` and ``data``.
    """
    if not shutil.which("Rscript"):
        return measure.Failure("absent")
    if data is None:
        data = simulate(workload)

    job = asdict(workload) | {
        "formula": workload.formula,
        "columns": list(data),
        "budget": measure.BUDGET,
        "code": code,
    }
    with tempfile.TemporaryDirectory() as folder:
        _write_columns(data, folder)
        Path(folder, "job.json").write_text(json.dumps(job))
        return measure.run(["Rscript", R_SCRIPT, folder], limit)


def _write_columns(data, folder):
    """Write each column to a file of binary doubles. R turns the codes of text back into text."""
    for name, column in data.items():
        if name.startswith("text"):
            values, _ = pd.factorize(column, sort=True)
        else:
            values = column
        np.asarray(values, dtype=float).tofile(Path(folder, name))


def measure_library(library, workload_name, limit):
    """The `Measurement` of one library on one workload, or a `Failure`."""
    if library == "R":
        return run_r(WORKLOADS[workload_name], limit)
    return measure.run_python("peers", "contender", library, workload_name, limit=limit)


def compare(workload_names, peers, limit):
    """Print a table of times, and then one of memory and agreement."""
    header = ["Workload", "coxformula", *peers]
    measure.print_header(*header, "Times faster")

    memory_rows = []
    for name in workload_names:
        title = WORKLOADS[name].title
        ours = measure_library("coxformula", name, limit)
        our_time = measure.duration(ours.seconds)
        peer_results = [measure_library(peer, name, limit) for peer in peers]

        time_cells = [_time_cell(peer, ours) for peer in peer_results]
        measure.print_row(title, our_time, *time_cells, _speedup_cell(peer_results, ours))

        memory_cells = [_memory_cell(peer, ours) for peer in peer_results]
        memory_rows.append([title, f"{ours.memory:.0f}", *memory_cells])

    print("\nPeak MB beyond the data, and in brackets the largest relative gap to our estimates:\n")
    measure.print_header(*header)
    for row in memory_rows:
        measure.print_row(*row)


def _agrees(peer, ours):
    """Whether a peer finished, and with our estimates."""
    if isinstance(peer, measure.Failure):
        return False
    return measure.relative_gap(peer, ours) < MAX_GAP


def _time_cell(peer, ours):
    if isinstance(peer, measure.Failure):
        return peer.reason

    time = measure.duration(peer.seconds)
    if _agrees(peer, ours):
        return time
    if np.isnan(measure.relative_gap(peer, ours)):
        return f"{time}, returns NA"
    return f"{time}, differs"


def _memory_cell(peer, ours):
    if isinstance(peer, measure.Failure):
        return ""
    return f"{peer.memory:.0f} ({measure.relative_gap(peer, ours):.0e})"


def _speedup_cell(peer_results, ours):
    """The fastest peer's time over ours. A peer with other estimates does not count."""
    peer_seconds = [peer.seconds for peer in peer_results if _agrees(peer, ours)]
    if not peer_seconds:
        return ""
    return f"{min(peer_seconds) / ours.seconds:.3g}"
