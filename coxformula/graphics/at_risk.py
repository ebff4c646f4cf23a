"""The table of numbers at risk under a time axis."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator
from matplotlib.transforms import blended_transform_factory

from coxformula.common.pictures import RiskTable
from coxformula.graphics.axes import escape_text

ROW_INCHES = 0.2  # the height that a new figure gains for each row of the table

# Distances in units of the font size.
_HEADING_DEPTH = 4.6  # from the axis down to the heading
_ROW_SPACING = 1.45
_NAME_GAP = 2.2  # from the names to the left edge of the Axes
_HEADING_ROOM = 2.2  # what the heading needs beyond a figure's usual margin

_MAX_NAME_LENGTH = 24
_POINTS_PER_INCH = 72


def draw_numbers_at_risk(
    ax: Axes,
    risk_table: RiskTable,
    names: list[str],
    colors: list[Any],
) -> None:
    """Write the numbers at risk under the ticks of the axis, and again whenever its range changes.

    The rows take the curves' ``names`` and ``colors``, unless the table has names of its own.
    """
    if risk_table.times is not None:
        ax.set_xticks(risk_table.times)
    if risk_table.names is not None:
        names = [escape_text(name) for name in risk_table.names]
        colors = [rcParams["text.color"]] * len(names)

    font_size = 0.9 * rcParams["font.size"]
    tick_locator = ax.xaxis.get_major_locator()
    time_transform = blended_transform_factory(ax.transData, ax.transAxes)
    number_texts: list[Text] = []

    def write_name(text: str, row: int, **style: Any) -> None:
        ax.annotate(
            text,
            xy=(0, 0),
            xytext=(-_NAME_GAP * font_size, _row_offset(row, font_size)),
            xycoords=ax.transAxes,
            ha="right",
            **_cell_style(font_size),
            **style,
        )

    def write_number(n_risk: float, row: int, time: float) -> Text:
        return ax.annotate(
            _number_at_risk(n_risk),
            xy=(time, 0),
            xytext=(0, _row_offset(row, font_size)),
            xycoords=time_transform,
            ha="center",
            **_cell_style(font_size),
        )

    def rewrite_numbers(ax: Axes) -> None:
        while number_texts:
            number_texts.pop().remove()

        low, high = sorted(ax.get_xlim())
        ticks = tick_locator.tick_values(low, high)
        times = np.array([tick for tick in ticks if low <= tick <= high])
        # Fix the ticks, or resizing would move them away from the numbers.
        ax.xaxis.set_major_locator(FixedLocator(times.tolist()))
        for row, numbers in enumerate(risk_table.numbers(times), start=1):
            for time, n_risk in zip(times, numbers):
                number_texts.append(write_number(n_risk, row, time))

    write_name("At risk", row=0, fontweight="bold")
    for row, (name, color) in enumerate(zip(names, colors), start=1):
        write_name(_shortened(name), row, color=color)
    rewrite_numbers(ax)
    ax.callbacks.connect("xlim_changed", rewrite_numbers)
    _make_room_below(ax, points=font_size * (_HEADING_ROOM + _ROW_SPACING * len(names)))


def _row_offset(row: int, font_size: float) -> float:
    """The vertical offset of a row from the axis, in points. Row 0 is the heading."""
    return -font_size * (_HEADING_DEPTH + _ROW_SPACING * row)


def _cell_style(font_size: float) -> dict[str, Any]:
    return {
        "textcoords": "offset points",
        "va": "center",
        "fontsize": font_size,
        "annotation_clip": False,
    }


def _shortened(name: str) -> str:
    """A long name without its middle. One with escapes stays whole, since a cut could break one."""
    if len(name) <= _MAX_NAME_LENGTH or "\\" in name:
        return name
    return f"{name[:11]}...{name[-10:]}"


def _make_room_below(ax: Axes, points: float) -> None:
    """Raise the bottom of the Axes to keep the table on the figure, unless a layout engine will."""
    figure: Any = ax.figure  # it may be a subfigure, whose own ``figure`` is the whole
    if figure.figure.get_layout_engine() is not None:
        return

    box = ax.get_position()
    table_height = points / _POINTS_PER_INCH * figure.dpi / figure.bbox.height
    rise = min(table_height, 0.6 * box.height)
    ax.set_position((box.x0, box.y0 + rise, box.width, box.height - rise))
    ax.set_in_layout(True)  # set_position took it out of any later tight_layout()


def _number_at_risk(n_risk: float) -> str:
    """A weighted number has one decimal, unless it is so large that it needs the room."""
    return f"{n_risk:,.0f}" if n_risk % 1 == 0 or n_risk >= 1000 else f"{n_risk:,.1f}"
