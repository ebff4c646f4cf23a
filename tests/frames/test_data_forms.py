"""Data as users bring it, which must give the result of the clean frame."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from estimators import ESTIMATORS, REGRESSIONS, every_estimator, every_model, every_regression
from support import assert_close, cox, formula_with, random_frame

from coxformula import AFTModel, kaplan_meier
from coxformula.exceptions import DataError, DataWarning

WHOLE = ["entry", "time", "event", "z", "age", "g", "id", "k"]


@pytest.fixture
def frame():
    """Exact in single precision and in text. No test may leave it changed."""
    data = random_frame(n=120).drop(columns="w")
    data[["x", "off"]] = np.round(data[["x", "off"]] * 64) / 64
    before = data.copy()
    yield data
    pd.testing.assert_frame_equal(data, before)


def through(write, read, **options):
    def convert(data):
        file = io.BytesIO()
        getattr(data, write)(file, **options)
        return read(io.BytesIO(file.getvalue()))

    return convert


def needing(module, convert):
    return lambda data: convert(pytest.importorskip(module), data)


FORMS = {
    "nullable": lambda d: d.convert_dtypes().astype({"event": "boolean"}),
    "arrow-backed": needing("pyarrow", lambda _, d: d.convert_dtypes(dtype_backend="pyarrow")),
    "small": lambda d: d.astype(dict.fromkeys(WHOLE, "int8") | {"x": "float32", "off": "float32"}),
    "unsigned": lambda d: d.astype(dict.fromkeys(WHOLE, "uint8")),
    "object": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(**{c: d[c].map(Decimal) for c in [*WHOLE, "x", "off"]}),
    "boolean event": lambda d: d.assign(event=d.event == 1),
    "categories": lambda d: d.astype(dict.fromkeys(["arm", "g", "id"], "category")),
    "unused levels": lambda d: d.assign(
        arm=pd.Categorical(d.arm, ["_", "a", "b", "bb", "c"]), g=pd.Categorical(d.g, range(-1, 5))
    ),
    "text roles": lambda d: d.assign(g="site " + d.g.astype(str), id="no. " + d.id.astype(str)),
    "huge identifiers": lambda d: d.assign(g=d.g + 2**60, id=d.id + 2**60),
    "polars": needing("polars", lambda pl, d: pl.DataFrame(d.to_dict("list"))),
    "arrow table": needing("pyarrow", lambda pa, d: pa.Table.from_pandas(d)),
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "dict of lists": lambda d: d.to_dict("list"),
    "csv": through("to_csv", pd.read_csv),
    "stata": through("to_stata", pd.read_stata),
    "excel": through("to_excel", pd.read_excel),
    "parquet": needing("pyarrow", lambda _, d: through("to_parquet", pd.read_parquet)(d)),
    "duplicated index": lambda d: d.set_axis(d.index % 3),
    "gappy index": lambda d: d.set_axis(d.index[::-1] * 5),
    "text index": lambda d: d.set_axis([f"r{i}" for i in d.index]),
    "multi-level index": lambda d: d.set_index(["g", "arm"], drop=False),
    "empty rows": lambda d: d.reindex(range(-3, 125)),
    "unused column missing": lambda d: d.assign(unused=np.nan, other=[[1]] * len(d)),
    "durations": lambda d: d.assign(**{c: pd.to_timedelta(d[c], "D") for c in ("entry", "time")}),
    "dates": lambda d: d.assign(
        **{c: pd.Timestamp("2019-12-25") + pd.to_timedelta(d[c], "D") for c in ("entry", "time")}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_data(frame, form):
    data = FORMS[form](frame)
    for name, run in ESTIMATORS.items():
        right = {"right": "arm + x + I(age**2)"} if name in REGRESSIONS else {}
        assert_close(run(data, weights="k", **right), run(frame, weights="k", **right))


@pytest.mark.parametrize("form", ["durations", "dates"])
def test_the_summary_says_that_times_are_days(frame, form):
    data = FORMS[form](frame)
    assert "in days" in cox(formula_with(entry=True), data).summary().as_text()
    assert "in days" in repr(kaplan_meier(formula_with("1", entry=True), data))


@every_estimator
@pytest.mark.parametrize("blank", [np.nan, None, pd.NA, pd.NaT], ids=str)
def test_missing_values_in_every_role(frame, run, blank):
    used = ["entry", "time", "event", "arm", "g", "k"]
    used += ["x", "off", "id"] * (run in REGRESSIONS.values())
    data = frame.astype(object)
    for row, name in enumerate(used):
        data.loc[row, name] = blank
    expected = run(frame[len(used) :], weights="k")
    assert_close(run(data, weights="k"), expected)
    assert_close(run(data, weights=data.k.to_numpy()), expected)
    with pytest.raises(DataError, match="'time' in row 1;.*missing='drop'"):
        run(data, missing="raise")


@pytest.mark.parametrize("ties", ["breslow", "efron", "exact"])
@pytest.mark.parametrize("strata", [False, True])
@pytest.mark.parametrize("entry", [False, True])
@pytest.mark.parametrize("weights", [None, "k"])
def test_missing_values_with_options_in_combination(frame, ties, strata, entry, weights):
    data = frame.astype(dict.fromkeys(WHOLE, float))
    if ties == "exact":  # it takes only the weights 0 and 1
        data["k"] = (data.k > 1) * 1.0
    used = ["time", "event", "x"] + ["g"] * strata + ["entry"] * entry + ["k"] * bool(weights)
    for row, name in enumerate(["time", "event", "x", "g", "entry", "k"]):
        data.loc[row, name] = np.nan
    formula = formula_with("x + z", strata, entry)
    found, expected = (
        cox(formula, rows, ties=ties, weights=weights) for rows in (data, data.dropna(subset=used))
    )
    assert found.nobs == expected.nobs
    assert_close([found.params, found.bse], [expected.params, expected.bse])
    assert_close(found.baseline_hazard().cumhaz, expected.baseline_hazard().cumhaz)


@every_model
def test_missing_values_in_arrays_share_one_mask(frame, kind):
    data = frame.astype(dict.fromkeys(WHOLE, float))
    names = ["time", "x", "event", "entry", "g", "off", "k"]
    for row, name in enumerate(names):
        data.loc[row, name] = np.nan
    time, x, *side, weights = (data[name].to_numpy() for name in names)
    exog = x if kind.__name__ == "CoxPHModel" else np.column_stack([np.ones(120), x])
    results = kind(time, exog, *side, weights=weights).fit()
    expected = kind.from_formula(formula_with("x", True, True, True), frame[7:], weights="k").fit()
    assert isinstance(results.params, np.ndarray)
    assert_close(np.sort(results.params), np.sort(expected.params))
    assert "Dropped 7 rows for missing values" in results.summary().as_text()


@every_regression
@pytest.mark.parametrize(
    "term",
    ["center(x)", "standardize(x)", "bs(x, 4)", "cr(x, 3, constraints='center')", "I(x > 0)"],
)
def test_a_missing_value_under_a_transform_drops_its_row(frame, run, term):
    data = frame.assign(x=frame.x.where(frame.index > 1))
    assert_close(run(data, right=term), run(frame[2:], right=term))


@every_estimator
def test_a_missing_status_is_never_read_as_censored(frame, run):
    data = frame.assign(status=(frame.event + 1).where(frame.index > 4))
    with pytest.warns(DataWarning, match="'status == 2' is computed from a blank in 5 rows"):
        assert_close(run(data, "Surv(entry, time, status == 2)"), run(frame[5:]))


@every_estimator
def test_a_level_that_only_dropped_rows_have_gets_no_column(frame, run):
    data = frame.assign(time=frame.time.where(frame.arm != "a"), arm=pd.Categorical(frame.arm))
    assert_close(run(data), run(frame[frame.arm != "a"]))


@every_estimator
@pytest.mark.parametrize(
    "name", ["`my arm`", "`arm-2`", "`âge (ans)`", "ph.ecog", "C", "strata", "lambda", "Q('a b')"]
)
def test_odd_names(frame, run, name):
    data = frame.rename(columns={"arm": name.strip("`").removeprefix("Q('").removesuffix("')")})
    assert_close(run(data, right=name), run(frame, right="arm"))
    assert_close(run(data, right=f"C({name})"), run(frame, right="arm"))


def test_labels_stay_readable(frame):
    data = frame.rename(columns={"x": "ph.karno", "age": "âge (ans)", "arm": "my arm"})
    names = cox(formula_with("`my arm` + ph.karno + log(`âge (ans)`)"), data).params.index
    assert names.tolist() == ["my arm[T.b]", "my arm[T.c]", "ph.karno", "log(âge (ans))"]


@every_regression
@pytest.mark.parametrize(
    ("r", "python"),
    [
        ("factor(k) + as.factor(z)", "C(k) + C(z)"),
        ("log(age) + exp(x) + sqrt(k)", "np.log(age) + np.exp(x) + np.sqrt(k)"),
        ("pmin(age, 50) + pmax(x, 0)", "np.minimum(age, 50) + np.maximum(x, 0)"),
        ("I(age^2) + I(-2^k)", "I(age * age) + I(0 - np.exp2(k))"),
        ("(x + z + k)^2", "x + z + k + x:z + x:k + z:k"),
        ("I((z == 1) == TRUE)", "C(z)"),
        ("relevel(arm, 'b')", "C(arm, Treatment('b'))"),
    ],
)
def test_r_spellings(frame, run, r, python):
    assert_close(run(frame, right=r), run(frame, right=python))


@every_estimator
def test_spellings_of_surv(frame, run):
    expected = run(frame, "Surv(time, event)")
    for left in ("Surv(time = time, event = event)", "Surv(event = event == TRUE, time)"):
        assert_close(run(frame, left), expected)
    assert_close(run(frame, "Surv(time = entry, time2 = time, event = event)"), run(frame))


@every_regression
def test_a_dot_is_the_other_columns(frame, run):
    data = frame.drop(columns="age")
    assert_close(run(data, right=".", weights="k"), run(frame, weights="k"))
    assert_close(run(data, right=". - k - z"), run(frame, right="arm + x"))


@pytest.mark.parametrize(
    "right",
    [
        "arm * x",
        "C(g):arm + z",
        "C(arm, Sum) * C(z)",
        "bs(x, df=4):z",
        "C(k, Poly) + arm/x",
        "cr(x, 3):z",
    ],
)
def test_the_design_is_patsys(frame, right):
    model, expected = AFTModel.from_formula(formula_with(right), frame), patsy.dmatrix(right, frame)
    assert model.exog_names[:-1] == expected.design_info.column_names
    assert_close(model.exog, expected)


def test_a_cox_model_keeps_its_reference_level_without_an_intercept(frame):
    assert cox(formula_with("arm - 1"), frame).params.index.tolist() == ["arm[T.b]", "arm[T.c]"]


def test_the_callers_variables_and_functions(frame):
    cutoff, outside = 50, frame.x.to_numpy()

    def double(values):
        values *= 2  # in place, which must not reach the frame
        return values

    found = cox(formula_with("I(age > cutoff) + double(x) + outside:z"), frame).params
    assert_close(found * [1, 2, 1], cox(formula_with("I(age > 50) + x + x:z"), frame).params)
    assert cutoff == 50 and len(outside) == 120


@every_model
def test_new_data_are_coded_as_the_fitted_rows(frame, kind):
    right = "arm + center(x) + bs(age, 4) + I(k - k.mean()) + ns(x, 2):z"
    results = kind.from_formula(formula_with(right, strata=True, offset=True), frame).fit()
    expected = results.predict(which="survival", times=4)
    some = frame[frame.arm != "a"][::-1]
    reordered = some.assign(arm=pd.Categorical(some.arm, ["c", "b"]), g=some.g.astype(float))
    for new in (frame[3:4], frame.iloc[3], some, reordered, some.drop(columns=["time", "event"])):
        found = results.predict(new, "survival", 4)
        assert_close(found, expected[found.index], rtol=1e-12)
    assert_close(results.predict(frame.iloc[3].to_dict(), "survival", 4), expected[3])
    for name in ("arm", "x", "age", "g", "off"):
        holed = frame[:3].assign(**{name: frame[name][:3].where([True, False, True])})
        assert_close(results.predict(holed, "survival", 4), [expected[0], np.nan, expected[2]])
        assert results.conditional_survival(holed).rmst(3).isna().all(axis=1).tolist() == [0, 1, 0]
        assert results.conditional_survival(holed[1:2]).quantile().isna().all().all()


@every_model
def test_later_changes_to_the_frame_do_not_reach_the_model(frame, kind):
    data = frame.copy()
    model = kind.from_formula(formula_with("x", True, True, True), data, weights="k")
    data.iloc[:, :4] = 1
    expected = kind.from_formula(formula_with("x", True, True, True), frame, weights="k").fit()
    assert_close(model.fit().params, expected.params)
