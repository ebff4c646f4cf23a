"""Subset tests and profile limits, against refits and their definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_close, cox, formula_with

from coxformula import AFTModel, CoxPHModel, ParametricPHModel
from coxformula.exceptions import InferenceWarning, SeparationWarning

FITS = {
    "breslow": (CoxPHModel, {}),
    "efron": (CoxPHModel, {"ties": "efron", "weights": "k"}),
    "exact": (CoxPHModel, {"ties": "exact"}),
    "lognormal": (AFTModel, {"dist": "lognormal"}),
    "gompertz": (ParametricPHModel, {"dist": "gompertz", "weights": "k"}),
}


@pytest.fixture(params=FITS)
def fit(request, frame):
    kind, options = FITS[request.param]

    def fit(right, **fitting):
        formula = formula_with(right, strata=True, entry=True)
        return kind.from_formula(formula, frame, **options).fit(**fitting)

    return fit


def point_under(full, restricted, **values):
    point = restricted.params.reindex(full.params.index, fill_value=0.0)
    for name, value in values.items():
        point[name] = value
    return point


def check_three_tests(full, hypothesis, point, matrix, values):
    model, table = full.model, full.hypothesis_tests(hypothesis)
    gap, score = matrix @ full.params - values, model.score(point)
    expected = [
        2 * (full.llf - model.loglike(point)),
        gap @ np.linalg.solve(matrix @ full.cov_params() @ matrix.T, gap),
        score @ np.linalg.solve(model.information(point), score),
    ]
    assert_close(table["statistic"], expected, rtol=1e-7)
    assert_close(table["pvalue"], stats.chi2.sf(expected, len(matrix)), rtol=1e-6)
    for name, row in table.iterrows():
        test = getattr(full, f"{name}_test")(hypothesis)
        assert np.isscalar(test.statistic) and np.isscalar(test.pvalue)
        assert_close([test.statistic, test.df, test.pvalue], row)


def rows_for(results, *names):
    return np.array([results.params.index == name for name in names], dtype=float)


def test_a_term_is_zero(fit):
    full, names = fit("arm + x + z"), ["arm[T.b]", "arm[T.c]"]
    point, matrix = point_under(full, fit("x + z")), rows_for(full, *names)
    for spelling in ("arm", names, ", ".join(names), matrix, (matrix, [0, 0]), ["arm", names[0]]):
        check_three_tests(full, spelling, point, matrix, 0)
    by_term = full.term_tests().loc["arm"]
    assert_close(by_term[["lr", "wald", "score"]], full.hypothesis_tests("arm")["statistic"])
    pvalues = by_term[["lr_pvalue", "wald_pvalue", "score_pvalue"]]
    assert_close(pvalues, stats.chi2.sf(by_term[["lr", "wald", "score"]].astype(float), 2))
    assert_close(full.compare_lr_test(fit("x + z")), by_term[["lr", "lr_pvalue", "df"]])


def test_all_covariates_are_zero(fit):
    full = fit("x + z")
    check_three_tests(full, None, point_under(full, fit("1")), rows_for(full, "x", "z"), 0)


def test_a_given_value(fit):
    full = fit("x + z")
    point = point_under(full, fit("z + offset(0.2 * x)"), x=0.2)
    check_three_tests(full, "x = 0.2", point, rows_for(full, "x"), 0.2)


def test_two_coefficients_are_equal(fit):
    full, restricted = fit("x + z"), fit("I(x + z)")
    common = restricted.params["I(x + z)"]
    point = point_under(full, restricted, x=common, z=common)
    check_three_tests(full, "x = z", point, rows_for(full, "x") - rows_for(full, "z"), 0)


@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_profile_limits_meet_their_definition(fit, alpha):
    full = fit("x + z")
    lower, upper = full.conf_int(alpha, method="profile").loc["x"]
    assert lower < full.params["x"] < upper
    for limit in (lower, upper):
        profile = fit(f"z + offset({limit!r} * x)").llf
        assert_close(2 * (full.llf - profile), stats.chi2.isf(alpha, 1), rtol=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_profile_limit_is_infinite_where_the_data_separate(frame, sign):
    frame["tie_discount"] = sign * ((frame.event == 0) & (frame.age > 50))
    with pytest.warns(SeparationWarning):
        results = cox(formula_with("x + tie_discount"), frame)
    infinite, finite = results.conf_int(method="profile").loc["tie_discount"].tolist()[::sign]
    assert infinite == -sign * np.inf
    profile = cox(formula_with(f"x + offset({finite!r} * tie_discount)"), frame).llf
    assert_close(2 * (results.llf - profile), stats.chi2.isf(0.05, 1), rtol=1e-6)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("agee", "Did you mean 'age'"),
        ("x = 1, x = 2", "contradict"),
        ([[1, 0, 0]], "R needs a column for each of the 2"),
        ([[0, 0]], "constrains no coefficient"),
        ("x * age = 0", "no term, coefficient or linear constraint"),
    ],
)
def test_bad_hypotheses(frame, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        cox(formula_with("x + age"), frame).hypothesis_tests(hypothesis)


def test_a_labelled_constraint_is_read_by_name(frame):
    results = cox(formula_with("x + z"), frame)
    for matrix in (pd.Series({"z": 1, "x": 0}), pd.DataFrame({"z": [1]})):
        assert_close(results.t_test(matrix).effect, results.params["z"])
        assert results.lr_test(matrix) == results.lr_test("z")
    with pytest.raises(ValueError, match="'y' is no coefficient"):
        results.lr_test(pd.Series({"y": 1, "x": 0}))


def test_names_with_commas_and_brackets(frame):
    results = cox(formula_with("C(arm, Treatment('b')) + ns(age, 2) + x"), frame)
    assert results.lr_test("C(arm, Treatment('b')), ns(age, 2)").df == 4
    assert results.lr_test("ns(age,2), x").df == 3


def test_compare_lr_test_refuses_what_is_not_comparable(frame):
    full = cox(formula_with(), frame)
    others = {
        "different rows": cox(formula_with("x"), frame.iloc[1:]),
        "different rows or strata": cox(formula_with("x", strata=True), frame),
        "ties differently": cox(formula_with("x"), frame, ties="efron"),
        "on the larger model": cox(formula_with("x + z + age"), frame),
        "another Cox fit": AFTModel.from_formula(formula_with("1"), frame).fit(),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            full.compare_lr_test(other)
    for other in (cox(formula_with("age"), frame), cox(formula_with("x", offset=True), frame)):
        with pytest.warns(InferenceWarning, match="not nested"):
            full.compare_lr_test(other)
        other.remove_data()
        with pytest.warns(InferenceWarning, match="not nested"):
            full.compare_lr_test(other)
    assert full.compare_lr_test(cox(formula_with("x + offset(0.3 * z + 0.1)"), frame))[2] == 1
