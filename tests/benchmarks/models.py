"""The other models: each beside a peer, or in units of a plain Cox fit to the same rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

import coxformula as cf
from benchmarks import measure
from benchmarks.measure import Output
from benchmarks.peers import run_r
from benchmarks.workloads import MILLION, Workload, simulate

LIMIT = 300  # seconds for each process
N_PERIODS = 60
N_RESAMPLES = 500
LASSO_PENALTIES = np.geomspace(0.2, 0.0002, 60)


@dataclass(frozen=True)
class Task:
    """A row of the table: a model, its data, and any peer that computes the same estimates.

    Attributes
    ----------
    workload : Workload
    ours : callable
        Takes the workload's formula and the data, and returns an `Output`.
    prepare : callable or None
        Takes the workload's simulated data and a random generator, and returns the model's data.
    peer_name : str
        The peer's name in the table. It is empty if there is no peer.
    python_peer : callable or None
        The peer's counterpart of ``ours``.
    r_peer : str or None
        An expression in R for the estimates, which may use the variables ``formula`` and ``data``.
    """

    workload: Workload
    ours: Callable
    prepare: Callable | None = None
    peer_name: str = ""
    python_peer: Callable | None = None
    r_peer: str | None = None

    def data(self, n_rows=None):
        """The task's data, with ``n_rows`` rows in place of the workload's number if given."""
        workload = self.workload
        if n_rows is not None:
            workload = replace(workload, n_rows=int(n_rows))

        data = simulate(workload)
        if self.prepare is None:
            return data
        return self.prepare(data, np.random.default_rng(1))


# Preparing the data.


def with_groups(data, rng, group_counts):
    """Add the columns g0, g1, ... with so many groups each. Every group has a gamma frailty."""
    for i, n_groups in enumerate(group_counts):
        groups = rng.integers(0, n_groups, len(data))
        frailties = rng.gamma(2, 0.5, n_groups).clip(min=0.05)
        data[f"g{i}"] = groups
        data["time"] = np.ceil(data.time / frailties[groups])
    return data


def in_survey(data, rng):
    """Add sampling weights, and 500 strata of 20 primary sampling units."""
    return data.assign(
        weight=rng.uniform(500, 3000, len(data)),
        region=rng.integers(500, size=len(data)),
        psu=rng.integers(20, size=len(data)),
    )


def with_causes(data, rng):
    """Give each event the cause 1 or 2, and add two arms."""
    cause = rng.integers(1, 3, len(data))
    arm = rng.integers(2, size=len(data))
    return data.assign(event=data.event * cause, arm=arm)


def in_periods(data, rng):
    """Number the periods from 1 to N_PERIODS. The last also takes the longest 3% of the times."""
    period = np.ceil(data.time / data.time.quantile(0.97) * N_PERIODS)
    return data.assign(time=period.clip(upper=N_PERIODS))


def in_intervals(data, rng):
    """Censor each event to the interval (left, right] between two visits, 30 days apart."""
    has_event = data.event == 1
    next_visit = np.ceil(data.time / 30) * 30
    last_seen = (next_visit - 30).where(has_event, data.time)
    # A missing end is an open one: left censoring before the first visit, or right censoring.
    return data.assign(left=last_seen.replace(0, np.nan), right=next_visit.where(has_event))


# The calls to coxformula.


def _fit_cox(formula, data, **fit_options):
    return cf.CoxPHModel.from_formula(formula, data, ties="efron").fit(**fit_options)


def cox(formula, data, extra_term=None, **fit_options):
    if extra_term is not None:
        formula = f"{formula} + {extra_term}"
    results = _fit_cox(formula, data, **fit_options)
    return Output(results.params, results.bse)


def bootstrap(formula, data):
    return cox(formula, data, cov_type="bootstrap", cov_kwds={"reps": N_RESAMPLES, "seed": 0})


def _fit_survey(formula, data):
    design = cf.SurveyDesign(psu="psu", strata="region", weights="weight")
    return cf.CoxPHModel.from_formula(formula, data, survey=design, ties="efron").fit()


def survey(formula, data):
    results = _fit_survey(formula, data)
    return Output(results.params, results.bse)


def survey_curve(formula, data):
    table = _fit_survey(formula, data).conditional_survival(data[:1]).summary_frame()
    return Output(table.se[:10], table)


def lasso(formula, data):
    path = cf.CoxPHModel.from_formula(formula, data).regularization_path(alphas=LASSO_PENALTIES)
    return Output(path.params.iloc[-1], path)


def cloglog(formula, data):
    results = cf.DiscreteTimeModel.from_formula(formula, data).fit()
    return Output(results.params[:10], results.bse)  # the covariates come before the periods


def interval_weibull(formula, data):
    _, _, right_side = formula.partition("~")
    interval_formula = f"Surv(left, right, type='interval2') ~ {right_side}"
    results = cf.AFTModel.from_formula(interval_formula, data).fit()
    return Output(results.params[:-1], results.bse)  # R's coef() leaves out the scale


def adjusted_curves(formula, data):
    results = _fit_cox(formula, data)
    times = np.arange(1, 51) * 10
    table = results.adjusted_survival("x0").summary_frame(times)
    return Output(table.se, results)


def prediction_scores(formula, data):
    results = _fit_cox(formula, data)
    scores = results.prediction_scores(data, [100, 300])
    return Output(scores.auc, results)


def fine_gray(formula, data):
    results = cf.FineGrayModel.from_formula(formula, data).fit()
    return Output(results.params, results.bse)


def incidence(formula, data):
    """The cumulative incidence in each arm, and Gray's tests. The covariates are not used."""
    by_arm = "Surv(time, event) ~ arm"
    table = cf.aalen_johansen(by_arm, data).summary_frame()
    statistics = [cf.gray_test(by_arm, data, cause).statistic for cause in (1, 2)]
    return Output(statistics, table)


# The calls to the peers in Python.


def _covariates(data):
    return data.filter(regex=r"^x")


def rust_bootstrap(formula, data):
    import survival

    resamples = np.random.default_rng(0).integers(len(data), size=(N_RESAMPLES, len(data)))
    resampled_frames = [data.take(rows) for rows in resamples]
    fit = survival.coxph(formula, data=data)
    refits = [survival.coxph(formula, data=frame) for frame in resampled_frames]
    return Output(survival.coef(fit), refits)


def sksurv_lasso(formula, data):
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    # coxformula penalises the coefficients of standardised covariates.
    exog = _covariates(data)
    standard_deviations = exog.std(ddof=0)
    model = CoxnetSurvivalAnalysis(l1_ratio=1, alphas=LASSO_PENALTIES)
    model.fit(exog / standard_deviations, Surv.from_arrays(data.event, data.time))
    return Output(model.coef_[:, -1] / standard_deviations, model)


def glm_cloglog(formula, data):
    """The discrete-time model as a binomial GLM, on a row for each spell and period."""
    import statsmodels.api as sm

    person_periods = cf.split_episodes(data, np.arange(1, N_PERIODS), "time", "event")
    period_dummies = person_periods.episode.to_numpy()[:, None] == np.arange(1, N_PERIODS + 1)
    exog = np.column_stack([_covariates(person_periods), period_dummies])
    del period_dummies  # it would count towards the peer's peak memory

    family = sm.families.Binomial(sm.families.links.CLogLog())
    results = sm.GLM(person_periods.event.to_numpy(), exog, family).fit()
    return Output(results.params[:10], results.bse)


def comprisk_fine_gray(formula, data):
    from comprisk import FineGrayRegression

    model = FineGrayRegression(cause=1, robust_se=True)
    model.fit(_covariates(data).to_numpy(), time=data.time.to_numpy(), event=data.event.to_numpy())
    return Output(model.coef_, model.se_)


LASSO_WORKLOAD = Workload(
    "A lasso path of 60 penalties, 20,000 x 200",
    20_000,
    n_numbers=200,
    resolution=0,
)

TASKS = {
    "dummies": Task(
        Workload("20,000 rows, 500 absorbed levels", 20_000),
        ours=partial(cox, extra_term="absorb(g0)"),
        prepare=partial(with_groups, group_counts=[500]),
        peer_name="R, dummies",
        r_peer="coef(coxph(update(formula, ~ . + factor(g0)), data))[1:10]",
    ),
    "gamma": Task(
        Workload("20,000 rows, 1,000 gamma frailties", 20_000),
        ours=partial(cox, extra_term="frailty(g0)"),
        prepare=partial(with_groups, group_counts=[1000]),
        peer_name="R",
        r_peer="coef(coxph(update(formula, ~ . + frailty(g0)), data))",
    ),
    "absorb": Task(
        Workload("5,000 absorbed levels", MILLION),
        ours=partial(cox, extra_term="absorb(g0)"),
        prepare=partial(with_groups, group_counts=[5000]),
    ),
    "two-way": Task(
        Workload("5,000 and 50 absorbed levels", MILLION),
        ours=partial(cox, extra_term="absorb(g0, g1)"),
        prepare=partial(with_groups, group_counts=[5000, 50]),
    ),
    "frailty": Task(
        Workload("50,000 gamma frailties", MILLION),
        ours=partial(cox, extra_term="frailty(g0)"),
        prepare=partial(with_groups, group_counts=[50_000]),
    ),
    "tt": Task(
        Workload("`tvc(x1, log(t))`, 3,000 untied rows", 3000, resolution=0),
        ours=partial(cox, extra_term="tvc(x1, log(t))"),
        peer_name="R, `tt()`",
        r_peer=(
            "coef(coxph(update(formula, ~ . + tt(x1)), data, tt = function(x, t, ...) x * log(t)))"
        ),
    ),
    "tvc": Task(
        Workload("`tvc(x1, log(t))`", MILLION),
        ours=partial(cox, extra_term="tvc(x1, log(t))"),
    ),
    "firth": Task(
        Workload("Firth's estimates, 100,000 rows", 100_000),
        ours=partial(cox, firth=True),
    ),
    "glmnet": Task(
        LASSO_WORKLOAD,
        ours=lasso,
        peer_name="R, glmnet",
        r_peer=(
            "glmnet::glmnet(as.matrix(data[paste0('x', 0:199)]), Surv(data$time, data$event), "
            "'cox', lambda = 0.2 * 0.001^(0:59 / 59))$beta[, 60]"
        ),
    ),
    "coxnet": Task(
        LASSO_WORKLOAD,
        ours=lasso,
        peer_name="scikit-survival",
        python_peer=sksurv_lasso,
    ),
    "cloglog": Task(
        Workload("Complementary log-log, 60 periods", MILLION),
        ours=cloglog,
        prepare=in_periods,
    ),
    "glm": Task(
        Workload("the same, 50,000 spells", 50_000),
        ours=cloglog,
        prepare=in_periods,
        peer_name="statsmodels' GLM",
        python_peer=glm_cloglog,
    ),
    "intervals": Task(
        Workload("Interval-censored Weibull", MILLION),
        ours=interval_weibull,
        prepare=in_intervals,
        peer_name="R, `survreg`",
        r_peer="coef(survreg(update(formula, Surv(left, right, type = 'interval2') ~ .), data))",
    ),
    "adjusted": Task(
        Workload("A fit, and two adjusted curves at 50 times", MILLION),
        ours=adjusted_curves,
    ),
    "scores": Task(
        Workload("A fit, and its scores at two times", MILLION),
        ours=prediction_scores,
    ),
    "bootstrap": Task(
        Workload("500 bootstrap refits, 200 x 3", 200, n_numbers=3),
        ours=bootstrap,
        peer_name="survival (Rust)",
        python_peer=rust_bootstrap,
    ),
    "survey": Task(
        Workload("A survey of 10,000 primary sampling units in 500 strata", MILLION),
        ours=survey,
        prepare=in_survey,
    ),
    "survey-curve": Task(
        Workload("the same, and a curve with its standard errors at all times", MILLION),
        ours=survey_curve,
        prepare=in_survey,
    ),
    "fine-gray": Task(
        Workload("Fine-Gray", MILLION),
        ours=fine_gray,
        prepare=with_causes,
        peer_name="comprisk",
        python_peer=comprisk_fine_gray,
    ),
    "incidence": Task(
        Workload("Incidence with errors, and Gray's tests", MILLION),
        ours=incidence,
        prepare=with_causes,
        peer_name="R, cuminc",
        r_peer="cmprsk::cuminc(data$time, data$event, data$arm)$Tests[, 1]",
    ),
}


def contender(task_name, who, n_rows=None):
    """The call to time for "ours", the "peer", or a "plain" Cox fit, in the measured process."""
    task = TASKS[task_name]
    functions = {"ours": task.ours, "peer": task.python_peer, "plain": cox}
    function = functions[who]

    data = task.data(n_rows)
    if who == "plain":
        data = data.assign(event=np.sign(data.event))  # any cause is an event

    def call():
        try:
            return function(task.workload.formula, data)
        except ImportError:
            measure.exit_with_failure("absent")

    return call


def report(task_names):
    """Print a row of a Markdown table for each of the named tasks."""
    header = ["Workload", "coxformula", "MB", "Plain Cox fits", "Peer", "Times faster", "Gap"]
    measure.print_header(*header)

    for name in task_names:
        ours = _measure_python(name, "ours")
        plain_cox = _measure_python(name, "plain")
        measure.print_row(
            TASKS[name].workload.title,
            measure.duration(ours.seconds),
            f"{ours.memory:.0f}",
            f"{ours.seconds / plain_cox.seconds:.3g}",
            *_peer_cells(name, ours),
        )


def _measure_python(task_name, who):
    return measure.run_python("models", "contender", task_name, who, limit=LIMIT)


def _peer_cells(task_name, ours):
    """Measure a task's peer, and return the cells "Peer", "Times faster" and "Gap"."""
    task = TASKS[task_name]
    if task.r_peer is not None:
        peer = run_r(task.workload, LIMIT, data=task.data(), code=task.r_peer)
    elif task.python_peer is not None:
        peer = _measure_python(task_name, "peer")
    else:
        return ["", "", ""]

    if isinstance(peer, measure.Failure):
        return [f"{task.peer_name}: {peer.reason}", "", ""]
    return [
        f"{task.peer_name}: {measure.duration(peer.seconds)}",
        f"{peer.seconds / ours.seconds:.3g}",
        f"{measure.relative_gap(peer, ours):.0e}",
    ]
