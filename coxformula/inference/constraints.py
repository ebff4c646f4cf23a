"""Linear constraints ``R params = q``, as free parameters that determine the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from coxformula.common.types import Array
from coxformula.inference.likelihood import Likelihood


@dataclass
class Constraints:
    """The parameters that satisfy the constraints are ``base + basis @ params[free]``."""

    base: Array
    basis: Array
    free: Array

    @classmethod
    def of(cls, matrix: Array, values: Array, spans: Array) -> Constraints:
        """``matrix`` has full row rank."""
        n_rules, n_params = matrix.shape
        order = scipy.linalg.qr(_unit_rows(matrix / spans), mode="r", pivoting=True)[1]
        bound, free = order[:n_rules], np.sort(order[n_rules:])
        solved = np.linalg.solve(matrix[:, bound], np.column_stack([values, matrix[:, free]]))
        base, basis = np.zeros(n_params), np.eye(n_params)[:, free]
        base[bound], basis[bound] = solved[:, 0], -solved[:, 1:]
        return cls(base, basis, free)

    @classmethod
    def null(cls, likelihood: Likelihood) -> Constraints:
        rules = likelihood.null_constraints()
        return cls.of(rules, np.zeros(len(rules)), likelihood.space.scale)

    def project(self, params: Array) -> Array:
        return np.asarray(self.base + self.basis @ params[self.free])


def independent_constraints(matrix: Array, values: Array, spans: Array) -> tuple[Array, Array]:
    """The same constraints, without those that follow from the others."""
    scaled = matrix / spans
    _, triangle, order = scipy.linalg.qr(_unit_rows(scaled).T, mode="economic", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-12)])
    if len(kept) == 0:
        raise ValueError("The hypothesis constrains no coefficient.")
    point = Constraints.of(matrix[kept], values[kept], spans).base
    size = np.abs(matrix) @ np.abs(point) + np.abs(values)
    if np.any(np.abs(matrix @ point - values) > 1e-9 * size):
        raise ValueError("The constraints of the hypothesis contradict each other.")
    return matrix[kept], values[kept]


def _unit_rows(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(norms > 0, norms, 1))
