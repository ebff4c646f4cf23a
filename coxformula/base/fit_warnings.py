"""What a reader of the estimates must know. The fit warns of it, and the summary repeats it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from coxformula.common.messages import count, format_value, format_values
from coxformula.common.types import Array
from coxformula.design.coding import Coding
from coxformula.exceptions import InferenceWarning, SeparationWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.parameters import ParameterTable, Role
from coxformula.inference.sandwich import few_clusters_warning


class Failure(NamedTuple):
    """Why a fit that Newton's method took for converged is no proper maximum."""

    message: str
    is_separation: bool = False


class FitWarning(NamedTuple):
    message: str
    category: type[Warning]


def fit_warnings(
    estimate: Estimate,
    parameters: ParameterTable,
    coding: Coding,
) -> list[FitWarning]:
    """The family's cautions; then any trouble with the maximum, and with the clusters."""
    cautions = estimate.settings.get("cautions", [])
    warnings = [FitWarning(message, InferenceWarning) for message in cautions]

    of_maximum = _warning_of_maximum(estimate, parameters, coding)
    if of_maximum is not None:
        warnings.append(of_maximum)

    of_clusters = _message_on_clusters(estimate, parameters)
    if of_clusters:
        warnings.append(FitWarning(of_clusters, InferenceWarning))
    return warnings


def _warning_of_maximum(
    estimate: Estimate,
    parameters: ParameterTable,
    coding: Coding,
) -> FitWarning | None:
    diverges = estimate.divergence != 0
    on_boundary = parameters.names_where(diverges & parameters.has_role(Role.CURE, Role.MASS_POINT))
    if on_boundary:
        return FitWarning(
            f"The fit is on a boundary: {format_values(on_boundary)} runs to infinity, as when no "
            "one is cured, or one type never fails. It has no standard error. Fit the simpler "
            "model that this implies.",
            SeparationWarning,
        )

    if diverges.any():
        cause = _cause_of_separation(estimate.divergence, parameters.names, coding)
        return FitWarning(
            f"The data separate: {cause}. An infinite coefficient has no standard error or Wald "
            "test. Use lr_test or conf_int(method='profile'), merge the level with another, or in "
            "a Cox model fit(firth=True).",
            SeparationWarning,
        )

    if "failure" in estimate.settings:
        failure = Failure(*estimate.settings["failure"])  # it is saved as a plain tuple
        category = SeparationWarning if failure.is_separation else ConvergenceWarning
        return FitWarning(failure.message, category)

    if not estimate.converged:
        iterations = count(estimate.retvals["iterations"], "iteration")
        return FitWarning(
            f"The fit did not converge in {iterations}, so these are not the maximum-likelihood "
            "estimates. Raise maxiter, try other start_params, or simplify the model.",
            ConvergenceWarning,
        )
    return None


def _cause_of_separation(signs: Array, names: list[str], coding: Coding) -> str:
    """A clause that names the coefficients that diverge, or the reference level to blame."""
    # In a multi-state model the parameters are not the columns of the design.
    begins_with_columns = names[: len(coding.names)] == coding.names
    if begins_with_columns:
        terms = np.array(coding.column_terms, dtype=object)
        for term, levels in coding.levels.items():
            term_signs = signs[: len(terms)][terms == term]
            is_whole_factor = len(term_signs) == len(levels) - 1 and len(term_signs) > 1
            diverge_together = abs(term_signs.sum()) == len(term_signs)
            if is_whole_factor and diverge_together:
                reference = coding.reference_level(term)
                if reference is not None:
                    return (
                        f"every coefficient of {term!r} runs to infinity, as when its reference "
                        f"level {format_value(reference)} has no event"
                    )

    directions = {1: "+inf", -1: "-inf"}
    runs = [f"{name!r} to {directions[sign]}" for name, sign in zip(names, signs) if sign]
    listed = ", ".join(runs[:3])
    if len(runs) > 3:
        listed += f" and {len(runs) - 3:,} more"
    return (
        f"a coefficient runs to infinity ({listed}), as when a level has no event, or a covariate "
        "orders the times"
    )


def _message_on_clusters(estimate: Estimate, parameters: ParameterTable) -> str:
    """Why the clustered covariance is in doubt; empty if it is not."""
    negative = parameters.names_where(estimate.cov.diagonal() < 0)
    if negative:
        return (
            f"The two-way clustered variance of {format_values(negative)} is negative, as can "
            "happen with few clusters. Cluster by one variable."
        )
    if not estimate.n_clusters:
        return ""

    n_clusters = min(estimate.n_clusters)
    if n_clusters <= len(parameters):
        return (
            f"With {n_clusters} clusters for {count(len(parameters), 'parameter')}, the "
            "clustered covariance is unreliable, and joint tests may be undefined."
        )
    return few_clusters_warning(n_clusters)
