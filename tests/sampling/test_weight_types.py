"""What a weight is taken to mean, and what cannot follow a sampling design."""

import numpy as np
import pytest
from reference.data import competing
from support import assert_close, cox, gradient

import coxformula as cf
from coxformula.exceptions import DataError, InferenceWarning

FORMULA = "Surv(time, event) ~ x + z"


@pytest.fixture(scope="module")
def data():
    frame = competing(0, 200)
    return frame.assign(person=frame.index, large=1000 * frame.w, team=frame.index % 25)


@pytest.mark.parametrize(
    ("options", "weight_type", "cov_type"),
    [
        ({}, None, "nonrobust"),
        ({"weights": "k"}, "frequency", "nonrobust"),
        ({"weights": "k", "id": "person"}, "frequency", "nonrobust"),
        ({"weights": "k", "groups": "id"}, "frequency", "cluster"),
        ({"weights": "k", "cov_type": "robust"}, "sampling", "robust"),
        ({"weights": "k", "cov_type": "robust", "id": "person"}, "sampling", "cluster"),
        ({"weights": "k", "cov_type": "robust", "weight_type": "frequency"}, "frequency", "robust"),
        ({"weights": "k", "weight_type": "sampling"}, "sampling", "robust"),
        ({"weights": "w"}, "sampling", "robust"),
    ],
)
def test_the_summary_says_what_the_weights_mean(data, options, weight_type, cov_type):
    results = cox(FORMULA, data, **options)
    assert (results.weight_type, results.cov_type) == (weight_type, cov_type)
    text = " ".join(results.summary().as_text().split())
    assert (f"Weight Type: {weight_type}" in text) == (weight_type is not None)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda data, **options: cf.kaplan_meier("Surv(time, event) ~ z", data, **options),
        lambda data, **options: cf.nelson_aalen("Surv(time, event) ~ z", data, **options),
        lambda data, **options: cf.turnbull(
            "Surv(time - 1, time + 1, type='interval2') ~ z", data, **options
        ),
        lambda data, **options: cf.aalen_johansen("Surv(time, cause) ~ z", data, **options),
        lambda data, **options: cf.logrank_test("Surv(time, event) ~ z", data, **options),
        lambda data, **options: cf.gray_test("Surv(time, cause) ~ z", data, 1, **options),
    ],
)
def test_curves_and_tests_say_what_the_weights_mean(data, estimate):
    for weight_type in ("frequency", "sampling"):
        text = repr(estimate(data, weights="k", weight_type=weight_type))
        assert f"The weights 'k' are {weight_type} weights." in text
    with pytest.raises(DataError, match="'w' has values that are not whole numbers"):
        estimate(data, weights="w", weight_type="frequency")
    with pytest.raises(ValueError, match="weight_type has no effect without weights"):
        estimate(data, weight_type="sampling")
    with pytest.raises(ValueError, match="weight_type must be one of"):
        estimate(data, weights="k", weight_type="analytic")


@pytest.mark.parametrize("model", [cf.CoxPHModel, cf.AFTModel])
def test_models_from_arrays_take_a_weight_type(data, model):
    exog = np.column_stack([np.ones(200), data.x]) if model is cf.AFTModel else data[["x"]]
    declared = model(data.time, exog, data.event, weights=data.k, weight_type="sampling").fit()
    assert_close(declared.bse, model(data.time, exog, data.event, weights=data.k / 7).fit().bse)


def test_a_frequency_weight_must_repeat_a_whole_subject(data):
    pieces = cf.split_episodes(data, [3], "time", "event")
    options = {"weights": "episode", "weight_type": "frequency", "id": "person"}
    assert cox("Surv(start, time, event) ~ x", pieces, **options).converged
    with pytest.raises(DataError, match="changes within a subject"):
        cox("Surv(start, time, event) ~ x", pieces, cov_type="robust", **options)


@pytest.mark.filterwarnings("ignore:With only")
@pytest.mark.parametrize("strata", ["", " + strata(g)"])
@pytest.mark.parametrize("kind", ["logrank", "gray"])
def test_a_robust_variance_of_a_test_comes_from_derivatives_in_the_weights(data, kind, strata):
    def test(log_factors):
        weights = data.w * np.exp(log_factors[data.team % 5])
        right = f"arm + cluster(team % 5){strata}"
        if kind == "logrank":
            return cf.logrank_test(f"Surv(time, event) ~ {right}", data, weights=weights)
        return cf.gray_test(f"Surv(time, cause) ~ {right}", data, 1, weights=weights)

    def excess(log_factors):
        return test(log_factors).table.eval("observed - expected").to_numpy()

    derivatives = gradient(excess, np.zeros(5), 1e-3)
    assert_close(test(np.zeros(5)).variance, derivatives @ derivatives.T, 1e-7)


def test_the_robust_test_of_proportional_hazards_is_the_score_test_of_a_trend(data):
    results = cox(FORMULA + " + cluster(team)", data, weights="large", ties="efron")
    with_trends = cox(
        FORMULA + " + tvc(x, t) + tvc(z, t) + cluster(team)", data, weights="large", ties="efron"
    )
    expected = with_trends.score_test(list(with_trends.params.index[2:]))
    assert_close(results.ph_test("identity").loc["GLOBAL", "statistic"], expected.statistic, 1e-6)


def test_the_subjects_are_the_clusters_if_they_hold_the_frailtys_groups(data):
    spells = data.sort_values("team").assign(spell=np.arange(200) // 2)
    spells["stop"] = spells.groupby("team").time.cumsum()
    formula = "Surv(stop - time, stop, event) ~ x + frailty(spell, variance=0.5)"
    actual = cox(formula, spells, id="team")
    assert actual.n_clusters == (25,)
    assert_close(actual.bse, cox(formula + " + cluster(team)", spells, id="team").bse)


def test_averages_under_crossed_frailties_have_standard_errors(data):
    results = cox(FORMULA + " + frailty(team, dist='gaussian', variance=0.2) + (1 | arm)", data)
    assert np.all(results.get_margeff("survival", 3).margeff_se > 0)


# What cannot follow the design


def test_what_rests_on_the_likelihood_warns_under_sampling_weights(data):
    results = cox(FORMULA, data, weights="large")
    for request in (
        lambda: results.lr_test("x"),
        lambda: results.llr_pvalue,
        lambda: results.conf_int(method="profile"),
        lambda: results.aic,
        lambda: results.bic,
        lambda: cf.compare_distributions(FORMULA, data, weights="large"),
    ):
        with pytest.warns(InferenceWarning, match="does not follow|grows with their scale"):
            request()


def test_a_model_based_covariance_of_sampling_weights_is_reported(data):
    with pytest.warns(InferenceWarning, match="depend on their scale"):
        cox(FORMULA, data, weights="k", weight_type="sampling", cov_type="nonrobust")
    text = cox(FORMULA, data, weights="w", cov_type="nonrobust").summary().as_text()
    assert "depend on their scale" in " ".join(text.split())


def test_firths_correction_does_not_advise_a_model_based_fit_of_sampling_weights(data):
    model = cf.CoxPHModel.from_formula(FORMULA, data, weights="w")
    with pytest.raises(ValueError, match="Fit without it, and merge"):
        model.fit(firth=True)
    with pytest.warns(InferenceWarning, match="depend on the scale of the weights"):
        model.fit(firth=True, cov_type="nonrobust")


@pytest.mark.parametrize("model", [cf.CoxPHModel, cf.ParametricPHModel])
def test_a_shared_frailty_refuses_declared_sampling_weights(data, model):
    with pytest.raises(ValueError, match="does not go with sampling weights"):
        model.from_formula(
            FORMULA + " + frailty(team)", data, weights="k", weight_type="sampling"
        ).fit()


def test_a_cox_frailty_warns_of_fractional_weights_and_has_no_test(data):
    with pytest.warns(InferenceWarning, match="depend on their arbitrary scale"):
        results = cox(FORMULA + " + frailty(team)", data, weights=50 * data.w)
    with pytest.raises(ValueError, match="no test of the frailty under sampling weights"):
        results.frailty_test()
    with pytest.warns(InferenceWarning, match="are the model's own"):
        results.frailty_variance()


def test_a_subjects_own_frailty_follows_sampling_weights():
    rng = np.random.default_rng(3)
    data = competing(1, 500).assign(event=1)
    data["time"] = rng.exponential(size=500) / rng.gamma(1, 1, 500) / np.exp(data.x)

    def fit(scale):
        formula = "Surv(time, event) ~ x + frailty()"
        return cf.ParametricPHModel.from_formula(formula, data, weights=scale * data.w).fit()

    table = fit(100).frailty_variance()
    assert_close(table, fit(1).frailty_variance(), 1e-6)
    assert_close(np.log(table.upper / table.estimate), 1.959963985 * table.se / table.estimate)


def test_the_test_of_a_frailty_warns_of_larger_clusters(data):
    same = cox(FORMULA + " + frailty(id) + cluster(id)", data)
    larger = cox(FORMULA + " + frailty(id) + cluster(id // 2)", data)
    with pytest.warns(InferenceWarning, match="leave out the larger clusters"):
        assert larger.frailty_test() == same.frailty_test()


@pytest.mark.parametrize("cov_type", ["robust", "jackknife", "bootstrap"])
def test_undeclared_whole_weights_of_subjects_are_sampling_weights_in_any_robust_fit(
    data, cov_type
):
    rows = data[:60].assign(person=range(60), whole=50 * (1 + data.z[:60]))
    options = {"weights": "whole", "id": "person"}
    fit_options = {"cov_kwds": {"reps": 9, "seed": 0}} if cov_type == "bootstrap" else {}
    undeclared = cf.CoxPHModel.from_formula(FORMULA, rows, **options)
    declared = cf.CoxPHModel.from_formula(FORMULA, rows, weight_type="sampling", **options)
    results = undeclared.fit(cov_type=cov_type, **fit_options)
    assert results.weight_type == "sampling"
    assert_close(results.bse, declared.fit(cov_type=cov_type, **fit_options).bse)
