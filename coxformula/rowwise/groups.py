"""Which rows share a frailty or a cure, and at which of them a subject enters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.design.plan import Plan
from coxformula.design.subjects import doubt_about_subjects
from coxformula.exceptions import DataError, InferenceWarning
from coxformula.inference.group_design import is_nested
from coxformula.risksets.continuation import Junctions, Verdict, find_continuation
from coxformula.risksets.histories import Histories
from coxformula.risksets.sample import Sample

_MOST_INTERVALS = 4  # in a group: the closed form has 2^k terms, which cancel


@dataclass
class Sharing:
    groups: Array
    enters: Array  # Boolean: each subject's first row
    leads: Array  # Boolean: one row of each group
    row_weights: Array  # within a shared group, a weight repeats its row
    weights: Array  # of the groups, where each is one subject

    @classmethod
    def of_rows(cls, sample: Sample) -> Sharing:
        every = np.ones(len(sample), dtype=bool)
        return cls(np.arange(len(sample)), every, every, 1.0 * every, sample.case_weights())

    def __len__(self) -> int:
        return len(self.weights)

    def totals(self, values: Array | float) -> Array:
        return np.bincount(self.groups, self.row_weights * values, len(self))

    def ranks(self, is_failing: Array, is_closed_form: bool) -> Array:
        """Number each group's events in intervals from 1."""
        ranks, rows = np.zeros(len(self.groups), dtype=np.intp), np.flatnonzero(is_failing)
        if is_closed_form and len(rows):
            ranks[rows] = pd.Series(rows).groupby(self.groups[rows]).cumcount() + 1
            if ranks.max() > _MOST_INTERVALS or np.any(self.row_weights[rows] != 1):
                raise NotImplementedError(
                    f"In intervals or periods, this frailty takes up to {_MOST_INTERVALS} events "
                    "a group, without weights. Use frailty(g, dist='discrete'), or cluster(g)."
                )
        return ranks


def sharing_of(sample: Sample, plan: Plan) -> Sharing | None:
    """None where each row stands alone."""
    shared, weights = next((codes for codes in sample.groups), None), sample.case_weights()
    groups = sample.subjects if shared is None else shared
    if groups is None or (shared is None and groups.max() + 1 == len(sample)):
        return None
    subjects = (
        sample.subjects if sample.subjects is not None else _subjects_within(groups, sample, plan)
    )
    if not is_nested(subjects, groups):
        raise DataError(
            f"A subject of id= moves between the groups of {plan.groupings[0].label}. Give each "
            f"one group."
        )
    enters, leads = np.ones(len(sample), dtype=bool), np.zeros(len(sample), dtype=bool)
    enters[Histories(subjects, sample.start, sample.stop, plan.time_tol).pairs[1]] = False
    leader = np.empty(int(groups.max()) + 1, dtype=np.intp)
    leader[groups] = np.arange(len(sample))
    leads[leader] = True
    if shared is not None:
        if np.any(weights % 1):
            raise DataError(
                f"Under {plan.groupings[0].label} a weight repeats its row within the group, so "
                f"it must be whole."
            )
        return Sharing(groups, enters, leads, weights, np.ones(len(leader)))
    for name, values in (("weights", sample.weights), ("cure", sample.cure_exog)):
        if values is not None and np.any(values != values[leader[groups]]):
            raise DataError(
                f"The values of {name}= change within a subject, who has one frailty or cure. "
                f"Hold them fixed."
            )
    return Sharing(groups, enters, leads, np.ones(len(sample)), weights[leader])


def _subjects_within(groups: Array, sample: Sample, plan: Plan) -> Array:
    """Without id=: a group whose rows follow each other is a subject, and else each row is."""
    if sample.start is None:
        return np.arange(len(sample))
    continuation = find_continuation(sample, groups, plan.time_tol)
    if not continuation.groups_overlap:
        return groups
    if Junctions(sample, groups, plan.time_tol).count(~sample.event):
        raise DataError(
            f"Within {plan.groupings[0].label}, some rows start where others stop. Name the "
            "subjects with id=, so that a cut is not taken for a late entry."
        )
    if continuation.verdict is Verdict.POSSIBLE:
        warn(doubt_about_subjects("each start counts as a delayed entry"), InferenceWarning)
    return np.arange(len(sample))


def without_plain_cuts(sample: Sample, time_tol: float) -> Sample:
    """The rows, joined wherever one continues a censored row with the same covariates.

    Such rows give the same likelihood alone as together: each is conditional on survival to its
    start, and those conditions cancel.
    """
    assert sample.start is not None
    columns = [sample.exog, sample.stratum_codes(), sample.offset, sample.cure_exog]
    columns += sample.clusters
    table = pd.DataFrame(np.column_stack([part for part in columns if part is not None]))
    patterns = pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]
    goes_on, continues = Junctions(sample, patterns, time_tol).paired(~sample.event)
    # Within a pattern, as many starts as stops are left.
    firsts = np.flatnonzero(~continues)
    lasts = np.flatnonzero(~goes_on)
    firsts = firsts[np.lexsort((sample.start[firsts], patterns[firsts]))]
    lasts = lasts[np.lexsort((sample.stop[lasts], patterns[lasts]))]
    return replace(sample.take(lasts), start=sample.start[firsts])
