"""Smooth curves along paths of covariates that change over time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.base import Loadings
from coxformula.numerics.jet import Jet
from coxformula.numerics.segments import Segments
from coxformula.parametric.curves import SmoothCurves
from coxformula.storage import storable


@storable("covariate paths")
@dataclass(eq=False)
class Paths:
    """Start-stop rows, by subject and then by time."""

    subjects: Array
    start: Array
    stop: Array
    values: Array  # the law's variables: eta, then the shapes
    slopes: Array  # of those in the parameters: row x variable x parameter

    @cached_property
    def runs(self) -> Segments:
        return Segments.from_sorted(self.subjects, int(self.subjects.max()) + 1)

    def row_at(self, subjects: Array, times: Array) -> Array:
        """The row that holds at each time; the first before the path, and the last after it."""
        found = np.searchsorted(
            self.subjects + 1j * self.stop, subjects + 1j * np.nan_to_num(times)
        )
        return np.minimum(found, self.runs.bounds[subjects + 1] - 1)


@storable("smooth path curves")
@dataclass(eq=False, repr=False)
class PathCurves(SmoothCurves):
    """Here the variables of each curve are the model's parameters."""

    paths: Any = None

    def _within(self, rows: Array, times: Array) -> Array:
        """The hazard from each row's start to a time, and after it the gradient."""
        paths, start = self.paths, self.paths.start[rows]
        with np.errstate(all="ignore"):
            variables = Jet.variables(list(np.moveaxis(paths.values[rows], -1, 0)))
            jet = self.distribution.cumhaz_between(start, np.maximum(times, start), *variables)
        slopes = np.einsum("...v,...vp->...p", jet.gradient(len(variables)), paths.slopes[rows])
        return np.concatenate([jet.value[..., None], slopes], axis=-1)

    @cached_property
    def _before_row(self) -> Array:
        whole = self._within(np.arange(len(self.paths.stop)), self.paths.stop)
        return np.asarray(self.paths.runs.accumulate(whole) - whole)

    def _from_entry(self, curves: Array, times: Array) -> Array:
        rows = self.paths.row_at(curves, times)
        return np.asarray(self._before_row[rows] + self._within(rows, times))

    def _cumhaz(self, curves: Array, times: Array, differentiate: bool) -> Jet:
        total = self._from_entry(curves, np.maximum(times, self.survived))
        total -= self._from_entry(curves, np.asarray(self.survived))
        value, *slopes = np.moveaxis(total, -1, 0)
        return Jet(value, dict(enumerate(slopes)))

    def _hazard(self, curves: Array, times: Array) -> Array:
        rows = self.paths.row_at(curves, times)
        variables = Jet.variables(list(np.moveaxis(self.paths.values[rows], -1, 0)), False)
        with np.errstate(all="ignore"):
            hazard = np.exp(self.distribution.log_hazard(times, *variables).value)
        return self._on_path(curves, times, np.where(times < self.paths.start[rows], 0, hazard))

    def _in_params(self, curves: Array, slopes: Mapping[int, Array]) -> Array:
        return np.column_stack([slope.sum(axis=0) for slope in slopes.values()])

    def covariance(self, loadings: Loadings) -> Array:
        return np.asarray(loadings.params @ self.cov[0] @ loadings.params.T)

    def jointly(self, time: float, is_area: bool) -> tuple[Array, Array]:
        values, cov = super().jointly(time, is_area)
        return self._on_path(np.arange(len(self)), time, values), cov

    def _kinks(self, curves: Array) -> Array:
        runs = self.paths.runs
        steps = np.minimum(np.arange(runs.lengths[curves].max()), runs.lengths[curves, None] - 1)
        return np.asarray(self.paths.start[runs.bounds[curves, None] + steps])

    def last_times(self) -> Array:
        return np.asarray(self.paths.stop[self.paths.runs.bounds[1 : len(self) + 1] - 1])

    def _on_path(self, curves: Array, times: Array | float, values: Array) -> Array:
        """A path says nothing of later times."""
        return np.where(times <= self.last_times()[curves] * (1 + 1e-10), values, np.nan)

    def evaluate(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        cumhaz, se = super().evaluate(curves, times, with_se)
        return self._on_path(curves, times, cumhaz), self._on_path(curves, times, se)

    def time_at(self, curves: Array, cumhaz: Array) -> Array:
        times = super().time_at(curves, cumhaz)
        return self._on_path(curves, times, times)

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        mean, se = (
            self._on_path(np.arange(len(self)), tau, x) for x in super().restricted_means(tau)
        )
        return mean, se
