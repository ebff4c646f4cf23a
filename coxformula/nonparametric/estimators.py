"""Kaplan-Meier and Nelson-Aalen curves, and the table of numbers at risk."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import few, show, warn
from coxformula.curves.base import SurvivalCurves, as_times
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.design.groups import Grouped, prepare_groups
from coxformula.exceptions import InferenceWarning
from coxformula.nonparametric.jackknife import Jackknife
from coxformula.numerics.arrays import Array
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample
from coxformula.risksets.timegrid import DEFAULT_TIME_TOL
from coxformula.storage import storable


@storable("group curves")
@dataclass(eq=False, repr=False)
class GroupCurves(StepCurves):
    """Step curves that are each estimated from their own group's counts."""

    _jackknife: Jackknife | None = None  # for robust errors
    _marks_censoring = True

    @classmethod
    def _from_state(cls, _sizes: Any = None, **fields: Any) -> GroupCurves:
        return cls(**fields)  # format 1 kept the groups' sizes, which the counts also give

    @cached_property
    def _robust_se(self) -> Array:
        """Of the log cumulative hazard, at each event time."""
        assert self._jackknife is not None
        variance = self._jackknife.cumhaz_variance(self._table.grid, self._landmark)
        return np.append(np.sqrt(variance) / np.exp(self._table.log_cumhaz[:-1]), 0)

    def _at_indices(self, curves: Array, indices: Array, with_se: bool) -> tuple[Array, Array]:
        log_cumhaz, se = super()._at_indices(curves, indices, with_se)
        if with_se and self._jackknife is not None:
            se = self._robust_se[indices] + 0 * se  # no error where the curve is 0
        return log_cumhaz, se

    def _restricted_means(self, tau: float) -> tuple[Array, Array]:
        mean, se = super()._restricted_means(tau)
        if self._jackknife is None:
            return mean, se
        grid = self._table.grid
        times = np.clip(grid.stratum_times, 0, tau)
        following = np.roll(times, -1)
        following[grid.segments.bounds[1:][grid.segments.lengths > 0] - 1] = tau
        areas = np.exp(-np.exp(self._table.log_cumhaz[:-1])) * (following - times)
        after = grid.segments.accumulate(areas, reverse=True)
        return mean, np.sqrt(self._jackknife.area_variance(grid, self._landmark, after)) + 0 * mean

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
        counts = self._own_counts.at(grid.stratum_times, grid.segments.codes)
        terms = _greenwood(counts["n_risk"], counts["n_event"])
        return np.where(np.isinf(terms), -np.inf, terms)

    def _totals(self) -> Any:
        return pd.DataFrame(self._own_counts.totals(self._landmark)).head(len(self))


def _survivors(n_risk: Array, n_event: Array) -> Array:
    left = np.asarray(n_risk - n_event, dtype=float)
    # Fractional weights leave rounding where no one is left.
    return left if n_risk.dtype.kind == "i" else np.where(left > 1e-13 * n_risk, left, 0)


def _greenwood(n_risk: Array, n_event: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(n_event / n_risk / _survivors(n_risk, n_event))


def curves_of(
    counts: RiskCounts, labels: Any, product_limit: bool, notes: list[str]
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
    return GroupCurves(labels, table, np.arange(n_curves), *no_risk, counts, title, notes)


def _by_group(grouped: Grouped) -> Sample:
    return replace(grouped.sample, strata=grouped.groups, n_strata=len(grouped.labels))


def _estimate(grouped: Grouped, product_limit: bool) -> SurvivalCurves:
    design, sample = grouped.design, _by_group(grouped)
    counts = RiskCounts.of(sample, design.plan.time_tol)
    _warn_of_flat_curves(counts, grouped.labels)
    curves = curves_of(counts, grouped.labels, product_limit, design.notes())
    if not sample.clusters:
        return curves
    jackknife = Jackknife(replace(sample, index=None, positions=None), product_limit)
    return replace(curves, _jackknife=jackknife, _notes=[*curves._notes, grouped.robust_note()])


def _warn_of_flat_curves(counts: RiskCounts, labels: Any) -> None:
    grid = counts.grid
    if not (has_event := counts.totals(-np.inf)["events"] > 0).all():
        warn(
            f"There is no event in {few(labels[~has_event])}, so that curve stays at 1, with "
            "limits that show none of its uncertainty. Check the coding of the event.",
            InferenceWarning,
        )
    strata = grid.segments.codes
    all_fail = (counts.n_event > 0) & (_survivors(counts.n_risk, counts.n_event) == 0)
    early = np.flatnonzero(all_fail & (grid.stratum_times < counts.last_time[strata]))
    if len(early):
        time = show(grid.stratum_times[early].max())
        warn(
            f"In {few(labels[np.unique(strata[early])])}, all who are at risk fail by time {time}, "
            "before others enter. Those few then decide the whole curve, which Kaplan-Meier puts "
            f"at 0. Read it from that time on, with .given({time}), or from a later one.",
            InferenceWarning,
        )


def kaplan_meier(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    id: Any = None,
    subset: Any = None,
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
    options = {"id": id, "subset": subset, "missing": missing, "time_tol": time_tol}
    return _estimate(prepare_groups(formula, data, weights, options, False), product_limit=True)


def nelson_aalen(
    formula: str,
    data: Any,
    weights: Any = None,
    *,
    id: Any = None,
    subset: Any = None,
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
    options = {"id": id, "subset": subset, "missing": missing, "time_tol": time_tol}
    return _estimate(prepare_groups(formula, data, weights, options, False), product_limit=False)


def risk_table(
    formula: str,
    data: Any,
    times: Any = None,
    weights: Any = None,
    *,
    cumulative: bool = False,
    id: Any = None,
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
    id, subset, missing, time_tol : optional
        As in `kaplan_meier`.

    Returns
    -------
    DataFrame
        ``curve``, ``time``, ``n_risk``, ``n_event`` and ``n_censor``. A row is at risk for
        ``start < time <= stop``, so with late entry ``n_risk`` can rise.
    """
    options = {"id": id, "subset": subset, "missing": missing, "time_tol": time_tol}
    grouped = prepare_groups(formula, data, weights, options, False)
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
