"""What a parametric fit predicts.

A row's curve depends on a few *variables*: eta, the ancillary parameters of its stratum, and any of
a frailty or a cure. This module finds their values, and how they depend on the parameters. From
those, ``curves`` has every quantity and its standard error, by the delta method.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.types import Array
from coxformula.design.newdata import NewRows
from coxformula.frames.roles import check_not_negative
from coxformula.inference.parameters import Role
from coxformula.numerics.arrays import row_products
from coxformula.numerics.jet import Jet
from coxformula.parametric.curves import SmoothCurves, VariableGradients
from coxformula.parametric.distributions.marginal import averaged_over
from coxformula.parametric.paths import PathCurves, Paths
from coxformula.parametric.specification import DistributionSpecification
from coxformula.postestimation.ratios import RatioKind
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample
from coxformula.rowwise.frailty import NO_FRAILTY, FrailtyDistribution, KnownFrailty
from coxformula.rowwise.hazard import RowwiseHazard
from coxformula.storage.retained import retained_as

_RATIO_PREDICTIONS = {RatioKind.HAZARD: "hazard_ratio", RatioKind.TIME: "time_ratio"}


class _Variable(NamedTuple):
    """One variable of some rows. Its gradient is ``exog``, in the parameters from ``first`` on."""

    value: Array  # (n_rows,)
    exog: Array  # (n_rows, n_columns)
    first: Array  # (n_rows,)


class ParametricHazard(RowwiseHazard):
    """The fitted hazard of a parametric distribution."""

    specification: DistributionSpecification

    @property
    def predictions(self) -> tuple[str, ...]:
        of_curves = ("survival", "cumhaz", "expected", "median", "mean")
        if self.ratio in _RATIO_PREDICTIONS:
            return ("linear", _RATIO_PREDICTIONS[self.ratio], *of_curves)
        return ("linear", *of_curves)

    @property
    def strata_are_proportional(self) -> bool:
        return len(self.specification.distribution.ancillary) == 0

    @property
    def frailty_is_offset(self) -> bool:
        return self.ratio is RatioKind.HAZARD

    @property
    def has_intervals(self) -> bool:
        return "lower" in self.design.formula.roles

    @retained_as("follow-up")
    def follow_up(self) -> tuple[float, float]:
        """The shortest positive time, and the longest."""
        shortest, longest = np.transpose(self.frame.sum_over_partitions(_range_of_times))
        return float(shortest.min()), float(longest.max())

    def risk_counts(self) -> Callable[[], RiskCounts] | None:
        return None if self.has_intervals else super().risk_counts()

    def baseline_rows(self) -> NewRows:
        """With 1 for each intercept: that of a cure, and a constant among the user's arrays."""
        rows = super().baseline_rows()
        cure = self.design.cure_coding
        if cure is not None:
            is_intercept = np.array([name == "Intercept" for name in cure.names], dtype=float)
            rows = replace(rows, cure_exog=np.tile(is_intercept, (len(rows.exog), 1)))
        if self.design.formula.text is None:
            is_stratum_level = self.specification.is_stratum_level()
            is_constant = ~self.estimate.is_slope[: len(is_stratum_level)] & ~is_stratum_level
            rows = replace(rows, exog=np.where(is_constant, 1.0, rows.exog))
        return rows

    # The rows' variables

    def _frailty_for(self, rows: NewRows) -> FrailtyDistribution:
        """That over which the rows' curves average. A cure always stays."""
        if rows.frailty == "marginal":
            return self.specification.heterogeneity
        frailty = KnownFrailty() if rows.frailty == "own" else NO_FRAILTY
        return self.specification.with_cure(frailty)

    def _variables(self, rows: NewRows) -> list[_Variable]:
        params = self.estimate.params
        n_rows, n_columns = rows.exog.shape
        ones = np.ones((n_rows, 1))

        def from_index(index: int) -> Array:
            return np.full(n_rows, index, dtype=np.intp)

        centred = rows.exog @ self.estimate.to_reported[:n_columns, :n_columns]
        eta = row_products(centred, params[:n_columns])
        if rows.offset is not None:
            eta = eta + rows.offset
        variables = [_Variable(eta, centred, first=from_index(0))]

        for by_stratum in self.specification.ancillary_indices():
            indices = by_stratum[rows.stratum_codes()]
            variables.append(_Variable(params[indices], ones, first=indices))

        if rows.frailty == "marginal":
            for index in self.frailty_indices:
                indices = from_index(index)
                variables.append(_Variable(params[indices], ones, first=indices))
        elif rows.frailty == "own":  # it is taken as known
            no_gradient = np.zeros((n_rows, 1))
            variables.append(_Variable(self.log_frailty_of(rows), no_gradient, first=from_index(0)))

        if rows.cure_exog is not None:
            indices = self.specification.parameters.indices(Role.CURE)
            log_odds = rows.cure_exog @ params[indices]
            variables.append(_Variable(log_odds, rows.cure_exog, first=from_index(indices[0])))
        return variables

    def _variable_gradients(self, rows: NewRows, variables: list[_Variable]) -> VariableGradients:
        """For all rows. An incomplete one is NaN, and points to the parameters of the first."""
        firsts = np.column_stack([variable.first for variable in variables])
        if rows.complete_rows is not None:
            for_all_rows = np.zeros((len(rows.index), len(variables)), dtype=np.intp)
            if len(firsts):
                for_all_rows[:] = firsts[0]
            for_all_rows[rows.complete_rows] = firsts
            firsts = for_all_rows
        exogs = [rows.expand_to_all_rows(variable.exog) for variable in variables]
        cov = self.estimate.cov_for_delta_method
        return VariableGradients(designs=exogs, first_params=firsts, cov=cov)

    # Predictions

    def curves(self, rows: NewRows) -> SmoothCurves:
        variables = self._variables(rows)
        variable_gradients = self._variable_gradients(rows, variables)

        cov = variable_gradients.cov_of_variables()
        n_other_params = len(self.estimate.params) - rows.exog.shape[1]
        eta_diverges = self.estimate.diverges(np.pad(rows.exog, ((0, 0), (0, n_other_params))))
        cov[rows.expand_to_all_rows(eta_diverges, fill_value=False)] = np.nan

        return SmoothCurves(
            labels=rows.index,
            key=self.specification.key,
            values=rows.expand_to_all_rows(
                np.column_stack([variable.value for variable in variables])
            ),
            cov=cov,
            strata=rows.expand_to_all_rows(rows.stratum_codes(), fill_value=0),
            follow_up=self.follow_up,
            counts=self.risk_counts(),
            notes=self.design.time_notes(),
            survived_until=self.specification.distribution.origin,
            frailty=self._frailty_for(rows),
            variable_gradients=variable_gradients,
        )

    def path_curves(self, rows: NewRows, subjects: Array, labels: pd.Index) -> PathCurves:
        assert rows.start is not None and rows.stop is not None
        estimate = self.estimate
        check_not_negative(
            rows.start, self.design.formula.roles["start"].label, "a start", rows.index
        )
        variables = self._variables(rows)
        if self._frailty_for(rows) != NO_FRAILTY or self.specification.distribution.is_signed:
            raise NotImplementedError(
                "Curves along covariate paths need a distribution of durations, no cure, and "
                "frailty='none'."
            )

        # The gradient of each row's variables, shape (n_rows, n_variables, n_params).
        gradients = np.zeros((len(rows.exog), len(variables), len(estimate.params)))
        each_row = np.arange(len(rows.exog))[:, None]
        for k, variable in enumerate(variables):
            indices = variable.first[:, None] + np.arange(variable.exog.shape[1])
            gradients[each_row, k, indices] = variable.exog
        values = np.column_stack([variable.value for variable in variables])

        order = np.lexsort((rows.start, subjects))
        paths = Paths(
            subjects=subjects[order],
            start=rows.start[order],
            stop=rows.stop[order],
            values=values[order],
            variable_gradients=gradients[order],
        )
        shortest_time, _ = self.follow_up
        return PathCurves(
            labels=labels,
            key=self.specification.key,
            values=np.tile(estimate.params, (len(labels), 1)),
            cov=np.broadcast_to(estimate.cov_for_delta_method, (len(labels), *estimate.cov.shape)),
            strata=np.zeros(len(labels), dtype=np.intp),
            follow_up=(shortest_time, float(rows.stop.max())),
            counts=None,
            notes=self.design.time_notes(),
            paths=paths,
        )

    def cumhaz_between(self, rows: NewRows, start: Array | None) -> Array:
        assert rows.stop is not None
        distribution = averaged_over(self._frailty_for(rows), self.specification.distribution)
        values = [variable.value for variable in self._variables(rows)]
        with np.errstate(all="ignore"):
            jets = Jet.variables(values, differentiate=False)
            return np.asarray(distribution.cumhaz_between(start, rows.stop, *jets).value)

    def median_time(self, rows: NewRows) -> Array:
        curves = self.curves(rows)
        return curves.time_at(np.arange(len(curves)), np.log(2))

    def mean_time(self, rows: NewRows) -> Array:
        return self.curves(rows).means()

    def ranking(self, rows: NewRows, time: Callable[[], float], cause: int | None) -> Array:
        if not self.has_one_predictor(rows):
            return self.risks(rows, np.array([time()]), cause)[:, 0]
        predictor = self.linear_predictor(rows)
        return -predictor if self.specification.key.form == "aft" else predictor

    @cached_property
    def expected_events(self) -> Array:
        if self.has_intervals:
            raise NotImplementedError(
                "These residuals need exact event times. With intervals, check the fit with "
                "plot_fit."
            )
        rows = self.fitted_rows(self.frailty_of_residuals())
        return self.cumhaz_between(rows, rows.start)


def _range_of_times(sample: Sample) -> list[tuple[float, float]]:
    """A list, so that those of partitions add up."""
    return [(sample.stop[sample.stop > 0].min(initial=np.inf), sample.stop.max())]
