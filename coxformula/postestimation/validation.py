"""How well a fit predicts, in the fitted data or in new data.

This module pairs each row's outcome with its prediction. The statistics themselves are in
``accuracy`` and ``concordance``.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.messages import check_choice, critical_value, warn
from coxformula.common.types import Data, Times
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.design import Design
from coxformula.design.labels import check_compared_labels
from coxformula.design.newdata import NewRows, new_table, read_new_rows
from coxformula.design.rows import EvaluatedRows
from coxformula.exceptions import DataError, DataWarning
from coxformula.formula.expression import Expression
from coxformula.frames.table import Table
from coxformula.frames.times import as_horizon, as_time, as_times
from coxformula.postestimation import accuracy
from coxformula.postestimation.concordance import Concordance, concordance
from coxformula.postestimation.hazard import FittedHazard
from coxformula.risksets.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OPTIONAL_ROLES = ("id", "weights", "censoring_groups")  # which new data may lack


class _ScoredRows(NamedTuple):
    """The same complete rows twice: with their outcomes, and with their covariates."""

    outcomes: Sample
    covariates: NewRows


def prediction_scores(
    hazard: FittedHazard,
    data: Data,
    times: Times,
    cause: Hashable,
) -> pd.DataFrame:
    """The Brier score and the area under the ROC curve at each time."""
    code = hazard.cause_code(cause)
    horizons = as_times(times)
    scored = _scored_rows(hazard, data, code, hazard.frailty_choice(), from_time_zero=True)
    risks = hazard.risks(scored.covariates, horizons, code)
    time_tol = hazard.design.formula.time_tol
    return accuracy.prediction_scores(scored.outcomes, risks, horizons, time_tol)


def concordance_of(
    hazard: FittedHazard,
    data: Data,
    *,
    weighting: str,
    tau: float | None,
    cause: Hashable,
    frailty: str | None,
) -> Concordance:
    """Harrell's or Uno's concordance of the fit's ranking of the rows."""
    code = hazard.cause_code(cause)
    is_uno = check_choice("weighting", weighting, ("harrell", "uno")) == "uno"
    weights_for_censoring = is_uno or code is not None
    frailty = hazard.frailty_choice(frailty)
    scored = _scored_rows(hazard, data, code, frailty, from_time_zero=weights_for_censoring)

    if tau is not None:
        tau = as_horizon(tau)
    # Where the order of the rows changes with time, it is taken at one time.
    ranking_time = tau or float(np.median(scored.outcomes.stop))
    ranking = hazard.ranking(scored.covariates, ranking_time, code)
    return concordance(scored.outcomes, ranking, hazard.design.formula.time_tol, is_uno, tau)


def plot_calibration(
    hazard: FittedHazard,
    data: Data,
    time: float,
    *,
    ax: Axes | None,
    groups: int,
    alpha: float,
    cause: Hashable,
) -> Axes:
    """Draw the observed risk against the predicted one, in groups of like prediction."""
    from coxformula.graphics.bands import draw_calibration

    if not isinstance(groups, numbers.Integral) or groups < 1:
        raise ValueError(f"groups must be a whole number, 1 or more; got {groups!r}.")
    code = hazard.cause_code(cause)
    time = as_time(time, "time")
    scored = _scored_rows(hazard, data, code, hazard.frailty_choice(), from_time_zero=True)
    risk = hazard.risks(scored.covariates, np.array([time]), code)[:, 0]
    table = accuracy.calibration(
        scored.outcomes,
        risk,
        time=time,
        n_groups=groups,
        z=critical_value(alpha),
        time_tol=hazard.design.formula.time_tol,
    )
    return draw_calibration(ax, table, time)


def _scored_rows(
    hazard: FittedHazard,
    data: Data,
    cause: int | None,
    frailty: str,
    *,
    from_time_zero: bool,
) -> _ScoredRows:
    """The rows to score, in which only ``cause`` is an event.

    ``from_time_zero`` refuses delayed entry, which the weights for censoring do not allow for.
    """
    if data is None:
        outcomes = hazard.frame.rows_in_memory()
        if not hazard.estimate.n_clusters:  # the score is clustered only if the fit is
            outcomes = replace(outcomes, clusters=[])
        covariates = hazard.fitted_rows(frailty)
    else:
        outcomes, covariates = _read_new_data(hazard.design, data, frailty)

    has_intervals = outcomes.lower is not None
    has_delayed_entry = outcomes.start is not None and outcomes.start.any()
    if has_intervals or (from_time_zero and has_delayed_entry):
        raise NotImplementedError(
            "This score needs one row a subject, followed from time 0, and only right censoring."
        )
    if cause is not None:
        outcomes = replace(outcomes, event=np.asarray(outcomes.to_state == cause))
    return _ScoredRows(outcomes, covariates)


def _read_new_data(design: Design, data: Data, frailty: str) -> _ScoredRows:
    table = new_table(design, data, {})
    formula = _formula_for(table, design.formula)
    rows = EvaluatedRows.for_fit(formula, table, "apply")

    _check_outcome_labels(formula, table)
    if rows.dropped:
        reasons = ", ".join(f"{n_rows:,} for {why}" for why, n_rows in rows.dropped.items())
        warn(f"Left out of the score: {reasons}.", DataWarning)
    if "event" in formula.roles:
        codes_of_fit = [design.event_code - 1, design.event_code]
        if not np.isin(rows.numbers["event"], codes_of_fit).all():
            raise DataError(
                f"{formula.roles['event'].label!r} must be coded as in the fit, with "
                f"{design.event_code} for an event."
            )

    outcomes = replace(design, formula=formula).sample(rows)
    covariates = read_new_rows(design, rows.table, strata=True, times=False, frailty=frailty)
    if len(outcomes) == 0 or len(covariates.exog) < len(outcomes):
        raise DataError(
            "The new data are empty, or some of their rows have no prediction. Drop those rows."
        )
    return _ScoredRows(outcomes, covariates)


def _formula_for(table: Table, formula: BoundFormula) -> BoundFormula:
    """The fit's formula, with weights, subjects and clusters only if the table has them."""

    def is_in_table(expression: Expression) -> bool:
        return all(name in table for name in expression.columns)

    roles = {}
    for role, expression in formula.roles.items():
        if role not in _OPTIONAL_ROLES or is_in_table(expression):
            roles[role] = expression
    clusters = [expression for expression in formula.clusters if is_in_table(expression)]
    return replace(formula, roles=roles, clusters=clusters, group_terms=[])


def _check_outcome_labels(formula: BoundFormula, table: Table) -> None:
    """Raise if the outcome is compared with a label that the new data spell in another way."""
    outcomes = [formula.roles[role] for role in ("event", "outcome") if role in formula.roles]
    levels_by_column = {}
    for expression in outcomes:
        for name in expression.columns:
            levels = table.frame_column(name).levels
            if levels is not None:
                levels_by_column[name] = levels
    check_compared_labels(outcomes, levels_by_column)
