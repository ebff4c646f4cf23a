"""Kaplan-Meier, Nelson-Aalen and Turnbull curves, and the table of numbers at risk.

These functions read the formula and count the risk sets. The curves are built in ``curves``.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.types import Data, Times, Values
from coxformula.curves.counted import curves_from_counts, warn_of_degenerate_curves
from coxformula.curves.survival import SurvivalCurves
from coxformula.curves.turnbull import turnbull_curves
from coxformula.design.groups import GroupedSample, read_groups
from coxformula.design.options import DataOptions
from coxformula.design.survey import SurveyDesign
from coxformula.design.terms.features import Estimator
from coxformula.distributed.entry import read_grouped_data
from coxformula.frames.times import as_times
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL
from coxformula.sampling.design import df_of


def kaplan_meier(
    formula: str,
    data: Data,
    weights: Values = None,
    *,
    id: Values = None,
    weight_type: str | None = None,
    survey: SurveyDesign | None = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> SurvivalCurves:
    r"""Kaplan-Meier curves, with Greenwood's variance or a robust one.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ sex + arm"``, for a curve for each combination of values,
        or ``"Surv(start, stop, event) ~ 1"``. ``cluster(id)`` gives robust standard errors.
    data : DataFrame
    weights : str or array_like, optional
    weight_type : {"frequency", "sampling"}, optional
        A frequency weight is the number of subjects that a row stands for. Sampling weights give
        robust standard errors, which do not depend on their scale. By default whole numbers are
        frequency weights, unless a subject has several events, and any others are sampling weights.
    id, survey, subset, missing, time_tol : optional
        As in `CoxPHModel.from_formula`.

    Returns
    -------
    SurvivalCurves
        One for each group, in sorted or category order.

    Notes
    -----
    .. math:: \hat S(t) = \prod_{t_k \le t} (1 - d_k / n_k)

    Here :math:`d_k` of the :math:`n_k` at risk have an event at :math:`t_k` (Kaplan and Meier
    1958). Beyond a group's last observed time its curve keeps its last value, with ``n_risk`` 0.
    """
    data_options = DataOptions(
        {"weights": weights, "id": id},
        subset,
        missing,
        time_tol,
        weight_type=weight_type,
        survey=survey,
    )
    grouped = read_grouped_data(formula, data, data_options, is_test=False)
    return _estimate_curves(grouped, product_limit=True)


def nelson_aalen(
    formula: str,
    data: Data,
    weights: Values = None,
    *,
    id: Values = None,
    weight_type: str | None = None,
    survey: SurveyDesign | None = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> SurvivalCurves:
    r"""Nelson-Aalen cumulative hazards, as curves whose survival is ``exp(-cumhaz)``.

    Parameters
    ----------
    formula, data, weights, weight_type, id, survey, subset, missing, time_tol
        As in `kaplan_meier`.

    Returns
    -------
    SurvivalCurves
        One for each group, in sorted or category order.

    Notes
    -----
    .. math:: \hat H(t) = \sum_{t_k \le t} d_k / n_k

    Here :math:`d_k` of the :math:`n_k` at risk have an event at :math:`t_k` (Nelson 1972; Aalen
    1978). The variance is the sum of :math:`d_k / n_k^2`.
    """
    data_options = DataOptions(
        {"weights": weights, "id": id},
        subset,
        missing,
        time_tol,
        weight_type=weight_type,
        survey=survey,
    )
    grouped = read_grouped_data(formula, data, data_options, is_test=False)
    return _estimate_curves(grouped, product_limit=False)


def risk_table(
    formula: str,
    data: Data,
    times: Times | None = None,
    weights: Values = None,
    *,
    cumulative: bool = False,
    id: Values = None,
    weight_type: str | None = None,
    survey: SurveyDesign | None = None,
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
        How many subjects each row stands for.
    cumulative : bool, default False
        Count the events and censorings up to and at each time, not just at it.
    id, weight_type, survey, subset, missing, time_tol : optional
        As in `kaplan_meier`.

    Returns
    -------
    DataFrame
        ``curve``, ``time``, ``n_risk``, ``n_event`` and ``n_censor``. A row is at risk for
        ``start < time <= stop``, so with delayed entry ``n_risk`` can rise.
    """
    data_options = DataOptions(
        {"weights": weights, "id": id},
        subset,
        missing,
        time_tol,
        weight_type=weight_type,
        survey=survey,
    )
    grouped = read_grouped_data(formula, data, data_options, is_test=False)
    counts = RiskCounts.of(_groups_as_strata(grouped), grouped.design.formula.time_tol)

    if times is None:
        row_groups = counts.exit_times.segments.codes
        row_times = counts.exit_times.stratum_times
    else:
        times = as_times(times)
        n_groups = len(grouped.labels)
        n_cells = 5 * n_groups * len(times)
        check_size("table_cells", n_cells, "Cells in the table", "Pass fewer `times`.")
        row_groups = np.repeat(np.arange(n_groups), len(times))
        row_times = np.tile(times, n_groups)

    columns = counts.at(row_times, row_groups, cumulative)
    return pd.DataFrame({"curve": grouped.labels.take(row_groups), "time": row_times, **columns})


def turnbull(
    formula: str,
    data: Data,
    weights: Values = None,
    *,
    weight_type: str | None = None,
    survey: SurveyDesign | None = None,
    subset: Values = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> SurvivalCurves:
    """Turnbull's (1976) estimate of survival, from interval-censored times.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(left, right, type='interval2') ~ arm"``. An interval is ``(left, right]``.
        An end that is missing is open, and equal ends are an exact time. ``cluster(id)`` gives
        robust standard errors.
    data : DataFrame
    weights : str or array_like, optional
    weight_type, survey, subset, missing, time_tol : optional
        As in `kaplan_meier`.

    Returns
    -------
    SurvivalCurves
        One for each group. The data do not say where within an innermost interval its mass lies,
        and the curve steps at the upper end. The confidence intervals of survival, quantiles and
        restricted means reach low enough to allow for a step at the lower end. The standard errors
        are from the information on the masses, or from its sandwich. They are only a guide where
        the times of visits are continuous.
    """
    data_options = DataOptions(
        {"weights": weights}, subset, missing, time_tol, weight_type=weight_type, survey=survey
    )
    grouped = read_groups(formula, data, data_options, is_test=False, estimator=Estimator.TURNBULL)
    sampling = grouped.sampling_design()
    curves = turnbull_curves(
        _groups_as_strata(grouped), sampling, grouped.labels, grouped.notes(sampling), time_tol
    )
    return SurvivalCurves(curves, df_of(sampling))


def _estimate_curves(grouped: GroupedSample, product_limit: bool) -> SurvivalCurves:
    """Kaplan-Meier curves if ``product_limit`` is true, and otherwise Nelson-Aalen curves."""
    sample = _groups_as_strata(grouped)
    counts = RiskCounts.of(sample, grouped.design.formula.time_tol)
    warn_of_degenerate_curves(counts, grouped.labels)

    sampling = grouped.sampling_design()
    curves = curves_from_counts(
        counts,
        grouped.labels,
        product_limit=product_limit,
        notes=grouped.notes(sampling),
        robust_rows=None if sampling is None else (sample.without_labels_and_design(), sampling),
    )
    return SurvivalCurves(curves, df_of(sampling))


def _groups_as_strata(grouped: GroupedSample) -> Sample:
    """The rows with a stratum for each group, so that each curve has separate risk sets."""
    return replace(grouped.sample, strata=grouped.groups, n_strata=len(grouped.labels))
