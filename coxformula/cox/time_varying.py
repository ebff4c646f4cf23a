"""Time-varying coefficients, ``tvc()``, without splitting the rows at the event times.

At event time k, column j of the covariates is multiplied by a function of time, g_j(t_k), which is
1 for a column outside ``tvc()``. Let z be the variables under ``tvc()``, and c_k their coefficients
at time k: for each variable, the sum of beta_j g_j(t_k) over its columns. The risk score is then

    r_ik = exp(x_i'beta + offset_i + z_i'c_k),

where x has only the other columns. Within a block of times, ``numerics/low_rank.py`` writes
exp(z'c_k) as a weighted sum of exp(z'c) at a few values c, the nodes. The risk scores at a node are
constant in time, so each node needs only the usual sums over risk sets.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.data import CentredRows, DataInMemory
from coxformula.cox.risk_scores import RescaledBlock, WeightedRiskScores
from coxformula.cox.risk_sums import CoxRows, HazardIncrements, RiskSetSums, ScoreResidualTerms
from coxformula.design.design import Design
from coxformula.inference.likelihood import OutOfRange
from coxformula.numerics.arrays import gram, scale_rows
from coxformula.numerics.low_rank import InterpolationBlock, kernel_blocks, probe_rows
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import Events, RiskSets

_MAX_CACHED_CELLS = 16_000_000  # of the nodes' risk scores; any more are computed anew for each sum
_MAX_EXPONENT = 300
_MIN_RISK_SET_SUM = 1e-130  # about exp(-300), which can still be squared


def data_in_memory(
    sample: Sample,
    ties: str,
    risk_sets: tuple[Events, RiskSets],
    design: Design,
) -> DataInMemory:
    """The data of a Cox likelihood in memory, with any time-varying coefficients of the design."""
    if not any(design.coding.time_function_index):
        return DataInMemory(sample, ties, risk_sets)

    constant = CentredRows.of(sample, ties, risk_sets)
    rows = TimeVaryingRows(constant.rows, design)

    # A coefficient's scale is that of its column times its function of time.
    largest_factors = np.abs(rows.distinct_factors).max(axis=0)
    varying = CentredRows(
        rows=rows,
        centre=constant.centre,
        low=constant.low * largest_factors,
        high=constant.high * largest_factors,
    )
    return DataInMemory(sample, ties, risk_sets, centred_rows=varying)


class _TimeFunction(NamedTuple):
    """One function of time g, and the columns of the design that it multiplies.

    Attributes
    ----------
    columns : ndarray of int, shape (n_columns,)
    values : ndarray, shape (n_times,)
    """

    columns: Array
    values: Array


class TimeVaryingRows(CoxRows):
    """The rows of a Cox likelihood whose covariates at time k are x_ij g_j(t_k).

    Strata can have event times in common. The functions are computed once for each distinct time.

    Attributes
    ----------
    function_codes : ndarray of int, shape (n_params,)
        Which function of time multiplies each column; 0 for a column outside ``tvc()``.
    varying_columns : ndarray of int, shape (n_varying,)
        The columns under ``tvc()``.
    time_codes : ndarray of int, shape (n_times,)
        The position of each event time among the distinct times.
    distinct_factors : ndarray, shape (n_distinct_times, n_params)
        g_j(t) at each distinct time.
    z : ndarray, shape (n_rows, n_variables)
        The centred variables under ``tvc()``, each once.
    column_to_variable : ndarray, shape (n_varying, n_variables)
        1 where a varying column is a copy of a variable, else 0.
    probes : ndarray, shape (n_probes, n_variables)
        The values of z for which the nodes are chosen.
    """

    def __init__(self, rows: CoxRows, design: Design) -> None:
        super().__init__(rows.layout, rows.exog, rows.offset)

        self.function_codes = np.array(design.coding.time_function_index, dtype=np.intp)
        self.varying_columns = np.flatnonzero(self.function_codes)
        distinct_times, self.time_codes = unique_and_ranks(self.sets.grid.stratum_times)
        self.distinct_factors = design.time_factors(distinct_times)

        # A variable stands in the design once for each of its functions, as for a spline in time.
        _, first_copies, variable_of_column = np.unique(
            design.coding.source_columns[self.varying_columns],
            return_index=True,
            return_inverse=True,
        )
        self.z = self.exog[:, self.varying_columns[first_copies]]
        self.column_to_variable = np.eye(len(first_copies))[variable_of_column]
        self.probes = probe_rows(self.z)

    def time_factors(self) -> Array:
        """g_j(t_k), shape (n_times, n_params)."""
        return self.distinct_factors.take(self.time_codes, axis=0)

    def covariates_at_exit(self) -> Array:
        return np.asarray(self.exog * self.at_exit(self.time_factors()))

    def _time_functions(self) -> list[_TimeFunction]:
        """The distinct functions of time, among them the constant 1 if a column has it."""
        functions = []
        for code in np.unique(self.function_codes):
            columns = np.flatnonzero(self.function_codes == code)
            values = self.distinct_factors[self.time_codes, columns[0]]
            functions.append(_TimeFunction(columns, values))
        return functions

    def _compute_risk_scores(self, beta: Array) -> WeightedRiskScores:
        constant_log_wr = self._log_wr(beta * (self.function_codes == 0))
        # The coefficients of z at each distinct time, shape (n_distinct_times, n_variables).
        c = (self.distinct_factors * beta)[:, self.varying_columns] @ self.column_to_variable

        # Each block of times is rescaled by the largest risk score at its first node.
        blocks = list(kernel_blocks(self.probes, c))
        distinct_shifts = np.empty(len(c))
        for block in blocks:
            distinct_shifts[block.times] = (constant_log_wr + self.z @ block.nodes[0]).max()
        shift = distinct_shifts[self.time_codes]

        nodes = _RisksAtNodes(
            z=self.z,
            constant_log_wr=constant_log_wr,
            blocks=blocks,
            distinct_shifts=distinct_shifts,
            time_codes=self.time_codes,
        )
        s0 = nodes.sum_at_risk(self.sets)
        if not np.all(s0 > _MIN_RISK_SET_SUM):
            raise OutOfRange(
                "The linear predictors span too wide a range to sum over the risk sets. Check the "
                "units of tvc()."
            )

        # A row's risk score at one time needs no interpolation.
        exit_codes = self.at_exit(self.time_codes)
        at_exit = constant_log_wr + np.einsum("ij,ij->i", self.z, c[exit_codes])
        at_exit -= distinct_shifts[exit_codes]
        _capped_exp_in_place(at_exit)
        return WeightedRiskScores(sets=self.sets, shift=shift, blocks=nodes, at_exit=at_exit, s0=s0)

    def risk_set_sums(self, beta: Array) -> RiskSetSums:
        """The sums over risk sets. All rows at a time share g, so it multiplies their sum."""
        sums = super().risk_set_sums(beta)
        factors = self.time_factors()
        return replace(sums, s1=sums.s1 * factors, tied_s1=sums.tied_s1 * factors[sums.tied_times])

    def sum_E_xx(self, beta: Array, hazard: HazardIncrements) -> Array:
        """The sum over the rows of the integral of w r x(t) x(t)' against the hazard.

        For the columns of two functions g and h, it is the usual sum of E_i x_i x_i', with each
        hazard jump multiplied by g h.
        """
        functions = self._time_functions()
        exog_by_function = [self.exog.take(function.columns, axis=1) for function in functions]

        total = np.zeros((len(beta), len(beta)))
        pairs = combinations_with_replacement(zip(functions, exog_by_function), 2)
        for (g, g_exog), (h, h_exog) in pairs:
            if not np.any(g.values * h.values):  # as for two steps in time
                continue
            expected = self.integrate(beta, hazard.multiplied_by(g.values * h.values))
            submatrix = gram(g_exog, expected, h_exog)
            del expected  # before the next pair allocates as much again
            total[np.ix_(g.columns, h.columns)] = submatrix
            total[np.ix_(h.columns, g.columns)] = submatrix.T
        return total

    def score_residuals(self, terms: ScoreResidualTerms) -> Array:
        """The weighted score residuals, with the covariates x g(t) inside the integrals."""
        residuals = scale_rows(
            self.covariates_at_exit() - self.at_exit(terms.event_means),
            self.event_weights(),
        )
        for g in self._time_functions():
            residuals[:, g.columns] -= self._integral_of_columns(terms, g)
        residuals += self.integrate(terms.beta, terms.hazard_moments)
        return residuals

    def _integral_of_columns(self, terms: ScoreResidualTerms, g: _TimeFunction) -> Array:
        """For each row, the integral of w r x g(t) against the hazard, for the columns of g."""
        expected = self.integrate(terms.beta, terms.hazard.multiplied_by(g.values))
        return np.asarray(self.exog[:, g.columns] * expected[:, None])


@dataclass(eq=False)
class _RisksAtNodes:
    """An iterable with a ``RescaledBlock`` for each node of each block of times.

    The risk scores of the first nodes are cached. Those of the rest are computed in each pass, so
    that the memory is bounded however many nodes there are.

    Attributes
    ----------
    z : ndarray, shape (n_rows, n_variables)
    constant_log_wr : ndarray, shape (n_rows,)
        The part of log(w r) that does not change with time.
    blocks : list of InterpolationBlock
        The blocks of distinct times, with their nodes and the weights of the interpolation.
    distinct_shifts : ndarray, shape (n_distinct_times,)
        The shift at each distinct time, which is constant within a block.
    time_codes : ndarray of int, shape (n_times,)
        The position of each event time among the distinct times.
    """

    z: Array
    constant_log_wr: Array
    blocks: list[InterpolationBlock]
    distinct_shifts: Array
    time_codes: Array
    _cached_wr: list[Array] = field(default_factory=list, init=False)

    def __iter__(self) -> Iterator[RescaledBlock]:
        node_index = 0
        for block in self.blocks:
            shift = self.distinct_shifts[block.times.start]
            for node, weights_in_block in zip(block.nodes, block.weights):
                wr = self._wr_at(node_index, node, shift)
                distinct_weights = np.zeros(len(self.distinct_shifts))
                distinct_weights[block.times] = weights_in_block
                yield RescaledBlock(distinct_weights[self.time_codes], wr)
                node_index += 1

    def _wr_at(self, node_index: int, node: Array, shift: float) -> Array:
        """The rescaled risk scores when the coefficients of z are ``node``, shape (n_rows,)."""
        if node_index < len(self._cached_wr):
            return self._cached_wr[node_index]

        wr = self.z.dot(node)
        wr += self.constant_log_wr
        wr -= shift
        _capped_exp_in_place(wr)
        if node_index * len(wr) < _MAX_CACHED_CELLS:
            self._cached_wr.append(wr)
        return wr

    def sum_at_risk(self, sets: RiskSets) -> Array:
        """The sum of the rescaled risk scores over each risk set, shape (n_times,)."""
        s0 = np.zeros(len(self.time_codes))
        for time_weights, wr in self:
            s0 += sets.sum_at_risk(wr) * time_weights
        return s0


def _capped_exp_in_place(values: Array) -> None:
    """Replace the values by their exponentials, capped so that sums of them stay finite."""
    np.minimum(values, _MAX_EXPONENT, out=values)
    np.exp(values, out=values)
