"""Competing risks and several states, against R's survival and cmprsk."""

import numpy as np
import pytest
from reference.cases import CASES, answer, name_of
from reference.data import load
from support import assert_close

from coxformula import (
    CompetingRisksModel,
    FineGrayModel,
    MultiStateModel,
    aalen_johansen,
    gray_test,
)

TIMES = [2, 6, 15]


def each(kind):
    return pytest.mark.parametrize("case", CASES[kind], ids=name_of)


def histories(case):
    if case["study"] == "illness":
        return "Surv(entry, time, to)", {"id": "id", "state": "state", "censored": "none"}
    return f"Surv({'entry, ' * case['late']}time, cause)", {}


def ours(states):
    return ["initial" if state == "(s0)" else state for state in states]


def by_state(table, column, states):
    return np.column_stack(
        [table[column][table.state.astype(str) == state] for state in ours(states)]
    )


@each("states")
def test_aalen_johansen(case):
    (left, options), expected = histories(case), answer("states", case)
    curves = aalen_johansen(f"{left} ~ g", load(case["study"]), weights=case["weights"], **options)
    for column in ("probability", "se"):
        assert_close(
            by_state(curves.summary_frame(TIMES), column, expected["states"]),
            expected[column],
            1e-6,
        )


@each("transitions")
def test_a_cox_model_for_each_transition(case):
    (left, options), expected = histories(case), answer("transitions", case)
    kind, data = MultiStateModel if options else CompetingRisksModel, load(case["study"])
    options = options or {"id": np.arange(len(data))}
    formula = f"{left} ~ x + z{' + strata(g)' * case['strata']}"
    shared = ["z"] * case["shared"]
    results = kind.from_formula(
        formula, data, ties=case["ties"], weights=case["weights"], shared=shared, **options
    ).fit()
    states = ours(expected["states"])
    for transition, places in zip(expected["transitions"], np.transpose(expected["places"]) - 1):
        own = results.transition(tuple(states[int(k) - 1] for k in transition.split(":")))
        assert_close(
            [own.params, own.bse], np.array([expected["params"], expected["se"]])[:, places], 1e-6
        )
    assert_close([results.llnull, results.llf], expected["loglik"])
    if not case["strata"] and case["ties"] == "breslow":  # R's curves here ignore Efron's method
        curves = results.state_probabilities(
            {"x": 0.5, "z": 1}, "well" if "well" in states else None
        )
        assert_close(
            by_state(curves.summary_frame(TIMES), "probability", states), expected["curve"], 1e-6
        )


@each("gray")
def test_grays_test(case):
    data, expected = load(case["study"]), answer("gray", case)
    formula = "Surv(time, cause) ~ arm"
    tests = [
        gray_test(formula + " + strata(g)" * case["strata"], data, k, rho=case["rho"])
        for k in (1, 2, 3)
    ]
    assert_close([test.statistic for test in tests], expected["statistics"], 1e-6)
    curves = aalen_johansen(formula, data)
    assert_close(
        np.vstack([curves.probability(k, TIMES).T for k in (1, 2, 3)]), expected["incidence"]
    )


@each("crr")
def test_fine_and_gray(case):
    options, expected = (
        {"cause": case["cause"], "censoring_groups": case["groups"]},
        answer("crr", case),
    )
    results = FineGrayModel.from_formula(
        "Surv(time, cause) ~ x + z", load(case["study"]), tied_censoring="together", **options
    ).fit()
    assert_close(results.params, expected["params"], 1e-6)
    assert_close(results.cov_params(), expected["cov"], 1e-6)
    assert_close([results.llnull, results.llf], expected["loglik"])
    new = {"x": 0.5, "z": 1}
    assert_close(
        results.cumulative_incidence(new).probability(case["cause"], TIMES), expected["curve"], 1e-6
    )
    assert_close(results.predict(new, "incidence", TIMES), expected["curve"], 1e-6)


@each("finegray")
def test_fine_and_gray_with_late_entry_and_strata(case):
    formula = f"{histories(case)[0]} ~ x + z{' + strata(g)' * case['strata']}"
    results = FineGrayModel.from_formula(formula, load(case["study"])).fit()
    assert_close(results.params, answer("finegray", case)["params"], 1e-6)
