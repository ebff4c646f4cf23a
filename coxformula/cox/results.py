"""The results of a Cox fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn, cast

import pandas as pd

from coxformula.base.capabilities import FrailtyResults, HazardRatioResults
from coxformula.base.hypothesis_tests import HypothesisTests
from coxformula.base.summary import SummaryParts
from coxformula.base.survival_results import SurvivalResults
from coxformula.common.types import Array, Hypothesis, Times
from coxformula.cox import coefficient_curves
from coxformula.cox.firth_tests import FirthTests
from coxformula.cox.frailty_fit import PenalizedFrailtyFit
from coxformula.cox.hazard import CoxHazard
from coxformula.cox.residuals import CoxResiduals, chosen_columns
from coxformula.cox.specification import CoxSpecification
from coxformula.postestimation.fixed_effects import fixed_effects_frame
from coxformula.storage import storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What statsmodels' PHReg calls an attribute, and what to use here.
_PHREG_NAMES = {
    "baseline_cumulative_hazard": "baseline_hazard()",
    "baseline_cumulative_hazard_function": "baseline_survival().cumhaz",
    "martingale_residuals": "resid_martingale",
    "schoenfeld_residuals": "resid_schoenfeld",
    "score_residuals": "resid_score",
    "standard_errors": "bse",
}
# For the subclasses whose models take no absorb() and no frailty().
METHODS_OF_GROUP_EFFECTS = (
    "fixed_effects",
    "frailty_test",
    "frailty_variance",
    "plot_random_effects",
    "random_effects",
)


@storable("cox results")
class CoxPHResults(SurvivalResults, HazardRatioResults, FrailtyResults):
    """The results of `CoxPHModel.fit`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Arrays, if the model was given plain arrays.
    nobs, n_events : int
        Rows in use, and those with an event; neither is weighted.
    n_subjects : int or None
        Where ``id`` names them.
    df_model : int
        The number of coefficients.
    converged : bool
        False also where the data separate.
    cov_type : str
    n_clusters : tuple of int
        For each way of clustering; in a survey, its primary sampling units in use.
    weight_type : {"frequency", "sampling"} or None
        What the weights were taken to mean.
    df_inference : float
        The degrees of freedom of t in all confidence intervals and Wald tests. It is finite under a
        survey or the jackknife, and otherwise infinite, for the normal distribution.
    omitted : list of str
        Redundant columns, which are not among the parameters.
    mle_retvals : dict
        ``converged``, ``iterations``, and for the start and each step the ``iterates``, their
        ``loglikes`` and the convergence ``criteria``. On Dask the first steps are on a subsample.
    """

    _spec: CoxSpecification

    @cached_property
    def _hazard(self) -> CoxHazard:
        return CoxHazard(self._spec, self._estimate, self._retained, self._fitted_rows)

    @cached_property
    def _tests(self) -> HypothesisTests:
        tests_class = FirthTests if self._spec.firth else HypothesisTests
        return tests_class(self._spec, self._estimate, self._retained)

    @cached_property
    def _frailty_fit(self) -> PenalizedFrailtyFit:
        return PenalizedFrailtyFit(self._hazard)

    @cached_property
    def _residuals(self) -> CoxResiduals:
        return CoxResiduals(self._hazard)

    if not TYPE_CHECKING:  # a type checker should still report a misspelt attribute

        def __getattr__(self, name: str) -> NoReturn:
            hint = f" Use {_PHREG_NAMES[name]}." if name in _PHREG_NAMES else ""
            raise AttributeError(f"Cox results have no attribute {name!r}.{hint}")

    # The summary

    def _summary_parts(self, alpha: float) -> SummaryParts:
        parts = SummaryParts(facts=[("Ties:", self._spec.ties.capitalize())])
        parts += self._sizes_of_groups()
        parts += self._frailty_parts(alpha)
        if any(self._spec.design.coding.time_function_index):
            note = "An effect at time t is the sum of its terms there; see coefficient_curve."
            parts += SummaryParts(notes=[note])
        if self._estimate.is_one_transition_of_shared_fit:
            note = "Some coefficients are shared with other transitions: only Wald tests hold here."
            parts += SummaryParts(notes=[note])
        if self._spec.firth:
            note = (
                "The confidence intervals are from the penalised profile likelihood. Each z is the "
                "signed root of a penalised likelihood ratio."
            )
            parts += SummaryParts(facts=[("Penalty:", "Firth")], notes=[note])
        return parts

    def _sizes_of_groups(self) -> SummaryParts:
        if not self._spec.design.formula.group_terms:
            return SummaryParts()
        effects = self._hazard.baseline.group_effects
        assert effects is not None
        sizes = pd.DataFrame(
            effects.group_sizes, ["groups", "fewest rows", "mean rows", "most rows"]
        )
        return SummaryParts(tables={"Groups": sizes.T})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The parameters as a tidy frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row a parameter, with ``estimate``, ``se``, ``z``, ``pvalue``, ``lower`` and
            ``upper``. Under ``firth=True`` the last four are from the penalised profile.
        """
        if isinstance(self._tests, FirthTests):
            return self._tests.profile_table(alpha)
        return super().summary_frame(alpha)

    # The baseline, and the effects beside the coefficients

    def baseline_hazard(self) -> pd.DataFrame:
        """The baseline hazard, at covariates and offset zero.

        The jumps are Efron's under Efron ties, and Breslow's otherwise.

        Returns
        -------
        DataFrame
            A row for each stratum and event time: ``time``, ``n_risk`` and ``n_event`` (both
            weighted), the jump ``hazard``, ``cumhaz``, ``survival``, and ``stratum`` if any.
        """
        design = self._spec.design
        labels = None if design.strata_levels is None else design.strata_labels()
        return self._hazard.baseline.frame(labels, whole_counts=not design.has_fractional_weights)

    def fixed_effects(self) -> pd.DataFrame:
        """The absorbed effects, on the log-hazard scale.

        Returns
        -------
        DataFrame
            ``term``, ``level`` and ``estimate``; each term's first level is zero. Levels that no
            risk set links, as in different strata, cannot be compared with each other.
        """
        effects = self._hazard.baseline.group_effects
        return fixed_effects_frame(self._spec.design, self._estimate, effects)

    def coefficient_curve(
        self,
        term: str,
        times: Times | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The effect of a variable over time: its coefficient, plus those of its ``tvc()`` terms.

        Parameters
        ----------
        term : str
            A variable, such as "age" or "arm"; or one column of it, such as "arm[T.b]".
        times : array_like, optional
            By default the event times.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``time``, ``estimate``, ``se``, ``lower`` and ``upper``, on the log-hazard scale. For a
            variable of several columns, a first column ``coefficient`` names each.
        """
        return coefficient_curves.coefficient_curve(self._hazard, term, times, alpha)

    def plot_coefficient(self, term: str, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw `coefficient_curve` with its confidence band, from the first event to the last.

        Parameters
        ----------
        term : str
        ax : Axes, optional
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        Axes
        """
        return coefficient_curves.plot_coefficient(self._hazard, term, ax, alpha)

    # Residuals

    @cached_property
    def resid_score(self) -> pd.DataFrame:
        """Score residuals, a row an observation and a column a coefficient. Unweighted."""
        return self._hazard.by_fitted_row(self._residuals.score(), "score", self._spec.names)

    @cached_property
    def dfbeta(self) -> pd.DataFrame:
        """About how far each coefficient would fall without the row. Weighted, as in R."""
        return self._hazard.by_fitted_row(self._residuals.dfbeta(), "dfbeta", self._spec.names)

    @cached_property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """Schoenfeld residuals: a row an event, in the input's order. Unweighted."""
        return self._by_event(self._residuals.schoenfeld())

    @cached_property
    def resid_scaled_schoenfeld(self) -> pd.DataFrame:
        """Schoenfeld residuals scaled as in R, so that each estimates the coefficient then."""
        return self._by_event(self._residuals.scaled_schoenfeld())

    def _by_event(self, values: Array) -> pd.DataFrame:
        """With the labels of the rows that have an event; a plain array, if the input had none."""
        if not self._spec.design.formula.has_pandas_labels:
            return cast("pd.DataFrame", values)
        sample = self._spec.sample
        return pd.DataFrame(values, sample.index[sample.event], self._spec.names)

    def ph_test(self, transform: str = "km") -> pd.DataFrame:
        """Test proportional hazards, as R's ``cox.zph``.

        This is the score test of ``beta(t) = beta + theta g(t)`` against ``theta = 0``. Unlike
        R's, it follows a robust ``cov_type``. Where a term fails it,
        ``tvc(x, log(t))`` gives it a time-varying coefficient, and ``strata(x)`` gives each of its
        levels a baseline hazard in place of a coefficient.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}, default "km"
            The function g: one minus the Kaplan-Meier curve just before t, or t's rank, or t, or
            its logarithm.

        Returns
        -------
        DataFrame
            A row a term, and ``GLOBAL``: ``statistic``, ``df`` and ``pvalue``.
        """
        return self._residuals.proportional_hazards_test(transform)

    def plot_schoenfeld(
        self,
        coefficient: Hypothesis = None,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        transform: str = "km",
        df: int = 4,
        alpha: float = 0.05,
        residuals: bool = True,
    ) -> Axes | Array:
        """Draw each coefficient against time: a smooth of its scaled Schoenfeld residuals.

        Parameters
        ----------
        coefficient : str, int or list, optional
            Coefficients, their positions, or terms. By default all.
        ax : Axes or list of Axes, optional
            One for each coefficient.
        transform : {"km", "rank", "identity", "log"}, default "km"
            The spacing of the time axis; see `ph_test`.
        df : int, default 4
            Degrees of freedom of the natural spline.
        alpha : float, default 0.05
            One minus the level of the pointwise confidence band.
        residuals : bool, default True
            Draw the residuals too.

        Returns
        -------
        Axes or array of Axes
        """
        return self._residuals.plot_schoenfeld(
            chosen_columns(coefficient, self._tests.parser),
            ax,
            transform=transform,
            df=df,
            alpha=alpha,
            shows_residuals=residuals,
        )
