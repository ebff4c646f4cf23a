"""The residuals and checks that only a Cox fit has: score, dfbeta and Schoenfeld.

As in R, they take estimated frailties as known offsets. They do allow for the estimation of
absorbed effects, so that they equal those of the fit with dummies. ``diagnostics`` has the sums.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxformula.base.hypothesis import HypothesisParser
from coxformula.common.messages import critical_value, warn
from coxformula.common.types import Array, Hypothesis
from coxformula.cox import diagnostics
from coxformula.cox.grouped import GroupedLikelihood
from coxformula.cox.hazard import CoxHazard
from coxformula.design.sampling import likelihood_holds
from coxformula.exceptions import InferenceWarning
from coxformula.sampling.choice import is_design_based
from coxformula.sampling.design import SamplingDesign

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CoxResiduals:
    """The residuals of one fit to rows in memory, as arrays in the input's order."""

    def __init__(self, hazard: CoxHazard) -> None:
        self.sample = hazard.frame.rows_in_memory()
        self.hazard = hazard
        self.likelihood = hazard.likelihood_given_effects
        self.params = hazard.estimate.params
        self.naive_cov = hazard.estimate.naive_cov

    @cached_property
    def _absorbed(self) -> GroupedLikelihood | None:
        """The likelihood in which only the absorbed effects are still to be estimated."""
        grouped = self.hazard.grouped_likelihood
        if grouped is None or not grouped.groups.has_absorbed_terms:
            return None
        return grouped.given_frailties(self.params)

    # A row for each row of the data

    @cached_property
    def _weighted_scores(self) -> Array:
        return self.likelihood.score_rows(self.params)

    def score(self) -> Array:
        return np.asarray(self._weighted_scores / self.sample.case_weights()[:, None])

    def dfbeta(self) -> Array:
        grouped = self.hazard.grouped_likelihood
        scores = self._weighted_scores if grouped is None else grouped.score_rows(self.params)
        return np.asarray(scores @ self.naive_cov)

    # A row for each event

    @cached_property
    def _schoenfeld_and_times(self) -> tuple[Array, Array]:
        return diagnostics.schoenfeld_residuals(self.likelihood, self.params)

    def schoenfeld(self) -> Array:
        residuals, _ = self._schoenfeld_and_times
        return residuals.copy()

    def scaled_schoenfeld(self) -> Array:
        """b + n_events V r, for the Schoenfeld residual r (Grambsch and Therneau, 1994)."""
        residuals, _ = self._schoenfeld_and_times
        if self._absorbed is not None:
            residualised = self._absorbed.with_effects_partialled_out(self.params)
            residuals, _ = diagnostics.schoenfeld_residuals(residualised, self.params)
        n_events = self.hazard.specification.count_events()
        if self.hazard.estimate.has_pseudolikelihood:  # V is in the unit of the weights
            n_events = self.likelihood.event_weight
        return np.asarray(n_events * residuals @ self.naive_cov + self.params)

    # Proportional hazards

    def _transformed_times(self, transform: str) -> Array:
        """g(t) at each event time."""
        if len(self.params) == 0:
            raise ValueError("This model has no covariate whose effect could change over time.")
        sample = self.sample
        if not self.hazard.design.has_declared_frequencies:  # as in R
            sample = replace(sample, weights=None)
        return diagnostics.transformed_times(sample, self.likelihood.events.grid, transform)

    def proportional_hazards_test(self, transform: str) -> pd.DataFrame:
        transformed_times = self._transformed_times(transform)
        return diagnostics.proportional_hazards_test(
            self.likelihood,
            self.params,
            transformed_times,
            self.hazard.design.coding.column_terms,
            self._absorbed,
            self._sampling_of_test(),
        )

    def _sampling_of_test(self) -> SamplingDesign | None:
        """The design that the test follows; None for the model's, with a warning if one is due."""
        estimate = self.hazard.estimate
        design = self.hazard.design
        if not is_design_based(estimate.cov_type):
            return None
        if not design.formula.frailties():
            return self.hazard.specification.sampling_design(
                estimate.cov_type, estimate.corrects_for_few_units
            )

        if not likelihood_holds(design, estimate):
            warn(
                "With a frailty, this test rests on the model's information. It leaves out "
                "sampling weights, and clusters larger than the frailty's groups.",
                InferenceWarning,
            )
        return None

    def plot_schoenfeld(
        self,
        columns: Array,
        ax: Axes | Sequence[Axes] | None,
        *,
        transform: str,
        df: int,
        alpha: float,
        shows_residuals: bool,
    ) -> Axes | Array:
        """Draw a spline through the scaled Schoenfeld residuals of some coefficients."""
        from coxformula.graphics.diagnostics import TimeAxis, draw_schoenfeld

        estimate = self.hazard.estimate
        z = critical_value(alpha, estimate.df_inference)
        transformed = self._transformed_times(transform)
        _, time_indices = self._schoenfeld_and_times
        x = transformed[time_indices]
        scaled = self.scaled_schoenfeld()[:, columns]
        weights = self.sample.case_weights()[self.sample.event]
        cov = estimate.cov if is_design_based(estimate.cov_type) else self.naive_cov
        variances = cov.diagonal()[columns]
        bands = diagnostics.smoothed_coefficients(x, scaled, weights, variances, df, z)

        names = self.hazard.specification.names
        return draw_schoenfeld(
            ax,
            {names[column]: band for column, band in zip(columns, bands)},
            self.params[columns],
            (x, scaled) if shows_residuals else None,
            TimeAxis(self.likelihood.events.grid.stratum_times, transformed, transform),
        )


def chosen_columns(coefficient: Hypothesis, parser: HypothesisParser) -> Array:
    """The positions of the coefficients that the user picked by name, term or position."""
    every_column = np.arange(len(parser.names))
    if coefficient is None:
        return every_column

    are_positions = np.ndim(coefficient) < 2 and np.asarray(coefficient).dtype.kind in "iu"
    if not are_positions:
        return np.asarray(np.abs(parser.parse(coefficient).matrix).argmax(axis=1))
    if not np.isin(coefficient, every_column).all():
        raise ValueError(
            f"coefficient must be a name, or a position below {len(every_column)}; got "
            f"{coefficient!r}."
        )
    return np.atleast_1d(coefficient)
