"""Every output keeps every invariance, and its robust variance is the sandwich."""

import pytest

from contract import grid
from contract.checks import Differences, Invariant
from contract.waivers import DIFFERENCES, KNOWN_FAILURES, is_left_out

# Without --thorough, a cell compares the basic outputs. One case of each kind adds so many others.
N_OTHER_OUTPUTS = 2


def pytest_generate_tests(metafunc):
    is_thorough = metafunc.config.getoption("thorough")
    if metafunc.function is test_invariance:
        cells = grid.full_grid() if is_thorough else grid.pairwise_grid()
        metafunc.parametrize("cell", cells, ids=str)
    if metafunc.function is test_central_differences:
        cells = grid.cells_of_differences()
        if not is_thorough:
            cells = [cell for cell in cells if cell.case in grid.ONE_OF_EACH_KIND]
        metafunc.parametrize("cell", cells, ids=str)


def compare_outputs(comparison, cell, config):
    """Check a cell's outputs. Return the names of those that gave numbers, and of the rest."""
    compared = []
    unanswered = []
    n_others = N_OTHER_OUTPUTS if cell.case in grid.ONE_OF_EACH_KIND else 0
    for name in grid.outputs_of(cell, comparison.analysis):
        has_enough = len(set(compared) - set(grid.BASIC_OUTPUTS)) >= n_others
        if has_enough and name not in grid.BASIC_OUTPUTS and not config.getoption("thorough"):
            break
        try:
            has_numbers = comparison.check(name)
        except Exception as error:
            raise AssertionError(f"{cell} / {name}: {error}") from error
        if has_numbers:
            compared.append(name)
        else:
            unanswered.append(name)
    return compared, unanswered


def test_invariance(cell, pytestconfig):
    compared, unanswered = compare_outputs(Invariant(cell), cell, pytestconfig)
    assert compared

    # Fine and Gray's model has no survival curves.
    refused = set(grid.BASIC_OUTPUTS) & set(unanswered)
    if "states" in compared:
        refused.discard("curves")
    assert not refused
    if pytestconfig.getoption("thorough"):
        assert len(compared) > len(unanswered) / 2


def test_central_differences(cell, pytestconfig):
    compared, _ = compare_outputs(Differences(cell), cell, pytestconfig)
    essential = {"coefficients"} if is_left_out(*cell, "curves") else {"curves", "states"}
    assert essential & set(compared)


def expected_failure(part):
    mark = pytest.mark.xfail(reason=part.reason, strict=True)
    return pytest.param(part, marks=mark, id=" / ".join(part.example))


@pytest.mark.parametrize("part", [expected_failure(part) for part in KNOWN_FAILURES])
def test_known_failure(part):
    *names, output = part.example
    cell = grid.Cell(*names)
    comparison = Differences(cell) if cell.invariance == DIFFERENCES else Invariant(cell)
    comparison.check(output)
