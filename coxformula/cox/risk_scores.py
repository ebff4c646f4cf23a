"""The weighted risk scores w r, rescaled so that no sum over a risk set overflows or underflows.

The sums at each event time are divided by exp(shift). Mostly one shift serves all times: the
largest log(w r). If the values of log(w r) span more than 300, a risk set without the largest
could underflow. The times are then divided into blocks, each of which is rescaled by the largest
risk score among the rows that are at risk in it.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coxformula.common.types import Array
from coxformula.inference.likelihood import OutOfRange
from coxformula.risksets.sums import RiskSets

_MAX_LOG_RANGE = 300.0  # a sum above exp(-300) can still be squared


class RescaledBlock(NamedTuple):
    """A block of event times, with the risk scores as they are rescaled for those times.

    The rescaled w r of row i at time k is the sum over the blocks of
    ``time_weights[k] * wr[i]``.

    Attributes
    ----------
    time_weights : ndarray, shape (n_times,), or None
        True at the block's times, and False at the others. None if the block has all times.
        Under ``tvc()`` blocks overlap, and these are the weights of an interpolation.
    wr : ndarray, shape (n_rows,)
    """

    time_weights: Array | None
    wr: Array


@dataclass(frozen=True, eq=False)
class WeightedRiskScores:
    """The weighted risk scores w r at one value of the coefficients, divided by exp(shift).

    Attributes
    ----------
    sets : RiskSets
    shift : float or ndarray of shape (n_times,)
        A float if one shift serves all times.
    blocks : iterable of RescaledBlock
        The blocks of times. They can be read more than once.
    at_exit : ndarray, shape (n_rows,)
        Each row's risk score, with the shift of its last event time. Unless there is one shift,
        only the values of the rows that fail are meaningful.
    s0 : ndarray, shape (n_times,)
        The sum of the risk scores over each risk set.
    """

    sets: RiskSets
    shift: float | Array
    blocks: Iterable[RescaledBlock]
    at_exit: Array
    s0: Array

    @classmethod
    def of(cls, sets: RiskSets, log_wr: Array) -> WeightedRiskScores:
        """The risk scores for log(w r) of shape (n_rows,), an array that may be overwritten."""
        largest = log_wr.max(initial=-np.inf)
        smallest = log_wr.min(initial=np.inf)
        if largest - smallest > _MAX_LOG_RANGE:
            return cls._in_blocks(sets, log_wr)

        log_wr -= largest
        wr = np.exp(log_wr, out=log_wr)
        return cls(
            sets=sets,
            shift=float(largest),
            blocks=[RescaledBlock(time_weights=None, wr=wr)],
            at_exit=wr,
            s0=sets.sum_at_risk(wr),
        )

    @classmethod
    def _in_blocks(cls, sets: RiskSets, log_wr: Array) -> WeightedRiskScores:
        """The risk scores in as many blocks of times as they need.

        Each round rescales by the largest risk score that is at risk at a time not yet in a block.
        Those of the remaining times whose sums are then large enough form the next block.
        """
        n_times = len(sets.grid)
        max_blocks = max(8, 2e6 / len(log_wr))
        shift = np.zeros(n_times)
        s0 = np.zeros(n_times)
        blocks: list[RescaledBlock] = []

        is_remaining = np.ones(n_times, dtype=bool)
        while True:
            is_at_risk = sets.sum_while_at_risk(is_remaining.astype(float)) > 0
            if not is_at_risk.any():
                break

            largest = log_wr[is_at_risk].max()
            if not np.isfinite(largest) or len(blocks) > max_blocks:
                raise OutOfRange(
                    "The linear predictors at these parameters span too wide a range to sum over "
                    "the risk sets. Check the units of the parameters, and for a covariate that "
                    "orders the times."
                )
            wr = np.exp(np.where(is_at_risk, log_wr - largest, -np.inf))
            sums = sets.sum_at_risk(wr)

            is_in_block = is_remaining & (sums > np.exp(-_MAX_LOG_RANGE))
            shift[is_in_block] = largest
            s0[is_in_block] = sums[is_in_block]
            blocks.append(RescaledBlock(is_in_block, wr))
            is_remaining &= ~is_in_block

        # The cap touches only rows that are never at risk, which could overflow.
        at_exit = np.exp(np.minimum(log_wr - shift[sets.exit - 1], 0))
        return cls(sets=sets, shift=shift, blocks=blocks, at_exit=at_exit, s0=s0)

    @property
    def has_one_shift(self) -> bool:
        return isinstance(self.shift, float)

    def multiplied_by(self, factors: Array) -> WeightedRiskScores:
        """Each row's risk score times its factor, for use in sums. ``s0`` is not recomputed."""
        at_exit = self.at_exit * factors
        if self.has_one_shift:
            blocks = [RescaledBlock(time_weights=None, wr=at_exit)]
        else:
            blocks = [
                RescaledBlock(block.time_weights, block.wr * factors) for block in self.blocks
            ]
        return replace(self, blocks=blocks, at_exit=at_exit)

    def sum_at_risk(self, values: Array) -> Array:
        """For each time, the sum over its risk set of w r times the row's values.

        The values have shape (n_rows, n_columns), and the sums (n_times, n_columns).
        """
        if self.has_one_shift:
            return self.sets.sum_at_risk(self.at_exit, values)

        sums = np.zeros((len(self.s0), values.shape[1]))
        for time_weights, wr in self.blocks:
            sums += (self.sets.sum_at_risk(wr, values).T * time_weights).T
        return sums

    def sum_while_at_risk(self, values: Array) -> Array:
        """For each row, the sum over its times at risk of w r times the time's values.

        The values have shape (n_times,) or (n_times, n_columns). The sums have n_rows in place of
        n_times.
        """
        sums = None  # the first block's array takes the total, which saves one of that size
        for time_weights, wr in self.blocks:
            if time_weights is None:
                block_sums = self.sets.sum_while_at_risk(values)
            else:
                block_sums = self.sets.sum_while_at_risk((values.T * time_weights).T)
            np.multiply(block_sums.T, wr, out=block_sums.T)

            if sums is None:
                sums = block_sums
            else:
                sums += block_sums

        if sums is None:  # no row is ever at risk
            return np.zeros((len(self.at_exit), *values.shape[1:]))
        return sums
