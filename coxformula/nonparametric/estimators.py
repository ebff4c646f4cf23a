"""Kaplan-Meier and Nelson-Aalen curves, and the table of numbers at risk."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.types import Data, Times, Values
from coxformula.curves.base import as_times
from coxformula.curves.counted import curves_of, warn_of_flat_curves
from coxformula.curves.jackknife import Jackknife
from coxformula.curves.survival import SurvivalCurves
from coxformula.curves.turnbull import turnbull_curves
from coxformula.design.groups import Grouped, read_groups
from coxformula.design.plan import Request
from coxformula.distributed.entry import read_groups_anywhere
from coxformula.exceptions import FormulaError
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL


def _by_group(grouped: Grouped) -> Sample:
    return replace(grouped.sample, strata=grouped.groups, n_strata=len(grouped.labels))


def _estimate(grouped: Grouped, product_limit: bool) -> SurvivalCurves:
    design, sample = grouped.design, _by_group(grouped)
    counts = RiskCounts.of(sample, design.plan.time_tol)
    warn_of_flat_curves(counts, grouped.labels)
    curves = curves_of(counts, grouped.labels, product_limit, design.notes())
    if sample.clusters:
        curves.jackknife = Jackknife(replace(sample, index=None, positions=None), product_limit)
        curves.notes.append(grouped.robust_note())
    return SurvivalCurves(curves)


def kaplan_meier(
    formula: str,
    data: Data,
    weights: Values = None,
    *,
    id: Values = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> SurvivalCurves:
    r"""Kaplan-Meier curves, with Greenwood's variance or a robust one.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ sex + arm"``, for a curve for each combination of values,
        or ``"Surv(start, stop, event) ~ 1"``. ``cluster(id)`` makes the errors robust.
    data : DataFrame
    weights : str or array_like, optional
        How many subjects each row stands for. Fractions are taken as sampling weights, and make
        the errors robust.
    id, subset, missing, time_tol : optional
        As in `CoxPHModel.from_formula`.

    Returns
    -------
    SurvivalCurves
        One for each group, in sorted or category order.

    Notes
    -----
    .. math:: \hat S(t) = \prod_{t_k \le t} (1 - d_k / n_k)

    Beyond a group's last observed time its curve keeps its last value, with ``n_risk`` 0.
    """
    request = Request({"weights": weights, "id": id}, subset, missing, time_tol)
    return _estimate(read_groups_anywhere(formula, data, request, False), product_limit=True)


def nelson_aalen(
    formula: str,
    data: Data,
    weights: Values = None,
    *,
    id: Values = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> SurvivalCurves:
    r"""Nelson-Aalen cumulative hazards, as curves whose survival is ``exp(-cumhaz)``.

    Parameters
    ----------
    formula, data, weights, id, subset, missing, time_tol
        As in `kaplan_meier`.

    Returns
    -------
    SurvivalCurves

    Notes
    -----
    .. math:: \hat H(t) = \sum_{t_k \le t} d_k / n_k

    Its variance is the sum of :math:`d_k / n_k^2`.
    """
    request = Request({"weights": weights, "id": id}, subset, missing, time_tol)
    return _estimate(read_groups_anywhere(formula, data, request, False), product_limit=False)


def risk_table(
    formula: str,
    data: Data,
    times: Times | None = None,
    weights: Values = None,
    *,
    cumulative: bool = False,
    id: Values = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> pd.DataFrame:
    """The numbers at risk, of events and of censorings, by group.

    Parameters
    ----------
    formula, data
        As in `kaplan_meier`.
    times : array_like, optional
        By default each group's times of event or censoring.
    weights : str or array_like, optional
    cumulative : bool, default False
        Count the events and censorings up to and at each time, not just at it.
    id, subset, missing, time_tol : optional
        As in `kaplan_meier`.

    Returns
    -------
    DataFrame
        ``curve``, ``time``, ``n_risk``, ``n_event`` and ``n_censor``. A row is at risk for
        ``start < time <= stop``, so with late entry ``n_risk`` can rise.
    """
    request = Request({"weights": weights, "id": id}, subset, missing, time_tol)
    grouped = read_groups_anywhere(formula, data, request, False)
    counts, n_groups = (
        RiskCounts.of(_by_group(grouped), grouped.design.plan.time_tol),
        len(grouped.labels),
    )
    if times is None:
        groups, at = counts.observed.segments.codes, counts.observed.stratum_times
    else:
        times = as_times(times)
        check_size(
            "table_cells", 5 * n_groups * len(times), "Cells in the table", "Pass fewer `times`."
        )
        groups, at = np.repeat(np.arange(n_groups), len(times)), np.tile(times, n_groups)
    columns = counts.at(at, groups, cumulative)
    return pd.DataFrame({"curve": grouped.labels.take(groups), "time": at, **columns})


def turnbull(
    formula: str,
    data: Data,
    weights: Values = None,
    *,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> SurvivalCurves:
    """Turnbull's estimate of survival, from times that are known only to lie in intervals.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(left, right, type='interval2') ~ arm"``. An interval is ``(left, right]``.
        An end that is missing is open, and equal ends are an exact time.
    data : DataFrame
    weights : str or array_like, optional
        Counts of equal rows.
    subset, missing, time_tol : optional
        As in `CoxPHModel.from_formula`.

    Returns
    -------
    SurvivalCurves
        One for each group. The data do not say where within an innermost interval its mass lies,
        and the curve steps at the upper end. The lower confidence limits of survival, quantiles
        and restricted means allow for a step at the lower end. The standard errors are from the
        information on the masses, and are only a guide where the times of visits are continuous.
    """
    request = Request({"weights": weights}, subset, missing, time_tol)
    grouped = read_groups(formula, data, request, False, takes_intervals=True)
    if grouped.design.plan.clusters:
        raise FormulaError(
            "turnbull has no clustered errors. Leave out cluster(), or fit a parametric model."
        )
    sample = replace(grouped.sample, strata=grouped.groups, n_strata=len(grouped.labels))
    return SurvivalCurves(turnbull_curves(sample, grouped.labels, grouped.design.notes(), time_tol))
