"""The code of the README, the manual and the examples runs, and prints what the pages show."""

import dataclasses
import doctest
import re
import runpy
import sys

import pytest
from support import ROOT, shared_path

import coxformula

BLOCKS = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCKS.search(page.read_text())
]


@pytest.fixture(autouse=True)
def leave_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in dataclasses.asdict(coxformula.limits).items():
        monkeypatch.setattr(coxformula.limits, name, value)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    if page.name == "dask.md":
        pytest.importorskip("distributed")
    names = {"__name__": "__main__"}
    for code, shown in BLOCKS.findall(page.read_text()):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        if shown:
            assert printed.split() == shown.split()


def test_docstring_example():
    outcome = doctest.testmod(sys.modules[coxformula.CoxPHModel.__module__])
    assert outcome.attempted and not outcome.failed


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "docs" / "examples" / name))
        return " ".join(capsys.readouterr().out.split())

    return run


def test_larynx_example(example):
    printed = example("larynx.py")
    assert "lr 18.0670 4" in printed and "score 20.5766 3" in printed
    assert "Survival at age 60, by stage" in printed


def test_nursing_home_example(example):
    printed = example("nursing_home.py", shared_path("nursing_home.csv"))
    assert "agespline -0.05167 0.01146 19.23306 0.00001 20.32116 0.00001 20.64925" in printed
    assert "SIMULATED" not in printed


def test_nursing_home_example_without_a_file(example):
    assert "SIMULATED" in example("nursing_home.py")


def test_the_examples_draw_every_picture(example, tmp_path):
    example("pictures.py")
    assert "employed -1.3392***" in example("recidivism.py")
    drawn, kept = (
        sorted(p.name for p in f.glob("*.png")) for f in (tmp_path, ROOT / "docs/images")
    )
    assert drawn == kept
