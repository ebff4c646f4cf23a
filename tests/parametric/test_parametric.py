"""Parametric duration models, against SciPy's distributions, closed forms and each other."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import assert_close, formula_with, gradient, random_frame

from coxformula import AFTModel, ParametricPHModel, compare_distributions, datasets
from coxformula.exceptions import DataError, FormulaError

LAWS = [
    *((AFTModel, dist) for dist in ("exponential", "weibull", "lognormal", "loglogistic")),
    *((ParametricPHModel, d) for d in ("exponential", "weibull", "gompertz", "gompertz-makeham")),
]
every_law = pytest.mark.parametrize(("kind", "dist"), LAWS)


def hazards(kind, dist, time, eta, *shapes):
    """The hazard and the cumulative hazard, from SciPy or from the textbook."""
    if kind is AFTModel:
        scale = np.exp(shapes[0]) if shapes else 1.0
        law = {"lognormal": stats.lognorm, "loglogistic": stats.fisk}.get(dist, stats.weibull_min)
        law = law(scale if dist == "lognormal" else 1 / scale, scale=np.exp(eta))
        with np.errstate(divide="ignore"):
            return np.exp(law.logpdf(time) - law.logsf(time)), -law.logsf(time)
    if dist.startswith("gompertz"):
        alpha, ratio = (*shapes, 0)[:2]
        growth = np.exp(alpha * time)
        return np.exp(eta) * (ratio + growth), np.exp(eta) * (ratio * time + (growth - 1) / alpha)
    power = np.exp(shapes[0]) if shapes else 1.0
    return np.exp(eta) * power * time ** (power - 1), np.exp(eta) * time**power


def mortality(n, a, b, alpha, seed=0):
    """Lives with the hazard (a + b exp(alpha t)) exp(0.5 x), some entering late."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    first, second = rng.exponential(size=(2, n)) / np.exp(0.5 * x)
    with np.errstate(invalid="ignore", divide="ignore"):
        life = np.fmin(np.log1p(alpha * first / b) / alpha, second / a)
    entry, end = rng.uniform(0, 20, n) * (rng.random(n) < 0.5), rng.uniform(40, 110, n)
    lives = pd.DataFrame({"entry": entry, "time": np.fmin(life, end), "event": life < end, "x": x})
    return lives[lives.time > lives.entry]


@every_law
@pytest.mark.parametrize(
    ("strata", "entry", "weights", "offset"),
    list(product((False, True), (False, True), (None, "w"), (False, True))),
)
def test_likelihood_and_derivatives(kind, dist, strata, entry, weights, offset):
    data, formula = random_frame(1, 40), formula_with("x + z", strata, entry, offset)
    if strata and (kind, dist) == LAWS[0]:
        with pytest.raises(FormulaError, match="no scale for strata"):
            kind.from_formula(formula, data, dist=dist)
        return
    model = kind.from_formula(formula, data, dist=dist, weights=weights)
    width = model.exog.shape[1]
    params = np.random.default_rng(2).uniform(0.01, 0.1, len(model.exog_names))
    params[0] = 2 if kind is AFTModel else -2
    eta = model.exog @ params[:width] + offset * data.off.values
    shapes = params[width:].reshape(-1, 3 if strata else 1)[:, data.g.values * strata]
    hazard, cumhaz = hazards(kind, dist, data.time.values, eta, *shapes)
    before = hazards(kind, dist, data.entry.values, eta, *shapes)[1] if entry else 0
    by_row = (data.event * np.log(hazard) - cumhaz + before) * (data.w if weights else 1)
    assert_close(model.loglike(params), by_row.sum(), rtol=1e-10)
    assert_close(model.score(params), gradient(model.loglike, params, 2e-5), rtol=1e-6)
    assert_close(model.hessian(params), gradient(model.score, params, 2e-5), rtol=1e-6)
    assert_close(model.score_obs(params).sum(axis=0), model.score(params))


@every_law
def test_curves_follow_the_law_and_the_delta_method(kind, dist):
    data = mortality(1500, 0.01, 0.001, 0.08)
    results = kind.from_formula(formula_with("x", entry=True), data, dist=dist).fit()
    curve, params = results.conditional_survival({"x": 0.7}), results.params.to_numpy()

    def law(time, params):
        return hazards(kind, dist, time, params[0] + 0.7 * params[1], *params[2:])

    def survival(time, params):
        return np.exp(-law(time, params)[1])

    def with_error(function):
        slope = gradient(function, params, 1e-5)
        return [function(params), np.sqrt(slope @ results.cov_params() @ slope)]

    def area(params):
        nodes, weights = np.polynomial.legendre.leggauss(60)
        root = (nodes + 1) / 2  # time = 50 root^4, which smooths the start
        return 100 * weights * root**3 @ survival(50 * root**4, params)

    assert_close(curve.hazard([5, 30]), law(np.array([5, 30]), params)[0])
    found = curve.summary_frame(30)[["survival", "se"]]
    assert_close(found, with_error(lambda p: survival(30, p)), rtol=1e-6)
    found = curve.given(10).summary_frame(30)[["survival", "se"]]
    assert_close(found, with_error(lambda p: survival(30, p) / survival(10, p)), rtol=1e-6)
    assert_close(curve.rmst(50)[["estimate", "se"]], with_error(area), rtol=1e-6)
    assert_close(survival(curve.quantile(0.2)["estimate"].item(), params), 0.8)
    assert_close(survival(results.predict({"x": 0.7}, "median").item(), params), 0.5)
    with np.errstate(all="ignore"):
        mean = integrate.quad(lambda t: np.nan_to_num(survival(np.float64(t), params)), 0, np.inf)[
            0
        ]
    assert_close(results.predict({"x": 0.7}, "mean"), mean, rtol=1e-6)
    assert curve.survival([-1, 0]).to_numpy().tolist() == [[1], [1]]


@every_law
def test_residuals(kind, dist):
    data = mortality(300, 0.01, 0.001, 0.08)
    results = kind.from_formula(formula_with("x", entry=True), data, dist=dist).fit()
    intercept, slope, *shapes = results.params
    eta = intercept + slope * data.x.values
    start, stop = (hazards(kind, dist, data[c].values, eta, *shapes)[1] for c in ("entry", "time"))
    expected = stop - start
    martingale = data.event.values - expected
    assert_close(results.resid_coxsnell, expected)
    assert_close(results.resid_martingale, martingale)
    squares = -2 * (martingale + data.event.values * np.log(expected))
    assert_close(results.resid_deviance, np.sign(martingale) * np.sqrt(squares))


def test_weibull_forms_map_onto_each_other(frame):
    aft, ph = (
        kind.from_formula(formula_with(entry=True), frame, weights="k").fit(groups="id")
        for kind in (AFTModel, ParametricPHModel)
    )
    assert_close(ph.params, [*(-aft.params[:3] / np.exp(aft.params.iloc[3])), -aft.params.iloc[3]])
    assert_close(ph.llf, aft.llf)
    assert_close(ph.distribution_params(frame[:3]), aft.distribution_params(frame[:3]))
    assert_close(aft.time_ratios()["estimate"], np.exp(aft.params[1:3]))
    assert_close(ph.hazard_ratios()["estimate"], np.exp(ph.params[1:3]))


def test_exponential_model_is_a_poisson_regression(frame):
    formula = formula_with(entry=True, offset=True)
    results = ParametricPHModel.from_formula(formula, frame, dist="exponential").fit()
    exog, offset = sm.add_constant(frame[["x", "z"]]), np.log(frame.time - frame.entry) + frame.off
    poisson = sm.GLM(frame.event, exog, sm.families.Poisson(), offset).fit(tol=1e-13)
    assert_close([results.params, results.bse], [poisson.params, poisson.bse], rtol=1e-6)


def test_exponential_rate_and_its_error(frame):
    results = AFTModel.from_formula(formula_with("1"), frame, dist="exponential").fit()
    events = frame.event.sum()
    assert_close(results.distribution_params(), np.array([events, events**0.5]) / frame.time.sum())


@pytest.mark.parametrize("dist", ["weibull", "gompertz"])
def test_strata_alone_are_separate_fits(frame, dist):
    def fit(data, strata):
        return ParametricPHModel.from_formula(formula_with("1", strata), data, dist=dist).fit()

    apart = [fit(rows, False).distribution_params() for _, rows in frame.groupby("g")]
    assert_close(fit(frame, True).distribution_params(), pd.concat(apart), rtol=1e-7)


@pytest.mark.parametrize(
    ("dist", "truth"),
    [
        ("gompertz", {"b": 0.001, "alpha": 0.08}),
        ("gompertz", {"b": 0.03, "alpha": -0.05}),
        ("gompertz-makeham", {"a": 0.005, "b": 0.0002, "alpha": 0.09}),
    ],
)
def test_parameters_are_recovered(dist, truth):
    data = mortality(30_000, **{"a": 0} | truth)
    results = ParametricPHModel.from_formula(formula_with("x", entry=True), data, dist=dist).fit()
    found = results.distribution_params().iloc[0]
    assert abs(results.params["x"] - 0.5) < 3 * results.bse["x"]
    for name, value in truth.items():
        assert abs(found[name] - value) < 3 * found[f"{name}_se"] < abs(value) / 2


def test_with_a_negative_slope_some_never_fail():
    data = mortality(3000, 0, 0.02, -0.05)
    results = ParametricPHModel.from_formula(formula_with("x"), data, dist="gompertz").fit()
    assert np.isnan(results.predict({"x": 0}, "median").item())
    assert results.predict({"x": 0}, "mean").item() == np.inf


def test_a_makeham_constant_at_its_bound():
    data = datasets.simulate(500, [0.5], shape=3)
    makeham, gompertz = (
        ParametricPHModel.from_formula("Surv(time, event) ~ x1", data, dist=dist).fit()
        for dist in ("gompertz-makeham", "gompertz")
    )
    assert makeham.converged
    assert makeham.at_bound == ["makeham_ratio"]
    assert_close(makeham.params, [*gompertz.params, 0])
    assert_close(makeham.bse, [*gompertz.bse, np.nan])
    assert "at its bound of zero" in makeham.summary().as_text()


@every_law
@pytest.mark.parametrize("unit", [1e-6, 1, 3e7])
def test_converges_in_any_unit_with_heavy_censoring_and_uncentred_covariates(kind, dist, unit):
    data = datasets.simulate(3000, censoring=0.95, shape=1.5, seed=3)
    moved = data.assign(time=data.time * unit, x1=data.x1 + 2000, x2=data.x2 * 1e4 + 1e6)
    plain, results = (
        kind.from_formula("Surv(time, event) ~ x1 + x2", rows, dist=dist).fit()
        for rows in (data, moved)
    )
    assert results.converged
    assert_close(results.llf + data.event.sum() * np.log(unit), plain.llf)
    assert_close(results.tvalues[1:3], plain.tvalues[1:3], rtol=1e-6)


def test_an_erratic_score_test_takes_the_expected_information(gehan):
    """The observed information gave 129.8. In its natural parameters the Weibull law's is sound."""
    results = AFTModel.from_formula("Surv(time, cens) ~ treat", gehan).fit()
    level, log_scale = AFTModel.from_formula("Surv(time, cens) ~ 1", gehan).fit().params
    shape = np.exp(-log_scale)
    columns = np.column_stack([np.ones(42), gehan.treat == "control", np.log(gehan.time)])

    def loglike(natural):
        log_cumhaz = columns @ natural
        return gehan.cens @ (log_cumhaz + np.log(natural[2])) - np.exp(log_cumhaz).sum()

    null = [-level * shape, 0, shape]
    score, hessian = gradient(loglike, null), gradient(lambda p: gradient(loglike, p), null)
    cumhaz = np.exp(columns @ null)
    hessian[2, 2] += (gehan.cens.sum() - cumhaz.sum()) / shape**2  # events, as expected
    assert_close(results.score_test().statistic, -score @ np.linalg.solve(hessian, score), 1e-6)
    assert "erratic" not in results.summary().as_text()


def test_compare_distributions(frame):
    table = compare_distributions(formula_with(), frame, weights="k")
    assert set(table.index) == {"exponential", "weibull", "lognormal", "loglogistic", "gompertz"}
    assert table["aic"].is_monotonic_increasing
    llf = AFTModel.from_formula(formula_with(), frame, dist="lognormal", weights="k").fit().llf
    expected = [llf, 8 - 2 * llf, 4 * np.log(80) - 2 * llf]
    assert_close(table.loc["lognormal", ["llf", "aic", "bic"]], expected)


def test_refusals(frame):
    with pytest.raises(ValueError, match="'exponential', 'weibull', 'lognormal', 'loglogistic'"):
        AFTModel.from_formula(formula_with(), frame, dist="gompertz")
    with pytest.raises(DataError, match="negative"):
        AFTModel.from_formula("Surv(entry - 1, time, event) ~ x", frame)
    weibull, lognormal = (
        AFTModel.from_formula(formula_with(right), frame, dist=dist).fit()
        for right, dist in (("x + z", "weibull"), ("x", "lognormal"))
    )
    with pytest.raises(ValueError, match="not a special case"):
        weibull.compare_lr_test(lognormal)


@pytest.mark.parametrize("kind", [AFTModel, ParametricPHModel])
def test_large_data_start_from_a_pilot_fit_and_reach_the_same_maximum(kind):
    data = random_frame(n=1000)
    formula = formula_with("arm + x", strata=True, entry=True, offset=True)
    large = kind.from_formula(formula, data.loc[data.index.repeat(201)], weights="k").fit()
    small = kind.from_formula(formula, data, weights=data.k * 201).fit()
    assert_close([*large.params, large.llnull], [*small.params, small.llnull])
    assert large.mle_retvals["iterations"] <= 4


@pytest.mark.parametrize(("kind", "dist"), LAWS[1::2][:3])
@pytest.mark.parametrize("strata", [False, True])
def test_cell_means_get_the_global_tests_of_the_model_with_an_intercept(frame, kind, dist, strata):
    cells, usual = (
        kind.from_formula(formula_with(right, strata), frame, dist=dist).fit()
        for right in ("arm + x - 1", "arm + x")
    )
    assert_close(cells.hypothesis_tests(), usual.hypothesis_tests(), rtol=1e-7)
    through_zero = kind.from_formula(formula_with("age + k - 1"), frame, dist=dist).fit()
    assert through_zero.df_model == 2


def test_a_profile_limit_that_cannot_be_reached_is_not_a_number(larynx, monkeypatch):
    """The exponential law is within the limit here, so the data do not bound alpha."""
    monkeypatch.setattr("coxformula.inference.restricted._MAXITER", 25)  # to give up sooner
    formula = "Surv(time, delta) ~ age + C(stage)"
    results = ParametricPHModel.from_formula(formula, larynx, dist="gompertz-makeham").fit()
    with pytest.warns(ConvergenceWarning, match="profile interval of .*'alpha'.* is NaN"):
        limits = results.conf_int(method="profile")
    assert np.isnan(limits.loc["alpha", 1])
    assert np.isfinite(limits.loc["age"]).all()


def test_a_restricted_mean_along_a_path_allows_for_the_breaks_of_the_hazard():
    results = ParametricPHModel.from_formula(
        "Surv(entry, time, event) ~ x", random_frame(), dist="piecewise", breaks=[4.3]
    ).fit()
    path = pd.DataFrame({"entry": [0, 3], "time": [3, 8], "x": [-0.5, 0.5], "who": 1})
    curve = results.conditional_survival(path, id="who")

    # The hazard is constant between these times, so each area has a closed form.
    times = np.array([0, 3, 4.3, 6])
    survival = curve.survival(times).to_numpy().ravel()
    hazards = -np.diff(np.log(survival)) / np.diff(times)
    assert_close(curve.rmst(6).estimate, np.sum(-np.diff(survival) / hazards), 1e-12)
