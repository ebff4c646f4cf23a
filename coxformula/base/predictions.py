"""Predictions, residuals and plots that Cox and parametric results share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxformula.base.results import RegressionResults
from coxformula.base.smoothing import residual_trend
from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.common.messages import choice
from coxformula.common.types import Array, Data, Labels, Times, Values
from coxformula.curves.base import CurveSet, as_times
from coxformula.curves.counted import curves_of
from coxformula.curves.survival import SurvivalCurves
from coxformula.design.newdata import NewRows, read_paths
from coxformula.frames.table import has_rows, is_dask
from coxformula.inference.estimate import Estimate
from coxformula.numerics.arrays import row_products
from coxformula.risksets.counts import RiskCounts
from coxformula.risksets.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_AT_TIMES = ("survival", "cumhaz", "incidence")


@dataclass
class _Predictor:
    """What a Dask worker needs of the results, without the fitted rows."""

    kind: type[PredictingResults]
    model: SpecifiedModel
    estimate: Estimate
    kept: dict[str, object]
    options: dict[str, Any]

    def __call__(self, partition: pd.DataFrame) -> pd.Series | pd.DataFrame:
        results = self.kind.__restored__(self.model, self.estimate, self.kept)
        return results.predict(partition, **self.options)


class PredictingResults(RegressionResults):
    _predictions: tuple[str, ...]
    _for_curves: tuple[str, ...]  # the entries of ``_keeps`` that curves need
    _map_partitions: Callable[[_Predictor, Data], Data]

    def _curves(self, new: NewRows) -> CurveSet:
        raise NotImplementedError

    def _along_paths(self, new: NewRows, subjects: Array, labels: pd.Index) -> CurveSet:
        raise NotImplementedError

    def _cumhaz_between(self, new: NewRows, start: Array | None) -> Array:
        raise NotImplementedError

    def _cumhaz_table(self, new: NewRows, times: Array) -> Array:
        """For all rows, shape (n_rows, n_times)."""
        return self._curves(new).cumhaz_table(times)

    def _time_prediction(self, new: NewRows, which: str) -> Array:
        """A median or mean time, for all rows."""
        raise NotImplementedError

    def _risk_counts(self) -> Callable[[], RiskCounts] | None:
        """Left for later, because only plots need the counts."""
        sample = self._spec.frame.sample
        if sample is None:
            return None
        return partial(RiskCounts.of, sample, self._spec.design.plan.time_tol)

    def _survival_curves(self, curves: CurveSet) -> SurvivalCurves:
        return SurvivalCurves(curves)

    def baseline_survival(self) -> SurvivalCurves:
        """The survival curve at covariates, offset and log frailty zero.

        Mass points have no such typical frailty, so their curve is the marginal one.

        Returns
        -------
        SurvivalCurves
            One for each stratum.
        """
        rows = replace(self._baseline_rows(), frailty=self._baseline_frailty)
        return self._survival_curves(self._curves(rows))

    @property
    def _baseline_frailty(self) -> str:
        has_mass_points = any(term.law == "discrete" for term in self._spec.design.plan.groupings)
        return "marginal" if has_mass_points else "none"

    def conditional_survival(
        self,
        newdata: Data,
        id: Values = None,
        *,
        strata: Values = None,
        offset: Values = None,
        frailty: str | None = None,
    ) -> SurvivalCurves:
        """Survival curves for given covariates.

        Their errors include the uncertainty of the coefficients, by the fit's ``cov_type``.

        Parameters
        ----------
        newdata : DataFrame or dict
            The formula's covariates, strata and offsets; an array, if the model was given one.
            A row with a missing value gets a curve of NaN.
        id : str or array_like, optional
            Treat the start-stop rows of each subject as a path of covariates over time. The
            curve begins at the path's first start, and is NaN after its last stop.
        strata, offset : array_like, optional
            For a model that was given these as arrays.
        frailty : {"marginal", "own", "none"}, optional
            For a model with a frailty. "marginal", the default, averages over its law. "own" takes
            the estimate for the row's group, and zero, with a warning, for a new group. "none"
            takes zero.

        Returns
        -------
        SurvivalCurves
            One for each row, or for each subject in order of appearance.
        """
        side, frailty = {"strata": strata, "offset": offset}, self._frailty_choice(frailty)
        if id is None:
            return self._survival_curves(
                self._curves(self._new_rows(newdata, side, frailty=frailty))
            )
        return self._survival_curves(
            self._along_paths(*read_paths(self._spec.design, newdata, side, id, frailty))
        )

    def predict(
        self,
        exog: Data = None,
        which: str = "linear",
        times: Times | None = None,
        *,
        endog: Values = None,
        entry: Values = None,
        strata: Values = None,
        offset: Values = None,
        frailty: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict for new data, or for the fitted rows.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            A row with a missing value gets NaN. A Dask frame gives a lazy result.
        which : str, default "linear"
            "linear" is x'b plus the offset, not centred; "hazard_ratio" ("time_ratio" for an AFT
            model) is the ratio to covariates and offset zero in the same stratum, and so leaves
            out an intercept. "survival" and "cumhaz" are at ``times``. "expected" is the
            number of events expected between the row's own start and stop. Parametric models
            also give the "median" and the "mean".
        times : float or array_like, optional
            For "survival" and "cumhaz". By default each row's own stop time.
        endog, entry, strata, offset : array_like, optional
            The new rows' values, for a model that was given these as arrays.
        frailty : {"marginal", "own", "none"}, optional
            As in `conditional_survival`. The marginal linear predictor has no group effect.

        Returns
        -------
        Series or DataFrame
            A row for each row of the data; for a list of times, a column for each. An array, if
            the model and the new data are plain arrays.
        """
        which = choice("which", which, self._predictions)
        if times is not None and which not in _AT_TIMES:
            raise ValueError(f"times has no effect on which={which!r}; use 'survival' or 'cumhaz'.")
        side = {"endog": endog, "entry": entry, "strata": strata, "offset": offset}
        is_linear = which == "linear" or which.endswith("_ratio")
        # For the fitted rows, "expected" follows the tie method, which new data cannot.
        if exog is None and which != "expected":
            exog = self._spec.frame.lazy_rows()
        if is_dask(exog):
            parts = self._without_rows(() if is_linear else self._for_curves)
            options = {"which": which, "times": times, "frailty": frailty, **side}
            return self._map_partitions(_Predictor(type(self), *parts, options), exog)
        own_times = which == "expected" or (which in _AT_TIMES and times is None)
        new = self._new_rows(
            exog, side, strata=not is_linear, times=own_times, frailty=self._frailty_choice(frailty)
        )
        has_frailty = self._frailty_choice() != "none"
        columns = None
        if is_linear:
            new = new if which == "linear" else self._without_level(new)
            values = new.spread(self._linear(new))
        elif which == "expected" and exog is None and (new.frailty == "own" or not has_frailty):
            values = self._expected.copy()
        elif own_times:
            values = new.spread(
                self._cumhaz_between(new, new.start if which == "expected" else None)
            )
        elif times is not None:
            columns = pd.Index(as_times(times), name="time")
            values = self._cumhaz_table(new, columns.to_numpy())
            values = values if has_rows(times) else values[:, 0]
        else:
            values = self._time_prediction(new, which)
        if which.endswith("_ratio") or which == "survival":
            with np.errstate(over="ignore"):
                if which == "survival":
                    np.negative(values, out=values)  # in place, as the table can be large
                np.exp(values, out=values)
        if which == "incidence":
            values = -np.expm1(-values)
        return new.label(values, which, columns)

    def _linear(self, new: NewRows) -> Array:
        linear = row_products(new.exog, np.asarray(self.params)[: new.exog.shape[1]])
        return linear if new.offset is None else linear + new.offset

    def _without_level(self, new: NewRows) -> NewRows:
        """The rows without the intercept and the strata's levels, which belong to the baseline."""
        width = new.exog.shape[1]
        is_covariate, rules = self._estimate.is_slope[:width], self._estimate.null_constraints
        # The null model sets each covariate's coefficient to zero. Where columns add up to the
        # intercept, it has one rule fewer. The rank shows whether they are these or a cure's.
        has_fewer_rules = len(rules) < self._estimate.is_slope.sum()
        if has_fewer_rules and np.linalg.matrix_rank(rules[:, :width]) < is_covariate.sum():
            raise ValueError(
                "The columns of this model add up to its intercept, so no row has covariates "
                "of zero. Use contrast(newdata, reference), or fit with an intercept."
            )
        return new if is_covariate.all() else replace(new, exog=new.exog * is_covariate)

    @property
    def _frailty_of_residuals(self) -> str:
        """A group's own frailty, where the rows have groups."""
        frailties = self._spec.design.plan.frailties()
        return "own" if any(term.expression for term in frailties) else self._frailty_choice()

    @property
    def _expected(self) -> Array:
        """Each fitted row's cumulative hazard over its own time at risk."""
        raise NotImplementedError

    @cached_property
    def resid_martingale(self) -> pd.Series:
        """Martingale residuals: the event, 0 or 1, minus the expected number. Unweighted."""
        return self._by_row(self._spec.sample.event - self._expected, "martingale")

    @cached_property
    def resid_coxsnell(self) -> pd.Series:
        """Cox-Snell residuals: each row's cumulative hazard over its time at risk."""
        return self._by_row(self._expected.copy(), "coxsnell")

    @cached_property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals: the martingale residuals, made more symmetric."""
        event, expected = self._spec.sample.event, self._expected
        martingale = event - expected
        with np.errstate(divide="ignore"):
            squares = -2 * (martingale + np.log(np.where(event, expected, 1.0)))
        return self._by_row(np.sign(martingale) * np.sqrt(np.maximum(squares, 0)), "deviance")

    def plot_residuals(
        self, covariate: Values = None, ax: Axes | None = None, *, kind: str = "martingale"
    ) -> Axes:
        """Draw residuals against a covariate, or the Cox-Snell check of the whole fit.

        Parameters
        ----------
        covariate : str or array_like, optional
            A column of the design or of the data, or a value for each row. By default the
            linear predictor.
        ax : Axes, optional
        kind : {"martingale", "deviance", "coxsnell"}, default "martingale"
            The first two get a smooth curve, which is flat if the covariate has the right form.
            "coxsnell" draws the Nelson-Aalen hazard of those residuals, which follows the
            diagonal if the model fits.

        Returns
        -------
        Axes
        """
        from coxformula.graphics.diagnostics import draw_coxsnell, draw_residuals

        kind, sample = (
            choice("kind", kind, ("martingale", "deviance", "coxsnell")),
            self._spec.sample,
        )
        if kind == "coxsnell":
            if covariate is not None:
                raise ValueError("The Cox-Snell check is of the whole fit, and takes no covariate.")
            curve = self._hazard_of_residuals()
            return draw_coxsnell(curve.plot(ax, "cumhaz", censor_marks=False, legend=False))
        if covariate is None:
            name, x = "Linear predictor", np.asarray(self.predict())
        else:
            name, x = self._spec.frame.covariate(covariate)
        known = ~np.isnan(x)
        x, y = x[known], np.asarray(getattr(self, f"resid_{kind}"))[known]
        trend, is_by_level = residual_trend(x, y, sample.case_weights()[known])
        return draw_residuals(ax, (x, y), trend, is_by_level, name, f"{kind.capitalize()} residual")

    def _hazard_of_residuals(self) -> SurvivalCurves:
        """With late entry, a row is at risk from its cumulative hazard at entry to that at exit."""
        sample, stop, start = self._spec.sample, self._expected, None
        if sample.start is not None:
            fitted = self._new_rows(None, {}, frailty=self._frailty_of_residuals)
            start = self._cumhaz_between(replace(fitted, stop=sample.start), None)
            stop = start + stop
        counts = RiskCounts.of(
            Sample(stop, sample.event, sample.exog, start, weights=sample.weights), 0.0
        )
        return SurvivalCurves(curves_of(counts, pd.Index(["Nelson-Aalen"]), False, []))


class ProportionalHazards(RegressionResults):
    _ratio_name: str | None = "hazard ratio"

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentials of the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the limits.

        Returns
        -------
        DataFrame
            A row a covariate: ``estimate``, ``lower``, ``upper`` and ``pvalue``.
        """
        if self._ratio_name == "odds ratio":
            raise ValueError(
                "This model has odds ratios, and no hazard ratios. They are in its summary."
            )
        return self._ratios(alpha)

    def plot_hazard_ratios(
        self, ax: Axes | None = None, *, alpha: float = 0.05, labels: Labels | None = None
    ) -> Axes:
        """Draw the hazard ratios and their limits on a log axis.

        Parameters
        ----------
        ax : Axes, optional
        alpha : float, default 0.05
        labels : list or dict, optional
            Names for the covariates, in their order or by coefficient.

        Returns
        -------
        Axes
        """
        return self._plot_ratios(ax, alpha, labels)
