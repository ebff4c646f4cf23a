"""Settings and fixtures for the whole suite."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
pytest.register_assert_rewrite("support", "contract")

# tox sets this, to run the suite with statsmodels on its other formula engine.
formula_engine = os.environ.get("COXFORMULA_TEST_ENGINE")
if formula_engine:
    import statsmodels.formula

    statsmodels.formula.options.formula_engine = formula_engine


def pytest_addoption(parser):
    parser.addoption(
        "--thorough",
        action="store_true",
        help="run the whole grid of tests/contract, and not a pairwise selection",
    )


@pytest.fixture(autouse=True)
def close_figures():
    """Close the figures of each test, without importing matplotlib for those that draw none."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def frame():
    """80 simulated rows with tied times, and a column for every role."""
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
