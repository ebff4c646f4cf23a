"""What a Fine-Gray fit predicts: the cumulative incidence F(t | x) = 1 - exp(-H0(t) exp(x'b)).

So the Cox model's curve is one minus the cumulative incidence, and is no survival curve.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from coxformula.cox.hazard import CoxHazard
from coxformula.curves.base import CurveSet
from coxformula.design.newdata import NewRows
from coxformula.finegray.incidence import PredictedIncidence
from coxformula.finegray.specification import FineGraySpecification


class SubdistributionHazard(CoxHazard):
    """The fitted subdistribution hazard of one cause."""

    specification: FineGraySpecification

    @property
    def predictions(self) -> tuple[str, ...]:
        return ("linear", "hazard_ratio", "incidence")

    @property
    def states(self) -> pd.Index:
        """The cause, as the only state of its curves."""
        return pd.Index([self.specification.cause], dtype=object, name="state")

    def cumulative_incidence(self, rows: NewRows) -> PredictedIncidence:
        curves = replace(self.curves(rows), counts=None)
        return PredictedIncidence(
            labels=rows.index,
            states=self.states,
            transitions=[(0, 1)],
            hazards=[curves],
            param_indices=[np.arange(len(self.estimate.params))],
            cov=self.estimate.cov,
            initial_states=np.zeros(len(curves), dtype=np.intp),
            notes=curves.notes,
            title="Fine-Gray incidence",
        )

    def as_survival_curves(self, curves: CurveSet) -> NoReturn:
        raise NotImplementedError(
            "Fine and Gray's model has no survival curve. Use cumulative_incidence(newdata)."
        )

    def cause_code(self, cause: Hashable) -> int | None:
        if cause not in (None, self.specification.cause):
            raise ValueError(f"This model predicts only the cause {self.specification.cause!r}.")
        return self.design.cause_code
