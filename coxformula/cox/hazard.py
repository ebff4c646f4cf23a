"""What a Cox fit predicts. With the baseline's increments dH0 at the event times,

    H(t | x) = exp(x'b + offset + u) * sum of dH0 up to t,      S(t | x) = exp(-H(t | x)),

where u is the sum of the row's group effects. A marginal curve averages S over the frailty.
``baseline`` has the increments and their variances.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values, warn
from coxformula.common.types import Array
from coxformula.cox.baseline import Baseline
from coxformula.cox.coefficient_curves import EffectWeights, effect_weights
from coxformula.cox.firth_tests import FirthTests
from coxformula.cox.grouped import GroupedLikelihood
from coxformula.cox.grouped_baseline import grouped_baseline
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.marginal import MarginalLikelihood
from coxformula.cox.specification import CoxSpecification
from coxformula.curves.errors import ErrorSource, TabulatedErrors
from coxformula.curves.marginal import MarginalCurves, average_over_frailty
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.design.newdata import NewRows
from coxformula.exceptions import InferenceWarning
from coxformula.inference.estimate import Estimate
from coxformula.postestimation.hazard import SingleEventHazard
from coxformula.risksets.histories import follow_up_bounds
from coxformula.sampling.choice import is_design_based
from coxformula.storage.retained import Retained, retained_as

_TITLE_ENDINGS = {"marginal": ", marginal", "own": ", own frailty", "none": ", no frailty"}


class _Frailty(NamedTuple):
    """The frailty over which a marginal prediction averages. Gaussian terms add up to one."""

    distribution: str
    variance: float


class CoxHazard(SingleEventHazard):
    """The fitted hazard of a Cox model. Its ``error_source`` is the fitted rows, if in memory."""

    def __init__(
        self,
        specification: CoxSpecification,
        estimate: Estimate,
        retained: Retained,
        error_source: ErrorSource | None,
    ) -> None:
        super().__init__(specification.frame, estimate, specification.ratio, retained)
        self.specification = specification
        self.error_source = error_source

    @property
    def predictions(self) -> tuple[str, ...]:
        return ("linear", "hazard_ratio", "survival", "cumhaz", "expected")

    def profile_contrasts(self, differences: Array, offsets: Array, alpha: float) -> Array | None:
        if not self.specification.firth:
            return None
        tests = FirthTests(self.specification, self.estimate, self.retained)
        return tests.profile_contrasts(differences, offsets, alpha)

    # The likelihood at the estimates

    @cached_property
    def grouped_likelihood(self) -> GroupedLikelihood | None:
        """The likelihood with group effects, at the fitted variances; None without such terms."""
        likelihood = self.specification.likelihood
        if isinstance(likelihood, MarginalLikelihood):
            return likelihood.with_variances(self.estimate.variances)
        if isinstance(likelihood, GroupedLikelihood):
            return likelihood
        return None

    @cached_property
    def likelihood_given_effects(self) -> CoxLikelihood:
        """The plain likelihood, with any estimated group effects in its offset."""
        if self.grouped_likelihood is not None:
            return self.grouped_likelihood.given_effects(self.estimate.params)
        likelihood = self.specification.likelihood
        assert isinstance(likelihood, CoxLikelihood)
        return likelihood

    @retained_as("baseline")
    def baseline(self) -> Baseline:
        estimate = self.estimate
        if self.grouped_likelihood is None:
            baseline = Baseline.of(self.likelihood_given_effects, estimate.params, estimate.cov)
            return baseline.in_unit_of_weight(self.typical_weight())

        sandwich_design = None
        if is_design_based(estimate.cov_type) and not self.has_effects_in_one_unit:
            sandwich_design = self.specification.sampling_design(
                estimate.cov_type, estimate.corrects_for_few_units
            )
        labels = [term.label for term in self.design.formula.group_terms]
        weight = self.typical_weight()
        baseline = grouped_baseline(
            self.grouped_likelihood, estimate, labels, sandwich_design, typical_weight=weight
        )
        return baseline.in_unit_of_weight(weight)

    def _baseline_for(self, rows: NewRows) -> Baseline:
        """The baseline with the errors that the curves of these rows can have."""
        baseline = self.baseline_with_errors
        source = self.errors_for(baseline.table.error_source, [rows])
        if source is baseline.table.error_source:  # its table keeps the errors that it has computed
            return baseline
        return baseline.with_errors(source, self.baseline_caveat())

    def baseline_tables(self) -> list[StepTable]:
        return [self.baseline.table]

    @cached_property
    def baseline_with_errors(self) -> Baseline:
        """The baseline whose curves follow the fit's covariance."""
        if not is_design_based(self.estimate.cov_type):
            return self.baseline
        source = self.tabulated_errors if self.error_source is None else self.error_source
        return self.baseline.with_errors(source, self.baseline_caveat())

    @retained_as("tabulated errors")
    def tabulated_errors(self) -> TabulatedErrors | None:
        """What is kept of a sampling design's errors when the rows go; None if nothing is."""
        if self.error_source is None or not is_design_based(self.estimate.cov_type):
            return None
        if self.has_effects_in_one_unit:
            return None
        return self.baseline_with_errors.table.tabulated_errors()

    @retained_as("effect weights")
    def effect_weights(self) -> EffectWeights | None:
        """Under tvc(), which coefficients add up to each effect; None if not known."""
        if self.frame.sample is None or not any(self.design.coding.time_function_index):
            return None
        return effect_weights(self.design, self.frame.sample.exog)

    @cached_property
    def expected_events(self) -> Array:
        weights = self.frame.rows_in_memory().case_weights()
        return (
            self.likelihood_given_effects.weighted_expected_events(self.estimate.params) / weights
        )

    def check_same_risk_sets(self, other: CoxHazard) -> None:
        self.baseline.check_same_risk_sets(other.baseline)

    # Predictions

    def linear_predictor(self, rows: NewRows) -> Array:
        if any(self.design.coding.time_function_index):
            raise NotImplementedError(
                "Under tvc() the hazard ratio changes with time, so there is no one linear "
                "predictor. Use coefficient_curve, or conditional_survival."
            )
        predictor = super().linear_predictor(rows)
        if rows.groups and self.baseline.group_effects is not None:
            return predictor + self.baseline.group_effects.row_effects(rows)
        return predictor

    def cumhaz_between(self, rows: NewRows, start: Array | None) -> Array:
        frailty = self._frailty_to_average(rows)
        if frailty is None:
            return self.baseline.cumhaz_between(self._unknown_in_empty_strata(rows), start)

        conditional = self.baseline.cumhaz_between(rows, None)
        until_stop = average_over_frailty(conditional, frailty.distribution, frailty.variance)[0]
        if start is None:
            return until_stop
        return until_stop - self.cumhaz_between(replace(rows, stop=start), start=None)

    def curves(self, rows: NewRows) -> StepCurves:
        rows = self._unknown_in_empty_strata(rows)
        curves = self._baseline_for(rows).curves(rows, self.risk_counts(), self._curve_notes())
        return self._with_frailty(curves, rows, entries=None)

    def path_curves(self, rows: NewRows, subjects: Array, labels: pd.Index) -> StepCurves:
        rows = self._unknown_in_empty_strata(rows)
        assert rows.start is not None and rows.stop is not None

        # Survival to a path's start selects the frailties, so its first row also holds before.
        entries = None
        if self._frailty_to_average(rows) is not None:
            first_starts = follow_up_bounds(subjects, rows.start, rows.stop)[0]
            first_event = self.baseline.table.grid.times[0]
            if np.any(first_starts >= first_event):
                entries = first_starts
                is_first_row = rows.start == entries[subjects]
                before_all = -np.finfo(float).max
                rows = replace(rows, start=np.where(is_first_row, before_all, rows.start))

        curves = self._baseline_for(rows).path_curves(rows, subjects, labels, self._curve_notes())
        return self._with_frailty(curves, rows, entries)

    def _curve_notes(self) -> list[str]:
        notes = self.design.time_notes()
        effects = self.baseline.group_effects
        if effects is not None and effects.minus_du_dbeta is not None:
            notes.append(
                "With so many groups, the standard errors take their effects as independent."
            )
        if self.design.formula.frailties() and is_design_based(self.estimate.cov_type):
            notes.append("The baseline's part of the standard errors is that of the frailty model.")
        return notes

    def _frailty_to_average(self, rows: NewRows) -> _Frailty | None:
        """None for a conditional prediction, or where the variance is zero."""
        variances = self.estimate.variances
        total = float(variances[np.isfinite(variances)].sum())
        if rows.frailty != "marginal" or total == 0:
            return None
        return _Frailty(self.design.formula.frailties()[0].distribution, total)

    def _with_frailty(self, curves: StepCurves, rows: NewRows, entries: Array | None) -> StepCurves:
        """The curves at a frailty of 1, as those that the rows ask for."""
        if not self.design.formula.frailties():
            return curves
        curves = replace(curves, title=curves.title + _TITLE_ENDINGS[rows.frailty])
        frailty = self._frailty_to_average(rows)
        if frailty is None:
            return curves
        return MarginalCurves(
            **curves.constructor_arguments(),
            frailty_dist=frailty.distribution,
            frailty_variance=frailty.variance,
            entries=entries,
        )

    def _unknown_in_empty_strata(self, rows: NewRows) -> NewRows:
        """The rows, with an offset of NaN in any stratum in which no one was at risk.

        One transition of a multi-state fit can have such strata.
        """
        strata = rows.stratum_codes()
        is_empty = np.isneginf(self.baseline.table.last_time)[strata]
        if not is_empty.any():
            return rows
        labels = self.design.strata_levels[np.unique(strata[is_empty])]
        warn(
            f"The prediction is NaN in the stratum {format_values(labels)}, in which no one was "
            "at risk of this transition.",
            InferenceWarning,
        )
        offset = 0.0 if rows.offset is None else rows.offset
        return replace(rows, offset=np.where(is_empty, np.nan, offset))
