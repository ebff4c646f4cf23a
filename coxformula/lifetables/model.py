"""Graduation of a life table by a law of mortality."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxformula.base.model import RegressionModel
from coxformula.common.types import Array, Data, Values
from coxformula.design.lifetable import read_life_table
from coxformula.design.options import DataOptions
from coxformula.lifetables.hazard import hazard_at_ages
from coxformula.lifetables.results import GraduationResults
from coxformula.lifetables.specification import GraduationSpecification
from coxformula.storage import storable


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
        if isinstance(endog, GraduationSpecification):
            specification = endog
        else:
            data = {"deaths": endog, "age": np.squeeze(exog)}
            data_options = DataOptions({"exposure": exposure}, missing=missing, eval_env=-1)
            labelled = isinstance(endog, pd.Series)
            frame = read_life_table("deaths ~ age", data, data_options, labelled)
            specification = GraduationSpecification(frame, law)
        self.law = specification.key.name
        super().__init__(specification)
        if specification.frame.sample is not None:  # the response is the deaths, and not the ages
            self.endog = self.data.endog = specification.sample.life_table["deaths"]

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
        data_options = DataOptions({"exposure": exposure}, subset, missing, eval_env=eval_env)
        frame = read_life_table(formula, data, data_options)
        return cls._from_specification(GraduationSpecification(frame, law))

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
        return hazard_at_ages(self._spec.distribution, self._spec.checked_params(params), ages)
