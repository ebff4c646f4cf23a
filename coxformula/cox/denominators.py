"""The sums over event times in the Cox likelihood, from the sums over each risk set.

The symbols are those of ``cox/likelihood.py``. At one time, let s0 and s1 be the sums of w r and of
w r x over the risk set, and tied_s0 and tied_s1 those over its d events. With f = l / d,

    S0_l = s0 q,    where q = 1 - f tied_s0 / s0,
    S1_l = s1 - f tied_s1.

Only the scalars f and q depend on l. So each mean over l is Breslow's term, with a few means of
f and q as factors:

    mean(log S0) = log s0 + mean(log q)
    mean(1 / S0) = mean(1 / q) / s0
    mean(m)      = [mean(1 / q) s1 - mean(f / q) tied_s1] / s0
    mean(m / S0) = [mean(1 / q^2) s1 - mean(f / q^2) tied_s1] / s0^2
    mean(m m')   = [mean(1 / q^2) s1 s1' - mean(f / q^2) (s1 tied_s1' + tied_s1 s1')
                    + mean(f^2 / q^2) tied_s1 tied_s1'] / s0^2.

At a time with one event, and for Breslow's method, f = 0 and q = 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.risk_sums import HazardIncrements, RiskSetSums
from coxformula.numerics.arrays import chunks, gram

_EVENTS_PER_CHUNK = 16_384


class EfronMeans(NamedTuple):
    """The means over l = 0, ..., d - 1 at each tied time, with f = l / d and q = S0_l / s0.

    Attributes
    ----------
    log_q, one_over_q, f_over_q : ndarray, shape (n_tied,)
        The means of log q, 1 / q and f / q.
    one_over_q2, f_over_q2, f2_over_q2 : ndarray, shape (n_tied,)
        The means of 1 / q^2, f / q^2 and f^2 / q^2.
    """

    log_q: Array
    one_over_q: Array
    f_over_q: Array
    one_over_q2: Array
    f_over_q2: Array
    f2_over_q2: Array


def efron_means(counts: Array, tied_fractions: Array) -> EfronMeans:
    """Efron's means, from each tied time's d and tied_s0 / s0, both of shape (n_tied,).

    The events of all times are laid end to end, and read in chunks that stay in cache. A chunk may
    begin or end within a time.
    """
    ends = counts.cumsum()
    starts = ends - counts
    n_events = int(counts.sum())

    if 0 < n_events <= _EVENTS_PER_CHUNK:
        rank_in_time = np.arange(n_events) - starts.repeat(counts)
        terms = _efron_terms(rank_in_time / counts.repeat(counts), tied_fractions.repeat(counts))
        return EfronMeans(*(np.add.reduceat(terms, starts, axis=1) / counts))

    sums = np.zeros((len(EfronMeans._fields), len(counts)))
    for chunk in chunks(n_events, cells=_EVENTS_PER_CHUNK):
        times = slice(ends.searchsorted(chunk.start, "right"), starts.searchsorted(chunk.stop))
        first_in_chunk = np.maximum(starts[times], chunk.start)
        n_in_chunk = np.minimum(ends[times], chunk.stop) - first_in_chunk

        rank_in_time = np.arange(chunk.start, chunk.stop) - starts[times].repeat(n_in_chunk)
        f = rank_in_time / counts[times].repeat(n_in_chunk)
        terms = _efron_terms(f, tied_fractions[times].repeat(n_in_chunk))
        sums[:, times] += np.add.reduceat(terms, first_in_chunk - chunk.start, axis=1)

    means = sums / np.maximum(counts, 1)
    return EfronMeans(*means)


def _efron_terms(f: Array, tied_fraction: Array) -> Array:
    """What each event adds to the fields of ``EfronMeans``, from its f = l / d: (6, n_events)."""
    q = 1 - f * tied_fraction

    terms = np.empty((len(EfronMeans._fields), len(f)))
    log_q, one_over_q, f_over_q, one_over_q2, f_over_q2, f2_over_q2 = terms
    np.log(q, out=log_q)
    np.divide(1, q, out=one_over_q)
    np.multiply(f, one_over_q, out=f_over_q)
    np.multiply(one_over_q, one_over_q, out=one_over_q2)
    np.multiply(f_over_q, one_over_q, out=f_over_q2)
    np.multiply(f_over_q, f_over_q, out=f2_over_q2)
    return terms


@dataclass(frozen=True, eq=False)
class Denominators:
    """The denominators S0_kl of the partial likelihood at one beta, and the sums that use them.

    Attributes
    ----------
    sums : RiskSetSums
    event_weights : ndarray, shape (n_times,)
        W_k, the total weight of each time's events.
    efron : EfronMeans
    breslow_jumps : ndarray, shape (n_times,)
        W_k / s0.
    hazard : HazardIncrements
        The baseline hazard's jumps, W_k mean(1 / S0_kl).
    """

    sums: RiskSetSums
    event_weights: Array
    efron: EfronMeans
    breslow_jumps: Array
    hazard: HazardIncrements

    @classmethod
    def of(cls, sums: RiskSetSums, event_counts: Array, event_weights: Array) -> Denominators:
        """The denominators for the risk sets' sums, and each time's d_k and W_k."""
        tied = sums.tied_times
        efron = efron_means(event_counts[tied], sums.tied_s0 / sums.s0[tied])
        breslow_jumps = event_weights / sums.s0
        hazard = HazardIncrements(
            shift=sums.shift,
            jumps=_multiply_at(breslow_jumps, tied, efron.one_over_q),
            tied_times=tied,
            efron_correction=breslow_jumps[tied] * efron.f_over_q,
        )
        return cls(
            sums=sums,
            event_weights=event_weights,
            efron=efron,
            breslow_jumps=breslow_jumps,
            hazard=hazard,
        )

    def with_s1(self, s1: Array, tied_s1: Array) -> Denominators:
        """The same denominators, with the sums of other columns in place of those of x."""
        return replace(self, sums=replace(self.sums, s1=s1, tied_s1=tied_s1))

    # The three sums in the likelihood

    def sum_W_log_S0(self) -> float:
        """The sum over the event times of W_k mean(log S0_kl)."""
        sums = self.sums
        breslow_term = self.event_weights @ (np.log(sums.s0) + sums.shift)
        efron_term = self.event_weights[sums.tied_times] @ self.efron.log_q
        return float(breslow_term + efron_term)

    def sum_W_m(self, factor: Array | None = None) -> Array:
        """The sum over the event times of W_k mean(m_kl), shape (n_params,).

        Each time's term is multiplied by its ``factor``, of shape (n_times,).
        """
        hazard = self.hazard if factor is None else self.hazard.multiplied_by(factor)
        return hazard.sum_over_times(self.sums)

    def sum_W_mm(self, factor: Array | None = None) -> Array:
        """The sum over the event times of W_k mean(m_kl m_kl'), shape (n_params, n_params).

        Each time's term is multiplied by its ``factor``, of shape (n_times,).
        """
        sums = self.sums
        efron = self.efron
        tied = sums.tied_times

        weights = self.breslow_jumps / sums.s0  # W / s0^2
        if factor is not None:
            weights = weights * factor

        total = gram(sums.s1, _multiply_at(weights, tied, efron.one_over_q2))
        if len(tied):
            cross_term = gram(sums.s1[tied], weights[tied] * efron.f_over_q2, sums.tied_s1)
            tied_term = gram(sums.tied_s1, weights[tied] * efron.f2_over_q2)
            total += tied_term - cross_term - cross_term.T
        return total

    # Values at each time, for residuals and curves

    def event_means(self) -> Array:
        """mean(m_kl), with which each time's events are compared, shape (n_times, n_params)."""
        return self._means(self.efron.one_over_q, self.efron.f_over_q)

    def hazard_means(self) -> Array:
        """Minus the gradient in beta of each log hazard jump, shape (n_times, n_params).

        It is mean(m_kl / S0_kl) / mean(1 / S0_kl), which for Breslow's method is just m_k.
        """
        efron = self.efron
        return self._means(efron.one_over_q2 / efron.one_over_q, efron.f_over_q2 / efron.one_over_q)

    def _means(self, a: Array, b: Array) -> Array:
        """(a s1 - b tied_s1) / s0 at the tied times, and s1 / s0 at the others."""
        sums = self.sums
        tied = sums.tied_times
        means = sums.s1 / sums.s0[:, None]
        means[tied] = means[tied] * a[:, None] - sums.tied_s1 * (b / sums.s0[tied])[:, None]
        return means

    def hazard_moments(self, factor: Array | None = None) -> HazardIncrements:
        """The hazard jumps times the risk sets' means, W_k mean(m_kl / S0_kl).

        There is a column for each covariate. Each time's values are multiplied by its ``factor``,
        of shape (n_times,).
        """
        sums = self.sums
        efron = self.efron
        tied = sums.tied_times

        # W mean(f m / S0) = W [mean(f / q^2) s1 - mean(f^2 / q^2) tied_s1] / s0^2
        correction = (
            sums.s1[tied] * efron.f_over_q2[:, None] - sums.tied_s1 * efron.f2_over_q2[:, None]
        )
        correction *= (self.breslow_jumps[tied] / sums.s0[tied])[:, None]

        at_risk = self.hazard_means()
        at_risk *= self.hazard.jumps[:, None]

        if factor is not None:
            at_risk *= factor[:, None]
            correction *= factor[tied, None]
        return HazardIncrements(
            shift=sums.shift,
            jumps=at_risk,
            tied_times=tied,
            efron_correction=correction,
        )

    def log_jumps(self) -> Array:
        """The logarithm of each hazard jump, at the centre of the covariates, shape (n_times,)."""
        return np.asarray(np.log(self.hazard.jumps) - self.sums.shift)

    def log_jump_losses(self) -> HazardIncrements:
        """Minus the derivative of each log jump in a row's w r: mean(1 / S0^2) / mean(1 / S0)."""
        sums = self.sums
        efron = self.efron
        tied = sums.tied_times
        return HazardIncrements(
            shift=sums.shift,
            jumps=_multiply_at(1 / sums.s0, tied, efron.one_over_q2 / efron.one_over_q),
            tied_times=tied,
            efron_correction=efron.f_over_q2 / efron.one_over_q / sums.s0[tied],
        )

    def log_jump_variances(self) -> Array:
        """The logarithm of each jump's variance at known beta, W_k mean(1 / S0_kl^2)."""
        sums = self.sums
        breslow_variances = self.breslow_jumps / sums.s0
        variances = _multiply_at(breslow_variances, sums.tied_times, self.efron.one_over_q2)
        return np.asarray(np.log(variances) - 2 * sums.shift)


def _multiply_at(values: Array, indices: Array, factors: Array) -> Array:
    """The values, with those at ``indices`` multiplied by the factors. The input is unchanged."""
    if len(indices) == 0:
        return values
    products = values.copy()
    products[indices] *= factors
    return products
