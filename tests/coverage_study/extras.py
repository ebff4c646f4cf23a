"""Studies that stand outside the grid of families and designs.

Each has a function that draws one run's data, and checks of what that function returns.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import coxformula as cf
from coverage_study import designs
from coverage_study.checks import Check, Coverage, Size, Success
from coverage_study.processes import ARM_EFFECT, X_EFFECT, Weibull


class ExtraStudy(NamedTuple):
    title: str
    draw: Callable  # from a random generator to what the checks take
    checks: list[Check]


def right_censored(event_time, censoring_time):
    """The columns ``time`` and ``event`` that are observed."""
    return {"time": np.minimum(event_time, censoring_time), "event": event_time <= censoring_time}


# The three classical tests


def draw_tests(rng):
    """The p-values of two coefficients that are 0, in a Cox fit to 200 rows, 30% censored."""
    data = cf.datasets.simulate(200, [X_EFFECT, 0, 0], seed=rng)
    fit = cf.CoxPHModel.from_formula("Surv(time, event) ~ x1 + x2 + x3", data).fit()
    return fit.hypothesis_tests("x2, x3")["pvalue"]


TESTS = [
    Size("size of the likelihood-ratio test", lambda pvalues: pvalues["lr"]),
    Size("size of the Wald test", lambda pvalues: pvalues["wald"]),
    Size("size of the score test", lambda pvalues: pvalues["score"]),
]


# Controls. If an analysis that ignores a design were right too, the grid would show nothing.


def draw_ignored(rng):
    """A sample with clusters, and one with informative selection."""
    return {
        "clusters": designs.clusters(Weibull(), rng, designs.N_SUBJECTS),
        "weights": designs.sampling_weights(Weibull(), rng, designs.N_SUBJECTS),
    }


def naive_coefficient(design, name, samples):
    fit = cf.CoxPHModel.from_formula("Surv(stop, event) ~ x + arm + z", samples[design]).fit()
    return fit.summary_frame().loc[name]


def control(design, name, truth):
    label = f"coefficient of {name}, ignoring the {design}"
    compute = partial(naive_coefficient, design, name)
    return Coverage(label, compute, truth, note="wrong on purpose")


IGNORED = [control("clusters", "arm", ARM_EFFECT), control("weights", "z", 0.0)]


# Few clusters


class FewClusters(NamedTuple):
    model: cf.CoxPHModel
    bootstrap_seed: int


def draw_few_clusters(rng):
    """12 clusters of 8 to 93 rows, with log-normal frailties. Five are treated, to no effect."""
    sizes = np.round(8 * 1.25 ** np.arange(12)).astype(int)
    cluster = np.repeat(np.arange(12), sizes)
    is_treated = rng.permutation(12) < 5
    frailty = rng.lognormal(0, 0.4, 12)

    event_time = rng.exponential(1 / frailty[cluster])
    data = pd.DataFrame(right_censored(event_time, 1.2))
    data = data.assign(treated=is_treated[cluster].astype(int), group=cluster)

    model = cf.CoxPHModel.from_formula("Surv(time, event) ~ treated + cluster(group)", data)
    return FewClusters(model, bootstrap_seed=int(rng.integers(2**31)))


def clustered_z_test(sample):
    return sample.model.fit().pvalues["treated"]


def jackknife_test(sample):
    return sample.model.fit(cov_type="jackknife").pvalues["treated"]


def wild_score_test(sample):
    fit = sample.model.fit()
    return fit.score_test("treated", method="wild", reps=999, seed=sample.bootstrap_seed).pvalue


FEW_CLUSTERS = [
    Size("size of the clustered z test", clustered_z_test, note="it needs many clusters"),
    Size("size of the jackknife's t test", jackknife_test),
    Size("size of the wild score bootstrap", wild_score_test),
]


# Joint tests in a small survey


def draw_small_survey(rng):
    """The p-values of 5 groups that are alike, in 30 PSUs of 15 rows within 15 strata."""
    psu = np.repeat(np.arange(30), 15)
    frailty = rng.lognormal(0, 0.4, 30)
    data = pd.DataFrame(right_censored(rng.exponential(1 / frailty[psu]), 1.5))
    data = data.assign(
        psu=psu, region=psu // 2, weight=rng.uniform(500, 1500, 450), arm=rng.integers(5, size=450)
    )
    survey = cf.SurveyDesign(psu="psu", strata="region", weights="weight")
    fit = cf.CoxPHModel.from_formula("Surv(time, event) ~ C(arm)", data, survey=survey).fit()
    return {
        "wald": fit.wald_test().pvalue,
        "score": fit.score_test().pvalue,
        "logrank": cf.logrank_test("Surv(time, event) ~ arm", data, survey=survey).pvalue,
    }


SMALL_SURVEY = [
    Size("size of the Wald test", lambda pvalues: pvalues["wald"]),
    Size("size of the score test", lambda pvalues: pvalues["score"]),
    Size("size of the log-rank test", lambda pvalues: pvalues["logrank"]),
]


# Shared frailty

FRAILTY_VARIANCE = 0.5  # of the gamma frailty, and of the logarithm of the Gaussian one


class FrailtyFits(NamedTuple):
    """The same model, fitted to data with a frailty and to data without."""

    fit: cf.CoxPHResults
    null_fit: cf.CoxPHResults


def draw_frailty(dist, rng):
    """100 groups of 5 rows, 30% censored, with the hazard exp(0.5 x) times a shared frailty."""
    group = np.repeat(np.arange(100), 5)
    null_data = cf.datasets.simulate(500, [X_EFFECT], seed=rng).assign(group=group)

    if dist == "gamma":
        frailty = rng.gamma(shape=1 / FRAILTY_VARIANCE, scale=FRAILTY_VARIANCE, size=100)
    else:
        frailty = rng.lognormal(0, np.sqrt(FRAILTY_VARIANCE), 100)
    event_time = rng.exponential(np.exp(-X_EFFECT * null_data.x1) / frailty[group])
    censoring_time = rng.exponential(3, 500)
    data = null_data.assign(**right_censored(event_time, censoring_time))

    formula = f"Surv(time, event) ~ x1 + frailty(group, dist='{dist}')"
    return FrailtyFits(
        fit=cf.CoxPHModel.from_formula(formula, data).fit(),
        null_fit=cf.CoxPHModel.from_formula(formula, null_data).fit(),
    )


FRAILTY = [
    Coverage("coefficient", lambda fits: fits.fit.summary_frame().loc["x1"], X_EFFECT),
    Coverage("variance", lambda fits: fits.fit.frailty_variance().iloc[0], FRAILTY_VARIANCE),
    Size("size of the test of no frailty", lambda fits: fits.null_fit.frailty_test().pvalue),
]


# Convergence. A flexible distribution must reach at least the log-likelihood of its special cases.

SPECIAL_CASES = {
    "gengamma": ["weibull", "lognormal"],
    "piecewise": ["exponential"],
    "spline": ["weibull"],
}


def draw_comparisons(rng):
    """The tables of ``compare_distributions`` for one sample, in years and in days.

    It has 300 rows, 30% censored, with Weibull, log-normal or log-logistic times.
    """
    x = rng.normal(size=300)
    errors_by_distribution = [
        np.log(rng.exponential(size=300)),
        rng.normal(size=300),
        rng.logistic(size=300),
    ]
    scale = rng.uniform(0.5, 1.5)
    error = errors_by_distribution[rng.integers(3)]
    event_time = np.exp(0.5 * x + scale * error)
    censoring_time = rng.exponential(3 * np.median(event_time), 300)
    in_years = right_censored(event_time, censoring_time) | {"x": x}
    in_days = in_years | {"time": in_years["time"] * 365.25}

    dists = [*SPECIAL_CASES, "exponential", "weibull", "lognormal"]
    tables = []
    for data in (in_years, in_days):
        breaks = np.quantile(data["time"][data["event"]], [0.3, 0.6])
        tables.append(cf.compare_distributions("Surv(time, event) ~ x", data, dists, breaks=breaks))
    return tables


def reaches_special_cases(dist, tables):
    """Whether the distribution's fit converged in each table, and high enough."""
    for table in tables:
        best_special_case = table.llf[SPECIAL_CASES[dist]].max()
        is_high_enough = table.llf[dist] > best_special_case - 1e-7
        if not (table.converged[dist] and is_high_enough):
            return False
    return True


CONVERGENCE = [
    Success(f"`{dist}` reaches its special cases", partial(reaches_special_cases, dist))
    for dist in SPECIAL_CASES
]

EXTRA_STUDIES = {
    "tests": ExtraStudy("Two Cox coefficients, 200 rows", draw_tests, TESTS),
    "ignored": ExtraStudy("Cox, without the design", draw_ignored, IGNORED),
    "few-clusters": ExtraStudy("12 unequal clusters, 5 treated", draw_few_clusters, FEW_CLUSTERS),
    "small-survey": ExtraStudy(
        "Five groups in a survey with 15 degrees of freedom", draw_small_survey, SMALL_SURVEY
    ),
    "gamma": ExtraStudy("Gamma frailty", partial(draw_frailty, "gamma"), FRAILTY),
    "gaussian": ExtraStudy("Gaussian frailty", partial(draw_frailty, "gaussian"), FRAILTY),
    "convergence": ExtraStudy("Convergence, in years and days", draw_comparisons, CONVERGENCE),
}
