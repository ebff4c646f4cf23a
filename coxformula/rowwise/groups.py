"""Which rows share a frailty or a cure, and at which of them a subject enters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.subjects import doubt_about_subjects
from coxformula.exceptions import DataError, InferenceWarning
from coxformula.numerics.groups import is_nested
from coxformula.risksets.continuation import Junctions, Verdict, find_continuation
from coxformula.risksets.histories import Histories
from coxformula.risksets.sample import Sample

_MOST_INTERVALS = 4  # in a group: the closed form has 2^k terms, which cancel


@dataclass
class FrailtyGroups:
    """The groups of rows that share one frailty. A group is a subject, or several.

    Attributes
    ----------
    codes : ndarray, shape (n_rows,)
    is_entry : ndarray of bool, shape (n_rows,)
        Each subject's first row.
    is_representative : ndarray of bool, shape (n_rows,)
        One row of each group.
    row_weights : ndarray, shape (n_rows,)
        Within a group of several subjects, a weight repeats its row. Otherwise they are 1.
    group_weights : ndarray, shape (n_groups,)
        Where each group is one subject, a weight repeats that subject. Otherwise they are 1.
    """

    codes: Array
    is_entry: Array
    is_representative: Array
    row_weights: Array
    group_weights: Array

    @classmethod
    def of_single_rows(cls, sample: Sample) -> FrailtyGroups:
        every_row = np.ones(len(sample), dtype=bool)
        return cls(
            codes=np.arange(len(sample)),
            is_entry=every_row,
            is_representative=every_row,
            row_weights=np.ones(len(sample)),
            group_weights=sample.case_weights(),
        )

    def __len__(self) -> int:
        return len(self.group_weights)

    def sums(self, values: Array | float) -> Array:
        """The weighted sum over each group's rows."""
        return np.bincount(self.codes, self.row_weights * values, len(self))

    def interval_numbers(self, is_interval: Array) -> Array:
        """Number each group's events in intervals from 1. The other rows get 0."""
        numbers = np.zeros(len(self.codes), dtype=np.intp)
        rows = np.flatnonzero(is_interval)
        if len(rows) == 0:
            return numbers
        numbers[rows] = pd.Series(rows).groupby(self.codes[rows]).cumcount() + 1
        if numbers.max() > _MOST_INTERVALS or np.any(self.row_weights[rows] != 1):
            raise NotImplementedError(
                f"In intervals or periods, this frailty takes up to {_MOST_INTERVALS} events "
                "a group, without weights. Use frailty(g, dist='discrete'), or cluster(g)."
            )
        return numbers


def frailty_groups_of(sample: Sample, formula: BoundFormula) -> FrailtyGroups | None:
    """The groups of the frailty term, or else the subjects. None if each row stands alone."""
    if sample.groups:
        return _shared_groups(sample, formula)
    if sample.subjects is None or sample.subjects.max() + 1 == len(sample):
        return None
    return _subjects_as_groups(sample, sample.subjects, formula)


def _shared_groups(sample: Sample, formula: BoundFormula) -> FrailtyGroups:
    codes = sample.groups[0]
    label = formula.group_terms[0].label
    subjects = sample.subjects
    if subjects is None:
        subjects = _subjects_within(codes, sample, formula)
    if not is_nested(subjects, codes):
        raise DataError(
            f"A subject of id= moves between the groups of {label}. Give each one group."
        )

    weights = sample.case_weights()
    if np.any(weights % 1):
        raise DataError(
            f"Under {label} a weight repeats its row within the group, so it must be whole."
        )
    representatives = _representatives(codes)
    return FrailtyGroups(
        codes=codes,
        is_entry=_is_entry(subjects, sample, formula),
        is_representative=_as_mask(representatives, len(sample)),
        row_weights=weights,
        group_weights=np.ones(len(representatives)),
    )


def _subjects_as_groups(sample: Sample, subjects: Array, formula: BoundFormula) -> FrailtyGroups:
    representatives = _representatives(subjects)
    for keyword, values in {"weights": sample.weights, "cure": sample.cure_exog}.items():
        if values is not None and np.any(values != values[representatives[subjects]]):
            raise DataError(
                f"The values of {keyword}= change within a subject, who has one frailty or cure. "
                "Hold them fixed."
            )
    return FrailtyGroups(
        codes=subjects,
        is_entry=_is_entry(subjects, sample, formula),
        is_representative=_as_mask(representatives, len(sample)),
        row_weights=np.ones(len(sample)),
        group_weights=sample.case_weights()[representatives],
    )


def _representatives(codes: Array) -> Array:
    """The position of one row of each group."""
    rows = np.empty(int(codes.max()) + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def _as_mask(rows: Array, n_rows: int) -> Array:
    mask = np.zeros(n_rows, dtype=bool)
    mask[rows] = True
    return mask


def _is_entry(subjects: Array, sample: Sample, formula: BoundFormula) -> Array:
    _, later_rows = Histories(subjects, sample.start, sample.stop, formula.time_tol).pairs
    return ~_as_mask(later_rows, len(sample))


def _subjects_within(groups: Array, sample: Sample, formula: BoundFormula) -> Array:
    """Without id=: a group whose rows follow each other is a subject, and else each row is."""
    each_row = np.arange(len(sample))
    if sample.start is None:
        return each_row
    continuation = find_continuation(sample, groups, formula.time_tol)
    if not continuation.groups_overlap:
        return groups

    if Junctions(sample, groups, formula.time_tol).count(~sample.event):
        raise DataError(
            f"Within {formula.group_terms[0].label}, some rows start where others stop. Name the "
            "subjects with id=, so that a cut is not taken for a delayed entry."
        )
    if continuation.verdict is Verdict.POSSIBLE:
        warn(doubt_about_subjects("each start counts as a delayed entry"), InferenceWarning)
    return each_row


def without_plain_cuts(sample: Sample, time_tol: float) -> Sample:
    """The rows, joined wherever one continues a censored row with the same covariates.

    Such rows give the same likelihood alone as together: each is conditional on survival to its
    start, and those conditions cancel.
    """
    assert sample.start is not None
    columns = [sample.exog, sample.stratum_codes(), sample.offset, sample.cure_exog]
    columns += sample.clusters
    table = pd.DataFrame(np.column_stack([part for part in columns if part is not None]))
    patterns, _ = pd.factorize(pd.util.hash_pandas_object(table, index=False))
    is_continued, continues_another = Junctions(sample, patterns, time_tol).paired(~sample.event)

    # Within a pattern, as many starts as stops are left.
    first_rows = np.flatnonzero(~continues_another)
    last_rows = np.flatnonzero(~is_continued)
    first_rows = first_rows[np.lexsort((sample.start[first_rows], patterns[first_rows]))]
    last_rows = last_rows[np.lexsort((sample.stop[last_rows], patterns[last_rows]))]
    return replace(sample.take(last_rows), start=sample.start[first_rows])
