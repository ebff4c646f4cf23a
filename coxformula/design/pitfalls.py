"""Covariates that fit without complaint, and answer another question than their author's."""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.common.messages import few, warn
from coxformula.design.plan import Plan
from coxformula.exceptions import DataError, FormulaError, FormulaWarning
from coxformula.formula.expression import Expression, same_values
from coxformula.frames.table import Table
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import event_risk_sets


def covariates_on_the_stop_time(plan: Plan) -> list[Expression]:
    if "stop" not in plan.roles or "lower" in plan.roles:
        return []
    clock = set(plan.roles["stop"].columns)
    return [e for e in plan.covariates() if clock and clock <= set(e.columns)]


def future_covariates(
    plan: Plan, table: Table, sample: Sample, has_smooth_hazard: bool
) -> list[str]:
    """The covariates that tell, while a row is at risk, when it will end.

    One that is built on the stop time does no harm if it would be the same at each time at which
    the likelihood reads it: at the event times in a Cox model, and throughout the row in a model
    with a smooth hazard.
    """
    suspects = covariates_on_the_stop_time(plan)
    if not suspects or not sample.event.any():
        return []
    clock = plan.roles["stop"].columns
    events, sets = event_risk_sets(sample, plan.time_tol)
    failing = np.empty(len(events.grid), dtype=np.intp)  # a row that fails at each event time
    failing[sets.exit[sample.event] - 1] = np.flatnonzero(sample.event)
    rows = np.flatnonzero(sets.entry < sets.exit)
    at_stop = table.take(rows)
    at_first_event = at_stop.borrowing(clock, table.take(failing[sets.entry[rows]]))
    pairs = [(at_stop, at_first_event)]
    if has_smooth_hazard and (halfway := _halfway(plan, table, sample)) is not None:
        pairs.append((table, halfway))
    return [e.label for e in suspects if any(_differs(e, *pair) for pair in pairs)]


def _halfway(plan: Plan, table: Table, sample: Sample) -> Table | None:
    """The rows with each stop moved back to the middle of the row.

    None for the equal periods of a panel, whose ends are known in advance.
    """
    if sample.start is None or np.ptp(sample.stop - sample.start) <= 1e-9 * np.ptp(sample.stop):
        return None
    names = [*plan.roles["start"].columns, *plan.roles["stop"].columns]
    if len(names) != 2 or any(table.column(n).kind not in ("number", "integer") for n in names):
        return None
    start, stop = (table.numbers(name, "a time") for name in names)
    return table.borrowing(names[1:], Table({names[1]: (start + stop) / 2}))


def _differs(expression: Expression, first: Table, second: Table) -> bool:
    try:
        return not same_values(*(expression.evaluate(table, "apply") for table in (first, second)))
    except (FormulaError, DataError):  # it reads other rows, so judge by its columns
        return not all(same_values(first.column(n), second.column(n)) for n in expression.columns)


def warn_of_future_covariates(plan: Plan, labels: list[str]) -> None:
    if labels:
        warn(
            f"{few(labels)} is computed from the stop time {plan.roles['stop'].label!r}, which a "
            "row does not know until it ends, so its estimate and test are invalid. For an effect "
            "that changes with time, write tvc(x, log(t)). In a parametric model, cut the rows at "
            "fixed times with split_episodes, and use each piece's start.",
            FormulaWarning,
        )


def columns_that_follow_time(plan: Plan, table: Table, sample: Sample) -> list[str]:
    """The covariates' columns that change within subjects, at the same times for all of them."""
    if sample.subjects is None or sample.start is None:
        return []
    earlier, later = sample.histories(plan.time_tol).pairs
    clock = {*plan.roles["start"].columns, *plan.roles["stop"].columns}
    names = []
    for name in dict.fromkeys(name for e in plan.covariates() for name in e.columns):
        column = table.column(name)
        if np.ndim(column.values) > 1:
            continue
        codes = column.as_category().values
        if np.array_equal(codes[earlier], codes[later]):
            continue
        times = pd.DataFrame({"start": sample.start, "stop": sample.stop}).groupby(codes)
        spans = times.agg({"start": "min", "stop": "max"}).sort_values("start").to_numpy()
        is_one_value_at_a_time = np.all(spans[1:, 0] >= spans[:-1, 1])
        if name in clock or is_one_value_at_a_time:
            names.append(name)
    return names
