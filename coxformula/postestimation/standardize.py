"""Standardisation (the g-formula): a model's curves, averaged over one population.

Under the scenario a, with the population's weights w, which sum to 1,

    S(t; a) = sum over rows of w S(t | x, with the scenario's variables set to a).

This module chooses the population and the scenarios. ``averaged_curves`` does the averaging.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.messages import as_list, count, warn
from coxformula.common.types import Array, Data
from coxformula.curves.errors import ErrorSource
from coxformula.design.newdata import NewRows
from coxformula.exceptions import DataError, DataWarning, InferenceWarning
from coxformula.frames.table import Table
from coxformula.postestimation.averaged_curves import AveragedCurves, FittedPopulation, Population
from coxformula.postestimation.hazard import FittedHazard, SingleEventHazard
from coxformula.postestimation.scenarios import (
    Scenario,
    check_in_model,
    levels_of,
    population_table,
    rows_under,
)
from coxformula.sampling.choice import is_design_based
from coxformula.sampling.clusters import ClusterSample

By = str | Mapping[str, Any] | None


class Interventions(NamedTuple):
    """Some scenarios, with a label for each."""

    scenarios: Sequence[Scenario]
    labels: pd.Index


class Standardization(NamedTuple):
    """One population, with its rows under each scenario, and the notes that describe it."""

    rows_by_scenario: list[NewRows]
    population: Population
    notes: list[str]
    error_source: ErrorSource | None  # None where the curves' own errors must stand in


def interventions_of(hazard: FittedHazard, by: By, data: Data) -> Interventions:
    """The scenarios that the argument ``by`` asks for: one for each value of one variable."""
    if by is None:
        return Interventions([{}], pd.Index(["all"]))

    if isinstance(by, str):
        name = by
        check_in_model(hazard.design.formula, name)
        # The levels are those of the fit, where its columns are at hand.
        source = data if hazard.frame.table is None else None
        values = levels_of(population_table(hazard, source), name)
    elif isinstance(by, Mapping) and len(by) == 1:
        (name,) = by
        check_in_model(hazard.design.formula, name)
        values = {value: Table({name: [value]}) for value in as_list(by[name]) or ()}
    else:
        raise ValueError(
            f"by must be one column, or one with its values, as in {{'age': [40, 60]}}; got {by!r}."
        )
    scenarios = [{name: value} for value in values.values()]
    return Interventions(scenarios, pd.Index(list(values), name=name))


def standardize(
    hazard: FittedHazard,
    fitted_population: FittedPopulation | None,
    scenarios: Sequence[Scenario],
    data: Data,
) -> Standardization:
    """The population of ``data``, or if that is None the fitted one, under each scenario."""
    table = population_table(hazard, data)
    rows = [rows_under(hazard, table, scenario) for scenario in scenarios]

    is_complete = np.all([_has_prediction(part) for part in rows], axis=0)
    if not is_complete.any() or (data is None and not is_complete.all()):
        raise DataError(
            "The model has no prediction for some rows at these values, so there is no "
            "average. Fit a simpler model."
        )

    units = "rows"
    if data is None and fitted_population is not None:
        population = fitted_population.population
        subjects = hazard.frame.subjects
        subjects.ask_for_id("the average counts a subject once for each of its rows")
        if subjects.codes is not None:
            units = "subjects, at their first rows"
    else:
        _warn_if_weights_are_ignored(hazard, table)
        if fitted_population is None and not is_design_based(hazard.estimate.cov_type):
            warn(
                "Without the fitted rows in memory, the fit's part of these standard errors is "
                "model-based. With them it is robust, and can differ somewhat.",
                InferenceWarning,
            )
        independent_rows = ClusterSample(len(is_complete))
        population = Population(is_complete / is_complete.sum(), independent_rows)

    notes = [f"Averaged over {np.count_nonzero(population.weights):,} {units}."]
    n_dropped = int(np.sum(~is_complete))
    if n_dropped:
        notes.append(f"Dropped {count(n_dropped, 'row')} for missing values.")

    # A stratum that lies within one cluster has an error that the design hides. It does show in
    # the differences between the clusters, as long as each fitted row stays in its own stratum.
    error_source: ErrorSource | None = fitted_population
    if data is not None or _moves_rows_between_groups(hazard, scenarios):
        error_source = hazard.errors_for(fitted_population, rows)
    return Standardization(rows, population, notes, error_source)


def _moves_rows_between_groups(hazard: FittedHazard, scenarios: Sequence[Scenario]) -> bool:
    """Whether a scenario sets a column of the strata, or of an absorbed term."""
    formula = hazard.design.formula
    expressions = [term.expression for term in formula.absorbed_terms()]
    expressions += formula.role_expressions("strata")
    columns = {name for expression in expressions for name in expression.columns}
    return any(name in columns for scenario in scenarios for name in scenario)


def _warn_if_weights_are_ignored(hazard: FittedHazard, table: Table) -> None:
    weights = hazard.design.formula.roles.get("weights")
    if weights is not None and all(name in table for name in weights.columns):
        warn(
            f"The average over data= counts each row once, and ignores the weights "
            f"{weights.label!r}. For the weighted population, leave out data=; or drop that column "
            "to confirm the plain average.",
            DataWarning,
        )


def _has_prediction(rows: NewRows) -> Array:
    return rows.expand_to_all_rows(np.ones(len(rows.exog), dtype=bool), fill_value=False)


def standardized_curves(
    hazard: SingleEventHazard,
    fitted_population: FittedPopulation | None,
    interventions: Interventions,
    data: Data,
) -> AveragedCurves:
    """The average survival curve under each scenario."""
    hazard.check_intervention({name for scenario in interventions.scenarios for name in scenario})
    standardization = standardize(hazard, fitted_population, interventions.scenarios, data)
    return AveragedCurves(
        labels=interventions.labels,
        row_curves=[hazard.curves(rows) for rows in standardization.rows_by_scenario],
        population=standardization.population,
        fitted_population=standardization.error_source,
        is_fitted_population=data is None,
        notes=standardization.notes,
    )
