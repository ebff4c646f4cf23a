"""The mean is infinite where the tail makes it so, and right where it is only just finite."""

import numpy as np
import pytest
from scipy import integrate, special
from support import assert_close, random_frame

import coxformula as cf

DATA = random_frame(tied=False)


def at_params(model, right, params, **options):
    built = model.from_formula(f"Surv(time, event) ~ {right}", DATA, **options)
    return built.fit(params, maxiter=0)


def mean(*args, **options):
    return at_params(*args, **options).predict(DATA[:1], "mean").item()


@pytest.mark.parametrize(("shape", "v"), [(1.5, 2), (1, 1), (1.02, 1), (1.3, 1), (3, 0.1), (1, 0)])
def test_a_weibull_with_a_gamma_frailty_has_burrs_mean(shape, v):
    expected = np.inf if shape <= v else np.exp(2 / shape) * special.gamma(1 + 1 / shape)
    if 0 < v < shape:
        expected = (v * np.exp(-2)) ** (-1 / shape) / shape
        expected *= special.beta(1 / shape, 1 / v - 1 / shape)
    assert_close(mean(cf.ParametricPHModel, "frailty()", [-2, np.log(shape), v]), expected)


@pytest.mark.parametrize("sigma", [0.3, 0.8, 0.99, 1.01, 3])
@pytest.mark.parametrize(
    ("scale", "dist"), [("odds", "loglogistic"), ("normal", "lognormal"), ("hazard", "weibull")]
)
def test_a_straight_spline_has_the_mean_of_its_distribution(scale, dist, sigma):
    options = {"dist": "spline", "df": 1, "scale": scale}
    spline = mean(cf.ParametricPHModel, "1", [-2 / sigma, 1 / sigma], **options)
    assert_close(spline, mean(cf.AFTModel, "1", [2, np.log(sigma)], dist=dist))


@pytest.mark.parametrize(
    ("dist", "frailty", "params", "is_finite"),
    [
        ("lognormal", "gamma", [1, -1, 0.001], False),
        ("loglogistic", "invgauss", [1, -2, 0.01], False),
        ("lognormal", "invgauss", [1, 0, 1.1], False),
        ("lognormal", "invgauss", [1, 0, 0.2], True),
        ("weibull", "invgauss", [1, 0, 3], True),
        ("loglogistic", "discrete", [1, np.log(0.5), np.log(0.4), 0], False),
        ("loglogistic", "discrete", [1, np.log(0.5), np.log(0.9), 0], True),
        ("gengamma", "gamma", [1, 0, 0.5, 0.6], False),
        ("gengamma", "gamma", [1, 0, 0.5, 0.1], True),
        ("gengamma", "gamma", [1, 0, -0.5, 0.1], False),
        ("gompertz", "gamma", [-2, 0.1, 3], True),
        ("gompertz", "gamma", [-2, -0.01, 0.1], False),
        ("gompertz-makeham", "gamma", [-2, -0.1, 0.5, 0.3], True),
        ("gompertz-makeham", "gamma", [-2, -0.1, 0.5, 1.3], False),
    ],
)
def test_each_frailty_against_quadrature(dist, frailty, params, is_finite):
    model = cf.ParametricPHModel if "gompertz" in dist else cf.AFTModel
    results = at_params(model, f"frailty(dist='{frailty}')", params, dist=dist)
    curve = results.conditional_survival(DATA[:1])
    expected = np.inf
    if is_finite:
        log_times = np.linspace(-25, 8 if dist == "gompertz" else 40, 20_001)
        survival = curve.survival(np.exp(log_times)).iloc[:, 0].to_numpy()
        expected = integrate.simpson(survival * np.exp(log_times), x=log_times)
    assert_close(results.predict(DATA[:1], "mean"), expected, 1e-7)


def test_a_cure_has_no_finite_mean_and_a_missing_row_has_none_at_all():
    results = at_params(cf.AFTModel, "x", [1, 0, 0, -60], cure="~ 1")
    assert_close(results.predict({"x": [0, np.nan]}, "mean"), [np.inf, np.nan])
