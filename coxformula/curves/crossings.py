"""Quantiles of step curves: when a curve, or an end of its confidence band, first falls to a level.

The crossings of the band's two ends are the quantile's confidence interval (Brookmeyer and Crowley,
1982). Throughout, a normal quantile ``z`` picks what is followed: 0 the curve itself, a positive
value the lower end of the band, and a negative value the upper end.

An end of the band need not be monotone, so bisection could miss its first crossing. A few curves
are therefore scanned at every jump. Many curves are searched in strides that cannot pass a
crossing. In the symbols of ``steps``, the log-log band reaches the level L once

    log H + z se >= log(-log L),        se = the length of (sqrt(rv), V^(1/2) (x - mbar)).

By the triangle inequality, the left side rises from one jump to the next by at most

    d log H0 + |z| sqrt((d sqrt(rv))^2 + d mbar' V d mbar),

where d is the change at that jump. This bound is the same for every curve of a stratum. Under a
sampling design the variance has the further term 2 (x - mbar)' c. Completing the square gives it
the same form, with mbar - V^-1 c in place of mbar, and rv - c' V^-1 c in place of rv.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.base import survival_interval_end
from coxformula.curves.steptable import StepTable
from coxformula.numerics.arrays import chunks, quadratic_forms

if TYPE_CHECKING:
    from coxformula.curves.steps import StepCurves

_LEVEL_TOLERANCE = np.sqrt(np.finfo(float).eps)  # R's, for a curve that equals the level
_MAX_SCANNED_PAIRS = 200_000
_STRIDE_MARGIN = 1e-8  # rounding must not carry a stride past a crossing


def crossing_times(curve_set: StepCurves, q: float, z: float, conf_type: str) -> Array:
    """When each curve or band first falls to 1 - q, shape (n_curves,); NaN if it never does.

    Where it stays at exactly 1 - q for a while, the result is the middle of that stretch.
    """
    if z == 0:
        conf_type = "log-log"  # the curve is the same on any scale, and this has the fast search
    tolerance = min(_LEVEL_TOLERANCE, q / 2, (1 - q) / 2)
    just_above = 1 - q + tolerance
    just_below = 1 - q - tolerance
    jump_times = np.append(curve_set.table.grid.stratum_times, np.nan)  # NaN for the index -1

    indices = _first_crossings(curve_set, np.arange(len(curve_set)), just_above, z, conf_type)
    times = jump_times[indices]

    crossing_curves = np.flatnonzero(indices >= 0)
    heights = _heights(curve_set, crossing_curves, indices[crossing_curves], z, conf_type)
    flat_curves = crossing_curves[heights > just_below]
    next_indices = _first_crossings(curve_set, flat_curves, just_below, z, conf_type)
    last_times = curve_set.last_times()[flat_curves]
    stretch_ends = np.where(next_indices >= 0, jump_times[next_indices], last_times)
    times[flat_curves] = (times[flat_curves] + stretch_ends) / 2
    return times


def _heights(
    curve_set: StepCurves,
    curves: Array,
    indices: Array,
    z: float,
    conf_type: str,
) -> Array:
    """Survival, or an end of its band, for pairs of a curve and an index; shape (n_pairs,)."""
    heights = np.empty(len(curves))
    for block in chunks(len(curves)):
        log_cumhaz, se = curve_set.log_cumhaz_at(curves[block], indices[block], with_se=z != 0)
        with np.errstate(over="ignore", invalid="ignore"):
            cumhaz = np.exp(log_cumhaz)
            if z == 0:
                heights[block] = np.exp(-cumhaz)
            else:
                heights[block] = survival_interval_end(cumhaz, cumhaz * se, z, conf_type)
    return heights


def _first_crossings(
    curve_set: StepCurves,
    curves: Array,
    level: float,
    z: float,
    conf_type: str,
) -> Array:
    """The index at which each curve or band is first at or below the level; -1 if it never is."""
    grid = curve_set.table.grid
    ends = grid.segments.bounds[curve_set.strata[curves] + 1]
    n_pairs = grid.segments.lengths[curve_set.strata[curves]].sum()

    can_stride = conf_type == "log-log" and curve_set.has_proportional_hazards
    if can_stride and n_pairs > max(_MAX_SCANNED_PAIRS, len(grid)):
        return _search_in_strides(curve_set, curves, ends, level=level, z=z)

    first_indices = np.full(len(curves), -1)
    for batch in curve_set.jump_batches(curves, ends):
        positions = batch.positions[batch.segments.codes]
        is_below = _heights(curve_set, curves[positions], batch.indices, z, conf_type) <= level
        pairs_below = np.flatnonzero(is_below)
        is_first_of_curve = np.diff(positions[pairs_below], prepend=-1) > 0
        first_pairs = pairs_below[is_first_of_curve]
        first_indices[positions[first_pairs]] = batch.indices[first_pairs]
    return first_indices


def _cumulative_rise_bound(table: StepTable, z: float) -> Array:
    """The running sum of the bound on the rise of log H + z se at each jump, shape (n_jumps,)."""
    rise = np.diff(table.log_cumhaz[:-1], prepend=0)
    if z != 0:
        variance, mean = _without_cross_term(table)
        from_params = quadratic_forms(np.diff(mean, axis=0, prepend=0), table.cov)
        from_jumps = np.diff(np.sqrt(variance), prepend=0) ** 2
        rise += abs(z) * np.sqrt(from_jumps + np.abs(from_params))

    segments = table.grid.segments
    first_jumps = segments.bounds[:-1][segments.lengths > 0]
    rise[first_jumps] = 0  # every search starts there
    return np.cumsum(np.maximum(rise, 0))


def _without_cross_term(table: StepTable) -> tuple[Array, Array]:
    """rv and mbar at each jump, with the square completed under a sampling design."""
    moments = table.design_moments(np.arange(len(table.grid)))
    if moments is None:
        return table.relative_variance[:-1], table.running_mean[:-1]

    # With few clusters V is singular, and c then lies in its range.
    sd = np.sqrt(np.abs(table.cov.diagonal()))
    scale = 1 / np.where(sd > 0, sd, np.inf)
    inverse = np.linalg.pinv(table.cov * scale * scale[:, None], rcond=1e-13, hermitian=True)
    shift = (moments.with_params * scale) @ inverse * scale
    variance = moments.variances - np.sum(shift * moments.with_params, axis=1)
    return np.maximum(variance, 0), table.running_mean[:-1] - shift


def _search_in_strides(
    curve_set: StepCurves,
    curves: Array,
    ends: Array,
    level: float,
    z: float,
) -> Array:
    """The result of `_first_crossings` for the log-log band, from a few jumps of each curve.

    ``ends`` holds one past the last index of each curve's stratum.
    """
    target = np.log(-np.log(level))
    rise_bound = _cumulative_rise_bound(curve_set.table, z)
    stratum_starts = curve_set.table.grid.segments.bounds

    first_indices = np.full(len(curves), -1)
    for block in chunks(len(curves)):
        # Curves of similar risk cross at similar times, so this order keeps look-ups in cache.
        active = np.argsort(curve_set.log_risk_score[curves[block]]) + block.start
        indices = stratum_starts[curve_set.strata[curves[active]]]
        while True:
            has_jumps_left = indices < ends[active]
            active = active[has_jumps_left]
            indices = indices[has_jumps_left]
            if not len(active):
                break

            log_cumhaz, se = curve_set.log_cumhaz_at(curves[active], indices, with_se=z != 0)
            shortfall = target - (log_cumhaz + z * se)
            has_crossed = shortfall <= 0
            first_indices[active[has_crossed]] = indices[has_crossed]

            is_short = shortfall > 0  # a curve that is NaN is neither, and drops out
            active = active[is_short]
            indices = indices[is_short]
            bound_needed = rise_bound[indices] + shortfall[is_short] - _STRIDE_MARGIN
            indices = np.maximum(np.searchsorted(rise_bound, bound_needed), indices + 1)
    return first_indices
