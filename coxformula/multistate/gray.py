"""Gray's test that groups have the same cumulative incidence of one cause (Gray 1988).

At each event time of any cause, group g has n[g] at risk, d[g] events of the cause and e[g] events
of other causes. S[g] is its Kaplan-Meier curve for all causes, and F[g] its cumulative incidence of
the cause. A minus marks a value just before the time, and a dot a sum over the groups. Then

    h[g] = n[g] / S[g]-             the number who would be at risk if no one had had an event
    R[g] = h[g] (1 - F[g]-)         the risk set of the subdistribution hazard
    F0   = running sum of d. / h.   the pooled cumulative incidence
    K    = (1 - F0-)^rho            the weight of the time,

and with sums over the times of all strata,

    observed[g] = sum of K d[g]
    expected[g] = sum of K d. R[g] / R.

``_score_variance`` has the variance. Its corrections for ties are those that R's cmprsk makes.
Under a sampling design the variance comes from ``gray_influence``.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.messages import format_value
from coxformula.common.types import Array, Data, Values
from coxformula.design.groups import GroupedSample, read_groups
from coxformula.design.options import DataOptions, StateOptions
from coxformula.design.states import cause_code
from coxformula.design.survey import SurveyDesign
from coxformula.multistate.gray_influence import score_influence
from coxformula.nonparametric.logrank import LogrankTest, Moments, check_groups, compare_groups
from coxformula.numerics.arrays import bin_sums, quotient_or_zero
from coxformula.numerics.segments import Segments
from coxformula.risksets.sums import RiskSets, event_risk_sets
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL


def gray_test(
    formula: str,
    data: Data,
    cause: Hashable,
    censored: Hashable = 0,
    rho: float = 0,
    *,
    weights: Values = None,
    weight_type: str | None = None,
    survey: SurveyDesign | None = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> LogrankTest:
    """Test that two or more groups have the same cumulative incidence of a cause.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, cause) ~ arm + strata(site)"``, with one row a subject. It may have
        ``cluster(g)``.
    data : DataFrame
    cause : label
        The cause whose cumulative incidence is compared. All others compete with it.
    censored : label or None, default 0
        The value that is no event.
    rho : float, default 0
        Each time has the weight ``(1 - F)^rho``, for the pooled cumulative incidence F just before
        it.
    weights : str or array_like, optional
    weight_type, survey, subset, missing, time_tol : optional
        As in `logrank_test`. Clusters, sampling weights and a survey make the variance robust.

    Returns
    -------
    LogrankTest
        The statistic of Gray (1988) and its p-value, and each group's observed and expected events.
    """
    if not np.isfinite(rho):
        raise ValueError(f"rho must be a finite number; got {rho!r}.")

    data_options = DataOptions(
        {"weights": weights},
        subset=subset,
        missing=missing,
        time_tol=time_tol,
        weight_type=weight_type,
        survey=survey,
        state_options=StateOptions(censored, absorbing="all"),
    )
    grouped = read_groups(formula, data, data_options, is_test=True)
    design = grouped.design
    assert design.states is not None
    if grouped.sample.start is not None:
        raise NotImplementedError(
            "Gray's test takes no delayed entry. Use the score test of FineGrayModel."
        )
    code = cause_code(design.states, cause)
    check_groups(grouped)

    title = f"Gray's test for cause {format_value(design.states.names[code])}"
    if rho != 0:
        title += f", rho = {rho:g}"
    moments_of = partial(_gray_moments, cause=code, rho=rho)
    return compare_groups(grouped, moments_of, title=title)


@dataclass(frozen=True)
class GrayCounts:
    """The weighted counts at each event time of any cause.

    Attributes
    ----------
    risk_sets : RiskSets
    n, d, e : ndarray, shape (n_times, n_groups)
        The number at risk, the events of the cause, and the events of other causes.
    """

    risk_sets: RiskSets
    n: Array
    d: Array
    e: Array

    @property
    def strata(self) -> Segments:
        """The division of the times into strata."""
        return self.risk_sets.grid.segments


@dataclass(frozen=True)
class GrayCurves:
    """The estimates at each event time, in the symbols at the top of this module.

    Attributes
    ----------
    survival, survival_before, incidence_before, h : ndarray, shape (n_times, n_groups)
        S, S-, F- and h.
    pooled, pooled_before, time_weights : ndarray, shape (n_times, 1)
        F0, F0- and K.
    """

    survival: Array
    survival_before: Array
    incidence_before: Array
    h: Array
    pooled: Array
    pooled_before: Array
    time_weights: Array

    @property
    def subdistribution_risk_set(self) -> Array:
        """R, shape (n_times, n_groups)."""
        return self.h * (1 - self.incidence_before)


def _gray_moments(grouped: GroupedSample, cause: int, rho: float) -> Moments:
    """The observed and expected events of the cause with this code, and their variance."""
    counts = _count_events(grouped, cause)
    curves = _estimate_curves(counts, rho)
    r = curves.subdistribution_risk_set

    observed = (curves.time_weights * counts.d).sum(axis=0)
    expected = (curves.time_weights * _total(counts.d) * quotient_or_zero(r, _total(r))).sum(axis=0)

    sampling = grouped.sampling_design()
    if sampling is None:
        return Moments(observed, expected, _score_variance(counts, curves))
    influence = score_influence(grouped, counts, curves, cause)
    return Moments(observed, expected, sampling.covariance(influence))


def _count_events(grouped: GroupedSample, cause: int) -> GrayCounts:
    sample = grouped.sample
    assert sample.to_state is not None
    n_groups = len(grouped.labels)
    events, risk_sets = event_risk_sets(sample, grouped.design.formula.time_tol)
    n_cells = n_groups**2 * len(events.grid)
    check_size("table_cells", n_cells, "Pairs of groups times event times", "Use FineGrayModel.")

    weights = sample.case_weights()
    n_risk = risk_sets.sum_at_risk_by_group(weights, grouped.groups, n_groups)
    # A row that is censored before the first event may go in any cell, since it adds nothing.
    cells = np.maximum(risk_sets.exit - 1, 0) * n_groups + grouped.groups

    def count(mask: Array) -> Array:
        return bin_sums(cells, n_risk.size, weights * mask).reshape(n_risk.shape)

    is_cause = sample.to_state == cause
    is_competing = sample.event & ~is_cause
    return GrayCounts(risk_sets, n=n_risk, d=count(is_cause), e=count(is_competing))


def _estimate_curves(counts: GrayCounts, rho: float) -> GrayCurves:
    strata = counts.strata
    survival = strata.accumulate(
        1 - quotient_or_zero(counts.d + counts.e, counts.n), ufunc=np.multiply
    )
    survival_before = strata.previous(survival, opening=1.0)
    incidence = strata.accumulate(survival_before * quotient_or_zero(counts.d, counts.n))
    h = quotient_or_zero(counts.n, survival_before)

    pooled = strata.accumulate(_total(counts.d) / _total(h))
    pooled_before = strata.previous(pooled, opening=0.0)
    return GrayCurves(
        survival=survival,
        survival_before=survival_before,
        incidence_before=strata.previous(incidence, opening=0.0),
        h=h,
        pooled=pooled,
        pooled_before=pooled_before,
        time_weights=(1 - pooled_before) ** rho,
    )


def _score_variance(counts: GrayCounts, curves: GrayCurves) -> Array:
    """The covariance of observed minus expected, shape (n_groups, n_groups).

    An event in group g moves the score of group i at once, and through all later times, by

        D[i, g] = K h[i] (I[i = g] - h[g] / h.)
        C[i, g] = sum over the later times of D[i, g] d. / (h. (1 - F0-)).

    With q[g] = (1 - F0) / S[g], the effect of an event of the cause is A = D + (1 - q) C, and that
    of a competing event is B = q C, apart from its sign. With sums over the times and the groups g,

        variance[i, j] = sum of A[i, g] A[j, g] d. S[g]- / (h. n[g])
                       + sum of B[i, g] B[j, g] e[g] (S[g]- / n[g])^2,

    where each term also has a correction for ties.
    """
    h = curves.h
    h_total = _total(h)
    d_total = _total(counts.d)
    identity = np.eye(h.shape[1])

    # D and C, with the axes (time, i, g).
    immediate = (curves.time_weights * h)[:, :, None] * (identity - (h / h_total)[:, None, :])
    pooled_hazard = quotient_or_zero(d_total, h_total * (1 - curves.pooled_before))
    increments = immediate * pooled_hazard[:, :, None]
    later = counts.strata.accumulate(increments, reverse=True) - increments
    q = quotient_or_zero(1 - curves.pooled, curves.survival)[:, None, :]

    cause_ties = 1 - quotient_or_zero(
        np.maximum(d_total - 1, 0), h_total * curves.survival_before - 1
    )
    cause_variance = (
        cause_ties * d_total * quotient_or_zero(curves.survival_before, h_total * counts.n)
    )
    from_cause = _sum_of_products(immediate + (1 - q) * later, cause_variance)

    competing_ties = 1 - quotient_or_zero(np.maximum(counts.e - 1, 0), counts.n - 1)
    competing_variance = (
        competing_ties * counts.e * quotient_or_zero(curves.survival_before, counts.n) ** 2
    )
    from_competing = _sum_of_products(q * later, competing_variance)
    return from_cause + from_competing


def _sum_of_products(effects: Array, variances: Array) -> Array:
    """The sum over t and g of ``effects[t, i, g] * effects[t, j, g] * variances[t, g]``."""
    return np.einsum("tig,tjg->ij", effects * variances[:, None, :], effects, optimize=True)


def _total(values: Array) -> Array:
    """The sum over the groups, shape (n_times, 1)."""
    return values.sum(axis=1, keepdims=True)
