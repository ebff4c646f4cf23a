"""Plots that check a fit."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.lines import Line2D
from statsmodels.nonparametric.smoothers_lowess import lowess

from coxformula.common.messages import choice, critical_value
from coxformula.design.newdata import NewRows
from coxformula.formula.transforms import NaturalSpline
from coxformula.graphics.axes import add_legend, new_figure, plain
from coxformula.nonparametric.estimators import curves_of
from coxformula.numerics.arrays import Array, quadratic_forms
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample


def _scatter(ax: Any, x: Array, y: Array) -> None:
    opacity = float(np.clip(8 / np.sqrt(len(x)), 0.05, 0.6))
    ax.scatter(x, y, 9, color="0.35", alpha=opacity, linewidths=0, rasterized=len(x) > 5000)


def plot_schoenfeld(
    results: Any, coefficient: Any, ax: Any, transform: str, df: int, alpha: float, residuals: bool
) -> Any:
    z, time_values = critical_value(alpha), results._transformed_times(transform)
    chosen = np.arange(len(results.params))
    if coefficient is not None:
        chosen = np.abs(results._coefficients.constraints(coefficient)[0]).argmax(axis=1)
    if not isinstance(df, numbers.Integral) or df < 2:
        raise ValueError(f"df must be a whole number, 2 or more; got {df!r}.")
    x = time_values[results._schoenfeld[1]]
    if np.ptp(x) == 0:
        raise ValueError("All events are at one time, so no coefficient can be drawn against time.")
    scaled = np.asarray(results.resid_scaled_schoenfeld)
    sample = results.model._sample
    grid, smooth, leverage = _spline_smooth(x, scaled, sample.case_weights()[sample.event], df)
    axes = _panels(len(chosen)) if ax is None else np.ravel(ax)
    if len(axes) != len(chosen):
        raise ValueError(f"ax needs one Axes for each of the {len(chosen)} coefficients drawn.")
    for panel, place in zip(axes, chosen):
        if residuals:
            _scatter(panel, x, scaled[:, place])
        panel.axhline(results.params[place], color="0.15", linewidth=0.9, linestyle="--")
        (line,) = panel.plot(grid, smooth[:, place], linewidth=1.8)
        # A scaled residual has about the coefficient's variance times the number of events.
        half = z * np.sqrt(leverage * len(x) * results._estimate.naive_cov[place, place])
        limits = smooth[:, place] - half, smooth[:, place] + half
        panel.fill_between(grid, *limits, color=line.get_color(), alpha=0.2, linewidth=0)
        _label_with_times(
            panel, results._likelihood.events.grid.stratum_times, time_values, transform
        )
        panel.set_ylabel(f"Coefficient of {plain(results.model.exog_names[place])}")
    return axes[0] if len(axes) == 1 else axes


def _spline_smooth(x: Array, y: Array, weights: Array, df: int) -> tuple[Array, Array, Array]:
    """A grid, the least-squares natural spline on it, and its variance for unit errors."""
    distinct, spline = np.unique(x), NaturalSpline()
    state = spline.learn(distinct, df=min(df, len(distinct)), intercept=True)
    grid = np.linspace(distinct[0], distinct[-1], 100)
    basis, on_grid = spline.apply(state, x), spline.apply(state, grid)
    weighted = basis.T * (weights / weights.mean())
    inverse = np.linalg.pinv(weighted @ basis)
    return grid, on_grid @ inverse @ (weighted @ y), quadratic_forms(on_grid, inverse)


def _panels(count: int) -> Array:
    n_columns = min(math.ceil(math.sqrt(count)), 3)
    n_rows = math.ceil(count / n_columns)
    size = (6.0, 4.0) if count == 1 else (3.6 * n_columns, 2.9 * n_rows)
    axes = np.ravel(new_figure(n_rows, n_columns, size))
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _label_with_times(ax: Any, times: Array, values: Array, transform: str) -> None:
    ax.set_xlabel("Time" if transform == "identity" else f"Time (spaced by {transform})")
    if transform == "identity":
        return
    times, first = np.unique(times, return_index=True)
    evenly = np.interp(np.linspace(values.min(), values.max(), 7), values[first], times)
    rounded = np.unique([float(f"{time:.2g}") for time in evenly])
    rounded = rounded[(rounded >= times[0]) & (rounded <= times[-1])]
    ticks = rounded if len(rounded) > 2 else np.unique(evenly)
    ax.xaxis.set_major_locator(ticker.FixedLocator(np.interp(ticks, times, values[first])))
    ax.xaxis.set_major_formatter(ticker.FixedFormatter([f"{time:g}" for time in ticks]))


def plot_residuals(results: Any, covariate: Any, ax: Any, kind: str) -> Any:
    kind = choice("kind", kind, ("martingale", "deviance", "coxsnell"))
    if kind == "coxsnell":
        if covariate is not None:
            raise ValueError("The Cox-Snell check is of the whole fit, and takes no covariate.")
        return _plot_coxsnell(results, ax)
    y = np.asarray(getattr(results, f"resid_{kind}"))
    if covariate is None:
        name, x = "Linear predictor", np.asarray(results.predict())
    else:
        name, x = results.model._frame.covariate(covariate)
    known = ~np.isnan(x)
    x, y, weights = x[known], y[known], results.model._sample.case_weights()[known]
    ax = new_figure() if ax is None else ax
    _scatter(ax, x, y)
    ax.axhline(0, color="0.15", linewidth=0.9, linestyle="--")
    levels, codes = np.unique(x, return_inverse=True)
    if len(levels) <= 10:
        ax.plot(levels, np.bincount(codes, weights * y) / np.bincount(codes, weights), "o-")
    elif np.ptp(weights) > 0:  # lowess takes no weights
        ax.plot(*_spline_smooth(x, y, weights, 5)[:2], linewidth=1.8)
    else:  # without lowess's robust steps, which would follow the median of these skewed values
        ax.plot(*lowess(y, x, it=0, delta=0.01 * np.ptp(x)).T, linewidth=1.8)
    ax.set(xlabel=plain(name), ylabel=f"{kind.capitalize()} residual")
    return ax


def _plot_coxsnell(results: Any, ax: Any) -> Any:
    """With late entry, a row is at risk from its cumulative hazard at entry to that at exit."""
    sample, new = results.model._sample, results._new_rows(None, {})
    stop, start = results._expected, None
    if sample.start is not None:
        start = results._cumhaz_between(replace(new, stop=sample.start), None)
        stop = start + stop
    rows = Sample(stop, sample.event, sample.exog, start, weights=sample.weights)
    curve = curves_of(RiskCounts.of(rows, 0.0), pd.Index(["Nelson-Aalen"]), False, [])
    ax = curve.plot(ax, "cumhaz", censor_marks=False, legend=False)
    ax.axline((0, 0), slope=1, color="0.15", linewidth=0.9, linestyle="--")
    ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals")
    return ax


def plot_fit(results: Any, ax: Any, kind: str) -> Any:
    sample, design = results.model._sample, results.model._design
    offset = np.zeros(len(sample)) if sample.offset is None else sample.offset
    patterns = np.column_stack([sample.stratum_codes(), sample.exog, offset])
    _, first, groups = np.unique(patterns, axis=0, return_index=True, return_inverse=True)
    if len(first) > 8:
        raise ValueError(
            f"The covariates form {len(first):,} groups, too many for Kaplan-Meier curves. "
            "Use plot_residuals(kind='coxsnell') to check this fit."
        )
    names = pd.Index(results.model._frame.describe_rows(first))
    labels, order = names.sort_values(return_indexer=True)
    first, groups = first[order], np.argsort(order)[groups.ravel()]
    counts = RiskCounts.of(
        replace(sample, strata=groups, n_strata=len(first)), design.plan.time_tol
    )
    observed = curves_of(counts, labels, True, [])
    ax = observed.plot(ax, kind, ci=False, legend=False, linewidth=1.1)
    steps = list(ax.get_lines()[-len(first) :])
    new = NewRows(labels, None, sample.exog[first], offset[first], sample.stratum_codes()[first])
    colors = [line.get_color() for line in steps]
    results._curves(new).plot(ax, kind, ci=False, legend=False, color=colors, linestyle="--")
    for line in ax.get_lines()[-len(first) :]:
        line.set_label("_fitted")
    key = Line2D([], [], color="0.3", linestyle="--", label=f"{results.model._law.title} fit")
    if len(steps) == 1:
        steps[0].set_label("Kaplan-Meier")
    add_legend(ax, [*steps, key])
    return ax
