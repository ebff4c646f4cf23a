"""Maxima that are local or flat, and the models that a fit is compared with."""

import numpy as np
import pandas as pd
import pytest
from reference.data import load, original
from scipy.optimize import minimize
from scipy.special import gammaln
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import assert_close, assert_printed, random_frame

import coxformula as cf
from coxformula.exceptions import FormulaWarning, InferenceWarning


@pytest.fixture(scope="module")
def two_types():
    """Its likelihood with two mass points has two maxima."""
    rng, n = np.random.default_rng(7), 240
    data = pd.DataFrame({"x": rng.normal(size=n).round(2), "z": rng.integers(0, 2, n)})
    data = data.assign(s=rng.choice(["a", "b"], n), o=rng.normal(0, 0.2, n))
    data = data.assign(k=rng.integers(1, 4, n), w=rng.uniform(0.5, 2, n))
    frailty = np.where(rng.random(n // 2) < 0.5, 0.25, 3.0).repeat(2)
    time = 3 * (rng.exponential(size=n) / (frailty * np.exp(0.5 * data.x - 0.5 * data.z))) ** 0.5
    time, censoring = np.where(rng.random(n) < 0.15, np.inf, time), rng.uniform(4, 25, n)
    data = data.assign(t=np.minimum(time, censoring), e=time <= censoring)
    data["cause"] = rng.choice([1, 2], n, p=[0.65, 0.35])
    return data.assign(t0=data.t * rng.uniform(0, 0.5, n) * (rng.random(n) < 0.4))


def in_unit(data, unit, model=cf.ParametricPHModel, **options):
    formula = "Surv(t0, t, e) ~ x + z + offset(o) + strata(s) + frailty(dist='discrete')"
    if "breaks" in options:
        options["breaks"] = np.multiply(options["breaks"], unit)
    results = model.from_formula(
        formula, data.assign(t=data.t * unit, t0=data.t0 * unit), **options
    ).fit()
    return [*results.params[["x", "z"]], results.llf + data.e.sum() * np.log(unit)]


def test_starts_that_disagree_are_reported(two_types):
    with pytest.warns(InferenceWarning, match="several maxima: 3 of 6 starts.*2.55 lower"):
        x, z, llf = in_unit(two_types, 3.15e7)
    assert_printed([x, z, llf], "0.5646 -0.0753 -539.0208")


@pytest.mark.filterwarnings(
    "ignore:The likelihood has several maxima",
    "ignore:The fit is on a boundary",
    "ignore:The data do not identify",
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dist": "exponential"},
        {"dist": "gompertz"},
        {"dist": "piecewise", "breaks": [2]},
        {"dist": "spline", "df": 1},
        {"dist": "lognormal", "model": cf.AFTModel},
    ],
    ids=lambda options: options.get("dist", "weibull"),
)
def test_mass_points_do_not_depend_on_the_unit_of_time(options, two_types):
    assert_close(in_unit(two_types, 3.15e7, **options), in_unit(two_types, 1, **options), 1e-6)


@pytest.mark.parametrize("dist", ["gamma", "invgauss"])
def test_a_frailty_beside_a_free_baseline_needs_a_covariate(dist):
    data = random_frame(n=400).assign(time=lambda rows: rows.time.clip(upper=8))
    formula = f"Surv(time, event) ~ frailty(dist='{dist}')"
    with pytest.warns(ConvergenceWarning, match="not identified.*'frailty_variance'"):
        results = cf.DiscreteTimeModel.from_formula(formula, data).fit()
    assert not results.converged
    assert "not identified" in results.summary().as_text()
    assert cf.DiscreteTimeModel.from_formula(f"{formula} + x", data).fit().converged
    assert cf.DiscreteTimeModel.from_formula(formula, data, baseline="1").fit().converged


def test_a_break_inside_every_interval():
    left = 2 * np.floor(np.random.default_rng(0).exponential(size=400)).clip(max=2)
    visits = {"left": left, "right": np.where(left < 4, left + 2, np.nan)}

    def fit(*breaks):
        formula = "Surv(left, right, type='interval2') ~ 1"
        return cf.ParametricPHModel.from_formula(
            formula, visits, dist="piecewise", breaks=breaks
        ).fit()

    with pytest.warns(ConvergenceWarning, match="not identified"):
        assert not fit(1, 2).converged
    assert fit(2).converged


def test_nearly_collinear_columns_are_identified():
    data = random_frame(n=400, tied=False).assign(year=lambda rows: 1900 + rows.age)
    formula = "Surv(time, event) ~ year + I(year**2) + frailty(g)"
    assert cf.ParametricPHModel.from_formula(formula, data, dist="spline", df=8).fit().converged


@pytest.mark.parametrize("right", ["x", "0 + C(z) + x"])
def test_a_cure_without_an_intercept_has_the_same_null_model(right):
    data = random_frame(n=400, tied=False)
    data.loc[data.index % 3 == 0, ["time", "event"]] = [300, 0]
    fits = [
        cf.AFTModel.from_formula(f"Surv(time, event) ~ {terms}", data, cure=cure).fit()
        for terms, cure in ((right, "~ 0 + arm"), (right.removeprefix("0 + "), "~ arm"))
    ]
    assert_close(*([fit.llf, fit.llnull, fit.df_model, fit.wald_test().statistic] for fit in fits))


def test_an_offset_has_one_meaning_in_a_comparison_of_distributions():
    data = random_frame(tied=False)
    formula = "Surv(time, event) ~ x + offset(off)"
    with pytest.warns(FormulaWarning, match="'lognormal', 'loglogistic' cannot"):
        on_hazard = cf.compare_distributions(formula, data).aic
    assert on_hazard.isna().sum() == 2
    for dist, aic in on_hazard.dropna().items():
        assert_close(aic, cf.ParametricPHModel.from_formula(formula, data, dist=dist).fit().aic)
    on_time = cf.compare_distributions(formula, data, ["exponential", "weibull", "lognormal"]).aic
    for dist, aic in on_time.items():
        assert_close(aic, cf.AFTModel.from_formula(formula, data, dist=dist).fit().aic)


@pytest.mark.parametrize(
    ("dist", "q"), [("gaussian", 0.02), ("gaussian", 0.999999), ("weibull", 0.9999)]
)
def test_an_adjusted_quantile_outside_the_follow_up(dist, q, frame):
    results = cf.AFTModel.from_formula("Surv(time, event) ~ z", frame, dist=dist).fit()
    adjusted = results.adjusted_survival("z").quantile(q)
    assert_close(
        adjusted.estimate, results.conditional_survival({"z": [0, 1]}).quantile(q).estimate
    )
    assert not adjusted.estimate.between(0, frame.time.max()).all()
    assert ((adjusted.lower < adjusted.estimate) & (adjusted.estimate < adjusted.upper)).all()


def test_a_calendar_year_in_the_cure_is_identified():
    data = random_frame(n=400, tied=False).assign(year=lambda rows: 1970 + rows.k)
    data.loc[data.index % 3 == 0, ["time", "event"]] = [300, 0]
    assert cf.AFTModel.from_formula("Surv(time, event) ~ x", data, cure="~ year").fit().converged


def test_exponential_strata_do_not_change_the_meaning_of_an_offset(frame):
    formula, dists = "Surv(time, event) ~ offset(off) + strata(z)", ["exponential", "weibull"]
    with pytest.warns(FormulaWarning, match="exponential distribution cannot do with strata"):
        aic = cf.compare_distributions(formula, frame, dists).aic
    assert_close(aic["weibull"], cf.AFTModel.from_formula(formula, frame).fit().aic)
    assert np.isnan(aic["exponential"])


def test_a_shared_variance_beyond_a_maximum_at_zero():
    """One large group. The right value maximises the gamma mixture in closed form."""
    rng = np.random.default_rng(19)
    group = np.append(np.zeros(300, int), np.repeat(np.arange(1, 21), 5))
    frailty = rng.gamma(2, 0.5, 21)
    x = rng.normal(size=400)
    time = rng.exponential(size=400) / frailty[group] / np.exp(0.5 * x)
    event = time < 3
    time = time.clip(max=3)

    def minus_loglike(params):
        intercept, slope, log_scale, log_variance = params
        z = (np.log(time) - intercept - slope * x) / np.exp(log_scale)
        cumhaz = np.logaddexp(0, z)
        log_hazard = z - cumhaz - log_scale - np.log(time)
        shape = np.exp(-log_variance)
        n_events = np.bincount(group, event)
        moments = gammaln(shape + n_events) - gammaln(shape) - n_events * np.log(shape)
        moments -= (shape + n_events) * np.log1p(np.bincount(group, cumhaz) / shape)
        return -log_hazard[event].sum() - moments.sum()

    best = minimize(minus_loglike, [0, 0, 0, -1], method="BFGS", jac="3-point")
    data = {"time": time, "event": event, "x": x, "g": group}
    formula = "Surv(time, event) ~ x + frailty(g)"
    results = cf.AFTModel.from_formula(formula, data, dist="loglogistic").fit()
    assert_close(results.llf, -best.fun)
    assert_close(results.params["frailty_variance"], np.exp(best.x[-1]), 1e-5)


@pytest.mark.filterwarnings("ignore:The likelihood has several maxima")
def test_a_restricted_fit_also_finds_the_highest_maximum():
    lung = load("lung").assign(period=lambda rows: np.ceil(rows.time / 90))

    def fit(right):
        return cf.DiscreteTimeModel.from_formula(f"Surv(period, status) ~ {right}", lung).fit()

    with pytest.warns(Warning, match="several maxima in the frailty variance"):
        restricted = fit("age + frailty()")
    assert restricted.llf > fit("age + frailty(variance=0.21)").llf + 1  # the other maximum
    full = fit("age + sex + frailty()")
    assert_close(full.lr_test("sex").statistic, 2 * (full.llf - restricted.llf), 1e-6)


def test_a_variance_without_bound_does_not_replace_a_maximum():
    ovarian = original("survival/ovarian")

    def fit(right):
        formula = f"Surv(futime, fustat) ~ {right}"
        return cf.ParametricPHModel.from_formula(formula, ovarian, dist="gompertz").fit()

    with pytest.warns(Warning, match="higher still as the frailty variance grows"):
        results = fit("age + rx + frailty()")
    assert results.converged
    assert_close(results.params.iloc[:-1], fit("age + rx").params, 1e-6)
