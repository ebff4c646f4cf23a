"""All that we use of statsmodels' private names."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from statsmodels.base.data import ModelData, PandasData
from statsmodels.base.model import LikelihoodModel

from coxformula.base.specification import Specification


class SpecifiedModel(LikelihoodModel):
    """A statsmodels model whose ``data`` hold our specification, beside the names and labels.

    statsmodels would scan the arrays for constants and missing values. The design has done that.
    """

    def __init__(self, specification: Specification) -> None:
        self._spec = specification
        super().__init__(None, None, hasconst=False)

    def _handle_data(self, *_: object, **__: object) -> ModelData:
        formula = self._spec.design.formula
        sample = self._spec.frame.sample
        data_class = PandasData if formula.has_pandas_labels else ModelData

        data = data_class(np.zeros(1), hasconst=False)
        data.endog = data.orig_endog = None if sample is None else sample.stop
        data.exog = data.orig_exog = None if sample is None else sample.exog
        data.ynames = formula.response_label
        data.xnames = list(self._spec.names)
        data._cache["row_labels"] = None if sample is None else sample.index  # noqa: SLF001
        data.specification = self._spec
        return data


def specification_of(model: SpecifiedModel) -> Specification:
    return cast("Specification", model.data.specification)


def unwrapped(results: object) -> Any:
    """The results inside statsmodels' wrapper."""
    return getattr(results, "_results", results)
