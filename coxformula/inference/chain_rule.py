"""From each row's derivatives in a few variables, to the derivatives in the parameters.

A row's log-likelihood l depends on the parameters through a few *variables* v_1, v_2, ..., such as
its linear predictor and a shape. Each is linear in the parameters, with the gradient g_i. So

    score       =   sum over rows and i    of (dl / dv_i) g_i
    information = - sum over rows, i and j of (d2l / dv_i dv_j) g_i g_j'.

A ``Jet`` holds the derivatives in the variables, and a ``Variable`` holds g_i.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.numerics.arrays import bin_sums, gram
from coxformula.numerics.jet import Jet


class Variable(NamedTuple):
    """A linear function of some consecutive parameters, for each of n_rows rows.

    It is of one of three kinds: a linear predictor, if it has ``exog``; one parameter that each
    row picks by its code, if it has ``codes``; or else the same single parameter for all rows.

    Attributes
    ----------
    value : ndarray of shape (n_rows,), or float
    params_slice : slice
        The ``width`` parameters on which it depends.
    exog : ndarray of shape (n_rows, width), or None
        Each row's gradient g in those parameters.
    codes : ndarray of int, of shape (n_rows,), or None
        The position of the 1 in each row's gradient, which is otherwise 0.
    """

    value: Array | float
    params_slice: slice
    exog: Array | None = None
    codes: Array | None = None

    @classmethod
    def linear_predictor(
        cls,
        params: Array,
        first: int,
        exog: Array,
        offset: Array | None = None,
    ) -> Variable:
        """The linear predictor x'b + offset, where b begins at ``params[first]``."""
        params_slice = slice(first, first + exog.shape[1])
        predictor = exog @ params[params_slice]
        if offset is not None:
            predictor = predictor + offset
        return cls(predictor, params_slice, exog=exog)

    @classmethod
    def parameter(
        cls,
        params: Array,
        first: int,
        size: int = 1,
        codes: Array | None = None,
    ) -> Variable:
        """``params[first + code]`` for each row's code below ``size``; or ``params[first]``."""
        params_slice = slice(first, first + size)
        if codes is None:
            return cls(params[first], params_slice)
        return cls(params[params_slice].take(codes), params_slice, codes=codes)

    @property
    def width(self) -> int:
        return self.params_slice.stop - self.params_slice.start

    def reparametrized(self, jacobian: Array) -> Variable:
        """The same variable, with its gradient in other parameters on which these ones depend.

        ``jacobian`` has a row for each present parameter, and a column for each other one.
        """
        block = jacobian[self.params_slice]
        used_columns = np.flatnonzero(block.any(axis=0))
        new_slice = slice(0, 0)
        if len(used_columns):
            new_slice = slice(used_columns[0], used_columns[-1] + 1)

        if self.exog is not None:
            return Variable(self.value, new_slice, exog=self.exog @ block[:, new_slice])
        if self.codes is not None:
            return Variable(self.value, new_slice, exog=block[self.codes, new_slice])
        return Variable(self.value, new_slice)  # a single parameter stands for itself

    def sum_gradients(self, weights: Array, values: Array | None = None) -> Array:
        """The weighted sum over the rows of g, shape (width,).

        With ``values`` of shape (n_rows, k), that of g times the row's values: (width, k).
        """
        if self.exog is not None:
            return weights @ self.exog if values is None else gram(self.exog, weights, values)
        if self.codes is not None:
            return bin_sums(self.codes, self.width, weights, values)
        total = weights.sum() if values is None else weights @ values
        return np.asarray(total)[None]

    def sum_outer_products(self, weights: Array, other: Variable) -> Array:
        """The weighted sum over the rows of g times the other's g': (width, other.width)."""
        if other.exog is not None:
            return self.sum_gradients(weights, other.exog)
        if other.codes is None:  # its gradient is 1
            return self.sum_gradients(weights)[:, None]
        if self.codes is None:
            return other.sum_outer_products(weights, self).T
        if self.codes is other.codes:
            return np.diag(self.sum_gradients(weights))

        cells = self.codes * other.width + other.codes
        table = bin_sums(cells, self.width * other.width, weights)
        return table.reshape(self.width, other.width)


def add_score(jet: Jet, variables: list[Variable], score: Array) -> None:
    """Add the score of the rows whose log-likelihoods are ``jet`` to ``score``, in place."""
    shape = np.shape(variables[0].value)
    for i, derivative in jet.first.items():
        variable = variables[i]
        score[variable.params_slice] += variable.sum_gradients(np.broadcast_to(derivative, shape))


def add_information(jet: Jet, variables: list[Variable], information: Array) -> None:
    """Add the information of the rows whose log-likelihoods are ``jet``, in place."""
    shape = np.shape(variables[0].value)
    for (i, j), derivative in jet.second.items():
        left, right = variables[i], variables[j]
        hessian_block = left.sum_outer_products(np.broadcast_to(derivative, shape), right)
        information[left.params_slice, right.params_slice] -= hessian_block
        if i != j:  # a jet holds each mixed derivative once
            information[right.params_slice, left.params_slice] -= hessian_block.T


def reparametrize(variables: list[Variable], jacobian: Array | None) -> list[Variable]:
    """The variables with their gradients in the parameters of the Jacobian's columns, if any."""
    if jacobian is None:
        return variables
    return [variable.reparametrized(jacobian) for variable in variables]


def gradient_length(raw: Array, jacobian: Array | None) -> int:
    """The length of a gradient after ``reparametrize``, for variables made from ``raw``."""
    return len(raw) if jacobian is None else jacobian.shape[1]


def gradients_by_group(
    slopes: Mapping[int, Array | float],
    variables: list[Variable],
    size: int,
    groups: Array,
    n_groups: int,
) -> Array:
    """Each group's sum of its rows' gradients in all ``size`` parameters: (n_groups, size).

    ``slopes[i]`` has the rows' derivatives in variable i, and ``groups`` has the rows' codes.
    """
    # The gradient of this variable is the indicator of a row's group.
    membership = Variable(0.0, slice(0, n_groups), codes=groups)
    totals = np.zeros((n_groups, size))
    for i, derivative in slopes.items():
        variable = variables[i]
        weights = np.broadcast_to(derivative, groups.shape)
        totals[:, variable.params_slice] += membership.sum_outer_products(weights, variable)
    return totals
