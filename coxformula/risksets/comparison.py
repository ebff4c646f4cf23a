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
