"""A hazard rate by kernel smoothing of a cumulative hazard's jumps (Ramlau-Hansen, 1983).

Let the cumulative hazard jump by dH[k] at the time t[k]. For the bandwidth b, put
u[k] = (t[k] - t) / b, and take Epanechnikov's kernel K(u) = 3/4 (1 - u^2) on [-1, 1]. Then

    T0 = sum over k of K(u[k]) dH[k],        T1 = sum over k of K(u[k]) u[k] dH[k],

    hazard(t) = (a2 T0 - a1 T1) / (a0 a2 - a1^2) / b,

where aj is the integral of u^j K(u) over the part of the kernel that lies within follow-up. This is
the local linear boundary correction (Jones, 1993). Away from the ends a0 = 1 and a1 = 0, which
leaves T0 / b.
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import chunks

_KERNEL_CELLS_PER_BLOCK = 1_000_000


def smoothed_hazard(
    *,
    jump_times: Array,
    jumps: Array,
    first_time: float,
    last_times: Array,
    times: Array,
    bandwidth: float | None,
) -> Array:
    """The smoothed hazard, shape (n_curves, n_times). It is NaN outside follow-up.

    Parameters
    ----------
    jump_times : ndarray, shape (n_jumps,)
    jumps : ndarray, shape (n_curves, n_jumps)
    first_time : float
        The start of follow-up.
    last_times : ndarray, shape (n_curves,)
        The end of each curve's follow-up.
    times : ndarray, shape (n_times,)
    bandwidth : float or None
        None chooses it by the normal reference rule.
    """
    # A curve for a row with missing values is NaN throughout, and so is its hazard.
    has_jumps = len(jump_times) > 0
    is_missing = np.isnan(jumps).all(axis=1, keepdims=True) & has_jumps
    jumps = np.nan_to_num(jumps, posinf=1.0)  # Kaplan-Meier's last jump is infinite if all fail

    if bandwidth is None:
        bandwidth = _reference_bandwidth(jump_times[(jumps > 0).any(axis=0)])
    if not 0 < bandwidth < np.inf:
        raise ValueError(
            f"A smoothed hazard needs a positive bandwidth, or two event times; got {bandwidth!r}."
        )

    t0, t1 = np.zeros((2, len(jumps), len(times)))
    for block in chunks(len(jump_times), len(times), _KERNEL_CELLS_PER_BLOCK):
        u = (jump_times[block, None] - times) / bandwidth
        kernel = 0.75 * np.maximum(1 - u**2, 0)
        t0 += jumps[:, block] @ kernel
        t1 += jumps[:, block] @ (kernel * u)

    u_first = np.clip((first_time - times) / bandwidth, -1, 1)
    u_last = np.clip((last_times[:, None] - times) / bandwidth, -1, 1)
    a0 = _kernel_moment(0, u_first, u_last)
    a1 = _kernel_moment(1, u_first, u_last)
    a2 = _kernel_moment(2, u_first, u_last)
    with np.errstate(divide="ignore", invalid="ignore"):
        hazard = np.maximum((a2 * t0 - a1 * t1) / (a0 * a2 - a1**2) / bandwidth, 0)

    is_outside = (times < first_time) | (times > last_times[:, None])
    return np.where(is_outside | is_missing, np.nan, hazard)


def _reference_bandwidth(event_times: Array) -> float:
    """The normal reference rule for Epanechnikov's kernel, 2.34 sd n^(-1/5); NaN if n < 2."""
    if len(event_times) < 2:
        return np.nan
    return 2.34 * float(event_times.std()) * len(event_times) ** -0.2


def _kernel_moment(order: int, low: Array, high: Array) -> Array:
    """The integral of u^order K(u) from ``low`` to ``high``, which lie within [-1, 1]."""

    def power_integral(power: int) -> Array:
        return (high ** (power + 1) - low ** (power + 1)) / (power + 1)

    return 0.75 * (power_integral(order) - power_integral(order + 2))
