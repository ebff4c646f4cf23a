"""What the printed summaries of survival curves and of state probabilities have in common."""

from __future__ import annotations

import numpy as np

from coxformula.common.messages import count
from coxformula.common.types import Array

MAX_PRINTED_CURVES = 20


def summary_heading(title: str, n_curves: int) -> str:
    """The first line of a summary, such as "Kaplan-Meier: 2 curves"."""
    heading = f"{title}: {count(n_curves, 'curve')}"
    if n_curves > MAX_PRINTED_CURVES:
        heading += f", the first {MAX_PRINTED_CURVES}"
    return heading


def round_times(first_time: float, last_times: Array) -> Array:
    """About five evenly spaced times within follow-up, at 1, 2 or 5 times a power of ten apart."""
    last_time = float(np.nanmax(last_times))
    least_spacing = (last_time - first_time) / 6
    if least_spacing == 0:
        least_spacing = 1.0

    round_spacings = 10 ** np.floor(np.log10(least_spacing)) * np.array([1, 2, 5, 10])
    spacing = round_spacings[round_spacings >= least_spacing][0]
    multiples = np.arange(first_time // spacing + 1, last_time // spacing + 1)
    return np.asarray(spacing * multiples)
