"""Formulas that fit without complaint, and answer another question than their author's."""

from __future__ import annotations

import numpy as np

from coxformula.common.messages import few, quoted, show, warn
from coxformula.common.types import Array
from coxformula.design.plan import Plan
from coxformula.exceptions import DataError, FormulaError, FormulaWarning
from coxformula.formula.expression import Expression, same_values
from coxformula.frames.table import Table
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import event_risk_sets


def warn_of_pitfalls(plan: Plan, table: Table, sample: Sample) -> None:
    if "stop" in plan.roles and "lower" not in plan.roles:
        _warn_of_future_covariates(plan, table, sample)
        warn_of_panel_without_start(plan, sample)


def _warn_of_future_covariates(plan: Plan, table: Table, sample: Sample) -> None:
    """A covariate built on the stop time tells each earlier risk set when the row will end.

    It does no harm if it would be the same at the first event time that the row is at risk for.
    """
    clock = plan.roles["stop"].columns
    suspects = [e for e in plan.covariates() if clock and set(clock) <= set(e.columns)]
    if not suspects or not sample.event.any():
        return
    events, sets = event_risk_sets(sample, plan.time_tol)
    failing = np.empty(len(events.grid), dtype=np.intp)  # a row that fails at each event time
    failing[sets.exit[sample.event] - 1] = np.flatnonzero(sample.event)
    rows = np.flatnonzero(sets.entry < sets.exit)
    at_stop = table.take(rows)
    at_first = at_stop.borrowing(clock, table.take(failing[sets.entry[rows]]))
    if labels := [e.label for e in suspects if _differs(e, at_stop, at_first)]:
        warn(
            f"{few(labels)} is computed from the stop time {plan.roles['stop'].label!r}, which a "
            "row does not know until it ends, so its estimate and test are invalid. For an effect "
            "that changes with time, write tvc(x, log(t)). In a parametric model, cut the rows at "
            "fixed times with split_episodes, and use each piece's start.",
            FormulaWarning,
        )


def _differs(expression: Expression, first: Table, second: Table) -> bool:
    try:
        return not same_values(*(expression.evaluate(table, "apply") for table in (first, second)))
    except (FormulaError, DataError):  # it reads other rows, so judge by its columns
        return not all(same_values(first.column(n), second.column(n)) for n in expression.columns)


def warn_of_panel_without_start(plan: Plan, sample: Sample) -> None:
    if sample.start is not None or not plan.roles.keys() & {"event", "outcome"}:
        return
    for cluster, codes in zip(plan.clusters, sample.clusters):
        step = _panel_step(sample, codes)
        if step is not None:
            stop, event = plan.roles["stop"], plan.roles.get("event") or plan.roles["outcome"]
            time = quoted(stop.label, stop.columns)
            warn(
                f"The rows of each {cluster.label!r} look like a panel: {stop.label!r} rises in "
                f"steps of {show(step)}. With no start, every row is at risk from 0. If each "
                f"covers one period, write Surv({time} - {show(step)}, {time}, "
                f"{quoted(event.label, event.columns)}).",
                FormulaWarning,
            )
            return


def _panel_step(sample: Sample, codes: Array) -> float | None:
    """The period, if each cluster's times rise evenly and only its last row has an event."""
    if np.bincount(codes[sample.event]).max(initial=0) != 1:
        return None
    order = np.lexsort((sample.stop, codes))
    continues = codes[order[1:]] == codes[order[:-1]]
    gaps = np.diff(sample.stop[order])[continues]
    if len(gaps) < 5 or gaps.min() <= 0 or sample.event[order[:-1]][continues].any():
        return None
    step = float(np.median(gaps))
    return step if np.isclose(gaps, step, rtol=0.01, atol=0).mean() >= 0.8 else None
