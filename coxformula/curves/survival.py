"""The curves that users see."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxformula.common.messages import check_share, choice, count, critical_value
from coxformula.common.tables import Summary, frame_html, summary_of_frames
from coxformula.common.types import Array, Labels, Times
from coxformula.curves.base import CONF_TYPES, CurveSet, as_horizon, as_time, as_times, round_times
from coxformula.curves.comparison import compare_curves
from coxformula.curves.pictures import hazard_picture, picture_of, pooled_risk_table, risk_table_of
from coxformula.storage import Saved, storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@storable("survival curves")
class SurvivalCurves(Saved):
    """Survival curves, evaluated on request.

    Kaplan-Meier, Nelson-Aalen and Cox curves are right-continuous steps, and keep their last
    value beyond the last observed time. Parametric curves are smooth. You get curves from an
    estimator, and do not construct them.

    Attributes
    ----------
    labels : Index
        A label for each curve: its group, stratum, subject or row of new data.
    """

    def __init__(self, curves: CurveSet) -> None:
        self._curves, self.labels = curves, curves.labels

    def __saved__(self) -> dict[str, object]:
        return {"curves": self._curves}

    def __len__(self) -> int:
        return len(self.labels)

    def _by_time(self, values: Array, times: Array) -> pd.DataFrame:
        return pd.DataFrame(values.T, pd.Index(times, name="time"), self.labels, copy=False)

    def _times(self, times: Times | None) -> Array:
        return self._curves.all_times() if times is None else as_times(times)

    def cumhaz(self, times: Times | None = None) -> pd.DataFrame:
        """The cumulative hazard, ``-log(survival)``.

        Parameters
        ----------
        times : array_like, optional
            By default every time at which a curve has a step or a censoring; for smooth
            curves, an even grid over the follow-up.

        Returns
        -------
        DataFrame
            A row a time, a column a curve.
        """
        times = self._times(times)
        return self._by_time(self._curves.cumhaz_table(times), times)

    def survival(self, times: Times | None = None) -> pd.DataFrame:
        """The probability of surviving beyond each time.

        Parameters
        ----------
        times : array_like, optional
            As in `cumhaz`.

        Returns
        -------
        DataFrame
            A row a time, a column a curve.
        """
        times = self._times(times)
        table = self._curves.cumhaz_table(times)
        return self._by_time(np.exp(np.negative(table, out=table), out=table), times)

    def hazard(self, times: Times | None = None, bandwidth: float | None = None) -> pd.DataFrame:
        """The hazard rate: exact for a parametric curve, and smoothed for a step curve.

        Parameters
        ----------
        times : array_like, optional
            As in `cumhaz`.
        bandwidth : float, optional
            For a step curve, the half width of Epanechnikov's kernel, which is corrected at both
            ends of the follow-up. By default 2.34 standard deviations of the event times, over the
            fifth root of their number.

        Returns
        -------
        DataFrame
            A row a time, a column a curve. A smoothed hazard is NaN outside the follow-up.
        """
        times = self._times(times)
        return self._by_time(self._curves.hazard_table(times, bandwidth), times)

    def summary_frame(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        conf_type: str = "log-log",
        *,
        kind: str = "survival",
    ) -> pd.DataFrame:
        """The curves with standard errors and pointwise limits, in long form.

        Parameters
        ----------
        times : array_like, optional
            By default each curve's own times.
        alpha : float, default 0.05
            One minus the level of the limits.
        conf_type : {"log-log", "log", "plain"}, default "log-log"
            The scale on which the limits are symmetric. They are cut to [0, 1].
        kind : {"survival", "cumhaz"}, default "survival"
            What ``se``, ``lower`` and ``upper`` are of.

        Returns
        -------
        DataFrame
            ``curve``, ``time``, ``survival``, its ``se``, ``lower``, ``upper`` and ``cumhaz``.
            Kaplan-Meier and Nelson-Aalen curves add ``n_risk``, and the ``n_event`` and
            ``n_censor`` of exactly that time. Where a curve is 0, its error and limits are NaN.
        """
        self._curves.warn_of_no_standard_errors()
        curves, at = (
            self._curves.own_times() if times is None else self._curves.pairs(as_times(times))
        )
        columns = {"curve": self.labels.to_flat_index().take(curves), "time": at}
        columns |= (bands := self._curves.bands(curves, at, alpha, conf_type))
        if choice("kind", kind, ("survival", "cumhaz")) == "cumhaz":
            with np.errstate(divide="ignore", invalid="ignore"):
                lower, upper = (0 - np.log(bands[name]) for name in ("upper", "lower"))
                columns |= {"se": bands["se"] / bands["survival"], "lower": lower, "upper": upper}
        return pd.DataFrame(
            columns | self._curves.count_columns(curves, at, times is None), copy=False
        )

    def quantile(
        self, q: float = 0.5, alpha: float = 0.05, conf_type: str = "log-log"
    ) -> pd.DataFrame:
        """The time by which the share ``q`` has failed.

        Parameters
        ----------
        q : float, default 0.5
        alpha : float, default 0.05
        conf_type : {"log-log", "log", "plain"}, default "log-log"
            For a step curve, the band whose crossings are the limits. For a smooth curve the
            limits are by the delta method: in time for "plain", and otherwise in log time.

        Returns
        -------
        DataFrame
            A row a curve: ``estimate``, ``lower`` and ``upper``; NaN if not reached.

        Notes
        -----
        Where a step curve is flat at exactly ``1 - q``, this is the middle of that stretch, as
        in R.
        """
        conf_type = choice("conf_type", conf_type, CONF_TYPES)
        values = self._curves.quantiles(check_share("q", q), critical_value(alpha), conf_type)
        return pd.DataFrame(values, self.labels, ["estimate", "lower", "upper"])

    def rmst(self, tau: float, alpha: float = 0.05) -> pd.DataFrame:
        """The restricted mean survival time: the area under the curve from 0 to ``tau``.

        Parameters
        ----------
        tau : float
            A step curve keeps its last value up to ``tau``.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            A row a curve: ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        z, tau = critical_value(alpha), as_horizon(tau)
        self._curves.warn_of_no_standard_errors()
        return pd.DataFrame(self._curves.restricted_mean_table(tau, z), self.labels)

    def compare(
        self,
        times: Times | None = None,
        tau: float | None = None,
        reference: Hashable = None,
        measure: str = "difference",
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each curve against a reference. The errors allow for all that the curves share.

        Parameters
        ----------
        times : array_like, optional
            Compare survival at these times.
        tau : float, optional
            Or compare the restricted means up to this time.
        reference : label, optional
            By default the first curve.
        measure : {"difference", "ratio"}, default "difference"
            A ratio's limits and test are on the log scale.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``curve``, ``time``, ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        self._curves.warn_of_no_standard_errors()
        return compare_curves(
            self.labels, self._curves.jointly, times, tau, reference, measure, alpha
        )

    def summary(self, times: Times | None = None, alpha: float = 0.05) -> Summary:
        """Tables of the medians, and of survival at some times, for text, HTML, LaTeX or CSV.

        Parameters
        ----------
        times : array_like, optional
            By default a few round times.
        alpha : float, default 0.05

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        shown = SurvivalCurves(self._curves.first(20))
        at = (
            round_times(self._curves.first_time(), self._curves.last_times())
            if times is None
            else times
        )
        table = shown.summary_frame(at, alpha).drop(
            columns=["cumhaz", "n_event", "n_censor"], errors="ignore"
        )
        return summary_of_frames(
            self._heading(), [self._overview(alpha), table.set_index("curve")], self._curves.notes
        )

    def given(self, time: float) -> SurvivalCurves:
        """The curves conditional on survival beyond ``time``: S(t) / S(time).

        Parameters
        ----------
        time : float

        Returns
        -------
        SurvivalCurves
            On the same time axis, and 1 up to ``time``. Quantiles and restricted means still
            count from 0. A step curve whose follow-up ends by ``time`` is NaN.
        """
        return SurvivalCurves(self._curves.given(as_time(time, "time")))

    def plot(
        self,
        ax: Axes | None = None,
        kind: str = "survival",
        *,
        ci: bool | None = None,
        alpha: float = 0.05,
        conf_type: str = "log-log",
        censor_marks: bool | None = None,
        at_risk: bool | Times = False,
        labels: Labels | None = None,
        legend: bool = True,
        bandwidth: float | None = None,
        **line_options: Any,
    ) -> Axes:
        """Draw the curves. This needs the extra ``plot``.

        Parameters
        ----------
        ax : Axes, optional
            By default a new figure's.
        kind : {"survival", "failure", "cumhaz", "hazard", "loglog", "logodds", "probit"}
            The last three are against log time, and straight for a Weibull, log-logistic and
            log-normal law. Under proportional hazards, "loglog" curves are parallel.
        ci : bool, optional
            Draw pointwise bands. By default for up to six curves, except on the last three kinds.
        alpha, conf_type : optional
            As in `summary_frame`.
        censor_marks : bool, optional
            Mark the censoring times of each curve's group or stratum. By default on
            Kaplan-Meier and Nelson-Aalen curves with up to 500 of them.
        at_risk : bool or array_like, default False
            Add the numbers at risk under the axis, at its ticks or at the given times. Under
            a model's curves they count the whole sample, or each stratum.
        labels : list or dict, optional
            Names for the curves, in their order or by label.
        legend : bool, default True
        bandwidth : float, optional
            For "hazard", which has no band, and ends once under ten are at risk; see `hazard`.
        **line_options
            Passed to matplotlib. A list has a value for each line.

        Returns
        -------
        Axes
        """
        if isinstance(ax, str):
            raise TypeError(f"The first argument is the Axes. Write plot(kind={ax!r}).")
        from coxformula.graphics.curves import draw_curves

        counts = None if at_risk is False else self._curves.risk_counts()
        table = risk_table_of(counts, self._curves.strata, at_risk)
        if table is not None and not self._curves.marks_censoring:
            table = pooled_risk_table(self._curves, at_risk)
        if kind == "hazard":
            picture = hazard_picture(self._curves, bandwidth, bool(ci or censor_marks))
        elif bandwidth is not None:
            raise ValueError("bandwidth has no effect unless kind='hazard'.")
        else:
            picture = picture_of(self._curves, kind, ci, alpha, conf_type, censor_marks)
        return draw_curves(
            picture,
            ax=ax,
            risk_table=table,
            labels=labels,
            legend=legend,
            line_options=line_options,
        )

    def _overview(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table that printing shows."""
        shown = self._curves.first(20)
        table = (
            SurvivalCurves(shown)
            .quantile(0.5, alpha)
            .set_axis(
                ["median", *(f"{end} {100 * (1 - alpha):g}%" for end in ("lower", "upper"))], axis=1
            )
        )
        return pd.concat([shown.totals(), table.reset_index(drop=True)], axis=1).set_axis(
            table.index
        )

    def _heading(self) -> str:
        return f"{self._curves.title}: {count(len(self), 'curve')}" + (
            ", the first 20" * (len(self) > 20)
        )

    def __repr__(self) -> str:
        table = self._overview().to_string(float_format="{:.6g}".format)
        return "\n".join([self._heading(), table, *self._curves.notes])

    def _repr_html_(self) -> str:
        return frame_html(self._overview(), self._heading(), self._curves.notes)
