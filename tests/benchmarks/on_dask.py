"""A fit from Parquet files on Dask's threaded scheduler, beside the fit in memory."""

import tempfile
from pathlib import Path

import coxformula as cf
from benchmarks.measure import run_python
from benchmarks.workloads import WORKLOADS, simulate

WORK = WORKLOADS["tied"]
N_FILES = 50


def fit(folder):
    import dask.dataframe as dd

    def call():
        data = dd.read_parquet(folder)
        results = cf.CoxPHModel.from_formula(WORK.formula, data, ties="efron").fit()
        return [results.nobs, results.mle_retvals["iterations"]], results.bse

    return call


def report():
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(N_FILES):
            simulate(WORK, seed).to_parquet(Path(folder, f"{seed:02}.parquet"))
        lazy = run_python("on_dask", "fit", folder, limit=1800)
    eager = run_python("peers", "contender", "coxformula", "tied", limit=60)
    n_rows, n_steps = lazy["estimates"]
    per_million = lazy["seconds"] / n_rows * WORK.n_rows
    print(
        f"- {n_rows:,.0f} x 10 from Parquet, in {n_steps:.0f} steps: {lazy['seconds']:.0f} s, and "
        f"a peak of {lazy['peak']:.0f} MB in all. That is {per_million:.2f} s for each million "
        f"rows, {per_million / eager['seconds']:.1f} times the {eager['seconds']:.2f} s in memory."
    )
