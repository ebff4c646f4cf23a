"""The results of a discrete-time fit."""

from __future__ import annotations

from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from coxformula.base.predictions import ProportionalHazards
from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.base.summary import Description
from coxformula.common.messages import few, warn
from coxformula.common.types import Array
from coxformula.curves.steps import StepCurves
from coxformula.design.newdata import NewRows
from coxformula.discrete.absorbed import AbsorbedLikelihood
from coxformula.discrete.hazard import PeriodHazard
from coxformula.discrete.specification import PeriodSpecification
from coxformula.distributed.entry import map_partitions
from coxformula.exceptions import InferenceWarning
from coxformula.inference.estimate import Estimate
from coxformula.postestimation.group_effects import GroupEffects
from coxformula.rowwise.frailty_fit import MixedResults
from coxformula.storage import storable


@storable("discrete-time results")
class DiscreteTimeResults(ProportionalHazards, MixedResults):
    """The results of `DiscreteTimeModel.fit`. They have the attributes and tests of `CoxPHResults`.

    ``params`` holds the coefficients, then the baseline, then any frailty. Curves step at the end
    of each period, and ``cumhaz`` is minus their logarithm. With a level for each period they keep
    their last value. A formula's or a piecewise baseline is extrapolated, back to period 1 and on
    to ten times the last period, or to period 1,000 if that is later.
    """

    _spec: PeriodSpecification
    _title = "Discrete-Time Hazard Regression"
    _keeps = {"effects": "_effects"}
    _for_curves = ("effects", "posterior")
    _map_partitions = staticmethod(map_partitions)

    def __init__(self, model: SpecifiedModel, estimate: Estimate) -> None:
        super().__init__(model, estimate)
        self._ratio_name = "odds ratio" if self._spec.link == "logit" else "hazard ratio"
        self._predictions = ("linear", self._ratio_name.replace(" ", "_"), "survival", "cumhaz")

    @cached_property
    def _effects(self) -> GroupEffects | None:
        terms = self._spec.design.plan.groupings
        if not terms or self._spec.frailty:
            return None
        return cast(AbsorbedLikelihood, self._spec.likelihood).effects(
            self._estimate.params, [term.label for term in terms]
        )

    def _describe(self, alpha: float) -> Description:
        about, baseline = super()._describe(alpha), self._spec.baseline
        about.facts[:0] = [("Link:", self._spec.link), ("Baseline:", baseline.title)]
        if len(always := baseline.periods[(baseline.certain > 0).any(axis=1)]):
            about.notes.append(
                f"All who are at risk fail in period {few(always)}: its hazard is 1, with no "
                f"parameter."
            )
        if (baseline.certain < 0).any() or np.any(np.diff(baseline.periods) > 1):
            about.notes.append("Where no one fails the hazard is 0, with no parameter.")
        if self._effects is not None:
            about.notes.append(
                f"Absorbed: {few([term.name for term in self._spec.design.plan.groupings])}."
            )
        return about

    def _check_nested(self, restricted: DiscreteTimeResults) -> None:
        if not isinstance(restricted, DiscreteTimeResults) or (
            self._spec.link,
            self._spec.mixing_name,
        ) != (restricted._spec.link, restricted._spec.mixing_name):
            raise ValueError(
                "This test needs two discrete-time fits with one link and one frailty. Compare "
                "their AIC."
            )

    def _parts_not_nested(self, restricted: Any) -> list[str]:
        parts = super()._parts_not_nested(restricted)
        if not self._spec.baseline_spans(restricted.model.data.specification):
            parts.append("baseline")
        return parts

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentials of the coefficients, under ``link="logit"``.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            A row a covariate: ``estimate``, ``lower``, ``upper`` and ``pvalue``.
        """
        if self._spec.link != "logit":
            raise ValueError("Under link='cloglog' the ratios are of hazards. Use hazard_ratios.")
        return self._ratios(alpha)

    def fixed_effects(self) -> pd.DataFrame:
        """The absorbed effects, on the scale of the link.

        Returns
        -------
        DataFrame
            ``term``, ``level`` and ``estimate``. The baseline is that of the levels at zero.
        """
        if self._effects is None:
            raise ValueError("The formula has no absorb() term.")
        design, estimates = self._spec.design, self._effects.estimates
        columns = (
            {
                "term": t.name,
                "level": design.group_levels[t.label].to_flat_index(),
                "estimate": self._estimate.with_infinities(t.label, estimates[t.label]),
            }
            for t in design.plan.groupings
        )
        return pd.concat(map(pd.DataFrame, columns), ignore_index=True)

    def baseline_hazard(self) -> pd.DataFrame:
        """The probability of failing in each period, at covariates, offset and log frailty zero.

        Mass points have no such typical frailty, so their hazard is that of the whole population.

        Returns
        -------
        DataFrame
            ``time``, ``hazard`` and ``survival``, and ``stratum`` if any.
        """
        design = self._spec.design
        new = self._baseline_rows()
        hazard = self._hazard.through()
        periods = hazard.baseline.periods
        link = hazard.link_function(new, self._linear(new))(hazard.point)
        every = np.arange(periods[0], periods[-1] + 1)
        jumps = np.zeros((len(new.index), len(every)))
        jumps[:, periods - periods[0]] = hazard.jumps(link)
        if self._baseline_frailty == "marginal":
            with np.errstate(invalid="ignore"):  # after a period in which all fail
                marginal = np.diff(hazard.cumhaz(link, hazard.point, "marginal"), prepend=0)
            jumps[:, periods - periods[0]] = np.nan_to_num(marginal, nan=np.inf, posinf=np.inf)
        table = pd.DataFrame(
            {
                "time": np.tile(every, len(jumps)),
                "hazard": -np.expm1(-jumps).ravel(),
                "survival": np.exp(-jumps.cumsum(axis=1)).ravel(),
            }
        )
        return (
            table
            if design.strata_levels is None
            else table.assign(stratum=new.index.repeat(len(every)))
        )

    def _linear(self, new: NewRows) -> Array:
        return super()._linear(new) + (
            0 if self._effects is None else self._effects.log_hazard(new)
        )

    @cached_property
    def _hazard(self) -> PeriodHazard:
        spec = self._spec
        notes = self._spec.design.time_notes()
        first_entry = spec.design.first_entry
        first_period = spec.baseline.through().periods[0]
        if first_entry > 0 and first_period > 1:
            notes.append(
                f"Conditional on survival through period {first_entry:g}, the first entry."
            )
        elif first_entry > 0:
            notes.append(
                f"No one was observed until period {first_entry + 1:g}. The baseline is "
                "extrapolated back to period 1."
            )
        return PeriodHazard(
            link=spec.link,
            baseline=spec.baseline,
            estimate=self._estimate,
            mixing_name=spec.mixing_name,
            mixing_places=self._mixing_places,
            group_effects=self._effects,
            notes=notes,
            n_extrapolated=first_entry if first_period == 1 else 0.0,
        )

    def _warn_of_unobserved_pieces(self) -> None:
        if self._spec.baseline.unobserved:
            warn(
                f"No one was at risk in {few(self._spec.baseline.unobserved)}, so the hazard there "
                "is unknown. Predictions stay flat through it, which holds only for those known "
                "to survive it. Use breaks that leave some at risk in every piece and stratum.",
                InferenceWarning,
            )

    def _cumhaz_table(self, new: NewRows, times: Array) -> Array:
        self._warn_of_unobserved_pieces()
        self._hazard.warn_of_long_extrapolation()
        hazard = self._hazard.through(times.max(initial=0))
        return new.spread(hazard.cumhaz_table(new, self._linear(new), times))

    def _curves(self, new: NewRows) -> StepCurves:
        self._warn_of_unobserved_pieces()
        return self._hazard.curves(new, self._linear(new), self._risk_counts())

    def _along_paths(self, new: NewRows, subjects: Array, labels: pd.Index) -> StepCurves:
        self._warn_of_unobserved_pieces()
        hazard = self._hazard.through(np.max(cast(Array, new.stop), initial=0))
        return hazard.along_paths(new, self._linear(new), subjects, labels)

    def _cumhaz_between(self, new: NewRows, start: Array | None) -> Array:
        self._warn_of_unobserved_pieces()
        if start is None:
            self._hazard.warn_of_long_extrapolation()
        hazard = self._hazard.through(np.max(cast(Array, new.stop), initial=0))

        def total(link: Array) -> Array:
            return hazard.cumhaz(link, hazard.point, new.frailty)[:, -1]

        return hazard.row_totals(new, self._linear(new), start, total)

    @cached_property
    def _expected(self) -> Array:
        """The sum of each row's probabilities of failing."""
        term = self._spec.frailty
        if term is not None and term.expression is None:
            raise NotImplementedError(
                "These residuals need each row's frailty. Name its group, as in frailty(id)."
            )
        new = self._new_rows(None, {}, frailty=self._frailty_of_residuals)

        def total(link: Array) -> Array:
            return -np.expm1(-self._hazard.jumps(link)).sum(axis=1)

        return self._hazard.row_totals(new, self._linear(new), new.start, total)
