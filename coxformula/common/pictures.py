"""The data that a plot of curves draws. Nothing here needs matplotlib."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from coxformula.common.types import Array


@dataclass
class Trace:
    """One curve of a plot.

    Attributes
    ----------
    times, values : ndarray, shape (n_times,)
        The points of the curve. A value of NaN is not drawn.
    confidence_band : (ndarray, ndarray) or None
        The lower and upper ends of the pointwise confidence intervals, each of shape (n_times,).
    censor_marks : (ndarray, ndarray) or None
        The times of the censoring marks, and the curve's values at those times.
    """

    times: Array
    values: Array
    confidence_band: tuple[Array, Array] | None
    censor_marks: tuple[Array, Array] | None = None


@dataclass
class Picture:
    """The curves of a plot, and what its axes show.

    Attributes
    ----------
    labels : Index
        The label of each curve, for the legend.
    traces : list of Trace
        One for each label. For state probabilities, all the states of one label, then of the next.
    ylabel : str
        The title of the vertical axis.
    ylim : (float, float or None) or None
        The bottom and the top of the vertical axis. None leaves the choice to matplotlib.
    is_smooth : bool
        Whether to join the points by lines, and not by steps.
    in_log_time : bool
        Whether the time axis is logarithmic.
    """

    labels: pd.Index
    traces: list[Trace]
    ylabel: str
    ylim: tuple[float, float | None] | None
    is_smooth: bool = False
    in_log_time: bool = False


@dataclass
class RiskTable:
    """The numbers at risk that are printed under a plot.

    Attributes
    ----------
    times : ndarray of shape (n_times,), or None
        The times at which to print them. None stands for the ticks of the time axis.
    numbers : callable
        Takes such times, and returns the numbers at risk, shape (n_rows, n_times).
    names : list of str, or None
        The names of the table's rows. None if there is a row for each curve.
    """

    times: Array | None
    numbers: Callable[[Array], Array]
    names: list[str] | None = None
