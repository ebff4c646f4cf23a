"""What a plot of curves is given to draw. Nothing here needs matplotlib."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from coxformula.common.types import Array


@dataclass
class Trace:
    times: Array
    values: Array
    limits: tuple[Array, Array] | None
    marks: tuple[Array, Array] | None = None  # the times and heights of censorings


@dataclass
class Picture:
    labels: pd.Index
    traces: list[Trace]
    value_name: str
    value_range: tuple[float, float | None] | None
    is_smooth: bool = False
    in_log_time: bool = False


@dataclass
class RiskTable:
    times: Array | None  # by default the ticks of the axis
    numbers: Callable[[Array], Array]  # at given times: a row a curve
    names: list[str] | None = None  # of the rows, where they are not the curves
