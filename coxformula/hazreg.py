"""The hazreg library of Grund and Yang (2000), "Hazard Regression", under its own names.

Arrays go in and come out, ties are Breslow's, and positions and labels count from 1. Each
function is a thin call into the rest of coxformula.
"""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxformula.common.types import Array
from coxformula.cox.model import CoxPHModel
from coxformula.cox.results import CoxPHResults
from coxformula.design.frame import read_arrays
from coxformula.design.options import DataOptions, DesignOptions
from coxformula.nonparametric.estimators import kaplan_meier, risk_table
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL

__all__ = [
    "hazbase",
    "hazbeta",
    "hazcoxb",
    "hazdat",
    "hazkpm",
    "haznar",
    "hazregll",
    "hazrisk",
    "hazsurv",
    "haztest",
    "steps4plot",
]

# The columns of the table that hazdat returns. Columns 2 and 3 are only for the user.
_TIME = 0
_EVENT = 1
_FIRST_COVARIATE = 4

_ONE_GROUP = "Surv(t, delta) ~ 1"


def hazdat(t: ArrayLike, delta: ArrayLike, z: ArrayLike | None = None) -> tuple[Array, int]:
    """Sort the observations by time.

    Parameters
    ----------
    t : array_like
        n times.
    delta : array_like
        1 for an event, 0 for censoring.
    z : array_like, optional
        n x p covariates.

    Returns
    -------
    data : ndarray
        n x (p + 4): the time, the event, the original position, the number of observations at
        that time (censored ones too), and the covariates.
    ties : int
        1 if any times are equal, else 0.
    """
    data_options = DataOptions({"status": delta}, missing="raise")
    design_options = DesignOptions(needs_events=False)
    sample = read_arrays(t, z, data_options, design_options).rows_in_memory()

    counts = RiskCounts.of(sample, DEFAULT_TIME_TOL).at(sample.stop, sample.stratum_codes())
    n_at_same_time = counts["n_event"] + counts["n_censor"]
    has_ties = n_at_same_time.max() > 1

    position = np.arange(len(sample)) + 1
    data = np.column_stack([sample.stop, sample.event, position, n_at_same_time, sample.exog])
    time_order = np.argsort(sample.stop, kind="stable")
    return data[time_order], int(has_ties)


def haznar(data: ArrayLike) -> Array:
    """The number at risk at each row's time.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.

    Returns
    -------
    ndarray
        n counts.
    """
    data = _read_sorted_data(data)
    table = risk_table(_ONE_GROUP, _outcome_columns(data), data[:, _TIME], missing="raise")
    return table["n_risk"].to_numpy(copy=True)


def hazrisk(data: ArrayLike, i: int) -> Array:
    """The risk set at the i-th sorted time.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.
    i : int
        From 1 to n.

    Returns
    -------
    ndarray
        For each row, 1 if it is at risk, and else 0.
    """
    n_at_risk = haznar(data)
    if not isinstance(i, numbers.Integral) or not 1 <= i <= len(n_at_risk):
        raise ValueError(f"i must be a whole number from 1 to {len(n_at_risk)}; got {i!r}.")

    # The risk set shrinks with time, so these are the rows whose times are not before the i-th.
    is_at_risk = n_at_risk <= n_at_risk[i - 1]
    return is_at_risk.astype(int)


def hazkpm(data: ArrayLike, alpha: float = 0.05) -> tuple[Array, Array, Array]:
    """The Kaplan-Meier curve at each observation, with Greenwood's plain confidence intervals.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.
    alpha : float, default 0.05
        The confidence level is 1 - ``alpha``.

    Returns
    -------
    cil, kme, ciu : ndarray
        The lower end of the confidence interval, the curve and the upper end, each n x 2: time and
        value. Where the curve is 0, so are both ends.
    """
    data = _read_sorted_data(data)
    curve = kaplan_meier(_ONE_GROUP, _outcome_columns(data), missing="raise")
    table = curve.summary_frame(data[:, _TIME], alpha, conf_type="plain").fillna(0)

    lower = table[["time", "lower"]].to_numpy()
    estimate = table[["time", "survival"]].to_numpy()
    upper = table[["time", "upper"]].to_numpy()
    return lower, estimate, upper


def steps4plot(xy: ArrayLike, xymin: ArrayLike | None = None, xmax: float | None = None) -> Array:
    """The corners of a right-continuous step function.

    Parameters
    ----------
    xy : array_like
        n x 2: where each step begins, and its height.
    xymin : array_like, optional
        The point at which to start. By default, or if it lies to the right of it, the first point.
    xmax : float, optional
        Where to end: by default 1% of the range of x past the last point, and never before it.

    Returns
    -------
    ndarray
        (2n + 2) x 2.
    """
    points = np.asarray(xy, dtype=float)
    is_n_by_2 = points.ndim == 2 and points.shape[1] == 2 and len(points) > 0
    if not is_n_by_2 or np.isnan(points[:, 0]).any():
        raise ValueError(f"xy must be n x 2, with no missing x; got shape {points.shape}.")
    x, y = points[np.argsort(points[:, 0], kind="stable")].T

    first_point = np.array([x[0], y[0]])
    start_point = first_point if xymin is None else np.ravel(xymin).astype(float)
    if start_point.shape != (2,):
        raise ValueError("xymin must be one point: an x and a y.")
    if start_point[0] > x[0]:
        start_point = first_point
    start_x, start_y = start_point

    x_range = x[-1] - x[0]
    end_x = x[-1] + 0.01 * x_range if xmax is None else max(xmax, x[-1])

    # Each x has two corners, before and after its jump; each height has two, at its ends.
    corner_x = np.r_[start_x, np.repeat(x, 2), end_x]
    corner_y = np.repeat(np.r_[start_y, y], 2)
    return np.column_stack([corner_x, corner_y])


def hazregll(data: ArrayLike, beta: ArrayLike) -> tuple[float, Array, Array]:
    """The partial log-likelihood and its derivatives.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.
    beta : array_like
        p coefficients.

    Returns
    -------
    ll : float
        The partial log-likelihood.
    ll1 : ndarray
        The score: the p first derivatives.
    ll2 : ndarray
        The information: the negative of the second derivatives, p x p.
    """
    model = _cox_model(_read_sorted_data(data))
    beta = np.ravel(beta)
    return model.loglike(beta), model.score(beta), model.information(beta)


def hazbeta(data: ArrayLike, maxit: int = 40) -> tuple[Array, Array, Array]:
    """Estimate the coefficients by Newton-Raphson, from zero.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.
    maxit : int, default 40
        The greatest number of steps.

    Returns
    -------
    betahat : ndarray
        The p estimates.
    betak : ndarray
        The coefficients after each step, with a row for each step.
    ck : ndarray
        The convergence criterion after each step.
    """
    results = _fit_cox(_read_sorted_data(data), maxiter=maxit)
    # The first entry of each history belongs to the starting values.
    iterates = results.mle_retvals["iterates"][1:]
    criteria = results.mle_retvals["criteria"][1:]
    return np.asarray(results.params), iterates, criteria


def hazcoxb(data: ArrayLike) -> tuple[Array, Array]:
    """Breslow's estimate of the baseline at each observation. Also named ``hazbase``.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.

    Returns
    -------
    bcumhaz, bsurv : ndarray
        The cumulative hazard and the survival, each n x 2: time and value.
    """
    data = _read_sorted_data(data)
    baseline = _fit_cox(data).baseline_survival()
    cumhaz = baseline.cumhaz(data[:, _TIME])
    survival = baseline.survival(data[:, _TIME])
    return _time_and_value(cumhaz), _time_and_value(survival)


hazbase = hazcoxb


def hazsurv(data: ArrayLike, z: ArrayLike) -> Array:
    """The survival curve for one set of covariates, at each observation.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.
    z : array_like
        p values.

    Returns
    -------
    ndarray
        n x 2: time and survival.
    """
    data = _read_sorted_data(data)
    results = _fit_cox(data)
    curve = results.conditional_survival(np.reshape(z, (1, -1)))
    return _time_and_value(curve.survival(data[:, _TIME]))


def haztest(data: ArrayLike, index: ArrayLike) -> tuple[str, Array, Array, Array]:
    """The likelihood-ratio, Wald and score tests that some coefficients are zero.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.
    index : array_like
        For each covariate, 0 to put its coefficient into the hypothesis, and 1 to leave it free.

    Returns
    -------
    table : str
        The three tests, ready to print.
    val, df, pval : ndarray
        The statistics, their degrees of freedom and their p-values, each in the order above.
    """
    data = _read_sorted_data(data)
    is_free = np.ravel(index)
    n_covariates = data.shape[1] - _FIRST_COVARIATE
    if len(is_free) != n_covariates or not np.isin(is_free, (0, 1)).all() or is_free.all():
        raise ValueError(
            f"index needs a 0 or 1 for each of the {n_covariates} covariates, and at least one 0."
        )

    # The hypothesis is R b = 0, where R has a row of the identity for each tested coefficient.
    restrictions = np.eye(n_covariates)[is_free == 0]
    tests = _fit_cox(data).hypothesis_tests(restrictions)

    labelled_tests = tests.set_axis(["Likelihood ratio", "Wald", "Score"])
    table = labelled_tests.to_string(float_format="{:.5f}".format)
    statistic = tests["statistic"].to_numpy(copy=True)
    df = tests["df"].to_numpy(copy=True)
    pvalue = tests["pvalue"].to_numpy(copy=True)
    return table, statistic, df, pvalue


def _read_sorted_data(data: ArrayLike) -> Array:
    """The table of `hazdat` as floats, shape (n, p + 4). Raises if it cannot be that table."""
    table = np.asarray(data, dtype=float)
    has_right_shape = table.ndim == 2 and table.shape[1] >= _FIRST_COVARIATE
    if not has_right_shape or np.any(np.diff(table[:, _TIME]) < 0):
        raise ValueError("data must be the first result of hazdat: n x (p + 4), sorted by time.")
    return table


def _outcome_columns(data: Array) -> dict[str, Array]:
    """The times and events, under the names that the formula ``_ONE_GROUP`` uses."""
    return {"t": data[:, _TIME], "delta": data[:, _EVENT]}


def _cox_model(data: Array) -> CoxPHModel:
    return CoxPHModel(
        data[:, _TIME],
        data[:, _FIRST_COVARIATE:],
        status=data[:, _EVENT],
        missing="raise",
    )


def _fit_cox(data: Array, **fit_options: Any) -> CoxPHResults:
    """The Cox fit. A redundant covariate is refused, as omitting it would shift the positions."""
    results = _cox_model(data).fit(**fit_options)
    if results.omitted:
        raise ValueError(f"Remove the redundant covariates from z: {', '.join(results.omitted)}.")
    return results


def _time_and_value(curve: pd.DataFrame) -> Array:
    """One curve that is indexed by time, as an array of shape (n_times, 2)."""
    return np.column_stack([curve.index, curve])
