"""A frailty's variance is the highest maximum of its profile."""

import numpy as np
import pandas as pd
import pytest
from support import assert_printed

import coxformula as cf


def simulate(sizes, variance, seed):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    frailty = rng.gamma(1 / variance, variance, len(sizes)) if variance else np.ones(len(sizes))
    x = rng.normal(size=len(group))
    time = rng.exponential(size=len(group)) / np.exp(0.5 * x) / frailty[group]
    censoring = rng.exponential(3, len(group))
    columns = {"time": np.minimum(time, censoring), "d": time <= censoring, "x": x, "g": group}
    return pd.DataFrame(columns)


def fit(data, term, model=cf.CoxPHModel):
    return model.from_formula(f"Surv(time, d) ~ x + {term}", data).fit()


ONE_LARGE_GROUP = [300] + [5] * 20


def test_a_gamma_variance_beyond_a_maximum_at_zero():
    """R: coxph(Surv(time, d) ~ x + frailty(g, eps = 1e-8), ties = "breslow")."""
    data = simulate(ONE_LARGE_GROUP, 0.5, 4)
    assert fit(data, "frailty(g, variance=1e-4)").llf < fit(data, "frailty(g, variance=0)").llf
    results = fit(data, "frailty(g)")
    found = [
        results.frailty_variance().estimate.item(),
        results.llf,
        results.frailty_test().statistic,
    ]
    assert_printed(found, "0.984 -1136.239 30.6")


@pytest.mark.parametrize("seed", [4, 7, 11])
@pytest.mark.parametrize(
    ("model", "dist"),
    [
        (cf.CoxPHModel, "gamma"),
        (cf.CoxPHModel, "gaussian"),
        (cf.ParametricPHModel, "gamma"),
        (cf.ParametricPHModel, "invgauss"),
    ],
)
def test_no_fixed_variance_fits_better(model, dist, seed):
    data = simulate(ONE_LARGE_GROUP, 0.5, seed)
    best = fit(data, f"frailty(g, dist='{dist}')", model).llf
    for variance in (0, 0.03, 0.1, 0.3, 1, 3):
        assert fit(data, f"frailty(g, dist='{dist}', variance={variance})", model).llf < best + 1e-7


@pytest.mark.parametrize("model", [cf.CoxPHModel, cf.ParametricPHModel])
def test_a_variance_of_zero_has_a_p_value_of_one(model):
    fits = [fit(simulate([6] * 30, 0, seed), "frailty(g)", model) for seed in range(16)]
    at_zero = [results for results in fits if results.frailty_variance().estimate.item() == 0]
    assert len(at_zero) > 5
    assert {results.frailty_test().pvalue for results in at_zero} == {1}
