"""The jackknife, the bootstrap's curves, and the wild score bootstrap, against brute force."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from reference.data import competing, original
from scipy import stats
from support import assert_close, assert_printed, cox

import coxformula as cf
from coxformula.exceptions import DataError, InferenceWarning, SizeLimitError

FORMULA = "Surv(time, event) ~ x + z"
NEW = {"x": 0.5, "z": 1}


@pytest.fixture(scope="module")
def data():
    frame = competing(0, 150)
    return frame.assign(school=(frame.index**1.5 // 230).astype(int))  # 8, of unequal sizes


@pytest.fixture(scope="module")
def lung():
    return original("survival/cancer").dropna(subset="inst")


def jackknife_covariance(estimate, data):
    """CV3, of any function from data to estimates."""
    schools = np.unique(data.school)
    changes = np.array([estimate(data[data.school != school]) for school in schools]) - estimate(
        data
    )
    return changes.T @ changes * (len(schools) - 1) / len(schools)


def test_values_that_were_computed_in_r(lung):
    results = cox("Surv(time, status == 2) ~ sex + age + cluster(inst)", lung, cov_type="jackknife")
    assert_printed(results.bse["sex"], "0.13713161")
    assert_close(results.pvalues, 2 * stats.t(17).sf(np.abs(results.tvalues)))
    test = results.score_test("sex", method="wild", reps=2**18)
    assert_printed([test.statistic, test.pvalue], "7.5738764 0.0018844604")


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (
            cf.CoxPHModel,
            "Surv(entry, time, event) ~ x + strata(g)",
            {"ties": "efron", "weights": "w"},
        ),
        (cf.CoxPHModel, "Surv(time, event) ~ x + absorb(school)", {}),
        (cf.CoxPHModel, "Surv(time, event) ~ x + tvc(x, log(t))", {}),
        (cf.CoxPHModel, FORMULA, {"ties": "exact"}),
        (cf.AFTModel, FORMULA, {"weights": "k"}),
        (cf.DiscreteTimeModel, FORMULA, {"baseline": [3, 8]}),
        (cf.CompetingRisksModel, "Surv(time, cause) ~ x + z", {"shared": ["z"]}),
        (cf.FineGrayModel, "Surv(time, cause) ~ x", {"tied_censoring": "after"}),
    ],
)
def test_the_jackknife_leaves_out_each_cluster(data, model, formula, options):
    def estimate(rows):
        return model.from_formula(formula, rows, **options).fit(cov_type="nonrobust").params.values

    results = model.from_formula(formula, data, **options).fit(
        cov_type="jackknife", groups="school"
    )
    assert_close(results.cov_params(), jackknife_covariance(estimate, data), 1e-6)
    assert results.df_inference == 7
    assert "leaving out each of the clusters" in " ".join(results.summary().as_text().split())


@pytest.mark.parametrize("unit", [1, 86_400])
def test_a_jackknifed_weibull_curve_is_that_of_the_refits_in_any_unit(data, unit):
    data = data.assign(time=data.time * unit)
    times = np.array([2, 6]) * unit

    def fit(rows, **options):
        return cf.ParametricPHModel.from_formula(FORMULA, rows).fit(**options)

    def log_cumhaz(rows):
        return np.log(fit(rows).conditional_survival(NEW).cumhaz(times).to_numpy().ravel())

    results = fit(data, cov_type="jackknife", groups="school")
    curve = results.conditional_survival(NEW).summary_frame(times)
    se_of_log_cumhaz = curve.se / (curve.survival * -np.log(curve.survival))
    assert_close(se_of_log_cumhaz**2, jackknife_covariance(log_cumhaz, data).diagonal(), 1e-6)

    # The parameters keep their own refits, and the shape agrees with its logarithm.
    expected = jackknife_covariance(lambda rows: fit(rows).params.to_numpy(), data)
    assert_close(results.cov_params(), expected, 1e-6)
    shape = results.distribution_params(NEW)
    assert_close(shape["shape_se"] / shape["shape"], [results.bse["log_shape"]])


def test_a_jackknifed_makeham_curve_is_near_that_of_the_refits():
    """The plain changes in its parameters would give about 1.25 times the standard error."""
    rng = np.random.default_rng(0)
    constant_part = rng.exponential(1 / 0.4, 480)
    gompertz_part = np.log1p(3 * rng.exponential(1 / 0.02, 480)) / 3
    time = np.minimum(constant_part, gompertz_part)
    data = pd.DataFrame({"time": time.clip(max=2.5), "event": time < 2.5})
    data["school"] = data.index % 8

    def curve(rows, **options):
        model = cf.ParametricPHModel.from_formula(
            "Surv(time, event) ~ 1", rows, dist="gompertz-makeham"
        )
        return model.fit(**options).baseline_survival().summary_frame([0.7, 1.5])

    expected = jackknife_covariance(lambda rows: curve(rows).survival.to_numpy(), data)
    se = curve(data, cov_type="jackknife", groups="school").se
    assert_close(se, np.sqrt(expected.diagonal()), rtol=0.05)


def test_the_jackknife_reaches_the_baseline_of_a_curve(data):
    """Without covariates the cumulative hazard is linear in its jumps, so the two agree exactly."""

    def cumhaz(rows):
        return (
            cox("Surv(time, event) ~ 1", rows).baseline_survival().cumhaz([2, 6]).to_numpy().ravel()
        )

    results = cox("Surv(time, event) ~ cluster(school)", data, cov_type="jackknife")
    expected = np.sqrt(jackknife_covariance(cumhaz, data).diagonal())
    assert_close(results.baseline_survival().summary_frame([2, 6], kind="cumhaz").se, expected)


@pytest.mark.parametrize(
    "output",
    [
        lambda fit: fit.conditional_survival(NEW).rmst(8),
        lambda fit: fit.adjusted_survival("z").compare([4]),
        lambda fit: fit.get_margeff("survival", 4).summary_frame(),
    ],
)
def test_jackknifed_curves_are_near_those_of_refits(output):
    """They differ in the second order, since the curves go through the delta method."""
    data = competing(1, 1500)
    data["school"] = data.index % 10
    expected = jackknife_covariance(
        lambda rows: output(cox(FORMULA, rows)).estimate.to_numpy(), data
    )
    actual = output(cox(FORMULA, data, cov_type="jackknife", groups="school")).se
    assert_close(actual, np.sqrt(expected.diagonal()), 0.01)


@pytest.mark.parametrize("subjects", [None, "person"])
def test_the_jackknife_leaves_out_one_copy_of_a_repeated_row(data, subjects):
    rows = data[:25].assign(person=range(25))
    repeated = rows.loc[rows.index.repeat(rows.k)].assign(person=range(rows.k.sum()))
    weights = {"weights": "k", "weight_type": "frequency"}
    actual = cox(FORMULA, rows, id=subjects, cov_type="jackknife", **weights)
    expected = cox(FORMULA, repeated, id=subjects, cov_type="jackknife")
    assert_close(actual.summary_frame(), expected.summary_frame(), 1e-6)
    assert_close(*(fit.adjusted_survival("z").compare([4]).se for fit in (actual, expected)), 1e-6)


def test_a_period_whose_events_are_in_one_cluster_does_not_stop_the_jackknife(data):
    data = data.assign(time=data.time.clip(upper=6))
    data.loc[(data.time == 5) & (data.school != 0), "event"] = 0
    model = cf.DiscreteTimeModel.from_formula(FORMULA + " + cluster(school)", data)

    def slopes(rows):
        return cf.DiscreteTimeModel.from_formula(FORMULA, rows).fit().params[["x", "z"]].to_numpy()

    with pytest.warns(InferenceWarning, match="7 degrees of freedom for 8 parameters"):
        results = model.fit(cov_type="jackknife")
    assert_close(
        results.bse[["x", "z"]], np.sqrt(jackknife_covariance(slopes, data).diagonal()), 1e-6
    )
    assert np.all(results.bse < 2)


@pytest.mark.parametrize("model", [cf.CoxPHModel, cf.AFTModel])
def test_the_jackknife_refuses_one_treated_cluster(data, model):
    with pytest.raises(DataError, match="no finite fit in 1 of the 8 replicates"):
        model.from_formula("Surv(time, event) ~ x + I(school == 2) + cluster(school)", data).fit(
            cov_type="jackknife"
        )


def test_the_number_of_refits_is_limited(data, monkeypatch):
    monkeypatch.setattr(cf.limits, "resamples", 8)
    assert cox(FORMULA, data, cov_type="jackknife", groups="school").converged
    with pytest.raises(SizeLimitError, match="Refits of the jackknife"):
        cox(FORMULA, data, cov_type="jackknife")


def test_the_warning_about_few_clusters_names_the_remedies(data):
    with pytest.warns(InferenceWarning, match=r"cov_type='jackknife'.*method='wild'"):
        cox(FORMULA, data, groups="school")


def test_curves_and_averages_come_from_the_bootstraps_own_resamples():
    data = competing(1, 2000)
    results = cox(FORMULA, data, cov_type="bootstrap", cov_kwds={"reps": 6, "seed": 3})
    rng = np.random.default_rng(3)
    refits = [cox(FORMULA, data.iloc[rng.integers(2000, size=2000)]) for _ in range(6)]
    for output in (
        lambda fit: fit.summary_frame(),
        lambda fit: fit.conditional_survival(NEW).rmst(8),
        lambda fit: fit.get_margeff("survival", 4).summary_frame(),
    ):
        expected = np.std([output(fit).estimate for fit in refits], axis=0, ddof=1)
        assert_close(output(results).se, expected, 0.04)  # the delta method's second order


def test_a_generator_moves_on_after_a_bootstrap(data):
    options = {"cov_type": "bootstrap", "cov_kwds": {"reps": 4, "seed": np.random.default_rng(0)}}
    first = cox(FORMULA, data, **options)
    second = cox(FORMULA, data, **options)
    seeded = cox(FORMULA, data, cov_type="bootstrap", cov_kwds={"reps": 4, "seed": 0})
    assert_close(first.bse, seeded.bse)
    assert not np.allclose(first.bse, second.bse)


# The wild score bootstrap


def efficient_scores(data, tested):
    """By school, for the hypothesis that the first ``tested`` of x, z and age have no effect."""
    names = ["x", "z", "age"]
    restricted = cox("Surv(time, event) ~ " + " + ".join(names[tested:]), data)
    params = np.append(np.zeros(tested), restricted.params)
    model = cf.CoxPHModel.from_formula("Surv(time, event) ~ x + z + age", data)
    information = model.information(params)
    scores = np.array(
        [model.score_obs(params)[data.school == s].sum(axis=0) for s in np.unique(data.school)]
    )
    regression = np.linalg.solve(information[tested:, tested:], information[tested:, :tested])
    return scores[:, :tested] - scores[:, tested:] @ regression


@pytest.mark.filterwarnings("ignore:With only")
@pytest.mark.parametrize(("hypothesis", "tested"), [("x", 1), ("x, z", 2)])
@pytest.mark.parametrize("multipliers", ["rademacher", "webb"])
def test_the_wild_bootstrap_goes_through_all_multipliers(data, hypothesis, tested, multipliers):
    values = [-1, 1]
    if multipliers == "webb":
        values = [sign * np.sqrt(half / 2) for sign in (-1, 1) for half in (1, 2, 3)]
        data = data.assign(school=data.school % 4)
    scores = efficient_scores(data, tested)

    def statistic(draw):
        terms = scores * np.array(draw)[:, None]
        return terms.sum(axis=0) @ np.linalg.solve(terms.T @ terms, terms.sum(axis=0))

    observed = statistic(np.ones(len(scores)))
    draws = np.array([statistic(draw) for draw in product(values, repeat=len(scores))])
    results = cox("Surv(time, event) ~ x + z + age + cluster(school)", data)
    test = results.score_test(hypothesis, method="wild", multipliers=multipliers)
    assert_close([test.statistic, test.pvalue], [observed, np.mean(draws > observed - 1e-9)], 1e-7)
    assert (test.df, test.reps) == (tested, len(draws))
    assert_close(test.statistic, results.score_test(hypothesis).statistic, 1e-7)


def test_random_multipliers_approach_the_enumeration(lung):
    results = cox("Surv(time, status == 2) ~ sex + age + cluster(inst)", lung, cov_type="jackknife")
    exact = results.score_test("age", method="wild", reps=2**18).pvalue
    drawn = [results.score_test("age", method="wild", seed=seed).pvalue for seed in (1, 1, 2)]
    assert drawn[0] == drawn[1] != drawn[2]
    assert abs(drawn[0] - exact) < 3 * np.sqrt(exact / 9999)


@pytest.mark.filterwarnings("ignore:With only|The two-way")
@pytest.mark.parametrize(
    ("options", "arguments", "error", "message"),
    [
        ({}, {"reps": 99}, ValueError, "no effect unless method='wild'"),
        ({}, {"method": "wild", "reps": 0}, ValueError, "reps must be a whole number"),
        ({}, {"method": "wild", "multipliers": "normal"}, ValueError, "multipliers must be one of"),
        ({"groups": ["school", "id"]}, {"method": "wild"}, NotImplementedError, "one way"),
        ({"weights": "k"}, {"method": "wild"}, NotImplementedError, "frequency weights"),
        ({"survey": cf.SurveyDesign("id")}, {"method": "wild"}, NotImplementedError, "survey"),
    ],
)
def test_what_the_wild_bootstrap_refuses(data, options, arguments, error, message):
    with pytest.raises(error, match=message):
        cox(FORMULA, data, **options).score_test("x", **arguments)


def test_too_few_clusters_for_random_signs(data):
    results = cox(FORMULA, data, cov_type="jackknife", groups=data.school % 4)
    with pytest.warns(InferenceWarning, match="no p-value below 0.125"):
        results.score_test("x", method="wild")


def test_a_summary_says_why_it_has_no_score_test(data):
    def notes(ties):
        model = cf.CoxPHModel.from_formula(f"{FORMULA} + cluster(school)", data, ties=ties)
        return " ".join(model.fit(cov_type="jackknife").summary().as_text().split())

    assert "There is no score test, because under ties='exact'" in notes("exact")
    assert "There is no score test" not in notes("efron")


@pytest.mark.parametrize("n_levels", [8, 9])
def test_score_tests_need_more_clusters_than_constraints(data, n_levels):
    """With as many constraints as the 8 clusters, each statistic would be 8 whatever the data."""
    data = data.assign(level=data.index % n_levels)
    with pytest.warns(InferenceWarning, match="8 clusters"):
        results = cox("Surv(time, event) ~ C(level) + cluster(school)", data)
    formula = "Surv(time, event) ~ level + cluster(school)"
    if n_levels == 8:
        assert results.score_test().statistic < 8
        assert results.ph_test().statistic["GLOBAL"] < 8
        with pytest.warns(InferenceWarning, match="8 clusters"):
            assert cf.logrank_test(formula, data).df == 7
        return

    with pytest.warns(InferenceWarning, match="too few clusters"):
        assert np.isnan(results.score_test().statistic)
    with pytest.warns(InferenceWarning, match="too few clusters"):
        assert np.isnan(results.ph_test().statistic["GLOBAL"])
    with pytest.warns(InferenceWarning), pytest.raises(DataError, match="cannot compare 9 groups"):
        cf.logrank_test(formula, data)


@pytest.mark.parametrize(
    ("test", "response"),
    [(cf.logrank_test, "event"), (partial(cf.gray_test, cause=1), "cause")],
)
def test_a_survey_compares_no_more_groups_than_it_has_degrees_of_freedom(data, test, response):
    data = data.assign(level=data.index % 8, region=data.school // 4)
    survey = cf.SurveyDesign(psu="school", strata="region")
    with pytest.raises(DataError, match="6 degrees of freedom, and cannot compare 8 groups"):
        test(f"Surv(time, {response}) ~ level", data, survey=survey)


def test_a_pair_of_groups_has_the_degrees_of_freedom_of_its_own_rows(data):
    data = data.assign(level=np.where(data.school < 4, data.index % 2, 2))
    options = {"survey": cf.SurveyDesign(psu="school")}
    pairs = cf.logrank_test("Surv(time, event) ~ level", data, **options).pairwise()
    alone = cf.logrank_test("Surv(time, event) ~ level", data, subset=data.level < 2, **options)
    assert alone.df_inference == 3
    assert_close(pairs.pvalue[0], alone.pvalue)


def test_a_pair_without_degrees_of_freedom_leaves_the_other_pairs_their_tests(data):
    data = data.assign(level=np.where(data.school == 0, data.index % 2, 2))
    with pytest.warns(InferenceWarning, match="within one cluster"):
        test = cf.logrank_test("Surv(time, event) ~ level", data, survey=cf.SurveyDesign("school"))
    with pytest.warns(InferenceWarning, match="The test of 0, 1 is NaN"):
        assert test.pairwise().pvalue.isna().tolist() == [True, False, False]


def test_groups_that_never_meet_use_up_no_degrees_of_freedom(data):
    """Of the 9 contrasts of 10 groups, the 5 strata leave 5, which 8 clusters can test."""
    data = data.assign(level=data.index % 10, pair=data.index % 5)
    with pytest.warns(InferenceWarning, match="8 clusters"):
        test = cf.logrank_test("Surv(time, event) ~ level + strata(pair) + cluster(school)", data)
    assert test.df == 5
