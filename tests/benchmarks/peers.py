"""Each workload, for each library."""

import json
import shutil
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import measure
from benchmarks.contenders import CONTENDERS, Unsupported
from benchmarks.workloads import WORKLOADS, simulate

PEERS = ["survival (Rust)", "R", "lifelines", "statsmodels", "scikit-survival"]


def contender(library, name):
    try:
        return CONTENDERS[library](WORKLOADS[name], simulate(WORKLOADS[name]))
    except (Unsupported, ImportError) as error:
        print(json.dumps({"failure": "cannot" if isinstance(error, Unsupported) else "absent"}))
        sys.exit()


def run_r(work, limit, data=None, code=None):
    if not shutil.which("Rscript"):
        return {"failure": "absent"}
    with tempfile.TemporaryDirectory() as folder:
        data = simulate(work) if data is None else data
        for name, column in data.items():
            values = pd.factorize(column, sort=True)[0] if name.startswith("text") else column
            np.asarray(values, dtype=float).tofile(Path(folder, name))
        job = asdict(work) | {
            "formula": work.formula,
            "columns": list(data),
            "budget": measure.BUDGET,
            "code": code,
        }
        Path(folder, "job.json").write_text(json.dumps(job))
        return measure.run(["Rscript", Path(__file__).with_suffix(".R"), folder], limit)


def duration(seconds):
    return f"{seconds * 1000:.3g} ms" if seconds < 0.1 else f"{seconds:.3g} s"


def compare(names, peers, limit):
    """Print times, then memory and agreement. A peer with other estimates does not count."""
    header = ["Workload", "coxformula", *peers]
    measure.print_row(*header, "Times faster", header=True)
    details = []
    for name in names:
        work = WORKLOADS[name]
        ours = measure.run_python("peers", "contender", "coxformula", name, limit=limit)
        times, memory, valid = [duration(ours["seconds"])], [f"{ours['memory']:.0f}"], []
        for peer in peers:
            if peer == "R":
                found = run_r(work, limit)
            else:
                found = measure.run_python("peers", "contender", peer, name, limit=limit)
            if "failure" in found:
                times.append(found["failure"])
                memory.append("")
                continue
            theirs, mine = (np.array(run["estimates"], dtype=float) for run in (found, ours))
            gap = np.abs(theirs - mine).max() / np.abs(mine).max()
            agrees = gap < 1e-3
            note = "" if agrees else ", returns NA" if np.isnan(gap) else ", differs"
            times.append(duration(found["seconds"]) + note)
            memory.append(f"{found['memory']:.0f} ({gap:.0e})")
            valid += [found["seconds"]] * int(agrees)
        ratio = f"{min(valid) / ours['seconds']:.3g}" if valid else ""
        measure.print_row(work.title, *times, ratio)
        details.append([work.title, *memory])
    print("\nPeak MB beyond the data, and in brackets the largest relative gap to our estimates:\n")
    measure.print_row(*header, header=True)
    for row in details:
        measure.print_row(*row)
