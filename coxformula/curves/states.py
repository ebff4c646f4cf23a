"""The probabilities of several states, as users see them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import choice, count, critical_value, few, warn
from coxformula.common.pictures import Picture, Trace
from coxformula.common.tables import Summary, frame_html, summary_of_frames
from coxformula.common.types import Array, Labels, Times
from coxformula.curves.base import (
    CONF_TYPES,
    as_horizon,
    as_times,
    confidence_limit,
    round_times,
    with_opening,
)
from coxformula.curves.comparison import compare_curves
from coxformula.curves.pictures import risk_table_of
from coxformula.curves.stateset import StateSet
from coxformula.exceptions import InferenceWarning
from coxformula.storage import Saved, storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_START_LATER = (
    "Begin when every group is observed: move the earlier entries there, or predict with start=."
)


@storable("state curves")
class StateCurves(Saved):
    """The probability of being in each state, over time.

    With competing risks, the probability of a cause's state is its cumulative incidence. The
    curves are right-continuous steps, and keep their last value. You get them from an estimator,
    and do not construct them.

    Attributes
    ----------
    labels : Index
        A label for each curve: its group, or its row of new data.
    states : Index
        Where the data name no starting state, the first is "initial".
    """

    def __init__(self, curves: StateSet) -> None:
        self._curves, self.labels, self.states = curves, curves.labels, curves.states

    def __saved__(self) -> dict[str, object]:
        return {"curves": self._curves}

    def __len__(self) -> int:
        return len(self.labels)

    def _code(self, state: Hashable) -> int:
        spellings: list[list[Hashable]] = [self.states.tolist(), list(map(str, self.states))]
        for names in spellings:
            if state in names:
                return names.index(state)
        raise ValueError(f"There is no state {state!r}. The states are {few(self.states, 12)}.")

    def _check_table(self, n_times: int) -> None:
        size = len(self) * n_times * len(self.states)
        check_size(
            "table_cells",
            size,
            "Cells in a table of state probabilities",
            "Pass fewer `times`, or fewer rows.",
        )

    def probability(self, state: Hashable, times: Times | None = None) -> pd.DataFrame:
        """The probability of being in one state.

        Parameters
        ----------
        state : label
        times : array_like, optional
            By default every time at which a curve has a step.

        Returns
        -------
        DataFrame
            A row a time, a column a curve.
        """
        code = self._code(state)
        at = self._all_times() if times is None else as_times(times)
        self._check_table(len(at))
        is_known = self._curves.is_known(np.arange(len(self))[:, None], at)
        values = np.where(is_known, self._curves.table(at)[:, :, code], np.nan)
        return pd.DataFrame(values.T, pd.Index(at, name="time"), self.labels)

    def _all_times(self) -> Array:
        times = np.zeros(0)
        for curve in range(len(self)):
            times = np.union1d(times, self._curves.own_times(curve))
            self._check_table(len(times))
        return times

    def summary_frame(
        self, times: Times | None = None, alpha: float = 0.05, conf_type: str = "log-log"
    ) -> pd.DataFrame:
        """The probabilities with standard errors and pointwise limits, in long form.

        Parameters
        ----------
        times : array_like, optional
            By default each curve's own times.
        alpha : float, default 0.05
        conf_type : {"log-log", "log", "plain"}, default "log-log"
            The scale of the probability on which the limits are symmetric.

        Returns
        -------
        DataFrame
            ``curve``, ``state``, ``time``, ``probability``, ``se``, ``lower`` and ``upper``.
        """
        self._curves.check_work()
        each = []
        for curve in range(len(self)):
            each.append(self._curves.own_times(curve) if times is None else as_times(times))
            # Seven columns, held twice while the curves' frames are joined.
            self._check_table(14 * len(each[-1]))
        frames = []
        for curve, at in enumerate(each):
            keys = {
                "curve": self.labels.to_flat_index().take(
                    np.full(len(at) * len(self.states), curve)
                ),
                "state": self.states.repeat(len(at)),
                "time": np.tile(at, len(self.states)),
            }
            bands = self._bands(curve, at, alpha, conf_type)
            frames.append(
                pd.DataFrame(keys | {name: part.T.ravel() for name, part in bands.items()})
            )
        return pd.concat(frames, ignore_index=True)

    def _bands(self, curve: int, times: Array, alpha: float, conf_type: str) -> dict[str, Array]:
        z, conf_type = critical_value(alpha), choice("conf_type", conf_type, CONF_TYPES)
        is_known = self._curves.is_known(curve, times)[:, None]
        probability, se = (
            np.where(is_known, values, np.nan)
            for values in self._curves.evaluate(curve, times, True)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            minus_log, relative = -np.log(probability), se / probability
        lower, upper = (
            np.where(
                probability == 0, 0, confidence_limit(minus_log, relative, sign * z, conf_type)
            )
            for sign in (1, -1)
        )
        return {"probability": probability, "se": se, "lower": lower, "upper": upper}

    def _loadings(self, curve: int, time: float, is_area: bool) -> tuple[Array, Array]:
        """As ``StateSet.loadings``, with the area counted from the curve's origin."""
        values, loadings = self._curves.loadings(curve, time, is_area)
        origin = self._curves.origins()[curve]
        if is_area and origin > 0:
            values_before, loadings_before = self._curves.loadings(curve, origin, True)
            values = values - values_before
            loadings = loadings - loadings_before
        if not self._curves.is_known(curve, np.array(time)):
            return values * np.nan, loadings * np.nan
        return values, loadings

    def _check_window(self, tau: float) -> None:
        """Each curve must have been observed from about its origin on."""
        origins = self._curves.origins()
        if tau < origins.max():
            raise ValueError(
                f"tau cannot be before time {origins.max():g}, where the curves start; got {tau:g}."
            )
        first_times = self._first_times()
        is_late = first_times - origins > 0.05 * (tau - origins)
        if is_late.any():
            warn(
                f"The time in each state is counted from time {origins.min():g}, but no one in "
                f"{few(self.labels[is_late])} was observed before time "
                f"{first_times[is_late].min():g}. Until then that curve only repeats its starting "
                f"states. {_START_LATER}",
                InferenceWarning,
            )

    def _first_times(self) -> Array:
        return np.array([self._curves.first_time(curve) for curve in range(len(self))])

    def _check_all_are_observed(self, times: Array) -> None:
        """At a time of comparison, no curve should still wait for its first subject."""
        first_times = self._first_times()
        # Until any curve is observed they all agree, which misleads no one.
        compared_at = times[times > first_times.min()].min(initial=np.inf)
        is_late = first_times >= compared_at
        if is_late.any():
            warn(
                f"No one in {few(self.labels[is_late])} was observed before time "
                f"{first_times[is_late].min():g}. At time {compared_at:g} that curve only repeats "
                f"its starting states, so the comparison means nothing. {_START_LATER}",
                InferenceWarning,
            )

    def time_in_state(self, tau: float, alpha: float = 0.05) -> pd.DataFrame:
        """The expected time in each state up to ``tau``; for a cause, the time lost to it.

        It is counted from where the curves start: time 0; or under delayed entry, the earliest
        entry; or the ``start`` of a prediction. The data say nothing of the states before that.

        Parameters
        ----------
        tau : float
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``curve``, ``state``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        z, tau, frames = critical_value(alpha), as_horizon(tau), []
        self._curves.check_work()
        self._check_window(tau)
        for curve, label in enumerate(self.labels):
            mean, loadings = self._loadings(curve, tau, True)
            se = np.sqrt(self._curves.covariance(loadings, loadings))
            columns = {"estimate": mean, "se": se, "lower": mean - z * se, "upper": mean + z * se}
            frames.append(
                pd.DataFrame({"curve": [label] * len(mean), "state": self.states, **columns})
            )
        return pd.concat(frames, ignore_index=True)

    def compare(
        self,
        times: Times | None = None,
        tau: float | None = None,
        reference: Hashable = None,
        measure: str = "difference",
        *,
        state: Hashable = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each curve against a reference: in probability at ``times``, or in time up to ``tau``.

        Parameters
        ----------
        times, tau, reference, measure, alpha : optional
            As in `SurvivalCurves.compare`.
        state : label, optional
            By default each state in turn.

        Returns
        -------
        DataFrame
            ``curve``, ``state``, ``time``, ``estimate``, ``se``, ``lower``, ``upper`` and
            ``pvalue``.
        """

        self._curves.check_work()
        if times is not None:
            self._check_all_are_observed(as_times(times))
        if tau is not None:
            self._check_window(as_horizon(tau))
            if np.ptp(self._curves.origins()) > 0:
                raise ValueError(
                    "These curves start at different times, so their times in each state cover "
                    "different periods. Start all the covariate paths at one time."
                )

        @cache
        def every_state(time: float, is_area: bool) -> tuple[Array, Array]:
            values, loadings = zip(*(self._loadings(c, time, is_area) for c in range(len(self))))
            return np.array(values), np.array(
                [[self._curves.covariance(a, b) for a in loadings] for b in loadings]
            )

        def one_state(code: int, time: float, is_area: bool) -> tuple[Array, Array]:
            values, cov = every_state(time, is_area)
            return values[:, code], cov[:, :, code]

        frames = []
        for code in range(len(self.states)) if state is None else [self._code(state)]:
            frames.append(
                compare_curves(
                    self.labels, partial(one_state, code), times, tau, reference, measure, alpha
                )
            )
            frames[-1].insert(1, "state", self.states[[code] * len(frames[-1])])
        return pd.concat(frames, ignore_index=True)

    def plot(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        stacked: bool = False,
        *,
        states: Sequence[Hashable] | None = None,
        ci: bool | None = None,
        alpha: float = 0.05,
        conf_type: str = "log-log",
        at_risk: bool | Times = False,
        labels: Labels | None = None,
        legend: bool = True,
        **line_options: Any,
    ) -> Axes | Array:
        """Draw the probabilities. This needs the extra ``plot``.

        Parameters
        ----------
        ax : Axes, optional
            If stacked, one for each curve.
        stacked : bool, default False
            Fill the states one above another, in a panel for each curve.
        states : list, optional
            By default all but "initial".
        ci, alpha, conf_type, at_risk, labels, legend, **line_options : optional
            As in `SurvivalCurves.plot`. The ``labels`` are those of the curves.

        Returns
        -------
        Axes, or an array of them for several stacked curves
        """
        from coxformula.graphics.states import draw_states

        if len(self) > 50:
            raise ValueError(f"A plot of states takes up to 50 curves; got {len(self):,}.")
        if stacked and ci:
            raise ValueError("A stacked plot has no bands. Leave out ci or stacked.")
        chosen = [states] if isinstance(states, str | int) else states
        codes = (
            self._curves.shown_states()
            if chosen is None
            else np.array([self._code(s) for s in chosen])
        )
        ci = not stacked and len(self) * len(codes) <= 6 if ci is None else ci
        traces = []
        for curve in range(len(self)):
            times = with_opening(self._curves.own_times(curve), self._curves.first_time(curve))
            bands = self._bands(curve, times, alpha, conf_type)
            for code in codes:
                limits = (bands["lower"][:, code], bands["upper"][:, code]) if ci else None
                traces.append(Trace(times, bands["probability"][:, code], limits))
        picture = Picture(self.labels, traces, "Probability", (0, 1 if stacked else None))
        table = risk_table_of(self._curves.risk_counts(), np.arange(len(self)), at_risk)
        return draw_states(
            picture,
            states=self.states[codes],
            stacked=stacked,
            ax=ax,
            risk_table=table,
            labels=labels,
            legend=legend,
            line_options=line_options,
        )

    def summary(self, times: Times | None = None, alpha: float = 0.05) -> Summary:
        """Tables of the probabilities, for text, HTML, LaTeX or CSV.

        Parameters
        ----------
        times, alpha : optional
            As in `SurvivalCurves.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        overview = self._overview()
        at = (
            round_times(self._curves.first_time(0), overview["at time"].to_numpy())
            if times is None
            else times
        )
        table = self.summary_frame(at, alpha).set_index("curve")
        return summary_of_frames(self._heading(), [overview, table], self._curves.notes)

    def _overview(self) -> pd.DataFrame:
        return self._curves.overview()

    def _heading(self) -> str:
        return f"{self._curves.title}: {count(len(self), 'curve')}" + ", the first 20" * (
            len(self) > 20
        )

    def __repr__(self) -> str:
        table = self._overview().to_string(float_format="{:.4g}".format)
        return "\n".join([self._heading(), table, *self._curves.notes])

    def _repr_html_(self) -> str:
        return frame_html(self._overview(), self._heading(), self._curves.notes)
