"""Run the coverage study, and print its tables. By default, every cell and every extra study."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from coverage_study.cells import ExtraCell, GridCell, run_cell
from coverage_study.designs import DESIGNS, N_SUBJECTS
from coverage_study.extras import EXTRA_STUDIES
from coverage_study.families import FAMILIES
from coverage_study.report import report


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m coverage_study", description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="of each cell; 500 by default")
    parser.add_argument("--families", nargs="+", choices=FAMILIES)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS)
    parser.add_argument("--extras", nargs="+", choices=EXTRA_STUDIES)
    parser.add_argument("--subjects", type=int, default=N_SUBJECTS, help="in a cell of the grid")
    parser.add_argument("--jobs", type=int, default=1, help="processes; the results are the same")
    parser.add_argument("--seed", type=int, default=0, help="another gives independent runs")
    arguments = parser.parse_args()
    if arguments.runs < 1 or arguments.jobs < 1 or arguments.seed < 0:
        parser.error("--runs and --jobs must be at least 1, and --seed at least 0")
    return arguments


def chosen_cells(arguments):
    """The part of the grid and the extra studies that are named; or all, if nothing is."""
    names_grid = arguments.families or arguments.designs
    names_nothing = not (names_grid or arguments.extras)

    cells = []
    if names_grid or names_nothing:
        for family in arguments.families or FAMILIES:
            for design in arguments.designs or DESIGNS:
                cells.append(GridCell(family, design))
    study_names = EXTRA_STUDIES if names_nothing else arguments.extras or []
    return cells + [ExtraCell(name) for name in study_names]


def run_cells(cells, arguments):
    """Yield the result of each cell, in their order."""
    run = partial(
        run_cell, n_runs=arguments.runs, seed=arguments.seed, n_subjects=arguments.subjects
    )
    if arguments.jobs == 1:
        yield from map(run, cells)
    else:
        with ProcessPoolExecutor(arguments.jobs) as pool:
            yield from pool.map(run, cells)


def main():
    arguments = parse_arguments()
    cells = chosen_cells(arguments)

    results = {}
    for cell, result in zip(cells, run_cells(cells, arguments), strict=True):
        results[cell] = result
        milliseconds = 1000 * result.cpu_seconds / arguments.runs
        print(f"{cell.title()}: {milliseconds:.0f} ms a run", file=sys.stderr)

    print(report(results, arguments.runs, arguments.seed))


if __name__ == "__main__":
    main()
