"""The results' contrasts between rows, and predictions with their errors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxformula.base.averages import AveragingResults
from coxformula.base.summary import exponentiated
from coxformula.common.messages import choice, critical_value
from coxformula.common.types import Array, Data, Times
from coxformula.curves.base import as_horizon
from coxformula.curves.survival import SurvivalCurves
from coxformula.design.newdata import NewRows
from coxformula.effects import settings
from coxformula.effects.estimates import Prediction, wald_frame
from coxformula.frames.table import Table
from coxformula.numerics.arrays import quadratic_forms

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EffectResults(AveragingResults):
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
