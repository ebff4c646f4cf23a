"""The results of a graduation."""

from __future__ import annotations

from functools import cached_property

import pandas as pd

from coxformula.base.results import RegressionResults
from coxformula.base.summary import SummaryParts
from coxformula.common.types import Data
from coxformula.lifetables.comparison import ComparedTable, LifeTableTests
from coxformula.lifetables.hazard import GraduatedHazard
from coxformula.lifetables.specification import GraduationSpecification
from coxformula.parametric import natural
from coxformula.storage import storable


@storable("graduation results")
class GraduationResults(LifeTableTests, RegressionResults):
    """The results of `GraduationModel.fit`. ``n_events`` is the number of deaths."""

    _spec: GraduationSpecification

    @cached_property
    def _hazard(self) -> GraduatedHazard:
        return GraduatedHazard(self._spec, self._estimate, self._retained)

    def _compared_table(self) -> ComparedTable:
        sample = self._spec.sample
        return ComparedTable(sample, self._hazard.at_ages(sample.stop), n_params=len(self.params))

    def _summary_parts(self, alpha: float) -> SummaryParts:
        age = self._spec.design.formula.roles["age"].label
        notes = [f"Each row's hazard is taken at exactly {age!r}."]
        notes += self._hazard.goodness_of_fit.splitlines()
        return SummaryParts(notes=notes) + natural.distribution_parts(self._hazard, alpha)

    @property
    def at_bound(self) -> list[str]:
        """The parameters that lie at their bound of zero, and so have no standard error."""
        return self._spec.parameters.names_where(self._estimate.at_bound)

    def distribution_params(self) -> pd.DataFrame:
        """``a``, ``b`` and ``alpha`` of the hazard ``a + b exp(alpha age)``.

        Returns
        -------
        DataFrame
            One row. Each parameter has a column, and another ending in ``_se``.
        """
        return natural.natural_params(self._hazard, self._hazard.baseline_rows())

    def predict(self, exog: Data = None) -> pd.Series:
        """The graduated hazard.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows, or plain values of the age column. By default the fitted rows.

        Returns
        -------
        Series
        """
        return self._hazard.predict(exog)
