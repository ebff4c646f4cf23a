"""Harrell's concordance, with each row's share of the pairs counted in n log n.

An event is compared with every row that is still at risk and has no event then. Give events the
key 2 * time + 1 and censored rows 2 * exit: a pair is comparable exactly when the event's key is
the smaller. Late entry is a second item of negative weight. With the items in order of risk,
each pair is counted at the highest binary digit in which its two keys differ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.sandwich import meats_of
from coxformula.numerics.arrays import bin_sums, chunks
from coxformula.numerics.ranking import sorting_order
from coxformula.numerics.threads import in_threads
from coxformula.postestimation.accuracy import Censoring
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import RiskSets, event_risk_sets
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import Saved, storable

_CACHED_ITEMS = 32_768


@storable("concordance")
@dataclass(frozen=True)
class Concordance(Saved):
    """Harrell's or Uno's C. Pairs count with the product of their weights.

    Attributes
    ----------
    estimate : float
        The share of comparable pairs in which the row of higher risk fails first. A tie in
        risk counts half. NaN if no pair is comparable.
    se : float
        Its infinitesimal-jackknife standard error, clustered if the fit is.
    concordant, discordant : float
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
    sample: Sample, risk: Array, time_tol: float, is_uno: bool, tau: float | None
) -> Concordance:
    """With competing risks this is Wolbers' C: an event is also compared with earlier competing
    ones."""
    weights, sets = sample.case_weights(), event_risk_sets(sample, time_tol)[1]
    inverse: Array = np.ones(len(sample))
    counted = inverse
    if is_uno:
        seen = Censoring(sample, time_tol)
        inverse = 1 / seen.chance[seen.own]
    if tau is not None:
        counted = 1.0 * (sample.stop <= tau + time_tol * abs(tau))
    shares, ties = _pairs(sample, sets, risk, weights * counted * inverse**2, weights)
    if sample.to_state is not None:  # the same count, backwards in time
        is_competing = (sample.to_state >= 0) & ~sample.event
        backwards = replace(
            sample,
            stop=-TimeGrid.locating(sample.stop, None, 1, time_tol)[1] - 0.5 * is_competing,
            start=None,
        )
        shares += _pairs(
            backwards,
            event_risk_sets(backwards, 0.0)[1],
            risk,
            weights * counted * inverse,
            weights * inverse * is_competing,
        )[0]
    concordant, tied, comparable = (shares.sum(axis=1) / 2).tolist()
    estimate = se = np.nan
    if comparable > 0:
        estimate = (concordant + tied / 2) / comparable
        meats = meats_of(
            (np.array([1, 0.5, -estimate]) @ shares / comparable)[:, None], sample.clusters
        )
        variance = sum(way * meat.matrix[0, 0] for way, meat in zip((1, 1, -1), meats))
        se = float(np.sqrt(variance)) if variance >= 0 else np.nan
    return Concordance(estimate, se, concordant, comparable - concordant - tied, tied, *ties)


def _pairs(
    sample: Sample, sets: RiskSets, risk: Array, first: Array, second: Array
) -> tuple[Array, tuple[float, float]]:
    """Each row's concordant, tied and comparable pairs; and the pairs of events at one time.

    ``first`` weighs a row as the event of a pair, and ``second`` as the other row.
    """
    row, level, strata, key, as_event, as_other = _items_by_risk(sample, sets, risk, first, second)

    # For each item: the events of smaller key, and the other rows of larger key.
    timeline = key + 2 * sets.grid.segments.bounds[strata] + strata
    all_before, all_after, same_time = _by_key(timeline, strata, as_event, as_other)
    tied_before, tied_after, same_both = _by_run(level, key, as_event, as_other)
    lower_before, lower_after = _among_earlier(strata, key, as_event, as_other)
    lower_before -= tied_before  # equal risks stand in order of key

    def share(as_second: Array, as_first: Array) -> Array:
        return bin_sums(row, len(sample), as_other * as_second + as_event * as_first)

    concordant = share(all_before - lower_before - tied_before, lower_after)
    tied, comparable = share(tied_before, tied_after), share(all_before, all_after)
    tied_both, tied_any = (
        float((as_other * (key & 1)) @ (part - as_event)) / 2 for part in (same_both, same_time)
    )
    return np.array([concordant, tied, comparable]), (tied_any - tied_both, tied_both)


def _items_by_risk(
    sample: Sample, sets: RiskSets, risk: Array, first: Array, second: Array
) -> list[Array]:
    """Each item's row, rank of risk, stratum, key and weights; by stratum, risk and key."""
    row = sorting_order(risk)
    if sample.strata is not None:
        row = row.take(sorting_order(sample.strata.take(row) * len(row) + np.arange(len(row))))
    strata = sample.stratum_codes() if sample.strata is None else sample.strata.take(row)
    weights = second.take(row)
    level = np.cumsum(_opens_run(strata, risk.take(row)))
    base = sets.grid.segments.bounds[strata]
    key = (2 * sets.exit - sample.event).take(row) - 2 * base
    items = [row, level, strata, key, first.take(row) * (key & 1), weights]
    if sets.has_late_entry:
        entry = 2 * (sets.entry.take(row) - base)
        entering = [row, level, strata, entry, 0 * weights, -weights]
        items = [np.append(own, late[entry > 0]) for own, late in zip(items, entering)]
    if level[-1] < len(items[0]):  # some items share a risk
        order = sorting_order(items[1] * (int(key.max()) + 1) + items[3])
        items = [values.take(order) for values in items]
    return items


def _opens_run(*codes: Array) -> Array:
    is_new = np.zeros(len(codes[0]), dtype=bool)
    is_new[0] = True
    for values in codes:
        is_new[1:] |= values[1:] != values[:-1]
    return is_new


def _runs(*codes: Array) -> tuple[Array, Array]:
    """The starts and lengths of the runs in which no code changes."""
    starts = np.flatnonzero(_opens_run(*codes))
    return starts, np.diff(starts, append=len(codes[0]))


def _earlier_in_run(values: Array, starts: Array, lengths: Array) -> Array:
    before = np.cumsum(values)
    before -= values
    before -= np.repeat(before[starts], lengths)
    return before


def _around(groups: Array, as_event: Array, as_other: Array) -> tuple[Array, Array]:
    """Within each group of sorted keys, the events before and the other rows after each key."""
    starts, lengths = _runs(groups)
    others = np.repeat(np.add.reduceat(as_other, starts), lengths)
    after = others - as_other - _earlier_in_run(as_other, starts, lengths)
    return _earlier_in_run(as_event, starts, lengths), after


def _by_key(key: Array, strata: Array, as_event: Array, as_other: Array) -> list[Array]:
    n_keys = int(key.max()) + 1
    events, others = (bin_sums(key, n_keys, values) for values in (as_event, as_other))
    owner = np.zeros(n_keys, dtype=np.intp)
    owner[key] = strata
    return [part[key] for part in (*_around(np.maximum.accumulate(owner), events, others), events)]


def _by_run(level: Array, key: Array, as_event: Array, as_other: Array) -> list[Array]:
    if level[-1] == len(level):  # no two risks are equal
        return [np.zeros(len(key)), np.zeros(len(key)), as_event]
    starts, lengths = _runs(level, key)
    events, others = (np.add.reduceat(values, starts) for values in (as_event, as_other))
    return [np.repeat(part, lengths) for part in (*_around(level[starts], events, others), events)]


def _among_earlier(strata: Array, key: Array, as_event: Array, as_other: Array) -> list[Array]:
    """Among the stratum's earlier items: the events of smaller key, the others of larger key."""
    n_digits = int(key.max()).bit_length()
    return list(_count_in_parts((strata << n_digits) | key, as_event, as_other, n_digits))


def _count_in_parts(code: Array, events: Array, others: Array, n_digits: int) -> Array:
    """Split many items up, to stay in cache. Only those that agree above the digits meet."""
    if len(code) <= _CACHED_ITEMS:
        return _count_by_digit(code, events, others, n_digits)
    out = np.empty((2, len(code)))

    def count(part: Any, n_left: int) -> Array:
        return _count_in_parts(code[part], events[part], others[part], n_left)

    if code[0] >> n_digits != code[-1] >> n_digits:
        starts = _runs(code >> n_digits)[0]
        cut = starts[len(starts) // 2]
        out[:, :cut], out[:, cut:] = in_threads(
            lambda p: count(p, n_digits), [slice(cut), slice(cut, None)]
        )
    elif 1 << n_digits <= _CACHED_ITEMS:  # so few keys that a table can stand for earlier parts
        seen = np.zeros((2, 1 << n_digits))
        parts = list(chunks(len(code), cells=_CACHED_ITEMS))
        for part, within in zip(parts, in_threads(lambda p: count(p, n_digits), parts)):
            key = code[part] & ((1 << n_digits) - 1)
            around = np.array(_around(np.zeros(seen.shape[1]), *seen))
            out[:, part] = within + around.take(key, axis=1)
            seen += [bin_sums(key, seen.shape[1], values[part]) for values in (events, others)]
    else:
        halves, across = _halve(code, events, others, n_digits - 1)
        halves = [half for half in halves if len(half)]
        for half, within in zip(halves, in_threads(lambda p: count(p, n_digits - 1), halves)):
            out[0, half], out[1, half] = within
        out += across
    return out


def _count_by_digit(code: Array, events: Array, others: Array, n_digits: int) -> Array:
    counts, places = np.zeros((2, len(code))), np.arange(len(code))
    for digit in reversed(range(n_digits)):
        halves, across = _halve(code, events, others, digit)
        counts += across
        # A stable split keeps together, and in order, the items that agree so far.
        order = np.concatenate(halves)
        code, events, others = code.take(order), events.take(order), others.take(order)
        places, counts = places.take(order), counts.take(order, axis=1)
    out = np.empty_like(counts)
    out[0, places], out[1, places] = counts
    return out


def _halve(code: Array, events: Array, others: Array, digit: int) -> tuple[list[Array], Array]:
    """The items that are low and high in a digit, and their counts among each other."""
    is_high = (code & (1 << digit)) > 0
    is_low = ~is_high
    runs, across = _runs(code >> (digit + 1)), np.empty((2, len(code)))
    np.multiply(is_high, _earlier_in_run(events * is_low, *runs), out=across[0])
    np.multiply(is_low, _earlier_in_run(others * is_high, *runs), out=across[1])
    return [np.flatnonzero(is_low), np.flatnonzero(is_high)], across
