"""The piecewise exponential distribution: a constant hazard between the breaks."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress, pairwise
from typing import Any

import numpy as np

from coxformula.common.messages import format_values
from coxformula.common.types import Array
from coxformula.design.frame import ModelFrame
from coxformula.exceptions import DataError
from coxformula.inference.parameters import IntervalScale, Parameter
from coxformula.numerics.jet import Jet
from coxformula.parametric.distributions.base import (
    Arguments,
    Distribution,
    NaturalParameter,
    rising_times,
)
from coxformula.risksets.sample import Sample
from coxformula.rowwise.tails import Tail


class Piecewise(Distribution):
    """h(t) = exp(eta + r[k]) in piece k, where r is 0 in the first piece.

    The pieces are (0, first break], and so on to (last break, infinity).
    """

    title = "Piecewise exponential"
    options = ("breaks",)
    special_cases = ("exponential",)

    def __init__(self, breaks: Sequence[float]) -> None:
        self.breakpoints = breaks
        self.pieces = list(pairwise([0.0, *breaks, np.inf]))
        self.labels = [f"({low:g}, {high:g}]" for low, high in self.pieces]
        self.ancillary = tuple(Parameter(f"log_ratio{label}") for label in self.labels[1:])

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        piece = _piece_of(time, self.breakpoints)
        log_hazard = eta
        for k, log_ratio in enumerate(ancillary, start=1):
            log_hazard = log_hazard + log_ratio * (piece == k).astype(float)
        return log_hazard

    def cumhaz(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        baseline = Jet(0.0)
        for log_ratio, (low, high) in zip([Jet(0.0), *ancillary], self.pieces):
            exposure = np.clip(time, low, high) - low
            baseline = baseline + log_ratio.exp() * exposure
        return eta.exp() * baseline

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        return [
            NaturalParameter(f"rate{label}", (eta + log_ratio).exp(), IntervalScale.LOG)
            for label, log_ratio in zip(self.labels, [Jet(0.0), *ancillary])
        ]

    def tail(self, eta: Array, *ancillary: Array) -> Tail:
        return Tail(power=1.0)

    def in_unit(self, unit: float) -> Piecewise:
        return Piecewise([time / unit for time in self.breakpoints])

    @classmethod
    def arguments_from(cls, frame: ModelFrame, options: dict[str, Any]) -> Arguments:
        if "breaks" not in options:
            raise ValueError(
                "dist='piecewise' needs the times at which the hazard changes, as breaks=[30, 90]."
            )
        breaks = tuple(rising_times(options["breaks"], "breaks").tolist())
        has_no_event = frame.sum_over_partitions(_count_events_by_piece, breaks) == 0
        empty_pieces = list(compress(cls(breaks).labels, has_no_event))
        if empty_pieces:
            raise DataError(
                f"No event falls in the piece {format_values(empty_pieces)}, whose hazard would be "
                "zero. Drop one of its breaks."
            )
        return (breaks,)

    @classmethod
    def arguments_nest(cls, full: Arguments, restricted: Arguments) -> bool:
        (breaks,) = full
        (fewer_breaks,) = restricted
        return set(fewer_breaks) <= set(breaks)


def _piece_of(time: Array, breaks: Sequence[float]) -> Array:
    """A time at a break belongs to the piece that ends there, even after rounding."""
    return np.asarray(np.searchsorted(breaks, time * (1 - 1e-12)))


def _count_events_by_piece(sample: Sample, breaks: Sequence[float]) -> Array:
    if sample.lower is not None:  # an event in an interval may lie in any piece that it covers
        return np.ones(len(breaks) + 1, dtype=int)
    return np.bincount(_piece_of(sample.stop[sample.event], breaks), minlength=len(breaks) + 1)
