"""Data from a known proportional-hazards model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq


def simulate(
    n: int = 200,
    coefficients: Any = (0.5, -0.5),
    *,
    censoring: float = 0.3,
    rate: float = 1.0,
    shape: float = 1.0,
    resolution: float | None = None,
    seed: Any = 0,
) -> pd.DataFrame:
    """Draw right-censored times with the cumulative hazard ``(rate t)^shape exp(x'b)``.

    Parameters
    ----------
    n : int, default 200
        The number of rows.
    coefficients : array_like, default (0.5, -0.5)
        One for each covariate. The covariates are independent and standard normal.
    censoring : float, default 0.3
        The share of rows expected to be censored, at times independent of everything else.
    rate, shape : float, default 1
        Of the Weibull baseline.
    resolution : float, optional
        Round the times up to a multiple of this, which makes ties.
    seed : int or Generator, default 0

    Returns
    -------
    DataFrame
        ``time``, ``event``, and the covariates ``x1``, ``x2``, ...
    """
    if (
        n < 1
        or not 0 <= censoring < 1
        or min(rate, shape, 1 if resolution is None else resolution) <= 0
    ):
        raise ValueError("n, rate, shape and resolution must be positive, and censoring in [0, 1).")
    generator = np.random.default_rng(seed)
    coefficients = np.atleast_1d(np.asarray(coefficients, dtype=float))
    exog = generator.standard_normal((n, len(coefficients)))
    risk = np.exp(exog @ coefficients)
    failure, loss = generator.exponential(size=(2, n))
    failure /= risk
    if censoring > 0:
        # On the baseline's own clock both are exponential, so P(censored) = c / (c + risk).
        log_c = brentq(lambda x: np.mean(1 / (1 + risk * np.exp(-x))) - censoring, -200, 200)
        loss /= np.exp(log_c)
    else:
        loss[:] = np.inf
    time = np.minimum(failure, loss) ** (1 / shape) / rate
    if resolution is not None:
        time = np.ceil(time / resolution) * resolution
    columns = {f"x{place + 1}": column for place, column in enumerate(exog.T)}
    return pd.DataFrame({"time": time, "event": (failure <= loss).astype(int), **columns})
