"""What all plots share: figures, line styles, legends, tick labels and the escaping of text."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import cbook, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from coxformula.common.messages import format_values
from coxformula.common.tables import escape_latex
from coxformula.common.types import Array, Labels

# The style of a line that marks no effect, or perfect agreement.
REFERENCE_LINE: dict[str, Any] = {"color": "0.15", "linewidth": 0.9, "linestyle": "--"}

_LEGEND_WIDTH = 32  # characters, after which a label is wrapped


def new_panels(n_rows: int, n_columns: int, size: tuple[float, float]) -> Array:
    """The Axes of a new figure as a flat array, row by row. ``size`` is in inches."""
    from matplotlib import pyplot  # only here, so that a caller's own Figure needs no backend

    _, grid = pyplot.subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False)
    panels = grid.ravel()
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return panels


def new_axes(size: tuple[float, float] = (6.0, 4.0)) -> Axes:
    """The only Axes of a new figure. ``size`` is in inches."""
    return new_panels(1, 1, size)[0]


def as_panels(ax: Axes | Sequence[Axes]) -> Array:
    """A user's one or more Axes as a flat array."""
    return np.ravel(np.array(ax))


def check_panel_count(panels: Array, n_panels: int) -> None:
    if len(panels) != n_panels:
        raise ValueError(f"ax needs {n_panels} Axes; got {len(panels)}.")


def draw_band(ax: Axes, band: pd.DataFrame, **style: Any) -> Line2D:
    """Draw the column ``estimate`` against the index, and shade from ``lower`` to ``upper``."""
    style.setdefault("linewidth", 1.8)
    (line,) = ax.plot(band.index, band["estimate"], **style)
    ax.fill_between(
        band.index,
        band["lower"],
        band["upper"],
        color=line.get_color(),
        alpha=0.2,
        linewidth=0,
    )
    return line


def line_style(line_options: Mapping[str, Any], line_number: int) -> dict[str, Any]:
    """The user's options for one line, under matplotlib's full names (``lw`` is ``linewidth``).

    An option that is a list has a value for each line, and is recycled if it is too short.
    """
    style = {}
    for name, value in cbook.normalize_kwargs(dict(line_options), Line2D).items():
        if isinstance(value, list) and not _is_single_value(name, value):
            style[name] = value[line_number % len(value)]
        else:
            style[name] = value
    return style


def _is_single_value(name: str, value: list[Any]) -> bool:
    """Whether matplotlib reads this list as one value of the option, such as an RGB colour."""
    if name == "path_effects":
        return True
    takes_list_of_numbers = "color" in name or name in ("dashes", "markevery")
    return takes_list_of_numbers and all(isinstance(item, int | float) for item in value)


def escape_text(text: object) -> str:
    """A user's text, escaped so that matplotlib does not read it as mathematics or LaTeX."""
    if matplotlib.rcParams["text.usetex"]:
        return escape_latex(str(text))
    if matplotlib.rcParams["text.parse_math"]:
        return str(text).replace("$", r"\$")
    return str(text)


def interval_label(alpha: float) -> str:
    """The name of a confidence interval in a label, such as "95% CI"."""
    return f"{100 * (1 - alpha):g}% CI"


def add_legend(
    ax: Axes,
    handles: Sequence[Artist],
    title: object = None,
    beside: bool = False,
) -> None:
    """Draw a legend of what the Axes already held, followed by these artists.

    With ``beside`` it goes to the right of the Axes.
    """
    labelled_handles, _ = ax.get_legend_handles_labels()
    earlier_handles = [handle for handle in labelled_handles if handle not in handles]
    all_handles = [*earlier_handles, *handles]
    placement: dict[str, Any] = {}
    if beside:
        placement = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small"}

    # matplotlib would drop a label that begins with an underscore, so the texts are set afterwards.
    placeholders = ["-"] * len(all_handles)
    legend = ax.legend(
        all_handles,
        placeholders,
        title=escape_text(title) if title else None,
        frameon=False,
        **placement,
    )
    for text, handle in zip(legend.get_texts(), all_handles):
        text.set_text(textwrap.fill(str(handle.get_label()), _LEGEND_WIDTH, break_long_words=False))


def label_log_axis(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, more finely the less it spans."""
    low, high = sorted(axis.get_view_interval())
    ratio = high / low
    if ratio < 4:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    elif ratio < 1000:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1,)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def display_names(labels: Labels | None, defaults: Sequence[object]) -> list[str]:
    """The escaped text to show for each of ``defaults``.

    The user's ``labels`` replace them: a list all of them in order, and a mapping those that are
    its keys. A Series counts as a mapping unless it has the default index.
    """
    names: Labels
    if labels is None:
        names = defaults
    elif isinstance(labels, str):
        names = [labels]
    elif isinstance(labels, pd.Series) and isinstance(labels.index, pd.RangeIndex):
        names = list(labels)
    elif isinstance(labels, Mapping | pd.Series):
        names = _names_by_key(dict(labels), defaults)
    else:
        names = labels

    if len(names) != len(defaults):
        raise ValueError(f"labels needs {len(defaults)} names; got {len(names)}.")
    return [escape_text(name) for name in names]


def _names_by_key(replacements: dict[Any, object], defaults: Sequence[object]) -> list[object]:
    unknown_keys = [key for key in replacements if key not in list(defaults)]
    if unknown_keys:
        raise ValueError(
            f"labels has the key {format_values(unknown_keys)}; the keys are "
            f"{format_values(defaults)}."
        )
    return [replacements.get(default, default) for default in defaults]
