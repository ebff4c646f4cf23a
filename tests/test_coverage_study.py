"""The coverage study runs outside the suite. These tests keep it running, and its truths true."""

import numpy as np
import pytest
from coverage_study import designs
from coverage_study.cells import ExtraCell, GridCell, run_cell
from coverage_study.checks import Coverage, Interval, Size
from coverage_study.extras import EXTRA_STUDIES, ExtraStudy
from coverage_study.families import FAMILIES
from coverage_study.population import TIME, Population
from coverage_study.report import report

CELLS = [
    GridCell("kaplan-meier", "start-stop"),
    GridCell("aalen-johansen", "entry"),
    GridCell("cox", "clusters"),
    GridCell("weibull", "entry"),
    GridCell("gompertz", "independent"),
    GridCell("discrete", "start-stop"),
    GridCell("cause-specific", "independent"),
    GridCell("fine-gray", "independent"),
    GridCell("multi-state", "entry"),
    ExtraCell("tests"),
]
PROCESSES = {type(family.process).__name__: family.process for family in FAMILIES.values()}


@pytest.mark.parametrize("cell", CELLS, ids=" ".join)
def test_a_cell_runs_without_failures(cell):
    result = run_cell(cell, n_runs=2)

    for label, tally in result.tallies.items():
        assert not tally.failures, label
    text = report({cell: result}, n_runs=2, seed=0)
    assert all(f"| {label} |" in text for label in result.tallies)


def test_failures_and_low_coverage_are_reported(monkeypatch):
    checks = [
        Coverage("interval", lambda estimate: Interval(estimate, 0, 1), truth=2.0),
        Size("test", lambda estimate: np.nan),
    ]
    study = ExtraStudy("Broken", lambda rng: rng.random(), checks)
    monkeypatch.setitem(EXTRA_STUDIES, "broken", study)
    cell = ExtraCell("broken")

    text = report({cell: run_cell(cell, n_runs=3)}, n_runs=3, seed=0)

    assert "- Broken: interval, **0.0** (-" in text
    assert "- Broken: test: 3 of ValueError: The p-value is NaN." in text


@pytest.mark.parametrize("name", PROCESSES)
def test_true_curves_are_the_proportions_in_a_large_sample(name):
    process = PROCESSES[name]
    rng = np.random.default_rng(0)
    subjects = designs.draw_subjects(rng.normal(size=(50_000, len(designs.NORMALS))), rng)
    rows = process.histories(subjects.assign(censoring=designs.END_OF_STUDY))

    # Without earlier censoring, a subject is in the state of its last event so far.
    events = rows[rows.stop <= TIME].drop_duplicates("id", keep="last")
    if process.state is None:
        is_in_state = ~subjects.id.isin(events.id)
    else:
        is_in_state = subjects.id.isin(events.id[events.event == process.state])

    population = Population(process, designs.DESIGNS["independent"])
    for arm in (0, 1):
        proportion = is_in_state[subjects.arm == arm].mean()
        assert proportion == pytest.approx(population.group_curve(arm)(TIME), abs=0.01)


@pytest.mark.parametrize("name", designs.DESIGNS)
def test_a_design_represents_the_population_of_its_standardised_curves(name):
    process = PROCESSES["Weibull"]
    design = designs.DESIGNS[name]
    rng = np.random.default_rng(0)
    # A survey has 48 units whatever its size, so it takes many surveys to be precise.
    n_samples = 20 if name == "survey" else 1

    means = []
    for _ in range(n_samples):
        subjects = design.draw(process, rng, 20_000 // n_samples).drop_duplicates("id")
        survival = process.probability(TIME, subjects.x, 1)
        means.append(np.average(survival, weights=subjects.get("wt")))

    true_mean = Population(process, design).standardised_curve(1)(TIME)
    assert np.mean(means) == pytest.approx(true_mean, abs=0.008)


def test_the_true_values_of_a_cox_fit_are_its_estimates_in_a_large_sample():
    cell = GridCell("cox", "independent")
    population = cell.population()
    analysis = cell.draw(np.random.default_rng(0), n_subjects=4_000)

    for check in cell.checks():
        if isinstance(check, Coverage):
            result = check.compute(analysis)
            width = result.upper - result.lower  # about four standard errors
            assert abs(result.estimate - check.true_value(population)) < width, check.label
