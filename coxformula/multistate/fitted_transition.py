"""The rows behind one transition's curves, which are all those of the multi-state fit.

A coefficient that is shared depends on the rows of the other transitions too. And a jackknife or a
bootstrap draws from all subjects, not only from those at risk of this transition.
"""

from __future__ import annotations

from dataclasses import dataclass

from coxformula.base.fitted_rows import FittedRows
from coxformula.base.specification import BaselineJumps, Specification
from coxformula.base.statsmodels_internals import specification_of
from coxformula.common.types import Array
from coxformula.curves.influence import FitInfluence
from coxformula.multistate.likelihood import Transition
from coxformula.multistate.specification import TransitionsSpecification
from coxformula.storage import storable


@storable("fitted transition")
@dataclass(eq=False)
class FittedTransition(FittedRows):
    """The model and the estimate are those of the whole fit, and ``code`` picks the transition."""

    code: int

    @property
    def _transition(self) -> Transition:
        specification = specification_of(self.model)
        assert isinstance(specification, TransitionsSpecification)
        return specification.transitions[self.code]

    def _population_specification(self) -> Specification:
        return self._transition.specification

    def _population_rows(self) -> Array | None:
        return self._transition.rows

    def _own_influence(self, influence: FitInfluence) -> FitInfluence:
        return FitInfluence(
            dfbeta=self._own_params(influence.dfbeta),
            baselines=[influence.baselines[self.code]],
            baseline_rows=[influence.baseline_rows[self.code]],
        )

    def _own_params(self, changes: Array) -> Array:
        return changes[:, self._transition.param_indices]

    def _own_baselines(self, baselines: list[BaselineJumps]) -> list[BaselineJumps]:
        return [baselines[self.code]]
