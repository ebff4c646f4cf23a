"""Average marginal effects: how a standardised prediction changes with each variable.

For a factor, the effect of a level is the difference between two standardised predictions: with all
rows at that level, and with all at the first. For a number it is the same difference over a small
step, divided by the step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.messages import check_choice, format_value, warn
from coxformula.common.types import Array, Data
from coxformula.curves.gradient import Gradient
from coxformula.design.design import Design
from coxformula.exceptions import InferenceWarning
from coxformula.frames.table import Table
from coxformula.frames.times import as_times
from coxformula.postestimation.averaged_curves import AveragedCurves, FittedPopulation
from coxformula.postestimation.estimates import MarginalEffects
from coxformula.postestimation.hazard import SingleEventHazard
from coxformula.postestimation.scenarios import MOST_LEVELS, is_factor, levels_of, population_table
from coxformula.postestimation.standardize import Interventions, standardized_curves


class _Changes(NamedTuple):
    """The values of one variable that are compared."""

    names: list[str]  # of its effects
    values: list[Table]  # the base, and then one for each effect
    step: float  # by which each difference is divided


def average_marginal_effects(
    hazard: SingleEventHazard,
    fitted: FittedPopulation | None,
    *,
    which: str,
    time: float | None,
    data: Data,
    dummy: bool,
) -> MarginalEffects:
    """The effect of each variable of the model, with their joint covariance."""
    if "incidence" in hazard.predictions:
        which = check_choice("which", which, ("incidence",))
    else:
        which = check_choice("which", which, ("survival", "rmst", "median"))
    table = population_table(hazard, data)
    if (time is None) != (which == "median"):
        raise ValueError("time is needed for 'survival' and 'rmst', and has no effect on 'median'.")

    factors = hazard.design.formula.factors.values()
    variables = dict.fromkeys(column for expression in factors for column in expression.columns)
    names: list[str] = []
    effects: list[float] = []
    gradients = []
    curves_for_errors = None
    for variable in variables:
        changes = _changes_of(hazard.design, table, variable, dummy)
        scenarios = [{variable: value} for value in changes.values]
        interventions = Interventions(scenarios, pd.RangeIndex(len(scenarios)))
        curves = standardized_curves(hazard, fitted, interventions, data)
        averages, gradient = _averages(curves, which, time)

        # The curves of all variables share the fit and the population, so any serve for the errors.
        # But those that move rows into a stratum within one cluster know of a further variance.
        if curves_for_errors is None or curves.fitted_population is not fitted:
            curves_for_errors = curves

        # Each scenario less the base. A cumulative incidence is one minus the survival.
        identity = np.eye(len(scenarios))
        step = -changes.step if which == "incidence" else changes.step
        differences = (identity[1:] - identity[0]) / step
        names += changes.names
        effects += list(differences @ averages)
        gradients.append(gradient.linear_combinations(differences))
    if not names or curves_for_errors is None:
        raise ValueError("This model has no covariate.")

    hazard.estimate.warn_if_no_standard_errors()
    if which == "median" and np.isnan(effects).any():
        warn(
            "Some rows have no median, as their survival never falls to one half, so the "
            "average effect on it is NaN. Use which='rmst' or which='survival'.",
            InferenceWarning,
        )
    cov = curves_for_errors.covariance(Gradient.stack(gradients))
    return MarginalEffects(
        names, np.array(effects), cov, _title(which, time), hazard.estimate.df_inference
    )


def _changes_of(design: Design, table: Table, name: str, dummy: bool) -> _Changes:
    values = table.column(name).values
    if is_factor(design, table, name) or (dummy and np.isin(values, (0, 1)).all()):
        if len(np.unique(values)) > MOST_LEVELS:
            raise ValueError(
                f"{name!r} enters the model in steps, and has no slope. Compute its classes as a "
                "column."
            )
        levels = levels_of(table, name)
        names = [f"{name}[{level}]" for level in list(levels)[1:]]
        return _Changes(names, list(levels.values()), step=1.0)

    x = table.numbers(name, "a covariate")
    step = 1e-5 * float(np.nanstd(x) or 1)
    # The step goes inwards at the ends of the range, beyond which a spline may not be defined.
    lowest = np.nanmin(x)
    highest = max(np.nanmax(x) - step, lowest)
    below = np.clip(x - step / 2, lowest, highest)
    return _Changes([name], [Table({name: below}), Table({name: below + step})], step)


def _averages(curves: AveragedCurves, which: str, time: float | None) -> tuple[Array, Gradient]:
    """The average prediction under each scenario, shape (n_scenarios,), and their gradients."""
    weight = np.ones(1)
    averages = []
    gradients = []
    for index in range(len(curves)):
        curve = np.array([index])
        if time is None:
            average, gradient = curves.medians_and_gradient(curve, weight)
        else:
            is_area = which == "rmst"
            average, gradient = curves.estimates_and_gradient(
                curve, weight, as_times(time), is_area
            )
        averages.append(average)
        gradients.append(gradient)
    return np.ravel(averages), Gradient.stack(gradients)


def _title(which: str, time: float | None) -> str:
    if which == "median":
        return "Average marginal effects on the median"
    if which == "rmst":
        return f"Average marginal effects on the restricted mean to time {format_value(time)}"
    return f"Average marginal effects on {which} at time {format_value(time)}"
