"""What all plots share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import pandas as pd
from matplotlib import ticker

from coxformula.common.messages import few
from coxformula.common.tables import latex_text


def new_figure(n_rows: int = 1, n_columns: int = 1, size: tuple[float, float] = (6.0, 4.0)) -> Any:
    from matplotlib import pyplot  # only here, so that a caller's own Figure needs no backend

    figure, axes = pyplot.subplots(n_rows, n_columns, figsize=size, layout="constrained")
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def plain(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    if matplotlib.rcParams["text.usetex"]:
        return latex_text(str(text))
    return str(text).replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else str(text)


def add_legend(ax: Any, handles: Sequence[Any], title: object = None) -> None:
    """Add to the legend. matplotlib itself would drop a label that begins with an underscore."""
    earlier = [handle for handle in ax.get_legend_handles_labels()[0] if handle not in handles]
    handles = [*earlier, *handles]
    legend = ax.legend(handles, ["-"] * len(handles), title=title and plain(title), frameon=False)
    for text, handle in zip(legend.get_texts(), handles):
        text.set_text(handle.get_label())


def label_log_axis(axis: Any) -> None:
    """Plain numbers on a log axis: at 1, 2 and 5 over a few decades, and finer within one."""
    low, high = sorted(axis.get_view_interval())
    span = high / low
    if span < 4:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if span < 1000 else (1,)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def chosen_labels(labels: Any, defaults: Sequence[Any]) -> list[str]:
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
