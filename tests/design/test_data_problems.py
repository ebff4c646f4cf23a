"""Data that go on with one warning, or are refused at once with the remedy."""

import io

import numpy as np
import pandas as pd
import pytest
from estimators import ESTIMATORS, REGRESSIONS, every_estimator, every_model, every_regression
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import assert_close, cox, formula_with

from coxformula import AFTModel, CoxPHModel, ParametricPHModel, logrank_test
from coxformula.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
    RedundantColumnWarning,
    SeparationWarning,
)


def with_one_warning(category, message, call):
    with pytest.warns(category, match=message) as caught:
        result = call()
    assert len(caught) == 1
    assert "tests" in caught[0].filename  # the caller's line, not ours
    return result


def with_value(frame, name, value, row=17):
    column = frame[name].astype(object if isinstance(value, str) else float)
    return frame.assign(**{name: column.where(frame.index != row, value)})


@every_estimator
def test_events_coded_1_and_2(frame, run):
    data = frame.assign(event=frame.event + 1)
    assert_close(with_one_warning(DataWarning, "event == 2", lambda: run(data)), run(frame))


@every_estimator
def test_start_equal_to_stop(frame, run):
    data = frame.assign(entry=frame.entry.where(frame.index > 1, frame.time))
    assert_close(with_one_warning(DataWarning, "Dropped 2 rows", lambda: run(data)), run(frame[2:]))


@every_estimator
def test_a_few_numbers_as_text_are_a_factor(frame, run):
    data = frame.assign(arm=frame.arm.map({"a": ".", "b": "1", "c": "2"}))
    found = with_one_warning(
        DataWarning, r"pd.to_numeric.*C\(arm\)", lambda: run(data, right="arm")
    )
    assert_close(found, run(frame, right="arm"))


@every_estimator
@pytest.mark.parametrize("name", ["arm", "g"])
def test_levels_that_differ_in_case_or_spaces(frame, run, name):
    spelled = dict(zip(sorted(frame[name].unique()), ["Male", "female", "male "]))
    data = frame.assign(**{name: frame[name].map(spelled)})
    assert_close(with_one_warning(DataWarning, "'Male', 'male '", lambda: run(data)), run(frame))


@every_model
@pytest.mark.parametrize(
    ("right", "kept", "omitted"),
    [
        ("x + I(2 * x + 1)", "x", "I(2 * x + 1)"),
        ("x + z + I(1 - z)", "x + z", "I(1 - z)"),
        ("x + I(0 * x + 0.1)", "x", "I(0 * x + 0.1)"),
        ("arm * cell", "arm + cell + I((arm == 'b') * cell)", "arm[T.c]:cell"),
    ],
)
def test_redundant_columns(frame, kind, right, kept, omitted):
    frame["cell"] = frame.z * (frame.arm != "c")
    model = kind.from_formula(formula_with(right), frame)
    results = with_one_warning(RedundantColumnWarning, "Omitted as redundant", model.fit)
    expected = kind.from_formula(formula_with(kept), frame).fit()
    assert results.omitted == [omitted]
    assert f"Omitted as redundant: '{omitted}'" in results.summary().as_text()
    assert_close(results.hypothesis_tests(), expected.hypothesis_tests())
    assert_close(results.predict(frame, "survival", 3), expected.predict(frame, "survival", 3))
    assert_close(results.aic, expected.aic)


def test_a_column_that_is_constant_within_strata(frame):
    model = CoxPHModel.from_formula(formula_with("g + x", strata=True), frame)
    assert with_one_warning(RedundantColumnWarning, "'g'", model.fit).df_model == 1


@every_model
def test_a_level_with_no_event(frame, kind):
    frame.loc[frame.arm == "c", "event"] = 0
    model = kind.from_formula(formula_with("arm + x"), frame)
    sign = r"\+" if kind is AFTModel else "-"
    results = with_one_warning(SeparationWarning, rf"\('arm\[T.c\]' to {sign}inf\)", model.fit)
    without = kind.from_formula(formula_with("arm + x"), frame[frame.arm != "c"]).fit()
    assert not results.converged
    assert "The data separate" in results.summary().as_text()
    assert_close(results.lr_test("x").statistic, without.lr_test("x").statistic, rtol=1e-6)


@pytest.mark.parametrize("ties", ["breslow", "efron", "exact"])
@pytest.mark.parametrize("n", [10, 300])
def test_a_covariate_that_orders_the_times(ties, n):
    model = CoxPHModel(np.arange(n), -np.arange(n), ties=ties)
    results = with_one_warning(SeparationWarning, r"'x1' to \+inf", model.fit)
    assert_close(results.llr, 2 * np.log(np.arange(1, n + 1)).sum(), rtol=1e-6)


@every_model
def test_no_convergence(frame, kind):
    model = kind.from_formula(formula_with(), frame)
    start = model.fit().params + 0.1
    results = with_one_warning(
        ConvergenceWarning, "did not converge", lambda: model.fit(start, maxiter=1)
    )
    assert not results.converged
    assert "did not converge" in results.summary().as_text()


@every_estimator
@pytest.mark.parametrize(
    ("change", "left", "message"),
    [
        ({"event": lambda d: d.g}, None, r"values 0, 1, 2\..*event == 2"),
        ({"event": lambda d: np.where(d.event, "dead", "alive")}, None, "event == 'dead'"),
        ({"event": lambda d: d.event.astype(str)}, None, "is text.*event == 1"),
        ({}, "Surv(event, time)", "order of the arguments"),
        ({}, "Surv(event == 1, time)", "order of the arguments"),
        ({}, "Surv(time, entry, event)", "'time' is after the stop 'entry' in rows 0, 1"),
        ({"time": pd.Timestamp("2020-01-01")}, "Surv(time, event)", "'time' holds dates.*Subtract"),
        ({"time": lambda d: d.time.where(d.index != 3, -9)}, "Surv(time)", r"\(-9\) in row 3"),
        ({"time": np.nan}, None, r"No rows are left.*'time' \(80\)"),
        ({}, "Surv(tme, event)", "no column 'tme'. Did you mean 'time'"),
    ],
)
def test_bad_outcomes(frame, run, change, left, message):
    with pytest.raises(DataError, match=message):
        run(frame.assign(**change), *[left] * bool(left))


def roles_of(names):
    shared = ("entry", "time", "k", "g")
    return [(e, name) for e in ESTIMATORS for name in names if name in shared or e in REGRESSIONS]


@pytest.mark.parametrize(("estimator", "name"), roles_of(["entry", "time", "k", "off", "x"]))
@pytest.mark.parametrize("mark", [".", "1,5", "12 "])
def test_numbers_with_a_stray_mark(frame, estimator, name, mark):
    with pytest.raises(DataError, match=rf"'{name}' is text, but 79 of its 80.*'{mark}' \(row 17"):
        ESTIMATORS[estimator](with_value(frame, name, mark), weights="k")


@pytest.mark.parametrize(
    ("estimator", "name"), roles_of(["entry", "time", "k", "g", "off", "x", "id"])
)
def test_infinite_values(frame, estimator, name):
    with pytest.raises(DataError, match=f"{name}.* is infinite in row 17"):
        ESTIMATORS[estimator](with_value(frame, name, np.inf), weights="k")


@every_estimator
def test_a_negative_weight(frame, run):
    with pytest.raises(DataError, match=r"'k' is negative \(-1\) in row 17"):
        run(with_value(frame, "k", -1), weights="k")


@every_estimator
def test_a_date_or_numeric_text_on_the_right(frame, run):
    with pytest.raises(DataError, match="'born' holds dates.*Subtract an origin"):
        run(frame.assign(born=pd.date_range("1950", periods=80)), right="born")
    with pytest.raises(DataError, match=r"Write C\(age\) if it is a category"):
        run(with_value(frame, "age", "."), right="age")


@every_regression
def test_no_events(frame, run):
    with pytest.raises(DataError, match=r"no events: 'event'.*missing in 'x'"):
        run(frame.assign(x=frame.x.where(frame.event == 0)))
    with pytest.raises(DataError, match="no events"):
        logrank_test(formula_with("z"), frame.assign(event=0))


@pytest.mark.parametrize(
    ("kind", "dist"), [(AFTModel, "lognormal"), (ParametricPHModel, "weibull")]
)
def test_time_zero_in_a_log_time_law(frame, kind, dist):
    frame.loc[5, ["time", "event"]] = [0, 1]
    with pytest.raises(DataError, match="'time' is 0 at an event in row 5.*small positive time"):
        kind.from_formula(formula_with(), frame, dist=dist)
    frame.loc[5, "event"] = 0
    fits = [kind.from_formula(formula_with(), d, dist=dist).fit() for d in (frame, frame.drop(5))]
    assert_close(fits[0].params, fits[1].params)


@every_model
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arm": "d"}, "'arm' has the value 'd'"),
        ({"g": 9}, r"'strata\(g\)' has the value 9"),
        ({"age": 130}, r"bs\(age, 4\).*130 lies outside"),
        ({"age": "old"}, "'age' is text"),
    ],
)
def test_new_data_that_the_fit_cannot_code(frame, kind, change, message):
    results = kind.from_formula(formula_with("arm + bs(age, 4)", strata=True), frame).fit()
    with pytest.raises(ValueError, match=message):
        results.conditional_survival(frame[:2].assign(**change))


@every_estimator
@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(strata(g))", r"strata\(\) may stand only as a term of its own"),
        ("log(offset(off))", r"offset\(\) may stand only"),
        ("C(cluster(id))", r"cluster\(\) may stand only"),
        ("x:offset(off)", "cannot be part of an interaction"),
        ("x * cluster(id)", "cannot be part of an interaction"),
        ("x z", "Join terms with"),
        ("log(x", "never closed"),
        ("lg(x)", "Unknown function 'lg'"),
        ("tt(x)", "tvc"),
        ("I(arm == 1)", "compares text with a number"),
        ("log(arm)", "Column 'arm' has the levels"),
    ],
)
def test_bad_formulas(frame, run, right, message):
    with pytest.raises(FormulaError, match=message):
        run(frame, right=right, roles=False)


def test_a_slope_for_each_stratum(frame):
    apart = [cox(formula_with("x"), rows).params["x"] for _, rows in frame.groupby("g")]
    assert_close(cox(formula_with("x:strata(g)"), frame).params, apart)


def test_a_series_in_another_order_is_ambiguous(frame):
    with pytest.raises(DataError, match="row labels in another order"):
        cox(formula_with(), frame, weights=frame.k[::-1])


def test_an_undefined_value_drops_its_row_with_a_warning(frame):
    model = with_one_warning(
        DataWarning,
        r"'log\(x\)' is undefined",
        lambda: CoxPHModel.from_formula(formula_with("log(x)"), frame),
    )
    assert model.nobs == (frame.x > 0).sum()


@pytest.mark.parametrize(
    ("writing", "edit", "message", "reading"),
    [
        ({"sep": ";"}, None, "pass the file's separator", {"sep": ";"}),
        ({"decimal": ","}, None, "decimal=','", {"decimal": ","}),
        ({"na_rep": "."}, None, r"the others are '\.' \(row 17\)", {"na_values": "."}),
        ({}, (",", ", "), r"df.columns.str.strip\(\)", {"skipinitialspace": True}),
        (
            {},
            ("time", "TIME"),
            "Did you mean 'TIME'",
            {"header": 0, "names": ["x", "time", "event"]},
        ),
    ],
)
def test_files_read_with_the_wrong_options(frame, writing, edit, message, reading):
    data = with_value(frame, "x", np.nan)[["x", "time", "event"]]
    text = data.to_csv(index=False, **writing).replace(*edit or ("", "")) + "\n\n"
    with pytest.raises(DataError, match=message):
        cox(formula_with("x"), pd.read_csv(io.StringIO(text)))
    mended = cox(formula_with("x"), pd.read_csv(io.StringIO(text), **reading))
    assert_close(mended.params, cox(formula_with("x"), data).params)
