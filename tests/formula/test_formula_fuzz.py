"""Any text gives a fit or a clear error, and quoted text stays as typed.

The pieces are harmless names and signs, because a formula is run as code.
"""

import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, cox, random_frame

from coxformula import CoxPHModel, kaplan_meier
from coxformula.exceptions import DataError, FormulaError, SizeLimitError

DATA = random_frame(n=40).assign(**{"ph.ecog": lambda d: d.k, "my x": lambda d: d.x**2})
VALUES = [
    "x",
    "z",
    "arm",
    "age",
    "g",
    "ph.ecog",
    "`my x`",
    "0",
    "1",
    "2",
    "2.5",
    "'a'",
    "TRUE",
    ".",
]
CALLS = ["C", "I", "log", "factor", "strata", "offset", "cluster", "ns", "bs", "pmin", "center"]
CALLS += ["poly", "relevel", "ifelse", "Surv", "Q", "c", "scale", "cr", "as.numeric", "is.na"]
SIGNS = ["+", "-", "*", "/", ":", "^", "==", ">", "&", "|", "%in%", "%%", "%/%", ","]
NOISE = [*"()[]{}~`'\"\\#$=!;\n é", "lambda", "if", "for", "not", "1e", "None"]

expressions = st.recursive(
    st.sampled_from(VALUES),
    lambda inner: st.one_of(
        st.builds("{}({})".format, st.sampled_from(CALLS), inner),
        st.builds("{}({}, {})".format, st.sampled_from(CALLS), inner, inner),
        st.builds("{} {} {}".format, inner, st.sampled_from(SIGNS), inner),
        st.builds("({})".format, inner),
    ),
    max_leaves=5,
)
soup = st.lists(st.sampled_from(VALUES + CALLS + SIGNS + NOISE), max_size=8).map("".join)
texts = st.text(st.characters(exclude_categories=["Cs"]), max_size=8) | soup


def seeded(n_examples):
    return settings(max_examples=n_examples, derandomize=True, deadline=None, database=None)


def fits_or_explains(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for attempt in (
            lambda: CoxPHModel.from_formula(formula, DATA, eval_env=-1).fit().summary().as_text(),
            lambda: repr(kaplan_meier(formula, DATA)),
        ):
            try:
                outcome = attempt()
            except (FormulaError, DataError, SizeLimitError) as error:
                outcome = str(error)
            assert len(outcome) > 20
            assert "_column_" not in outcome


@seeded(600)
@given(expressions | soup)
def test_any_right_side(right):
    fits_or_explains(f"Surv(time, event) ~ {right}")


@seeded(300)
@given(st.one_of(soup, expressions, expressions.map("Surv(time, {})".format)))
def test_any_left_side(left):
    fits_or_explains(f"{left} ~ z")


@seeded(150)
@given(texts)
def test_string_literals_stay_as_typed(text):
    data = DATA.assign(label=np.array(["other level", f"<{text}>"], dtype=object)[DATA.z])
    results = cox(f"Surv(time, event) ~ I(label == {f'<{text}>'!r})", data)
    assert_close(results.model.exog, DATA.z)
    assert repr(f"<{text}>") in results.params.index[0]


@seeded(150)
@given(texts.filter(lambda text: text and "`" not in text and text not in DATA))
def test_any_column_name_works_in_backticks_and_under_a_dot(name):
    data = DATA[["time", "event", "x"]].rename(columns={"x": name})
    for right in (f"`{name}`", "."):
        model = CoxPHModel.from_formula(f"Surv(time, event) ~ {right}", data)
        assert model.exog_names == [name]
        assert_close(model.exog, DATA.x)
