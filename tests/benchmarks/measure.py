"""Time and peak memory of one call, in a process of its own. Memory is read from Linux's /proc.

`run_python` starts this module as a script:

    python -m benchmarks.measure BUDGET MODULE FUNCTION ARGUMENTS...

The function does any set-up, and returns the call to time. That call takes no arguments and returns
an `Output`. Each run of it prints a line of JSON, so that a time limit keeps the finished runs.
``peers.R`` prints the same lines for R.
"""

import ctypes
import gc
import importlib
import json
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

TESTS = Path(__file__).resolve().parents[1]

BUDGET = 4  # seconds, after which no further run starts beside a peer
# Within its budget, a call runs at least MIN_RUNS times. A quick one goes on until it has taken
# ENOUGH_SECONDS, or has run MAX_RUNS times.
MIN_RUNS = 5
MAX_RUNS = 1000
ENOUGH_SECONDS = 4


class Output(NamedTuple):
    """What a timed call returns.

    Attributes
    ----------
    estimates : array_like
        The numbers to report, or to compare between libraries.
    other_results : object
        Whatever else the call has to compute, such as standard errors. It is not read.
    """

    estimates: object = ()
    other_results: object = None


@dataclass(frozen=True)
class Measurement:
    """The cost and the result of a call.

    Attributes
    ----------
    seconds : float
        The median time of the runs.
    memory : float
        The first run's peak beyond what the process held before it, in MB.
    peak : float or None
        The peak of the whole process in that run, in MB. R does not report it.
    estimates : ndarray
        The first run's estimates, flattened.
    """

    seconds: float
    memory: float
    peak: float | None
    estimates: np.ndarray


@dataclass(frozen=True)
class Failure:
    """A call that gave no measurement.

    Attributes
    ----------
    reason : str
        A word or two for a table: "absent", "cannot", "failed", or "over 60 s".
    """

    reason: str


def run_python(module, function, *arguments, limit, budget=BUDGET):
    """Measure the call that ``benchmarks.<module>.<function>(*arguments)`` returns.

    The arguments reach the function as text. ``limit`` is in seconds, for the whole process.
    """
    words = [str(word) for word in (budget, module, function, *arguments)]
    return run([sys.executable, "-m", "benchmarks.measure", *words], limit)


def run(command, limit):
    """The `Measurement` from a command that prints its runs as JSON, or else a `Failure`."""
    try:
        process = subprocess.run(
            command,
            capture_output=True,
            timeout=limit,
            cwd=TESTS,
            check=False,
        )
    except subprocess.TimeoutExpired as timeout:
        runs = _parse_runs(timeout.stdout)
        if not runs:
            return Failure(f"over {limit:g} s")
    else:
        runs = _parse_runs(process.stdout)
        if not runs:
            print(command, process.returncode, process.stderr.decode()[-500:], file=sys.stderr)
            return Failure("failed")

    first_run = runs[0]
    if "failure" in first_run:
        return Failure(first_run["failure"])
    return Measurement(
        seconds=statistics.median(record["seconds"] for record in runs),
        memory=first_run["memory"],
        peak=first_run.get("peak"),
        estimates=np.array(first_run["estimates"], dtype=float),
    )


def _parse_runs(output):
    """The lines of JSON in a process's output, which is None if it printed nothing in time."""
    if output is None:
        return []
    lines = output.decode().splitlines()
    return [json.loads(line) for line in lines if line.startswith("{")]


def relative_gap(peer, ours):
    """The largest difference between two measurements' estimates, relative to our largest."""
    largest_difference = np.abs(peer.estimates - ours.estimates).max()
    return largest_difference / np.abs(ours.estimates).max()


def duration(seconds):
    """A time as text, in seconds or milliseconds."""
    if seconds < 0.1:
        return f"{seconds * 1000:.3g} ms"
    return f"{seconds:.3g} s"


def print_row(*cells):
    """Print a row of a Markdown table."""
    print(f"| {' | '.join(cells)} |", flush=True)


def print_header(*titles):
    """Print the header of a Markdown table."""
    print_row(*titles)
    print_row(*["---" for _ in titles])


# The rest of this module runs in the measured process.


def exit_with_failure(reason):
    """End the measured process, so that `run` returns a `Failure` with this reason."""
    print(json.dumps({"failure": reason}))
    sys.exit()


def report_runs(call, budget):
    """Run a call several times, and print a line of JSON for each run."""
    # Hand freed memory back to the system. The first run would otherwise reuse it unseen.
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)

    n_runs = 0
    total_seconds = 0.0
    while _needs_another_run(n_runs, total_seconds, budget):
        record = _run_once(call)
        print(json.dumps(record), flush=True)
        n_runs += 1
        total_seconds += record["seconds"]


def _needs_another_run(n_runs, total_seconds, budget):
    if total_seconds >= budget:
        return False
    if n_runs < MIN_RUNS:
        return True
    return total_seconds < ENOUGH_SECONDS and n_runs < MAX_RUNS


def _run_once(call):
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    memory_before = _megabytes("VmRSS")

    started_at = time.perf_counter()
    estimates = np.array(call().estimates, dtype=float).ravel()
    seconds = time.perf_counter() - started_at

    peak = _megabytes("VmHWM")
    return {
        "seconds": seconds,
        "memory": peak - memory_before,
        "peak": peak,
        "estimates": estimates.tolist(),
    }


def _megabytes(field):
    """This process's resident memory: "VmRSS" is the present amount, and "VmHWM" the peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    status = dict(line.split(":", 1) for line in lines)
    kibibytes = int(status[field].split()[0])
    return kibibytes * 1024 / 1e6


def main(budget, module_name, function_name, *arguments):
    module = importlib.import_module(f"benchmarks.{module_name}")
    set_up = getattr(module, function_name)
    report_runs(set_up(*arguments), float(budget))


if __name__ == "__main__":
    main(*sys.argv[1:])
