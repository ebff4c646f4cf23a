"""The results of a Cox fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from coxformula.base.predictions import ProportionalHazards
from coxformula.base.summary import Description
from coxformula.common.messages import critical_value, few, warn
from coxformula.common.types import Array, Hypothesis
from coxformula.cox import diagnostics
from coxformula.cox.grouped import GroupedLikelihood
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.specification import CoxSpecification
from coxformula.cox.timecourse import TimeCourseResults
from coxformula.curves.marginal import MarginalCurves, mixed
from coxformula.curves.steps import StepCurves
from coxformula.design.newdata import NewRows
from coxformula.distributed.entry import map_partitions
from coxformula.exceptions import InferenceWarning
from coxformula.risksets.histories import path_ends
from coxformula.storage import storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PHREG_NAMES = {
    "baseline_cumulative_hazard": "baseline_hazard()",
    "baseline_cumulative_hazard_function": "baseline_survival().cumhaz",
    "martingale_residuals": "resid_martingale",
    "schoenfeld_residuals": "resid_schoenfeld",
    "score_residuals": "resid_score",
    "standard_errors": "bse",
}


@storable("cox results")
class CoxPHResults(ProportionalHazards, TimeCourseResults):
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
        For each dimension of clustering.
    omitted : list of str
        Redundant columns, which are not among the parameters.
    mle_retvals : dict
        ``converged``, ``iterations``, and for the start and each step the ``iterates``, their
        ``loglikes`` and the convergence ``criteria``. On Dask the first steps are on a subsample.
    """

    _spec: CoxSpecification
    _map_partitions = staticmethod(map_partitions)
    _title = "Cox Proportional Hazards Regression"
    _keeps = {"baseline": "_baseline", "firth": "_firth_table"}
    _for_curves = ("baseline",)
    _predictions: tuple[str, ...] = ("linear", "hazard_ratio", "survival", "cumhaz", "expected")

    @cached_property
    def _likelihood(self) -> CoxLikelihood:
        """For what needs the rows in memory. Any group effects are in its offset."""
        self._spec.frame.rows_in_memory()
        if self._grouped is not None:
            return self._grouped.given_effects(self._estimate.params)
        return cast("CoxLikelihood", self._spec.likelihood)

    @cached_property
    def _absorbed(self) -> GroupedLikelihood | None:
        """Diagnostics allow for absorbed effects, and as in R take frailties as offsets."""
        if self._grouped is None or "fixed" not in self._grouped.groups.distributions:
            return None
        return self._grouped.absorbed_only(self._estimate.params)

    def __getattr__(self, name: str) -> Any:
        hint = f" Use {_PHREG_NAMES[name]}." if name in _PHREG_NAMES else ""
        raise AttributeError(f"Cox results have no attribute {name!r}.{hint}")

    @property
    def _bic_size(self) -> int:
        return self.n_events

    def _describe(self, alpha: float) -> Description:
        about = super()._describe(alpha)
        if self._estimate.settings.get("is_part"):
            about.notes.append(
                "Some coefficients are shared with other transitions: only Wald tests hold here."
            )
        if self._spec.firth:
            about.facts.append(("Penalty:", "Firth"))
            about.notes.append(
                "The limits are penalised profile limits. Each z is the signed root of a "
                "penalised likelihood ratio."
            )
        return replace(about, facts=[("Ties:", self._spec.ties.capitalize()), *about.facts])

    def _profile_table(self, alpha: float) -> pd.DataFrame:
        table, tests = super().summary_frame(alpha), map(self.lr_test, np.eye(len(self.params)))
        table[["z", "pvalue"]] = np.reshape(
            [(np.sqrt(t.statistic), t.pvalue) for t in tests], (-1, 2)
        )
        table["z"] *= np.sign(table["estimate"])
        table[["lower", "upper"]] = self.conf_int(alpha, "profile") if self.converged else np.nan
        return table

    @cached_property
    def _firth_table(self) -> pd.DataFrame | None:
        return self._profile_table(0.05) if self._spec.firth else None

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The parameters as a tidy frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the limits.

        Returns
        -------
        DataFrame
            A row a parameter, with ``estimate``, ``se``, ``z``, ``pvalue``, ``lower`` and
            ``upper``. Under ``firth=True`` the last four are from the penalised profile.
        """
        if not self._spec.firth:
            return super().summary_frame(alpha)
        return (
            cast("pd.DataFrame", self._firth_table).copy()
            if alpha == 0.05
            else self._profile_table(alpha)
        )

    def _check_nested(self, restricted: CoxPHResults) -> None:
        if not isinstance(restricted, CoxPHResults) or restricted._title != self._title:
            raise ValueError("A partial likelihood compares only with that of another Cox fit.")
        if self._spec.firth or restricted._spec.firth:
            raise ValueError(
                "Two fits do not share Firth's penalty. Use lr_test on the larger one."
            )
        if self._spec.options != restricted._spec.options:
            raise ValueError("The fits treat ties differently. Fit both with the same `ties`.")
        if [t.label for t in self._spec.frailties] != [t.label for t in restricted._spec.frailties]:
            raise ValueError(
                "The fits have different frailties. To test for those, use frailty_test()."
            )
        self._baseline.check_same_risk_sets(restricted._baseline)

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
        return self._baseline.frame(labels, not design.fractional_weights)

    def _unknown_in_empty_strata(self, new: NewRows) -> NewRows:
        """One transition of a multi-state fit can have strata in which no one was at risk."""
        is_empty = np.isneginf(self._baseline.table.last_time)[new.stratum_codes()]
        if not is_empty.any():
            return new
        strata = self._spec.design.strata_levels[np.unique(new.stratum_codes()[is_empty])]
        warn(
            f"The prediction is NaN in the stratum {few(strata)}, in which no one was at risk of "
            "this transition.",
            InferenceWarning,
        )
        offset = 0.0 if new.offset is None else new.offset
        return replace(new, offset=np.where(is_empty, np.nan, offset))

    def _curves(self, new: NewRows) -> StepCurves:
        new = self._unknown_in_empty_strata(new)
        curves = self._baseline.curves(new, self._risk_counts(), self._spec.design.time_notes())
        return self._with_frailty(curves, new)

    def _with_frailty(self, curves: StepCurves, new: NewRows) -> StepCurves:
        effects, mixing = self._baseline.group_effects, self._mixing(new)
        if self._spec.frailties:
            curves.title += {
                "marginal": ", marginal",
                "own": ", own frailty",
                "none": ", no frailty",
            }[new.frailty]
        if effects is not None and effects.du_dbeta is not None:
            curves.notes.append(
                "With so many groups, the errors take their effects as independent."
            )
        if mixing is None:
            return curves
        return MarginalCurves(**curves.step_fields(), law=mixing[0], variance=mixing[1])

    def _along_paths(self, new: NewRows, subjects: Array, labels: pd.Index) -> StepCurves:
        """Survival to a path's start selects the frailties, so its first row also holds before."""
        new = self._unknown_in_empty_strata(new)
        assert new.start is not None and new.stop is not None
        entries = path_ends(subjects, new.start, new.stop)[0]
        first_event = self._baseline.table.grid.times[0]
        is_selected = self._mixing(new) is not None and np.any(entries >= first_event)
        if is_selected:
            before_all = -np.finfo(float).max
            new = replace(
                new, start=np.where(new.start == entries[subjects], before_all, new.start)
            )
        curves = self._baseline.path_curves(new, subjects, labels, self._spec.design.time_notes())
        curves = self._with_frailty(curves, new)
        return replace(cast(MarginalCurves, curves), entries=entries) if is_selected else curves

    def _cumhaz_between(self, new: NewRows, start: Array | None) -> Array:
        if (mixing := self._mixing(new)) is None:
            return self._baseline.cumhaz_between(self._unknown_in_empty_strata(new), start)
        total = mixed(self._baseline.cumhaz_between(new, None), *mixing)[0]
        return (
            total if start is None else total - self._cumhaz_between(replace(new, stop=start), None)
        )

    @cached_property
    def _expected(self) -> Array:
        weighted = self._likelihood.expected_events(self._estimate.params)
        return weighted / self._spec.sample.case_weights()

    @cached_property
    def _score_rows(self) -> Array:
        return self._likelihood.score_rows(self._estimate.params)

    @cached_property
    def resid_score(self) -> pd.DataFrame:
        """Score residuals, a row an observation and a column a coefficient. Unweighted."""
        return self._by_row(self._score_rows / self._spec.sample.case_weights()[:, None], "score")

    @cached_property
    def dfbeta(self) -> pd.DataFrame:
        """About how far each coefficient would fall without the row. Weighted, as in R."""
        scores = (
            self._grouped.score_rows(self._estimate.params) if self._grouped else self._score_rows
        )
        return self._by_row(scores @ self._estimate.naive_cov, "dfbeta")

    @cached_property
    def _schoenfeld(self) -> tuple[Array, Array]:
        return diagnostics.schoenfeld_residuals(self._likelihood, self._estimate.params)

    def _by_event(self, values: Array) -> Any:
        if not self._spec.design.plan.labelled:
            return values
        sample = self._spec.sample
        return pd.DataFrame(values, sample.index[sample.event], self._spec.names)

    @cached_property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """Schoenfeld residuals: a row an event, in the input's order. Unweighted."""
        return self._by_event(self._schoenfeld[0].copy())

    @cached_property
    def resid_scaled_schoenfeld(self) -> pd.DataFrame:
        """Schoenfeld residuals scaled as in R, so that each estimates the coefficient then."""
        residuals, params = self._schoenfeld[0], self._estimate.params
        if self._absorbed is not None:
            residuals = diagnostics.schoenfeld_residuals(
                self._absorbed.residualised(params), params
            )[0]
        scaled = self.n_events * residuals @ self._estimate.naive_cov
        return self._by_event(scaled + self._estimate.params)

    def _transformed_times(self, transform: str) -> Array:
        if len(self.params) == 0:
            raise ValueError("This model has no covariate whose effect could change over time.")
        grid = self._likelihood.events.grid
        return diagnostics.transformed_times(self._spec.sample, grid, transform)

    def ph_test(self, transform: str = "km") -> pd.DataFrame:
        """Test proportional hazards, as R's ``cox.zph``.

        This is the score test of ``beta(t) = beta + theta g(t)`` against ``theta = 0``. As in
        R, it rests on the information, whatever the ``cov_type``. Where a term fails it,
        ``tvc(x, log(t))`` lets its effect change, and ``strata(x)`` gives it up.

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
        times, terms = self._transformed_times(transform), self._spec.design.coding.terms
        params = self._estimate.params
        return diagnostics.proportional_hazards_test(
            self._likelihood, params, times, terms, self._absorbed
        )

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
            One minus the level of the pointwise band.
        residuals : bool, default True
            Draw the residuals too.

        Returns
        -------
        Axes or array of Axes
        """
        from coxformula.graphics.diagnostics import TimeAxis, draw_coefficients

        z, places = critical_value(alpha), self._transformed_times(transform)
        chosen = np.arange(len(self.params))
        if (
            coefficient is not None
            and np.ndim(coefficient) < 2
            and np.asarray(coefficient).dtype.kind in "iu"
        ):
            if not np.isin(coefficient, chosen).all():
                raise ValueError(
                    f"coefficient must be a name, or a position below {len(chosen)}; got "
                    f"{coefficient!r}."
                )
            chosen = np.atleast_1d(coefficient)
        elif coefficient is not None:
            chosen = np.abs(self._coefficients.constraints(coefficient)[0]).argmax(axis=1)
        x, sample = places[self._schoenfeld[1]], self._spec.sample
        scaled = np.asarray(self.resid_scaled_schoenfeld)[:, chosen]
        bands = diagnostics.smoothed_coefficients(
            x,
            scaled,
            sample.case_weights()[sample.event],
            self._estimate.naive_cov.diagonal()[chosen],
            df,
            z,
        )
        return draw_coefficients(
            ax,
            {self._spec.names[place]: band for place, band in zip(chosen, bands)},
            self._estimate.params[chosen],
            (x, scaled) if residuals else None,
            TimeAxis(self._likelihood.events.grid.stratum_times, places, transform),
        )
