"""The private names of other libraries on which we lean. A failure here names the file to mend."""

import numpy as np
import pandas as pd
import patsy
import pytest
from statsmodels.base.model import LikelihoodModelResults
from support import cox, formula_with

from coxformula import CoxPHResults
from coxformula.base.statsmodels_internals import unwrapped
from coxformula.distributed.dask_internals import empty_like
from coxformula.formula.patsy_internals import is_boxed_category, learned_by


def test_statsmodels(frame):
    where = "statsmodels changed: see coxformula/base/statsmodels_internals.py"
    results = cox(formula_with(), frame.set_axis(frame.index + 100))
    assert hasattr(results.model.data, "specification"), where
    assert results.model.data.row_labels[0] == 100, where
    assert unwrapped(results) is not results, where
    assert isinstance(results, CoxPHResults) and isinstance(results, LikelihoodModelResults), where


def test_patsy():
    where = "patsy changed: see coxformula/formula/patsy_internals.py"
    learned = learned_by("cr", np.arange(9.0), 3, constraints="center")
    assert learned["knots"] is not None and learned["knots"][[0, -1]].tolist() == [0, 8], where
    assert learned["constraints"].shape == (1, 4), where
    assert is_boxed_category(patsy.builtins.C([1, 2])), where


def test_dask(frame):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(frame[["x"]], npartitions=2)
    where = "Dask changed: see coxformula/distributed/dask_internals.py"
    assert isinstance(empty_like(lazy), pd.DataFrame) and empty_like(lazy).shape == (0, 1), where
