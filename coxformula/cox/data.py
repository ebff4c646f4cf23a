"""What the Cox likelihood needs of its data, and the data that are held in memory.

``cox/partitioned.py`` has the data that are read one partition at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coxformula.common.types import Array, Sum
from coxformula.cox.risk_sums import CoxRows, HazardIncrements, RiskSetSums, ScoreResidualTerms
from coxformula.cox.row_layout import RowLayout
from coxformula.numerics.arrays import column_summary
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import Events, RiskSets
from coxformula.sampling.design import Meat, SamplingDesign

# A table of sums by event time that has fewer cells stays in cache, in any order of the rows.
_CACHED_CELLS = 500_000


class CoxData:
    """The rows of a Cox likelihood, wherever they are held.

    Attributes
    ----------
    events : Events
        The event times, with the number and the total weight of the events at each.
    centre : ndarray, shape (n_params,)
        What was subtracted from each column of the covariates.
    low, high : ndarray, shape (n_params,)
        Each column's smallest and largest value, which give the scale of its coefficient.
    """

    events: Events
    centre: Array
    low: Array
    high: Array

    def total(self, function: Callable[..., Sum], *args: object) -> Sum:
        """The sum of ``function(rows, *args)`` over the ``CoxRows`` of all partitions."""
        raise NotImplementedError

    def risk_set_sums(self, beta: Array) -> RiskSetSums:
        """The sums of w r and of w r x over each risk set."""
        raise NotImplementedError

    def sum_E_xx(self, beta: Array, hazard: HazardIncrements) -> Array:
        """The sum over the rows of E_i x_i x_i', shape (n_params, n_params)."""
        raise NotImplementedError

    def meat(self, sampling: SamplingDesign, terms: ScoreResidualTerms) -> Meat:
        """The covariance of the score under a sampling design, from the score residuals."""
        raise NotImplementedError

    def last_times(self) -> Array:
        """The end of each stratum's follow-up, shape (n_strata,)."""
        raise NotImplementedError

    def all_rows(self) -> CoxRows:
        """All rows at once. Only data in memory have them."""
        raise NotImplementedError

    def subsample(self) -> CoxData | None:
        """Some of the rows, where starting from a fit to them saves readings of all."""
        return None


def efron_times(events: Events, ties: str) -> Array:
    """The indices of the event times that get Efron's correction, shape (n_tied,)."""
    if ties == "efron":
        return np.flatnonzero(events.count > 1)
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class CentredRows:
    """Rows with centred covariates, and the centre and range of each column.

    Attributes
    ----------
    rows : CoxRows
    centre, low, high : ndarray, shape (n_params,)
        As in ``CoxData``.
    """

    rows: CoxRows
    centre: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, sample: Sample, ties: str, risk_sets: tuple[Events, RiskSets]) -> CentredRows:
        """A sample's rows, centred at their unweighted mean and ordered for speed."""
        events, sets = risk_sets
        column_sums, low, high = column_summary(sample.exog)
        centre = column_sums / len(sample)

        n_cells = len(events.grid) * sample.exog.shape[1]
        order = sets.fast_order(by_exit=n_cells > _CACHED_CELLS)
        layout = RowLayout.of(sample, sets, efron_times(events, ties), order)
        return cls(CoxRows.of(sample, layout, centre), centre, low, high)


class DataInMemory(CoxData):
    """The rows of a Cox likelihood, all in memory.

    The covariates and offsets are the sample's, unless ``centred_rows`` supplies others.

    Attributes
    ----------
    sample : Sample
        The rows in the input's order.
    ties : str
    rows : CoxRows
        The rows in their working order, centred.
    """

    def __init__(
        self,
        sample: Sample,
        ties: str,
        risk_sets: tuple[Events, RiskSets],
        *,
        centred_rows: CentredRows | None = None,
    ) -> None:
        if centred_rows is None:
            centred_rows = CentredRows.of(sample, ties, risk_sets)
        self.sample = sample
        self.ties = ties
        self.events, _ = risk_sets
        self.rows = centred_rows.rows
        self.centre = centred_rows.centre
        self.low = centred_rows.low
        self.high = centred_rows.high

    def with_columns(self, exog: Array, offset: Array, centre: Array) -> DataInMemory:
        """The same rows and risk sets, with other covariates and offsets.

        ``exog`` is already centred at ``centre``. It and ``offset`` are in the working order.
        """
        rows = CoxRows(self.rows.layout, exog, offset)
        _, low, high = column_summary(exog)
        return DataInMemory(
            self.sample,
            self.ties,
            (self.events, rows.sets),
            centred_rows=CentredRows(rows, centre, low, high),
        )

    def total(self, function: Callable[..., Sum], *args: object) -> Sum:
        return function(self.rows, *args)

    def risk_set_sums(self, beta: Array) -> RiskSetSums:
        return self.rows.risk_set_sums(beta)

    def sum_E_xx(self, beta: Array, hazard: HazardIncrements) -> Array:
        return self.rows.sum_E_xx(beta, hazard)

    def meat(self, sampling: SamplingDesign, terms: ScoreResidualTerms) -> Meat:
        order = self.rows.layout.order
        if order is not None:  # the design is smaller than the residuals, and quicker to reorder
            sampling = sampling.reordered(order)
        return sampling.meat(self.rows.score_residuals(terms))

    def last_times(self) -> Array:
        return self.sample.last_times()

    def all_rows(self) -> CoxRows:
        return self.rows
