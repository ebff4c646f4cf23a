"""Fits on Dask equal those in memory, whatever the partitioning."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from support import assert_close, cox, formula_with, random_frame

import coxformula
from coxformula import AFTModel, CoxPHModel, kaplan_meier
from coxformula.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    RedundantColumnWarning,
    SizeLimitError,
)

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
NO_YES = (False, True)


@pytest.fixture(autouse=True)
def threads():
    with dask.config.set(scheduler="threads"):
        yield


def partitioned(frame, cuts=(0, 1, 30, 30)):
    """By default with empty partitions, and one of a single row."""
    parts = [frame.iloc[a:b] for a, b in zip([0, *cuts], [*cuts, len(frame)])]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=frame.iloc[:0])


def check_same(lazy, eager, frame=None):
    assert lazy.params.index.equals(eager.params.index)
    assert (lazy.nobs, lazy.n_events, lazy.n_clusters) == (
        eager.nobs,
        eager.n_events,
        eager.n_clusters,
    )
    assert_close(lazy.params, eager.params)
    assert_close(lazy.cov_params(), eager.cov_params())
    assert_close([lazy.llf, lazy.llnull], [eager.llf, eager.llnull], rtol=1e-12)
    if frame is not None:
        pd.testing.assert_frame_equal(lazy.baseline_hazard(), eager.baseline_hazard(), rtol=1e-8)
        lazy_curves, curves = (fit.conditional_survival(frame[:3]) for fit in (lazy, eager))
        if lazy.cov_type == "nonrobust":
            assert_close(lazy_curves.summary_frame(), curves.summary_frame())
        else:
            assert_close(lazy_curves.survival(), curves.survival())
            with pytest.warns(
                InferenceWarning, match="approximate, because the rows are in a Dask"
            ):
                lazy_curves.summary_frame()
        assert lazy.summary().as_text() == eager.summary().as_text()


@pytest.mark.parametrize(
    ("ties", "strata", "entry", "weights"),
    list(product(("breslow", "efron"), NO_YES, NO_YES, (None, "w"))),
)
def test_options_in_combination(frame, ties, strata, entry, weights):
    frame.loc[[2, 40], "x"] = np.nan
    formula = formula_with(
        "arm + x" + " + cluster(id)" * entry, strata, entry, offset=bool(weights)
    )
    lazy, eager = (cox(formula, d, ties=ties, weights=weights) for d in (partitioned(frame), frame))
    check_same(lazy, eager, frame)


@pytest.mark.parametrize("order", ["time", "g", "event", "arm"])
@pytest.mark.parametrize("cuts", [(), (40,), range(7, 80, 7)], ids=len)
def test_any_partitioning(frame, order, cuts):
    frame["time"] *= np.where(frame.index % 2, 1 + 1e-13, 1)  # near-equal times in other partitions
    frame = frame.sort_values(order, ascending=False)
    formula = formula_with("arm + x + strata(z)", strata=True, entry=True)
    check_same(*(cox(formula, d, ties="efron") for d in (partitioned(frame, cuts), frame)), frame)


@pytest.mark.parametrize("params", [(1, 50), (1, -2000)])
def test_predictors_far_apart(frame, params):
    frame = frame.sort_values("z")
    formula = formula_with(strata=True, entry=True)
    lazy, eager = (
        CoxPHModel.from_formula(formula, d, ties="efron") for d in (partitioned(frame), frame)
    )
    assert_close(lazy.loglike(params), eager.loglike(params), rtol=1e-12)
    assert_close(lazy.hessian(params), eager.hessian(params))


@pytest.mark.parametrize(
    "identifiers",
    [
        lambda i: i + 2**60,
        lambda i: i / 2,
        lambda i: "loan " + i.astype(str),
        lambda i: pd.to_datetime(i, unit="h"),
    ],
)
def test_two_way_clusters_that_span_partitions(frame, identifiers):
    frame["id"] = identifiers(frame.id)
    options = {"cov_kwds": {"groups": ["id", "age"], "use_correction": True}}
    check_same(*(cox(formula_with(), data, **options) for data in (partitioned(frame), frame)))


def test_the_order_of_categories_is_not_taken_from_one_partition(frame):
    data = partitioned(frame, [40]).astype({"arm": "category"})
    with pytest.raises(FormulaError, match="depends on all rows"):
        cox(formula_with("arm.cat.codes"), data)
    check_same(*(cox(formula_with("I(arm > 'a')"), d) for d in (data, frame)))


def test_dates_as_clusters_in_files_of_different_units(frame):
    frame["id"] = pd.to_datetime(frame.id, unit="D")
    parts = [frame[:40].astype({"id": "M8[ns]"}), frame[40:].astype({"id": "M8[us]"})]
    data = dd.from_delayed(list(map(dask.delayed, parts)), meta=parts[0][:0], verify_meta=False)
    check_same(cox(formula_with(), data, groups="id"), cox(formula_with(), frame, groups="id"))


def test_groups_with_missing_values(frame):
    frame["id"] = frame.id.where(frame.index != 50)
    check_same(
        *(cox(formula_with("center(x)"), d, groups="id") for d in (partitioned(frame), frame))
    )


def test_subset_tests(frame):
    lazy, eager = (cox(formula_with("arm + x"), data) for data in (partitioned(frame, [40]), frame))
    assert_close(lazy.term_tests(), eager.term_tests())
    assert_close(lazy.hypothesis_tests("x = 0.3"), eager.hypothesis_tests("x = 0.3"))
    small = cox(formula_with("x"), partitioned(frame))
    assert_close(lazy.compare_lr_test(small), eager.compare_lr_test(small))


@pytest.mark.parametrize(
    "right",
    [
        "center(x) + standardize(age) + center(I(center(x) ** 2))",
        "bs(age, knots=[50]) + x",
        "ns(age, knots=[40, 60]) + x",
        "C(k) * x + I(age > 50) + poly(w, 2, raw=True)",
        "relevel(arm, 'last') + x:strata(z)",
    ],
)
def test_the_design_is_learned_from_all_partitions(frame, right):
    frame.loc[70:, "arm"] = "last"
    frame.loc[[0, frame.age.idxmax()], "x"] = np.nan
    frame.loc[0, "age"] = 5
    check_same(*(cox(formula_with(right), d) for d in (partitioned(frame), frame)), frame[1:])


def test_from_parquet_with_categories_dates_and_a_subset(frame, tmp_path):
    for name in ("entry", "time"):
        frame[name] = pd.Timestamp("2020") + pd.to_timedelta(frame[name], "D")
    frame["arm"] = pd.Categorical(frame.arm, ["c", "unused", "b", "a"])
    dd.from_pandas(frame, npartitions=3).to_parquet(tmp_path)
    lazy, formula = dd.read_parquet(tmp_path), formula_with("arm + x", entry=True)
    check_same(*(cox(formula, data, subset=data.age > 30) for data in (lazy, frame)), frame)


def test_warnings_come_once(frame):
    frame["event"] += 1
    with pytest.warns((DataWarning, RedundantColumnWarning)) as caught:
        results = cox(formula_with("x + I(-x)"), partitioned(frame))
    assert [warning.category for warning in caught] == [DataWarning, RedundantColumnWarning]
    assert_close(results.params, cox("Surv(time, event == 2) ~ x", frame).params)


@pytest.mark.parametrize(
    ("name", "value"), [("x", np.inf), ("time", -1), ("k", -2), ("event", 3), ("off", np.inf)]
)
def test_bad_values_get_the_same_messages(frame, name, value):
    frame.loc[50, name] = value
    messages = []
    for data in (partitioned(frame), frame):
        with pytest.raises(DataError) as caught:
            cox(formula_with(offset=True), data, weights="k")
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    ("right", "options", "error", "message"),
    [
        ("bs(x, df=5)", {}, FormulaError, "Give the knots"),
        ("ns(x, 3)", {}, FormulaError, "Give the knots"),
        ("poly(x, 2)", {}, FormulaError, "raw=True"),
        ("I(x - x.mean())", {}, FormulaError, "depends on all rows"),
        ("x.rank()", {}, FormulaError, "depends on all rows"),
        ("I(age > 88).groupby(id).cummax()", {}, FormulaError, "depends on all rows"),
        ("I(x / x.size)", {}, FormulaError, "depends on all rows"),
        ("x", {"weights": np.ones(80)}, DataError, "name of one of its columns"),
        ("x", {"subset": np.ones(80, dtype=bool)}, DataError, "lazy mask"),
        ("x", {"ties": "exact"}, NotImplementedError, "in memory"),
    ],
)
def test_refusals(frame, right, options, error, message):
    with pytest.raises(error, match=message):
        cox(formula_with(right), partitioned(frame), **options)


def test_what_needs_the_rows_says_so(frame):
    lazy = partitioned(frame)
    results = cox(formula_with(), lazy)
    for ask in (
        lambda: results.resid_martingale,
        lambda: results.resid_schoenfeld,
        lambda: results.predict(which="expected"),
        lambda: results.model.score_obs([0, 0]),
        lambda: results.conditional_survival(lazy),
        lambda: kaplan_meier(formula_with("z + cluster(id)"), lazy),
        lambda: AFTModel.from_formula(formula_with(), lazy, cure="~ 1"),
        results.ph_test,
        results.concordance,
        results.plot_residuals,
    ):
        with pytest.raises(NotImplementedError, match="needs the data in memory"):
            ask()


def test_too_many_event_times_are_refused(monkeypatch):
    monkeypatch.setattr(coxformula.limits, "risk_set_cells", 90)
    data = partitioned(random_frame(tied=False), [20, 40, 60])
    with pytest.raises(SizeLimitError, match="Round the times"):
        cox(formula_with(), data)
    assert cox("Surv(ceiling(time), event) ~ x + z", data).converged


def test_a_frame_that_changes_between_passes_is_refused(frame):
    lengths = iter(range(80, 0, -1))
    shrinking = dd.from_delayed([dask.delayed(lambda: frame[: next(lengths)])()], meta=frame[:0])
    with pytest.raises(DataError, match="must not change"):
        cox(formula_with(), shrinking)


def refuse_to_compute(*args, **kwargs):
    pytest.fail("something was computed")


@pytest.mark.parametrize("which", [("linear",), ("survival", 3), ("cumhaz", [2, 5]), ("survival",)])
def test_predictions_stay_lazy(frame, which):
    frame.loc[5, "x"] = np.nan
    data = partitioned(frame)
    lazy, eager = (cox(formula_with("arm + x", strata=True), d) for d in (data, frame))
    lazy.baseline_hazard()
    with dask.config.set(scheduler=refuse_to_compute):
        found = [
            lazy.predict(data, *which),
            eager.predict(data, *which),
            lazy.predict(None, *which),
        ]
    for result, new in zip(found, (frame, frame, None)):
        computed, expected = result.compute(), eager.predict(new, *which)
        assert computed.index.equals(expected.index)
        assert_close(computed, expected)


def test_parametric_predictions_on_a_dask_frame(frame):
    results = AFTModel.from_formula(formula_with(), frame).fit()
    assert_close(
        results.predict(partitioned(frame), "median").compute(), results.predict(frame, "median")
    )


def test_saved_results_need_no_dask(frame):
    content = pickle.dumps(cox(formula_with(strata=True), partitioned(frame)))
    assert b"dask" not in content
    check_same(pickle.loads(content), cox(formula_with(strata=True), frame), frame)


def test_an_interrupt_leaves_the_model_fit_for_use(frame):
    interrupts = []

    def fragile(values):
        if interrupts:
            raise interrupts.pop()
        return values

    model = CoxPHModel.from_formula(formula_with("fragile(x)"), partitioned(frame))
    with pytest.raises(KeyboardInterrupt):
        model.fit(callback=lambda _: interrupts.append(KeyboardInterrupt))
    assert_close(model.fit().params, cox(formula_with("x"), frame).params)


def test_two_worker_processes_and_the_loss_of_one(tmp_path):
    distributed = pytest.importorskip("distributed")
    frame = random_frame(n=2000)
    dd.from_pandas(frame, npartitions=6).to_parquet(tmp_path)
    formula = formula_with("arm + center(x) + cluster(id)", strata=True, entry=True)
    expected = cox(formula, frame, ties="efron")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        data = dd.read_parquet(tmp_path)
        with distributed.get_task_stream() as stream:
            check_same(cox(formula, data, ties="efron"), expected, frame)
        assert len({task["worker"] for task in stream.data}) == 2
        assert_close(expected.predict(data).compute(), expected.predict())

        model = CoxPHModel.from_formula(formula, data, ties="efron")
        results = model.fit(callback=lambda _: cluster.scale(1))
        assert len(client.nthreads()) == 1
        check_same(results, expected, frame)
