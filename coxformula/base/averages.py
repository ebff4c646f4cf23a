"""The results' averages over a population: adjusted curves and marginal effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxformula.base.predictions import PredictingResults
from coxformula.base.scoring import ScoredResults
from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.common.messages import as_list, choice, count, show, warn
from coxformula.common.types import Array, Data
from coxformula.curves.base import Loadings, as_times
from coxformula.curves.survival import SurvivalCurves
from coxformula.design.newdata import NewRows, new_table, read_new_rows
from coxformula.design.subjects import first_row_weights
from coxformula.exceptions import DataError, InferenceWarning
from coxformula.frames.table import Table
from coxformula.inference.estimate import Estimate
from coxformula.inference.sandwich import linked_units
from coxformula.numerics.arrays import chunks
from coxformula.postestimation import scenarios as settings
from coxformula.postestimation.averaged_curves import AveragedCurves, Population
from coxformula.postestimation.estimates import MarginalEffects
from coxformula.storage import storable

if TYPE_CHECKING:
    pass


@storable("fitted rows")
@dataclass(eq=False)
class FittedRows:
    model: SpecifiedModel
    estimate: Estimate

    @cached_property
    def influence(self) -> Callable[[Loadings], Array] | None:
        return self.model.data.specification.influence(self.estimate)

    @cached_property
    def population(self) -> Population:
        """Each subject counts once, with the covariates of its first row."""
        spec = self.model.data.specification
        sample = spec.sample
        weights = first_row_weights(sample, spec.frame.subjects.codes, spec.design.plan.time_tol)
        linked = spec.dependent_rows()
        clusters = sample.clusters or ([linked_units(linked, len(sample))] if linked else [])
        return Population(
            weights / weights.sum(),
            clusters,
            None if spec.design.fractional_weights else sample.weights,
        )


class PopulationResults(ScoredResults):
    """A population's rows, coded with a variable set to each of its values."""

    def _table(self, data: Data) -> Table:
        if data is not None:
            return new_table(self._spec.design, data, {})
        if self._spec.frame.table is None or self._spec.design.plan.formula is None:
            raise ValueError(
                "This needs the columns of a formula's data, which a saved fit, or one from "
                "arrays or Dask, does not keep. Pass data=."
            )
        return self._spec.frame.fitted_table()

    def _coded(self, table: Table, lenders: Mapping[str, Table]) -> NewRows:
        return read_new_rows(
            self._spec.design,
            settings.set_to(table, lenders),
            True,
            False,
            frailty=self._frailty_choice(),
        )

    def _standardized(
        self, arms: Sequence[Mapping[str, Table]], data: Data
    ) -> tuple[list[NewRows], Population, FittedRows | None, list[str]]:
        table, fit = (
            self._table(data),
            None if self._spec.frame.sample is None else FittedRows(self.model, self._estimate),
        )
        coded = [self._coded(table, lenders) for lenders in arms]
        is_complete = np.all(
            [new.spread(np.ones(len(new.exog), dtype=bool), False) for new in coded], axis=0
        )
        if not is_complete.any() or (data is None and not is_complete.all()):
            raise DataError(
                "The model has no prediction for some rows at these values, so there is no "
                "average. Fit a simpler model."
            )
        population = (
            fit.population
            if fit and data is None
            else Population(is_complete / is_complete.sum(), [], None)
        )
        units = "rows"
        if data is None:
            subjects = self._spec.frame.subjects
            subjects.ask_for_id("the average counts a subject once for each of its rows")
            units = "rows" if subjects.codes is None else "subjects, at their first rows"
        notes = [f"Averaged over {np.count_nonzero(population.weights):,} {units}."]
        if not is_complete.all():
            notes.append(f"Dropped {count(int((~is_complete).sum()), 'row')} for missing values.")
        return coded, population, fit, notes

    def _arms(
        self, by: str | Mapping[str, Any] | None, data: Data
    ) -> tuple[list[dict[str, Table]], pd.Index]:
        if by is None:
            return [{}], pd.Index(["all"])
        if not isinstance(by, str) and (not isinstance(by, Mapping) or len(by) != 1):
            raise ValueError(
                f"by must be one column, or one with its values, as in {{'age': [40, 60]}}; got "
                f"{by!r}."
            )
        name = by if isinstance(by, str) else next(iter(by))
        settings.check_in_model(self._spec.design.plan, name)
        if isinstance(by, str):
            lenders = settings.levels_of(
                self._table(data if self._spec.frame.table is None else None), name
            )
        else:
            lenders = {value: Table({name: [value]}) for value in as_list(by[name]) or ()}
        return [{name: own} for own in lenders.values()], pd.Index(list(lenders), name=name)


class AveragingResults(PredictingResults, PopulationResults):
    _risk_sign = 1  # of the linear predictor

    def _risks(self, new: NewRows, times: Array, cause: int | None) -> Array:
        parts = (
            self._cumhaz_table(new.take(rows), times)
            for rows in chunks(len(new.exog), cells=self._rows_at_once)
        )
        return -np.expm1(-np.vstack(list(parts)))

    @property
    def _rows_at_once(self) -> int:
        return 200 if any(self._spec.design.coding.time_columns) else 20_000

    def _ranking(self, new: NewRows, tau: float, cause: int | None) -> Array:
        return self._risk_sign * self._linear(new)

    def _averaged(
        self, arms: Sequence[Mapping[str, Table]], labels: pd.Index, data: Data
    ) -> AveragedCurves:
        coded, population, fit, notes = self._standardized(arms, data)
        return AveragedCurves(
            labels, [self._curves(new) for new in coded], population, fit, data is None, notes
        )

    def _adjusted(self, by: str | Mapping[str, Any] | None, data: Data) -> AveragedCurves:
        return self._averaged(*self._arms(by, data), data)

    def adjusted_survival(
        self, by: str | Mapping[str, Any] | None = None, data: Data = None
    ) -> SurvivalCurves:
        """Survival, averaged over one population, with a variable set to each value in turn.

        The errors allow for the fit, the shared baseline, any clusters, and the sampling of the
        covariates. They are robust, as in R's ``riskRegression::ate``, unless the model has a
        penalty, exact ties, absorbed effects or a Cox frailty, or its rows are gone.

        Parameters
        ----------
        by : str or dict, optional
            A column of the model; or one with its values, as ``{"age": [40, 60]}``. By default the
            rows stay as they are.
        data : DataFrame, optional
            The population, unweighted. By default the fitted rows, with their weights; under
            ``id``, each subject's first.

        Returns
        -------
        SurvivalCurves
            Use its ``compare`` for differences. Its default times are at most 200 of the event
            times.
        """
        return self._survival_curves(self._adjusted(by, data))

    def get_margeff(
        self,
        which: str = "survival",
        time: float | None = None,
        *,
        data: Data = None,
        dummy: bool = False,
    ) -> MarginalEffects:
        """The average marginal effect of each variable, through all the terms that it is in.

        Parameters
        ----------
        which : {"survival", "rmst", "median"}, default "survival"
            Survival at ``time``; the restricted mean up to it; or the median of a parametric model.
            For Fine and Gray's model, "incidence" takes the place of the first.
        time : float, optional
        data : DataFrame, optional
            As in `adjusted_survival`.
        dummy : bool, default False
            For a number that is 0 or 1, give the change and not the slope.

        Returns
        -------
        MarginalEffects
        """
        kinds = (
            ("incidence",) if "incidence" in self._predictions else ("survival", "rmst", "median")
        )
        which, design, table = choice("which", which, kinds), self._spec.design, self._table(data)
        if (time is None) != (which == "median"):
            raise ValueError(
                "time is needed for 'survival' and 'rmst', and has no effect on 'median'."
            )
        names: list[str] = []
        values: list[float] = []
        loadings: list[Loadings] = []
        one = np.ones(1)
        for name in dict.fromkeys(
            column for e in design.plan.factors.values() for column in e.columns
        ):
            labels, lenders, step = settings.changes(design, table, name, dummy)
            curves = self._averaged(
                [{name: own} for own in lenders], pd.RangeIndex(len(lenders)), data
            )
            each = (np.array([c]) for c in range(len(lenders)))
            means, parts = zip(
                *(
                    curves.linearised_medians(c, one)
                    if time is None
                    else curves.linearised(c, one, as_times(time), which == "rmst")
                    for c in each
                )
            )
            changes = (np.eye(len(lenders))[1:] - np.eye(len(lenders))[0]) / (
                -step if which == "incidence" else step
            )
            names, values, loadings = (
                [*names, *labels],
                [*values, *changes @ np.ravel(means)],
                [*loadings, Loadings.stacked(parts).combined(changes)],
            )
        if not names:
            raise ValueError("This model has no covariate.")
        self._warn_of_no_standard_errors()
        if which == "median" and np.isnan(values).any():
            warn(
                "Some rows have no median, as their survival never falls to one half, so the "
                "average effect on it is NaN. Use which='rmst' or which='survival'.",
                InferenceWarning,
            )
        what = {"rmst": "the restricted mean to time", "median": "the median"}.get(
            which, f"{which} at time"
        )
        title = f"Average marginal effects on {what} {'' if time is None else show(time)}".strip()
        return MarginalEffects(
            names, np.array(values), curves.covariance(Loadings.stacked(loadings)), title
        )
