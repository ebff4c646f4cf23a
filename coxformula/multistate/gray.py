"""Gray's test that groups have the same cumulative incidence of one cause (Gray 1988).

Arrays have a row for each event time of any cause, and a column for each group. The symbols are
the paper's. The corrections for ties are those that R's cmprsk makes.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.messages import show
from coxformula.common.types import Array, Data, Values
from coxformula.design.groups import Grouped, read_groups
from coxformula.design.plan import HistoryRules, Request
from coxformula.design.states import cause_code
from coxformula.nonparametric.logrank import LogrankTest, check_groups, compare_groups
from coxformula.numerics.arrays import bin_sums
from coxformula.risksets.sums import event_risk_sets
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL


def gray_test(
    formula: str,
    data: Data,
    cause: Hashable,
    censored: Hashable = 0,
    rho: float = 0,
    *,
    weights: Values = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> LogrankTest:
    """Test that two or more groups have the same cumulative incidence of a cause.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, cause) ~ arm + strata(site)"``, with one row a subject.
    data : DataFrame
    cause : label
    censored : label or None, default 0
        The value that is no event.
    rho : float, default 0
        Each time has the weight ``(1 - F)^rho``, for the pooled incidence F just before it.
    weights : str or array_like, optional
        How many subjects each row stands for.
    subset, missing, time_tol : optional
        As in `CoxPHModel.from_formula`.

    Returns
    -------
    LogrankTest
    """
    if not np.isfinite(rho):
        raise ValueError(f"rho must be a finite number; got {rho!r}.")
    request = Request(
        {"weights": weights}, subset, missing, time_tol, histories=HistoryRules(censored, "all")
    )
    grouped = read_groups(formula, data, request, is_test=True)
    design, sample = grouped.design, grouped.sample
    assert design.states is not None
    if sample.start is not None or design.fractional_weights:
        raise NotImplementedError(
            "Gray's test takes no late entry, and whole weights only. Use the score test of "
            "FineGrayModel."
        )
    code = cause_code(design.states, cause)
    title = f"Gray's test for cause {show(design.states.names[code])}" + f", rho = {rho:g}" * bool(
        rho
    )
    return compare_groups(
        title, grouped, partial(_moments, cause=code, rho=rho), None, design.notes()
    )


def _moments(grouped: Grouped, cause: int, rho: float) -> tuple[Array, Array, Array]:
    sample, groups, size = grouped.sample, grouped.groups, check_groups(grouped)
    events, sets = event_risk_sets(sample, grouped.design.plan.time_tol)
    check_size(
        "table_cells",
        size**2 * len(events.grid),
        "Pairs of groups times event times",
        "Use FineGrayModel.",
    )
    runs, weights, is_cause = events.grid.segments, sample.case_weights(), sample.to_state == cause
    at_risk = sets.sum_at_risk_by_group(weights, groups, size)
    cells = np.maximum(sets.exit - 1, 0) * size + groups
    own, other = (
        bin_sums(cells, at_risk.size, weights * flags).reshape(at_risk.shape)
        for flags in (is_cause, sample.event & ~is_cause)
    )

    def before(values: Array, opening: float) -> Array:
        return np.column_stack([runs.previous(column, opening) for column in values.T])

    survival = runs.accumulate(1 - _ratio(own + other, at_risk), ufunc=np.multiply)
    survived = before(survival, 1.0)
    incidence = runs.accumulate(survived * _ratio(own, at_risk))
    h = _ratio(at_risk, survived)  # the subjects who would be at risk without any event
    still_free = h * (1 - before(incidence, 0.0))
    deaths, total = own.sum(axis=1, keepdims=True), h.sum(axis=1, keepdims=True)
    pooled = runs.accumulate(deaths / total)
    weight = (1 - before(pooled, 0.0)) ** rho
    observed = (weight * own).sum(axis=0)
    expected = (weight * deaths * _ratio(still_free, still_free.sum(axis=1, keepdims=True))).sum(
        axis=0
    )

    # How the score of group i moves with an event in group k: at once, and through later times.
    at_once = (weight * h)[:, :, None] * (np.eye(size) - (h / total)[:, None, :])
    terms = at_once * _ratio(deaths, total * (1 - before(pooled, 0.0)))[:, :, None]
    later = runs.accumulate(terms, reverse=True) - terms
    left = _ratio(1 - pooled, survival)[:, None, :]
    own_ties = 1 - _ratio(np.maximum(deaths - 1, 0) + 0 * h, total * survived - 1)
    other_ties = 1 - _ratio(np.maximum(other - 1, 0), at_risk - 1)
    variance = np.zeros((size, size))
    for slopes, spread in (
        (at_once + (1 - left) * later, own_ties * deaths * _ratio(survived, total * at_risk)),
        (left * later, other_ties * other * _ratio(survived, at_risk) ** 2),
    ):
        variance += np.einsum("tik,tjk->ij", slopes * spread[:, None, :], slopes, optimize=True)
    return observed, expected, variance


def _ratio(above: Array, below: Array) -> Array:
    """Zero where no one is left."""
    return np.asarray(above / np.where(below == 0, np.inf, below))
