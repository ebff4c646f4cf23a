"""The tests and intervals that a fit with Firth's penalty reports, as R's coxphf does.

The penalised likelihood can be far from quadratic, so its summary does not use Wald's.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from coxformula.base.hypothesis_tests import HypothesisTests
from coxformula.common.messages import critical_value, warn
from coxformula.common.types import Array
from coxformula.exceptions import InferenceWarning
from coxformula.inference.restricted import first_crossing, profile_excess
from coxformula.storage.retained import retained_as

_USUAL_ALPHA = 0.05  # at which the table is saved
_MOST_PROFILED_CONTRASTS = 20  # each takes about twenty fits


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

    def profile_contrasts(self, differences: Array, offsets: Array, alpha: float) -> Array | None:
        """The interval and the p-value of each log ratio ``differences @ params + offsets``.

        The shape is (n_contrasts, 3). It is None, with a warning, where Wald's must do.
        """
        contrasts = np.column_stack([differences, offsets])
        distinct, positions = np.unique(contrasts, axis=0, return_inverse=True)
        can_profile = self.estimate.converged and self.specification.frame.sample is not None
        if not can_profile or len(distinct) > _MOST_PROFILED_CONTRASTS:
            warn(
                "These confidence intervals are Wald's, and can differ much from those of "
                "hazard_ratios(). The penalised profile needs the rows of a converged fit, and "
                f"takes at most {_MOST_PROFILED_CONTRASTS} contrasts at a time.",
                InferenceWarning,
            )
            return None
        profiles = [self._profile_contrast(row[:-1], row[-1], alpha) for row in distinct]
        return np.reshape(profiles, (-1, 3))[positions.ravel()]

    def _profile_contrast(self, difference: Array, offset: float, alpha: float) -> list[float]:
        if not difference.any():
            return [offset, offset, np.nan]
        estimate = self.estimate
        combination = difference @ estimate.to_reported
        centre = float(combination @ estimate.params)
        z = critical_value(alpha)
        step = z * float(np.sqrt(combination @ estimate.naive_cov @ combination))

        excess = profile_excess(self.specification.likelihood, estimate, combination[None], z)
        lower = first_crossing(excess, centre, -step, lower=-np.inf)
        upper = first_crossing(excess, centre, step, lower=-np.inf)
        test = self.test((difference[None], np.array([-offset])), "lr")
        return [lower + offset, upper + offset, test.pvalue]
