"""Areas under smooth survival curves, by composite Gauss-Legendre quadrature.

    restricted mean = integral of S(t) from 0 to tau
    mean            = integral of S(t) from 0 to infinity

The range is cut into *panels*, on each of which S is close to a polynomial. Panels narrow towards
time 0, where the hazard can be infinite, and end wherever the hazard jumps.

As in ``CurveSet``, an argument called ``curves`` holds positions of curves in the set.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from coxformula.common.types import Array

if TYPE_CHECKING:
    from coxformula.parametric.curves import SmoothCurves

MAX_LOG_TIME = 230.0  # times are taken to lie between 1e-100 and 1e100

# For the sizes of blocks of curves. Each breakpoint of the hazard adds a panel to these.
NODES_PER_RESTRICTED_MEAN = 780
MAX_NODES_PER_MEAN = 1500

_NODES_PER_PANEL = 10
_NODES_PER_SHARED_PANEL = 7


def _gauss_legendre(edges: Array, n_nodes: int) -> tuple[Array, Array]:
    """The nodes and the weights of the Gauss-Legendre rule on each of some panels.

    The sorted ``edges`` have the shape (..., n_panels + 1), and both results have the shape
    (..., n_panels, n_nodes).
    """
    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(n_nodes)  # on [-1, 1]
    half_widths = np.diff(edges)[..., None] / 2
    nodes = edges[..., :-1, None] + half_widths * (1 + unit_nodes)
    return nodes, half_widths * unit_weights


def shared_rule(tau: float, kinks: Array) -> tuple[Array, Array]:
    """One rule for the area from 0 to ``tau`` under many curves, whose ``kinks`` end panels.

    Returns the nodes and the weights, each of shape (n_nodes,).
    """
    fractions_of_tau = np.append(0.4 ** np.arange(22), np.linspace(0, 1, 13))
    edges = np.union1d(tau * fractions_of_tau, kinks.clip(0, tau))
    nodes, weights = _gauss_legendre(edges, _NODES_PER_SHARED_PANEL)
    return nodes.ravel(), weights.ravel()


def restricted_means(curve_set: SmoothCurves, curves: Array, tau: float) -> tuple[Array, Array]:
    """The area under each curve up to ``tau``, and its standard error; (n_curves,) each.

    Each curve has its own panels, over none of which the time or the cumulative hazard more than
    doubles. The area's derivative in a variable v is minus the integral of S dH/dv.
    """
    start = min(max(curve_set.survived_until, 0), tau)  # survival is 1 until then

    fractions = np.append(0, 2.0 ** np.arange(-40, 1))
    edges_by_time = np.tile(start + (tau - start) * fractions, (len(curves), 1))
    edges_by_cumhaz = curve_set.time_at(curves[:, None], 2.0 ** np.arange(-30, 7))
    inner_edges = np.hstack([edges_by_cumhaz, curve_set.breakpoints(curves)])
    # A level that is never reached has the time NaN, which fmin replaces by tau.
    inner_edges = np.fmin(np.maximum(inner_edges, start), tau)
    edges = np.sort(np.hstack([edges_by_time, inner_edges]), axis=1)

    times, weights = _gauss_legendre(edges, _NODES_PER_PANEL)
    cumhaz = curve_set.cumhaz_jet(curves[:, None, None], times, differentiate=True)
    del times  # as large as any array below
    node_areas = np.multiply(weights, np.exp(-cumhaz.value), out=weights)
    means = start + node_areas.sum(axis=(1, 2))

    # Where survival is 0, the gradient of H need not be finite.
    cumhaz_gradient = np.where(node_areas[..., None] > 0, cumhaz.gradient(curve_set.n_variables), 0)
    minus_gradient = np.einsum("cpn,cpni->ci", node_areas, cumhaz_gradient)
    return means, curve_set.standard_error(curves, minus_gradient)


def finite_means(curve_set: SmoothCurves, curves: Array) -> Array:
    """The means of curves whose means are known to be finite, shape (n_curves,).

    A mean is the sum of three parts. Until the first panel, survival is taken as 1. The panels
    give the integral of t S(t) over log t. After them comes the tail: where survival falls like
    t^-a, the area after a time T is

        T S(T) / (a - 1),        with a = T h(T).

    For a lighter tail that term is negligible.
    """
    # Panels end where the cumulative hazard has these values, from 2e-10 to 135. Another 60 even
    # edges cover any plateau between two of them.
    cumhaz_levels = np.concatenate([2.0 ** np.arange(-32, 0, 2), 1.25 ** np.arange(23)])
    edges_by_cumhaz = np.log(curve_set.time_at(curves[:, None], cumhaz_levels))
    edges_by_cumhaz = np.nan_to_num(edges_by_cumhaz, nan=MAX_LOG_TIME)
    first_edge = edges_by_cumhaz[:, :1]
    last_edge = edges_by_cumhaz[:, -1:]
    even_edges = first_edge + (last_edge - first_edge) * np.linspace(0, 1, 60)
    breakpoints = np.log(curve_set.breakpoints(curves)).clip(first_edge, last_edge)
    edges = np.sort(np.hstack([edges_by_cumhaz, even_edges, breakpoints]), axis=1)

    log_times, weights = _gauss_legendre(edges, _NODES_PER_PANEL)
    node_curves = curves[:, None, None]
    cumhaz = curve_set.cumhaz_jet(node_curves, np.exp(log_times), differentiate=False).value
    panel_area = np.sum(weights * np.exp(log_times - cumhaz), axis=(1, 2))

    last_time = np.exp(last_edge[:, 0])
    tail_index = last_time * curve_set.hazard_at(curves, last_time)
    last_cumhaz = curve_set.cumhaz_jet(curves, last_time, differentiate=False).value
    tail_area = last_time * np.exp(-last_cumhaz) / np.maximum(tail_index - 1, 1e-9)

    first_time = np.exp(first_edge[:, 0])
    return np.asarray(first_time + panel_area + tail_area)
