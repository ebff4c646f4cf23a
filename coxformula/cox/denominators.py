"""The sums over event times in the Cox likelihood, given the sums over each risk set.

With d events tied, Efron's method takes the share l / d of their scores out of the risk set for
the l-th of them. Breslow's takes none. So Efron's is Breslow's, with a few averages over l as
factors at the tied times.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.risk_sums import HazardIncrements, RiskSetSums
from coxformula.numerics.arrays import chunks, gram


class EfronMeans(NamedTuple):
    """Averages over a time's events, with f = l / d and u = 1 / (1 - f * tied share)."""

    log: Array  # of 1 / u
    u: Array
    fu: Array
    uu: Array
    fuu: Array
    ffuu: Array


def efron_means(counts: Array, shares: Array) -> EfronMeans:
    sums = np.zeros((6, len(counts)))
    ends = counts.cumsum()
    starts = ends - counts
    for events in chunks(int(ends[-1]) if len(ends) else 0, cells=16_384):
        indices = slice(ends.searchsorted(events.start, "right"), starts.searchsorted(events.stop))
        first = np.maximum(starts[indices], events.start)
        lengths = np.minimum(ends[indices], events.stop) - first
        f = np.arange(events.start, events.stop) - starts[indices].repeat(lengths)
        f = f / counts[indices].repeat(lengths)
        left = 1 - f * shares[indices].repeat(lengths)
        log, u, fu, uu, fuu, ffuu = terms = np.empty((6, len(f)))
        np.log(left, out=log)
        np.divide(1, left, out=u)
        for product, one, other in ((fu, f, u), (uu, u, u), (fuu, fu, u), (ffuu, fu, fu)):
            np.multiply(one, other, out=product)
        sums[:, indices] += np.add.reduceat(terms, first - events.start, axis=1)
    return EfronMeans(*sums / np.maximum(counts, 1))


class Denominators:
    """All that follows from the risk-set sums at one value of the coefficients."""

    def __init__(self, sums: RiskSetSums, count: Array, weight: Array) -> None:
        self.sums, self.weight, self.tied = sums, weight, sums.tied
        self.efron = efron_means(count[self.tied], sums.tied_s0 / sums.s0[self.tied])
        self.breslow_jump = weight / sums.s0

    def of_columns(self, s1: Array, tied_s1: Array) -> Denominators:
        """At the same risk scores, for the sums of other columns."""
        other = copy.copy(self)
        other.sums = replace(self.sums, s1=s1, tied_s1=tied_s1)
        return other

    def _with_tied(self, values: Array, factor: Array) -> Array:
        if len(self.tied):
            values = values.copy()
            values[self.tied] *= factor
        return values

    def sum_of_logs(self) -> float:
        """The sum over event times of W mean(log S0)."""
        breslow = self.weight @ (np.log(self.sums.s0) + self.sums.shift)
        return float(breslow + self.weight[self.tied] @ self.efron.log)

    @cached_property
    def hazard(self) -> HazardIncrements:
        """The baseline hazard's jumps, W mean(1 / S0)."""
        jump = self.breslow_jump
        at_risk = self._with_tied(jump, self.efron.u)
        return HazardIncrements(self.sums.shift, at_risk, jump[self.tied] * self.efron.fu)

    def scaled_hazard(self, factor: Array) -> HazardIncrements:
        hazard = self.hazard
        return HazardIncrements(
            hazard.shift, hazard.at_risk * factor, hazard.efron_correction * factor[self.tied]
        )

    def sum_of_means(self, hazard: HazardIncrements) -> Array:
        """The sum over event times of W mean(m), for the hazard that has this W."""
        return np.asarray(
            hazard.at_risk @ self.sums.s1 - hazard.efron_correction @ self.sums.tied_s1
        )

    def sum_of_mean_products(self, factor: Array | None = None) -> Array:
        """The sum over event times of W mean(m m'), each times its factor."""
        sums, tied, efron = self.sums, self.tied, self.efron
        weight = self.breslow_jump / sums.s0
        weight = weight if factor is None else weight * factor
        products = gram(sums.s1, self._with_tied(weight, efron.uu))
        if len(tied):
            cross = gram(sums.s1[tied], weight[tied] * efron.fuu, sums.tied_s1)
            products += gram(sums.tied_s1, weight[tied] * efron.ffuu) - cross - cross.T
        return products

    def _blend(self, whole: Array, own: Array) -> Array:
        """(whole * risk set's s1 - own * tied events' s1) / s0, for each time."""
        sums, tied = self.sums, self.tied
        out = sums.s1 / sums.s0[:, None]
        out[tied] = out[tied] * whole[:, None] - sums.tied_s1 * (own / sums.s0[tied])[:, None]
        return out

    def event_means(self) -> Array:
        """The mean that each time's events are compared with."""
        return self._blend(self.efron.u, self.efron.fu)

    def hazard_means(self) -> Array:
        """The mean that goes with each hazard jump: minus the gradient of its logarithm."""
        return self._blend(self.efron.uu / self.efron.u, self.efron.fuu / self.efron.u)

    def hazard_moments(self) -> HazardIncrements:
        sums, tied, efron = self.sums, self.tied, self.efron
        efron_correction = sums.s1[tied] * efron.fuu[:, None] - sums.tied_s1 * efron.ffuu[:, None]
        efron_correction *= (self.breslow_jump[tied] / sums.s0[tied])[:, None]
        at_risk = self.hazard_means()
        at_risk *= self.hazard.at_risk[:, None]
        return HazardIncrements(sums.shift, at_risk, efron_correction)

    def log_jumps(self) -> tuple[Array, Array]:
        """The logarithms of the hazard jumps, and of their variances."""
        variance = self._with_tied(self.breslow_jump / self.sums.s0, self.efron.uu)
        return np.log(self.hazard.at_risk) - self.sums.shift, np.log(variance) - 2 * self.sums.shift
