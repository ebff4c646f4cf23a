"""The likelihood of a parametric distribution of time, in the symbols of docs/methods.md.

A row has the weight w and the linear predictor eta = x'b + offset, and is at risk from its start.
Its distribution gives the hazard h and the cumulative hazard H. It adds w times

    log h(stop) - [H(stop) - H(start)]      for an event at the time stop,
                - [H(stop) - H(start)]      if it is right-censored there,
                - [H(lower) - H(start)] + log(1 - exp(-[H(stop) - H(lower)]))
                                            for an event in the interval (lower, stop].

``contributions`` computes these terms, and ``Contributions.loglike`` adds them. Each distribution
has its h and H in its file under ``distributions``. In ``rowwise.likelihood``, ``row_loglikes``
integrates out any frailty and multiplies by w, and the rest sums over the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from coxformula.common.types import Array
from coxformula.inference.chain_rule import Variable
from coxformula.inference.likelihood import ParameterSpace
from coxformula.numerics.arrays import gram
from coxformula.numerics.jet import Jet
from coxformula.numerics.linalg import redundant_columns
from coxformula.parametric import starts
from coxformula.parametric.columns import Columns, nearest_coefficients
from coxformula.parametric.distributions.base import Distribution, StartingSummary
from coxformula.parametric.expected_information import Quadrature, expected_information, tanh_sinh
from coxformula.rowwise.contributions import Contributions
from coxformula.rowwise.likelihood import RowLikelihood
from coxformula.rowwise.search import Search


@dataclass(eq=False, kw_only=True)
class DurationLikelihood(RowLikelihood):
    """The parameters are the coefficients, and then each ancillary parameter for each stratum.

    Attributes
    ----------
    distribution : Distribution
    columns : Columns
    hazard_sign : int
        1 where a higher eta raises the hazard, and -1 where it lengthens the time.
    """

    distribution: Distribution
    columns: Columns
    hazard_sign: int

    def contributions(self, rows: slice, variables: list[Jet]) -> Contributions:
        """The terms of the equations above. ``variables`` are eta and the ancillary parameters."""
        sample = self.sample
        distribution = self.distribution
        start = None if sample.start is None else sample.start[rows]
        stop = sample.stop[rows]

        survived_until = stop
        if sample.lower is not None:
            earliest = distribution.origin if start is None else start
            survived_until = np.maximum(sample.lower[rows], earliest)
        is_interval = survived_until < stop
        is_exact = sample.event[rows] & ~is_interval

        log_hazard = Jet(0.0)
        if is_exact.any():
            log_hazard = distribution.log_hazard(stop, *variables)
        cumhaz = distribution.cumhaz_between(start, survived_until, *variables)
        interval_cumhaz = None
        if is_interval.any():
            interval_cumhaz = distribution.cumhaz_between(start, stop, *variables) - cumhaz

        return Contributions(
            log_hazard=_only_where(is_exact, log_hazard, stop),
            cumhaz=cumhaz,
            interval_cumhaz=interval_cumhaz,
            is_exact=is_exact,
            is_interval=is_interval,
        )

    def cumhaz_before_entry(self, rows: slice, variables: list[Jet]) -> Jet:
        if self.sample.start is None:
            return Jet(0.0)
        return self.distribution.cumhaz_between(None, self.sample.start[rows], *variables)

    def family_variables(self, basis_values: Array, rows: slice) -> list[Variable]:
        """eta, and each ancillary parameter of the row's stratum."""
        sample = self.sample
        offset = None if sample.offset is None else sample.offset[rows]
        strata = None if sample.strata is None else sample.strata[rows]

        variables = [
            Variable.linear_predictor(
                basis_values, first=0, exog=self.data.exog[rows], offset=offset
            )
        ]
        for first in range(len(self.columns), self.n_family_params, sample.n_strata):
            variables.append(Variable.parameter(basis_values, first, sample.n_strata, strata))
        return variables

    # The parameters

    @property
    def n_family_params(self) -> int:
        return len(self.columns) + len(self.distribution.ancillary) * self.sample.n_strata

    def _unit_of_eta(self) -> float:
        """For a distribution of the time itself, eta is in units of time."""
        return self.starting_summary.scale if self.distribution.is_signed else 1.0

    def family_space(self) -> ParameterSpace:
        columns = self.columns
        n_strata = self.sample.n_strata
        ancillary_scale = self.distribution.ancillary_step_scale(
            self.data.sample_summary.max_abs_time or 1.0
        )
        ancillary_lower = [parameter.lower for parameter in self.distribution.ancillary]

        # The intercept of the centred covariates is b0 + centre'b.
        to_reported = np.eye(self.n_family_params)
        to_reported[columns.intercept, : len(columns)] -= columns.centre
        is_slope = np.zeros(self.n_family_params, dtype=bool)
        is_slope[: len(columns)] = ~columns.is_level

        coefficient_scale = columns.scale / self._unit_of_eta()
        return ParameterSpace(
            scale=np.append(coefficient_scale, np.repeat(ancillary_scale, n_strata)),
            lower=np.append(np.full(len(columns), -np.inf), np.repeat(ancillary_lower, n_strata)),
            to_reported=to_reported,
            is_slope=is_slope,
        )

    def level_direction(self) -> Array:
        direction = np.zeros(self.n_family_params)
        direction[self.columns.intercept] = self.hazard_sign * self._unit_of_eta()
        return direction

    def null_constraints(self) -> Array:
        """Columns that add up to a constant, as under ``C(g) - 1``, keep one common level."""
        constraints = super().null_constraints()
        scale = self.space.scale

        blocks = []
        if len(self.columns.intercept) == 0:
            blocks.append((slice(len(self.columns)), self.data.exog))
        if self.cure_exog is not None:
            blocks.append((slice(self.n_params - self.cure_exog.shape[1], None), self.cure_exog))

        # For each block: how raising that common level would violate the constraints.
        violations = []
        for params, exog in blocks:
            coefficients = nearest_coefficients(exog, scale[params], target=1.0)
            adds_up_to_constant = np.allclose(exog @ coefficients, 1, rtol=0, atol=1e-8)
            violation = constraints[:, params] @ (coefficients * scale[params])
            if adds_up_to_constant and np.abs(violation).max(initial=0) > 1e-8:
                violations.append(violation)
        if not violations:
            return constraints
        return np.asarray(null_space(np.array(violations)).T @ (constraints * scale))

    # Events and exposure, which a life table has in another form

    def event_weights(self) -> Array:
        return self.sample.case_weights() * self.sample.event

    def exposure(self) -> Array:
        """Each row's weighted time at risk."""
        sample = self.sample
        length = sample.stop if sample.start is None else sample.stop - sample.start
        return sample.case_weights() * length

    def quadrature(self, rows: slice) -> Quadrature:
        """A rule for the mean of a function over each row's time at risk."""
        start = 0.0 if self.sample.start is None else self.sample.start[rows]
        return tanh_sinh(start, self.sample.stop[rows])

    def expected_information(self, params: Array) -> Array | None:
        if self.has_heterogeneity or self.sample.lower is not None or self.distribution.is_signed:
            return None
        return self.total(expected_information, params)

    # Redundant columns

    def column_scale(self) -> Array:
        return self.columns.scale

    def column_products(self) -> Array:
        return self._column_products

    @cached_property
    def _column_products(self) -> Array:
        return self.total(DurationLikelihood._products_of_informative_rows)

    def _products_of_informative_rows(self) -> Array:
        # A row that is censored at time 0 tells nothing of its covariates.
        is_informative = (self.exposure() > 0) | self.sample.event | self.distribution.is_signed
        return gram(self.data.exog, is_informative.astype(float))

    def redundant(self) -> Array:
        products = self.column_products()
        magnitude = np.where(self.columns.repeats_intercept, 0, products.diagonal())
        return redundant_columns(products, magnitude)

    # Starting values

    @cached_property
    def starting_summary(self) -> StartingSummary:
        return starts.summarize(self)

    def cold_start(self, null: bool) -> Array:
        return starts.cold_start(self, null)

    def search(self, null: bool) -> Search:
        return starts.search_in_standard_unit(self, null)


def _only_where(is_exact: Array, log_hazard: Jet, stop: Array) -> Jet:
    """Zero for the other rows. Multiplying is quicker, but would spread what is not finite."""
    is_finite = np.isfinite(np.sum(log_hazard.value)) and stop.all()
    return log_hazard * is_exact.astype(float) if is_finite else log_hazard.zero_unless(is_exact)
