"""The residuals that follow from each row's expected number of events E, and their plots.

With the event indicator d, the Cox-Snell residual is E, and the martingale residual is M = d - E.
The deviance residual is sign(M) sqrt(-2 (M + d log E)) (Therneau, Grambsch and Fleming, 1990).
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxformula.common.messages import check_choice
from coxformula.common.types import Array, Values
from coxformula.curves.counted import curves_from_counts
from coxformula.curves.survival import SurvivalCurves
from coxformula.postestimation.hazard import SingleEventHazard
from coxformula.postestimation.smoothing import residual_trend
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def martingale_residuals(hazard: SingleEventHazard) -> Array:
    event = hazard.frame.rows_in_memory().event
    return np.asarray(event - hazard.expected_events)


def deviance_residuals(hazard: SingleEventHazard) -> Array:
    event = hazard.frame.rows_in_memory().event
    martingale = martingale_residuals(hazard)
    with np.errstate(divide="ignore"):
        log_expected = np.log(np.where(event, hazard.expected_events, 1.0))
    deviance = -2 * (martingale + log_expected)
    return np.asarray(np.sign(martingale) * np.sqrt(np.maximum(deviance, 0)))


def plot_residuals(
    hazard: SingleEventHazard,
    covariate: Values,
    ax: Axes | None,
    kind: str,
) -> Axes:
    """Draw residuals against a covariate, or the Nelson-Aalen hazard of the Cox-Snell ones."""
    from coxformula.graphics.diagnostics import draw_coxsnell, draw_residuals

    kind = check_choice("kind", kind, ("martingale", "deviance", "coxsnell"))
    sample = hazard.frame.rows_in_memory()
    if kind == "coxsnell":
        if covariate is not None:
            raise ValueError("The Cox-Snell check is of the whole fit, and takes no covariate.")
        curve = _hazard_of_coxsnell_residuals(hazard)
        return draw_coxsnell(curve.plot(ax, "cumhaz", censor_marks=False, legend=False))

    if covariate is None:
        x_label = "Linear predictor"
        x = hazard.linear_predictor(hazard.fitted_rows(hazard.frailty_choice()))
    else:
        x_label, x = hazard.frame.plot_variable(covariate)
    y = martingale_residuals(hazard) if kind == "martingale" else deviance_residuals(hazard)

    is_known = ~np.isnan(x)
    x = x[is_known]
    y = y[is_known]
    trend, is_by_level = residual_trend(x, y, sample.case_weights()[is_known])
    y_label = f"{kind.capitalize()} residual"
    return draw_residuals(ax, (x, y), trend, is_by_level, x_label, y_label)


def _hazard_of_coxsnell_residuals(hazard: SingleEventHazard) -> SurvivalCurves:
    """With delayed entry, a row is at risk from its cumulative hazard at entry to that at exit."""
    sample = hazard.frame.rows_in_memory()
    start = None
    stop = hazard.expected_events
    if sample.start is not None:
        rows = hazard.fitted_rows(hazard.frailty_of_residuals())
        start = hazard.cumhaz_between(replace(rows, stop=sample.start), start=None)
        stop = start + stop

    residuals = Sample(stop, sample.event, sample.exog, start=start, weights=sample.weights)
    counts = RiskCounts.of(residuals, 0.0)
    return SurvivalCurves(
        curves_from_counts(counts, pd.Index(["Nelson-Aalen"]), product_limit=False)
    )
