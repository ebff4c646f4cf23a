"""Terms are matched by their variables, and not by their text."""

import pickle

import numpy as np
import pytest
from reference.data import competing
from support import assert_close, cox, formula_with

import coxformula as cf
from coxformula.exceptions import InferenceWarning


@pytest.mark.parametrize(
    ("plain", "respelt", "names"),
    [
        ("z + tvc(z, t > 4)", "C(z) + tvc(z, t > 4)", ["z", "C(z)"]),
        ("z + tvc(z, t > 4)", "z + tvc(C(z), t > 4)", ["z", "factor(z)"]),
        ("x + tvc(x, log(t))", "x + tvc(I(2 * x + 1), log(t))", ["x"]),
        ("x*z + tvc(x, log(t)):z", "z*x + tvc(x, log(t)):z", ["x:z", "z:x"]),
        ("x*C(z) + tvc(x, t)*C(z)", "x*C(z) + tvc(x, t):C(z)", ["x"]),
        ("x*C(z) + tvc(x, t)*C(z)", "x*C(z) + tvc(x, t):C(z)", ["x:z"]),
        ("arm + tvc(arm, log(t))", "arm + tvc(C(arm, Sum), log(t))", ["arm", "C(arm)"]),
    ],
)
def test_a_coefficient_curve_adds_all_the_terms_of_its_variable(plain, respelt, names, frame):
    expected = cox(formula_with(plain), frame).coefficient_curve(names[0], [2, 9])
    results = cox(formula_with(respelt), frame)
    results.remove_data()
    for name in names:
        found = pickle.loads(pickle.dumps(results)).coefficient_curve(name, [2, 9])
        assert_close(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-7)


def test_a_trend_in_a_number_adds_to_each_of_its_levels(frame):
    results = cox(formula_with("C(g) + tvc(g, t)"), frame)
    first, second, trend = results.params
    assert_close(
        results.coefficient_curve("g", [3]).estimate, [first + 3 * trend, second + 6 * trend]
    )


def test_another_function_of_the_variable_is_an_effect_of_its_own(frame):
    results = cox(formula_with("age + tvc(log(age), t)"), frame)
    with pytest.warns(InferenceWarning, match=r"leaves out 'log\(age\)'"):
        assert_close(results.coefficient_curve("age", [3]).estimate, results.params.iloc[0])
    with pytest.warns(InferenceWarning, match="leaves out 'age'"):
        assert_close(
            results.coefficient_curve("log(age)", [3]).estimate, 3 * results.params.iloc[1]
        )


@pytest.mark.parametrize(("own", "respelt"), [("C(g)", "g"), ("x:C(g)", "g : x")])
def test_each_argument_that_names_a_term(own, respelt, frame):
    formula = formula_with("x * C(g)")
    model = cf.CoxPHModel.from_formula(formula, frame)
    results = model.fit()

    def numbers(name):
        causes = cf.CompetingRisksModel.from_formula(
            "Surv(time, cause) ~ x * C(g)", competing(), shared=name
        )
        return [
            results.hypothesis_tests(name).statistic.tolist(),
            cf.CoxPHModel.from_formula(formula, frame, drop_cols=[name]).exog_names,
            model.fit_regularized(alpha={name: 0.1}).params.tolist(),
            causes.exog_names,
            cf.summary_col([results], keep=[name]).as_text(),
        ]

    np.testing.assert_equal(numbers(respelt), numbers(own))


def test_one_variable_under_two_names(frame):
    data = frame.assign(treated=frame.z.map({0: "no", 1: "yes"}))
    expected = cox(formula_with("z + tvc(z, log(t))"), data).coefficient_curve("z", [1, 5])
    results = cox(formula_with("treated + tvc(z, log(t))"), data)
    assert_close(results.coefficient_curve("treated", [1, 5]), expected)
    with pytest.raises(ValueError, match=r"linear function of 'treated\[T.yes\]'"):
        results.coefficient_curve("z")
