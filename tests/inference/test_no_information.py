"""Where the data or the model give no number, there is none, and the user is told why."""

import pickle

import numpy as np
import pytest
from reference.data import competing
from support import assert_close, cox, formula_with, random_frame

import coxformula as cf
from coxformula.exceptions import InferenceWarning, SeparationWarning

PH, Periods = cf.ParametricPHModel, cf.DiscreteTimeModel


def fit(model, right, data, **options):
    return model.from_formula(formula_with(right), data, **options).fit()


@pytest.fixture(scope="module")
def data():
    return random_frame(n=400).assign(time=lambda rows: rows.time.clip(upper=15))


@pytest.mark.parametrize("model", [cf.CoxPHModel, PH, cf.AFTModel, Periods])
def test_a_contrast_across_strata_is_refused(model, data):
    results = fit(model, "x + strata(z)", data)
    with pytest.raises(ValueError, match="same stratum of 'z'"):
        results.contrast({"x": 0, "z": 1}, {"x": 0, "z": 0})
    within = results.contrast({"x": 1, "z": 1}, {"x": 0, "z": 1})
    assert_close(within.estimate, np.exp(results.params["x"]))


def test_exponential_strata_have_a_ratio(data):
    results = fit(PH, "strata(z)", data, dist="exponential")
    rates = data.groupby("z").event.sum() / data.groupby("z").time.sum()
    assert_close(results.contrast({"z": 1}, {"z": 0}).estimate, rates[1] / rates[0])


@pytest.mark.parametrize(("model", "which"), [(PH, "hazard_ratio"), (cf.AFTModel, "time_ratio")])
@pytest.mark.parametrize("right", ["z", "z + strata(g)"])
def test_a_predicted_ratio_leaves_out_the_baseline(model, which, right, data):
    results, new = fit(model, right, data), {"z": [0, 1], "g": 2}
    expected = results.contrast(new, {"z": 0, "g": 2})
    assert_close(results.predict(new, which), expected.estimate)
    columns = ["estimate", "lower", "upper"]
    assert_close(results.get_prediction(new, which).summary_frame()[columns], expected[columns])
    with pytest.raises(ValueError, match="add up to its intercept"):
        fit(model, "0 + C(z)", data).predict(new, which)


@pytest.fixture(scope="module")
def cure():
    data = random_frame(n=400, tied=False)
    data.loc[data.index % 10 < 2 + 5 * data.z, ["time", "event"]] = [300, 0]
    return fit(PH, "x", data, cure="~ z")


def test_the_tables_of_a_cure_model_show_the_cure(cure):
    odds_ratio = f"{np.exp(cure.params['cure_z']):.3f}"
    for table in (
        cure.summary(eform=True),
        cf.summary_col([cure], eform=True, float_format="%.3f"),
    ):
        row = next(line for line in table.as_text().splitlines() if line.startswith("cure_z"))
        assert_close(float(row.split()[1]), float(odds_ratio), 1e-3)
    for eform in (False, True):
        for table in (cure.summary(eform=eform), cf.summary_col([cure], eform=eform)):
            assert "among the uncured" in " ".join(table.as_text().split())
    assert cure.hazard_ratios().index.name == "among the uncured"
    assert "among the uncured" in cure.plot_hazard_ratios().get_xlabel()


def test_a_contrast_says_that_it_leaves_out_the_cure(cure):
    cure.contrast({"x": 1, "z": 0}, {"x": 0, "z": 0})
    with pytest.warns(InferenceWarning, match="among the uncured.*cure_fraction"):
        cure.contrast({"x": 0, "z": 1}, {"x": 0, "z": 0})


def test_rows_without_a_median_are_reported(cure):
    with pytest.warns(InferenceWarning, match="Some rows have no median"):
        assert np.isnan(cure.get_margeff("median").margeff).all()


@pytest.fixture(scope="module")
def lasso(data):
    return cf.CoxPHModel.from_formula(formula_with("x + arm"), data).fit_regularized(alpha=0.08)


@pytest.mark.parametrize(
    "number",
    [
        lambda fit: fit.bse,
        lambda fit: fit.conf_int(),
        lambda fit: fit.hazard_ratios().pvalue,
        lambda fit: fit.t_test("x").pvalue,
        lambda fit: fit.wald_test("x").pvalue,
        lambda fit: fit.contrast({"x": 1, "arm": "a"}, {"x": 0, "arm": "a"}).lower,
        lambda fit: fit.coefficient_curve("x", [1]).se,
        lambda fit: fit.get_margeff("survival", 2).margeff_se,
        lambda fit: fit.adjusted_survival("arm").compare([2]).se,
        lambda fit: fit.conditional_survival({"x": 1, "arm": "a"}).summary_frame([2]).se,
        lambda fit: fit.get_prediction({"x": 1, "arm": "a"}).se,
    ],
)
def test_a_lasso_says_why_it_has_no_standard_errors(number, lasso):
    with pytest.warns(InferenceWarning, match="A lasso chooses and shrinks"):
        assert np.isnan(np.asarray(number(lasso))).all()


def test_a_lasso_rejects_nothing(lasso):
    with pytest.warns(InferenceWarning, match="A lasso"):
        assert not lasso.t_test_pairwise("arm").result_frame["reject-hs"].any()
    with pytest.warns(InferenceWarning, match="no such test"):
        assert np.isnan(lasso.llr_pvalue)
    assert "A lasso chooses" in repr(lasso.conditional_survival({"x": 0, "arm": "a"}))
    assert "A lasso chooses" in lasso.summary().as_text()


def test_a_column_that_the_lasso_dropped_has_no_interval_in_the_refit(lasso):
    refit = lasso.model.fit_regularized(alpha=0.08, refit=True)
    assert refit.params["arm[T.b]"] == 0
    ratios = refit.contrast({"x": [0, 1], "arm": ["b", "a"]}, {"x": 0, "arm": "a"})
    assert ratios.lower.isna().tolist() == [True, False]
    assert np.isnan(refit.wald_test("arm").pvalue)
    assert refit.coefficient_curve("arm", [1]).se.isna().all()
    with pytest.warns(InferenceWarning, match="dropped a column of 'arm'"):
        refit.adjusted_survival("arm")
    refit.adjusted_survival({"x": [0, 1]}).compare([5])
    with pytest.warns(InferenceWarning, match=r"dropped a column of 'arm\[T.b\]'"):
        refit.conditional_survival({"x": [0, 0, 1], "arm": ["a", "b", "a"]}).compare([5])
    refit.conditional_survival({"x": [0, 1], "arm": "a"}).compare([5])


def test_a_pair_without_a_p_value_is_not_rejected_or_counted(data):
    with pytest.warns(SeparationWarning):
        results = cox(formula_with("arm"), data.assign(event=data.event * (data.arm != "c")))
    pairs = results.t_test_pairwise("arm", "bonferroni").result_frame
    assert_close(pairs["pvalue-bonferroni"], [results.pvalues.iloc[0], np.nan, np.nan])
    assert not pairs["reject-bonferroni"].iloc[1:].any()


def test_separation_by_a_column_without_a_penalty(data):
    model = cf.CoxPHModel.from_formula(formula_with("x + q"), data.assign(q=1 - data.event))
    with pytest.warns(SeparationWarning, match="'q' is unpenalised"):
        results = model.fit_regularized(alpha={"x": 0.01}, L1_wt=0)
    assert not results.converged
    assert results.bse.isna().tolist() == [False, True]
    with pytest.warns(SeparationWarning, match="'q' is unpenalised"):
        model.regularization_path(unpenalized=["q"], alphas=[0.1])
    assert model.fit_regularized(alpha=0.01, L1_wt=0).converged


@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize("more", ["", " + strata(z)", " + frailty(id, variance=0.1)"])
def test_separation_by_an_absorbed_level(first, more):
    data = random_frame(n=150, tied=False)
    data["time"] *= np.where(data.g == first, 1e-6, 1)  # all leave before the others' first event
    with pytest.warns(SeparationWarning, match=r"in absorb\(g\), the effect of"):
        results = cox(formula_with(f"x + absorb(g){more}"), data)
    effects = pickle.loads(pickle.dumps(results)).fixed_effects().estimate
    assert np.where(np.isinf(effects), effects, 0).tolist() == (
        [0, -np.inf, -np.inf] if first == 0 else [0, 0, np.inf]
    )
    assert not results.converged
    assert "The data separate" in results.summary().as_text()


def test_large_finite_absorbed_effects_are_no_separation(data):
    shifted = data.assign(x=data.x + 40 * data.g)
    results = cox(formula_with("x + absorb(g)"), shifted)
    assert results.converged
    assert 15 < results.fixed_effects().estimate.abs().max() < np.inf


def test_separation_by_two_absorbed_terms_in_discrete_time():
    data = random_frame(n=400).assign(time=1, a=lambda rows: rows.index % 2)
    data.loc[0, ["a", "z"]] = 0
    data["event"] = np.where(data.a != data.z, data.z, data.event)  # two cells are certain
    with pytest.warns(SeparationWarning, match="in absorb"):
        results = fit(Periods, "x + absorb(a) + absorb(z)", data, link="logit")
    assert results.fixed_effects().estimate.tolist() == [0, -np.inf, 0, np.inf]


NOT_NESTED = [
    (cf.CoxPHModel, "x + absorb(site)", "x + absorb(g)", "terms"),
    (cf.CoxPHModel, "x + z + age", "z + tvc(z, t)", "terms"),
    (cf.CoxPHModel, "x + z + tvc(z, log(t))", "z + tvc(z, t)", "terms"),
    (cf.CoxPHModel, "x + z + frailty(g)", "z + (1 | g)", "frailty"),
    (cf.CoxPHModel, "x + z + frailty(g, variance=1)", "z + frailty(g, variance=2)", "frailty"),
    (PH, "x + z + frailty(g)", "z + frailty(arm)", "frailty"),
    (cf.AFTModel, "x + strata(g)", "x + strata(z)", "strata"),
    (cf.AFTModel, "0 + x + z + age", "x", "terms"),
    (Periods, "x + z + absorb(g)", "x + absorb(arm)", "terms"),
]
NESTED = [
    (cf.CoxPHModel, "x + absorb(g:z)", "x + absorb(g)"),
    (cf.CoxPHModel, "x + absorb(g) + absorb(arm)", "x + C(g) + I(arm == 'a')"),
    (cf.CoxPHModel, "x + C(g)", "absorb(g)"),
    (cf.CoxPHModel, "x + C(z) + tvc(z, ns(t, 2))", "z + tvc(z, 2 * t)"),
    (cf.CoxPHModel, "x + C(z):strata(g)", "z + strata(g)"),
    (cf.CoxPHModel, "x + z + frailty(g)", "z + frailty(g, variance=2)"),
    (cf.AFTModel, "x + strata(g, z)", "x + strata(z)"),
    (Periods, "x + strata(z)", "x + z"),
]


@pytest.mark.parametrize(("model", "full", "restricted", "part"), NOT_NESTED)
def test_models_that_are_not_nested(model, full, restricted, part, data):
    fits = [fit(model, right, data.assign(site=data.id // 20)) for right in (full, restricted)]
    with pytest.warns(InferenceWarning, match=f"not nested.*see its {part}"):
        fits[0].compare_lr_test(fits[1])
    for results in fits:
        results.remove_data()
    with pytest.warns(InferenceWarning, match="not nested"):
        fits[0].compare_lr_test(fits[1])


@pytest.mark.parametrize(("model", "full", "restricted"), NESTED)
def test_models_that_are_nested(model, full, restricted, data):
    statistic, _, df = fit(model, full, data).compare_lr_test(fit(model, restricted, data))
    assert statistic > 0 and df > 0


@pytest.mark.parametrize(
    ("full", "restricted", "is_nested"),
    [
        (None, "log(t)", True),
        ([3, 6, 9], [6], True),
        ("t + I(t**2)", "t", True),
        ([3, 6, 9], "log(t)", False),
        ([3, 6, 9], [5], False),
        ("t + I(t**2)", "log(t)", False),
    ],
)
def test_discrete_baselines_must_be_nested(full, restricted, is_nested, data):
    fits = [fit(Periods, "x + strata(z)", data, baseline=shape) for shape in (full, restricted)]
    if is_nested:
        assert fits[0].compare_lr_test(fits[1])[0] > 0
    else:
        with pytest.warns(InferenceWarning, match="see its baseline"):
            fits[0].compare_lr_test(fits[1])


def test_cures_and_shared_terms_must_be_nested(cure):
    data = cure.model.data.specification.frame.table.to_frame()
    with pytest.warns(InferenceWarning, match="see its cure"):
        fit(PH, "x + age", data, cure="~ x").compare_lr_test(cure)

    def causes(right, shared):
        formula = f"Surv(time, cause) ~ {right}"
        return cf.CompetingRisksModel.from_formula(formula, competing(), shared=shared).fit()

    assert causes("x + z", None).compare_lr_test(causes("x + z", "x"))[2] == 2
    with pytest.warns(InferenceWarning, match="see its shared terms"):
        causes("x + z + age", "x").compare_lr_test(causes("x", None))


@pytest.mark.parametrize("strata", ["strata(g, z)", "strata(g) + strata(z)"])
def test_a_contrast_with_some_of_the_strata(strata, data):
    results = cox(formula_with(f"x + {strata}"), data)
    with pytest.raises(ValueError, match="same stratum"):
        results.contrast({"x": 1, "g": 1}, {"x": 0, "g": 0})
    holed = data[:3].assign(g=[0, np.nan, 1])
    ratios = results.contrast(holed.assign(x=1), holed.assign(x=0)).estimate
    assert_close(ratios, [np.exp(results.params["x"])] * 3)


@pytest.mark.parametrize(("term", "part"), [("offset(off)", "offset"), ("strata(g)", "strata")])
def test_a_term_that_differs_between_hazard_and_time(term, part, data):
    with pytest.warns(InferenceWarning, match=f"see its {part}"):
        fit(PH, f"x + z + {term}", data).compare_lr_test(fit(cf.AFTModel, f"x + {term}", data))
    assert fit(PH, "x + z", data).compare_lr_test(fit(cf.AFTModel, "x", data))[2] == 1


@pytest.mark.parametrize(
    ("full", "restricted"), [("x*z + age", "z*x"), ("x + C(g)", "g"), ("x + C(g)", "absorb(g)")]
)
def test_nested_terms_are_known_by_their_variables_without_the_rows(full, restricted, data):
    fits = [cox(formula_with(right), data) for right in (full, restricted)]
    expected = fits[0].compare_lr_test(fits[1])
    fits[0].remove_data()
    assert fits[0].compare_lr_test(fits[1]) == expected


@pytest.mark.parametrize("step", [50, 100])
def test_large_finite_absorbed_effects_in_discrete_time(step, data):
    shifted = data.assign(x=data.x + step * data.id.mod(6), g=data.id % 6)
    results = fit(Periods, "x + absorb(g)", shifted)
    assert results.converged
    assert_close(results.params["x"], fit(Periods, "x + C(g)", shifted).params["x"], 1e-6)
