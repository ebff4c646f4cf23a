"""The size of tests and the coverage of confidence intervals, for docs/validation.md.

Usage: python tests/simulation.py [NUMBER OF SIMULATIONS [STUDIES]]

A study draws one data set, and returns True or False for each of its checks: whether a test
rejects a true hypothesis, or whether an interval covers the true value. The script prints the
proportion of True. The manual's figures depend on the order of the random draws.
"""

import sys

import numpy as np
import pandas as pd
from scipy.special import expit

import coxformula as cf

ALPHA = 0.05
BETA = 0.5  # the true log hazard ratio of x, in every study of proportional hazards
INTERVAL = ["lower", "upper"]


def covers(interval, true_value):
    """Whether one confidence interval, in an array or frame of two numbers, holds the value."""
    lower, upper = np.ravel(interval)
    return bool(lower <= true_value <= upper)


def right_censored(event_time, censoring_time):
    """The columns ``time`` and ``event`` that are observed."""
    return {"time": np.minimum(event_time, censoring_time), "event": event_time <= censoring_time}


def exponential_rmst(hazard):
    """The restricted mean survival time up to t = 1 at a constant hazard h: (1 - exp(-h)) / h."""
    return -np.expm1(-hazard) / hazard


def independent_rows(rng):
    """200 rows, 30% censored, with the hazard exp(0.5 x1). x2 and x3 have no effect."""
    data = cf.datasets.simulate(200, [BETA, 0, 0], seed=rng)
    unit_hazard_data = cf.datasets.simulate(200, [0], seed=rng)

    formula = "Surv(time, event) ~ x1 + x2 + x3"
    cox = cf.CoxPHModel.from_formula(formula, data).fit()
    weibull = cf.AFTModel.from_formula(formula, data).fit()
    kaplan_meier = cf.kaplan_meier("Surv(time, event) ~ 1", unit_hazard_data)

    rejects = cox.hypothesis_tests("x2, x3")["pvalue"] < ALPHA
    curve = cox.conditional_survival({"x1": 1, "x2": 0, "x3": 0})
    hazard = np.exp(BETA)  # of that curve

    return {
        "Size of the likelihood-ratio test of two coefficients": rejects["lr"],
        "Size of the Wald test": rejects["wald"],
        "Size of the score test": rejects["score"],
        "Size of the global `ph_test`": cox.ph_test().loc["GLOBAL", "pvalue"] < ALPHA,
        "Coverage: Cox coefficient": covers(cox.conf_int().loc["x1"], BETA),
        "Coverage: Cox curve at t = 0.5": covers(
            curve.summary_frame(0.5)[INTERVAL], np.exp(-0.5 * hazard)
        ),
        "Coverage: its median": covers(curve.quantile()[INTERVAL], np.log(2) / hazard),
        "Coverage: its restricted mean to t = 1": covers(
            curve.rmst(1)[INTERVAL], exponential_rmst(hazard)
        ),
        "Coverage: Kaplan-Meier at t = 1": covers(
            kaplan_meier.summary_frame(1)[INTERVAL], np.exp(-1)
        ),
        "Coverage: Weibull AFT coefficient": covers(weibull.conf_int().loc["x1"], -BETA),
    }


def clustered_rows(rng):
    """100 clusters of 5 rows, with one x and correlated times. The hazard is exp(0.5 x)."""
    cluster = np.repeat(np.arange(100), 5)
    x = rng.normal(size=100)[cluster]

    # The smaller of two exponential times with the rates 0.7 and 0.3 is exponential with rate 1.
    cluster_time = rng.exponential(1 / 0.7, 100)[cluster]
    individual_time = rng.exponential(1 / 0.3, 500)
    event_time = np.minimum(cluster_time, individual_time) * np.exp(-BETA * x)
    censoring_time = rng.exponential(2.5, 500)
    data = right_censored(event_time, censoring_time) | {"x": x, "id": cluster}

    model = cf.CoxPHModel.from_formula("Surv(time, event) ~ x", data, ties="efron")
    clustered = model.fit(groups="id")
    naive = model.fit()
    return {
        "Coverage: clustered Cox coefficient": covers(clustered.conf_int(), BETA),
        "Coverage: the same, ignoring the clusters": covers(naive.conf_int(), BETA),
    }


def shared_frailty(rng):
    """100 groups of 5 rows, 30% censored, with the hazard exp(0.5 x) times a shared frailty.

    The gamma frailty has the variance 0.5, and so has the logarithm of the Gaussian one.
    """
    variance = 0.5
    null_data = cf.datasets.simulate(500, [BETA], seed=rng).assign(id=np.arange(500) // 5)
    frailties = {
        "gamma": rng.gamma(shape=1 / variance, scale=variance, size=100),
        "gaussian": np.exp(rng.normal(0, variance**0.5, 100)),
    }

    checks = {}
    for dist, frailty in frailties.items():
        event_time = rng.exponential(np.exp(-BETA * null_data.x1) / frailty[null_data.id])
        censoring_time = rng.exponential(3, 500)
        data = null_data.assign(**right_censored(event_time, censoring_time))

        formula = f"Surv(time, event) ~ x1 + frailty(id, dist='{dist}')"
        null_fit = cf.CoxPHModel.from_formula(formula, null_data).fit()
        fit = cf.CoxPHModel.from_formula(formula, data).fit()
        variance_interval = fit.frailty_variance()[INTERVAL]

        checks[f"Size of the test of no {dist} frailty"] = null_fit.frailty_test().pvalue < ALPHA
        checks[f"Coverage: coefficient under a {dist} frailty"] = covers(fit.conf_int(), BETA)
        checks[f"Coverage: {dist} frailty variance"] = covers(variance_interval, variance)
    return checks


def competing_causes(rng):
    """300 rows. The two causes have the hazards exp(0.5 x) and 0.5, and censoring has 0.4."""
    x = rng.normal(size=300)
    # A row for each code of the column "cause": censoring, the first cause and the second.
    hazards = np.array([np.full(300, 0.4), np.exp(BETA * x), np.full(300, 0.5)])
    latent_times = rng.exponential(1 / hazards)
    data = {
        "time": latent_times.min(axis=0),
        "cause": latent_times.argmin(axis=0),
        "x": x,
        "z": rng.integers(2, size=300),  # without any effect
    }

    cause_specific = cf.CompetingRisksModel.from_formula("Surv(time, cause) ~ x", data).fit()
    fine_gray = cf.FineGrayModel.from_formula("Surv(time, cause) ~ z", data).fit()
    gray_test = cf.gray_test("Surv(time, cause) ~ z", data, 1)

    # The tables have a row for each state. Row 1 is that of the first cause.
    curves = cause_specific.cumulative_incidence({"x": 1})
    incidence_interval = curves.summary_frame(1)[INTERVAL].iloc[1]
    time_lost_interval = curves.time_in_state(1)[INTERVAL].iloc[1]

    # With the first cause's hazard h1 and the total h, its cumulative incidence is
    # (h1 / h) (1 - exp(-h t)). The time lost is the integral of that up to t = 1.
    first_hazard = np.exp(BETA)
    total_hazard = first_hazard + 0.5
    proportion_of_first = first_hazard / total_hazard
    true_incidence = proportion_of_first * -np.expm1(-total_hazard)
    true_time_lost = proportion_of_first * (1 - exponential_rmst(total_hazard))

    return {
        "Coverage: predicted incidence at t = 1": covers(incidence_interval, true_incidence),
        "Coverage: time lost to that cause": covers(time_lost_interval, true_time_lost),
        "Size of Gray's test": gray_test.pvalue < ALPHA,
        "Size of Fine and Gray's Wald test": fine_gray.pvalues["z"] < ALPHA,
    }


# A flexible distribution must reach at least the log-likelihood of its special cases.
SPECIAL_CASES = {
    "gengamma": ["weibull", "lognormal"],
    "piecewise": ["exponential"],
    "spline": ["weibull"],
}


def convergence(rng):
    """300 rows, 30% censored, with Weibull, log-normal or log-logistic times; in years and days."""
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

    checks = {}
    for dist in SPECIAL_CASES:
        label = f"Converges, no lower than a law within it: {dist}"
        checks[label] = all(_reaches_special_cases(table, dist) for table in tables)
    return checks


def _reaches_special_cases(table, dist):
    """Whether a fit in the table of ``compare_distributions`` converged, and high enough."""
    best_special_case = table.llf[SPECIAL_CASES[dist]].max()
    return table.converged[dist] and table.llf[dist] > best_special_case - 1e-7


def effects(rng):
    """300 rows with the hazard exp(0.5 x - 0.5 arm), and confounding: P(arm = 1) = expit(x)."""
    x = rng.normal(size=300)
    arm = (x + rng.logistic(size=300) > 0).astype(int)
    event_time = rng.exponential(np.exp(0.5 * arm - BETA * x))
    censoring_time = rng.exponential(2.5, 300)
    data = right_censored(event_time, censoring_time) | {"x": x, "arm": arm}

    formula = "Surv(time, event) ~ arm + x"
    curves = cf.CoxPHModel.from_formula(formula, data).fit().adjusted_survival("arm")
    weibull = cf.AFTModel.from_formula(formula, data).fit()
    margins = weibull.get_margeff("median").summary_frame()

    # The true values are means over the standard normal x, by Gauss-Hermite quadrature.
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(30)
    node_weights = node_weights / node_weights.sum()
    control_hazard = np.exp(BETA * nodes)
    treated_hazard = np.exp(BETA * nodes - 0.5)

    survival_difference = np.exp(-treated_hazard) - np.exp(-control_hazard)
    rmst_difference = exponential_rmst(treated_hazard) - exponential_rmst(control_hazard)

    # The median is log(2) / hazard, so its derivative in x is -BETA times the median.
    propensity = expit(nodes)
    median = np.log(2) * (propensity / treated_hazard + (1 - propensity) / control_hazard)
    effect_on_median = -BETA * median

    return {
        "Coverage: adjusted difference at t = 1": covers(
            curves.compare(1)[INTERVAL], survival_difference @ node_weights
        ),
        "Coverage: adjusted difference in restricted means": covers(
            curves.compare(tau=1)[INTERVAL], rmst_difference @ node_weights
        ),
        "Coverage: marginal effect on a Weibull median": covers(
            margins.loc["x", INTERVAL], effect_on_median @ node_weights
        ),
    }


STUDIES = [independent_rows, clustered_rows, shared_frailty, competing_causes, convergence, effects]


def main(arguments):
    """Print a row of a Markdown table for each check of the named studies, or of all."""
    n_simulations = int(arguments[0]) if arguments else 1000
    study_names = arguments[1:]

    for study in STUDIES:
        if study_names and study.__name__ not in study_names:
            continue
        rng = np.random.default_rng(0)
        outcomes = pd.DataFrame([study(rng) for _ in range(n_simulations)])
        for check, proportion in outcomes.mean().items():
            print(f"| {check} | {proportion:.1%} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
