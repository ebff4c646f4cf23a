"""What a reader of the estimates must know. The fit warns of it, and the summary repeats it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from coxformula.common.messages import count, format_value, format_values
from coxformula.common.types import Array
from coxformula.design.coding import Coding
from coxformula.design.design import Design
from coxformula.exceptions import InferenceWarning, SeparationWarning
from coxformula.inference.estimate import Estimate, can_test
from coxformula.inference.parameters import ParameterTable, Role
from coxformula.sampling.choice import is_design_based
from coxformula.sampling.clusters import few_clusters_warning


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
    design: Design,
) -> list[FitWarning]:
    """The family's cautions; then any trouble with the maximum, the weights and the clusters."""
    cautions = estimate.settings.get("cautions", [])
    warnings = [FitWarning(message, InferenceWarning) for message in cautions]

    of_maximum = _warning_of_maximum(estimate, parameters, design.coding)
    if of_maximum is not None:
        warnings.append(of_maximum)

    for message in (
        _message_on_weights(estimate, design),
        _message_on_clusters(estimate, parameters),
    ):
        if message:
            warnings.append(FitWarning(message, InferenceWarning))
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


def _message_on_weights(estimate: Estimate, design: Design) -> str:
    """What in the fit depends on the scale of its sampling weights; empty if nothing does."""
    if not design.has_sampling_weights or estimate.is_penalized:
        return ""
    label = design.formula.roles["weights"].label
    shared = [term for term in design.formula.frailties() if term.is_shared]
    if shared:
        return (
            f"The weights {label!r} are sampling weights, and {shared[0].label} counts them as "
            "repeated rows. So its variance, and the coefficients with it, depend on their "
            "arbitrary scale. Write cluster() in place of the frailty."
        )
    # Fractions of no declared type may be meant as counts, by one who asks for such a covariance.
    is_declared = design.formula.weight_type is not None
    if is_declared and not is_design_based(estimate.cov_type):
        return describe_weights_as_counts(design, estimate)
    return ""


def describe_weights_as_counts(design: Design, estimate: Estimate) -> str:
    """For a model-based covariance under sampling weights."""
    return (
        f"cov_type={estimate.cov_type!r} counts the weights "
        f"{design.formula.roles['weights'].label!r} as repeated rows, so the standard errors and "
        "tests depend on their scale. For sampling weights, leave out cov_type."
    )


def _message_on_clusters(estimate: Estimate, parameters: ParameterTable) -> str:
    """Why the clustered covariance is in doubt; empty if it is not."""
    negative = parameters.names_where(estimate.cov.diagonal() < 0)
    if negative:
        return (
            f"The two-way clustered variance of {format_values(negative)} is negative, as can "
            "happen with few clusters. Cluster by one variable."
        )
    if not can_test(len(parameters), estimate.df_inference):
        return (
            f"With {estimate.df_inference:g} degrees of freedom for "
            f"{count(len(parameters), 'parameter')}, the covariance is singular, and tests of many "
            "parameters at once are undefined."
        )
    allows_for_few = np.isfinite(estimate.df_inference)
    if allows_for_few or not estimate.n_clusters:
        return ""

    n_clusters = min(estimate.n_clusters)
    if n_clusters <= len(parameters):
        return (
            f"With {n_clusters} clusters for {count(len(parameters), 'parameter')}, the "
            "clustered covariance is unreliable, and joint tests may be undefined."
        )
    remedy = "Use fit(cov_type='jackknife'), or score_test(method='wild')."
    if len(estimate.n_clusters) == 2:
        remedy = "Cluster by the coarser variable alone, with fit(cov_type='jackknife')."
    return few_clusters_warning(n_clusters, remedy)
