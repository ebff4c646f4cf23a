"""All that we use of statsmodels' private names."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.base.data import ModelData, PandasData
from statsmodels.base.model import LikelihoodModel

from coxformula.base.specification import Specification


class SpecifiedModel(LikelihoodModel):
    """Its ``data`` hold our specification beside the names and labels, and scan no array."""

    def __init__(self, specification: Specification) -> None:
        self._spec = specification
        super().__init__(None, None, hasconst=False)

    def _handle_data(self, *_: object, **__: object) -> ModelData:
        plan, sample = self._spec.design.plan, self._spec.frame.sample
        data = (PandasData if plan.labelled else ModelData)(np.zeros(1), hasconst=False)
        data.endog = data.orig_endog = None if sample is None else sample.stop
        data.exog = data.orig_exog = None if sample is None else sample.exog
        data.ynames, data.xnames = plan.response_label, list(self._spec.names)
        vars(data)["_cache"]["row_labels"] = None if sample is None else sample.index
        data.specification = self._spec
        return data


def unwrapped(results: object) -> Any:
    """The results inside statsmodels' wrapper."""
    return getattr(results, "_results", results)
