"""The array kernels that take a faster route on large inputs, against plain NumPy."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pandas as pd
import pytest
from support import assert_close

from coxformula.frames.levels import find_levels
from coxformula.numerics.arrays import gram
from coxformula.numerics.ranking import sorting_order, unique_and_ranks
from coxformula.numerics.segments import Segments

N = 30_000
VALUES = {
    "times": lambda rng: rng.exponential(size=N),
    "signed": lambda rng: np.r_[rng.normal(size=N), 0.0, -0.0, 5e-324, -5e-324, 1e308, -1e308],
    "neighbouring floats": lambda rng: 1 + rng.integers(0, 9, N) * 2.0**-52,
    "clustered": lambda rng: np.r_[0, 1e9 + rng.random(N) * 1e-3],
    "small integers": lambda rng: rng.integers(-5, 100_000, N),
    "large integers": lambda rng: rng.integers(0, 2**10, N) * 2**50 + rng.integers(0, 9, N),
    "days, some rare": lambda rng: np.ceil(rng.exponential(300, N)),
    "tenths": lambda rng: rng.normal(size=N).round(1),
    "a strided column": lambda rng: rng.normal(size=(N, 3)).round(2)[:, 1],
    "a pattern that the sample misses": lambda rng: np.arange(N) % 16 * 0.5,
    "integers with gaps": lambda rng: rng.integers(-50, 50, N) * 3,
    "constant": lambda rng: np.ones(N),
}


@pytest.mark.parametrize("kind", VALUES)
def test_sorting_order(kind):
    values = VALUES[kind](np.random.default_rng(0))
    order = sorting_order(values)
    assert np.array_equal(values[order], np.sort(values))
    assert np.array_equal(np.sort(order), np.arange(len(values)))


@pytest.mark.parametrize("kind", VALUES)
def test_ranks(kind):
    values = VALUES[kind](np.random.default_rng(0))
    for found, expected in zip(unique_and_ranks(values), np.unique(values, return_inverse=True)):
        assert np.array_equal(found, expected)


@pytest.mark.parametrize("lengths", [[N], [0, N, 3], [0] * 9, [1, 0, 2, 3, 4, 5, 70, 900, 1] * 30])
@pytest.mark.parametrize("trailing", [(), (3,), (4,)])
@pytest.mark.parametrize("step", [1, -1])
def test_running_sums_within_runs(lengths, trailing, step):
    bounds = np.cumsum([0, *lengths])
    values = np.random.default_rng(0).random((bounds[-1], *trailing))
    expected = [run[::step].cumsum(axis=0)[::step] for run in np.split(values, bounds[1:-1])]
    found = Segments(bounds).accumulate(values, reverse=step < 0)
    assert_close(found, np.concatenate(expected), rtol=1e-13)


@pytest.mark.parametrize("width", [1, 3, 17, 40])
@pytest.mark.parametrize("least_weight", [0, -0.2])
@pytest.mark.parametrize("with_other", [False, True])
def test_weighted_products(width, least_weight, with_other):
    rng = np.random.default_rng(0)
    matrix, weights = rng.random((N, width)), rng.uniform(-0.2, 1, N).clip(least_weight)
    other = rng.random((N, 2)) if with_other else None
    expected = np.einsum("ni,n,nj->ij", matrix, weights, other if with_other else matrix)
    assert_close(gram(matrix, weights, other), expected, rtol=1e-12)


@pytest.mark.parametrize("crossed", [False, True])
def test_threads_can_share_new_levels(crossed):
    """As Dask's threads do. Unguarded, pandas 2 raises or gives wrong positions."""
    values, together = np.random.default_rng(0).permutation(20_000), Barrier(4)

    def new_levels():
        return pd.MultiIndex.from_arrays(divmod(values, 2)) if crossed else pd.Index(values)

    def look_up(levels, wanted):
        together.wait()
        return find_levels(levels, wanted)

    with ThreadPoolExecutor(4) as pool:
        for _ in range(30):
            wanted = [new_levels()[1:] for _ in range(4)]
            for found in list(pool.map(look_up, [new_levels()] * 4, wanted)):
                np.testing.assert_array_equal(found, np.arange(1, len(values)))
