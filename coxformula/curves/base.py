"""What each kind of curve supplies, and the tables that follow from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np
import pandas as pd

from coxformula.common.limits import check_size
from coxformula.common.messages import choice, count, critical_value, few
from coxformula.common.types import Array, Times
from coxformula.curves.smoothing import smoothed_hazard
from coxformula.frames.widening import as_typed
from coxformula.risksets.counts import RiskCounts

CONF_TYPES = ("log-log", "log", "plain")


def as_times(times: Times, name: str = "times") -> Array:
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


def as_horizon(tau: Times | None) -> float:
    horizon = as_time(tau, "tau")
    if horizon <= 0:
        raise ValueError(f"tau must be positive; got {horizon:g}.")
    return horizon


def with_opening(times: Array, first: float) -> Array:
    """From the start of follow-up, and just before any step there."""
    return np.append(min(times[0] - 1e-9 * abs(times[0]), first) - (times[0] == 0) * 1e-300, times)


def confidence_limit(cumhaz: Array, se: Array, z: float, conf_type: str) -> Array:
    """The lower limit of survival for positive ``z``, and the upper for negative."""
    with np.errstate(all="ignore"):
        if conf_type == "plain":
            return np.clip(np.exp(-cumhaz) * (1 - z * se), 0, 1)
        if conf_type == "log":
            return np.minimum(np.exp(-cumhaz - z * se), 1)
        return np.exp(-cumhaz * np.exp(z * np.where(cumhaz == 0, 0, se / cumhaz)))


@dataclass
class Loadings:
    """How some sums of survival probabilities move with each source of error: a row a sum."""

    params: Array
    jumps: Array  # in the logarithm of each jump of the baseline
    rows: Array | None = None  # where the curves average over rows: each one's share in the error

    @classmethod
    def stacked(cls, parts: Sequence[Loadings]) -> Loadings:
        columns: list[Any] = [
            None if own[0] is None else np.vstack(own)
            for own in zip(*(vars(p).values() for p in parts))
        ]
        return cls(*columns)

    def combined(self, matrix: Array) -> Loadings:
        return Loadings(
            matrix @ self.params,
            matrix @ self.jumps,
            None if self.rows is None else matrix @ self.rows,
        )


class CurveSet:
    labels: pd.Index
    strata: Array  # of each curve
    counts: RiskCounts | Callable[[], RiskCounts] | None
    notes: list[str]
    title: str
    is_smooth = False
    marks_censoring = False
    landmark: float = -np.inf  # the curves are conditional on survival beyond it

    def evaluate(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        """The cumulative hazard and its standard error, for pairs of a curve and a time."""
        raise NotImplementedError

    def all_times(self) -> Array:
        raise NotImplementedError

    def later_steps(self) -> Array:
        """The steps after ``all_times``, of a step curve that is extrapolated."""
        return np.zeros(0)

    def warn_of_no_standard_errors(self) -> None:
        """Say why, if the standard errors are all NaN."""

    def linearised(
        self, curves: Array, weights: Array, times: Array, is_area: bool
    ) -> tuple[Array, Loadings]:
        """Survival at the times, or the area up to the one time: a row a curve. And the loadings of
        the weighted sum of those rows."""
        raise NotImplementedError

    def linearised_medians(self, curves: Array, weights: Array) -> tuple[Array, Loadings]:
        raise NotImplementedError(
            "The median of a step curve moves in jumps, and has no slope. Use which='rmst'."
        )

    def covariance(self, loadings: Loadings) -> Array:
        raise NotImplementedError

    def jointly(self, time: float, is_area: bool) -> tuple[Array, Array]:
        """Each curve's survival or restricted mean, and the covariance of those."""
        each = (
            self.linearised(np.array([c]), np.ones(1), np.array([time]), is_area)
            for c in range(len(self))
        )
        values, loadings = zip(*each)
        return np.ravel(values), self.covariance(Loadings.stacked(loadings))

    def first_time(self) -> float:
        """The earliest entry."""
        counts = self.risk_counts()
        if counts is None or counts.n_risk[counts.grid.segments.bounds[:-1]].any():
            return 0.0
        return float(
            counts.grid.stratum_times[counts.grid.segments.bounds[np.unique(self.strata)]].min()
        )

    def own_times(self) -> tuple[Array, Array]:
        """Pairs of a curve and each of its own default times."""
        return self.pairs(self.all_times())

    def quantiles(self, q: float, z: float, conf_type: str) -> Array:
        """A row a curve: the estimate, and the lower and upper limit."""
        raise NotImplementedError

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        raise NotImplementedError

    def restricted_mean_table(self, tau: float, z: float) -> dict[str, Array]:
        mean, se = self.restricted_means(tau)
        return {"estimate": mean, "se": se, "lower": mean - z * se, "upper": mean + z * se}

    def given(self, time: float) -> CurveSet:
        raise NotImplementedError

    def last_times(self) -> Array:
        """The end of follow-up for each curve."""
        raise NotImplementedError

    def first(self, n_curves: int) -> CurveSet:
        raise NotImplementedError

    def hazard_table(self, times: Array, bandwidth: float | None = None) -> Array:
        steps = self.all_times()
        with np.errstate(invalid="ignore"):
            jumps = np.diff(self.cumhaz_table(steps), prepend=0)
        return smoothed_hazard(
            steps, jumps, max(self.first_time(), self.landmark), self.last_times(), times, bandwidth
        )

    def times_to_draw(self, in_log_time: bool) -> list[Array]:
        raise NotImplementedError

    def totals(self) -> pd.DataFrame:
        return pd.DataFrame()

    def __saved__(self) -> dict[str, object]:
        kept = {field.name: getattr(self, field.name) for field in fields(cast("Any", self))}
        return kept | {"counts": self.risk_counts()}

    def count_columns(self, curves: Array, times: Array, own: bool) -> dict[str, Array]:
        return {}

    def risk_counts(self) -> RiskCounts | None:
        if callable(self.counts):
            self.counts = self.counts()
        return self.counts

    def __len__(self) -> int:
        return len(self.labels)

    def check_table(self, n_cells: int) -> None:
        check_size(
            "table_cells",
            n_cells,
            f"Cells in a table of {count(len(self), 'curve')}",
            "Pass fewer `times`, or fewer rows of new data.",
        )

    def pairs(self, times: Array) -> tuple[Array, Array]:
        self.check_table(7 * len(self) * len(times))  # a long frame has seven columns
        return np.repeat(np.arange(len(self)), len(times)), np.tile(times, len(self))

    def cumhaz_table(self, times: Array) -> Array:
        """A row a curve, a column a time."""
        self.check_table(len(self) * len(times))
        out = np.empty((len(self), len(times)))
        step = max(500_000 // max(len(times), 1), 1)
        for first in range(0, len(self), step):
            curves = np.arange(first, min(first + step, len(self)))
            out[first : first + step] = self.evaluate(curves[:, None], times[None, :], False)[0]
        return out

    def bands(self, curves: Array, times: Array, alpha: float, conf_type: str) -> dict[str, Array]:
        z, conf_type = critical_value(alpha), choice("conf_type", conf_type, CONF_TYPES)
        cumhaz, se = np.empty((2, len(times)))
        for first in range(0, len(times), 250_000):
            part = slice(first, first + 250_000)
            cumhaz[part], se[part] = self.evaluate(curves[part], times[part], True)
        se[np.isinf(cumhaz)] = np.nan
        survival = np.exp(-cumhaz)
        return {
            "survival": survival,
            "se": np.where(np.isinf(se), np.nan, se) * survival,
            "lower": confidence_limit(cumhaz, se, z, conf_type),
            "upper": confidence_limit(cumhaz, se, -z, conf_type),
            "cumhaz": cumhaz,
        }


def round_times(first: float, last: Array) -> Array:
    """About five, within the follow-up."""
    end = float(np.nanmax(last))
    rough = (end - first) / 6 or 1.0
    steps = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
    step = steps[steps >= rough][0]
    return np.asarray(step * np.arange(first // step + 1, end // step + 1))
