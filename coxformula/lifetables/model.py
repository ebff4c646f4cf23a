"""Graduation of a life table by a law of mortality."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxformula.base.model import RegressionModel
from coxformula.base.summary import Description
from coxformula.common.messages import choice, count
from coxformula.common.types import Array, Data, Values
from coxformula.design.frame import ModelFrame
from coxformula.design.lifetable import read_ages, read_life_table
from coxformula.design.plan import Request
from coxformula.exceptions import DataError
from coxformula.lifetables.comparison import LifeTableTests
from coxformula.numerics.jet import Jet
from coxformula.parametric.lawresults import LawResults
from coxformula.parametric.likelihood import LifeTableLikelihood
from coxformula.parametric.specification import LawSpecification
from coxformula.risksets.sample import Sample
from coxformula.storage import storable


class GraduationSpecification(LawSpecification):
    def __init__(self, frame: ModelFrame, law: str) -> None:
        self.law_name = ("ph", choice("law", law, ("gompertz", "gompertz-makeham")))
        super().__init__(frame, law=self.law_name[1])
        sample, roles = frame.sample, self.design.plan.roles
        if sample is None:
            return
        if not sample.event.any():
            raise DataError(
                f"There are no deaths in {roles['deaths'].label!r}, so no law can be fitted."
            )
        n_ages = len(np.unique(sample.stop))
        if n_ages < len(self.names):
            raise DataError(
                f"{roles['age'].label!r} has {count(n_ages, 'distinct age')}, and the {law} "
                f"law needs at least {len(self.names)}."
            )

    def build_likelihood(self) -> LifeTableLikelihood:
        return LifeTableLikelihood(self.frame, self.law, np.zeros(1, dtype=bool), 1)


@storable("graduation results")
class GraduationResults(LifeTableTests, LawResults):
    """The results of `GraduationModel.fit`. ``n_events`` is the number of deaths."""

    _title = "Graduation of a Life Table"
    _keeps = {"fit": "_fit_note"}

    def _life_table(self) -> tuple[Sample, Array, int]:
        return self._spec.sample, self.model.predict(self.params), len(self.params)

    @cached_property
    def _fit_note(self) -> str:
        signs = self.signs_test()
        note = f"Positive deviations: {signs.statistic} of {signs.n}, p = {signs.pvalue:.3f}."
        try:
            test = self.chi2_test()
        except DataError:
            return f"{note}\nToo few deaths for the chi-squared test."
        return f"Chi-squared {test.statistic:.2f} on {test.df} df, p = {test.pvalue:.3f}.\n{note}"

    def _describe(self, alpha: float) -> Description:
        about, age = super()._describe(alpha), self._spec.design.plan.roles["age"].label
        note = f"Each row's hazard is taken at exactly {age!r}."
        return replace(about, notes=[note, *self._fit_note.splitlines(), *about.notes])

    def distribution_params(self) -> pd.DataFrame:
        """``a``, ``b`` and ``alpha`` of the hazard ``a + b exp(alpha age)``.

        Returns
        -------
        DataFrame
            One row. Each parameter has a column, and another ending in ``_se``.
        """
        return self._textbook(self._baseline_rows())

    def predict(self, exog: Data = None) -> pd.Series:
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
        design = self._spec.design
        is_plain = not isinstance(exog, Mapping) and np.ndim(exog) < 2
        if is_plain:
            exog = {design.plan.roles["age"].columns[0]: exog}
        new, ages = read_ages(design, exog)
        return new.label(new.spread(self.model.predict(self.params, ages)), "hazard")


@storable("graduation model")
class GraduationModel(RegressionModel[GraduationResults]):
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

    _spec: GraduationSpecification
    _specification_class = GraduationSpecification
    _results_class = GraduationResults

    def __init__(
        self,
        endog: Values,
        exog: Data,
        exposure: Values = None,
        law: str = "gompertz",
        missing: str = "drop",
    ) -> None:
        if not isinstance(endog, GraduationSpecification):
            data, labelled = (
                {"deaths": endog, "age": np.squeeze(exog)},
                isinstance(endog, pd.Series),
            )
            request = Request({"exposure": exposure}, None, missing, eval_env=-1)
            endog = GraduationSpecification(
                read_life_table("deaths ~ age", data, request, labelled), law
            )
        self.law = endog.law_name[1]
        super().__init__(endog)
        if endog.frame.sample is not None:
            self.endog = self.data.endog = endog.sample.life_table["deaths"]

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: Values = None,
        *,
        exposure: Values = None,
        law: str = "gompertz",
        missing: str = "drop",
        eval_env: object = 0,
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
        request = Request({"exposure": exposure}, subset, missing, eval_env=eval_env)
        return cls._of(GraduationSpecification(read_life_table(formula, data, request), law))

    def predict(self, params: ArrayLike, exog: Data = None) -> Array:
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
        ages = self._spec.sample.stop if exog is None else np.asarray(exog, dtype=float)
        variables = Jet.variables(list(self._spec.checked(params)), False)
        return np.exp(self._spec.law.log_hazard(ages, *variables).value)
