"""A column's storage never changes a result."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from estimators import every_estimator, every_model
from support import assert_close, cox, formula_with, random_frame

from coxformula import CoxPHModel, kaplan_meier, risk_table, split_episodes
from coxformula.exceptions import DataError, DataWarning, FormulaError
from coxformula.frames.widening import widen_floats

pa, pl, dd = (pytest.importorskip(name) for name in ("pyarrow", "polars", "dask.dataframe"))
GRADES = ["low", "mid", "high"]
BIG = 10**18


def table():
    rng, data = np.random.default_rng(1), random_frame(1, 150)
    return data[["time", "event", "age", "arm", "z"]].assign(
        dose=rng.choice([0.1, 0.2, 0.3, 0.7], 150),
        wait=pd.to_timedelta(rng.integers(1, 60, 150), "D"),
        grade=pd.Categorical.from_codes(data.g, GRADES, ordered=True),
        key=pd.array([None, *(BIG + rng.integers(0, 30, 149)).tolist()], "Int64"),
    )


def polars_frame(data):
    columns = {name: data[name].to_numpy() for name in ("time", "event", "age", "z")}
    return pl.DataFrame(columns).with_columns(
        arm=pl.Series(data.arm.tolist(), dtype=pl.Categorical),
        dose=pl.Series(data.dose.tolist(), dtype=pl.Float32),
        wait=pl.Series(data.wait.to_numpy().astype("m8[ms]")),
        grade=pl.Series(data.grade.tolist(), dtype=pl.Enum(GRADES)),
        key=pl.Series([None, *data.key[1:].tolist()], dtype=pl.Int64),
        unused=pl.lit(2**100, pl.Int128),
        clock=pl.time(9, 30),
    )


def through_parquet(data):
    file = io.BytesIO()
    data.astype({"dose": "float32"}).to_parquet(file)
    return pd.read_parquet(file, dtype_backend="pyarrow")


def arrow_table(data):
    found = pa.Table.from_pandas(data.astype({"dose": "float32"})).replace_schema_metadata()
    return found.set_column(3, "arm", found["arm"].dictionary_encode())


STORAGES = {
    "narrow": lambda d: d.astype(
        {"dose": "float32", "z": "float32", "age": "int8", "arm": "category", "wait": "m8[s]"}
    ),
    "nullable": lambda d: d.convert_dtypes().astype({"dose": "Float32"}),
    "objects": lambda d: d.assign(
        dose=[Decimal(str(x)) for x in d.dose], key=[None, *map(Decimal, d.key[1:].tolist())]
    ),
    "arrow-backed": through_parquet,
    "arrow": arrow_table,
    "arrow from pandas": pa.Table.from_pandas,
    "polars": polars_frame,
    "dict of polars": lambda d: polars_frame(d).to_dict(),
    "dask": lambda d: dd.from_pandas(d.astype({"dose": "float32"}), npartitions=2),
}


def random_expression(rng):
    """A variable as a formula has it, and its values by plain NumPy."""
    data = table()
    dose, age, wait = data.dose, data.age, data.wait.dt.days
    key = (data.key - BIG).astype(float)
    numbers = {
        "dose": dose,
        "age / 10": age / 10,
        "pmin(wait, 30)": np.minimum(wait, 30),
        "wait %/% 7": wait // 7,
        "wait %% 7": wait % 7,
        "wait + 1": wait + 1,
        "log(wait)": np.log(wait),
        "wait.clip(10, 40)": wait.clip(10, 40),
        "ifelse(z == 1, wait, 20)": wait.where(data.z == 1, 20),
        f"key - {BIG}": key,
        "key %% 4": key % 4,
    }
    conditions = {
        "dose %in% c(0.1, 0.2)": dose < 0.25,
        "dose > 0.2": dose > 0.25,
        "dose.between(0.2, 0.3)": (dose > 0.15) & (dose < 0.5),
        "z == 1 & age + 20200000 <= 20200055": (data.z == 1) & (age <= 55),
        "arm >= 'b'": data.arm != "a",
        "grade > 'low'": data.grade != "low",
        "wait > 30": wait > 30,
        f"key < {BIG + 13}": (key < 13).where(key.notna()),
    }
    yes, no = rng.choice(list(numbers), 2, replace=False)
    test = rng.choice(list(conditions))
    known = conditions[test].notna()
    values = numbers[yes].where(conditions[test] == 1, numbers[no]).where(known)
    return f"ifelse({test}, {yes}, {no})", values


@pytest.mark.parametrize("storage", STORAGES)
def test_random_expressions_have_one_answer(storage):
    rng, data = np.random.default_rng(list(STORAGES).index(storage)), table()
    stored = STORAGES[storage](data)
    for _ in range(4 if storage == "dask" else 25):
        code, values = random_expression(rng)
        expected = cox(formula_with("v"), data.assign(v=values))
        found = cox(formula_with(code), stored)
        assert found.nobs == expected.nobs, code
        assert_close(found.params, expected.params)


@pytest.mark.parametrize("storage", STORAGES)
def test_levels_and_clusters_have_one_answer(storage):
    formula = formula_with("arm + grade + C(dose) + cluster(key)")
    found, expected = cox(formula, STORAGES[storage](table())), cox(formula, table())
    assert found.params.index.tolist() == expected.params.index.tolist()
    assert found.params.index[[0, 2, 4]].tolist() == ["arm[T.b]", "grade[T.mid]", "C(dose)[T.0.2]"]
    assert found.n_clusters == (30,)
    assert_close(found.bse, expected.bse)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_short_floats_are_read_as_they_print(dtype):
    rng = np.random.default_rng(0)
    reach = 20 if dtype is np.float32 else 2
    values = (rng.normal(size=50_000) * 10.0 ** rng.integers(-reach, 3, 50_000)).astype(dtype)
    assert_close(widen_floats(values), values.astype(str).astype(float), rtol=np.finfo(dtype).eps)
    assert np.array_equal(widen_floats(values).astype(dtype), values)
    typed = np.arange(-99, 100) / 100
    assert np.array_equal(widen_floats(typed.astype(dtype)), typed)
    assert widen_floats(np.float32(123_456_792)) == 123_456_792


def test_single_precision_times():
    curve = kaplan_meier("Surv(t) ~ 1", {"t": np.float32(np.arange(1, 7) / 10)})
    assert_close(curve.survival([0.1, 0.3]), [5 / 6, 3 / 6])
    assert_close(curve.survival(np.float32([0.1, 0.3])), [5 / 6, 3 / 6])


def test_cut_on_single_precision():
    data = {"t": range(1, 7), "dose": np.float32([0.1, 0.1, 0.2, 0.2, 0.3, 0.3])}
    assert risk_table("Surv(t) ~ pd.cut(dose, [0, 0.2, 1])", data, 0).n_risk.tolist() == [4, 2]


def test_durations_beside_numbers_are_days():
    data = {"dur": pd.to_timedelta([10, 20, 25, 40, 50, 60], "D")}
    for time in ("pmin(dur, 30)", "np.minimum(dur, 30)", "ifelse(dur > 30, 30, dur)"):
        curve = kaplan_meier(f"Surv({time}) ~ 1", data)
        assert curve.quantile().estimate.item() == 27.5
        assert "in days" in repr(curve)
    for weeks in ("dur / 7", "dur / pd.Timedelta(days=7)", "(dur * 2).dt.days / 14"):
        assert_close(kaplan_meier(f"Surv({weeks}) ~ 1", data).quantile().estimate, 32.5 / 7)


@pytest.mark.parametrize(
    "code", ["np.select([d > 30], [30], d)", "round(d / 7)", "np.trunc(d / 7)", "d.round() / 7"]
)
def test_any_function_of_numbers_takes_a_duration_as_days(code):
    days = np.array([10, 20, 25, 40, 50, 60])
    tables = [risk_table(f"Surv({code}) ~ 1", {"d": d}) for d in (pd.to_timedelta(days, "D"), days)]
    assert_close(tables[0].time, tables[1].time)


def test_a_far_date_beside_a_date_plus_days():
    data = {
        "a": np.array(["2020-01-01"] * 2, "M8[s]"),
        "b": np.array(["2020-02-01", "9999-12-31"], "M8[s]"),
    }
    assert risk_table("Surv(a, pmin(b, a + 365), a > b) ~ 1", data).time.tolist() == [31, 365]


def test_integers_as_text_and_ordered_numbers(frame):
    data = frame.assign(rank=pd.Categorical(frame.k, ordered=True))
    expected = cox(formula_with("I(k == 3)"), data).params
    for code in ("I(k.astype(str) == '3')", "I(rank > 2.5)", "pmax(rank, 2)"):
        assert_close(cox(formula_with(code), data).params, expected)


@pytest.mark.parametrize("first", [2**53, 2**63, 10**30])
def test_large_integers_stay_apart(frame, first):
    data = frame.assign(k=pd.Series([first + int(g) for g in frame.g], dtype=object))
    for large, small in (
        (f"I(k == {first + 1})", "I(g == 1)"),
        ("C(k)", "C(g)"),
        ("I(abs(k) == max(k))", "I(g == 2)"),
    ):
        assert_close(cox(formula_with(large), data).params, cox(formula_with(small), data).params)


def test_an_unordered_category_compares_as_text(frame):
    data = frame.assign(arm=pd.Categorical(frame.arm, ["c", "a", "b"]))
    found, expected = (cox(formula_with("I(arm >= 'b')"), d) for d in (data, frame))
    assert_close(found.params, expected.params)
    assert_close(found.predict(frame), expected.predict(frame))


@every_model
@pytest.mark.parametrize("convert", [pl.DataFrame, pa.table], ids=["polars", "arrow"])
def test_a_model_from_arrays_matches_new_columns_by_name(frame, kind, convert):
    results = kind(frame.time, convert(frame[["x", "z"]].to_dict("list")), frame.event).fit()
    swapped = convert(frame[["z", "x"]].to_dict("list"))
    assert_close(results.predict(swapped), results.predict())


@every_estimator
def test_time_zones(frame, run):
    dates = {c: pd.Timestamp("2020") + pd.to_timedelta(frame[c], "D") for c in ("entry", "time")}
    zoned = frame.assign(**dates).assign(entry=dates["entry"].dt.tz_localize("Asia/Tokyo"))
    with pytest.raises(DataError, match=r"'entry' has a time zone.*tz_localize\('Asia/Tokyo'\)"):
        run(zoned)
    with pytest.raises(DataError, match="'entry' has a time zone"):
        split_episodes(zoned, [3], "time", "event", "entry")
    stop = dates["time"].dt.tz_localize("Asia/Tokyo").dt.tz_convert("UTC")
    assert_close(run(zoned.assign(time=stop)), run(frame))


def test_new_dates_need_a_zone_if_the_fitted_ones_had_one(frame):
    dates = {c: pd.Timestamp("2020") + pd.to_timedelta(frame[c], "D") for c in ("entry", "time")}
    zoned = frame.assign(**{name: date.dt.tz_localize("UTC") for name, date in dates.items()})
    with pytest.raises(DataError, match="'time' had a time zone in the fit"):
        cox(formula_with(entry=True), zoned).predict(frame.assign(**dates), "expected")
    with pytest.raises(FormulaError, match="only one side has a time zone"):
        cox(formula_with("I(entry == pd.Timestamp('2020'))", entry=True), zoned)


@pytest.mark.parametrize("convert", [dict, pl.DataFrame, pa.table])
@pytest.mark.parametrize("left", ["Surv(start, stop, died)", "Surv(stop - start, died)"])
def test_a_stop_in_the_year_9999(convert, left):
    day = datetime.date
    stop = [day(2020, 1, 11), day(2020, 1, 21), day(9999, 12, 31)]
    data = convert({"start": [day(2020, 1, 1)] * 3, "stop": stop, "died": [1, 1, 0]})
    assert_close(kaplan_meier(f"{left} ~ 1", data).survival([10, 1e6]), [2 / 3, 1 / 3])


@pytest.mark.parametrize("dress", ["${:,.2f}", "{:.0f}%", "{:.2f} \u20ac"])
def test_money_and_percentages_are_numbers_stored_as_text(frame, dress):
    with pytest.raises(DataError, match="'pay' is text.*Remove the signs"):
        cox(formula_with("pay"), frame.assign(pay=(frame.age * 30.5).map(dress.format)))
    with pytest.warns(DataWarning, match="used as a category"):
        cox(formula_with("pay"), frame.assign(pay=(frame.k * 5.0).map(dress.format)))


@every_model
@pytest.mark.parametrize("as_dict", [False, True])
def test_an_edit_before_the_fit_does_not_reach_it(kind, as_dict):
    frame = random_frame(n=200).astype({"id": float})
    frame.loc[0, "id"] = np.nan  # so that the fit reads every column again
    weights = frame.k.to_numpy(copy=True)
    data = {name: frame[name].to_numpy(copy=True) for name in frame} if as_dict else frame.copy()
    model = kind.from_formula(formula_with(), data, weights=weights)
    weights[:] = 1
    for name in ("x", "id"):
        if as_dict:
            data[name][:100] = 1
        else:
            data.loc[:100, name] = 1
    expected = kind.from_formula(formula_with(), frame, weights="k").fit(groups="id")
    assert_close(model.fit(groups="id").bse, expected.bse)


def test_a_lazy_frame_says_how_to_collect_it():
    with pytest.raises(DataError, match=r"\.collect\(\)"):
        CoxPHModel.from_formula(formula_with("age"), polars_frame(table()).lazy())


@pytest.mark.parametrize(
    ("above", "sep", "hint"),
    [
        ("", ";", "sep=';'"),
        ("", "\t", r"sep='\\t'"),
        ("A trial\n", ",", "skiprows="),
        ("A trial,,\n", ",", "skiprows="),
    ],
)
def test_a_misread_file_gets_the_option_that_mends_it(frame, above, sep, hint):
    text = above + frame[["time", "event", "x"]].to_csv(index=False, sep=sep)
    with pytest.raises(DataError, match=hint):
        cox(formula_with("x"), pd.read_csv(io.StringIO(text)))
