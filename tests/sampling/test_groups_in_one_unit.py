"""A stratum, absorbed level or group that lies within one cluster, whose error it cannot show."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from reference.data import competing
from support import assert_close, cox

import coxformula as cf
from coxformula.exceptions import InferenceWarning

IN_ONE_CLUSTER = "lies within one cluster"
TIMES = [2, 6]


@pytest.fixture(scope="module")
def data():
    """There are 25 centres. The stratum 0 is one of them, and the stratum 1 holds all others."""
    frame = competing(0, 500)
    centre = frame.index % 25
    replicates = {f"r{k}": np.where(centre == k, 0, 25 / 24) for k in range(25)}
    return frame.assign(centre=centre, part=np.minimum(centre, 1), **replicates)


def standard_errors(results, new, times=TIMES):
    if hasattr(results, "cumulative_incidence"):
        return results.cumulative_incidence(new).summary_frame(times).se
    return results.conditional_survival(new).summary_frame(times).se


REPLICATES = cf.SurveyDesign(replicates=[f"r{k}" for k in range(25)], method="jk1")


@pytest.mark.parametrize(
    ("options", "fit_options"),
    [
        ({}, {"groups": "centre"}),
        ({}, {"groups": "centre", "cov_type": "jackknife"}),
        ({"survey": cf.SurveyDesign(psu="centre")}, {}),
        ({"survey": REPLICATES}, {}),
    ],
)
def test_a_stratum_in_one_unit_keeps_the_models_variance(data, options, fit_options):
    formula = "Surv(time, event) ~ x + strata(part)"
    results = cf.CoxPHModel.from_formula(formula, data, **options).fit(**fit_options)
    plain = cox(formula, data)

    # Only the coefficient's small part of the variance differs from the model's.
    first_centre = {"x": 0, "part": 0}
    with pytest.warns(InferenceWarning, match=IN_ONE_CLUSTER):
        assert_close(
            standard_errors(results, first_centre), standard_errors(plain, first_centre), rtol=0.02
        )
    other_centres = {"x": 0, "part": 1}
    assert not np.allclose(
        standard_errors(results, other_centres), standard_errors(plain, other_centres), 0.02
    )

    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    with pytest.warns(InferenceWarning, match=IN_ONE_CLUSTER):
        assert_close(
            standard_errors(loaded, first_centre), standard_errors(plain, first_centre), rtol=0.02
        )


@pytest.mark.parametrize(
    ("kind", "right_side"),
    [
        (cf.CoxPHModel, "event) ~ absorb(centre)"),
        (cf.CoxPHModel, "event) ~ strata(centre)"),
        (cf.CompetingRisksModel, "cause) ~ strata(centre)"),
    ],
)
def test_so_do_absorbed_levels_and_causes_under_sampling_weights(data, kind, right_side):
    formula = f"Surv(time, {right_side} + x"
    plain = kind.from_formula(formula, data).fit()
    weighted = data.assign(w=1000.5)
    results = kind.from_formula(f"{formula} + cluster(centre)", weighted, weights="w").fit()
    new = {"x": 0, "centre": 3}
    with pytest.warns(InferenceWarning, match=IN_ONE_CLUSTER):
        assert_close(standard_errors(results, new), standard_errors(plain, new), rtol=0.02)


@pytest.mark.parametrize("times", [TIMES, np.arange(1, 15)])  # one by one, and in one pass
@pytest.mark.parametrize(
    ("kind", "event"),
    [(cf.CoxPHModel, "event"), (cf.CompetingRisksModel, "cause"), (cf.FineGrayModel, "cause")],
)
def test_a_curve_does_not_depend_on_the_others_in_its_call(data, kind, event, times):
    results = kind.from_formula(f"Surv(time, {event}) ~ x + strata(part) + cluster(centre)", data)
    results = results.fit()
    alone = standard_errors(results, {"x": 0, "part": 1}, times)
    with pytest.warns(InferenceWarning, match=IN_ONE_CLUSTER):
        together = standard_errors(results, {"x": [0, 0], "part": [0, 1]}, times)
    assert_close(together[len(alone) :], alone)


@pytest.mark.parametrize("times", [TIMES, np.arange(1, 15)])
def test_without_covariates_such_a_stratum_has_exactly_the_models_variance(data, times):
    formula = "Surv(time, cause) ~ strata(part)"
    plain = cf.CompetingRisksModel.from_formula(formula, data).fit()
    results = cf.CompetingRisksModel.from_formula(f"{formula} + cluster(centre)", data).fit()
    with pytest.warns(InferenceWarning, match=IN_ONE_CLUSTER):
        se = standard_errors(results, {"part": 0}, times)
    assert_close(se, standard_errors(plain, {"part": 0}, times))


@pytest.mark.parametrize("term", ["strata(centre)", "absorb(centre)"])
def test_adjusted_curves_that_move_the_rows_into_one_unit_keep_its_variance(data, term):
    formula = f"Surv(time, event) ~ x + {term}"
    results = cox(f"{formula} + cluster(centre)", data)
    with pytest.warns(InferenceWarning, match=IN_ONE_CLUSTER):
        difference = results.adjusted_survival({"centre": [0, 1]}).compare([4])

    # At the mean covariate, the model's difference has nearly the same variance.
    expected = cox(formula, data).conditional_survival({"x": [0, 0], "centre": [0, 1]}).compare([4])
    assert_close(difference.se, expected.se, rtol=0.1)


@pytest.mark.parametrize(("weight", "is_hidden"), [(0.11, True), (0.14, False)])
def test_a_stratum_counts_as_in_one_unit_if_that_has_about_nine_tenths_of_it(
    data, weight, is_hidden
):
    """A light copy of the first centre joins its stratum, as a centre of its own."""
    copy = data[data.centre == 0].assign(centre=25, w=weight)
    both = pd.concat([data.assign(w=1.0), copy], ignore_index=True)
    results = cox("Surv(time, event) ~ x + strata(part) + cluster(centre)", both, weights="w")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        standard_errors(results, {"x": 0, "part": 0})
    assert any(IN_ONE_CLUSTER in str(warning.message) for warning in caught) == is_hidden


def test_splitting_the_rows_of_one_cluster_does_not_make_it_the_whole_stratum(data):
    data = data.assign(part=np.minimum(data.centre // 4, 1), entry=0.0, row=data.index)
    cuts = np.arange(0.1, 30, 0.1)
    pieces = cf.split_episodes(data[data.centre == 0], cuts, "time", "event", "entry")
    split = pd.concat([pieces, data[data.centre > 0]], ignore_index=True)
    formula = "Surv(entry, time, event) ~ x + strata(part) + cluster(centre)"
    new = {"x": 0, "part": 0}
    assert_close(
        standard_errors(cox(formula, split, id="row"), new),
        standard_errors(cox(formula, data, id="row"), new),
    )


def test_clusters_that_are_censored_before_any_event_do_not_count(data):
    is_lost = data.centre.isin([1, 2, 3])
    data = data.assign(
        part=np.minimum(data.centre // 4, 1),
        time=data.time.mask(is_lost, 0.01),
        event=data.event.mask(is_lost, 0),
    )
    results = cox("Surv(time, event) ~ strata(part) + cluster(centre)", data)
    with pytest.warns(InferenceWarning, match=IN_ONE_CLUSTER):
        se = standard_errors(results, {"part": 0})
    assert_close(se, standard_errors(cox("Surv(time, event) ~ strata(part)", data), {"part": 0}))


def test_each_hidden_stratum_has_its_own_scale_of_weights(data):
    formula = "Surv(time, event) ~ strata(centre)"
    weighted = data.assign(w=10.5 ** (data.centre % 3))
    results = cox(f"{formula} + cluster(centre)", weighted, weights="w")
    new = {"centre": [0, 1, 2]}
    with pytest.warns(InferenceWarning, match=IN_ONE_CLUSTER):
        assert_close(standard_errors(results, new), standard_errors(cox(formula, data), new))


def test_a_stratum_can_lie_within_one_cluster_for_one_transition_alone(data):
    """The stratum 0 has four centres, but only the first has anyone who is ill."""
    is_ill = (data.centre == 0) | ((data.centre > 3) & (data.z == 1))
    data = data.assign(
        part=np.minimum(data.centre // 4, 1),
        state=np.where(is_ill, "ill", "well"),
        to=np.where(data.event == 1, "dead", "none"),
    )

    def se(right_side):
        formula = f"Surv(time, to) ~ {right_side}"
        model = cf.MultiStateModel.from_formula(formula, data, state="state", censored="none")
        curves = model.fit().state_probabilities({"part": 0}, state="ill")
        return curves.summary_frame(TIMES).se

    with pytest.warns(InferenceWarning, match=IN_ONE_CLUSTER):
        assert_close(se("strata(part) + cluster(centre)"), se("strata(part)"))


def test_two_ways_of_clustering_leave_such_a_stratum_a_positive_variance(data):
    formula = "Surv(time, event) ~ x + strata(centre)"
    results = cox(f"{formula} + cluster(row, centre)", data.assign(row=data.index // 25))
    new = {"x": np.full(25, 0.2), "centre": np.arange(25)}
    with pytest.warns(InferenceWarning, match=IN_ONE_CLUSTER):
        se = results.conditional_survival(new).rmst(6).se
    assert_close(se, cox(formula, data).conditional_survival(new).rmst(6).se, rtol=0.05)


def test_marginal_effects_of_such_a_stratum_do_not_depend_on_the_order_of_terms(data):
    def se(terms):
        results = cox(f"Surv(time, event) ~ {terms} + strata(part) + cluster(centre)", data)
        return results.get_margeff(time=4).summary_frame().se.sort_index()

    with pytest.warns(InferenceWarning):
        assert_close(se("x:C(part) + z"), se("z + x:C(part)"))


def test_a_slope_within_such_a_stratum_warns(data):
    with pytest.warns(InferenceWarning, match=r"no variance in .* 'x:C\(part\)\[0\]', as"):
        cox("Surv(time, event) ~ x:C(part) + z + strata(part) + cluster(centre)", data)


def test_a_nearly_complete_census_of_a_region_is_not_taken_for_one_unit(data):
    """The replicates of its 5 PSUs have small factors, as their finite-population correction."""
    region = data.centre // 5
    names = [f"r{k}" for k in range(25)]
    replicates = {
        name: np.where(data.centre == k, 0, np.where(region == k // 5, 5 / 4, 1))
        for k, name in enumerate(names)
    }
    rscales = 0.8 * np.repeat([0.02, 1, 1, 1, 1], 5)
    survey = cf.SurveyDesign(replicates=names, method="jkn", rscales=rscales)
    data = data.assign(region=region, **replicates)
    curves = cf.kaplan_meier("Surv(time, event) ~ region", data, survey=survey)
    assert IN_ONE_CLUSTER not in repr(curves)


def test_replicate_weights_that_were_adjusted_still_show_the_unit(data):
    names = [f"r{k}" for k in range(25)]
    adjustments = np.random.default_rng(0).uniform(0.99, 1.01, (len(data), 25))
    adjusted = data.assign(**(data[names] * adjustments))
    with pytest.warns(InferenceWarning, match=f"The group 0 {IN_ONE_CLUSTER}"):
        cf.kaplan_meier("Surv(time, event) ~ part", adjusted, survey=REPLICATES)


@pytest.mark.parametrize(
    ("kind", "term", "options"),
    [
        (cf.CoxPHModel, "C(part)", {}),
        (cf.CoxPHModel, "part", {}),
        (cf.CoxPHModel, "C(part, Sum)", {}),
        (cf.ParametricPHModel, "strata(part)", {}),
        (cf.AFTModel, "strata(part)", {}),
        (cf.DiscreteTimeModel, "strata(part)", {"baseline": "log(t)"}),
        (cf.DiscreteTimeModel, "absorb(part)", {"baseline": "log(t)"}),
    ],
)
def test_a_fit_warns_of_parameters_that_rest_on_one_unit(data, kind, term, options):
    formula = f"Surv(time, event) ~ x + {term} + cluster(centre)"
    with pytest.warns(InferenceWarning, match=f"A level of .*part.* {IN_ONE_CLUSTER}"):
        results = kind.from_formula(formula, data, **options).fit()
    assert IN_ONE_CLUSTER in " ".join(results.summary().as_text().split())

    spread = kind.from_formula(formula, data.assign(part=data.centre % 2), **options).fit()
    assert IN_ONE_CLUSTER not in " ".join(spread.summary().as_text().split())


def test_an_average_over_such_strata_is_the_jackknifes(data):
    def survival(rows, **options):
        results = cox("Surv(time, event) ~ x + strata(centre) + cluster(centre)", rows, **options)
        return results.adjusted_survival().summary_frame([4]).iloc[0]

    whole = survival(data, cov_type="jackknife")
    changes = [survival(data[data.centre != k]).survival - whole.survival for k in range(25)]
    # The delta method is not the refit of a curve, to the second order.
    assert_close(whole.se, np.sqrt(24 / 25 * np.sum(np.square(changes))), rtol=0.02)


@pytest.mark.parametrize("estimator", [cf.kaplan_meier, cf.logrank_test])
def test_a_group_in_one_unit_warns(data, estimator):
    with pytest.warns(InferenceWarning, match=f"The group 0 {IN_ONE_CLUSTER}"):
        estimator("Surv(time, event) ~ part + cluster(centre)", data)


@pytest.mark.parametrize("cov_type", [None, "jackknife"])
def test_absorbed_effects_follow_a_survey_as_dummies_do(data, cov_type):
    survey = cf.SurveyDesign(psu="centre", weights="w")
    weighted = data.assign(w=1000 * data.w)
    absorbed = cf.CoxPHModel.from_formula(
        "Surv(time, event) ~ x + absorb(g)", weighted, survey=survey
    )
    dummies = cf.CoxPHModel.from_formula("Surv(time, event) ~ x + C(g)", weighted, survey=survey)
    new = {"x": [0, 1], "g": [0, 2]}
    assert_close(
        standard_errors(absorbed.fit(cov_type=cov_type), new), standard_errors(dummies.fit(), new)
    )


@pytest.mark.filterwarnings("ignore:These standard errors are approximate for a stratum")
@pytest.mark.parametrize(
    ("kind", "terms", "cov_type"),
    [
        (cf.CoxPHModel, "x + strata(part)", None),
        (cf.CoxPHModel, "x + strata(part)", "jackknife"),
        (cf.ParametricPHModel, "x", "jackknife"),
    ],
)
def test_weights_clusters_split_rows_and_missing_values_together(data, kind, terms, cov_type):
    data = data.assign(row=data.index, x=data.x.mask(data.index % 11 == 0))
    pieces = cf.split_episodes(data, [1, 3, 5], "time", "event", "entry").reset_index(drop=True)

    def se(rows):
        formula = f"Surv(entry, time, event) ~ {terms} + cluster(centre)"
        model = kind.from_formula(formula, rows, weights="w", weight_type="sampling", id="row")
        return standard_errors(model.fit(cov_type=cov_type), {"x": [0, 1], "part": [0, 1]}, [4, 6])

    assert_close(se(pieces), se(data.dropna(subset="x")))
