"""What a graduation predicts: the hazard at any age."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from coxformula.common.types import Array, Data
from coxformula.design.lifetable import read_ages
from coxformula.exceptions import DataError
from coxformula.lifetables.comparison import LifeTableComparison
from coxformula.numerics.jet import Jet
from coxformula.parametric.distributions.base import Distribution
from coxformula.parametric.hazard import ParametricHazard
from coxformula.storage.retained import retained_as


def hazard_at_ages(distribution: Distribution, params: Array, ages: Array) -> Array:
    """For the reported parameters: the intercept, which is eta, and then the ancillary ones."""
    variables = Jet.variables(list(params), differentiate=False)
    return np.exp(distribution.log_hazard(ages, *variables).value)


class GraduatedHazard(ParametricHazard):
    """The fitted hazard of a life table."""

    def at_ages(self, ages: Array) -> Array:
        return hazard_at_ages(
            self.specification.distribution, self.estimate.reported_params(), ages
        )

    def predict(self, data: Data) -> pd.Series:
        """At the ages of new rows, of plain values, or if ``data`` is None of the fitted rows."""
        if data is None:
            return self.by_fitted_row(self.at_ages(self.frame.rows_in_memory().stop), "hazard")
        are_plain_values = not isinstance(data, Mapping) and np.ndim(data) < 2
        if are_plain_values:
            data = {self.design.formula.roles["age"].columns[0]: data}
        rows, ages = read_ages(self.design, data)
        return rows.with_labels(rows.expand_to_all_rows(self.at_ages(ages)), "hazard")

    def comparison(self) -> LifeTableComparison:
        """The life table beside these hazards."""
        sample = self.frame.rows_in_memory()
        life_table = sample.life_table | {"hazard": self.at_ages(sample.stop)}
        return LifeTableComparison(
            replace(sample, life_table=life_table), len(self.estimate.params)
        )

    @retained_as("fit")
    def goodness_of_fit(self) -> str:
        """Two lines for the summary."""
        comparison = self.comparison()
        signs = comparison.signs_test()
        on_signs = f"Positive deviations: {signs.statistic} of {signs.n}, p = {signs.pvalue:.3f}."
        try:
            test = comparison.chi2_test()
        except DataError:
            return f"{on_signs}\nToo few deaths for the chi-squared test."
        on_chi2 = f"Chi-squared {test.statistic:.2f} on {test.df} df, p = {test.pvalue:.3f}."
        return f"{on_chi2}\n{on_signs}"
