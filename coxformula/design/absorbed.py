"""Rows that absorbed effects make useless, and terms that an estimator cannot honour."""

from __future__ import annotations

import numpy as np

from coxformula.common.messages import few
from coxformula.common.types import Array
from coxformula.design.plan import Plan
from coxformula.design.rows import Rows
from coxformula.exceptions import DataError, FormulaError
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import event_risk_sets

_MOST_ROUNDS = 50  # the solver copes with whatever separation is left


def check_groupings(plan: Plan, laws: tuple[str, ...]) -> None:
    for grouping in plan.groupings:
        if grouping.law not in laws:
            if grouping.law == "fixed":
                advice = "CoxPHModel does. Here, write C(g) for dummies, or strata(g)."
            elif others := [law for law in laws if law != "fixed"]:
                advice = f"Its laws of frailty are {few(others)}."
            else:
                advice = "CoxPHModel takes a frailty; cluster(g) allows for dependence without one."
            law = "" if grouping.law == "fixed" else f" with dist={grouping.law!r}"
            raise FormulaError(f"This estimator does not take {grouping.label}{law}. {advice}")


def drop_infinite_levels(plan: Plan, rows: Rows, in_periods: bool) -> None:
    """A level whose effect is infinite adds nothing to the likelihood in the limit."""
    absorbed = [g.expression for g in plan.groupings if g.law == "fixed" and g.expression]
    for _ in range(_MOST_ROUNDS if absorbed else 0):
        n_rows = len(rows.table)
        sample = outcomes_of(plan, rows)
        if not sample.event.any():
            return
        always_fails, is_alone = _certain_events(sample, plan.time_tol)
        no_event, separated = np.zeros((2, n_rows), dtype=bool)
        for expression in absorbed:
            codes = rows.columns[expression].values
            events = np.bincount(codes, sample.event * sample.case_weights().clip(1, 2))
            if events.max() < 2:
                raise DataError(
                    f"No level of {expression.label} has more than one event, so each effect fits "
                    "its own event, and nothing else is identified. Absorb coarser groups, or use "
                    "frailty() or cluster()."
                )
            no_event |= events[codes] == 0
            if in_periods:  # every period of the level ends in an event
                at_risk = sample.stop - (0 if sample.start is None else sample.start)
                separated |= np.bincount(codes, at_risk - sample.event)[codes] == 0
                continue
            separated |= np.bincount(codes, sample.event & ~is_alone)[codes] == 0
            separated |= always_fails & (np.bincount(codes)[codes] == 1)
        rows.drop(no_event, "an absorbed level with no event")
        rows.drop(separated[~no_event], "an absorbed level that separates")
        if not (no_event | separated).any():
            return


def outcomes_of(plan: Plan, rows: Rows) -> Sample:
    """The times, events, weights and strata, before the design is known."""
    stop, codes = rows.numbers["stop"], rows.numbers.get("event")
    event = np.ones(len(stop), dtype=bool) if codes is None else codes == codes.max(initial=1)
    sample = Sample(stop, event, np.zeros((len(stop), 0)), rows.numbers.get("start"))
    sample.weights = rows.numbers.get("weights")
    if "strata" in plan.roles and len(stop):
        sample.strata = rows.columns[plan.roles["strata"]].values
        sample.n_strata = int(sample.strata.max()) + 1
    return sample


def _certain_events(sample: Sample, time_tol: float) -> tuple[Array, Array]:
    """Rows that are the only failure at the first event time they see; and that fail last of
    all."""
    events, sets = event_risk_sets(sample, time_tol)
    own, n_risk = sets.exit - 1, sets.sum_at_risk(np.ones(len(sample)))
    is_first = sample.event & (sets.entry == own) & (events.count[own] == 1)
    return is_first, sample.event & (n_risk[own] == 1)
