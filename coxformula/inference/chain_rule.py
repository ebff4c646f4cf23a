"""From each row's derivatives in a few variables, to the derivatives in the parameters.

A variable is linear in the parameters: a predictor x'b, or one parameter, picked by the row's code.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import bin_sums, gram
from coxformula.numerics.jet import Jet


class Variable(NamedTuple):
    """For some rows. With neither ``exog`` nor ``codes``, it is one parameter."""

    value: Array | float
    params_slice: slice
    exog: Array | None = None
    codes: Array | None = None

    @classmethod
    def linear(
        cls, params: Array, first: int, exog: Array, offset: Array | None = None
    ) -> Variable:
        params_slice = slice(first, first + exog.shape[1])
        return cls(
            exog @ params[params_slice] + (0 if offset is None else offset), params_slice, exog
        )

    @classmethod
    def picked(
        cls, params: Array, first: int, size: int = 1, codes: Array | None = None
    ) -> Variable:
        params_slice = slice(first, first + size)
        return cls(
            params[first] if codes is None else params[params_slice].take(codes),
            params_slice,
            None,
            codes,
        )

    def through(self, jacobian: Array) -> Variable:
        """The same variable, with its gradient in the parameters on which these ones depend."""
        block = jacobian[self.params_slice]
        used = np.flatnonzero(block.any(axis=0))
        params_slice = slice(used[0], used[-1] + 1) if len(used) else slice(0, 0)
        if self.exog is not None:
            return Variable(self.value, params_slice, self.exog @ block[:, params_slice])
        if self.codes is not None:
            return Variable(self.value, params_slice, block[self.codes, params_slice])
        return Variable(self.value, params_slice)  # a single parameter stands for itself

    def total(self, weights: Array, values: Array | None = None) -> Array:
        """The weighted sum of the rows' gradients; or of their outer products with ``values``."""
        if self.exog is not None:
            return weights @ self.exog if values is None else gram(self.exog, weights, values)
        if self.codes is not None:
            return bin_sums(
                self.codes, self.params_slice.stop - self.params_slice.start, weights, values
            )
        return np.asarray(weights.sum() if values is None else weights @ values)[None]

    def cross(self, weights: Array, other: Variable) -> Array:
        if other.exog is not None:
            return self.total(weights, other.exog)
        if other.codes is None:
            return self.total(weights)[:, None]
        if self.codes is None:
            return other.cross(weights, self).T
        if self.codes is other.codes:
            return np.diag(self.total(weights))
        height, width = (v.params_slice.stop - v.params_slice.start for v in (self, other))
        return bin_sums(self.codes * width + other.codes, height * width, weights).reshape(
            height, width
        )


def add_score(jet: Jet, variables: list[Variable], score: Array) -> None:
    shape = np.shape(variables[0].value)
    for i, slope in jet.first.items():
        score[variables[i].params_slice] += variables[i].total(np.broadcast_to(slope, shape))


def add_information(jet: Jet, variables: list[Variable], information: Array) -> None:
    shape = np.shape(variables[0].value)
    for (i, j), curvature in jet.second.items():
        part = variables[i].cross(np.broadcast_to(curvature, shape), variables[j])
        information[variables[i].params_slice, variables[j].params_slice] -= part
        if i != j:
            information[variables[j].params_slice, variables[i].params_slice] -= part.T


def carried_through(variables: list[Variable], jacobian: Array | None) -> list[Variable]:
    return variables if jacobian is None else [variable.through(jacobian) for variable in variables]


def n_parameters(raw: Array, jacobian: Array | None) -> int:
    """Of those in which variables that were ``carried_through`` have their gradients."""
    return len(raw) if jacobian is None else jacobian.shape[1]


def gradients(
    slopes: Mapping[int, Any], variables: list[Variable], size: int, groups: Array, n_groups: int
) -> Array:
    """For each group, the sum over its rows of the slopes times the variables' gradients."""
    out, by_group = np.zeros((n_groups, size)), Variable(0.0, slice(0, n_groups), None, groups)
    for i, slope in slopes.items():
        own = variables[i]
        out[:, own.params_slice] += by_group.cross(np.broadcast_to(slope, groups.shape), own)
    return out
