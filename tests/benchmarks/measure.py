"""Time and peak memory of one call, in a process of its own. Memory is read from Linux's /proc.

As a script: ``python -m benchmarks.measure BUDGET MODULE FUNCTION ARGUMENTS...``. The function
returns the call to time. Each run prints a line of JSON, so a time limit keeps the finished ones.
"""

import ctypes
import gc
import importlib
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

BUDGET = 4  # seconds, after which no further run starts beside a peer
TESTS = Path(__file__).resolve().parents[1]


def megabytes(field):
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) * 1024 / 1e6


def report_runs(call, budget):
    spent, runs = 0.0, 0
    while spent < budget and (runs < 5 or (spent < 4 and runs < 1000)):
        if runs == 0:  # memory that was freed earlier would be reused unseen
            gc.collect()
            ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before, began = megabytes("VmRSS"), time.perf_counter()
        estimates = np.array(call()[0], dtype=float).ravel()
        seconds, peak = time.perf_counter() - began, megabytes("VmHWM")
        run = {"seconds": seconds, "memory": peak - before, "peak": peak}
        print(json.dumps(run | {"estimates": estimates.tolist()}), flush=True)
        spent, runs = spent + seconds, runs + 1


def run(command, limit):
    """The median time and the first run's memory and estimates; or why there are none."""
    try:
        done = subprocess.run(command, capture_output=True, timeout=limit, cwd=TESTS, check=False)
        output, failure = done.stdout, "failed"
    except subprocess.TimeoutExpired as stopped:
        done, output, failure = None, stopped.stdout or b"", f"over {limit:g} s"
    runs = [json.loads(line) for line in output.decode().splitlines() if line.startswith("{")]
    if not runs:
        if done:
            print(command, done.returncode, done.stderr.decode()[-500:], file=sys.stderr)
        return {"failure": failure}
    if "failure" in runs[0]:
        return runs[0]
    return runs[0] | {"seconds": statistics.median(run["seconds"] for run in runs)}


def run_python(module, function, *arguments, limit, budget=BUDGET):
    words = map(str, [budget, module, function, *arguments])
    return run([sys.executable, "-m", "benchmarks.measure", *words], limit)


def print_row(*cells, header=False):
    print(f"| {' | '.join(cells)} |", flush=True)
    if header:
        print_row(*["---"] * len(cells))


if __name__ == "__main__":
    module = importlib.import_module(f"benchmarks.{sys.argv[2]}")
    report_runs(getattr(module, sys.argv[3])(*sys.argv[4:]), float(sys.argv[1]))
