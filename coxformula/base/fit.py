"""The steps of a fit, which all families share. ``fit_model`` lists them in order.

The maximum and its covariance are computed on arrays, in ``inference.fitting``.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxformula.base.clusters import check_clusters_hold_frailties, with_clusters
from coxformula.base.fit_warnings import fit_warnings
from coxformula.base.hidden_levels import cautions_on_hidden_levels
from coxformula.base.refits import needs_refits, with_covariance_from_refits
from coxformula.base.specification import Specification
from coxformula.common.messages import format_values, warn
from coxformula.common.types import Array
from coxformula.design.terms.fixed_effects import FixedEffects
from coxformula.exceptions import RedundantColumnWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.fitting import Solver, fit_likelihood
from coxformula.numerics.linalg import alias_coefficients
from coxformula.sampling.choice import CovarianceChoice, is_design_based
from coxformula.sampling.clusters import require_two_clusters

_Specification = TypeVar("_Specification", bound=Specification)


def fit_model(
    specification: _Specification,
    start_params: ArrayLike | None,
    solver: Solver,
    covariance: CovarianceChoice,
) -> tuple[_Specification, Estimate]:
    """The specification as fitted, with its clusters and no redundant column; and its estimate."""
    specification.check_weights()
    covariance = specification.covariance_in_use(covariance)
    clustered = with_clusters(specification, covariance)

    # This comes first, so that the search for redundant columns can share its reading of the data.
    subsample_fit = None
    if start_params is None and solver.may_start_on_subsample:
        subsample_fit = clustered.likelihood.fit_to_subsample()

    reduced = _without_redundant_columns(clustered)
    if reduced is not clustered:
        subsample_fit = None

    if covariance.cov_type == "cluster":
        check_clusters_hold_frailties(reduced)
    reduced.check_covariance(covariance.cov_type)

    start = _starting_values(start_params, specification, reduced)
    if needs_refits(reduced, covariance.cov_type):
        estimate = fit_likelihood(
            reduced.likelihood, start, solver, covariance, None, subsample_fit
        )
        estimate = with_covariance_from_refits(reduced, estimate, covariance, solver)
    else:
        sampling = None
        if is_design_based(covariance.cov_type):
            sampling = reduced.sampling_design(covariance.cov_type, covariance.use_correction)
        estimate = fit_likelihood(
            reduced.likelihood, start, solver, covariance, sampling, subsample_fit
        )
        _check_number_of_clusters(reduced, estimate)

    estimate = replace(
        estimate,
        weight_type=reduced.weight_type(covariance.cov_type),
        infinite_effects=_infinite_effects(reduced, estimate),
    )
    seeks_maximum = solver.maxiter > 0  # maxiter=0 asks only for an evaluation
    if seeks_maximum:
        estimate = _with_failure(reduced, estimate)
    estimate = _with_cautions(reduced, estimate, has_default_start=start_params is None)

    if seeks_maximum:
        for message, category in fit_warnings(estimate, reduced.parameters, reduced.design):
            warn(message, category)
    return reduced, estimate


def _check_number_of_clusters(specification: Specification, estimate: Estimate) -> None:
    """The clusters of a Dask frame are counted only along with their scores."""
    formula = specification.design.formula
    labels = [term.label for term in (formula.clusters or formula.frailties())]
    for n_clusters, label in zip(estimate.n_clusters, labels):
        require_two_clusters(n_clusters, label)


def _without_redundant_columns(specification: _Specification) -> _Specification:
    reduced = specification.without_idle_terms()

    likelihood = reduced.likelihood
    is_redundant = likelihood.redundant()
    if is_redundant.any():
        scale = likelihood.column_scale()[: len(is_redundant)]
        combinations = alias_coefficients(likelihood.column_products(), is_redundant, scale)
        reduced = reduced.with_frame(
            reduced.frame.without_aliased_columns(is_redundant, combinations, scale)
        )

    reduced = reduced.without_unidentified()
    if reduced.design.omitted_names:
        warn(
            f"Omitted as redundant: {format_values(reduced.design.omitted_names, 20)}. Such a "
            "column is constant (within strata, risk sets or absorbed levels, in a Cox model) or "
            "a combination of the columns before it.",
            RedundantColumnWarning,
        )
    return reduced


def _starting_values(
    start_params: ArrayLike | None,
    whole: Specification,
    reduced: Specification,
) -> Array:
    """In working parameters. The user's values may include the columns that were omitted."""
    if start_params is None:
        return reduced.likelihood.start()

    if np.size(start_params) == len(whole.names):
        by_name = pd.Series(whole.checked_params(start_params, "start_params"), whole.names)
        start_params = by_name[reduced.names]
    start = reduced.working_params(start_params, "start_params")
    if np.any(start < reduced.likelihood.space.lower):
        raise ValueError("start_params puts a parameter below its bound of zero.")
    return start


def _infinite_effects(specification: Specification, estimate: Estimate) -> dict[str, Array]:
    """The signs of the absorbed effects that diverge, by the label of each term that has some."""
    formula = specification.design.formula
    if not formula.absorbed_terms():
        return {}
    signs_by_term = specification.likelihood.infinite_effects(estimate.params)
    return {
        term.label: signs
        for term, signs in zip(formula.group_terms, signs_by_term)
        if isinstance(term, FixedEffects) and signs.any()
    }


def _with_failure(specification: Specification, estimate: Estimate) -> Estimate:
    failure = specification.failure(estimate)
    if failure is None:
        return estimate
    return replace(
        estimate,
        retvals=estimate.retvals | {"converged": False},
        settings=estimate.settings | {"failure": failure},
    )


def _with_cautions(
    specification: Specification,
    estimate: Estimate,
    has_default_start: bool,
) -> Estimate:
    cautions = specification.cautions(estimate, has_default_start)
    cautions += cautions_on_hidden_levels(specification, estimate)
    if not cautions:
        return estimate
    earlier = estimate.settings.get("cautions", [])
    return replace(estimate, settings=estimate.settings | {"cautions": [*earlier, *cautions]})
