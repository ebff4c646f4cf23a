"""The fitted rows: as a population, and as the source of the errors in the fit's curves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxformula.base.refits import replicate_specifications, replicates_of
from coxformula.base.specification import BaselineJumps, Specification
from coxformula.base.statsmodels_internals import SpecifiedModel, specification_of
from coxformula.common.limits import limits
from coxformula.common.messages import holding_warnings
from coxformula.common.types import Array
from coxformula.curves.errors import CurveErrors, InfluenceErrors, ReplicateErrors
from coxformula.curves.influence import FitInfluence
from coxformula.design.subjects import first_row_weights
from coxformula.inference.estimate import Estimate
from coxformula.postestimation.averaged_curves import Population
from coxformula.sampling.replicates import Replicates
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
    def errors(self) -> CurveErrors | None:
        """Under the fit's sampling design; None if the rows' effect on the fit is not known."""
        specification = specification_of(self.model)
        estimate = self.estimate
        if estimate.is_one_transition_of_shared_fit:  # saved by a release without the whole fit
            return None
        # Absorbed effects are not kept from the refits, so their curves take the influence.
        if estimate.refits is not None and not specification.design.formula.absorbed_terms():
            replicates = replicates_of(specification, estimate.cov_type, estimate.refits.resamples)
            return self._errors_of_replicates(replicates, estimate.refits.changes)
        if estimate.cov_type == "bootstrap" and estimate.refits is None:
            return None  # saved by a release that did not keep the refits

        influence = specification.influence(estimate)
        if influence is None:
            return None
        sampling = specification.sampling_design(estimate.cov_type, estimate.corrects_for_few_units)
        return InfluenceErrors(self._own_influence(influence), sampling, self._population_rows())

    def _errors_of_replicates(
        self, replicates: Replicates, param_changes: Array
    ) -> ReplicateErrors | None:
        specification = specification_of(self.model)
        baselines = specification.baseline_jumps(self.estimate.params)
        if baselines is None:
            return None
        baselines = self._own_baselines(baselines)
        n_jumps = sum(len(baseline.grid) for baseline in baselines)
        if n_jumps * len(param_changes) > limits.table_cells:
            return None

        jump_changes = np.zeros((len(param_changes), n_jumps))
        if n_jumps:
            with holding_warnings():  # the fit has given them
                for index, replicate in enumerate(
                    replicate_specifications(specification, replicates)
                ):
                    assert replicate is not None  # the fit kept only those that it could refit
                    jump_changes[index] = self._jump_changes(replicate, baselines)
        return ReplicateErrors(
            replicates,
            self._own_params(param_changes),
            jump_changes,
            n_rows=len(specification.sample),
            population_rows=self._population_rows(),
        )

    def _jump_changes(self, replicate: Specification, baselines: list[BaselineJumps]) -> Array:
        """Each jump in a replicate over the whole sample's, less 1, at the same coefficients.

        A jump whose events the replicate lacks is 0 there. But if it lacks the whole stratum, it
        says nothing of those jumps, and they stay as they are.
        """
        sample = replicate.sample
        has_stratum = np.bincount(sample.stratum_codes(), minlength=sample.n_strata) > 0
        replicate_baselines = replicate.baseline_jumps(self.estimate.params)
        assert replicate_baselines is not None
        changes = []
        for whole, part in zip(baselines, self._own_baselines(replicate_baselines)):
            indices = whole.grid.count_until(part.grid.stratum_times, part.grid.segments.codes) - 1
            ratios = np.exp(part.log_jumps - whole.log_jumps[indices])
            change = np.bincount(indices, ratios, minlength=len(whole.grid)) - 1
            changes.append(change * has_stratum[whole.grid.segments.codes])
        return np.concatenate(changes)

    @cached_property
    def population(self) -> Population:
        """Each subject counts once, with the covariates of its first row."""
        specification = self._population_specification()
        sample = specification.sample
        subjects = specification.frame.subjects.codes
        weights = first_row_weights(sample, subjects, specification.design.formula.time_tol)
        estimate = self.estimate
        sampling = specification.sampling_design(estimate.cov_type, estimate.use_correction)
        return Population(weights / weights.sum(), sampling)

    # One transition of a multi-state fit has only some of its rows, parameters and baselines.

    def _population_specification(self) -> Specification:
        return specification_of(self.model)

    def _population_rows(self) -> Array | None:
        return None

    def _own_influence(self, influence: FitInfluence) -> FitInfluence:
        return influence

    def _own_params(self, changes: Array) -> Array:
        return changes

    def _own_baselines(self, baselines: list[BaselineJumps]) -> list[BaselineJumps]:
        return baselines
