"""What Cox results say of effects that change with time."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxformula.base.summary import Description
from coxformula.common.messages import critical_value, nearest
from coxformula.common.types import Array, Times
from coxformula.cox.heterogeneity import GroupedResults
from coxformula.curves.base import as_times
from coxformula.design.newdata import NewRows
from coxformula.numerics.arrays import quadratic_forms

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TimeCourseResults(GroupedResults):
    def _require_constant_effects(self, what: str) -> None:
        if any(self._spec.design.coding.time_columns):
            raise NotImplementedError(
                f"Under tvc() the hazard ratio changes with time, so there is no {what}. Use "
                "coefficient_curve, or conditional_survival."
            )

    def _linear(self, new: NewRows) -> Array:
        self._require_constant_effects("one linear predictor")
        return super()._linear(new)

    def _describe(self, alpha: float) -> Description:
        about = super()._describe(alpha)
        if any(self._spec.design.coding.time_columns):
            about.notes.append(
                "An effect at time t is the sum of its terms there; see coefficient_curve."
            )
        return about

    def coefficient_curve(
        self, term: str, times: Times | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The effect of a variable over time: its coefficient, plus those of its ``tvc()`` terms.

        Parameters
        ----------
        term : str
            A variable, such as "age" or "arm"; or one column of it, such as "arm[T.b]".
        times : array_like, optional
            By default the event times.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``time``, ``estimate``, ``se``, ``lower`` and ``upper``, on the log-hazard scale. For a
            variable of several columns, a first column ``coefficient`` names each.
        """
        design, z = self._spec.design, critical_value(alpha)
        effects = design.coding.effects or design.coding.names
        own = [
            e for e in dict.fromkeys(effects) if term in (e, re.sub(r"\[(T\.|S\.)?[^:]*\]", "", e))
        ]
        if not own:
            raise ValueError(
                f"There is no variable {term!r}. {nearest(term, dict.fromkeys(effects))}"
            )
        at = (
            np.unique(self._baseline.table.grid.stratum_times) if times is None else as_times(times)
        )
        factors = design.time_factors(at) if design.coding.effects else np.ones((len(at), 1))
        frames = []
        for effect in own:
            rows = factors * np.array([name == effect for name in effects])
            estimate, se = (
                rows @ self._estimate.params,
                np.sqrt(quadratic_forms(rows, self._estimate.cov)),
            )
            se[self._estimate.diverges(rows)] = np.nan
            columns = {
                "estimate": estimate,
                "se": se,
                "lower": estimate - z * se,
                "upper": estimate + z * se,
            }
            frames.append(pd.DataFrame({"coefficient": effect, "time": at, **columns}))
        return pd.concat(frames, ignore_index=True).iloc[:, int(len(own) == 1) :]

    def plot_coefficient(self, term: str, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw `coefficient_curve` with its band, from the first event to the last.

        Parameters
        ----------
        term : str
        ax : Axes, optional
        alpha : float, default 0.05

        Returns
        -------
        Axes
        """
        from coxformula.graphics.bands import draw_bands

        times = self._baseline.table.grid.stratum_times
        table = self.coefficient_curve(
            term, np.linspace(times.min(), times.max(), 800), alpha
        ).set_index("time")
        bands = (
            dict(iter(table.groupby("coefficient", sort=False)))
            if "coefficient" in table
            else {term: table}
        )
        return draw_bands(ax, bands, "Time", f"Coefficient of {term}")
