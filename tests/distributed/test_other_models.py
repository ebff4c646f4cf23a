"""The other models on Dask, the number of readings, and threads."""

import sys

import numpy as np
import pandas as pd
import pytest
from reference.data import competing
from support import assert_close, cox, random_frame

import coxformula as cf
from coxformula.exceptions import InferenceWarning
from coxformula.numerics import threads

dd = pytest.importorskip("dask.dataframe")


@pytest.mark.parametrize(
    ("kind", "left", "options"),
    [
        (cf.AFTModel, "entry, time, event", {"dist": "lognormal"}),
        (cf.AFTModel, "time - 1, time, type='interval2'", {}),
        (cf.ParametricPHModel, "time, event", {"dist": "piecewise", "breaks": [4], "weights": "w"}),
        (cf.DiscreteTimeModel, "entry, time, event", {"baseline": [3, 8], "weights": "k"}),
        (cf.CompetingRisksModel, "entry, time, cause", {"shared": ["x"], "ties": "efron"}),
    ],
)
@pytest.mark.filterwarnings("ignore:A cumulative incidence is wrong if")
def test_a_fit_equals_the_one_in_memory(kind, left, options):
    data, formula = competing(), f"Surv({left}) ~ arm + x + strata(z) + cluster(id)"
    lazy, eager = (
        kind.from_formula(formula, rows, **options).fit()
        for rows in (dd.from_pandas(data, 3), data)
    )
    assert_close(lazy.summary_frame(), eager.summary_frame(), 1e-6)
    assert_close([lazy.llf, lazy.llnull], [eager.llf, eager.llnull])
    curves = [
        getattr(fit, "cumulative_incidence", None) or fit.conditional_survival
        for fit in (lazy, eager)
    ]
    if kind is cf.CompetingRisksModel:  # the errors of its baselines need the rows
        with pytest.warns(InferenceWarning, match="approximate, because the rows are in a Dask"):
            found = curves[0](data[:2]).summary_frame(5)
        assert_close(found.probability, curves[1](data[:2]).summary_frame(5).probability, 1e-6)
    else:
        assert_close(*(call(data[:2]).summary_frame(5).se for call in curves), 1e-6)


def test_curves_and_tests_equal_those_in_memory():
    data, formula = random_frame(0, 300), "Surv(entry, time, event) ~ arm + z + strata(g)"
    data.loc[::9, "arm"] = None
    lazy, eager = (
        cf.kaplan_meier(formula, rows, "k").summary_frame()
        for rows in (
            dd.from_pandas(data.eval("entry = entry * 0"), 4),
            data.eval("entry = entry * 0"),
        )
    )
    pd.testing.assert_frame_equal(lazy, eager)
    assert repr(cf.logrank_test(formula, dd.from_pandas(data, 4))) == repr(
        cf.logrank_test(formula, data)
    )


def test_what_needs_the_data_in_memory_says_so():
    lazy = dd.from_pandas(competing(), 2)
    for call, right, options in [
        (cf.AFTModel.from_formula, "frailty()", {}),
        (cf.AFTModel.from_formula, "x", {"cure": "~ 1"}),
        (cf.ParametricPHModel.from_formula, "x", {"dist": "spline"}),
        (cf.CoxPHModel.from_formula, "tvc(x)", {}),
        (cf.FineGrayModel.from_formula, "x", {}),
        (cf.kaplan_meier, "cluster(id)", {}),
    ]:
        with pytest.raises(NotImplementedError, match="in memory"):
            call(f"Surv(time, event) ~ {right}", lazy, **options)


def test_a_cox_fit_reads_the_data_at_most_six_times():
    readings = []

    def read(seed):
        readings.append(seed)
        return random_frame(seed, 30_000)

    cox(
        "Surv(time, event) ~ x + z",
        dd.from_map(read, range(4), meta=random_frame()[:0]),
        ties="efron",
    )
    assert 2 < readings.count(3) <= 6


def test_categories_that_threads_share():
    levels = pd.CategoricalDtype([f"level {k}" for k in range(3000)])
    data = random_frame(0, 640).assign(
        site=lambda d: pd.Categorical.from_codes(d.g * 999, dtype=levels)
    )
    formula = "Surv(time, event) ~ site + I(site == 'level 0'):x + strata(arm)"
    expected, interval = cox(formula, data).params, sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with pytest.importorskip("dask").config.set(scheduler="threads", num_workers=8):
            assert_close(cox(formula, dd.from_pandas(data, 16)).params, expected)
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("kind", [cf.CoxPHModel, cf.AFTModel])
def test_no_result_depends_on_the_number_of_threads(kind, monkeypatch):
    data, found = random_frame(0, 130_000), []
    for size in (1, 3):
        monkeypatch.setattr(threads, "n_threads", lambda size=size: size)
        results = kind.from_formula("Surv(time, event) ~ x + z + age + w + cluster(id)", data).fit()
        found.append(np.r_[results.params, results.bse, results.concordance().se])
    assert np.array_equal(*found)


def test_the_usual_limits_hold_and_pools_do_not_nest(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.n_threads() == 1
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, "4")
    assert threads._pool(2, 0).submit(threads.n_threads).result() == 1
