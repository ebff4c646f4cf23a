"""The results of a discrete-time fit."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from coxformula.base.capabilities import FrailtyResults, HazardRatioResults
from coxformula.base.summary import SummaryParts
from coxformula.base.survival_results import SurvivalResults
from coxformula.common.messages import format_values
from coxformula.discrete.hazard import DiscreteHazard
from coxformula.discrete.specification import PeriodSpecification
from coxformula.postestimation.fixed_effects import fixed_effects_frame
from coxformula.postestimation.ratios import RatioKind
from coxformula.rowwise.frailty_fit import IntegratedFrailtyFit
from coxformula.storage import storable


@storable("discrete-time results")
class DiscreteTimeResults(SurvivalResults, HazardRatioResults, FrailtyResults):
    """The results of `DiscreteTimeModel.fit`. They have the attributes and tests of `CoxPHResults`.

    ``params`` holds the coefficients, then the baseline, then any frailty. Curves step at the end
    of each period, and ``cumhaz`` is minus their logarithm. With a level for each period they keep
    their last value. A formula's or a piecewise baseline is extrapolated, back to period 1 and on
    to ten times the last period, or to period 1,000 if that is later.
    """

    _spec: PeriodSpecification

    @cached_property
    def _hazard(self) -> DiscreteHazard:
        return DiscreteHazard(self._spec, self._estimate, self._retained)

    @cached_property
    def _frailty_fit(self) -> IntegratedFrailtyFit:
        return IntegratedFrailtyFit(self._hazard)

    def _summary_parts(self, alpha: float) -> SummaryParts:
        baseline = self._spec.baseline
        facts = [("Link:", self._spec.link), ("Baseline:", baseline.title)]

        notes = []
        where_all_fail = baseline.periods[(baseline.infinite_sign > 0).any(axis=1)]
        if len(where_all_fail):
            notes.append(
                f"All who are at risk fail in period {format_values(where_all_fail)}: its hazard "
                "is 1, with no parameter."
            )
        skips_periods = np.any(np.diff(baseline.periods) > 1)
        if skips_periods or (baseline.infinite_sign < 0).any():
            notes.append("Where no one fails the hazard is 0, with no parameter.")
        if self._spec.has_absorbed_effects:
            names = [term.name for term in self._spec.design.formula.group_terms]
            notes.append(f"Absorbed: {format_values(names)}.")
        return SummaryParts(facts=facts) + self._frailty_parts(alpha) + SummaryParts(notes=notes)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentials of the coefficients, under ``link="logit"``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row a covariate: ``estimate``, ``lower``, ``upper`` and ``pvalue``.
        """
        if self._spec.ratio is not RatioKind.ODDS:
            raise ValueError("Under link='cloglog' the ratios are of hazards. Use hazard_ratios.")
        return self._ratios(alpha)

    def baseline_hazard(self) -> pd.DataFrame:
        """The probability of failing in each period, at covariates, offset and log frailty zero.

        Mass points have no such typical frailty, so their hazard is that of the whole population.

        Returns
        -------
        DataFrame
            ``time``, ``hazard`` and ``survival``, and ``stratum`` if any.
        """
        return self._hazard.baseline_frame()

    def fixed_effects(self) -> pd.DataFrame:
        """The absorbed effects, on the scale of the link.

        Returns
        -------
        DataFrame
            ``term``, ``level`` and ``estimate``. The baseline is that of the levels at zero.
        """
        return fixed_effects_frame(self._spec.design, self._estimate, self._hazard.group_effects)

    def mass_points(self, alpha: float = 0.05) -> pd.DataFrame:
        """Heckman and Singer's types: the factor of each on the hazard, and its probability.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Rows ``frailty[k]`` and ``probability[k]``: ``estimate``, ``se``, ``lower`` and
            ``upper``. The first frailty is 1 by definition, so its other columns are NaN.
        """
        self._require_frailty()
        return self._frailty_fit.mass_points(alpha)
