"""The results' scores as predictions, in the fitted data or in new data."""

from __future__ import annotations

import numbers
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coxformula.base.results import RegressionResults
from coxformula.common.messages import choice, critical_value, warn
from coxformula.common.types import Array, Data, Times
from coxformula.curves.base import as_horizon, as_time, as_times
from coxformula.design.labels import check_compared_labels
from coxformula.design.newdata import NewRows, new_table, read_new_rows
from coxformula.design.rows import Rows
from coxformula.exceptions import DataError, DataWarning
from coxformula.formula.expression import Expression
from coxformula.postestimation.accuracy import calibration, prediction_scores
from coxformula.postestimation.concordance import Concordance, concordance
from coxformula.risksets.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ScoredResults(RegressionResults):
    def _risks(self, new: NewRows, times: Array, cause: int | None) -> Array:
        """The probability of the event by each time: a row a row."""
        raise NotImplementedError

    def _ranking(self, new: NewRows, tau: float, cause: int | None) -> Array:
        """Higher for those who should fail first."""
        raise NotImplementedError

    def _scored_cause(self, cause: Hashable) -> int | None:
        if cause is not None:
            raise ValueError("cause has no effect: this model has one kind of event.")
        return None

    def _outcomes(
        self, data: Data, cause: int | None, needs_origin: bool, frailty: str
    ) -> tuple[Sample, NewRows]:
        """The complete rows. Weights and clusters are used where the data have their columns."""
        design, plan = self._spec.design, self._spec.design.plan
        if data is None:
            sample, new = self._spec.sample, self._new_rows(None, {}, frailty=frailty)
            sample = replace(sample, clusters=sample.clusters if self.n_clusters else [])
        else:
            table = new_table(design, data, {})

            def has(expression: Expression) -> bool:
                return all(name in table for name in expression.columns)

            roles = {
                r: e
                for r, e in plan.roles.items()
                if r not in ("id", "weights", "censoring_groups") or has(e)
            }
            plan = replace(
                plan, roles=roles, clusters=list(filter(has, plan.clusters)), groupings=[]
            )
            rows = Rows.for_fit(plan, table, "apply")
            outcome = [e for role, e in roles.items() if role in ("event", "outcome")]
            levels = {name: table.whole_column(name).levels for e in outcome for name in e.columns}
            check_compared_labels(outcome, {k: v for k, v in levels.items() if v is not None})
            if rows.dropped:
                warn(
                    f"Left out of the score: "
                    f"{', '.join(f'{n:,} for {why}' for why, n in rows.dropped.items())}.",
                    DataWarning,
                )
            if (
                "event" in roles
                and not np.isin(
                    rows.numbers["event"], [design.event_code - 1, design.event_code]
                ).all()
            ):
                raise DataError(
                    f"{roles['event'].label!r} must be coded as in the fit, with "
                    f"{design.event_code} for an event."
                )
            sample = replace(design, plan=plan).sample(rows)
            new = read_new_rows(design, rows.table, True, False, frailty=frailty)
            if len(new.exog) < len(sample) or not len(sample):
                raise DataError(
                    "The new data are empty, or some of their rows have no prediction. Drop "
                    "those rows."
                )
        if sample.lower is not None or (
            needs_origin and sample.start is not None and sample.start.any()
        ):
            raise NotImplementedError(
                "This score needs one row a subject, followed from time 0, and only right "
                "censoring."
            )
        return sample if cause is None else replace(
            sample, event=np.asarray(sample.to_state == cause)
        ), new

    def prediction_scores(
        self, newdata: Data, times: Times, *, cause: Hashable = None
    ) -> pd.DataFrame:
        """The Brier score and the time-dependent AUC, with weights for censoring.

        The AUC is cumulative/dynamic: the cases have had the event by the time, and the controls
        are all others, competing events included. Tied risks count half.

        Parameters
        ----------
        newdata : DataFrame or None
            With the times and events, from which the censoring is estimated. None scores the fitted
            rows, which flatters the model.
        times : array_like
        cause : label, optional
            For competing risks; by default 1.

        Returns
        -------
        DataFrame
            A row a time: ``brier``; ``brier_null``, that of one risk for all; and ``auc``. Each has
            a column ending in ``_se``.
        """
        code, at = self._scored_cause(cause), as_times(times)
        sample, new = self._outcomes(newdata, code, True, self._frailty_choice())
        return prediction_scores(
            sample, self._risks(new, at, code), at, self._spec.design.plan.time_tol
        )

    def concordance(
        self,
        newdata: Data = None,
        weighting: str = "harrell",
        *,
        tau: float | None = None,
        cause: Hashable = None,
        frailty: str | None = None,
    ) -> Concordance:
        """The share of pairs that the model puts in the right order, with R's rules for ties.

        Pairs are compared within strata. With competing risks, an event is also compared with the
        earlier competing events.

        Parameters
        ----------
        newdata : DataFrame, optional
            With the times and events. By default the fitted rows.
        weighting : {"harrell", "uno"}, default "harrell"
            Uno's weights each pair by the inverse square of the censoring curve. Its error takes
            that curve as known.
        tau : float, optional
            Count only the events up to this time.
        cause : label, optional
            For competing risks; by default 1.
        frailty : {"marginal", "own", "none"}, optional
            As in `CoxPHResults.conditional_survival`. R's concordance of a frailty model is that
            of "own", which ranks the rows with their groups' estimated frailties.

        Returns
        -------
        Concordance
        """
        code, is_uno = (
            self._scored_cause(cause),
            choice("weighting", weighting, ("harrell", "uno")) == "uno",
        )
        needs_origin = is_uno or code is not None
        sample, new = self._outcomes(newdata, code, needs_origin, self._frailty_choice(frailty))
        tau = None if tau is None else as_horizon(tau)
        risk = self._ranking(new, tau or float(np.median(sample.stop)), code)
        return concordance(sample, risk, self._spec.design.plan.time_tol, is_uno, tau)

    def plot_calibration(
        self,
        newdata: Data,
        time: float,
        ax: Axes | None = None,
        *,
        groups: int = 10,
        alpha: float = 0.05,
        cause: Hashable = None,
    ) -> Axes:
        """Draw the observed risk against the predicted one, in groups of like prediction.

        Parameters
        ----------
        newdata, cause
            As in `prediction_scores`.
        time : float
        ax : Axes, optional
        groups : int, default 10
        alpha : float, default 0.05

        Returns
        -------
        Axes
        """
        from coxformula.graphics.bands import draw_calibration

        if not isinstance(groups, numbers.Integral) or groups < 1:
            raise ValueError(f"groups must be a whole number, 1 or more; got {groups!r}.")
        code, time = self._scored_cause(cause), as_time(time, "time")
        sample, new = self._outcomes(newdata, code, True, self._frailty_choice())
        risk = self._risks(new, np.array([time]), code)[:, 0]
        return draw_calibration(
            ax,
            calibration(
                sample, risk, time, groups, critical_value(alpha), self._spec.design.plan.time_tol
            ),
            time,
        )
