"""The results of parametric duration models."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from coxformula.base.capabilities import FrailtyResults, HazardRatioResults
from coxformula.base.summary import CURE_NOTE, SummaryParts
from coxformula.base.survival_results import SurvivalResults
from coxformula.common.types import Data, Labels, Values
from coxformula.parametric import fit_plot, natural
from coxformula.parametric.hazard import ParametricHazard
from coxformula.parametric.specification import DurationSpecification
from coxformula.rowwise.frailty_fit import IntegratedFrailtyFit
from coxformula.storage import storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ParametricResults(SurvivalResults, FrailtyResults):
    """What the results of `AFTModel` and `ParametricPHModel` share."""

    _spec: DurationSpecification

    @cached_property
    def _hazard(self) -> ParametricHazard:
        return ParametricHazard(self._spec, self._estimate, self._retained)

    @cached_property
    def _frailty_fit(self) -> IntegratedFrailtyFit:
        return IntegratedFrailtyFit(self._hazard)

    def _summary_parts(self, alpha: float) -> SummaryParts:
        notes = []
        # The three tests agree near the null. This note comes sooner than the change to the
        # expected information in ``inference.restricted``, which waits for 3 LR + 5.
        largest_plausible_score = 2 * self.llr + 5
        score_is_plausible = self._tests.global_score_statistic <= largest_plausible_score
        if self.cov_type == "nonrobust" and not score_is_plausible:  # also if it is NaN
            notes.append(
                "The score test is erratic here: it rests on the null fit, which is far from the "
                "maximum. Quote the likelihood-ratio test."
            )
        notes += self._spec.distribution.notes_on_options()
        if self._spec.design.cure_coding is not None:
            notes.append(CURE_NOTE)
        if self._hazard.has_intervals:
            notes.append("The events include those that are known only to lie in an interval.")

        of_distribution = natural.distribution_parts(self._hazard, alpha)
        return of_distribution + self._frailty_parts(alpha) + SummaryParts(notes=notes)

    @property
    def at_bound(self) -> list[str]:
        """The parameters that lie at their bound of zero, and so have no standard error."""
        return self._spec.parameters.names_where(self._estimate.at_bound)

    def distribution_params(
        self,
        newdata: Data = None,
        *,
        strata: Values = None,
        offset: Values = None,
    ) -> pd.DataFrame:
        """The distribution's textbook parameters, with standard errors by the delta method.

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
            ``a + b exp(alpha t)`` (Gompertz-Makeham; Gompertz has no ``a``). The standard error of
            a parameter that is fixed, as by ``scale=``, is NaN.
        """
        if newdata is None and strata is None and offset is None:
            rows = self._hazard.baseline_rows()
        else:
            rows = self._hazard.rows_of(newdata, {"strata": strata, "offset": offset})
        return natural.natural_params(self._hazard, rows)

    def cure_fraction(self, newdata: Data = None, alpha: float = 0.05) -> pd.DataFrame:
        """The proportion that never fails, in a model with ``cure=``.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The variables of the cure's formula. By default zero.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each row: ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return natural.cure_fraction(self._hazard, newdata, alpha)

    def mass_points(self, alpha: float = 0.05) -> pd.DataFrame:
        """Heckman and Singer's types: the factor of each on the hazard, and its probability.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Rows ``frailty[k]`` and ``probability[k]``: ``estimate``, ``se``, ``lower`` and
            ``upper``. The first frailty is 1 by definition, so its other columns are NaN.
        """
        self._require_frailty()
        return self._frailty_fit.mass_points(alpha)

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
        return fit_plot.plot_fit(self._hazard, ax, kind)


@storable("aft results")
class AFTResults(ParametricResults):
    """The results of `AFTModel.fit`. They have the attributes of `CoxPHResults`.

    ``params`` holds the coefficients, then ``log_scale``. ``df_model`` counts the covariates.
    """

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentials of the coefficients: the factors by which they stretch time.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row a covariate: ``estimate``, ``lower``, ``upper`` and ``pvalue``.
        """
        return self._ratios(alpha)

    def plot_time_ratios(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        labels: Labels | None = None,
    ) -> Axes:
        """Draw the time ratios and their confidence intervals on a log axis.

        Parameters
        ----------
        ax : Axes, optional
        alpha : float, default 0.05
            One minus the confidence level.
        labels : list or dict, optional
            Names for the covariates, in their order or by coefficient.

        Returns
        -------
        Axes
        """
        return self._plot_ratios(ax, alpha, labels)


@storable("parametric ph results")
class ParametricPHResults(ParametricResults, HazardRatioResults):
    """The results of `ParametricPHModel.fit`. They have the attributes of `CoxPHResults`.

    ``params`` holds the coefficients, then the distribution's shape parameters. ``df_model``
    counts the covariates.
    """
