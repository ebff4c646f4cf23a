"""The baseline of a discrete-time model, on the scale of its link: a basis, by period and
stratum."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress, pairwise
from typing import Any

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.messages import few, rows
from coxformula.common.types import Array
from coxformula.curves.base import as_times
from coxformula.design.design import Layout
from coxformula.design.frame import ModelFrame, read_formula
from coxformula.design.plan import Request
from coxformula.exceptions import DataError, FormulaError
from coxformula.numerics.linalg import redundant_columns
from coxformula.risksets.sample import Sample
from coxformula.storage import storable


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
    check_size(
        "table_cells", 3 * size * sample.n_strata, "Periods times strata", "Use longer periods."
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
    check_size(
        "design_columns",
        2 * len(periods) * design.n_strata,
        "Periods times strata, doubled",
        "Use longer periods, or CoxPHModel.",
    )
    at_risk, events = at_risk[periods], events[periods]
    columns, names, title = _columns(periods, shape, eval_env)
    strata = [""] if design.n_strata == 1 else [f"[{label}]" for label in design.strata_labels()]
    basis = np.kron(columns, np.eye(len(strata))).reshape(len(periods), len(strata), -1)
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
    )


def _columns(periods: Array, shape: Any, eval_env: object) -> tuple[Array, list[str], str]:
    if shape is None:
        return np.eye(len(periods)), [f"period[{period}]" for period in periods], "each period"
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
        return own.rows_in_memory().exog, own.design.coding.names, shape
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
    return np.eye(len(names))[breaks.searchsorted(periods)], names, "piecewise"
