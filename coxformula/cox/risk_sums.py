"""The sums over rows in the Cox likelihood: of all rows, or of one partition.

An evaluation reads the rows twice. First they add to the sums over each risk set. Those give the
hazard jumps, from which each row then gets its expected number of events E_i.

The symbols are those of ``cox/likelihood.py``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.risk_scores import WeightedRiskScores
from coxformula.cox.row_layout import OptionalArray, RowLayout, in_order
from coxformula.numerics.arrays import (
    LastResult,
    bin_sums,
    chunks,
    gram,
    matrix_vector_product,
    pick_rows,
    scale_rows,
    subtract_row,
    take_rows,
)
from coxformula.numerics.threads import map_row_slices
from coxformula.risksets.sample import Sample


@dataclass(frozen=True, eq=False)
class RiskSetSums:
    """The sums of w r and of w r x over each risk set. Those of partitions add up.

    Attributes
    ----------
    shift : float or ndarray of shape (n_times,)
        Each time's sums of risk scores are divided by exp(shift), so that they do not overflow.
    s0, s1 : ndarray, shapes (n_times,) and (n_times, n_params)
        The sums of w r and of w r x over the risk set R_k: S0_kl and S1_kl at l = 0.
    tied_times : ndarray of int, shape (n_tied,)
        The indices of the times that get Efron's correction.
    tied_s0, tied_s1 : ndarray, shapes (n_tied,) and (n_tied, n_params)
        The same sums over the events D_k of those times.
    sum_w_x : ndarray, shape (n_params,)
        The sum of w x over all events.
    sum_w_offset : float
        The sum of w times the offset over all events.
    """

    shift: float | Array
    s0: Array
    s1: Array
    tied_times: Array
    tied_s0: Array
    tied_s1: Array
    sum_w_x: Array
    sum_w_offset: float

    def __add__(self, other: RiskSetSums) -> RiskSetSums:
        # Each time takes the larger shift, of the partitions that have a row at risk then.
        left_shift = np.where(self.s0 > 0, self.shift, -1e300)
        right_shift = np.where(other.s0 > 0, other.shift, -1e300)
        shift = np.maximum(left_shift, right_shift)
        left_scale = np.exp(left_shift - shift)
        right_scale = np.exp(right_shift - shift)

        tied = self.tied_times
        return RiskSetSums(
            shift=shift,
            s0=self.s0 * left_scale + other.s0 * right_scale,
            s1=self.s1 * left_scale[:, None] + other.s1 * right_scale[:, None],
            tied_times=tied,
            tied_s0=self.tied_s0 * left_scale[tied] + other.tied_s0 * right_scale[tied],
            tied_s1=self.tied_s1 * left_scale[tied, None] + other.tied_s1 * right_scale[tied, None],
            sum_w_x=self.sum_w_x + other.sum_w_x,
            sum_w_offset=self.sum_w_offset + other.sum_w_offset,
        )


@dataclass(frozen=True, eq=False)
class HazardIncrements:
    """The baseline hazard's jump at each event time; or the jump times a function of time.

    If that function is a vector, both arrays of values have a second axis for it.

    Attributes
    ----------
    shift : float or ndarray of shape (n_times,)
        The values are multiplied by exp(shift), as the risk scores are divided by it.
    jumps : ndarray, shape (n_times,)
        The jump for a row that is at risk: W_k mean(1 / S0_kl).
    tied_times : ndarray of int, shape (n_tied,)
        The indices of the times that get Efron's correction.
    efron_correction : ndarray, shape (n_tied,)
        How much smaller the jump is for a row that fails then: W_k mean((l / d_k) / S0_kl).
    """

    shift: float | Array
    jumps: Array
    tied_times: Array
    efron_correction: Array

    def multiplied_by(self, factor: Array) -> HazardIncrements:
        """Each time's increment times its factor, for factors of shape (n_times,)."""
        return HazardIncrements(
            shift=self.shift,
            jumps=(self.jumps.T * factor).T,
            tied_times=self.tied_times,
            efron_correction=(self.efron_correction.T * factor[self.tied_times]).T,
        )

    def sum_over_times(self, sums: RiskSetSums) -> Array:
        """The sum over k of W_k mean(S1_kl / S0_kl), for the columns of ``sums.s1``."""
        return np.asarray(self.jumps @ sums.s1 - self.efron_correction @ sums.tied_s1)


@dataclass(frozen=True, eq=False)
class ScoreResidualTerms:
    """What the score residuals need of the event times. It is the same for every partition.

    Attributes
    ----------
    beta : ndarray, shape (n_params,)
    hazard : HazardIncrements
        The hazard jumps, W_k mean(1 / S0_kl).
    hazard_moments : HazardIncrements
        The jumps times the risk sets' means, W_k mean(m_kl / S0_kl).
    event_means : ndarray, shape (n_times, n_params)
        The mean with which each time's events are compared, mean(m_kl).
    """

    beta: Array
    hazard: HazardIncrements
    hazard_moments: HazardIncrements
    event_means: Array


class CoxRows:
    """The rows of a Cox likelihood, and the sums over them.

    Every array with an entry for each row is in the layout's working order, also those that the
    methods take and return.

    Attributes
    ----------
    layout : RowLayout
    sets : RiskSets
        The layout's risk sets.
    exog : ndarray, shape (n_rows, n_params)
        The centred covariates.
    offset : ndarray, shape (n_rows,), or None
    """

    def __init__(self, layout: RowLayout, exog: Array, offset: Array | None) -> None:
        self.layout = layout
        self.sets = layout.sets
        self.exog = exog
        self.offset = offset
        self._last_risk_scores: LastResult[WeightedRiskScores] = LastResult()

    @staticmethod
    def of(sample: Sample, layout: RowLayout, centre: Array, *, overwrite: bool = False) -> CoxRows:
        """A sample's rows, centred. With ``overwrite``, the sample may be centred in place."""
        if layout.order is not None:
            exog = take_rows(sample.exog, layout.order)
            subtract_row(exog, centre, out=exog)
        elif overwrite:
            exog = subtract_row(sample.exog, centre, out=sample.exog)
        else:
            exog = subtract_row(sample.exog, centre)
        return CoxRows(layout, exog, in_order(sample.offset, layout.order))

    # The order of the rows

    def in_working_order(self, values: OptionalArray) -> OptionalArray:
        """Values in the input's order, put in the working order."""
        return in_order(values, self.layout.order)

    def in_input_order(self, values: Array) -> Array:
        """Values in the working order, put back in the input's."""
        order = self.layout.order
        if order is None:
            return values
        inverse_order = np.empty_like(order)
        inverse_order[order] = np.arange(len(order))
        return values.take(inverse_order, axis=0)

    # Each row's values

    def event_weights(self) -> Array:
        """The weight of each row that fails, and 0 for a censored row, shape (n_rows,)."""
        if self.layout.weights is None:
            return self.layout.event.astype(float)
        return self.layout.event * self.layout.weights

    def at_exit(self, values_by_time: Array) -> Array:
        """For each row, the value at its last event time. An event's is that at its own time."""
        return values_by_time.take(self.sets.exit - 1, axis=0)

    def time_factors(self) -> Array | float:
        """What multiplies each column at each event time: 1, unless the coefficients vary."""
        return 1.0

    def covariates_at_exit(self) -> Array:
        """Each row's covariates at its last event time, shape (n_rows, n_params)."""
        return self.exog

    def risk_scores(self, params: Array) -> WeightedRiskScores:
        """The weighted risk scores w r. The latest are cached, for the second reading."""
        return self._last_risk_scores.get(params, lambda: self._compute_risk_scores(params))

    def _compute_risk_scores(self, beta: Array) -> WeightedRiskScores:
        return WeightedRiskScores.of(self.sets, self._log_wr(beta))

    def _log_wr(self, beta: Array) -> Array:
        """log(w r) = x'beta + offset + log w, in a new array of shape (n_rows,)."""
        log_wr = matrix_vector_product(self.exog, beta) if beta.any() else np.zeros(len(self.exog))
        if self._offset_plus_log_weight is not None:
            log_wr += self._offset_plus_log_weight
        return log_wr

    @cached_property
    def _offset_plus_log_weight(self) -> Array | None:
        if self.layout.weights is None:
            return self.offset
        if self.offset is None:
            return np.log(self.layout.weights)
        return np.log(self.layout.weights) + self.offset

    # The first reading: for each time, sums over rows

    def risk_set_sums(self, beta: Array) -> RiskSetSums:
        risk_scores = self.risk_scores(beta)
        tied_s0 = self._sum_over_tied_events(risk_scores) if self.layout.n_tied else np.zeros(0)
        s1, tied_s1 = self.s1_sums(risk_scores, self.exog)
        sum_w_x, sum_w_offset = self._event_sums
        return RiskSetSums(
            shift=risk_scores.shift,
            s0=risk_scores.s0,
            s1=s1,
            tied_times=self.layout.tied_times,
            tied_s0=tied_s0,
            tied_s1=tied_s1,
            sum_w_x=sum_w_x,
            sum_w_offset=sum_w_offset,
        )

    def s1_sums(self, risk_scores: WeightedRiskScores, columns: Array) -> tuple[Array, Array]:
        """``s1`` and ``tied_s1``, with any columns of shape (n_rows, n_columns) in place of x."""
        layout = self.layout
        n_columns = columns.shape[1]
        if layout.n_tied == 0 or n_columns == 0:
            return risk_scores.sum_at_risk(columns), np.zeros((layout.n_tied, n_columns))

        reads_all_rows = isinstance(layout.tied_rows, slice)
        if reads_all_rows and risk_scores.has_one_shift and self.sets.holds_later_sets:
            # Both sums from one pass: a risk set is all who leave at its time or later.
            n_bins = layout.n_tied + layout.n_times + 1
            sums_by_bin = bin_sums(layout.tied_or_exit_bins, n_bins, risk_scores.at_exit, columns)
            tied_s1 = sums_by_bin[: layout.n_tied]
            sums_of_leavers = sums_by_bin[layout.n_tied :]
            sums_of_leavers[layout.tied_times] += tied_s1
            return self.sets.accumulate_exits(sums_of_leavers), tied_s1

        tied_s1 = self._sum_over_tied_events(risk_scores, columns)
        return risk_scores.sum_at_risk(columns), tied_s1

    def _sum_over_tied_events(
        self, risk_scores: WeightedRiskScores, columns: Array | None = None
    ) -> Array:
        """For each tied time, the sum over its events of w r, or of w r times the columns."""
        layout = self.layout
        rows = layout.tied_rows
        values = None if columns is None else pick_rows(columns, rows)
        sums = bin_sums(
            layout.tied_bins[rows], layout.n_tied + 1, risk_scores.at_exit[rows], values
        )
        return sums[:-1]  # without the spare bin

    @cached_property
    def _event_sums(self) -> tuple[Array, float]:
        """The sums over all events of w x and of w times the offset, which are free of beta."""
        event_weights = self.event_weights()

        # A sum into one bin is event_weights @ x, without waking the threads of BLAS.
        one_bin = np.zeros(len(event_weights), dtype=np.intp)
        sum_w_x = bin_sums(one_bin, 1, event_weights, self.covariates_at_exit())[0]

        sum_w_offset = 0.0 if self.offset is None else float(event_weights @ self.offset)
        return sum_w_x, sum_w_offset

    # The second reading: for each row, sums over times

    def integrate(self, beta: Array, increments: HazardIncrements) -> Array:
        """For each row, w r times the sum of the increments over its times at risk.

        For the hazard jumps themselves this is E_i. The shape is (n_rows,), with a second axis if
        the increments have one.
        """
        layout = self.layout
        risk_scores = self.risk_scores(beta)
        if increments.shift is not risk_scores.shift:
            # The increments have the shift of all partitions, and the risk scores that of this one.
            rescale = np.exp(
                np.where(risk_scores.s0 > 0, risk_scores.shift - increments.shift, -np.inf)
            )
            increments = increments.multiplied_by(rescale)

        integral = risk_scores.sum_while_at_risk(increments.jumps)

        if layout.n_tied:
            rows = layout.tied_rows
            spare_bin = np.zeros((1, *increments.efron_correction.shape[1:]))
            correction_by_bin = np.concatenate([increments.efron_correction, spare_bin])
            correction = correction_by_bin.take(layout.tied_bins[rows], axis=0)
            np.multiply(correction.T, risk_scores.at_exit[rows], out=correction.T)
            integral[rows] -= correction
        return integral

    def sum_E_xx(self, beta: Array, hazard: HazardIncrements) -> Array:
        """The sum over the rows of E_i x_i x_i', shape (n_params, n_params)."""
        return gram(self.exog, self.integrate(beta, hazard))

    def score_residuals(self, terms: ScoreResidualTerms) -> Array:
        """The weighted score residuals, shape (n_rows, n_params).

        With delta_i = 1 for an event, the residual of a row that leaves at time k is

            w_i delta_i (x_i - mean(m_kl)) - E_i x_i + w_i r_i (integral of m against the hazard).
        """
        residuals = self.integrate(terms.beta, terms.hazard_moments)
        event_weights = self.event_weights()
        martingale_residuals = event_weights - self.integrate(terms.beta, terms.hazard)
        n_rows, n_params = residuals.shape

        def add_other_terms(part: slice) -> None:
            for rows in chunks(part.stop, n_params, start=part.start):
                means_at_exit = terms.event_means.take(self.sets.exit[rows] - 1, axis=0)
                residuals[rows] += scale_rows(self.exog[rows], martingale_residuals[rows])
                residuals[rows] -= scale_rows(means_at_exit, event_weights[rows])

        map_row_slices(add_other_terms, n_rows, n_params)
        return residuals
