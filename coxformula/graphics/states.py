"""The probabilities of states: as lines, or stacked."""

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
from coxformula.graphics.axes import add_legend, chosen_labels, new_panels, plain, style_of
from coxformula.graphics.curves import draw_curves, draw_numbers_at_risk, label_axes

_DASHES = ["-", "--", ":", "-."]


def draw_states(
    picture: Picture,
    states: pd.Index,
    stacked: bool,
    ax: Axes | Sequence[Axes] | None,
    at_risk: RiskTable | None,
    labels: Labels | None,
    legend: bool,
    options: dict[str, Any],
) -> Axes | Array:
    """The traces are by curve, and then by state."""
    names, n_states = chosen_labels(labels, picture.labels.tolist()), len(states)
    n_panels = len(names) if stacked else 1
    height = 4.0 + (at_risk is not None) * 0.2 * (len(names) // n_panels + 1)
    if ax is None:
        ax = new_panels(1, n_panels, (6.0 if n_panels == 1 else 3.8 * n_panels, height)).tolist()
    axes = np.ravel(np.array(ax))
    if len(axes) != n_panels:
        raise ValueError(f"ax needs {n_panels} Axes; got {len(axes)}.")
    if stacked:
        for place, panel in enumerate(axes):
            own = replace(picture, traces=picture.traces[place * n_states : (place + 1) * n_states])
            _stack(panel, own, states, legend and place == 0, options)
            panel.set_title(names[place] if n_panels > 1 else "")
            if at_risk is not None:
                table = RiskTable(at_risk.times, lambda t, k=place: at_risk.numbers(t)[[k]])  # type: ignore[misc]
                draw_numbers_at_risk(panel, table, [""], ["black"])
        return axes[0] if n_panels == 1 else axes
    # A colour for each curve and a dash for each state; for one curve, a colour for each state.
    pairs = list(product(range(len(names)), range(n_states)))
    has_dashes = len(names) > 1 and not options.keys() & {"linestyle", "ls"}
    if not options.keys() & {"color", "c"}:
        options["color"] = [f"C{curve if len(names) > 1 else state}" for curve, state in pairs]
    if has_dashes:
        options["linestyle"] = [_DASHES[state % 4] for _, state in pairs]
    given = picture.labels.tolist() if labels is None else [n.replace(r"\$", "$") for n in names]
    keys = [f"{given[c]}: {states[s]}" if len(names) > 1 else str(states[s]) for c, s in pairs]
    draw_curves(replace(picture, labels=pd.Index(keys)), axes[0], None, keys, legend, options)
    if at_risk is not None:
        colors = [line.get_color() for line in axes[0].get_lines()[-len(pairs) :: n_states]]
        draw_numbers_at_risk(axes[0], at_risk, names, colors if len(names) > 1 else ["black"])
    return axes[0]


def _stack(
    ax: Axes, picture: Picture, states: pd.Index, legend: bool, options: dict[str, Any]
) -> None:
    bottom, layers = np.zeros(len(picture.traces[0].times)), []
    for place, (trace, state) in enumerate(zip(picture.traces, states)):
        style: dict[str, Any] = {"color": f"C{place}", "alpha": 0.75, "linewidth": 0} | style_of(
            options, place
        )
        top = bottom + trace.values
        layers.append(
            ax.fill_between(trace.times, bottom, top, step="post", label=plain(state), **style)
        )
        bottom = top
    label_axes(ax, picture)
    ax.set_xlim(right=picture.traces[0].times[-1])
    if legend:
        add_legend(ax, layers[::-1])
