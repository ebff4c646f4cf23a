"""Bootstrap samples: of whole clusters or subjects, or else of rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import concatenated_ranges
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.risksets.sample import Sample


def bootstrap_samples(
    sample: Sample, units: Array | None, rng: np.random.Generator
) -> Iterator[Sample]:
    """An endless series of samples that are drawn with replacement.

    ``units``, shape (n_rows,), gives rows that must be drawn together the same code. It is None
    for independent rows, and weights that are whole numbers are then frequency weights.
    """
    sample = replace(sample, index=None, positions=None, clusters=[])
    if units is not None:
        return _resample_units(sample, units, rng)
    if sample.weights is not None and np.all(sample.weights % 1 == 0):
        return _resample_frequencies(sample, sample.weights, rng)
    return _resample_rows(sample, rng)


def _resample_rows(sample: Sample, rng: np.random.Generator) -> Iterator[Sample]:
    while True:
        yield sample.take(rng.integers(len(sample), size=len(sample)))


def _resample_frequencies(
    sample: Sample, frequencies: Array, rng: np.random.Generator
) -> Iterator[Sample]:
    """Draw new frequency weights, as if each row were repeated and the copies were resampled."""
    total = frequencies.sum()
    while True:
        counts = rng.multinomial(int(total), frequencies / total)
        yield replace(sample, weights=counts.astype(float)).take(np.flatnonzero(counts))


def _resample_units(sample: Sample, units: Array, rng: np.random.Generator) -> Iterator[Sample]:
    """Draw whole units. One that is drawn twice is two units, with separate subjects and groups."""
    rows_by_unit = np.argsort(units, kind="stable")
    sizes = np.bincount(units)
    unit_starts = sizes.cumsum() - sizes
    n_units = len(sizes)
    nested_terms = [
        term for term, groups in enumerate(sample.groups) if _is_nested(groups, units, n_units)
    ]

    while True:
        draws = rng.integers(n_units, size=n_units)
        resample = sample.take(rows_by_unit[concatenated_ranges(unit_starts[draws], sizes[draws])])

        # Adding this to a code makes the codes of different draws distinct.
        draw_offset = np.repeat(np.arange(n_units) * len(sample), sizes[draws])
        groups = list(resample.groups)
        for term in nested_terms:
            _, groups[term] = unique_and_ranks(groups[term] + draw_offset)
        subjects = resample.subjects
        if subjects is not None:
            _, subjects = unique_and_ranks(subjects + draw_offset)

        resample = replace(resample, groups=groups, subjects=subjects)
        yield resample


def _is_nested(groups: Array, units: Array, n_units: int) -> bool:
    """Whether each group lies within one unit."""
    combinations, _ = unique_and_ranks(groups * n_units + units)
    return len(combinations) == groups.max() + 1
