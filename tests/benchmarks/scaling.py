"""coxformula alone: its growth with the rows, its distance from a floor, prediction and import."""

import statistics
import subprocess
import sys
from dataclasses import replace

import numpy as np

import coxformula as cf
from benchmarks.measure import Output, print_header, print_row, run_python
from benchmarks.models import TASKS
from benchmarks.workloads import MILLION, WORKLOADS, simulate

LIMIT = 600  # seconds for each process

# The rows of the table of growth. First (workload, operation) pairs, and then keys of TASKS.
GROWTH_OPERATIONS = [
    ("tied", "fit"),
    ("tied", "residuals"),
    ("tied", "clustered errors"),
    ("tied", "concordance"),
    ("untied", "fit"),
    ("km", "kaplan_meier"),
    ("km", "logrank_test"),
]
GROWTH_TASKS = ["fine-gray", "tvc", "cloglog", "intervals", "incidence"]

IMPORT_SCRIPT = """
from time import perf_counter

start = perf_counter()
import statsmodels.base.model
middle = perf_counter()
import coxformula
end = perf_counter()

print((end - middle) / (middle - start))
"""


def _fit_cox(workload, data):
    return cf.CoxPHModel.from_formula(workload.formula, data, ties=workload.ties).fit()


def operation_call(workload_name, operation, n_rows):
    """The call to time for one operation, on a workload with ``n_rows`` rows.

    In place of estimates, a fit reports its number of Newton steps.
    """
    workload = replace(WORKLOADS[workload_name], n_rows=int(n_rows))
    data = simulate(workload)

    if operation == "kaplan_meier":
        return lambda: Output(other_results=cf.kaplan_meier(workload.formula, data))
    if operation == "logrank_test":
        return lambda: Output(other_results=cf.logrank_test(workload.formula, data))
    if operation == "fit":
        return lambda: Output(_fit_cox(workload, data).mle_retvals["iterations"])

    untimed_fit = _fit_cox(workload, data)
    clusters = np.arange(len(data)) // 10

    def new_results(**options):
        """The same fit without any Newton step. Results cache, so each run needs new ones."""
        return untimed_fit.model.fit(untimed_fit.params, maxiter=0, **options)

    def residuals():
        results = new_results()
        return Output(other_results=[results.resid_martingale, results.resid_score])

    def clustered_errors():
        return Output(other_results=new_results(groups=clusters).bse)

    def concordance():
        return Output(other_results=untimed_fit.concordance())

    calls = {
        "residuals": residuals,
        "clustered errors": clustered_errors,
        "concordance": concordance,
    }
    return calls[operation]


def floor_call(workload_name, n_steps):
    """The least that any fit must do: one sort of the times, and one X'X for each Newton step."""
    workload = WORKLOADS[workload_name]
    data = simulate(workload)
    time = data.time.to_numpy()
    exog = np.ascontiguousarray(data[workload.covariates])

    def call():
        order = np.argsort(time)
        products = [exog.T @ exog for _ in range(int(n_steps))]
        return Output(other_results=[order, products])

    return call


def prediction_call(quantity):
    """The call that predicts "survival" or the "median" for a million new rows.

    In place of estimates, it reports the fit's number of event times, which is about 100,000.
    """
    workload = replace(WORKLOADS["untied"], n_rows=168_000)
    results = _fit_cox(workload, simulate(workload))
    new_rows = simulate(WORKLOADS["tied"], seed=1)
    n_times = len(results.baseline_hazard())

    if quantity == "survival":
        return lambda: Output(n_times, results.predict(new_rows, "survival", 200))
    return lambda: Output(n_times, results.conditional_survival(new_rows).quantile())


def import_overhead():
    """The time to import coxformula, as a proportion of that for statsmodels.base.model."""
    command = [sys.executable, "-c", IMPORT_SCRIPT]
    proportions = [float(subprocess.check_output(command)) for _ in range(9)]
    return statistics.median(proportions)


def report():
    _report_growth()
    print()
    _report_distance_from_floor()

    exact_fit = _measure_operation("exact", "fit", 200_000)
    print(f"- Exact ties on 200,000 x 5: {exact_fit.seconds:.3g} s.")

    _report_prediction()
    print(f"- Importing adds {import_overhead():.1%} to statsmodels.base.model.")


def _measure_operation(workload_name, operation, n_rows):
    # A first run pays more for fresh memory, so large sizes need several runs, as small ones get.
    arguments = [workload_name, operation, n_rows]
    return run_python("scaling", "operation_call", *arguments, limit=LIMIT, budget=8)


def _measure_task(task_name, n_rows):
    arguments = [task_name, "ours", n_rows]
    return run_python("models", "contender", *arguments, limit=LIMIT)


def _report_growth():
    """Print the table of time and memory at one million rows and at ten million."""
    print_header("Call", "1,000,000 rows", "10,000,000 rows", "Time", "Memory")

    for workload_name, operation in GROWTH_OPERATIONS:
        title = operation
        if workload_name == "untied":
            title += ", no tied times"
        small = _measure_operation(workload_name, operation, MILLION)
        large = _measure_operation(workload_name, operation, 10 * MILLION)
        _print_growth(title, small, large)

    for task_name in GROWTH_TASKS:
        small = _measure_task(task_name, MILLION)
        large = _measure_task(task_name, 10 * MILLION)
        _print_growth(TASKS[task_name].workload.title, small, large)


def _print_growth(title, small, large):
    print_row(
        title,
        f"{small.seconds:.3g} s, {small.memory:.0f} MB",
        f"{large.seconds:.3g} s, {large.memory:.0f} MB",
        f"x {large.seconds / small.seconds:.1f}",
        f"x {large.memory / small.memory:.1f}",
    )


def _report_distance_from_floor():
    """Print a fit's time over that of `floor_call`, and its memory over the design matrix's."""
    for workload_name in ("tied", "untied", "wide"):
        workload = WORKLOADS[workload_name]
        fit = _measure_operation(workload_name, "fit", workload.n_rows)
        n_steps = int(fit.estimates[0])
        floor = run_python("scaling", "floor_call", workload_name, n_steps, limit=LIMIT)
        design_megabytes = 8e-6 * workload.n_rows * workload.n_numbers
        print(
            f"- {workload.title}: {fit.seconds / floor.seconds:.1f} times the time of a sort and "
            f"{n_steps} products; {fit.memory / design_megabytes:.1f} times the memory of the "
            "design."
        )


def _report_prediction():
    for quantity in ("survival", "median"):
        prediction = run_python("scaling", "prediction_call", quantity, limit=LIMIT)
        n_times = prediction.estimates[0]
        print(
            f"- The {quantity} of 1,000,000 new rows, from {n_times:,.0f} event times: "
            f"{prediction.seconds:.2g} s; the whole process peaks at {prediction.peak:.0f} MB."
        )
