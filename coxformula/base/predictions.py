"""Predictions, residuals and plots that Cox and parametric results share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from coxformula.base.results import RegressionResults
from coxformula.common.messages import choice
from coxformula.curves.base import SurvivalCurves, as_times
from coxformula.design.newdata import NewRows
from coxformula.frames.table import is_dask
from coxformula.inference.estimate import Estimate
from coxformula.numerics.arrays import Array, row_products
from coxformula.risksets.counts import RiskCounts


@dataclass
class _Predictor:
    """What a Dask worker needs of the results, without the fitted rows."""

    kind: Any
    build_model: Callable[[], Any]
    estimate: Estimate
    kept: dict[str, Any]
    options: dict[str, Any]

    def __call__(self, partition: Any) -> Any:
        results = self.kind._from_state(self.build_model(), self.estimate, self.kept)
        return results.predict(partition, **self.options)


class PredictingResults(RegressionResults):
    _predictions: tuple[str, ...]
    _for_curves: tuple[str, ...]  # the entries of ``_kept`` that curves need

    def _curves(self, new: NewRows) -> SurvivalCurves:
        raise NotImplementedError

    def _cumhaz_between(self, new: NewRows, start: Array | None) -> Array:
        raise NotImplementedError

    def _time_prediction(self, new: NewRows, which: str) -> Array:
        """A median or mean time, for all rows."""
        raise NotImplementedError

    def _risk_counts(self) -> Callable[[], RiskCounts] | None:
        """Left for later, because only plots need the counts."""
        sample = self.model._frame.sample
        if sample is None:
            return None
        return partial(RiskCounts.of, sample, self.model._design.plan.time_tol)

    def baseline_survival(self) -> SurvivalCurves:
        """The survival curve at covariates and offset zero.

        Returns
        -------
        SurvivalCurves
            One for each stratum.
        """
        return self._curves(self._baseline_rows())

    def predict(
        self,
        exog: Any = None,
        which: str = "linear",
        times: Any = None,
        *,
        endog: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
    ) -> Any:
        """Predict for new data, or for the fitted rows.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            A row with a missing value gets NaN. A Dask frame gives a lazy result.
        which : str, default "linear"
            "linear" is x'b plus the offset, not centred; "hazard_ratio" ("time_ratio" for an AFT
            model) is its exponential. "survival" and "cumhaz" are at ``times``. "expected" is the
            number of events expected between the row's own start and stop. Parametric models
            also give the "median" and the "mean".
        times : float or array_like, optional
            For "survival" and "cumhaz". By default each row's own stop time.
        endog, entry, strata, offset : array_like, optional
            The new rows' values, for a model that was given these as arrays.

        Returns
        -------
        Series or DataFrame
            A row for each row of the data; for a list of times, a column for each. An array, if
            the model and the new data are plain arrays.
        """
        which = choice("which", which, self._predictions)
        if times is not None and which not in ("survival", "cumhaz"):
            raise ValueError(f"times has no effect on which={which!r}; use 'survival' or 'cumhaz'.")
        side = {"endog": endog, "entry": entry, "strata": strata, "offset": offset}
        is_linear = which in ("linear", "hazard_ratio", "time_ratio")
        # For the fitted rows, "expected" follows the tie method, which new data cannot.
        if exog is None and which != "expected":
            exog = self.model._frame.lazy_rows()
        if is_dask(exog):
            predict = self._predictor(not is_linear, {"which": which, "times": times, **side})
            return exog.map_partitions(predict, meta=predict(exog._meta))
        own_times = which == "expected" or (which in ("survival", "cumhaz") and times is None)
        new = self._new_rows(exog, side, strata=not is_linear, times=own_times)
        columns = None
        if is_linear:
            values = new.spread(self._linear(new))
        elif which == "expected" and exog is None:
            values = self._expected.copy()
        elif own_times:
            values = new.spread(
                self._cumhaz_between(new, new.start if which == "expected" else None)
            )
        elif times is not None:
            columns = pd.Index(as_times(times), name="time")
            values = self._curves(new)._cumhaz_table(columns.to_numpy())
            values = values if np.ndim(times) else values[:, 0]
        else:
            values = self._time_prediction(new, which)
        if which.endswith("_ratio") or which == "survival":
            with np.errstate(over="ignore"):
                values = np.exp(-values if which == "survival" else values)
        return new.label(values, which, columns)

    def _predictor(self, with_curves: bool, options: dict[str, Any]) -> _Predictor:
        model = self.model
        kept = {name: getattr(self, self._kept[name]) for name in self._for_curves if with_curves}
        build_model = partial(type(model)._from_state, model._design, None, model._options())
        return _Predictor(type(self), build_model, self._estimate, kept, options)

    def _linear(self, new: NewRows) -> Array:
        linear = row_products(new.exog, self.params[: new.exog.shape[1]])
        return linear if new.offset is None else linear + new.offset

    @property
    def _expected(self) -> Array:
        """Each fitted row's cumulative hazard over its own time at risk."""
        raise NotImplementedError

    @cached_property
    def resid_martingale(self) -> Any:
        """Martingale residuals: the event, 0 or 1, minus the expected number. Unweighted."""
        return self._by_row(self.model._sample.event - self._expected, "martingale")

    @cached_property
    def resid_coxsnell(self) -> Any:
        """Cox-Snell residuals: each row's cumulative hazard over its time at risk."""
        return self._by_row(self._expected.copy(), "coxsnell")

    @cached_property
    def resid_deviance(self) -> Any:
        """Deviance residuals: the martingale residuals, made more symmetric."""
        event, expected = self.model._sample.event, self._expected
        martingale = event - expected
        with np.errstate(divide="ignore"):
            squares = -2 * (martingale + np.log(np.where(event, expected, 1.0)))
        return self._by_row(np.sign(martingale) * np.sqrt(np.maximum(squares, 0)), "deviance")

    def plot_residuals(
        self, covariate: Any = None, ax: Any = None, *, kind: str = "martingale"
    ) -> Any:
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
        from coxformula.graphics.diagnostics import plot_residuals

        return plot_residuals(self, covariate, ax, kind)


class ProportionalHazards(RegressionResults):
    _ratio_name = "hazard ratio"

    def hazard_ratios(self, alpha: float = 0.05) -> Any:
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
        return self._ratios(alpha)

    def plot_hazard_ratios(self, ax: Any = None, *, alpha: float = 0.05, labels: Any = None) -> Any:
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
        from coxformula.graphics.forest import plot_ratios

        return plot_ratios(self, ax, alpha, labels)
