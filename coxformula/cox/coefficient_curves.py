"""The effect of a variable over time, under tvc(): beta(t) = b + sum over its terms of c g(t).

An *effect* is the curve beta(t) of one column, such as ``age`` or ``arm[T.b]``. The work lies in
finding which coefficients add up to it, since tvc() may spell the variable in another way.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxformula.common.messages import critical_value, format_values, suggest_names, warn
from coxformula.common.types import Array, Times
from coxformula.design.design import Design
from coxformula.design.spelling import model_spelling
from coxformula.exceptions import InferenceWarning
from coxformula.frames.times import as_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from coxformula.cox.hazard import CoxHazard

# For each effect by name, the weight of every coefficient in it, shape (n_params,).
EffectWeights = dict[str, Array]


def coefficient_curve(
    hazard: CoxHazard,
    term: str,
    times: Times | None,
    alpha: float,
) -> pd.DataFrame:
    """Each effect of a variable at each time, with its standard error and confidence interval."""
    design = hazard.design
    estimate = hazard.estimate
    z = critical_value(alpha, estimate.df_inference)
    weights = hazard.effect_weights or effect_weights(design, exog=None)
    effects = _effects_named(term, design, weights)
    _warn_of_separate_effects(design, weights, effects)

    if times is None:
        grid = np.unique(hazard.baseline.table.grid.stratum_times)
    else:
        grid = as_times(times)
    # g(t) for each coefficient, shape (n_times, n_params); it is 1 outside tvc().
    factors = design.time_factors(grid) if design.coding.tvc_covariates else np.ones((len(grid), 1))

    estimate.warn_if_no_standard_errors()
    frames = []
    for effect in effects:
        gradient = factors * weights[effect]
        value = gradient @ estimate.params
        se = estimate.standard_errors_of(gradient)
        columns = {
            "coefficient": effect,
            "time": grid,
            "estimate": value,
            "se": se,
            "lower": value - z * se,
            "upper": value + z * se,
        }
        frames.append(pd.DataFrame(columns))
    table = pd.concat(frames, ignore_index=True)
    return table if len(effects) > 1 else table.drop(columns="coefficient")


def plot_coefficient(hazard: CoxHazard, term: str, ax: Axes | None, alpha: float) -> Axes:
    """Draw the effects of a variable from the first event to the last."""
    from coxformula.graphics.bands import draw_bands

    event_times = hazard.baseline.table.grid.stratum_times
    grid = np.linspace(event_times.min(), event_times.max(), 800)
    table = coefficient_curve(hazard, term, grid, alpha).set_index("time")
    bands = {term: table}
    if "coefficient" in table:
        bands = {str(name): band for name, band in table.groupby("coefficient", sort=False)}
    return draw_bands(ax, bands, "Time", f"Coefficient of {term}")


def _effects_named(term: str, design: Design, weights: EffectWeights) -> list[str]:
    """The effects of a variable; or the one effect that has this name."""
    # "arm[T.b]" belongs to the variable "arm".
    variables = {effect: re.sub(r"\[(T\.|S\.)?[^:]*\]", "", effect) for effect in weights}
    name = model_spelling(term, [*variables, *variables.values()])
    effects = [effect for effect in weights if name in (effect, variables[effect])]
    if effects:
        return effects

    if term in design.coding.tvc_covariates:
        column = design.coding.tvc_covariates.index(term)
        hosts = [effect for effect in weights if weights[effect][column]]
        raise ValueError(
            f"{term!r} is a linear function of {format_values(hosts)}, and its tvc() term adds to "
            "that effect. Ask for its curve."
        )
    raise ValueError(f"There is no variable {term!r}. {suggest_names(term, weights)}")


def effect_weights(design: Design, exog: Array | None) -> EffectWeights:
    """Which coefficients add up to each effect. ``exog`` is None if the fitted rows are gone.

    Each constant column has an effect. A column under tvc() adds to those of which it is a linear
    function, however they are spelt. If there are none, it has an effect of its own.
    """
    coding = design.coding
    names = coding.tvc_covariates or coding.names
    varies = np.zeros(len(names), dtype=bool)
    varies[np.flatnonzero(coding.time_function_index)] = True  # 0 marks a column outside tvc()
    constant_columns = np.flatnonzero(~varies)

    weights = {names[k]: np.zeros(len(names)) for k in constant_columns}
    for k in constant_columns:
        weights[names[k]][k] = 1
    for j in np.flatnonzero(varies).tolist():
        for name, slope in _effects_of_column(design, exog, j, constant_columns).items():
            weights.setdefault(name, np.zeros(len(names)))[j] = slope
    return weights


def _effects_of_column(
    design: Design,
    exog: Array | None,
    column: int,
    constant_columns: Array,
) -> dict[str, float]:
    """The effects to which a column under tvc() adds, with its weight in each."""
    names = design.coding.tvc_covariates
    name = names[column]
    variables = variables_of_columns(design)
    partners = [k for k in constant_columns if variables[k] & variables[column]]
    if any(names[k] == name for k in partners):
        return {name: 1.0}

    if exog is None:
        if partners:
            raise ValueError(
                f"{name!r} is spelt in another way outside tvc(), and these results were saved "
                "without the rows that would match the two. Fit the model again."
            )
        return {name: 1.0}

    # All constant columns, since the data may hold one variable under two names.
    slopes = _exact_slopes(exog[:, column], exog[:, constant_columns])
    if slopes is None:
        return {name: 1.0}
    return {names[k]: slope for k, slope in zip(constant_columns, slopes) if slope}


def _exact_slopes(column: Array, others: Array) -> Array | None:
    """The slopes, if the column is a constant plus a combination of the others; else None."""
    column = column - column.mean()
    others = others - others.mean(axis=0)
    norms = np.maximum(np.linalg.norm(others, axis=0), 1e-300)
    unit_columns = others / norms
    slopes = np.linalg.lstsq(unit_columns, column, rcond=None)[0]

    size = np.linalg.norm(column)
    if np.linalg.norm(column - unit_columns @ slopes) > 1e-8 * size:
        return None
    is_rounding = np.abs(slopes) <= 1e-10 * size
    return np.asarray(np.where(is_rounding, 0, slopes) / norms)


def variables_of_columns(design: Design) -> list[frozenset[str]]:
    """For each column of the design, the columns of the data that it is made of."""
    factors = design.formula.factors
    by_term = {}
    for subterm in design.coding.subterms:
        variables: set[str] = set()
        for label in subterm.factors:
            variables.update(factors[label].columns if label in factors else [label])
        by_term[subterm.term] = frozenset(variables)
    return [by_term.get(term, frozenset([term])) for term in design.coding.column_terms]


def _warn_of_separate_effects(design: Design, weights: EffectWeights, shown: list[str]) -> None:
    """One variable in two forms, only one of which has a constant part, has no one curve."""
    names = design.coding.tvc_covariates
    if not names:
        return
    variables = dict(zip(names, variables_of_columns(design)))
    functions = design.coding.time_function_index
    with_constant_part = {name for name, function in zip(names, functions) if function == 0}

    def is_other_form(other: str, effect: str) -> bool:
        only_one_is_constant = (other in with_constant_part) != (effect in with_constant_part)
        return variables[other] == variables[effect] and only_one_is_constant

    not_shown = [other for other in weights if other not in shown]
    left_out = [other for other in not_shown if any(is_other_form(other, e) for e in shown)]
    if left_out:
        warn(
            f"This curve leaves out {format_values(left_out)}, which is another function of the "
            "same variable, and does not add to it. For their joint effect, compare the curves of "
            "conditional_survival.",
            InferenceWarning,
        )
