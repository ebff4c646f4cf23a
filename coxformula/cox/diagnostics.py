"""Schoenfeld residuals, and the test of proportional hazards that rests on them."""

from __future__ import annotations

import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd

from coxformula.base.smoothing import spline_smooth
from coxformula.common.messages import choice
from coxformula.common.types import Array
from coxformula.cox.grouped import GroupedLikelihood, information_taken_by_effects
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.exceptions import DataError
from coxformula.inference.estimate import ChiSquaredTest
from coxformula.numerics.linalg import inverse_form, redundant_columns
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid

TRANSFORMS = ("km", "rank", "identity", "log")


def schoenfeld_residuals(likelihood: CoxLikelihood, params: Array) -> tuple[Array, Array]:
    """A row for each event, in the input's order; and each event's time."""
    likelihood.require_row_scores("A Schoenfeld residual")
    rows = likelihood.rows
    failing = np.flatnonzero(rows.event)
    if rows.order is not None:
        failing = failing[np.argsort(rows.order[failing])]
    indices = rows.sets.exit[failing] - 1
    return rows.covariates_at_exit()[failing] - likelihood.denominators(params).event_means()[
        indices
    ], indices


def transformed_times(sample: Sample, grid: TimeGrid, transform: str) -> Array:
    """g(t) for each time. As in R, ranks and Kaplan-Meier ignore the strata and the weights."""
    times, transform = grid.stratum_times, choice("transform", transform, TRANSFORMS)
    if transform == "identity":
        return times
    if transform == "log":
        if times.min() <= 0:
            raise DataError(
                f"transform='log' needs positive event times, and the first is {times.min():g}. "
                "Use 'km' or 'rank'."
            )
        return np.log(times)
    start = sample.start if transform == "km" else None
    counts = RiskCounts.of(Sample(sample.stop, sample.event, sample.exog, start), grid.tolerance)
    if transform == "rank":
        exits = counts.n_event + counts.n_censor
        values = np.cumsum(exits) - (exits - 1) / 2
    else:
        survival = np.cumprod(1 - counts.n_event / np.maximum(counts.n_risk, 1))
        values = 1 - np.concatenate([[1], survival[:-1]])
    return np.asarray(values[counts.grid.count_until(times, None) - 1])


def proportional_hazards_test(
    likelihood: CoxLikelihood,
    params: Array,
    times: Array,
    terms: Sequence[str],
    absorbed: GroupedLikelihood | None,
) -> pd.DataFrame:
    """The score test of adding x * g(t) for the columns x of each term, and of all."""
    likelihood.require_row_scores("The proportional-hazards test")
    rows, events, found = likelihood.rows, likelihood.events, likelihood.denominators(params)
    factor = times - np.average(times, weights=events.count)
    factor /= np.abs(factor).max() or 1
    at_events = (rows.event_weights() * factor[rows.sets.exit - 1]) @ rows.covariates_at_exit()
    score = at_events - found.sum_of_means(found.scaled_hazard(factor))
    own_score = found.sums.event_covariates - found.sum_of_means(found.hazard)  # zero at a maximum
    plain, cross, squared = (
        rows.expected_products(params, found.scaled_hazard(factor**k))
        - found.sum_of_mean_products(factor**k)
        for k in range(3)
    )
    if absorbed is not None:
        plain, cross, squared = np.array([plain, cross, squared]) - information_taken_by_effects(
            absorbed, params, factor
        )
    # The information that is left after estimating the coefficients themselves.
    scale = 1 / likelihood.space.scale
    plain, cross, squared = (part * scale * scale[:, None] for part in (plain, cross, squared))
    taken = np.linalg.lstsq(plain, cross.T, rcond=1e-15)[0]
    score, rest = score * scale - (own_score * scale) @ taken, squared - cross @ taken
    labels = np.array(terms, dtype=object)
    groups = [(term, labels == term) for term in dict.fromkeys(terms)]
    table = []
    for _, columns in [*groups, ("GLOBAL", np.ones(len(labels), dtype=bool))]:
        chosen = np.flatnonzero(columns)
        # A column that acts at one time only has no trend of its own to test.
        chosen = chosen[~redundant_columns(rest[np.ix_(chosen, chosen)], plain.diagonal()[chosen])]
        statistic = inverse_form(score[chosen], rest[np.ix_(chosen, chosen)])
        test = ChiSquaredTest("", statistic if len(chosen) else np.nan, len(chosen))
        table.append((test.statistic, test.df, test.pvalue))
    return pd.DataFrame(table, [*dict(groups), "GLOBAL"], ["statistic", "df", "pvalue"])


def smoothed_coefficients(
    x: Array, scaled: Array, weights: Array, variances: Array, df: int, z: float
) -> list[pd.DataFrame]:
    """For each column of scaled Schoenfeld residuals, a spline in x with its band."""
    if not isinstance(df, numbers.Integral) or df < 2:
        raise ValueError(f"df must be a whole number, 2 or more; got {df!r}.")
    if np.ptp(x) == 0:
        raise ValueError("All events are at one time, so no coefficient can be drawn against time.")
    grid, smooth, leverage = spline_smooth(x, scaled, weights, df)
    # A scaled residual has about the coefficient's variance times the number of events.
    halves = z * np.sqrt(np.outer(len(x) * variances, leverage))
    return [
        pd.DataFrame({"estimate": mid, "lower": mid - half, "upper": mid + half}, grid)
        for mid, half in zip(smooth.T, halves)
    ]
