"""statsmodels' wrapper for the results, which is what ``fit`` returns."""

from __future__ import annotations

from typing import TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodResultsWrapper

from coxformula.base.results import RegressionResults
from coxformula.base.statsmodels_internals import unwrapped
from coxformula.common.types import Destination, Hypothesis
from coxformula.storage import Saved, files, storable

_Results = TypeVar("_Results", bound=RegressionResults)


@storable("results wrapper")
class ResultsWrapper(Saved, LikelihoodResultsWrapper):
    """Puts pandas labels on the results' arrays. Every other attribute is that of the results."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that what ``fit`` returns is an instance of the class that its type says."""
        return type(unwrapped(self))

    def cov_params(
        self,
        r_matrix: Hypothesis = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The covariance of the parameters, of the chosen ``cov_type``; as in statsmodels."""
        if column is not None:  # statsmodels takes only positions
            names = self.model.exog_names
            entries = np.ravel(column).tolist()
            positions = [names.index(key) if isinstance(key, str) else key for key in entries]
            column = np.reshape(positions, np.shape(column))
        if cov_p is not None:
            cov_p = np.asarray(cov_p)

        cov = unwrapped(self).cov_params(r_matrix, column, scale, cov_p, other)
        is_whole = r_matrix is None and column is None
        return self.model.data.wrap_output(cov, "cov") if is_whole else cov

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        return self.model.data.wrap_output(unwrapped(self).conf_int(alpha, method), "columns")

    def save(self, fname: Destination, remove_data: bool = False) -> None:
        files.save(wrapped(self._without_rows()) if remove_data else self, fname)
        if remove_data:
            self.remove_data()

    conf_int.__doc__ = RegressionResults.conf_int.__doc__
    save.__doc__ = RegressionResults.save.__doc__

    def __repr__(self) -> str:
        formula = getattr(self.model, "formula", None) or self.model.endog_names
        size = f"{self.nobs:,} rows, {self.n_events:,} events"
        return f"<{type(unwrapped(self)).__name__}: {formula}; {size}. See .summary()>"

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def __saved__(self) -> dict[str, object]:
        return {"results": unwrapped(self)}


def wrapped(results: _Results) -> _Results:
    """The results as the user gets them, in statsmodels' wrapper."""
    return cast("_Results", ResultsWrapper(results))
