"""The results of a Fine-Gray fit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from coxformula.base.summary import SummaryParts
from coxformula.common.types import Data
from coxformula.cox.results import METHODS_OF_GROUP_EFFECTS, CoxPHResults
from coxformula.curves.states import StateCurves
from coxformula.curves.stateset import IncidenceFromSurvival
from coxformula.finegray.hazard import SubdistributionHazard
from coxformula.finegray.specification import FineGraySpecification
from coxformula.storage import storable


@storable("fine-gray results")
class FineGrayResults(CoxPHResults):
    """The results of `FineGrayModel.fit`. They have the attributes and tests of `CoxPHResults`.

    Its ratios, baseline hazard and residuals are those of the subdistribution hazard.
    ``predict`` gives "linear", "hazard_ratio", and "incidence" at ``times``. The model has no
    survival curves and no group effects.
    """

    _spec: FineGraySpecification
    _unavailable = (
        *METHODS_OF_GROUP_EFFECTS,
        "adjusted_survival",
        "baseline_survival",
        "conditional_survival",
    )

    @cached_property
    def _hazard(self) -> SubdistributionHazard:
        return SubdistributionHazard(self._spec, self._estimate, self._retained, self._fitted_rows)

    def _summary_parts(self, alpha: float) -> SummaryParts:
        design = self._spec.design
        facts = [
            ("Cause:", str(self._spec.cause)),
            ("Competing Events:", f"{self._spec.n_competing_events:,}"),
        ]
        notes = []
        if self._spec.tied_censoring == "after":
            notes.append("Censorings that are tied with events come after them.")
        if design.n_subjects is not None and design.n_subjects < design.n_rows:
            notes.append(
                "After a competing event a subject keeps the covariates of its last row. For a "
                "time-varying coefficient, use tvc()."
            )
        if "censoring_groups" in design.formula.roles:
            label = design.formula.roles["censoring_groups"].label
            notes.append(f"Censoring is estimated within {label!r}.")
        return super()._summary_parts(alpha) + SummaryParts(facts=facts, notes=notes)

    def cumulative_incidence(self, newdata: Data) -> StateCurves:
        """The probability of the cause by each time, for given covariates.

        Parameters
        ----------
        newdata : DataFrame or dict
            The formula's covariates, strata and offsets.

        Returns
        -------
        StateCurves
            One for each row, with the cause as its only state. Separate fits for all causes can
            give probabilities that sum to more than 1.
        """
        curves = self._hazard.cumulative_incidence(self._hazard.rows_of(newdata))
        return StateCurves(curves, self.df_inference)

    def adjusted_incidence(
        self,
        by: str | Mapping[str, Any] | None = None,
        data: Data = None,
    ) -> StateCurves:
        """The cumulative incidence, averaged over one population with a variable set to each value.

        Parameters
        ----------
        by, data : optional
            As in `CoxPHResults.adjusted_survival`.

        Returns
        -------
        StateCurves
        """
        curves = IncidenceFromSurvival(self._standardized_curves(by, data), self._hazard.states)
        return StateCurves(curves, self.df_inference)
