"""The results' effects for a report: adjusted curves, contrasts and marginal effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxformula.base.predictions import PredictingResults
from coxformula.base.scoring import ScoredResults
from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.base.summary import exponentiated
from coxformula.common.messages import as_list, choice, count, critical_value, show
from coxformula.common.types import Array, Data, Times
from coxformula.curves.base import Loadings, as_horizon, as_times
from coxformula.curves.survival import SurvivalCurves
from coxformula.design.newdata import NewRows, new_table, read_new_rows
from coxformula.effects import settings
from coxformula.effects.averaged import AveragedCurves, Population
from coxformula.effects.estimates import MarginalEffects, Prediction, wald_frame
from coxformula.exceptions import DataError
from coxformula.frames.table import Table
from coxformula.inference.estimate import Estimate
from coxformula.inference.sandwich import linked_units
from coxformula.numerics.arrays import chunks, quadratic_forms
from coxformula.storage import storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        sample, weights = spec.sample, spec.sample.case_weights().copy()
        if sample.subjects is not None:
            weights[sample.histories(spec.design.plan.time_tol).pairs[1]] = 0
        linked = spec.dependent_rows()
        clusters = sample.clusters or ([linked_units(linked, len(sample))] if linked else [])
        return Population(
            weights / weights.sum(),
            clusters,
            None if spec.design.fractional_weights else sample.weights,
        )


class EffectResults(PredictingResults, ScoredResults):
    _risk_sign = 1  # of the linear predictor

    def _risks(self, new: NewRows, times: Array, cause: int | None) -> Array:
        parts = (
            self._curves(new.take(rows)).cumhaz_table(times)
            for rows in chunks(len(new.exog), cells=self._rows_at_once)
        )
        return -np.expm1(-np.vstack(list(parts)))

    @property
    def _rows_at_once(self) -> int:
        return 200 if any(self._spec.design.coding.time_columns) else 20_000

    def _ranking(self, new: NewRows, tau: float, cause: int | None) -> Array:
        if new.cure_exog is not None:  # two predictors rank the rows
            return self._risks(
                replace(new, frailty=self._default_frailty()), np.array([tau]), cause
            )[:, 0]
        return self._risk_sign * self._linear(new)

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
            frailty=self._default_frailty(),
        )

    def _averaged(
        self, arms: Sequence[Mapping[str, Table]], labels: pd.Index, data: Data
    ) -> AveragedCurves:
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
        notes = [
            f"Averaged over {np.count_nonzero(population.weights):,} "
            f"{'subjects, at their first rows' if data is None and self.n_subjects else 'rows'}."
        ]
        if not is_complete.all():
            notes.append(f"Dropped {count(int((~is_complete).sum()), 'row')} for missing values.")
        return AveragedCurves(
            labels, [self._curves(new) for new in coded], population, fit, data is None, notes
        )

    def _adjusted(self, by: str | Mapping[str, Any] | None, data: Data) -> AveragedCurves:
        if by is None:
            return self._averaged([{}], pd.Index(["all"]), data)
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
        return self._averaged(
            [{name: own} for own in lenders.values()], pd.Index(list(lenders), name=name), data
        )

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
        what = {"rmst": "the restricted mean to time", "median": "the median"}.get(
            which, f"{which} at time"
        )
        title = f"Average marginal effects on {what} {'' if time is None else show(time)}".strip()
        return MarginalEffects(
            names, np.array(values), curves.covariance(Loadings.stacked(loadings)), title
        )

    def _linear_frame(
        self, exog: Array, value: Array, new: NewRows, alpha: float, is_ratio: bool
    ) -> pd.DataFrame:
        rows, found = np.pad(exog, ((0, 0), (0, len(self.params) - exog.shape[1]))), self._estimate
        se = np.where(
            found.diverges(rows),
            np.nan,
            np.sqrt(quadratic_forms(rows @ found.to_reported, found.cov)),
        )
        table = wald_frame(new.spread(value), new.spread(se), new.index, alpha)
        return exponentiated(table) if is_ratio else table

    def _contrast(self, new: NewRows, reference: NewRows, alpha: float) -> pd.DataFrame:
        if self._ratio_name is None:
            raise ValueError(
                "The coefficients of this model are no logarithms of ratios. Use t_test."
            )
        if reference.known is not None or len(reference.exog) not in (1, len(new.index)):
            raise ValueError(
                "reference needs one complete row, or one for each row of the new data."
            )
        reference = (
            reference
            if new.known is None or len(reference.exog) == 1
            else reference.take(new.known)
        )
        if any(np.any(codes != reference.groups[label]) for label, codes in new.groups.items()):
            raise ValueError("The rows of a contrast must be in the same absorbed groups.")
        table = self._linear_frame(
            new.exog - reference.exog, self._linear(new) - self._linear(reference), new, alpha, True
        )
        return table[["estimate", "lower", "upper", "pvalue"]]

    def contrast(self, newdata: Data, reference: Data, alpha: float = 0.05) -> pd.DataFrame:
        """The ratio of each row to a reference: of hazards, or of the model's other kind.

        Parameters
        ----------
        newdata : DataFrame or dict
        reference : DataFrame or dict
            One row, or one for each. Strata are taken to be the same.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``.
        """
        new, base = (self._new_rows(rows, {}, strata=False) for rows in (newdata, reference))
        return self._contrast(new, base, alpha)

    def plot_effect(
        self,
        variable: str,
        by: str | None = None,
        ax: Axes | None = None,
        *,
        reference: float | None = None,
        alpha: float = 0.05,
        data: Data = None,
    ) -> Axes:
        """Draw a variable's ratio: along its range; or for a factor, as a forest by subgroup.

        Other variables that it interacts with are at their median or commonest level.

        Parameters
        ----------
        variable : str
            A column of the data.
        by : str, optional
            A column that it interacts with. Each level gets a curve, or a row of the forest.
        ax : Axes, optional
        reference : float, optional
            The value at which a number's ratio is 1. By default its median.
        alpha : float, default 0.05
        data : DataFrame, optional
            For the ranges and levels. By default the fitted rows.

        Returns
        -------
        Axes
        """
        from coxformula.graphics.bands import draw_bands
        from coxformula.graphics.forest import draw_ratios

        design, table, name = self._spec.design, self._table(data), str(self._ratio_name)
        settings.check_interaction(design.plan, variable, by)
        typical, groups = (
            settings.typical_row(design, table),
            {None: table} if by is None else settings.levels_of(table, by),
        )

        def ratios(lender: Table, base: Table, group: Table) -> pd.DataFrame:
            given = typical | ({} if by is None else {by: group})
            new, old = (
                self._coded(table.take(np.zeros(len(own), dtype=np.intp)), given | {variable: own})
                for own in (lender, base)
            )
            return self._contrast(new, old, alpha)

        if (
            settings.is_factor(design, table, variable)
            or len(np.unique(table.column(variable).values)) == 2
        ):
            if reference is not None:
                raise ValueError(
                    "reference is for a number. A factor is compared with its first level."
                )
            (first, base), *others = settings.levels_of(table, variable).items()
            rows = {
                f"{by} = {label}: " * (by is not None) + f"{level} against {first}": ratios(
                    own, base, group
                )
                for label, group in groups.items()
                for level, own in others
            }
            return draw_ratios(
                pd.concat(rows).droplevel(1), f"{name} of {variable}", ax, alpha, None
            )
        x = table.numbers(variable, "a plot's axis")
        grid, reference = (
            np.linspace(x.min(), x.max(), 200),
            float(np.median(x)) if reference is None else reference,
        )
        bands = {
            label: ratios(Table({variable: grid}), Table({variable: [reference]}), group).set_axis(
                grid
            )
            for label, group in groups.items()
        }
        return draw_bands(
            ax,
            bands,
            variable,
            f"{name.capitalize()} against {reference:.4g} (log scale)",
            True,
            by,
        )

    def get_prediction(
        self,
        newdata: Data = None,
        which: str = "linear",
        times: Times | None = None,
        *,
        frailty: str | None = None,
    ) -> Prediction:
        """Predictions with their standard errors and limits.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default the fitted rows.
        which : str, default "linear"
            As in `predict`, but for "expected" and "mean"; or "median", or "rmst" up to one time.
        times : array_like, optional
        frailty : optional
            As in `conditional_survival`.

        Returns
        -------
        Prediction
        """
        kinds = [kind for kind in self._predictions if kind not in ("expected", "mean", "median")]
        which = choice("which", which, kinds + ["median", "rmst"] * ("survival" in kinds))
        is_linear, columns = (
            which == "linear" or which.endswith("_ratio"),
            ["estimate", "se", "lower", "upper"],
        )
        if (times is None) != (is_linear or which == "median"):
            raise ValueError(f"which={which!r} {'needs' if times is None else 'takes no'} times.")
        new = self._new_rows(
            newdata, {}, strata=not is_linear, frailty=self._frailty_choice(frailty)
        )
        if is_linear and new.groups:
            raise NotImplementedError(
                "A linear predictor with a group's effect has no error. Use contrast, or "
                "which='survival'."
            )

        def frame(alpha: float) -> pd.DataFrame:
            if is_linear:
                return self._linear_frame(
                    new.exog, self._linear(new), new, alpha, which != "linear"
                )[columns]
            curves = SurvivalCurves(self._curves(new))
            if which == "rmst":
                return curves.rmst(as_horizon(times), alpha)
            if which == "median":
                table = curves.quantile(0.5, alpha)
                half = (
                    np.log(table["upper"] / table["estimate"]) * table["estimate"]
                    if not self._spec.design.plan.signed_times
                    else table["upper"] - table["estimate"]
                )
                return table.assign(
                    se=half / critical_value(alpha) if "median" in self._predictions else np.nan
                )[columns]
            table = curves.summary_frame(
                times, alpha, kind="cumhaz" if which == "cumhaz" else "survival"
            )
            if which == "incidence":
                table = table.assign(
                    incidence=1 - table["survival"],
                    lower=1 - table["upper"],
                    upper=1 - table["lower"],
                )
            return (
                table.set_index("curve")
                .rename_axis(None)
                .rename(columns={which: "estimate"})[["time", *columns]]
            )

        return Prediction(frame)
