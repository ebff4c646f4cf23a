"""The sum of a Cox likelihood for each transition. Each uses some of the parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.partitioned import DataInPartitions
from coxformula.cox.risk_sums import CoxRows
from coxformula.cox.specification import CoxSpecification
from coxformula.design.frame import ModelFrame
from coxformula.inference.likelihood import (
    Derivatives,
    Likelihood,
    Meat,
    ParameterSpace,
    scale_of_columns,
)
from coxformula.inference.sandwich import meats_of
from coxformula.numerics.linalg import redundant_columns
from coxformula.risksets.sample import Sample


@dataclass
class Transition:
    specification: CoxSpecification  # with the rows at risk of the transition, and its columns
    param_indices: Array  # of its coefficients among all parameters
    rows: Array | None  # among all rows; None for all

    @property
    def likelihood(self) -> CoxLikelihood:
        return cast("CoxLikelihood", self.specification.likelihood)


class TransitionsLikelihood(Likelihood):
    def __init__(self, frame: ModelFrame, parts: list[Transition], columns: Array) -> None:
        """``columns`` has the design column of each parameter."""
        self.frame, self.parts, self.columns, size = frame, parts, columns, len(columns)
        scale, self._varies = np.zeros(size), np.zeros(size, dtype=bool)
        for part in parts:
            spans, is_constant = scale_of_columns(
                part.likelihood.data.low, part.likelihood.data.high
            )
            scale[part.param_indices] = np.maximum(scale[part.param_indices], spans * ~is_constant)
            self._varies[part.param_indices] |= ~is_constant
        scale[~self._varies] = 1
        self.space = ParameterSpace.of_slopes(scale)
        self.event_weight = sum(part.likelihood.event_weight for part in parts)
        self.n_events = sum(part.likelihood.n_events for part in parts)

    def _evaluate(self, params: Array) -> tuple[Derivatives, Array]:
        loglike, (score, magnitude), information = (
            0.0,
            np.zeros((2, len(params))),
            np.zeros((len(params),) * 2),
        )
        for part in self.parts:
            found, own_magnitude = part.likelihood.evaluate(params[part.param_indices])
            loglike += found.loglike
            score[part.param_indices] += found.score
            magnitude[part.param_indices] += own_magnitude
            information[np.ix_(part.param_indices, part.param_indices)] += found.information
        return Derivatives(loglike, score, information), magnitude * self._varies

    def derivatives(self, params: Array) -> Derivatives:
        return (self._evaluate(params) if params.any() else self._at_zero)[0]

    @cached_property
    def _at_zero(self) -> tuple[Derivatives, Array]:
        return self._evaluate(np.zeros(len(self.space)))

    @cached_property
    def _by_column(self) -> Array:
        return 1.0 * (self.columns[:, None] == np.arange(len(self.frame.design.coding.names)))

    def column_scale(self) -> Array:
        return np.asarray((self._by_column * self.space.scale[:, None]).max(axis=0, initial=1e-300))

    def column_products(self) -> Array:
        return np.asarray(self._by_column.T @ self._at_zero[0].information @ self._by_column)

    def redundant(self) -> Array:
        """The columns that are redundant in every transition."""
        return redundant_columns(self.column_products(), self._at_zero[1] @ self._by_column)

    def unidentified(self) -> Array:
        return redundant_columns(self._at_zero[0].information, self._at_zero[1])

    def score_rows(self, params: Array) -> Array:
        out = np.zeros((self.frame.design.n_rows, len(params)))
        for part in self.parts:
            rows = np.arange(len(out)) if part.rows is None else part.rows
            out[np.ix_(rows, part.param_indices)] += part.likelihood.score_rows(
                params[part.param_indices]
            )
        return out

    def meats(self, params: Array, clustered: bool) -> list[Meat]:
        if not self.frame.is_partitioned:
            return meats_of(
                self.score_rows(params), self.frame.rows_in_memory().clusters if clustered else []
            )
        each = [
            (
                part.specification.design.cause,
                self.columns[part.param_indices],
                part.param_indices,
                cast(DataInPartitions, part.likelihood.data).on_rows(CoxRows.score_rows),
                part.likelihood.score_arguments(params[part.param_indices]),
            )
            for part in self.parts
        ]
        return self.frame.meats(clustered, len(params), _scores_of_partition, len(params), each)


def _scores_of_partition(sample: Sample, size: int, each: list[tuple[Any, ...]]) -> Array:
    out = np.zeros((len(sample), size))
    for cause, columns, param_indices, scores, arguments in each:
        own = replace(
            sample, event=sample.to_state == cause, exog=sample.exog.take(columns, axis=1)
        )
        out[:, param_indices] += scores(own, *arguments)
    return out
