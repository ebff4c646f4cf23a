"""Print the benchmark's tables as Markdown."""

import argparse
import os
import platform
from importlib import metadata

from benchmarks import models, on_dask, peers, scaling
from benchmarks.workloads import WORKLOADS

PARTS = [*WORKLOADS, *models.TASKS, "scaling", "dask"]
PACKAGES = [
    "coxformula",
    "numpy",
    "scipy",
    "pandas",
    "statsmodels",
    "survival",
    "lifelines",
    "scikit-survival",
    "dask",
]


def parse_command_line():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"any of: {' '.join(PARTS)}")
    parser.add_argument("--peers", nargs="*", default=peers.PEERS, choices=peers.PEERS)
    parser.add_argument("--limit", type=float, default=60, help="seconds for each process")
    options = parser.parse_args()

    unknown_parts = set(options.parts) - set(PARTS)
    if unknown_parts:
        parser.error(f"unknown parts: {' '.join(unknown_parts)}")
    return options


def print_environment():
    """Print the number of cores, and the versions of Python and of the installed packages."""
    installed = {package.name: package.version for package in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {versions}\n")


def main():
    options = parse_command_line()
    print_environment()

    workload_names = [part for part in options.parts if part in WORKLOADS]
    if workload_names:
        peers.compare(workload_names, options.peers, options.limit)

    task_names = [part for part in options.parts if part in models.TASKS]
    if task_names:
        print()
        models.report(task_names)

    if "scaling" in options.parts:
        print()
        scaling.report()

    if "dask" in options.parts:
        print()
        on_dask.report()


if __name__ == "__main__":
    main()
