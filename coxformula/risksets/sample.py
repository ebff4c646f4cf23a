"""The clean arrays that the formula layer hands to every estimator."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.numerics.ranking import repeats_often, unique_and_ranks
from coxformula.risksets.histories import Histories
from coxformula.storage import storable


@storable("sample")
@dataclass(eq=False)
class Sample:
    """The rows in use: finite, complete, and of positive weight.

    Each array has the shape (n_rows,), unless another is given. Codes are integers from 0. An
    optional field is None, or empty, where the model has no such thing.

    Attributes
    ----------
    stop : ndarray
        The time of the event or censoring.
    event : ndarray of bool
    exog : ndarray, shape (n_rows, n_columns)
        The covariates.
    start : ndarray, optional
        The time of entry. A row is at risk for ``start < time <= stop``.
    offset : ndarray, optional
        A known part of the linear predictor.
    weights : ndarray, optional
    strata : ndarray of codes, optional
    n_strata : int
    clusters : list of ndarray
        The codes of each of one or two dimensions of clustering.
    index : pandas.Index, optional
        The rows' labels in the input.
    positions : ndarray, optional
        The rows' positions in the input. None if all rows are in use.
    life_table : dict of ndarray
        Where each row is an age of a life table: its columns, such as deaths and exposure.
    subjects : ndarray of codes, optional
    groups : list of ndarray
        The codes of each absorbed or frailty term.
    to_state : ndarray of codes, optional
        The state or cause in which a row ends, and -1 for a censoring.
    from_state : ndarray of codes, optional
        The state in which a row is at risk.
    censoring_groups : ndarray of codes, optional
        The groups within which the distribution of censoring is estimated.
    lower : ndarray, optional
        Under interval censoring, the last time known to be free of the event, or -inf.
    cure_exog : ndarray of shape (n_rows, n_cure_columns), optional
        The covariates of the cure fraction.
    psus, survey_strata : ndarray of codes, optional
        In a survey, the primary sampling units and their strata, as numbered in the whole of it.
    replicate_multipliers : ndarray of shape (n_rows, n_replicates), optional
        In a survey with replicate weights, each of those over the row's own weight.
    """

    stop: Array
    event: Array
    exog: Array
    start: Array | None = None
    offset: Array | None = None
    weights: Array | None = None
    strata: Array | None = None
    n_strata: int = 1
    clusters: list[Array] = field(default_factory=list)
    index: Any = None
    positions: Array | None = None
    life_table: dict[str, Array] = field(default_factory=dict)
    subjects: Array | None = None
    groups: list[Array] = field(default_factory=list)
    to_state: Array | None = None
    from_state: Array | None = None
    censoring_groups: Array | None = None
    lower: Array | None = None
    cure_exog: Array | None = None
    psus: Array | None = None
    survey_strata: Array | None = None
    replicate_multipliers: Array | None = None

    def __len__(self) -> int:
        return len(self.stop)

    def case_weights(self) -> Array:
        """Each row's weight, which is 1 if there are no weights."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def stratum_codes(self) -> Array:
        """Each row's stratum, which is 0 if there are no strata."""
        return np.zeros(len(self), dtype=np.intp) if self.strata is None else self.strata

    def first_times(self) -> Array:
        """Each stratum's earliest entry, shape (n_strata,)."""
        if self.start is None:
            return np.zeros(self.n_strata)
        first = np.full(self.n_strata, np.inf)
        np.minimum.at(first, self.stratum_codes(), self.start)
        return first

    def last_times(self) -> Array:
        """The end of each stratum's follow-up, shape (n_strata,)."""
        if self.strata is None:
            return np.array([self.stop.max(initial=-np.inf)])
        last = np.full(self.n_strata, -np.inf)
        np.maximum.at(last, self.strata, self.stop)
        return last

    def weights_at_risk(self) -> Array:
        """Each row's weight, times the number of percentiles of the event times that it is at risk.

        This is roughly what it tells of a hazard. Splitting a row keeps its total.
        """
        if not self.event.any():
            return np.zeros(len(self))
        event_times = self.stop[self.event]
        thinned = event_times[:: len(event_times) // 10_000 + 1]
        percentiles = np.quantile(thinned, np.linspace(0, 1, 101), method="lower")
        n_at_risk = percentiles.searchsorted(self.stop, side="right")
        if self.start is not None:
            n_at_risk -= percentiles.searchsorted(self.start, side="right")
        return self.case_weights() * n_at_risk

    def units(self) -> list[Array]:
        """The codes that link dependent rows: those of the clusters or PSUs, and the subjects."""
        codes = list(self.clusters)
        if self.psus is not None:
            codes.append(_renumber(self.psus))
        if self.subjects is not None:
            codes.append(self.subjects)
        return codes

    def histories(self, time_tol: float, within: Array | None = None) -> Histories:
        """Each subject's rows in order of time. Without subjects, each row is a history.

        ``within`` holds a group's code for each row. A subject then has a history in each group.
        """
        codes = np.arange(len(self)) if self.subjects is None else self.subjects
        if within is not None:
            n_groups = int(within.max()) + 1
            _, codes = unique_and_ranks(codes * n_groups + within)
        return Histories(codes, self.start, self.stop, time_tol)

    def subject_weights(self, groups: Array) -> Array:
        """Weights that count a subject once in each of its groups, by its last row there."""
        if self.subjects is None:
            return self.case_weights()
        is_last = self.histories(time_tol=0.0, within=groups).is_last()
        return self.case_weights() * is_last

    def row_arrays(self) -> dict[str, Array | pd.Index]:
        """The fields that are one array with an entry for each row, by name."""
        arrays = {}
        for sample_field in fields(self):
            value = getattr(self, sample_field.name)
            if isinstance(value, np.ndarray | pd.Index):
                arrays[sample_field.name] = value
        return arrays

    def take(self, rows: Array) -> Sample:
        """The sample of the rows with these indices.

        Its subjects, clusters and groups are numbered anew. Its strata and PSUs are not.
        """
        arrays: dict[str, Any] = {name: values[rows] for name, values in self.row_arrays().items()}
        if self.subjects is not None:
            arrays["subjects"] = _renumber(arrays["subjects"])
        if self.positions is None:
            arrays["positions"] = rows
        clusters = [_renumber(codes[rows]) for codes in self.clusters]
        groups = [_renumber(codes[rows]) for codes in self.groups]
        return replace(self, **arrays, clusters=clusters, groups=groups)

    def without_labels_and_design(self) -> Sample:
        """The rows without their labels, clusters and survey, where those need not be kept."""
        return replace(
            self,
            index=None,
            positions=None,
            clusters=[],
            psus=None,
            survey_strata=None,
            replicate_multipliers=None,
        )

    def aggregate(self, groups: Array, n_groups: int) -> tuple[Sample, Array]:
        """A sample with one weighted row for each combination of time, stratum, group and event.

        Returns that sample, which has no covariates or clusters, and the group of each of its rows.
        Where merging would lose information or save little, they are this sample and ``groups``.
        """
        needs_separate_rows = (
            self.start is not None or self.lower is not None or self.to_state is not None
        )
        if needs_separate_rows or not repeats_often(self.stop):
            return self, groups
        times, cells = unique_and_ranks(self.stop)
        table_shape = (len(times), self.n_strata, n_groups, 2)
        if math.prod(table_shape) > len(self):
            return self, groups

        # Turn the rank of each row's time into its flat index in the table, in place.
        for codes, n_codes in ((self.strata, self.n_strata), (groups, n_groups), (self.event, 2)):
            if codes is not None:
                cells *= n_codes
                cells += codes
        cell_weights = np.bincount(cells, self.weights).astype(float)

        filled_cells = np.flatnonzero(cell_weights)
        time_ranks, strata, merged_groups, event = np.unravel_index(filled_cells, table_shape)
        merged = Sample(
            stop=times[time_ranks],
            event=event == 1,
            exog=np.zeros((len(filled_cells), 0)),
            weights=cell_weights[filled_cells],
            strata=None if self.strata is None else strata,
            n_strata=1 if self.strata is None else self.n_strata,
        )
        return merged, merged_groups


def _renumber(codes: Array) -> Array:
    """Codes in the same order, which run from 0 without gaps."""
    _, ranks = unique_and_ranks(codes)
    return ranks
