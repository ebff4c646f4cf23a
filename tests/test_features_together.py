"""Standard errors where weights, clusters, start-stop rows and missing rows meet."""

import numpy as np
import pandas as pd
import pytest
from reference.data import competing
from support import assert_close

import coxformula as cf

CAUSES = "Surv(entry, time, cause)"


def plain_rows(n_rows=200):
    """In whole periods, all entering after time 20, in 25 clusters, with frequency weights."""
    data = competing(3, n_rows)[["entry", "time", "cause", "x", "z"]].reset_index(drop=True)
    entry = np.floor(data.entry / 3)
    time = np.maximum(np.ceil(data.time / 3), entry + 1)
    row = data.index
    return data.assign(entry=20 + entry, time=20 + time, firm=row % 25, w=1 + row % 3, who=row)


def awkward(data):
    """The same subjects, cut and shuffled, among others whose covariate is missing."""
    incomplete = data[:30].assign(x=np.nan, z=np.nan, who=lambda rows: rows.who + len(data))
    both = pd.concat([data, incomplete], ignore_index=True)
    pieces = cf.split_episodes(both, [21, 23], "time", "cause", "entry", censored=0)
    return pieces.sample(frac=1, random_state=0)


def repeated(data):
    rows = data.loc[data.index.repeat(data.w)].reset_index(drop=True)
    return rows.assign(w=1, who=rows.index)


def fine_gray(data):
    formula = f"{CAUSES} ~ x + z + cluster(firm)"
    return cf.FineGrayModel.from_formula(
        formula, data, id="who", weights="w", tied_censoring="after"
    )


def tied_censoring(data):
    return fine_gray(data).fit().summary_frame()


def many_causes(data):
    cause = data.cause.mask(data.cause > 0, 1 + (data.firm + data.cause) % 12)
    formula = f"{CAUSES} ~ z + cluster(firm)"
    curves = cf.aalen_johansen(formula, data.assign(cause=cause), id="who", weights="w")
    return curves.time_in_state(24)


def causes(data):
    formula = f"{CAUSES} ~ x + z + cluster(firm)"
    model = cf.CompetingRisksModel.from_formula(
        formula, data, id="who", weights="w", ties="breslow"
    )
    return model.fit()


def time_lost(data):
    return causes(data).cumulative_incidence({"x": [0, 1], "z": 1}).time_in_state(24)


def along_a_path(data):
    path = pd.DataFrame({"person": 1, "entry": [21, 22], "time": [22, 25], "x": [-1, 1], "z": 0})
    return causes(data).state_probabilities(path, id="person").time_in_state(24)


def periods(data, link):
    formula = "Surv(entry, time, cause > 0) ~ x + z + cluster(firm)"
    model = cf.DiscreteTimeModel.from_formula(
        formula, data, id="who", weights="w", baseline="1", link=link
    )
    return model.fit().conditional_survival({"x": -2, "z": 0}).rmst(data.time.max() + 10)


@pytest.mark.parametrize(
    "table_of",
    [
        tied_censoring,
        many_causes,
        time_lost,
        along_a_path,
        pytest.param(lambda data: periods(data, "cloglog"), id="extrapolated cloglog"),
        pytest.param(lambda data: periods(data, "logit"), id="extrapolated logit"),
    ],
)
def test_equal_to_whole_complete_and_repeated_rows(table_of):
    data = plain_rows()
    expected = table_of(repeated(data))[["estimate", "se"]]
    assert expected.notna().all(axis=None) and expected.se.max() > 0
    assert_close(table_of(awkward(data))[["estimate", "se"]], expected, 1e-6)


def test_tied_censoring_has_the_infinitesimal_jackknife_of_the_clusters():
    data = awkward(plain_rows(100)).assign(w=lambda rows: rows.w + 0.3)
    results = fine_gray(data).fit()

    def score(firm, step):
        weights = data.w * (1 + step * (data.firm == firm))
        return fine_gray(data.assign(w=weights)).score(results.params)

    scores = np.array([(score(firm, 1e-5) - score(firm, -1e-5)) / 2e-5 for firm in range(25)])
    influence = scores @ np.linalg.inv(results.model.information(results.params))
    assert_close(results.cov_params(), influence.T @ influence, 1e-6)
