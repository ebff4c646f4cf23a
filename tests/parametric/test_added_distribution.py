"""A distribution that is added as the manual says, with an option, needs no other change."""

import pickle

import numpy as np
import pytest
from support import assert_close, random_frame

import coxformula as cf
from coxformula.inference.parameters import IntervalScale
from coxformula.parametric.distributions.base import Distribution, NaturalParameter
from coxformula.parametric.distributions.registry import DISTRIBUTIONS
from coxformula.parametric.distributions.weibull import ExtremeValueErrors, WeibullAFT
from coxformula.rowwise.tails import Tail


class KnownPower(Distribution):
    """H(t) = exp(eta) t^power. So t^power is exponential, with the rate exp(eta)."""

    title = "Known power"
    options = ("power",)
    in_log_time = True

    def __init__(self, power):
        self.power = power

    @classmethod
    def arguments_from(cls, frame, options):
        return (float(options.get("power", 2)),)

    def log_hazard(self, time, eta):
        return eta + np.log(self.power) + (self.power - 1) * np.log(time)

    def cumhaz(self, time, eta):
        return eta.exp() * time**self.power

    def natural_params(self, eta):
        return [NaturalParameter("rate", eta.exp(), IntervalScale.LOG)]

    def tail(self, eta):
        return Tail(power=self.power)

    def change_of_eta(self, log_unit):
        return -self.power * log_unit


class ScaledErrors(ExtremeValueErrors):
    """H_W(z) = k exp(z), which only moves the Weibull's intercept by sigma log k."""

    def __init__(self, k):
        self.log_k = np.log(k)

    def cumhaz(self, z):
        return super().cumhaz(z + self.log_k)

    def log_hazard(self, z):
        return super().log_hazard(z + self.log_k)


class ScaledWeibull(WeibullAFT):
    options = ("k",)

    def __init__(self, k):
        self.errors = ScaledErrors(k)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(DISTRIBUTIONS["ph"], "known-power", KnownPower)
    monkeypatch.setitem(DISTRIBUTIONS["aft"], "scaled", ScaledWeibull)


@pytest.mark.parametrize("terms", ["x + z", "x + strata(g)", "x + frailty(id, variance=0.5)"])
def test_it_fits_predicts_and_saves_like_the_exponential_of_transformed_times(terms):
    data = random_frame(tied=False)
    transformed = data.assign(entry=data.entry**1.5, time=data.time**1.5)
    formula = f"Surv(entry, time, event) ~ {terms}"

    fit = cf.ParametricPHModel.from_formula(formula, data, dist="known-power", power=1.5).fit()
    expected = cf.ParametricPHModel.from_formula(formula, transformed, dist="exponential").fit()
    loaded = pickle.loads(pickle.dumps(fit))

    assert_close(loaded.params, expected.params)
    assert_close(loaded.bse, expected.bse)
    curve = loaded.conditional_survival(data[:2]).summary_frame(4)
    expected_curve = expected.conditional_survival(data[:2]).summary_frame(4**1.5)
    assert_close(curve[["survival", "se"]], expected_curve[["survival", "se"]])


def test_its_option_is_refused_by_the_others():
    formula = "Surv(time, event) ~ x"
    with pytest.raises(ValueError, match="power has no effect on dist='weibull'.*'known-power'"):
        cf.ParametricPHModel.from_formula(formula, random_frame(), power=2)
    with pytest.raises(TypeError, match="unexpected keyword argument 'powr'"):
        cf.ParametricPHModel.from_formula(formula, random_frame(), dist="known-power", powr=2)


def test_the_option_of_a_location_scale_distribution_is_not_taken_for_its_scale():
    formula = "Surv(time, event) ~ x"
    fit = cf.AFTModel.from_formula(formula, random_frame(), dist="scaled", k=2).fit()
    expected = cf.AFTModel.from_formula(formula, random_frame()).fit().params

    expected["Intercept"] += np.exp(expected["log_scale"]) * np.log(2)
    assert_close(fit.params, expected)


def test_hazard_ratios_are_refused_in_the_list_of_aft_distributions(monkeypatch):
    monkeypatch.setitem(DISTRIBUTIONS["aft"], "known-power", KnownPower)
    with pytest.raises(TypeError, match="KnownPower is listed under 'aft'"):
        cf.AFTModel.from_formula("Surv(time, event) ~ x", random_frame(), dist="known-power")


def test_a_comparison_gives_a_shared_option_only_to_those_that_take_it(monkeypatch):
    monkeypatch.setitem(DISTRIBUTIONS["aft"], "scaled-too", ScaledWeibull)
    dists = ["weibull", "scaled", "scaled-too"]
    table = cf.compare_distributions("Surv(time, event) ~ x", random_frame(), dists, k=2)
    assert_close(table.llf, [table.llf["weibull"]] * 3)


def test_a_comparison_without_a_taker_refuses_a_scale_unless_it_is_none():
    formula = "Surv(time, event) ~ x"
    dists = ["exponential", "piecewise"]
    table = cf.compare_distributions(formula, random_frame(), dists, breaks=[3], scale=None)
    assert set(table.index) == set(dists)
    with pytest.raises(ValueError, match="scale has no effect unless dists has 'weibull'"):
        cf.compare_distributions(formula, random_frame(), dists, breaks=[3], scale=0.5)
