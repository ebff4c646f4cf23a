"""The baseline of a discrete-time model, on the scale of its link: a basis, by period and
stratum."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress, pairwise
from typing import Any

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.messages import few, holding_warnings, rows
from coxformula.common.types import Array
from coxformula.curves.base import as_times
from coxformula.design.design import Design, Layout
from coxformula.design.frame import ModelFrame, read_formula
from coxformula.design.newdata import read_new_rows
from coxformula.design.plan import Request
from coxformula.exceptions import DataError, FormulaError
from coxformula.frames.table import Table
from coxformula.numerics.linalg import redundant_columns
from coxformula.risksets.sample import Sample
from coxformula.storage import storable

_FEW_PERIODS, _FEW_PARAMETERS = 200, 100


def _is_long(n_cells: int, n_params: int) -> bool:
    return n_cells > _FEW_PERIODS and n_params <= min(_FEW_PARAMETERS, n_cells // 10)


@storable("baseline rule")
@dataclass(eq=False)
class BaselineRule:
    """A formula's or the pieces' columns for the periods from 1 to far past the data."""

    columns: Array  # period x column; NaN where the formula has no value
    signs: Array  # for each column and stratum: -1 or +1 where its level is infinite, and else 0

    def basis(self, periods: Array, n_strata: int) -> tuple[Array, Array]:
        """The ``basis`` and ``certain`` of a ``PeriodBaseline`` for these periods."""
        basis = _by_stratum(self.columns[periods - 1], n_strata)
        return basis[:, :, self.signs == 0], (basis @ self.signs).astype(int)


def _by_stratum(columns: Array, n_strata: int) -> Array:
    return np.kron(columns, np.eye(n_strata)).reshape(
        len(columns), n_strata, columns.shape[1] * n_strata
    )


@storable("period baseline")
@dataclass(eq=False)
class PeriodBaseline:
    periods: Array
    basis: Array  # period x stratum x parameter
    certain: Array  # period x stratum: -1 where the hazard is 0, +1 where it is 1, and else 0
    names: list[str]
    is_level: Array  # the parameters that together raise the whole baseline
    start: Array
    title: str
    rule: BaselineRule | None = None  # None for a level in each period
    unobserved: list[str] = field(default_factory=list)  # pieces in which no one was at risk

    @property
    def is_long(self) -> bool:
        """Many periods and few parameters, so that no matrix should be periods x periods."""
        return _is_long(self.certain.size, len(self.names))

    def through(self, last: float = 0) -> PeriodBaseline:
        """For predictions: back to period 1, and on to ``last``, as far as the rule reaches."""
        if self.rule is None:
            return self
        first, end = self.periods[0], self.periods[-1]
        n_strata = self.certain.shape[1]
        has_value = np.isfinite(self.rule.columns.sum(axis=1))  # for period 1, 2, ...
        # A piece before the first entry has no estimate, and the curves then start at that entry.
        earlier = np.arange(1, first)
        if has_value[earlier - 1].all() and not self.rule.basis(earlier, n_strata)[1].any():
            first = 1
        if has_value[end:].all():
            end = int(np.clip(last, end, len(has_value)))
        periods = np.arange(first, end + 1)
        basis, certain = self.rule.basis(periods, n_strata)
        return replace(self, periods=periods, basis=basis, certain=certain)

    def values(self, params: Array) -> Array:
        return np.where(self.certain == 0, self.basis @ params, np.copysign(np.inf, self.certain))

    def count_until(self, times: Array) -> Array:
        table = self.periods.searchsorted(np.arange(self.periods[-1] + 1), "right")
        return table.take(times.astype(np.intp), mode="clip")


@dataclass
class _Counts:
    # The weight that enters after, leaves in, and fails in each period from 0; by stratum.
    table: Array

    def __add__(self, other: _Counts) -> _Counts:
        size = max(self.table.shape[1], other.table.shape[1])
        mine, theirs = (
            np.pad(c.table, ((0, 0), (0, size - c.table.shape[1]), (0, 0))) for c in (self, other)
        )
        return _Counts(mine + theirs)


def _count(sample: Sample, labels: dict[str, str]) -> _Counts:
    start = np.zeros(len(sample)) if sample.start is None else sample.start
    for role, times, least in (("stop", sample.stop, 1), ("start", start, 0)):
        if np.any(is_odd := (times != np.floor(times)) | (times < least)):
            raise DataError(
                f"{labels[role]!r} must count whole periods from {least}, and is "
                f"{few(times[is_odd], 3)} in "
                f"{rows(sample.index, is_odd)}. Number the periods, as in Surv(ceiling(days / 7), "
                f"event)."
            )
    size, strata, weights = (
        int(sample.stop.max()) + 1,
        sample.stratum_codes(),
        sample.case_weights(),
    )
    n_arrays = 12  # of counts, each with a cell for every period and stratum
    check_size(
        "table_cells",
        n_arrays * size * sample.n_strata,
        "Cells in the counts by period and stratum",
        "Use longer periods.",
    )
    cells = [
        (times.astype(np.intp) * sample.n_strata + strata, own)
        for times, own in (
            (start, weights),
            (sample.stop, weights),
            (sample.stop, weights * sample.event),
        )
    ]
    return _Counts(
        np.reshape([np.bincount(*pair, size * sample.n_strata) for pair in cells], (3, size, -1))
    )


def baseline_of(frame: ModelFrame, link: str, shape: Any, eval_env: object) -> PeriodBaseline:
    design = frame.design
    entering, leaving, events = frame.total(
        _count, {role: e.label for role, e in design.plan.roles.items()}
    ).table
    at_risk = (leaving - entering)[::-1].cumsum(axis=0)[::-1]
    periods = np.flatnonzero(events.any(axis=1)) if shape is None else np.arange(1, len(events))
    if not design.plan.groupings or all(term.law == "fixed" for term in design.plan.groupings):
        periods = periods[
            periods > np.flatnonzero(entering.any(axis=1))[0]
        ]  # a frailty needs the earlier ones
    at_risk, events = at_risk[periods], events[periods]
    _check_size(len(periods), design.n_strata, len(periods) if shape is None else 1)
    columns, names, title, every_period = _columns(periods, shape, eval_env)
    _check_size(len(periods), design.n_strata, len(names))
    strata = [""] if design.n_strata == 1 else [f"[{label}]" for label in design.strata_labels()]
    basis = _by_stratum(columns, len(strata))
    signs = np.zeros(basis.shape[2], dtype=int)
    unobserved = []
    names, certain = (
        [name + stratum for name in names for stratum in strata],
        np.zeros(events.shape, dtype=int),
    )
    is_level = (
        np.repeat((columns == 1).all(axis=0), len(strata))
        if isinstance(shape, str)
        else np.ones(len(names), dtype=bool)
    )
    if not isinstance(shape, str):  # a level with no events, or only events, is infinite
        failed, exposed = (np.tensordot(part, basis, 2) for part in (events, at_risk))
        signs = np.where(failed == 0, -1, 1 * (failed >= exposed * (1 - 1e-12)))
        certain, basis, is_level = (
            (basis @ signs).astype(int),
            basis[:, :, signs == 0],
            is_level[signs == 0],
        )
        if shape is not None:
            unobserved = list(compress(names, exposed <= 0))
        names = list(compress(names, signs == 0))
    share = (events + 0.05) / (np.maximum(at_risk, 0) + 0.1)
    linked, root = (
        np.log(-np.log1p(-share)) if link == "cloglog" else np.log(share / (1 - share)),
        np.sqrt(events + 0.05 * (at_risk > 0)).ravel(),
    )
    flat = basis.reshape(len(root), -1) * root[:, None]
    if not names or redundant_columns(flat.T @ flat, (flat**2).sum(axis=0)).any():
        raise DataError(
            "The periods do not identify this baseline. Give it fewer terms; or check that some "
            "rows survive a period with an event."
        )
    return PeriodBaseline(
        periods,
        basis,
        certain,
        names,
        is_level,
        np.linalg.lstsq(flat, linked.ravel() * root, None)[0],
        title,
        None if every_period is None else BaselineRule(every_period, signs),
        unobserved,
    )


def _check_size(n_periods: int, n_strata: int, n_columns: int) -> None:
    n_cells = n_periods * n_strata
    n_params = n_columns * n_strata
    if _is_long(n_cells, n_params):
        remedy = "Use longer periods, or fewer strata."
        # The basis, its Jacobian and their products; and about 100 vectors by period.
        check_size("table_cells", n_cells * (10 * n_params + 100), "Cells in the baseline", remedy)
    else:
        remedy = "Use longer periods, a baseline with few terms such as 'log(t)', or CoxPHModel."
        check_size("design_columns", 2 * n_cells, "Periods times strata, doubled", remedy)


def _periods_to_predict(periods: Array, n_columns: int) -> Array:
    """From 1 to ten times the last period and at least 1,000, unless the columns are very many."""
    last = min(max(10 * periods[-1], 1000), 1_000_000 // n_columns)
    return np.arange(1, max(last, periods[-1]) + 1)


def _formula_columns(design: Design, periods: Array, fitted: Array) -> Array:
    """The formula's columns before, in and after the fitted periods; NaN where it has none."""
    every = _periods_to_predict(periods, fitted.shape[1])
    columns = np.full((len(every), fitted.shape[1]), np.nan)
    columns[periods - 1] = fitted
    for others in (every[every < periods[0]], every[every > periods[-1]]):
        # A factor or a B-spline of t may have no value there, which is no fault of the fit.
        with suppress(DataError, FormulaError), holding_warnings(), np.errstate(all="ignore"):
            new = read_new_rows(design, Table({"t": others}), strata=False, times=False)
            columns[others - 1] = new.spread(new.exog)
    return columns


def _columns(
    periods: Array, shape: Any, eval_env: object
) -> tuple[Array, list[str], str, Array | None]:
    """The columns for the periods, their names, a title, and the columns of a ``BaselineRule``."""
    if shape is None:
        return (
            np.eye(len(periods)),
            [f"period[{period}]" for period in periods],
            "each period",
            None,
        )
    if isinstance(shape, str):
        data, request = (
            {"t": periods, "period_": periods + 1},
            Request({}, missing="raise", eval_env=eval_env),
        )
        own = read_formula(
            f"Surv(period_) ~ {shape.lstrip(' ~')}", data, request, Layout(intercept=True)
        )
        plan = own.design.plan
        if not plan.intercept or plan.offsets or plan.clusters or plan.strata_names:
            raise FormulaError(
                f"baseline takes ordinary terms in t, and keeps its intercept; got {shape!r}."
            )
        columns = own.rows_in_memory().exog
        return (
            columns,
            own.design.coding.names,
            shape,
            _formula_columns(own.design, periods, columns),
        )
    breaks = as_times(shape, "baseline")
    if (
        np.any(np.diff(breaks, prepend=0) <= 0)
        or np.any(breaks % 1)
        or np.any(breaks >= periods[-1])
    ):
        raise ValueError(
            f"The breaks in baseline must be rising periods, before the last one, {periods[-1]}; "
            f"got {few(breaks)}."
        )
    names = [f"period({low:g}, {high:g}]" for low, high in pairwise([0, *breaks, np.inf])]
    check_size("design_columns", len(names), "Pieces of the baseline", "Use fewer breaks.")
    every_period = np.eye(len(names))[breaks.searchsorted(_periods_to_predict(periods, len(names)))]
    return every_period[periods - 1], names, "piecewise", every_period
