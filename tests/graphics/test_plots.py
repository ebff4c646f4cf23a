"""What each plot draws."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.special import logit, ndtri
from support import assert_close, cox, formula_with, random_frame

import coxformula as cf
from coxformula import AFTModel, GraduationModel, kaplan_meier, risk_table
from coxformula.exceptions import SeparationWarning

SCALES = {
    "survival": lambda s: s,
    "failure": lambda s: 1 - s,
    "cumhaz": lambda s: -np.log(s),
    "loglog": lambda s: np.log(-np.log(s)),
    "logodds": lambda s: logit(1 - s),
    "probit": lambda s: ndtri(1 - s),
}


@pytest.fixture(autouse=True)
def never_show(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("a plot called show()"))


def rendered(ax):
    ax.figure.savefig(io.BytesIO(), dpi=30)
    return ax


@pytest.fixture(params=["kaplan_meier", "baseline", "conditional", "smooth"])
def curves(request, frame):
    if request.param == "kaplan_meier":
        return kaplan_meier(formula_with("g"), frame)
    if request.param == "smooth":
        return AFTModel.from_formula(formula_with(), frame).fit().conditional_survival(frame[:3])
    results = cox(formula_with(strata=True), frame)
    return (
        results.baseline_survival()
        if request.param == "baseline"
        else results.conditional_survival(frame[:3])
    )


@pytest.mark.parametrize("kind", SCALES)
def test_lines_are_the_curves_on_the_chosen_scale(curves, kind):
    _, given = pyplot.subplots()
    assert curves.plot(given, kind, ci=True, censor_marks=True) is given
    assert len(given.lines) == 3
    assert given.get_xscale() == ("linear" if kind in ("survival", "failure", "cumhaz") else "log")
    for place, line in enumerate(given.lines):
        x, y = line.get_data()
        drawn = np.isfinite(y)
        assert drawn.sum() > 5
        assert_close(y[drawn], SCALES[kind](curves.survival(x[drawn]).iloc[:, place]), rtol=1e-6)


def test_steps_bands_marks_and_numbers_at_risk(gehan):
    formula, times = "Surv(time, cens) ~ treat", [0, 10, 20, 30]
    curves = kaplan_meier(formula, gehan)
    ax = rendered(curves.plot(at_risk=times, alpha=0.1))
    assert ax.lines[0].get_xydata()[0].tolist() == [0, 1]
    assert ax.lines[0].get_drawstyle() == "steps-post"
    band, marks = ax.collections[:2]
    limits = curves.summary_frame(alpha=0.1).query("curve == '6-MP'")[["lower", "upper"]]
    assert set(band.get_paths()[0].vertices[:, 1]) == {1, *limits.to_numpy().ravel()}
    assert set(marks.get_offsets()[:, 0]) == set(gehan.time[gehan.cens == 0])
    written = [(text.xy[0], int(text.get_text())) for text in ax.texts if text.get_text().isdigit()]
    assert written == list(risk_table(formula, gehan, times)[["time", "n_risk"]].itertuples(False))
    assert len(curves.plot(ci=False, censor_marks=False).collections) == 0


@pytest.mark.parametrize(
    ("dist", "kind"), [("weibull", "loglog"), ("loglogistic", "logodds"), ("lognormal", "probit")]
)
def test_each_law_is_straight_on_its_scale_over_kaplan_meier(gehan, dist, kind):
    results = AFTModel.from_formula("Surv(time, cens) ~ treat", gehan, dist=dist).fit()
    ax = rendered(results.plot_fit(kind=kind))
    observed = kaplan_meier("Surv(time, cens) ~ treat", gehan).plot(kind=kind)
    assert_close(ax.lines[0].get_xydata(), observed.lines[0].get_xydata())
    x, y = ax.lines[-1].get_data()
    slopes = np.diff(y) / np.diff(np.log(x))
    assert_close(slopes, np.full(len(slopes), np.exp(-results.params["log_scale"])), rtol=1e-6)


def test_forest_plot(frame):
    results = cox(formula_with("arm + x"), frame)
    ax, table = rendered(results.plot_hazard_ratios(alpha=0.1)), results.hazard_ratios(0.1)
    assert ax.get_xscale() == "log"
    assert [label.get_text() for label in ax.get_yticklabels()] == table.index.tolist()
    assert_close(np.array(ax.collections[0].get_segments())[:, :, 0], table[["lower", "upper"]])
    aft = AFTModel.from_formula(formula_with(), frame).fit()
    assert_close(aft.plot_time_ratios().lines[-1].get_xdata(), aft.time_ratios()["estimate"])
    with pytest.warns(SeparationWarning):
        separated = cox(formula_with("x + event"), frame)
    assert rendered(separated.plot_hazard_ratios()).texts[1].get_text() == "not finite"


def test_schoenfeld_plot(frame):
    results = cox(formula_with("arm + x"), frame)
    assert len(results.plot_schoenfeld()) == 3
    ax = rendered(results.plot_schoenfeld("x", transform="identity", df=2))
    times, values = frame.time[frame.event == 1], results.resid_scaled_schoenfeld["x"]
    assert_close(ax.collections[0].get_offsets(), np.column_stack([times, values]))
    x, y = ax.lines[-1].get_data()
    assert_close(y, np.polyval(np.polyfit(times, values, 1), x))


@pytest.mark.parametrize("weights", [None, "k"])
def test_residual_plots(frame, weights):
    results = cox(formula_with(entry=True), frame, weights=weights)
    for covariate, values in (("age", frame.age), ("z", frame.z), (None, results.predict())):
        points = rendered(results.plot_residuals(covariate)).collections[0].get_offsets()
        assert_close(points, np.column_stack([values, results.resid_martingale]))


def test_cox_snell_plot_is_the_hazard_of_the_residuals(frame):
    results = cox(formula_with(), frame)
    x, y = rendered(results.plot_residuals(kind="coxsnell")).lines[0].get_data()
    order = np.argsort(results.resid_coxsnell.to_numpy())
    assert_close(x[1:], results.resid_coxsnell[order])
    assert_close(y[1:], np.cumsum(frame.event.to_numpy()[order] / np.arange(80, 0, -1)))


def test_life_table_plot():
    table = pd.DataFrame({"age": [60, 70, 80, 90], "deaths": [0, 4, 9, 30], "exposure": 100})
    results = GraduationModel.from_formula("deaths ~ age", table, exposure="exposure").fit()
    crude, _, graduated = rendered(results.plot()).lines
    assert_close(crude.get_ydata(), [0.04, 0.09, 0.3])
    assert_close(graduated.get_ydata(), results.predict())


def test_labels_stay_text(frame):
    frame["$a_$"] = frame.arm.map({"a": "_hidden", "b": r"$\frac$", "c": "5$ to 9$"})
    formula = formula_with("`$a_$`")
    legend = rendered(kaplan_meier(formula, frame).plot(at_risk=True)).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [
        r"\$\frac\$",
        r"5\$ to 9\$",
        "_hidden",
    ]
    rendered(cox(formula, frame).plot_hazard_ratios())
    rendered(cox(formula, frame).plot_schoenfeld()[0])


def test_labels_by_key(frame):
    curves = kaplan_meier(formula_with("arm"), frame)
    ax = curves.plot(labels={"c": "third", "a": "first"})
    assert [line.get_label() for line in ax.lines] == ["first", "b", "third"]
    with pytest.raises(ValueError, match="labels has the key 'd'"):
        curves.plot(labels={"d": "fourth"})


def test_bad_plot_arguments(frame):
    results = cox(formula_with(), frame)
    with pytest.raises(ValueError, match="kind must be one of"):
        results.baseline_survival().plot(kind="density")
    with pytest.raises(ValueError, match="labels needs 2 names"):
        results.plot_hazard_ratios(labels=["one"])
    with pytest.raises(ValueError, match="too many for Kaplan-Meier"):
        AFTModel.from_formula(formula_with(), frame).fit().plot_fit()


@pytest.mark.parametrize(
    "right", ["x", "x + frailty(variance=0.5)", "x + frailty(id, variance=0.1)"]
)
def test_a_parametric_cox_snell_plot_with_delayed_entry(right):
    data = random_frame(tied=False)
    results = cf.ParametricPHModel.from_formula(f"Surv(entry, time, event) ~ {right}", data).fit()
    hazard = results.plot_residuals(kind="coxsnell").lines[0].get_xydata()
    assert np.interp(1, *hazard.T) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("weight", "expected"), [(1.25, "52.5"), (1000.1, "42,004")])
def test_large_weighted_numbers_at_risk_have_no_decimal(gehan, weight, expected):
    curve = kaplan_meier("Surv(time, cens) ~ 1", gehan.assign(w=weight), weights="w")
    assert expected in [text.get_text() for text in rendered(curve.plot(at_risk=[0])).texts]
