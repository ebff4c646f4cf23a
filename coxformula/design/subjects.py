"""Which rows belong to one subject, and what the user is told where the data leave it open."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coxformula.common.messages import quoted, show, warn
from coxformula.common.types import Array
from coxformula.design.plan import Plan
from coxformula.exceptions import FormulaWarning, InferenceWarning
from coxformula.formula.expression import Expression
from coxformula.risksets.continuation import (
    FEWEST_JUNCTIONS,
    Continuation,
    Junctions,
    Verdict,
    find_continuation,
)
from coxformula.risksets.histories import Histories
from coxformula.risksets.sample import Sample


class Link(NamedTuple):
    """A cluster or a frailty's group: something that could hold the rows of one subject."""

    name: str
    expression: Expression


def links_of(plan: Plan) -> list[Link]:
    return [
        *(Link(cluster.label, cluster) for cluster in plan.clusters),
        *(Link(term.name, term.expression) for term in plan.frailties() if term.expression),
    ]


def _link_codes(plan: Plan, sample: Sample) -> list[Array]:
    """In the order of ``links_of``."""
    grouped = [term for term in plan.groupings if term.expression]
    frailties = [codes for term, codes in zip(grouped, sample.groups) if term.law != "fixed"]
    return [*sample.clusters[: len(plan.clusters)], *frailties]


@dataclass
class Subjects:
    """``codes`` has each row's subject; it is None where each row must stand for itself."""

    codes: Array | None
    is_in_doubt: bool = False  # rows may continue each other, and nothing says which

    @classmethod
    def of(cls, plan: Plan, sample: Sample) -> Subjects:
        if sample.subjects is not None:
            return cls(sample.subjects)
        if sample.start is None:
            return cls(None)
        links = _link_codes(plan, sample)
        if not links:
            verdict = find_continuation(sample, None, plan.time_tol).verdict
            return cls(None, is_in_doubt=verdict is Verdict.POSSIBLE)
        verdicts = [find_continuation(sample, codes, plan.time_tol).verdict for codes in links]
        if Verdict.GROUPS_ARE_SUBJECTS in verdicts:
            return cls(links[verdicts.index(Verdict.GROUPS_ARE_SUBJECTS)])
        # A subject lies within one group of every link, so each can rule it out.
        return cls(None, is_in_doubt=all(verdict is Verdict.POSSIBLE for verdict in verdicts))

    def go_on_after_events(self, sample: Sample, time_tol: float) -> bool:
        """Whether some rows follow an event of their subject; or, if in doubt, may do so."""
        if self.codes is not None:
            earlier, _ = Histories(self.codes, sample.start, sample.stop, time_tol).pairs
            return bool(sample.event[earlier].any())
        if not self.is_in_doubt:
            return False
        junctions = Junctions(sample, None, time_tol)
        every = np.ones(len(sample), dtype=bool)
        # Only those count that the ends of censored rows cannot account for.
        return junctions.count(every) - junctions.count(~sample.event) >= FEWEST_JUNCTIONS

    def ask_for_id(self, consequence: str) -> None:
        """Warn if in doubt. ``consequence`` says what follows from taking each row alone."""
        if self.is_in_doubt:
            warn(doubt_about_subjects(consequence), InferenceWarning)


def doubt_about_subjects(consequence: str) -> str:
    return (
        "Some rows start where others stop, and may continue each other. Each is taken as a "
        f"subject of its own: {consequence}. Name the subjects with id=, even if each has only one "
        "row."
    )


def warn_of_panel_without_start(plan: Plan, sample: Sample) -> None:
    if sample.start is not None or not plan.roles.keys() & {"event", "outcome"}:
        return
    for link, codes in zip(links_of(plan), _link_codes(plan, sample)):
        if report_missing_start(plan, link.name, find_continuation(sample, codes, plan.time_tol)):
            return


def report_missing_start(plan: Plan, group: str, continuation: Continuation) -> bool:
    """Warn if the rows of each group are a panel without a start, and say whether they are."""
    if continuation.verdict is not Verdict.START_IS_MISSING:
        return False
    warn(describe_missing_start(plan, group, continuation.period), FormulaWarning)
    return True


def describe_missing_start(plan: Plan, group: str, period: float | None) -> str:
    if "lower" in plan.roles:
        return (
            f"The rows of each {group!r} look like the visits of one subject, and each counts "
            "the time from 0 again. Keep only each subject's last row; or if its covariates "
            "change, pass the time of the visit before as entry=, and name the subjects with id=."
        )
    stop = plan.roles["stop"]
    event = plan.roles.get("event") or plan.roles["outcome"]
    time = quoted(stop.label, stop.columns)
    ending = quoted(event.label, event.columns)
    if period is None:
        pattern = f"{stop.label!r} rises until a row that ends the history"
        remedy = (
            "If they follow each other, give each the time of the one before it as its start, "
            f"and write Surv(start, {time}, {ending})"
        )
    else:
        pattern = f"{stop.label!r} rises in steps of {show(period)}"
        remedy = f"If each covers one period, write Surv({time} - {show(period)}, {time}, {ending})"
    return (
        f"The rows of each {group!r} look like a panel: {pattern}. With no start, every row is "
        f"at risk from 0. {remedy}."
    )


def link_that_is_the_subject(plan: Plan, times: Sample, codes: list[Array]) -> Link | None:
    """The first link within which the rows follow each other. ``codes`` has one array a link."""
    for link, groups in zip(links_of(plan), codes):
        if find_continuation(times, groups, plan.time_tol).verdict is Verdict.GROUPS_ARE_SUBJECTS:
            return link
    return None


def first_row_weights(sample: Sample, subjects: Array | None, time_tol: float) -> Array:
    """Case weights that count each subject once, by its first row."""
    if subjects is None:
        return sample.case_weights()
    is_first = Histories(subjects, sample.start, sample.stop, time_tol).is_first()
    return np.where(is_first, sample.case_weights(), 0.0)
