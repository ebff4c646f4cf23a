"""Graduation of life tables."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from support import assert_close, gradient

from coxformula import GraduationModel, compare_life_table
from coxformula.exceptions import DataError, FormulaError


@pytest.fixture
def table():
    age, exposure = np.arange(30, 90), np.linspace(9000, 300, 60)
    deaths = np.random.default_rng(0).poisson(exposure * (0.002 + 2e-5 * np.exp(0.1 * age)))
    return pd.DataFrame({"age": age, "deaths": deaths, "exposure": exposure})


def graduate(table, formula="deaths ~ age", **options):
    return GraduationModel.from_formula(formula, table, exposure="exposure", **options).fit()


def test_gompertz_is_a_poisson_glm(table):
    results = graduate(table, "deaths ~ I(age + 0.5)")
    exog = np.column_stack([np.ones(60), table.age + 0.5])
    glm = sm.GLM(table.deaths, exog, sm.families.Poisson(), exposure=table.exposure.to_numpy())
    expected = glm.fit(tol=1e-13)
    assert_close([results.params, results.bse], [expected.params, expected.bse], rtol=1e-7)
    assert_close([results.llf, results.aic], [expected.llf, expected.aic])
    assert_close(results.table()["expected"], expected.fittedvalues)
    assert_close(results.table()["deviation"], expected.resid_pearson)
    assert_close(results.chi2_test(0).statistic, expected.pearson_chi2)
    assert_close(results.model.fit(cov_type="HC0").bse, glm.fit(cov_type="HC0").bse, rtol=1e-6)
    assert_close(results.predict([100]), np.exp(expected.params @ [1, 100.5]))
    assert_close(
        GraduationModel(table.deaths, table.age + 0.5, table.exposure).fit().llf, results.llf
    )


def test_makeham_maximises_the_poisson_likelihood(table):
    results = graduate(table, law="gompertz-makeham")

    def misfit(logs):
        a, b, alpha = np.exp(logs)
        mean = table.exposure * (a + b * np.exp(alpha * table.age))
        return -stats.poisson.logpmf(table.deaths, mean).sum()

    options = {"xatol": 1e-8, "fatol": 1e-10}
    best = optimize.minimize(
        misfit, np.log([0.002, 2e-5, 0.1]), method="Nelder-Mead", options=options
    )
    assert_close(results.llf, -best.fun)
    found = results.distribution_params()[["a", "b", "alpha"]]
    assert_close(found / np.exp(best.x), [1, 1, 1], rtol=1e-5)
    point = results.params * [1, 1.01, 0.9]
    assert_close(
        results.model.hessian(point), gradient(results.model.score, point, 1e-5), rtol=1e-6
    )
    assert results.compare_lr_test(graduate(table))[2] == 1


def test_cumulative_deviations_and_signs(table):
    results = graduate(table)
    assert results.cumulative_deviations_test().statistic == pytest.approx(0, abs=1e-8)
    young = results.table().query("30 <= age <= 45")
    z = (young.deaths - young.expected).sum() / np.sqrt(young.expected.sum())
    assert_close(results.cumulative_deviations_test((30, 45)).statistic, z)
    positive, signs = int((young.deviation > 0).sum()), results.signs_test((30, 45))
    assert_close([signs.statistic, signs.pvalue], [positive, stats.binomtest(positive, 16).pvalue])


def test_ages_are_merged_until_each_expects_enough():
    table = pd.DataFrame({"age": range(6), "deaths": [1, 6, 4, 2, 9, 0], "exposure": 10})
    hazard = np.array([0.2, 0.3, 0.6, 0.1, 0.7, 0.2])  # groups expect 2 + 3, 6, and 1 + 7 + 2
    for rows in (slice(None), slice(None, None, -1)):
        test = compare_life_table(
            "deaths ~ age", table[rows], "exposure", hazard[rows], 1
        ).chi2_test()
        assert_close([test.statistic, test.df], [4 / 5 + 4 / 6 + 1 / 10, 2])
    with pytest.raises(DataError, match="Lower min_expected"):
        compare_life_table("deaths ~ age", table, "exposure", hazard, 3).chi2_test()


def test_rows_without_exposure_or_values_are_dropped_and_counted(table):
    broken = table.astype(float)
    broken.loc[0, ["deaths", "exposure"]], broken.loc[1, "age"] = 0, np.nan
    results = graduate(broken)
    assert_close(results.params, graduate(table[2:]).params)
    assert "Dropped 1 row for zero exposure" in results.summary().as_text()


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        ({"exposure": lambda t: t.exposure * (t.age != 33)}, {}, DataError, "deaths in row 3,"),
        ({"deaths": 0}, {}, DataError, "no deaths"),
        ({"deaths": -1}, {}, DataError, "'deaths' is negative"),
        ({"age": 50}, {}, DataError, "1 distinct age"),
        ({"exposure": "1,5"}, {}, DataError, "decimal=','"),
        ({}, {"law": "perks"}, ValueError, "'gompertz', 'gompertz-makeham'"),
        ({}, {"formula": "deaths ~ age + exposure"}, FormulaError, "the age alone"),
    ],
)
def test_bad_input(table, change, options, error, message):
    with pytest.raises(error, match=message):
        graduate(table.assign(**change), **options)
