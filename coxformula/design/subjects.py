"""Which rows belong to one subject, and what the user is told where the data leave that open.

The evidence in the times is weighed in ``risksets.continuation``. This module applies it to the
variables of a formula.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coxformula.common.messages import format_value, quoted, warn
from coxformula.common.types import Array
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.terms.frailty import Frailty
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


class SubjectCandidate(NamedTuple):
    """A cluster variable or a frailty's group, which may turn out to identify the subjects.

    Attributes
    ----------
    name : str
        The variable as the user wrote it, without ``frailty()`` around it.
    expression : Expression
        Gives each row's cluster or group.
    """

    name: str
    expression: Expression


def subject_candidates(formula: BoundFormula) -> list[SubjectCandidate]:
    """The variables that may identify subjects: the clusters, then the frailties' groups."""
    candidates = [SubjectCandidate(cluster.label, cluster) for cluster in formula.clusters]
    for term in formula.frailties():
        if term.expression is not None:
            candidates.append(SubjectCandidate(term.name, term.expression))
    return candidates


def _candidate_codes(formula: BoundFormula, sample: Sample) -> list[Array]:
    """Each row's cluster or group, shape (n_rows,), for each of the ``subject_candidates``."""
    cluster_codes = sample.clusters[: len(formula.clusters)]
    terms_with_groups = [term for term in formula.group_terms if term.expression is not None]
    frailty_codes = [
        codes for term, codes in zip(terms_with_groups, sample.groups) if isinstance(term, Frailty)
    ]
    return [*cluster_codes, *frailty_codes]


def infer_subject_variable(
    formula: BoundFormula, sample: Sample, candidate_codes: list[Array]
) -> Expression | None:
    """The first candidate within whose groups the rows follow each other in time, or None.

    ``candidate_codes`` has each row's group, for each of the ``subject_candidates``.
    """
    for candidate, codes in zip(subject_candidates(formula), candidate_codes):
        continuation = find_continuation(sample, codes, formula.time_tol)
        if continuation.verdict is Verdict.GROUPS_ARE_SUBJECTS:
            return candidate.expression
    return None


@dataclass
class Subjects:
    """Which rows belong to one subject, as far as that is known.

    Attributes
    ----------
    codes : ndarray of int, shape (n_rows,), or None
        Each row's subject. None if each row must be taken for a subject of its own.
    is_in_doubt : bool
        Whether some rows seem to continue others, while nothing says which.
    """

    codes: Array | None
    is_in_doubt: bool = False

    @classmethod
    def of(cls, formula: BoundFormula, sample: Sample) -> Subjects:
        """The subjects that ``id`` names, or else those that the times and clusters show."""
        if sample.subjects is not None:
            return cls(codes=sample.subjects)
        if sample.start is None:
            return cls(codes=None)

        candidates = _candidate_codes(formula, sample)
        if not candidates:
            verdict = find_continuation(sample, groups=None, time_tol=formula.time_tol).verdict
            return cls(codes=None, is_in_doubt=verdict is Verdict.POSSIBLE)

        verdicts = [
            find_continuation(sample, codes, formula.time_tol).verdict for codes in candidates
        ]
        for codes, verdict in zip(candidates, verdicts):
            if verdict is Verdict.GROUPS_ARE_SUBJECTS:
                return cls(codes=codes)

        # A subject lies within one group of every candidate, so each of them can remove the doubt.
        is_in_doubt = all(verdict is Verdict.POSSIBLE for verdict in verdicts)
        return cls(codes=None, is_in_doubt=is_in_doubt)

    def continue_after_events(self, sample: Sample, time_tol: float) -> bool:
        """Whether some rows follow an event of their subject; or, if in doubt, may do so."""
        if self.codes is not None:
            earlier, _ = Histories(self.codes, sample.start, sample.stop, time_tol).pairs
            return bool(sample.event[earlier].any())
        if not self.is_in_doubt:
            return False

        # Count the rows that start where another stops, beyond those that censorings explain.
        junctions = Junctions(sample, groups=None, time_tol=time_tol)
        n_after_any_row = junctions.count(np.ones(len(sample), dtype=bool))
        n_after_censoring = junctions.count(~sample.event)
        return n_after_any_row - n_after_censoring >= FEWEST_JUNCTIONS

    def ask_for_id(self, consequence: str) -> None:
        """Warn if the subjects are in doubt. See ``doubt_about_subjects``."""
        if self.is_in_doubt:
            warn(doubt_about_subjects(consequence), InferenceWarning)


def doubt_about_subjects(consequence: str) -> str:
    """The warning that asks for ``id=``.

    ``consequence`` is a clause that says what follows from taking each row for a subject.
    """
    return (
        "Some rows start where others stop, and may continue each other. Each is taken as a "
        f"subject of its own: {consequence}. Name the subjects with id=, even if each has only one "
        "row."
    )


def first_row_weights(sample: Sample, subjects: Array | None, time_tol: float) -> Array:
    """Weights that count each subject once: its first row's, and 0 elsewhere. Shape (n_rows,)."""
    if subjects is None:
        return sample.case_weights()
    is_first = Histories(subjects, sample.start, sample.stop, time_tol).is_first()
    return np.where(is_first, sample.case_weights(), 0.0)


def warn_of_panel_without_start(formula: BoundFormula, sample: Sample) -> None:
    """Warn if the rows of each cluster look like one subject's periods, and have no start time.

    Every row would then be at risk from time 0, and the subject would be counted many times over.
    """
    if sample.start is not None or not _has_event_column(formula):
        return
    for candidate, codes in zip(subject_candidates(formula), _candidate_codes(formula, sample)):
        continuation = find_continuation(sample, codes, formula.time_tol)
        if warn_of_missing_start(formula, candidate.name, continuation):
            return


def warn_of_missing_start(formula: BoundFormula, group: str, continuation: Continuation) -> bool:
    """Warn if the rows of each ``group`` are a panel without a start; return whether they are."""
    if continuation.verdict is not Verdict.START_IS_MISSING:
        return False
    warn(_describe_missing_start(formula, group, continuation.period), FormulaWarning)
    return True


def remedy_for_overlap(formula: BoundFormula, continuation: Continuation) -> str:
    """Advice for data in which two rows with the same ``id`` are at risk at the same time."""
    label = formula.roles["id"].label
    if continuation.verdict is Verdict.START_IS_MISSING and _has_event_column(formula):
        return _describe_missing_start(formula, label, continuation.period)

    cluster = f"cluster({quoted(label, [label])})"
    if "lower" in formula.roles:
        return (
            "If they are the visits of one subject, keep only the last, or pass the time of "
            f"the visit before as entry=. Only for separate spells, write {cluster} in place "
            "of id=."
        )
    if formula.state_options is not None and formula.state_options.absorbing != "all":
        return (
            "Give each its own start on a clock that runs on through all states, as in "
            "Surv(start, stop, to)."
        )
    return (
        "If they follow each other, give each its own start, as in Surv(start, stop, "
        "event). If they are separate spells, or parts such as two eyes, write "
        f"{cluster} in place of id=."
    )


def _has_event_column(formula: BoundFormula) -> bool:
    return "event" in formula.roles or "outcome" in formula.roles


def _describe_missing_start(formula: BoundFormula, group: str, period: float | None) -> str:
    """The message for a panel without start times. ``period`` is its step, if that is constant."""
    if "lower" in formula.roles:
        return (
            f"The rows of each {group!r} look like the visits of one subject, and each counts the "
            "time from 0 again. Keep only each subject's last row; or with time-dependent "
            "covariates, pass the time of the visit before as entry=, and name the subjects with "
            "id=."
        )

    stop = formula.roles["stop"]
    event = formula.roles["event"] if "event" in formula.roles else formula.roles["outcome"]
    stop_code = quoted(stop.label, stop.columns)
    event_code = quoted(event.label, event.columns)
    if period is None:
        pattern = f"{stop.label!r} rises until a row that ends the history"
        remedy = (
            "If they follow each other, give each the time of the one before it as its start, "
            f"and write Surv(start, {stop_code}, {event_code})"
        )
    else:
        step = format_value(period)
        pattern = f"{stop.label!r} rises in steps of {step}"
        remedy = (
            "If each covers one period, "
            f"write Surv({stop_code} - {step}, {stop_code}, {event_code})"
        )
    return (
        f"The rows of each {group!r} look like a panel: {pattern}. With no start, every row is "
        f"at risk from 0. {remedy}."
    )
