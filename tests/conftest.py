import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
pytest.register_assert_rewrite("support")

if engine := os.environ.get("COXFORMULA_TEST_ENGINE"):
    import statsmodels.formula

    statsmodels.formula.options.formula_engine = engine


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def frame():
    from support import random_frame

    return random_frame()


@pytest.fixture
def larynx():
    from coxformula import datasets

    return datasets.load_larynx()


@pytest.fixture
def gehan():
    from coxformula import datasets

    return datasets.load_gehan()
