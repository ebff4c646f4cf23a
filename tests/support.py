"""Assertions, data and shortcuts that many tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from coxformula import CoxPHModel

ROOT = Path(__file__).resolve().parents[1]

_OPTIONS_OF_FIT = {"cov_type", "cov_kwds", "groups", "maxiter", "method", "start_params"}


def assert_close(actual, expected, rtol=1e-8):
    """Assert equality to a relative tolerance, ignoring axes of length 1.

    An entry near 0 cannot meet a relative tolerance, so every entry may also differ by ``rtol``
    times a thousandth of the largest expected one.
    """
    actual = np.squeeze(np.array(actual, dtype=float))
    expected = np.squeeze(np.array(expected, dtype=float))
    assert actual.shape == expected.shape

    largest = np.abs(expected[np.isfinite(expected)]).max(initial=1e-9)
    floor = 1e-3 * largest
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=rtol * floor)


def assert_printed(actual, printed):
    """Assert equality to figures such as "0.51 -1.203", to the decimals that each shows."""
    figures = printed.split()
    assert np.size(actual) == len(figures)

    rounded = []
    for value, figure in zip(np.ravel(actual), figures):
        _, _, decimals = figure.partition(".")
        rounded.append(f"{value:.{len(decimals)}f}")
    assert rounded == figures


def shared_path(name):
    """The path of a data set that cannot be redistributed. Skips the test if it is absent.

    Such data sets are looked for in the folder ``shared/data`` beside the repository.
    """
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} cannot be redistributed, and is not in ../shared/data")
    return path


def digest(values):
    """Five evenly spaced rows and each column's sum of squares, shape (6, n_columns).

    reference/answers.R stores the same digest in place of a long array.
    """
    n_rows = len(values)
    table = np.reshape(np.asarray(values), (n_rows, -1))
    sampled_rows = np.arange(5) * (n_rows - 1) // 4
    sum_of_squares = (table**2).sum(axis=0)
    return np.vstack([table[sampled_rows], sum_of_squares])


def cox(formula, data, **options):
    """A Cox fit. Each option goes to the model or to ``fit``, whichever takes it."""
    model_options = {key: value for key, value in options.items() if key not in _OPTIONS_OF_FIT}
    fit_options = {key: value for key, value in options.items() if key in _OPTIONS_OF_FIT}
    # With eval_env=1, the formula sees the variables of the test that calls this function.
    model = CoxPHModel.from_formula(formula, data, eval_env=1, **model_options)
    return model.fit(**fit_options)


def random_frame(seed=0, n=80, tied=True):
    """Survival data with a column for every role. The times are whole numbers if ``tied``.

    R's stored answers were computed from these data, so the order of the draws must not change.

    ==================  ==========================================================
    entry, time, event  the outcome; about half of the rows have delayed entry
    x, z                a normal and a binary covariate, with effects 0.5 and -0.4
    age, arm            a whole number and a text covariate, without effects
    g, id               strata and clusters
    k, w                frequency weights and sampling weights
    off                 an offset
    ==================  ==========================================================
    """
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    z = rng.integers(0, 2, n)

    time = rng.exponential(8 * np.exp(-0.5 * x + 0.4 * z))
    if tied:
        time = np.ceil(time)

    delay = time * rng.uniform(0, 0.8, n)
    has_delayed_entry = rng.random(n) < 0.5
    entry = np.where(has_delayed_entry, delay, 0.0)
    if tied:
        entry = np.floor(entry)

    n_clusters = max(n // 4, 2)
    return pd.DataFrame(
        {
            "entry": entry,
            "time": time,
            "event": (rng.random(n) < 0.7).astype(int),
            "x": x,
            "z": z,
            "age": rng.integers(20, 90, n),
            "arm": rng.choice(["a", "b", "c"], n),
            "g": rng.integers(0, 3, n),
            "id": rng.integers(0, n_clusters, n),
            "k": rng.integers(1, 4, n),
            "w": rng.uniform(0.5, 2, n),
            "off": rng.normal(0, 0.3, n),
        }
    )


def formula_with(right="x + z", strata=False, entry=False, offset=False):
    """A formula for `random_frame`: the terms ``right``, and the roles that are switched on."""
    left = "Surv(entry, time, event)" if entry else "Surv(time, event)"
    formula = f"{left} ~ {right}"
    if strata:
        formula += " + strata(g)"
    if offset:
        formula += " + offset(off)"
    return formula


def gradient(function, point, step=1e-4):
    """The derivatives of a function at a point, with the last axis for the point's coordinates.

    They are central differences of the fourth order, with the step h:

        f'(x) = (8 [f(x + h) - f(x - h)] - [f(x + 2h) - f(x - 2h)]) / (12 h).
    """
    point = np.asarray(point, dtype=float)

    derivatives = []
    for h in step * np.eye(len(point)):
        near_difference = function(point + h) - function(point - h)
        far_difference = function(point + 2 * h) - function(point - 2 * h)
        derivatives.append((8 * near_difference - far_difference) / (12 * step))
    return np.stack(derivatives, axis=-1)
