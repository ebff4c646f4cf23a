"""Each row's influence on the scores of Gray's test, for a variance under a sampling design.

In the symbols of ``gray``, the score of group i is U[i] = sum of K (d[i] - d. p[i]), where
p = R / R. are the groups' proportions of the subdistribution risk set. Write that set as

    R[g] = n[g] rho[g]-,        rho = (1 - F) / S = (n rho- - d) / (n - d - e).

U depends on a row through the counts n, d and e of its group: directly, and through all later rho.
The weight K is taken as known, since its error has no effect to the first order if the groups are
alike.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from coxformula.common.types import Array
from coxformula.design.groups import GroupedSample
from coxformula.numerics.arrays import quotient_or_zero, scale_rows

if TYPE_CHECKING:
    from coxformula.multistate.gray import GrayCounts, GrayCurves


def score_influence(
    grouped: GroupedSample, counts: GrayCounts, curves: GrayCurves, cause: int
) -> Array:
    """Each row's influence on observed minus expected, shape (n_rows, n_groups)."""
    sample = grouped.sample
    sets = counts.risk_sets
    in_n, in_d, in_e = _derivatives_in_counts(counts, curves)

    influence = np.empty((len(sample), len(grouped.labels)))
    for group in range(len(grouped.labels)):
        rows = np.flatnonzero(grouped.groups == group)
        influence[rows] = sets.take(rows).sum_while_at_risk(in_n[:, :, group])

    events = np.flatnonzero(sample.event)
    times = sets.exit[events] - 1
    groups = grouped.groups[events]
    is_cause = np.asarray(sample.to_state == cause)[events, None]
    influence[events] += np.where(is_cause, in_d[times, :, groups], in_e[times, :, groups])
    return scale_rows(influence, sample.case_weights())


def _derivatives_in_counts(counts: GrayCounts, curves: GrayCurves) -> tuple[Array, Array, Array]:
    """The derivatives of U[i] in n[g], in d[g] and in e[g], each with the axes (time, i, g)."""
    r = curves.subdistribution_risk_set
    p = quotient_or_zero(r, r.sum(axis=1, keepdims=True))
    time_weights = curves.time_weights[:, :, None]
    contrast = np.eye(p.shape[1]) - p[:, :, None]  # I[i = g] - p[i]
    in_log_r = -time_weights * counts.d.sum(axis=1)[:, None, None] * p[:, None, :] * contrast

    # A change in rho at time s moves log rho- at each later time t by S(s) / (1 - F(t)-).
    terms = quotient_or_zero(in_log_r, (1 - curves.incidence_before)[:, None, :])
    later_terms = counts.strata.accumulate(terms.reshape(len(p), -1), reverse=True)
    later_terms = later_terms.reshape(terms.shape) - terms
    # The derivatives of rho have the denominator n - d - e, and S / (n - d - e) is 1 / h.
    through_rho = quotient_or_zero(later_terms, curves.h[:, None, :])

    rho_before = quotient_or_zero(r, counts.n)[:, None, :]
    n_remaining = counts.n - counts.d - counts.e
    rho = quotient_or_zero(r - counts.d, n_remaining)[:, None, :]
    in_n = quotient_or_zero(in_log_r, counts.n[:, None, :]) + through_rho * (rho_before - rho)
    in_d = time_weights * contrast + through_rho * (rho - 1)
    in_e = through_rho * rho
    return in_n, in_d, in_e
