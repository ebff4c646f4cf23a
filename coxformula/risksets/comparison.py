"""Checks that two fits can be compared by their likelihoods."""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.risksets.sample import Sample


def _total(hashes: Array) -> int:
    return int(hashes.sum(dtype=np.uint64))


def outcome_hash(sample: Sample) -> int:
    """A hash of the times, events and weights that does not depend on the order of the rows."""
    hashes = np.zeros(len(sample), dtype=np.uint64)
    start = np.zeros(len(sample)) if sample.start is None else sample.start
    for values in (
        start,
        sample.stop,
        sample.event,
        sample.case_weights(),
        *([] if sample.lower is None else [sample.lower]),
    ):
        hashes = pd.util.hash_array(hashes ^ (values + 0.0).view(np.uint64))
    return _total(hashes)


def label_hash(sample: Sample) -> int:
    return _total(pd.util.hash_pandas_object(sample.index).to_numpy())


def fingerprint(sample: Sample) -> dict[str, int]:
    positions = np.arange(len(sample)) if sample.positions is None else sample.positions
    return {
        "outcomes": outcome_hash(sample),
        "labels": label_hash(sample),
        "positions": _total(pd.util.hash_array(positions.astype(np.int64))),
        "all rows": sample.positions is None,
    }


def same_rows(first: dict[str, int], second: dict[str, int]) -> bool:
    """With many ties, fits that each drop other rows can still have equal outcomes."""
    if (first["outcomes"] - second["outcomes"]) % 2**64:
        return False
    if first["all rows"] or second["all rows"]:
        return True
    return first["labels"] == second["labels"] or first["positions"] == second["positions"]


def spans(full: Sample, part: Sample) -> bool:
    """Whether a constant and the columns of ``full`` can give every predictor of ``part``."""
    offsets = [np.zeros(len(full)) if s.offset is None else s.offset for s in (full, part)]
    needed = np.column_stack([part.exog, offsets[1] - offsets[0]])
    wide, narrow = (exog - exog.mean(axis=0) for exog in (full.exog, needed))
    wide /= np.maximum(np.linalg.norm(wide, axis=0), 1e-300)
    rest = narrow - wide @ np.linalg.lstsq(wide, narrow, rcond=None)[0]
    rounding = 1e-14 * np.linalg.norm(needed, axis=0)
    return bool(
        np.all(np.linalg.norm(rest, axis=0) <= 1e-6 * np.linalg.norm(narrow, axis=0) + rounding)
    )
