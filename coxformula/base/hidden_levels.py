"""Levels of a factor that lie within one cluster, so that a robust covariance hides their error.

At the maximum, the scores for such a level's parameter add up to zero within that cluster. R and
Stata report the resulting standard errors, and so do we, but with a warning.
"""

from __future__ import annotations

import numpy as np

from coxformula.base.specification import Specification
from coxformula.common.messages import format_values
from coxformula.common.types import Array
from coxformula.design.terms.fixed_effects import FixedEffects
from coxformula.inference.estimate import Estimate
from coxformula.numerics.arrays import row_products
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.sampling.choice import is_design_based

_ROWS_TO_GLANCE_AT = 1000


def cautions_on_hidden_levels(specification: Specification, estimate: Estimate) -> list[str]:
    """A message that names the terms with such a level, if there are any."""
    sample = specification.frame.sample
    if sample is None or not is_design_based(estimate.cov_type):
        return []
    has_units = bool(estimate.n_clusters) or sample.replicate_multipliers is not None
    is_singular = min(estimate.n_clusters, default=np.inf) <= len(estimate.params)
    if not has_units or is_singular:  # the latter has a warning of its own
        return []

    sampling = specification.sampling_design(estimate.cov_type)
    weights = sample.case_weights()
    terms = [
        term
        for term, codes in _levels_by_term(specification).items()
        if sampling.is_within_one_unit(codes, weights).any()
    ]
    if not terms:
        return []
    return [
        f"A level of {format_values(terms)} lies within one cluster or primary sampling unit, or "
        "nearly, so the design hides its variance. The standard errors of comparisons with that "
        "level, and of predictions at it, are wrong, and mostly far too small. Merge such levels, "
        "or cluster by a finer variable."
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
    """A code for each distinct row of some columns; None if they have too many to be a factor's."""
    most_levels = len(columns) + 1
    # Distinct rows have distinct sums under these arbitrary coefficients.
    coefficients = np.random.default_rng(0).uniform(1, 2, len(columns))
    first_rows = exog[:_ROWS_TO_GLANCE_AT, columns]
    if len(np.unique(row_products(first_rows, coefficients))) > most_levels:
        return None
    distinct, codes = unique_and_ranks(row_products(exog[:, columns], coefficients))
    return codes if len(distinct) <= most_levels else None
