"""The rows whose absorbed effect would be infinite, which are dropped before the fit."""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.rows import EvaluatedRows, response_sample
from coxformula.exceptions import DataError
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import event_risk_sets

_MAX_ROUNDS = 50  # of dropping levels; the solver copes with whatever separation is left


def drop_infinite_levels(formula: BoundFormula, rows: EvaluatedRows, in_periods: bool) -> None:
    """Drop the rows of the absorbed levels whose fixed effect has an infinite estimate.

    In the limit such rows add nothing to the likelihood. Without them, other levels may become
    infinite, so the search is repeated. ``in_periods`` is true for a discrete-time model.
    """
    absorbed = [term.expression for term in formula.absorbed_terms()]
    if not absorbed:
        return

    for _ in range(_MAX_ROUNDS):
        sample = response_sample(formula, rows)
        if not sample.event.any():
            return
        fails_at_once, fails_alone = _uninformative_events(sample, formula.time_tol)

        has_no_event = np.zeros(len(sample), dtype=bool)
        is_separated = np.zeros(len(sample), dtype=bool)
        for expression in absorbed:
            levels = rows.columns[expression].values
            has_no_event |= _count_events(sample, levels, expression.label)[levels] == 0

            if in_periods:
                # The effect is +inf if every period at risk ends in an event.
                n_periods = sample.stop if sample.start is None else sample.stop - sample.start
                is_separated |= np.bincount(levels, weights=n_periods - sample.event)[levels] == 0
            else:
                # It is -inf if the level fails only when no one else is at risk,
                is_separated |= (
                    np.bincount(levels, weights=sample.event & ~fails_alone)[levels] == 0
                )
                # and +inf if the level is one row, which fails at its first chance.
                is_separated |= fails_at_once & (np.bincount(levels)[levels] == 1)

        if not has_no_event.any() and not is_separated.any():
            return
        rows.drop(has_no_event, "an absorbed level with no event")
        rows.drop(is_separated[~has_no_event], "an absorbed level that separates")


def _count_events(sample: Sample, levels: Array, label: str) -> Array:
    """The events in each level, shape (n_levels,). Refuses a term in which none has two.

    A row counts as at least one event, and as two if its frequency weight is two or more.
    """
    n_events = np.bincount(levels, weights=sample.event * sample.case_weights().clip(1, 2))
    if n_events.max() < 2:
        raise DataError(
            f"No level of {label} has more than one event, so each effect fits "
            "its own event, and nothing else is identified. Absorb coarser groups, or use "
            "frailty() or cluster()."
        )
    return n_events


def _uninformative_events(sample: Sample, time_tol: float) -> tuple[Array, Array]:
    """Two masks of events that bound a Cox model's fixed effect on one side only; (n_rows,) each.

    The first marks a row that is the only failure at the first event time at which it is at risk.
    The second marks a row that fails when it is alone in its risk set.
    """
    events, risk_sets = event_risk_sets(sample, time_tol)
    n_at_risk = risk_sets.sum_at_risk(np.ones(len(sample)))
    last_time = risk_sets.exit - 1  # for a row that fails, the index of its event time

    fails_at_once = sample.event & (risk_sets.entry == last_time) & (events.count[last_time] == 1)
    fails_alone = sample.event & (n_at_risk[last_time] == 1)
    return fails_at_once, fails_alone
