"""What each parameter of a model is: its name, term, role, bound and the scale of its interval.

Every decision about a parameter is taken from this table, and never from the text of its name.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy.special import expit, logit

from coxformula.common.types import Array


class Role(Enum):
    """The part of the model to which a parameter belongs."""

    COEFFICIENT = auto()  # of a column of the design, which may be the intercept
    ANCILLARY = auto()  # shapes the baseline hazard: a scale, a shape, or a term in time
    BASELINE_LEVEL = auto()  # the discrete-time baseline in one period, or in one piece
    FRAILTY_VARIANCE = auto()
    MASS_POINT = auto()  # the log frailty, or the log odds, of one type
    CURE = auto()  # a coefficient in the log odds of never failing


class IntervalScale(Enum):
    """The scale on which a Wald confidence interval is symmetric."""

    IDENTITY = auto()
    LOG = auto()  # for a positive quantity
    LOGIT = auto()  # for a probability

    def interval(self, estimate: Array | float, half_width: Array | float) -> tuple[Array, Array]:
        """The lower and upper ends, by the delta method.

        ``half_width`` is the critical value times the standard error of the estimate itself.
        """
        estimate = np.asarray(estimate)
        with np.errstate(all="ignore"):
            if self is IntervalScale.LOG:
                step = half_width / estimate
                return estimate * np.exp(-step), estimate * np.exp(step)
            if self is IntervalScale.LOGIT:
                step = half_width / (estimate * (1 - estimate))
                return expit(logit(estimate) - step), expit(logit(estimate) + step)
            return estimate - half_width, estimate + half_width


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model.

    Attributes
    ----------
    name : str
    role : Role
    term : str, optional
        The name under which several parameters are tested together. By default its own.
    lower : float
        Its lower bound.
    interval_scale : IntervalScale
        The scale of its Wald interval.
    is_per_unit_time : bool
        Whether it multiplies time, so that its value depends on the unit of time.
    """

    name: str
    role: Role = Role.ANCILLARY
    term: str | None = None
    lower: float = -np.inf
    interval_scale: IntervalScale = IntervalScale.IDENTITY
    is_per_unit_time: bool = False


class ParameterTable:
    """The parameters of a model, in the order of ``params``. The coefficients come first."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        self._parameters = list(parameters)
        self.names = [parameter.name for parameter in self]
        self.terms = [
            parameter.name if parameter.term is None else parameter.term for parameter in self
        ]
        self.n_coefficients = len(self.indices(Role.COEFFICIENT))

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._parameters)

    def __len__(self) -> int:
        return len(self._parameters)

    def has_role(self, *roles: Role) -> Array:
        """Whether each parameter has one of the roles, shape (n_params,)."""
        return np.array([parameter.role in roles for parameter in self], dtype=bool)

    def indices(self, *roles: Role) -> Array:
        """The positions of the parameters that have one of the roles."""
        return np.flatnonzero(self.has_role(*roles))

    def names_where(self, mask: Array) -> list[str]:
        """The names of the parameters at which a mask of shape (n_params,) is true."""
        return [name for name, is_picked in zip(self.names, mask) if is_picked]

    def wald_intervals(self, estimates: Array, half_widths: Array) -> Array:
        """Each parameter's confidence interval on its declared scale, shape (n_params, 2)."""
        intervals = np.empty((len(self), 2))
        for scale in IntervalScale:
            rows = np.array([parameter.interval_scale is scale for parameter in self], dtype=bool)
            intervals[rows] = np.column_stack(scale.interval(estimates[rows], half_widths[rows]))
        return intervals
