"""The public face of a set of survival curves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import check_share, choice, count, critical_value, few
from coxformula.common.tables import frame_html
from coxformula.frames.widening import as_typed
from coxformula.numerics.arrays import Array
from coxformula.risksets.counts import RiskCounts
from coxformula.storage import Saved

CONF_TYPES = ("log-log", "log", "plain")


def as_times(times: Any, name: str = "times") -> Array:
    values = np.atleast_1d(as_typed(np.asarray(as_typed(times))))
    if values.dtype.kind == "m" or pd.api.types.infer_dtype(values.ravel()) == "timedelta":
        values = np.asarray(pd.to_timedelta(values) / pd.Timedelta(days=1))
    is_numeric = values.dtype.kind in "iuf" and values.ndim == 1
    wrong = values[~np.isfinite(values)] if is_numeric else values.ravel()
    if len(wrong) or not is_numeric:
        raise ValueError(
            f"{name} must be finite numbers or durations, in a flat list; got {few(wrong)}."
        )
    return values.astype(float)


def as_time(time: Any, name: str) -> float:
    if np.ndim(time):
        raise ValueError(f"{name} must be one time; got {len(time)}.")
    return float(as_times(time, name)[0])


def confidence_limit(cumhaz: Array, se: Array, z: float, conf_type: str) -> Array:
    """The lower limit of survival for positive ``z``, and the upper for negative."""
    with np.errstate(all="ignore"):
        if conf_type == "plain":
            return np.clip(np.exp(-cumhaz) * (1 - z * se), 0, 1)
        if conf_type == "log":
            return np.minimum(np.exp(-cumhaz - z * se), 1)
        return np.exp(-cumhaz * np.exp(z * np.where(cumhaz == 0, 0, se / cumhaz)))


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

    labels: Any
    _strata: Array  # of each curve
    _counts: RiskCounts | Callable[[], RiskCounts] | None
    _notes: list[str]
    _title: str
    _is_smooth = False
    _marks_censoring = False

    # What each kind of curve supplies.

    def _evaluate(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        """The cumulative hazard and its standard error, for pairs of a curve and a time."""
        raise NotImplementedError

    def _all_times(self) -> Array:
        raise NotImplementedError

    def _own_times(self) -> tuple[Array, Array]:
        """Pairs of a curve and each of its own default times."""
        return self._pairs(self._all_times())

    def _quantiles(self, q: float, z: float, conf_type: str) -> Array:
        """A row a curve: the estimate, and the lower and upper limit."""
        raise NotImplementedError

    def _restricted_means(self, tau: float) -> tuple[Array, Array]:
        raise NotImplementedError

    def _given(self, time: float) -> SurvivalCurves:
        raise NotImplementedError

    def _last_times(self) -> Array:
        """The end of follow-up for each curve."""
        raise NotImplementedError

    def _count_columns(self, curves: Array, times: Array, own: bool) -> dict[str, Array]:
        return {}

    def _risk_counts(self) -> RiskCounts | None:
        if callable(self._counts):
            self._counts = self._counts()
        return self._counts

    def __len__(self) -> int:
        return len(self.labels)

    def _check_table(self, n_cells: int) -> None:
        check_size(
            "table_cells",
            n_cells,
            f"Cells in a table of {count(len(self), 'curve')}",
            "Pass fewer `times`, or fewer rows of new data.",
        )

    def _pairs(self, times: Array) -> tuple[Array, Array]:
        self._check_table(7 * len(self) * len(times))  # a long frame has seven columns
        return np.repeat(np.arange(len(self)), len(times)), np.tile(times, len(self))

    def _cumhaz_table(self, times: Array) -> Array:
        """A row a curve, a column a time."""
        self._check_table(len(self) * len(times))
        out = np.empty((len(self), len(times)))
        step = max(500_000 // max(len(times), 1), 1)
        for first in range(0, len(self), step):
            curves = np.arange(first, min(first + step, len(self)))
            out[first : first + step] = self._evaluate(curves[:, None], times[None, :], False)[0]
        return out

    def _by_time(self, values: Array, times: Array) -> Any:
        return pd.DataFrame(values.T, pd.Index(times, name="time"), self.labels, copy=False)

    def _times(self, times: Any) -> Array:
        return self._all_times() if times is None else as_times(times)

    def cumhaz(self, times: Any = None) -> Any:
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
        return self._by_time(self._cumhaz_table(times), times)

    def survival(self, times: Any = None) -> Any:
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
        table = self._cumhaz_table(times)
        return self._by_time(np.exp(np.negative(table, out=table), out=table), times)

    def hazard(self, times: Any = None) -> Any:
        """The hazard of a parametric curve.

        Parameters
        ----------
        times : array_like, optional
            As in `cumhaz`.

        Returns
        -------
        DataFrame
            A row a time, a column a curve.
        """
        raise NotImplementedError(
            "A step curve has jumps, and no hazard rate. Use cumhaz(), or a parametric model."
        )

    def summary_frame(
        self, times: Any = None, alpha: float = 0.05, conf_type: str = "log-log"
    ) -> Any:
        """The curves with standard errors and pointwise limits, in long form.

        Parameters
        ----------
        times : array_like, optional
            By default each curve's own times.
        alpha : float, default 0.05
            One minus the level of the limits.
        conf_type : {"log-log", "log", "plain"}, default "log-log"
            The scale on which the limits are symmetric. They are cut to [0, 1].

        Returns
        -------
        DataFrame
            ``curve``, ``time``, ``survival``, its ``se``, ``lower``, ``upper`` and ``cumhaz``.
            Kaplan-Meier and Nelson-Aalen curves add ``n_risk``, and the ``n_event`` and
            ``n_censor`` of exactly that time. Where a curve is 0, its error and limits are NaN.
        """
        curves, at = self._own_times() if times is None else self._pairs(as_times(times))
        columns = {"curve": self.labels.to_flat_index().take(curves), "time": at}
        columns |= self._bands(curves, at, alpha, conf_type)
        return pd.DataFrame(columns | self._count_columns(curves, at, times is None), copy=False)

    def _bands(self, curves: Array, times: Array, alpha: float, conf_type: str) -> dict[str, Array]:
        z, conf_type = critical_value(alpha), choice("conf_type", conf_type, CONF_TYPES)
        cumhaz, se = np.empty((2, len(times)))
        for first in range(0, len(times), 250_000):
            part = slice(first, first + 250_000)
            cumhaz[part], se[part] = self._evaluate(curves[part], times[part], True)
        se[np.isinf(cumhaz)] = np.nan
        survival = np.exp(-cumhaz)
        return {
            "survival": survival,
            "se": np.where(np.isinf(se), np.nan, se) * survival,
            "lower": confidence_limit(cumhaz, se, z, conf_type),
            "upper": confidence_limit(cumhaz, se, -z, conf_type),
            "cumhaz": cumhaz,
        }

    def quantile(self, q: float = 0.5, alpha: float = 0.05, conf_type: str = "log-log") -> Any:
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
        values = self._quantiles(check_share("q", q), critical_value(alpha), conf_type)
        return pd.DataFrame(values, self.labels, ["estimate", "lower", "upper"])

    def rmst(self, tau: float, alpha: float = 0.05) -> Any:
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
        z, tau = critical_value(alpha), as_time(tau, "tau")
        if tau <= 0:
            raise ValueError(f"tau must be positive; got {tau:g}.")
        mean, se = self._restricted_means(tau)
        columns = {"estimate": mean, "se": se, "lower": mean - z * se, "upper": mean + z * se}
        return pd.DataFrame(columns, self.labels)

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
        return self._given(as_time(time, "time"))

    def plot(
        self,
        ax: Any = None,
        kind: str = "survival",
        *,
        ci: bool | None = None,
        alpha: float = 0.05,
        conf_type: str = "log-log",
        censor_marks: bool | None = None,
        at_risk: Any = False,
        labels: Any = None,
        legend: bool = True,
        **line_options: Any,
    ) -> Any:
        """Draw the curves. This needs the extra ``plot``.

        Parameters
        ----------
        ax : Axes, optional
            By default a new figure's.
        kind : {"survival", "failure", "cumhaz", "loglog", "logodds", "probit"}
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
            Add the numbers at risk under the axis, at its ticks or at the given times.
        labels : list or dict, optional
            Names for the curves, in their order or by label.
        legend : bool, default True
        **line_options
            Passed to matplotlib for each line.

        Returns
        -------
        Axes
        """
        from coxformula.graphics.curves import plot_curves

        return plot_curves(
            self,
            ax,
            kind,
            ci,
            alpha,
            conf_type,
            censor_marks,
            at_risk,
            labels,
            legend,
            line_options,
        )

    def _overview(self) -> Any:
        """The table that printing shows."""
        shown = self._first(20)
        table = shown.quantile().set_axis(["median", "lower 95%", "upper 95%"], axis=1)
        return pd.concat([shown._totals(), table.reset_index(drop=True)], axis=1).set_axis(
            table.index
        )

    def _first(self, n_curves: int) -> SurvivalCurves:
        raise NotImplementedError

    def _totals(self) -> Any:
        return pd.DataFrame()

    def _heading(self) -> str:
        return f"{self._title}: {count(len(self), 'curve')}" + (", the first 20" * (len(self) > 20))

    def __repr__(self) -> str:
        table = self._overview().to_string(float_format="{:.6g}".format)
        return "\n".join([self._heading(), table, *self._notes])

    def _repr_html_(self) -> str:
        return frame_html(self._overview(), self._heading(), self._notes)
