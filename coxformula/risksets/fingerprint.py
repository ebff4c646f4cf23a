"""Whether two fits used the same rows, as a comparison of their likelihoods requires.

Each fit keeps a *fingerprint* of its rows, which outlasts the data. Its hashes are sums over the
rows modulo 2^64, so they do not depend on the order of the rows, and add up over partitions.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.risksets.sample import Sample


def fingerprint(sample: Sample) -> dict[str, int]:
    """Hashes of the rows' outcomes, labels and positions, and whether no row was dropped."""
    return {
        "outcomes": _outcome_hash(sample),
        "labels": _label_hash(sample),
        "positions": _position_hash(sample),
        "all rows": sample.positions is None,
    }


def same_rows(first: dict[str, int], second: dict[str, int]) -> bool:
    """Whether two fingerprints are of the same rows."""
    has_same_outcomes = (first["outcomes"] - second["outcomes"]) % 2**64 == 0
    if not has_same_outcomes:
        return False
    if first["all rows"] or second["all rows"]:
        return True
    # With many ties, two fits that drop different rows can still have the same outcomes.
    return first["labels"] == second["labels"] or first["positions"] == second["positions"]


def _outcome_hash(sample: Sample) -> int:
    """A hash of the rows' times, events and weights."""
    start = np.zeros(len(sample)) if sample.start is None else sample.start
    columns = [start, sample.stop, sample.event, sample.case_weights()]
    if sample.lower is not None:
        columns.append(sample.lower)

    row_hashes = np.zeros(len(sample), dtype=np.uint64)
    for column in columns:
        # Adding zero turns Booleans into floats, and -0.0 into 0.0.
        row_hashes = pd.util.hash_array(row_hashes ^ (column + 0.0).view(np.uint64))
    return _sum_of_hashes(row_hashes)


def _label_hash(sample: Sample) -> int:
    return _sum_of_hashes(pd.util.hash_pandas_object(sample.index).to_numpy())


def _position_hash(sample: Sample) -> int:
    positions = np.arange(len(sample)) if sample.positions is None else sample.positions
    return _sum_of_hashes(pd.util.hash_array(positions.astype(np.int64)))


def _sum_of_hashes(row_hashes: Array) -> int:
    return int(row_hashes.sum(dtype=np.uint64))
