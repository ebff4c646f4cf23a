"""What the graduation of a life table supplies to a fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coxformula.common.messages import check_choice, count
from coxformula.design.frame import ModelFrame
from coxformula.exceptions import DataError
from coxformula.lifetables.likelihood import LifeTableLikelihood
from coxformula.parametric.columns import Columns
from coxformula.parametric.distributions.registry import DistributionKey
from coxformula.parametric.specification import DistributionSpecification
from coxformula.risksets.sample import Sample
from coxformula.risksets.sample_summary import SampleSummary
from coxformula.rowwise.data import RowData


class GraduationSpecification(DistributionSpecification):
    """A life table with a law of mortality, as actuaries call these two distributions."""

    title = "Graduation of a Life Table"
    response = "deaths"
    ratio = None  # its only coefficient is the intercept

    def __init__(self, frame: ModelFrame, law: str) -> None:
        key = DistributionKey("ph", check_choice("law", law, ("gompertz", "gompertz-makeham")))
        super().__init__(frame, key, law=key.name)
        if frame.sample is not None:
            self._check_table(frame.sample)

    def _check_table(self, sample: Sample) -> None:
        roles = self.design.formula.roles
        if not sample.event.any():
            raise DataError(
                f"There are no deaths in {roles['deaths'].label!r}, so no law can be fitted."
            )
        n_ages = len(np.unique(sample.stop))
        if n_ages < len(self.parameters):
            raise DataError(
                f"{roles['age'].label!r} has {count(n_ages, 'distinct age')}, and the "
                f"{self.key.name} law needs at least {len(self.parameters)}."
            )

    def build_likelihood(self) -> LifeTableLikelihood:
        deaths = float(self.sample.life_table["deaths"].sum())
        sample_summary = replace(SampleSummary.of(self.sample), event_weight=deaths)
        columns = Columns.of(sample_summary, self.design.n_rows, self.is_stratum_level())
        return LifeTableLikelihood(
            data=RowData.of(self.frame, sample_summary, columns.centre),
            distribution=self.distribution,
            columns=columns,
            hazard_sign=1,
        )
