"""What a discrete-time fit predicts: S(t | x) is the product of 1 - p[s] over the periods to t.

This module chooses the periods and gives the warnings. ``curves`` does the arithmetic.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from coxformula.common.messages import format_values, warn
from coxformula.common.types import Array
from coxformula.curves.steps import StepCurves
from coxformula.design.newdata import NewRows
from coxformula.discrete.absorbed import AbsorbedLikelihood
from coxformula.discrete.curves import PeriodPredictor
from coxformula.discrete.specification import PeriodSpecification
from coxformula.exceptions import InferenceWarning
from coxformula.postestimation.group_effects import GroupEffects
from coxformula.postestimation.ratios import RatioKind
from coxformula.rowwise.hazard import RowwiseHazard
from coxformula.storage.retained import retained_as


class DiscreteHazard(RowwiseHazard):
    """The fitted hazard of a discrete-time model."""

    specification: PeriodSpecification

    @property
    def predictions(self) -> tuple[str, ...]:
        ratio = "odds_ratio" if self.ratio is RatioKind.ODDS else "hazard_ratio"
        return ("linear", ratio, "survival", "cumhaz")

    @retained_as("effects")
    def group_effects(self) -> GroupEffects | None:
        """The absorbed effects, if there are any."""
        if not self.specification.has_absorbed_effects:
            return None
        likelihood = self.specification.likelihood
        assert isinstance(likelihood, AbsorbedLikelihood)
        labels = [term.label for term in self.design.formula.group_terms]
        effects = likelihood.group_effects(self.estimate.params, labels)
        weight = self.typical_weight()
        variances = {label: weight * values for label, values in effects.error_variances.items()}
        return replace(effects, error_variances=variances)

    def check_intervention(self, variables: Collection[str]) -> None:
        if self.specification.has_absorbed_effects:
            warn(
                "These standard errors are approximate, and can be several times too large: they "
                "take the errors of all absorbed effects as one. Use C() in place of absorb().",
                InferenceWarning,
            )

    @cached_property
    def predictor(self) -> PeriodPredictor:
        """For the periods of the data. Its ``extended_to`` reaches earlier and later ones."""
        specification = self.specification
        first_entry = self.design.first_entry
        reaches_period_1 = specification.baseline.extended_to().periods[0] == 1

        notes = self.design.time_notes()
        if first_entry > 0 and reaches_period_1:
            notes.append(
                f"No one was observed until period {first_entry + 1:g}. The baseline is "
                "extrapolated back to period 1."
            )
        elif first_entry > 0:
            notes.append(
                f"Conditional on survival through period {first_entry:g}, the first entry."
            )

        return PeriodPredictor(
            link=specification.link,
            baseline=specification.baseline,
            estimate=self.estimate,
            frailty=specification.frailty,
            frailty_indices=self.frailty_indices,
            group_effects=self.group_effects,
            notes=notes,
            n_extrapolated=first_entry if reaches_period_1 else 0.0,
        )

    # Predictions

    def linear_predictor(self, rows: NewRows) -> Array:
        predictor = super().linear_predictor(rows)
        if self.group_effects is None:
            return predictor
        return predictor + self.group_effects.row_effects(rows)

    def curves(self, rows: NewRows) -> StepCurves:
        self._warn_of_unobserved_pieces()
        return self.predictor.curves(rows, self.linear_predictor(rows), self.risk_counts())

    def path_curves(self, rows: NewRows, subjects: Array, labels: pd.Index) -> StepCurves:
        self._warn_of_unobserved_pieces()
        predictor = self._through_last_stop(rows)
        return predictor.path_curves(rows, self.linear_predictor(rows), subjects, labels)

    def cumhaz_table(self, rows: NewRows, times: Array) -> Array:
        self._warn_of_unobserved_pieces()
        self.predictor.warn_of_long_extrapolation()
        predictor = self.predictor.extended_to(times.max(initial=0))
        return rows.expand_to_all_rows(
            predictor.cumhaz_table(rows, self.linear_predictor(rows), times)
        )

    def cumhaz_between(self, rows: NewRows, start: Array | None) -> Array:
        self._warn_of_unobserved_pieces()
        if start is None:
            self.predictor.warn_of_long_extrapolation()
        predictor = self._through_last_stop(rows)

        def final_cumhaz(link: Array) -> Array:
            return predictor.cumhaz(link, predictor.expansion_point, rows.frailty)[:, -1]

        return predictor.row_totals(rows, self.linear_predictor(rows), start, final_cumhaz)

    @cached_property
    def expected_events(self) -> Array:
        """The sum of each row's probabilities of failing."""
        term = self.specification.frailty_term
        if term is not None and not term.is_shared:
            raise NotImplementedError(
                "These residuals need each row's frailty. Name its group, as in frailty(id)."
            )
        rows = self.fitted_rows(self.frailty_of_residuals())

        def sum_of_probabilities(link: Array) -> Array:
            return -np.expm1(-self.predictor.cumhaz_increments(link)).sum(axis=1)

        linear = self.linear_predictor(rows)
        return self.predictor.row_totals(rows, linear, rows.start, sum_of_probabilities)

    def baseline_frame(self) -> pd.DataFrame:
        """The baseline's probability of failing, and its survival, by stratum and period."""
        rows = self.baseline_rows()
        predictor = self.predictor.extended_to()
        link = predictor.eta_function(rows, self.linear_predictor(rows))(predictor.expansion_point)
        if self.frailty_of_baseline() == "marginal":
            cumhaz = predictor.cumhaz(link, predictor.expansion_point, "marginal")
            with np.errstate(invalid="ignore"):  # infinity less infinity, once all have failed
                increments = np.diff(cumhaz, prepend=0)
            increments = np.nan_to_num(increments, nan=np.inf, posinf=np.inf)
        else:
            increments = predictor.cumhaz_increments(link)

        # The baseline lacks the periods in which no one failed. Their hazard is 0.
        periods = predictor.baseline.periods
        every_period = np.arange(periods[0], periods[-1] + 1)
        in_every_period = np.zeros((len(rows.index), len(every_period)))
        in_every_period[:, periods - periods[0]] = increments

        columns = {
            "time": np.tile(every_period, len(rows.index)),
            "hazard": -np.expm1(-in_every_period).ravel(),
            "survival": np.exp(-in_every_period.cumsum(axis=1)).ravel(),
        }
        table = pd.DataFrame(columns)
        if self.design.strata_levels is None:
            return table
        return table.assign(stratum=rows.index.repeat(len(every_period)))

    def _through_last_stop(self, rows: NewRows) -> PeriodPredictor:
        assert rows.stop is not None
        return self.predictor.extended_to(rows.stop.max(initial=0))

    def _warn_of_unobserved_pieces(self) -> None:
        unobserved = self.specification.baseline.empty_pieces
        if unobserved:
            warn(
                f"No one was at risk in {format_values(unobserved)}, so the hazard there is "
                "unknown. Predictions stay flat through it, which holds only for those known to "
                "survive it. Use breaks that leave some at risk in every piece and stratum.",
                InferenceWarning,
            )
