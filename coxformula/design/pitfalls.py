"""Covariates that are functions of time, which a model would fit without any numerical trouble.

The main case is a covariate that is computed from a row's stop time, such as ``x:log(time)``. It
uses the future, since the stop time is not known while the row is at risk.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values, warn
from coxformula.common.types import Array
from coxformula.design.bound_formula import BoundFormula, columns_read_by
from coxformula.exceptions import DataError, FormulaError, FormulaWarning
from coxformula.formula.expression import Expression, same_values
from coxformula.frames.table import Table
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import event_risk_sets


def covariates_on_the_stop_time(formula: BoundFormula) -> list[Expression]:
    """The covariates that read every column from which the stop time is computed."""
    if "stop" not in formula.roles or "lower" in formula.roles:
        return []
    stop_columns = set(formula.roles["stop"].columns)
    if not stop_columns:
        return []
    return [
        covariate for covariate in formula.covariates() if stop_columns <= set(covariate.columns)
    ]


def future_covariates(
    formula: BoundFormula, table: Table, sample: Sample, has_smooth_hazard: bool
) -> list[str]:
    """The labels of the covariates that tell, while a row is at risk, when it will end.

    A covariate that is built on the stop time does no harm if it would be the same at each time
    at which the likelihood reads it: at the event times in a Cox model, and throughout the row in
    a model with a smooth hazard. So it is computed again with an earlier time in place of the
    stop, and the two values are compared.
    """
    suspects = covariates_on_the_stop_time(formula)
    if not suspects or not sample.event.any():
        return []

    comparisons = [_at_stop_and_first_event(formula, table, sample)]
    if has_smooth_hazard:
        at_midpoint = _at_midpoint(formula, table, sample)
        if at_midpoint is not None:
            comparisons.append((table, at_midpoint))

    labels = []
    for covariate in suspects:
        if any(_differs(covariate, at_stop, earlier) for at_stop, earlier in comparisons):
            labels.append(covariate.label)
    return labels


def _at_stop_and_first_event(
    formula: BoundFormula, table: Table, sample: Sample
) -> tuple[Table, Table]:
    """The rows that are in some risk set; and the same, stopped at their first event time."""
    events, risk_sets = event_risk_sets(sample, formula.time_tol)
    at_risk = np.flatnonzero(risk_sets.entry < risk_sets.exit)

    # An event time is taken from a row that fails then, so that it is in the data's own units.
    failing_row = np.empty(len(events.grid), dtype=np.intp)
    failing_row[risk_sets.exit[sample.event] - 1] = np.flatnonzero(sample.event)
    first_failures = table.take(failing_row[risk_sets.entry[at_risk]])

    at_stop = table.take(at_risk)
    return at_stop, at_stop.with_columns_from(formula.roles["stop"].columns, first_failures)


def _at_midpoint(formula: BoundFormula, table: Table, sample: Sample) -> Table | None:
    """The rows with each stop moved back to the middle of the row.

    None for the equal periods of a panel, whose ends are known in advance, and if the start and
    the stop are not one numeric column each.
    """
    if sample.start is None:
        return None
    has_equal_periods = np.ptp(sample.stop - sample.start) <= 1e-9 * np.ptp(sample.stop)
    if has_equal_periods:
        return None

    names = [*formula.roles["start"].columns, *formula.roles["stop"].columns]
    if len(names) != 2:
        return None
    if any(table.column(name).kind not in ("number", "integer") for name in names):
        return None

    start_name, stop_name = names
    midpoints = (table.numbers(start_name, "a time") + table.numbers(stop_name, "a time")) / 2
    return table.with_columns_from([stop_name], Table({stop_name: midpoints}))


def _differs(expression: Expression, first: Table, second: Table) -> bool:
    """Whether an expression has different values in two versions of the same rows."""
    try:
        first_values = expression.evaluate(first, "apply")
        second_values = expression.evaluate(second, "apply")
        return not same_values(first_values, second_values)
    except (FormulaError, DataError):  # it reads other rows, so judge by its columns
        return not all(
            same_values(first.column(name), second.column(name)) for name in expression.columns
        )


def warn_of_future_covariates(formula: BoundFormula, labels: list[str]) -> None:
    """Warn of the covariates that ``future_covariates`` listed, if there are any."""
    if labels:
        warn(
            f"{format_values(labels)} is computed from the stop time "
            f"{formula.roles['stop'].label!r}, which a row does not know until it ends, so its "
            "estimate and test are invalid. For a time-varying coefficient, write tvc(x, log(t)). "
            "In a parametric model, cut the rows at fixed times with split_episodes, and use each "
            "piece's start.",
            FormulaWarning,
        )


def columns_determined_by_time(formula: BoundFormula, table: Table, sample: Sample) -> list[str]:
    """The covariates' columns that change within subjects, and are functions of time alone.

    An example is the number of the episode, after all subjects were split at the same times.
    """
    if sample.subjects is None or sample.start is None:
        return []
    earlier, later = sample.histories(formula.time_tol).pairs
    time_columns = columns_read_by(formula.role_expressions("start", "stop"))

    names = []
    for name in columns_read_by(formula.covariates()):
        column = table.column(name)
        if np.ndim(column.values) > 1:
            continue
        codes = column.as_category().values
        is_constant_within_subjects = np.array_equal(codes[earlier], codes[later])
        if is_constant_within_subjects:
            continue
        if name in time_columns or _has_one_value_at_a_time(codes, sample):
            names.append(name)
    return names


def _has_one_value_at_a_time(codes: Array, sample: Sample) -> bool:
    """Whether the periods in which a variable takes each of its values do not overlap."""
    times = pd.DataFrame({"start": sample.start, "stop": sample.stop})
    periods = times.groupby(codes).agg({"start": "min", "stop": "max"}).sort_values("start")
    starts = periods["start"].to_numpy()
    stops = periods["stop"].to_numpy()
    return bool(np.all(starts[1:] >= stops[:-1]))
