"""The likelihood of a life table. The deaths D at an age are Poisson, with the mean E h(age).

E is the central exposure to risk, and h the hazard of the distribution. So each age adds

    D log(E h) - E h - log(D!).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from coxformula.common.types import Array
from coxformula.numerics.jet import Jet
from coxformula.parametric.expected_information import Quadrature
from coxformula.parametric.likelihood import DurationLikelihood


@dataclass(eq=False, kw_only=True)
class LifeTableLikelihood(DurationLikelihood):
    """The sample's stop times are the ages."""

    def row_loglikes(self, rows: slice, variables: list[Jet], frailty_params: list[Jet]) -> Jet:
        ages = self.sample.stop[rows]
        deaths = self.event_weights()[rows]
        log_mean = self.distribution.log_hazard(ages, *variables) + np.log(self.exposure()[rows])
        return log_mean * deaths - log_mean.exp() - gammaln(deaths + 1)

    def event_weights(self) -> Array:
        return self.sample.life_table["deaths"]

    def exposure(self) -> Array:
        return self.sample.life_table["exposure"]

    def quadrature(self, rows: slice) -> Quadrature:
        """All of a row's exposure is at its one age."""
        return Quadrature(times=self.sample.stop[None, rows], weights=np.ones((1, 1)))
