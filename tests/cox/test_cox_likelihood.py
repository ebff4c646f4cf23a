"""The partial likelihood against its definition, and its derivatives against differences."""

from itertools import product

import brute_force
import numpy as np
import pandas as pd
import pytest
from statsmodels.discrete.discrete_model import Logit
from support import assert_close, cox, formula_with, gradient, random_frame

from coxformula import CoxPHModel, datasets
from coxformula.exceptions import DataError

NO_YES = (False, True)
FORMS = [
    form
    for form in product(("breslow", "efron", "exact"), NO_YES, NO_YES, (None, "w"), NO_YES)
    if not (form[0] == "exact" and form[3])
]


def model_and_definition(data, ties, strata, entry, weights, offset):
    formula = formula_with("x + z", strata, entry, offset)
    model = CoxPHModel.from_formula(formula, data, ties=ties, weights=weights)
    rows, exog = brute_force.columns(data, strata, entry, weights, offset), data[["x", "z"]].values
    return model, lambda params: brute_force.cox_loglike(rows, exog @ params, ties)


@pytest.mark.parametrize("params", [(0, 0), (0.7, -0.4), (1, 50), (-2, -50), (3, 2000)], ids=str)
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_likelihood_and_derivatives(form, params):
    data = random_frame(FORMS.index(form), 22 if form[0] == "exact" else 45)
    model, definition = model_and_definition(data, *form)
    params = np.array(params, dtype=float)
    assert_close(model.loglike(params), definition(params), rtol=1e-12)
    np.testing.assert_allclose(
        model.score(params), gradient(model.loglike, params, 1e-3), atol=1e-6
    )
    np.testing.assert_allclose(
        model.hessian(params), gradient(model.score, params, 1e-3), atol=1e-7
    )
    assert_close(model.information(params), -model.hessian(params))
    if form[0] != "exact":
        np.testing.assert_allclose(model.score_obs(params).sum(0), model.score(params), atol=1e-9)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("n_strata", [1, 3, 150])
@pytest.mark.parametrize("entry", NO_YES)
@pytest.mark.parametrize("tied", NO_YES)
def test_one_huge_risk_score_costs_other_risk_sets_no_digits(ties, n_strata, entry, tied):
    data = random_frame(5, 600, tied).assign(g=np.arange(600) % n_strata, z=0)
    data.loc[300, ["entry", "time", "event", "z"]] = [4, 5, 1, 1]
    model, definition = model_and_definition(data, ties, True, entry, "w", False)
    params = np.array([0.5, 50])
    assert_close(model.loglike(params), definition(params), rtol=1e-12)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("entry", NO_YES)
@pytest.mark.parametrize("resolution", [None, 1e-4, 0.05])
def test_large_data_equal_the_sum_of_small_strata(ties, entry, resolution):
    """Large inputs take other routes: rows reordered, sums in blocks, other ways to sort."""
    data = datasets.simulate(90_000, np.linspace(-0.3, 0.3, 10), resolution=resolution)
    data["g"] = np.arange(len(data)) % 30
    data["entry"] = data.time * (np.arange(len(data)) % 4) / 5
    covariates = " + ".join(f"x{i}" for i in range(1, 11))
    params = np.linspace(0.2, -0.1, 10)

    def values(rows, strata):
        model = CoxPHModel.from_formula(formula_with(covariates, strata, entry), rows, ties=ties)
        parts = [model.loglike(params), model.score(params), model.hessian(params).ravel()]
        return np.hstack(parts), pd.DataFrame(model.score_obs(params), rows.index)

    whole, scores = values(data, True)
    parts = [values(rows, False) for _, rows in data.groupby("g")]
    assert_close(whole, sum(part[0] for part in parts), rtol=1e-10)
    assert_close(scores, pd.concat([part[1] for part in parts]).sort_index())


def test_exact_ties_with_thousands_of_events_at_one_time():
    rng = np.random.default_rng(1)
    x = rng.normal(size=5000)
    data = pd.DataFrame({"time": 1, "event": rng.random(5000) < 1 / (1 + np.exp(-x)), "x": x})
    results = cox("Surv(time, event) ~ x", data, ties="exact")
    predictor, d = x * results.params["x"], data.event.sum()
    expected = predictor[data.event].sum() - brute_force.log_symmetric_polynomial(predictor, d)
    assert d > 2000
    assert_close(results.llf, expected, rtol=1e-11)
    assert_close(results.model.hessian([1.0]), gradient(results.model.score, [1.0]), rtol=1e-7)
    # At one time this is the conditional logit, which differs from the plain one by O(1 / n).
    logit = Logit(data.event, data[["time", "x"]]).fit(disp=False)
    assert_close(results.params["x"], logit.params["x"], rtol=1e-3)


def test_tie_methods_agree_without_ties():
    data = random_frame(tied=False)
    breslow, *others = (cox(formula_with(), data, ties=t) for t in ("breslow", "efron", "discrete"))
    for other in others:
        assert_close(other.params, breslow.params)
        assert_close(other.resid_score, breslow.resid_score)


def test_exact_ties_take_only_weights_of_zero_and_one(frame):
    with pytest.raises(DataError, match="weights of 0 and 1 only, and 'k'"):
        cox(formula_with(), frame, ties="exact", weights="k")
    kept = cox(formula_with("x"), frame, ties="exact", weights="z")
    assert_close(kept.params, cox(formula_with("x"), frame[frame.z == 1], ties="exact").params)


def test_exact_ties_name_the_alternative_for_what_they_lack(frame):
    results = cox(formula_with(), frame, ties="exact")
    for ask in (
        lambda: results.resid_score,
        lambda: results.resid_schoenfeld,
        lambda: results.dfbeta,
        results.ph_test,
        lambda: results.model.fit(cov_type="robust"),
    ):
        with pytest.raises(NotImplementedError, match="ties='efron'"):
            ask()
    at_same_point = cox(formula_with(), frame, start_params=results.params, maxiter=0)
    assert_close(results.resid_martingale, at_same_point.resid_martingale)


def test_four_rows_in_closed_form():
    """With r = exp(b), the likelihood is r / (2r + 2) * 1 / (r + 2) * r / (r + 1)."""
    results = CoxPHModel([1, 2, 3, 4], [1, 0, 1, 0], [1, 1, 1, 0]).fit()
    r = (1 + np.sqrt(17)) / 2  # the root of r^2 - r - 4
    assert_close(results.params, np.log(r))
    assert_close(results.bse, (2 * r / (r + 1) ** 2 + 2 * r / (r + 2) ** 2) ** -0.5)
    assert_close(results.baseline_hazard()["hazard"], [1 / (2 * r + 2), 1 / (r + 2), 1 / (r + 1)])
