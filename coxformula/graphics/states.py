"""State probabilities against time: as lines, or stacked.

The traces of a picture are in order of curve, and then of state.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from coxformula.common.pictures import Picture, RiskTable
from coxformula.common.types import Array, Labels
from coxformula.graphics.at_risk import ROW_INCHES, draw_numbers_at_risk
from coxformula.graphics.axes import (
    add_legend,
    as_panels,
    check_panel_count,
    display_names,
    escape_text,
    line_style,
    new_panels,
)
from coxformula.graphics.curves import draw_curves, label_axes

_STATE_LINESTYLES = ["-", "--", ":", "-."]


def draw_states(
    picture: Picture,
    *,
    states: pd.Index,
    stacked: bool,
    ax: Axes | Sequence[Axes] | None,
    risk_table: RiskTable | None,
    labels: Labels | None,
    legend: bool,
    line_options: dict[str, Any],
) -> Axes | Array:
    """Draw the probabilities of ``states``. The options are those of `StateCurves.plot`."""
    curve_names = display_names(labels, picture.labels.tolist())
    n_panels = len(curve_names) if stacked else 1
    if ax is None:
        width = 6.0 if n_panels == 1 else 3.8 * n_panels
        height = 4.0
        if risk_table is not None:
            curves_per_panel = len(curve_names) // n_panels
            height += ROW_INCHES * (curves_per_panel + 1)
        panels = new_panels(1, n_panels, size=(width, height))
    else:
        panels = as_panels(ax)
    check_panel_count(panels, n_panels)

    if stacked:
        for curve, panel in enumerate(panels):
            traces = picture.traces[curve * len(states) : (curve + 1) * len(states)]
            _draw_stack(
                panel,
                replace(picture, traces=traces),
                states=states,
                legend=legend and curve == 0,
                line_options=line_options,
            )
            panel.set_title(curve_names[curve] if n_panels > 1 else "")
            if risk_table is not None:
                curve_table = _single_row(risk_table, curve)
                draw_numbers_at_risk(panel, curve_table, names=[""], colors=["black"])
        return panels[0] if n_panels == 1 else panels

    if labels is None:
        unescaped_names = picture.labels.tolist()
    else:  # draw_curves escapes them again
        unescaped_names = [name.replace(r"\$", "$") for name in curve_names]
    line_names = _line_names(unescaped_names, states)
    draw_curves(
        replace(picture, labels=pd.Index(line_names)),
        ax=panels[0],
        risk_table=None,
        labels=line_names,
        legend=legend,
        line_options=_with_default_styles(line_options, len(curve_names), len(states)),
    )
    if risk_table is not None:
        first_state_lines = panels[0].get_lines()[-len(line_names) :: len(states)]
        colors = ["black"]
        if len(curve_names) > 1:
            colors = [line.get_color() for line in first_state_lines]
        draw_numbers_at_risk(panels[0], risk_table, curve_names, colors)
    return panels[0]


def _line_names(curve_names: Sequence[object], states: pd.Index) -> list[str]:
    """The legend's entry for each line: "curve: state", or for a single curve just the state."""
    codes = range(len(states))
    if len(curve_names) == 1:
        return [str(states[code]) for code in codes]
    return [f"{name}: {states[code]}" for name, code in product(curve_names, codes)]


def _with_default_styles(
    line_options: dict[str, Any],
    n_curves: int,
    n_states: int,
) -> dict[str, Any]:
    """The user's options, with colours and dashes for the lines where the user set none.

    Several curves get a colour for each curve and a dash for each state. A single curve gets a
    colour for each state.
    """
    options = dict(line_options)
    pairs = list(product(range(n_curves), range(n_states)))
    if "color" not in options and "c" not in options:
        options["color"] = [f"C{curve if n_curves > 1 else state}" for curve, state in pairs]
    if n_curves > 1 and "linestyle" not in options and "ls" not in options:
        n_styles = len(_STATE_LINESTYLES)
        options["linestyle"] = [_STATE_LINESTYLES[state % n_styles] for _, state in pairs]
    return options


def _single_row(risk_table: RiskTable, curve: int) -> RiskTable:
    """The table of the numbers at risk for one curve."""

    def numbers(times: Array) -> Array:
        return risk_table.numbers(times)[[curve]]

    return RiskTable(risk_table.times, numbers)


def _draw_stack(
    ax: Axes,
    picture: Picture,
    *,
    states: pd.Index,
    legend: bool,
    line_options: dict[str, Any],
) -> None:
    """Fill the probabilities of one curve's states, one above another."""
    times = picture.traces[0].times
    bottom = np.zeros(len(times))
    layers = []
    for number, (trace, state) in enumerate(zip(picture.traces, states)):
        style: dict[str, Any] = {"color": f"C{number}", "alpha": 0.75, "linewidth": 0}
        style |= line_style(line_options, number)
        top = bottom + trace.values
        layer = ax.fill_between(times, bottom, top, step="post", label=escape_text(state), **style)
        layers.append(layer)
        bottom = top

    label_axes(ax, picture)
    ax.set_xlim(right=times[-1])
    if legend:
        add_legend(ax, layers[::-1])  # from the top down, as they are stacked
