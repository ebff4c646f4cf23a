"""The baseline hazard of a Cox model with group effects, and what those add to a curve's variance.

The variance of a cumulative hazard has a term g' V g, for its gradient g in the parameters and
their covariance V ("Curves" in docs/methods.md). The baseline's table holds V, and the risk sets'
means of the columns that go with those parameters. With group effects there are two cases:

                    columns                 V
    few levels      X, Z, 0                 the joint covariance of beta and u; and 1
    many levels     X + Z du/dbeta, 0       the covariance of beta; and 1

The first is exact. The second treats each effect's error at a known beta as independent of all
else, with the variance 1 / (Z' E + P''(u)), which is about the inverse of the diagonal of H.

The last column is zero in the data, and its coefficient has the variance 1. A prediction puts a
standard deviation there, to add a variance that no other column carries: see ``GroupEffects``.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.baseline import Baseline
from coxformula.cox.grouped import GroupedLikelihood
from coxformula.cox.influence import CoxBaselineInfluence
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.curves.influence import FitInfluence
from coxformula.inference.estimate import Estimate
from coxformula.inference.group_design import GroupDesign
from coxformula.postestimation.group_effects import GroupEffects
from coxformula.sampling.design import SamplingDesign

# The exact case needs Z as a dense matrix. These bound its columns and its cells.
_MOST_EXACT_LEVELS = 500
_MOST_EXACT_CELLS = 20_000_000


class _JointCovariance(NamedTuple):
    """Two covariances of (beta, u), each a square of side n_params + n_levels.

    Attributes
    ----------
    of_fit : ndarray
        Of the fit's ``cov_type``.
    model_based : ndarray
        The inverse of the penalised information.
    """

    of_fit: Array
    model_based: Array


def grouped_baseline(
    likelihood: GroupedLikelihood,
    estimate: Estimate,
    labels: list[str],
    sandwich_design: SamplingDesign | None,
    *,
    typical_weight: float,
) -> Baseline:
    """The baseline hazard at the estimate, with the group effects of the terms so labelled.

    ``sandwich_design`` is the fit's sampling design, if the effects can follow it. Otherwise they
    have the model's covariance, times the ``typical_weight``.
    """
    groups = likelihood.groups
    beta = estimate.params
    is_exact = _has_few_levels(likelihood)

    solution = likelihood.solve(beta)
    minus_du_dbeta = likelihood.minus_du_dbeta(beta)
    penalty_curvature = likelihood.solver.penalty.at(solution.effects).curvature
    effects = _reported_effects(likelihood, solution.effects)

    extended = _extended_likelihood(likelihood, beta)
    cov = np.eye(len(extended.space))
    if is_exact:
        joint_cov = _joint_covariance(
            extended, likelihood, estimate, penalty_curvature, sandwich_design, typical_weight
        )
        cov[:-1, :-1] = joint_cov.of_fit
        effect_variances = joint_cov.model_based.diagonal()[len(beta) :]
    else:
        cov[:-1, :-1] = estimate.cov
        expected_events = groups.level_sums(solution.at_predictor.weighted_expected_events)
        effect_variances = 1 / (expected_events + penalty_curvature)
    baseline = Baseline.of(extended, np.zeros(len(cov)), cov)

    # A new group's effect is zero whatever beta is, and has the variance of its frailty term.
    n_terms = len(labels)
    frailty_variances = np.nan_to_num(likelihood.variances, posinf=0)
    derivatives_by_term = None
    if not is_exact:
        zero_rows = np.zeros((n_terms, len(beta)))
        derivatives_by_term = _by_term(groups, labels, minus_du_dbeta, of_new_group=zero_rows)
    group_effects = GroupEffects(
        estimates=_by_term(groups, labels, effects, of_new_group=np.zeros(n_terms)),
        error_variances=_by_term(groups, labels, effect_variances, of_new_group=frailty_variances),
        minus_du_dbeta=derivatives_by_term,
        group_sizes={label: _group_sizes(codes) for label, codes in zip(labels, groups.codes)},
    )
    return replace(baseline, params=beta, group_effects=group_effects)


def influence_with_absorbed_effects(
    likelihood: GroupedLikelihood, beta: Array
) -> FitInfluence | None:
    """The rows' influence, as with a dummy for each level; None with a frailty or many levels."""
    if not (np.isinf(likelihood.variances).all() and _has_few_levels(likelihood)):
        return None
    extended = _extended_likelihood(likelihood, beta)
    at_fit = np.zeros(len(extended.space))
    no_penalty = np.zeros(len(at_fit) - 1)
    inverse = np.pad(_inverse_information(extended, no_penalty), (0, 1))
    return FitInfluence(
        dfbeta=extended.score_rows(at_fit) @ inverse,
        baselines=[CoxBaselineInfluence(extended, at_fit)],
        baseline_rows=[None],
    )


def _has_few_levels(likelihood: GroupedLikelihood) -> bool:
    n_levels = likelihood.groups.n_levels
    n_cells = n_levels * len(likelihood.solver.exog)
    return n_levels <= _MOST_EXACT_LEVELS and n_cells <= _MOST_EXACT_CELLS


def _extended_likelihood(likelihood: GroupedLikelihood, beta: Array) -> CoxLikelihood:
    """The ordinary likelihood in the columns of this module's table, whose fit is at zero."""
    groups = likelihood.groups
    exog = likelihood.solver.exog
    if _has_few_levels(likelihood):
        columns = np.hstack([exog, groups.dummies.toarray()])
    else:
        columns = exog - groups.row_effects(likelihood.minus_du_dbeta(beta))
    columns = np.column_stack([columns, np.zeros(len(exog))])

    # The whole linear predictor is the offset.
    effects = _reported_effects(likelihood, likelihood.solve(beta).effects)
    predictor = exog @ beta + groups.row_effects(effects)
    if likelihood.data.rows.offset is not None:
        predictor += likelihood.data.rows.offset
    return CoxLikelihood(likelihood.data.with_columns(columns, predictor, likelihood.data.centre))


def _reported_effects(likelihood: GroupedLikelihood, effects: Array) -> Array:
    """A copy of u with exact zeros at each absorbed term's first level, and at a variance of zero.

    An absorbed term is shifted as a whole, so that its effects are those of ``C(g)``.
    """
    groups = likelihood.groups
    effects = effects.copy()
    for levels, distribution in zip(groups.term_slices, groups.distributions):
        if distribution is None:
            effects[levels] -= effects[levels.start]

    has_no_variance = np.repeat(likelihood.variances == 0, groups.sizes)
    effects[has_no_variance] = 0
    return effects


def _by_term(
    groups: GroupDesign,
    labels: list[str],
    values: Array,
    of_new_group: Array,
) -> dict[str, Array]:
    """Split values of shape (n_levels, ...) by term, and end each with that for a new group."""
    return {
        label: np.concatenate([values[levels], [last_value]])
        for label, levels, last_value in zip(labels, groups.term_slices, of_new_group)
    }


def _group_sizes(codes: Array) -> list[float]:
    """The number of groups of one term; and the fewest, mean and most rows in a group."""
    n_rows = np.bincount(codes)
    return [len(n_rows), n_rows.min(), n_rows.mean(), n_rows.max()]


def _inverse_information(extended: CoxLikelihood, penalty_curvature: Array) -> Array:
    """The inverse of the penalised information of (beta, u), without the last column of zeros."""
    derivatives, magnitude = extended.evaluate(np.zeros(len(extended.space)))

    # The constant of an absorbed term is not identified, so take a generalised inverse. Scale
    # first, so that the rank does not depend on the units of the columns.
    scale = 1 / np.sqrt(np.maximum(magnitude[:-1] + penalty_curvature, 1e-300))
    information = derivatives.information[:-1, :-1] + np.diag(penalty_curvature)
    information *= scale
    information *= scale[:, None]
    inverse = np.linalg.pinv(information, rcond=1e-11, hermitian=True)
    return np.asarray(inverse * scale * scale[:, None])


def _joint_covariance(
    extended: CoxLikelihood,
    likelihood: GroupedLikelihood,
    estimate: Estimate,
    penalty_curvature: Array,
    sandwich_design: SamplingDesign | None,
    typical_weight: float,
) -> _JointCovariance:
    """The covariance of (beta, u), from the likelihood ``extended`` in the columns X, Z and 0."""
    n_params = len(estimate.params)
    inverse = _inverse_information(extended, np.append(np.zeros(n_params), penalty_curvature))

    all_absorbed = np.isinf(likelihood.variances).all()
    if sandwich_design is not None and all_absorbed:
        at_fit = np.zeros(len(extended.space))
        meat = extended.meat(at_fit, sandwich_design).matrix[:-1, :-1]
        return _JointCovariance(of_fit=inverse @ meat @ inverse, model_based=inverse)

    # Where the covariance of beta is not the model-based one, the difference passes to (beta, u)
    # through their Jacobian J in beta. For the typical weight w, and the model's covariances M of
    # (beta, u) and M_beta of beta, the result is w M + J (V - w M_beta) J'.
    du_dbeta = -likelihood.minus_du_dbeta(estimate.params)
    jacobian = np.vstack([np.eye(n_params), du_dbeta])
    difference = jacobian @ (estimate.cov - typical_weight * estimate.naive_cov) @ jacobian.T
    return _JointCovariance(of_fit=typical_weight * inverse + difference, model_based=inverse)
