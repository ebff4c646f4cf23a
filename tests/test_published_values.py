"""Figures from the literature. docs/validation.md says where print and computation differ."""

import numpy as np
import pandas as pd
import pytest
from reference.data import original
from support import assert_printed, cox, shared_path

from coxformula import (
    AFTModel,
    ParametricPHModel,
    compare_life_table,
    datasets,
    hazreg,
    kaplan_meier,
    logrank_test,
    split_episodes,
)

NURSING_TESTS = {
    "agespline": "19.23306 20.32116 20.64925",
    "gender": "0.0307219 0.0308775 0.0308788",
    "married": "0.0260977 0.0262284 0.0262303",
}
ROSSI = "fin + age + race + wexp + mar + paro + prio"


@pytest.fixture
def nursing_home():
    data = pd.read_csv(shared_path("nursing_home.csv")).query("rx == 0 and health == 2")
    return data.assign(time=data.stay, delta=data.event, agespline=np.minimum(data.age, 90) - 65)


def test_nursing_home(nursing_home):
    results = cox("Surv(time, delta) ~ agespline + gender + married", nursing_home)
    assert results.nobs == 214
    assert_printed([results.llnull, results.llf], "-770.296923 -759.435923")
    assert_printed(results.params, "-0.0516730 0.0374741 0.0399252")
    assert_printed(results.bse, "0.0114628 0.2132603 0.2465254")
    assert_printed(results.hypothesis_tests()["statistic"], "21.722 22.554 23.146")
    table = results.term_tests()
    for name, printed in NURSING_TESTS.items():
        assert_printed(table.loc[name, ["lr", "wald", "score"]], printed)
    assert_printed(table["score_pvalue"], "0.00001 0.8605 0.8713")
    assert "-0.0517" in results.summary().as_text()


def test_nursing_home_through_hazreg(nursing_home):
    covariates = nursing_home[list(NURSING_TESTS)]
    data, ties = hazreg.hazdat(nursing_home.time, nursing_home.delta, covariates)
    assert ties == 1
    assert_printed(hazreg.hazbeta(data)[0], "-0.0516730 0.0374741 0.0399252")
    for index, printed in zip(1 - np.eye(3), NURSING_TESTS.values()):
        assert_printed(hazreg.haztest(data, index)[1], printed)


def test_nine_observations():
    data, ties = hazreg.hazdat([2, 1, 3, 2, 1, 6, 1, 3, 2], [1, 1, 1, 1, 0, 0, 1, 1, 1])
    assert ties == 1
    assert data[:, 0].tolist() == [1, 1, 1, 2, 2, 2, 3, 3, 6]
    assert data[:, 2].tolist() == [2, 5, 7, 1, 4, 9, 3, 8, 6]
    assert data[:, 3].tolist() == [3, 3, 3, 3, 3, 3, 2, 2, 1]
    assert hazreg.haznar(data).tolist() == [9, 9, 9, 6, 6, 6, 3, 3, 1]
    assert hazreg.hazrisk(data, 6).tolist() == [0, 0, 0, 1, 1, 1, 1, 1, 1]


def test_larynx(larynx):
    results = cox("Surv(time, delta) ~ C(stage) + age", larynx)
    assert_printed(results.params, "0.138564 0.638350 1.693056 0.018902")
    assert_printed(results.bse, "0.462306 0.356080 0.422208 0.014251")
    age_alone = cox("Surv(time, delta) ~ age", larynx)
    assert_printed([results.llnull, results.llf, age_alone.llf], "-197.2129 -188.1794 -195.9059")
    assert_printed(results.hypothesis_tests()["statistic"], "18.06698 20.816873 24.327447")
    stage = results.hypothesis_tests("C(stage)")
    assert_printed(stage["statistic"], "15.4529 17.628795 20.576631")
    assert_printed(results.compare_lr_test(age_alone)[0], "15.4529")
    cumhaz = results.baseline_hazard()["cumhaz"][:3]
    assert_printed(cumhaz, "0.0016349306 0.0033210597 0.0084297215")


def test_leukaemia_kaplan_meier(gehan):
    table = kaplan_meier("Surv(time, cens) ~ treat", gehan).summary_frame()
    table = table.query("curve == '6-MP' and n_event > 0")
    assert table["time"].tolist() == [6, 7, 10, 13, 16, 22, 23]
    assert table["n_risk"].tolist() == [21, 17, 15, 12, 11, 7, 6]
    assert_printed(table["survival"], "0.857 0.807 0.753 0.690 0.627 0.538 0.448")


@pytest.mark.parametrize("kind", [AFTModel, ParametricPHModel])
@pytest.mark.parametrize(
    ("arm", "exponential", "weibull", "ratio"),
    [
        ("6-MP", "0.0250696 -42.17488", "0.0296163 1.353735 -41.658678", "1.03240"),
        ("control", "0.1153846 -66.349169", "0.1054614 1.370500 -64.920108", "2.85812"),
    ],
)
def test_leukaemia_laws(gehan, kind, arm, exponential, weibull, ratio):
    small, large = (
        kind.from_formula("Surv(time, cens) ~ 1", gehan[gehan.treat == arm], dist=dist).fit()
        for dist in ("exponential", "weibull")
    )
    assert_printed([*small.distribution_params()["rate"], small.llf], exponential)
    assert_printed([*large.distribution_params()[["rate", "shape"]].iloc[0], large.llf], weibull)
    assert_printed(large.compare_lr_test(small)[0], ratio)
    assert_printed(large.lr_test(f"{large.params.index[-1]} = 0").statistic, ratio)


def test_tongue():
    test = logrank_test("Surv(time, delta) ~ type", datasets.load_tongue())
    assert_printed(test.table[["observed", "expected"]].T, "31 22 36.55 16.45")
    assert_printed([test.z, test.statistic, test.pvalue], "-1.670246 2.79 0.0949")


def test_twins():
    twins = original("KMsurv/twins")
    twins.loc[(twins.id == 3) & (twins.gender == 2), "death"] = 1
    assert twins.death.sum() == 9
    formula = "Surv(age, death) ~ gender"
    assert_printed(logrank_test(formula, twins).z, "-0.0628023")
    assert_printed(logrank_test(formula, twins, "fleming-harrington", rho=1).z, "0.1049167")
    assert_printed(cox(formula, twins).params, "0.0422064")


def test_methadone_clinics():
    data = pd.read_csv(shared_path("addicts.csv"))
    results = cox("Surv(survt, status) ~ clinic + prison + dose", data)
    assert_printed(results.params, "-1.0088696 0.3265108 -0.0353962")
    assert_printed(results.bse, "0.2148709 0.1672211 0.0063795")
    assert_printed(np.exp(results.t_test("clinic - prison").effect), "0.263")
    assert_printed(results.hazard_ratios().loc["prison", ["lower", "upper"]], "1.00 1.92")


def test_life_table_row():
    row = {"age": [100], "deaths": [5], "exposure": [17.5], "hazard": [0.3027]}
    table = compare_life_table("deaths ~ age", row, "exposure", "hazard").table()
    assert_printed(table[["crude", "deviation"]], "0.2857 -0.129")


def test_life_table_tests():
    """Eight rows that expect 100 deaths each, with deviations of the published totals."""
    mean = 0.96 / np.sqrt(8)
    deviations = mean + np.sqrt(4.96 / 8 - mean**2) * np.array([1, -1] * 4)
    table = {"age": range(8), "deaths": 100 + 10 * deviations, "exposure": 1000, "hazard": 0.1}
    found = compare_life_table("deaths ~ age", table, "exposure", "hazard", n_params=3)
    test, cumulative = found.chi2_test(), found.cumulative_deviations_test()
    assert_printed([test.statistic, test.df, test.pvalue], "4.96 5 0.42")
    assert_printed([cumulative.statistic, cumulative.pvalue], "0.96 0.337")


def test_rossi():
    results = cox(f"Surv(week, arrest) ~ {ROSSI}", original("carData/Rossi"), ties="efron")
    found = [results.params["fin[T.yes]"], results.bse["fin[T.yes]"], results.llf]
    assert_printed(found, "-0.379422 0.1913795 -658.747659")


def test_rossi_with_weekly_employment():
    rossi = original("carData/Rossi")
    weeks = split_episodes(rossi, range(1, 52), "week", "arrest")
    by_week = rossi[[f"emp{week}" for week in range(1, 53)]].to_numpy()
    weeks["employed"] = (by_week[weeks.index, weeks.episode - 1] == "yes").astype(int)
    results = cox(f"Surv(start, week, arrest) ~ {ROSSI} + employed", weeks, ties="efron")
    assert results.nobs == 19_809
    assert_printed([results.params["employed"], results.bse["employed"]], "-1.328321 0.250716")


def test_strikes():
    results = AFTModel.from_formula(
        "Surv(duration) ~ uoutput", original("AER/StrikeDuration")
    ).fit()
    intercept, slope, log_scale = results.params
    assert_printed([intercept, slope, np.exp(log_scale)], "3.77977 -9.33220 0.99220")


def test_recidivism():
    right = "workprg + priors + tserved + felon + alcohol + drugs + black + married + educ + age"
    data = original("wooldridge/recid")
    results = ParametricPHModel.from_formula(f"Surv(durat, cens == 0) ~ {right}", data).fit()
    found = [*results.distribution_params()["shape"], results.params["workprg"], results.llf]
    assert_printed(found, "0.80586 0.09089 -3192.109")
