"""The results' contrasts between rows, and predictions with their errors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxformula.base.averages import AveragingResults
from coxformula.common.messages import choice, few, warn
from coxformula.common.types import Array, Data, Times
from coxformula.curves.base import as_horizon, as_times
from coxformula.curves.survival import SurvivalCurves
from coxformula.design.newdata import NewRows, new_table
from coxformula.exceptions import InferenceWarning
from coxformula.frames.column import Column
from coxformula.frames.table import Table
from coxformula.numerics.arrays import quadratic_forms
from coxformula.postestimation import scenarios as settings
from coxformula.postestimation.estimates import CurvePrediction, LinearPrediction, Prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _labels(column: Column | None, n_rows: int) -> Array:
    if column is None:
        return np.full(n_rows, np.nan, dtype=object)
    column = column.as_category()
    return np.append(column.levels.to_numpy(dtype=object), np.nan)[column.values]


class EffectResults(AveragingResults):
    @property
    def _strata_are_proportional(self) -> bool:
        """Whether the strata's baselines have one shape, so that they too have a ratio."""
        return False

    def _linear_prediction(
        self, exog: Array, value: Array, new: NewRows, is_ratio: bool
    ) -> LinearPrediction:
        """``value`` is ``exog`` times the coefficients, plus what is known without error."""
        fit = self._estimate
        gradient = np.pad(exog, ((0, 0), (0, len(self.params) - exog.shape[1])))
        se = np.sqrt(quadratic_forms(gradient @ fit.to_reported, fit.cov))
        se[fit.has_no_standard_error(gradient)] = np.nan
        return LinearPrediction(new.spread(value), new.spread(se), new.index, is_ratio)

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
        if new.strata is not None and reference.strata is not None:
            self._check_same_strata(bool(np.any(new.strata != reference.strata)))
        if new.cure_exog is not None and np.any(new.cure_exog != reference.cure_exog):
            warn(
                "This ratio holds among the uncured. The rows also differ in their probability of "
                "cure, which it leaves out; see cure_fraction, or compare their survival curves.",
                InferenceWarning,
            )
        log_ratio = self._linear(new) - self._linear(reference)
        ratio = self._linear_prediction(new.exog - reference.exog, log_ratio, new, is_ratio=True)
        return ratio.frame(alpha)[["estimate", "lower", "upper", "pvalue"]]

    def contrast(self, newdata: Data, reference: Data, alpha: float = 0.05) -> pd.DataFrame:
        """The ratio of each row to a reference: of hazards, or of the model's other kind.

        Parameters
        ----------
        newdata : DataFrame or dict
        reference : DataFrame or dict
            One row, or one for each. The strata must be the same; except in `ParametricPHModel`,
            they may be left out. In a cure model the ratio is among the uncured.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``.
        """
        new, base = (self._new_rows(rows, {}, strata=False) for rows in (newdata, reference))
        table = self._contrast(new, base, alpha)
        for mine, theirs in zip(self._strata_given(newdata), self._strata_given(reference)):
            is_known = ~(pd.isna(mine) | pd.isna(theirs))
            self._check_same_strata(bool(np.any(is_known & (mine != theirs))))
        return table

    def _strata_given(self, data: Data) -> list[Array]:
        """The rows' stratum, and then each of its variables; NaN where the data do not give it."""
        design = self._spec.design
        strata = design.plan.roles.get("strata")
        if strata is None:
            return []
        table = self._spec.frame.fitted_table() if data is None else new_table(design, data, {})
        is_whole = all(name in table for name in strata.columns)
        columns = [strata.evaluate(table, "apply") if is_whole else None]
        columns += [
            table.column(name) if name in table else None for name in design.plan.strata_names
        ]
        return [_labels(column, len(table)) for column in columns]

    def _check_same_strata(self, do_differ: bool) -> None:
        if do_differ and not self._strata_are_proportional:
            raise ValueError(
                "The rows of a contrast must be in the same stratum of "
                f"{few(self._spec.design.plan.strata_names)}: each has a baseline of its own, so "
                "there is no one ratio between them. Use conditional_survival(...).compare()."
            )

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

        design = self._spec.design
        table = self._table(data)
        name = self._ratio_label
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
        is_linear = which == "linear" or which.endswith("_ratio")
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
        if is_linear:
            is_ratio = which != "linear"
            new = self._without_level(new) if is_ratio else new
            return Prediction(self._linear_prediction(new.exog, self._linear(new), new, is_ratio))
        curves = self._curves(new)
        median_scale = None
        if curves.is_smooth:
            median_scale = "identity" if self._spec.design.plan.signed_times else "log"
        at = None if times is None else as_times(as_horizon(times) if which == "rmst" else times)
        return Prediction(CurvePrediction(SurvivalCurves(curves), which, at, median_scale))
