"""Bootstrap samples: of whole clusters or subjects, or else of rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import ranges
from coxformula.numerics.ranking import ranked
from coxformula.risksets.sample import Sample


def resamples(sample: Sample, units: Array | None, rng: np.random.Generator) -> Iterator[Sample]:
    """``units`` is None for independent rows. Whole weights then stand for repeated rows."""
    sample = replace(sample, index=None, positions=None, clusters=[])
    while units is None:
        if sample.weights is None or np.any(sample.weights % 1):
            yield sample.take(rng.integers(len(sample), size=len(sample)))
        else:
            counts = rng.multinomial(
                int(sample.weights.sum()), sample.weights / sample.weights.sum()
            )
            yield replace(sample, weights=1.0 * counts).take(np.flatnonzero(counts))
    order, sizes = np.argsort(units, kind="stable"), np.bincount(units)

    def is_inside(codes: Array) -> bool:
        return len(ranked(codes * len(sizes) + units)[0]) == codes.max() + 1

    inside = [is_inside(codes) for codes in sample.groups]
    while True:
        drawn = rng.integers(len(sizes), size=len(sizes))
        found = sample.take(order[ranges((sizes.cumsum() - sizes)[drawn], sizes[drawn])])
        # A unit that is drawn twice is two units, each with subjects and groups of its own.
        copies = np.repeat(np.arange(len(drawn)) * len(sample), sizes[drawn])
        found.groups = [
            ranked(codes + copies)[1] if own else codes for codes, own in zip(found.groups, inside)
        ]
        found.subjects = None if found.subjects is None else ranked(found.subjects + copies)[1]
        yield found
