"""Fine and Gray's model where censorings are tied with events."""

import pickle

import numpy as np
import pytest
from reference.cases import CASES, answer, name_of
from reference.data import competing, load
from support import assert_close

import coxformula as cf
from coxformula.exceptions import InferenceWarning, SizeLimitError


def model(data, right="x + z", late=False, **options):
    left = "Surv(entry, time, cause)" if late else "Surv(time, cause)"
    return cf.FineGrayModel.from_formula(f"{left} ~ {right}", data, **options)


def in_periods(length):
    data = competing(1, 600)
    return data.assign(time=np.ceil(data.time / length))


@pytest.mark.parametrize("case", CASES["tied_finegray"], ids=name_of)
def test_after_equals_finegray(case):
    right = "x + z + strata(g)" if case["strata"] else "x + z"
    data = load(case["study"]).assign(row=lambda rows: rows.index)
    results = model(data, right, case["late"], id="row", tied_censoring="after").fit()
    assert_close(results.params, answer("tied_finegray", case)["params"])


@pytest.mark.parametrize("late", [False, True])
def test_after_gives_aalen_johansen_without_covariates(late):
    data = competing().assign(row=lambda rows: rows.index)
    hazard = model(data, "1", late, id="row", tied_censoring="after").fit().baseline_hazard()
    left = "Surv(entry, time, cause)" if late else "Surv(time, cause)"
    expected = cf.aalen_johansen(f"{left} ~ 1", data, id="row").probability(1, hazard.time)
    assert_close(1 - np.cumprod(1 - hazard.hazard), expected)


@pytest.mark.parametrize(
    ("late", "right", "options"),
    [
        (False, "x + z", {}),
        (True, "x + z + strata(g)", {}),
        (False, "x + tvc(x, log(t))", {"censoring_groups": "z"}),
    ],
)
def test_after_has_the_standard_errors_of_the_infinitesimal_jackknife(late, right, options):
    data = competing(2, 60).assign(row=lambda rows: rows.index)
    options = options | {"weights": "w", "id": "row", "tied_censoring": "after"}
    results = model(data, right, late, **options).fit()

    def score(row, step):
        weights = data.w * (1 + step * (data.index == row))
        return model(data.assign(w=weights), right, late, **options).score(results.params)

    scores = np.array([(score(row, 1e-5) - score(row, -1e-5)) / 2e-5 for row in data.index])
    influence = scores @ np.linalg.inv(results.model.information(results.params))
    assert_close(results.cov_params(), influence.T @ influence, 1e-6)


def test_the_default_is_together_and_warns_on_one_side_of_the_threshold():
    def largest_gap(data):
        fits = [model(data, "1", tied_censoring=order).fit() for order in ("together", "after")]
        return np.abs(np.subtract(*(fit.baseline_hazard().survival for fit in fits))).max()

    coarse, fine = in_periods(4), in_periods(0.5)
    assert 0 < largest_gap(fine) < 0.01 < largest_gap(coarse)
    model(fine)
    with pytest.warns(InferenceWarning, match=f"{largest_gap(coarse):.3f}.*tied_censoring='after'"):
        default = model(coarse).fit()
    assert_close(default.params, model(coarse, tied_censoring="together").fit().params)


def test_the_order_is_saved_and_resampled():
    data = in_periods(4)
    after = model(data, tied_censoring="after").fit()
    assert_close(pickle.loads(pickle.dumps(after)).model.fit().params, after.params)
    assert "come after them" in after.summary().as_text()
    with pytest.raises(ValueError, match="tied_censoring must be one of"):
        model(data, tied_censoring="before")


def test_continuous_censoring_groups_are_refused():
    with pytest.raises(SizeLimitError, match="Censoring groups in 'x'"):
        model(competing(1, 6000), censoring_groups="x")
