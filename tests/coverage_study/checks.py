"""The three kinds of check: an interval covers, a test rejects, or a fit succeeds.

A check computes its result from one run's analysis, and judges it. Over many runs, the
percentage of hits should lie in the range ``acceptable``.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

ALPHA = 0.05


class Outcome(NamedTuple):
    """Whether one run covered, rejected or succeeded; and its estimate minus the true value."""

    is_hit: bool
    deviation: float | None = None


@dataclass(frozen=True)
class Check:
    label: str
    compute: Callable  # from an analysis to the result
    _: KW_ONLY
    refused_under: tuple[str, ...] = ()  # the designs that the estimator declines, by name
    note: str = ""  # why the percentage need not be acceptable

    def true_value(self, population):
        return None

    def judge(self, result, true_value):
        """The Outcome of one run. A result that is NaN raises, and so counts as a failure."""
        raise NotImplementedError


@dataclass(frozen=True)
class Coverage(Check):
    """Does a 95% interval cover? The result has an ``estimate``, a ``lower`` and an ``upper``."""

    truth: float | Callable  # the true value, or a function from the Population to it

    acceptable = (92, 98)

    def true_value(self, population):
        return self.truth(population) if callable(self.truth) else self.truth

    def judge(self, result, true_value):
        if np.isnan([result.estimate, result.lower, result.upper]).any():
            raise ValueError("The estimate or its confidence interval is NaN.")
        covers = result.lower <= true_value <= result.upper
        return Outcome(bool(covers), result.estimate - true_value)


class Size(Check):
    """Does a 5% test reject a true hypothesis? The result is its p-value."""

    acceptable = (2, 8)

    def judge(self, result, true_value):
        if np.isnan(result):
            raise ValueError("The p-value is NaN.")
        return Outcome(bool(result <= ALPHA))


class Success(Check):
    """Does something hold that always should? The result is True or False."""

    acceptable = (100, 100)

    def judge(self, result, true_value):
        return Outcome(bool(result))


class Interval(NamedTuple):
    """An estimate with its confidence interval, where no row of a table gives them."""

    estimate: float
    lower: float
    upper: float
