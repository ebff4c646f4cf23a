"""Code within a formula: missing values, categories, and what depends on other rows."""

import numpy as np
import pandas as pd
import pytest
from estimators import every_estimator
from support import assert_close, cox, formula_with

from coxformula import CoxPHModel
from coxformula.exceptions import DataError, DataWarning, FormulaError


@pytest.fixture
def blanks(frame):
    """The time of death and the cause are blank for the living."""
    died = frame.event == 1
    odd = frame.age % 2
    return frame.assign(death=frame.time.where(died), odd=odd, cause=odd.where(died))


@every_estimator
@pytest.mark.parametrize(
    "left",
    [
        "Surv(ifelse(event == 1, death, time), event & odd)",
        "Surv(np.where(event == 1, death, time), event == 1 & cause == 1)",
        "Surv(np.fmin(death, time), !(event == 0 | cause %in% c(0)))",
        "Surv(time, ifelse(is.na(cause), FALSE, cause > 0))",
    ],
)
def test_a_missing_value_that_does_not_decide_the_result_keeps_its_row(blanks, run, left):
    assert_close(run(blanks, left), run(blanks, "Surv(time, event * odd)"))


@every_estimator
@pytest.mark.parametrize(
    "event", ["cause == 1 & age > 0", "ifelse(cause == 1, 1, 0)", "cause.isin([1]) & age > 0"]
)
def test_a_missing_value_that_decides_the_result_drops_its_row(blanks, run, event):
    with pytest.warns(DataWarning, match="is computed from a blank"):
        assert_close(run(blanks, f"Surv(time, {event})"), run(blanks.dropna(), "Surv(time, odd)"))


@every_estimator
def test_losing_every_censored_row_warns(blanks, run):
    with pytest.warns(DataWarning, match="No row in use is censored.*'death'"):
        run(blanks, "Surv(death, event)")


@pytest.mark.parametrize("term", ["I(stage > 'low')", "stage.cat.codes"])
def test_new_data_get_the_fitted_order_of_the_categories(frame, term):
    stages = ["low", "mid", "high"]
    frame["stage"] = pd.Categorical.from_codes(frame.g, stages, ordered=True)
    results = cox(formula_with(term), frame)
    expected = results.predict().groupby(frame.g).first()
    for new in (stages, pd.Categorical(stages)):
        assert_close(results.predict({"stage": new}), expected)
    with pytest.raises(DataError, match="'stage' has the value 'top'"):
        results.predict({"stage": "top"})


@pytest.mark.parametrize("term", ["x.rank()", "arm.astype('category').cat.codes", "upper_half(x)"])
def test_a_term_that_depends_on_other_rows_refuses_new_data(frame, term):
    def upper_half(values):
        return values > values.median()

    for seed in range(10):
        results = cox(formula_with(term), frame.sample(frac=1, random_state=seed))
        with pytest.raises(FormulaError, match="depends on other rows"):
            results.predict(frame[:3])


def test_single_precision_levels_read_as_typed(frame):
    results = cox(formula_with("C(dose)"), frame.assign(dose=np.float32(frame.z / 10)))
    assert results.params.index.tolist() == ["C(dose)[T.0.1]"]
    assert_close(results.predict({"dose": 0.1}), results.params)


def test_a_rounded_zero_has_no_sign(frame):
    results = cox(formula_with("C(dose)"), frame.assign(dose=np.round(frame.z - 1.2)))
    assert results.params.index.tolist() == ["C(dose)[T.0.0]"]
    assert_close(results.predict({"dose": [0.0, -0.0]}), [results.params.iloc[0]] * 2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("time + event ~ x", r"Write Surv\(time\)"),
        ("Surv(df$time) ~ x", "without its frame"),
        ("Surv(time) ~ factor(z, labels = c('a', 'b'))", "needs the levels too"),
        ("Surv(time) ~ factor(k, ordered = TRUE)", r"C\(x, Poly\)"),
        ("Surv(time) ~ pmax(x, 0, na.rm = TRUE)", "np.fmax"),
    ],
)
def test_r_spellings_that_are_refused_name_the_remedy(frame, formula, message):
    with pytest.raises(FormulaError, match=message):
        CoxPHModel.from_formula(formula, frame)


def test_slips_that_would_give_a_plausible_number(frame):
    with pytest.warns(DataWarning, match="'event' holds only 0 and 1"):
        CoxPHModel.from_formula("event ~ x", frame)
    with pytest.raises(DataError, match="Make it a Boolean mask"):
        cox(formula_with("x"), frame, subset=frame.z)
    with pytest.raises(DataError, match="'age' holds durations"):
        cox(formula_with("age"), frame).predict({"age": pd.to_timedelta([22_000], "D")})
    for twin in ("caf\u00e9.", "cafe\u0301"):
        with pytest.warns(DataWarning, match="differ only in"):
            cox(formula_with("place"), frame.assign(place=np.where(frame.z, "caf\u00e9", twin)))


def test_gaps_filled_within_the_formula_keep_their_rows(frame):
    frame.loc[[5, 40], "x"] = np.nan
    for filled in ("x.ffill()", "x.fillna(0)", "x.interpolate('linear')"):
        expected = cox(formula_with("x"), frame.assign(x=frame.eval(filled)))
        assert_close(cox(formula_with(filled), frame).params, expected.params)
