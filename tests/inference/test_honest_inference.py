"""Inference that must not look better than it is."""

import numpy as np
import pandas as pd
import pytest
from estimators import every_model
from support import assert_close, cox, formula_with, random_frame

from coxformula import CoxPHModel, summary_col
from coxformula.exceptions import InferenceWarning, RedundantColumnWarning, SeparationWarning


@every_model
@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_an_infinite_coefficient_has_no_error_in_any_table(kind, cov_type):
    data = random_frame(n=200)
    data.loc[data.arm == "c", "event"] = 0
    formula = formula_with("arm + x + cluster(id)")
    with pytest.warns(SeparationWarning):
        results = kind.from_formula(formula, data).fit(cov_type=cov_type)
    table, others = results.summary_frame(), ["arm[T.b]", "x"]
    assert table.loc["arm[T.c]"].drop("estimate").isna().all()
    without = kind.from_formula(formula, data[data.arm != "c"]).fit(cov_type=cov_type)
    assert_close(table.loc[others], without.summary_frame().loc[others], rtol=1e-5)
    assert np.isnan([results.wald_test("arm").pvalue, results.wald_test().pvalue]).all()
    assert_close(results.wald_test("x").statistic, without.wald_test("x").statistic, rtol=1e-5)
    assert np.isnan(results.t_test("arm").pvalue).tolist() == [False, True]
    assert results.t_test_pairwise("arm").result_frame["P>|z|"].isna().tolist() == [0, 1, 1]
    assert "*" not in summary_col([results], stars=True).tables[0].loc["arm[T.c]"].item()
    band = results.conditional_survival({"arm": "c", "x": 0}).summary_frame(5)
    assert not band["lower"].item() > 0.01


@every_model
def test_a_reference_level_with_no_event_is_named(kind):
    data = random_frame(n=400).assign(site=lambda d: d.index % 8)
    data.loc[data.site == 0, "event"] = 0
    with pytest.warns(SeparationWarning, match="reference level 0 has no event") as caught:
        results = kind.from_formula(formula_with("C(site) + cluster(id)"), data).fit()
    assert len(str(caught[0].message)) < 300
    assert results.bse.filter(like="site").isna().all()
    without = kind.from_formula(formula_with("C(site) + cluster(id)"), data[data.site > 0]).fit()
    contrast = results.t_test("C(site)[T.2] - C(site)[T.1]")
    assert_close(contrast.sd, without.bse["C(site)[T.2]"], rtol=1e-3)


@every_model
def test_few_clusters(frame, kind):
    model = kind.from_formula(formula_with("x"), frame)
    for n_clusters in (2, 10, 19):
        with pytest.warns(InferenceWarning, match=f"{n_clusters} clusters"):
            model.fit(groups=frame.index % n_clusters)
    model.fit(groups=frame.index % 20)


@every_model
@pytest.mark.parametrize("terms", [("C(stage)", "late"), ("ns(age, 3)", "age")])
@pytest.mark.parametrize("step", [1, -1])
def test_a_term_is_tested_against_the_fit_without_it(larynx, kind, terms, step):
    def fit(*terms):
        data = larynx.assign(late=larynx.stage == 4)
        return kind.from_formula(f"Surv(time, delta) ~ diagyr + {' + '.join(terms)}", data).fit()

    with pytest.warns(RedundantColumnWarning):
        results = fit(*terms[::step])
    table, (statistic, _, df) = results.term_tests(), results.compare_lr_test(fit(terms[1]))
    assert table.loc[list(terms), "df"].tolist() == [df, 0] == [2, 0]
    assert_close([table.lr[terms[0]], results.lr_test(terms[0]).statistic], [statistic] * 2)
    assert_close(results.wald_test_terms().table.statistic[terms[0]], table.wald[terms[0]])


def test_a_main_effect_within_an_interaction_is_marked(frame):
    notes = cox(formula_with("arm * x + z"), frame).term_tests()["note"]
    assert notes.to_dict() == {
        "arm": "only at x = 0",
        "x": "only at arm = 'a'",
        "arm:x": "",
        "z": "",
    }
    assert "note" not in cox(formula_with("arm + x"), frame).term_tests()


@every_model
@pytest.mark.parametrize("first", ["arm", "relevel(arm, 'c')"])
def test_an_empty_cell_has_no_prediction(frame, kind, first):
    with pytest.warns(RedundantColumnWarning):
        data = frame[(frame.arm != "c") | (frame.z == 0)]
        results = kind.from_formula(formula_with(f"{first} * C(z)"), data).fit()
    cells = pd.DataFrame({"arm": ["c", "c", "b"], "z": [1, 0, 1]})
    for which, times in (("linear", None), ("survival", 3)):
        with pytest.warns(InferenceWarning, match="NaN for row 0: .*empty cell"):
            assert results.predict(cells, which, times).isna().tolist() == [True, False, False]
    assert_close(results.predict(data), results.predict())


def test_a_value_that_its_stratum_never_had_has_no_prediction(frame):
    with pytest.warns(RedundantColumnWarning):
        results = cox(formula_with("x + size", strata=True), frame.assign(size=frame.g * 10))
    with pytest.warns(InferenceWarning):
        found = results.predict({"x": 0, "g": 1, "size": [10, 20]}, "survival", 3)
    assert found.isna().tolist() == [False, True]


@pytest.mark.parametrize("method", ["newton", "lbfgs", "minimize", "basinhopping"])
@pytest.mark.parametrize(
    "option",
    [
        {"bounds": [(0, 5)]},
        {"constraints": ()},
        {"use_t": True},
        {"skip_hessian": True},
        {"gtoll": 1},
    ],
    ids=lambda option: next(iter(option)),
)
def test_an_option_without_effect_is_refused(frame, method, option):
    with pytest.raises(TypeError, match=next(iter(option))):
        CoxPHModel.from_formula(formula_with("x"), frame).fit(method=method, **option)
