"""A hazard rate from the jumps of a cumulative hazard."""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import chunks


def smoothed_hazard(
    steps: Array, jumps: Array, first: float, last: Array, times: Array, bandwidth: float | None
) -> Array:
    """Epanechnikov's kernel, made local linear where it passes an end of the follow-up.

    ``jumps`` and the result have a row a curve. Outside the follow-up the result is NaN.
    """
    is_unknown = np.isnan(jumps).all(axis=1, keepdims=True) & bool(len(steps))
    jumps = np.nan_to_num(jumps, posinf=1.0)  # Kaplan-Meier's last is infinite if all fail
    if bandwidth is None:
        used = steps[(jumps > 0).any(axis=0)]
        bandwidth = 2.34 * float(used.std()) * len(used) ** -0.2 if len(used) > 1 else np.nan
    if not 0 < bandwidth < np.inf:
        raise ValueError(
            f"A smooth hazard needs a positive bandwidth, or two event times; got {bandwidth!r}."
        )
    level, tilt = np.zeros((2, len(jumps), len(times)))
    for part in chunks(len(steps), len(times), 1_000_000):
        u = (steps[part, None] - times) / bandwidth
        kernel = 0.75 * np.maximum(1 - u**2, 0)
        level, tilt = level + jumps[:, part] @ kernel, tilt + jumps[:, part] @ (kernel * u)
    low, high = (np.clip((end - times) / bandwidth, -1, 1) for end in (first, last[:, None]))
    a0, a1, a2 = (
        0.75 * ((high**k - low**k) / k - (high ** (k + 2) - low ** (k + 2)) / (k + 2))
        for k in (1, 2, 3)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        hazard = np.maximum((a2 * level - a1 * tilt) / (a0 * a2 - a1**2) / bandwidth, 0)
    return np.where((times < first) | (times > last[:, None]) | is_unknown, np.nan, hazard)
