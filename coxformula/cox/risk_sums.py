"""The sums over rows in the Cox likelihood: of all rows, or of one partition.

The rows are read twice. First they add to the sums over each risk set. Those give the hazard
jumps, and with them each row then gets its expected number of events.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.relative_risks import RelativeRisks
from coxformula.numerics.arrays import (
    LastResult,
    bin_sums,
    chunks,
    gram,
    matrix_times,
    pick_rows,
    scale_rows,
    subtract_row,
    take_rows,
)
from coxformula.numerics.threads import over_rows
from coxformula.risksets.sample import Sample
from coxformula.risksets.sums import RiskSets

_Optional = TypeVar("_Optional", Array, Array | None)


@dataclass
class RiskSetSums:
    """For each event time, the sums of w r and of w r x, in units of ``exp(shift)``."""

    shift: float | Array
    s0: Array
    s1: Array
    tied: Array  # the times whose own events are summed too, for Efron's method
    tied_s0: Array
    tied_s1: Array
    event_covariates: Array  # the covariates of all events, weighted
    event_offset: float

    def __add__(self, other: RiskSetSums) -> RiskSetSums:
        shifts = [np.where(part.s0 > 0, part.shift, -1e300) for part in (self, other)]
        shift = np.maximum(*shifts)
        mine, theirs = (np.exp(own - shift) for own in shifts)
        tied = self.tied
        return RiskSetSums(
            shift,
            self.s0 * mine + other.s0 * theirs,
            self.s1 * mine[:, None] + other.s1 * theirs[:, None],
            tied,
            self.tied_s0 * mine[tied] + other.tied_s0 * theirs[tied],
            self.tied_s1 * mine[tied, None] + other.tied_s1 * theirs[tied, None],
            self.event_covariates + other.event_covariates,
            self.event_offset + other.event_offset,
        )


@dataclass
class HazardIncrements:
    """Something for each time, for each unit of risk score, in units of ``exp(-shift)``."""

    shift: float | Array
    at_risk: Array
    efron_correction: Array  # at the tied times: how much less of it goes to the events themselves


class CoxRows:
    def __init__(
        self,
        sample: Sample,
        sets: RiskSets,
        centre: Array,
        tied: Array,
        order: Array | None = None,
        overwrite: bool = False,
    ) -> None:
        """``order`` rearranges the rows for speed. ``overwrite`` centres the sample in place."""
        self.order, self.tied = order, tied
        self.sets = sets if order is None else sets.take(order)
        exog = sample.exog if order is None else take_rows(sample.exog, order)
        self.exog = subtract_row(exog, centre, exog if overwrite or order is not None else None)
        self.event = self.arranged(sample.event)
        self.weights = self.arranged(sample.weights)
        self.offset = self.arranged(sample.offset)
        self._last_scores: LastResult[RelativeRisks] = LastResult()

    def arranged(self, values: _Optional) -> _Optional:
        return values if values is None or self.order is None else values[self.order]

    def like(self, exog: Array, offset: Array | None) -> CoxRows:
        """The same rows and risk sets, with other columns and offsets, in these rows' order."""
        if len(self.tied):  # found once, for all copies
            _ = self._tied_rows, self._tied_apart
        other: CoxRows = copy.copy(self)
        other.exog, other.offset, other._last_scores = exog, offset, LastResult()
        for name in ("_event_sums", "_log_base"):
            vars(other).pop(name, None)
        return other

    def in_input_order(self, values: Array) -> Array:
        if self.order is None:
            return values
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(places))
        return values.take(places, axis=0)

    def event_weights(self) -> Array:
        return self.event.astype(float) if self.weights is None else self.event * self.weights

    @cached_property
    def _event_sums(self) -> tuple[Array, float]:
        weights = self.event_weights()
        return bin_sums(np.zeros(len(weights), np.intp), 1, weights, self.covariates_at_exit())[
            0
        ], 0.0 if self.offset is None else float(weights @ self.offset)

    @cached_property
    def _log_base(self) -> Array | None:
        if self.weights is None:
            return self.offset
        return np.log(self.weights) + (0 if self.offset is None else self.offset)

    @cached_property
    def _tied_place(self) -> Array:
        """For an event in a tied time, that time's place among them; for other rows, a spare."""
        places = np.full(len(self.sets.grid) + 1, len(self.tied))
        places[self.tied + 1] = np.arange(len(self.tied))
        return places[self.sets.exit * self.event]

    @cached_property
    def _tied_rows(self) -> Array | slice:
        """The rows to visit for the tied events: all, unless that would mostly be waste."""
        if not len(self.tied):
            return slice(0)
        is_tied = self._tied_place < len(self.tied)
        return slice(None) if 4 * is_tied.sum() > len(is_tied) else np.flatnonzero(is_tied)

    @cached_property
    def _tied_apart(self) -> Array:
        """Bins: the tied events' places, and after them the last times of the other rows."""
        places, n_tied = self._tied_place, len(self.tied)
        return places + self.sets.last_index * (places == n_tied)

    def scores(self, params: Array) -> RelativeRisks:
        """Weighted risk scores. The last are kept, for the second reading."""
        return self._last_scores.get(
            params, lambda: RelativeRisks(self.sets, self.log_scores(params))
        )

    def log_scores(self, params: Array) -> Array:
        predictor = matrix_times(self.exog, params) if params.any() else np.zeros(len(self.exog))
        if self._log_base is not None:
            predictor += self._log_base
        return predictor

    def risk_set_sums(self, params: Array) -> RiskSetSums:
        scores, rows = self.scores(params), self._tied_rows
        tied_s0 = np.zeros(0)
        if len(self.tied):
            tied_s0 = bin_sums(self._tied_place[rows], len(self.tied) + 1, scores.own[rows])[:-1]
        s1, tied_s1 = self.moments(scores, self.exog)
        return RiskSetSums(
            scores.shift, scores.total, s1, self.tied, tied_s0, tied_s1, *self._event_sums
        )

    def moments(self, scores: RelativeRisks, columns: Array) -> tuple[Array, Array]:
        """Scores times columns, summed over each risk set and over each time's tied events."""
        n_tied, n_times = len(self.tied), len(self.sets.grid)
        if n_tied == 0 or columns.shape[1] == 0:
            return scores.sum_at_risk(columns), np.zeros((n_tied, columns.shape[1]))
        rows = self._tied_rows
        if isinstance(rows, slice) and scores.has_one_shift and self.sets.is_nested:
            # One reading of the rows serves both sums.
            table = bin_sums(self._tied_apart, n_tied + n_times + 1, scores.own, columns)
            tied_s1, leaving = table[:n_tied], table[n_tied:]
            leaving[self.tied] += tied_s1
            return self.sets.sum_of_leaving(leaving), tied_s1
        picked = scores.own[rows], pick_rows(columns, rows)
        tied_s1 = bin_sums(self._tied_place[rows], n_tied + 1, *picked)[:-1]
        return scores.sum_at_risk(columns), tied_s1

    def integrate(self, params: Array, jumps: HazardIncrements) -> Array:
        """For each row, its weighted score times the jumps of the times that it lives through."""
        scores = self.scores(params)
        at_risk, efron_correction = jumps.at_risk, jumps.efron_correction
        if jumps.shift is not scores.shift:
            rescale = np.exp(np.where(scores.total > 0, scores.shift - jumps.shift, -np.inf))
            at_risk, efron_correction = (
                (at_risk.T * rescale).T,
                (efron_correction.T * rescale[self.tied]).T,
            )
        out = scores.sum_while_at_risk(at_risk)
        if len(self.tied):
            rows = self._tied_rows
            padded = np.concatenate([efron_correction, np.zeros((1, *efron_correction.shape[1:]))])
            less = padded.take(self._tied_place[rows], axis=0)
            out[rows] -= np.multiply(less.T, scores.own[rows], out=less.T).T
        return out

    def expected_products(self, params: Array, hazard: HazardIncrements) -> Array:
        return gram(self.exog, self.integrate(params, hazard))

    def factors(self) -> Array | float:
        """What multiplies each column at each event time."""
        return 1.0

    def covariates_at_exit(self) -> Array:
        """Each row's covariates at the last event time of its follow-up."""
        return self.exog

    def score_rows(
        self, params: Array, hazard: HazardIncrements, moments: HazardIncrements, means: Array
    ) -> Array:
        """Weighted score residuals, in these rows' order. ``means`` are those of the events."""
        out = self.integrate(params, moments)
        event_weights = self.event_weights()
        martingale = event_weights - self.integrate(params, hazard)

        def finish(part: slice) -> None:
            for rows in chunks(part.stop, out.shape[1], start=part.start):
                own_mean = means.take(self.sets.exit[rows] - 1, axis=0)
                out[rows] += scale_rows(self.exog[rows], martingale[rows])
                out[rows] -= scale_rows(own_mean, event_weights[rows])

        over_rows(finish, *out.shape)
        return out
