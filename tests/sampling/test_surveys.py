"""Survey designs: R's package survey, the designs' own identities, and bad input."""

import numpy as np
import pandas as pd
import pytest
from reference.cases import CASES, answer, name_of
from reference.data import load, original
from scipy import stats
from statsmodels.stats import multivariate
from support import assert_close, assert_printed, cox

import coxformula as cf
from coxformula import SurveyDesign
from coxformula.exceptions import DataError, DataWarning, FormulaError, InferenceWarning
from coxformula.inference.estimate import FTest

FORMULA = "Surv(time, event) ~ x + z"
PSUS = SurveyDesign(psu="psu", strata="region", weights="weight")


def replicates(prefix, count, method, **options):
    names = [f"{prefix}_{number}" for number in range(count)]
    return SurveyDesign(weights="weight", replicates=names, method=method, **options)


DESIGNS = {
    "psus": PSUS,
    "rows": SurveyDesign(strata="region", weights="weight"),
    "unstratified": SurveyDesign(psu="psu", weights="weight"),
    "fpc": SurveyDesign("psu", "region", "weight", fpc="population"),
    "fractions": SurveyDesign("psu", "region", fpc="fraction"),
    "remove": SurveyDesign("lonely_psu", "region", "weight", lonely_psu="remove"),
    "adjust": SurveyDesign("lonely_psu", "region", "weight", lonely_psu="adjust"),
    "average": SurveyDesign("lonely_psu", "region", "weight", lonely_psu="average"),
    "jk1": replicates("jk1", 5, "jk1"),
    "jkn": replicates("jkn", 20, "jkn", rscales=0.8),
    "jkn_mse": replicates("jkn", 20, "jkn", rscales=[0.8] * 20, mse=True),
    "brr": replicates("half", 8, "brr"),
    "fay": replicates("fay", 8, "fay", rho=0.3),
    "bootstrap": replicates("half", 8, "bootstrap"),
    "sdr": replicates("fay", 8, "sdr", mse=True),
}


@pytest.fixture(scope="module")
def data():
    return load("survey")


def options_of(case, data):
    subset = data.is_in_subpopulation == 1 if case["subpopulation"] else None
    return {"survey": DESIGNS[case["design"]], "subset": subset}


@pytest.mark.parametrize("case", CASES["svycoxph"], ids=name_of)
def test_cox_equals_svycoxph(case, data):
    expected = answer("svycoxph", case)
    results = cox(FORMULA, data, ties=case["ties"], **options_of(case, data))
    assert_close(results.params, expected["params"], 1e-7)
    assert_close(results.cov_params(), expected["cov"], 1e-6)
    assert results.df_inference == expected["df"]


@pytest.mark.parametrize("case", CASES["survey_others"], ids=name_of)
def test_other_estimators_equal_the_design_variance_of_rs_influence_values(case, data):
    expected = answer("survey_others", case)
    options = options_of(case, data)
    survival = cf.kaplan_meier("Surv(time, event) ~ 1", data, **options)
    assert_close(survival.summary_frame([2, 6]).se, expected["km"], 1e-7)
    states = cf.aalen_johansen("Surv(time, cause) ~ 1", data, **options)
    assert_close(states.summary_frame([2, 6]).query("state == 1").se, expected["aj"], 1e-7)
    test = cf.logrank_test("Surv(time, event) ~ z", data, **options)
    assert_close(test.statistic, expected["logrank"], 1e-7)
    if case["design"] != "fay":  # a model is refitted to replicates
        assert_close(
            cf.AFTModel.from_formula(FORMULA, data, **options).fit().bse, expected["aft"], 1e-6
        )


def test_the_example_of_svycoxphs_help_page():
    from statsmodels.formula.api import logit

    pbc = original("survival/pbc")
    pbc["randomized"] = (pbc.trt > 0).astype(int)
    pbc["weight"] = 1 / logit("randomized ~ age * edema", pbc).fit(disp=False).predict()
    formula = "Surv(time, status > 0) ~ log(bili) + protime + albumin"
    design = SurveyDesign(strata="edema", weights="weight")
    results = cox(formula, pbc[pbc.randomized == 1], survey=design, ties="efron")
    assert_printed(results.params, "0.885924 0.244866 -1.042981")
    assert_printed(results.bse, "0.090484 0.081219 0.204543")


def test_missing_values_leave_a_subpopulation(data):
    is_in = data.is_in_subpopulation == 1
    expected = cox(FORMULA, data, survey=PSUS, subset=is_in)
    with_missing = cox(FORMULA, data.assign(x=data.x.where(is_in)), survey=PSUS)
    with_zeros = cox(FORMULA, data.assign(weight=data.weight * is_in), survey=PSUS)
    dropped_first = cox(FORMULA, data[is_in], survey=PSUS)
    assert_close(with_missing.bse, expected.bse)
    assert_close(with_zeros.bse, expected.bse)
    assert np.abs(dropped_first.bse / expected.bse - 1).min() > 1e-3


@pytest.mark.parametrize("in_subpopulation", [False, True])
def test_the_jackknife_of_a_survey_is_that_of_its_replicate_weights(data, in_subpopulation):
    subset = data.is_in_subpopulation == 1 if in_subpopulation else None
    actual = cox(FORMULA, data, survey=PSUS, subset=subset, cov_type="jackknife", ties="efron")
    expected = cox(FORMULA, data, survey=DESIGNS["jkn_mse"], subset=subset, ties="efron")
    assert_close(actual.cov_params(), expected.cov_params(), 1e-7)
    curves = (fit.adjusted_survival("z").compare([3]).se for fit in (actual, expected))
    assert_close(*curves, 1e-7)


def test_without_psus_the_subjects_are_the_units(data):
    design = DESIGNS["rows"]
    pieces = cf.split_episodes(data.assign(person=data.index), [2, 5], "time", "event")
    actual = cox("Surv(start, time, event) ~ x + z", pieces, survey=design, id="person")
    expected = cox(FORMULA, data, survey=design)
    assert_close(actual.summary_frame(), expected.summary_frame())


def test_a_psu_that_was_certain_to_be_drawn_adds_nothing(data):
    data = data.assign(fraction=np.where(data.region == 0, 1, 1e-12))
    actual = cox(FORMULA, data, survey=SurveyDesign("lonely_psu", "region", "weight", "fraction"))
    assert_close(actual.bse, cox(FORMULA, data, survey=DESIGNS["remove"]).bse)


def test_every_interval_and_test_uses_the_degrees_of_freedom(data):
    results = cox(FORMULA, data, survey=PSUS)
    t = stats.t(16)
    new = {"x": [0, 1], "z": 1}
    causes = cf.CompetingRisksModel.from_formula(
        "Surv(time, cause) ~ x + z", data, survey=PSUS
    ).fit()
    tables = [
        results.summary_frame(),
        results.get_prediction(new).summary_frame(),
        results.conditional_survival(new).given(1).rmst(5),
        results.adjusted_survival("z").compare([3]),
        results.get_margeff("survival", 3).summary_frame(),
        results.coefficient_curve("x", [1]),
        causes.cumulative_incidence(new).time_in_state(5),
        cf.kaplan_meier("Surv(time, event) ~ z", data, survey=PSUS).rmst(5),
        cf.aalen_johansen("Surv(time, cause) ~ z", data, survey=PSUS).compare([3]),
    ]
    for table in tables:
        assert_close(table.upper - table.estimate, t.ppf(0.975) * table.se)
        if "pvalue" in table:
            assert_close(table.pvalue, 2 * t.sf(np.abs(table.estimate / table.se)))

    pointwise = results.conditional_survival(new).summary_frame([3], conf_type="plain")
    assert_close(pointwise.upper - pointwise.survival, t.ppf(0.975) * pointwise.se)
    assert_close(results.t_test("x").pvalue, results.pvalues["x"])
    assert_close(results.wald_test("x").pvalue, results.pvalues["x"])
    assert_close(results.wald_test_terms().table.pvalue, results.pvalues)
    joint = results.wald_test()
    assert_close(joint.pvalue, stats.f(2, 15).sf(joint.statistic))


def test_the_summary_describes_the_design(data):
    text = " ".join(cox(FORMULA, data, survey=DESIGNS["fpc"]).summary().as_text().split())
    for phrase in (
        "No. PSUs: 20",
        "Df of t: 16",
        "Weight Type: sampling",
        "P>|t|",
        "finite-population",
    ):
        assert phrase in text
    assert "AIC" not in text and "Likelihood ratio" not in text


def test_scores_of_new_data_follow_their_design(data):
    results = cox(FORMULA, data, survey=PSUS)
    assert_close(results.concordance(data).se, results.concordance().se)
    assert_close(results.prediction_scores(data, 3), results.prediction_scores(None, 3))
    with pytest.warns(InferenceWarning, match="lack the survey's column 'psu'"):
        without_design = results.concordance(data.drop(columns="psu")).se
    assert_close(without_design, cox(FORMULA, data, weights="weight").concordance().se)


def test_a_dot_leaves_out_the_columns_of_the_design(data):
    columns = data[["time", "event", "x", "z", "psu", "region", "weight"]]
    assert cox("Surv(time, event) ~ .", columns, survey=PSUS).params.index.tolist() == ["x", "z"]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"psu": ["psu", "id"]}, TypeError, "name only the first"),
        ({"weights": np.ones(3)}, TypeError, "name of one column"),
        ({"lonely_psu": "fail"}, ValueError, "lonely_psu must be one of"),
        ({"mse": True}, ValueError, "no effect without replicates"),
        ({"replicates": "r", "method": "brr"}, TypeError, "list of the names"),
        ({"replicates": ["a", "b"]}, ValueError, "need a method"),
        ({"replicates": ["a", "a"], "method": "brr"}, ValueError, "each once"),
        ({"replicates": ["a", "b"], "method": "brr", "psu": "psu"}, ValueError, "one description"),
        ({"replicates": ["a", "b"], "method": "brr", "rho": 0.5}, ValueError, "rho has no effect"),
        ({"replicates": ["a", "b"], "method": "fay"}, ValueError, "needs rho"),
        ({"replicates": ["a", "b"], "method": "jkn"}, ValueError, "needs rscales"),
        ({"replicates": ["a", "b"], "method": "jkn", "rscales": [1]}, ValueError, "each of the 2"),
        ({"replicates": ["a", "b"], "method": "sdr", "scale": 0}, ValueError, "positive number"),
    ],
)
def test_bad_descriptions(arguments, error, message):
    with pytest.raises(error, match=message):
        SurveyDesign(**arguments)


@pytest.mark.parametrize(
    ("design", "change", "message"),
    [
        (SurveyDesign("lonely_psu", "region"), {}, "stratum 0 has only one primary sampling unit"),
        (SurveyDesign("pus"), {}, "no column 'pus'"),
        (PSUS, {"psu": lambda d: d.psu.where(d.index != 7)}, "'psu' is missing in"),
        (PSUS, {"weight": lambda d: d.weight.where(d.index != 7)}, "with 0 for the rows"),
        (DESIGNS["fpc"], {"population": 4}, "no less than that in the sample"),
        (DESIGNS["fpc"], {"population": lambda d: 20 + d.psu}, "same in all rows of a stratum"),
        (DESIGNS["brr"], {"half_1": -1.0}, "half_1"),
        (DESIGNS["brr"], {"weight": lambda d: d.weight * (d.index != 7)}, "belong to that weight"),
        (SurveyDesign(replicates=["fay_0", "fay_1"], method="brr"), {}, "full sample's weights"),
        (DESIGNS["remove"], {"lonely_psu": 0}, "no degree of freedom"),
    ],
)
def test_bad_columns(data, design, change, message):
    """The faulty row 7 is outside the subpopulation, and counts all the same."""
    with pytest.raises(DataError, match=message):
        cox(FORMULA, data.assign(**change), survey=design, subset=data.index != 7)


def test_replicates_that_are_only_factors_are_reported(data):
    factors = {f"fay_{number}": data[f"fay_{number}"] / data.weight for number in range(8)}
    with pytest.warns(DataWarning, match="must be a complete weight"):
        cox(FORMULA, data.assign(**factors), survey=DESIGNS["fay"])


@pytest.mark.parametrize(
    ("terms", "options", "error", "message"),
    [
        (" + cluster(id)", {}, FormulaError, "psu='id'"),
        (" + frailty(id)", {}, ValueError, "does not go with sampling weights or a survey"),
        ("", {"weights": "w"}, ValueError, "give the weights once"),
        ("", {"weight_type": "frequency"}, ValueError, "are sampling weights"),
        ("", {"cov_type": "nonrobust"}, ValueError, "would ignore the survey design"),
        ("", {"cov_type": "bootstrap"}, ValueError, "would ignore the survey design"),
        ("", {"groups": "id"}, ValueError, "design names the clusters"),
        ("", {"survey": "psu"}, TypeError, "must be a SurveyDesign"),
        ("", {"survey": None, "cov_type": "survey"}, ValueError, "needs a model that was given"),
        ("", {"survey": DESIGNS["brr"], "cov_type": "jackknife"}, ValueError, "as they are"),
        (
            "",
            {"survey": DESIGNS["adjust"], "cov_type": "jackknife"},
            ValueError,
            "cannot leave out",
        ),
    ],
)
def test_what_does_not_go_with_a_survey(data, terms, options, error, message):
    with pytest.raises(error, match=message):
        cox(FORMULA + terms, data, **{"survey": PSUS} | options)


def test_a_subject_lies_in_one_psu(data):
    pieces = cf.split_episodes(data.assign(person=data.index), [2], "time", "event")
    with pytest.raises(DataError, match="several strata or primary sampling units"):
        cox(
            "Surv(start, time, event) ~ x",
            pieces.assign(psu=pieces.episode),
            survey=PSUS,
            id="person",
        )


def test_a_dask_frame_is_refused(data):
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(NotImplementedError, match="survey= needs the data in memory"):
        cox(FORMULA, dd.from_pandas(pd.DataFrame(data), 2), survey=PSUS)


def test_a_joint_test_has_hotellings_distribution():
    """For the mean of normal vectors, the Wald statistic is Hotelling's, and this F is exact."""
    rng = np.random.default_rng(0)
    sample = rng.normal(0.3, size=(12, 4))
    mean = sample.mean(axis=0)
    statistic = 12 * mean @ np.linalg.solve(np.cov(sample.T), mean)
    assert_close(
        FTest("", statistic, 4, df_inference=11).pvalue, multivariate.test_mvmean(sample).pvalue
    )


def test_the_log_rank_test_is_an_adjusted_f_test(data):
    test = cf.logrank_test("Surv(time, event) ~ arm", data, survey=PSUS)
    assert (test.df, test.df_inference) == (2, 16)
    assert_close(test.pvalue, stats.f(2, 15).sf(15 / 16 * test.statistic / 2))
    pairs = test.pairwise()
    assert_close(pairs.pvalue, stats.f(1, 16).sf(pairs.statistic))


def test_an_average_over_new_data_says_that_it_ignores_their_weights(data):
    results = cox("Surv(time, event) ~ x", data, survey=PSUS)
    with pytest.warns(DataWarning, match="ignores the weights 'weight'"):
        results.adjusted_survival(data=data)
    results.adjusted_survival(data=data[["x"]])


def test_a_table_of_fits_names_the_survey(data):
    table = cf.summary_col([cox(FORMULA, data, survey=PSUS)]).as_text()
    assert "PSUs" in table and "Log-pseudolikelihood" in table


def test_doubtful_design_columns_are_reported(data):
    def fit(rows, survey):
        return cf.kaplan_meier("Surv(time, event) ~ 1", rows, survey=survey)

    with pytest.raises(DataError, match="whole population was drawn"):
        fit(data.assign(fraction=1), cf.SurveyDesign("psu", "region", "weight", fpc="fraction"))
    with pytest.warns(DataWarning, match="Column 'psu' has the value ''"):
        fit(data.assign(psu=data.psu.astype(str).replace("1", "")), PSUS)
    replicates = cf.SurveyDesign(weights="weight", replicates=["weight", "minus"], method="brr")
    with pytest.raises(DataError, match="weight 'minus' is negative"):
        fit(data.assign(minus=-data.weight), replicates)


def test_a_design_tests_no_more_constraints_than_its_degrees_of_freedom(data):
    survey = SurveyDesign(psu="third", weights="weight")
    rows = data.assign(third=np.arange(len(data)) % 3)
    with pytest.warns(InferenceWarning, match="the covariance is singular"):
        results = cox(FORMULA + " + I(x ** 2)", rows, survey=survey)
    assert 0 < results.wald_test("x, z").pvalue < 1
    with pytest.warns(InferenceWarning, match="2 degrees of freedom cannot test 3 constraints"):
        assert np.isnan(results.wald_test().statistic)
    with pytest.warns(InferenceWarning, match="The score test is NaN"):
        assert np.isnan(results.score_test().statistic)
    assert "Test of all covariates" not in results.summary().as_text()
