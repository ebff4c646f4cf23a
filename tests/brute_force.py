"""The statistics straight from their definitions, with a loop for every sum."""

from itertools import combinations

import numpy as np
from scipy.special import logsumexp


def columns(frame, strata=False, entry=False, weights=None, offset=False):
    """The roles of a ``random_frame``, with neutral values for those not in use."""
    n = len(frame)
    return {
        "start": frame["entry"].to_numpy() if entry else np.full(n, -np.inf),
        "stop": frame["time"].to_numpy(),
        "event": frame["event"].to_numpy() == 1,
        "stratum": frame["g"].to_numpy() if strata else np.zeros(n),
        "weight": frame[weights].to_numpy(dtype=float) if weights else np.ones(n),
        "offset": frame["off"].to_numpy() if offset else np.zeros(n),
    }


def risk_sets(rows):
    """For each stratum and event time: the time, who is at risk, and who fails."""
    for stratum in np.unique(rows["stratum"]):
        own = rows["stratum"] == stratum
        for time in np.unique(rows["stop"][own & rows["event"]]):
            at_risk = own & (rows["start"] < time) & (time <= rows["stop"])
            yield time, at_risk, at_risk & rows["event"] & (rows["stop"] == time)


def cox_loglike(rows, predictor, ties):
    predictor, weight, total = predictor + rows["offset"], rows["weight"], 0.0
    for _, at_risk, fails in risk_sets(rows):
        d = fails.sum()
        total += weight[fails] @ predictor[fails]
        if ties == "exact":
            total -= logsumexp([sum(subset) for subset in combinations(predictor[at_risk], d)])
            continue
        for share in np.arange(d) / d * (ties == "efron"):
            left = (weight * (1 - share * fails))[at_risk]
            total -= weight[fails].mean() * logsumexp(predictor[at_risk], b=left)
    return total


def log_symmetric_polynomial(predictor, d):
    """log e_d(exp(predictor)), by the usual recursion."""
    table = np.r_[0.0, np.full(d, -np.inf)]
    for value in predictor:
        table[1:] = np.logaddexp(table[1:], table[:-1] + value)
    return table[d]


def breslow_jumps(rows, predictor):
    """For one stratum: the event times, the hazard jumps, and their variances."""
    risk = rows["weight"] * np.exp(predictor + rows["offset"])
    sums = [(t, rows["weight"][fails].sum(), risk[at].sum()) for t, at, fails in risk_sets(rows)]
    times, events, total = np.array(sums).T
    return times, events / total, events / total**2


def logrank(rows, groups, weighting, rho=0, gamma=0):
    """Observed minus expected, and its covariance."""
    member = (groups[:, None] == np.unique(groups)) * rows["weight"][:, None]
    excess, variance, stratum = 0, 0, None
    for _, at_risk, fails in risk_sets(rows):
        if stratum != rows["stratum"][fails][0]:
            stratum, survival, peto = rows["stratum"][fails][0], 1.0, 1.0
        n, d = member[at_risk].sum(), member[fails].sum()
        share = member[at_risk].sum(axis=0) / n
        peto *= 1 - d / (n + 1)
        factor = {
            "logrank": 1,
            "gehan": n,
            "tarone-ware": np.sqrt(n),
            "peto": peto,
            "fleming-harrington": survival**rho * (1 - survival) ** gamma,
        }[weighting]
        survival *= 1 - d / n
        excess += factor * (member[fails].sum(axis=0) - d * share)
        spread = d * (n - d) / (n - 1) if n > 1 else 0
        variance += factor**2 * spread * (np.diag(share) - np.outer(share, share))
    return excess, variance


def pair_counts(rows, risk):
    """Concordant, discordant and tied pairs, each counted with the product of its weights."""
    counts = np.zeros(3)
    for _, at_risk, fails in risk_sets(rows):
        others = at_risk & ~fails
        for i in np.flatnonzero(fails):
            sides = [risk[i] > risk[others], risk[i] < risk[others], risk[i] == risk[others]]
            counts += rows["weight"][i] * (np.array(sides) @ rows["weight"][others])
    return counts
