"""The likelihood of a multi-state Cox model: a sum of partial likelihoods, one for each transition.

Transition q has the rows that are in its state of origin, and its events are the moves to its
destination. It uses some of the parameters, beta_q. So

    loglike(beta) = sum_q loglike_q(beta_q),

and each transition's score and information are added at the positions of beta_q. A coefficient that
is shared between transitions gets a term from each.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.likelihood import CoxLikelihood, Evaluation
from coxformula.cox.partitioned import DataInPartitions
from coxformula.cox.risk_sums import CoxRows, ScoreResidualTerms
from coxformula.cox.specification import CoxSpecification
from coxformula.design.frame import ModelFrame
from coxformula.inference.likelihood import (
    Derivatives,
    Likelihood,
    ParameterSpace,
    scale_of_columns,
)
from coxformula.numerics.linalg import redundant_columns
from coxformula.risksets.sample import Sample
from coxformula.sampling.design import Meat, SamplingDesign


@dataclass
class Transition:
    """One transition of a multi-state model, as a Cox model.

    Attributes
    ----------
    specification : CoxSpecification
        With the rows that are at risk of the transition, and the columns that it uses.
    param_indices : ndarray of int, shape (n_coefficients,)
        The positions of its coefficients among all parameters.
    rows : ndarray of int, or None
        The positions of its rows among all rows. None if it has all, or if they are in partitions.
    """

    specification: CoxSpecification
    param_indices: Array
    rows: Array | None

    @property
    def likelihood(self) -> CoxLikelihood:
        return cast("CoxLikelihood", self.specification.likelihood)


class TransitionsLikelihood(Likelihood):
    """The sum of the transitions' log partial likelihoods, as a function of all parameters.

    A column of the design has a parameter for each transition, or one that they share.

    Attributes
    ----------
    frame : ModelFrame
        All rows and columns.
    transitions : list of Transition
    columns : ndarray of int, shape (n_params,)
        The design column of each parameter.
    """

    def __init__(self, frame: ModelFrame, parts: list[Transition], columns: Array) -> None:
        self.frame = frame
        self.transitions = parts
        self.columns = columns
        self.event_weight = sum(part.likelihood.event_weight for part in parts)
        self.n_events = sum(part.likelihood.n_events for part in parts)
        self.has_score_rows = all(part.likelihood.has_score_rows for part in parts)

        scale, self._is_constant = _scale_of_parameters(parts, len(columns))
        self.space = ParameterSpace.of_slopes(scale)

    # The function itself

    def _evaluate(self, params: Array) -> Evaluation:
        n_params = len(params)
        loglike = 0.0
        score = np.zeros(n_params)
        information = np.zeros((n_params, n_params))
        magnitude = np.zeros(n_params)

        for part in self.transitions:
            indices = part.param_indices
            derivatives, part_magnitude = part.likelihood.evaluate(params[indices])
            loglike += derivatives.loglike
            score[indices] += derivatives.score
            information[np.ix_(indices, indices)] += derivatives.information
            magnitude[indices] += part_magnitude

        magnitude[self._is_constant] = 0
        return Evaluation(Derivatives(loglike, score, information), magnitude)

    def derivatives(self, params: Array) -> Derivatives:
        if params.any():
            return self._evaluate(params).derivatives
        return self._evaluation_at_zero.derivatives

    @cached_property
    def _evaluation_at_zero(self) -> Evaluation:
        """The evaluation that the search for redundant columns and Newton's first step share."""
        return self._evaluate(np.zeros(len(self.space)))

    # Redundant columns and parameters

    @cached_property
    def _param_to_column(self) -> Array:
        """1 where a parameter belongs to a design column, else 0, shape (n_params, n_columns)."""
        n_columns = len(self.frame.design.coding.names)
        return (self.columns[:, None] == np.arange(n_columns)).astype(float)

    def column_scale(self) -> Array:
        scale_by_column = self._param_to_column * self.space.scale[:, None]
        return np.asarray(scale_by_column.max(axis=0, initial=1e-300))

    def column_products(self) -> Array:
        """The information at zero that the columns would have if all coefficients were shared."""
        information = self._evaluation_at_zero.derivatives.information
        return np.asarray(self._param_to_column.T @ information @ self._param_to_column)

    def redundant(self) -> Array:
        """Whether each design column is redundant in every transition, shape (n_columns,)."""
        magnitude = self._evaluation_at_zero.magnitude @ self._param_to_column
        return redundant_columns(self.column_products(), magnitude)

    def unidentified(self) -> Array:
        """Whether each parameter adds nothing to those before it, shape (n_params,)."""
        return redundant_columns(
            self._evaluation_at_zero.derivatives.information, self._evaluation_at_zero.magnitude
        )

    # Covariances

    def score_rows(self, params: Array) -> Array:
        n_rows = self.frame.design.n_rows
        scores = np.zeros((n_rows, len(params)))
        for part in self.transitions:
            rows = np.arange(n_rows) if part.rows is None else part.rows
            indices = part.param_indices
            scores[np.ix_(rows, indices)] += part.likelihood.score_rows(params[indices])
        return scores

    def meat(self, params: Array, sampling: SamplingDesign) -> Meat:
        if not self.frame.is_partitioned:
            return super().meat(params, sampling)

        n_params = len(params)
        causes = [self._cause_scores(part, params) for part in self.transitions]
        return sampling.meat_in_partitions(n_params, _scores_of_partition, n_params, causes)

    def _cause_scores(self, part: Transition, params: Array) -> _CauseScores:
        data = cast("DataInPartitions", part.likelihood.data)
        return _CauseScores(
            cause=part.specification.design.cause_code,
            columns=self.columns[part.param_indices],
            param_indices=part.param_indices,
            score_residuals=data.on_rows(CoxRows.score_residuals),
            terms=part.likelihood.score_residual_terms(params[part.param_indices]),
        )


def _scale_of_parameters(parts: list[Transition], n_params: int) -> tuple[Array, Array]:
    """Each parameter's scale; and whether its column is constant in every transition that uses it.

    The scale is the column's largest range in those transitions, or 1 if it is constant.
    """
    scale = np.zeros(n_params)
    is_constant = np.ones(n_params, dtype=bool)
    for part in parts:
        data = part.likelihood.data
        indices = part.param_indices
        part_scale, is_constant_in_part = scale_of_columns(data.low, data.high)
        scale[indices] = np.maximum(scale[indices], np.where(is_constant_in_part, 0, part_scale))
        is_constant[indices] &= is_constant_in_part
    scale[is_constant] = 1
    return scale, is_constant


@dataclass(frozen=True, eq=False)
class _CauseScores:
    """What a partition needs to compute its score residuals for one cause.

    Only competing risks are fitted in partitions, so every row is at risk of every cause.

    Attributes
    ----------
    cause : int
        The code of the state to which the transition leads.
    columns, param_indices : ndarray of int, shape (n_coefficients,)
        The design column of each of its coefficients, and its position among all parameters.
    score_residuals : callable
        From the partition's sample and ``terms`` to an array of shape (n_rows, n_coefficients).
    terms : ScoreResidualTerms
    """

    cause: int | None
    columns: Array
    param_indices: Array
    score_residuals: Callable[..., Array]
    terms: ScoreResidualTerms


def _scores_of_partition(sample: Sample, n_params: int, causes: list[_CauseScores]) -> Array:
    """The weighted score residuals of one partition, over all causes: (n_rows, n_params)."""
    scores = np.zeros((len(sample), n_params))
    for cause in causes:
        cause_sample = replace(
            sample,
            event=np.asarray(sample.to_state == cause.cause),
            exog=sample.exog.take(cause.columns, axis=1),
        )
        scores[:, cause.param_indices] += cause.score_residuals(cause_sample, cause.terms)
    return scores
