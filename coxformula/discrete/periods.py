"""What the two links' likelihoods share: the rows' periods, and the parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag

from coxformula.common.types import Array
from coxformula.discrete.baseline import PeriodBaseline
from coxformula.inference.chain_rule import Variable
from coxformula.inference.likelihood import Derivatives, ParameterSpace, scale_of_columns
from coxformula.numerics.linalg import redundant_columns
from coxformula.risksets.sample import Sample
from coxformula.rowwise.data import RowData
from coxformula.rowwise.likelihood import RowLikelihood

_Self = TypeVar("_Self", bound="PeriodLikelihood")


@dataclass(frozen=True, eq=False)
class RowPeriods:
    """Where each row lies among the periods that the baseline has. Each has shape (n_rows,).

    Attributes
    ----------
    n_before_entry : ndarray or None
        The number of periods up to the row's start. None if the rows have no start.
    n_survived : ndarray
        The number of periods up to the last one that the row survives.
    last_cell : ndarray
        The row's last period times the number of strata, plus its stratum.
    fails : ndarray of bool
        An event, except in a period whose hazard is known to be 1, where it adds nothing.
    """

    n_before_entry: Array | None
    n_survived: Array
    last_cell: Array
    fails: Array

    @classmethod
    def of(cls, sample: Sample, baseline: PeriodBaseline) -> RowPeriods:
        last_period = np.maximum(baseline.count_until(sample.stop) - 1, 0)
        last_cell = last_period * sample.n_strata + sample.stratum_codes()
        return cls(
            n_before_entry=None if sample.start is None else baseline.count_until(sample.start),
            n_survived=baseline.count_until(sample.stop - sample.event),
            last_cell=last_cell,
            fails=sample.event & (baseline.infinite_sign.ravel()[last_cell] == 0),
        )


@dataclass(eq=False, kw_only=True)
class PeriodLikelihood(RowLikelihood):
    """The family's parameters are the coefficients, and then those of the baseline."""

    baseline: PeriodBaseline
    periods: RowPeriods

    def on_data(self: _Self, data: RowData) -> _Self:
        return replace(self, data=data, periods=RowPeriods.of(data.sample, self.baseline))

    def with_offset(self: _Self, offset: Array) -> _Self:
        """The same rows, with this in place of their offset."""
        return replace(self, data=replace(self.data, sample=replace(self.sample, offset=offset)))

    def linear_predictor(self, basis_values: Array, rows: slice) -> Variable:
        offset = None if self.sample.offset is None else self.sample.offset[rows]
        return Variable.linear_predictor(basis_values, 0, self.data.exog[rows], offset)

    # The parameters

    @property
    def n_columns(self) -> int:
        return len(self.data.centre)

    @cached_property
    def basis(self) -> Array:
        """g is this times the baseline's parameters. It has a row for each period and stratum."""
        return self.baseline.basis.reshape(self.baseline.infinite_sign.size, -1)

    @property
    def n_family_params(self) -> int:
        return self.n_columns + len(self.baseline.names)

    @property
    def baseline_params(self) -> slice:
        return slice(self.n_columns, self.n_family_params)

    def level_direction(self) -> Array:
        return np.append(np.zeros(self.n_columns), self.baseline.is_intercept)

    def family_space(self) -> ParameterSpace:
        sample_summary = self.data.sample_summary
        column_scale, _ = scale_of_columns(
            sample_summary.column_minima, sample_summary.column_maxima
        )
        # With centred covariates, the baseline's levels are higher by centre'b.
        to_reported = np.eye(self.n_family_params)
        to_reported[:, : self.n_columns] -= np.outer(self.level_direction(), self.data.centre)
        return ParameterSpace(
            scale=np.append(column_scale, np.abs(self.basis).max(axis=0)),
            lower=np.full(self.n_family_params, -np.inf),
            to_reported=to_reported,
            is_slope=np.arange(self.n_family_params) < self.n_columns,
        )

    def cold_start(self, null: bool) -> Array:
        mean_offset = 0 if self.sample.offset is None else self.sample.offset.mean()
        start = np.append(np.zeros(self.n_columns), self.baseline.start_params)
        return start - mean_offset * self.level_direction()

    # The basis values

    def baseline_basis_values(self, params: Array) -> tuple[Array, Array]:
        """The baseline's part of them, and its Jacobian in the baseline's parameters. Here, g."""
        return self.basis @ params[self.baseline_params], self.basis

    def basis_values(self, params: Array) -> tuple[Array, Array]:
        values, jacobian = self.baseline_basis_values(params)
        before = params[: self.n_columns]
        after = params[self.n_family_params :]
        whole_jacobian = block_diag(np.eye(len(before)), jacobian, np.eye(len(after)))
        return np.concatenate([before, values, after]), whole_jacobian

    def pull_back(self, params: Array, derivatives: Derivatives) -> Derivatives:
        _, jacobian = self.basis_values(params)
        information = derivatives.information
        if not self.applies_jacobian_by_row:
            information = jacobian.T @ information @ jacobian
        return Derivatives(derivatives.loglike, derivatives.score @ jacobian, information)

    # Redundant columns

    def beyond_baseline(self, information: Array) -> Array:
        """The coefficients' information once the baseline is estimated too: a Schur complement."""
        columns = slice(self.n_columns)
        baseline = self.baseline_params
        cross = information[baseline, columns]
        explained = np.linalg.lstsq(information[baseline, baseline], cross, rcond=1e-14)[0]
        return np.asarray(
            information[columns, columns] - information[columns, baseline] @ explained
        )

    @cached_property
    def _information_at_start(self) -> Array:
        return self.without_heterogeneity().derivatives(self.cold_start(null=True)).information

    def magnitudes(self) -> Array:
        """The coefficients' information before the baseline takes any; 0 for a constant column."""
        _, is_constant = scale_of_columns(
            self.data.sample_summary.column_minima, self.data.sample_summary.column_maxima
        )
        return np.where(is_constant, 0, self._information_at_start.diagonal()[: self.n_columns])

    def column_products(self) -> Array:
        return self.beyond_baseline(self._information_at_start)

    def redundant(self) -> Array:
        return redundant_columns(self.column_products(), self.magnitudes())
