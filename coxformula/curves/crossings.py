"""When a step curve, or a limit of its band, first falls to a level.

A limit need not fall steadily, so bisection could miss its first crossing. A few curves are
scanned whole. Many are searched by the longest jumps that cannot pass a crossing: the standard
error of the log cumulative hazard can change by no more than the length of the path that the
table's running variance and mean take, and that path is the same for every curve.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.base import confidence_limit
from coxformula.numerics.arrays import chunks, quadratic_forms

if TYPE_CHECKING:
    from coxformula.curves.steps import StepCurves

_FLAT = np.sqrt(np.finfo(float).eps)  # R's tolerance for a curve that equals the level
_MOST_SCANNED = 200_000


def crossing_times(curves: StepCurves, q: float, z: float, conf_type: str) -> Array:
    """For the curve itself if ``z`` is 0, for its lower limit if positive, else for its upper."""
    table = curves.table
    conf_type = conf_type if z else "log-log"
    flat = min(_FLAT, q / 2, (1 - q) / 2)
    times = np.append(table.grid.stratum_times, np.nan)
    indices = _first_indices(curves, np.arange(len(curves)), 1 - q + flat, z, conf_type)
    found = times[indices]
    reached = np.flatnonzero(indices >= 0)
    level = _limit(curves, reached, indices[reached], z, conf_type)
    on_level = reached[level > 1 - q - flat]
    below = _first_indices(curves, on_level, 1 - q - flat, z, conf_type)
    ends = np.where(below >= 0, times[below], curves.last_times()[on_level])
    found[on_level] = (found[on_level] + ends) / 2
    return found


def _limit(curves: StepCurves, which: Array, indices: Array, z: float, conf_type: str) -> Array:
    out = np.empty(len(which))
    for part in chunks(len(which)):
        log_cumhaz, se = curves.at_indices(which[part], indices[part], z != 0)
        with np.errstate(over="ignore", invalid="ignore"):
            cumhaz = np.exp(log_cumhaz)
            limit = confidence_limit(cumhaz, cumhaz * se, z, conf_type) if z else np.exp(-cumhaz)
        out[part] = limit
    return out


def _first_indices(
    curves: StepCurves, which: Array, level: float, z: float, conf_type: str
) -> Array:
    """Each curve's first time at or below the level, or -1."""
    table = curves.table
    ends = table.grid.segments.bounds[curves.strata[which] + 1]
    n_cells = table.grid.segments.lengths[curves.strata[which]].sum()
    if (
        conf_type == "log-log"
        and curves.rises_steadily
        and n_cells > max(_MOST_SCANNED, len(table.grid))
    ):
        return _search(curves, which, ends, np.log(-np.log(level)), z)
    found = np.full(len(which), -1)
    for part, indices, runs in curves.in_batches(which, ends):
        owners = part[runs.codes]
        hits = np.flatnonzero(_limit(curves, which[owners], indices, z, conf_type) <= level)
        first = hits[np.diff(owners[hits], prepend=-1) > 0]
        found[owners[first]] = indices[first]
    return found


def _search(curves: StepCurves, which: Array, ends: Array, target: float, z: float) -> Array:
    table = curves.table
    segments = table.grid.segments
    rise = np.diff(table.log_cumhaz[:-1], prepend=0)
    if z:
        drift = quadratic_forms(np.diff(table.running_mean[:-1], axis=0, prepend=0), table.cov)
        noise = np.diff(np.sqrt(table.relative_variance[:-1]), prepend=0)
        rise += abs(z) * np.sqrt(noise**2 + np.abs(drift))
    rise[segments.bounds[:-1][segments.lengths > 0]] = 0
    most_rise = np.cumsum(np.maximum(rise, 0))
    found = np.full(len(which), -1)
    for part in chunks(len(which)):
        # Curves of like risk cross at like times, so that the look-ups stay in cache.
        active = np.argsort(curves.log_risk[which[part]]) + part.start
        indices = segments.bounds[curves.strata[which[active]]]
        while len(active := active[inside := indices < ends[active]]):
            indices = indices[inside]
            log_cumhaz, se = curves.at_indices(which[active], indices, z != 0)
            gap = target - (log_cumhaz + z * se)
            found[active[gap <= 0]] = indices[gap <= 0]
            active, indices, gap = active[gap > 0], indices[gap > 0], gap[gap > 0]
            reachable = np.searchsorted(most_rise, most_rise[indices] + gap - 1e-8)
            indices = np.maximum(reachable, indices + 1)
    return found
