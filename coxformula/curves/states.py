"""State probabilities as users see them: argument checks and tables around a ``StateSet``."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import critical_value, format_values, warn
from coxformula.common.tables import Summary, frame_html, summary_of_frames
from coxformula.common.types import Array, Labels, Times
from coxformula.curves.base import SUMMARY_FRAME_WIDTH, wald_columns
from coxformula.curves.comparison import compare_curves
from coxformula.curves.gradient import Gradient
from coxformula.curves.pictures import risk_table, states_picture
from coxformula.curves.printing import round_times, summary_heading
from coxformula.curves.stateset import StateSet
from coxformula.exceptions import InferenceWarning
from coxformula.frames.times import as_horizon, as_times
from coxformula.storage import Saved, storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PLOTTED_CURVES = 50
_MAX_UNOBSERVED_PROPORTION = 0.05  # of the period over which the time in a state is counted
_ADVICE_TO_START_LATER = (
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
        The names of the states. Where the data name no starting state, the first is "initial".
    """

    def __init__(self, curves: StateSet, df: float = np.inf) -> None:
        self._curves = curves
        self._df = df  # of t, for the confidence intervals and tests
        self.labels = curves.labels
        self.states = curves.states

    def __saved__(self) -> dict[str, object]:
        return {"curves": self._curves, "df": self._df}

    def __len__(self) -> int:
        return len(self.labels)

    def probability(self, state: Hashable, times: Times | None = None) -> pd.DataFrame:
        """The probability of being in one state.

        Parameters
        ----------
        state : label
            One of `states`.
        times : array_like, optional
            By default every time at which a curve has a step.

        Returns
        -------
        DataFrame
            A row for each time, and a column for each curve.
        """
        code = self._state_code(state)
        times = self._all_times() if times is None else as_times(times)
        self._check_table(len(times))

        is_known = self._curves.is_defined(np.arange(len(self))[:, None], times)
        probability = np.where(is_known, self._curves.table(times)[:, :, code], np.nan)
        return pd.DataFrame(probability.T, index=pd.Index(times, name="time"), columns=self.labels)

    def summary_frame(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        conf_type: str = "log-log",
    ) -> pd.DataFrame:
        """The probabilities with standard errors and pointwise confidence intervals, in long form.

        Parameters
        ----------
        times : array_like, optional
            By default each curve's own times.
        alpha : float, default 0.05
            One minus the confidence level.
        conf_type : {"log-log", "log", "plain"}, default "log-log"
            The scale of the probability on which the confidence intervals are symmetric.

        Returns
        -------
        DataFrame
            ``curve``, ``state``, ``time``, ``probability``, ``se``, ``lower`` and ``upper``.
        """
        self._curves.check_cost_of_standard_errors()
        times_by_curve = []
        for curve in range(len(self)):
            curve_times = self._curves.default_times(curve) if times is None else as_times(times)
            # Every column is held twice while the curves' frames are joined.
            self._check_table(2 * SUMMARY_FRAME_WIDTH * len(curve_times))
            times_by_curve.append(curve_times)

        frames = [
            self._long_frame(curve, curve_times, alpha, conf_type)
            for curve, curve_times in enumerate(times_by_curve)
        ]
        return pd.concat(frames, ignore_index=True)

    def _long_frame(self, curve: int, times: Array, alpha: float, conf_type: str) -> pd.DataFrame:
        """One curve's rows of `summary_frame`, by state and then by time."""
        n_rows = len(times) * len(self.states)
        keys = {
            "curve": self.labels.to_flat_index().take(np.full(n_rows, curve)),
            "state": self.states.repeat(len(times)),
            "time": np.tile(times, len(self.states)),
        }
        z = critical_value(alpha, self._df)
        estimates = self._curves.probability_columns(curve, times, z, conf_type)
        return pd.DataFrame(keys | {name: values.T.ravel() for name, values in estimates.items()})

    def time_in_state(self, tau: float, alpha: float = 0.05) -> pd.DataFrame:
        """The expected time in each state up to ``tau``; for a cause, the time lost to it.

        It is counted from where the curves start: time 0; or under delayed entry, the earliest
        entry; or the ``start`` of a prediction. The data say nothing of the states before that.

        Parameters
        ----------
        tau : float
            The horizon.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``curve``, ``state``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        z = critical_value(alpha, self._df)
        tau = as_horizon(tau)
        self._curves.check_cost_of_standard_errors()
        self._check_horizon(tau)

        frames = []
        for curve, label in enumerate(self.labels):
            mean, gradient = self._estimates_and_gradient(curve, tau, is_area=True)
            se = np.sqrt(np.where(np.isnan(mean), np.nan, self._curves.variances(gradient)))
            keys = {"curve": [label] * len(mean), "state": self.states}
            frames.append(pd.DataFrame({**keys, **wald_columns(mean, se, z)}))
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
        """The difference or ratio between each curve and a reference curve, state by state.

        It compares the probabilities at ``times``, or the expected times in a state up to ``tau``.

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
        self._curves.check_cost_of_standard_errors()
        if times is not None:
            self._warn_of_unobserved_curves(as_times(times))
        if tau is not None:
            self._check_horizon(as_horizon(tau))
            if np.ptp(self._curves.origins()) > 0:
                raise ValueError(
                    "These curves start at different times, so their times in each state cover "
                    "different periods. Start all the covariate paths at one time."
                )

        estimate_all_states = cache(self._joint_estimates)  # one computation serves every state

        def estimate_one_state(code: int, time: float, is_area: bool) -> tuple[Array, Array]:
            estimates, gradient = estimate_all_states(time, is_area)
            cov = self._curves.covariance(gradient.take(slice(code, None, len(self.states))))
            is_undefined = np.isnan(estimates[:, code])
            return estimates[:, code], np.where(is_undefined | is_undefined[:, None], np.nan, cov)

        codes = range(len(self.states)) if state is None else [self._state_code(state)]
        frames = []
        for code in codes:
            frame = compare_curves(
                self.labels,
                partial(estimate_one_state, code),
                times=times,
                tau=tau,
                reference=reference,
                measure=measure,
                alpha=alpha,
                df=self._df,
            )
            frame.insert(1, "state", self.states[[code] * len(frame)])
            frames.append(frame)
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
            By default a new figure's. A stacked plot needs one for each curve.
        stacked : bool, default False
            Fill the states one above another, in a panel for each curve.
        states : list, optional
            The states to draw. By default all but "initial".
        ci, alpha, conf_type, at_risk, labels, legend, **line_options : optional
            As in `SurvivalCurves.plot`. The ``labels`` are those of the curves.

        Returns
        -------
        Axes, or an array of them for several stacked curves
        """
        from coxformula.graphics.states import draw_states

        if len(self) > _MAX_PLOTTED_CURVES:
            raise ValueError(
                f"A plot of states takes up to {_MAX_PLOTTED_CURVES} curves; got {len(self):,}."
            )
        if stacked and ci:
            raise ValueError("A stacked plot has no confidence bands. Leave out ci or stacked.")

        if states is None:
            codes = self._curves.default_states_to_draw()
        elif isinstance(states, str | int):
            codes = np.array([self._state_code(states)])
        else:
            codes = np.array([self._state_code(state) for state in states])

        picture = states_picture(
            self._curves,
            codes,
            stacked=stacked,
            ci=ci,
            z=critical_value(alpha, self._df),
            conf_type=conf_type,
        )
        return draw_states(
            picture,
            states=self.states[codes],
            stacked=stacked,
            ax=ax,
            risk_table=risk_table(self._curves.risk_counts(), np.arange(len(self)), at_risk),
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
        overview = self._curves.overview()
        if times is None:
            times = round_times(self._curves.first_time(0), overview["at time"].to_numpy())
        by_time = self.summary_frame(times, alpha).set_index("curve")
        return summary_of_frames(self._heading(), [overview, by_time], self._curves.notes)

    def _heading(self) -> str:
        return summary_heading(self._curves.title, len(self))

    def __repr__(self) -> str:
        table = self._curves.overview().to_string(float_format="{:.4g}".format)
        return "\n".join([self._heading(), table, *self._curves.notes])

    def _repr_html_(self) -> str:
        return frame_html(self._curves.overview(), self._heading(), self._curves.notes)

    def _state_code(self, state: Hashable) -> int:
        """The position of a state, which the user names by its label or by the label's text."""
        labels: list[Hashable] = self.states.tolist()
        if state in labels:
            return labels.index(state)
        texts: list[Hashable] = [str(label) for label in self.states]
        if state in texts:
            return texts.index(state)
        raise ValueError(
            f"There is no state {state!r}. The states are {format_values(self.states, 12)}."
        )

    def _check_table(self, n_times: int) -> None:
        """Refuse a table of all curves and states at too many times."""
        check_size(
            "table_cells",
            len(self) * n_times * len(self.states),
            "Cells in a table of state probabilities",
            "Pass fewer `times`, or fewer rows.",
        )

    def _all_times(self) -> Array:
        """The union of the curves' default times. Its size is checked as it grows."""
        times = np.zeros(0)
        for curve in range(len(self)):
            times = np.union1d(times, self._curves.default_times(curve))
            self._check_table(len(times))
        return times

    def _estimates_and_gradient(
        self,
        curve: int,
        time: float,
        is_area: bool,
    ) -> tuple[Array, Gradient]:
        """`StateSet.estimates_and_gradient`, with an area counted from the curve's origin."""
        estimates, gradient = self._curves.estimates_and_gradient(curve, time, is_area)
        origin = self._curves.origins()[curve]
        if is_area and origin > 0:
            area_before, gradient_before = self._curves.estimates_and_gradient(
                curve, origin, is_area=True
            )
            estimates = estimates - area_before
            identity = np.eye(len(estimates))
            both = Gradient.stack([gradient, gradient_before])
            gradient = both.linear_combinations(np.hstack([identity, -identity]))
        if not self._curves.is_defined(curve, np.array(time)):
            estimates = np.full(estimates.shape, np.nan)
        return estimates, gradient

    def _joint_estimates(self, time: float, is_area: bool) -> tuple[Array, Gradient]:
        """All curves' probabilities at a time, or areas up to it, with their gradients.

        The estimates have the shape (n_curves, n_states), and the gradients are in that order.
        """
        by_curve = [
            self._estimates_and_gradient(curve, time, is_area) for curve in range(len(self))
        ]
        estimates, gradients = zip(*by_curve)
        return np.array(estimates), Gradient.stack(gradients)

    def _first_times(self) -> Array:
        """When each curve's first subject is observed, shape (n_curves,)."""
        return np.array([self._curves.first_time(curve) for curve in range(len(self))])

    def _check_horizon(self, tau: float) -> None:
        """Refuse a ``tau`` before the curves start, and warn if one is long unobserved."""
        origins = self._curves.origins()
        if tau < origins.max():
            raise ValueError(
                f"tau cannot be before time {origins.max():g}, where the curves start; got {tau:g}."
            )

        first_times = self._first_times()
        is_late = first_times - origins > _MAX_UNOBSERVED_PROPORTION * (tau - origins)
        if is_late.any():
            warn(
                f"The time in each state is counted from time {origins.min():g}, but no one in "
                f"{format_values(self.labels[is_late])} was observed before time "
                f"{first_times[is_late].min():g}. Until then that curve only repeats its starting "
                f"states. {_ADVICE_TO_START_LATER}",
                InferenceWarning,
            )

    def _warn_of_unobserved_curves(self, times: Array) -> None:
        """Warn if a curve is compared at a time before its first subject is observed."""
        first_times = self._first_times()
        # Until any curve is observed they all agree, which misleads no one.
        first_comparison = times[times > first_times.min()].min(initial=np.inf)
        is_late = first_times >= first_comparison
        if is_late.any():
            warn(
                f"No one in {format_values(self.labels[is_late])} was observed before time "
                f"{first_times[is_late].min():g}. At time {first_comparison:g} that curve only "
                "repeats its starting states, so the comparison means nothing. "
                f"{_ADVICE_TO_START_LATER}",
                InferenceWarning,
            )
