"""Kaplan-Meier and Nelson-Aalen curves, and the table of numbers at risk."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coxformula._arrays import Array, bin_sums
from coxformula._limits import check_size
from coxformula._messages import warn
from coxformula.curves.base import SurvivalCurves, as_times
from coxformula.curves.counts import RiskCounts
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.exceptions import InferenceWarning
from coxformula.formula.groups import Grouped, prepare_groups
from coxformula.storage import storable
from coxformula.timegrid import DEFAULT_TIME_TOL


@storable("group curves")
@dataclass(eq=False, repr=False)
class GroupCurves(StepCurves):
    """Step curves that are each estimated from their own group's counts."""

    _sizes: Any = None  # the rows of each group, weighted
    _marks_censoring = True

    @property
    def _own_counts(self) -> RiskCounts:
        assert isinstance(self._counts, RiskCounts)
        return self._counts

    def _display_grid(self) -> Any:
        return self._own_counts.observed

    def _count_columns(self, curves: Array, times: Array, own: bool) -> dict[str, Array]:
        return self._own_counts.at_observed() if own else self._own_counts.at(times, curves)

    def _area_log_variance(self) -> Array:
        """Greenwood's terms, which R uses for the mean of a Nelson-Aalen curve too."""
        grid = self._table.grid
        counts = self._own_counts.at(grid.slot_times, grid.segments.codes)
        terms = _greenwood(counts["n_risk"], counts["n_event"])
        return np.where(np.isinf(terms), -np.inf, terms)

    def _totals(self) -> Any:
        counts = self._own_counts
        events = bin_sums(counts.grid.segments.codes, len(self._sizes), counts.n_event)
        totals = pd.DataFrame({"n": self._sizes, "events": events})
        return totals.astype(counts.n_event.dtype).head(len(self))


def _survivors(n_risk: Array, n_event: Array) -> Array:
    left = np.asarray(n_risk - n_event, dtype=float)
    # Fractional weights leave rounding where no one is left.
    return left if n_risk.dtype.kind == "i" else np.where(left > 1e-13 * n_risk, left, 0)


def _greenwood(n_risk: Array, n_event: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(n_event / n_risk / _survivors(n_risk, n_event))


def curves_of(
    counts: RiskCounts, labels: Any, product_limit: bool, notes: list[str], sizes: Array
) -> GroupCurves:
    has_event = counts.n_event > 0
    n_risk, n_event = counts.n_risk[has_event], counts.n_event[has_event]
    if product_limit:
        with np.errstate(divide="ignore"):
            log_jump = np.log(np.log1p(n_event / _survivors(n_risk, n_event)))
        log_variance = _greenwood(n_risk, n_event)
    else:
        log_jump = np.log(n_event / n_risk)
        log_variance = log_jump - np.log(n_risk)
    no_covariates = np.zeros((len(n_risk), 0)), np.zeros((0, 0))
    table = StepTable(
        counts.grid.select(has_event), log_jump, log_variance, *no_covariates, counts.last_time
    )
    n_curves, title = len(labels), "Kaplan-Meier" if product_limit else "Nelson-Aalen"
    no_risk = np.zeros(n_curves), np.zeros((n_curves, 0))
    return GroupCurves(
        labels, table, np.arange(n_curves), *no_risk, counts, title, notes, _sizes=sizes
    )


def _counts(grouped: Grouped) -> RiskCounts:
    sample = replace(grouped.sample, strata=grouped.groups, n_strata=len(grouped.labels))
    return RiskCounts.of(sample, grouped.design.plan.time_tol)


def warn_of_sampling_weights(grouped: Grouped) -> None:
    if grouped.design.fractional_weights:
        warn(
            f"The weights {grouped.design.plan.roles['weights'].label!r} are not whole numbers, "
            "and the variance here treats them as counts of subjects. For sampling or propensity "
            "weights, take errors and tests from CoxPHModel, whose covariance is then robust.",
            InferenceWarning,
        )


def _estimate(grouped: Grouped, product_limit: bool) -> SurvivalCurves:
    warn_of_sampling_weights(grouped)
    sizes = bin_sums(grouped.groups, len(grouped.labels), grouped.sample.case_weights())
    return curves_of(_counts(grouped), grouped.labels, product_limit, grouped.design.notes(), sizes)


def kaplan_meier(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    subset: Any = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> SurvivalCurves:
    r"""Kaplan-Meier curves, with Greenwood's variance.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ sex + arm"``, for a curve for each combination of values,
        or ``"Surv(start, stop, event) ~ 1"``.
    data : DataFrame
    weights : str or array_like, optional
        How many subjects each row stands for.
    subset, missing, time_tol : optional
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
    options = {"subset": subset, "missing": missing, "time_tol": time_tol}
    return _estimate(prepare_groups(formula, data, weights, options, False), product_limit=True)


def nelson_aalen(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    subset: Any = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> SurvivalCurves:
    r"""Nelson-Aalen cumulative hazards, as curves whose survival is ``exp(-cumhaz)``.

    Parameters
    ----------
    formula, data, weights, subset, missing, time_tol
        As in `kaplan_meier`.

    Returns
    -------
    SurvivalCurves

    Notes
    -----
    .. math:: \hat H(t) = \sum_{t_k \le t} d_k / n_k

    Its variance is the sum of :math:`d_k / n_k^2`.
    """
    options = {"subset": subset, "missing": missing, "time_tol": time_tol}
    return _estimate(prepare_groups(formula, data, weights, options, False), product_limit=False)


def risk_table(
    formula: str,
    data: Any,
    times: Any = None,
    weights: Any = None,
    *,
    cumulative: bool = False,
    subset: Any = None,
    missing: str = "drop",
    time_tol: float = DEFAULT_TIME_TOL,
) -> Any:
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
    subset, missing, time_tol : optional
        As in `kaplan_meier`.

    Returns
    -------
    DataFrame
        ``curve``, ``time``, ``n_risk``, ``n_event`` and ``n_censor``. A row is at risk for
        ``start < time <= stop``, so with late entry ``n_risk`` can rise.
    """
    options = {"subset": subset, "missing": missing, "time_tol": time_tol}
    grouped = prepare_groups(formula, data, weights, options, False)
    counts, n_groups = _counts(grouped), len(grouped.labels)
    if times is None:
        groups, at = counts.observed.segments.codes, counts.observed.slot_times
    else:
        times = as_times(times)
        check_size(
            "table_cells", 5 * n_groups * len(times), "Cells in the table", "Pass fewer `times`."
        )
        groups, at = np.repeat(np.arange(n_groups), len(times)), np.tile(times, n_groups)
    columns = counts.at(at, groups, cumulative)
    return pd.DataFrame({"curve": grouped.labels.take(groups), "time": at, **columns})
