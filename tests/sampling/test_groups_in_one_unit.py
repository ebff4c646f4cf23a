"""A stratum, absorbed level or group that lies within one cluster, whose error it cannot show."""

import pickle

import numpy as np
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


def standard_errors(results, new):
    if hasattr(results, "cumulative_incidence"):
        return results.cumulative_incidence(new).summary_frame(TIMES).se
    return results.conditional_survival(new).summary_frame(TIMES).se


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
