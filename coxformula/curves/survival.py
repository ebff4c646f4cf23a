"""Survival curves as users see them: argument checks and pandas tables around a ``CurveSet``."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxformula.common.messages import check_choice, check_proportion, critical_value
from coxformula.common.tables import Summary, frame_html, summary_of_frames
from coxformula.common.types import Array, Labels, Times
from coxformula.curves.base import CONF_TYPES, CurveSet
from coxformula.curves.comparison import compare_curves
from coxformula.curves.pictures import hazard_picture, survival_picture, survival_risk_table
from coxformula.curves.printing import MAX_PRINTED_CURVES, round_times, summary_heading
from coxformula.frames.times import as_horizon, as_time, as_times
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

    def __init__(self, curves: CurveSet, df: float = np.inf) -> None:
        self._curves = curves
        self._df = df  # of t, for the confidence intervals and tests
        self.labels = curves.labels

    def __saved__(self) -> dict[str, object]:
        return {"curves": self._curves, "df": self._df}

    def __len__(self) -> int:
        return len(self.labels)

    def _times_or_default(self, times: Times | None) -> Array:
        return self._curves.default_times() if times is None else as_times(times)

    def _wide_frame(self, values: Array, times: Array) -> pd.DataFrame:
        """Values of shape (n_curves, n_times) as a frame with a row per time."""
        index = pd.Index(times, name="time")
        return pd.DataFrame(values.T, index=index, columns=self.labels, copy=False)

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
            A row for each time, and a column for each curve.
        """
        times = self._times_or_default(times)
        return self._wide_frame(self._curves.cumhaz_table(times), times)

    def survival(self, times: Times | None = None) -> pd.DataFrame:
        """The probability of surviving beyond each time.

        Parameters
        ----------
        times : array_like, optional
            As in `cumhaz`.

        Returns
        -------
        DataFrame
            A row for each time, and a column for each curve.
        """
        times = self._times_or_default(times)
        table = self._curves.cumhaz_table(times)
        # exp(-H) in place, since the table can be large.
        np.negative(table, out=table)
        np.exp(table, out=table)
        return self._wide_frame(table, times)

    def hazard(self, times: Times | None = None, bandwidth: float | None = None) -> pd.DataFrame:
        """The hazard rate: exact for a parametric curve, and kernel-smoothed for a step curve.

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
            A row for each time, and a column for each curve. A smoothed hazard is NaN outside the
            follow-up.
        """
        times = self._times_or_default(times)
        return self._wide_frame(self._curves.hazard_table(times, bandwidth), times)

    def summary_frame(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        conf_type: str = "log-log",
        *,
        kind: str = "survival",
    ) -> pd.DataFrame:
        """The curves with standard errors and pointwise confidence intervals, in long form.

        Parameters
        ----------
        times : array_like, optional
            By default each curve's own times.
        alpha : float, default 0.05
            One minus the confidence level.
        conf_type : {"log-log", "log", "plain"}, default "log-log"
            The scale on which the confidence intervals are symmetric. They are clipped to [0, 1].
        kind : {"survival", "cumhaz"}, default "survival"
            The quantity that ``se``, ``lower`` and ``upper`` describe.

        Returns
        -------
        DataFrame
            ``curve``, ``time``, ``survival``, its ``se``, ``lower``, ``upper`` and ``cumhaz``.
            Kaplan-Meier and Nelson-Aalen curves add ``n_risk``, and the ``n_event`` and
            ``n_censor`` of exactly that time. Where a curve is 0, its standard error and
            confidence interval are NaN.
        """
        self._curves.warn_of_no_standard_errors()
        if times is None:
            pair_curves, pair_times = self._curves.default_pairs()
        else:
            pair_curves, pair_times = self._curves.all_pairs(as_times(times))
        keys = {"curve": self.labels.to_flat_index().take(pair_curves), "time": pair_times}

        z = critical_value(alpha, self._df)
        estimates = self._curves.survival_columns(pair_curves, pair_times, z, conf_type)
        if check_choice("kind", kind, ("survival", "cumhaz")) == "cumhaz":
            estimates |= _cumhaz_uncertainty(estimates)
        counts = self._curves.count_columns(pair_curves, pair_times, is_default=times is None)
        return pd.DataFrame(keys | estimates | counts, copy=False)

    def quantile(
        self,
        q: float = 0.5,
        alpha: float = 0.05,
        conf_type: str = "log-log",
    ) -> pd.DataFrame:
        """A quantile of the survival time: the time by which the proportion ``q`` has failed.

        Parameters
        ----------
        q : float, default 0.5
            Strictly between 0 and 1. The default gives the median.
        alpha : float, default 0.05
            One minus the confidence level.
        conf_type : {"log-log", "log", "plain"}, default "log-log"
            For a step curve, the confidence interval runs between the times at which the two
            ends of this pointwise band fall to ``1 - q``. For a smooth curve it is by the delta
            method: in time for "plain", and otherwise in log time.

        Returns
        -------
        DataFrame
            A row for each curve: ``estimate``, ``lower`` and ``upper``; NaN if not reached.

        Notes
        -----
        Where a step curve is flat at exactly ``1 - q``, this is the middle of that stretch, as
        in R.
        """
        conf_type = check_choice("conf_type", conf_type, CONF_TYPES)
        q = check_proportion("q", q)
        quantiles = self._curves.quantiles(q, critical_value(alpha, self._df), conf_type)
        return pd.DataFrame(quantiles, index=self.labels, columns=["estimate", "lower", "upper"])

    def rmst(self, tau: float, alpha: float = 0.05) -> pd.DataFrame:
        """The restricted mean survival time: the area under the curve from 0 to ``tau``.

        Parameters
        ----------
        tau : float
            The horizon. A step curve keeps its last value up to it.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each curve: ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        z = critical_value(alpha, self._df)
        tau = as_horizon(tau)
        self._curves.warn_of_no_standard_errors()
        return pd.DataFrame(self._curves.restricted_mean_columns(tau, z), index=self.labels)

    def compare(
        self,
        times: Times | None = None,
        tau: float | None = None,
        reference: Hashable = None,
        measure: str = "difference",
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The difference or ratio between each curve and a reference curve.

        The standard errors allow for the correlation between the curves, which arises where they
        share coefficients, a baseline hazard or clusters.

        Parameters
        ----------
        times : array_like, optional
            Compare survival at these times.
        tau : float, optional
            Or compare the restricted means up to this time.
        reference : label, optional
            By default the first curve.
        measure : {"difference", "ratio"}, default "difference"
            A ratio's confidence interval and test are on the log scale.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``curve``, ``time``, ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        self._curves.warn_of_no_standard_errors()
        return compare_curves(
            self.labels,
            self._curves.joint_estimates,
            times=times,
            tau=tau,
            reference=reference,
            measure=measure,
            alpha=alpha,
            df=self._df,
        )

    def summary(self, times: Times | None = None, alpha: float = 0.05) -> Summary:
        """Tables of the medians, and of survival at some times, for text, HTML, LaTeX or CSV.

        Parameters
        ----------
        times : array_like, optional
            By default a few round times.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        printed_curves = SurvivalCurves(self._curves.head(MAX_PRINTED_CURVES), self._df)
        if times is None:
            times = round_times(self._curves.first_time(), self._curves.last_times())
        by_time = printed_curves.summary_frame(times, alpha)
        by_time = by_time.drop(columns=["cumhaz", "n_event", "n_censor"], errors="ignore")
        tables = [self._overview(alpha), by_time.set_index("curve")]
        return summary_of_frames(self._heading(), tables, self._curves.notes)

    def given(self, time: float) -> SurvivalCurves:
        """The curves conditional on survival beyond ``time``: S(t) / S(time).

        Parameters
        ----------
        time : float
            The landmark time.

        Returns
        -------
        SurvivalCurves
            On the same time axis, and 1 up to ``time``. Quantiles and restricted means still
            count from 0. A step curve whose follow-up ends by ``time`` is NaN.
        """
        return SurvivalCurves(self._curves.given(as_time(time, "time")), self._df)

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
            log-normal distribution. Under proportional hazards, "loglog" curves are parallel.
        ci : bool, optional
            Draw pointwise confidence bands. By default for up to six curves, except on the last
            three kinds.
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
            Add a legend, for up to 20 curves.
        bandwidth : float, optional
            For the kind "hazard"; see `hazard`. That plot has no band, and a smoothed hazard ends
            once fewer than ten are at risk.
        **line_options
            Passed to matplotlib. A list has a value for each line.

        Returns
        -------
        Axes
        """
        if isinstance(ax, str):
            raise TypeError(f"The first argument is the Axes. Write plot(kind={ax!r}).")
        from coxformula.graphics.curves import draw_curves

        risk_table = survival_risk_table(self._curves, at_risk)
        if kind == "hazard":
            wants_band_or_marks = bool(ci or censor_marks)
            picture = hazard_picture(self._curves, bandwidth, wants_band_or_marks)
        elif bandwidth is not None:
            raise ValueError("bandwidth has no effect unless kind='hazard'.")
        else:
            picture = survival_picture(
                self._curves,
                kind=kind,
                ci=ci,
                z=critical_value(alpha, self._df),
                conf_type=conf_type,
                censor_marks=censor_marks,
            )
        return draw_curves(
            picture,
            ax=ax,
            risk_table=risk_table,
            labels=labels,
            legend=legend,
            line_options=line_options,
        )

    def _overview(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table that printing shows: the first curves' totals, if any, and their medians."""
        printed_curves = self._curves.head(MAX_PRINTED_CURVES)
        medians = SurvivalCurves(printed_curves, self._df).quantile(0.5, alpha)
        level = f"{100 * (1 - alpha):g}%"
        medians = medians.set_axis(["median", f"lower {level}", f"upper {level}"], axis=1)

        # Join by position, since labels may repeat.
        table = pd.concat([printed_curves.totals(), medians.reset_index(drop=True)], axis=1)
        return table.set_axis(medians.index)

    def _heading(self) -> str:
        return summary_heading(self._curves.title, len(self))

    def __repr__(self) -> str:
        table = self._overview().to_string(float_format="{:.6g}".format)
        return "\n".join([self._heading(), table, *self._curves.notes])

    def _repr_html_(self) -> str:
        return frame_html(self._overview(), self._heading(), self._curves.notes)


def _cumhaz_uncertainty(survival_columns: dict[str, Array]) -> dict[str, Array]:
    """The ``se``, ``lower`` and ``upper`` of H = -log S, from those of survival."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "se": survival_columns["se"] / survival_columns["survival"],
            # Subtracting from 0 gives 0.0 where survival is 1, and negating would give -0.0.
            "lower": 0 - np.log(survival_columns["upper"]),
            "upper": 0 - np.log(survival_columns["lower"]),
        }
