"""Parametric survival curves along paths of time-dependent covariates.

A subject's path is a run of start-stop rows, in each of which the covariates are constant. With
H(t; v) the distribution's cumulative hazard at the variables v, the path has

    H(t) = sum over rows with start < t of H(min(t, stop); v) - H(start; v),

for each row's own v. A curve is NaN after the end of its path.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coxformula.common.types import Array
from coxformula.curves.gradient import Gradient
from coxformula.numerics.jet import Jet
from coxformula.numerics.segments import Segments
from coxformula.parametric.curves import SmoothCurves
from coxformula.storage import storable

_END_TOLERANCE = 1e-10  # relative; a time this close after a path's end counts as on the path


@storable("covariate paths")
@dataclass(eq=False)
class Paths:
    """The start-stop rows of some subjects, sorted by subject and then by time.

    Attributes
    ----------
    subjects : ndarray of int, shape (n_rows,)
        The code of each row's subject, which is also the position of its curve.
    start, stop : ndarray, shape (n_rows,)
    values : ndarray, shape (n_rows, n_variables)
        The distribution's variables: eta, and then the ancillary parameters.
    variable_gradients : ndarray, shape (n_rows, n_variables, n_params)
        The gradient of each variable in the model's parameters.
    """

    subjects: Array
    start: Array
    stop: Array
    values: Array
    variable_gradients: Array

    @cached_property
    def segments(self) -> Segments:
        """The division of the rows into subjects."""
        return Segments.from_sorted(self.subjects, int(self.subjects.max()) + 1)

    def last_rows(self, subjects: Array) -> Array:
        """The index of each subject's last row."""
        return self.segments.bounds[subjects + 1] - 1

    def row_at(self, subjects: Array, times: Array) -> Array:
        """The row that holds at each time: the first before the path, and the last after it.

        ``subjects`` and ``times`` are broadcast together.
        """
        # NumPy orders complex numbers by the real part and then by the imaginary part, so one
        # search finds the subject, and within it the time.
        row_keys = self.subjects + 1j * self.stop
        rows = np.searchsorted(row_keys, subjects + 1j * np.nan_to_num(times))
        return np.minimum(rows, self.last_rows(subjects))

    def variables(self, rows: Array, differentiate: bool) -> list[Jet]:
        """The variables of some rows, each a jet with the shape of ``rows``."""
        by_variable = np.moveaxis(self.values[rows], -1, 0)
        return Jet.variables(list(by_variable), differentiate)


@storable("smooth path curves")
@dataclass(eq=False, repr=False, kw_only=True)
class PathCurves(SmoothCurves):
    """A smooth survival curve for each subject's path of covariates.

    The distribution's variables change along a path, so the variables of a *curve* are the model's
    parameters themselves: every curve has those as its ``values``, and their covariance as ``cov``.

    Attributes
    ----------
    paths : Paths
    """

    paths: Paths

    def last_times(self) -> Array:
        return self.paths.stop[self.paths.last_rows(np.arange(len(self)))]

    def breakpoints(self, curves: Array) -> Array:
        """The starts of each curve's rows, and then the distribution's own breakpoints.

        A path with fewer rows than the others repeats its last start.
        """
        segments = self.paths.segments
        n_rows = segments.lengths[curves]
        row_numbers = np.minimum(np.arange(n_rows.max()), n_rows[:, None] - 1)
        starts = self.paths.start[segments.bounds[curves, None] + row_numbers]
        return np.hstack([starts, super().breakpoints(curves)])

    def _nan_after_path(self, curves: Array, times: Array | float, values: Array) -> Array:
        """The values, but NaN where the time is after the end of the curve's path."""
        is_on_path = times <= self.last_times()[curves] * (1 + _END_TOLERANCE)
        return np.where(is_on_path, values, np.nan)

    # The next three give a cumulative hazard followed by its gradient in the parameters, along a
    # last axis of length 1 + n_params, so that one sum over rows serves both.

    def _cumhaz_within_row(self, rows: Array, times: Array) -> Array:
        """The hazard accumulated from each row's start to a time."""
        start = self.paths.start[rows]
        with np.errstate(all="ignore"):
            variables = self.paths.variables(rows, differentiate=True)
            cumhaz = self.distribution.cumhaz_between(start, np.maximum(times, start), *variables)
        gradient = np.einsum(
            "...v,...vp->...p",
            cumhaz.gradient(len(variables)),
            self.paths.variable_gradients[rows],
        )
        return np.concatenate([cumhaz.value[..., None], gradient], axis=-1)

    @cached_property
    def _cumhaz_before_row(self) -> Array:
        """For every row, the hazard accumulated over its subject's earlier rows."""
        every_row = np.arange(len(self.paths.stop))
        row_totals = self._cumhaz_within_row(every_row, self.paths.stop)
        return np.asarray(self.paths.segments.accumulate(row_totals) - row_totals)

    def _cumhaz_from_entry(self, curves: Array, times: Array) -> Array:
        """The hazard accumulated from the start of each curve's path to a time."""
        rows = self.paths.row_at(curves, times)
        return np.asarray(self._cumhaz_before_row[rows] + self._cumhaz_within_row(rows, times))

    def cumhaz_jet(self, curves: Array, times: Array, differentiate: bool) -> Jet:
        """The cumulative hazard since ``survived_until``, always with its gradient.

        After the end of a path it goes on with the covariates of the last row.
        """
        total = self._cumhaz_from_entry(curves, np.maximum(times, self.survived_until))
        total -= self._cumhaz_from_entry(curves, np.asarray(self.survived_until))
        cumhaz, *derivatives = np.moveaxis(total, -1, 0)
        return Jet(cumhaz, dict(enumerate(derivatives)))

    def hazard_at(self, curves: Array, times: Array) -> Array:
        """The hazard rate, which is 0 before a path starts and NaN after it ends."""
        rows = self.paths.row_at(curves, times)
        variables = self.paths.variables(rows, differentiate=False)
        with np.errstate(all="ignore"):
            hazard = np.exp(self.distribution.log_hazard(times, *variables).value)
        hazard = np.where(times < self.paths.start[rows], 0, hazard)
        return self._nan_after_path(curves, times, hazard)

    # The delta method. The variables are the parameters, so it needs no ``VariableGradients``.

    def _gradient_of_sum(self, curves: Array, derivatives: Mapping[int, Array]) -> Array:
        return np.column_stack([derivative.sum(axis=0) for derivative in derivatives.values()])

    def covariance(self, gradient: Gradient) -> Array:
        return np.asarray(gradient.params @ self.cov[0] @ gradient.params.T)

    # The estimates of ``SmoothCurves``, but NaN after the end of each path.

    def cumhaz_at(self, curves: Array, times: Array, with_se: bool) -> tuple[Array, Array]:
        cumhaz, se = super().cumhaz_at(curves, times, with_se)
        return self._nan_after_path(curves, times, cumhaz), self._nan_after_path(curves, times, se)

    def time_at(self, curves: Array, cumhaz: Array) -> Array:
        times = super().time_at(curves, cumhaz)
        return self._nan_after_path(curves, times, values=times)

    def restricted_means(self, tau: float) -> tuple[Array, Array]:
        means, se = super().restricted_means(tau)
        curves = np.arange(len(self))
        return self._nan_after_path(curves, tau, means), self._nan_after_path(curves, tau, se)

    def joint_estimates(self, time: float, is_area: bool) -> tuple[Array, Array]:
        estimates, cov = super().joint_estimates(time, is_area)
        return self._nan_after_path(np.arange(len(self)), time, estimates), cov
