"""The other models: each beside a peer, or in units of a plain Cox fit to the same rows."""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

import coxformula as cf
from benchmarks import measure
from benchmarks.peers import duration, run_r
from benchmarks.workloads import MILLION, Workload, simulate


def with_groups(*sizes):
    def add(data, rng):
        for place, size in enumerate(sizes):
            codes = data[f"g{place}"] = rng.integers(0, size, len(data))
            data["time"] = np.ceil(data.time / rng.gamma(2, 0.5, size)[codes].clip(0.05))
        return data

    return add


def cox(terms="", **options):
    def call(formula, data):
        results = cf.CoxPHModel.from_formula(formula + terms, data, ties="efron").fit(**options)
        return results.params, results.bse

    return call


def with_causes(data, rng):
    return data.assign(
        event=data.event * rng.integers(1, 3, len(data)), arm=rng.integers(2, size=len(data))
    )


def fitted(kind, **options):
    def call(formula, data):
        results = kind.from_formula(formula, data, **options).fit()
        return results.params, results.bse

    return call


def comprisk(formula, data):
    from comprisk import FineGrayRegression

    model = FineGrayRegression(cause=1, robust_se=True)
    model.fit(
        data.filter(regex=r"^x").to_numpy(), time=data.time.to_numpy(), event=data.event.to_numpy()
    )
    return model.coef_, model.se_


def incidence(formula, data):
    formula = "Surv(time, event) ~ arm"
    table = cf.aalen_johansen(formula, data).summary_frame()
    return [cf.gray_test(formula, data, cause).statistic for cause in (1, 2)], table


def lasso(formula, data):
    path = cf.CoxPHModel.from_formula(formula, data).regularization_path(alphas=ALPHAS)
    return path.params.iloc[-1], path


def coxnet(formula, data):
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    exog = data.filter(regex=r"^x")
    model = CoxnetSurvivalAnalysis(l1_ratio=1, alphas=ALPHAS)
    model.fit(exog / exog.std(ddof=0), Surv.from_arrays(data.event, data.time))
    return model.coef_[:, -1] / exog.std(ddof=0), model


ALPHAS = np.geomspace(0.2, 0.0002, 60)
LASSO = Workload("A lasso path of 60 penalties, 20,000 x 200", 20_000, 200, resolution=0)


def in_periods(data, rng):
    return data.assign(time=np.ceil(data.time / data.time.quantile(0.97) * 60).clip(upper=60))


def cloglog(formula, data):
    results = cf.DiscreteTimeModel.from_formula(formula, data).fit()
    return results.params[:10], results.bse


def glm(formula, data):
    import statsmodels.api as sm

    long = cf.split_episodes(data, np.arange(1, 60), "time", "event")
    exog = np.column_stack(
        [long.filter(regex=r"^x"), long.episode.to_numpy()[:, None] == np.arange(1, 61)]
    )
    results = sm.GLM(
        long.event.to_numpy(), exog, sm.families.Binomial(sm.families.links.CLogLog())
    ).fit()
    return results.params[:10], results.bse


def in_intervals(data, rng):
    visit = np.ceil(data.time / 30) * 30
    return data.assign(
        left=(visit - 30).where(data.event == 1, data.time).replace(0, np.nan),
        right=visit.where(data.event == 1),
    )


def interval_weibull(formula, data):
    results = cf.AFTModel.from_formula(
        f"Surv(left, right, type='interval2') ~ {formula.partition('~')[2]}", data
    ).fit()
    return results.params[:-1], results.bse


def adjusted(formula, data):
    results = cf.CoxPHModel.from_formula(formula, data, ties="efron").fit()
    return results.adjusted_survival("x0").summary_frame(np.arange(1, 51) * 10).se, results


def scores(formula, data):
    results = cf.CoxPHModel.from_formula(formula, data, ties="efron").fit()
    return results.prediction_scores(data, [100, 300]).auc, results


def bootstrap(formula, data):
    return cox(cov_type="bootstrap", cov_kwds={"reps": 500, "seed": 0})(formula, data)


def rust_bootstrap(formula, data):
    import survival

    draws = np.random.default_rng(0).integers(len(data), size=(500, len(data)))
    fits = [survival.coxph(formula, data=rows) for rows in (data, *map(data.take, draws))]
    return survival.coef(fits[0]), fits


@dataclass
class Task:
    work: Workload
    ours: Callable
    prepare: Callable = lambda data, rng: data
    peer_name: str = ""
    peer: Callable | str | None = None  # Python's call, or R's code

    def data(self, n_rows=None):
        work = replace(self.work, n_rows=int(n_rows or self.work.n_rows))
        return self.prepare(simulate(work), np.random.default_rng(1))


TASKS = {
    "dummies": Task(
        Workload("20,000 rows, 500 absorbed levels", 20_000),
        cox("+ absorb(g0)"),
        with_groups(500),
        "R, dummies",
        "coef(coxph(update(formula, ~ . + factor(g0)), data))[1:10]",
    ),
    "gamma": Task(
        Workload("20,000 rows, 1,000 gamma frailties", 20_000),
        cox("+ frailty(g0)"),
        with_groups(1000),
        "R",
        "coef(coxph(update(formula, ~ . + frailty(g0)), data))",
    ),
    "absorb": Task(
        Workload("5,000 absorbed levels", MILLION), cox("+ absorb(g0)"), with_groups(5000)
    ),
    "two-way": Task(
        Workload("5,000 and 50 absorbed levels", MILLION),
        cox("+ absorb(g0, g1)"),
        with_groups(5000, 50),
    ),
    "frailty": Task(
        Workload("50,000 gamma frailties", MILLION), cox("+ frailty(g0)"), with_groups(50_000)
    ),
    "tt": Task(
        Workload("`tvc(x1, log(t))`, 3,000 untied rows", 3000, resolution=0),
        cox("+ tvc(x1, log(t))"),
        peer_name="R, `tt()`",
        peer="coef(coxph(update(formula, ~ . + tt(x1)), data, "
        "tt = function(x, t, ...) x * "
        "log(t)))",
    ),
    "tvc": Task(Workload("`tvc(x1, log(t))`", MILLION), cox("+ tvc(x1, log(t))")),
    "firth": Task(Workload("Firth's estimates, 100,000 rows", 100_000), cox(firth=True)),
    "glmnet": Task(
        LASSO,
        lasso,
        peer_name="R, glmnet",
        peer="glmnet::glmnet(as.matrix(data[paste0('x', 0:199)]), "
        "Surv(data$time, data$event), 'cox', lambda = 0.2 * 0.001^(0:59 / 59))$beta[, 60]",
    ),
    "coxnet": Task(LASSO, lasso, peer_name="scikit-survival", peer=coxnet),
    "cloglog": Task(Workload("Complementary log-log, 60 periods", MILLION), cloglog, in_periods),
    "glm": Task(
        Workload("the same, 50,000 spells", 50_000), cloglog, in_periods, "statsmodels' GLM", glm
    ),
    "intervals": Task(
        Workload("Interval-censored Weibull", MILLION),
        interval_weibull,
        in_intervals,
        "R, `survreg`",
        "coef(survreg(update(formula, Surv(left, right, type = 'interval2') ~ .), data))",
    ),
    "adjusted": Task(Workload("A fit, and two adjusted curves at 50 times", MILLION), adjusted),
    "scores": Task(Workload("A fit, and its scores at two times", MILLION), scores),
    "bootstrap": Task(
        Workload("500 bootstrap refits, 200 x 3", 200, 3),
        bootstrap,
        peer_name="survival (Rust)",
        peer=rust_bootstrap,
    ),
    "fine-gray": Task(
        Workload("Fine-Gray", MILLION), fitted(cf.FineGrayModel), with_causes, "comprisk", comprisk
    ),
    "incidence": Task(
        Workload("Incidence with errors, and Gray's tests", MILLION),
        incidence,
        with_causes,
        "R, cuminc",
        "cmprsk::cuminc(data$time, data$event, data$arm)$Tests[, 1]",
    ),
}


def contender(name, who, n_rows=None):
    task = TASKS[name]
    call, data = {"ours": task.ours, "plain": cox(), "peer": task.peer}[who], task.data(n_rows)
    if who == "plain":
        data = data.assign(event=np.sign(data.event))

    def run():
        try:
            return call(task.work.formula, data)
        except ImportError:
            print(json.dumps({"failure": "absent"}))
            sys.exit()

    return run


def report(names):
    header = ["Workload", "coxformula", "MB", "Plain Cox fits", "Peer", "Times faster", "Gap"]
    measure.print_row(*header, header=True)
    for name in names:
        task, beside = TASKS[name], ["", "", ""]
        ours, plain = (
            measure.run_python("models", "contender", name, who, limit=300)
            for who in ("ours", "plain")
        )
        if isinstance(task.peer, str):
            peer = run_r(task.work, 300, task.data(), task.peer)
        elif task.peer:
            peer = measure.run_python("models", "contender", name, "peer", limit=300)
        if task.peer and "failure" in peer:
            beside[0] = f"{task.peer_name}: {peer['failure']}"
        elif task.peer:
            gap = (
                np.abs(np.subtract(peer["estimates"], ours["estimates"])).max()
                / np.abs(ours["estimates"]).max()
            )
            beside = [
                f"{task.peer_name}: {duration(peer['seconds'])}",
                f"{peer['seconds'] / ours['seconds']:.3g}",
                f"{gap:.0e}",
            ]
        in_fits = f"{ours['seconds'] / plain['seconds']:.3g}"
        measure.print_row(
            task.work.title, duration(ours["seconds"]), f"{ours['memory']:.0f}", in_fits, *beside
        )
