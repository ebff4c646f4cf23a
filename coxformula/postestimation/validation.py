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

from coxformula.common.messages import check_choice, critical_value, format_values, warn
from coxformula.common.types import Array, Data, Times
from coxformula.design.bound_formula import BoundFormula
from coxformula.design.design import Design
from coxformula.design.frame import read_survey_of
from coxformula.design.labels import check_compared_labels
from coxformula.design.newdata import NewRows, new_table, read_new_rows
from coxformula.design.rows import EvaluatedRows
from coxformula.design.sampling import sampling_design
from coxformula.design.survey import survey_columns
from coxformula.exceptions import DataError, DataWarning, InferenceWarning
from coxformula.formula.expression import Expression
from coxformula.frames.table import Table
from coxformula.frames.times import as_horizon, as_time, as_times
from coxformula.postestimation import accuracy
from coxformula.postestimation.concordance import Concordance, concordance
from coxformula.postestimation.hazard import FittedHazard
from coxformula.risksets.sample import Sample
from coxformula.sampling.choice import is_design_based
from coxformula.sampling.clusters import ClusterSample
from coxformula.sampling.design import SamplingDesign

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OPTIONAL_ROLES = ("id", "weights", "censoring_groups")  # which new data may lack


class _ScoredRows(NamedTuple):
    """The same complete rows twice: with their outcomes, and with their covariates."""

    outcomes: Sample
    covariates: NewRows
    design: Design  # as far as these rows have its weights, clusters and survey
    weight_type: str | None
    use_correction: bool

    def sampling_of(self, sample: Sample) -> SamplingDesign:
        """The sampling design of the outcomes, or of some of them."""
        sampling = sampling_design(
            self.design,
            sample,
            self.weight_type,
            clusters=sample.clusters,
            subjects=sample.subjects,
        )
        return sampling.with_correction() if self.use_correction else sampling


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
    sampling = scored.sampling_of(scored.outcomes)
    return accuracy.prediction_scores(scored.outcomes, sampling, risks, horizons, time_tol)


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

    def time_of_ranking() -> float:
        if tau is not None:
            return tau
        subjects = hazard.frame.subjects.codes if data is None else scored.outcomes.subjects
        return _median_follow_up(scored.outcomes, subjects)

    ranking = hazard.ranking(scored.covariates, time_of_ranking, code)
    sampling = scored.sampling_of(scored.outcomes)
    time_tol = hazard.design.formula.time_tol
    return concordance(scored.outcomes, sampling, ranking, time_tol, is_uno, tau)


def _median_follow_up(sample: Sample, subjects: Array | None) -> float:
    """The weighted median of the times at which the subjects are last seen."""
    times = sample.stop
    weights = sample.case_weights()
    order = np.argsort(times)
    if subjects is not None:
        is_last_row = ~pd.Series(subjects[order]).duplicated(keep="last").to_numpy()
        order = order[is_last_row]

    # As usual, it is the middle of two times if exactly half the weight lies before the second.
    proportions = np.cumsum(weights[order]) / weights[order].sum()
    middle = np.searchsorted(proportions, [0.5 - 1e-12, 0.5 + 1e-12])
    return float(times[order[middle]].mean())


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
        scored.sampling_of,
        risk,
        time=time,
        n_groups=groups,
        z=critical_value(alpha, scored.sampling_of(scored.outcomes).df),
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
    scored = (
        _fitted_rows(hazard, frailty) if data is None else _read_new_data(hazard, data, frailty)
    )
    outcomes = scored.outcomes

    has_intervals = outcomes.lower is not None
    has_delayed_entry = outcomes.start is not None and outcomes.start.any()
    if has_intervals or (from_time_zero and has_delayed_entry):
        raise NotImplementedError(
            "This score needs one row a subject, followed from time 0, and only right censoring."
        )
    if cause is not None:
        outcomes = replace(outcomes, event=np.asarray(outcomes.to_state == cause))
    return scored._replace(outcomes=outcomes)


def _fitted_rows(hazard: FittedHazard, frailty: str) -> _ScoredRows:
    """With the units that the fit takes as independent. As in R, a frailty alone links no rows."""
    estimate = hazard.estimate
    sampling = hazard.frame.sampling_design(
        estimate.cov_type,
        estimate.weight_type,
        links_frailty_groups=is_design_based(estimate.cov_type),
    )
    outcomes = hazard.frame.rows_in_memory()
    if isinstance(sampling, ClusterSample):
        if sampling.frequencies is None:
            outcomes = replace(outcomes, clusters=sampling.clusters, subjects=None)
        else:
            outcomes = replace(outcomes, clusters=[], subjects=hazard.frame.subjects.codes)
    return _ScoredRows(
        outcomes=outcomes,
        covariates=hazard.fitted_rows(frailty),
        design=hazard.design,
        weight_type=estimate.weight_type,
        use_correction=estimate.corrects_for_few_units,
    )


def _read_new_data(hazard: FittedHazard, data: Data, frailty: str) -> _ScoredRows:
    design = hazard.design
    table = new_table(design, data, {})
    formula, survey = read_survey_of(_formula_for(table, design.formula), table)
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

    new_design = replace(
        design, formula=formula, survey=None if survey is None else survey.structure
    )
    outcomes = new_design.sample(rows)
    if survey is not None:
        outcomes = survey.added_to(outcomes)
    covariates = read_new_rows(design, rows.table, strata=True, times=False, frailty=frailty)
    if len(outcomes) == 0 or len(covariates.exog) < len(outcomes):
        raise DataError(
            "The new data are empty, or some of their rows have no prediction. Drop those rows."
        )

    are_fractional = bool(np.any(outcomes.case_weights() % 1))
    weight_type = "sampling" if are_fractional else hazard.estimate.weight_type
    return _ScoredRows(outcomes, covariates, new_design, weight_type, use_correction=False)


def _formula_for(table: Table, formula: BoundFormula) -> BoundFormula:
    """The fit's formula, with its weights, subjects, clusters and survey if the table has them."""

    def is_in_table(expression: Expression) -> bool:
        return all(name in table for name in expression.columns)

    roles = {}
    for role, expression in formula.roles.items():
        if role not in _OPTIONAL_ROLES or is_in_table(expression):
            roles[role] = expression
    named_clusters = formula.clusters if formula.has_named_clusters else []
    clusters = [expression for expression in named_clusters if is_in_table(expression)]
    survey = formula.survey
    if survey is not None:
        absent = [name for name in survey_columns(survey) if name not in table]
        if 0 < len(absent) < len(survey_columns(survey)):
            warn(
                f"The new data lack the survey's column {format_values(absent)}, so the standard "
                "errors take their rows as independent. Add it to follow the design.",
                InferenceWarning,
            )
        if absent:
            survey = None
    return replace(formula, roles=roles, clusters=clusters, survey=survey, group_terms=[])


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
