"""Summaries: what they say, and that a user's text stays text in every format."""

import csv
import html
import io
import re

import numpy as np
import pytest
from support import cox, formula_with

import coxformula as cf
from coxformula import CoxPHModel, kaplan_meier, logrank_test, summary_col

LEVELS = ["!first", "<b>&", "a_b%$x$"]
NAME = "=1+1"


@pytest.fixture
def data(frame):
    frame["arm"] = frame.arm.map(dict(zip("abc", LEVELS)))
    return frame.rename(columns={"x": NAME, "g": "<i>_g"})


@pytest.fixture(params=["summary", "summary2", "summary_col"])
def table(request, data):
    results = cox(formula_with(f"arm + `{NAME}` + strata(`<i>_g`)"), data)
    return (
        summary_col([results])
        if request.param == "summary_col"
        else getattr(results, request.param)()
    )


def test_summary_of_the_larynx_fit(larynx):
    larynx.loc[90] = None
    text = cox("Surv(time, delta) ~ stage + age", larynx.astype(float)).summary().as_text()
    words = " ".join(text.split())
    for part in (
        "Observations: 90",
        "Dropped: 1",
        "Events: 50",
        "Ties: Breslow",
        "Type: nonrobust",
    ):
        assert part in words
    assert max(map(len, text.splitlines())) == 78


def test_summary_shows_the_fitted_numbers(larynx):
    text = " ".join(cox("Surv(time, delta) ~ C(stage) + age", larynx).summary().as_text().split())
    assert "C(stage)[T.4] 1.6931 0.4222 4.010 <0.001 0.8655 2.5206" in text
    assert "C(stage)[T.4] 5.4361 2.3763 12.4357" in text
    assert "Likelihood ratio 18.067 4 0.001 Wald 20.817 4 <0.001 Score 24.327 4 <0.001" in text


def test_summary_without_covariates(frame):
    results = cox(formula_with("1"), frame)
    assert f"{results.llf:.3f}" in results.summary().as_text()


def test_text(table):
    assert all(part in table.as_text() for part in (*LEVELS[1:], NAME))


def check_html(page):
    assert "<b>" not in page and "<i>" not in page
    shown = html.unescape(re.sub("<[^>]*>", "", page))
    assert all(level in shown for level in LEVELS[1:])


def test_html(table):
    check_html(table.as_html())


def test_jupyter(data):
    results = cox(formula_with("arm"), data)
    curves = results.conditional_survival(data.set_index("arm", drop=False)[:20])
    shown = [results, results.summary(), curves, kaplan_meier(formula_with("arm"), data)]
    for thing in (*shown, logrank_test(formula_with("arm"), data)):
        check_html(thing._repr_html_())


def test_latex(table):
    text = table.as_latex()
    assert r"\textless{}b\textgreater{}\&" in text
    assert r"a\_b\%\$x\$" in text
    assert not re.search(r"(?<!\\)[_%$]|[<>]", text)


def test_csv(table):
    cells = [cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
    assert f"'{NAME}" in cells and f"arm[T.{LEVELS[2]}]" in cells
    assert not any(cell.startswith("=") for cell in cells)


def test_column_names_never_run_as_code(frame):
    ran = []
    names = {"x": "ran.append(1)", "z": "') + ran.append(2) + Q('", "age": "` + ran.append(3) + `"}
    data = frame[["time", "event", *names]].rename(columns=names)
    model = CoxPHModel.from_formula("Surv(time, event) ~ .", data)
    assert model.fit().params.index.tolist() == list(names.values())
    assert ran == []


def test_a_caption_keeps_its_dollar_signs_as_text(frame):
    data = frame.assign(why=np.where(frame.event, "$5 to $9", "none"))
    html = cf.gray_test("Surv(time, why) ~ z", data, "$5 to $9", "none")._repr_html_()
    assert "<span>$</span>5 to <span>$</span>9" in html.partition("</caption>")[0]
