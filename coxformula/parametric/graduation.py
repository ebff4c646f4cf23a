"""Graduation of a life table by a law of mortality."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coxformula.base.results import ResultsWrapper
from coxformula.common.messages import choice, count
from coxformula.design.frame import ModelFrame
from coxformula.design.lifetable import prepare_life_table, read_ages
from coxformula.exceptions import DataError
from coxformula.inference.estimate import Estimate
from coxformula.numerics.arrays import Array
from coxformula.numerics.jet import Jet
from coxformula.parametric.lifetable import LifeTableTests
from coxformula.parametric.likelihood import LifeTableLikelihood
from coxformula.parametric.models import LawModel
from coxformula.parametric.results import LawResults
from coxformula.risksets.sample import Sample
from coxformula.storage import storable


@storable("graduation model")
class GraduationModel(LawModel):
    """A Gompertz or Gompertz-Makeham law, fitted to a life table by Poisson likelihood.

    Parameters
    ----------
    endog : array_like
        The deaths.
    exog : array_like
        The ages. A row's hazard is taken at exactly this age: for ages last birthday, add 0.5.
    exposure : array_like
        The central exposure to risk.
    law : {"gompertz", "gompertz-makeham"}, default "gompertz"
    missing : {"drop", "raise"}, default "drop"

    Notes
    -----
    The hazard is ``a + b exp(alpha age)``, in the parameters of `ParametricPHModel`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exposure: Any = None,
        law: str = "gompertz",
        missing: str = "drop",
    ) -> None:
        self.law = choice("law", law, ("gompertz", "gompertz-makeham"))
        self._law_name = ("ph", self.law)
        if not isinstance(endog, ModelFrame):
            labelled = isinstance(endog, pd.Series)
            data = {"deaths": endog, "age": np.squeeze(exog)}
            side = {"exposure": exposure}
            endog = prepare_life_table("deaths ~ age", data, None, side, missing, -1, labelled)
        super().__init__(endog)
        sample, roles = endog.sample, self._design.plan.roles
        if sample is None:
            return
        self.endog = self.data.endog = sample.life_table["deaths"]
        if not sample.event.any():
            raise DataError(
                f"There are no deaths in {roles['deaths'].label!r}, so no law can be fitted."
            )
        n_ages = len(np.unique(sample.stop))
        if n_ages < len(self.exog_names):
            raise DataError(
                f"{roles['age'].label!r} has {count(n_ages, 'distinct age')}, and the {self.law} "
                f"law needs at least {len(self.exog_names)}."
            )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        exposure: Any = None,
        law: str = "gompertz",
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> GraduationModel:
        """Build the model from a formula and a life table.

        Parameters
        ----------
        formula : str
            ``"deaths ~ age"``, or ``"deaths ~ I(age + 0.5)"`` to take each hazard at mid-year.
        data : DataFrame
        subset : array_like, optional
        exposure : str or array_like
        law, missing : optional
            See the class.
        eval_env : optional
            As in `CoxPHModel.from_formula`.

        Returns
        -------
        GraduationModel
        """
        frame = prepare_life_table(formula, data, subset, {"exposure": exposure}, missing, eval_env)
        return cls(frame, None, law=law)

    def _options(self) -> dict[str, Any]:
        return {"law": self.law}

    def _build_likelihood(self) -> LifeTableLikelihood:
        return LifeTableLikelihood(self._sample, self._law, np.zeros(1, dtype=bool), 1)

    def _wrap(self, found: Estimate) -> Any:
        return ResultsWrapper(GraduationResults(self, found))

    def predict(self, params: Any, exog: Any = None) -> Array:
        """The hazard at given parameters.

        Parameters
        ----------
        params : array_like
        exog : array_like, optional
            Ages on the model's own scale. By default those of the fitted rows.

        Returns
        -------
        ndarray
        """
        ages = self._sample.stop if exog is None else np.asarray(exog, dtype=float)
        variables = Jet.variables(list(self._checked(params)), False)
        return np.exp(self._law.log_hazard(ages, *variables).value)


@storable("graduation results")
class GraduationResults(LifeTableTests, LawResults):
    """The results of `GraduationModel.fit`. ``n_events`` is the number of deaths."""

    _title = "Graduation of a Life Table"
    _kept = LawResults._kept | {"fit": "_fit_note"}

    def _life_table(self) -> tuple[Sample, Array, int]:
        return self.model._sample, self.model.predict(self.params), len(self.params)

    @cached_property
    def _fit_note(self) -> str:
        signs = self.signs_test()
        note = f"Positive deviations: {signs.statistic} of {signs.n}, p = {signs.pvalue:.3f}."
        try:
            test = self.chi2_test()
        except DataError:
            return f"{note}\nToo few deaths for the chi-squared test."
        return f"Chi-squared {test.statistic:.2f} on {test.df} df, p = {test.pvalue:.3f}.\n{note}"

    def _notes(self) -> list[str]:
        age = self.model._design.plan.roles["age"].label
        note = f"Each row's hazard is taken at exactly {age!r}."
        return [note, *self._fit_note.splitlines(), *super()._notes()]

    def distribution_params(self) -> Any:
        """``a``, ``b`` and ``alpha`` of the hazard ``a + b exp(alpha age)``.

        Returns
        -------
        DataFrame
            One row. Each parameter has a column, and another ending in ``_se``.
        """
        return self._textbook(self._baseline_rows())

    def predict(self, exog: Any = None) -> Any:
        """The graduated hazard.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows, or plain values of the age column. By default the fitted rows.

        Returns
        -------
        Series
        """
        if exog is None:
            return self._by_row(self.model.predict(self.params), "hazard")
        design = self.model._design
        is_plain = not isinstance(exog, Mapping) and np.ndim(exog) < 2
        if is_plain:
            exog = {design.plan.roles["age"].columns[0]: exog}
        new, ages = read_ages(design, exog)
        return new.label(new.spread(self.model.predict(self.params, ages)), "hazard")
