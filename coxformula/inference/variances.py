"""The further maxima of a likelihood in which a frailty variance is one of the parameters.

Where the other parameters are at their best, the variance's score is the slope of its profile. So
a peak lies wherever that score turns from positive to negative along ``SCANNED_VARIANCES``.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.constraints import Constraints
from coxformula.inference.likelihood import SCANNED_VARIANCES, Likelihood, OutOfRange
from coxformula.inference.newton import Maximum, maximize


def climb_other_peaks(
    likelihood: Likelihood, known: list[Maximum], rules: Array, values: Array
) -> list[Maximum]:
    """A fit for each peak that is none of the ``known`` ones, under ``rules @ params == values``.

    If the profile still rises at the end of the scan, that fit may not converge.
    """
    index = likelihood.variance_index
    if index is None or rules[:, index].any():
        return []
    known_variances = np.array([fit.params[index] for fit in known])
    start = known[int(known_variances.argmin())].params
    profile = _profile(likelihood, index, start, rules, values)
    restriction = Constraints.of(rules, values, likelihood.space.scale) if len(rules) else None

    climbs = []
    for k, point in enumerate(profile):
        if point.derivatives.score[index] <= 0:
            continue
        upper_end = np.inf
        if k + 1 < len(profile):
            if profile[k + 1].derivatives.score[index] > 0:
                continue
            upper_end = SCANNED_VARIANCES[k + 1]
        is_known = (SCANNED_VARIANCES[k] <= known_variances) & (known_variances <= upper_end)
        if not is_known.any():
            with suppress(OutOfRange):
                climbs.append(maximize(likelihood, point.params, 100, restriction, tol=1e-11))
    return climbs


def _profile(
    likelihood: Likelihood, index: int, start: Array, rules: Array, values: Array
) -> list[Maximum]:
    """Rough fits at the scanned variances in turn, up to the first that overflows."""
    with_variance = np.vstack([rules, np.eye(len(start))[index]])
    profile = []
    with suppress(OutOfRange):
        for variance in SCANNED_VARIANCES:
            held = Constraints.of(
                with_variance, np.append(values, variance), likelihood.space.scale
            )
            profile.append(maximize(likelihood, start, 15, held, tol=1e-7))
            start = profile[-1].params
    return profile
