"""The one contract of every regression model. A new model or option joins it by one line."""

import copy
import io
import pickle
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from support import assert_close, gradient, random_frame

import coxformula as cf


@dataclass
class Case:
    kind: type
    options: dict = field(default_factory=dict)
    terms: str = "strata(g) + offset(off) + cluster(id)"
    event: str = "event"
    waived: str = ""  # the properties that its definition rules out
    rtol: float = 1e-7

    def model(self, data, right="arm + x", **options):
        formula = f"Surv(entry, time, {self.event}) ~ {right} + {self.terms}"
        return self.kind.from_formula(formula, data, **self.options | options)

    def fit(self, data, right="arm + x", **options):
        return self.model(data, right, **options).fit()

    def numbers(self, data, **options):
        results = self.fit(data, **options)
        return np.r_[results.params, results.bse, results.llf]

    def curves(self, results, data, unit=1):
        new = data.sort_values("x")[:3]
        names = ["cumulative_incidence", "state_probabilities", "conditional_survival"]
        method = next(getattr(results, name) for name in names if hasattr(results, name))
        table = method(new).summary_frame(np.array([2, 6]) * unit)
        return table[["probability" if "state" in table else "survival", "se"]].to_numpy()


CASES = {
    "breslow": Case(cf.CoxPHModel),
    # Efron's method counts a weighted row as one of the tied events, as R does.
    "efron": Case(cf.CoxPHModel, {"ties": "efron"}, waived="repeats"),
    "exact": Case(cf.CoxPHModel, {"ties": "exact"}, "strata(g) + offset(off)", waived="repeats"),
    "absorbed": Case(cf.CoxPHModel, {}, "absorb(g, z) + offset(off) + cluster(id)"),
    # The Hessian treats an estimated variance as known.
    "gamma": Case(cf.CoxPHModel, {}, "strata(g) + frailty(team)", waived="derivatives", rtol=1e-6),
    "known gamma": Case(cf.CoxPHModel, {}, "absorb(z) + frailty(id, variance=0.5) + cluster(id)"),
    "gaussian": Case(
        cf.CoxPHModel, {}, "offset(off) + (1 | team)", waived="derivatives", rtol=1e-6
    ),
    "tvc": Case(cf.CoxPHModel, {}, "tvc(z, log(t)) + z + strata(g) + cluster(id)"),
    "causes": Case(cf.CompetingRisksModel, event="cause"),
    "shared causes": Case(
        cf.CompetingRisksModel, {"shared": ["z"]}, "z + strata(g) + cluster(id)", event="cause"
    ),
    "states": Case(cf.MultiStateModel, {"state": "state"}, event="cause"),
    # Without id=, a cut would be a censoring and an entry.
    "fine-gray": Case(
        cf.FineGrayModel,
        {"censoring_groups": "z", "tied_censoring": "together"},
        event="cause",
        waived="cuts",
    ),
    "fine-gray, after": Case(
        cf.FineGrayModel, {"tied_censoring": "after"}, event="cause", waived="cuts"
    ),
    "weibull aft": Case(cf.AFTModel),
    "lognormal": Case(cf.AFTModel, {"dist": "lognormal"}),
    "loglogistic": Case(cf.AFTModel, {"dist": "loglogistic"}),
    "exponential": Case(cf.ParametricPHModel, {"dist": "exponential"}),
    "gengamma": Case(cf.AFTModel, {"dist": "gengamma"}, "offset(off) + cluster(id)", rtol=1e-6),
    "fixed scale": Case(cf.AFTModel, {"scale": 0.8}, "offset(off) + cluster(id)"),
    "piecewise": Case(cf.ParametricPHModel, {"dist": "piecewise", "breaks": [4]}, waived="units"),
    "spline": Case(cf.ParametricPHModel, {"dist": "spline", "df": 2}),
    "own gamma": Case(cf.AFTModel, {}, "offset(off) + frailty(variance=0.5) + cluster(id)"),
    "shared gamma": Case(cf.ParametricPHModel, {"id": "row"}, "frailty(team)", waived="repeats"),
    "shared invgauss": Case(
        cf.AFTModel, {"id": "row"}, "frailty(team, dist='invgauss')", waived="repeats"
    ),
    "cloglog": Case(
        cf.DiscreteTimeModel, {}, "strata(z) + offset(off) + cluster(row)", waived="units"
    ),
    "logit": Case(cf.DiscreteTimeModel, {"link": "logit", "baseline": "log(t)"}, waived="units"),
    "absorbed periods": Case(
        cf.DiscreteTimeModel, {"baseline": [3, 9]}, "absorb(g, z) + cluster(id)", waived="units"
    ),
    "meyer": Case(
        cf.DiscreteTimeModel,
        {"baseline": [4]},
        "frailty(variance=0.5) + cluster(id)",
        waived="units",
    ),
    "weibull ph": Case(cf.ParametricPHModel),
    "gompertz": Case(cf.ParametricPHModel, {"dist": "gompertz"}),
}


def cases(promise=""):
    chosen = {name: case for name, case in CASES.items() if promise not in case.waived.split()}
    return pytest.mark.parametrize("case", chosen.values(), ids=list(chosen))


@pytest.fixture
def data():
    frame = random_frame(1, 160)
    frame = frame.assign(cause=frame.event * (1 + frame.age % 2), state="well", row=frame.index)
    frame["entry"] = frame.entry.clip(upper=4)  # so that no risk set runs empty
    return frame.assign(team=(frame.time.rank() // 40 + frame.index % 8).astype(int))


@cases()
def test_row_order(case, data):
    assert_close(case.numbers(data.sample(frac=1, random_state=0)), case.numbers(data), case.rtol)


@cases("units")
@pytest.mark.parametrize("unit", [1 / 365.25, 86_400])
def test_units_of_time(case, data, unit):
    scaled = data.assign(time=data.time * unit, entry=data.entry * unit)
    found, expected = case.fit(scaled), case.fit(data)
    assert_close(found.wald_test().statistic, expected.wald_test().statistic, 10 * case.rtol)
    assert_close(case.curves(found, data, unit), case.curves(expected, data), 10 * case.rtol)


@cases("cuts")
def test_cut_rows(case, data):
    pieces = cf.split_episodes(data, [1, 3, 5, 11], "time", case.event, "entry", censored=0)
    assert len(pieces) > 2 * len(data)
    assert_close(case.numbers(pieces), case.numbers(data), case.rtol)


@cases("repeats")
def test_whole_weights_are_repeated_rows(case, data):
    data.loc[::7, "k"] = 0
    repeated = data.loc[data.index.repeat(data.k)]
    assert_close(case.numbers(data, weights="k"), case.numbers(repeated), case.rtol)


@cases()
@pytest.mark.filterwarnings("ignore:'cause' is blank in 1 row")
def test_missing_rows(case, data):
    holed, names = data.astype(object), ["entry", "time", case.event, "arm", "x"]
    names += [name for name in ("g", "off", "id") if re.search(rf"\b{name}\b", case.terms)]
    for row, name in enumerate(names):
        holed.loc[row, name] = None
    assert_close(case.numbers(holed), case.numbers(data[len(names) :]), case.rtol)


@cases("derivatives")
def test_derivatives_against_differences(case, data):
    results = case.fit(data)
    model, params = results.model, results.params.to_numpy() + 0.01
    assert_close(model.score(params), gradient(model.loglike, params, 2e-5), rtol=1e-6)
    assert_close(model.hessian(params), gradient(model.score, params, 2e-5), rtol=1e-6)


@cases()
def test_a_subset_test_is_a_refit(case, data):
    full, part = (case.model(data, right).fit(cov_type="nonrobust") for right in ("arm + x", "x"))
    test = full.lr_test("arm")
    assert test.df == len(full.params) - len(part.params)
    assert_close(test.statistic, 2 * (full.llf - part.llf), 10 * case.rtol)
    assert_close(full.compare_lr_test(part)[0], test.statistic, 10 * case.rtol)


@cases()
@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.filterwarnings("ignore:These standard errors are approximate")
def test_save_and_load(case, data, remove_data):
    results, file = case.fit(data), io.BytesIO()
    text, curves = results.summary().as_text(), case.curves(results, data)
    results.save(file, remove_data=remove_data)
    for loaded in (results, pickle.loads(file.getvalue()), copy.deepcopy(results)):
        assert loaded.summary().as_text() == text
        compared = slice(0, 1) if remove_data else slice(None)
        assert_close(case.curves(loaded, data)[:, compared], curves[:, compared], 1e-10)
        if remove_data:
            with pytest.raises(ValueError, match=r"remove_data\(\) dropped them"):
                loaded.lr_test("arm")


@cases()
def test_names_stay_text(case, data):
    data["arm"] = pd.Categorical(data.arm).rename_categories(["a", "<b>", "$x_1$"])
    results = case.fit(data.rename(columns={"x": "=1+1"}), "arm + `=1+1`")
    for table in (results.summary(), cf.summary_col([results])):
        assert "<b>" not in table.as_html() and "&lt;b&gt;" in table.as_html()
        assert r"\$x\_1\$" in table.as_latex()
        assert "'=1+1" in table.as_csv()
