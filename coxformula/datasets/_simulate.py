"""Data from a known proportional-hazards model."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from coxformula.common.types import Array


def simulate(
    n: int = 200,
    coefficients: ArrayLike = (0.5, -0.5),
    *,
    censoring: float = 0.3,
    rate: float = 1.0,
    shape: float = 1.0,
    resolution: float | None = None,
    seed: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Draw right-censored times with the cumulative hazard ``(rate t)^shape exp(x'b)``.

    Parameters
    ----------
    n : int, default 200
        The number of rows.
    coefficients : array_like, default (0.5, -0.5)
        The log hazard ratios b, one for each covariate. The covariates are independent and
        standard normal.
    censoring : float, default 0.3
        The expected proportion of censored rows. Censoring is independent of everything else.
    rate, shape : float, default 1
        The parameters of the Weibull baseline. A shape of 1 gives a constant hazard.
    resolution : float, optional
        Round the times up to a multiple of this, which makes ties.
    seed : int or Generator, default 0
        The source of the random numbers.

    Returns
    -------
    DataFrame
        ``time``, ``event``, and the covariates ``x1``, ``x2``, ...
    """
    has_bad_resolution = resolution is not None and resolution <= 0
    if n < 1 or rate <= 0 or shape <= 0 or has_bad_resolution or not 0 <= censoring < 1:
        raise ValueError("n, rate, shape and resolution must be positive, and censoring in [0, 1).")

    generator = np.random.default_rng(seed)
    beta = np.atleast_1d(np.asarray(coefficients, dtype=float))
    exog = generator.standard_normal((n, len(beta)))
    relative_risk = np.exp(exog @ beta)

    # On the scale of the baseline cumulative hazard H0(t) = (rate t)^shape, both times are
    # exponential: the event's with the rate exp(x'b), and the censoring's with one rate for all.
    event_cumhaz, censoring_cumhaz = generator.exponential(size=(2, n))
    event_cumhaz /= relative_risk
    if censoring > 0:
        censoring_cumhaz /= _censoring_rate(relative_risk, censoring)
    else:
        censoring_cumhaz[:] = np.inf

    # Invert H0 at whichever comes first.
    time = np.minimum(event_cumhaz, censoring_cumhaz) ** (1 / shape) / rate
    if resolution is not None:
        time = np.ceil(time / resolution) * resolution

    columns = {"time": time, "event": (event_cumhaz <= censoring_cumhaz).astype(int)}
    for number, covariate in enumerate(exog.T, start=1):
        columns[f"x{number}"] = covariate
    return pd.DataFrame(columns)


def _censoring_rate(relative_risk: Array, proportion: float) -> float:
    """The rate c of exponential censoring that censors the given proportion of rows, on average.

    A row with the relative risk r is censored with the probability c / (c + r) = 1 / (1 + r / c).
    """

    def excess_censoring(log_rate: float) -> float:
        censoring_probability = 1 / (1 + relative_risk * np.exp(-log_rate))
        return np.mean(censoring_probability) - proportion

    log_rate = brentq(excess_censoring, -200, 200)
    return np.exp(log_rate)
