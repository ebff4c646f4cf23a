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
from coxformula.design.design import Layout
from coxformula.design.frame import read_arrays
from coxformula.design.plan import Request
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

_ONE_GROUP = "Surv(t, delta) ~ 1"


def _sorted_table(data: ArrayLike) -> Array:
    table = np.asarray(data, dtype=float)
    if table.ndim != 2 or table.shape[1] < 4 or np.any(np.diff(table[:, 0]) < 0):
        raise ValueError("data must be the first result of hazdat: n x (p + 4), sorted by time.")
    return table


def _columns(data: Array) -> dict[str, Array]:
    return {"t": data[:, 0], "delta": data[:, 1]}


def _model(data: Array) -> CoxPHModel:
    return CoxPHModel(data[:, 0], data[:, 4:], status=data[:, 1], missing="raise")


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
    layout = Layout(needs_events=False)
    sample = read_arrays(t, z, Request({"status": delta}, missing="raise"), layout).rows_in_memory()
    counts = RiskCounts.of(sample, DEFAULT_TIME_TOL).at(sample.stop, sample.stratum_codes())
    tied = counts["n_event"] + counts["n_censor"]
    data = np.column_stack(
        [sample.stop, sample.event, np.arange(len(sample)) + 1, tied, sample.exog]
    )
    return data[np.argsort(sample.stop, kind="stable")], int(tied.max() > 1)


def haznar(data: ArrayLike) -> Array:
    """The number at risk at each row's time.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.

    Returns
    -------
    ndarray
    """
    data = _sorted_table(data)
    return risk_table(_ONE_GROUP, _columns(data), data[:, 0], missing="raise")["n_risk"].to_numpy(
        copy=True
    )


def hazrisk(data: ArrayLike, i: int) -> Array:
    """Who is at risk at the i-th sorted time.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.
    i : int
        From 1 to n.

    Returns
    -------
    ndarray
        0 or 1 for each row.
    """
    at_risk = haznar(data)
    if not isinstance(i, numbers.Integral) or not 1 <= i <= len(at_risk):
        raise ValueError(f"i must be a whole number from 1 to {len(at_risk)}; got {i!r}.")
    return (at_risk <= at_risk[i - 1]).astype(int)


def hazkpm(data: ArrayLike, alpha: float = 0.05) -> tuple[Array, Array, Array]:
    """The Kaplan-Meier curve at each observation, with plain Greenwood limits.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.
    alpha : float, default 0.05

    Returns
    -------
    cil, kme, ciu : ndarray
        The lower limit, the curve and the upper limit, each n x 2: time and value. Where the
        curve is 0, so are the limits.
    """
    data = _sorted_table(data)
    curve = kaplan_meier(_ONE_GROUP, _columns(data), missing="raise")
    table = curve.summary_frame(data[:, 0], alpha, "plain").fillna(0)
    lower, estimate, upper = (table[["time", c]].to_numpy() for c in ("lower", "survival", "upper"))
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
    if points.ndim != 2 or points.shape[1] != 2 or not len(points) or np.isnan(points[:, 0]).any():
        raise ValueError(f"xy must be n x 2, with no missing x; got shape {points.shape}.")
    x, y = points[np.argsort(points[:, 0], kind="stable")].T
    first = np.array([x[0], y[0]]) if xymin is None else np.ravel(xymin).astype(float)
    if first.shape != (2,):
        raise ValueError("xymin must be one point: an x and a y.")
    if first[0] > x[0]:
        first = np.array([x[0], y[0]])
    end = x[-1] + 0.01 * (x[-1] - x[0]) if xmax is None else max(xmax, x[-1])
    return np.column_stack(
        [np.r_[first[0], np.repeat(x, 2), end], np.repeat(np.r_[first[1], y], 2)]
    )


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
    ll1 : ndarray
        The score.
    ll2 : ndarray
        The information: the negative of the second derivatives.
    """
    model, beta = _model(_sorted_table(data)), np.ravel(beta)
    return model.loglike(beta), model.score(beta), model.information(beta)


def _fit(data: Array, **options: Any) -> CoxPHResults:
    results = _model(data).fit(**options)
    if results.omitted:
        raise ValueError(f"Remove the redundant covariates from z: {', '.join(results.omitted)}.")
    return results


def hazbeta(data: ArrayLike, maxit: int = 40) -> tuple[Array, Array, Array]:
    """Estimate the coefficients by Newton-Raphson, from zero.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.
    maxit : int, default 40

    Returns
    -------
    betahat : ndarray
    betak : ndarray
        The coefficients after each step, a row a step.
    ck : ndarray
        The convergence criterion after each step.
    """
    results = _fit(_sorted_table(data), maxiter=maxit)
    return (
        np.asarray(results.params),
        results.mle_retvals["iterates"][1:],
        results.mle_retvals["criteria"][1:],
    )


def hazcoxb(data: ArrayLike) -> tuple[Array, Array]:
    """The baseline at each observation. Also named ``hazbase``.

    Parameters
    ----------
    data : ndarray
        From `hazdat`.

    Returns
    -------
    bcumhaz, bsurv : ndarray
        The cumulative hazard and the survival, each n x 2: time and value.
    """
    data = _sorted_table(data)
    curve = _fit(data).baseline_survival()
    return _pairs(curve.cumhaz(data[:, 0])), _pairs(curve.survival(data[:, 0]))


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
    data = _sorted_table(data)
    return _pairs(_fit(data).conditional_survival(np.reshape(z, (1, -1))).survival(data[:, 0]))


def _pairs(curve: pd.DataFrame) -> Array:
    return np.column_stack([curve.index, curve])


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
    val, df, pval : ndarray
        Three values each, in the order above.
    """
    data, index = _sorted_table(data), np.ravel(index)
    if len(index) != data.shape[1] - 4 or not np.isin(index, (0, 1)).all() or index.all():
        raise ValueError(
            f"index needs a 0 or 1 for each of the {data.shape[1] - 4} covariates, "
            "and at least one 0."
        )
    tests = _fit(data).hypothesis_tests(np.eye(len(index))[index == 0])
    table = tests.set_axis(["Likelihood ratio", "Wald", "Score"]).to_string(
        float_format="{:.5f}".format
    )
    statistic, df, pvalue = (tests[name].to_numpy(copy=True) for name in tests)
    return table, statistic, df, pvalue
