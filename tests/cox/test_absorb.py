"""Absorbed fixed effects equal their dummies."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import assert_close, cox, formula_with, random_frame

from coxformula import CoxPHModel, split_episodes
from coxformula.exceptions import (
    DataError,
    InferenceWarning,
    RedundantColumnWarning,
    SeparationWarning,
)


@pytest.fixture
def panel():
    data = random_frame(2, 360)
    return data.assign(
        firm=data.index % 12, region=data.index // 7 % 5, x=data.x + data.index % 12 / 6
    )


def dummy_fit(right, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SeparationWarning)
        return cox(formula_with(right), data, **options)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("options", [False, True])
@pytest.mark.parametrize("cluster", ["", " + cluster(id)", " + cluster(id, age)"])
@pytest.mark.parametrize(
    ("absorbed", "dummies"),
    [("firm", "C(firm)"), ("firm, region:k", "C(firm) + C(region * 9 + k)")],
)
@pytest.mark.filterwarnings("ignore:A test is NaN, because there are too few clusters")
def test_everything_equals_the_dummies(panel, ties, options, cluster, absorbed, dummies):
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The two-way clustered variance|These robust standard errors treat"
        )
        found, expected = (
            cox(
                formula_with(f"x + z + {terms}{cluster}", options, options, options),
                panel,
                ties=ties,
                weights="w" if options else None,
            )
            for terms in (f"absorb({absorbed})", dummies)
        )
    own = ["x", "z"]
    assert_close(found.summary_frame(), expected.summary_frame().loc[own])
    assert_close([found.llf, found.df_resid], [expected.llf, expected.df_resid])
    assert_close(found._tests.table("x"), expected._tests.table("x"))
    assert_close(found.fixed_effects().estimate[1:12], expected.params[:11])
    assert_close(found.ph_test().loc[own], expected.ph_test().loc[own])
    assert_close(found.resid_martingale, expected.resid_martingale)
    for name in ("resid_score", "dfbeta", "resid_schoenfeld", "resid_scaled_schoenfeld"):
        assert_close(getattr(found, name), getattr(expected, name)[own])
    assert_close(found.predict(panel), expected.predict())
    assert_close(found.concordance().estimate, expected.concordance().estimate)
    curves = [fit.conditional_survival(panel[:4]) for fit in (found, expected)]
    assert_close(*(curve.summary_frame([2, 7]) for curve in curves))
    assert_close(*(curve.rmst(9) for curve in curves))


def test_levels_without_a_finite_effect_are_dropped_to_a_fixed_point(panel):
    panel.loc[panel.firm == 3, ["event", "region"]] = [0, 9]
    panel.loc[0, ["region", "time", "event"]] = [9, 0.5, 1]  # alone, once firm 3 has gone
    results = cox(formula_with("x + absorb(firm, region)"), panel)
    expected = dummy_fit("x + C(firm) + C(region)", panel, maxiter=100)
    assert_close([results.params["x"], results.llf], [expected.params["x"], expected.llf], 1e-7)
    text = " ".join(results.summary().as_text().split())
    assert "30 rows for an absorbed level with no event" in text
    assert "1 row for an absorbed level that separates" in text


def test_a_level_that_separates_as_a_whole(panel):
    panel.loc[panel.firm == 0, "time"] /= 1000
    with pytest.warns(SeparationWarning, match="The coefficients are their limits"):
        results = cox(formula_with("x + absorb(firm)"), panel)
    assert_close(
        results.summary_frame(), dummy_fit("x + C(firm)", panel).summary_frame().loc["x"], 1e-6
    )


@pytest.mark.parametrize("term", ["absorb(firm)", "frailty(firm)", "(1 | firm)"])
def test_a_covariate_that_separates(panel, term):
    with pytest.warns(SeparationWarning, match="'rare' to -inf"):
        cox(formula_with(f"x + rare + {term}"), panel.assign(rare=(1 - panel.event) * panel.z))


@pytest.mark.parametrize("more", ["", ", arm", ", arm, k"])
@pytest.mark.parametrize("tol", [1e-4, 1e-17])
def test_an_absorbed_covariate_is_omitted(panel, more, tol):
    panel["size"] = np.sqrt(panel.firm) + 1e3 * np.cos(panel.region)
    formula = formula_with(f"x + size + absorb(firm, region{more})")
    with pytest.warns(RedundantColumnWarning, match="'size'"):
        results = CoxPHModel.from_formula(formula, panel).fit(tol=tol)
    assert results.params.index.tolist() == ["x"]


def test_effects_of_analysis_time_are_omitted(panel):
    years = split_episodes(panel.assign(time=panel.time.clip(1, 8)), range(1, 8), "time", "event")
    with pytest.warns(RedundantColumnWarning, match=r"'absorb\(time\)'"):
        results = cox("Surv(start, time, event) ~ x + absorb(firm, time)", years)
    assert set(results.fixed_effects().term) == {"firm"}


def test_few_events_a_level():
    data = random_frame(n=400, tied=False).assign(event=1, person=np.arange(400) // 2)
    with pytest.warns(InferenceWarning, match=r"2.0 events a level.*strata\(person\)"):
        results = cox(formula_with("x + absorb(person)"), data)
    assert_close(results.params, dummy_fit("x + C(person)", data, maxiter=100).params["x"], 1e-6)
    with pytest.raises(DataError, match="nothing else is identified"):
        cox(formula_with("x + absorb(person)"), data.assign(person=data.index))


def test_curves_with_many_levels_have_nearly_the_exact_errors(monkeypatch):
    data = random_frame(n=3000).assign(firm=np.arange(3000) % 100)
    formula, new = formula_with("x + absorb(firm)"), pd.DataFrame({"x": [0, 2], "firm": [5, 9]})
    exact = cox(formula, data).conditional_survival(new).summary_frame(4)
    monkeypatch.setattr("coxformula.cox.grouped_baseline._MOST_EXACT_LEVELS", 10)
    rough = cox(formula, data).conditional_survival(new).summary_frame(4)
    assert_close(rough.survival, exact.survival)
    assert_close(rough.se, exact.se, 0.02)


def test_an_unseen_level_and_dask_are_refused(panel):
    with pytest.raises(DataError, match=r"absorb\(firm\)' has the value 99"):
        cox(formula_with("x + absorb(firm)"), panel).predict({"x": 0, "firm": 99})
    lazy = pytest.importorskip("dask.dataframe").from_pandas(panel, npartitions=2)
    with pytest.raises(NotImplementedError, match=r"absorb\(firm\) needs the data in memory"):
        cox(formula_with("x + absorb(firm)"), lazy)
