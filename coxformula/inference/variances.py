"""The further maxima of a likelihood in which a frailty variance is one of the parameters.

Where the other parameters are at their best, the variance's score is the slope of its profile. So
a peak lies wherever that score turns from positive to negative along ``SCANNED_VARIANCES``.
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.constraints import Constraints
from coxformula.inference.likelihood import SCANNED_VARIANCES, Likelihood, OutOfRange
from coxformula.inference.newton import Maximum, maximize


def climb_other_peaks(
    likelihood: Likelihood,
    known_maxima: list[Maximum],
    matrix: Array,
    values: Array,
) -> list[Maximum]:
    """A fit for each peak that is not in ``known_maxima``, under ``matrix @ params == values``.

    There are none if the likelihood has no such variance, or if the constraints involve it. If the
    profile still rises at the end of the scan, the last fit may not converge.
    """
    index = likelihood.variance_index
    if index is None or matrix[:, index].any():
        return []
    constraints = Constraints.of(matrix, values, likelihood.space.scale) if len(matrix) else None

    known_variances = np.array([fit.params[index] for fit in known_maxima])
    start = known_maxima[int(known_variances.argmin())].params
    profile = _scan_profile(likelihood, index, start, matrix=matrix, values=values)
    slopes = [fit.derivatives.score[index] for fit in profile]

    peaks = []
    for k, fit in enumerate(profile):
        is_last = k + 1 == len(profile)
        if slopes[k] <= 0 or (not is_last and slopes[k + 1] > 0):
            continue
        low = SCANNED_VARIANCES[k]
        high = np.inf if is_last else SCANNED_VARIANCES[k + 1]
        if np.any((low <= known_variances) & (known_variances <= high)):
            continue
        try:
            peak = maximize(likelihood, fit.params, maxiter=100, constraints=constraints, tol=1e-11)
        except OutOfRange:
            continue
        peaks.append(peak)
    return peaks


def _scan_profile(
    likelihood: Likelihood,
    index: int,
    start: Array,
    *,
    matrix: Array,
    values: Array,
) -> list[Maximum]:
    """Rough fits with parameter ``index`` at each scanned variance, up to the first overflow."""
    matrix_with_variance = np.vstack([matrix, np.eye(len(start))[index]])
    profile = []
    for variance in SCANNED_VARIANCES:
        values_with_variance = np.append(values, variance)
        constraints = Constraints.of(
            matrix_with_variance,
            values_with_variance,
            likelihood.space.scale,
        )
        try:
            fit = maximize(likelihood, start, maxiter=15, constraints=constraints, tol=1e-7)
        except OutOfRange:
            break
        profile.append(fit)
        start = fit.params
    return profile
