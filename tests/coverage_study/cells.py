"""The seeded runs of one cell, and what they add up to."""

import time
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from coverage_study.checks import Outcome
from coverage_study.designs import DESIGNS, N_SUBJECTS
from coverage_study.extras import EXTRA_STUDIES
from coverage_study.families import FAMILIES
from coverage_study.outputs import Analysis
from coverage_study.population import Population

# A cell holds only names, so that it can be sent to another process.


class GridCell(NamedTuple):
    """A family under a design."""

    family: str
    design: str

    def title(self):
        return f"{FAMILIES[self.family].title}, {DESIGNS[self.design].title.lower()}"

    def checks(self):
        family_checks = FAMILIES[self.family].checks
        return [check for check in family_checks if self.design not in check.refused_under]

    def population(self):
        return Population(FAMILIES[self.family].process, DESIGNS[self.design])

    def draw(self, rng, n_subjects=N_SUBJECTS):
        family = FAMILIES[self.family]
        design = DESIGNS[self.design]
        return Analysis(family, design, design.draw(family.process, rng, n_subjects))


class ExtraCell(NamedTuple):
    """An extra study. Its true values are constants, so it has no population."""

    study: str

    def title(self):
        return EXTRA_STUDIES[self.study].title

    def checks(self):
        return EXTRA_STUDIES[self.study].checks

    def population(self):
        return None

    def draw(self, rng, n_subjects=None):
        """An extra study has a size of its own."""
        return EXTRA_STUDIES[self.study].draw(rng)


@dataclass
class Tally:
    """The runs of one check: the outcomes of those that gave one, and the errors of the others."""

    outcomes: list[Outcome] = field(default_factory=list)
    failures: Counter = field(default_factory=Counter)

    def percentage(self):
        """The coverage or the size, among the runs that did not fail."""
        n_hits = sum(outcome.is_hit for outcome in self.outcomes)
        return 100 * n_hits / len(self.outcomes)

    def bias(self):
        """The bias in standard deviations of the estimates; None if they have none."""
        deviations = [outcome.deviation for outcome in self.outcomes]
        if None in deviations or len(set(deviations)) < 2:
            return None
        return np.mean(deviations) / np.std(deviations, ddof=1)


class CellResult(NamedTuple):
    tallies: dict[str, Tally]  # by the label of the check
    warnings: Counter  # the number of runs that gave each
    cpu_seconds: float


def random_generator(cell, run, seed):
    """A stream for each run of each cell, whatever else is run, and in whichever process."""
    cell_number = zlib.crc32(" ".join(cell).encode())
    return np.random.default_rng([seed, cell_number, run])


def describe(problem):
    """An exception or a warning, in one line."""
    first_line = str(problem).partition("\n")[0]
    return f"{type(problem).__name__}: {first_line}"


def run_once(cell, rng, n_subjects, true_values, tallies):
    """Add one run to each tally. Any error is counted, and does not stop the other checks."""
    try:
        analysis = cell.draw(rng, n_subjects)
    except Exception as error:
        for tally in tallies.values():
            tally.failures[describe(error)] += 1
        return

    for check in cell.checks():
        tally = tallies[check.label]
        try:
            result = check.compute(analysis)
            tally.outcomes.append(check.judge(result, true_values[check.label]))
        except Exception as error:
            tally.failures[describe(error)] += 1


def run_cell(cell, n_runs, seed=0, n_subjects=N_SUBJECTS):
    """The CellResult of that many runs."""
    started = time.process_time()
    population = cell.population()
    true_values = {check.label: check.true_value(population) for check in cell.checks()}
    tallies = {label: Tally() for label in true_values}
    warning_counts = Counter()

    for run in range(n_runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run_once(cell, random_generator(cell, run, seed), n_subjects, true_values, tallies)
        warning_counts.update(sorted({describe(warning.message) for warning in caught}))

    return CellResult(tallies, warning_counts, time.process_time() - started)
