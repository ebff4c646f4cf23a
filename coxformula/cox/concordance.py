"""Harrell's concordance, with each row's share of the pairs counted in n log n.

An event is compared with every row that is still at risk and has no event then. Give events the
key 2 * slot + 1 and censored rows 2 * exit: a pair is comparable exactly when the event's key is
the smaller. Late entry is a second item of negative weight. With the items in order of risk,
each pair is counted at the highest binary digit in which its two keys differ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coxformula._arrays import Array, bin_sums
from coxformula._ranking import ranked, sorting_order
from coxformula.inference.sandwich import meats_of
from coxformula.risksets import RiskSets
from coxformula.sample import Sample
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
    n_rows, weights, strata = len(sample), sample.case_weights(), sample.stratum_codes()
    base = sets.grid.segments.bounds[strata]
    key, as_event, as_other = 2 * (sets.exit - base) - sample.event, weights * sample.event, weights
    level = ranked(risk)[1]
    if sample.n_strata > 1:
        level = ranked(strata * n_rows + level)[1]
    row = np.arange(n_rows)
    if sets.has_late_entry:
        late = np.flatnonzero(sets.entry > base)
        row, key = np.append(row, late), np.append(key, 2 * (sets.entry - base)[late])
        as_event, as_other = np.append(as_event, 0 * late), np.append(as_other, -weights[late])
    order = sorting_order(level[row] * (int(key.max()) + 1) + key)
    row, key, as_event, as_other = row[order], key[order], as_event[order], as_other[order]
    is_event, sign = as_event > 0, np.sign(as_other)

    # For each item: the events of smaller key, and the other rows of larger key.
    timeline = (key + 2 * base[row] + strata[row], strata[row])
    all_before, all_after, same_time = _by_key(*timeline, as_event, as_other)
    tied_before, tied_after, same_both = _by_run(level[row], key, as_event, as_other)
    lower_before, lower_after = _among_earlier(strata[row], key, as_event, as_other)
    lower_before -= tied_before  # equal risks stand in order of key

    def by_row(as_second: Array, as_first: Array) -> Array:
        return bin_sums(row, n_rows, sign * as_second + is_event * as_first)

    concordant = by_row(all_before - lower_before - tied_before, lower_after)
    tied, comparable = by_row(tied_before, tied_after), by_row(all_before, all_after)
    pairs = [float(weights @ part) / 2 for part in (concordant, tied, comparable)]
    tied_both, tied_any = (
        float(as_event @ (part - as_event)) / 2 for part in (same_both, same_time)
    )
    estimate = se = np.nan
    if pairs[2] > 0:
        estimate = (pairs[0] + pairs[1] / 2) / pairs[2]
        influence = weights * (concordant + tied / 2 - estimate * comparable) / pairs[2]
        meats = meats_of(influence[:, None], clusters)
        variance = sum(way * meat.matrix[0, 0] for way, meat in zip((1, 1, -1), meats))
        se = float(np.sqrt(variance)) if variance >= 0 else np.nan
    discordant = pairs[2] - pairs[0] - pairs[1]
    return Concordance(
        estimate, se, pairs[0], discordant, pairs[1], tied_any - tied_both, tied_both
    )


def _run_starts(*codes: Array) -> Array:
    is_new = np.zeros(len(codes[0]), dtype=bool)
    is_new[0] = True
    for values in codes:
        is_new[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(is_new)


def _earlier_in_run(values: Array, starts: Array, lengths: Array) -> Array:
    before = np.cumsum(values)
    before -= values
    before -= np.repeat(before[starts], lengths)
    return before


def _around(groups: Array, as_event: Array, as_other: Array) -> tuple[Array, Array]:
    """Within each group of sorted keys, the events before and the other rows after each key."""
    starts = _run_starts(groups)
    lengths = np.diff(starts, append=len(groups))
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
    starts = _run_starts(level, key)
    lengths = np.diff(starts, append=len(key))
    events, others = (np.add.reduceat(values, starts) for values in (as_event, as_other))
    return [np.repeat(part, lengths) for part in (*_around(level[starts], events, others), events)]


def _among_earlier(strata: Array, key: Array, as_event: Array, as_other: Array) -> list[Array]:
    """Among the stratum's earlier items: the events of smaller key, the others of larger key."""
    n_digits = int(key.max()).bit_length()
    out = np.empty((2, len(key)))
    counts = [*np.zeros((2, len(key))), np.arange(len(key))]
    _count_by_digit([(strata << n_digits) | key, as_event, as_other, *counts], n_digits, out)
    return list(out)


def _count_by_digit(items: list[Array], n_digits: int, out: Array) -> None:
    """Items that differ in a digit never meet again, so many are split up to stay in cache."""
    for digit in reversed(range(n_digits)):
        code, events, others, before, after = items[:5]
        is_high = (code & (1 << digit)) > 0
        is_low = ~is_high
        starts = _run_starts(code >> (digit + 1))
        lengths = np.diff(starts, append=len(code))
        before += is_high * _earlier_in_run(events * is_low, starts, lengths)
        after += is_low * _earlier_in_run(others * is_high, starts, lengths)
        # A stable split keeps together, and in order, the items that agree so far.
        halves = np.flatnonzero(is_low), np.flatnonzero(is_high)
        if len(code) > _CACHED_ITEMS:
            for half in filter(len, halves):
                _count_by_digit([values.take(half) for values in items], digit, out)
            return
        order = np.concatenate(halves)
        items = [values.take(order) for values in items]
    out[0, items[5]], out[1, items[5]] = items[3], items[4]
