"""Schoenfeld residuals, and the test of proportional hazards that rests on them.

The test is the score test of theta = 0 in beta(t) = beta + theta g(t). In the symbols of
``cox/likelihood.py``, let U_k and I_k be the parts of the score and the information that come from
event time k, and let g_k = g(t_k). At theta = 0,

    U_beta  = sum_k U_k,        I_beta_beta   = sum_k I_k,
    U_theta = sum_k g_k U_k,    I_theta_beta  = sum_k g_k I_k,    I_theta_theta = sum_k g_k^2 I_k.

Allowing for the estimation of beta, with A = I_beta_beta^-1 I_beta_theta, the efficient score and
its information are

    U = U_theta - A' U_beta,    I = I_theta_theta - I_theta_beta A.

The statistic for some columns is U' I^-1 U, with U and I restricted to those columns.
Under a sampling design, the covariance of the rows' efficient scores takes the place of I.

References: Schoenfeld (1982), Grambsch and Therneau (1994).
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.messages import check_choice, warn
from coxformula.common.types import Array
from coxformula.cox.grouped import GroupedLikelihood, ph_test_schur_correction
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.risk_sums import ScoreResidualTerms
from coxformula.exceptions import DataError, InferenceWarning
from coxformula.inference.estimate import ChiSquaredTest, can_test, wald_type_test
from coxformula.numerics.arrays import scale_rows
from coxformula.numerics.linalg import inverse_quadratic_form, redundant_columns
from coxformula.postestimation.smoothing import spline_smooth
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import TimeGrid
from coxformula.sampling.design import SamplingDesign

TRANSFORMS = ("km", "rank", "identity", "log")


def schoenfeld_residuals(likelihood: CoxLikelihood, params: Array) -> tuple[Array, Array]:
    """The Schoenfeld residuals x_i - mean(m_kl), and the index k of each one's event time.

    The shapes are (n_events, n_params) and (n_events,). The events are in the input's order.
    """
    likelihood.require_score_residuals("A Schoenfeld residual")
    rows = likelihood.rows
    layout = rows.layout

    event_rows = np.flatnonzero(layout.event)
    if layout.order is not None:
        event_rows = event_rows[np.argsort(layout.order[event_rows])]
    time_indices = rows.sets.exit[event_rows] - 1

    residuals = rows.covariates_at_exit()[event_rows]
    residuals -= likelihood.denominators(params).event_means()[time_indices]
    return residuals, time_indices


def transformed_times(sample: Sample, grid: TimeGrid, transform: str) -> Array:
    """g(t) at each event time of the grid, shape (n_times,).

    As in R, the ranks and the Kaplan-Meier curve ignore the strata.
    """
    transform = check_choice("transform", transform, TRANSFORMS)
    times = grid.stratum_times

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
    pooled_sample = Sample(sample.stop, sample.event, sample.exog, start, weights=sample.weights)
    counts = RiskCounts.of(pooled_sample, grid.tolerance)
    if transform == "rank":  # the mid-rank among the stop times of all rows
        n_leaving = counts.n_event + counts.n_censor
        values = np.cumsum(n_leaving) - (n_leaving - 1) / 2
    else:  # one minus the Kaplan-Meier curve just before each time
        survival = np.cumprod(1 - counts.n_event / np.maximum(counts.n_risk, 1))
        values = 1 - np.concatenate([[1], survival[:-1]])

    pooled_indices = counts.grid.count_until(times, strata=None) - 1
    return np.asarray(values[pooled_indices])


def proportional_hazards_test(
    likelihood: CoxLikelihood,
    params: Array,
    times: Array,
    terms: Sequence[str],
    absorbed: GroupedLikelihood | None,
    sampling: SamplingDesign | None,
) -> pd.DataFrame:
    """The score tests of proportional hazards: a row for each term, and GLOBAL for all.

    ``times`` has g(t) at each event time, and ``terms`` the term of each column. If there are
    absorbed effects, ``absorbed`` is the likelihood that estimates them. The test is then
    model-based, as it is without a ``sampling`` design.
    """
    likelihood.require_score_residuals("The proportional-hazards test")

    # The test does not depend on the origin or the unit of g, but its rounding does.
    g = times - np.average(times, weights=likelihood.events.count)
    largest = np.abs(g).max()
    if largest != 0:
        g /= largest
    trend = _efficient_score(likelihood, params, g, absorbed)
    variance = trend.information
    if sampling is not None:
        variance = sampling.covariance(
            _efficient_score_rows(likelihood, params, g, trend, absorbed)
        )

    term_of_column = np.array(terms, dtype=object)
    distinct_terms = list(dict.fromkeys(terms))
    tests = [
        _test_columns(trend, variance, np.flatnonzero(term_of_column == term))
        for term in distinct_terms
    ]
    tests.append(_test_columns(trend, variance, np.arange(len(terms))))
    tests = [_under_design(test, sampling) for test in tests]
    if any(test.df == 0 for test in tests):
        warn(
            "A test is NaN, because the data cannot tell that term's trend in time from the rest "
            "of the model. If tvc() already holds that trend, choose another transform.",
            InferenceWarning,
        )
    if any(test.df > 0 and np.isnan(test.pvalue) for test in tests):
        warn(
            "A test is NaN, because there are too few clusters for so many coefficients at once.",
            InferenceWarning,
        )
    return pd.DataFrame(
        [(test.statistic, test.df, test.pvalue) for test in tests],
        index=[*distinct_terms, "GLOBAL"],
        columns=["statistic", "df", "pvalue"],
    )


def _under_design(test: ChiSquaredTest, sampling: SamplingDesign | None) -> ChiSquaredTest:
    """The test with a survey's degrees of freedom; NaN if the design has too few units for it."""
    if sampling is None:
        return test
    statistic = test.statistic if can_test(test.df, sampling.most_constraints) else np.nan
    return wald_type_test("", statistic, test.df, sampling.df)


class _EfficientScore(NamedTuple):
    """The score for theta at zero, allowing for the estimation of beta. Columns have unit range.

    Attributes
    ----------
    score : ndarray, shape (n_params,)
    information : ndarray, shape (n_params, n_params)
    magnitude : ndarray, shape (n_params,)
        The diagonal of I_beta_beta, beside which a column's information is judged negligible.
    regression : ndarray, shape (n_params, n_params)
        A, the coefficients of the score for theta on that for beta.
    projections : ndarray or None
        With absorbed effects, as in ``TrendCorrection``.
    """

    score: Array
    information: Array
    magnitude: Array
    regression: Array
    projections: Array | None


def _efficient_score(
    likelihood: CoxLikelihood,
    beta: Array,
    g: Array,
    absorbed: GroupedLikelihood | None,
) -> _EfficientScore:
    """The efficient score for theta and its information, for ``g`` of shape (n_times,)."""
    rows = likelihood.rows
    denominators = likelihood.denominators(beta)

    sum_w_g_x = (rows.event_weights() * rows.at_exit(g)) @ rows.covariates_at_exit()
    U_theta = sum_w_g_x - denominators.sum_W_m(g)
    U_beta = denominators.sums.sum_w_x - denominators.sum_W_m()  # zero at a maximum

    def weighted_information(factor: Array) -> Array:
        """The sum over the event times of factor_k I_k."""
        sum_E_xx = rows.sum_E_xx(beta, denominators.hazard.multiplied_by(factor))
        return np.asarray(sum_E_xx - denominators.sum_W_mm(factor))

    blocks = np.array([weighted_information(g**power) for power in (0, 1, 2)])
    projections = None
    if absorbed is not None:
        correction, projections = ph_test_schur_correction(absorbed, beta, g)
        blocks = blocks - correction

    # In columns of unit range, so that the solution does not depend on the units of the data.
    scale = 1 / likelihood.space.scale
    I_beta_beta, I_theta_beta, I_theta_theta = blocks * scale * scale[:, None]
    U_theta = U_theta * scale
    U_beta = U_beta * scale

    A = np.linalg.lstsq(I_beta_beta, I_theta_beta.T, rcond=1e-15)[0]
    return _EfficientScore(
        score=U_theta - U_beta @ A,
        information=I_theta_theta - I_theta_beta @ A,
        magnitude=I_beta_beta.diagonal(),
        regression=A,
        projections=projections,
    )


def _efficient_score_rows(
    likelihood: CoxLikelihood,
    beta: Array,
    g: Array,
    trend: _EfficientScore,
    absorbed: GroupedLikelihood | None,
) -> Array:
    """Each row's weighted part of the efficient score, in the input's order: (n_rows, n_params)."""
    rows = likelihood.rows
    terms = likelihood.score_residual_terms(beta)
    terms_times_g = ScoreResidualTerms(
        beta=beta,
        hazard=terms.hazard.multiplied_by(g),
        hazard_moments=terms.hazard_moments.multiplied_by(g),
        event_means=scale_rows(terms.event_means, g),
    )
    # The factor g reaches every term of a residual but that of the event's own covariates.
    for_theta = rows.score_residuals(terms_times_g)
    for_theta += scale_rows(rows.covariates_at_exit(), rows.event_weights() * (rows.at_exit(g) - 1))
    for_beta = rows.score_residuals(terms)
    if absorbed is not None and trend.projections is not None:
        for scores, columns in zip((for_beta, for_theta), np.hsplit(trend.projections, 2)):
            projected = absorbed.given_effects(beta, np.ascontiguousarray(columns))
            scores -= projected.rows.score_residuals(projected.score_residual_terms(beta))

    scale = 1 / likelihood.space.scale
    return rows.in_input_order(for_theta * scale - (for_beta * scale) @ trend.regression)


def _test_columns(trend: _EfficientScore, variance: Array, columns: Array) -> ChiSquaredTest:
    """The score test that theta is zero in the columns with these indices."""
    # A column that acts at one time only has no trend to test.
    information = trend.information[np.ix_(columns, columns)]
    columns = columns[~redundant_columns(information, trend.magnitude[columns])]
    if len(columns) == 0:
        return ChiSquaredTest("", np.nan, 0)

    statistic = inverse_quadratic_form(trend.score[columns], variance[np.ix_(columns, columns)])
    return ChiSquaredTest("", statistic, len(columns))


def smoothed_coefficients(
    x: Array,
    scaled: Array,
    weights: Array,
    variances: Array,
    df: int,
    z: float,
) -> list[pd.DataFrame]:
    """Each coefficient against time: a natural spline through its scaled Schoenfeld residuals.

    Parameters
    ----------
    x : ndarray, shape (n_events,)
        g(t) at each event.
    scaled : ndarray, shape (n_events, n_coefficients)
        The scaled Schoenfeld residuals.
    weights : ndarray, shape (n_events,)
    variances : ndarray, shape (n_coefficients,)
        The variances of the coefficients.
    df : int
        The spline's degrees of freedom.
    z : float
        The normal quantile for the pointwise confidence intervals.

    Returns
    -------
    list of DataFrame
        For each coefficient, ``estimate``, ``lower`` and ``upper``, indexed by a grid of g(t).
    """
    if not isinstance(df, numbers.Integral) or df < 2:
        raise ValueError(f"df must be a whole number, 2 or more; got {df!r}.")
    if np.ptp(x) == 0:
        raise ValueError("All events are at one time, so no coefficient can be drawn against time.")

    grid, estimates, unit_variances = spline_smooth(x, scaled, weights, df)

    # A scaled residual has about the coefficient's variance times the number of events.
    residual_variances = len(x) * variances
    half_widths = z * np.sqrt(np.outer(residual_variances, unit_variances))

    frames = []
    for estimate, half_width in zip(estimates.T, half_widths):
        columns = {
            "estimate": estimate,
            "lower": estimate - half_width,
            "upper": estimate + half_width,
        }
        frames.append(pd.DataFrame(columns, index=grid))
    return frames
