"""The concordance of Harrell and of Uno et al. (2011), with all pairs counted in n log n steps.

An event is compared with every row of its stratum that is still at risk and has no event then.
The pair is concordant if the event has the higher risk, and

    C = (concordant pairs + half of the pairs tied in risk) / comparable pairs.

The count works on *items*. Each row is one, with a key: 2 k + 1 for an event at its stratum's
event time k = 0, 1, ..., and 2 k for a row that is censored after k of those times. So a pair is
comparable exactly when the event's key is the smaller. A delayed entry is a second item, like a
censoring of negative weight, which cancels the row's pairs with the events before it. With the
items in order of risk, each pair is counted at the highest binary digit in which its keys differ.

An item has two weights: as the event of a pair, and as the *survivor*, the row that outlives it.
A table of *partners* has shape (2, n_items). Among some set of items, it holds for each item the
weight of the events of smaller key, and then the weight of the survivors of larger key.
``numerics.pair_counts`` computes such tables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import bin_sums
from coxformula.numerics.pair_counts import (
    CodedItems,
    Runs,
    partners_among_preceding,
    partners_of_sorted_keys,
    starts_run,
)
from coxformula.numerics.ranking import sorting_order
from coxformula.risksets.censoring import CensoringDistribution
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import RiskSets, event_risk_sets
from coxformula.risksets.timegrid import TimeGrid
from coxformula.sampling.design import SamplingDesign
from coxformula.storage import Saved, storable


@storable("concordance")
@dataclass(frozen=True)
class Concordance(Saved):
    """Harrell's or Uno's C. Pairs count with the product of their weights.

    Attributes
    ----------
    estimate : float
        The proportion of comparable pairs in which the row of higher risk fails first. A tie in
        risk counts half. NaN if no pair is comparable.
    se : float
        Its infinitesimal-jackknife standard error, under the fit's sampling design.
    concordant, discordant : float
        Comparable pairs in which the row of higher risk fails first, and last.
    tied_risk : float
        Comparable pairs of equal risk; R's ``tied.x``.
    tied_time : float
        Pairs of events at one time, of unequal risk, which are not compared; R's ``tied.y``.
    tied_both : float
        Pairs of events at one time, of equal risk; R's ``tied.xy``.
    """

    estimate: float
    se: float
    concordant: float
    discordant: float
    tied_risk: float
    tied_time: float
    tied_both: float


def concordance(
    sample: Sample,
    sampling: SamplingDesign,
    risk: Array,
    time_tol: float,
    is_uno: bool,
    tau: float | None,
) -> Concordance:
    """The concordance of ``risk``, of shape (n_rows,), over the events up to ``tau``.

    Uno's weights a pair by 1 / G(T-)^2, for the event's time T and the censoring distribution G.
    With competing risks this is the C of Wolbers et al. (2014): an event is also compared with
    each earlier competing event, and Uno's weight then has one factor for each of the two times.
    """
    weights = sample.case_weights()
    inverse_survival: Array | float = 1.0
    if is_uno:
        inverse_survival = 1 / CensoringDistribution.pooled(sample, time_tol).survival_before_exit()
    event_weights = weights
    if tau is not None:
        event_weights = weights * (sample.stop <= tau + time_tol * abs(tau))

    _, sets = event_risk_sets(sample, time_tol)
    pairs = _count_pairs(
        sample,
        sets,
        risk,
        event_weights=event_weights * inverse_survival**2,
        survivor_weights=weights,
    )
    pairs_by_row = pairs.by_row

    if sample.to_state is not None:
        is_competing = (sample.to_state >= 0) & ~sample.event
        backwards = _reverse_time(sample, is_competing, time_tol)
        _, backward_sets = event_risk_sets(backwards, 0.0)
        pairs_by_row += _count_pairs(
            backwards,
            backward_sets,
            risk,
            event_weights=event_weights * inverse_survival,
            survivor_weights=weights * inverse_survival * is_competing,
        ).by_row

    # Each pair is counted for both of its rows.
    concordant, tied_risk, comparable = (pairs_by_row.sum(axis=1) / 2).tolist()
    estimate = se = np.nan
    if comparable > 0:
        estimate = (concordant + tied_risk / 2) / comparable
        influence = np.array([1, 0.5, -estimate]) @ pairs_by_row / comparable
        se = sampling.standard_error(influence)
    return Concordance(
        estimate=estimate,
        se=se,
        concordant=concordant,
        discordant=comparable - concordant - tied_risk,
        tied_risk=tied_risk,
        tied_time=pairs.tied_time,
        tied_both=pairs.tied_both,
    )


def _reverse_time(sample: Sample, is_competing: Array, time_tol: float) -> Sample:
    """The sample backwards in time, so that the earlier competing events outlive an event.

    They move half a step towards the new origin, as those tied with an event were compared already.
    """
    _, time_ranks = TimeGrid.with_indices(sample.stop, None, 1, time_tol)
    return replace(sample, stop=-time_ranks - 0.5 * is_competing, start=None)


# From rows to items, and back


class _PairCounts(NamedTuple):
    """Weighted numbers of pairs."""

    by_row: Array  # (3, n_rows): each row's concordant, risk-tied and comparable pairs
    tied_time: float  # as in Concordance
    tied_both: float


class _Items(NamedTuple):
    """The rows' exits and delayed entries. Each field has shape (n_items,)."""

    row: Array
    risk_rank: Array  # from 1, and rising from one stratum to the next
    stratum: Array
    key: Array
    event_weight: Array
    survivor_weight: Array


class _Partners(NamedTuple):
    """For each item, the weights of some set of items. Each field has shape (n_items,)."""

    earlier_events: Array  # of smaller key
    later_survivors: Array  # of larger key
    simultaneous_events: Array  # of the same key, with the item itself


def _count_pairs(
    sample: Sample,
    sets: RiskSets,
    risk: Array,
    event_weights: Array,
    survivor_weights: Array,
) -> _PairCounts:
    """Count the pairs, each with the product of its event's and its survivor's weights."""
    items = _items_by_risk(sample, sets, risk, event_weights, survivor_weights)
    any_risk = _partners_in_stratum(items, sets.grid)
    equal_risk = _partners_of_equal_risk(items)
    lower_risk_events, lower_risk_survivors = _partners_preceding_in_stratum(items)
    # Equal risks stand in order of key, so their events of smaller key were counted as preceding.
    lower_risk_events -= equal_risk.earlier_events

    def pairs_by_row(events: Array, survivors: Array) -> Array:
        pairs = items.survivor_weight * events + items.event_weight * survivors
        return bin_sums(items.row, len(sample), pairs)

    def pairs_of_events(partners: _Partners) -> float:
        is_event = items.key & 1
        other_events = partners.simultaneous_events - items.event_weight
        return float((items.survivor_weight * is_event) @ other_events) / 2

    concordant = pairs_by_row(
        events=any_risk.earlier_events - lower_risk_events - equal_risk.earlier_events,
        survivors=lower_risk_survivors,
    )
    tied_risk = pairs_by_row(equal_risk.earlier_events, equal_risk.later_survivors)
    comparable = pairs_by_row(any_risk.earlier_events, any_risk.later_survivors)
    tied_both = pairs_of_events(equal_risk)
    tied_time = pairs_of_events(any_risk) - tied_both
    return _PairCounts(np.array([concordant, tied_risk, comparable]), tied_time, tied_both)


def _items_by_risk(
    sample: Sample,
    sets: RiskSets,
    risk: Array,
    event_weights: Array,
    survivor_weights: Array,
) -> _Items:
    """The items in order of stratum, then of risk, and then of key."""
    n_rows = len(sample)
    row = sorting_order(risk)
    if sample.strata is None:
        stratum = sample.stratum_codes()
    else:
        row = row.take(sorting_order(sample.strata.take(row) * n_rows + np.arange(n_rows)))
        stratum = sample.strata.take(row)

    first_time = sets.grid.segments.bounds[stratum]
    key = (2 * sets.exit - sample.event).take(row) - 2 * first_time
    items = _Items(
        row=row,
        risk_rank=np.cumsum(starts_run(stratum, risk.take(row))),
        stratum=stratum,
        key=key,
        event_weight=event_weights.take(row) * (key & 1),  # only events have odd keys
        survivor_weight=survivor_weights.take(row),
    )
    n_ranks = items.risk_rank[-1]

    if sets.has_delayed_entry:
        items = _with_entries(items, entry_key=2 * (sets.entry.take(row) - first_time))
    if n_ranks < len(items.row):  # some items have the same risk
        n_keys = int(key.max()) + 1
        order = sorting_order(items.risk_rank * n_keys + items.key)
        items = _Items(*(field.take(order) for field in items))
    return items


def _with_entries(exits: _Items, entry_key: Array) -> _Items:
    """Append an item of negative weight for each row that enters after some event time."""
    entries = exits._replace(
        key=entry_key,
        event_weight=np.zeros(len(entry_key)),
        survivor_weight=-exits.survivor_weight,
    )
    is_delayed = entry_key > 0
    fields = [np.append(at_exit, at_entry[is_delayed]) for at_exit, at_entry in zip(exits, entries)]
    return _Items(*fields)


def _partners_in_stratum(items: _Items, grid: TimeGrid) -> _Partners:
    """Each item's partners among all items of its stratum."""
    # A stratum with k event times has the keys 0 to 2 k. Lay those end to end.
    overall_key = items.key + 2 * grid.segments.bounds[items.stratum] + items.stratum
    n_keys = int(overall_key.max()) + 1
    events = bin_sums(overall_key, n_keys, items.event_weight)
    survivors = bin_sums(overall_key, n_keys, items.survivor_weight)

    stratum_of_key = np.zeros(n_keys, dtype=np.intp)
    stratum_of_key[overall_key] = items.stratum
    np.maximum.accumulate(stratum_of_key, out=stratum_of_key)  # also the keys that no item has

    earlier_events, later_survivors = partners_of_sorted_keys(stratum_of_key, events, survivors)
    return _Partners(earlier_events[overall_key], later_survivors[overall_key], events[overall_key])


def _partners_of_equal_risk(items: _Items) -> _Partners:
    """Each item's partners among the items of its stratum that have its risk."""
    n_items = len(items.key)
    if items.risk_rank[-1] == n_items:  # no two risks are equal
        return _Partners(np.zeros(n_items), np.zeros(n_items), items.event_weight)

    runs = Runs.of(items.risk_rank, items.key)
    events = np.add.reduceat(items.event_weight, runs.starts)
    survivors = np.add.reduceat(items.survivor_weight, runs.starts)
    rank_of_run = items.risk_rank[runs.starts]
    earlier_events, later_survivors = partners_of_sorted_keys(rank_of_run, events, survivors)
    return _Partners(runs.repeat(earlier_events), runs.repeat(later_survivors), runs.repeat(events))


def _partners_preceding_in_stratum(items: _Items) -> Array:
    """The table of partners among the items that precede each one in its stratum."""
    n_digits = int(items.key.max()).bit_length()
    code = (items.stratum << n_digits) | items.key
    return partners_among_preceding(
        CodedItems(code, items.event_weight, items.survivor_weight), n_digits
    )
