"""The columns of a discrete-time baseline in one stratum, from the user's ``baseline`` argument.

That argument takes three forms: None, for a level in each period; a list of breaks, for a
piecewise-constant baseline; or a formula in the period ``t``, such as "log(t)".
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.messages import format_values, holding_warnings
from coxformula.common.types import Array
from coxformula.design.design import Design
from coxformula.design.frame import read_formula
from coxformula.design.newdata import read_new_rows
from coxformula.design.options import DataOptions, DesignOptions
from coxformula.exceptions import DataError, FormulaError
from coxformula.frames.table import Table
from coxformula.frames.times import as_times

BaselineShape: TypeAlias = str | Sequence[int] | None


@dataclass(frozen=True, eq=False)
class BaselineColumns:
    """The design matrix of the baseline in one stratum.

    Attributes
    ----------
    fitted : ndarray, shape (n_periods, n_columns)
        The columns in the periods of the fit.
    names : list of str
        The name of each column.
    is_level : ndarray of bool, shape (n_columns,)
        The columns that sum to 1 in every period: a formula's intercept, or all the indicators.
    title : str
        How a summary describes the baseline.
    for_prediction : ndarray or None
        The columns in the periods from 1 to far past the data, with NaN where a formula has no
        value. None for a level in each period, which says nothing of other periods.
    """

    fitted: Array
    names: list[str]
    is_level: Array
    title: str
    for_prediction: Array | None


def baseline_columns(periods: Array, shape: BaselineShape, eval_env: object) -> BaselineColumns:
    """The columns for these rising periods. ``eval_env`` is where a formula's names are sought."""
    if shape is None:
        return _period_indicators(periods)
    if isinstance(shape, str):
        return _formula_columns(periods, shape, eval_env)
    return _piece_indicators(periods, as_times(shape, "baseline"))


def _period_indicators(periods: Array) -> BaselineColumns:
    """A dummy column for each period."""
    return BaselineColumns(
        fitted=np.eye(len(periods)),
        names=[f"period[{period}]" for period in periods],
        is_level=np.ones(len(periods), dtype=bool),
        title="each period",
        for_prediction=None,
    )


def _piece_indicators(periods: Array, breaks: Array) -> BaselineColumns:
    """A dummy column for each of the pieces (0, b1], (b1, b2], ..., (bk, inf) between breaks."""
    are_not_rising = np.any(np.diff(breaks, prepend=0) <= 0)
    are_fractional = np.any(breaks % 1)
    if are_not_rising or are_fractional or np.any(breaks >= periods[-1]):
        raise ValueError(
            "The breaks in baseline must be increasing periods, before the last one, "
            f"{periods[-1]}; got {format_values(breaks)}."
        )
    names = [f"period({low:g}, {high:g}]" for low, high in pairwise([0, *breaks, np.inf])]
    n_pieces = len(names)
    check_size("design_columns", n_pieces, "Pieces of the baseline", "Use fewer breaks.")

    piece_of_period = breaks.searchsorted(_periods_to_predict(periods, n_pieces))
    for_prediction = np.eye(n_pieces)[piece_of_period]
    return BaselineColumns(
        fitted=for_prediction[periods - 1],
        names=names,
        is_level=np.ones(n_pieces, dtype=bool),
        title="piecewise",
        for_prediction=for_prediction,
    )


def _formula_columns(periods: Array, formula: str, eval_env: object) -> BaselineColumns:
    """An intercept, and the columns of a formula's terms in ``t``."""
    # The formula language needs a response, whose values do not matter here.
    frame = read_formula(
        f"Surv(period_) ~ {formula.lstrip(' ~')}",
        {"t": periods, "period_": periods + 1},
        DataOptions({}, missing="raise", eval_env=eval_env),
        DesignOptions(intercept=True),
    )
    bound_formula = frame.design.formula
    if (
        not bound_formula.has_intercept
        or bound_formula.offsets
        or bound_formula.clusters
        or bound_formula.strata_names
    ):
        raise FormulaError(
            f"baseline takes ordinary terms in t, and keeps its intercept; got {formula!r}."
        )

    fitted = frame.rows_in_memory().exog
    return BaselineColumns(
        fitted=fitted,
        names=frame.design.coding.names,
        is_level=np.all(fitted == 1, axis=0),
        title=formula,
        for_prediction=_extrapolated_columns(frame.design, periods, fitted),
    )


def _extrapolated_columns(design: Design, periods: Array, fitted: Array) -> Array:
    """A formula's columns before, in and after the fitted periods; NaN where it has no value."""
    n_columns = fitted.shape[1]
    all_periods = _periods_to_predict(periods, n_columns)
    columns = np.full((len(all_periods), n_columns), np.nan)
    columns[periods - 1] = fitted

    earlier = all_periods[all_periods < periods[0]]
    later = all_periods[all_periods > periods[-1]]
    for outside in (earlier, later):
        # A factor or a B-spline of t may have no value there, which is no fault of the fit.
        with suppress(DataError, FormulaError), holding_warnings(), np.errstate(all="ignore"):
            new = read_new_rows(design, Table({"t": outside}), strata=False, times=False)
            columns[outside - 1] = new.expand_to_all_rows(new.exog)
    return columns


def _periods_to_predict(periods: Array, n_columns: int) -> Array:
    """The periods 1, 2, ... for which a baseline keeps its columns.

    They run to ten times the last fitted period, and at least to 1,000. With very many columns
    they stop at a million cells, though never before the last fitted period.
    """
    last_fitted = periods[-1]
    wanted = max(10 * last_fitted, 1000)
    affordable = 1_000_000 // n_columns
    last = max(min(wanted, affordable), last_fitted)
    return np.arange(1, last + 1)
