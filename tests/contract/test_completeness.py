"""The contract leaves nothing out, and none of its checks is empty."""

import re
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest

import coxformula as cf
from contract import grid
from contract.analyses import Analysis, Outcome, Setup, assert_no_silent_nan, attempt
from contract.cases import CASES
from contract.designs import DESIGNS
from contract.invariances import INVARIANCES
from contract.outputs import EXEMPT, OUTPUTS
from contract.waivers import DIFFERENCES, KNOWN_FAILURES, WAIVERS

CURVES = (cf.SurvivalCurves, cf.StateCurves)
RESULTS = [getattr(cf, name) for name in cf.__all__ if name.endswith("Results")]


def methods_with_a_line(kind):
    """The names that the outputs call on objects of a class."""
    names = set()
    for output in OUTPUTS.values():
        source = output.source
        if kind in CURVES:
            if source is not None and source.kind is kind:
                names.add(output.method)
        elif source is None:
            names.add(output.method)
        else:
            names.update(source.methods)
    return names


@pytest.mark.parametrize("kind", [*RESULTS, *CURVES, cf.LogrankTest])
def test_every_public_method_has_a_line_or_is_exempt(kind):
    public_names = {name for name in dir(kind) if not name.startswith("_")}
    for name in sorted(public_names - methods_with_a_line(kind)):
        full_name = f"{kind.__name__}.{name}"
        assert any(re.fullmatch(pattern, full_name) for pattern in EXEMPT), full_name


@pytest.mark.parametrize("name", OUTPUTS)
def test_every_output_gives_numbers_in_some_case(name):
    output = OUTPUTS[name]
    for case in CASES:
        results = grid.usual_analysis(case).results
        setup = grid.usual_analysis(case).setup
        is_offered = output.is_offered_by(results, setup)
        if is_offered and attempt(partial(output.of, results, setup), {}).refusal is None:
            return
    pytest.fail("Every case lacks this output, or refuses it.")


@pytest.mark.parametrize("name", ["gamma", "gaussian", "shared gamma"])
def test_no_frailty_vanishes(name):
    variances = grid.usual_analysis(name).outcome(OUTPUTS["frailty variance"]).value
    assert (variances.estimate > 0.01).all()


def test_the_designs_that_are_left_out_are_refused():
    for case, design in product(CASES.values(), DESIGNS):
        if case.refuses_design(design):
            assert Analysis(Setup.of(case, DESIGNS[design])).fit.refusal is not None


def test_each_invariance_meets_each_design_and_each_kind_of_case():
    def pairs(cells):
        with_cases = {
            (cell.case, cell.invariance) for cell in cells if cell.case in grid.ONE_OF_EACH_KIND
        }
        with_designs = {(cell.design, cell.invariance) for cell in cells}
        return with_cases | with_designs

    assert pairs(grid.pairwise_grid()) == pairs(grid.full_grid())
    assert {cell.invariance for cell in grid.full_grid()} == set(INVARIANCES)


def test_every_pattern_of_a_waiver_names_something():
    for part in WAIVERS + KNOWN_FAILURES:
        patterns = (part.cases, part.designs, part.invariances, part.outputs)
        tables = (CASES, DESIGNS, [*INVARIANCES, DIFFERENCES], OUTPUTS)
        for pattern, names in zip(patterns, tables):
            assert any(re.fullmatch(pattern, name) for name in names), part.reason
    for part in KNOWN_FAILURES:
        assert part.holds(*part.example), part.reason


def test_only_our_own_errors_count_as_refusals():
    results = grid.usual_analysis("breslow").results
    assert attempt(lambda: results.ph_test("no such transform"), {}).refusal is not None
    with pytest.raises(ValueError):
        attempt(lambda: results.cov_params(np.ones((1, 99))), {})
    with pytest.raises(AssertionError):
        attempt(lambda: warnings.warn("overflow", RuntimeWarning, stacklevel=1), {})


def test_a_nan_needs_a_warning_about_it():
    table = pd.DataFrame({"se": [np.nan]})
    output = OUTPUTS["parameters"]
    assert_no_silent_nan(Outcome(table, None, ["The test is NaN."], False), output)
    with pytest.raises(AssertionError):
        assert_no_silent_nan(Outcome(table, None, ["Something else."], False), output)
