"""What one row adds to the log-likelihood, for any distribution of time.

A row is at risk from its start, and is known to survive until some time. With the hazard h, and H
its integral over that time at risk, the row adds

    log h(stop) - H                 for an event at an exact time,
    - H                             if it is right-censored,
    - H + log(1 - exp(-D))          for an event within an interval, over which h integrates to D.

H begins at the row's start, so delayed entry (left truncation) needs no further term.
"""

from __future__ import annotations

from dataclasses import dataclass

from coxformula.common.types import Array
from coxformula.numerics.jet import Jet


@dataclass
class Contributions:
    """The three terms for some rows, at a frailty of 1. Each has shape (n_rows,).

    Attributes
    ----------
    log_hazard : Jet
        log h(stop) where ``is_exact``, and zero elsewhere.
    cumhaz : Jet
        H.
    interval_cumhaz : Jet or None
        D, where ``is_interval``. None if no row has its event in an interval.
    is_exact, is_interval : ndarray of bool
    """

    log_hazard: Jet
    cumhaz: Jet
    interval_cumhaz: Jet | None
    is_exact: Array
    is_interval: Array

    def loglike(self) -> Jet:
        loglike = self.log_hazard - self.cumhaz
        if self.interval_cumhaz is None:
            return loglike
        return loglike + self.interval_cumhaz.log_event_probability().zero_unless(self.is_interval)

    def at_frailty(self, log_u: Jet) -> Contributions:
        """The contributions when the frailty u multiplies the hazard."""
        u = log_u.exp()
        return Contributions(
            log_hazard=self.log_hazard + log_u * self.is_exact.astype(float),
            cumhaz=self.cumhaz * u,
            interval_cumhaz=None if self.interval_cumhaz is None else self.interval_cumhaz * u,
            is_exact=self.is_exact,
            is_interval=self.is_interval,
        )
