"""The size of tests and the coverage of intervals, for docs/validation.md.

Usage: python tests/simulation.py [NUMBER OF SIMULATIONS [STUDIES]]
"""

import sys

import numpy as np
import pandas as pd
from scipy.special import expit

import coxformula as cf
from coxformula import AFTModel, CoxPHModel, datasets, kaplan_meier

TRUTH = [0.5, 0, 0]
RIGHT = "x1 + x2 + x3"


def covers(limits, value):
    lower, upper = np.ravel(limits)
    return bool(lower <= value <= upper)


def independent_rows(rng):
    """200 rows, 30% censored, with the hazard exp(0.5 x1)."""
    data = datasets.simulate(200, TRUTH, seed=rng)
    res = CoxPHModel.from_formula(f"Surv(time, event) ~ {RIGHT}", data).fit()
    rejects = res.hypothesis_tests("x2, x3")["pvalue"] < 0.05
    curve = res.conditional_survival({"x1": 1, "x2": 0, "x3": 0})
    hazard, limits = np.exp(0.5), ["lower", "upper"]
    weibull = AFTModel.from_formula(f"Surv(time, event) ~ {RIGHT}", data).fit()
    pooled = kaplan_meier("Surv(time, event) ~ 1", datasets.simulate(200, [0], seed=rng))
    return {
        "Size of the likelihood-ratio test of two coefficients": rejects["lr"],
        "Size of the Wald test": rejects["wald"],
        "Size of the score test": rejects["score"],
        "Size of the global `ph_test`": res.ph_test().loc["GLOBAL", "pvalue"] < 0.05,
        "Coverage: Cox coefficient": covers(res.conf_int().loc["x1"], 0.5),
        "Coverage: Cox curve at t = 0.5": covers(
            curve.summary_frame(0.5)[limits], np.exp(-0.5 * hazard)
        ),
        "Coverage: its median": covers(curve.quantile()[limits], np.log(2) / hazard),
        "Coverage: its restricted mean to t = 1": covers(
            curve.rmst(1)[limits], -np.expm1(-hazard) / hazard
        ),
        "Coverage: Kaplan-Meier at t = 1": covers(pooled.summary_frame(1)[limits], np.exp(-1)),
        "Coverage: Weibull AFT coefficient": covers(weibull.conf_int().loc["x1"], -0.5),
    }


def clustered_rows(rng):
    """100 clusters of 5 rows, with one x and correlated times. The hazard is exp(0.5 x)."""
    cluster = np.repeat(np.arange(100), 5)
    x = rng.normal(size=100)[cluster]
    # The smaller of a shared and an own exponential time is exponential again.
    unit = np.minimum(rng.exponential(1 / 0.7, 100)[cluster], rng.exponential(1 / 0.3, 500))
    life, end = unit * np.exp(-0.5 * x), rng.exponential(2.5, 500)
    data = {"time": np.minimum(life, end), "event": life <= end, "x": x, "id": cluster}
    model = CoxPHModel.from_formula("Surv(time, event) ~ x", data, ties="efron")
    clustered, naive = model.fit(groups="id"), model.fit()
    return {
        "Coverage: clustered Cox coefficient": covers(clustered.conf_int(), 0.5),
        "Coverage: the same, ignoring the clusters": covers(naive.conf_int(), 0.5),
    }


def shared_frailty(rng):
    """100 groups of 5 rows, 30% censored. The hazard is exp(0.5 x), times a frailty of variance
    0.5."""
    data, found = datasets.simulate(500, [0.5], seed=rng).assign(id=np.arange(500) // 5), {}
    draws = {"gamma": rng.gamma(2, 0.5, 100), "gaussian": np.exp(rng.normal(0, 0.5**0.5, 100))}
    for law, frailty in draws.items():
        formula = f"Surv(time, event) ~ x1 + frailty(id, dist='{law}')"
        null = CoxPHModel.from_formula(formula, data).fit()
        life, end = (
            rng.exponential(np.exp(-0.5 * data.x1) / frailty[data.id]),
            rng.exponential(3, 500),
        )
        res = CoxPHModel.from_formula(
            formula, data.assign(time=np.minimum(life, end), event=life <= end)
        ).fit()
        found |= {
            f"Size of the test of no {law} frailty": null.frailty_test().pvalue < 0.05,
            f"Coverage: coefficient under a {law} frailty": covers(res.conf_int(), 0.5),
            f"Coverage: {law} frailty variance": covers(
                res.frailty_variance()[["lower", "upper"]], 0.5
            ),
        }
    return found


def competing_causes(rng):
    """300 rows. The hazards are exp(0.5 x) and 0.5, and that of censoring 0.4."""
    x = rng.normal(size=300)
    ends = rng.exponential(1 / np.array([0.4 + 0 * x, np.exp(0.5 * x), 0.5 + 0 * x]))
    data = {
        "time": ends.min(axis=0),
        "cause": ends.argmin(axis=0),
        "x": x,
        "z": rng.integers(2, size=300),
    }
    res, rate = (
        cf.CompetingRisksModel.from_formula("Surv(time, cause) ~ x", data).fit(),
        np.exp(0.5),
    )
    curves, limits = res.cumulative_incidence({"x": 1}), ["lower", "upper"]
    share, left = rate / (rate + 0.5), -np.expm1(-rate - 0.5)
    fine_gray = cf.FineGrayModel.from_formula("Surv(time, cause) ~ z", data).fit()
    return {
        "Coverage: predicted incidence at t = 1": covers(
            curves.summary_frame(1)[limits][1:2], share * left
        ),
        "Coverage: time lost to that cause": covers(
            curves.time_in_state(1)[limits][1:2], share * (1 - left / (rate + 0.5))
        ),
        "Size of Gray's test": cf.gray_test("Surv(time, cause) ~ z", data, 1).pvalue < 0.05,
        "Size of Fine and Gray's Wald test": fine_gray.pvalues["z"] < 0.05,
    }


def convergence(rng):
    """300 rows, 30% censored, from a Weibull, log-normal or log-logistic law; in years and days."""
    x, errors = (
        rng.normal(size=300),
        [np.log(rng.exponential(size=300)), rng.normal(size=300), rng.logistic(size=300)],
    )
    life = np.exp(0.5 * x + rng.uniform(0.5, 1.5) * errors[rng.integers(3)])
    end, found = rng.exponential(3 * np.median(life), 300), {}
    for unit in (1, 365.25):
        data = {"t": np.minimum(life, end) * unit, "d": life <= end, "x": x}
        breaks = np.quantile(data["t"][data["d"]], [0.3, 0.6])
        nested = {
            "gengamma": ["weibull", "lognormal"],
            "piecewise": ["exponential"],
            "spline": ["weibull"],
        }
        table = cf.compare_distributions(
            "Surv(t, d) ~ x", data, [*nested, "exponential", "weibull", "lognormal"], breaks=breaks
        )
        for law, within in nested.items():
            name = f"Converges, no lower than a law within it: {law}"
            found[name] = (
                found.get(name, True)
                and table.converged[law]
                and table.llf[law] > table.llf[within].max() - 1e-7
            )
    return found


def effects(rng):
    """300 rows. The hazard is exp(0.5 x - 0.5 arm), and the treated have the higher x."""
    x, (nodes, shares) = rng.normal(size=300), np.polynomial.hermite_e.hermegauss(30)
    arm = 1 * (x + rng.logistic(size=300) > 0)
    life, end = rng.exponential(np.exp(0.5 * arm - 0.5 * x)), rng.exponential(2.5, 300)
    data = {"time": np.minimum(life, end), "event": life <= end, "x": x, "arm": arm}
    res, limits = (
        CoxPHModel.from_formula("Surv(time, event) ~ arm + x", data).fit(),
        ["lower", "upper"],
    )
    rates, shares = np.exp(0.5 * nodes - [[0], [0.5]]), shares / shares.sum()
    curves, weibull = (
        res.adjusted_survival("arm"),
        AFTModel.from_formula("Surv(time, event) ~ arm + x", data).fit(),
    )
    return {
        "Coverage: adjusted difference at t = 1": covers(
            curves.compare(1)[limits], np.diff(np.exp(-rates) @ shares)
        ),
        "Coverage: adjusted difference in restricted means": covers(
            curves.compare(tau=1)[limits], np.diff(-np.expm1(-rates) / rates @ shares)
        ),
        "Coverage: marginal effect on a Weibull median": covers(
            weibull.get_margeff("median").summary_frame().loc["x", limits],
            -0.5
            * np.log(2)
            * (np.array([expit(-nodes), expit(nodes)]) / rates).sum(axis=0)
            @ shares,
        ),
    }


STUDIES = [independent_rows, clustered_rows, shared_frailty, competing_causes, convergence, effects]

if __name__ == "__main__":
    n_simulations = int(sys.argv[1]) if sys.argv[1:] else 1000
    for study in (s for s in STUDIES if s.__name__ in sys.argv[2:] or not sys.argv[2:]):
        rng = np.random.default_rng(0)
        for name, share in pd.DataFrame(study(rng) for _ in range(n_simulations)).mean().items():
            print(f"| {name} | {share:.1%} |", flush=True)
