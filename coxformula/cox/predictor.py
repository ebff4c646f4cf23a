"""The partial likelihood as a function of each row's linear predictor.

Fits with group effects or with a penalty use this form, since they have too many columns for a
matrix of information. In the symbols of ``cox/likelihood.py``, with delta_i = 1 for an event, the
gradient in the predictor of row i is its weighted martingale residual, w_i delta_i - E_i. The
information times a column v has the entries

    E_i v_i - w_i r_i sum_k W_k mean(m_kl / S0_kl),

where k runs over the row's times at risk, and m_kl is the risk set's mean of v. So a product with
the information costs one more pass over the rows.
"""

from __future__ import annotations

import numpy as np

from coxformula.common.types import Array
from coxformula.cox.data import DataInMemory
from coxformula.cox.denominators import Denominators
from coxformula.cox.risk_sums import CoxRows
from coxformula.numerics.arrays import scale_rows

_NO_PARAMS = np.zeros(0)


class CoxPredictorDerivatives:
    """The log partial likelihood and its derivatives, at one value of the linear predictor.

    All arrays are in the working order of the data's rows. The argument ``predictor`` leaves out
    the data's offset.

    Attributes
    ----------
    predictor : ndarray, shape (n_rows,)
        The linear predictor, with the offset.
    loglike : float
    weighted_expected_events : ndarray, shape (n_rows,)
        E_i, each row's weighted expected number of events.
    residuals : ndarray, shape (n_rows,)
        The weighted martingale residuals, which are the gradient.
    """

    def __init__(self, data: DataInMemory, predictor: Array) -> None:
        offset = data.rows.offset
        self.predictor = predictor if offset is None else predictor + offset

        # A model with no covariates, whose offset is the whole predictor.
        no_columns = data.rows.exog[:, :0]
        self._rows = CoxRows(data.rows.layout, no_columns, offset=self.predictor)
        sums = self._rows.risk_set_sums(_NO_PARAMS)
        self._denominators = Denominators.of(sums, data.events.count, data.events.weight)

        self.loglike = sums.sum_w_offset - self._denominators.sum_W_log_S0()
        self.weighted_expected_events = self._rows.integrate(_NO_PARAMS, self._denominators.hazard)
        self.residuals = self._rows.event_weights() - self.weighted_expected_events

    def information_times(self, columns: Array, factor: Array | None = None) -> Array:
        """The information in the predictor times ``columns``, both of shape (n_rows, n_columns).

        Each event time's part of the information is multiplied by its ``factor``, of shape
        (n_times,).
        """
        rows = self._rows
        s1, tied_s1 = rows.s1_sums(rows.risk_scores(_NO_PARAMS), columns)
        hazard_moments = self._denominators.with_s1(s1, tied_s1).hazard_moments(factor)

        if factor is None:
            expected = self.weighted_expected_events
        else:
            expected = rows.integrate(_NO_PARAMS, self._denominators.hazard.multiplied_by(factor))

        product = scale_rows(columns, expected)
        product -= rows.integrate(_NO_PARAMS, hazard_moments)
        return product
