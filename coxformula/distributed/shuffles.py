"""Sums by cluster or by subject, whose rows may lie in several partitions.

There may be too many clusters for one table in memory. So each partition makes a small frame, and
Dask *shuffles* those, which brings all rows of one cluster into one partition. In these frames a
cluster is named by a *key* of two integers, which is the same in whichever partition it occurs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import dask.dataframe
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from pandas.api.types import infer_dtype

from coxformula.common.types import Array
from coxformula.design.design import Design
from coxformula.design.rows import EvaluatedRows
from coxformula.design.summary import check_finite_levels
from coxformula.distributed.tasks import Job, add_up, fitted_rows, for_each
from coxformula.formula.expression import Expression
from coxformula.risksets.continuation import Continuation, PanelEvidence, Verdict, ending_codes
from coxformula.risksets.histories import Histories
from coxformula.sampling.clusters import intersection
from coxformula.sampling.design import group_totals

# The columns of a frame of spells: a row's subject, its times, and how it ends (see endings_of).
_NO_SPELLS = pd.DataFrame(
    {"key0": 0, "key1": 0, "start": 0.0, "stop": 0.0, "ending": 0},
    index=[0],
).iloc[:0]


def _shuffle_by_key(frames: list[Delayed], empty: pd.DataFrame) -> list[Delayed]:
    """New partitions, each with all rows of its keys. ``empty`` shows the frames' columns."""
    combined = dask.dataframe.from_delayed(frames, meta=empty)
    return list(combined.shuffle(on=_key_columns(empty)).to_delayed())


def _key_columns(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame.columns if name.startswith("key")]


# Clustered covariances


@dataclass
class SumOfSquares:
    """The sum of the outer products of some units' scores. Sums over different units add up."""

    matrix: Array  # (n_params, n_params)
    n_units: int

    def __add__(self, other: SumOfSquares) -> SumOfSquares:
        return SumOfSquares(self.matrix + other.matrix, self.n_units + other.n_units)


def cluster_sum_of_squares(
    design: Design,
    partitions: list[Delayed],
    clusters: list[Expression],
    *,
    scores: Job,
    n_params: int,
) -> SumOfSquares:
    """The sum over the clusters of one way of clustering, or over the cells of two.

    ``scores`` gives a sample's scores, of shape (n_rows, n_params).
    """
    no_keys = np.zeros((0, 2 * len(clusters)), dtype=np.int64)
    empty = _score_frame(no_keys, np.zeros((0, n_params)))
    partial_totals = for_each(partitions, _totals_by_cluster, design, clusters, scores, empty)
    whole_clusters = _shuffle_by_key(partial_totals, empty)
    return add_up(for_each(whole_clusters, _sum_over_whole_clusters))


def _score_frame(keys: Array, totals: Array) -> pd.DataFrame:
    """A frame with the columns key0, key1, ... and score0, score1, ..., and a row a cluster."""
    key_columns = {f"key{j}": column for j, column in enumerate(keys.T)}
    score_columns = {f"score{j}": column for j, column in enumerate(totals.T)}
    return pd.DataFrame(key_columns | score_columns)


def _totals_by_cluster(
    partition: pd.DataFrame,
    design: Design,
    clusters: list[Expression],
    scores: Job,
    empty: pd.DataFrame,
) -> pd.DataFrame:
    """Each cluster's sum of scores over its rows in this partition."""
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return empty

    dimensions = [_codes_and_keys(rows, cluster) for cluster in clusters]
    combined_codes, _ = pd.factorize(intersection([codes for codes, _ in dimensions]))
    example_rows = one_row_of_each(combined_codes)
    combined_keys = np.hstack([keys[codes[example_rows]] for codes, keys in dimensions])

    totals = group_totals(scores.run(design.sample(rows, with_clusters=False)), combined_codes)
    return _score_frame(combined_keys, totals)


def _sum_over_whole_clusters(partial_totals: pd.DataFrame) -> SumOfSquares:
    totals = partial_totals.groupby(_key_columns(partial_totals), sort=False).sum()
    scores = totals.to_numpy(dtype=float)
    return SumOfSquares(scores.T @ scores, len(scores))


def one_row_of_each(codes: Array) -> Array:
    """For each code from 0 to the largest, all of which occur, a row that has it."""
    rows = np.empty(codes.max() + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


# Subjects


@dataclass
class _SubjectCounts:
    """Counts over some subjects. They add up, if no subject is split between the parts."""

    n_subjects: int
    n_with_several_events: int
    n_overlaps: int  # of a row with its subject's next one

    @classmethod
    def of(cls, spells: pd.DataFrame, time_tol: float) -> _SubjectCounts:
        subjects = _subject_codes(spells)
        start = spells["start"].to_numpy()
        stop = spells["stop"].to_numpy()
        histories = Histories(subjects, start, stop, time_tol)
        n_events = np.bincount(subjects, spells["ending"] > 0)
        return cls(
            n_subjects=len(n_events),
            n_with_several_events=int(np.sum(n_events > 1)),
            n_overlaps=int(np.sum(histories.gaps < 0)),
        )

    def __add__(self, other: _SubjectCounts) -> _SubjectCounts:
        return _SubjectCounts(
            self.n_subjects + other.n_subjects,
            self.n_with_several_events + other.n_with_several_events,
            self.n_overlaps + other.n_overlaps,
        )


def with_subject_counts(design: Design, partitions: list[Delayed]) -> Design:
    """The design with the number of subjects that ``id`` names, and whether events recur.

    Raises ``DataError`` if two rows of one subject overlap in time.
    """
    formula = design.formula
    subject = formula.roles["id"]
    spells = for_each(partitions, _spells, design, subject)
    whole_subjects = _shuffle_by_key(spells, _NO_SPELLS)
    counts: _SubjectCounts = add_up(for_each(whole_subjects, _SubjectCounts.of, formula.time_tol))

    if counts.n_overlaps > 0:
        if "start" in formula.roles:
            continuation = Continuation(Verdict.SEPARATE)
        else:
            continuation = panel_evidence(design, partitions, subject).continuation()
        raise design.overlap_error(f"{counts.n_overlaps:,} times", continuation)
    return replace(
        design,
        n_subjects=counts.n_subjects,
        has_repeated_events=counts.n_with_several_events > 0,
    )


def panel_evidence(design: Design, partitions: list[Delayed], group: Expression) -> PanelEvidence:
    """The evidence on whether the rows of each group are the visits of one subject."""
    spells = for_each(partitions, _spells, design, group)

    # What one partition contradicts needs no shuffle, and that is the usual case.
    in_first_partition = add_up(for_each(spells[:1], _panel_evidence_of_spells))
    n_endings = 2 if design.states is None else len(design.states.names)
    if in_first_partition.is_ruled_out(n_endings):
        return in_first_partition

    whole_groups = _shuffle_by_key(spells, _NO_SPELLS)
    return add_up(for_each(whole_groups, _panel_evidence_of_spells))


def _panel_evidence_of_spells(spells: pd.DataFrame) -> PanelEvidence:
    stop = spells["stop"].to_numpy()
    endings = spells["ending"].to_numpy()
    return PanelEvidence.of(stop, endings, _subject_codes(spells))


def _spells(partition: pd.DataFrame, design: Design, subject: Expression) -> pd.DataFrame:
    """The partition's rows in use, with the columns of ``_NO_SPELLS``."""
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return _NO_SPELLS

    codes, keys = _codes_and_keys(rows, subject)
    key0, key1 = keys[codes].T
    sample = design.sample(rows, with_clusters=False)
    start = np.full(len(sample), -np.inf) if sample.start is None else sample.start
    return pd.DataFrame(
        {
            "key0": key0,
            "key1": key1,
            "start": start,
            "stop": sample.stop,
            "ending": ending_codes(sample),
        }
    )


def _subject_codes(spells: pd.DataFrame) -> Array:
    return spells.groupby(_key_columns(spells), sort=False).ngroup().to_numpy()


# Keys


def _codes_and_keys(rows: EvaluatedRows, cluster: Expression) -> tuple[Array, Array]:
    """Each row's cluster as a code, shape (n_rows,); and each code's key, shape (n_codes, 2)."""
    column = rows.columns[cluster].as_category()
    check_finite_levels(column, cluster.label, rows.table.index)
    first, second = _key_of_labels(np.asarray(column.levels))
    return column.values, np.column_stack([first.astype(np.int64), second.astype(np.int64)])


def _key_of_labels(labels: Array) -> tuple[Array, Array]:
    """The two parts of each label's key, which does not depend on how a partition stores it.

    A whole number n that fits in 64 bits has the key (n, 0), also if it is stored as a float.
    """
    kind = labels.dtype.kind
    if kind == "f":  # any other float has the key (its bits, 1)
        is_whole = (labels % 1 == 0) & (np.abs(labels) < 2**63)
        as_integer = np.where(is_whole, labels, 0).astype(np.int64)
        bits = labels.astype(float).view(np.int64)
        return np.where(is_whole, as_integer, bits), ~is_whole

    if kind in "mM":  # files may store dates and durations in different units
        seconds = labels.astype(f"{kind}8[s]")
        nanoseconds = (labels - seconds).astype("m8[ns]")
        return seconds, nanoseconds

    if kind in "uO" and infer_dtype(labels) == "integer":
        # These may pass 63 bits. The second part is even, so that it is no float's.
        shifted = labels.astype(object) + 2**63
        return shifted % 2**64 - 2**63, shifted // 2**64 * 2

    if kind == "O":  # a hash of 128 bits, so that no two names collide
        first = pd.util.hash_array(labels, hash_key="first cluster id", categorize=False)
        second = pd.util.hash_array(labels, hash_key="other cluster id", categorize=False)
        return first, second

    return labels, np.zeros(len(labels))
