"""What all plots share."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import pandas as pd
from matplotlib import cbook, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from coxformula.common.messages import few
from coxformula.common.tables import latex_text
from coxformula.common.types import Array, Labels

GUIDE: dict[str, Any] = {"color": "0.15", "linewidth": 0.9, "linestyle": "--"}


def new_panels(n_rows: int, n_columns: int, size: tuple[float, float]) -> Array:
    from matplotlib import pyplot  # only here, so that a caller's own Figure needs no backend

    axes = pyplot.subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False)[1]
    for ax in axes.ravel():
        ax.spines[["top", "right"]].set_visible(False)
    return axes.ravel()


def new_figure(size: tuple[float, float] = (6.0, 4.0)) -> Axes:
    return new_panels(1, 1, size)[0]


def draw_band(ax: Axes, band: pd.DataFrame, **style: Any) -> Line2D:
    """The ``estimate`` against the index, between ``lower`` and ``upper``."""
    style.setdefault("linewidth", 1.8)
    (line,) = ax.plot(band.index, band["estimate"], **style)
    ax.fill_between(
        band.index, band["lower"], band["upper"], color=line.get_color(), alpha=0.2, linewidth=0
    )
    return line


def style_of(options: Mapping[str, Any], place: int) -> dict[str, Any]:
    """One line's options under their full names. A list has a value for each line, in a cycle."""
    named = cbook.normalize_kwargs(dict(options), Line2D)
    return {
        key: value[place % len(value)]
        if isinstance(value, list) and not _is_one_value(key, value)
        else value
        for key, value in named.items()
    }


def _is_one_value(key: str, value: list[Any]) -> bool:
    is_numbers = all(isinstance(part, int | float) for part in value)
    return key == "path_effects" or (
        is_numbers and ("color" in key or key in ("dashes", "markevery"))
    )


def plain(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    if matplotlib.rcParams["text.usetex"]:
        return latex_text(str(text))
    return str(text).replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else str(text)


def add_legend(
    ax: Axes, handles: Sequence[Artist], title: object = None, beside: bool = False
) -> None:
    """Add to the legend. matplotlib itself would drop a label that begins with an underscore."""
    earlier = [handle for handle in ax.get_legend_handles_labels()[0] if handle not in handles]
    handles = [*earlier, *handles]
    place: dict[str, Any] = (
        {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small"} if beside else {}
    )
    legend = ax.legend(
        handles, ["-"] * len(handles), title=title and plain(title), frameon=False, **place
    )
    for text, handle in zip(legend.get_texts(), handles):
        text.set_text(textwrap.fill(str(handle.get_label()), 32, break_long_words=False))


def label_log_axis(axis: Axis) -> None:
    """Plain numbers on a log axis: at 1, 2 and 5 over a few decades, and finer within one."""
    low, high = sorted(axis.get_view_interval())
    span = high / low
    if span < 4:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if span < 1000 else (1,)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def chosen_labels(labels: Labels | None, defaults: Sequence[object]) -> list[str]:
    if isinstance(labels, Mapping) or (
        isinstance(labels, pd.Series) and not isinstance(labels.index, pd.RangeIndex)
    ):
        names = dict(labels)
        if unknown := [key for key in names if key not in list(defaults)]:
            raise ValueError(f"labels has the key {few(unknown)}; the keys are {few(defaults)}.")
        labels = [names.get(default, default) for default in defaults]
    labels = defaults if labels is None else [labels] if isinstance(labels, str) else labels
    if len(labels) != len(defaults):
        raise ValueError(f"labels needs {len(defaults)} names; got {len(labels)}.")
    return [plain(label) for label in labels]
