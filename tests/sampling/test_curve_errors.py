"""Curves under a sampling design: at all times in one pass, time by time, and without the rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from reference.data import competing, illness
from support import assert_close, cox, gradient

import coxformula as cf
from coxformula.curves import crossings
from coxformula.curves.errors import InfluenceErrors, ReplicateErrors
from coxformula.exceptions import InferenceWarning

NEW = {"x": [0.5, -1], "z": [1, 0], "g": [0, 2]}
APPROXIMATE = "These standard errors are approximate"

DESIGNS = {
    "sampling weights": ({"weights": "w"}, {}),
    "frequency weights": ({"weights": "k", "weight_type": "frequency"}, {"cov_type": "robust"}),
    "clusters": ({"weights": "w"}, {"groups": "id"}),
    "two ways": ({}, {"groups": ["id", "age"]}),
    "survey": ({"survey": cf.SurveyDesign("id", "arm", "w")}, {}),
    "bootstrap": ({}, {"cov_type": "bootstrap", "cov_kwds": {"reps": 5, "seed": 0}}),
}
MODELS = {
    "efron": (cf.CoxPHModel, "event", {"ties": "efron"}),
    "causes": (cf.CompetingRisksModel, "cause", {"shared": ["z"], "ties": "efron"}),
    "fine-gray": (cf.FineGrayModel, "cause", {"tied_censoring": "together"}),
    "fine-gray, groups": (
        cf.FineGrayModel,
        "cause",
        {"tied_censoring": "after", "censoring_groups": "z", "ties": "efron"},
    ),
}


@pytest.fixture(scope="module")
def data():
    frame = competing(0, 400)
    return frame.assign(
        entry=frame.entry.clip(upper=1), g=frame.g * (frame.g != 1), person=frame.index
    )


def predicted(results, new=NEW):
    if hasattr(results, "cumulative_incidence"):
        return results.cumulative_incidence(new)
    return results.conditional_survival(new)


def without_one_pass(monkeypatch):
    for errors in (InfluenceErrors, ReplicateErrors):
        monkeypatch.setattr(errors, "running_moments", lambda self, gradient: None)


@pytest.mark.filterwarnings("ignore:Some standard errors are NaN, because their two-way")
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("model", MODELS)
def test_one_pass_equals_time_by_time(data, model, design, monkeypatch):
    model_class, event, options = MODELS[model]
    design_options, fit_options = DESIGNS[design]
    formula = f"Surv(entry, time, {event}) ~ x + z + strata(g)"

    def standard_errors():
        built = model_class.from_formula(formula, data, id="person", **options, **design_options)
        return predicted(built.fit(**fit_options)).summary_frame(np.arange(15)).se

    with monkeypatch.context() as patch:
        patch.setattr(InfluenceErrors, "can_afford", lambda self, n_estimates: n_estimates == 0)
        in_one_pass = standard_errors()
    without_one_pass(monkeypatch)
    assert_close(in_one_pass, standard_errors())


def test_one_pass_for_several_states_and_along_paths(monkeypatch):
    stays = illness(1, 200)
    stays["time"] += stays.index % 7 / 50 * (stays.to == "dead")  # for more event times
    fit = cf.MultiStateModel.from_formula(
        "Surv(entry, time, to) ~ x", stays, id="id", state="state", censored="none", weights="w"
    ).fit()
    rows = competing(1, 300)
    path = pd.DataFrame(
        {"p": 1, "entry": [0, 3, 6], "time": [3, 6, 20], "x": [0, 1, 2], "g": [0, 1, 0]}
    )
    stratified = cox("Surv(entry, time, event) ~ x + strata(g) + cluster(id)", rows)

    def standard_errors():
        states = fit.state_probabilities({"x": [0, 1]}, "ill", start=2).summary_frame(
            np.arange(2, 25)
        )
        along_path = stratified.conditional_survival(path, id="p").summary_frame()
        later = stratified.conditional_survival({"x": 0, "g": 1}).given(3).summary_frame()
        return np.concatenate([states.se, along_path.se, later.se])

    in_one_pass = standard_errors()
    without_one_pass(monkeypatch)
    assert_close(in_one_pass, standard_errors())


@pytest.mark.filterwarnings("ignore:With only")
@pytest.mark.parametrize(
    ("model_class", "formula", "options"),
    [
        (cf.CoxPHModel, "Surv(entry, time, event) ~ x + strata(g)", {"ties": "efron"}),
        (
            cf.FineGrayModel,
            "Surv(entry, time, cause) ~ x",
            {"tied_censoring": "after", "id": "person"},
        ),
        (cf.FineGrayModel, "Surv(time, cause) ~ x + tvc(x, t > 3)", {"tied_censoring": "after"}),
    ],
)
def test_the_errors_are_derivatives_in_the_weights(data, model_class, formula, options):
    rows = data[:120].assign(school=lambda frame: frame.index % 4)

    def table(log_factors):
        weighted = rows.assign(w=rows.w * np.exp(log_factors[rows.school]))
        model = model_class.from_formula(formula, weighted, weights="w", **options)
        return predicted(model.fit(groups="school")).summary_frame([2, 7])

    column = "survival" if model_class is cf.CoxPHModel else "probability"
    derivatives = gradient(
        lambda log_factors: table(log_factors)[column].to_numpy(), np.zeros(4), 1e-3
    )
    assert_close(table(np.zeros(4)).se, np.linalg.norm(derivatives, axis=1), 1e-6)


@pytest.mark.parametrize("log_ratio", [10, 24, 40])
def test_risk_scores_that_are_far_apart_cost_no_digits(log_ratio, monkeypatch):
    """Those of high risk fail first, and leave risk sets that are smaller by the whole ratio."""
    rows = competing(1, 300)
    rows["off"] = log_ratio * (rows.time < 2)

    def standard_errors():
        results = cox("Surv(entry, time, event) ~ x + offset(off) + cluster(id)", rows)
        return (
            results.conditional_survival({"x": 0, "off": 0}).summary_frame([3, 9], kind="cumhaz").se
        )

    actual = standard_errors()
    without_one_pass(monkeypatch)
    assert_close(actual, standard_errors(), 1e-6)


@pytest.mark.filterwarnings("ignore:With 3 clusters")
@pytest.mark.parametrize("groups", ["id", "g"])
def test_the_search_for_quantiles_allows_for_the_design(groups, monkeypatch):
    """With three clusters for four coefficients, their covariance is singular."""
    rows = competing(1, 300)
    curves = cox("Surv(time, event) ~ x + z + arm", rows, groups=groups).conditional_survival(rows)
    scanned = curves.quantile(0.4)
    monkeypatch.setattr(crossings, "_MAX_SCANNED_PAIRS", 0)
    assert_close(curves.quantile(0.4), scanned)


def test_too_many_estimates_fall_back_with_a_warning(monkeypatch):
    rows = competing(1, 300)
    curves = cox("Surv(time, event) ~ x + z", rows, weights="w").conditional_survival(rows[:20])
    monkeypatch.setattr(cf.limits, "table_cells", 6000)
    exact = curves.rmst(5)
    monkeypatch.setattr(cf.limits, "table_cells", 5999)
    with pytest.warns(InferenceWarning, match="on too many estimates"):
        approximate = curves.rmst(5)
    assert_close(approximate.se, exact.se, 0.15)  # the rows are independent here


@pytest.mark.parametrize("design", ["clusters", "survey", "bootstrap"])
@pytest.mark.parametrize("model", ["efron", "fine-gray"])
def test_errors_at_one_time_outlive_the_rows(data, model, design):
    model_class, event, options = MODELS[model]
    design_options, fit_options = DESIGNS[design]
    formula = f"Surv(time, {event}) ~ x + z + strata(g)"
    results = model_class.from_formula(formula, data, **options, **design_options).fit(
        **fit_options
    )

    def outputs(fit):
        curves = predicted(fit, NEW | {"g": 0})
        return np.append(curves.summary_frame().se, curves.compare([4]).se)

    expected = outputs(results)
    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert_close(outputs(loaded), expected)
    with pytest.warns(InferenceWarning, match=APPROXIMATE):
        predicted(loaded).compare(tau=5)
    with pytest.warns(InferenceWarning, match=APPROXIMATE):
        predicted(loaded).compare([4])  # two strata, which the clusters link


def test_approximate_errors_do_not_depend_on_the_scale_of_the_weights(data):
    def standard_errors(scale):
        model = cf.CompetingRisksModel.from_formula(
            "Surv(time, cause) ~ x + z", data, weights=scale * data.w
        )
        results = model.fit()
        results.remove_data()
        with pytest.warns(InferenceWarning, match="because the fitted rows are gone"):
            return predicted(results).summary_frame([4]).se

    assert_close(standard_errors(1000), standard_errors(0.01))
