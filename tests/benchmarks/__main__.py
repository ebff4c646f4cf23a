"""Print the benchmark's tables as Markdown."""

import argparse
import os
import platform
from importlib import metadata

from benchmarks import models, on_dask, peers, scaling
from benchmarks.workloads import WORKLOADS

PARTS = [*WORKLOADS, *models.TASKS, "scaling", "dask"]
PACKAGES = "coxformula numpy scipy pandas statsmodels survival lifelines scikit-survival dask"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", default=PARTS, help=f"any of: {' '.join(PARTS)}")
parser.add_argument("--peers", nargs="*", default=peers.PEERS, choices=peers.PEERS)
parser.add_argument("--limit", type=float, default=60, help="seconds for each process")
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"unknown parts: {' '.join(unknown)}")

installed = {package.name: package.version for package in metadata.distributions()}
versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES.split() if name in installed)
print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {versions}\n")
if names := [part for part in options.parts if part in WORKLOADS]:
    peers.compare(names, options.peers, options.limit)
if names := [part for part in options.parts if part in models.TASKS]:
    print()
    models.report(names)
for part, module in (("scaling", scaling), ("dask", on_dask)):
    if part in options.parts:
        print()
        module.report()
