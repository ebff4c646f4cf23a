"""A parametric fit on the scale that textbooks use: rates and shapes, and the cure fraction."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from coxformula.base.summary import IntervalEstimate, SummaryParts, interval_frame
from coxformula.common.messages import critical_value
from coxformula.common.types import Array, Data
from coxformula.design.newdata import NewRows, read_cure_rows
from coxformula.inference.parameters import IntervalScale, Role
from coxformula.numerics.arrays import quadratic_forms
from coxformula.parametric.hazard import ParametricHazard


class _NaturalEstimates(NamedTuple):
    """One natural parameter, for each of some rows."""

    name: str
    values: Array
    se: Array
    interval_scale: IntervalScale


def _natural_estimates(hazard: ParametricHazard, rows: NewRows) -> list[_NaturalEstimates]:
    """The standard errors are by the delta method. A parameter that is fixed has none."""
    distribution = hazard.specification.distribution
    curves = hazard.curves(rows)
    every_curve = np.arange(len(curves))
    variables = curves.variables(every_curve, True)
    eta_and_ancillary = variables[: 1 + len(distribution.ancillary)]

    # After refits, the curves of a Weibull or Makeham hazard have a covariance of their own. But a
    # shape is a function of one parameter, and its interval must agree with that parameter's.
    assert curves.variable_gradients is not None
    as_reported = replace(curves.variable_gradients, cov=hazard.estimate.cov)
    curves_for_shapes = replace(curves, cov=as_reported.cov_of_variables())

    estimates = []
    with np.errstate(all="ignore"):
        for name, jet, interval_scale in distribution.natural_params(*eta_and_ancillary):
            gradient = jet.gradient(len(variables))
            depends_on_eta = gradient[:, 0] != 0
            se = np.where(
                depends_on_eta,
                curves.standard_error(every_curve, gradient),
                curves_for_shapes.standard_error(every_curve, gradient),
            )
            se = np.where(se > 0, se, np.nan)
            estimates.append(_NaturalEstimates(name, jet.value, se, interval_scale))
    return estimates


def natural_params(hazard: ParametricHazard, rows: NewRows) -> pd.DataFrame:
    """A row for each of all rows. Each parameter has a column, and another ending in ``_se``."""
    columns = {}
    for estimates in _natural_estimates(hazard, rows):
        columns[estimates.name] = estimates.values
        columns[f"{estimates.name}_se"] = estimates.se
    return pd.DataFrame(columns, rows.index)


def distribution_parts(hazard: ParametricHazard, alpha: float) -> SummaryParts:
    """What the distribution adds to a summary: its name, and its parameters at the baseline."""
    specification = hazard.specification
    estimate = hazard.estimate
    z = critical_value(alpha, estimate.df_inference)
    rows = hazard.baseline_rows()
    natural = _natural_estimates(hazard, rows)

    table = {}
    for k, stratum in enumerate(rows.index):
        suffix = f"[{stratum}]" if len(rows.index) > 1 else ""
        for name, values, se, interval_scale in natural:
            lower, upper = interval_scale.interval(values[k], z * se[k])
            table[name + suffix] = IntervalEstimate(values[k], se[k], float(lower), float(upper))
    has_covariates = len(estimate.null_constraints) > 0
    heading = "At covariates zero" if has_covariates else "Distribution"

    parameters = specification.parameters
    at_bound = parameters.names_where(estimate.at_bound & parameters.has_role(Role.ANCILLARY))
    ancillary = estimate.params[specification.ancillary_indices()]
    return SummaryParts(
        facts=[("Distribution:", specification.distribution.title)],
        tables={heading: interval_frame(table)},
        notes=specification.distribution.notes_on_estimates(ancillary, at_bound),
    )


def cure_fraction(hazard: ParametricHazard, data: Data, alpha: float) -> pd.DataFrame:
    """The probability of never failing. Its interval is symmetric in the log odds."""
    estimate = hazard.estimate
    z = critical_value(alpha, estimate.df_inference)
    if hazard.design.cure_coding is None:
        raise ValueError("The model has no cure fraction. Build it with cure='~ 1'.")
    if data is None:
        rows = hazard.baseline_rows().take(slice(1))
    else:
        rows = read_cure_rows(hazard.design, data)

    gradient = np.zeros((len(rows.exog), len(estimate.params)))
    gradient[:, hazard.specification.parameters.indices(Role.CURE)] = rows.cure_exog
    log_odds = gradient @ estimate.params
    se = np.sqrt(quadratic_forms(gradient, estimate.cov))
    se[estimate.diverges(gradient)] = np.nan

    columns = {
        "estimate": expit(log_odds),
        "se": expit(log_odds) * expit(-log_odds) * se,
        "lower": expit(log_odds - z * se),
        "upper": expit(log_odds + z * se),
    }
    return pd.DataFrame(
        {name: rows.expand_to_all_rows(values) for name, values in columns.items()}, rows.index
    )
