"""The results as Markdown. ``results`` is a dict from each cell that was run to its CellResult."""

from coverage_study.cells import ExtraCell, GridCell
from coverage_study.designs import DESIGNS
from coverage_study.families import FAMILIES

LEGEND = """\
Each entry is from {n_runs:,} runs with the seed {seed}. It is the coverage of a 95% confidence \
interval, or the size of a 5% test,
in percent, with a standard error of about {se:.1f}. In brackets is the bias, in standard \
deviations of the estimates.
Bold marks a coverage outside 92 to 98, or a size outside 2 to 8. "Refused" is a design that the \
estimator does not take."""


def is_outside(check, tally):
    lowest, highest = check.acceptable
    return bool(tally.outcomes) and not lowest <= tally.percentage() <= highest


def entry(check, tally):
    """Such as "94.6 (+0.05)"."""
    if not tally.outcomes:
        return "all failed"
    text = f"{tally.percentage():.1f}"
    if is_outside(check, tally):
        text = f"**{text}**"
    bias = tally.bias()
    if bias is not None:
        text += f" ({bias:+.2f})"
    if tally.failures:
        text += f", {tally.failures.total()} failed"
    return text


def table(header, rows):
    rule = ["---"] * len(header)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


def bullets(heading, items):
    lines = [f"- {item}" for item in items or ["None."]]
    return "\n".join([heading, "", *lines])


def grid_table(results, family_names, design_names):
    """A row for each family and output, and a column for each design."""
    rows = []
    for family_name in family_names:
        family = FAMILIES[family_name]
        for index, check in enumerate(family.checks):
            row = [family.title if index == 0 else "", check.label]
            for design_name in design_names:
                if design_name in check.refused_under:
                    row.append("refused")
                else:
                    result = results[GridCell(family_name, design_name)]
                    row.append(entry(check, result.tallies[check.label]))
            rows.append(row)
    design_titles = [DESIGNS[name].title for name in design_names]
    return table(["Family", "Output", *design_titles], rows)


def extras_table(results, study_names):
    rows = []
    for name in study_names:
        cell = ExtraCell(name)
        for index, check in enumerate(cell.checks()):
            title = cell.title() if index == 0 else ""
            tally = results[cell].tallies[check.label]
            rows.append([title, check.label, entry(check, tally)])
    return table(["Study", "Check", "Result"], rows)


def outside_list(results):
    items = []
    for cell, result in results.items():
        for check in cell.checks():
            tally = result.tallies[check.label]
            if is_outside(check, tally):
                note = f"; {check.note}" if check.note else ""
                items.append(f"{cell.title()}: {check.label}, {entry(check, tally)}{note}")
    return bullets("Outside the range:", items)


def commonest(counts):
    """The commonest message. Many hold numbers of their own run, so the rest are only counted."""
    message, count = counts.most_common(1)[0]
    n_others = counts.total() - count
    others = f" (and {n_others} with other words)" if n_others else ""
    return f"{count} of {message}{others}"


def failure_list(results):
    """A fit that fails takes all of its outputs with it, so equal failures share a line."""
    items = []
    for cell, result in results.items():
        labels_by_failure = {}
        for label, tally in result.tallies.items():
            if tally.failures:
                labels_by_failure.setdefault(commonest(tally.failures), []).append(label)
        for failure, labels in labels_by_failure.items():
            is_everything = len(labels) == len(result.tallies)
            outputs = "every output" if is_everything else ", ".join(labels)
            items.append(f"{cell.title()}: {outputs}: {failure}")
    return bullets("Runs that failed or gave NaN, which the percentages leave out:", items)


def warning_list(results):
    items = []
    for cell, result in results.items():
        if result.warnings:
            items.append(f"{cell.title()}: {commonest(result.warnings)}")
    return bullets("Runs that warned, which the percentages include:", items)


def report(results, n_runs, seed):
    """The legend, the tables, and the lists of all that needs a second look."""
    grid_cells = [cell for cell in results if isinstance(cell, GridCell)]
    family_names = list(dict.fromkeys(cell.family for cell in grid_cells))
    design_names = list(dict.fromkeys(cell.design for cell in grid_cells))
    study_names = [cell.study for cell in results if isinstance(cell, ExtraCell)]

    se = 100 * (0.05 * 0.95 / n_runs) ** 0.5
    sections = [LEGEND.format(n_runs=n_runs, seed=seed, se=se)]
    if grid_cells:
        sections.append(grid_table(results, family_names, design_names))
    if study_names:
        sections.append(extras_table(results, study_names))
    sections += [outside_list(results), failure_list(results), warning_list(results)]
    return "\n\n".join(sections)
