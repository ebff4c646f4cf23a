"""How fast a cumulative hazard grows in the end, which decides whether the mean is finite."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.jet import Number


class Tail(NamedTuple):
    """For large t, H(t) is about ``rate * t**power * log(t)**log_power``.

    An infinite power stands for exponential growth. ``rate`` matters only where the power is 0.
    """

    power: Number
    log_power: Number = 0.0
    rate: Number = 0.0

    def where(self, holds: Array, otherwise: Tail) -> Tail:
        """This tail where a condition holds, and another elsewhere."""
        return Tail(
            power=np.where(holds, self.power, otherwise.power),
            log_power=np.where(holds, self.log_power, otherwise.log_power),
            rate=np.where(holds, self.rate, otherwise.rate),
        )

    def has_finite_mean(self) -> Array:
        """Survival must fall faster than 1 / t, so H must grow faster than log t."""
        is_faster_than_log = np.greater(self.power, 0) | np.greater(self.log_power, 1)
        is_steep_log = np.equal(self.log_power, 1) & np.greater(self.rate, 1)
        return np.asarray(is_faster_than_log | is_steep_log)


SLOWER_THAN_LOG = Tail(0.0)  # also a bounded cumulative hazard, under which some never fail
