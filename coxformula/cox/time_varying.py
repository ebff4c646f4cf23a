"""Coefficients that change with time, without cutting the rows.

At event time k, column j of the covariates is multiplied by ``factors[k, j]``. The risk score is
then exp(x'b + z'c[k]), for the columns z that vary. ``numerics.kernels`` writes that as a short sum
of scores that are constant in time, and each of those needs only the usual sums.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.relative_risks import Band, RelativeRisks
from coxformula.cox.risk_sums import CoxRows, HazardIncrements, RiskSetSums
from coxformula.design.design import Design
from coxformula.inference.likelihood import OutOfRange
from coxformula.numerics.arrays import gram, scale_rows
from coxformula.numerics.kernels import Block, kernel_blocks, probe_rows
from coxformula.numerics.ranking import ranked
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import Events, RiskSets

_KEPT_CELLS = 16_000_000  # of the nodes' scores; any more are computed anew for each sum


class VaryingRows(CoxRows):
    def __init__(self, rows: CoxRows, design: Design) -> None:
        vars(self).update(vars(rows))
        self.functions = np.array(design.coding.time_columns, dtype=np.intp)
        times, self.time_codes = ranked(self.sets.grid.stratum_times)
        self.by_time = design.time_factors(times)
        # A variable stands in the design once for each column of its function.
        self.varying = np.flatnonzero(self.functions)
        _, first, copies = np.unique(
            design.coding.kept[self.varying], return_index=True, return_inverse=True
        )
        self.z, self.to_z = self.exog[:, self.varying[first]], np.eye(len(first))[copies]
        self.probes = probe_rows(self.z)

    def factors(self) -> Array:
        return self.by_time.take(self.time_codes, axis=0)

    def covariates_at_exit(self) -> Array:
        return np.asarray(self.exog * self.factors().take(self.sets.exit - 1, axis=0))

    def scores(self, params: Array) -> RelativeRisks:
        return self._last_scores.get(params, lambda: _VaryingRisks(self, params))

    def risk_set_sums(self, params: Array) -> RiskSetSums:
        sums, factors = super().risk_set_sums(params), self.factors()
        return replace(sums, s1=sums.s1 * factors, tied_s1=sums.tied_s1 * factors[self.tied])

    def _expected(self, params: Array, hazard: HazardIncrements, factor: Array) -> Array:
        scaled = HazardIncrements(
            hazard.shift, hazard.at_risk * factor, hazard.efron_correction * factor[self.tied]
        )
        return self.integrate(params, scaled)

    def _by_function(self) -> list[tuple[Array, Array]]:
        """The columns of each function of time, and its value at each event time."""
        each = (np.flatnonzero(self.functions == k) for k in np.unique(self.functions))
        return [(columns, self.by_time[self.time_codes, columns[0]]) for columns in each]

    def expected_products(self, params: Array, hazard: HazardIncrements) -> Array:
        out = np.zeros((len(params),) * 2)
        parts = [
            (columns, self.exog.take(columns, axis=1), g) for columns, g in self._by_function()
        ]
        for (rows, left, g), (columns, right, h) in combinations_with_replacement(parts, 2):
            if np.any(g * h):
                out[np.ix_(rows, columns)] = block = gram(
                    left, self._expected(params, hazard, g * h), right
                )
                out[np.ix_(columns, rows)] = block.T
        return out

    def score_rows(
        self, params: Array, hazard: HazardIncrements, moments: HazardIncrements, means: Array
    ) -> Array:
        out = scale_rows(
            self.covariates_at_exit() - means.take(self.sets.exit - 1, axis=0), self.event_weights()
        )
        for columns, factor in self._by_function():
            out[:, columns] -= (
                self.exog[:, columns] * self._expected(params, hazard, factor)[:, None]
            )
        return np.add(out, self.integrate(params, moments), out=out)


class _VaryingRisks(RelativeRisks):
    has_one_shift = False

    def __init__(self, rows: VaryingRows, params: Array) -> None:
        self.sets, codes = rows.sets, rows.time_codes
        constant = rows.log_scores(params * (rows.functions == 0))
        c = (rows.by_time * params)[:, rows.varying] @ rows.to_z
        blocks, shift = list(kernel_blocks(rows.probes, c)), np.empty(len(c))
        for block in blocks:
            shift[block.times] = (constant + rows.z @ block.nodes[0]).max()
        self.shift = shift[codes]
        self.bands = _Nodes(rows.z, constant, blocks, shift, codes)
        self.total = sum(
            (self.sets.sum_at_risk(own) * shares for shares, own in self.bands),
            np.zeros(len(codes)),
        )
        if not np.all(self.total > 1e-130):
            raise OutOfRange(
                "The linear predictors are spread too widely to sum. Check the units of tvc()."
            )
        last = codes[self.sets.exit - 1]
        self.own = np.exp(
            np.minimum(constant + np.einsum("ij,ij->i", rows.z, c[last]) - shift[last], 300)
        )


@dataclass
class _Nodes:
    z: Array
    constant: Array
    blocks: list[Block]
    shift: Array
    codes: Array
    kept: list[Array] = field(default_factory=list)

    def __iter__(self) -> Iterator[Band]:
        every = (
            (block.times, *pair) for block in self.blocks for pair in zip(block.nodes, block.shares)
        )
        for place, (times, node, own_shares) in enumerate(every):
            if place < len(self.kept):
                scores = self.kept[place]
            else:
                scores = self.z.dot(node) + self.constant
                np.exp(np.minimum(scores - self.shift[times.start], 300, out=scores), out=scores)
                self.kept += [scores] * (place * len(scores) < _KEPT_CELLS)
            shares = np.zeros(len(self.shift))
            shares[times] = own_shares
            yield Band(shares[self.codes], scores)


def data_of(
    sample: Sample, ties: str, risk_sets: tuple[Events, RiskSets], design: Design
) -> DataInMemory:
    data = DataInMemory(sample, ties, risk_sets)
    if any(design.coding.time_columns):
        data.rows = rows = VaryingRows(data.rows, design)
        size = np.abs(rows.by_time).max(axis=0)
        data.low, data.high = data.low * size, data.high * size
    return data
