"""The statistics straight from their definitions, with a loop over the risk sets.

Nothing here uses coxformula, so that it is an independent check of the fast code.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp


@dataclass(frozen=True)
class Rows:
    """Survival data without the covariates. Every array has the shape (n_rows,).

    Attributes
    ----------
    start, stop : ndarray
        A row is at risk over (start, stop].
    event : ndarray of bool
    stratum, weight, offset : ndarray
    """

    start: np.ndarray
    stop: np.ndarray
    event: np.ndarray
    stratum: np.ndarray
    weight: np.ndarray
    offset: np.ndarray


class RiskSet(NamedTuple):
    """The rows at one event time of one stratum.

    Attributes
    ----------
    time : float
    at_risk, fails : ndarray of bool, shape (n_rows,)
        Which rows are at risk, and which of those have their event at this time.
    """

    time: float
    at_risk: np.ndarray
    fails: np.ndarray


class HazardIncrements(NamedTuple):
    """The increments of a baseline cumulative hazard.

    Attributes
    ----------
    times, increments, variances : ndarray, shape (n_times,)
        The event times, the increment at each, and its variance at known coefficients.
    """

    times: np.ndarray
    increments: np.ndarray
    variances: np.ndarray


def columns(frame, strata=False, entry=False, weights=None, offset=False):
    """The `Rows` of a ``random_frame``, with neutral values for the roles that are not in use."""
    n_rows = len(frame)
    return Rows(
        start=frame["entry"].to_numpy() if entry else np.full(n_rows, -np.inf),
        stop=frame["time"].to_numpy(),
        event=frame["event"].to_numpy() == 1,
        stratum=frame["g"].to_numpy() if strata else np.zeros(n_rows),
        weight=frame[weights].to_numpy(dtype=float) if weights else np.ones(n_rows),
        offset=frame["off"].to_numpy() if offset else np.zeros(n_rows),
    )


def risk_sets(rows):
    """The `RiskSet` of each event time, one stratum after another."""
    for stratum in np.unique(rows.stratum):
        yield from _risk_sets_of_stratum(rows, stratum)


def _risk_sets_of_stratum(rows, stratum):
    in_stratum = rows.stratum == stratum
    for time in np.unique(rows.stop[in_stratum & rows.event]):
        at_risk = in_stratum & (rows.start < time) & (time <= rows.stop)
        fails = at_risk & rows.event & (rows.stop == time)
        yield RiskSet(time, at_risk, fails)


def cox_loglike(rows, predictor, ties):
    """Cox's partial log-likelihood at the linear predictor x'b, shape (n_rows,).

    With eta = x'b + offset, an event time at which the d rows D fail among the rows R adds the sum
    over D of w eta, and takes away

        exact:   log of the sum, over all subsets Q of R with d rows, of exp(sum over Q of eta)
        others:  mean(w over D) * sum over l = 0 .. d - 1 of log(S_R - f S_D),

    where S is the sum of w exp(eta), and f = l / d for Efron's method and 0 for Breslow's.
    """
    eta = predictor + rows.offset

    loglike = 0.0
    for _, at_risk, fails in risk_sets(rows):
        d = fails.sum()
        loglike += rows.weight[fails] @ eta[fails]

        if ties == "exact":
            subset_sums = [sum(subset) for subset in combinations(eta[at_risk], d)]
            loglike -= logsumexp(subset_sums)
        else:
            fractions = np.arange(d) / d if ties == "efron" else np.zeros(d)
            mean_event_weight = rows.weight[fails].mean()
            for f in fractions:
                reduced_weight = np.where(fails, (1 - f) * rows.weight, rows.weight)
                loglike -= mean_event_weight * logsumexp(eta[at_risk], b=reduced_weight[at_risk])
    return loglike


def log_symmetric_polynomial(predictor, d):
    """log e_d(r), for r = exp(predictor): the denominator of the exact likelihood.

    The elementary symmetric polynomial e_d sums the products of all subsets of d values. Taking in
    one more value r turns e_k into e_k + r e_(k-1).
    """
    log_e = np.full(d + 1, -np.inf)
    log_e[0] = 0.0
    for log_r in predictor:
        log_e[1:] = np.logaddexp(log_e[1:], log_e[:-1] + log_r)
    return log_e[d]


def breslow_jumps(rows, predictor):
    """Breslow's `HazardIncrements`, for rows of one stratum.

    With the events' total weight W, and the sum S0 of w exp(x'b + offset) over the risk set, the
    increment is W / S0 and its variance W / S0^2.
    """
    weighted_risk = rows.weight * np.exp(predictor + rows.offset)
    all_risk_sets = list(risk_sets(rows))
    times = np.array([risk_set.time for risk_set in all_risk_sets], dtype=float)
    event_weight = np.array([rows.weight[risk_set.fails].sum() for risk_set in all_risk_sets])
    s0 = np.array([weighted_risk[risk_set.at_risk].sum() for risk_set in all_risk_sets])
    return HazardIncrements(times, increments=event_weight / s0, variances=event_weight / s0**2)


def logrank(rows, groups, weighting, rho=0, gamma=0):
    """The log-rank score U, shape (n_groups,), and its covariance V, shape (n_groups, n_groups).

    At an event time, d of the n at risk fail. The vector p holds the groups' proportions of those
    at risk, and O the groups' events. With the test's weight K at that time,

        U = sum of K (O - d p)
        V = sum of K^2 d (n - d) / (n - 1) (diag(p) - p p').
    """
    is_in_group = groups[:, None] == np.unique(groups)
    weight_by_group = is_in_group * rows.weight[:, None]  # (n_rows, n_groups)

    score = 0
    covariance = 0
    for stratum in np.unique(rows.stratum):
        survival_before = 1.0  # Kaplan-Meier, just before the time
        peto_survival = 1.0  # with n + 1 in place of n, at the time itself
        for _, at_risk, fails in _risk_sets_of_stratum(rows, stratum):
            n = weight_by_group[at_risk].sum()
            d = weight_by_group[fails].sum()
            p = weight_by_group[at_risk].sum(axis=0) / n
            observed = weight_by_group[fails].sum(axis=0)

            peto_survival *= 1 - d / (n + 1)
            test_weights = {
                "logrank": 1,
                "gehan": n,
                "tarone-ware": np.sqrt(n),
                "peto": peto_survival,
                "fleming-harrington": survival_before**rho * (1 - survival_before) ** gamma,
            }
            test_weight = test_weights[weighting]
            survival_before *= 1 - d / n

            hypergeometric_factor = d * (n - d) / (n - 1) if n > 1 else 0
            score += test_weight * (observed - d * p)
            covariance += test_weight**2 * hypergeometric_factor * (np.diag(p) - np.outer(p, p))
    return score, covariance


def pair_counts(rows, risk):
    """The concordant, discordant and tied pairs, each counted with the product of its weights.

    A pair is a row that fails, and a row that is then at risk and does not fail. It is concordant
    if the first has the higher ``risk``.
    """
    concordant = 0.0
    discordant = 0.0
    tied = 0.0
    for _, at_risk, fails in risk_sets(rows):
        survives = at_risk & ~fails
        for row in np.flatnonzero(fails):
            pair_weights = rows.weight[row] * rows.weight[survives]
            concordant += pair_weights[risk[row] > risk[survives]].sum()
            discordant += pair_weights[risk[row] < risk[survives]].sum()
            tied += pair_weights[risk[row] == risk[survives]].sum()
    return np.array([concordant, discordant, tied])
