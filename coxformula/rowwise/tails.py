"""How fast a cumulative hazard grows in the end, which decides whether the mean is finite."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coxformula.numerics.jet import Number


class Tail(NamedTuple):
    """For large t, H(t) is about ``rate * t**power * log(t)**log_power``.

    An infinite power stands for exponential growth. ``rate`` matters only where the power is 0.
    """

    power: Number
    log_power: Number = 0.0
    rate: Number = 0.0

    def where(self, holds: np.ndarray, otherwise: Tail) -> Tail:
        return Tail(*(np.where(holds, mine, other) for mine, other in zip(self, otherwise)))

    def has_finite_mean(self) -> np.ndarray:
        """Survival must fall faster than 1 / t, so H must grow faster than log t."""
        is_like_log = np.equal(self.log_power, 1)
        return (
            np.greater(self.power, 0)
            | np.greater(self.log_power, 1)
            | (is_like_log & np.greater(self.rate, 1))
        )


SLOWER_THAN_LOG = Tail(0.0)  # bounded too, where some never fail
