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
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.inference.estimate import Estimate
from coxformula.inference.group_design import GroupDesign
from coxformula.inference.sandwich import combine_meats, is_robust
from coxformula.postestimation.group_effects import GroupEffects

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
) -> Baseline:
    """The baseline hazard at the estimate, with the group effects of the terms so labelled."""
    groups = likelihood.groups
    exog = likelihood.solver.exog
    beta = estimate.params
    is_exact = (
        groups.n_levels <= _MOST_EXACT_LEVELS and groups.n_levels * len(exog) <= _MOST_EXACT_CELLS
    )

    solution = likelihood.solve(beta)
    minus_du_dbeta = likelihood.minus_du_dbeta(beta)
    penalty_curvature = likelihood.solver.penalty.at(solution.effects).curvature
    effects = _reported_effects(likelihood, solution.effects)

    if is_exact:
        columns = np.hstack([exog, groups.dummies.toarray()])
    else:
        columns = exog - groups.row_effects(minus_du_dbeta)
    columns = np.column_stack([columns, np.zeros(len(exog))])

    # The whole linear predictor is the offset, so the fit is at zero in these columns.
    predictor = exog @ beta + groups.row_effects(effects)
    if likelihood.data.rows.offset is not None:
        predictor += likelihood.data.rows.offset
    extended = CoxLikelihood(
        likelihood.data.with_columns(columns, predictor, likelihood.data.centre)
    )

    cov = np.eye(columns.shape[1])
    if is_exact:
        joint_cov = _joint_covariance(extended, likelihood, estimate, penalty_curvature)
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


def _joint_covariance(
    extended: CoxLikelihood,
    likelihood: GroupedLikelihood,
    estimate: Estimate,
    penalty_curvature: Array,
) -> _JointCovariance:
    """The covariance of (beta, u), from the likelihood ``extended`` in the columns X, Z and 0."""
    n_params = len(estimate.params)
    at_fit = np.zeros(len(extended.space))
    derivatives, magnitude = extended.evaluate(at_fit)

    # The constant of an absorbed term is not identified, so take a generalised inverse. Scale
    # first, so that the rank does not depend on the units of the columns.
    joint_curvature = np.append(np.zeros(n_params), penalty_curvature)
    scale = 1 / np.sqrt(np.maximum(magnitude[:-1] + joint_curvature, 1e-300))
    information = derivatives.information[:-1, :-1] + np.diag(joint_curvature)
    information *= scale
    information *= scale[:, None]
    inverse = np.linalg.pinv(information, rcond=1e-11, hermitian=True) * scale * scale[:, None]

    all_absorbed = np.isinf(likelihood.variances).all()
    if is_robust(estimate.cov_type) and all_absorbed:
        meats = extended.meats(at_fit, clustered=estimate.cov_type == "cluster")
        meat = combine_meats(meats, estimate.use_correction, [])[:-1, :-1]
        return _JointCovariance(of_fit=inverse @ meat @ inverse, model_based=inverse)

    # Where the covariance of beta is not the model-based one, the difference passes to (beta, u)
    # through their Jacobian in beta.
    du_dbeta = -likelihood.minus_du_dbeta(estimate.params)
    jacobian = np.vstack([np.eye(n_params), du_dbeta])
    difference = jacobian @ (estimate.cov - estimate.naive_cov) @ jacobian.T
    return _JointCovariance(of_fit=inverse + difference, model_based=inverse)
