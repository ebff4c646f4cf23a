"""What many tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from coxformula import CoxPHModel

ROOT = Path(__file__).resolve().parents[1]


def assert_close(actual, expected, rtol=1e-8):
    """Equal to a relative tolerance. Entries that are nearly 0 are judged by the largest."""
    actual, expected = (np.squeeze(np.array(part, dtype=float)) for part in (actual, expected))
    assert actual.shape == expected.shape
    floor = 1e-3 * np.abs(expected[np.isfinite(expected)]).max(initial=1e-9)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=rtol * floor)


def assert_printed(actual, printed):
    """Equal to figures given as text, to the digits that each shows."""
    figures = printed.split()
    rounded = [f"{x:.{len(f.partition('.')[2])}f}" for x, f in zip(np.ravel(actual), figures)]
    assert (np.size(actual), rounded) == (len(figures), figures)


def shared_path(name):
    """A data set that cannot be redistributed, from the folder ``shared/data`` beside ours."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} cannot be redistributed, and is not in ../shared/data")
    return path


def digest(values):
    """As in reference/answers.R: five evenly spaced rows, and the sum of squares."""
    values = np.reshape(np.asarray(values), (len(values), -1))
    return np.vstack([values[np.arange(5) * (len(values) - 1) // 4], (values**2).sum(axis=0)])


def cox(formula, data, **options):
    """A Cox fit, with the options split between the model and ``fit``."""
    fitting = {"cov_type", "cov_kwds", "groups", "maxiter", "method", "start_params"}
    model_options = {key: value for key, value in options.items() if key not in fitting}
    model = CoxPHModel.from_formula(formula, data, eval_env=1, **model_options)
    return model.fit(**{key: value for key, value in options.items() if key in fitting})


def random_frame(seed=0, n=80, tied=True):
    """A column for every role. Times are whole numbers if ``tied``."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    time = rng.exponential(8 * np.exp(-0.5 * x + 0.4 * z))
    time = np.ceil(time) if tied else time
    entry = time * rng.uniform(0, 0.8, n) * (rng.random(n) < 0.5)
    return pd.DataFrame(
        {
            "entry": np.floor(entry) if tied else entry,
            "time": time,
            "event": (rng.random(n) < 0.7).astype(int),
            "x": x,
            "z": z,
            "age": rng.integers(20, 90, n),
            "arm": rng.choice(["a", "b", "c"], n),
            "g": rng.integers(0, 3, n),
            "id": rng.integers(0, max(n // 4, 2), n),
            "k": rng.integers(1, 4, n),
            "w": rng.uniform(0.5, 2, n),
            "off": rng.normal(0, 0.3, n),
        }
    )


def formula_with(right="x + z", strata=False, entry=False, offset=False):
    left = "Surv(entry, time, event)" if entry else "Surv(time, event)"
    return f"{left} ~ {right}{' + strata(g)' * strata}{' + offset(off)' * offset}"


def gradient(function, point, step=1e-4):
    """Central differences of the fourth order, along the last axis."""
    point = np.asarray(point, dtype=float)

    def slope(move):
        near, far = (function(point + k * move) - function(point - k * move) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.stack([slope(move) for move in step * np.eye(len(point))], axis=-1)
