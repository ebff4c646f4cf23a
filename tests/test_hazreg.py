"""The functions of Grund and Yang's library."""

import brute_force
import numpy as np
import pytest
from support import assert_close, gradient

from coxformula import hazreg


@pytest.fixture
def data(frame):
    return hazreg.hazdat(frame.time, frame.event, frame[["x", "z"]])[0]


def test_hazdat_keeps_each_row_together(frame, data):
    expected = frame.iloc[data[:, 2].astype(int) - 1][["time", "event", "x", "z"]]
    assert_close(data[:, [0, 1, 4, 5]], expected)
    assert hazreg.hazdat([3, 1, 2], [1, 0, 1])[1] == 0


def test_hazkpm():
    data, _ = hazreg.hazdat([2, 1, 3, 2, 1, 6, 1, 3, 2], [1, 1, 1, 1, 0, 0, 1, 1, 1])
    lower, estimate, upper = hazreg.hazkpm(data, alpha=0.1)
    counts = [3, 3, 3]
    survival = np.repeat(np.cumprod([7 / 9, 3 / 6, 1 / 3]), counts)
    half = (
        1.6448536269514722 * survival * np.repeat(np.cumsum([2 / 63, 3 / 18, 2 / 3]), counts) ** 0.5
    )
    assert_close(estimate.T, [data[:, 0], survival])
    assert_close(lower[:, 1], np.maximum(survival - half, 0))
    assert_close(upper[:, 1], np.minimum(survival + half, 1))


def test_likelihood_fit_and_curves(frame, data):
    rows, exog = brute_force.columns(frame), frame[["x", "z"]].to_numpy()
    beta, iterates, criteria = hazreg.hazbeta(data)
    ll, score, information = hazreg.hazregll(data, beta)
    assert_close(ll, brute_force.cox_loglike(rows, exog @ beta, "breslow"))
    assert np.abs(score).max() < 1e-9
    assert_close(information, -gradient(lambda b: hazreg.hazregll(data, b)[1], beta))
    assert_close(iterates[-1], beta)
    assert len(criteria) == len(iterates)
    times, jumps, _ = brute_force.breslow_jumps(rows, exog @ beta)
    cumhaz = (times <= data[:, [0]]) @ jumps
    assert_close(
        np.hstack(hazreg.hazbase(data)).T, [data[:, 0], cumhaz, data[:, 0], np.exp(-cumhaz)]
    )
    assert_close(hazreg.hazsurv(data, [1, 2])[:, 1], np.exp(-cumhaz * np.exp(beta @ [1, 2])))
    table, _, df, _ = hazreg.haztest(data, [0, 0])
    assert df.tolist() == [2, 2, 2]
    assert [line.split()[0] for line in table.splitlines()[1:]] == ["Likelihood", "Wald", "Score"]


@pytest.mark.parametrize(
    ("options", "first", "last"),
    [
        ({}, [1, 0.8], 3.02),
        ({"xymin": [0, 1], "xmax": 5}, [0, 1], 5),
        ({"xymin": [2, 1], "xmax": 2}, [1, 0.8], 3),
    ],
)
def test_steps4plot(options, first, last):
    corners = [first, [1, first[1]], [1, 0.8], [3, 0.8], [3, 0.5], [last, 0.5]]
    assert_close(hazreg.steps4plot([[3, 0.5], [1, 0.8]], **options), corners)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda data: hazreg.hazrisk(data, 0), "from 1 to 80"),
        (lambda data: hazreg.haznar(data[::-1]), "first result of hazdat"),
        (lambda data: hazreg.hazkpm(data, alpha=0), "alpha must be"),
        (lambda data: hazreg.haztest(data, [1, 1]), "at least one 0"),
        (lambda data: hazreg.hazregll(data, [1]), "a finite value for each"),
        (lambda data: hazreg.steps4plot(data), "n x 2"),
        (lambda data: hazreg.hazdat([1, np.nan], [1, 1]), "Missing values"),
    ],
)
def test_bad_input(data, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(data)
