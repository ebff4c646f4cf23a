"""The results of a fit under an elastic-net penalty, with what they can and cannot test."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import NoReturn, cast

import numpy as np
import pandas as pd

from coxformula.base.hypothesis_tests import HypothesisTests
from coxformula.base.summary import SummaryContent, SummaryParts
from coxformula.common.messages import format_values, holding_warnings, warn
from coxformula.common.types import Array, Hypothesis
from coxformula.cox.coefficient_curves import variables_of_columns
from coxformula.cox.hazard import CoxHazard
from coxformula.cox.results import METHODS_OF_GROUP_EFFECTS, CoxPHResults
from coxformula.curves.base import CurveSet
from coxformula.curves.steps import StepCurves
from coxformula.curves.survival import SurvivalCurves
from coxformula.design.newdata import NewRows
from coxformula.exceptions import InferenceWarning
from coxformula.storage import storable
from coxformula.storage.retained import retained_as

_NO_MAXIMUM = "A penalised fit is no maximum of the likelihood, so it has no such test. Use fit()."


@storable("penalized cox results")
class PenalizedResults(CoxPHResults):
    """The results of `CoxPHModel.fit_regularized`. They predict and save as `CoxPHResults` do.

    Only a refit, or a ridge on independent rows, has standard errors. ``llf`` leaves out the
    penalty, and ``df_model``, ``aic`` and ``bic`` count the effective parameters.
    """

    _unavailable = (
        *METHODS_OF_GROUP_EFFECTS,
        "compare_lr_test",
        "hypothesis_tests",
        "lr_test",
        "score_test",
    )

    @cached_property
    def _hazard(self) -> PenalizedHazard:
        return PenalizedHazard(self._spec, self._estimate, self._retained, self._fitted_rows)

    @cached_property
    def _tests(self) -> PenalizedTests:
        return PenalizedTests(self._spec, self._estimate, self._retained)

    @property
    def bse(self) -> pd.Series:  # type: ignore[override]
        """The standard errors; NaN, with a warning that says why, where the fit has none."""
        self._estimate.warn_if_no_standard_errors()
        return cast("pd.Series", np.sqrt(np.diag(self.cov_params())))

    @property
    def llr_pvalue(self) -> float:
        """NaN, with a warning: after a penalty, ``llr`` has no chi-squared distribution."""
        warn(_NO_MAXIMUM, InferenceWarning)
        return np.nan

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """As `CoxPHResults.summary_frame`, for confidence intervals at the level 1 - ``alpha``."""
        with holding_warnings():  # each column would repeat it
            table = super().summary_frame(alpha)
        self._estimate.warn_if_no_standard_errors()
        return table

    def _summary_content(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
        *,
        eform: bool,
    ) -> SummaryContent:
        title = title or "Penalised Cox Regression"
        with holding_warnings():  # the summary has it as a note
            return super()._summary_content(yname, xname, title, alpha, eform=eform)

    def _summary_parts(self, alpha: float) -> SummaryParts:
        settings = self._estimate.settings
        facts = [
            ("Ties:", self._spec.ties.capitalize()),
            ("Alpha:", f"{settings['alpha']:.4g}"),
            ("L1 Weight:", f"{settings['L1_wt']:g}"),
            ("Effective Df:", f"{settings['df']:.4g}"),
        ]
        why_none = self._estimate.why_no_standard_errors()
        if settings.get("refit"):
            notes = ["The chosen columns were refitted. Their tests ignore that choice."]
        elif why_none is not None:
            notes = [why_none]
        else:
            notes = [
                "The standard errors are from the penalised information, and ignore the "
                "shrinkage's bias."
            ]
        if settings["standardize"]:
            notes.append("The penalty is on the standardised covariates.")
        return SummaryParts(facts=facts, notes=notes)


class PenalizedTests(HypothesisTests):
    """Only statsmodels' Wald tests remain, where there are standard errors."""

    @property
    def n_params(self) -> float:
        """The effective number of parameters."""
        return cast("float", round(self.estimate.settings["df"], 6))

    @property
    def df_model(self) -> float:
        return self.n_params

    @retained_as("global score")
    def global_score_statistic(self) -> float:
        return np.nan

    def restricted_fit(self, hypothesis: Hypothesis) -> NoReturn:
        raise NotImplementedError(_NO_MAXIMUM)

    def global_table(self) -> None:
        return None

    def wald_cov(self, matrix: Array) -> Array:
        self.estimate.warn_if_no_standard_errors()
        cov = super().wald_cov(matrix)
        involves_dropped_column = matrix[:, self.estimate.at_bound].any()
        return np.full_like(cov, np.nan) if involves_dropped_column else cov

    def tests(self, *args: object, **kwargs: object) -> NoReturn:
        raise NotImplementedError(_NO_MAXIMUM)

    def profile_intervals(self, alpha: float) -> NoReturn:
        raise NotImplementedError(_NO_MAXIMUM)

    def compare(self, *args: object, **kwargs: object) -> NoReturn:
        raise NotImplementedError(_NO_MAXIMUM)


class PenalizedHazard(CoxHazard):
    """Its curves say why they have no standard errors, or what those leave out."""

    def curves(self, rows: NewRows) -> StepCurves:
        curves = super().curves(rows)
        reason = self.estimate.why_no_standard_errors()
        if reason is None:
            return curves
        return replace(curves, notes=[*curves.notes, reason], why_no_standard_errors=reason)

    def as_survival_curves(self, curves: CurveSet) -> SurvivalCurves:
        # Standardised curves are no step curves, and have had ``check_intervention``.
        if isinstance(curves, StepCurves) and self._has_standard_errors_and_dropped_columns():
            names = self._dropped_columns_that_tell_curves_apart(curves)
            if names:
                curves = replace(curves, why_no_standard_errors=_describe_dropped(names))
        return super().as_survival_curves(curves)

    def check_intervention(self, variables: Collection[str]) -> None:
        if not self._has_standard_errors_and_dropped_columns():
            return
        by_column = variables_of_columns(self.design)
        dropped = frozenset[str]().union(*compress(by_column, self.estimate.at_bound))
        affected = sorted(dropped.intersection(variables))
        if affected:
            warn(_describe_dropped(affected), InferenceWarning)

    def _has_standard_errors_and_dropped_columns(self) -> bool:
        has_standard_errors = self.estimate.why_no_standard_errors() is None
        return has_standard_errors and bool(self.estimate.at_bound.any())

    def _dropped_columns_that_tell_curves_apart(self, curves: StepCurves) -> list[str]:
        """Where two rows differ only in dropped columns, their difference has no standard error."""
        is_dropped = self.estimate.at_bound
        distinct = pd.DataFrame(curves.exog).dropna().drop_duplicates().to_numpy()
        without_dropped = pd.DataFrame(np.where(is_dropped, 0, distinct))
        if not without_dropped.duplicated().any():
            return []
        varies = np.ptp(distinct, axis=0) > 0
        return list(compress(self.design.coding.names, is_dropped & varies))


def _describe_dropped(names: list[str]) -> str:
    return (
        f"The penalty dropped a column of {format_values(names)}. These standard errors take its "
        "coefficient as exactly zero, so they show none of its uncertainty."
    )
