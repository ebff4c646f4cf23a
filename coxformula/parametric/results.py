"""The results of parametric duration models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy.special import expit

from coxformula.base.predictions import ProportionalHazards
from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.base.summary import CURE_NOTE, Description
from coxformula.common.messages import critical_value
from coxformula.common.types import Array, Data, Labels, Values
from coxformula.curves.base import CurveSet
from coxformula.curves.counted import curves_of
from coxformula.curves.survival import SurvivalCurves
from coxformula.curves.turnbull import turnbull_curves
from coxformula.design.newdata import NewRows, read_cure_rows
from coxformula.distributed.entry import map_partitions
from coxformula.frames.roles import check_not_negative
from coxformula.inference.estimate import Estimate
from coxformula.numerics.arrays import quadratic_forms
from coxformula.numerics.jet import Jet
from coxformula.parametric.curves import SmoothCurves
from coxformula.parametric.flexible import Spline
from coxformula.parametric.lawresults import LawResults
from coxformula.parametric.paths import PathCurves, Paths
from coxformula.parametric.specification import LawSpecification
from coxformula.risksets.counts import RiskCounts
from coxformula.rowwise.frailty import NO_MIXING
from coxformula.rowwise.frailty_fit import MixedResults
from coxformula.storage import storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_PREDICTIONS = ("survival", "cumhaz", "expected", "median", "mean")


class ParametricResults(LawResults, MixedResults):
    """What the results of `AFTModel` and `ParametricPHModel` share."""

    _map_partitions = staticmethod(map_partitions)
    _spec: LawSpecification
    _for_curves = ("follow-up", "posterior")

    def _describe(self, alpha: float) -> Description:
        about = super()._describe(alpha)
        if self.cov_type == "nonrobust" and not self._global_score <= 2 * self.llr + 5:
            about.notes.append(
                "The score test is erratic here: it rests on the null fit, which is far from the "
                "maximum. Quote the likelihood-ratio test."
            )
        if isinstance(law := self._spec.law, Spline):
            about.notes.append(
                f"The knots are at the times {', '.join(f'{k:.4g}' for k in np.exp(law.knots))}."
            )
        if self._spec.design.cure_coding is not None:
            about.notes.append(CURE_NOTE)
        if "lower" in self._spec.design.plan.roles:
            about.notes.append(
                "The events include those that are known only to lie in an interval."
            )
        return about

    @property
    def _frailty_is_offset(self) -> bool:
        return self._ratio_name == "hazard ratio"

    def _risk_counts(self) -> Callable[[], RiskCounts] | None:
        return None if "lower" in self._spec.design.plan.roles else super()._risk_counts()

    @property
    def _strata_are_proportional(self) -> bool:
        return not self._spec.law.shapes

    def cure_fraction(self, newdata: Data = None, alpha: float = 0.05) -> pd.DataFrame:
        """The share that never fails, in a model with ``cure=``.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The variables of the cure's formula. By default zero.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            A row for each row: ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        design, found, z = self._spec.design, self._estimate, critical_value(alpha)
        if design.cure_coding is None:
            raise ValueError("The model has no cured share. Build it with cure='~ 1'.")
        new = (
            self._baseline_rows().take(slice(1))
            if newdata is None
            else read_cure_rows(design, newdata)
        )
        exog = cast(Array, new.cure_exog)
        rows = np.pad(exog, ((0, 0), (len(found.params) - exog.shape[1], 0)))
        odds, se = (
            rows @ found.params,
            np.where(found.diverges(rows), np.nan, np.sqrt(quadratic_forms(rows, found.cov))),
        )
        table = [
            expit(odds),
            expit(odds) * expit(-odds) * se,
            expit(odds - z * se),
            expit(odds + z * se),
        ]
        return pd.DataFrame(
            new.spread(np.column_stack(table)), new.index, ["estimate", "se", "lower", "upper"]
        )

    def _curves(self, new: NewRows) -> SmoothCurves:
        return self._smooth_curves(new, self._risk_counts())

    def _along_paths(self, new: NewRows, subjects: Array, labels: pd.Index) -> PathCurves:
        assert new.start is not None and new.stop is not None
        found, design, width = self._estimate, self._spec.design, new.exog.shape[1]
        check_not_negative(new.start, design.plan.roles["start"].label, "a start", new.index)
        if self._smooth_curves(new).mixing_name != NO_MIXING or self._spec.law.is_signed:
            raise NotImplementedError(
                "Curves along covariate paths need a law of durations, no cure, and frailty='none'."
            )
        values, order = self._smooth_curves(new).values, np.lexsort((new.start, subjects))
        slopes = np.zeros((*values.shape, len(found.params)))
        slopes[:, 0, :width] = new.exog @ found.to_reported[:width, :width]
        for shape in range(1, values.shape[1]):
            places = width + design.n_strata * (shape - 1) + new.stratum_codes()
            slopes[np.arange(len(values)), shape, places] = 1
        return PathCurves(
            labels,
            self._spec.law_name,
            np.tile(found.params, (len(labels), 1)),
            np.broadcast_to(found.cov, (len(labels), *found.cov.shape)),
            np.zeros(len(labels), dtype=np.intp),
            (self._follow_up[0], float(new.stop.max())),
            None,
            design.time_notes(),
            paths=Paths(*(part[order] for part in (subjects, new.start, new.stop, values, slopes))),
        )

    def distribution_params(
        self, newdata: Data = None, *, strata: Values = None, offset: Values = None
    ) -> pd.DataFrame:
        """The law's textbook parameters, with standard errors by the delta method.

        Parameters
        ----------
        newdata, strata, offset : optional
            As in `conditional_survival`. By default covariates zero, in each stratum.

        Returns
        -------
        DataFrame
            A row for each row or stratum. Each parameter has a column, and another ending in
            ``_se``: ``rate`` (exponential); ``rate`` and ``shape`` of ``S(t) = exp(-(rate
            t)^shape)`` (Weibull) or ``1 / (1 + (rate t)^shape)`` (log-logistic); ``mu`` and
            ``sigma`` of log time (log-normal); ``a``, ``b`` and ``alpha`` of the hazard
            ``a + b exp(alpha t)`` (Gompertz-Makeham; Gompertz has no ``a``).
        """
        if newdata is None and strata is None and offset is None:
            return self._textbook(self._baseline_rows())
        return self._textbook(self._new_rows(newdata, {"strata": strata, "offset": offset}))

    def _cumhaz_between(self, new: NewRows, start: Array | None) -> Array:
        assert new.stop is not None
        curves = self._smooth_curves(new)
        values = curves.values if new.known is None else curves.values[new.known]
        with np.errstate(all="ignore"):
            variables = Jet.variables(list(values.T), False)
            return np.asarray(curves.law.between(start, new.stop, *variables).value)

    @cached_property
    def _expected(self) -> Array:
        if "lower" in self._spec.design.plan.roles:
            raise NotImplementedError(
                "These residuals need exact event times. With intervals, check the fit with "
                "plot_fit."
            )
        new = self._new_rows(None, {}, frailty=self._frailty_of_residuals)
        return self._cumhaz_between(new, new.start)

    def _time_prediction(self, new: NewRows, which: str) -> Array:
        curves = self._smooth_curves(new)
        if which == "mean":
            return curves.means()
        return curves.time_at(np.arange(len(curves)), np.log(2))

    def plot_fit(self, ax: Axes | None = None, kind: str = "survival") -> Axes:
        """Draw the fitted curves over Kaplan-Meier's or Turnbull's, for up to eight groups.

        Parameters
        ----------
        ax : Axes, optional
        kind : str, default "survival"
            As in `SurvivalCurves.plot`.

        Returns
        -------
        Axes
        """
        from coxformula.graphics.diagnostics import label_fit

        sample = self._spec.sample
        offset = np.zeros(len(sample)) if sample.offset is None else sample.offset
        patterns = np.column_stack(
            [
                sample.stratum_codes(),
                sample.exog,
                offset,
                offset if sample.cure_exog is None else sample.cure_exog,
            ]
        )
        _, first, groups = np.unique(patterns, axis=0, return_index=True, return_inverse=True)
        if len(first) > 8:
            raise ValueError(
                f"The covariates form {len(first):,} groups, too many for Kaplan-Meier curves. "
                "Use plot_residuals(kind='coxsnell') to check this fit."
            )
        labels, order = pd.Index(self._spec.frame.describe_rows(first)).sort_values(
            return_indexer=True
        )
        first, groups = first[order], np.argsort(order)[groups.ravel()]
        grouped = replace(sample, strata=groups, n_strata=len(first))
        observed: CurveSet
        if sample.lower is None:
            observed = curves_of(
                RiskCounts.of(grouped, self._spec.design.plan.time_tol), labels, True, []
            )
        else:
            observed = turnbull_curves(grouped, labels, [], self._spec.design.plan.time_tol)
        new = replace(self._new_rows(None, {}, frailty="marginal").take(first), index=labels)
        ax = SurvivalCurves(observed).plot(ax, kind, ci=False, legend=False, linewidth=1.1)
        SurvivalCurves(self._curves(new)).plot(
            ax, kind, ci=False, legend=False, linestyle="--", color="k"
        )
        return label_fit(ax, len(first), self._spec.law.title, observed.title)


@storable("aft results")
class AFTResults(ParametricResults):
    """The results of `AFTModel.fit`. They have the attributes of `CoxPHResults`.

    ``params`` holds the coefficients, then ``log_scale``. ``df_model`` counts the covariates.
    """

    _title = "Accelerated Failure Time Regression"
    _risk_sign = -1
    _ratio_name: str | None = "time ratio"
    _predictions: tuple[str, ...] = ("linear", "time_ratio", *_CURVE_PREDICTIONS)

    def __init__(self, model: SpecifiedModel, estimate: Estimate) -> None:
        super().__init__(model, estimate)
        if self._spec.law.is_signed:
            self._title, self._ratio_name = "Censored Linear Regression", None
            self._predictions = ("linear", *_CURVE_PREDICTIONS)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentials of the coefficients: the factors by which they stretch time.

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

    def plot_time_ratios(
        self, ax: Axes | None = None, *, alpha: float = 0.05, labels: Labels | None = None
    ) -> Axes:
        """Draw the time ratios and their limits on a log axis.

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


@storable("parametric ph results")
class ParametricPHResults(ProportionalHazards, ParametricResults):
    """The results of `ParametricPHModel.fit`. They have the attributes of `CoxPHResults`.

    ``params`` holds the coefficients, then the law's shapes. ``df_model`` counts the covariates.
    """

    _title = "Parametric Proportional Hazards Regression"
    _predictions: tuple[str, ...] = ("linear", "hazard_ratio", *_CURVE_PREDICTIONS)

    def __init__(self, model: SpecifiedModel, estimate: Estimate) -> None:
        super().__init__(model, estimate)
        if (scale := self._spec.law_name[-1]) in ("odds", "normal"):
            self._title, self._ratio_name = (
                "Flexible Parametric Regression",
                "odds ratio" if scale == "odds" else None,
            )
            self._predictions = ("linear", *_CURVE_PREDICTIONS)
