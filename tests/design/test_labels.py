"""A blank, unknown or respelt label never passes as something else."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from reference.data import competing, illness
from support import assert_close, cox, formula_with

import coxformula as cf
from coxformula.exceptions import DataError, DataWarning, SizeLimitError

CAUSES = "Surv(time, cause) ~ z"
STAYS = "Surv(entry, time, to) ~ 1"
NAMES = np.array(["Censored", "Death", "Relapse", "Other"])
every_estimator = pytest.mark.parametrize(
    "estimate",
    [
        lambda data, **options: cf.aalen_johansen(CAUSES, data, **options),
        lambda data, **options: cf.gray_test(CAUSES, data, data.cause.dropna().max(), **options),
        lambda data, **options: cf.CompetingRisksModel.from_formula(CAUSES, data, **options),
        lambda data, **options: cf.CompetingRisksModel.from_formula(
            CAUSES, dd.from_pandas(data, npartitions=3), **options
        ),
        lambda data, **options: cf.FineGrayModel.from_formula(
            CAUSES, data, cause=data.cause.dropna().max(), **options
        ),
        lambda data, **options: cf.MultiStateModel.from_formula(
            CAUSES, data.assign(state="well"), state="state", **options
        ),
    ],
    ids=["aalen-johansen", "gray", "causes", "causes on dask", "fine-gray", "multi-state"],
)


@pytest.fixture
def data():
    return competing(1)


@every_estimator
def test_blank_causes(estimate, data):
    blank = data.assign(cause=data.cause.where(data.cause > 0))
    for censored in (0, None):
        with pytest.warns(
            DataWarning, match=r"'cause' is blank.*No row in use is censored.*fillna"
        ):
            estimate(blank, censored=censored)
    with pytest.raises(DataError, match=r"fillna\(0\), and pass censored=0"):
        estimate(blank, censored=np.nan)
    with pytest.warns(DataWarning, match="blank in 1 row.*unknown cause"):
        estimate(data.assign(cause=data.cause.where(data.index > 0)))


def test_the_word_none_becomes_a_blank_in_a_csv_file(data):
    text = data.assign(cause=NAMES[data.cause]).replace("Censored", "None").to_csv()
    with pytest.warns(DataWarning, match=r"fillna\('None'\)"):
        cf.aalen_johansen(CAUSES, pd.read_csv(io.StringIO(text)), censored="None")


@every_estimator
def test_a_censored_value_that_never_occurs(estimate, data):
    with pytest.warns(DataWarning, match="censored=0 is not among the values of 'cause': 1, 2"):
        estimate(data.assign(cause=data.cause + 1))
    with pytest.warns(DataWarning, match="censored=9 is not among"):
        estimate(data, censored=9)
    with pytest.raises(DataError, match="censored='censored' is not among"):
        estimate(data.assign(cause=NAMES[data.cause]), censored="censored")


def test_a_subset_without_censorings_is_no_slip(data):
    curves = cf.aalen_johansen("Surv(time, cause) ~ 1", data, subset=data.cause > 0)
    assert_close(curves.probability(1, [1e9]), np.mean(data.cause[data.cause > 0] == 1))


@pytest.mark.parametrize("model", [cf.CompetingRisksModel, cf.FineGrayModel])
def test_new_data_with_a_cause_that_the_fit_never_saw(model, data):
    results = model.from_formula(CAUSES, data).fit()
    for cause in (data.cause.replace(2, 7), data.cause.astype(str)):
        for score in (lambda new: results.prediction_scores(new, [3]), results.concordance):
            with pytest.raises(DataError, match="never saw. Code it as in the fit: 0, 1, 2, 3"):
                score(data.assign(cause=cause))


def test_new_data_may_have_censorings_where_the_fit_had_none(data):
    results = cf.CompetingRisksModel.from_formula(CAUSES, data, subset=data.cause > 0).fit()
    assert 0 < results.prediction_scores(data, [3]).brier.iloc[0] < 0.25


def test_two_spellings_of_one_state():
    stays = illness()
    codes = stays.assign(
        state=stays.state.map({"well": 1, "ill": 2}),
        to=stays.to.map({"none": "none", "well": "1", "ill": "2", "dead": "3"}),
    )
    with pytest.raises(DataError, match="states 1 and '1' seem to be one state"):
        cf.aalen_johansen(STAYS, codes, "none", state="state")
    capitals = stays.assign(state=stays.state.str.title()).drop_duplicates("id")
    with pytest.warns(DataWarning, match="seem to be one state in two spellings"):
        cf.aalen_johansen(STAYS, capitals, "none", id="id", state="state")


def test_one_cause_as_a_number_and_as_text(data):
    mixed = data.cause.astype(object).where(data.index % 2 == 0, data.cause.astype(str))
    with pytest.raises(DataError, match="two spellings"):
        cf.aalen_johansen(CAUSES, data.assign(cause=mixed))


def test_sixty_causes_are_taken_and_a_column_of_identifiers_is_not(data):
    many = data.assign(cause=np.where(data.cause > 1, 2 + data.index % 59, data.cause))
    fits = [cf.FineGrayModel.from_formula(CAUSES, rows).fit() for rows in (many, data)]
    assert_close(fits[0].params, fits[1].params)
    with pytest.raises(SizeLimitError, match="240 is past the limit of 200"):
        cf.aalen_johansen(CAUSES, data.assign(cause=data.index))


def test_a_state_that_is_entered_twice_and_followed_once_is_not_absorbing():
    """The first example of the multi-state tests of R's survival."""
    rows = {
        "id": [1, 1, 1, 2, 3, 4, 4, 4, 5, 5],
        "entry": [0, 4, 9, 0, 2, 0, 2, 8, 1, 3],
        "time": [4, 9, 10, 5, 9, 2, 8, 9, 3, 11],
        "to": [1, 2, 1, 2, 3, 1, 3, 0, 2, 0],
    }
    curves = cf.aalen_johansen(STAYS, rows, id="id")
    assert_close(curves.summary_frame([3]).probability, [9 / 16, 1 / 4, 3 / 16, 0])


@pytest.mark.parametrize(
    "event",
    ["why != 'Censored'", "!(why %in% c('Censored'))", "why.ne('Censored')", "'Censored' != why"],
)
def test_a_comparison_with_a_label_in_another_spelling(event, data):
    padded = data.assign(why=np.char.ljust(NAMES[data.cause], 9))
    for rows in (padded, dd.from_pandas(padded, npartitions=3)):
        with pytest.raises(DataError, match="which has 'Censored '"):
            cox(f"Surv(time, {event}) ~ x", rows)


def test_a_comparison_with_a_label_that_never_occurs(data):
    named = data.assign(why=NAMES[data.cause])
    deaths = ["Death", "Murder"]  # noqa: F841 (the formula reads it)
    with pytest.warns(DataWarning, match="'Murder' is not among the values of 'why'"):
        cox("Surv(time, why in deaths) ~ x", named)
    with pytest.warns(DataWarning, match="No row in use is censored: 'cause != 9'"):
        cf.kaplan_meier("Surv(time, cause != 9) ~ 1", data)


def test_new_data_that_respell_a_compared_label(data):
    named = data.assign(why=NAMES[data.cause])
    results = cox("Surv(time, why != 'Censored') ~ x + I(arm == 'a')", named)
    assert results.predict({"x": 0, "arm": "b"}).iloc[0] == 0
    with pytest.warns(DataWarning, match="'arm' has 'A'"):
        results.predict({"x": 0, "arm": "A"})
    with pytest.raises(DataError, match="which has 'censored'"):
        results.concordance(named.assign(why=named.why.str.lower()))


@pytest.mark.parametrize("model", [cf.CoxPHModel, cf.ParametricPHModel])
def test_a_frailty_has_one_default_for_fitted_rows_and_new_data(model, frame):
    frame = frame.assign(time=frame.time * 3.0**frame.g)
    results = model.from_formula(formula_with("x + frailty(g)"), frame).fit()
    for frailty in (None, "own"):
        assert_close(
            *(results.concordance(rows, frailty=frailty).estimate for rows in (None, frame))
        )
        assert_close(*(results.predict(r, "expected", frailty=frailty) for r in (None, frame)))
    assert results.concordance(frailty="own").estimate > results.concordance().estimate + 0.05
    with pytest.raises(DataError, match="the value '2', which the fit never saw; it had 2"):
        results.predict({"x": 0, "g": "2"}, frailty="own")
    with pytest.warns(DataWarning, match="never saw the group 7"):
        results.predict({"x": 0, "g": 7}, frailty="own")


@pytest.mark.parametrize(("dtype", "first"), [("float64", 2**53), ("float32", 2**24)])
@pytest.mark.parametrize("term", ["cluster", "strata", "frailty", "absorb"])
def test_identifiers_too_large_for_their_floats(term, dtype, first, data):
    formula = formula_with(f"x + {term}(site)")
    site = data.index.to_numpy() % 40
    with pytest.warns(DataWarning, match="'site' names groups or subjects, and holds floats"):
        cf.CoxPHModel.from_formula(formula, data.assign(site=(first + site).astype(dtype)))
    cf.CoxPHModel.from_formula(formula, data.assign(site=(first - 40 + site).astype(dtype)))


def test_the_advice_for_dates_with_summer_and_winter_offsets_works(frame):
    frame["day"] = np.where(frame.z, "2020-07-01 12:00+02:00", "2020-01-01 12:00+01:00")
    with pytest.raises(DataError, match=r"pd.to_datetime\(df\['day'\], utc=True\)"):
        cox("Surv(day, event) ~ x", frame)


def test_an_arrow_table_from_a_polars_category(data):
    polars = pl.from_pandas(data.assign(cause=NAMES[data.cause])).cast({"cause": pl.Categorical})
    tables = [polars, polars.to_arrow()]
    if hasattr(pa, "string_view"):
        tables.append(pa.table(polars))
    fits = [
        cf.CompetingRisksModel.from_formula(CAUSES, t, censored="Censored").fit() for t in tables
    ]
    for other in fits[1:]:
        pd.testing.assert_series_equal(other.params, fits[0].params)


def test_a_comparison_may_allow_for_two_spellings(data):
    named = data.assign(why=NAMES[data.cause])
    results = cox("Surv(time, why.isin(['Death', 'death'])) ~ I(arm in ['a', 'A'])", named)
    assert results.n_events == (data.cause == 1).sum()
    assert_close(results.predict({"arm": ["A"]}), results.params)


def test_empty_text_can_mean_no_event():
    data = pd.DataFrame({"time": [1, 2, 3, 4], "why": ["job", "", "quit", "job"]})
    curves = cf.aalen_johansen("Surv(time, why) ~ 1", data, censored="")
    assert_close(curves.probability("quit", [3]), 3 / 4 * 1 / 2)
    data.loc[3, "why"] = "none"
    with pytest.warns(DataWarning, match=r"If it means no event.*replace\('', 'none'\)"):
        cf.aalen_johansen("Surv(time, why) ~ 1", data, censored="none")
