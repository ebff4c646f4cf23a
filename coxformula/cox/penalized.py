"""The results of a penalised fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.base.summary import Content, Description
from coxformula.common.messages import choice, few, holding_warnings, warn
from coxformula.common.types import Array, Data, Hypothesis
from coxformula.cox.results import CoxPHResults
from coxformula.cox.timecourse import variables_of_columns
from coxformula.curves.base import CurveSet
from coxformula.curves.steps import StepCurves
from coxformula.curves.survival import SurvivalCurves
from coxformula.design.newdata import NewRows
from coxformula.exceptions import InferenceWarning
from coxformula.frames.table import Table
from coxformula.inference.estimate import Estimate
from coxformula.postestimation.averaged_curves import AveragedCurves
from coxformula.postestimation.estimates import LinearPrediction
from coxformula.storage import storable

_NO_MAXIMUM = "A penalised fit is no maximum of the likelihood, so it has no such test. Use fit()."


def _describe_dropped(names: list[str]) -> str:
    return (
        f"The penalty dropped a column of {few(names)}. These standard errors take its "
        "coefficient as exactly zero, so they show none of its uncertainty."
    )


@storable("penalized cox results")
class PenalizedResults(CoxPHResults):
    """The results of `CoxPHModel.fit_regularized`. They predict and save as `CoxPHResults` do.

    Only a refit, or a ridge on independent rows, has standard errors.
    ``llf`` leaves out the penalty, and ``df_model``,
    ``aic`` and ``bic`` count the effective parameters.
    """

    _title = "Penalised Cox Regression"
    _global_score = np.nan

    def __init__(self, model: SpecifiedModel, estimate: Estimate) -> None:
        super().__init__(model, estimate)
        self.df_model = self._n_params

    @property
    def _n_params(self) -> Any:
        return round(self._estimate.settings["df"], 6)

    @property
    def _why_no_standard_errors(self) -> str | None:
        if self.cov_type != "none":
            return None
        if self._estimate.settings["L1_wt"]:
            return (
                "A lasso chooses and shrinks the coefficients, so they have no standard errors or "
                "tests. With refit=True there are some, which ignore that choice."
            )
        return "A ridge has no robust standard errors, which these clusters or weights would need."

    def _warn_of_no_standard_errors(self) -> None:
        if self._why_no_standard_errors is not None:
            warn(self._why_no_standard_errors, InferenceWarning)

    @property
    def bse(self) -> pd.Series:  # type: ignore[override]
        """The standard errors; NaN, with a warning that says why, where the fit has none."""
        self._warn_of_no_standard_errors()
        return cast("pd.Series", np.sqrt(np.diag(self.cov_params())))

    @property
    def llr_pvalue(self) -> float:
        """NaN, with a warning: after a penalty, ``llr`` has no chi-squared distribution."""
        warn(_NO_MAXIMUM, InferenceWarning)
        return np.nan

    def _wald_cov(self, matrix: Array) -> Array:
        self._warn_of_no_standard_errors()
        cov = super()._wald_cov(matrix)
        return cov * np.nan if matrix[:, self._estimate.at_bound].any() else cov

    def _linear_prediction(
        self, exog: Array, value: Array, new: NewRows, is_ratio: bool
    ) -> LinearPrediction:
        self._warn_of_no_standard_errors()
        return super()._linear_prediction(exog, value, new, is_ratio)

    def _curves(self, new: NewRows) -> StepCurves:
        curves = super()._curves(new)
        if self._why_no_standard_errors is not None:
            curves.notes.append(self._why_no_standard_errors)
            curves.why_no_standard_errors = self._why_no_standard_errors
        return curves

    def _survival_curves(self, curves: CurveSet) -> SurvivalCurves:
        """Where rows differ only in dropped columns, their difference has no standard error."""
        is_dropped = self._estimate.at_bound
        has_dropped_columns = self._why_no_standard_errors is None and is_dropped.any()
        if has_dropped_columns and isinstance(curves, StepCurves):  # averages have their own check
            distinct = pd.DataFrame(curves.exog).dropna().drop_duplicates().to_numpy()
            if pd.DataFrame(np.where(is_dropped, 0, distinct)).duplicated().any():
                differs = is_dropped & (np.ptp(distinct, axis=0) > 0)
                names = list(compress(self._spec.design.coding.names, differs))
                curves.why_no_standard_errors = _describe_dropped(names)
        return super()._survival_curves(curves)

    def _averaged(
        self, arms: Sequence[Mapping[str, Table]], labels: pd.Index, data: Data
    ) -> AveragedCurves:
        """The refit's errors take a dropped coefficient to be known, and zero."""
        if self._why_no_standard_errors is None:
            varied = {name for arm in arms for name in arm}
            variables = variables_of_columns(self._spec.design)
            dropped = frozenset().union(*compress(variables, self._estimate.at_bound))
            if varied & dropped:
                warn(_describe_dropped(sorted(varied & dropped)), InferenceWarning)
        return super()._averaged(arms, labels, data)

    def _content(self, *args: Any, **kwargs: Any) -> Content:
        with holding_warnings():  # the summary has it as a note
            return super()._content(*args, **kwargs)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """As `CoxPHResults.summary_frame`, for intervals at the level 1 - ``alpha``."""
        with holding_warnings():  # each column would repeat it
            table = super().summary_frame(alpha)
        self._warn_of_no_standard_errors()
        return table

    def _tests(self, hypothesis: Hypothesis, *names: str) -> NoReturn:
        raise NotImplementedError(_NO_MAXIMUM)

    def _check_nested(self, restricted: CoxPHResults) -> None:
        self._tests(None)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Wald limits at the level 1 - ``alpha``; a penalised fit has no other ``method``."""
        if choice("method", method, ("wald", "profile")) == "profile":
            self._tests(None)
        return super().conf_int(alpha)

    def _describe(self, alpha: float) -> Description:
        found, ratios = self._estimate.settings, self._ratios(alpha).rename_axis(self._ratio_name)
        facts = [("Ties:", self._spec.ties.capitalize()), ("Alpha:", f"{found['alpha']:.4g}")]
        facts += [("L1 Weight:", f"{found['L1_wt']:g}"), ("Effective Df:", f"{found['df']:.4g}")]
        if found.get("refit"):
            note = "The chosen columns were refitted. Their tests ignore that choice."

        elif self._why_no_standard_errors is not None:
            note = self._why_no_standard_errors
        else:
            note = "The errors are from the penalised information, and ignore the shrinkage's bias."
        notes = [note, *["The penalty is on the standardised covariates."] * found["standardize"]]
        return Description(
            self._title, self._spec.design, self._estimate, ratios, None, facts, {}, notes
        )
