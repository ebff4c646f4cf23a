"""Harrell's concordance, with each row's share of the pairs counted in n log n.

An event is compared with every row that is still at risk and has no event then. Give events the
key 2 * time + 1 and censored rows 2 * exit: a pair is comparable exactly when the event's key is
the smaller. Late entry is a second item of negative weight. With the items in order of risk,
each pair is counted at the highest binary digit in which its two keys differ.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.sandwich import meats_of
from coxformula.numerics.arrays import bin_sums, chunks
from coxformula.numerics.ranking import sorting_order
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import RiskSets
from coxformula.storage import Saved, storable

_CACHED_ITEMS = 32_768


@storable("concordance")
@dataclass(frozen=True)
class Concordance(Saved):
    """Harrell's C. Pairs count with the product of their weights.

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


def concordance(sample: Sample, sets: RiskSets, risk: Array, clusters: list[Array]) -> Concordance:
    """``sets`` and ``risk`` are in the sample's order."""
    row, level, strata, key, as_event, as_other = _items_by_risk(sample, sets, risk)
    is_event, sign = as_event > 0, np.sign(as_other)

    # For each item: the events of smaller key, and the other rows of larger key.
    timeline = key + 2 * sets.grid.segments.bounds[strata] + strata
    all_before, all_after, same_time = _by_key(timeline, strata, as_event, as_other)
    tied_before, tied_after, same_both = _by_run(level, key, as_event, as_other)
    lower_before, lower_after = _among_earlier(strata, key, as_event, as_other)
    lower_before -= tied_before  # equal risks stand in order of key

    def share(as_second: Array, as_first: Array) -> Array:
        return (sign * as_second + is_event * as_first) * np.abs(as_other)

    concordant = share(all_before - lower_before - tied_before, lower_after)
    tied, comparable = share(tied_before, tied_after), share(all_before, all_after)
    pairs = [float(part.sum()) / 2 for part in (concordant, tied, comparable)]
    tied_both, tied_any = (
        float(as_event @ (part - as_event)) / 2 for part in (same_both, same_time)
    )
    estimate = se = np.nan
    if pairs[2] > 0:
        estimate = (pairs[0] + pairs[1] / 2) / pairs[2]
        influence = (concordant + tied / 2 - estimate * comparable) / pairs[2]
        meats = meats_of(bin_sums(row, len(sample), influence)[:, None], clusters)
        variance = sum(way * meat.matrix[0, 0] for way, meat in zip((1, 1, -1), meats))
        se = float(np.sqrt(variance)) if variance >= 0 else np.nan
    discordant = pairs[2] - pairs[0] - pairs[1]
    return Concordance(
        estimate, se, pairs[0], discordant, pairs[1], tied_any - tied_both, tied_both
    )


def _items_by_risk(sample: Sample, sets: RiskSets, risk: Array) -> list[Array]:
    """Each item's row, rank of risk, stratum, key and weights; by stratum, risk and key."""
    row = sorting_order(risk)
    if sample.strata is not None:
        row = row.take(sorting_order(sample.strata.take(row) * len(row) + np.arange(len(row))))
    strata = sample.stratum_codes() if sample.strata is None else sample.strata.take(row)
    weights = sample.case_weights() if sample.weights is None else sample.weights.take(row)
    level = np.cumsum(_opens_run(strata, risk.take(row)))
    base = sets.grid.segments.bounds[strata]
    key = (2 * sets.exit - sample.event).take(row) - 2 * base
    items = [row, level, strata, key, weights * (key & 1), weights]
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
        out[:, :cut], out[:, cut:] = (count(p, n_digits) for p in (slice(cut), slice(cut, None)))
    elif 1 << n_digits <= _CACHED_ITEMS:  # so few keys that a table can stand for earlier parts
        seen = np.zeros((2, 1 << n_digits))
        for part in chunks(len(code), cells=_CACHED_ITEMS):
            key = code[part] & ((1 << n_digits) - 1)
            around = np.array(_around(np.zeros(seen.shape[1]), *seen))
            out[:, part] = count(part, n_digits) + around.take(key, axis=1)
            seen += [bin_sums(key, seen.shape[1], values[part]) for values in (events, others)]
    else:
        halves, across = _halve(code, events, others, n_digits - 1)
        for half in filter(len, halves):
            out[0, half], out[1, half] = count(half, n_digits - 1)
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
