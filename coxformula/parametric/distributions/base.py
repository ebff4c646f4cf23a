"""What a distribution of time supplies.

Its arguments are the linear predictor ``eta`` and its *ancillary* parameters, such as a scale or a
shape, of which each stratum has its own. They are ``Jet`` values, so a distribution writes only its
hazard and cumulative hazard, and their exact derivatives follow.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from coxformula.common.messages import format_values
from coxformula.common.types import Array, Times
from coxformula.design.frame import ModelFrame
from coxformula.frames.times import as_times
from coxformula.inference.parameters import IntervalScale, Parameter
from coxformula.numerics.jet import Jet
from coxformula.postestimation.ratios import RatioKind
from coxformula.rowwise.tails import Tail

Arguments = tuple[Any, ...]  # the values of a distribution's options; numbers, text or tuples


class NaturalParameter(NamedTuple):
    """A parameter as textbooks write it, such as a rate, with the scale of its interval."""

    name: str
    value: Jet
    interval_scale: IntervalScale


class StartingSummary(NamedTuple):
    """Rough features of the data, for starting values.

    Attributes
    ----------
    log_rate : float
        The logarithm of the constant hazard that fits best, given the offsets.
    location, scale : float
        The mean and about the spread of the log times, less the offsets. For a distribution on the
        whole line, those of the times themselves.
    early, late : float
        A low and a high event time.
    """

    log_rate: float
    location: float
    scale: float
    early: float
    late: float


class Distribution:
    """A distribution of time, given the linear predictor.

    A subclass declares the attributes that apply, and writes ``log_hazard``, ``cumhaz``,
    ``natural_params`` and ``tail``. The defaults suit a proportional-hazards model.

    Attributes
    ----------
    title : str
    short_title : str
        For a column of ``summary_col``. By default the title.
    ancillary : tuple of Parameter
        Its parameters beside eta, in the order in which its methods take them.
    options : tuple of str
        The keywords of ``from_formula`` that it takes; see ``arguments_from``.
    ratio : RatioKind or None
        What the exponential of a coefficient is.
    special_cases : tuple of str
        The names of the distributions within it, against which a likelihood-ratio test holds.
    start_from : tuple of Distribution
        Simpler ones that are fitted first. The best gives the starting values.
    in_log_time : bool
        Whether it is a function of log time, so that it cannot fit an event at time 0.
    origin : float
        Where time begins: 0, or minus infinity.
    breakpoints : sequence of float
        The times at which the hazard jumps.
    has_collinear_basis : bool
        Whether the ancillary parameters multiply columns that are nearly collinear by design.
    """

    title: str
    ancillary: tuple[Parameter, ...] = ()
    options: ClassVar[tuple[str, ...]] = ()
    ratio: RatioKind | None = RatioKind.HAZARD
    special_cases: tuple[str, ...] = ()
    start_from: tuple[Distribution, ...] = ()
    in_log_time = False
    origin = 0.0
    breakpoints: Sequence[float] = ()
    has_collinear_basis = False

    @property
    def short_title(self) -> str:
        return self.title

    @property
    def is_signed(self) -> bool:
        """Whether its times can be negative."""
        return self.origin < 0

    # The distribution itself

    def log_hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        raise NotImplementedError

    def cumhaz(self, time: Array, eta: Jet, *ancillary: Jet) -> Jet:
        raise NotImplementedError

    def cumhaz_between(self, start: Array | None, stop: Array, eta: Jet, *ancillary: Jet) -> Jet:
        """The hazard, integrated from ``start`` to ``stop``; from the origin, if that is None."""
        # At the origin the cumulative hazard is 0, though its formula may have log(0).
        until_stop = self.cumhaz(stop, eta, *ancillary)
        if not np.all(stop > self.origin):
            until_stop = until_stop.zero_unless(stop > self.origin)
        if start is None:
            return until_stop
        until_start = self.cumhaz(start, eta, *ancillary).zero_unless(start > self.origin)
        return until_stop - until_start

    def natural_params(self, eta: Jet, *ancillary: Jet) -> list[NaturalParameter]:
        """What ``distribution_params`` and the summary report."""
        raise NotImplementedError

    def tail(self, eta: Array, *ancillary: Array) -> Tail:
        """How the cumulative hazard grows in the end."""
        raise NotImplementedError

    def mean(self, eta: Array, *ancillary: Array) -> Array | None:
        """The mean time, where it has a closed form. Otherwise it is integrated."""
        return None

    def time_at(self, cumhaz: Array, eta: Array, *ancillary: Array) -> Array:
        """The inverse of the cumulative hazard. It is called only where times can be negative."""
        raise NotImplementedError

    # Its options

    @classmethod
    def arguments_from(cls, frame: ModelFrame, options: dict[str, Any]) -> Arguments:
        """Check the options that the user gave, and turn them into the arguments of ``build``.

        What depends on the data, such as knots, is fixed here. The arguments are saved with a fit.
        By default they are the values of ``options`` in order, with None for one that is not given.
        """
        return tuple(options.get(name) for name in cls.options)

    @classmethod
    def build(cls, *arguments: Any) -> Distribution:
        """The distribution with these arguments. By default they go to the constructor."""
        return cls(*arguments)

    @classmethod
    def arguments_nest(cls, full: Arguments, restricted: Arguments) -> bool:
        """Whether the distribution with some arguments is a special case of that with others."""
        fixes_nothing = len(full) == 0  # such as a free scale, which contains any fixed one
        return fixes_nothing or full == restricted

    # The fit

    def starting_values(self, summary: StartingSummary) -> list[float]:
        """Starting values of eta and of the ancillary parameters, if there is no ``start_from``."""
        return [summary.log_rate] + [0.0] * len(self.ancillary)

    def starting_values_from(
        self,
        simpler: Distribution,
        simpler_ancillary: Array,
        summary: StartingSummary,
    ) -> Array:
        """Starting values from the fit of one of ``start_from``: (n_ancillary, n_strata)."""
        raise NotImplementedError

    def ancillary_step_scale(self, longest_time: float) -> list[float]:
        """About how far a unit of each ancillary parameter moves an outlying log hazard."""
        # A log scale or shape multiplies log times, of which an outlying one is about 5.
        return [longest_time if param.is_per_unit_time else 5.0 for param in self.ancillary]

    def in_unit(self, unit: float) -> Distribution:
        """The distribution of the times divided by ``unit``. Only breaks and knots have to move."""
        return self

    def change_of_eta(self, log_unit: float, *ancillary: Array) -> Array | float:
        """What eta gains when the times are multiplied by a unit."""
        return -log_unit

    def changes_for_delta_method(
        self, ancillary: Array, changes: Array, changes_in_eta: Array
    ) -> Array | None:
        """The refits' ancillary parameters, as changes for which the delta method is accurate.

        None stands for the plain changes. Small changes must stay as they are.

        Parameters
        ----------
        ancillary : ndarray, shape (n_ancillary, n_strata)
            The estimates.
        changes : ndarray, shape (n_replicates, n_ancillary, n_strata)
        changes_in_eta : ndarray, shape (n_replicates, n_strata)
        """
        return None

    # What it says of a fit. Here ``ancillary`` has the estimates, shape (n_ancillary, n_strata).

    def cautions(self, ancillary: Array) -> list[str]:
        """Messages that the fit warns of."""
        return []

    def notes_on_estimates(self, ancillary: Array, at_bound: list[str]) -> list[str]:
        """For the summary. ``at_bound`` names the ancillary parameters at their lower bound."""
        if not at_bound:
            return []
        return [
            f"At its lower bound: {format_values(at_bound)}. The other standard errors hold it "
            "fixed there."
        ]

    def notes_on_options(self) -> list[str]:
        """For the summary."""
        return []


def rising_times(times: Times, option: str) -> Array:
    """The value of an option such as ``breaks``, which must be positive and increasing."""
    values = as_times(times, option)
    if np.any(np.diff(values, prepend=0) <= 0):
        raise ValueError(
            f"{option} must be positive and increasing, without 0 or infinity; got "
            f"{format_values(values)}."
        )
    return values
