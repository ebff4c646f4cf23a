"""Small results: predictions with their errors, and marginal effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from coxformula.common.messages import critical_value
from coxformula.common.tables import Summary, summary_of_frames
from coxformula.common.types import Array
from coxformula.storage import Saved, storable


def wald_frame(estimate: Array, se: Array, index: pd.Index, alpha: float) -> pd.DataFrame:
    z = critical_value(alpha)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = estimate / se
    columns = {"estimate": estimate, "se": se, "z": ratio, "pvalue": 2 * ndtr(-np.abs(ratio))}
    return pd.DataFrame(columns | {"lower": estimate - z * se, "upper": estimate + z * se}, index)


class Prediction:
    """Predictions with their standard errors; from ``get_prediction``."""

    def __init__(self, frame: Callable[[float], pd.DataFrame]) -> None:
        self._frame = frame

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
        return self._frame(alpha)

    @property
    def predicted(self) -> pd.Series:
        """The estimates."""
        return self._frame(0.05)["estimate"]

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return self._frame(0.05)["se"]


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
