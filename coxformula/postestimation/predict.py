"""Predictions for single rows: plain values, curves, and values with standard errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from coxformula.common.messages import check_choice
from coxformula.common.types import Array, Data, KeywordColumns, Times, Values
from coxformula.curves.survival import SurvivalCurves
from coxformula.design.newdata import NewRows, read_paths
from coxformula.frames.sources import has_rows
from coxformula.frames.times import as_horizon, as_times
from coxformula.inference.estimate import Estimate
from coxformula.postestimation.estimates import CurvePrediction, LinearPrediction, Prediction
from coxformula.postestimation.hazard import SingleEventHazard

RATIOS = ("hazard_ratio", "odds_ratio", "time_ratio")
OF_LINEAR_PREDICTOR = ("linear", *RATIOS)
_AT_TIMES = ("survival", "cumhaz", "incidence")


def baseline_survival(hazard: SingleEventHazard) -> SurvivalCurves:
    """The survival curve of each stratum, at covariates and offset zero."""
    rows = hazard.baseline_rows()
    # As with dummies, this is the curve of each absorbed term's first level, with its error.
    first_level = np.zeros(len(rows.index), dtype=np.intp)
    groups = {term.label: first_level for term in hazard.design.formula.absorbed_terms()}
    rows = replace(rows, groups=groups, frailty=hazard.frailty_of_baseline())
    return hazard.as_survival_curves(hazard.curves(rows))


def conditional_survival(
    hazard: SingleEventHazard,
    data: Data,
    keyword_columns: KeywordColumns,
    id: Values,
    frailty: str | None,
) -> SurvivalCurves:
    """A survival curve for each row; or with ``id``, along each subject's rows."""
    frailty = hazard.frailty_choice(frailty)
    if id is None:
        curves = hazard.curves(hazard.rows_of(data, keyword_columns, frailty=frailty))
    else:
        rows, subjects, labels = read_paths(hazard.design, data, keyword_columns, id, frailty)
        curves = hazard.path_curves(rows, subjects, labels)
    return hazard.as_survival_curves(curves)


def checked_kind(hazard: SingleEventHazard, which: str, times: Times | None) -> str:
    """``which`` in lower case, if the model has that prediction and it goes with ``times``."""
    which = check_choice("which", which, hazard.predictions)
    if times is not None and which not in _AT_TIMES:
        raise ValueError(f"times has no effect on which={which!r}; use 'survival' or 'cumhaz'.")
    return which


def predict(
    hazard: SingleEventHazard,
    data: Data,
    *,
    which: str,
    times: Times | None,
    keyword_columns: KeywordColumns,
    frailty: str | None,
) -> pd.Series | pd.DataFrame:
    """The prediction of a ``checked_kind`` for each row of the data, or for each fitted row."""
    is_at_row_times = which == "expected" or (which in _AT_TIMES and times is None)
    rows = hazard.rows_of(
        data,
        keyword_columns,
        with_strata=which not in OF_LINEAR_PREDICTOR,
        with_times=is_at_row_times,
        frailty=hazard.frailty_choice(frailty),
    )

    columns = None
    if which == "linear":
        values = rows.expand_to_all_rows(hazard.linear_predictor(rows))
    elif which in RATIOS:
        log_ratio = rows.expand_to_all_rows(
            hazard.linear_predictor(_without_level(rows, hazard.estimate))
        )
        with np.errstate(over="ignore"):
            values = np.exp(log_ratio)
    elif which == "expected":
        values = _expected_events(hazard, rows, is_fitted=data is None)
    elif which == "median":
        values = hazard.median_time(rows)
    elif which == "mean":
        values = hazard.mean_time(rows)
    elif times is None:
        values = _from_cumhaz(
            rows.expand_to_all_rows(hazard.cumhaz_between(rows, start=None)), which
        )
    else:
        columns = pd.Index(as_times(times), name="time")
        values = _from_cumhaz(hazard.cumhaz_table(rows, columns.to_numpy()), which)
        if not has_rows(times):  # one time, and not a list of one
            values = values[:, 0]
    return rows.with_labels(values, which, columns)


def _expected_events(hazard: SingleEventHazard, rows: NewRows, is_fitted: bool) -> Array:
    """For the fitted rows this follows the method for ties, which new data cannot."""
    # The fit's own expected events are those of its residuals, given each group's frailty.
    is_as_in_residuals = rows.frailty == "own" or not hazard.design.formula.frailties()
    if is_fitted and is_as_in_residuals:
        return hazard.expected_events.copy()
    return rows.expand_to_all_rows(hazard.cumhaz_between(rows, rows.start))


def _from_cumhaz(cumhaz: Array, which: str) -> Array:
    """The survival, the cumulative incidence or the cumulative hazard. It may overwrite."""
    if which == "incidence":
        return -np.expm1(-cumhaz)
    if which == "survival":  # in place, as the table can be large
        np.negative(cumhaz, out=cumhaz)
        with np.errstate(over="ignore"):
            return np.exp(cumhaz, out=cumhaz)
    return cumhaz


def _without_level(rows: NewRows, estimate: Estimate) -> NewRows:
    """The rows with zero for the intercept and the strata's levels, which are the baseline's."""
    n_columns = rows.exog.shape[1]
    is_covariate = estimate.is_slope[:n_columns]
    constraints = estimate.null_constraints

    # The null model sets each covariate's coefficient to zero. Where columns add up to the
    # intercept, it has one constraint fewer. Those columns may belong to the formula of a cure,
    # which does no harm here. The rank of the hazard's own constraints tells the two cases apart.
    has_fewer_constraints = len(constraints) < estimate.is_slope.sum()
    if has_fewer_constraints:
        rank = np.linalg.matrix_rank(constraints[:, :n_columns])
        if rank < is_covariate.sum():
            raise ValueError(
                "The columns of this model add up to its intercept, so no row has covariates "
                "of zero. Use contrast(newdata, reference), or fit with an intercept."
            )

    if is_covariate.all():
        return rows
    return replace(rows, exog=rows.exog * is_covariate)


def get_prediction(
    hazard: SingleEventHazard,
    data: Data,
    *,
    which: str,
    times: Times | None,
    frailty: str | None,
) -> Prediction:
    """A prediction for each row, with its standard error by the delta method."""
    kinds = [kind for kind in hazard.predictions if kind not in ("expected", "mean", "median")]
    if "survival" in kinds:
        kinds += ["median", "rmst"]
    which = check_choice("which", which, kinds)

    is_linear = which in OF_LINEAR_PREDICTOR
    needs_times = not is_linear and which != "median"
    if needs_times and times is None:
        raise ValueError(f"which={which!r} needs times.")
    if not needs_times and times is not None:
        raise ValueError(f"which={which!r} takes no times.")

    frailty = hazard.frailty_choice(frailty)
    rows = hazard.rows_of(data, with_strata=not is_linear, frailty=frailty)
    if is_linear:
        return Prediction(_of_linear_predictor(hazard, rows, is_ratio=which in RATIOS))
    return Prediction(_of_curves(hazard, rows, which, times))


def _of_linear_predictor(
    hazard: SingleEventHazard,
    rows: NewRows,
    is_ratio: bool,
) -> LinearPrediction:
    if rows.groups:
        raise NotImplementedError(
            "A linear predictor with a group's effect has no standard error. Use contrast, or "
            "which='survival'."
        )
    if is_ratio:
        rows = _without_level(rows, hazard.estimate)
    predictor = hazard.linear_predictor(rows)
    return linear_prediction(hazard.estimate, rows, rows.exog, predictor, is_ratio=is_ratio)


def linear_prediction(
    estimate: Estimate,
    rows: NewRows,
    exog: Array,
    value: Array,
    *,
    is_ratio: bool,
) -> LinearPrediction:
    """``value`` with its standard error. It is ``exog`` times the coefficients, plus a constant."""
    estimate.warn_if_no_standard_errors()
    n_other_params = len(estimate.params) - exog.shape[1]
    gradient = np.pad(exog, ((0, 0), (0, n_other_params)))
    se = estimate.standard_errors_of(gradient)
    return LinearPrediction(
        rows.expand_to_all_rows(value),
        rows.expand_to_all_rows(se),
        rows.index,
        is_ratio,
        estimate.df_inference,
    )


def _of_curves(
    hazard: SingleEventHazard,
    rows: NewRows,
    which: str,
    times: Times | None,
) -> CurvePrediction:
    curves = hazard.curves(rows)
    median_scale = None
    if curves.is_smooth:
        median_scale = "identity" if hazard.design.formula.allows_negative_times else "log"

    checked_times = None
    if times is not None:
        checked_times = as_times(as_horizon(times) if which == "rmst" else times)
    df = hazard.estimate.df_inference
    return CurvePrediction(SurvivalCurves(curves, df), which, checked_times, median_scale, df)
