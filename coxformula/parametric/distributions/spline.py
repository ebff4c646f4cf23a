"""Royston and Parmar's (2002) flexible parametric model.

With z = log t, a link of the survival function is a natural cubic spline in z:

    link(S(t)) = eta + gamma1 z + gamma2 v1(z) + ...,

    v(z) = (z - knot)+^3 - w (z - first knot)+^3 - (1 - w) (z - last knot)+^3,

where w = (last knot - knot) / (last knot - first knot). The link is the log cumulative hazard, the
log odds of failure, or its probit. Call the right side s(z), and let W be the error distribution
that has this link. Then H(t) = H_W(s), and log h(t) = log h_W(s) + log s'(z) - log t.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coxformula.common.messages import check_choice, warn
from coxformula.common.types import Array, Times
from coxformula.design.frame import ModelFrame
from coxformula.exceptions import DataError, DataWarning
from coxformula.inference.parameters import IntervalScale, Parameter
from coxformula.numerics.jet import Jet
from coxformula.parametric.distributions.base import (
    Arguments,
    Distribution,
    NaturalParameter,
    StartingSummary,
    rising_times,
)
from coxformula.parametric.distributions.location_scale import ErrorDistribution
from coxformula.parametric.distributions.logistic import LogisticErrors
from coxformula.parametric.distributions.normal import NormalErrors
from coxformula.parametric.distributions.weibull import ExtremeValueErrors
from coxformula.postestimation.ratios import RatioKind
from coxformula.risksets.sample import Sample
from coxformula.rowwise.tails import SLOWER_THAN_LOG, Tail


class _Link(NamedTuple):
    errors: ErrorDistribution
    ratio: RatioKind | None
    special_cases: tuple[str, ...]


_LINKS = {  # by the option ``scale``
    "hazard": _Link(ExtremeValueErrors(), RatioKind.HAZARD, ("weibull", "exponential")),
    "odds": _Link(LogisticErrors(), RatioKind.ODDS, ("loglogistic",)),
    "normal": _Link(NormalErrors(), None, ("lognormal",)),
}


class _BasisFunction(NamedTuple):
    """One function of log time, and its derivative."""

    value: Array
    slope: Array | float


class Spline(Distribution):
    """``knots`` are in log time, and include the two at the ends. With only those, s is a line."""

    options = ("df", "knots", "scale")
    in_log_time = True
    has_collinear_basis = True

    def __init__(self, knots: Sequence[float], scale: str) -> None:
        self.knots = knots
        self.scale = scale
        self.errors, self.ratio, self.special_cases = _LINKS[scale]
        self.title = f"Royston-Parmar, {scale}"
        self.ancillary = tuple(Parameter(f"gamma{k}") for k in range(1, len(knots)))
        self.start_from = self._simpler_splines()

    @property
    def short_title(self) -> str:
        return "Royston-Parmar"

    def _simpler_splines(self) -> tuple[Spline, ...]:
        return (_Line((self.knots[0], self.knots[-1]), self.scale),)

    def basis(self, z: Array) -> list[_BasisFunction]:
        first, *inner_knots, last = self.knots
        functions = [_BasisFunction(z, 1.0)]
        # Beyond the last knot the cubes would cancel, so each function goes on along its tangent.
        inside = np.minimum(z, last)
        for knot in inner_knots:
            w = (last - knot) / (last - first)
            past_knot = np.maximum(inside - knot, 0)
            past_first = np.maximum(inside - first, 0)
            slope = 3 * (past_knot**2 - w * past_first**2)
            value = past_knot**3 - w * past_first**3 + slope * (z - inside)
            functions.append(_BasisFunction(value, slope))
        return functions

    def _link(self, basis: list[_BasisFunction], eta: Jet, gammas: Sequence[Jet]) -> Jet:
        """s(z)."""
        return sum((gamma * function.value for gamma, function in zip(gammas, basis)), eta)

    def _slope_at(self, z: Array, gammas: Sequence[Array]) -> Array:
        """s'(z), for plain values."""
        slope = sum(gamma * function.slope for gamma, function in zip(gammas, self.basis(z)))
        return np.asarray(slope)

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        basis = self.basis(np.log(time))
        link = self._link(basis, eta, ancillary)
        slope = sum((gamma * function.slope for gamma, function in zip(ancillary, basis)), Jet(0.0))
        return link.apply(self.errors.log_hazard) + slope.log() - np.log(time)

    def cumhaz(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        return self._link(self.basis(np.log(time)), eta, ancillary).apply(self.errors.cumhaz)

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        return [
            NaturalParameter(f"gamma{k}", gamma, IntervalScale.IDENTITY)
            for k, gamma in enumerate([eta, *ancillary])
        ]

    def tail(self, eta: Array, *ancillary: Array) -> Tail:
        """Beyond the last knot, s is a straight line."""
        slope = self._slope_at(np.array(self.knots[-1]), ancillary)
        return self.errors.tail(slope).where(slope > 0, SLOWER_THAN_LOG)

    # The fit

    def starting_values_from(
        self,
        simpler: Distribution,
        simpler_ancillary: Array,
        summary: StartingSummary,
    ) -> Array:
        """The line's slope, and no curvature."""
        return np.pad(simpler_ancillary, ((0, len(self.ancillary) - 1), (0, 0)))

    def ancillary_step_scale(self, longest_time: float) -> list[float]:
        _, *cubics = self.basis(np.array(self.knots[-1]))
        return [5.0, *(float(abs(function.value)) for function in cubics)]

    def in_unit(self, unit: float) -> Spline:
        return Spline([knot - np.log(unit) for knot in self.knots], self.scale)

    def change_of_eta(self, log_unit: float, *ancillary: Array) -> Array:
        return -ancillary[0] * log_unit

    def cautions(self, ancillary: Array) -> list[str]:
        """Nothing in the fit keeps s rising between the event times."""
        grid = np.linspace(self.knots[0], self.knots[-1], 1000)
        is_falling = np.zeros(len(grid), dtype=bool)
        for gammas in ancillary.T:  # of each stratum
            is_falling |= self._slope_at(grid, gammas) < 0
        if not is_falling.any():
            return []
        times = np.exp(grid[is_falling])
        return [
            f"The fitted hazard is negative between times {times.min():.4g} and "
            f"{times.max():.4g}. Lower df, or move the knots."
        ]

    def notes_on_options(self) -> list[str]:
        times = ", ".join(f"{time:.4g}" for time in np.exp(self.knots))
        return [f"The knots are at the times {times}."]

    # The options

    @classmethod
    def arguments_from(cls, frame: ModelFrame, options: dict[str, Any]) -> Arguments:
        scale = check_choice("scale", options.get("scale", "hazard"), _LINKS)
        log_times, weights = _log_event_times(frame.rows_in_memory())
        if "knots" in options:
            knots = _given_knots(options["knots"], options.get("df"), log_times)
        else:
            if frame.design.has_sampling_weights:  # they have no scale, and count as one row each
                weights = weights / weights.mean()
            knots = _knots_at_quantiles(options.get("df", 3), log_times, weights)
        return knots, scale

    @classmethod
    def arguments_nest(cls, full: Arguments, restricted: Arguments) -> bool:
        knots, scale = full
        fewer_knots, other_scale = restricted
        return bool(scale == other_scale and set(fewer_knots) <= set(knots))


class _Line(Spline):
    """The spline without inner knots, which is fitted first."""

    def _simpler_splines(self) -> tuple[Spline, ...]:
        return ()

    def starting_values(self, summary: StartingSummary) -> list[float]:
        return [summary.log_rate, 1.0]


def _log_event_times(sample: Sample) -> tuple[Array, Array]:
    """In rising order, with their weights. An event in an interval counts at its middle."""
    times = sample.stop
    if sample.lower is not None:
        times = (np.maximum(sample.lower, 0) + sample.stop) / 2
    rows = np.flatnonzero(sample.event & (times > 0))
    rows = rows[np.argsort(times[rows])]
    log_times = np.log(times[rows])
    if len(rows) == 0 or log_times[0] == log_times[-1]:
        raise DataError("A spline needs events at two or more positive times.")
    return log_times, sample.case_weights()[rows]


def _given_knots(times: Times, df: int | None, log_times: Array) -> tuple[float, ...]:
    first = float(log_times[0])
    last = float(log_times[-1])
    inner = np.log(rising_times(times, "knots"))
    are_inside = np.all((first < inner) & (inner < last))
    if not are_inside or df not in (None, len(inner) + 1):
        raise ValueError(
            "knots must lie between the first and last event time, and take the place of df."
        )
    return (first, *inner.tolist(), last)


def _knots_at_quantiles(df: int, log_times: Array, weights: Array) -> tuple[float, ...]:
    """Evenly spaced quantiles, of R's type 7. A frequency weight counts as repeated rows."""
    if not isinstance(df, numbers.Integral) or not 1 <= df <= 30:
        raise ValueError(f"df must be a whole number from 1 to 30; got {df!r}.")

    # The quantiles lie between two neighbours in the list of repeated rows.
    ends = np.cumsum(weights)
    position, fraction = np.divmod(np.linspace(0, ends[-1] - 1, df + 1), 1)
    below = log_times.take(ends.searchsorted(position, "right"), mode="clip")
    above = log_times.take(ends.searchsorted(position + 1, "right"), mode="clip")
    quantiles = below + fraction * (above - below)

    knots = np.unique([log_times[0], *quantiles[1:-1], log_times[-1]])
    if len(knots) <= df:
        warn(
            "Tied event times make some knots coincide. They are merged, which leaves "
            f"df={len(knots) - 1}.",
            DataWarning,
        )
    return tuple(knots.tolist())
