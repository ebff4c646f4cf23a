"""Levels of a factor that lie within one cluster, so that a robust covariance hides their error.

At the maximum, the scores for such a level's parameter add up to zero within that cluster. R and
Stata report the resulting standard errors, and so do we, but with a warning.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, eigh

from coxformula.base.specification import Specification
from coxformula.common.messages import format_values
from coxformula.common.types import Array
from coxformula.design.terms.fixed_effects import FixedEffects
from coxformula.inference.estimate import Estimate, can_test
from coxformula.numerics.arrays import row_products
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.sampling.survey import ReplicateScheme

_ROWS_TO_GLANCE_AT = 1000
_NO_VARIANCE = 1e-9  # a variance ratio below this is only rounding
_ORDINARY_RATIO = 0.5  # if all variance ratios pass this, no level is taken to be hidden


class _VarianceRatios(NamedTuple):
    """The robust over the model-based variance, for uncorrelated combinations of the parameters.

    Attributes
    ----------
    values : ndarray, shape (n_free,)
        As proportions of the largest. Parameters at a bound are left out.
    combinations : ndarray, shape (n_free, n_free)
        A column for each.
    """

    values: Array
    combinations: Array


def cautions_on_hidden_levels(specification: Specification, estimate: Estimate) -> list[str]:
    """A message that names the terms with such a level, or else the parameters; or none."""
    has_replicate_weights = isinstance(specification.design.survey, ReplicateScheme)
    if not (estimate.n_clusters or has_replicate_weights):
        return []
    n_params = len(estimate.params)
    has_enough_clusters = min(estimate.n_clusters, default=np.inf) > n_params
    if not (has_enough_clusters and can_test(n_params, estimate.df_inference)):
        return []  # so few clusters have a warning of their own

    ratios = _variance_ratios(estimate)
    if ratios is not None and len(ratios.values) > 1 and ratios.values.min() > _ORDINARY_RATIO:
        return []  # this spares most large fits a pass over the rows for each factor

    terms = _terms_with_hidden_levels(specification, estimate)
    if terms:
        return [
            f"A level of {format_values(terms)} lies within one cluster or primary sampling unit, "
            "or nearly, so the design hides its variance. The standard errors of comparisons with "
            "that level, and of predictions at it, are wrong, and mostly far too small. Merge such "
            "levels, or cluster by a finer variable."
        ]
    if ratios is None:
        return []
    names = specification.parameters.names_where(_lacks_variance(estimate, ratios))
    if names:
        return [
            f"The design shows no variance in some combination of {format_values(names)}, as when "
            "it rests on one cluster or primary sampling unit. Those standard errors are too "
            "small. Simplify the model, or cluster by a finer variable."
        ]
    return []


def _variance_ratios(estimate: Estimate) -> _VarianceRatios | None:
    """None if the fit has no regular covariance to compare with the model's."""
    is_free = ~estimate.at_bound
    has_few_refits = estimate.refits is not None and len(estimate.refits.changes) <= len(is_free)
    is_regular = estimate.converged and np.isfinite(estimate.cov).all() and estimate.cov.any()
    if has_few_refits or not is_regular:
        return None

    free = np.ix_(is_free, is_free)
    try:
        ratios, combinations = eigh(estimate.cov[free], estimate.naive_cov[free])
    except LinAlgError:
        return None
    return _VarianceRatios(np.abs(ratios) / np.abs(ratios).max(), combinations)


def _lacks_variance(estimate: Estimate, ratios: _VarianceRatios) -> Array:
    """Whether each parameter is part of a direction in which the score has no variance at all.

    That also finds a slope within a stratum that is one cluster.
    """
    # With V = I^-1 M I^-1, a combination v without variance has M I^-1 v = 0.
    combinations = ratios.combinations[:, ratios.values < _NO_VARIANCE]
    directions = estimate.naive_cov[:, ~estimate.at_bound] @ combinations
    moves = np.abs(estimate.to_reported @ directions) * estimate.param_scale[:, None]
    return np.asarray(np.any(moves > 0.01 * moves.max(axis=0), axis=1))


def _terms_with_hidden_levels(specification: Specification, estimate: Estimate) -> list[str]:
    if specification.frame.sample is None:
        return []
    levels_by_term = _levels_by_term(specification)
    if not levels_by_term:
        return []
    sampling = specification.sampling_design(estimate.cov_type)
    weights = specification.sample.weights_at_risk()
    return [
        term
        for term, codes in levels_by_term.items()
        if sampling.is_within_one_unit(codes, weights).any()
    ]


def _levels_by_term(specification: Specification) -> dict[str, Array]:
    """Each row's level, for the terms that have a parameter for each level."""
    sample = specification.sample
    formula = specification.design.formula
    column_terms = np.array(specification.design.coding.column_terms, dtype=object)

    levels = {}
    for term in dict.fromkeys(column_terms):
        codes = _levels_of_columns(sample.exog, np.flatnonzero(column_terms == term))
        if codes is not None:
            levels[term] = codes

    if specification.has_parametric_baseline:
        if sample.strata is not None:
            levels[formula.roles["strata"].label] = sample.strata
        for group_term, codes in zip(formula.group_terms, sample.groups):
            if isinstance(group_term, FixedEffects):
                levels[group_term.label] = codes
    return levels


def _levels_of_columns(exog: Array, columns: Array) -> Array | None:
    """A code for each distinct row of some columns; None unless they code a factor.

    A factor has one more level than columns. More distinct rows belong to a slope.
    """
    most_levels = len(columns) + 1
    # Distinct rows have distinct sums under these arbitrary coefficients.
    coefficients = np.random.default_rng(0).uniform(1, 2, len(columns))
    first_rows = exog[:_ROWS_TO_GLANCE_AT, columns]
    if len(np.unique(row_products(first_rows, coefficients))) > most_levels:
        return None
    distinct, codes = unique_and_ranks(row_products(exog[:, columns], coefficients))
    return codes if 1 < len(distinct) <= most_levels else None
