"""Small results: predictions with their errors, and marginal effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from coxformula.common.messages import critical_value
from coxformula.common.tables import Summary, summary_of_frames
from coxformula.common.types import Array
from coxformula.curves.survival import SurvivalCurves
from coxformula.storage import Saved, storable


def wald_frame(estimate: Array, se: Array, index: pd.Index, alpha: float) -> pd.DataFrame:
    z = critical_value(alpha)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = estimate / se
    columns = {"estimate": estimate, "se": se, "z": ratio, "pvalue": 2 * ndtr(-np.abs(ratio))}
    return pd.DataFrame(columns | {"lower": estimate - z * se, "upper": estimate + z * se}, index)


@storable("linear prediction")
@dataclass(eq=False)
class LinearPrediction:
    """A linear predictor and its standard error, for each row; shown as a ratio if ``is_ratio``."""

    estimate: Array
    se: Array
    index: pd.Index
    is_ratio: bool

    def frame(self, alpha: float) -> pd.DataFrame:
        table = wald_frame(self.estimate, self.se, self.index, alpha)
        if self.is_ratio:
            with np.errstate(over="ignore"):
                for column in ("estimate", "lower", "upper"):
                    table[column] = np.exp(table[column])
            table["se"] *= table["estimate"]  # the delta method
        return table


@storable("curve prediction")
@dataclass(eq=False)
class CurvePrediction:
    """One quantity of each row's survival curve. ``times`` has the horizon of a restricted mean."""

    curves: SurvivalCurves
    which: str
    times: Array | None
    median_scale: str | None  # on which its interval is symmetric; None for a step curve

    def frame(self, alpha: float) -> pd.DataFrame:
        if self.times is None:
            return self._medians(alpha)
        if self.which == "rmst":
            return self.curves.rmst(self.times[0], alpha)
        kind = "cumhaz" if self.which == "cumhaz" else "survival"
        table = self.curves.summary_frame(self.times, alpha, kind=kind)
        table["estimate"] = table[kind]
        if self.which == "incidence":
            table = table.assign(
                estimate=1 - table["estimate"], lower=1 - table["upper"], upper=1 - table["lower"]
            )
        return table.set_index("curve").rename_axis(None)

    def _medians(self, alpha: float) -> pd.DataFrame:
        table = self.curves.quantile(0.5, alpha)
        median, upper = table["estimate"], table["upper"]
        if self.median_scale is None:
            return table.assign(se=np.nan)
        half_width = (
            median * np.log(upper / median) if self.median_scale == "log" else upper - median
        )
        return table.assign(se=half_width / critical_value(alpha))


@storable("prediction")
@dataclass(eq=False, repr=False)
class Prediction(Saved):
    """Predictions with their standard errors; from ``get_prediction``."""

    _source: LinearPrediction | CurvePrediction

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions with their limits.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``: a row for each row of the data, and each
            ``time`` if there are any. The median of a step curve has no ``se``.
        """
        table = self._source.frame(alpha)
        columns = ["time", "estimate", "se", "lower", "upper"]
        return table[[name for name in columns if name in table]]

    @property
    def predicted(self) -> pd.Series:
        """The estimates."""
        return self.summary_frame()["estimate"]

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return self.summary_frame()["se"]


@storable("marginal effects")
@dataclass(eq=False, repr=False)
class MarginalEffects(Saved):
    """Average marginal effects; from ``get_margeff``.

    Attributes
    ----------
    names : list of str
    margeff : ndarray
    margeff_cov : ndarray
    title : str
    """

    names: list[str]
    margeff: Array
    margeff_cov: Array
    title: str

    @property
    def margeff_se(self) -> Array:
        """The standard errors."""
        return np.sqrt(self.margeff_cov.diagonal())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a tidy frame.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``z``, ``pvalue``, ``lower`` and ``upper``.
        """
        return wald_frame(self.margeff, self.margeff_se, pd.Index(self.names), alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same for text, HTML, LaTeX or CSV.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        note = "A level's effect is the change from the first level. The others are slopes."
        return summary_of_frames(self.title, [self.summary_frame(alpha)], [note])

    def __repr__(self) -> str:
        return self.summary().as_text()
