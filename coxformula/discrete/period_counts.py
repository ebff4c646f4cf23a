"""The life table of a discrete-time model: entries, exits and events by period and stratum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.messages import format_values, rows
from coxformula.common.types import Array
from coxformula.exceptions import DataError
from coxformula.risksets.sample import Sample

_N_WORKING_ARRAYS = 12  # that a baseline needs, each with a cell for every period and stratum


@dataclass(frozen=True, eq=False)
class PeriodCounts:
    """Weighted counts of rows, each of shape (last period + 1, n_strata). Row t is for period t.

    The counts of partitions add up.

    Attributes
    ----------
    entries : ndarray
        The rows that start at t, and so are first at risk in period t + 1.
    exits : ndarray
        The rows whose last period is t, whether they end in an event or are censored.
    events : ndarray
        The rows with an event in period t.
    """

    entries: Array
    exits: Array
    events: Array

    def __add__(self, other: PeriodCounts) -> PeriodCounts:
        return PeriodCounts(
            entries=_padded_sum(self.entries, other.entries),
            exits=_padded_sum(self.exits, other.exits),
            events=_padded_sum(self.events, other.events),
        )

    def at_risk(self) -> Array:
        """The weight at risk in each period t: that of the rows with start < t <= stop."""
        net_exits = self.exits - self.entries
        return net_exits[::-1].cumsum(axis=0)[::-1]

    def first_start(self) -> int:
        """The earliest start of any row. No one is at risk until the period after it."""
        return int(np.flatnonzero(self.entries.any(axis=1))[0])


def _padded_sum(first: Array, second: Array) -> Array:
    """The sum of two tables of counts, of which one may end at an earlier period."""
    total = np.zeros((max(len(first), len(second)), first.shape[1]))
    total[: len(first)] += first
    total[: len(second)] += second
    return total


def count_periods(sample: Sample, labels: dict[str, str]) -> PeriodCounts:
    """The counts of one sample. ``labels`` names its "start" and "stop", for error messages."""
    _check_whole_periods(sample, sample.stop, labels["stop"], lowest=1)
    if sample.start is None:
        start = np.zeros(len(sample))
    else:
        start = sample.start
        _check_whole_periods(sample, start, labels["start"], lowest=0)

    n_times = int(sample.stop.max()) + 1
    n_strata = sample.n_strata
    check_size(
        "table_cells",
        _N_WORKING_ARRAYS * n_times * n_strata,
        "Cells in the counts by period and stratum",
        "Use longer periods.",
    )
    strata = sample.stratum_codes()

    def tabulate(times: Array, weights: Array) -> Array:
        cells = times.astype(np.intp) * n_strata + strata
        counts = np.bincount(cells, weights=weights, minlength=n_times * n_strata)
        return counts.reshape(n_times, n_strata)

    weights = sample.case_weights()
    return PeriodCounts(
        entries=tabulate(start, weights),
        exits=tabulate(sample.stop, weights),
        events=tabulate(sample.stop, weights * sample.event),
    )


def _check_whole_periods(sample: Sample, times: Array, label: str, lowest: int) -> None:
    """Refuse times that are not whole numbers of at least ``lowest``."""
    is_invalid = (times != np.floor(times)) | (times < lowest)
    if is_invalid.any():
        raise DataError(
            f"{label!r} must count whole periods from {lowest}, and is "
            f"{format_values(times[is_invalid], 3)} in {rows(sample.index, is_invalid)}. "
            "Number the periods, as in Surv(ceiling(days / 7), event)."
        )
