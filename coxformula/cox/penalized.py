"""The results of a penalised fit."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.base.summary import Description
from coxformula.common.messages import choice
from coxformula.common.types import Hypothesis
from coxformula.cox.results import CoxPHResults
from coxformula.inference.estimate import Estimate
from coxformula.storage import storable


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

    def _tests(self, hypothesis: Hypothesis, *names: str) -> NoReturn:
        raise NotImplementedError(
            "A penalised fit is no maximum of the likelihood, so it has no such test. Use fit()."
        )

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

        elif found["L1_wt"]:
            note = "A lasso chooses and shrinks the coefficients, so they have no errors or tests."
        elif self.cov_type == "none":
            note = "A ridge has no robust errors, which these clusters or weights would need."
        else:
            note = "The errors are from the penalised information, and ignore the shrinkage's bias."
        notes = [note, *["The penalty is on the standardised covariates."] * found["standardize"]]
        return Description(
            self._title, self._spec.design, self._estimate, ratios, None, facts, {}, notes
        )
