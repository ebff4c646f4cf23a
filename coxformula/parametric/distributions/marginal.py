"""A distribution of time, averaged over a frailty or a cure. Predictions use it.

With the conditional hazard h and cumulative hazard H at a frailty of 1,

    marginal H = -log E[exp(-u H)],      marginal h = h E[u exp(-u H)] / E[exp(-u H)].
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.jet import Jet
from coxformula.parametric.distributions.base import Distribution
from coxformula.rowwise.frailty import NO_FRAILTY, FrailtyDistribution
from coxformula.rowwise.tails import Tail


class Marginal(Distribution):
    """Its arguments are eta, the ancillary parameters, and then the variables of the frailty."""

    def __init__(self, conditional: Distribution, frailty: FrailtyDistribution) -> None:
        self.conditional = conditional
        self.frailty = frailty
        self.n_ancillary = len(conditional.ancillary)
        self.title = conditional.title
        self.in_log_time = conditional.in_log_time
        self.origin = conditional.origin
        self.breakpoints = conditional.breakpoints

    def cumhaz(self, time: Array, eta: Jet, *variables: Jet) -> Jet:
        ancillary = variables[: self.n_ancillary]
        frailty_params = variables[self.n_ancillary :]
        cumhaz = self.conditional.cumhaz_between(None, time, eta, *ancillary)
        return -self.frailty.log_moment(np.array(0), cumhaz, frailty_params)

    def log_hazard(self, time: Array, eta: Jet, *variables: Jet) -> Jet:
        ancillary = variables[: self.n_ancillary]
        frailty_params = variables[self.n_ancillary :]
        cumhaz = self.conditional.cumhaz_between(None, time, eta, *ancillary)
        log_first_moment = self.frailty.log_moment(np.array(1), cumhaz, frailty_params)
        log_survival = self.frailty.log_moment(np.array(0), cumhaz, frailty_params)
        return self.conditional.log_hazard(time, eta, *ancillary) + log_first_moment - log_survival

    def tail(self, eta: Array, *variables: Array) -> Tail:
        conditional = self.conditional.tail(eta, *variables[: self.n_ancillary])
        return self.frailty.tail(conditional, variables[self.n_ancillary :])


def averaged_over(frailty: FrailtyDistribution, conditional: Distribution) -> Distribution:
    """The marginal distribution; without a frailty, the conditional one itself."""
    return conditional if frailty == NO_FRAILTY else Marginal(conditional, frailty)
