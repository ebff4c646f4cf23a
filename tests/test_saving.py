"""Saving and loading."""

import datetime
import io
import json
import os
import pickle
import stat
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import outputs
import pandas as pd
import pytest
from estimators import every_model
from saved import kinds
from support import ROOT, assert_close, cox, formula_with, random_frame

import coxformula as cf
from coxformula import CoxPHResults, storage
from coxformula.exceptions import StorageError

RELEASED = sorted((ROOT / "tests" / "saved").glob("format*/*.pickle"))
# These hold the rows of a robust fit, from which the standard errors of curves are computed anew.
# Those were too small or too large in 0.2.0, so the files give the numbers of a fit made today.
ROBUST_FROM_ROWS = ("cox", "fine_gray", "adjusted")


@pytest.fixture(scope="module")
def things():
    return kinds.build()


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_released_formats_open_whole(path):
    folder = path.parent
    if path.stem in ROBUST_FROM_ROWS:
        folder = folder.with_name(f"format{storage.FORMAT}")
    expected = json.loads((folder / "numbers.json").read_text())[path.stem]
    assert_close(kinds.numbers(path.stem, pickle.loads(path.read_bytes())), expected)


def test_every_kind_has_a_file_in_the_current_format(things):
    assert {p.stem for p in RELEASED if p.parent.name == f"format{storage.FORMAT}"} == set(things)


def test_results_load_in_a_new_process(things, tmp_path):
    (tmp_path / "all").write_bytes(pickle.dumps(things))
    script = (
        "import json, pickle, sys; things = pickle.load(open(sys.argv[1], 'rb'));"
        "from saved.kinds import numbers;"
        "print(json.dumps({name: numbers(name, thing) for name, thing in things.items()}))"
    )
    command = [sys.executable, "-W", "error", "-c", script, tmp_path / "all"]
    found = json.loads(subprocess.check_output(command, cwd=ROOT / "tests"))
    for name, thing in things.items():
        assert_close(found[name], kinds.numbers(name, thing), rtol=1e-12)


def test_the_state_is_plain_data(things):
    imported = set()

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            imported.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recording(io.BytesIO(pickle.dumps(things))).load()
    assert imported == {"coxformula.storage.restore"}


def test_the_callers_variables_are_saved(frame, tmp_path):
    def fit_inside_a_function():
        cutoff, knots = 50, [-0.5, 0.5]  # noqa: F841 (the formula reads them)
        right = "arm + I(age > cutoff) + bs(x, knots=knots, degree=1) + np.log(k) + poly(w, 2)"
        return cox(formula_with(right, strata=True), frame)

    results = fit_inside_a_function()
    results.save(tmp_path / "fit")
    assert_close(results.load(tmp_path / "fit").predict(frame), results.predict())


@every_model
def test_no_row_is_left_after_remove_data(kind):
    def saved(n):
        data = random_frame(n=n).assign(time=lambda d: np.minimum(d.time, 5), entry=0)
        data = data.assign(id="patient " + data.id.astype(str)).rename(index="row {}".format)
        model = kind.from_formula(formula_with("x + cluster(id)", entry=True), data, weights=data.w)
        results, file = model.fit(), io.BytesIO()
        assert len(results.resid_martingale) == n
        results.save(file, remove_data=True)
        assert results.model.exog is None
        return data, file.getvalue()

    (data, small), (_, large) = saved(200), saved(5000)
    assert len(large) < len(small) + 500
    assert b"patient" not in small and b"row 1" not in small
    assert not any(value.tobytes() in small for value in np.r_[data.x, data.w])


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_local_function_is_refused_and_no_file_is_harmed(frame, tmp_path, remove_data):
    def square(values):
        return values**2

    results = cox(formula_with("square(x)"), frame)
    (tmp_path / "old").write_text("kept")
    for name in ("old", "new"):
        with pytest.raises(StorageError, match="uses 'square'.*importable module"):
            results.save(tmp_path / name, remove_data=remove_data)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old", "kept")]
    assert len(results.resid_martingale) == 80


def test_an_importable_function_is_saved_by_name(frame, tmp_path):
    from scipy.stats import zmap  # noqa: F401 (the formula reads it)

    results = cox(formula_with("zmap(x, [0, 1])"), frame)
    results.save(tmp_path / "fit")
    assert_close(CoxPHResults.load(tmp_path / "fit").predict(frame), results.predict())


@pytest.mark.parametrize(
    "levels",
    [
        pd.date_range("2020", periods=3),
        pd.date_range("2020", periods=3, tz="Europe/Oslo"),
        pd.interval_range(0, 3),
        pd.period_range("2020", periods=3, freq="M"),
        pd.period_range("2020", periods=3, freq="Y"),
        pd.Index([1, "two", 3.5]),
        pd.Index([uuid.UUID(int=number) for number in range(3)]),
        pd.Index([datetime.time(hour) for hour in range(3)]),
        pd.Index([Fraction(number, 3) for number in range(3)]),
    ],
    ids=lambda levels: str(levels.dtype),
)
def test_levels_and_labels_of_any_type(frame, levels):
    data = frame.assign(level=levels[frame.g]).set_index(["level", "id"], drop=False)
    results = cox(formula_with("C(level)"), data)
    loaded = pickle.loads(pickle.dumps(results))
    assert_close(loaded.predict(data), results.predict())
    assert loaded.resid_martingale.index.tolist() == data.index.tolist()


def test_a_newer_format_is_refused():
    with pytest.raises(StorageError, match="Upgrade coxformula"):
        storage.restore(storage.FORMAT + 1, None)


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-03-01", periods=80, tz="Europe/Oslo"),
        pd.date_range("2020", periods=80, tz="UTC"),
        pd.date_range("2020", periods=80, tz=datetime.timezone(datetime.timedelta(hours=-5))),
        pd.Index([None, *range(2**60, 2**60 + 79)], dtype="Int64"),
        pd.Index([None, True, False, True] * 20, dtype="boolean"),
        pd.CategoricalIndex(["low", "high"] * 40, ["low", "high"], ordered=True),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_row_labels_come_back_equal(frame, labels):
    results = cox(formula_with(), frame.set_axis(labels))
    loaded = pickle.loads(pickle.dumps(results)).resid_martingale.index
    assert loaded.equals(labels)
    assert str(loaded.dtype) == str(labels.dtype)


@pytest.mark.parametrize(
    ("text", "spellings"),
    [
        ("2020", ["A-DEC", "Y-DEC"]),
        ("2020-01-01 05:00", ["H", "h"]),
        ("2020-01-01", ["5T", "5min"]),
    ],
)
def test_periods_open_in_the_spelling_of_pandas_2_and_of_pandas_3(text, spellings):
    old, new = (storage.decode({"type": "period", "value": [text, name]}) for name in spellings)
    assert old == new
    assert old.start_time == pd.Timestamp(text)


def test_every_public_result_has_a_saved_kind(things):
    classes = [getattr(cf, name) for name in cf.__all__ if not name.endswith("Model")]
    for kind in filter(lambda thing: isinstance(thing, type), classes):
        assert any(isinstance(thing, kind) for thing in things.values()), kind


def test_a_failed_save_keeps_the_rows(frame, tmp_path):
    results = cox(formula_with(), frame)
    with pytest.raises(FileNotFoundError, match="typo.fit"):
        results.save(tmp_path / "typo" / "fit", remove_data=True)
    assert len(results.resid_martingale) == len(frame)


@pytest.mark.skipif(os.name != "posix", reason="these are POSIX modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_the_mode_of_the_file(frame, tmp_path, mode):
    results = cox(formula_with(), frame)
    saved, plain = tmp_path / "saved", tmp_path / "plain"
    results.save(saved)
    plain.write_text("")
    assert saved.stat().st_mode == plain.stat().st_mode
    saved.chmod(mode)
    results.save(saved)
    assert stat.S_IMODE(saved.stat().st_mode) == mode


def test_threads_save_to_one_path(frame, tmp_path):
    results = cox(formula_with("x + frailty(id)"), frame)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(results.save, [tmp_path / "fit"] * 40))
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    expected = cox(formula_with("x + frailty(id)"), frame).frailty_variance()
    assert_close(CoxPHResults.load(tmp_path / "fit").frailty_variance(), expected)


@pytest.mark.filterwarnings("ignore::coxformula.exceptions.ConvergenceWarning")
def test_a_frailty_fit_far_from_its_maximum_prints_and_saves():
    model = cf.ParametricPHModel.from_formula("Surv(time, event) ~ x + frailty()", outputs.DATA)
    loaded = pickle.loads(pickle.dumps(model.fit([-2, 0.3, 0, 0.2], maxiter=0)))

    assert "did not converge" in loaded.summary().as_text()
    assert np.isnan(loaded.frailty_test().pvalue)
