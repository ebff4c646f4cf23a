"""Sums by cluster or subject.

There may be too many of those to hold, so Dask gathers each one's rows.
"""

from __future__ import annotations

import dask.dataframe
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from pandas.api.types import infer_dtype

from coxformula.common.types import Array
from coxformula.design.design import Design
from coxformula.design.rows import Rows
from coxformula.design.summary import check_finite_levels
from coxformula.distributed.tasks import Job, add_up, fitted_rows, for_each
from coxformula.formula.expression import Expression
from coxformula.inference.likelihood import Meat
from coxformula.inference.sandwich import cluster_totals, intersection
from coxformula.risksets.continuation import Continuation, PanelEvidence, Verdict, endings_of
from coxformula.risksets.histories import Histories

_NO_SPELLS = pd.DataFrame({"key0": 0, "key1": 0, "start": 0.0, "stop": 0.0, "ending": 0}, [0])[:0]


def _gathered(shares: list[Delayed], empty: pd.DataFrame) -> list[Delayed]:
    keys = [name for name in empty.columns if name.startswith("key")]
    return list(dask.dataframe.from_delayed(shares, meta=empty).shuffle(on=keys).to_delayed())


def cluster_meat(
    design: Design, parts: list[Delayed], dimensions: list[int], width: int, scores: Job
) -> Meat:
    empty = _keyed(np.zeros((0, 2 * len(dimensions)), dtype=np.int64), np.zeros((0, width)))
    shares = for_each(parts, _partial_totals, design, dimensions, scores, empty)
    return add_up(for_each(_gathered(shares, empty), _meat, list(empty)[: 2 * len(dimensions)]))


def _keyed(keys: Array, totals: Array) -> pd.DataFrame:
    columns = {f"key{place}": column for place, column in enumerate(keys.T)}
    return pd.DataFrame(columns | {f"score{place}": part for place, part in enumerate(totals.T)})


def _partial_totals(
    partition: pd.DataFrame, design: Design, dimensions: list[int], scores: Job, empty: pd.DataFrame
) -> pd.DataFrame:
    """The partition's share of each of its clusters' scores."""
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return empty
    found = [_cluster_keys(rows, design.plan.clusters[dimension]) for dimension in dimensions]
    codes = pd.factorize(intersection([codes for codes, _ in found]))[0]
    example = np.empty(codes.max() + 1, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    keys = np.hstack([keys[own[example]] for own, keys in found])
    return _keyed(keys, cluster_totals(scores.run(design.sample(rows, with_clusters=False)), codes))


def _meat(partition: pd.DataFrame, keys: list[str]) -> Meat:
    return Meat.of(partition.groupby(keys, sort=False).sum().to_numpy(dtype=float))


def _spells(partition: pd.DataFrame, design: Design, subject: Expression) -> pd.DataFrame:
    rows = fitted_rows(partition, design)
    if len(rows.table) == 0:
        return _NO_SPELLS
    codes, keys = _cluster_keys(rows, subject)
    sample = design.sample(rows, with_clusters=False)
    start = np.full(len(sample), -np.inf) if sample.start is None else sample.start
    columns = [*keys[codes].T, start, sample.stop, endings_of(sample)]
    return pd.DataFrame(dict(zip(_NO_SPELLS, columns)))


def _tally_subjects(spells: pd.DataFrame, time_tol: float) -> Array:
    """The numbers of subjects, of those with several events, and of overlaps."""
    codes = spells.groupby(["key0", "key1"], sort=False).ngroup().to_numpy()
    histories = Histories(codes, spells["start"].to_numpy(), spells["stop"].to_numpy(), time_tol)
    events = np.bincount(codes, spells["ending"] > 0)
    return np.array([len(events), np.sum(events > 1), np.sum(histories.gaps < 0)])


def count_subjects(design: Design, parts: list[Delayed]) -> None:
    gathered = _gathered(for_each(parts, _spells, design, design.plan.roles["id"]), _NO_SPELLS)
    n_subjects, n_repeated, n_overlaps = add_up(
        for_each(gathered, _tally_subjects, design.plan.time_tol)
    )
    if n_overlaps:
        continuation = Continuation(Verdict.SEPARATE)
        if "start" not in design.plan.roles:
            continuation = panel_evidence(design, parts, design.plan.roles["id"]).continuation()
        raise design.overlap_error(f"{n_overlaps:,} times", continuation)
    design.n_subjects, design.has_repeated_events = int(n_subjects), bool(n_repeated)


def _panel_evidence(spells: pd.DataFrame) -> PanelEvidence:
    groups = spells.groupby(["key0", "key1"], sort=False).ngroup().to_numpy()
    return PanelEvidence.of(spells["stop"].to_numpy(), spells["ending"].to_numpy(), groups)


def panel_evidence(design: Design, parts: list[Delayed], group: Expression) -> PanelEvidence:
    """Whether the rows of each group are the visits of one subject, wherever they lie."""
    spells = for_each(parts, _spells, design, group)
    # What one partition contradicts needs no shuffle, and that is the usual case.
    in_first = add_up(for_each(spells[:1], _panel_evidence))
    n_endings = 2 if design.states is None else len(design.states.names)
    if in_first.is_ruled_out(n_endings):
        return in_first
    return add_up(for_each(_gathered(spells, _NO_SPELLS), _panel_evidence))


def _cluster_keys(rows: Rows, expression: Expression) -> tuple[Array, Array]:
    """Each row's cluster as a code, and for each code two integers that all partitions share."""
    column = rows.columns[expression].as_category()
    check_finite_levels(column, expression.label, rows.table.index)
    levels = np.asarray(column.levels)
    if levels.dtype.kind == "f":  # a whole number is the same cluster as that integer
        is_whole = (levels % 1 == 0) & (np.abs(levels) < 2**63)
        whole = np.where(is_whole, levels, 0).astype(np.int64)
        keys = [np.where(is_whole, whole, levels.astype(float).view(np.int64)), ~is_whole]
    elif levels.dtype.kind in "mM":  # files may store them in different units
        seconds = levels.astype(f"{levels.dtype.kind}8[s]")
        keys = [seconds, (levels - seconds).astype("m8[ns]")]
    elif levels.dtype.kind in "uO" and infer_dtype(levels) == "integer":  # past 63 bits
        shifted = levels.astype(object) + 2**63
        keys = [shifted % 2**64 - 2**63, shifted // 2**64 * 2]
    elif levels.dtype.kind == "O":  # 128 bits, so that no two names collide
        salts = ("first cluster id", "other cluster id")
        keys = [pd.util.hash_array(levels, hash_key=salt, categorize=False) for salt in salts]
    else:
        keys = [levels, np.zeros(len(levels))]
    return column.values, np.column_stack([key.astype(np.int64) for key in keys])
