"""The clean arrays that the formula layer hands to every estimator."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.numerics.ranking import ranked, repeats_often
from coxformula.risksets.histories import Histories
from coxformula.storage import storable


@storable("sample")
@dataclass(eq=False)
class Sample:
    """The rows in use: finite, complete, and of positive weight."""

    stop: Array
    event: Array  # Boolean
    exog: Array
    start: Array | None = None
    offset: Array | None = None
    weights: Array | None = None
    strata: Array | None = None  # codes from 0
    n_strata: int = 1
    clusters: list[Array] = field(default_factory=list)  # codes, for one or two dimensions
    index: Any = None  # the rows' labels in the input
    positions: Array | None = None  # the rows' places in the input; None if all are in use
    life_table: dict[str, Array] = field(default_factory=dict)  # deaths and exposure, by age
    subjects: Array | None = None  # codes from 0
    groups: list[Array] = field(default_factory=list)  # codes, for each absorbed or frailty term
    to_state: Array | None = None  # where there are several states; -1 for a censoring
    from_state: Array | None = None
    censoring_groups: Array | None = None
    lower: Array | None = (
        None  # with intervals: the last time known to be free of the event, or -inf
    )
    cure_exog: Array | None = None

    def __len__(self) -> int:
        return len(self.stop)

    def take(self, rows: Array) -> Sample:
        """Some rows. Their clusters and subjects are numbered anew."""
        taken: dict[str, Any] = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray | pd.Index)
        }
        if self.subjects is not None:
            taken["subjects"] = ranked(taken["subjects"])[1]
        taken["positions"] = taken.get("positions", rows)
        clusters, groups = (
            [ranked(own[rows])[1] for own in codes] for codes in (self.clusters, self.groups)
        )
        return replace(self, **taken, clusters=clusters, groups=groups)

    def tallied(self, groups: Array, n_groups: int) -> tuple[Sample, Array]:
        """Merge rows of equal time, event, stratum and group, where that leaves far fewer."""
        if (
            self.start is not None
            or self.clusters
            or self.lower is not None
            or self.to_state is not None
            or not repeats_often(self.stop)
        ):
            return self, groups
        times, cells = ranked(self.stop)
        shape = (len(times), self.n_strata, n_groups, 2)
        if math.prod(shape) > len(self):
            return self, groups
        for codes, n_codes in zip((self.strata, groups, self.event), shape[1:]):
            if codes is not None:
                cells *= n_codes
                cells += codes
        weights = np.bincount(cells, self.weights).astype(float)
        used = np.flatnonzero(weights)
        time, strata, groups, event = np.unravel_index(used, shape)
        merged = Sample(times[time], event == 1, np.zeros((len(used), 0)), weights=weights[used])
        if self.strata is not None:
            merged.strata, merged.n_strata = strata, self.n_strata
        return merged, groups

    def units(self) -> list[Array]:
        """The codes that link dependent rows."""
        return [*self.clusters, *([] if self.subjects is None else [self.subjects])]

    def histories(self, time_tol: float, within: Array | None = None) -> Histories:
        """With ``within``, a subject's rows in each group are a history of their own."""
        codes = np.arange(len(self)) if self.subjects is None else self.subjects
        if within is not None:
            codes = ranked(codes * (int(within.max()) + 1) + within)[1]
        return Histories(codes, self.start, self.stop, time_tol)

    def subject_weights(self, groups: Array) -> Array:
        """Weights that count a subject once in each of its groups, by its last row there."""
        if self.subjects is None:
            return self.case_weights()
        return self.case_weights() * self.histories(0.0, groups).is_last()

    def last_times(self) -> Array:
        """The end of each stratum's follow-up."""
        if self.strata is None:
            return np.array([self.stop.max(initial=-np.inf)])
        last = np.full(self.n_strata, -np.inf)
        np.maximum.at(last, self.strata, self.stop)
        return last

    def first_times(self) -> Array:
        """Each stratum's earliest entry."""
        if self.start is None:
            return np.zeros(self.n_strata)
        first = np.full(self.n_strata, np.inf)
        np.minimum.at(first, self.stratum_codes(), self.start)
        return first

    def case_weights(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    def stratum_codes(self) -> Array:
        return np.zeros(len(self), dtype=np.intp) if self.strata is None else self.strata
