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


@pytest.mark.parametrize("thing", list(filter(callable, PUBLIC)), ids=lambda thing: thing.__name__)
def test_public_objects_say_what_they_return(thing):
    members = {thing.__name__: thing}
    if inspect.isclass(thing):
        members = {name: member for name, member in inspect.getmembers(thing) if name[0] != "_"}
    for name, member in members.items():
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        if inspect.isfunction(function) and function.__module__.startswith("coxformula"):
            assert function.__annotations__.get("return", "Any") != "Any", name


@pytest.mark.parametrize("name", [name for name in coxformula.__all__ if name.endswith("Results")])
def test_results_have_few_of_our_classes_above_them(name):
    bases = getattr(coxformula, name).__mro__[1:]
    assert sum(base.__module__.startswith("coxformula") for base in bases) <= 6


def test_results_do_not_offer_the_methods_that_they_refuse():
    larynx = datasets.load_larynx()
    larynx["cause"] = larynx.delta * (1 + larynx.index % 2)
    model = coxformula.FineGrayModel.from_formula(
        "Surv(time, cause) ~ age", larynx, tied_censoring="after"
    )
    results = model.fit()

    assert "cumulative_incidence" in dir(results)
    assert not {"conditional_survival", "frailty_variance"} & set(dir(results))
    with pytest.raises(NotImplementedError, match="Use cumulative_incidence"):
        results.conditional_survival({"age": [60]})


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
