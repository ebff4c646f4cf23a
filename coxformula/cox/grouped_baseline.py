"""The baseline hazard beside group effects, with the uncertainty that those add to curves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.baseline import Baseline
from coxformula.cox.grouped import GroupedLikelihood
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.inference.estimate import Estimate
from coxformula.inference.sandwich import combine_meats, is_robust
from coxformula.postestimation.group_effects import GroupEffects

_MOST_EXACT_LEVELS, _MOST_EXACT_CELLS = 500, 20_000_000


def grouped_baseline(
    likelihood: GroupedLikelihood, estimate: Estimate, labels: list[str]
) -> Baseline:
    groups, beta, n_rows = likelihood.groups, estimate.params, len(likelihood.problem.exog)
    found, du_dbeta = likelihood.solve(beta), likelihood.du_dbeta(beta)
    effects, penalty = found.effects.copy(), likelihood.problem.penalty.at(found.effects)[2]
    for place, law in zip(groups.term_slices, groups.distributions):
        if law == "fixed":  # as dummies, whose first level is the reference
            effects[place] -= effects[place][0]
    effects[np.repeat(likelihood.variances == 0, groups.sizes)] = 0
    is_exact = (
        groups.n_levels <= _MOST_EXACT_LEVELS and groups.n_levels * n_rows <= _MOST_EXACT_CELLS
    )
    if is_exact:
        columns = np.hstack([likelihood.problem.exog, groups.dummies.toarray()])
    else:
        columns = likelihood.problem.exog - groups.row_effects(du_dbeta)
    predictor = likelihood.problem.exog @ beta + groups.row_effects(effects)
    offset = likelihood.data.rows.offset
    columns = np.column_stack([columns, np.zeros(n_rows)])  # for a group's own variance
    data = likelihood.data.like(
        columns, predictor + (0 if offset is None else offset), likelihood.data.centre
    )
    whole, cov = CoxLikelihood(data, "efron"), np.eye(columns.shape[1])
    if is_exact:
        cov[:-1, :-1], model_based = _joint_covariance(whole, likelihood, estimate, penalty)
        variances = model_based.diagonal()[len(beta) :]
    else:
        cov[:-1, :-1] = estimate.cov
        variances = 1 / (groups.level_sums(found.at.expected) + penalty)
    baseline = replace(Baseline.of(whole, np.zeros(len(cov)), cov), params=beta)

    def by_term(values: Array, for_new: Array) -> dict[str, Array]:
        return {
            k: np.concatenate([values[p], [x]])
            for k, p, x in zip(labels, groups.term_slices, for_new)
        }

    counts = [np.bincount(codes) for codes in groups.codes]
    baseline.group_effects = GroupEffects(
        by_term(effects, np.zeros(len(labels))),
        by_term(variances, np.nan_to_num(likelihood.variances, posinf=0)),
        None if is_exact else by_term(du_dbeta, np.zeros((len(labels), len(beta)))),
        {k: [len(n), n.min(), n.mean(), n.max()] for k, n in zip(labels, counts)},
    )
    return baseline


def _joint_covariance(
    whole: CoxLikelihood, likelihood: GroupedLikelihood, estimate: Estimate, penalty: Array
) -> tuple[Array, Array]:
    """Of the coefficients and the effects: of the fit's type, and from the information."""
    zero, width = np.zeros(len(whole.space.scale)), len(estimate.params)
    (_, _, information), magnitude = whole.evaluate(zero)
    added = np.append(np.zeros(width), penalty)
    scale = 1 / np.sqrt(np.maximum(magnitude[:-1] + added, 1e-300))
    scaled = (information[:-1, :-1] + np.diag(added)) * scale * scale[:, None]
    inverse = np.linalg.pinv(scaled, 1e-11, hermitian=True) * scale * scale[:, None]
    if is_robust(estimate.cov_type) and np.isinf(likelihood.variances).all():
        meats = whole.meats(zero, estimate.cov_type == "cluster")
        return inverse @ combine_meats(meats, estimate.use_correction, [])[
            :-1, :-1
        ] @ inverse, inverse
    # The effects move with the coefficients, whose covariance may be other than the inverse.
    moves = np.vstack([np.eye(width), -likelihood.du_dbeta(estimate.params)])
    return inverse + moves @ (estimate.cov - estimate.naive_cov) @ moves.T, inverse
