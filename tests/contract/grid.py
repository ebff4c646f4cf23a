"""The combinations of a case, a design and an invariance that are run, and their outputs."""

import random
from collections import defaultdict
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

from contract.analyses import Analysis, Setup
from contract.cases import CASES
from contract.designs import DESIGNS
from contract.invariances import INVARIANCES, unchanged
from contract.outputs import OUTPUTS
from contract.waivers import DIFFERENCES, is_left_out

# Every case has these under its usual design, or for the last, under that with frequency weights.
BASIC_INVARIANCES = ("order of rows", "years", "seconds", "repeated rows")
WITH_FREQUENCIES = {"model-based": "frequency weights", "clusters": "clustered frequencies"}
# Every cell compares those of these that it has.
BASIC_OUTPUTS = (
    "parameters",
    "log-likelihood",
    "overall Wald test",
    "curves",
    "states",
    "rank test",
)
# Without --thorough, these have every invariance, and central differences.
ONE_OF_EACH_KIND = (
    "breslow",
    "absorbed",
    "shared causes",
    "fine-gray, after",
    "weibull aft",
    "cloglog",
    "kaplan-meier",
    "aalen-johansen",
    "turnbull",
    "log-rank",
    "gray",
)
# The other cases take turns at the invariances that are not basic: each has one in so many.
TURNS = 12


class Cell(NamedTuple):
    case: str
    design: str
    invariance: str

    def __str__(self):
        return " / ".join(self)


@lru_cache(maxsize=64)
def reference(case, design, prepare):
    """The analysis that the changed ones are compared with."""
    return Analysis(prepare(Setup.of(CASES[case], DESIGNS[design])))


@cache
def usual_analysis(case):
    return reference(case, CASES[case].usual_design, unchanged)


def designs_of(case):
    """The names of the designs that a case can be fitted under."""
    names = [name for name, design in DESIGNS.items() if case.takes(design)]
    return [name for name in names if not case.refuses_design(name)]


@cache
def full_grid():
    cells = []
    for name, case in CASES.items():
        for design, invariance in product(designs_of(case), INVARIANCES):
            has_meaning = INVARIANCES[invariance].has_meaning(case, design)
            if has_meaning and not is_left_out(name, design, invariance, "coefficients"):
                cells.append(Cell(name, design, invariance))
    return cells


def cells_of_differences():
    cells = [Cell(name, "clusters", DIFFERENCES) for name in CASES]
    return [cell for cell in cells if not is_left_out(*cell, "coefficients")]


def pairwise_grid():
    """Cells in which each invariance meets each design, each kind of case, and others in turn."""
    designs_by_pair = defaultdict(list)
    for cell in full_grid():
        if has_turn(cell):
            designs_by_pair[cell.case, cell.invariance].append(cell)
    cells = {min(candidates, key=preference) for candidates in designs_by_pair.values()}

    cases_by_pair = defaultdict(list)
    for cell in full_grid():
        if cell.case in ONE_OF_EACH_KIND:
            cases_by_pair[cell.design, cell.invariance].append(cell)
    for candidates in cases_by_pair.values():
        if cells.isdisjoint(candidates):
            cells.add(min(candidates, key=preference))
    return [cell for cell in full_grid() if cell in cells]


def has_turn(cell):
    if cell.case in ONE_OF_EACH_KIND or cell.invariance in BASIC_INVARIANCES:
        return True
    turn = list(CASES).index(cell.case) + list(INVARIANCES).index(cell.invariance)
    return turn % TURNS == 0


def preference(cell):
    """Low for a design that the case should take. Its cells then share few reference fits."""
    if cell.design == "jackknife":  # its refits are slow, so the first and quickest case takes it
        return 100 + list(CASES).index(cell.case)
    usual_design = CASES[cell.case].usual_design
    is_usual = cell.design in (usual_design, WITH_FREQUENCIES[usual_design])
    if cell.invariance in BASIC_INVARIANCES and is_usual:
        return -2 if cell.design == usual_design else -1
    if is_usual and cell.case not in ONE_OF_EACH_KIND:
        return 0
    turn = (ONE_OF_EACH_KIND + tuple(CASES)).index(cell.case)
    return 1 + (list(DESIGNS).index(cell.design) - turn) % len(DESIGNS)


def outputs_of(cell, analysis):
    """The names of the outputs to compare: the basic ones, then the rest in a cell's own order."""
    names = [name for name in OUTPUTS if name not in BASIC_OUTPUTS]
    random.Random(str(cell)).shuffle(names)
    for name in [*BASIC_OUTPUTS, *names]:
        is_offered = OUTPUTS[name].is_offered_by(analysis.results, analysis.setup)
        if is_offered and not is_left_out(*cell, name):
            yield name
