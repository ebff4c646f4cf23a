"""The tests and intervals that a fit with Firth's penalty reports, as R's coxphf does.

The penalised likelihood can be far from quadratic, so its summary does not use Wald's.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.base.hypothesis_tests import HypothesisTests
from coxformula.storage.retained import retained_as

_USUAL_ALPHA = 0.05  # at which the table is saved


class FirthTests(HypothesisTests):
    """Adds the table of the parameters from the penalised profile likelihood."""

    def profile_table(self, alpha: float) -> pd.DataFrame:
        """The columns of ``summary_frame``. Each z is the signed root of a likelihood ratio."""
        if alpha == _USUAL_ALPHA:
            return self._usual_table.copy()
        return self._table_at(alpha)

    @retained_as("firth")
    def _usual_table(self) -> pd.DataFrame:
        return self._table_at(_USUAL_ALPHA)

    def _table_at(self, alpha: float) -> pd.DataFrame:
        params = self.estimate.params
        tests = [self.test(constraint, "lr") for constraint in np.eye(len(params))]
        intervals = np.full((len(params), 2), np.nan)
        if self.estimate.converged:
            intervals = self.profile_intervals(alpha)
        columns = {
            "estimate": params,
            "se": np.sqrt(self.estimate.reported_cov().diagonal()),
            "z": np.sign(params) * np.sqrt([test.statistic for test in tests]),
            "pvalue": np.array([test.pvalue for test in tests]),
            "lower": intervals[:, 0],
            "upper": intervals[:, 1],
        }
        return pd.DataFrame(columns, self.specification.names)
