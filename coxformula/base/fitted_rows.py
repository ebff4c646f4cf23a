"""The fitted rows as a population, with their influence on the fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from coxformula.base.specification import Influence
from coxformula.base.statsmodels_internals import SpecifiedModel, specification_of
from coxformula.design.subjects import first_row_weights
from coxformula.inference.estimate import Estimate
from coxformula.inference.sandwich import independent_units
from coxformula.postestimation.averaged_curves import Population
from coxformula.storage import storable


@storable("fitted rows")
@dataclass(eq=False)
class FittedRows:
    """A ``FittedPopulation``. It is saved as the model and its estimate, which are smaller."""

    model: SpecifiedModel
    estimate: Estimate

    @classmethod
    def if_in_memory(cls, model: SpecifiedModel, estimate: Estimate) -> FittedRows | None:
        if specification_of(model).frame.sample is None:
            return None
        return cls(model, estimate)

    @cached_property
    def influence(self) -> Influence | None:
        return specification_of(self.model).influence(self.estimate)

    @cached_property
    def population(self) -> Population:
        """Each subject counts once, with the covariates of its first row."""
        specification = specification_of(self.model)
        sample = specification.sample
        design = specification.design
        subjects = specification.frame.subjects.codes
        weights = first_row_weights(sample, subjects, design.formula.time_tol)

        clusters = sample.clusters
        dependent_rows = specification.dependent_rows()
        if not clusters and dependent_rows:
            clusters = [independent_units(dependent_rows, len(sample))]

        repeats = None if design.has_fractional_weights else sample.weights
        return Population(weights / weights.sum(), clusters, repeats)
