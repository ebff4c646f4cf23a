"""The solver, its options and its warnings."""

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import assert_close, cox, formula_with

from coxformula import AFTModel, CoxPHModel, datasets
from coxformula.exceptions import SeparationWarning

MODELS = pytest.mark.parametrize("kind", [CoxPHModel, AFTModel])


@MODELS
@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "minimize"])
def test_other_optimisers_find_the_same_maximum(frame, kind, method):
    model = kind.from_formula(formula_with("x + age", entry=True), frame)
    newton, other = model.fit(), model.fit(method=method)
    assert other.converged
    assert other.mle_settings["optimizer"] == method
    assert np.abs((other.params - newton.params) / newton.bse).max() < 1e-3


def test_basinhopping(frame):
    model = CoxPHModel.from_formula(formula_with(), frame)
    assert_close(model.fit(method="basinhopping", niter=2).llf, model.fit().llf)


@MODELS
def test_maxiter_zero_evaluates_at_the_start(frame, kind):
    model = kind.from_formula(formula_with(), frame)
    start = model.fit().params + 0.02
    results = model.fit(start, maxiter=0)
    assert_close(results.params, start)
    assert_close(results.llf, model.loglike(start))
    assert_close(results.cov_params(), np.linalg.inv(model.information(start)))
    assert not results.converged


@pytest.mark.parametrize("start", [(8, -8), (-30, 30), (100, 0)])
def test_step_halving_climbs_from_a_far_start(frame, start):
    results = cox(formula_with(), frame, start_params=start)
    assert_close(results.params, cox(formula_with(), frame).params)
    assert np.all(np.diff(results.mle_retvals["loglikes"]) > -1e-9)


def test_iterates_are_newton_steps_from_zero(frame):
    results, point = cox(formula_with(), frame), np.zeros(2)
    model, record = results.model, results.mle_retvals
    for iterate, criterion in zip(record["iterates"][:3], record["criteria"]):
        step = np.linalg.solve(model.information(point), model.score(point))
        assert_close(iterate, point)
        assert_close(criterion, step @ model.score(point))
        point = point + step
    assert_close(record["iterates"][-1], results.params)
    assert len(record["criteria"]) == record["iterations"] + 1


def test_disp_reports_each_iteration_as_it_ends(frame, capsys):
    seen = []
    model = CoxPHModel.from_formula(formula_with(), frame)
    results = model.fit(disp=True, callback=lambda _: seen.append(capsys.readouterr().out))
    assert len(seen) == results.mle_retvals["iterations"]
    assert all(f"Iteration {i + 1}: log-likelihood" in text for i, text in enumerate(seen))
    model.fit()
    assert capsys.readouterr().out == ""


def test_a_loose_tolerance_stops_sooner(frame):
    model = CoxPHModel.from_formula(formula_with(), frame)
    assert model.fit(tol=1e-4).mle_retvals["iterations"] < model.fit().mle_retvals["iterations"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "fisher"}, ValueError, "method must be one of"),
        ({"maxiter": -1}, ValueError, "maxiter must be"),
        ({"start_params": [1, 2, 3]}, ValueError, "start_params needs a finite value"),
        ({"start_params": [np.nan, 0]}, ValueError, "start_params needs a finite value"),
        ({"ties": "efron"}, TypeError, "unexpected keyword argument 'ties'"),
        ({"method": "bfgs", "colour": 1}, TypeError, "colour"),
    ],
)
def test_bad_fit_options(frame, options, error, message):
    with pytest.raises(error, match=message):
        CoxPHModel.from_formula(formula_with(), frame).fit(**options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ties": "average"}, ValueError, "ties must be one of"),
        ({"missing": "ignore"}, ValueError, "missing must be one of"),
        ({"time_tol": -1}, ValueError, "time_tol must lie"),
        ({"weight": "w"}, TypeError, "weight"),
        ({"status": "event"}, ValueError, "status is given twice"),
        ({"weights": [1, 2]}, ValueError, "one value for each of the 80 rows"),
        ({"drop_cols": ["y"]}, ValueError, "drop_cols: there is no 'y'"),
    ],
)
def test_bad_model_options(frame, options, error, message):
    with pytest.raises(error, match=message):
        CoxPHModel.from_formula(formula_with(), frame, **options)


def test_subset_and_drop_cols(frame):
    expected = cox(formula_with("x"), frame[frame.age > 40]).params
    for subset in (frame.age > 40, frame.index[frame.age > 40]):
        assert_close(cox(formula_with(), frame, subset=subset, drop_cols=["z"]).params, expected)


def test_other_optimisers_report_separation_and_early_stops(frame):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        cox(formula_with(), frame, method="nm", maxiter=2)
    with pytest.warns(SeparationWarning):
        cox(formula_with("x + event"), frame, method="bfgs")


def test_information_criteria_and_ratios(frame):
    results = cox(formula_with(), frame)
    assert_close(results.aic, -2 * results.llf + 4)
    assert_close(results.bic, -2 * results.llf + 2 * np.log(frame.event.sum()))
    ratios = results.hazard_ratios(alpha=0.1)
    assert_close(ratios[["lower", "upper"]], np.exp(results.conf_int(0.1)))
    assert_close(ratios["estimate"], np.exp(results.params))
    assert results.llr_pvalue == results.lr_test().pvalue


def test_simulate_is_seeded_and_follows_its_model():
    options = {"censoring": 0.4, "rate": 0.1, "shape": 2}
    data = datasets.simulate(20_000, [1, -0.5], **options)
    assert data.equals(datasets.simulate(20_000, [1, -0.5], **options))
    assert not data.equals(datasets.simulate(20_000, [1, -0.5], seed=1, **options))
    assert data.event.mean() == pytest.approx(0.6, abs=0.015)
    results = cox("Surv(time, event) ~ x1 + x2", data)
    assert np.abs((results.params - [1, -0.5]) / results.bse).max() < 3
    assert_close(results.baseline_survival().cumhaz([5, 10]), [0.25, 1], rtol=0.05)
    with pytest.raises(ValueError, match="censoring in"):
        datasets.simulate(censoring=1)
