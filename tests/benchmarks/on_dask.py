"""A fit from Parquet files on Dask's threaded scheduler, beside the fit in memory."""

import tempfile
from pathlib import Path

import coxformula as cf
from benchmarks.measure import Output, run_python
from benchmarks.peers import measure_library
from benchmarks.workloads import WORKLOADS, simulate

WORKLOAD = WORKLOADS["tied"]  # each file holds one data set of this shape
N_FILES = 50


def fit(folder):
    """The call to time. In place of estimates, it reports the numbers of rows and Newton steps."""
    import dask.dataframe as dd

    def call():
        data = dd.read_parquet(folder)
        results = cf.CoxPHModel.from_formula(WORKLOAD.formula, data, ties="efron").fit()
        return Output([results.nobs, results.mle_retvals["iterations"]], results.bse)

    return call


def report():
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(N_FILES):
            simulate(WORKLOAD, seed).to_parquet(Path(folder, f"{seed:02}.parquet"))
        on_dask = run_python("on_dask", "fit", folder, limit=1800)
    in_memory = measure_library("coxformula", "tied", limit=60)

    n_rows, n_steps = on_dask.estimates
    seconds_per_million = on_dask.seconds / n_rows * WORKLOAD.n_rows
    slowdown = seconds_per_million / in_memory.seconds
    print(
        f"- {n_rows:,.0f} x 10 from Parquet, in {n_steps:.0f} steps: {on_dask.seconds:.0f} s, and "
        f"a peak of {on_dask.peak:.0f} MB in all. That is {seconds_per_million:.2f} s for each "
        f"million rows, {slowdown:.1f} times the {in_memory.seconds:.2f} s in memory."
    )
