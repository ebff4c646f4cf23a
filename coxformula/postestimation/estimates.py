"""Small results: predictions with their standard errors, and marginal effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coxformula.common.messages import critical_value, two_sided_pvalue
from coxformula.common.tables import Summary, summary_of_frames
from coxformula.common.types import Array
from coxformula.curves.survival import SurvivalCurves
from coxformula.storage import Saved, storable


def wald_frame(
    estimate: Array, se: Array, index: pd.Index, alpha: float, df: float
) -> pd.DataFrame:
    """Estimates with their z or t tests against zero, and their symmetric confidence intervals."""
    half_width = critical_value(alpha, df) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / se
    columns = {
        "estimate": estimate,
        "se": se,
        "z": z,
        "pvalue": two_sided_pvalue(z, df),
        "lower": estimate - half_width,
        "upper": estimate + half_width,
    }
    return pd.DataFrame(columns, index)


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """A ``wald_frame`` of log ratios, as ratios. The standard errors are by the delta method."""
    ratios = table.copy()
    with np.errstate(over="ignore"):
        for column in ("estimate", "lower", "upper"):
            ratios[column] = np.exp(table[column])
    ratios["se"] *= ratios["estimate"]
    return ratios


@storable("linear prediction")
@dataclass(eq=False)
class LinearPrediction:
    """A linear predictor and its standard error, for each row; shown as a ratio if ``is_ratio``."""

    estimate: Array
    se: Array
    index: pd.Index
    is_ratio: bool
    df: float = np.inf

    def frame(self, alpha: float) -> pd.DataFrame:
        table = wald_frame(self.estimate, self.se, self.index, alpha, self.df)
        return exponentiated(table) if self.is_ratio else table


@storable("curve prediction")
@dataclass(eq=False)
class CurvePrediction:
    """One quantity of each row's survival curve.

    Attributes
    ----------
    curves : SurvivalCurves
    which : {"survival", "cumhaz", "incidence", "rmst", "median"}
    times : ndarray or None
        The times, or the one horizon of a restricted mean. None for the median.
    median_scale : {"log", "identity", None}
        The scale on which the median's confidence interval is symmetric; None for a step curve.
    df : float
        The degrees of freedom of t in the confidence intervals.
    """

    curves: SurvivalCurves
    which: str
    times: Array | None
    median_scale: str | None
    df: float = np.inf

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
                estimate=1 - table["estimate"],
                lower=1 - table["upper"],
                upper=1 - table["lower"],
            )
        return table.set_index("curve").rename_axis(None)

    def _medians(self, alpha: float) -> pd.DataFrame:
        """The medians, with the standard errors that their confidence intervals imply."""
        table = self.curves.quantile(0.5, alpha)
        if self.median_scale is None:
            return table.assign(se=np.nan)
        median = table["estimate"]
        if self.median_scale == "log":
            half_width = median * np.log(table["upper"] / median)
        else:
            half_width = table["upper"] - median
        return table.assign(se=half_width / critical_value(alpha, self.df))


@storable("prediction")
@dataclass(eq=False, repr=False)
class Prediction(Saved):
    """Predictions with their standard errors; from ``get_prediction``."""

    _source: LinearPrediction | CurvePrediction

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions with their confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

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
        """The standard errors of the estimates."""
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
    df_inference : float
        The degrees of freedom of t in the tests and confidence intervals; infinite for the normal.
    """

    names: list[str]
    margeff: Array
    margeff_cov: Array
    title: str
    df_inference: float = np.inf

    @property
    def margeff_se(self) -> Array:
        """The standard errors of the effects."""
        return np.sqrt(self.margeff_cov.diagonal())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a tidy frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``z``, ``pvalue``, ``lower`` and ``upper``.
        """
        names = pd.Index(self.names)
        return wald_frame(self.margeff, self.margeff_se, names, alpha, self.df_inference)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects as a table for text, HTML, LaTeX or CSV.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        note = "A level's effect is the change from the first level. The others are slopes."
        return summary_of_frames(self.title, [self.summary_frame(alpha)], [note])

    def __repr__(self) -> str:
        return self.summary().as_text()
