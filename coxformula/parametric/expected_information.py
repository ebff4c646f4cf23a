"""The expected information of a parametric likelihood, given each row's time at risk:

    sum over rows of w * integral of g g' h dt,      for the gradient g of log h.

Unlike the observed information it is positive definite far from the maximum, so the score test
falls back on it.
"""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import expit

from coxformula.common.types import Array
from coxformula.inference.chain_rule import add_information
from coxformula.numerics.arrays import chunks
from coxformula.numerics.jet import Jet

if TYPE_CHECKING:
    from coxformula.parametric.likelihood import DurationLikelihood

_STEP = 0.125  # of the tanh-sinh rule


class Quadrature(NamedTuple):
    times: Array  # (n_nodes, n_rows)
    weights: Array  # (n_nodes, 1); they add up to 1


def tanh_sinh(start: Array | float, stop: Array) -> Quadrature:
    """Takahasi and Mori's (1974) rule, which copes with a hazard that is infinite at time 0."""
    steps = np.arange(-4.5, 3.1, _STEP)[:, None]
    fraction = expit(np.pi * np.sinh(steps))
    weights = _STEP * np.pi * np.cosh(steps) * fraction * (1 - fraction)
    return Quadrature(times=start + fraction * (stop - start), weights=weights)


def expected_information(likelihood: DurationLikelihood, params: Array) -> Array:
    """Over the rows in memory, shape (n_params, n_params)."""
    information = np.zeros((len(params), len(params)))
    exposure = likelihood.exposure()
    with np.errstate(all="ignore"):
        for rows in chunks(len(likelihood.sample), cells=8192):
            variables = likelihood.family_variables(params, rows)
            jets = Jet.variables([variable.value for variable in variables])
            times, weights = likelihood.quadrature(rows)
            log_hazard = likelihood.distribution.log_hazard(times, *jets)
            expected_events = weights * exposure[rows] * np.exp(log_hazard.value)

            # Each row's expected second derivatives in its variables.
            gradient = log_hazard.first
            second = {}
            for i, j in combinations_with_replacement(sorted(gradient), 2):
                second[i, j] = -np.nansum(expected_events * gradient[i] * gradient[j], axis=0)
            add_information(Jet(0.0, second=second), variables, information)
    return information
