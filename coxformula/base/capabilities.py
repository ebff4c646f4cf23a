"""Methods that some families' results have, and others lack: hazard ratios, scores, a frailty.

A family lists the classes that apply to it. They hold no state, and override no public method.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from coxformula.base.frailty import FrailtyFit
from coxformula.base.results import RegressionResults
from coxformula.base.summary import SummaryParts
from coxformula.common.types import Data, Labels, Times
from coxformula.inference.estimate import ChiSquaredTest
from coxformula.postestimation import validation
from coxformula.postestimation.concordance import Concordance
from coxformula.postestimation.ratios import RatioKind

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HazardRatioResults(RegressionResults):
    """Results whose coefficients are log hazard ratios."""

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentials of the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row a covariate: ``estimate``, ``lower``, ``upper`` and ``pvalue``.
        """
        if self._spec.ratio is RatioKind.ODDS:
            raise ValueError(
                "This model has odds ratios, and no hazard ratios. They are in its summary."
            )
        return self._ratios(alpha)

    def plot_hazard_ratios(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        labels: Labels | None = None,
    ) -> Axes:
        """Draw the hazard ratios and their confidence intervals on a log axis.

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


class ScoredResults(RegressionResults):
    """Results that predict each subject's risk, and so can be scored against outcomes."""

    def prediction_scores(
        self,
        newdata: Data,
        times: Times,
        *,
        cause: Hashable = None,
    ) -> pd.DataFrame:
        """The Brier score and the time-dependent AUC, with weights for censoring.

        The AUC is cumulative/dynamic: the cases have had the event by the time, and the controls
        are all others, competing events included. Tied risks count half.

        Parameters
        ----------
        newdata : DataFrame or None
            With the times and events, from which the censoring is estimated. None scores the fitted
            rows, which flatters the model.
        times : array_like
        cause : label, optional
            For competing risks; by default 1.

        Returns
        -------
        DataFrame
            A row a time: ``brier``; ``brier_null``, that of one risk for all; and ``auc``. Each has
            a standard error, in a column ending in ``_se``.
        """
        return validation.prediction_scores(self._hazard, newdata, times, cause)

    def concordance(
        self,
        newdata: Data = None,
        weighting: str = "harrell",
        *,
        tau: float | None = None,
        cause: Hashable = None,
        frailty: str | None = None,
    ) -> Concordance:
        """The proportion of pairs that the model puts in the right order, with R's rules for ties.

        Pairs are compared within strata. With competing risks, an event is also compared with the
        earlier competing events.

        Parameters
        ----------
        newdata : DataFrame, optional
            With the times and events. By default the fitted rows.
        weighting : {"harrell", "uno"}, default "harrell"
            Uno's weights each pair by the inverse square of the censoring curve. Its standard error
            takes that curve as known.
        tau : float, optional
            Count only the events up to this time. Where the rows' order of risk changes with time,
            it is taken at ``tau``, or by default at the subjects' median follow-up.
        cause : label, optional
            For competing risks; by default 1.
        frailty : {"marginal", "own", "none"}, optional
            As in `CoxPHResults.conditional_survival`. R's concordance of a frailty model is that
            of "own", which ranks the rows with their groups' estimated frailties.

        Returns
        -------
        Concordance
        """
        return validation.concordance_of(
            self._hazard,
            newdata,
            weighting=weighting,
            tau=tau,
            cause=cause,
            frailty=frailty,
        )

    def plot_calibration(
        self,
        newdata: Data,
        time: float,
        ax: Axes | None = None,
        *,
        groups: int = 10,
        alpha: float = 0.05,
        cause: Hashable = None,
    ) -> Axes:
        """Draw the observed risk against the predicted one, in groups of like prediction.

        Parameters
        ----------
        newdata, cause
            As in `prediction_scores`.
        time : float
        ax : Axes, optional
        groups : int, default 10
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        Axes
        """
        return validation.plot_calibration(
            self._hazard,
            newdata,
            time,
            ax=ax,
            groups=groups,
            alpha=alpha,
            cause=cause,
        )


class FrailtyResults(RegressionResults):
    """Results of a family that takes a frailty. It supplies ``_frailty_fit``."""

    @cached_property
    def _frailty_fit(self) -> FrailtyFit:
        """Only for a formula that has a frailty."""
        raise NotImplementedError

    @property
    def _has_frailty(self) -> bool:
        return len(self._spec.design.formula.frailties()) > 0

    def _require_frailty(self) -> None:
        if not self._has_frailty:
            raise ValueError("The formula has no frailty() term.")

    def _parts(self) -> list[object]:
        parts = super()._parts()
        return [*parts, self._frailty_fit] if self._has_frailty else parts

    def _frailty_parts(self, alpha: float) -> SummaryParts:
        """What any frailty adds to the summary."""
        return self._frailty_fit.summary_parts(alpha) if self._has_frailty else SummaryParts()

    def frailty_variance(self, alpha: float = 0.05) -> pd.DataFrame:
        """The variance of each frailty term.

        It is that of the frailty itself, scaled to a mean of 1; or for a Gaussian term, that of
        its logarithm.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level. The interval is from the profile likelihood; for mass
            points it is Wald's, on the log scale. Outside a Cox model it is Wald's too under
            sampling weights, or clusters larger than the frailty's groups.

        Returns
        -------
        DataFrame
            A row a term: ``estimate``, ``se``, ``lower`` and ``upper``. A variance that is fixed
            has only its value, and one at zero has no standard error.
        """
        self._require_frailty()
        self._frailty_fit.warn_if_intervals_ignore_design()
        return self._frailty_fit.variances(alpha)

    def frailty_test(self) -> ChiSquaredTest:
        """The likelihood-ratio test that the estimated variances are zero.

        Returns
        -------
        ChiSquaredTest
            Zero is the edge of their range, so its ``pvalue`` is from a mixture of chi-squared
            distributions: half the usual one, for one variance.
        """
        self._require_frailty()
        return self._frailty_fit.test()

    def random_effects(self) -> pd.DataFrame:
        """The estimated frailty of each group, on the log-hazard scale.

        In a Cox model it is the penalised estimate. In the others it is the logarithm of the
        expected frailty, given the group's history.

        Returns
        -------
        DataFrame
            ``term``, ``level``, ``estimate`` and ``se``. The standard errors treat the variances as
            known; outside a Cox model, all parameters. Without a group, the subjects are numbered
            from 0, in the order of their ``id`` or rows.
        """
        self._require_frailty()
        return self._frailty_fit.effects()

    def plot_random_effects(
        self,
        term: str | None = None,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
    ) -> Axes:
        """Draw the groups' estimated frailties in order, with their confidence intervals.

        Parameters
        ----------
        term : str, optional
            By default the first.
        ax : Axes, optional
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        Axes
        """
        self._require_frailty()
        return self._frailty_fit.plot_effects(term, ax, alpha)
