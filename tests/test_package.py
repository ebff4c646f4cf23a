"""The public surface, and what importing it costs."""

import inspect
import subprocess
import sys

import pytest

import coxformula
from coxformula import datasets, exceptions, hazreg

PUBLIC = [
    getattr(module, name)
    for module in (coxformula, datasets, exceptions, hazreg)
    for name in module.__all__
]


@pytest.mark.parametrize("thing", list(filter(callable, PUBLIC)), ids=lambda thing: thing.__name__)
def test_public_objects_describe_their_arguments(thing):
    members = [thing]
    if inspect.isclass(thing):
        members = [m for name, m in inspect.getmembers(thing, inspect.isroutine) if name[0] != "_"]
    assert inspect.getdoc(thing)
    for member in members:
        is_ours = str(getattr(member, "__module__", "")).startswith("coxformula")
        if (
            is_ours
            and callable(member)
            and member.__name__ not in ("initialize", "fit_regularized")
        ):
            names = inspect.signature(member).parameters.keys() - {"self"}
            assert {name for name in names if name not in inspect.getdoc(member)} == set(), member


def test_extras_are_not_imported_until_needed():
    script = """
import sys
import coxformula as cf

results = cf.CoxPHModel.from_formula("Surv(time, delta) ~ age", cf.datasets.load_larynx()).fit()
results.summary().as_text(), results.predict()
print(sorted({"dask", "matplotlib"} & set(sys.modules)))
sys.modules["matplotlib"] = None
try:
    results.baseline_survival().plot()
except ImportError as error:
    print(error)
"""
    imported, error = subprocess.check_output(
        [sys.executable, "-c", script], text=True
    ).splitlines()
    assert imported == "[]"
    assert "coxformula[plot]" in error
