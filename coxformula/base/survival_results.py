"""The results of a model for one kind of event: predictions, contrasts, averages and residuals.

Each method is one call into ``postestimation``, with the family's fitted hazard.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from coxformula.base.capabilities import ScoredResults
from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.common.types import Data, Times, Values
from coxformula.curves.survival import SurvivalCurves
from coxformula.distributed.entry import map_partitions
from coxformula.frames.sources import is_dask
from coxformula.inference.estimate import Estimate
from coxformula.postestimation import contrasts, margins, predict, residuals, standardize
from coxformula.postestimation.averaged_curves import AveragedCurves
from coxformula.postestimation.estimates import MarginalEffects, Prediction
from coxformula.postestimation.hazard import SingleEventHazard
from coxformula.storage.retained import Retained, compute_retained

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SurvivalResults(ScoredResults):
    """Results that have a linear predictor and a survival curve for each row."""

    @cached_property
    def _hazard(self) -> SingleEventHazard:
        raise NotImplementedError

    # Predictions

    def baseline_survival(self) -> SurvivalCurves:
        """The survival curve at covariates, offset and log frailty zero.

        Mass points have no such typical frailty, so their curve is the marginal one.

        Returns
        -------
        SurvivalCurves
            One for each stratum.
        """
        return predict.baseline_survival(self._hazard)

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

        Their standard errors follow the fit's ``cov_type``, for the coefficients and the baseline
        alike.

        Parameters
        ----------
        newdata : DataFrame or dict
            The formula's covariates, strata and offsets; an array, if the model was given one.
            A row with a missing value gets a curve of NaN.
        id : str or array_like, optional
            Treat the start-stop rows of each subject as a path of time-dependent covariates. The
            curve begins at the path's first start, and is NaN after its last stop.
        strata, offset : array_like, optional
            For a model that was given these as arrays.
        frailty : {"marginal", "own", "none"}, optional
            For a model with a frailty. "marginal", the default, averages over its distribution.
            "own" takes the estimate for the row's group, and zero, with a warning, for a new group.
            "none" takes zero.

        Returns
        -------
        SurvivalCurves
            One for each row, or for each subject in order of appearance.
        """
        keyword_columns = {"strata": strata, "offset": offset}
        return predict.conditional_survival(self._hazard, newdata, keyword_columns, id, frailty)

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
        which = predict.checked_kind(self._hazard, which, times)
        keyword_columns = {"endog": endog, "entry": entry, "strata": strata, "offset": offset}

        # For the fitted rows, "expected" follows the method for ties, which new data cannot.
        if exog is None and which != "expected":
            exog = self._spec.frame.lazy_rows()
        if is_dask(exog):
            options = {"which": which, "times": times, "frailty": frailty, **keyword_columns}
            return map_partitions(self._partition_predictor(options), exog)
        return predict.predict(
            self._hazard,
            exog,
            which=which,
            times=times,
            keyword_columns=keyword_columns,
            frailty=frailty,
        )

    def _partition_predictor(self, options: dict[str, Any]) -> _PartitionPredictor:
        is_linear = options["which"] in predict.OF_LINEAR_PREDICTOR
        needs_only_coefficients = is_linear and not self._spec.design.formula.group_terms
        return _PartitionPredictor(
            results_class=type(self),
            model=self._model_without_rows(),
            estimate=self._estimate,
            retained={} if needs_only_coefficients else compute_retained(self._hazard),
            options=options,
        )

    def get_prediction(
        self,
        newdata: Data = None,
        which: str = "linear",
        times: Times | None = None,
        *,
        frailty: str | None = None,
    ) -> Prediction:
        """Predictions with their standard errors and confidence intervals.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default the fitted rows.
        which : str, default "linear"
            As in `predict`, but for "expected" and "mean"; or "median", or "rmst" up to one time.
        times : array_like, optional
        frailty : optional
            As in `conditional_survival`.

        Returns
        -------
        Prediction
        """
        return predict.get_prediction(
            self._hazard,
            newdata,
            which=which,
            times=times,
            frailty=frailty,
        )

    # Contrasts

    def contrast(self, newdata: Data, reference: Data, alpha: float = 0.05) -> pd.DataFrame:
        """The ratio of each row to a reference: of hazards, or of the model's other kind.

        Parameters
        ----------
        newdata : DataFrame or dict
        reference : DataFrame or dict
            One row, or one for each. The strata must be the same; except in `ParametricPHModel`,
            they may be left out. In a cure model the ratio is among the uncured.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``.
        """
        return contrasts.contrast(self._hazard, newdata, reference, alpha)

    def plot_effect(
        self,
        variable: str,
        by: str | None = None,
        ax: Axes | None = None,
        *,
        reference: float | None = None,
        alpha: float = 0.05,
        data: Data = None,
    ) -> Axes:
        """Draw a variable's ratio: along its range; or for a factor, as a forest by subgroup.

        Other variables that it interacts with are at their median or commonest level.

        Parameters
        ----------
        variable : str
            A column of the data.
        by : str, optional
            A column that it interacts with. Each level gets a curve, or a row of the forest.
        ax : Axes, optional
        reference : float, optional
            The value at which a number's ratio is 1. By default its median.
        alpha : float, default 0.05
            One minus the confidence level.
        data : DataFrame, optional
            For the ranges and levels. By default the fitted rows.

        Returns
        -------
        Axes
        """
        return contrasts.plot_effect(
            self._hazard,
            variable,
            by=by,
            ax=ax,
            reference=reference,
            alpha=alpha,
            data=data,
        )

    # Averages over a population

    def adjusted_survival(
        self,
        by: str | Mapping[str, Any] | None = None,
        data: Data = None,
    ) -> SurvivalCurves:
        """Standardised survival: one population's average, with a variable set to each value.

        The standard errors allow for the fit, the shared baseline, and the sampling of the
        covariates, and follow the fit's ``cov_type``. Even for a model-based fit they come from the
        subjects' influence, as in R's ``riskRegression::ate``. They are the model's own where that
        is not known: after a penalty, under exact ties, a Cox frailty or many absorbed effects, and
        once the rows are gone.

        Parameters
        ----------
        by : str or dict, optional
            A column of the model; or one with its values, as ``{"age": [40, 60]}``. By default the
            rows stay as they are.
        data : DataFrame, optional
            The population, unweighted. By default the fitted rows, with their weights; under
            ``id``, each subject's first.

        Returns
        -------
        SurvivalCurves
            Use its ``compare`` for differences. Its default times are at most 200 of the event
            times.
        """
        return self._hazard.as_survival_curves(self._standardized_curves(by, data))

    def _standardized_curves(self, by: standardize.By, data: Data) -> AveragedCurves:
        interventions = standardize.interventions_of(self._hazard, by, data)
        return standardize.standardized_curves(self._hazard, self._fitted_rows, interventions, data)

    def get_margeff(
        self,
        which: str = "survival",
        time: float | None = None,
        *,
        data: Data = None,
        dummy: bool = False,
    ) -> MarginalEffects:
        """The average marginal effect of each variable, through all the terms that it is in.

        Parameters
        ----------
        which : {"survival", "rmst", "median"}, default "survival"
            Survival at ``time``; the restricted mean up to it; or the median of a parametric model.
            For Fine and Gray's model, "incidence" takes the place of the first.
        time : float, optional
        data : DataFrame, optional
            As in `adjusted_survival`.
        dummy : bool, default False
            For a number that is 0 or 1, give the change and not the slope.

        Returns
        -------
        MarginalEffects
        """
        return margins.average_marginal_effects(
            self._hazard,
            self._fitted_rows,
            which=which,
            time=time,
            data=data,
            dummy=dummy,
        )

    # Residuals

    @cached_property
    def resid_martingale(self) -> pd.Series:
        """Martingale residuals: the event, 0 or 1, minus the expected number. Unweighted."""
        values = residuals.martingale_residuals(self._hazard)
        return self._hazard.by_fitted_row(values, "martingale")

    @cached_property
    def resid_coxsnell(self) -> pd.Series:
        """Cox-Snell residuals: each row's cumulative hazard over its time at risk."""
        return self._hazard.by_fitted_row(self._hazard.expected_events.copy(), "coxsnell")

    @cached_property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals: the martingale residuals, made more symmetric."""
        return self._hazard.by_fitted_row(residuals.deviance_residuals(self._hazard), "deviance")

    def plot_residuals(
        self,
        covariate: Values = None,
        ax: Axes | None = None,
        *,
        kind: str = "martingale",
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
        return residuals.plot_residuals(self._hazard, covariate, ax, kind)


@dataclass
class _PartitionPredictor:
    """What a Dask worker needs to predict for one partition: the results without their rows."""

    results_class: type[SurvivalResults]
    model: SpecifiedModel
    estimate: Estimate
    retained: Retained
    options: dict[str, Any]

    def __call__(self, partition: pd.DataFrame) -> pd.Series | pd.DataFrame:
        results = self.results_class(self.model, self.estimate, self.retained)
        return results.predict(partition, **self.options)
