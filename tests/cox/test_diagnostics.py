"""Residuals, the proportional-hazards test and concordance, against their definitions."""

from dataclasses import astuple
from itertools import product

import brute_force
import numpy as np
import pytest
from scipy import stats
from support import assert_close, cox, formula_with, random_frame

from coxformula import datasets, split_episodes

NO_YES = (False, True)


@pytest.mark.parametrize(
    ("strata", "entry", "weights", "tied"), list(product(NO_YES, NO_YES, (None, "w"), NO_YES))
)
def test_concordance_counts_every_pair(strata, entry, weights, tied):
    data = random_frame(3, 150, tied)
    formula = formula_with("I(age // 10) + z", strata, entry)
    results = cox(formula, data, weights=weights, cov_type="nonrobust")
    rows = brute_force.columns(data, strata, entry, weights)
    counts = brute_force.pair_counts(rows, results.predict().to_numpy())
    found = results.concordance()
    assert_close([found.concordant, found.discordant, found.tied_risk], counts)
    assert_close(found.estimate, (counts[0] + counts[2] / 2) / counts.sum())


@pytest.mark.parametrize("options", list(product(NO_YES, NO_YES)))
@pytest.mark.parametrize("right", ["x", "z"])
@pytest.mark.parametrize("cached_items", [1, 8, 64])
def test_concordance_is_the_same_in_parts(options, right, cached_items, monkeypatch):
    formula = formula_with(right, *options)
    results = cox(formula, random_frame(3, 300), weights="w", cov_type="nonrobust")
    whole = results.concordance()
    monkeypatch.setattr("coxformula.numerics.pair_counts._CACHED_ITEMS", cached_items)
    assert_close(astuple(results.concordance()), astuple(whole))


def test_concordance_without_covariates_is_one_half(frame):
    assert cox(formula_with("1"), frame).concordance().estimate == 0.5


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_ph_test_is_the_score_test_of_an_interaction_with_time(frame, ties):
    table = cox(formula_with(strata=True), frame, ties=ties).ph_test("log")
    pieces = split_episodes(frame, "events", "time", "event")
    formula = "Surv(start, time, event) ~ x + z + x:log(time) + z:log(time) + strata(g)"
    test = cox(formula, pieces, ties=ties).score_test("x:log(time), z:log(time)")
    assert table.index.tolist() == ["x", "z", "GLOBAL"]
    assert_close(table.loc["GLOBAL"], [test.statistic, test.df, test.pvalue], rtol=1e-7)


def test_ph_test_refusals(frame):
    with pytest.raises(ValueError, match="transform must be one of"):
        cox(formula_with(), frame).ph_test("sqrt")
    with pytest.raises(ValueError, match="no covariate"):
        cox(formula_with("1"), frame).ph_test()
    with pytest.raises(ValueError, match="positive event times"):
        cox("Surv(time - 1, event) ~ x", frame).ph_test("log")


def test_residuals_carry_the_labels_of_the_rows_in_use(frame):
    frame.index = [f"row {i}" for i in range(80)]
    frame.iloc[4, frame.columns.get_loc("x")] = np.nan
    results, used = cox(formula_with(), frame, ties="efron"), frame.dropna()
    for name in ("resid_martingale", "resid_deviance", "resid_coxsnell", "resid_score", "dfbeta"):
        assert getattr(results, name).index.equals(used.index)
    assert results.resid_schoenfeld.index.equals(used.index[used.event == 1])
    for name in ("resid_martingale", "resid_score", "resid_schoenfeld"):
        np.testing.assert_allclose(getattr(results, name).sum(), 0, atol=1e-9)


def test_concordance_of_many_rows_is_kendalls_tau():
    data = datasets.simulate(100_000, [0.5], censoring=0)
    found = cox("Surv(time) ~ x1", data, time_tol=0).concordance()
    assert_close(found.estimate, (1 - stats.kendalltau(data.time, data.x1)[0]) / 2, rtol=1e-12)
