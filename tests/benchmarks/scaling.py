"""coxformula alone: growth, distance to the limit, prediction and import."""

import statistics
import subprocess
import sys
from dataclasses import replace

import numpy as np

import coxformula as cf
from benchmarks.measure import print_row, run_python
from benchmarks.models import TASKS
from benchmarks.workloads import MILLION, WORKLOADS, simulate

LIMIT = 600


def _fit(work, data):
    return cf.CoxPHModel.from_formula(work.formula, data, ties=work.ties).fit()


def sized(name, task, n_rows):
    work = replace(WORKLOADS[name], n_rows=int(n_rows))
    data = simulate(work)
    if task in ("kaplan_meier", "logrank_test"):
        return lambda: ([], getattr(cf, task)(work.formula, data))
    if task == "fit":
        return lambda: ([_fit(work, data).mle_retvals["iterations"]],)
    results, groups = _fit(work, data), np.arange(len(data)) // 10

    def again(**options):  # results keep what they compute, so each run needs new ones
        return results.model.fit(results.params, maxiter=0, **options)

    calls = {
        "residuals": lambda: ((fresh := again()).resid_martingale, fresh.resid_score),
        "clustered errors": lambda: again(groups=groups).bse,
        "concordance": results.concordance,
    }
    return lambda: ([], calls[task]())


def floor(name, n_steps):
    """One sort of the times, and one X'X for each Newton step."""
    work = WORKLOADS[name]
    data = simulate(work)
    time, exog = data.time.to_numpy(), np.ascontiguousarray(data[work.covariates])
    return lambda: ([], np.argsort(time), [exog.T @ exog for _ in range(int(n_steps))])


def prediction(task):
    work = replace(WORKLOADS["untied"], n_rows=168_000)
    results, new = _fit(work, simulate(work)), simulate(WORKLOADS["tied"], seed=1)
    n_times = [len(results.baseline_hazard())]
    if task == "survival":
        return lambda: (n_times, results.predict(new, "survival", 200))
    return lambda: (n_times, results.conditional_survival(new).quantile())


def import_share():
    script = (
        "from time import perf_counter as now; a = now(); import statsmodels.base.model; "
        "b = now(); import coxformula; print((now() - b) / (b - a))"
    )
    command = [sys.executable, "-c", script]
    return statistics.median(float(subprocess.check_output(command)) for _ in range(9))


def _sized(*arguments):
    # A first run pays more for fresh memory, so large sizes need several runs, as small ones get.
    return run_python("scaling", "sized", *arguments, limit=LIMIT, budget=8)


def _print_growth(title, small, large):
    sizes = [f"{run['seconds']:.3g} s, {run['memory']:.0f} MB" for run in (small, large)]
    print_row(title, *sizes, *(f"x {large[key] / small[key]:.1f}" for key in ("seconds", "memory")))


def report():
    print_row("Call", "1,000,000 rows", "10,000,000 rows", "Time", "Memory", header=True)
    tasks = [("tied", task) for task in ("fit", "residuals", "clustered errors", "concordance")]
    for name, task in [*tasks, ("untied", "fit"), ("km", "kaplan_meier"), ("km", "logrank_test")]:
        small, large = (_sized(name, task, n_rows) for n_rows in (MILLION, 10 * MILLION))
        _print_growth(task + ", no tied times" * (name == "untied"), small, large)
    for name in ("fine-gray", "tvc", "cloglog", "intervals", "incidence"):
        small, large = (
            run_python("models", "contender", name, "ours", n, limit=LIMIT)
            for n in (MILLION, 10 * MILLION)
        )
        _print_growth(TASKS[name].work.title, small, large)
    print()
    for name in ("tied", "untied", "wide"):
        work = WORKLOADS[name]
        fit = _sized(name, "fit", work.n_rows)
        design = 8e-6 * work.n_rows * work.n_numbers
        least = run_python("scaling", "floor", name, int(fit["estimates"][0]), limit=LIMIT)
        print(
            f"- {work.title}: {fit['seconds'] / least['seconds']:.1f} times the time of a sort and "
            f"{fit['estimates'][0]:.0f} products; {fit['memory'] / design:.1f} "
            "times the memory of the design."
        )
    print(f"- Exact ties on 200,000 x 5: {_sized('exact', 'fit', 200_000)['seconds']:.3g} s.")
    for task in ("survival", "median"):
        found = run_python("scaling", "prediction", task, limit=LIMIT)
        print(
            f"- The {task} of 1,000,000 new rows, from {found['estimates'][0]:,.0f} event times: "
            f"{found['seconds']:.2g} s; the whole process peaks at {found['peak']:.0f} MB."
        )
    print(f"- Importing adds {import_share():.1%} to statsmodels.base.model.")
